//! Calls signed as Standard Webhooks specifies, and the protocol of a `webhook` target.

use async_trait::async_trait;
use base64::{Engine as _, prelude::BASE64_STANDARD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    engine::keys::{hmac_sha256, random_id},
    model::{
        error::{Error, Fault, Result, to_json},
        person::identifier::Identifier,
        rules::ground::{Ground, Protection},
        target::{
            SecretRef, Target,
            guard::{Permit, Renewal},
            searches::Searches,
        },
        text::clip,
        time::{DAY, Millis, SECOND, parse_rfc3339, rfc3339},
    },
    targets::{
        Answer, CallContext, Env, Items, Kind, Service, hosts, secret_key,
        trace::{self, Event},
        web,
    },
};

const MOST_EXPORT_PAGES: usize = 100_000;

/// Any service that speaks Efface's webhook protocol.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Webhook {
    /// Where to POST. The installation must allow its host.
    pub url: String,
    /// The Secret whose key `secret` signs each call, as Standard Webhooks specifies.
    pub secret_ref: SecretRef,
    /// Also send it subject.updated when a subject's identifiers change.
    #[serde(default, skip_serializing)]
    pub updates: bool,
}

impl Webhook {
    pub fn of(target: &Target) -> Option<Self> {
        target.kind.spec_of("webhook")
    }
}

#[async_trait]
impl Kind for Webhook {
    fn validate(&self) -> Result<(), Fault> {
        Ok(())
    }

    fn searches(&self) -> Searches {
        Searches::ByAnyName
    }

    async fn connect<'a>(&'a self, env: Env<'a>) -> Result<Box<dyn Service + 'a>> {
        Ok(Box::new(Hook::connect(env, self).await?))
    }
}

/// Tells it that the subject is restricted, or that this has ended. Other kinds of target are not told.
pub async fn restrict(env: Env<'_>, context: &CallContext<'_>, blocked: bool) -> Result<()> {
    let Some(spec) = Webhook::of(env.target) else { return Ok(()) };
    let kind = if blocked { "subject.restricted" } else { "subject.unrestricted" };
    Hook::connect(env, &spec).await?.about(kind, context, "", None).await.map(drop)
}

/// Tells it that the subject has given up the `former` identifiers.
pub async fn announce_update(env: Env<'_>, context: &CallContext<'_>, former: &[Identifier]) -> Result<()> {
    let Some(spec) = Webhook::of(env.target) else { return Ok(()) };
    let mut data = data_about(context, None);
    data["former_identifiers"] = json!(former);
    Hook::connect(env, &spec).await?.send("subject.updated", &[context.request_id], data).await.map(drop)
}

/// A secret is `whsec_` and base64, as the specification has it. Any other text is used as it stands.
pub fn signing_key(secret: &str) -> Result<Vec<u8>> {
    let Some(encoded) = secret.strip_prefix("whsec_") else { return Ok(secret.into()) };
    BASE64_STANDARD
        .decode(encoded)
        .map_err(|_| Error::invalid("a webhook secret that starts with whsec_ must go on in base64"))
}

fn signature(secret: &str, id: &str, timestamp: i64, body: &str) -> Result<String> {
    let tag = hmac_sha256(&signing_key(secret)?, format!("{id}.{timestamp}.{body}").as_bytes());
    Ok(format!("v1,{}", BASE64_STANDARD.encode(tag)))
}

/// Gives the body of a 2xx reply.
pub async fn post(url: &str, secret: &str, id: &str, event: &Value, now: Millis) -> Result<Vec<u8>> {
    let body = to_json(event);
    let call = web::client()?.post(url).header("content-type", "application/json").header("webhook-id", id);
    let call = call
        .header("webhook-timestamp", now / SECOND)
        .header("webhook-signature", signature(secret, id, now / SECOND, &body)?);
    let reply = web::send(call.body(body)).await?;
    trace::note(|| Event::Call { call: format!("POST {url} {}", event["type"]), status: reply.status.to_string() });
    if !reply.status.is_success() {
        return Err(Error::unavailable(format!("it answered HTTP {}", reply.status.as_u16())));
    }
    Ok(reply.body)
}

#[derive(Deserialize)]
#[serde(tag = "status", rename_all = "lowercase")]
enum Reply {
    Done { count: Option<u64>, items: Option<Vec<Value>>, next_cursor: Option<String> },
    Accepted { retry_after: Option<u32> },
    Refused { ground: String, until: Option<String> },
    Skipped,
}

struct Hook<'a> {
    env: Env<'a>,
    url: String,
    secret: String,
}

impl<'a> Hook<'a> {
    async fn connect(env: Env<'a>, spec: &Webhook) -> Result<Self> {
        let url = hosts::checked_url(env.installation.allowed_hosts(), &spec.url)?.into();
        let secret = secret_key(&env.secret(&spec.secret_ref).await?, &spec.secret_ref, "secret")?;
        signing_key(&secret)?;
        Ok(Self { env, url, secret })
    }

