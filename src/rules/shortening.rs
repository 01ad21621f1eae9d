//! The brake of a policy. No amount is usual here, so a shorter period that would make anything due has to be confirmed.

use serde::{Deserialize, Serialize};

use super::{
    PolicyState,
    policy::Declared,
    scan::{self, Assessment, WouldBeDue},
};
use crate::{
    audit::rollback,
    engine::{
        Engine,
        store::control::{Doc, Document},
    },
    model::{
        error::{Error, Result},
        planner::protection::has_rows_of_purpose,
        rules::{
            Rules,
            brake::{Brake, Input, new_value},
            expiry::RowsByTable,
            policy::{Policy, Terms},
        },
        time::Millis,
    },
    upkeep::expiry,
};

/// It is named after the purpose.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Shortening {
    brake: Brake,
    /// The terms that the brake is about. None while the resource asks for nothing shorter.
    proposed: Option<Terms>,
    /// The annotation as it was last seen, and the last restore at that time. That value confirms nothing more.
    annotation: String,
    restored_at: Option<Millis>,
}

impl Document for Shortening {
    const KIND: &'static str = "shortening";
}

/// Says why the `shorter` values of the declared terms cannot apply yet, or None if they can, or if there are none.
/// Call it at every sight of the resource, since an annotation that answers nothing when it is first seen is spent.
pub(super) async fn held_back(
    engine: &Engine,
    scope: &str,
    rules: &Rules,
    declared: Declared<'_>,
    shorter: &[String],
) -> Result<Option<PolicyState>> {
    let Declared { purpose, terms, confirmed, .. } = declared;
    let restored_at = rollback::last_restore(engine).await?;
    let known = engine.doc::<Shortening>(scope, purpose).await?;
    let mut doc = known.clone().unwrap_or_else(|| Doc::new(scope, purpose, Shortening::default()));
    let state = &mut doc.body;

    // With no record of the annotation, or only one from a backup, it may have been there for years.
    let is_record_current = known.is_some() && state.restored_at == restored_at && !engine.is_halted();
    if !is_record_current {
        state.brake.apply(Input::Lapsed);
    }
    let proposed = (!shorter.is_empty()).then(|| terms.clone());
    let is_the_same = state.proposed.as_ref().zip(proposed.as_ref()).is_some_and(|(old, new)| old.same_schedule(new));
    if !is_the_same {
        state.brake.apply(Input::Edited);
    }
    let repeats = |value: &String| confirmed.split(',').any(|given| given.trim() == value);
    if is_record_current && state.annotation != confirmed && proposed.is_some() && shorter.iter().all(repeats) {
        state.brake.apply(Input::Confirmed);
    }
    (state.proposed, state.annotation, state.restored_at) = (proposed, confirmed.into(), restored_at);

    let mut held_back = None;
    if !shorter.is_empty() {
        held_back = judge(engine, rules, rules.policy(purpose)?, terms, state, shorter).await?;
    }
    if known.is_none_or(|known| known.body != doc.body) && !engine.save(&doc).await? {
        return Err(Error::unavailable("another controller is applying this policy"));
    }
    Ok(held_back)
}

async fn judge(
    engine: &Engine,
    rules: &Rules,
    stored: &Policy,
    terms: &Terms,
    state: &mut Shortening,
    shorter: &[String],
) -> Result<Option<PolicyState>> {
    let Policy { scope, purpose, .. } = stored;
    let expires_rows = rules.targets.values().any(|target| target.expires_by(purpose));
    // Nobody waits for a count, and no table's brake needs one.
    if state.brake == Brake::ConfirmedAhead && !expires_rows {
        return expiry::grant(engine, scope, purpose, terms, RowsByTable::new()).await.map(|()| None);
    }
    let due: WouldBeDue = match scan::assess(engine, stored, terms).await? {
        Assessment::Running { scanned, progress } => return Ok(Some(PolicyState::Assessing { scanned, progress })),
        Assessment::Done(due) => due,
    };
    let mut targets = Vec::new();
    if terms.has_less_minimum_than(&stored.terms) {
        let bound = rules.targets.values().filter(|target| has_rows_of_purpose(target, purpose));
        targets.extend(bound.map(|target| target.name.clone()));
    }
    // A target whose rows are not counted stands for one.
    let harm = due.records + due.all_rows() + (due.uncounted.len() + targets.len()) as u64;
    state.brake.apply(Input::Counted { due: harm, usual: 0, question: None });
    if state.brake.question().is_some() {
        let confirmation = new_value(Some(&state.annotation), &shorter.join(","));
        return Ok(Some(PolicyState::WouldPurge { due, targets, confirmation }));
    }
    expiry::grant(engine, scope, purpose, terms, due.rows).await.map(|()| None)
}
