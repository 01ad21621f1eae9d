//! The credential that goes with each call, and the tokens of OAuth 2's client credentials.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use base64::{Engine as _, prelude::BASE64_STANDARD};
use reqwest::{
    StatusCode, Url,
    header::{ACCEPT, AUTHORIZATION, HeaderName, HeaderValue},
};
use serde_json::Value;
use tokio::sync::OnceCell;

use super::{
    client::not_before,
    request::{encoded, text_of},
    spec::{Auth, Http, Oauth2},
};
use crate::{
    engine::lock,
    model::{
        error::{Error, Fault, Result, to_json},
        time::{HOUR, MINUTE, Millis, SECOND},
    },
    targets::{
        Env, hosts, secret_key,
        trace::{self, Event},
        web::{self, Reply},
    },
};

/// A token is given up this long before it expires.
const MARGIN: Millis = 10 * SECOND;
const ERRORS_OF_OAUTH: [&str; 6] = [
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
];

/// What an issuer has answered, and until when that stands.
struct Issued {
    token: Result<String>,
    until: Millis,
}

/// By a keyed hash of all that it was asked with. Some issuers charge for every token, or revoke one with the next, so
/// those who need one at the same time wait for the same answer.
static TOKENS: Mutex<BTreeMap<String, Arc<OnceCell<Issued>>>> = Mutex::new(BTreeMap::new());

pub enum Credential<'a> {
    None,
    Fixed(HeaderName, HeaderValue),
    Client(Client<'a>),
}

pub struct Client<'a> {
    spec: &'a Oauth2,
    url: Url,
    id: String,
    secret: String,
    /// Where its token is in `TOKENS`.
    key: String,
    /// The token that it last sent.
    sent: Arc<OnceCell<Issued>>,
}

pub fn validate(spec: &Http) -> Result<(), Fault> {
    let Some(Auth { oauth2, bearer, basic, header }) = &spec.auth else { return Ok(()) };
    let ways = [oauth2.is_some(), bearer.is_some(), basic.is_some(), header.is_some()];
    if ways.iter().filter(|given| **given).count() != 1 {
        return Err(Fault::in_field("auth", "give exactly one of oauth2, bearer, basic and header, as in bearer: {}"));
    }
    if header.as_ref().is_some_and(|header| HeaderName::try_from(&header.name).is_err()) {
        return Err(Fault::in_field("auth.header.name", "a header's name has letters, digits and dashes only"));
    }
    let is_an_address = |url: Url| matches!(url.scheme(), "http" | "https") && url.password().is_none();
    if oauth2.as_ref().is_some_and(|oauth2| !Url::parse(&oauth2.token_url).is_ok_and(is_an_address)) {
        return Err(Fault::in_field("auth.oauth2.tokenUrl", "write an http or https URL, with no credentials"));
    }
    spec.secret_ref
        .as_ref()
        .map(drop)
        .ok_or_else(|| Fault::in_field("auth", "name the Secret with its credentials in secretRef"))
}

fn sensitive(value: &str) -> Result<HeaderValue> {
    let mut value = HeaderValue::try_from(value).map_err(|_| Error::invalid("its token must be one line"))?;
    value.set_sensitive(true);
    Ok(value)
}

