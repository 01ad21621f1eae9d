//! Routes for legal holds and restrictions.

use axum::Json;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    extract::{Body, Path, Query, Session},
};
use crate::{
    model::{
        caller::Permission::Hold,
        error::Result,
        page::{Listing, Paging},
        person::identifier::Identifier,
        time::{Millis, flexible_end},
    },
    records::restrictions::{self, Restriction},
    rules::holds::{self, HoldView, NewHold},
};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_holds, place_hold))
        .routes(routes!(release_hold))
        .routes(routes!(list_restrictions, place_restriction))
        .routes(routes!(lift_restriction))
}

/// Lists the scope's holds by name, with those that have ended and those that come from resources.
#[utoipa::path(get, path = "/holds", params(Paging), responses((status = 200, description = "A page", body = Listing<HoldView>)))]
async fn list_holds(session: Session, Query(paging): Query<Paging>) -> Result<Json<Listing<HoldView>>> {
    let (engine, scope, limit) = (session.engine(), session.needs(Hold, None).await?.scope, paging.limit()?);
    let list = ["holds", &scope];
    let after: String = engine.open_cursor(&list, paging.cursor.as_deref())?.unwrap_or_default();
    let rules = engine.current_rules(&scope).await?;
    let mut holds = rules.holds.values().filter(|hold| hold.name > after).map(|hold| HoldView::of(hold, engine.now()));
    let items = Vec::from_iter(holds.by_ref().take(limit));
    let next_cursor = holds.next().and(items.last()).map(|last| engine.seal_cursor(&list, &last.name));
    Ok(Json(Listing { items, next_cursor }))
}

/// Places a hold. It stops purges at once, and survives a restore. The same body again changes nothing.
#[utoipa::path(post, path = "/holds", request_body = NewHold, responses((status = 201, description = "The hold", body = HoldView)))]
async fn place_hold(session: Session, Body(new): Body<NewHold>) -> Result<(StatusCode, Json<HoldView>)> {
    let (engine, caller) = (session.engine(), session.needs(Hold, None).await?);
    let hold = holds::place(engine, &caller, &new).await?;
    let warnings = holds::warnings(engine, &caller.scope, &hold).await?;
    Ok((StatusCode::CREATED, Json(HoldView { warnings, ..HoldView::of(&hold, engine.now()) })))
}

/// Releases a hold that was placed through the API or the console. Erasures that waited for it go on.
#[utoipa::path(post, path = "/holds/{name}/release", params(("name" = String, Path)), responses((status = 200, description = "The hold", body = HoldView)))]
async fn release_hold(session: Session, Path(name): Path<String>) -> Result<Json<HoldView>> {
    let hold = holds::release(session.engine(), &session.needs(Hold, None).await?, &name).await?;
    Ok(Json(HoldView::of(&hold, session.engine().now())))
}

/// Lists the subjects whose processing is restricted.
#[utoipa::path(get, path = "/restrictions", params(Paging), responses((status = 200, description = "A page", body = Listing<Restriction>)))]
async fn list_restrictions(session: Session, Query(paging): Query<Paging>) -> Result<Json<Listing<Restriction>>> {
    let (engine, scope) = (session.engine(), session.needs(Hold, None).await?.scope);
    let list = ["restrictions", &scope];
    let after: Option<String> = engine.open_cursor(&list, paging.cursor.as_deref())?;
    let (items, next) = restrictions::page(engine, &scope, after.as_deref(), paging.limit()?).await?;
    Ok(Json(Listing { items, next_cursor: next.map(|next| engine.seal_cursor(&list, &next)) }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewRestriction {
    subject_identifier: Identifier,
    /// For staff. It is stored in the clear, with the subject's names taken out.
    reason: String,
    /// When it ends by itself. RFC 3339 text is taken too, and a date means the end of that day.
    #[serde(default, deserialize_with = "flexible_end")]
    #[schema(value_type = Option<i64>)]
    until: Option<Millis>,
}

/// Sets a subject's flag `blocked`, and notes who did so, why and until when.
#[utoipa::path(post, path = "/restrictions", request_body = NewRestriction, responses((status = 201, description = "The restriction", body = Restriction)))]
async fn place_restriction(
    session: Session,
    Body(new): Body<NewRestriction>,
) -> Result<(StatusCode, Json<Restriction>)> {
    let (engine, caller) = (session.engine(), session.needs(Hold, None).await?);
    let placed = restrictions::place(engine, &caller, &new.subject_identifier, &new.reason, new.until).await?;
    Ok((StatusCode::CREATED, Json(placed)))
}

/// Ends a restriction, whoever placed it.
#[utoipa::path(post, path = "/restrictions/{subject_ref}/lift", params(("subject_ref" = String, Path)), responses((status = 200, description = "Lifted, now or before", body = Object)))]
async fn lift_restriction(session: Session, Path(subject_ref): Path<String>) -> Result<Json<Value>> {
    restrictions::lift(session.engine(), &session.needs(Hold, None).await?, &subject_ref.try_into()?).await?;
    Ok(Json(json!({ "blocked": false })))
}
