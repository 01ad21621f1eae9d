//! Pages for privacy teams and for the people whose data it is. They are rendered on the server, run no script, and
//! call the same operations as the API under the same permissions.

mod access;
mod charts;
mod data_map;
mod findings;
mod forms;
mod holds;
mod letters;
mod lists;
mod me;
mod overview;
mod people;
mod register;
mod requests;
mod rules;
mod session;
mod sign_in;
mod steps;
mod words;

use askama::Template;
use axum::{
    Router,
    extract::{DefaultBodyLimit, Request},
    middleware::{self, Next},
    response::{Html, IntoResponse, Redirect, Response},
    routing::{get, post},
};
use http::HeaderValue;

use crate::{
    doors::api::{
        App,
        reply::{public_message, status_of},
    },
    model::error::{Code, Error},
};

const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

pub fn routes() -> Router<App> {
    let style = ([("content-type", "text/css; charset=utf-8")], include_str!("../../../templates/console/style.css"));
    Router::new()
        .route("/console", get(overview::show))
        .route("/console/", get(Redirect::to("/console")))
        .route("/console/style.css", get(style))
        .route("/console/sign-in", get(sign_in::show).post(sign_in::with_token))
        .route("/console/sign-in/oidc", get(sign_in::go_to_issuer))
        .route("/console/callback", get(sign_in::come_back))
        .route("/console/sign-out", post(sign_in::sign_out))
        .route("/console/find", get(people::ask).post(people::find))
        .route("/console/people/{subject}", get(people::show))
        .route("/console/people/{subject}/export", post(people::export))
        .route("/console/people/{subject}/preview", post(people::preview))
        .route("/console/people/{subject}/restrict", post(holds::restrict))
        .route("/console/people/{subject}/lift", post(holds::lift))
        .route("/console/requests", get(register::list).post(register::enter))
        .route("/console/requests/new", get(register::ask_for_new))
        .route("/console/search", get(Redirect::to("/console/requests")).post(register::search))
        .route("/console/register.csv", get(register::download))
        .route("/console/evidence", get(register::ask_for_evidence).post(register::evidence))
        .route("/console/lists", get(lists::ask).post(lists::plan))
        .route("/console/lists/carry-out", get(Redirect::to("/console/lists")).post(lists::carry_out))
        .route("/console/lists/outcomes", post(lists::report))
        .route("/console/holds", get(holds::list).post(holds::place))
        .route("/console/new-hold", get(holds::ask).post(holds::preview))
        .route("/console/holds/{name}/release", get(holds::ask_to_release).post(holds::release))
        .route("/console/requests/{id}/export", post(access::download))
        .route("/console/requests/{id}/letters/{kind}", get(letters::show))
        .route("/console/requests/{id}", get(requests::show).post(requests::change))
        .route("/console/requests/{id}/certificate", get(requests::certificate))
        .route("/console/requests/{id}/certificate.jws", get(requests::signed_certificate))
        .route("/console/steps", get(steps::list))
        .route("/console/steps/{id}/{target}", get(steps::show))
        .route("/console/rules", get(rules::show))
        .route("/console/what-we-keep", get(data_map::show))
        .route("/console/what-we-keep.csv", get(data_map::download))
        .route("/console/findings", get(findings::list).post(findings::look_again))
        .route("/console/findings/dismiss", post(findings::dismiss))
        .route("/console/findings/erase", post(findings::erase_again))
        .route("/console/me", get(me::show))
        .route("/console/me/export", post(me::export))
        .route("/console/me/erase", post(me::erase))
        // Each form has a limit of its own.
        .layer(DefaultBodyLimit::disable())
        .layer(middleware::from_fn(guard))
}

async fn guard(request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    for (name, value) in
        [("content-security-policy", POLICY), ("referrer-policy", "same-origin"), ("x-frame-options", "DENY")]
    {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// What every page shows around its content.
#[derive(Default)]
struct Frame {
    title: &'static str,
    /// Empty before sign-in.
    actor: String,
    scope: String,
    csrf: String,
    /// Each link's address and name.
    menu: Vec<(&'static str, &'static str)>,
    may_hold: bool,
    /// Of holds.
    sees_reasons: bool,
    /// The page loads itself again every few seconds.
    live: bool,
}

type Page = Result<Response, Trouble>;

fn render(page: &impl Template) -> Page {
    let html = page.render().map_err(|error| Error::internal(format!("cannot render a page: {error}")))?;
    Ok(Html(html).into_response())
}

/// As `render`, for a page that may have to load itself again.
fn render_in(frame: &Frame, page: &impl Template) -> Page {
    let mut response = render(page)?;
    if frame.live {
        response.headers_mut().insert("refresh", HeaderValue::from_static("2"));
    }
    Ok(response)
}

fn go_to(path: &str) -> Page {
    Ok(Redirect::to(path).into_response())
}

/// An error as a page.
pub struct Trouble(Error);

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

#[derive(Template)]
#[template(path = "console/trouble.html")]
struct TroublePage {
    frame: Frame,
    message: String,
}

impl IntoResponse for Trouble {
    fn into_response(self) -> Response {
        let title = match self.0.code {
            Code::Unauthenticated => return Redirect::to("/console/sign-in").into_response(),
            Code::Forbidden | Code::MfaRequired => "Not allowed",
            Code::NotFound | Code::SubjectNotFound | Code::RequestNotFound => "Not found",
            _ => "That did not work",
        };
        let status = status_of(self.0.code);
        let page = TroublePage {
            frame: Frame { title, ..Frame::default() },
            message: words::sentence(&public_message(self.0)),
        };
        (status, Html(page.render().unwrap_or_default())).into_response()
    }
}
