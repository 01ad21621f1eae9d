//! The job that takes a request from one state to the next.

use std::{sync::Mutex, time::Duration};

use async_trait::async_trait;

use super::{
    accept, certify, clearance,
    close::Effects,
    document::{Request, find, load, no_request, op, rest, save, wake},
    idle, lives, names,
    pass::{self, Ahead},
    receipts,
    target_calls::{self, TargetCalls},
};
use crate::{
    engine::{
        Engine, SYSTEM, Tx,
        jobs::{self, Job},
        lock,
        store::control::{Doc, DocKey},
    },
    model::{
        error::{Error, Result},
        person::names::ERASED,
        request::{
            erasure::Erasure,
            life_cycle::{Move, State},
        },
        time::Millis,
    },
    records::fate::count_purges,
};

const COMMITS_IN_A_STEP: usize = 8;

/// Works on a request for up to `patience`, so that a small one is answered at once, and gives it as it then is.
/// A replica that may not destroy waits for the controller instead.
pub async fn work_on(engine: &Engine, scope: &str, id: &str, patience: Duration) -> Result<Erasure> {
    let work = async {
        let is_the_controllers = |erasure: Erasure| erasure.state().is_under_way() && erasure.is_at_work();
        while !engine.follows_a_source() && find(engine, scope, id).await?.is_some_and(is_the_controllers) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        jobs::drive::<Erasure>(engine, &DocKey::of::<Erasure>(scope, id)).await?;
        jobs::drive::<TargetCalls>(engine, &target_calls::preview_key(scope, id)).await
    };
    // Whatever is cut short or fails here is the workers' to finish.
    let _ = tokio::time::timeout(patience, work).await;
    find(engine, scope, id).await?.ok_or_else(no_request)
}

#[async_trait]
impl Job for Erasure {
    const PARALLEL: usize = 16;

    /// Each request waits for a scrub of the embedded store's file, and all that wait together share one.
    fn parallel(engine: &Engine) -> usize {
        if engine.store.is_embedded() { 128 } else { Self::PARALLEL }
    }

