//! A request as a document: finding it, logging its events, and when it is next looked at.

use futures::{Stream, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        About, Engine, Op, Tx,
        store::{
            control::{Doc, DocKey, Document},
            paged, register,
        },
    },
    model::{
        error::{Code, Error, Result},
        evidence::action::Action,
        person::names::SubjectRef,
        request::{erasure::Erasure, life_cycle::State},
        time::{Millis, NEVER},
    },
};

pub type Request = Doc<Erasure>;

/// Filed under a ref, and named as one of its requests.
#[derive(Serialize, Deserialize)]
pub(super) struct RequestOf;

impl Document for RequestOf {
    const KIND: &'static str = "request-of";
}

pub fn no_request() -> Error {
    Code::RequestNotFound.because("there is no such request in this scope")
}

/// The commit that made it may still be only half visible.
async fn document(engine: &Engine, scope: &str, id: &str) -> Result<Option<Request>> {
    match engine.doc(scope, id).await? {
        None => engine.settled_doc(scope, id).await,
        found => Ok(found),
    }
}

pub async fn find(engine: &Engine, scope: &str, id: &str) -> Result<Option<Erasure>> {
    Ok(document(engine, scope, id).await?.map(|request| request.body))
}

/// Those that exist, in no order.
pub(super) async fn find_all(engine: &Engine, scope: &str, ids: &[impl AsRef<str>]) -> Result<Vec<Erasure>> {
    let keys: Vec<DocKey> = ids.iter().map(|id| DocKey::of::<Erasure>(scope, id.as_ref())).collect();
    let docs = engine.store.docs::<Erasure>(&engine.keys, &keys).await?;
    docs.into_iter().map(|doc| Ok(doc?.body)).collect()
}

pub(super) async fn load(tx: &Tx, id: &str) -> Result<Request> {
    document(&tx.engine, tx.scope(), id).await?.ok_or_else(no_request)
}

/// A subject's requests, oldest first.
pub async fn of_subject(engine: &Engine, scope: &str, subject: &SubjectRef) -> Result<Vec<Erasure>> {
    others_of_subject(engine, scope, subject, "").await
}

/// For someone whom Efface does not hold: whether an erasure of them is open, or has ended since this time.
pub async fn is_being_erased(engine: &Engine, scope: &str, subject: &SubjectRef, since: Millis) -> Result<bool> {
    let binds = |erasure: &Erasure| match erasure.state() {
        State::Finished => erasure.closed_at.is_some_and(|closed_at| closed_at > since),
        state => state.is_under_way() || *state == State::GracePeriod,
    };
    Ok(of_subject(engine, scope, subject).await?.iter().filter(|erasure| erasure.is_whole()).any(binds))
}

/// The same as `of_subject`, but for the one with this id.
pub(super) async fn others_of_subject(
    engine: &Engine,
    scope: &str,
    subject: &SubjectRef,
    id: &str,
) -> Result<Vec<Erasure>> {
    let links = engine.store.all_docs::<RequestOf>(&engine.keys, subject.as_str()).await?;
    let others: Vec<&str> = links.iter().map(|link| link.key.name()).filter(|other| *other != id).collect();
    let mut requests = find_all(engine, scope, &others).await?;
    requests.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
    Ok(requests)
}

/// The requests of every scope that are unfinished, or within request retention. Damaged ones are passed over.
pub fn within_retention(engine: &Engine) -> impl Stream<Item = Result<Erasure>> + Send + '_ {
    let batches = paged(|from| engine.store.due::<Erasure>(NEVER, from)).try_chunks(100).map_err(|error| error.1);
    let read = move |keys: Vec<DocKey>| async move {
        let docs = engine.store.docs::<Erasure>(&engine.keys, &keys).await?;
        Ok(stream::iter(docs.into_iter().flatten().map(|doc| Ok(doc.body))))
    };
    batches.and_then(read).try_flatten()
}

/// Stores the request, and with it its lines of the register if those have changed.
pub(super) fn save(tx: &mut Tx, request: &mut Request) {
    let entry = request.body.entry();
    for write in register::writes(&tx.engine.keys, tx.scope(), request.body.listed.as_ref(), &entry) {
        tx.write(write);
    }
    request.body.listed = Some(entry);
    tx.save(request);
}

pub(super) fn store_new(tx: &mut Tx, mut request: Request) -> Erasure {
    tx.write(Doc::new(request.body.subject_ref.as_str(), &request.body.id, RequestOf).overwrite(&tx.engine.keys));
    save(tx, &mut request);
    request.body
}

/// Has a waiting request make another pass now.
pub async fn wake(engine: &Engine, scope: &str, id: &str) -> Result<()> {
    let is_waiting = |request: &Request| match request.body.state() {
        State::GracePeriod => request.body.options.inactivity.is_some() && request.body.starts_at <= engine.now(),
        state => matches!(state, State::Waiting(_)),
    };
    while let Some(request) = engine.doc::<Erasure>(scope, id).await?.filter(is_waiting) {
        if engine.save(&request.due(engine.now())).await? {
            engine.wake_workers();
            break;
        }
    }
    Ok(())
}

/// Leaves the request alone until request retention ends.
pub(super) fn rest(tx: &Tx, request: &mut Request) {
    request.due_at = Some(tx.engine.settings.request_retention.after(tx.now));
}

/// Later steps are logged under the actor and request id of whoever asked.
pub(super) fn op(erasure: &Erasure) -> Op {
    Op::on(&erasure.caller, &erasure.subject_ref).alone()
}

/// Logs an event of the request. It never names a generation that the request does not cover.
pub(super) fn log(tx: &mut Tx, erasure: &Erasure, action: Action, mut details: serde_json::Value) -> Result<()> {
    details["request"] = erasure.id.as_str().into();
    let generation = Some(erasure.generations.last().map_or("", String::as_str));
    tx.log(About { generation, ..About::default() }, [(action, details)])
}
