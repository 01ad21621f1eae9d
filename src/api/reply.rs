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
    export,
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        name_of,
        request::Format,
    },
};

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
        Code::Unavailable if error.message.starts_with("DynamoDB") => {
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

pub async fn download(engine: &Engine, caller: &Caller, whom: export::Whom, format: Format) -> Result<Response> {
    let chunks = export::export(engine, caller, whom, format).await?;
    let kind = match format {
        Format::Json => "application/json",
        Format::Csv => "text/csv; charset=utf-8",
        Format::Zip => "application/zip",
    };
    let disposition = format!("attachment; filename=\"export.{}\"", name_of(&format));
    Ok(([("content-type", kind), ("content-disposition", &disposition)], Body::from_stream(chunks)).into_response())
}
