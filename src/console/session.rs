//! The session cookie, and forms that prove where they came from.
//!
//! The cookie holds the credential, sealed, so any replica can serve any page and a revoked key ends its sessions.

use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    response::Response,
};
use http::{HeaderMap, HeaderValue, request::Parts};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Frame, Trouble};
use crate::{
    api::{
        App,
        extract::{Session, bytes, header, origin},
    },
    keys::random,
    model::{
        caller::Permission::{Erase, Read},
        error::{Code, Error, Result, to_json},
        time::{HOUR, Millis},
    },
};

/// Browsers keep 4 kB in a cookie, and an issuer's token can be longer.
const PART_BYTES: usize = 3800;
const PARTS: usize = 3;

/// A sealed value that the browser keeps for a while.
pub struct Cookie {
    pub name: &'static str,
    pub lasts: Millis,
}

pub const SESSION: Cookie = Cookie { name: "efface_session", lasts: 8 * HOUR };

impl Cookie {
    pub fn read<T: DeserializeOwned>(&self, app: &App, headers: &HeaderMap) -> Option<T> {
        let sent =
            headers.get_all("cookie").iter().filter_map(|line| line.to_str().ok()).flat_map(|line| line.split(';'));
        let sent: Vec<_> = sent.filter_map(|cookie| cookie.trim().split_once('=')).collect();
        let part = |n| sent.iter().find(|(name, _)| *name == format!("{}{n}", self.name)).map(|(_, value)| *value);
        let sealed: String = (0..PARTS).map_while(part).collect();
        let text = app.engine.keys.derived(&["console"]).open_text(&[self.name], &sealed).ok()?;
        let (until, value): (Millis, T) = serde_json::from_str(&text).ok()?;
        (app.engine.now() < until).then_some(value)
    }

    /// None removes it.
    pub fn write(&self, app: &App, value: Option<&impl Serialize>, response: &mut Response) -> Result<()> {
        let (engine, key) = (&app.engine, app.engine.keys.derived(&["console"]));
        let sealed = value.map(|value| key.seal_text(&[self.name], &to_json(&(engine.now() + self.lasts, value))));
        let sealed = sealed.unwrap_or_default();
        if sealed.len() > PARTS * PART_BYTES {
            return Err(Error::invalid("this token is too long for the console: it takes up to 8 kB"));
        }
        let https = app.tls || engine.settings.public_url.as_ref().is_some_and(|url| url.starts_with("https:"));
        let mut parts = sealed.as_bytes().chunks(PART_BYTES).map(String::from_utf8_lossy);
        for n in 0..PARTS {
            let value = parts.next().map_or("; Max-Age=0".into(), |part| part.into_owned());
            let line = format!(
                "{}{n}={value}; Path=/console; HttpOnly; SameSite=Lax{}",
                self.name,
                if https { "; Secure" } else { "" }
            );
            if let Ok(line) = HeaderValue::from_str(&line) {
                response.headers_mut().append("set-cookie", line);
            }
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct SignedIn {
    pub token: String,
    pub scope: Option<String>,
    pub csrf: String,
}

pub fn nonce() -> String {
    hex::encode(random::<32>())
}

/// Someone who is signed in.
pub struct Visitor {
    pub session: Session,
    csrf: String,
}

impl FromRequestParts<App> for Visitor {
    type Rejection = Trouble;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Trouble> {
        let SignedIn { token, scope, csrf } =
            SESSION.read(app, &parts.headers).ok_or(Code::Unauthenticated.because(""))?;
        Ok(Self { session: Session::open(app, parts, &token, scope.as_deref()).await?, csrf })
    }
}

impl Visitor {
    pub async fn frame(&self, title: &'static str) -> Result<Frame> {
        let (session, principal) = (&self.session, &self.session.principal);
        let mut menu = Vec::new();
        if principal.person().is_none() {
            menu.extend([("/console", "Overview"), ("/console/find", "Find a person")]);
            menu.extend(session.has(Erase).await?.map(|_| ("/console/requests", "Requests")));
            menu.extend(session.has(Read).await?.map(|_| ("/console/rules", "Rules")));
        }
        let (actor, scope) = (principal.person().unwrap_or(&principal.actor).into(), principal.scope.clone());
        Ok(Frame { title, actor, scope, csrf: self.csrf.clone(), menu, live: false })
    }
}

fn foreign() -> Error {
    Code::Forbidden
        .because("this form did not come from the console, or is out of date: go back, and load the page again")
}

/// The fields of a form, if the browser does not say that another site sent it, and it repeats `csrf`.
pub async fn fields<T: DeserializeOwned>(app: &App, request: Request, csrf: Option<&str>) -> Result<T> {
    #[derive(Deserialize)]
    struct Proof {
        csrf: String,
    }
    let (headers, own) = (request.headers(), origin(app, request.headers()));
    let host = |url: &str| url.split('/').nth(2).map(str::to_ascii_lowercase);
    let same_origin = match header(headers, "sec-fetch-site")? {
        Some(site) => site == "same-origin",
        None => header(headers, "origin")?.is_none_or(|sender| host(sender) == host(&own)),
    };
    let body = bytes(request).await?;
    let proof = serde_urlencoded::from_bytes::<Proof>(&body).map(|proof| proof.csrf).unwrap_or_default();
    let equal =
        |csrf: &str| aws_lc_rs::constant_time::verify_slices_are_equal(csrf.as_bytes(), proof.as_bytes()).is_ok();
    if !same_origin || !csrf.is_some_and(equal) {
        return Err(foreign());
    }
    serde_urlencoded::from_bytes(&body).map_err(|_| Error::invalid("the form is not filled in properly"))
}

/// A form that a visitor has posted.
pub struct Posted<T>(pub Visitor, pub T);

impl<T: DeserializeOwned> FromRequest<App> for Posted<T> {
    type Rejection = Trouble;

    async fn from_request(request: Request, app: &App) -> Result<Self, Trouble> {
        let (mut parts, body) = request.into_parts();
        let visitor = Visitor::from_request_parts(&mut parts, app).await?;
        let form = fields(app, Request::from_parts(parts, body), Some(&visitor.csrf)).await?;
        Ok(Self(visitor, form))
    }
}
