//! Tokens from one OpenID Connect issuer: a person's own, or a member of staff's if it lists permissions.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use jsonwebtoken::{Algorithm, DecodingKey, Validation, jwk::Jwk};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

use super::{Grant, Principal, SELF, unauthenticated};
use crate::{
    engine::keys::jws::peek,
    model::{
        error::{Error, Result, chain},
        person::names::{check_scope, check_subject_id, check_text},
        time::{MINUTE, Millis, SECOND},
    },
};

const CLOCK_LEEWAY: Millis = 30 * SECOND;

#[derive(Debug, Clone)]
pub struct OidcSettings {
    pub issuer: String,
    pub audiences: Vec<String>,
    /// The scope of every token, unless `scope_claim` is set.
    pub scope: String,
    pub scope_claim: Option<String>,
    pub subject_claim: String,
    pub permissions_claims: Vec<String>,
    /// Names a member of staff in the trail. A token that lacks it, such as a service's, is named by `sub`.
    pub actor_claim: String,
    /// What the console asks the issuer for, with spaces between.
    pub request_scopes: String,
    /// A claim, and the value that it must have or list for erasure.
    pub mfa: Option<(String, String)>,
    pub client_id: Option<String>,
    pub client_secret: Option<String>,
}

#[derive(Debug, Deserialize)]
pub struct Endpoints {
    jwks_uri: String,
    pub authorization_endpoint: Option<String>,
    pub token_endpoint: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

impl Endpoints {
    /// HTTP Basic is the default, and is used unless the issuer lists only the other way.
    pub fn wants_the_secret_in_the_form(&self) -> bool {
        let lists = |name| self.token_endpoint_auth_methods_supported.iter().flatten().any(|method| method == name);
        lists("client_secret_post") && !lists("client_secret_basic")
    }
}

pub struct Issuer {
    pub endpoints: Endpoints,
    keys: Vec<Jwk>,
}

pub struct Oidc {
    pub settings: OidcSettings,
    pub http: reqwest::Client,
    /// What the issuer last published, and when it was last asked.
    issuer: tokio::sync::Mutex<(Option<Arc<Issuer>>, Millis)>,
}

/// A claim's text, split at spaces, or its list.
fn words(claim: &Value) -> Vec<&str> {
    match claim {
        Value::Array(list) => list.iter().filter_map(Value::as_str).collect(),
        other => other.as_str().unwrap_or_default().split_whitespace().collect(),
    }
}

impl Oidc {
    pub fn new(settings: OidcSettings) -> anyhow::Result<Self> {
        let http = crate::engine::trust::http_client().timeout(Duration::from_secs(5)).build()?;
        Ok(Self { settings, http, issuer: Default::default() })
    }

    pub(super) fn issued(&self, token: &str) -> bool {
        peek::<Value>(token, 1).is_some_and(|claims| claims["iss"] == self.settings.issuer.as_str())
    }

    async fn get<T: DeserializeOwned>(&self, url: &str) -> reqwest::Result<T> {
        self.http.get(url).send().await?.error_for_status()?.json().await
    }

    async fn fetch(&self) -> reqwest::Result<Issuer> {
        let endpoints: Endpoints = self
            .get(&format!("{}/.well-known/openid-configuration", self.settings.issuer.trim_end_matches('/')))
            .await?;
        let set: Value = self.get(&endpoints.jwks_uri).await?;
        // One key of an unknown kind must not hide the others.
        let keys = set["keys"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|key| serde_json::from_value(key.clone()).ok())
            .collect();
        Ok(Issuer { endpoints, keys })
    }

    /// Asks again every ten minutes, and sooner for a key that it has not seen.
    pub async fn issuer(&self, key_id: Option<&str>, now: Millis) -> Result<Arc<Issuer>> {
        let mut known = self.issuer.lock().await;
        let has_key = |issuer: &Arc<Issuer>| {
            key_id.is_none() || issuer.keys.iter().any(|key| key.common.key_id.as_deref() == key_id)
        };
        let fresh_for = if known.0.as_ref().is_some_and(has_key) { 10 * MINUTE } else { 10 * SECOND };
        if (now - known.1).abs() >= fresh_for {
            known.1 = now;
            match self.fetch().await {
                Ok(issuer) => known.0 = Some(Arc::new(issuer)),
                Err(error) => tracing::warn!(error = chain(&error), "cannot read the OIDC issuer's keys"),
            }
        }
        known.0.clone().ok_or_else(|| Error::unavailable("the OIDC issuer's keys cannot be read at the moment"))
    }

