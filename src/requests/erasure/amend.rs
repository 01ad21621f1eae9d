//! What can be changed about a request once it exists.

use std::collections::BTreeSet;

use serde_json::json;

use super::{
    accept::{accept, ask_targets_afresh, stall},
    caches,
    decisions::{self, TargetDecisions},
    document::{Request, find, load, log, no_request, rest, save},
    identify, lives, names, notes, reach, receipts,
    start::check_length_of_grace,
    target_calls::{self, TargetCalls},
};
use crate::{
    engine::{Engine, Op, Tx},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::{ReceiptState, action::Action},
        period::Period,
        person::subject::Profile,
        planner::identified::Known,
        request::{
            Reason,
            erasure::{Erasure, Progress},
            life_cycle::{Move, Stall, State},
            register::checked_reference,
        },
        time::{Millis, rfc3339},
    },
};

/// What is left at its default changes nothing.
#[derive(Debug, Clone, Default)]
pub struct Amendment {
    pub confirm: bool,
    pub cancel: bool,
    /// A receipt shows that it was cancelled in time, so the clock does not matter.
    pub cancelled_by_receipt: bool,
    pub allow_missing: bool,
    /// The inner None takes the grace period away.
    pub grace: Option<Option<Period>>,
    /// Only a preview takes this.
    pub reason: Option<Reason>,
    /// An empty one takes the reference away.
    pub reference: Option<String>,
    pub extension_reason: Option<String>,
    pub targets: TargetDecisions,
    /// Until the erasure begins, earlier decisions about these targets are taken back, before `targets` are made.
    pub withdrawn: BTreeSet<String>,
    /// The names that the door has, for a request that has dropped its own.
    pub given: Profile,
}

/// When a grace period of this length ends. It counts from the request's acceptance.
fn end_of(grace: Option<Period>, erasure: &Erasure) -> Option<Millis> {
    let accepted_at = receipts::accepted_at(erasure)?;
    Some(grace.map_or(accepted_at, |grace| grace.after(accepted_at)))
}

impl Amendment {
    pub fn changes(&self, engine: &Engine, erasure: &Erasure) -> bool {
        let options = &erasure.options;
        let changes_something = self.confirm && options.preview
            || self.allow_missing && !options.allow_missing
            || self.new_grace(erasure, engine.now()).is_some()
            || self.reason.is_some_and(|reason| options.preview && reason != options.reason)
            || self.new_extension(engine, erasure).is_some()
            || !self.withdrawals(erasure).is_empty()
            || !self.targets.new_to(erasure).is_empty();
        changes_something && !erasure.is_sealed() || self.has_new_reference(erasure)
    }

    /// It is in no certificate, so it can be corrected at any time.
    fn has_new_reference(&self, erasure: &Erasure) -> bool {
        let as_stored = |reference: &String| notes::reference(&self.given, Some(reference)).ok();
        self.reference.as_ref().is_some_and(|reference| as_stored(reference).as_ref() != Some(&erasure.reference))
    }

    /// The targets whose decisions are taken back. A waiver alone takes back an attestation, which would outrank it.
    fn withdrawals(&self, erasure: &Erasure) -> BTreeSet<String> {
        let is_no_longer_attested = |name: &&String| {
            erasure.decisions.attested.contains_key(*name)
                && !self.targets.attest.iter().any(|kept| kept.name == **name)
        };
        let overruled = self.targets.waive.iter().filter(is_no_longer_attested);
        self.withdrawn.iter().chain(overruled).filter(|_| !erasure.has_begun()).cloned().collect()
    }

    fn new_grace(&self, erasure: &Erasure, now: Millis) -> Option<Option<Period>> {
        self.grace.filter(|grace| match end_of(*grace, erasure) {
            Some(end) => erasure.is_in_grace_period(now) && end != erasure.starts_at,
            None => *grace != erasure.options.grace,
        })
    }

    fn new_extension(&self, engine: &Engine, erasure: &Erasure) -> Option<&str> {
        self.extension_reason.as_deref().filter(|reason| match &erasure.extension {
            Some(old) => old.reason != *reason && old.digest != notes::digest(engine, reason),
            None => !reason.trim().is_empty(),
        })
    }
}

fn too_late(erasure: &Erasure, what: &str) -> Error {
    let why = match erasure.options.grace {
        Some(_) => format!("its grace period ended at {}", rfc3339(erasure.starts_at)),
        None => "it had no grace period".into(),
    };
    Code::TooLateToCancel.because(format!("this erasure has begun and cannot be {what}: {why}"))
}

