//! The session cookie, and forms that prove where they came from.
//!
//! The cookie holds the credential, sealed, so any replica can serve any page and a revoked key ends its sessions.

use std::collections::BTreeMap;

use axum::{
    extract::{FromRequest, FromRequestParts, Multipart, Request},
    response::Response,
};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, request::Parts};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Frame, Trouble};
use crate::{
    doors::api::{
        App,
        extract::{Session, bytes, bytes_up_to, header, origin},
    },
    engine::keys::random,
    model::{
        caller::Permission::{Audit, Erase, Export, Hold, Read},
        error::{Code, Error, Result, to_json},
        time::{HOUR, Millis},
    },
    targets::kinds::manual::Manual,
};

/// Browsers keep 4 kB in a cookie, and an issuer's token can be longer.
const PART_BYTES: usize = 3800;
const PARTS: usize = 3;
/// Room for a list, or for its outcomes, in base64.
const MOST_UPLOAD_BYTES: usize = 6 << 20;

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
    /// They have asked for this page not to reload.
    wants_it_still: bool,
}

impl FromRequestParts<App> for Visitor {
    type Rejection = Trouble;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Trouble> {
        let SignedIn { token, scope, csrf } =
            SESSION.read(app, &parts.headers).ok_or(Code::Unauthenticated.because(""))?;
        let wants_it_still = parts.uri.query() == Some("still=true");
        Ok(Self { session: Session::open(app, parts, &token, scope.as_deref()).await?, csrf, wants_it_still })
    }
}

impl Visitor {
    pub async fn frame(&self, title: &'static str) -> Result<Frame> {
        let (session, principal) = (&self.session, &self.session.principal);
        let (mut menu, mut may_hold, mut may_read) = (Vec::new(), false, false);
        if principal.person().is_none() {
            let (may_erase, may_audit) = (session.has(Erase).await?.is_some(), session.has(Audit).await?.is_some());
            let sees_requests = may_erase || session.has(Export).await?.is_some();
            menu.push(("/console", "Today"));
            menu.extend(sees_requests.then_some(("/console/requests", "Requests")));
            if may_erase {
                let rules = session.engine().rules(&principal.scope).await?;
                let has_steps = rules.targets.values().any(|target| Manual::of(target).is_some());
                menu.extend(has_steps.then_some(("/console/steps", "Steps")));
            }
            menu.push(("/console/find", "Find a person"));
            may_hold = session.has(Hold).await?.is_some();
            menu.extend(may_hold.then_some(("/console/holds", "Holds")));
            may_read = session.has(Read).await?.is_some();
            menu.extend(may_erase.then_some(("/console/findings", "Rechecks")));
            menu.extend((may_read || may_audit).then_some(("/console/what-we-keep", "What we keep")));
            menu.extend(may_read.then_some(("/console/rules", "Rules")));
            menu.extend(may_audit.then_some(("/console/evidence", "Evidence")));
        }
        let (actor, scope) = (principal.person().unwrap_or(&principal.actor).into(), principal.scope.clone());
        Ok(Frame {
            title,
            actor,
            scope,
            csrf: self.csrf.clone(),
            menu,
            may_hold,
            sees_reasons: may_hold || may_read,
            live: false,
        })
    }

    pub async fn live_frame(&self, title: &'static str, is_changing: bool) -> Result<Frame> {
        Ok(Frame { live: is_changing && !self.wants_it_still, ..self.frame(title).await? })
    }
}

fn foreign() -> Error {
    Code::Forbidden
        .because("this form did not come from the console, or is out of date: go back, and load the page again")
}

/// False if the browser says that another site sent the form.
fn is_from_the_console(app: &App, headers: &HeaderMap) -> Result<bool> {
    let host = |url: &str| url.split('/').nth(2).map(str::to_ascii_lowercase);
    Ok(match header(headers, "sec-fetch-site")? {
        Some(site) => site == "same-origin",
        None => header(headers, "origin")?.is_none_or(|sender| host(sender) == host(&origin(app, headers))),
    })
}

fn proves(proof: &str, csrf: &str) -> bool {
    aws_lc_rs::constant_time::verify_slices_are_equal(csrf.as_bytes(), proof.as_bytes()).is_ok()
}

fn misfilled<E>(_: E) -> Error {
    Error::invalid("the form is not filled in properly")
}

/// The fields of a form, if it is from the console and repeats `csrf`.
pub async fn fields<T: DeserializeOwned>(app: &App, request: Request, csrf: Option<&str>) -> Result<T> {
    #[derive(Deserialize)]
    struct Proof {
        csrf: String,
    }
    let is_own = is_from_the_console(app, request.headers())?;
    let body = bytes(request).await?;
    let proof = serde_urlencoded::from_bytes::<Proof>(&body).map(|proof| proof.csrf).unwrap_or_default();
    if !is_own || !csrf.is_some_and(|csrf| proves(&proof, csrf)) {
        return Err(foreign());
    }
    serde_urlencoded::from_bytes(&body).map_err(misfilled)
}

/// The fields of a form that can carry a file.
#[derive(Default)]
pub struct Upload {
    pub fields: BTreeMap<String, String>,
    /// Its name and its content.
    pub file: Option<(String, Bytes)>,
}

impl Upload {
    pub fn text(&self, field: &str) -> &str {
        self.fields.get(field).map_or("", String::as_str)
    }
}

pub struct Uploaded(pub Visitor, pub Upload);

impl FromRequest<App> for Uploaded {
    type Rejection = Trouble;

    async fn from_request(request: Request, app: &App) -> Result<Self, Trouble> {
        let (mut parts, body) = request.into_parts();
        let visitor = Visitor::from_request_parts(&mut parts, app).await?;
        let is_own = is_from_the_console(app, &parts.headers)?;
        let too_large = "the file is over 2 MiB: split it, or use `efface erase --from-file`";
        let body = bytes_up_to(Request::from_parts(parts.clone(), body), MOST_UPLOAD_BYTES, too_large).await?;
        let mut form =
            Multipart::from_request(Request::from_parts(parts, body.into()), app).await.map_err(misfilled)?;
        let mut upload = Upload::default();
        while let Some(field) = form.next_field().await.map_err(misfilled)? {
            match (field.name().unwrap_or_default().to_owned(), field.file_name().map(str::to_owned)) {
                (_, Some(file_name)) => upload.file = Some((file_name, field.bytes().await.map_err(misfilled)?)),
                (name, None) => drop(upload.fields.insert(name, field.text().await.map_err(misfilled)?)),
            }
        }
        if !is_own || !proves(upload.text("csrf"), &visitor.csrf) {
            return Err(foreign().into());
        }
        Ok(Self(visitor, upload))
    }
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
