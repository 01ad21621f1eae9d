//! After a pass that changed nothing: markers, destroying keys, the verdict, and the closing entry.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use super::{
    accept::stall,
    document::{Request, log, others_of_subject},
    lives, names, reach, withdrawal,
};
use crate::{
    audit::trim,
    engine::{Tx, jobs::retry_delay, keys::jws::peek},
    model::{
        error::Result,
        evidence::{Certificate, action::Action},
        person::subject::LifeStage,
        request::{
            Mode, Outcome, Phase, Retained, TrailFate,
            erasure::Erasure,
            life_cycle::{Closing, Move, Pass, Wait},
            verdict::{Left, Verdict, Whom, verdict},
        },
        rules::ground::{Ground, Protection},
        target::target_state::TargetErasure,
        time::{DAY, MINUTE, Millis},
    },
    people::{lookups, markers},
};

/// A waiting request looks again at least this often, in case a wake-up was lost.
const LONGEST_WAIT: Millis = 7 * DAY;

/// What is left to do once a step is committed.
#[derive(Default)]
pub(super) struct Effects {
    /// The due time of each record purged.
    pub purged: Vec<Millis>,
    /// Keys were destroyed, and the embedded store's file may still have them.
    pub scrub: bool,
    pub wake_workers: bool,
    /// A request that has left markers, and waits before a certificate would file them.
    pub file_markers_of: Option<Box<Erasure>>,
    /// Other requests, for which there may now be less to wait for.
    pub wake_requests: Vec<String>,
}

pub(super) async fn conclude(tx: &mut Tx, request: &mut Request, pass: Pass, effects: &mut Effects) -> Result<()> {
    let erasure = &mut request.body;
    let Pass { remaining, mut keys_in_use, .. } = pass;
    erasure.records.remaining = remaining;
    let mut has_left_markers = false;
    if erasure.is_whole() {
        // From here on someone else can take the identifiers, so the markers go into the same commit.
        has_left_markers = leave_markers(tx, erasure).await?;
        tombstone_lives(tx, erasure)?;
    } else {
        withdrawal::add_keys_in_use(tx, erasure, &mut keys_in_use);
        if withdrawal::mark(tx, erasure) {
            let details = json!({ "purposes": erasure.options.purposes, "records": erasure.counts().found });
            log(tx, erasure, Action::PurposesErased, details)?;
        }
    }
    let destroyed = destroy_data_keys(tx, erasure, &keys_in_use)?;

    let kept_trail = trail_protection(tx, erasure);
    let remaining = &erasure.records.remaining;
    let look_again_at = has_a_life_come_back(tx, erasure).then_some(tx.now + 10 * MINUTE);
    let left = if !remaining.scheduled.is_empty() || look_again_at.is_some() {
        Left::Scheduled
    } else if !remaining.by_purpose.is_empty() || kept_trail.is_some() {
        Left::Protected
    } else {
        Left::Nothing
    };
    match verdict(whom(tx, erasure).await?, left, &erasure.targets) {
        Verdict::NotYet => {
            effects.scrub = destroyed;
            effects.file_markers_of = has_left_markers.then(|| Box::new(erasure.clone()));
            wait(tx, request, Wait::PurgesOrTargets, look_again_at)
        }
        Verdict::Stall(why) => stall(tx, request, why),
        Verdict::Certify { outcome, is_final } => {
            let closing = Closing { head: tx.head(), floor: 0, outcome, trail: TrailFate::KeyDestroyed, is_final };
            close(tx, request, closing, kept_trail, effects).await
        }
    }
}

fn tombstone_lives(tx: &mut Tx, erasure: &Erasure) -> Result<()> {
    // Only after a restore can the row or the trail lack this while the request is past it.
    let is_news = lives::covered(tx, erasure).any(|life| life.life < LifeStage::Tombstoned || !tx.state.erased);
    lives::advance_to(tx, erasure, LifeStage::Tombstoned);
    let covers_a_life = lives::covered(tx, erasure).next().is_some();
    tx.state.erased |= covers_a_life;
    if is_news || erasure.phase() == Some(Phase::Suppressed) && !erasure.generations.is_empty() {
        log(tx, erasure, Action::DeleteSubjectSuccess, json!({ "records": erasure.counts().found }))?;
    }
    Ok(())
}

