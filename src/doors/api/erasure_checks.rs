//! The route by which an import asks who was erased.

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    extract::{Body, Session},
};
use crate::{
    model::{caller::Permission::Write, error::Result, person::identifier::Identifier},
    upkeep::recheck::checks::{self, Check},
};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(check_erasures))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ErasureChecks {
    #[schema(max_items = 1000)]
    identifiers: Vec<Identifier>,
}

#[derive(Serialize, ToSchema)]
struct Checks {
    /// In the order of the identifiers.
    items: Vec<Check>,
}

/// Says which of these identifiers or subject ids are of people who were erased, so that an import can leave them out.
#[utoipa::path(post, path = "/erasure-checks", request_body = ErasureChecks, responses((status = 200, description = "An answer for each", body = Checks)))]
async fn check_erasures(session: Session, Body(asked): Body<ErasureChecks>) -> Result<Json<Checks>> {
    let caller = session.needs(Write, None).await?;
    Ok(Json(Checks { items: checks::check(session.engine(), &caller, &asked.identifiers).await? }))
}
