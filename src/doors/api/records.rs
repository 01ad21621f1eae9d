//! Routes for records and policies.

use axum::{
    Json,
    extract::{FromRequestParts, Request},
    response::Response,
};
use http::{StatusCode, request::Parts};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    extract::{Body, Path, Query, Session, bytes_up_to, json_of, refuse_condition, versions},
    reply::tagged,
};
use crate::{
    model::{
        caller::Permission::{Read, Retained, Write},
        error::{Error, Result},
        page::{Listing, Paging},
        rules::policy::Terms,
    },
    records::{
        self, Address, Deleted, Found, Only, RetainedRecord, Written,
        batch::{self, Applied, Operation},
    },
    upkeep::inactivity::as_activity,
};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(get_record, put_record, delete_record))
        .routes(routes!(apply_batch))
        .routes(routes!(list_records))
        .routes(routes!(list_retained))
        .routes(routes!(list_policies))
}

impl FromRequestParts<App> for Address {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let Path((subject_id, key)) = Path::from_request_parts(parts, app).await?;
        Ok(Self {
            subject_id,
            key,
            if_match: versions(&parts.headers, "If-Match")?,
            if_none_match: versions(&parts.headers, "If-None-Match")?,
        })
    }
}

/// Reads a record. The read is in the trail before the value is returned.
#[utoipa::path(
    get, path = "/subjects/{id}/records/{key}",
    params(("id" = String, Path, example = "sub_123"), ("key" = String, Path, example = "address"), ("If-None-Match" = Option<String>, Header)),
    responses((status = 200, description = "The record. `ETag` holds its version.", body = Found, headers(("ETag" = String))), (status = 304, description = "Unchanged"))
)]
async fn get_record(session: Session, address: Address) -> Result<Response> {
    let (caller, unless) = (session.needs(Read, Some(&address.subject_id)).await?, address.if_none_match.clone());
    let found = records::get(session.engine(), &caller, address).await?;
    if unless.is_some_and(|known| known.include(Some(found.version))) {
        return Ok(tagged(found.version, StatusCode::NOT_MODIFIED));
    }
    Ok(tagged(found.version, Json(found)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewRecord {
    /// One that has a `RetentionPolicy` in this scope.
    #[schema(example = "MARKETING")]
    purpose: String,
    /// Any JSON, up to 350 KiB and 100 levels.
    #[schema(value_type = Value)]
    value: Box<RawValue>,
    /// If given, it must match the path.
    subject_id: Option<String>,
    /// If given, it must match the path.
    record_key: Option<String>,
}

/// Writes a record. A put over a tombstone revives the key.
#[utoipa::path(
    put, path = "/subjects/{id}/records/{key}", request_body = NewRecord,
    params(
        ("id" = String, Path, example = "sub_123"), ("key" = String, Path, example = "address"),
        ("If-Match" = Option<String>, Header, description = "Only if the live record has this ETag"),
        ("If-None-Match" = Option<String>, Header, description = "`*` for only if there is no live record"),
    ),
    responses((status = 200, description = "Written", body = Written, headers(("ETag" = String))))
)]
async fn put_record(session: Session, address: Address, Body(new): Body<NewRecord>) -> Result<Response> {
    let caller = session.needs(Write, Some(&address.subject_id)).await?;
    if new.subject_id.is_some_and(|id| id != address.subject_id) || new.record_key.is_some_and(|key| key != address.key)
    {
        return Err(Error::invalid("subject_id and record_key in the body must match the path"));
    }
    let engine = session.engine();
    let put = || records::put(engine, &caller, address.clone(), new.purpose.clone(), new.value.clone());
    let written = as_activity(engine, &caller, &address.subject_id, put).await?;
    Ok(tagged(written.version, Json(written)))
}

/// Hides a record at once, and schedules its purge.
#[utoipa::path(
    delete, path = "/subjects/{id}/records/{key}",
    params(("id" = String, Path, example = "sub_123"), ("key" = String, Path, example = "address"), ("If-Match" = Option<String>, Header)),
    responses((status = 200, description = "Tombstoned, now or before", body = Deleted))
)]
async fn delete_record(session: Session, address: Address) -> Result<Json<Deleted>> {
    let caller = session.needs(Write, Some(&address.subject_id)).await?;
    let delete = || records::delete(session.engine(), &caller, address.clone());
    as_activity(session.engine(), &caller, &address.subject_id, delete).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Batch {
    /// No two may have the same `record_key`.
    #[schema(min_items = 1, max_items = 25)]
    operations: Vec<Operation>,
}

#[derive(Serialize, ToSchema)]
struct AppliedBatch {
    subject_id: String,
    /// In the order of the operations.
    items: Vec<Applied>,
}

/// Puts and deletes up to 25 of a subject's records, all or none.
#[utoipa::path(
    post, path = "/subjects/{id}/batch", params(("id" = String, Path, example = "sub_123")), request_body = Batch,
    responses((status = 200, description = "All were applied", body = AppliedBatch))
)]
async fn apply_batch(session: Session, Path(id): Path<String>, request: Request) -> Result<Json<AppliedBatch>> {
    let (engine, caller) = (session.engine(), session.needs(Write, Some(&id)).await?);
    refuse_condition(request.headers(), "If-Match", "give each operation its if_version")?;
    let refusal = "a batch is at most 4 MB, which is the most that DynamoDB takes in a transaction: split it";
    let Batch { operations } = json_of(&bytes_up_to(request, 4_000_000, refusal).await?)?;
    let items = as_activity(engine, &caller, &id, || batch::apply(engine, &caller, &id, operations.clone())).await?;
    Ok(Json(AppliedBatch { subject_id: id, items }))
}

