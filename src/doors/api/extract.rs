//! Reading a request. Every rejection is one of Efface's own errors.

use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Request};
use bytes::Bytes;
use http::{HeaderMap, request::Parts};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;

use super::App;
use crate::{
    doors::auth::Principal,
    engine::Engine,
    model::{
        caller::{Caller, Permission},
        error::{Code, Error, Result},
        text,
    },
    records::Versions,
    requests::{self, Found, Viewer},
};

/// Room for the largest value, also as UTF-16.
const MOST_BODY_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct RequestId(pub String);

/// A request whose credential has been accepted.
pub struct Session {
    pub app: App,
    pub principal: Principal,
    pub request_id: String,
    /// What links back to this server start with.
    pub origin: String,
}

pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>> {
    headers
        .get(name)
        .map(|value| value.to_str().map_err(|_| Error::invalid(format!("{name} must be ASCII"))))
        .transpose()
}

/// `If-Match` or `If-None-Match`.
pub fn versions(headers: &HeaderMap, name: &str) -> Result<Option<Versions>> {
    let Some(value) = header(headers, name)?.map(str::trim) else { return Ok(None) };
    if value == "*" {
        return Ok(Some(Versions::Any));
    }
    let versions = value.split(',').map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"').parse().ok());
    let versions = versions
        .collect::<Option<_>>()
        .ok_or_else(|| Error::invalid(format!("{name} must be * or an ETag such as \"3\"")))?;
    Ok(Some(Versions::OneOf(versions)))
}

/// For a condition that a route cannot honour. Going ahead would do what the caller meant to rule out.
pub fn refuse_condition(headers: &HeaderMap, name: &str, instead: &str) -> Result<()> {
    match header(headers, name)? {
        Some(value) if (name, value.trim()) != ("If-Match", "*") => {
            Err(Error::invalid(format!("this route does not honour {name}: {instead}")))
        }
        _ => Ok(()),
    }
}

pub fn origin(app: &App, headers: &HeaderMap) -> String {
    let host = header(headers, "host").ok().flatten().unwrap_or("localhost");
    let own = || format!("{}://{host}", if app.tls { "https" } else { "http" });
    app.engine.settings.public_url.as_ref().map_or_else(own, |url| url.trim_end_matches('/').into())
}

impl Session {
    pub async fn open(app: &App, parts: &Parts, token: &str, scope: Option<&str>) -> Result<Self> {
        let principal = app.auth.authenticate(&app.engine, token, scope).await?;
        if app.engine.is_halted() {
            app.engine.check_running()?;
        }
        let request_id = parts.extensions.get::<RequestId>().map(|id| id.0.clone()).unwrap_or_default();
        Ok(Self { app: app.clone(), principal, request_id, origin: origin(app, &parts.headers) })
    }

    pub fn engine(&self) -> &Engine {
        &self.app.engine
    }

    pub async fn needs(&self, permission: Permission, subject_id: Option<&str>) -> Result<Caller> {
        self.app.auth.authorize(self.engine(), &self.principal, permission, &self.request_id, subject_id).await
    }

    pub async fn has(&self, permission: Permission) -> Result<Option<Caller>> {
        self.app.auth.allowed(self.engine(), &self.principal, permission, &self.request_id).await
    }

    /// A refusal names the first.
    pub async fn needs_any(&self, permissions: &[Permission], subject_id: Option<&str>) -> Result<Caller> {
        for permission in permissions {
            if let Some(caller) = self.has(*permission).await? {
                return Ok(caller);
            }
        }
        self.needs(permissions[0], subject_id).await
    }

    pub async fn viewer(&self) -> Result<Viewer> {
        Ok(Viewer {
            caller: self.needs_any(&[Permission::Erase, Permission::Export], None).await?,
            sees_erasures: self.has(Permission::Erase).await?.is_some(),
            exporter: self.has(Permission::Export).await?,
            origin: self.origin.clone(),
        })
    }

    /// The request, if this credential may see those of its type.
    pub async fn request(&self, id: &str) -> Result<(Caller, Found)> {
        let scope = self.needs_any(&[Permission::Erase, Permission::Export], None).await?.scope;
        let found = requests::find(self.engine(), &scope, id).await?;
        let permission = if matches!(found, Found::Erasure(_)) { Permission::Erase } else { Permission::Export };
        Ok((self.needs_any(&[permission], None).await?, found))
    }

    pub async fn as_self(&self, permission: Permission) -> Result<(Caller, String)> {
        self.app.auth.authorize_self(self.engine(), &self.principal, permission, &self.request_id).await
    }
}

impl FromRequestParts<App> for Session {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let credential = header(&parts.headers, "authorization").ok().flatten().and_then(|value| value.split_once(' '));
        let Some((_, token)) = credential.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) else {
            app.engine.metrics().refused("");
            return Err(Code::Unauthenticated.because("send Authorization: Bearer TOKEN"));
        };
        Self::open(app, parts, token.trim(), header(&parts.headers, "x-scope")?).await
    }
}

pub struct Path<T>(pub T);

impl<T: DeserializeOwned + Send> FromRequestParts<App> for Path<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let path = axum::extract::Path::from_request_parts(parts, app).await;
        path.map(|path| Self(path.0)).map_err(|_| Error::invalid("the path must be percent-encoded UTF-8"))
    }
}

pub struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<App> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Self(query.0))
            .map_err(|error| Error::invalid(error.body_text()))
    }
}

pub async fn bytes(request: Request) -> Result<Bytes> {
    bytes_up_to(request, MOST_BODY_BYTES, "a body is at most 1 MiB, and a value 350 KiB").await
}

pub async fn bytes_up_to(request: Request, most: usize, refusal: &str) -> Result<Bytes> {
    let too_large = || Code::TooLarge.because(refusal);
    if header(request.headers(), "content-length")?
        .and_then(|length| length.parse::<u64>().ok())
        .is_some_and(|length| length > most as u64)
    {
        return Err(too_large());
    }
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(request.into_body(), most).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(_)) => Err(Error::invalid("the body was cut short")),
        Err(_) => Err(Code::RequestTimeout.because("the body did not arrive within 10 s")),
    }
}

/// A JSON body, whatever its `Content-Type` says.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned> FromRequest<App> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &App) -> Result<Self> {
        json_of(&bytes(request).await?).map(Self)
    }
}

pub fn json_of<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let text = text::decode(body).map_err(|error| Error::invalid(format!("the body: {error}")))?;
    // Serde would also take a list for the fields in order.
    if !text.trim_start().starts_with('{') {
        return Err(Error::invalid("the body must be a JSON object"));
    }
    let mut json = serde_json::Deserializer::from_str(&text);
    let body = serde_path_to_error::deserialize(&mut json)
        .map_err(|error| Error::invalid(text::clip(&error.to_string(), 400)))?;
    json.end().map_err(|error| Error::invalid(format!("the body: {error}")))?;
    Ok(body)
}