/// A restore can bring back an earlier life that was already gone when this request was made. Its own request erases
/// it again, and until then nothing can be certified of the person.
fn has_a_life_come_back(tx: &Tx, erasure: &Erasure) -> bool {
    let Some(replayed_at) = erasure.replayed_at else { return false };
    let earlier = tx.generations().iter().take_while(|generation| !erasure.generations.contains(&generation.id));
    let mut erasing = earlier.filter(|earlier| earlier.created_at < replayed_at && earlier.life >= LifeStage::Erasing);
    erasing.any(|earlier| earlier.life < LifeStage::Closed || !earlier.keys.is_empty())
}

/// Only the newest life can lack them, since no life is created before the last has come this far.
async fn leave_markers(tx: &mut Tx, erasure: &Erasure) -> Result<bool> {
    let Some(newest) = lives::covered(tx, erasure).next_back() else { return Ok(false) };
    let identifiers = tx.keys(newest).profile()?.unwrap_or_default().identifiers;
    let writes = markers::missing(&tx.engine, tx.scope(), &erasure.subject_ref, newest, &identifiers, tx.now).await?;
    let were_missing = !writes.is_empty();
    writes.into_iter().for_each(|write| tx.write(write));
    Ok(were_missing)
}

/// Destroys each key that no record needs. True if there were any.
fn destroy_data_keys(tx: &mut Tx, erasure: &Erasure, in_use: &BTreeSet<(String, String)>) -> Result<bool> {
    let mut destroyed = BTreeSet::new();
    for id in &erasure.generations {
        let Some(generation) = tx.generation_mut(id) else { continue };
        let unused = generation.keys.extract_if(.., |purpose, _| !in_use.contains(&(id.clone(), purpose.clone())));
        destroyed.extend(unused.map(|(purpose, _)| purpose));
    }
    if !destroyed.is_empty() {
        tx.rely_on_rules();
        log(tx, erasure, Action::DataKeysDestroyed, json!({ "purposes": destroyed }))?;
    }
    Ok(!destroyed.is_empty())
}

/// Whether another request has erased the rows of someone who is only in targets.
async fn was_overtaken(tx: &Tx, erasure: &Erasure) -> Result<bool> {
    let others = others_of_subject(&tx.engine, tx.scope(), &erasure.subject_ref, &erasure.id).await?;
    Ok(others.iter().any(Erasure::has_erased_rows))
}

async fn whom(tx: &Tx, erasure: &Erasure) -> Result<Whom> {
    Ok(if !erasure.generations.is_empty() {
        Whom::Covered
    } else if erasure.already_erased {
        Whom::ErasedEarlier
    } else if reach::is_taken_since(tx, erasure).await? {
        Whom::TakenSince
    } else if was_overtaken(tx, erasure).await? {
        Whom::ErasedEarlier
    } else if erasure.options.allow_missing || erasure.was_identified {
        Whom::NobodyAsAllowed
    } else {
        Whom::Nobody
    })
}

fn wait(tx: &Tx, request: &mut Request, wait: Wait, also_until: Option<Millis>) -> Result<()> {
    let erasure = &mut request.body;
    let retry_filing = erasure.unfiled_receipt.as_ref().map(|_| tx.now + retry_delay(10));
    let times = [erasure.records.remaining.next_at, also_until, retry_filing, Some(tx.now + LONGEST_WAIT)];
    request.due_at = times.into_iter().flatten().min();
    erasure.take(Move::Wait(wait))
}

fn would_remove_trail(erasure: &Erasure) -> bool {
    erasure.options.mode == Mode::HardDelete && !erasure.found_nobody()
}

/// Why the trail has to stay as it is, if the request would otherwise destroy its key or remove it.
fn trail_protection(tx: &Tx, erasure: &Erasure) -> Option<Protection> {
    if !erasure.is_whole() {
        return None;
    }
    let touches_trail = !erasure.generations.is_empty() || would_remove_trail(erasure);
    let purposes = erasure.records.remaining.by_purpose.keys().map(String::as_str).collect();
    let hold = tx.rules.hold_on_trail(&erasure.subject_ref, &purposes, tx.now).filter(|_| touches_trail);
    let until = tx.engine.settings.audit_retention.after(erasure.closed_at.unwrap_or(tx.now));
    let compliance =
        is_trail_readable(tx, erasure) && erasure.options.mode == Mode::RetainPerCompliance && tx.now < until;
    hold.or(compliance.then_some(Protection { ground: Ground::AuditRetention, until: Some(until) }))
}

fn is_trail_readable(tx: &Tx, erasure: &Erasure) -> bool {
    lives::covered(tx, erasure).any(|generation| generation.trail_key.is_some())
}