/// Lists live records with their values, by key.
#[utoipa::path(
    get, path = "/subjects/{id}/records", params(("id" = String, Path, example = "sub_123"), Only, Paging),
    responses((status = 200, description = "A page", body = Listing<Found>))
)]
async fn list_records(
    session: Session,
    Path(id): Path<String>,
    Query(only): Query<Only>,
    Query(paging): Query<Paging>,
) -> Result<Json<Listing<Found>>> {
    let caller = session.needs(Read, Some(&id)).await?;
    records::list(session.engine(), &caller, &id, only, &paging).await.map(Json)
}

/// Lists records that are hidden, and kept under a hold or a minimum retention.
#[utoipa::path(
    get, path = "/subjects/{id}/retained-records", params(("id" = String, Path, example = "sub_123"), Paging),
    responses((status = 200, description = "A page", body = Listing<RetainedRecord>))
)]
async fn list_retained(
    session: Session,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Listing<RetainedRecord>>> {
    let caller = session.needs(Retained, Some(&id)).await?;
    records::retained(session.engine(), &caller, &id, &paging).await.map(Json)
}

#[derive(Serialize, ToSchema)]
struct PolicyView {
    purpose: String,
    #[serde(flatten)]
    terms: Terms,
    last_updated_at: i64,
}

/// Lists the scope's policies.
#[utoipa::path(get, path = "/policies", params(Paging), responses((status = 200, description = "A page", body = Listing<PolicyView>)))]
async fn list_policies(session: Session, Query(paging): Query<Paging>) -> Result<Json<Listing<PolicyView>>> {
    let (engine, caller, limit) = (session.engine(), session.needs(Read, None).await?, paging.limit()?);
    let (rules, name) = (engine.rules(&caller.scope).await?, ["policies", &caller.scope]);
    let from: String = engine.open_cursor(&name, paging.cursor.as_deref())?.unwrap_or_default();
    let mut policies = rules.live_policies().filter(|policy| policy.purpose >= from && caller.may_use(&policy.purpose));
    let items = policies.by_ref().take(limit);
    let items = items
        .map(|policy| PolicyView {
            purpose: policy.purpose.clone(),
            terms: policy.terms.clone(),
            last_updated_at: policy.last_updated_at,
        })
        .collect();
    Ok(Json(Listing { items, next_cursor: policies.next().map(|next| engine.seal_cursor(&name, &next.purpose)) }))
}