    pub(super) async fn verify(&self, token: &str, now: Millis) -> Result<Principal> {
        let header =
            jsonwebtoken::decode_header(token).map_err(|_| unauthenticated("the token is not a signed JWT"))?;
        if matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512) {
            return Err(unauthenticated("the token must be signed with one of the issuer's public keys"));
        }
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.settings.issuer]);
        validation.set_required_spec_claims(&["exp", "iss"]);
        // These are checked below, and the times by Efface's own clock.
        (validation.validate_aud, validation.validate_exp, validation.validate_nbf) = (false, false, false);
        let issuer = self.issuer(header.kid.as_deref(), now).await?;
        let mut keys = issuer.keys.iter().filter(|key| header.kid.is_none() || key.common.key_id == header.kid);
        let claims = keys
            .find_map(|key| jsonwebtoken::decode::<Value>(token, &DecodingKey::from_jwk(key).ok()?, &validation).ok());
        let claims = claims.map(|token| token.claims).filter(|claims| self.is_for_efface(claims));
        let claims = claims.ok_or_else(|| unauthenticated("the token's signature or audience is wrong"))?;
        let time = |claim: &str| claims[claim].as_f64().map(|seconds| (seconds * 1000.0) as Millis);
        if time("exp").is_none_or(|end| end <= now) || time("nbf").is_some_and(|start| start > now + CLOCK_LEEWAY) {
            return Err(unauthenticated("the token has expired, or is not valid yet"));
        }
        self.principal(&claims)
    }

    /// Cognito's access tokens have no `aud`, and name their client instead.
    fn is_for_efface(&self, claims: &Value) -> bool {
        let named = claims.get("aud").unwrap_or(&claims["client_id"]);
        let named = named.as_array().map_or(std::slice::from_ref(named), Vec::as_slice);
        self.settings.audiences.iter().chain(&self.settings.client_id).any(|own| named.iter().any(|name| name == own))
    }

    fn principal(&self, claims: &Value) -> Result<Principal> {
        let OidcSettings { scope, scope_claim, subject_claim, permissions_claims, actor_claim, mfa, .. } =
            &self.settings;
        let text = |claim: &str, check: fn(&str) -> Result<()>| {
            let text = claims[claim].as_str().filter(|text| check(text).is_ok());
            text.map(str::to_owned).ok_or_else(|| unauthenticated(&format!("the token has no usable `{claim}` claim")))
        };
        let scope = scope_claim.as_ref().map_or(Ok(scope.clone()), |claim| text(claim, check_scope))?;
        let lacks_mfa = mfa.as_ref().is_some_and(|(claim, value)| {
            !words(&claims[claim]).contains(&value.as_str())
                && claims[claim].as_bool().is_none_or(|flag| flag.to_string() != *value)
        });
        // Cognito puts its resource server's name before each OAuth scope.
        let permission = |word: &str| serde_json::from_value(word.strip_prefix("efface/").unwrap_or(word).into()).ok();
        let listed = permissions_claims.iter().flat_map(|claim| words(&claims[claim]));
        let permissions: BTreeSet<_> = listed.filter_map(permission).collect();
        if permissions.is_empty() {
            return Ok(Principal {
                scope,
                actor: SELF.into(),
                grant: Grant::Person(text(subject_claim, check_subject_id)?),
                lacks_mfa,
            });
        }
        let actor_claim = if claims[actor_claim].is_null() { "sub" } else { actor_claim };
        let actor = format!("oidc:{}", text(actor_claim, |name| check_text("actor", name, 255))?);
        Ok(Principal { scope, actor, grant: Grant::Listed { permissions, purposes: None }, lacks_mfa })
    }
}
