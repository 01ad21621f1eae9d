//! A policy's life: what is longer applies at once, and what is shorter only if it makes nothing due, or is confirmed.

use super::{
    declare::store,
    scan::{self, WouldBeDue},
    shortening,
};
use crate::{
    engine::{
        Engine,
        rules::{Change, SETTLES_IN},
    },
    model::{
        caller::Caller,
        error::Result,
        rules::policy::{Policy, Terms},
        scan::ScanProgress,
    },
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PolicyState {
    /// Stored, and not yet seen by every replica.
    Settling,
    /// Counting what a shorter period would make due.
    Assessing {
        scanned: u64,
        progress: ScanProgress,
    },
    /// Waits for `confirmation` to be given.
    WouldPurge {
        due: WouldBeDue,
        /// Those with rows that a shorter minimum retention would set free. They are not counted.
        targets: Vec<String>,
        confirmation: String,
    },
    Rescheduling {
        scanned: u64,
        changed: u64,
        progress: ScanProgress,
    },
    InForce,
}

/// What a resource asks for.
#[derive(Debug, Clone, Copy)]
pub struct Declared<'a> {
    pub name: &'a str,
    pub purpose: &'a str,
    pub terms: &'a Terms,
    /// The annotation, in which someone may have repeated the shorter values.
    pub confirmed: &'a str,
    /// It may have been edited long ago: while no controller ran, or after the backup that was restored.
    pub is_late: bool,
}

/// Takes the stored policy one step towards the declared terms.
pub async fn declare_policy(engine: &Engine, caller: &Caller, declared: Declared<'_>) -> Result<PolicyState> {
    let Declared { name, purpose, terms, is_late, .. } = declared;
    let (scope, now) = (&caller.scope, engine.now());
    let rules = engine.fresh_rules(scope).await?;
    let Some(old) = rules.policies.get(purpose) else {
        shortening::held_back(engine, scope, &rules, declared, &[]).await?;
        let (scope, purpose, resource) = (scope.clone(), purpose.to_owned(), name.to_owned());
        let damaged = rules.damaged.contains(&purpose);
        let policy =
            Policy { scope, purpose, resource, terms: terms.clone(), last_updated_at: now, ..Policy::default() };
        store(engine, caller, &rules, Change::Policy(policy), damaged).await?;
        return Ok(PolicyState::Settling);
    };

    let (safe, shorter) = terms.without_shortening(&old.terms);
    let held_back = shortening::held_back(engine, scope, &rules, declared, &shorter).await?;
    let next = if held_back.is_some() { &safe } else { terms };
    if old.terms != *next || old.retired || old.resource != name {
        let edited = if is_late { old.edited_earlier(next, engine.now()) } else { old.edited(next, engine.now()) };
        let policy = Policy { resource: name.into(), ..edited };
        store(engine, caller, &rules, Change::Policy(policy), !next.same_schedule(&old.terms)).await?;
        return Ok(held_back.unwrap_or(PolicyState::Settling));
    }
    Ok(match (held_back, scan::rescheduling(engine, scope, purpose).await?) {
        (Some(state), _) => state,
        _ if now < old.last_updated_at + SETTLES_IN => PolicyState::Settling,
        (_, Some((scanned, changed, progress))) => PolicyState::Rescheduling { scanned, changed, progress },
        _ => PolicyState::InForce,
    })
}
