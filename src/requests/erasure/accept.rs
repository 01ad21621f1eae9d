//! Accepting a request: the one commit that fences the subject, whatever its size, and the end of a grace period.

use serde_json::json;

use super::{
    decisions,
    document::{Request, find_all, log, rest},
    lives, names, receipts, target_calls,
};
use crate::{
    engine::Tx,
    model::{
        error::Result,
        evidence::{ReceiptState, action::Action},
        person::subject::LifeStage,
        planner::identified::Known,
        request::{
            erasure::{Erasure, Progress},
            extent,
            life_cycle::{Move, Stall},
        },
        target::target_state::TargetErasure,
    },
};

/// Starts a preview, or fences the lives that the request covers. `given` is what the door knows the person by.
pub(super) async fn accept(tx: &mut Tx, request: &mut Request, given: &Known) -> Result<()> {
    request.due_at = Some(tx.now);
    let erasure = &mut request.body;
    erasure.generations.retain(|id| tx.generation(id).is_some());
    erasure.already_erased = erasure.generations.is_empty() && tx.state.erased;
    erasure.starts_at = erasure.options.grace.map_or(tx.now, |grace| grace.after(tx.now));
    erasure.profile = lives::count_profiles(tx, erasure)?;
    erasure.records = Progress::default();
    list_targets(tx, erasure).await?;
    keep_names(tx, erasure, given).await?;

    let options = &erasure.options;
    let action = if options.preview { Action::ErasurePreviewRequested } else { Action::DeleteSubjectRequested };
    let mut details = json!({ "mode": options.mode, "reason": options.reason, "starts_at": erasure.starts_at });
    if let Some(idle) = options.inactivity {
        details["idle_since"] = idle.active_at.into();
    }
    if !options.is_whole() {
        details["purposes"] = json!(options.purposes);
    }
    log(tx, erasure, action, details)?;
    let is_nowhere = erasure.found_nobody() && erasure.targets.is_empty() && !erasure.was_identified;
    if is_nowhere && !erasure.options.allow_missing {
        return stall(tx, request, Stall::SubjectNotFound);
    }
    if erasure.options.preview {
        erasure.take(Move::Preview(lives::new_pass(tx, erasure)))?;
        target_calls::queue(tx, erasure);
        return Ok(());
    }
    lives::fence(tx, erasure)?;
    if erasure.starts_at <= tx.now {
        return begin(tx, erasure);
    }
    erasure.take(Move::StartGracePeriod)?;
    receipts::issue(tx, erasure, ReceiptState::Accepted);
    Ok(())
}

/// The commit then fails if the scope has a target that this replica has not seen.
async fn list_targets(tx: &mut Tx, erasure: &mut Erasure) -> Result<()> {
    let mut targets: Vec<_> = tx.rules.targets.values().collect();
    targets.sort_by_key(|target| target.rank());
    erasure.targets =
        targets.iter().filter_map(|target| extent::first_state(&erasure.options, &tx.rules, target)).collect();
    tx.rely_on_rules();
    if !erasure.is_whole() || erasure.options.leaves_targets_alone() {
        return Ok(());
    }

    // A target that was removed while an earlier request waited for it may still hold the person.
    let others = lives::other_claimants(tx, erasure);
    for other in find_all(&tx.engine, tx.scope(), &others).await? {
        for awaited in other.targets.iter().filter(|target| other.state().is_under_way() && target.is_unsettled()) {
            if !erasure.targets.iter().any(|target| target.name == awaited.name) {
                erasure.targets.push(TargetErasure::due(&awaited.name));
            }
        }
    }
    Ok(())
}

pub(super) async fn keep_names(tx: &mut Tx, erasure: &mut Erasure, given: &Known) -> Result<()> {
    names::note_hashes(tx, erasure, &given.names)?;
    if erasure.options.preview {
        // A preview reads a known subject's names from their own row, and has no need of a copy.
        if erasure.profile.is_none() {
            names::keep(tx, erasure, given);
        } else if !erasure.targets.is_empty() {
            names::keep_spellings(tx, erasure, given)?;
        }
        return Ok(());
    }
    // Another request may destroy the profile before this one has asked its targets, or before it knows of them.
    let may_get_targets = erasure.starts_at > tx.now || erasure.replayed_at.is_some();
    if !erasure.targets.is_empty() || may_get_targets || erasure.generations.is_empty() {
        let mut all = names::gather(&tx.engine, tx.subject.as_ref(), erasure).await?;
        all.merge(given.clone());
        names::keep(tx, erasure, &all);
    }
    Ok(())
}

pub(super) async fn end_grace_period(tx: &mut Tx, erasure: &mut Erasure) -> Result<()> {
    list_targets(tx, erasure).await?;
    // A request may have no copy yet, if it had no target at the start.
    if !erasure.keeps_names {
        keep_names(tx, erasure, &Known::default()).await?;
    }
    begin(tx, erasure)?;
    log(tx, erasure, Action::ErasureStarted, json!({}))
}

/// For a request that found nobody, perhaps long ago: what the targets held then says nothing of now.
pub(super) async fn ask_targets_afresh(tx: &mut Tx, erasure: &mut Erasure) -> Result<()> {
    erasure.looks_again = true;
    list_targets(tx, erasure).await?;
    decisions::apply(erasure);
    target_calls::queue(tx, erasure);
    Ok(())
}

/// Passes the point of cancelling.
fn begin(tx: &mut Tx, erasure: &mut Erasure) -> Result<()> {
    erasure.take(Move::Begin(lives::new_pass(tx, erasure)))?;
    lives::advance_to(tx, erasure, LifeStage::Erasing);
    receipts::issue(tx, erasure, ReceiptState::Binding);
    decisions::apply(erasure);
    target_calls::queue(tx, erasure);
    Ok(())
}

pub(super) fn stall(tx: &mut Tx, request: &mut Request, stall: Stall) -> Result<()> {
    request.body.take(Move::Stall(stall))?;
    rest(tx, request);
    if stall == Stall::SubjectNotFound {
        return log(tx, &request.body, Action::DeleteSubjectNoSubject, json!({}));
    }
    // It can never go on, so it has no use for them.
    names::forget_with_address(tx, &mut request.body);
    log(tx, &request.body, Action::DeleteSubjectFailure, json!({ "code": stall }))
}
