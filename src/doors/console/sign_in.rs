//! Signing in with a pasted token, or by OpenID Connect's authorisation code flow with PKCE.

use askama::Template;
use aws_lc_rs::digest::{SHA256, digest};
use axum::{
    extract::{Request, State},
    response::Response,
};
use base64::prelude::*;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    Frame, Page, go_to, render,
    session::{Cookie, Posted, SESSION, SignedIn, fields, nonce},
    words::sentence,
};
use crate::{
    doors::{
        api::{
            App,
            extract::{Query, origin},
            reply::public_message,
        },
        auth::oidc::Oidc,
    },
    engine::keys::jws::peek,
    model::{
        error::{Code, Error, Result},
        time::{HOUR, MINUTE},
    },
};

/// Keeps another site from signing a visitor in as someone else.
const FORM: Cookie = Cookie { name: "efface_form", lasts: 8 * HOUR };
const FLOW: Cookie = Cookie { name: "efface_flow", lasts: 15 * MINUTE };
/// The page that a visitor was on the way to.
const RETURN: Cookie = Cookie { name: "efface_return", lasts: 15 * MINUTE };

pub fn return_to(app: &App, path: &str, response: &mut Response) -> Result<()> {
    let is_plain = path.bytes().all(|b| b.is_ascii_alphanumeric() || b"/-_.".contains(&b));
    RETURN.write(app, Some(&path).filter(|_| is_plain), response)
}

#[derive(Template)]
#[template(path = "console/sign_in.html")]
struct SignInPage {
    frame: Frame,
    oidc: bool,
    cluster: bool,
    refusal: Option<String>,
}

fn page(app: &App, headers: &HeaderMap, refusal: Option<Error>) -> Page {
    let csrf = FORM.read(app, headers).unwrap_or_else(nonce);
    let status = if refusal.is_some() { StatusCode::FORBIDDEN } else { StatusCode::OK };
    let mut response = render(&SignInPage {
        frame: Frame { title: "Sign in", csrf: csrf.clone(), ..Frame::default() },
        oidc: client(app).is_ok(),
        cluster: app.auth.cluster.is_some(),
        refusal: refusal.map(|error| sentence(&public_message(error))),
    })?;
    *response.status_mut() = status;
    FORM.write(app, Some(&csrf), &mut response)?;
    Ok(response)
}

pub async fn show(State(app): State<App>, headers: HeaderMap) -> Page {
    page(&app, &headers, None)
}

async fn admit(app: &App, headers: &HeaderMap, token: String, scope: Option<String>) -> Page {
    if let Err(refusal) = app.auth.authenticate(&app.engine, &token, scope.as_deref()).await {
        return page(app, headers, Some(refusal));
    }
    let wanted = RETURN.read::<String>(app, headers);
    let mut response = go_to(wanted.as_deref().unwrap_or("/console"))?;
    if wanted.is_some() {
        RETURN.write(app, None::<&()>, &mut response)?;
    }
    SESSION.write(app, Some(&SignedIn { token, scope, csrf: nonce() }), &mut response)?;
    FLOW.write(app, None::<&()>, &mut response)?;
    Ok(response)
}

#[derive(Deserialize)]
struct Pasted {
    token: String,
    scope: Option<String>,
}

pub async fn with_token(State(app): State<App>, request: Request) -> Page {
    let headers = request.headers().clone();
    let Pasted { token, scope } = fields(&app, request, FORM.read::<String>(&app, &headers).as_deref()).await?;
    admit(&app, &headers, token.trim().into(), scope.filter(|scope| !scope.is_empty())).await
}

pub async fn sign_out(State(app): State<App>, _: Posted<Value>) -> Page {
    let mut response = go_to("/console/sign-in")?;
    SESSION.write(&app, None::<&()>, &mut response)?;
    Ok(response)
}

fn client(app: &App) -> Result<(&Oidc, &str)> {
    let client = app.auth.oidc.as_ref().and_then(|oidc| Some((oidc, oidc.settings.client_id.as_deref()?)));
    client.ok_or_else(|| Code::NotFound.because("this installation has no single sign-on"))
}

#[derive(Serialize, Deserialize)]
struct Flow {
    state: String,
    nonce: String,
    verifier: String,
    redirect_uri: String,
}

