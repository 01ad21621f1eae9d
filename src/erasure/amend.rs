//! What can be changed about a request once it exists: confirm, cancel, extend, waive.

use serde_json::json;

use super::{Request, find, forget_secrets, load, log, no_request, pass, profile_secret, receipts, rest, start};
use crate::{
    engine::{Engine, Op, Tx},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::ReceiptState,
        period::Period,
        request::{Erasure, Phase, Stage, Stall},
        subject::Life,
        target::TargetState,
        time::rfc3339,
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
    /// Taken when a preview is confirmed.
    pub grace: Option<Option<Period>>,
    pub extension_reason: Option<String>,
    pub waive: Vec<String>,
}

impl Amendment {
    pub fn changes(&self, erasure: &Erasure) -> bool {
        let ask = &erasure.ask;
        let open = self.confirm && ask.preview
            || self.allow_missing && !ask.allow_missing
            || self.extension_reason.as_ref().is_some_and(|reason| *reason != ask.extension_reason)
            || erasure
                .targets
                .iter()
                .any(|target| self.waive.contains(&target.name) && !ask.waived.contains(&target.name));
        !erasure.is_finished() && open
    }
}

impl Erasure {
    pub fn check_cancellable(&self, now: i64) -> Result<()> {
        if self.ask.preview || self.stall.is_some() || self.stage == Stage::Accepted && now < self.starts_at {
            return Ok(());
        }
        let why = match self.ask.grace {
            Some(_) => format!("its grace period ended at {}", rfc3339(self.starts_at)),
            None => "it had no grace period".into(),
        };
        Err(Code::TooLateToCancel.because(format!("this erasure has begun and cannot be undone: {why}")))
    }
}

pub async fn amend(engine: &Engine, caller: &Caller, id: &str, amendment: Amendment) -> Result<Erasure> {
    if amendment.waive.len() > 500 || amendment.waive.iter().any(|name| name.len() > 253) {
        return Err(Error::invalid("name at most 500 targets to waive"));
    }
    let subject = find(engine, &caller.scope, id).await?.ok_or_else(no_request)?.subject_ref;
    let op = Op::on(caller, &subject).audited("ERASURE_CHANGE_REQUESTED", "ERASURE_CHANGE_FAILED").alone();
    let op = if amendment.cancelled_by_receipt { op.repair() } else { op };
    let amended =
        engine.commit(op, (id.to_owned(), amendment), |tx, (id, amendment)| Box::pin(amend_in(tx, id, amendment)));
    start::acknowledge(engine, amended.await?).await
}

async fn amend_in(tx: &mut Tx, id: &str, amendment: &Amendment) -> Result<Erasure> {
    let mut request = load(tx, id).await?;
    if request.body.phase == Some(Phase::Cancelled) && amendment.confirm {
        return Err(Error::invalid("this request was cancelled: make a new one"));
    }
    if amendment.cancel && request.body.phase != Some(Phase::Cancelled) {
        request.body.check_cancellable(if amendment.cancelled_by_receipt { 0 } else { tx.now })?;
        cancel(tx, &mut request)?;
    } else if amendment.changes(&request.body) {
        change(tx, &mut request, amendment).await?;
    } else {
        return Ok(request.body);
    }
    tx.save(&request);
    Ok(request.body)
}

fn cancel(tx: &mut Tx, request: &mut Request) -> Result<()> {
    let erasure = &mut request.body;
    for id in &erasure.generations {
        let Some(generation) = tx.generation_mut(id) else { continue };
        generation.claims.retain(|claim| claim.request != erasure.id);
        if generation.claims.is_empty() && generation.life == Life::Fenced {
            generation.life = Life::Active;
        }
    }
    log(tx, erasure, "ERASURE_CANCELLED", json!({}))?;
    super::close::drop_spent_generations(tx);
    (erasure.phase, erasure.stall) = (Some(Phase::Cancelled), None);
    (erasure.remaining, erasure.targets) = Default::default();
    forget_secrets(tx, erasure);
    let had_receipt = erasure.receipt.is_some();
    rest(tx, request);
    if had_receipt {
        receipts::issue(tx, &mut request.body, ReceiptState::Cancelled);
        request.due_at = Some(tx.now);
    }
    Ok(())
}

async fn change(tx: &mut Tx, request: &mut Request, amendment: &Amendment) -> Result<()> {
    let erasure = &mut request.body;
    if let Some(reason) = amendment.extension_reason.as_ref().filter(|reason| **reason != erasure.ask.extension_reason)
    {
        erasure.ask.extension_reason.clone_from(reason);
        log(tx, erasure, "ERASURE_DEADLINE_CHANGED", json!({ "deadline": erasure.deadline() }))?;
    }
    let newly_waived: Vec<_> = erasure
        .targets
        .iter()
        .map(|target| &target.name)
        .filter(|name| amendment.waive.contains(name) && !erasure.ask.waived.contains(name))
        .cloned()
        .collect();
    erasure.ask.waived.extend(newly_waived);
    if !erasure.ask.preview && waive(tx, erasure)? && erasure.stage == Stage::Waiting {
        request.due_at = Some(tx.now);
    }
    let allowed = amendment.allow_missing && !std::mem::replace(&mut erasure.ask.allow_missing, true);
    let confirmed = amendment.confirm && std::mem::take(&mut erasure.ask.preview);
    let resumed = allowed && erasure.stall == Some(Stall::SubjectNotFound);
    if !confirmed && !resumed || erasure.stall == Some(Stall::SubjectRecreated) {
        return Ok(());
    }
    // Someone who has been created since is not the one who was looked at, and is not this request's to erase.
    if tx.generations().last().is_some_and(|last| !erasure.generations.contains(&last.id)) {
        (erasure.stall, erasure.phase) = (Some(Stall::SubjectRecreated), None);
        log(tx, erasure, "DELETE_SUBJECT_FAILURE", json!({ "code": Stall::SubjectRecreated }))?;
        rest(tx, request);
        return Ok(());
    }
    if !confirmed && erasure.receipt.is_some() {
        // Its targets have been asked already.
        (erasure.stall, erasure.phase, erasure.stage) = (None, Some(Phase::Suppressed), pass::fresh(tx, erasure));
        request.due_at = Some(tx.now);
        return Ok(());
    }
    erasure.caller = tx.caller().clone();
    erasure.ask.grace = amendment.grace.unwrap_or(erasure.ask.grace);
    let known_as = match erasure.keeps_profile {
        true => tx.engine.store.secret(&tx.engine.keys, &profile_secret(&erasure.id)).await?,
        false => None,
    };
    start::accept(tx, request, known_as).await
}

/// Gives up on the unfinished targets that the request names. True if there were any.
pub(super) fn waive(tx: &mut Tx, erasure: &mut Erasure) -> Result<bool> {
    let mut names = Vec::new();
    for target in
        erasure.targets.iter_mut().filter(|target| target.is_unsettled() && erasure.ask.waived.contains(&target.name))
    {
        (target.state, target.until, target.held) = (TargetState::Waived, None, false);
        target.message = "Waived, and not erased".into();
        names.push(target.name.clone());
    }
    if !names.is_empty() {
        log(tx, erasure, "TARGETS_WAIVED", json!({ "targets": names }))?;
    }
    Ok(!names.is_empty())
}
