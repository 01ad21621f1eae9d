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
    subjects::ExportAs,
};
use crate::{
    doors::auth::limits,
    model::{
        caller::Permission::{Erase, Export},
        error::{Code, Error, Result},
        period::Period,
        request::{export as export_model, register::Standing},
        words::{register::NO_LONGER_THERE, status::NO_MAIL},
    },
    requests::{
        self, DeleteRequest, Found,
        erasure::{self, Amendment, AttestedTarget, RequestView, TargetDecisions},
        export::{self, amend::Change, requests::ExportRequest},
    },
};

type Accepted = (StatusCode, Json<RequestView>);

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(request_erasure))
        .routes(routes!(request_export))
        .routes(routes!(get_request, amend_request))
        .routes(routes!(confirm_request))
        .routes(routes!(cancel_request))
        .routes(routes!(renew_link))
        .routes(routes!(close_request))
        .routes(routes!(follow_link))
}

/// Previews an erasure, or with `confirm_deletion` starts it.
#[utoipa::path(post, path = "/data-requests/delete", request_body = DeleteRequest, responses((status = 202, description = "The request", body = RequestView)))]
async fn request_erasure(session: Session, Body(request): Body<DeleteRequest>) -> Result<Accepted> {
    let caller = session.needs(Erase, None).await?;
    limits::count_service(session.engine(), &caller).await?;
    Ok((StatusCode::ACCEPTED, Json(requests::erase(session.engine(), &caller, request).await?)))
}

/// Enters an access request, and makes a link to its export. The link lasts an hour, and ends with the subject's erasure.
#[utoipa::path(post, path = "/data-requests/export", request_body = ExportRequest, responses((status = 202, description = "The request", body = RequestView)))]
async fn request_export(session: Session, Body(request): Body<ExportRequest>) -> Result<Accepted> {
    let (engine, caller) = (session.engine(), session.needs(Export, None).await?);
    limits::count_service(engine, &caller).await?;
    let unsent = request.notification_email.is_some() && engine.settings.mail.is_none();
    let export = export::requests::create(engine, &caller, request).await?;
    let mut view = requests::export_view(engine, &caller, &export, &session.origin);
    view.warnings.extend(unsent.then(|| NO_MAIL.into()));
    Ok((StatusCode::ACCEPTED, Json(view)))
}

async fn find(session: &Session, id: &str) -> Result<Found> {
    Ok(session.request(id).await?.1)
}

/// Reads a request.
#[utoipa::path(get, path = "/data-requests/{id}", params(("id" = String, Path)), responses((status = 200, description = "The request", body = RequestView)))]
async fn get_request(session: Session, Path(id): Path<String>) -> Result<Json<RequestView>> {
    match session.request(&id).await? {
        (_, Found::Erasure(erasure)) => requests::view(session.engine(), &erasure).await.map(Json),
        (caller, Found::Export(export)) => {
            let mut view = requests::export_view(session.engine(), &caller, &export, &session.origin);
            if view.state != Standing::Done
                && !export.found_nobody
                && !export::amend::can_be_downloaded(session.engine(), &export).await?
            {
                view.warnings.push(NO_LONGER_THERE.into());
            }
            Ok(Json(view))
        }
    }
}

async fn amend_export(session: &Session, export: &export_model::Export, change: Change) -> Result<Json<RequestView>> {
    let (engine, caller) = (session.engine(), session.needs(Export, None).await?);
    let export = export::amend::amend(engine, &caller, export, change).await?;
    Ok(Json(requests::export_view(engine, &caller, &export, &session.origin)))
}

async fn amend(session: &Session, id: &str, amendment: Amendment) -> Result<Json<RequestView>> {
    if let Found::Export(export) = find(session, id).await? {
        if amendment.cancel {
            return Err(Code::TooLateToCancel.because(
                "an export cannot be cancelled: its link lapses within the hour, and it can be closed with a note",
            ));
        }
        let Amendment { reference, extension_reason, confirm, allow_missing, grace, targets, .. } = amendment;
        let is_for_an_erasure = confirm || allow_missing || grace.is_some() || !targets.is_empty();
        if is_for_an_erasure || reference.is_none() && extension_reason.is_none() {
            return Err(Error::invalid("an export needs no confirming, and takes only reference and extension_reason"));
        }
        return amend_export(session, &export, Change::Particulars { reference, extension_reason }).await;
    }
    let erasure = erasure::amend(session.engine(), &session.needs(Erase, None).await?, id, amendment).await?;
    requests::shown(session.engine(), erasure).await.map(Json)
}

async fn find_export(session: &Session, id: &str) -> Result<Box<export_model::Export>> {
    match find(session, id).await? {
        Found::Export(export) => Ok(export),
        Found::Erasure(_) => {
            Err(Error::invalid("this is an erasure, which has no link and is answered by its certificate"))
        }
    }
}

/// Makes a new link for an export, and ends the one before.
#[utoipa::path(post, path = "/data-requests/{id}/renew", params(("id" = String, Path), ExportAs), responses((status = 200, description = "The request", body = RequestView)))]
async fn renew_link(
    session: Session,
    Path(id): Path<String>,
    Query(how): Query<ExportAs>,
) -> Result<Json<RequestView>> {
    amend_export(&session, &*find_export(&session, &id).await?, Change::Renew(how.format)).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Closing {
    /// How it was answered. It is stored with the subject's names taken out.
    note: String,
}

/// Marks an export as answered, though it was not downloaded.
#[utoipa::path(
    post, path = "/data-requests/{id}/close", params(("id" = String, Path)), request_body = Closing,
    responses((status = 200, description = "The request", body = RequestView))
)]
async fn close_request(
    session: Session,
    Path(id): Path<String>,
    Body(Closing { note }): Body<Closing>,
) -> Result<Json<RequestView>> {
    amend_export(&session, &*find_export(&session, &id).await?, Change::Close { note }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RequestPatch {
    /// A ticket number. An empty one takes it away.
    reference: Option<String>,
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

/// Changes a request that is still open, or the reference of any.
#[utoipa::path(
    patch, path = "/data-requests/{id}", params(("id" = String, Path)), request_body = RequestPatch,
    responses((status = 200, description = "The request", body = RequestView))
)]
async fn amend_request(
    session: Session,
    Path(id): Path<String>,
    Body(patch): Body<RequestPatch>,
) -> Result<Json<RequestView>> {
    let amendment = Amendment {
        reference: patch.reference,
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
    download(&app.engine, &caller, export::Whom::of_request(&export), export.format).await
}
