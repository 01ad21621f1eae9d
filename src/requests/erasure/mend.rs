//! A request's parts lie in several rows, and a restore can keep only some of them.

use serde_json::json;

use super::{
    document::{RequestOf, find, load, log},
    lives,
    target_calls::{self, TargetCalls},
};
use crate::{
    engine::{About, Engine, Op, Tx, store::control::Doc},
    model::{
        caller::Caller,
        error::Result,
        evidence::{Receipt, ReceiptState, action::Action},
        person::{
            subject::{Claim, LifeStage, Subject},
            withdrawal::Withdrawal,
        },
        request::{Mode, Reason, erasure::Erasure},
        target::target_state::TargetErasure,
        time::DAY,
    },
};

async fn lacks_its_job(engine: &Engine, erasure: &Erasure) -> Result<bool> {
    let (scope, id) = (&erasure.caller.scope, &erasure.id);
    let has_calls_to_make =
        |erasure: &Erasure| erasure.state().is_under_way() && erasure.targets.iter().any(TargetErasure::is_unsettled);
    if !has_calls_to_make(erasure) || engine.settled_doc::<TargetCalls>(scope, id).await?.is_some() {
        return Ok(false);
    }
    // The job may only have ended since the request was read.
    Ok(engine.settled_doc::<Erasure>(scope, id).await?.is_some_and(|now| has_calls_to_make(&now.body)))
}

/// Whether it lacks the job that calls its targets, or its place among its subject's requests.
pub async fn lacks_a_part(engine: &Engine, erasure: &Erasure) -> Result<bool> {
    let link = engine.settled_doc::<RequestOf>(erasure.subject_ref.as_str(), &erasure.id).await?;
    Ok(link.is_none() || lacks_its_job(engine, erasure).await?)
}

pub async fn put_parts_back(engine: &Engine, caller: &Caller, erasure: &Erasure) -> Result<()> {
    let op = Op::on(caller, &erasure.subject_ref).repair();
    engine.commit(op, erasure.id.clone(), |tx, id| Box::pin(put_parts_back_in(tx, id))).await
}

async fn put_parts_back_in(tx: &mut Tx, id: &str) -> Result<()> {
    let erasure = load(tx, id).await?.body;
    tx.write(Doc::new(erasure.subject_ref.as_str(), id, RequestOf).overwrite(&tx.engine.keys));
    if lacks_its_job(&tx.engine, &erasure).await? {
        target_calls::queue(tx, &erasure);
    }
    log(tx, &erasure, Action::RowsRealigned, json!({ "rows": "request" }))
}

/// Takes a request that has ended, or is not there, off the lives that it has claimed.
pub async fn release_claim(engine: &Engine, caller: &Caller, subject: &Subject, request: &str) -> Result<()> {
    let op = Op::on(caller, &subject.subject_ref).repair();
    engine.commit(op, request.to_owned(), |tx, request| Box::pin(release_in(tx, request))).await
}

async fn release_in(tx: &mut Tx, request: &str) -> Result<()> {
    if find(&tx.engine, tx.scope(), request).await?.is_some_and(|known| !known.is_finished()) {
        return Ok(());
    }
    let generations = Vec::from_iter(tx.generations().iter().map(|generation| generation.id.clone()));
    lives::release_by_id(tx, request, &generations);
    tx.log(About::default(), [(Action::RowsRealigned, json!({ "rows": "claim", "request": request }))])
}

/// For a request of which only its claim is left. A grace period's length is lost with it, so it gets 30 days.
pub fn receipt_for(subject: &Subject, claim: &Claim) -> Receipt {
    let is_claimed = |claims: &[Claim]| claims.iter().any(|other| other.request == claim.request);
    let lives = Vec::from_iter(subject.generations.iter().filter(|life| is_claimed(&life.claims)));
    let has_begun = claim.immediate || lives.iter().all(|life| life.life >= LifeStage::Erasing);
    Receipt {
        request_id: claim.request.clone(),
        scope: subject.scope.clone(),
        subject_ref: subject.subject_ref.clone(),
        generations: lives.iter().map(|life| life.id.clone()).collect(),
        mode: claim.mode,
        reason: Reason::default(),
        state: if has_begun { ReceiptState::Binding } else { ReceiptState::Accepted },
        received_at: claim.requested_at,
        accepted_at: claim.requested_at,
        starts_at: claim.requested_at + if has_begun { 0 } else { 30 * DAY },
        purposes: Default::default(),
        inactivity: claim.inactivity,
    }
}

/// The same for an erasure of some purposes. Its mode is lost too, so it gets the one that destroys last.
pub fn receipt_for_withdrawal(subject: &Subject, withdrawal: &Withdrawal) -> Receipt {
    let has_begun = withdrawal.is_marked || withdrawal.changes > 0;
    let lives = subject.generations.iter().filter(|life| life.withdrawal(&withdrawal.request).is_some());
    Receipt {
        request_id: withdrawal.request.clone(),
        scope: subject.scope.clone(),
        subject_ref: subject.subject_ref.clone(),
        generations: lives.map(|life| life.id.clone()).collect(),
        mode: Mode::Tombstone,
        reason: Reason::default(),
        state: if has_begun { ReceiptState::Binding } else { ReceiptState::Accepted },
        received_at: withdrawal.at,
        accepted_at: withdrawal.at,
        starts_at: withdrawal.at + if has_begun { 0 } else { 30 * DAY },
        purposes: withdrawal.purposes.clone(),
        inactivity: None,
    }
}
