//! Loading, caching and changing a scope's policies, holds and targets.
//!
//! Every change also raises the scope's rules version. A replica reloads when it moves, and a purge is
//! conditional on that version, so it can never act on a hold or a policy that is out of date.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use serde::{Deserialize, Serialize};

use super::{Engine, Tx, lock, version_copies::COPIES};
use crate::{
    engine::store::{
        Write,
        control::{Doc, DocKey, Document},
        policies,
    },
    model::{
        error::Result,
        rules::{Hold, Rules, inactivity::InactivityRule, policy::Policy},
        target::Target,
        time::{Millis, SECOND},
    },
};

/// After this long, every replica has seen a change.
pub const SETTLES_IN: Millis = 5 * SECOND;
const REFRESH_AFTER: Millis = 2 * SECOND;
/// No commit is sent on rules older than this.
pub(super) const USABLE_FOR: Millis = 4 * SECOND;

/// What the last change was of.
#[derive(Debug, Clone, Serialize, Deserialize)]
enum RulesVersion {
    Policy(String),
    Hold(String),
    Target(String),
    Inactivity,
    Realigned,
}

/// A scope that has ever had a rule.
#[derive(Serialize, Deserialize)]
struct KnownScope;

impl Document for RulesVersion {
    const KIND: &'static str = "guard";
}

impl Document for KnownScope {
    const KIND: &'static str = "scope";
}

/// A scope has at most one, under this name.
const INACTIVITY: &str = "policy";

impl Document for InactivityRule {
    const KIND: &'static str = "inactivity";
}

impl Document for Hold {
    const KIND: &'static str = "hold";
}

impl Document for Target {
    const KIND: &'static str = "target";
}

#[derive(Debug, Clone)]
pub enum Change {
    Policy(Policy),
    Hold(Hold),
    Target(Target),
    TargetRemoved(String),
    /// None removes it.
    Inactivity(Option<InactivityRule>),
    /// Changes no rule, and writes every copy of the version again.
    Realigned,
}

#[derive(Default)]
struct Slot {
    rules: Option<Arc<Rules>>,
    /// When the read that gave or confirmed them began.
    read_at: Millis,
}

#[derive(Default)]
pub(super) struct Cache(Mutex<BTreeMap<String, Arc<tokio::sync::Mutex<Slot>>>>);

impl Cache {
    pub(super) fn clear(&self) {
        lock(&self.0).clear();
    }

    fn slot(&self, scope: &str) -> Arc<tokio::sync::Mutex<Slot>> {
        let mut slots = lock(&self.0);
        if slots.len() > 10_000 {
            slots.clear();
        }
        slots.entry(scope.into()).or_default().clone()
    }
}

pub(super) fn unchanged(scope: &str, copy: u8, version: u64) -> Write {
    DocKey::of::<RulesVersion>(scope, &copy.to_string()).check(version)
}

impl Engine {
    pub async fn rules(&self, scope: &str) -> Result<Arc<Rules>> {
        Ok(self.dated_rules(scope).await?.0)
    }

    /// Read from the tables now, which also shows rows that were edited by hand.
    pub async fn fresh_rules(&self, scope: &str) -> Result<Arc<Rules>> {
        self.forget_rules(scope);
        self.rules(scope).await
    }

    /// As of now, at the cost of one read unless they have changed.
    pub async fn current_rules(&self, scope: &str) -> Result<Arc<Rules>> {
        self.rules.slot(scope).lock().await.read_at = 0;
        self.rules(scope).await
    }

    pub fn forget_rules(&self, scope: &str) {
        lock(&self.rules.0).remove(scope);
    }

    pub async fn scopes(&self) -> Result<Vec<String>> {
        let scopes = self.store.all_docs::<KnownScope>(&self.keys, "all").await?;
        Ok(scopes.iter().map(|doc| doc.key.name().to_owned()).collect())
    }

    /// False if a restore has kept half of a change of the scope's rules.
    pub async fn rules_are_aligned(&self, scope: &str) -> Result<bool> {
        let wanted = Vec::from_iter((0..COPIES).map(|copy| DocKey::of::<RulesVersion>(scope, &copy.to_string())));
        let copies = self.store.settled_docs::<RulesVersion>(&self.keys, &wanted).await?;
        let is_known = self.settled_doc::<KnownScope>("all", scope).await?.is_some();
        Ok(is_known && copies.len() == wanted.len() && copies.iter().all(|copy| copy.version == copies[0].version))
    }

