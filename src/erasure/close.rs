//! After a pass that changed nothing: destroying keys, and the closing entry.

use std::collections::BTreeSet;

use serde_json::json;

use super::{Effects, LONGEST_WAIT, Request, forget_profile, log, pass, start};
use crate::{
    audit::trim,
    engine::Tx,
    keys::jws::peek,
    model::{
        error::Result,
        evidence::{Certificate, TrailFate},
        request::{Closing, Erasure, Mode, Outcome, Pass, Phase, Retained, Stage},
        rules::Protection,
        subject::Life,
        target::TargetState,
        time::Millis,
    },
    records::lookups,
};

pub(super) async fn conclude(tx: &mut Tx, request: &mut Request, pass: Pass, effects: &mut Effects) -> Result<()> {
    let erasure = &mut request.body;
    erasure.remaining = pass.remaining;
    let mut destroyed = BTreeSet::new();
    for id in &erasure.generations {
        let Some(generation) = tx.generation_mut(id) else { continue };
        generation.life = generation.life.max(Life::Tombstoned);
        let unused =
            generation.keys.extract_if(.., |purpose, _| !pass.keys_in_use.contains(&(id.clone(), purpose.clone())));
        destroyed.extend(unused.map(|(purpose, _)| purpose));
        tx.state.erased = true;
    }
    if erasure.phase == Some(Phase::Suppressed) && !erasure.generations.is_empty() {
        log(tx, erasure, "DELETE_SUBJECT_SUCCESS", json!({ "records": erasure.counts().found }))?;
    }
    if !destroyed.is_empty() {
        tx.rely_on_rules();
        log(tx, erasure, "DATA_KEYS_DESTROYED", json!({ "purposes": destroyed }))?;
    }
    if erasure.remaining.scheduled.is_empty()
        && erasure.targets.iter().all(|target| target.state != TargetState::Pending)
    {
        return close(tx, request, effects).await;
    }
    erasure.phase = Some(Phase::Tombstoned);
    effects.scrub = !destroyed.is_empty();
    wait(tx, request, None);
    Ok(())
}

fn wait(tx: &Tx, request: &mut Request, also_until: Option<Millis>) {
    let unfiled = request.body.unfiled_receipt.as_ref().map(|_| tx.now + crate::engine::jobs::retry_delay(10));
    request.body.stage = Stage::Waiting;
    request.due_at =
        [request.body.remaining.next_at, also_until, unfiled, Some(tx.now + LONGEST_WAIT)].into_iter().flatten().min();
}

/// Why the trail has to stay readable, if it does.
fn trail_protection(tx: &Tx, erasure: &Erasure) -> Option<Protection> {
    let mut covered = erasure.generations.iter().filter_map(|id| tx.generation(id));
    let readable = covered.any(|generation| generation.trail_key.is_some());
    let purposes = erasure.remaining.by_purpose.keys().map(String::as_str).collect();
    let hold =
        tx.rules.hold_on_trail(&erasure.subject_ref, &purposes, tx.now).filter(|_| !erasure.generations.is_empty());
    let until = tx.engine.settings.audit_retention.after(erasure.closed_at.unwrap_or(tx.now));
    let compliance = readable && erasure.ask.mode == Mode::RetainPerCompliance && tx.now < until;
    hold.or(compliance.then(|| Protection { ground: "Audit retention".into(), until: Some(until), held: false }))
}

fn outcome(erasure: &Erasure) -> Option<Outcome> {
    let in_targets = erasure.targets.iter().any(|target| target.erased > 0);
    match () {
        () if !erasure.retained().is_empty() => Some(Outcome::ErasedExceptRetained),
        () if !erasure.generations.is_empty() || in_targets => Some(Outcome::Erased),
        () if erasure.already_erased => Some(Outcome::AlreadyErased),
        () => erasure.ask.allow_missing.then_some(Outcome::NothingHeld),
    }
}

