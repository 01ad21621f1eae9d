//! Routes for a person with their own token.

use std::collections::BTreeMap;

use axum::{Json, response::Response};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    extract::{Query, Session},
    reply::download,
    subjects::ExportAs,
};
use crate::{
    model::{
        caller::Permission::{Erase, Export},
        error::Result,
        request::{Phase, Retained, Scheduled},
        words::register::YOUR_COPY_IS_LOST,
    },
    requests::{self, export::Whom},
};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(export_me)).routes(routes!(erase_me))
}

/// Streams everything that is held about the caller.
#[utoipa::path(
    get, path = "/me/data-export", params(ExportAs),
    responses((status = 200, description = "The export", content((Object = "application/json"), (String = "text/csv"), ("application/zip"))))
)]
async fn export_me(session: Session, Query(how): Query<ExportAs>) -> Result<Response> {
    let (engine, (caller, subject_id)) = (session.engine(), session.as_self(Export).await?);
    let format = how.format.unwrap_or_default();
    download(engine, &caller, Whom::themselves(engine, &caller, &subject_id, format), format).await
}

#[derive(Serialize, ToSchema)]
struct Purged {
    purpose: String,
    records: u64,
}

#[derive(Serialize, ToSchema)]
struct Farewell {
    data_request_id: String,
    /// While it is `Suppressed`, the lists are still being counted.
    phase: Option<Phase>,
    deleted: Vec<Purged>,
    /// Hidden now, and purged by `purge_at`.
    scheduled: Vec<Scheduled>,
    retained: Vec<Retained>,
    receipt: Option<String>,
    certificate: Option<String>,
    /// Present if they have an access request that is still open.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

/// Erases the caller, in the installation's default mode.
#[utoipa::path(delete, path = "/me", responses((status = 200, description = "Accepted, now or before", body = Farewell)))]
async fn erase_me(session: Session) -> Result<Json<Farewell>> {
    let (caller, subject_id) = session.as_self(Erase).await?;
    let erasure = requests::erase_self(session.engine(), &caller, &subject_id).await?;
    let listed = |purged: &BTreeMap<String, u64>| {
        purged.clone().into_iter().map(|(purpose, records)| Purged { purpose, records }).collect()
    };
    let mut warnings = Vec::new();
    if requests::spoils_a_copy(session.engine(), &erasure).await? {
        warnings.push(YOUR_COPY_IS_LOST.into());
    }
    Ok(Json(Farewell {
        warnings,
        phase: erasure.phase(),
        deleted: listed(&erasure.records.purged),
        retained: erasure.retained(),
        scheduled: erasure.records.remaining.scheduled,
        receipt: erasure.receipt,
        certificate: erasure.evidence.map(|evidence| evidence.certificate),
        data_request_id: erasure.id,
    }))
}
