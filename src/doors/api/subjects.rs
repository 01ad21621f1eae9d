//! Routes for subjects.

use axum::{Json, response::Response};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    extract::{Body, Path, Query, Session, refuse_condition, versions},
    reply::{download, tagged},
};
use crate::{
    audit::{self, ServedEvent},
    model::{
        caller::Permission::{Audit, Erase, Export, Read, Write},
        error::{Error, Result},
        page::{Listing, Paging},
        person::{
            identifier::Identifier,
            names::{SubjectRef, check_subject_id},
        },
        request::{Evidence, Format},
        time::{DAY, Millis},
        words::register::access_is_open,
    },
    people::{elsewhere, remembered},
    records::{
        directory::{self, ListedSubject},
        lookups::{self, Match},
        subjects::{self, Created, Edit, NewSubject, SubjectPatch, SubjectView},
    },
    requests::{self, erasure, export::Whom},
    upkeep::inactivity::{self, as_activity},
};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(create_subject, list_subjects))
        .routes(routes!(put_identifier, delete_identifier))
        .routes(routes!(get_subject, patch_subject, erase_subject))
        .routes(routes!(touch_subject))
        .routes(routes!(list_audit_events))
        .routes(routes!(list_scope_events))
        .routes(routes!(list_certificates))
        .routes(routes!(export_subject))
        .routes(routes!(look_up))
        .routes(routes!(find_ref))
}

fn ref_of(session: &Session, subject_id: &str) -> Result<SubjectRef> {
    check_subject_id(subject_id)?;
    Ok(session.engine().keys.subject_ref(&session.principal.scope, subject_id))
}

/// Creates a subject.
#[utoipa::path(
    post, path = "/subjects", request_body = NewSubject,
    responses((status = 201, description = "Created", body = Created), (status = 200, description = "It exists with the same details", body = Created))
)]
async fn create_subject(session: Session, Body(new): Body<NewSubject>) -> Result<(StatusCode, Json<Created>)> {
    let caller = session.needs(Write, Some(&new.subject_id)).await?;
    let engine = session.engine();
    let (created, is_new) =
        as_activity(engine, &caller, &new.subject_id, || subjects::create(engine, &caller, new.clone())).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(created)))
}

/// A filter that was passed over would make everyone seem to match it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Unfiltered {
    limit: Option<usize>,
    cursor: Option<String>,
}

/// Lists the scope's subjects, in no order, without those who are being erased.
#[utoipa::path(get, path = "/subjects", params(Paging), responses((status = 200, description = "A page", body = Listing<ListedSubject>)))]
async fn list_subjects(session: Session, Query(page): Query<Unfiltered>) -> Result<Json<Listing<ListedSubject>>> {
    let paging = Paging { limit: page.limit, cursor: page.cursor };
    directory::list(session.engine(), &session.needs(Read, None).await?, &paging).await.map(Json)
}

/// Reads a subject.
#[utoipa::path(
    get, path = "/subjects/{id}", params(("id" = String, Path, example = "sub_123")),
    responses((status = 200, description = "The subject", body = SubjectView, headers(("ETag" = String))))
)]
async fn get_subject(session: Session, Path(id): Path<String>) -> Result<Response> {
    let view = subjects::get(session.engine(), &session.needs(Read, Some(&id)).await?, &id).await?;
    Ok(tagged(view.tag, Json(view)))
}

/// A credential that may not read is shown the identifiers only if it has sent them all. A part of the list would pass
/// for the whole, and sending that back would drop the rest.
async fn edit_subject(session: &Session, id: &str, headers: &HeaderMap, edit: Edit) -> Result<Response> {
    let (engine, caller) = (session.engine(), session.needs(Write, Some(id)).await?);
    let if_match = versions(headers, "If-Match")?;
    let attempt = || subjects::edit(engine, &caller, id, edit.clone(), if_match.clone());
    let mut view = as_activity(engine, &caller, id, attempt).await?;
    let has_sent_them_all = matches!(edit, Edit::Fields(SubjectPatch { identifiers: Some(_), .. }));
    if !has_sent_them_all && session.has(Read).await?.is_none() {
        view.identifiers = None;
    }
    Ok(tagged(view.tag, Json(view)))
}

