//! A request hides its subject at once, and destroys nothing until the scope's rules are known to be current.

use super::{
    accept::keep_names,
    decisions,
    document::Request,
    target_calls::{self, TargetCalls},
};
use crate::{
    engine::{Destruction, Engine, Pause, Tx},
    model::{
        error::Result,
        planner::identified::Known,
        request::{erasure::Erasure, extent, life_cycle::State},
        time::Millis,
    },
};

/// None if the request may go on now, and otherwise when to ask again. It fails if that is not known.
pub(super) async fn waits_until(engine: &Engine, erasure: &Erasure) -> Result<Option<Millis>> {
    let grace_has_ended = *erasure.state() == State::GracePeriod && erasure.starts_at <= engine.now();
    if !erasure.state().is_under_way() && !grace_has_ended {
        return Ok(None);
    }
    let destruction = if erasure.options.inactivity.is_some() && grace_has_ended {
        Destruction::Inactivity { starts_at: erasure.starts_at }
    } else if erasure.caller.is_a_resource() {
        Destruction::ErasureByResource { starts_at: erasure.starts_at }
    } else {
        Destruction::Erasure
    };
    match engine.may_destroy(&erasure.caller.scope, destruction).await {
        Ok(()) => Ok(None),
        Err(Pause::Until(time)) => Ok(Some(time)),
        Err(pause) => Err(pause.into()),
    }
}

/// Takes in the targets that were stored after the request was accepted and before its first passes are over. They
/// may have been declared before it, while no controller ran, or in the same sync.
pub(super) async fn take_in_late_targets(tx: &mut Tx, request: &mut Request) -> Result<bool> {
    let erasure = &mut request.body;
    let is_listed = |name: &String| erasure.targets.iter().any(|target| target.name == *name);
    let mut late = Vec::from_iter(tx.rules.targets.values().filter(|target| !is_listed(&target.name)));
    late.sort_by_key(|target| target.rank());
    let late =
        Vec::from_iter(late.into_iter().filter_map(|target| extent::first_state(&erasure.options, &tx.rules, target)));
    if late.is_empty() || !matches!(erasure.state(), State::Erasing { after: None, .. }) {
        return Ok(false);
    }
    let listed_before = erasure.targets.iter().map(|target| target.name.clone()).collect();
    erasure.targets.extend(late);
    decisions::apply_again(erasure, &listed_before);
    keep_names(tx, erasure, &Known::default()).await?;
    match tx.engine.settled_doc::<TargetCalls>(tx.scope(), &erasure.id).await? {
        Some(job) => tx.save(&job.due(tx.now)),
        None => target_calls::queue(tx, erasure),
    }
    Ok(true)
}
