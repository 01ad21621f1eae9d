//! Durable notices: that a request is complete, by webhook and by mail, and that a subject is restricted, to targets.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use crate::requests::mail::Letter;
use crate::{
    engine::{
        Engine, Tx,
        jobs::{Job, retry_delay},
        keys::ulid,
        store::{
            Write,
            control::{Doc, Document},
            subjects::{destroy_secret, keep_secret},
        },
    },
    model::{
        error::{Error, Result},
        person::names::SubjectRef,
        time::{DAY, Millis, rfc3339},
    },
    people::site::Site,
    requests::mail::Mailer,
    targets::{
        CallContext,
        kinds::webhook::{self, Webhook},
    },
};

/// An address must not be kept for ever because its mail server never answers.
const GIVE_UP_AFTER: Millis = 30 * DAY;

#[derive(Serialize, Deserialize)]
enum Content {
    Hook(Value),
    Mail {
        request: String,
        letter: Letter,
    },
    /// Sends the subject's state as it then is, so two notices cannot arrive in the wrong order.
    Restriction {
        subject: SubjectRef,
        targets: Vec<String>,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Notice {
    content: Content,
    made_at: Millis,
    attempts: u32,
}

impl Document for Notice {
    const KIND: &'static str = "notice";
}

fn queue(tx: &mut Tx, content: Content) {
    let notice = Notice { content, made_at: tx.now, attempts: 0 };
    tx.save(&Doc::new(tx.scope(), &ulid(tx.now).to_string(), notice).due(tx.now));
}

fn address_secret(request: &str) -> String {
    format!("address#{request}")
}

pub fn check_address(address: &str) -> Result<()> {
    address
        .trim()
        .parse::<lettre::Address>()
        .map(drop)
        .map_err(|_| Error::invalid("notification_email is not an email address"))
}

/// False, with nothing kept, if the installation cannot send mail.
pub fn keep_address(tx: &mut Tx, request: &str, address: &str) -> bool {
    if tx.engine.settings.mail.is_some() {
        tx.write(keep_secret(&tx.engine.keys, &address_secret(request), &address.trim()));
    }
    tx.engine.settings.mail.is_some()
}

pub fn forget_address(request: &str) -> Write {
    destroy_secret(&address_secret(request))
}

/// The type of a notice. An erasure of some purposes has its own, so that no receiver takes it for the person's.
#[derive(Clone, Copy, Serialize)]
pub enum Completed {
    #[serde(rename = "data_request.completed")]
    Request,
    #[serde(rename = "data_request.purposes_erased")]
    Purposes,
}

pub fn request_completed(tx: &mut Tx, request: &str, kind: Completed, view: &impl Serialize, letter: Option<Letter>) {
    if tx.engine.settings.notice_hook.is_some() {
        let event = json!({ "type": kind, "timestamp": rfc3339(tx.now), "scope": tx.scope(), "data": view });
        queue(tx, Content::Hook(event));
    }
    if let Some(letter) = letter {
        queue(tx, Content::Mail { request: request.into(), letter });
    }
}

pub fn restriction_changed(tx: &mut Tx) {
    let hooks = tx.rules.targets.values().filter(|target| Webhook::of(target).is_some());
    let targets: Vec<String> = hooks.map(|target| target.name.clone()).collect();
    if !targets.is_empty() {
        queue(tx, Content::Restriction { subject: tx.subject_ref().clone(), targets });
    }
}

async fn send_mail(engine: &Engine, id: &str, request: &str, letter: &Letter) -> Result<()> {
    let Some(address) = engine.store.secret::<String>(&engine.keys, &address_secret(request)).await? else {
        return Ok(());
    };
    let mail = engine.settings.mail.as_ref().ok_or_else(|| Error::unavailable("no mail server is set"))?;
    match Mailer::new(mail)?.send(id, &address, letter).await {
        Err(error) if !error.is_transient() => {
            tracing::error!(request, %error, "gave up on a mail: tell the person in another way");
            Ok(())
        }
        sent => sent,
    }
}

async fn tell_targets(
    engine: &Engine,
    scope: &str,
    id: &str,
    subject: &SubjectRef,
    names: &mut Vec<String>,
) -> Result<()> {
    let Some(row) = engine.store.settled_subject(subject).await? else { return Ok(()) };
    let Some(profile) =
        row.active().map(|active| engine.keys.of(scope, subject, active).profile()).transpose()?.flatten()
    else {
        return Ok(());
    };
    let (rules, mut result) = (engine.rules(scope).await?, Ok(()));
    let context = CallContext::new(id, subject, &profile);
    for name in std::mem::take(names) {
        let Some(target) = rules.targets.get(&name) else { continue };
        if let Err(error) =
            webhook::restrict(Site { engine, scope, target, rules: &rules }.env(), &context, row.flags.blocked).await
        {
            result = Err(Error::unavailable(format!("target {name}: {error}")));
            names.push(name);
        }
    }
    result
}

#[async_trait]
impl Job for Notice {
    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        let (scope, id) = (job.key.group().to_owned(), job.key.name().to_owned());
        let sent = match (&mut job.body.content, &engine.settings.notice_hook) {
            (Content::Hook(event), Some(hook)) => {
                webhook::post(&hook.url, &hook.secret, &format!("msg_{id}"), event, engine.now()).await.map(drop)
            }
            (Content::Hook(_), None) => Ok(()),
            (Content::Mail { request, letter }, _) => send_mail(engine, &id, request, letter).await,
            (Content::Restriction { subject, targets }, _) => tell_targets(engine, &scope, &id, subject, targets).await,
        };
        if let Err(error) = sent {
            if engine.now() < job.body.made_at + GIVE_UP_AFTER {
                tracing::warn!(scope, notice = id, %error, "cannot send a notice yet");
                job.body.attempts += 1;
                let due = engine.now() + retry_delay(job.body.attempts);
                return engine.save(&job.due(due)).await.map(drop);
            }
            tracing::error!(scope, notice = id, %error, "gave up on a notice after 30 days");
        }
        let Content::Mail { request, .. } = &job.body.content else {
            return engine.write(&[job.key.delete()]).await.map(drop);
        };
        engine.write(&[job.key.delete(), forget_address(request)]).await?;
        engine.store.scrub().await
    }
}