async fn close(tx: &mut Tx, request: &mut Request, effects: &mut Effects) -> Result<()> {
    let erasure = &mut request.body;
    let kept_trail = trail_protection(tx, erasure);
    let trail = kept_trail.iter().map(|kept| Retained {
        purpose: Retained::TRAIL.into(),
        records: 0,
        until: kept.until,
        ground: kept.ground.clone(),
    });
    let refused = erasure.targets.iter().filter(|target| target.state == TargetState::Refused).map(|target| Retained {
        purpose: format!("target/{}", target.name),
        records: target.found.unwrap_or(0).saturating_sub(target.erased),
        until: target.until,
        ground: target.message.clone(),
    });
    erasure.also_retained = trail.chain(refused).collect();
    let targets_settled = !erasure.targets.iter().any(|target| target.is_unsettled());
    if targets_settled {
        forget_profile(tx, erasure);
    }
    let Some(outcome) = outcome(erasure) else { return start::stall_unknown(tx, request) };
    let is_final = erasure.remaining.by_purpose.is_empty() && kept_trail.is_none() && targets_settled;
    let certified = erasure.evidence.as_ref().and_then(|evidence| peek::<Certificate>(&evidence.certificate, 1));
    let same = |old: Certificate| {
        (&old.erased, &old.retained, &old.targets) == (&erasure.purged, &erasure.retained(), &erasure.targets)
    };
    if !is_final && certified.is_some_and(same) {
        erasure.phase = Some(Phase::Retained);
        wait(tx, request, kept_trail.and_then(|kept| kept.until));
        return Ok(());
    }

    // One generation's lookups are as many as a transaction has room for.
    let findable = |id: &&String| tx.generation(id).is_some_and(|generation| !generation.lookups.is_empty());
    let findable: Vec<String> = erasure.generations.iter().filter(findable).cloned().collect();
    if let Some(id) = findable.first() {
        lookups::set(tx, id, BTreeSet::new()).await?;
    }
    if findable.len() > 1 {
        erasure.stage = pass::fresh(tx, erasure);
        return log(tx, erasure, "IDENTIFIERS_REMOVED", json!({}));
    }

    let mut readable = false;
    for id in &erasure.generations {
        let Some(generation) = tx.generation_mut(id) else { continue };
        (generation.life, generation.profile) = (Life::Closed, None);
        generation.trail_key.take_if(|_| kept_trail.is_none());
        readable |= generation.trail_key.is_some();
        generation.claims.retain(|claim| !is_final || claim.request != erasure.id);
        effects
            .siblings
            .extend(generation.claims.iter().map(|claim| claim.request.clone()).filter(|other| *other != erasure.id));
    }
    let remove = erasure.ask.mode == Mode::HardDelete
        && kept_trail.is_none()
        && (!erasure.generations.is_empty() || erasure.already_erased);
    if remove {
        // The trail of someone who has come back since is theirs.
        let later = tx.generations().iter().find(|generation| !erasure.generations.contains(&generation.id));
        let floor = later.map_or(tx.seq(), |later| later.first_seq);
        trim::raise_floor(tx, floor);
    }
    drop_spent_generations(tx);
    tx.rely_on_rules();
    erasure.closed_at.get_or_insert(tx.now);
    let details =
        json!({ "outcome": outcome, "final": is_final, "records": erasure.counts(), "floor": tx.state.floor });
    log(tx, erasure, "ERASURE_COMPLETED", details)?;
    let trail = match () {
        () if remove => TrailFate::Removed,
        () if readable => TrailFate::Readable,
        () => TrailFate::KeyDestroyed,
    };
    let floor = if remove { tx.state.floor } else { 0 };
    erasure.phase = erasure.phase.max(Some(Phase::Tombstoned));
    erasure.stage = Stage::Certifying(Closing { head: tx.head(), floor, outcome, trail, is_final });
    Ok(())
}

/// The subject's row goes with its last generation.
pub(super) fn drop_spent_generations(tx: &mut Tx) {
    if let Some(subject) = &mut tx.subject {
        subject.generations.retain(|generation| {
            let empty = generation.claims.is_empty() && generation.keys.is_empty() && generation.trail_key.is_none();
            generation.life != Life::Closed || !empty
        });
    }
}