    /// Calls with the same `identity` have the same id, so a service can tell a retry from something new.
    async fn send(&self, kind: &str, identity: &[&str], mut data: Value) -> Result<Vec<u8>> {
        let Env { installation, scope, target, .. } = self.env;
        let (now, parts) = (self.env.now(), [&["webhook", scope, &target.name, kind], identity].concat());
        (data["scope"], data["target"]) = (scope.into(), target.name.as_str().into());
        let event = json!({ "type": kind, "timestamp": rfc3339(now), "data": data });
        #[cfg(test)]
        if let Some(services) = installation.services() {
            return services.post(&event);
        }
        post(&self.url, &self.secret, &format!("msg_{}", installation.pseudonym(&parts)), &event, now).await
    }

    async fn about(
        &self,
        kind: &str,
        context: &CallContext<'_>,
        identity: &str,
        cursor: Option<&str>,
    ) -> Result<Vec<u8>> {
        self.send(kind, &[context.request_id, identity], data_about(context, cursor)).await
    }

    /// Only the service knows how old its data is, so it is told what has to be kept, and applies that itself.
    fn minimum_retention(&self) -> Value {
        let minimums = self.env.rules.minimum_retentions(&self.env.target.purposes);
        let described = |(purpose, minimum)| {
            let mut described = json!(minimum);
            described["purpose"] = json!(purpose);
            described
        };
        minimums.map(described).collect()
    }

    async fn ask_to_erase(&self, context: &CallContext<'_>, _: Renewal) -> Result<Answer> {
        self.ask("subject.erase", context, if context.is_widened { "widened" } else { "" }).await
    }

    async fn ask(&self, kind: &str, context: &CallContext<'_>, identity: &str) -> Result<Answer> {
        let mut data = data_about(context, None);
        if let Some(purposes) = context.purposes {
            data["purposes"] = json!(purposes);
        }
        data["minimum_retention"] = self.minimum_retention();
        Ok(match parse(&self.send(kind, &[context.request_id, identity], data).await?)? {
            // Silence must never be taken for "nothing is left".
            Reply::Done { count, .. } => {
                Answer::Done(count.ok_or_else(|| Error::unavailable("its reply has no count"))?)
            }
            Reply::Accepted { retry_after } => Answer::Later((i64::from(retry_after.unwrap_or(0)) * SECOND).min(DAY)),
            Reply::Refused { ground, until } => {
                let until = until.map(|until| parse_rfc3339(&until)).transpose();
                let until = until.map_err(|error| Error::unavailable(format!("its `until` is not a time: {error}")))?;
                // A ground goes into the certificate, which must name nobody.
                let ground = clip(&context.profile.redact(clip(&ground, 2000)), 200).to_owned();
                Answer::Kept { protection: Protection { ground: Ground::Refusal { words: ground }, until }, erased: 0 }
            }
            Reply::Skipped => Answer::CannotSearch,
        })
    }
}

fn data_about(context: &CallContext, cursor: Option<&str>) -> Value {
    let CallContext { request_id, subject_ref, profile, mode, .. } = context;
    let subject_id = Some(&profile.subject_id).filter(|id| !id.is_empty());
    json!({
        "request_id": request_id, "subject_ref": subject_ref, "subject_id": subject_id,
        "identifiers": profile.identifiers, "mode": mode, "cursor": cursor,
    })
}

fn parse(reply: &[u8]) -> Result<Reply> {
    serde_json::from_slice(reply)
        .map_err(|_| Error::unavailable("its reply is not JSON with a status of done, accepted, refused or skipped"))
}

#[async_trait]
impl Service for Hook<'_> {
    async fn check(&mut self) -> Result<Vec<String>> {
        self.send("ping", &[&random_id()], json!({})).await?;
        Ok(self
            .url
            .starts_with("http:")
            .then(|| "Subject ids are sent to it without TLS.".into())
            .into_iter()
            .collect())
    }

    async fn preview(&mut self, context: &CallContext) -> Result<Answer> {
        self.ask("subject.preview", context, &random_id()).await
    }

    async fn erase(&mut self, context: &CallContext, permit: &Permit) -> Result<Answer> {
        self.ask_to_erase(context, self.env.renew(permit).await?).await
    }

    async fn verify(&mut self, context: &CallContext) -> Result<Answer> {
        self.ask("subject.verify", context, &random_id()).await
    }

    async fn export(&mut self, context: &CallContext, out: &Items) -> Result<()> {
        let mut cursor = None;
        for _ in 0..MOST_EXPORT_PAGES {
            let reply = parse(&self.about("subject.export", context, &random_id(), cursor.as_deref()).await?)?;
            let Reply::Done { items: Some(items), next_cursor, .. } = reply else {
                return Err(Error::unavailable("it did not answer the export with done and items"));
            };
            for item in items {
                out.send(item).await?;
            }
            cursor = next_cursor;
            if cursor.is_none() {
                return Ok(());
            }
        }
        Err(Error::unavailable("its export has no end"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_is_that_of_the_standard_webhooks_test_vector() {
        let signed = signature(
            "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw",
            "msg_p5jXN8AQM9LWM0D4loKWxJek",
            1_614_265_330,
            r#"{"test": 2432232314}"#,
        );
        assert_eq!(signed.unwrap(), "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
    }
}
