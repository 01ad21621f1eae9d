//! Erasure: a durable request that every door shares.
//!
//! One commit fences the subject and stores the request (`start`). A worker then makes passes over the records
//! (`pass`) until one changes nothing, destroys the keys and writes the closing entry (`close`), and signs (`certify`).
//! Targets are called by a job of their own (`target_calls`), so that a slow one holds up no purge. Each step is one
//! commit with the request's new state in it, so any step can be repeated or cut short.

mod amend;
mod certify;
mod close;
mod pass;
pub mod receipts;
mod start;
mod target_calls;
mod view;

use std::{sync::Mutex, time::Duration};

pub use amend::{Amendment, amend};
use async_trait::async_trait;
use serde::{Deserialize, Serialize};
pub use start::{Order, erase_now, reopen, start};
pub use target_calls::TargetCalls;
pub use view::{Condition, RequestKind, RequestView};

use crate::{
    engine::{
        About, Engine, Op, Tx,
        jobs::{self, Job},
        lock,
    },
    model::{
        error::{Code, Error, Result},
        names::SubjectRef,
        request::{Erasure, Stage},
        time::{DAY, Millis},
    },
    notices,
    store::{
        control::{Doc, DocKey, Document},
        subjects::destroy_secret,
    },
};

/// A waiting request looks again at least this often, in case a wake-up was lost.
const LONGEST_WAIT: Millis = 7 * DAY;

const COMMITS_IN_A_STEP: usize = 8;

pub type Request = Doc<Erasure>;

impl Document for Erasure {
    const KIND: &'static str = "request";
}

/// Filed under a ref, and named as one of its requests.
#[derive(Serialize, Deserialize)]
struct RequestOf;

impl Document for RequestOf {
    const KIND: &'static str = "request-of";
}

pub fn no_request() -> Error {
    Code::RequestNotFound.because("there is no such request in this scope")
}

pub async fn find(engine: &Engine, scope: &str, id: &str) -> Result<Option<Erasure>> {
    let doc = match engine.doc::<Erasure>(scope, id).await? {
        None => engine.settled_doc(scope, id).await?,
        found => found,
    };
    Ok(doc.map(|doc| doc.body))
}

/// A subject's requests, oldest first.
pub async fn of_subject(engine: &Engine, scope: &str, subject: &SubjectRef) -> Result<Vec<Erasure>> {
    let links = engine.store.all_docs::<RequestOf>(&engine.keys, subject.as_str()).await?;
    let keys: Vec<_> = links.iter().map(|link| DocKey::of::<Erasure>(scope, link.key.name())).collect();
    let docs = engine.store.docs::<Erasure>(&engine.keys, &keys).await?;
    let mut requests = docs.into_iter().map(|doc| Ok(doc?.body)).collect::<Result<Vec<_>>>()?;
    requests.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
    Ok(requests)
}

/// Works on a request for up to `patience`, so that a small one is answered at once, and gives it as it then is.
pub async fn hurry(engine: &Engine, scope: &str, id: &str, patience: Duration) -> Result<Erasure> {
    let key = DocKey::of::<Erasure>(scope, id);
    let work = async {
        jobs::drive::<Erasure>(engine, &key).await?;
        jobs::drive::<TargetCalls>(engine, &target_calls::key(scope, id, true)).await
    };
    // Whatever is cut short or fails here is the workers' to finish.
    let _ = tokio::time::timeout(patience, work).await;
    find(engine, scope, id).await?.ok_or_else(no_request)
}

/// Has a waiting request look again now.
pub async fn wake(engine: &Engine, scope: &str, id: &str) -> Result<()> {
    target_calls::wake(engine, scope, id).await?;
    while let Some(request) =
        engine.doc::<Erasure>(scope, id).await?.filter(|request| request.body.stage == Stage::Waiting)
    {
        if engine.save(&request.due(engine.now())).await? {
            engine.wake_workers();
            break;
        }
    }
    Ok(())
}

/// Later steps are logged under the actor and request id of whoever asked.
fn op(erasure: &Erasure) -> Op {
    Op::on(&erasure.caller, &erasure.subject_ref).alone()
}

async fn load(tx: &Tx, id: &str) -> Result<Request> {
    let request = match tx.engine.doc(tx.scope(), id).await? {
        None => tx.engine.settled_doc(tx.scope(), id).await?,
        found => found,
    };
    request.ok_or_else(no_request)
}

/// Logs an event of the request. It never names a generation that the request does not cover.
fn log(tx: &mut Tx, erasure: &Erasure, event: &str, mut details: serde_json::Value) -> Result<()> {
    details["request"] = erasure.id.as_str().into();
    let generation = Some(erasure.generations.last().map_or("", String::as_str));
    tx.log(About { generation, ..About::default() }, [(event, details)])
}

fn profile_secret(id: &str) -> String {
    format!("profile#{id}")
}

fn forget_profile(tx: &mut Tx, erasure: &mut Erasure) {
    if std::mem::take(&mut erasure.keeps_profile) {
        tx.write(destroy_secret(&profile_secret(&erasure.id)));
    }
}