    pub(super) async fn dated_rules(&self, scope: &str) -> Result<(Arc<Rules>, Millis)> {
        let slot = self.rules.slot(scope);
        let mut slot = slot.lock().await;
        let now = self.now();
        if let Some(rules) = slot.rules.as_ref().filter(|_| (0..REFRESH_AFTER).contains(&(now - slot.read_at))) {
            return Ok((rules.clone(), slot.read_at));
        }
        let rules = match slot.rules.clone() {
            Some(rules)
                if self.doc::<RulesVersion>(scope, "0").await?.map_or(0, |latest| latest.version) == rules.version =>
            {
                rules
            }
            _ => Arc::new(Box::pin(self.load_rules(scope)).await?),
        };
        *slot = Slot { rules: Some(rules.clone()), read_at: now };
        Ok((rules, now))
    }

    async fn load_rules(&self, scope: &str) -> Result<Rules> {
        let Some(latest) = self.settled_doc::<RulesVersion>(scope, "0").await? else { return Ok(Rules::default()) };
        // The version can be visible before the row that was written with it.
        match &latest.body {
            RulesVersion::Policy(purpose) => self.store.settle_policy(scope, purpose).await?,
            RulesVersion::Hold(name) => drop(self.settled_doc::<Hold>(scope, name).await?),
            RulesVersion::Target(name) => drop(self.settled_doc::<Target>(scope, name).await?),
            // The one inactivity policy is always read settled.
            RulesVersion::Inactivity | RulesVersion::Realigned => {}
        }
        let (policies, holds, targets, inactivity) = futures::try_join!(
            self.store.policies(&self.keys, scope),
            self.store.all_docs::<Hold>(&self.keys, scope),
            self.store.all_docs::<Target>(&self.keys, scope),
            self.settled_doc::<InactivityRule>(scope, INACTIVITY),
        )?;
        Ok(Rules {
            version: latest.version,
            damaged: policies
                .iter()
                .filter(|(_, policy)| policy.is_none())
                .map(|(purpose, _)| purpose.clone())
                .collect(),
            policies: policies.into_iter().filter_map(|(purpose, policy)| Some((purpose, policy?))).collect(),
            holds: holds.into_iter().map(|doc| (doc.body.name.clone(), doc.body)).collect(),
            targets: targets.into_iter().map(|doc| (doc.body.name.clone(), doc.body)).collect(),
            inactivity: inactivity.map(|doc| doc.body),
        })
    }
}

impl Tx {
    /// Applies only if the scope's rules are still at `version`.
    pub fn change_rules(&mut self, version: u64, change: &Change) {
        let (engine, scope) = (self.engine.clone(), self.scope().to_owned());
        let keys = &engine.keys;
        let latest = match change {
            Change::Policy(policy) => {
                self.write(policies::write(keys, policy));
                RulesVersion::Policy(policy.purpose.clone())
            }
            Change::Hold(hold) => {
                self.write(Doc::new(&scope, &hold.name, hold.clone()).overwrite(keys));
                RulesVersion::Hold(hold.name.clone())
            }
            Change::Target(target) => {
                self.write(Doc::new(&scope, &target.name, target.clone()).overwrite(keys));
                RulesVersion::Target(target.name.clone())
            }
            Change::TargetRemoved(name) => {
                self.write(DocKey::of::<Target>(&scope, name).delete());
                RulesVersion::Target(name.clone())
            }
            Change::Inactivity(rule) => {
                self.write(match rule {
                    Some(rule) => Doc::new(&scope, INACTIVITY, rule.clone()).overwrite(keys),
                    None => DocKey::of::<InactivityRule>(&scope, INACTIVITY).delete(),
                });
                RulesVersion::Inactivity
            }
            Change::Realigned => RulesVersion::Realigned,
        };
        self.write(Doc::new("all", &scope, KnownScope).overwrite(keys));
        // The first copy orders changes. A restore can leave the others out of step with it.
        let copy = |number: u8| Doc { version, ..Doc::new(&scope, &number.to_string(), latest.clone()) };
        self.save(&copy(0));
        (1..COPIES).for_each(|number| self.write(copy(number).overwrite(keys)));
        engine.forget_rules(&scope);
    }
}