pub fn check_cancellable(erasure: &Erasure, now: Millis) -> Result<()> {
    let has_run_out = *erasure.state() == State::GracePeriod && !erasure.is_in_grace_period(now);
    if erasure.state().may_be_cancelled() && !has_run_out { Ok(()) } else { Err(too_late(erasure, "undone")) }
}

/// Refuses a grace period that would still be running, for an erasure that has begun.
pub fn check_grace_period(erasure: &Erasure, grace: Option<Period>, now: Millis) -> Result<()> {
    check_length_of_grace(grace)?;
    let has_begun = !erasure.is_in_grace_period(now) && !erasure.is_cancelled();
    let would_run_on = grace.is_some() && end_of(grace, erasure).is_some_and(|end| end > now.max(erasure.starts_at));
    if has_begun && would_run_on { Err(too_late(erasure, "put off")) } else { Ok(()) }
}

pub async fn amend(engine: &Engine, caller: &Caller, id: &str, amendment: Amendment) -> Result<Erasure> {
    amendment.targets.check()?;
    notes::check_extension_reason(amendment.extension_reason.as_deref().unwrap_or_default())?;
    checked_reference(amendment.reference.as_deref())?;
    let found = find(engine, &caller.scope, id).await?.ok_or_else(no_request)?;
    let mut known = Known::by(amendment.given.clone());
    if amendment.confirm && found.options.preview {
        known.merge(identify::at_confirmation(engine, &found).await?);
    }
    let op =
        Op::on(caller, &found.subject_ref).audited(Action::ErasureChangeRequested, Action::ErasureChangeFailed).alone();
    let op = if amendment.cancelled_by_receipt { op.repair() } else { op };
    // A cache may have waited for a target that is waived or attested.
    let decides_on_a_target = !amendment.targets.is_empty();
    let args = (id.to_owned(), amendment, known);
    let amended =
        engine.commit(op, args, |tx, (id, amendment, known)| Box::pin(amend_in(tx, id, amendment, known))).await?;
    if decides_on_a_target {
        TargetCalls::wake(engine, &caller.scope, id).await?;
    }
    Ok(receipts::acknowledge(engine, amended).await)
}

async fn amend_in(tx: &mut Tx, id: &str, amendment: &Amendment, at_the_door: &Known) -> Result<Erasure> {
    let mut request = load(tx, id).await?;
    let erasure = &request.body;
    if erasure.is_cancelled() && amendment.confirm {
        return Err(Error::invalid("this request was cancelled: make a new one"));
    }
    if erasure.is_sealed() && !amendment.targets.new_to(erasure).attest.is_empty() {
        return Err(Error::invalid("this request has ended: to attest a target, make a new request that does so"));
    }
    if erasure.options.inactivity.is_some() && amendment.new_extension(&tx.engine, erasure).is_some() {
        return Err(Error::invalid("an erasure for inactivity has no deadline to extend"));
    }
    amendment.grace.map_or(Ok(()), |grace| check_grace_period(erasure, grace, tx.now))?;
    if amendment.cancel && !erasure.is_cancelled() {
        check_cancellable(erasure, if amendment.cancelled_by_receipt { 0 } else { tx.now })?;
        cancel(tx, &mut request, By::Someone)?;
    } else if amendment.changes(&tx.engine, erasure) {
        change(tx, &mut request, amendment, at_the_door).await?;
    } else {
        return Ok(request.body);
    }
    save(tx, &mut request);
    Ok(request.body)
}

/// Who cancels a request.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum By {
    /// For an idle subject that counts as activity, or the next pass would hide them again.
    Someone,
    ItsPolicy,
}

pub(super) fn cancel(tx: &mut Tx, request: &mut Request, by: By) -> Result<()> {
    let erasure = &mut request.body;
    erasure.take(Move::Cancel)?;
    let is_activity = erasure.options.inactivity.is_some() && by == By::Someone;
    log(
        tx,
        erasure,
        Action::ErasureCancelled,
        if is_activity { json!({ "restarts_idle_time": true }) } else { json!({}) },
    )?;
    lives::release(tx, erasure);
    names::forget_with_address(tx, erasure);
    erasure.profile = None;
    erasure.records = Progress::default();
    erasure.targets.clear();
    if erasure.receipt.is_some() {
        receipts::issue(tx, erasure, ReceiptState::Cancelled);
        request.due_at = Some(tx.now);
    } else {
        rest(tx, request);
    }
    Ok(())
}