fn forget_secrets(tx: &mut Tx, erasure: &mut Erasure) {
    forget_profile(tx, erasure);
    if std::mem::take(&mut erasure.keeps_email) {
        tx.write(notices::forget_address(&erasure.id));
    }
}

/// Leaves the request alone until its retention ends.
fn rest(tx: &Tx, request: &mut Request) {
    request.body.stage = Stage::Idle;
    request.due_at = Some(tx.engine.settings.request_retention.after(tx.now));
}

#[async_trait]
impl Job for Erasure {
    const PARALLEL: usize = 16;

    async fn step(engine: &Engine, request: Request) -> Result<()> {
        let erasure = &request.body;
        // A receipt that cannot be filed holds back the certificate, and not the purge.
        let filed = receipts::file(engine, erasure).await;
        match erasure.stage {
            Stage::Certifying(_) => return certify::certify(engine, erasure, filed?).await,
            Stage::Idle => drop(filed.clone()?),
            _ => {}
        }
        let (filed, mut known) = (filed.unwrap_or_default(), Some((request, None)));
        for _ in 0..COMMITS_IN_A_STEP {
            let Some(next) = known else { break };
            known = commit_next(engine, next, filed.clone()).await?;
        }
        Ok(())
    }

    async fn failed(engine: &Engine, key: &DocKey, error: &Error) {
        if let Ok(Some(mut request)) = engine.doc::<Self>(key.group(), key.name()).await
            && request.body.trouble.replace(error.message.clone()).as_ref() != Some(&error.message)
        {
            let _ = engine.save(&request).await;
        }
    }
}

/// A request as it was last read or written, and perhaps its next page of records.
type Known = (Request, Option<pass::Ahead>);

/// Gives the request as it now is, if it is in the middle of a pass.
async fn commit_next(engine: &Engine, known: Known, filed: Option<String>) -> Result<Option<Known>> {
    let (op, scope) = (op(&known.0.body), known.0.body.caller.scope.clone());
    // Saving the request is conditional on its version, so it is read again only for a second attempt.
    let args = (known.0.body.id.clone(), Mutex::new(Some(known)), filed);
    let effects = engine.commit(op, args, |tx, (id, known, filed)| {
        Box::pin(async move {
            let known = lock(known).take();
            let known = if let Some(known) = known { known } else { (load(tx, id).await?, None) };
            advance(tx, known, filed).await
        })
    });
    let effects = effects.await?;
    crate::records::fate::count_purges(engine, &effects.purged);
    if effects.scrub {
        engine.store.scrub().await?;
    }
    for sibling in &effects.siblings {
        wake(engine, &scope, sibling).await?;
    }
    if effects.wake {
        engine.wake_workers();
    }
    Ok(effects.passing.map(|request| (request, effects.ahead)))
}

/// What is left to do once a step is committed.
#[derive(Default)]
struct Effects {
    /// The due time of each record purged.
    purged: Vec<Millis>,
    scrub: bool,
    wake: bool,
    /// Other requests, for which there may now be less to wait for.
    siblings: Vec<String>,
    passing: Option<Request>,
    ahead: Option<pass::Ahead>,
}

async fn advance(tx: &mut Tx, (mut request, ahead): Known, filed: &Option<String>) -> Result<Effects> {
    let mut effects = Effects { ahead, ..Effects::default() };
    if request.due_at.is_none_or(|due| due > tx.now) {
        return Ok(effects);
    }
    request.due_at = Some(tx.now);
    request.body.trouble = None;
    let just_filed = request.body.unfiled_receipt.take_if(|receipt| Some(&*receipt) == filed.as_ref()).is_some();
    match request.body.stage.clone() {
        Stage::Accepted if tx.now < request.body.starts_at => {
            let retry = request.body.unfiled_receipt.as_ref().map(|_| tx.now + jobs::retry_delay(6));
            request.due_at = Some(request.body.starts_at.min(retry.unwrap_or(Millis::MAX)));
        }
        Stage::Accepted => {
            start::begin(tx, &mut request.body)?;
            log(tx, &request.body, "ERASURE_STARTED", serde_json::json!({}))?;
            effects.wake = true;
        }
        Stage::Waiting => request.body.stage = pass::fresh(tx, &request.body),
        Stage::Passing(pass) => pass::advance(tx, &mut request, pass, &mut effects).await?,
        Stage::Certifying(_) => {}
        Stage::Idle if just_filed || request.body.unfiled_receipt.is_some() => rest(tx, &mut request),
        Stage::Idle => slim(tx, &mut request),
    }
    tx.save(&request);
    if matches!(request.body.stage, Stage::Passing(_)) {
        effects.passing = Some(Doc { version: request.version + 1, ..request });
    }
    Ok(effects)
}

/// The end of request retention. The certificate stays, and so does what makes applying the manifest again harmless.
fn slim(tx: &mut Tx, request: &mut Request) {
    let erasure = &mut request.body;
    forget_secrets(tx, erasure);
    (erasure.caller.actor, erasure.caller.request_id) = (crate::engine::SYSTEM.into(), erasure.id.clone());
    if !erasure.ask.extension_reason.is_empty() {
        erasure.ask.extension_reason = crate::model::names::ERASED.into();
    }
    erasure.warnings.clear();
    request.due_at = None;
}
