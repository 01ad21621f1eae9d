//! Errors and downloads as HTTP replies.

use axum::{
    Json,
    body::Body,
    response::{IntoResponse, Response},
};
use http::{HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use crate::{
    engine::Engine,
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        name_of,
        request::{Format, register::Filter},
        time::{end_of, start_of},
    },
    requests::{evidence, export, register},
};

pub const CSV: &str = "text/csv; charset=utf-8";
pub const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Problem {
    pub error: Code,
    pub message: String,
}

pub fn status_of(code: Code) -> StatusCode {
    match code {
        Code::ValidationFailed | Code::InvalidPurpose => StatusCode::BAD_REQUEST,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::Forbidden | Code::MfaRequired => StatusCode::FORBIDDEN,
        Code::NotFound | Code::SubjectNotFound | Code::RecordNotFound | Code::RequestNotFound => StatusCode::NOT_FOUND,
        Code::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
        Code::RequestTimeout => StatusCode::REQUEST_TIMEOUT,
        Code::SubjectConflict
        | Code::ErasureInProgress
        | Code::SubjectErased
        | Code::IdentifierTaken
        | Code::Ambiguous
        | Code::HoldConflict
        | Code::TooLateToCancel => StatusCode::CONFLICT,
        Code::ReadSuppressedTombstone | Code::LinkExpired => StatusCode::GONE,
        Code::VersionMismatch => StatusCode::PRECONDITION_FAILED,
        Code::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Code::SubjectBlocked => StatusCode::LOCKED,
        Code::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        Code::InternalError => StatusCode::INTERNAL_SERVER_ERROR,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
    }
}

/// What a caller is told. The cause of a failure goes to the log.
pub fn public_message(error: Error) -> String {
    match error.code {
        Code::InternalError => {
            tracing::error!(%error, "a request failed");
            "an internal error; the log has it under this request's id".into()
        }
        Code::Unavailable if error.is_of_the_store => {
            tracing::warn!(%error, "a request failed");
            "the store is unavailable: try again".into()
        }
        _ => error.message,
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let code = self.code;
        let mut response =
            (status_of(code), Json(Problem { error: code, message: public_message(self) })).into_response();
        let (name, value) = match code {
            Code::Unavailable => ("retry-after", "1"),
            Code::RateLimited => ("retry-after", "3600"),
            Code::Unauthenticated => ("www-authenticate", "Bearer"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}

pub fn tagged(tag: u64, reply: impl IntoResponse) -> Response {
    ([("etag", format!("\"{tag}\""))], reply).into_response()
}

pub async fn download(engine: &Engine, caller: &Caller, whom: export::Whom, format: Format) -> Result<Response> {
    let chunks = export::export(engine, caller, whom, format).await?;
    let kind = match format {
        Format::Json => "application/json",
        Format::Csv => CSV,
        Format::Zip => "application/zip",
    };
    Ok(attachment(&format!("export.{}", name_of(&format)), kind, Body::from_stream(chunks)))
}

/// The name must be Efface's own, and never a user's text.
pub fn attachment(file_name: &str, kind: &str, body: impl Into<Body>) -> Response {
    let disposition = format!("attachment; filename=\"{file_name}\"");
    ([("content-type", kind), ("content-disposition", &disposition)], body.into()).into_response()
}

pub async fn register_as_csv(engine: &Engine, scope: &str, filter: Filter) -> Result<Response> {
    let lines = register::spreadsheet::download(engine, scope, filter).await?;
    Ok(attachment("register.csv", CSV, Body::from_stream(lines)))
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct BundlePeriod {
    /// The first day of receipt. An RFC 3339 time or epoch milliseconds are taken too.
    #[param(example = "2026-01-01")]
    from: String,
    /// The last day, all of which is included.
    #[param(example = "2026-12-31")]
    to: String,
}

pub async fn bundle(engine: &Engine, caller: &Caller, period: &BundlePeriod) -> Result<Response> {
    let from = start_of(&period.from).map_err(|why| Error::invalid(format!("from: {why}")))?;
    let to = end_of(&period.to).map_err(|why| Error::invalid(format!("to: {why}")))?;
    let chunks = evidence::make::bundle(engine, caller, from, to).await?;
    Ok(attachment(&evidence::make::file_name(from, to), "application/zip", Body::from_stream(chunks)))
}
