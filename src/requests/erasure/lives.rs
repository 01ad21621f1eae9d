//! A request's hold on the lives that it covers, which is kept in the subject's row.

use super::withdrawal;
use crate::{
    engine::Tx,
    model::{
        error::{Code, Result},
        person::subject::{Claim, Generation, LifeStage},
        request::{ProfileCounts, erasure::Erasure, life_cycle::Pass},
    },
};

/// The subject's row has to stay small, since operations read it whole.
const MOST_CLAIMS: usize = 32;

/// Those that the row still has, oldest first.
pub(super) fn covered<'a>(tx: &'a Tx, erasure: &'a Erasure) -> impl DoubleEndedIterator<Item = &'a Generation> {
    erasure.generations.iter().filter_map(|id| tx.generation(id))
}

pub(super) fn advance_to(tx: &mut Tx, erasure: &Erasure, stage: LifeStage) {
    for id in erasure.generations.iter().filter(|_| erasure.is_whole()) {
        if let Some(generation) = tx.generation_mut(id) {
            generation.life = generation.life.max(stage);
        }
    }
}

/// Hides the lives, and lists the request as one of those that are erasing them.
pub(super) fn fence(tx: &mut Tx, erasure: &Erasure) -> Result<()> {
    if !erasure.is_whole() {
        return withdrawal::fence(tx, erasure);
    }
    let immediate = erasure.starts_at <= tx.now;
    let claim = Claim {
        request: erasure.id.clone(),
        mode: erasure.options.mode,
        requested_at: tx.now,
        immediate,
        inactivity: erasure.options.inactivity,
    };
    for id in &erasure.generations {
        let Some(generation) = tx.generation_mut(id) else { continue };
        generation.claims.retain(|known| known.request != claim.request);
        if generation.claims.len() < MOST_CLAIMS {
            generation.claims.push(claim.clone());
        } else if !immediate && generation.life < LifeStage::Erasing {
            // Only here does a claim matter for safety: without one, cancelling the others would bring the life back.
            return Err(Code::ErasureInProgress.because(format!(
                "{MOST_CLAIMS} requests for this subject are in their grace period: cancel one, or ask with none"
            )));
        }
    }
    advance_to(tx, erasure, LifeStage::Fenced);
    Ok(())
}

/// Takes the request off the lives. One that no other request has claimed, and none has begun on, is active again.
pub(super) fn release(tx: &mut Tx, erasure: &Erasure) {
    release_by_id(tx, &erasure.id, &erasure.generations);
}

pub(super) fn release_by_id(tx: &mut Tx, request: &str, generations: &[String]) {
    let mut is_active_again = false;
    for id in generations {
        let Some(generation) = tx.generation_mut(id) else { continue };
        generation.claims.retain(|claim| claim.request != request);
        generation.withdrawals.retain(|withdrawal| withdrawal.request != request);
        if generation.claims.is_empty() && generation.life == LifeStage::Fenced {
            generation.life = LifeStage::Active;
            is_active_again = true;
        }
    }
    if is_active_again {
        tx.watch_for_inactivity();
    }
    // The subject's row goes with its last generation.
    if let Some(subject) = &mut tx.subject {
        subject.generations.retain(|generation| {
            let empty = generation.claims.is_empty() && generation.keys.is_empty() && generation.trail_key.is_none();
            generation.life != LifeStage::Closed || !empty
        });
    }
}

/// The other requests that have claimed these lives.
pub(super) fn other_claimants(tx: &Tx, erasure: &Erasure) -> Vec<String> {
    let claims = covered(tx, erasure).flat_map(|generation| &generation.claims);
    let others = claims.map(|claim| claim.request.clone()).filter(|other| *other != erasure.id);
    others.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

/// None if none of the lives still has its profile, or if the profiles stay.
pub(super) fn count_profiles(tx: &Tx, erasure: &Erasure) -> Result<Option<ProfileCounts>> {
    let mut counts = None;
    for generation in covered(tx, erasure).filter(|_| erasure.is_whole()) {
        if let Some(profile) = tx.keys(generation).profile()? {
            counts.get_or_insert(ProfileCounts { identifiers: 0 }).identifiers += profile.identifiers.len() as u64;
        }
    }
    Ok(counts)
}

/// The rules' version, and the lives' count of changes. A pass over which this stands still saw things as they are.
pub(super) fn position(tx: &Tx, erasure: &Erasure) -> (u64, u64) {
    let changes = match erasure.is_whole() {
        true => covered(tx, erasure).map(|generation| generation.changes).sum(),
        false => withdrawal::of(tx, erasure).map(|withdrawal| withdrawal.changes).sum(),
    };
    (tx.rules.version, changes)
}

pub(super) fn new_pass(tx: &Tx, erasure: &Erasure) -> Pass {
    Pass { started_on: position(tx, erasure), ..Pass::default() }
}