    async fn step(engine: &Engine, request: Request) -> Result<()> {
        let erasure = &request.body;
        let filed = match receipts::file(engine, erasure).await {
            // A receipt that cannot be filed holds back the certificate, and not the purge.
            Err(_) if matches!(erasure.state(), State::GracePeriod | State::Erasing { .. } | State::Waiting(_)) => None,
            filed => filed?,
        };
        if let Some(time) = clearance::waits_until(engine, erasure).await? {
            return engine.save(&request.due(time)).await.map(drop);
        }
        if let Some(closing) = erasure.state().closing() {
            return certify::certify(engine, erasure, closing, filed).await;
        }
        if erasure.is_cancelled() && filed.is_some() && were_all_erased(engine, erasure).await? {
            names::forget_in_other_requests(engine, erasure).await?;
            engine.store.scrub().await?;
        }
        let step = Step { filed, is_cleared: erasure.state().is_under_way() };
        let mut known = Some(Known { request, ahead: None });
        for _ in 0..COMMITS_IN_A_STEP {
            let Some(next) = known else { break };
            known = commit_next(engine, next, step.clone()).await?;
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

/// Whether other requests have erased the lives that a cancelled one covered, so that it was the last to end.
async fn were_all_erased(engine: &Engine, erasure: &Erasure) -> Result<bool> {
    let subject = engine.store.settled_subject(&erasure.subject_ref).await?;
    let is_gone = |id: &String| subject.as_ref().is_none_or(|subject| subject.generation(id).is_none());
    Ok(!erasure.generations.is_empty() && erasure.generations.iter().all(is_gone))
}

/// A request as it was last read or written, and perhaps its next page of records.
struct Known {
    request: Request,
    ahead: Option<Ahead>,
}

/// What was done before a step's first commit.
#[derive(Clone)]
struct Step {
    /// The receipt that has been written outside the store.
    filed: Option<String>,
    /// The request was under way, and the scope's rules were found current.
    is_cleared: bool,
}

/// Gives the request as it now is, if it is in the middle of a pass.
async fn commit_next(engine: &Engine, known: Known, step: Step) -> Result<Option<Known>> {
    let erasure = &known.request.body;
    let (op, scope) = (op(erasure), erasure.caller.scope.clone());
    // Saving the request is conditional on its version, so it is read again only for a second attempt.
    let args = (erasure.id.clone(), Mutex::new(Some(known)), step);
    let committed = engine.commit(op, args, |tx, (id, known, step)| {
        Box::pin(async move {
            let known = lock(known).take();
            let known = match known {
                Some(known) => known,
                None => Known { request: load(tx, id).await?, ahead: None },
            };
            advance(tx, known, step).await
        })
    });
    let (effects, next) = committed.await?;
    count_purges(engine, &effects.purged);
    if effects.scrub {
        engine.store.scrub().await?;
    }
    if let Some(erasure) = &effects.file_markers_of
        && let Err(error) = receipts::file_markers(engine, erasure).await
    {
        tracing::warn!(request = erasure.id, %error, "cannot file the markers before the certificate");
    }
    for other in &effects.wake_requests {
        wake(engine, &scope, other).await?;
    }
    if effects.wake_workers {
        engine.wake_workers();
    }
    Ok(next)
}

async fn advance(tx: &mut Tx, known: Known, step: &Step) -> Result<(Effects, Option<Known>)> {
    let Known { mut request, mut ahead } = known;
    let mut effects = Effects::default();
    // It may have been confirmed, or its grace period may have ended, since the step began.
    let needs_clearance = request.body.state().is_under_way() && !step.is_cleared;
    if needs_clearance || request.due_at.is_none_or(|due| due > tx.now) {
        return Ok((effects, None));
    }
    request.due_at = Some(tx.now);
    request.body.trouble = None;
    if clearance::take_in_late_targets(tx, &mut request).await? {
        save(tx, &mut request);
        return Ok((Effects { wake_workers: true, ..effects }, None));
    }
    let erasure = &mut request.body;
    let was_unfiled = erasure.unfiled_receipt.is_some();
    erasure.unfiled_receipt.take_if(|receipt| Some(&*receipt) == step.filed.as_ref());
    match erasure.state().clone() {
        State::GracePeriod if tx.now < erasure.starts_at => {
            let retry_filing = erasure.unfiled_receipt.as_ref().map(|_| tx.now + jobs::retry_delay(6));
            request.due_at = Some(erasure.starts_at.min(retry_filing.unwrap_or(Millis::MAX)));
        }
        State::GracePeriod => {
            match erasure.options.inactivity {
                Some(idle) => idle::end_grace_period(tx, &mut request, idle).await?,
                None => accept::end_grace_period(tx, erasure).await?,
            }
            effects.wake_workers = true;
        }
        State::Waiting(_) => erasure.take(Move::Continue(lives::new_pass(tx, erasure)))?,
        State::Counting(pass) | State::Erasing { pass, .. } => {
            pass::advance(tx, &mut request, pass, &mut ahead, &mut effects).await?;
        }
        // The next step signs.
        State::Certifying(_) => {}
        // It was due for its receipt's sake, and not because request retention has ended.
        State::New | State::Previewed | State::Finished | State::Stalled(_) | State::Cancelled if was_unfiled => {
            rest(tx, &mut request);
        }
        State::New | State::Previewed | State::Finished | State::Stalled(_) | State::Cancelled => {
            drop_details(tx, &mut request);
        }
    }
    save(tx, &mut request);
    let goes_on = request.body.state().is_in_a_pass();
    let request = Doc { version: request.version + 1, ..request };
    Ok((effects, goes_on.then_some(Known { request, ahead })))
}

/// The end of request retention. The certificate stays, and so does what makes applying the manifest again harmless.
fn drop_details(tx: &mut Tx, request: &mut Request) {
    let erasure = &mut request.body;
    names::forget_with_address(tx, erasure);
    erasure.caller.actor = SYSTEM.into();
    erasure.caller.request_id = erasure.id.clone();
    if let Some(extension) = &mut erasure.extension {
        extension.reason = ERASED.into();
    }
    if erasure.is_finished() {
        erasure.decisions.attested.values_mut().for_each(|attestation| attestation.by = ERASED.into());
    }
    erasure.warnings.clear();
    request.due_at = None;
}