/// Changes a subject's residency, flags or identifiers.
#[utoipa::path(
    patch, path = "/subjects/{id}", request_body = SubjectPatch,
    params(
        ("id" = String, Path, example = "sub_123"),
        ("If-Match" = Option<String>, Header, description = "Only if the subject has this ETag"),
    ),
    responses((status = 200, description = "The subject as it now is. Without `read`, `identifiers` is null unless the whole list was sent", body = SubjectView, headers(("ETag" = String))))
)]
async fn patch_subject(
    session: Session,
    Path(id): Path<String>,
    headers: HeaderMap,
    Body(patch): Body<SubjectPatch>,
) -> Result<Response> {
    edit_subject(&session, &id, &headers, Edit::Fields(patch)).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct IdentifierValue {
    #[schema(example = "ada@example.com")]
    value: String,
}

/// Makes this the subject's one identifier of its type, and leaves the other types as they are.
#[utoipa::path(
    put, path = "/subjects/{id}/identifiers/{type}", request_body = IdentifierValue,
    params(
        ("id" = String, Path, example = "sub_123"), ("type" = String, Path, example = "email"),
        ("If-Match" = Option<String>, Header, description = "Only if the subject has this ETag"),
    ),
    responses((status = 200, description = "The subject as it now is. Without `read`, `identifiers` is null unless the whole list was sent", body = SubjectView, headers(("ETag" = String))))
)]
async fn put_identifier(
    session: Session,
    Path((id, kind)): Path<(String, String)>,
    headers: HeaderMap,
    Body(IdentifierValue { value }): Body<IdentifierValue>,
) -> Result<Response> {
    refuse_condition(&headers, "If-None-Match", "read the subject, and send their ETag in If-Match")?;
    edit_subject(&session, &id, &headers, Edit::Identifier { kind, value: Some(value) }).await
}

/// Takes away the subject's identifiers of one type, if they have any.
#[utoipa::path(
    delete, path = "/subjects/{id}/identifiers/{type}",
    params(
        ("id" = String, Path, example = "sub_123"), ("type" = String, Path, example = "email"),
        ("If-Match" = Option<String>, Header, description = "Only if the subject has this ETag"),
    ),
    responses((status = 200, description = "The subject as it now is. Without `read`, `identifiers` is null unless the whole list was sent", body = SubjectView, headers(("ETag" = String))))
)]
async fn delete_identifier(
    session: Session,
    Path((id, kind)): Path<(String, String)>,
    headers: HeaderMap,
) -> Result<Response> {
    edit_subject(&session, &id, &headers, Edit::Identifier { kind, value: None }).await
}

#[derive(Serialize, ToSchema)]
struct Touched {
    subject_id: String,
}