fn basic(user: &str, password: &str) -> Result<HeaderValue> {
    sensitive(&format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
}

impl<'a> Credential<'a> {
    pub async fn of(env: Env<'_>, spec: &'a Http) -> Result<Self> {
        let (Some(auth), Some(reference)) = (&spec.auth, &spec.secret_ref) else { return Ok(Self::None) };
        let secret = env.secret(reference).await?;
        let value = |key| secret_key(&secret, reference, key);
        if let Some(spec) = &auth.oauth2 {
            let url = hosts::checked_url(env.installation.allowed_hosts(), &spec.token_url)?;
            let (id, secret) = (value("clientId")?, value("clientSecret")?);
            let key = env.installation.pseudonym(&["token", env.scope, &to_json(spec), &id, &secret]);
            return Ok(Self::Client(Client { spec, url, id, secret, key, sent: Arc::default() }));
        }
        if let Some(header) = &auth.header {
            let name =
                HeaderName::try_from(&header.name).map_err(|_| Error::invalid("auth.header.name is not valid"))?;
            return Ok(Self::Fixed(name, sensitive(&value("token")?)?));
        }
        if auth.basic.is_some() {
            // Some services take a key as the user's name, with an empty password.
            let password = if secret.contains_key("password") {
                value("password").or(Ok(String::new()))
            } else {
                value("password")
            };
            return Ok(Self::Fixed(AUTHORIZATION, basic(&value("username")?, &password?)?));
        }
        Ok(Self::Fixed(AUTHORIZATION, sensitive(&format!("Bearer {}", value("token")?))?))
    }

    pub async fn header(&mut self, now: Millis) -> Result<Option<(HeaderName, HeaderValue)>> {
        Ok(match self {
            Self::None => None,
            Self::Fixed(name, value) => Some((name.clone(), value.clone())),
            Self::Client(client) => Some((AUTHORIZATION, sensitive(&format!("Bearer {}", client.token(now).await?))?)),
        })
    }

    /// For a credential that the service has refused. False if there is no other to be had.
    pub fn give_up_token(&self) -> bool {
        let Self::Client(client) = self else { return false };
        // Another call may have replaced it already.
        lock(&TOKENS).retain(|_, token| !Arc::ptr_eq(token, &client.sent));
        true
    }

    pub fn token_url(&self) -> Option<&Url> {
        if let Self::Client(client) = self { Some(&client.url) } else { None }
    }
}

impl Client<'_> {
    async fn token(&mut self, now: Millis) -> Result<String> {
        self.sent = {
            let mut tokens = lock(&TOKENS);
            let is_awaited = |token: &Arc<_>| Arc::strong_count(token) > 1;
            tokens.retain(|_, token| token.get().map_or(is_awaited(token), |issued| now < issued.until));
            tokens.entry(self.key.clone()).or_default().clone()
        };
        let issue = || async {
            match self.new_token(now).await {
                Ok((token, until)) => Issued { token: Ok(token), until },
                // A request that is made later need not sit out a long wait that an issuer once asked for.
                Err(error) => Issued { until: error.not_before.unwrap_or(0).min(now + MINUTE), token: Err(error) },
            }
        };
        self.sent.get_or_init(issue).await.token.clone()
    }

    /// Also gives the end of its use.
    async fn new_token(&self, now: Millis) -> Result<(String, Millis)> {
        let mut reply = self.ask(ClientIn::Header).await?;
        // RFC 6749 has every issuer take the header, but some only take the form.
        if matches!(reply.status, StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            reply = self.ask(ClientIn::Form).await?;
        }
        let json: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        if !reply.status.is_success() {
            let code = ERRORS_OF_OAUTH.iter().find(|code| json["error"] == **code).map(|code| format!(" ({code})"));
            let message = format!("its tokenUrl answered HTTP {}{}", reply.status.as_u16(), code.unwrap_or_default());
            return Err(Error { not_before: not_before(&reply, now), ..Error::unavailable(message) });
        }
        let token =
            json["access_token"].as_str().ok_or_else(|| Error::unavailable("its tokenUrl gave no access_token"))?;
        let lasts = text_of(&json["expires_in"]).parse::<u32>().map_or(HOUR, |seconds| i64::from(seconds) * SECOND);
        Ok((token.into(), now + lasts - MARGIN))
    }

    async fn ask(&self, place: ClientIn) -> Result<Reply> {
        let (mut form, scopes) = (BTreeMap::from([("grant_type", "client_credentials")]), self.spec.scopes.join(" "));
        form.extend((!scopes.is_empty()).then_some(("scope", scopes.as_str())));
        form.extend(self.spec.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let mut call = web::client()?.post(self.url.clone()).header(ACCEPT, "application/json");
        match place {
            ClientIn::Header => call = call.header(AUTHORIZATION, basic(&encoded(&self.id), &encoded(&self.secret))?),
            ClientIn::Form => form.extend([("client_id", self.id.as_str()), ("client_secret", &self.secret)]),
        }
        let reply = web::send(call.form(&form)).await;
        let reply =
            reply.map_err(|error| Error::unavailable(format!("no token was had from its tokenUrl: {error}")))?;
        trace::note(|| Event::Call { call: format!("POST {}", self.url), status: reply.status.to_string() });
        Ok(reply)
    }
}

/// Where the client says who it is.
enum ClientIn {
    Header,
    Form,
}
