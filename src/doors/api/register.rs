//! Routes for the register, its letters and the auditor's bundle.

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    App,
    extract::{Body, Path, Query, Session},
    reply::{self, BundlePeriod, PLAIN_TEXT},
};
use crate::{
    model::{
        caller::Permission::Audit,
        error::{Error, Result},
        page::{Listing, Paging},
        person::identifier::Identifier,
        request::register::Filter,
        words::letters::LetterKind,
    },
    requests::{
        self,
        erasure::RequestView,
        register::{self, Asked, people::Person},
    },
};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_requests))
        .routes(routes!(download_register))
        .routes(routes!(search_requests))
        .routes(routes!(match_names))
        .routes(routes!(get_letter))
        .routes(routes!(get_evidence))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ListAs {
    /// `json`, or `csv` for the reply of `/data-requests.csv`. A generated client has to call that route instead.
    format: Option<String>,
}

/// Lists erasures, with `erase`, and exports, with `export`. With a filter, the newest by receipt come first.
#[utoipa::path(
    get, path = "/data-requests", params(Paging, Asked, ListAs),
    responses((status = 200, description = "A page", content((Listing<RequestView> = "application/json"), (String = "text/csv"))))
)]
async fn list_requests(
    session: Session,
    Query(paging): Query<Paging>,
    Query(asked): Query<Asked>,
    Query(how): Query<ListAs>,
) -> Result<Response> {
    let (engine, viewer, filter) = (session.engine(), session.viewer().await?, asked.filter()?);
    let scope = &viewer.caller.scope;
    match how.format.as_deref() {
        Some("csv") => reply::register_as_csv(engine, scope, viewer.narrow(filter)?).await,
        None | Some("json") if filter == Filter::default() => {
            Ok(Json(requests::list(engine, &viewer, &paging).await?).into_response())
        }
        None | Some("json") => {
            let Listing { items, next_cursor } =
                register::page(engine, scope, &viewer.narrow(filter)?, &paging).await?;
            Ok(Json(Listing { items: viewer.views(engine, &items), next_cursor }).into_response())
        }
        Some(_) => Err(Error::invalid("format is json or csv")),
    }
}

/// Streams all pages of the register as CSV, without previews.
#[utoipa::path(
    get, path = "/data-requests.csv", params(Asked),
    responses((status = 200, description = "The register", body = String, content_type = "text/csv"))
)]
async fn download_register(session: Session, Query(asked): Query<Asked>) -> Result<Response> {
    let viewer = session.viewer().await?;
    reply::register_as_csv(session.engine(), &viewer.caller.scope, viewer.narrow(asked.filter()?)?).await
}

/// A person's requests, by any name that they have or had, also after their erasure.
#[utoipa::path(post, path = "/data-requests/search", request_body = Identifier, responses((status = 200, description = "All of them, newest first", body = Listing<RequestView>)))]
async fn search_requests(session: Session, Body(name): Body<Identifier>) -> Result<Json<Listing<RequestView>>> {
    let (engine, viewer) = (session.engine(), session.viewer().await?);
    let found = register::people::search(engine, &viewer.caller, &name).await?;
    Ok(Json(Listing { items: viewer.views(engine, &found), next_cursor: None }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Names {
    /// Up to 20, such as those in one row of a list.
    names: Vec<Identifier>,
}

/// The one person whom several names stand for. It gives 409 if they seem to be of two people.
#[utoipa::path(post, path = "/data-requests/match", request_body = Names, responses((status = 200, description = "The person", body = Person)))]
async fn match_names(session: Session, Body(Names { names }): Body<Names>) -> Result<Json<Person>> {
    register::people::person(session.engine(), &session.viewer().await?, &names).await.map(Json)
}

/// A letter to the person who asked, if it is true of the request as it now stands.
#[utoipa::path(
    get, path = "/data-requests/{id}/letters/{kind}", params(("id" = String, Path), ("kind" = LetterKind, Path)),
    responses((status = 200, description = "The letter", body = String, content_type = "text/plain"))
)]
async fn get_letter(session: Session, Path((id, kind)): Path<(String, String)>) -> Result<Response> {
    let (caller, request) = session.request(&id).await?;
    let letter = register::letters::one(session.engine(), &caller.scope, &request, kind.parse()?).await?;
    Ok(([("content-type", PLAIN_TEXT)], letter.text()).into_response())
}

/// Streams the auditor's bundle for the requests that were received in a period.
#[utoipa::path(get, path = "/evidence", params(BundlePeriod), responses((status = 200, description = "The bundle", content(("application/zip")))))]
async fn get_evidence(session: Session, Query(period): Query<BundlePeriod>) -> Result<Response> {
    reply::bundle(session.engine(), &session.needs(Audit, None).await?, &period).await
}