/// Notes that the person was active, for example by signing in, so that no InactivityPolicy takes them for idle.
#[utoipa::path(post, path = "/subjects/{id}/touch", params(("id" = String, Path, example = "sub_123")), responses((status = 200, description = "Noted", body = Touched)))]
async fn touch_subject(session: Session, Path(id): Path<String>) -> Result<Json<Touched>> {
    let (engine, caller) = (session.engine(), session.needs(Write, Some(&id)).await?);
    as_activity(engine, &caller, &id, || inactivity::touch(engine, &caller, &id)).await?;
    Ok(Json(Touched { subject_id: id }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct EraseAs {
    /// `Tombstone`, `HardDelete` or `RetainPerCompliance`. The installation has a default.
    mode: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Erasing {
    subject_id: String,
    erasure_in_progress: bool,
    data_request_id: String,
    /// A JWS with which the erasure can be done again after a restore.
    receipt: Option<String>,
    /// Present if the person has an access request that is still open.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

/// Erases a subject. From this reply on, no replica returns or accepts their data.
#[utoipa::path(
    delete, path = "/subjects/{id}", params(("id" = String, Path, example = "sub_456"), EraseAs),
    responses((status = 200, description = "Accepted, now or before", body = Erasing))
)]
async fn erase_subject(
    session: Session,
    Path(id): Path<String>,
    Query(how): Query<EraseAs>,
    headers: HeaderMap,
) -> Result<Json<Erasing>> {
    let caller = session.needs(Erase, Some(&id)).await?;
    refuse_condition(&headers, "If-Match", "an erasure covers whatever the subject has by then")?;
    let mode = how.mode.map(|mode| mode.parse().map_err(Error::invalid)).transpose()?;
    let erasure = erasure::erase_now(session.engine(), &caller, &id, mode).await?;
    let mut warnings = Vec::new();
    if requests::spoils_a_copy(session.engine(), &erasure).await? {
        warnings.push(access_is_open(&erasure).into());
    }
    Ok(Json(Erasing {
        warnings,
        subject_id: id,
        erasure_in_progress: true,
        data_request_id: erasure.id,
        receipt: erasure.receipt,
    }))
}

/// Lists a subject's trail, oldest first. It still answers after an erasure.
#[utoipa::path(
    get, path = "/subjects/{id}/audit-events", params(("id" = String, Path, example = "sub_123"), Paging),
    responses((status = 200, description = "A page", body = Listing<ServedEvent>))
)]
async fn list_audit_events(
    session: Session,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Listing<ServedEvent>>> {
    let caller = session.needs(Audit, Some(&id)).await?;
    audit::events(session.engine(), &caller, &ref_of(&session, &id)?, &paging, None).await.map(Json)
}

/// Lists the scope's own trail: changes to policies, holds and targets, lookups that missed, and refusals.
#[utoipa::path(get, path = "/audit-events", params(Paging), responses((status = 200, description = "A page", body = Listing<ServedEvent>)))]
async fn list_scope_events(session: Session, Query(paging): Query<Paging>) -> Result<Json<Listing<ServedEvent>>> {
    let (engine, caller) = (session.engine(), session.needs(Audit, None).await?);
    audit::events(engine, &caller, &engine.keys.scope_ref(&caller.scope), &paging, None).await.map(Json)
}

#[derive(Serialize, ToSchema)]
struct Certified {
    request_id: String,
    #[serde(flatten)]
    evidence: Evidence,
}

/// Lists the newest certificate of each of a subject's erasures. It needs `audit` or `erase`.
#[utoipa::path(
    get, path = "/subjects/{id}/certificates", params(("id" = String, Path, example = "sub_123")),
    responses((status = 200, description = "All of them", body = Listing<Certified>))
)]
async fn list_certificates(session: Session, Path(id): Path<String>) -> Result<Json<Listing<Certified>>> {
    let caller = session.needs_any(&[Audit, Erase], Some(&id)).await?;
    let requests = erasure::of_subject(session.engine(), &caller.scope, &ref_of(&session, &id)?).await?;
    let items = requests
        .into_iter()
        .filter_map(|erasure| Some(Certified { request_id: erasure.id, evidence: erasure.evidence? }))
        .collect();
    Ok(Json(Listing { items, next_cursor: None }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ExportAs {
    /// The default is `json`.
    pub format: Option<Format>,
}

/// Streams everything that is held about a subject.
#[utoipa::path(
    get, path = "/subjects/{id}/export", params(("id" = String, Path, example = "sub_123"), ExportAs),
    responses((status = 200, description = "The export", content((Object = "application/json"), (String = "text/csv"), ("application/zip"))))
)]
async fn export_subject(session: Session, Path(id): Path<String>, Query(how): Query<ExportAs>) -> Result<Response> {
    let caller = session.needs(Export, Some(&id)).await?;
    check_subject_id(&id)?;
    download(session.engine(), &caller, Whom::by_id(session.engine(), &caller, &id), how.format.unwrap_or_default())
        .await
}

/// Finds a subject by an identifier.
#[utoipa::path(post, path = "/lookups", request_body = Identifier, responses((status = 200, description = "The subject", body = Match)))]
async fn look_up(session: Session, Body(identifier): Body<Identifier>) -> Result<Json<Match>> {
    lookups::lookup(session.engine(), &session.needs(Read, None).await?, &identifier).await.map(Json)
}

#[derive(Serialize, ToSchema)]
struct Ref {
    scope: String,
    subject_ref: SubjectRef,
}

/// How long a manifest that names someone by their ref can take to get through review.
const NAMES_LAST: Millis = 30 * DAY;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct RefOptions {
    /// Keeps the names sealed for 30 days, so that a request for the ref can ask the targets by them.
    #[serde(default)]
    keep: bool,
}

/// Gives a subject's ref. An id has one whether or not the subject exists. It needs `read`, `erase` or `audit`.
#[utoipa::path(post, path = "/refs", params(RefOptions), request_body = Identifier, responses((status = 200, description = "The ref", body = Ref)))]
async fn find_ref(
    session: Session,
    Query(options): Query<RefOptions>,
    Body(name): Body<Identifier>,
) -> Result<Json<Ref>> {
    let (engine, caller) = (session.engine(), session.needs_any(&[Read, Erase, Audit], None).await?);
    let named = elsewhere::resolve_for(engine, &caller, &name, &[]).await?;
    if name.is_proper() && !named.is_only_in_targets(engine, &caller).await? {
        lookups::matched(engine, &caller, lookups::person(named.whom.clone())?, &name).await?;
    }
    let subject_ref = named.whom.subject_ref;
    let has_profile = engine.store.subject(&subject_ref).await?.is_some_and(|row| row.active().is_some());
    if options.keep && name.kind != Identifier::SUBJECT_REF && !has_profile {
        let known = elsewhere::known_now(engine, &caller.scope, &subject_ref, &named.names, &[]).await?;
        let mut names = named.names;
        names.merge(known.identified.unshared(&known.names));
        remembered::keep(engine, &caller.scope, &subject_ref, &names, NAMES_LAST).await?;
    }
    Ok(Json(Ref { scope: caller.scope, subject_ref }))
}
