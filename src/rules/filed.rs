//! A copy of each scope's rules beside the receipts.
//!
//! After a restore the resources bring most rules back. This brings back the others: a hold whose resource was
//! deleted, and everything in a cluster that has not yet synced.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::declare::{realign_rules, store};
use crate::{
    engine::{Engine, rules::Change},
    model::{
        caller::Caller,
        error::Result,
        rules::{Hold, Rules, inactivity::InactivityRule, policy::Policy},
        target::Target,
    },
};

const PREFIX: &str = "rules.";

#[derive(PartialEq, Serialize, Deserialize)]
struct FiledRules {
    version: u64,
    policies: BTreeMap<String, Policy>,
    holds: BTreeMap<String, Hold>,
    targets: BTreeMap<String, Target>,
    /// With its consent, so that an annotation from before a restore is not taken for a new one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    inactivity: Option<InactivityRule>,
}

impl FiledRules {
    fn of(rules: &Rules) -> Self {
        let Rules { version, policies, holds, targets, inactivity, .. } = rules.clone();
        Self { version, policies, holds, targets, inactivity }
    }

    /// What `stored` lacks. A target that it has besides stays, until its source or a person removes it.
    fn changes_to(self, stored: &Rules) -> Vec<Change> {
        let is_newer_hold = |hold: &Hold| stored.holds.get(&hold.name).is_none_or(|old| old.stored_at < hold.stored_at);
        let is_newer_policy = |policy: &Policy| {
            stored.policies.get(&policy.purpose).is_none_or(|old| old.last_updated_at < policy.last_updated_at)
        };
        let is_other_target = |target: &Target| stored.targets.get(&target.name) != Some(target);
        let holds = self.holds.into_values().filter(is_newer_hold).map(Change::Hold);
        let policies = self.policies.into_values().filter(is_newer_policy).map(Change::Policy);
        let targets = self.targets.into_values().filter(is_other_target).map(Change::Target);
        let inactivity = self.inactivity.filter(|rule| stored.inactivity.as_ref() != Some(rule));
        holds.chain(policies).chain(targets).chain(inactivity.map(|rule| Change::Inactivity(Some(rule)))).collect()
    }
}

fn name(scope: &str) -> String {
    format!("{PREFIX}{scope}")
}

/// The scopes that have a copy in this list of the receipts.
pub fn scopes(engine: &Engine, file_names: &[String]) -> BTreeSet<String> {
    engine.filed_among(file_names, PREFIX).into_iter().map(|name| name[PREFIX.len()..].to_owned()).collect()
}

/// Brings the copy up to date. It never goes back, since the store may have been restored a moment ago.
pub async fn update(engine: &Engine, scope: &str) -> Result<()> {
    let rules = FiledRules::of(&*engine.current_rules(scope).await?);
    let is_current = match engine.filed::<FiledRules>(&name(scope)).await {
        Ok(filed) => filed.is_some_and(|filed| filed.version > rules.version || filed == rules),
        Err(error) if error.is_transient() => return Err(error),
        Err(_) => false,
    };
    if is_current || engine.is_halted() {
        return Ok(());
    }
    engine.file(&name(scope), &rules).await
}

/// Once a restore is acknowledged, the store's rules count again whatever their version.
pub async fn replace(engine: &Engine, scope: &str) -> Result<()> {
    engine.file(&name(scope), &FiledRules::of(&*engine.fresh_rules(scope).await?)).await
}

pub async fn is_ahead(engine: &Engine, scope: &str) -> Result<bool> {
    let Some(filed) = engine.filed::<FiledRules>(&name(scope)).await? else { return Ok(false) };
    Ok(filed.version > engine.current_rules(scope).await?.version)
}

/// Stores what the copy has and the store has lost, and gives how many rules that was.
pub async fn recover(engine: &Engine, caller: &Caller) -> Result<usize> {
    let scope = &caller.scope;
    if !engine.rules_are_aligned(scope).await? {
        realign_rules(engine, caller).await?;
    }
    let Some(filed) = engine.filed::<FiledRules>(&name(scope)).await? else { return Ok(0) };
    let mut rules = engine.fresh_rules(scope).await?;
    let changes = filed.changes_to(&rules);
    for change in &changes {
        store(engine, caller, &rules, change.clone(), matches!(change, Change::Policy(_))).await?;
        rules = engine.fresh_rules(scope).await?;
    }
    Ok(changes.len())
}
