//! Routes for erasure and export requests.

use axum::{Json, extract::State, response::Response};
use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    extract::{Body, Path, Query, RequestId, Session},
    reply::download,
};
use crate::{
    auth::limits,
    erasure::{self, Amendment, AttestedTarget, RequestView, TargetDecisions},
    export,
    model::{
        caller::Permission::{Erase, Export},
        error::{Error, Result},
        identifier::Identifier,
        page::{Listing, Paging},
        period::Period,
        request::Format,
        words::status::NO_MAIL,
    },
    requests::{self, DeleteRequest, Found},
};

type Accepted = (StatusCode, Json<RequestView>);

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(request_erasure))
        .routes(routes!(request_export))
        .routes(routes!(list_requests))
        .routes(routes!(get_request, amend_request))
        .routes(routes!(confirm_request))
        .routes(routes!(cancel_request))
        .routes(routes!(follow_link))
}

/// Previews an erasure, or with `confirm_deletion` starts it.
#[utoipa::path(post, path = "/data-requests/delete", request_body = DeleteRequest, responses((status = 202, description = "The request", body = RequestView)))]
async fn request_erasure(session: Session, Body(request): Body<DeleteRequest>) -> Result<Accepted> {
    let caller = session.needs(Erase, None).await?;
    limits::count_service(session.engine(), &caller).await?;
    Ok((StatusCode::ACCEPTED, Json(requests::erase(session.engine(), &caller, request).await?)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ExportRequest {
    subject_identifier: Identifier,
    format: Option<Format>,
    notification_email: Option<String>,
}

/// Makes a link to an export. It lasts an hour, and ends with the subject's erasure.
#[utoipa::path(post, path = "/data-requests/export", request_body = ExportRequest, responses((status = 202, description = "The request", body = RequestView)))]
async fn request_export(session: Session, Body(request): Body<ExportRequest>) -> Result<Accepted> {
    let (engine, caller) = (session.engine(), session.needs(Export, None).await?);
    limits::count_service(engine, &caller).await?;
    let unsent = request.notification_email.is_some() && engine.settings.mail.is_none();
    let export = export::requests::create(
        engine,
        &caller,
        &request.subject_identifier,
        request.format.unwrap_or_default(),
        request.notification_email,
    )
    .await?;
    let mut view = requests::export_view(engine, &caller, &export, &session.origin);
    view.warnings.extend(unsent.then(|| NO_MAIL.into()));
    Ok((StatusCode::ACCEPTED, Json(view)))
}

/// Lists erasures, with `erase`, and then exports, with `export`.
#[utoipa::path(get, path = "/data-requests", params(Paging), responses((status = 200, description = "A page", body = Listing<RequestView>)))]
async fn list_requests(session: Session, Query(paging): Query<Paging>) -> Result<Json<Listing<RequestView>>> {
    let scope = session.needs_any(&[Erase, Export], None).await?.scope;
    let (erasures, exporter) = (session.has(Erase).await?.is_some(), session.has(Export).await?);
    let exporter = exporter.as_ref().map(|caller| (caller, session.origin.as_str()));
    requests::list(session.engine(), &scope, erasures, exporter, &paging).await.map(Json)
}

async fn find(session: &Session, id: &str) -> Result<Found> {
    requests::find(session.engine(), &session.needs_any(&[Erase, Export], None).await?.scope, id).await
}

/// Reads a request.
#[utoipa::path(get, path = "/data-requests/{id}", params(("id" = String, Path)), responses((status = 200, description = "The request", body = RequestView)))]
async fn get_request(session: Session, Path(id): Path<String>) -> Result<Json<RequestView>> {
    match find(&session, &id).await? {
        Found::Erasure(erasure) => {
            session.needs_any(&[Erase], None).await?;
            RequestView::load(session.engine(), &erasure).await.map(Json)
        }
        Found::Export(export) => Ok(Json(requests::export_view(
            session.engine(),
            &session.needs(Export, None).await?,
            &export,
            &session.origin,
        ))),
    }
}

async fn amend(session: &Session, id: &str, amendment: Amendment) -> Result<Json<RequestView>> {
    if let Found::Export(_) = find(session, id).await? {
        session.needs(Export, None).await?;
        return Err(match amendment.cancel {
            true => crate::model::error::Code::TooLateToCancel
                .because("an export is complete as soon as it is made; its link lapses within the hour"),
            false => Error::invalid("an export needs no confirming, and cannot be changed"),
        });
    }
    let erasure = erasure::amend(session.engine(), &session.needs(Erase, None).await?, id, amendment).await?;
    requests::shown(session.engine(), erasure).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RequestPatch {
    /// Extends the deadline by two months.
    extension_reason: Option<String>,
    /// Gives up on these targets. The certificate lists them as not erased, and its outcome is `Partial`.
    #[serde(default)]
    waive_targets: Vec<String>,
    /// Erases these targets despite the doubts that there are now. It never overrides a hold.
    #[serde(default)]
    confirm_targets: Vec<String>,
    /// A person has erased the subject in these targets by hand.
    #[serde(default)]
    attest_targets: Vec<AttestedTarget>,
    /// A new length for a grace period that has not ended. It counts from the request's acceptance.
    #[schema(value_type = Option<String>, example = "14d")]
    grace_period: Option<Period>,
    /// Certifies that nothing is held, for a request whose subject was not found.
    #[serde(default)]
    allow_missing: bool,
}

/// Changes an erasure that is still open.
#[utoipa::path(
    patch, path = "/data-requests/{id}", params(("id" = String, Path)), request_body = RequestPatch,
    responses((status = 200, description = "The request", body = RequestView))
)]
async fn amend_request(
    session: Session,
    Path(id): Path<String>,
    Body(patch): Body<RequestPatch>,
) -> Result<Json<RequestView>> {
    requests::check_extension_reason(patch.extension_reason.as_deref().unwrap_or_default())?;
    let amendment = Amendment {
        extension_reason: patch.extension_reason,
        allow_missing: patch.allow_missing,
        grace: patch.grace_period.map(Some),
        targets: TargetDecisions {
            waive: patch.waive_targets,
            confirm: patch.confirm_targets,
            attest: patch.attest_targets,
        },
        ..Amendment::default()
    };
    amend(&session, &id, amendment).await
}

/// Turns a preview into an erasure.
#[utoipa::path(post, path = "/data-requests/{id}/confirm", params(("id" = String, Path)), responses((status = 200, description = "The request", body = RequestView)))]
async fn confirm_request(session: Session, Path(id): Path<String>) -> Result<Json<RequestView>> {
    amend(&session, &id, Amendment { confirm: true, ..Amendment::default() }).await
}

/// Cancels a preview, or an erasure within its grace period.
#[utoipa::path(post, path = "/data-requests/{id}/cancel", params(("id" = String, Path)), responses((status = 200, description = "The request", body = RequestView)))]
async fn cancel_request(session: Session, Path(id): Path<String>) -> Result<Json<RequestView>> {
    amend(&session, &id, Amendment { cancel: true, ..Amendment::default() }).await
}

/// Follows an export's `download_url`. The link is the credential.
#[utoipa::path(
    get, path = "/downloads/{link}", security(), params(("link" = String, Path)),
    responses((status = 200, description = "The export", content((Object = "application/json"), (String = "text/csv"), ("application/zip"))))
)]
async fn follow_link(
    State(app): State<App>,
    axum::Extension(id): axum::Extension<RequestId>,
    Path(link): Path<String>,
) -> Result<Response> {
    let export = export::requests::follow(&app.engine, &link).await?;
    let caller = export.caller.through_link(&id.0);
    let whom = export::Whom { subject_ref: export.subject_ref, generation: Some(export.generation), subject_id: None };
    download(&app.engine, &caller, whom, export.format).await
}