pub async fn go_to_issuer(State(app): State<App>, headers: HeaderMap) -> Page {
    let (oidc, client_id) = client(&app)?;
    let redirect_uri = format!("{}/console/callback", origin(&app, &headers));
    let flow = Flow { state: nonce(), nonce: nonce(), verifier: nonce(), redirect_uri };
    let query = [
        ("response_type", "code"),
        ("scope", &oidc.settings.request_scopes),
        ("client_id", client_id),
        ("redirect_uri", &flow.redirect_uri),
        ("state", &flow.state),
        ("nonce", &flow.nonce),
        ("code_challenge", &BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, flow.verifier.as_bytes()))),
        ("code_challenge_method", "S256"),
    ];
    let endpoint = oidc.issuer(None, app.engine.now()).await?.endpoints.authorization_endpoint.clone();
    let url = reqwest::Url::parse_with_params(&endpoint.unwrap_or_default(), query);
    let mut response = go_to(url.map_err(|_| Error::unavailable("the issuer names no page to sign in on"))?.as_str())?;
    FLOW.write(&app, Some(&flow), &mut response)?;
    Ok(response)
}

#[derive(Deserialize)]
pub struct Answer {
    state: Option<String>,
    code: Option<String>,
    error: Option<String>,
}

pub async fn come_back(State(app): State<App>, headers: HeaderMap, Query(answer): Query<Answer>) -> Page {
    match redeem(&app, FLOW.read(&app, &headers), answer).await {
        Ok(token) => admit(&app, &headers, token, None).await,
        Err(refusal) => page(&app, &headers, Some(refusal)),
    }
}

async fn redeem(app: &App, flow: Option<Flow>, answer: Answer) -> Result<String> {
    let refused = |why| Code::Forbidden.because(why);
    let (oidc, client_id) = client(app)?;
    let flow = flow.filter(|flow| answer.state.as_ref() == Some(&flow.state));
    let flow = flow.ok_or(refused("this sign-in was not started here, or took too long: try again"))?;
    let Some(code) = answer.code else {
        return Err(Code::Forbidden.because(format!("the issuer did not sign you in{}", said(answer.error.as_deref()))));
    };
    let mut form = vec![
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("redirect_uri", &flow.redirect_uri),
        ("code_verifier", &flow.verifier),
    ];
    let endpoints = &oidc.issuer(None, app.engine.now()).await?.endpoints;
    let mut call = oidc.http.post(endpoints.token_endpoint.as_deref().unwrap_or_default());
    // A client identifies itself in one way only (RFC 6749, 2.3), and Okta refuses one that uses two.
    match &oidc.settings.client_secret {
        None => form.push(("client_id", client_id)),
        Some(secret) if endpoints.wants_the_secret_in_the_form() => {
            form.extend([("client_id", client_id), ("client_secret", secret)]);
        }
        Some(secret) => {
            let encoded = |text| percent_encoding::utf8_percent_encode(text, UNRESERVED).to_string();
            call = call.basic_auth(encoded(client_id), Some(encoded(secret)));
        }
    }
    let tokens = async { call.form(&form).send().await?.json::<Value>().await }.await;
    let tokens = tokens.map_err(|_| refused("the issuer did not accept the sign-in: try again"))?;
    if let Some(error) = tokens["error"].as_str() {
        return Err(Code::Forbidden.because(format!("the issuer did not accept the sign-in{}", said(Some(error)))));
    }
    let token = tokens["id_token"].as_str();
    let token = token.filter(|token| peek::<Value>(token, 1).is_some_and(|claims| claims["nonce"] == flow.nonce));
    token.map(str::to_owned).ok_or(refused("the issuer's token is not for this sign-in"))
}

/// An issuer's error code, such as `invalid_scope`, which tells an administrator what to mend.
fn said(error: Option<&str>) -> String {
    let is_a_code = |code: &&str| code.len() <= 64 && code.bytes().all(|b| b.is_ascii_lowercase() || b == b'_');
    error.filter(is_a_code).map(|code| format!(" ({code})")).unwrap_or_default()
}

const UNRESERVED: &percent_encoding::AsciiSet =
    &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