async fn change(tx: &mut Tx, request: &mut Request, amendment: &Amendment, at_the_door: &Known) -> Result<()> {
    let erasure = &mut request.body;
    let mut known = names::gather(&tx.engine, tx.subject.as_ref(), erasure).await?.names;
    known.merge(amendment.given.clone());
    if let Some(reference) = &amendment.reference {
        let reference = match erasure.is_sealed() && reference.contains('@') {
            // Its names are gone, so an address is recognised by its marker.
            true => notes::reference(&known, Some(&notes::redact(tx, &known, reference).await?))?,
            false => notes::reference(&known, Some(reference))?,
        };
        if std::mem::replace(&mut erasure.reference, reference) != erasure.reference {
            log(tx, erasure, Action::ErasureReferenceChanged, json!({}))?;
        }
    }
    if erasure.is_sealed() {
        return Ok(());
    }
    if let Some(reason) = amendment.new_extension(&tx.engine, erasure) {
        let new = notes::extension(tx, reason, &known).await?;
        erasure.extension = new.map(|new| new.replacing(erasure.extension.as_ref()));
        log(tx, erasure, Action::ErasureDeadlineChanged, json!({ "deadline": erasure.deadline() }))?;
    }
    if let Some(reason) = amendment.reason.filter(|_| erasure.options.preview) {
        erasure.options.reason = reason;
    }
    if let Some(grace) = amendment.new_grace(erasure, tx.now) {
        change_grace_period(tx, request, grace)?;
    }

    let erasure = &mut request.body;
    let withdrawals = amendment.withdrawals(erasure);
    if !withdrawals.is_empty() {
        decisions::withdraw(tx, erasure, &withdrawals)?;
    }
    let attested_before = erasure.decisions.attested.keys().cloned().collect();
    decisions::record(tx, erasure, &amendment.targets, &known).await?;
    if erasure.has_begun() {
        let before = erasure.targets.clone();
        decisions::apply_again(erasure, &attested_before);
        if erasure.targets != before {
            caches::reopen(erasure, &tx.rules, &before);
            resume(tx, request).await?;
        }
    }

    let options = &mut request.body.options;
    let newly_allowed = amendment.allow_missing && !options.allow_missing;
    let newly_confirmed = amendment.confirm && options.preview;
    options.allow_missing |= newly_allowed;
    options.preview &= !newly_confirmed;
    match request.body.state() {
        State::Counting(_) | State::Previewed if newly_confirmed => accept_again(tx, request, at_the_door).await,
        State::Stalled(Stall::SubjectNotFound) if newly_confirmed || newly_allowed => {
            accept_again(tx, request, at_the_door).await
        }
        _ => Ok(()),
    }
}

fn change_grace_period(tx: &mut Tx, request: &mut Request, grace: Option<Period>) -> Result<()> {
    let erasure = &mut request.body;
    erasure.options.grace = grace;
    let Some(end) = end_of(grace, erasure) else { return Ok(()) };
    erasure.starts_at = end.max(tx.now);
    receipts::issue(tx, erasure, ReceiptState::Accepted);
    log(tx, erasure, Action::ErasureGracePeriodChanged, json!({ "starts_at": erasure.starts_at }))?;
    request.due_at = Some(tx.now);
    Ok(())
}

/// Has a request that has asked its targets come to a verdict again.
async fn resume(tx: &mut Tx, request: &mut Request) -> Result<()> {
    if request.body.state().stall() == Some(Stall::SubjectNotFound) {
        let pass = lives::new_pass(tx, &request.body);
        request.body.take(Move::Begin(pass))?;
        ask_targets_afresh(tx, &mut request.body).await?;
    }
    target_calls::look_again(tx, request)
}

/// A preview that is confirmed, or a request whose subject may now be missing.
async fn accept_again(tx: &mut Tx, request: &mut Request, given: &Known) -> Result<()> {
    let erasure = &mut request.body;
    // Someone who has signed up since is not the one who was looked at, and is not this request's to erase.
    let newcomer = tx.generations().last().filter(|last| !erasure.generations.contains(&last.id));
    let has_returned = newcomer.is_some_and(|last| last.created_at >= erasure.created_at);
    if has_returned || erasure.found_nobody() && reach::is_taken_since(tx, erasure).await? {
        return stall(tx, request, Stall::SubjectRecreated);
    }
    if erasure.receipt.is_some() {
        return resume(tx, request).await;
    }
    erasure.looks_again |= erasure.state().stall() == Some(Stall::SubjectNotFound);
    erasure.caller = tx.caller().clone();
    accept(tx, request, given).await
}
