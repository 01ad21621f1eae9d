//! The HTTP API: parse, authorise, call, render.

mod data_requests;
mod document;
mod erasure_checks;
pub mod extract;
mod holds;
mod imports;
mod me;
mod records;
mod register;
pub mod reply;
pub mod server;
mod subjects;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    extract::{MatchedPath, RawQuery, Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use http::HeaderValue;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tracing::Instrument;
use utoipa::OpenApi;
use utoipa_axum::{router::OpenApiRouter, routes};

use self::{extract::RequestId, reply::Problem};
use crate::{
    doors::auth::Auth,
    engine::{
        Engine,
        keys::{jws::Jwks, ulid},
    },
    model::error::{Code, Error, Result},
};

/// Past this many requests at once, more are refused instead of queued.
const MOST_IN_FLIGHT: usize = 512;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct App {
    pub engine: Engine,
    pub auth: Arc<Auth>,
    pub tls: bool,
    in_flight: Arc<Semaphore>,
    imports: Arc<Semaphore>,
}

impl App {
    pub fn new(engine: Engine, auth: Arc<Auth>, tls: bool) -> Self {
        let [in_flight, imports] = [MOST_IN_FLIGHT, imports::MOST_AT_ONCE].map(|most| Arc::new(Semaphore::new(most)));
        Self { engine, auth, tls, in_flight, imports }
    }
}

#[derive(OpenApi)]
#[openapi(
    info(title = "Efface", description = "Stores personal data by subject, forgets it on schedule or on request, and proves that it did."),
    security(("bearer" = [])),
    components(schemas(Problem, crate::model::request::Format, crate::model::words::letters::LetterKind))
)]
struct Described;

fn routes() -> (Router<App>, String) {
    let (router, document) = OpenApiRouter::with_openapi(Described::openapi())
        .routes(routes!(healthz))
        .routes(routes!(readyz))
        .routes(routes!(jwks))
        .merge(subjects::routes())
        .merge(records::routes())
        .merge(imports::routes())
        .merge(data_requests::routes())
        .merge(erasure_checks::routes())
        .merge(register::routes())
        .merge(holds::routes())
        .merge(me::routes())
        .split_for_parts();
    (router, document::finished(json!(document)))
}

/// `more` adds routes that are no part of the API, such as the console's.
pub fn router(app: App, more: Router<App>) -> Router {
    let (router, document) = routes();
    let document = ([("content-type", "application/json")], Bytes::from(document));
    router
        .route("/openapi.json", get(move || std::future::ready(document.clone())))
        .merge(more)
        .fallback(async || Code::NotFound.because("there is no such route: see /openapi.json"))
        .method_not_allowed_fallback(async || Code::MethodNotAllowed.because("this route does not take that method"))
        .layer(middleware::from_fn_with_state(app.clone(), around))
        .with_state(app)
}

/// Probes and metrics, for a port of their own.
pub fn operations_router(app: App) -> Router {
    let metrics = async |State(app): State<App>| {
        (
            [("content-type", "application/openmetrics-text; version=1.0.0; charset=utf-8")],
            app.engine.metrics().render(),
        )
    };
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthz))
        .route("/readyz", get(ready_for_a_probe))
        .with_state(app)
}

/// Paths hold subject ids and record keys, so only the route's pattern is ever logged.
async fn around(State(app): State<App>, mut request: Request, next: Next) -> Response {
    let (started, method) = (Instant::now(), request.method().clone());
    let route = request.extensions().get::<MatchedPath>().cloned();
    let route = route.as_ref().map_or("none", MatchedPath::as_str);
    let given = request.headers().get("x-request-id").map(HeaderValue::as_bytes).filter(|id| !id.is_empty());
    let valid = given.filter(|id| id.len() <= 128 && id.iter().all(u8::is_ascii_graphic));
    let malformed = given.is_some() && valid.is_none();
    let id = valid.map_or_else(|| ulid(app.engine.now()).to_string(), |id| String::from_utf8_lossy(id).into_owned());
    request.extensions_mut().insert(RequestId(id.clone()));
    let wants_any_file = request.headers().get("accept").is_some_and(|accepted| accepted == document::ANY_FILE);
    let work = async {
        let _place = match (malformed, app.in_flight.try_acquire()) {
            (true, _) => return Error::invalid("X-Request-Id is up to 128 visible ASCII characters").into_response(),
            (_, Err(_)) if route != "/healthz" => {
                return Error::unavailable("this replica is overloaded").into_response();
            }
            (_, place) => place,
        };
        if route == imports::PATH {
            return next.run(request).await;
        }
        let response = tokio::time::timeout(REQUEST_TIMEOUT, next.run(request)).await;
        response.unwrap_or_else(|_| Error::unavailable("the request took too long").into_response())
    };
    let mut response = work.instrument(tracing::info_span!("http", request_id = id)).await;
    let status = response.status().as_u16();
    let method =
        if b"GET HEAD POST PUT PATCH DELETE".split(|b| *b == b' ').any(|known| known == method.as_str().as_bytes()) {
            method.as_str()
        } else {
            "other"
        };
    app.engine.metrics().http_request(method, route, status, started.elapsed());
    if !route.ends_with('z') {
        tracing::info!(target: "efface::access", request_id = id, method, route, status, ms = started.elapsed().as_millis() as u64, "request");
    }
    let headers = response.headers_mut();
    headers.extend(HeaderValue::from_str(&id).map(|id| (http::HeaderName::from_static("x-request-id"), id)));
    if wants_any_file && headers.contains_key("content-disposition") {
        headers.insert("content-type", HeaderValue::from_static(document::ANY_FILE));
    }
    headers.entry("cache-control").or_insert(HeaderValue::from_static("no-store"));
    headers.insert("x-content-type-options", HeaderValue::from_static("nosniff"));
    response
}

/// The process is alive.
#[utoipa::path(get, path = "/healthz", security(), responses((status = 200, description = "Alive", body = Object)))]
async fn healthz() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

/// The store answers, has not been rolled back, and agrees with this replica's clock.
#[utoipa::path(get, path = "/readyz", security(), responses((status = 200, description = "Ready", body = Object)))]
async fn readyz(State(app): State<App>) -> Result<Json<Value>> {
    app.engine.store.stored_keyring().await?;
    app.engine.check_running()?;
    Ok(Json(json!({ "status": "ok" })))
}

/// The chart's probe adds `?halted=ok`. Pods on restored tables then get ready, and so replace those on the old tables.
async fn ready_for_a_probe(app: State<App>, RawQuery(query): RawQuery) -> Result<Json<Value>> {
    if query.as_deref() == Some("halted=ok") && app.engine.is_halted() {
        return Ok(Json(json!({ "status": "halted" })));
    }
    readyz(app).await
}

/// The public keys that check certificates and receipts.
#[utoipa::path(get, path = "/.well-known/jwks.json", security(), responses((status = 200, description = "Every key that has ever signed", body = Jwks)))]
async fn jwks(State(app): State<App>) -> Json<Jwks> {
    Json(app.engine.keys.jwks())
}