fn kept_besides_records(kept_trail: Option<&Protection>, targets: &[TargetErasure]) -> Vec<Retained> {
    let in_target = |target: &TargetErasure| {
        let (kept, counts) = (target.kept()?, target.counts());
        let items = counts.found.unwrap_or(0).saturating_sub(counts.erased);
        Some(Retained::in_target(&target.name, items, kept.grounds(), kept.until()))
    };
    kept_trail.cloned().map(Retained::of_the_trail).into_iter().chain(targets.iter().filter_map(in_target)).collect()
}

/// Whether the newest certificate already says all that a new one would.
fn is_certified(erasure: &Erasure, outcome: Outcome) -> bool {
    let certified = erasure.evidence.as_ref().and_then(|evidence| peek::<Certificate>(&evidence.certificate, 1));
    certified.is_some_and(|old| {
        old.outcome == outcome
            && old.erased == erasure.records.purged
            && old.retained == erasure.retained()
            && old.targets == erasure.shown_targets()
    })
}

/// `closing` has the verdict. The rest of it is settled here.
async fn close(
    tx: &mut Tx,
    request: &mut Request,
    mut closing: Closing,
    kept_trail: Option<Protection>,
    effects: &mut Effects,
) -> Result<()> {
    let erasure = &mut request.body;
    erasure.also_retained = kept_besides_records(kept_trail.as_ref(), &erasure.targets);
    if !erasure.targets.iter().any(TargetErasure::is_unsettled) {
        names::forget(tx, erasure);
    }
    if !closing.is_final && is_certified(erasure, closing.outcome) {
        return wait(tx, request, Wait::Retention, kept_trail.and_then(|kept| kept.until));
    }

    if !erasure.is_whole() {
        erasure.shares_a_key = withdrawal::shares_a_key(tx, erasure);
        if is_trail_readable(tx, erasure) {
            closing.trail = TrailFate::Readable;
        }
        if closing.is_final {
            withdrawal::end(tx, erasure);
        }
        return write_closing_entry(tx, erasure, closing);
    }
    // One life's lookups are as many as a transaction has room for.
    let findable = lives::covered(tx, erasure).filter(|generation| !generation.lookups.is_empty());
    let findable: Vec<String> = findable.map(|generation| generation.id.clone()).collect();
    if let Some(id) = findable.first() {
        lookups::set(tx, id, &[]).await?;
    }
    if findable.len() > 1 {
        erasure.take(Move::Continue(lives::new_pass(tx, erasure)))?;
        return log(tx, erasure, Action::IdentifiersRemoved, json!({}));
    }

    names::note_hashes(tx, erasure, &names::in_row(&tx.engine, tx.subject.as_ref(), erasure)?)?;
    erasure.profile = erasure.profile.or(lives::count_profiles(tx, erasure)?);
    for id in &erasure.generations {
        let Some(generation) = tx.generation_mut(id) else { continue };
        generation.life = LifeStage::Closed;
        generation.profile = None;
        generation.trail_key.take_if(|_| kept_trail.is_none());
    }
    if kept_trail.is_none() && would_remove_trail(erasure) {
        // The trail of someone who has come back since is theirs.
        let later = tx.generations().iter().find(|generation| !erasure.generations.contains(&generation.id));
        trim::raise_floor(tx, later.map_or(tx.seq(), |later| later.first_seq));
        closing.trail = TrailFate::Removed;
        closing.floor = tx.state.floor;
    } else if is_trail_readable(tx, erasure) {
        closing.trail = TrailFate::Readable;
    }
    effects.wake_requests = lives::other_claimants(tx, erasure);
    if closing.is_final {
        lives::release(tx, erasure);
    }
    tx.state.erased |= erasure.has_erased_rows();
    write_closing_entry(tx, erasure, closing)
}

fn write_closing_entry(tx: &mut Tx, erasure: &mut Erasure, closing: Closing) -> Result<()> {
    tx.rely_on_rules();
    erasure.closed_at.get_or_insert(tx.now);
    let mut details = json!({
        "outcome": closing.outcome, "final": closing.is_final, "records": erasure.counts(), "floor": tx.state.floor,
    });
    // A `HardDelete` leaves only this entry, so it says again who attested what.
    let attested = erasure.decisions.attested.iter().map(|(target, attestation)| (target, &attestation.by));
    let attested: BTreeMap<_, _> = attested.collect();
    if !attested.is_empty() {
        details["attested"] = attested.into_iter().map(|(target, by)| json!({ "target": target, "by": by })).collect();
    }
    if !erasure.is_whole() {
        details["purposes"] = json!(erasure.options.purposes);
    }
    log(tx, erasure, Action::ErasureCompleted, details)?;
    erasure.take(Move::Close(Closing { head: tx.head(), ..closing }))
}
