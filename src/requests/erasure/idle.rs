//! What is different about the erasure of an idle subject: nobody has asked for it, so activity calls it off.

use super::{
    accept::{self, accept},
    amend::{By, cancel},
    document::{Request, load, save, store_new},
    receipts,
};
use crate::{
    audit::rollback,
    engine::{Engine, Op, Tx, keys::ulid, store::control::Doc},
    model::{
        caller::Caller,
        error::Result,
        period::Period,
        person::{names::SubjectRef, subject::LifeStage},
        planner::identified::Known,
        request::{
            Reason,
            erasure::{Erasure, Options},
            life_cycle::State,
        },
        rules::inactivity::{Idle, IdleTerms},
        time::HOUR,
    },
};

/// Makes the request, in the commit that has found the subject idle.
pub async fn start_in(tx: &mut Tx, idle: Idle, grace: Option<Period>) -> Result<Erasure> {
    let options = Options {
        mode: tx.engine.settings.default_mode,
        reason: Reason::RetentionExpired,
        received_at: tx.now,
        grace,
        inactivity: Some(idle),
        ..Options::default()
    };
    let id = ulid(tx.now).to_string();
    let mut erasure = Erasure::new(&id, tx.caller(), tx.subject_ref(), options, tx.now);
    erasure.generations = tx.generations().iter().map(|life| life.id.clone()).collect();
    let mut request = Doc::new(tx.scope(), &id, erasure);
    accept(tx, &mut request, &Known::default()).await?;
    Ok(store_new(tx, request))
}

/// Cancels the subject's erasures for inactivity that have not begun. True if the subject is active after that, also
/// if another call has come first.
pub async fn call_off(engine: &Engine, caller: &Caller, subject: &SubjectRef) -> Result<bool> {
    let (cancelled, is_active) =
        engine.commit(Op::on(caller, subject).alone(), (), |tx, ()| Box::pin(call_off_in(tx))).await?;
    for erasure in cancelled {
        receipts::acknowledge(engine, erasure).await;
    }
    Ok(is_active)
}

async fn call_off_in(tx: &mut Tx) -> Result<(Vec<Erasure>, bool)> {
    let fenced = tx.generations().last().filter(|life| life.life == LifeStage::Fenced);
    let claims = fenced.iter().flat_map(|life| &life.claims).filter(|claim| claim.inactivity.is_some());
    let mut cancelled = Vec::new();
    for id in Vec::from_iter(claims.map(|claim| claim.request.clone())) {
        let mut request = load(tx, &id).await?;
        if *request.body.state() == State::GracePeriod {
            cancel(tx, &mut request, By::Someone)?;
            save(tx, &mut request);
            cancelled.push(request.body);
        }
    }
    Ok((cancelled, tx.subject.as_ref().is_some_and(|subject| subject.active().is_some())))
}

/// The policy has the last word when the grace period ends, since it may have been changed meanwhile.
pub(super) async fn end_grace_period(tx: &mut Tx, request: &mut Request, idle: Idle) -> Result<()> {
    tx.rely_on_rules();
    let rules = tx.rules.clone();
    let still_stands = |terms: &IdleTerms| {
        terms.is_idle(idle.active_at, tx.now)
            && terms.grace.is_none_or(|grace| grace.after(request.body.options.received_at) <= tx.now)
            && (terms.includes_targets || !idle.includes_targets)
    };
    let Some(rule) = rules.inactivity.as_ref().filter(|rule| still_stands(&rule.terms)) else {
        return cancel(tx, request, By::ItsPolicy);
    };
    let obstacle = if rule.question(rollback::last_restore(&tx.engine).await?).is_some() {
        Some("it waits until its InactivityPolicy is confirmed")
    } else if tx.engine.store.awaits_a_copy(&tx.engine.keys, tx.scope(), tx.subject_ref()).await? {
        Some("it waits for an open access request: touch the subject, which calls it off, or close that request")
    } else {
        None
    };
    if let Some(obstacle) = obstacle {
        request.body.trouble = Some(obstacle.into());
        request.due_at = Some(tx.now + HOUR);
        return Ok(());
    }
    accept::end_grace_period(tx, &mut request.body).await
}
