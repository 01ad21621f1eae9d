//! Policies and targets that the source does not list.
//!
//! Absence is not intent. A rule is removed only if the very source that declared it has stopped listing it. A new
//! cluster, new CRDs and an empty folder never had it, so there it stays in force, and is reported.

use std::collections::BTreeSet;

use super::{Object, Reconciler, resources::Kind};
use crate::{
    model::{error::Result, rules::Rules},
    rules::{
        self,
        origins::{self, RuleName},
    },
};

pub(super) fn unlisted(rules: &Rules, listed: &[Object]) -> BTreeSet<RuleName> {
    let of = |kind| listed.iter().filter(move |object| object.kind == kind);
    let policies = rules.live_policies().filter(|policy| {
        !of(Kind::RetentionPolicy).any(|object| match object.spec["purpose"].as_str() {
            Some(purpose) => purpose == policy.purpose,
            None => object.name == policy.resource,
        })
    });
    let targets = rules.targets.keys().filter(|name| !of(Kind::DataTarget).any(|object| object.name == **name));
    let policies = policies.map(|policy| RuleName::Policy(policy.purpose.clone()));
    let inactivity = rules.inactivity.iter().filter(|_| of(Kind::InactivityPolicy).next().is_none());
    policies.chain(targets.cloned().map(RuleName::Target)).chain(inactivity.map(|_| RuleName::Inactivity)).collect()
}

fn kind_of(rule: &RuleName) -> Kind {
    match rule {
        RuleName::Policy(_) => Kind::RetentionPolicy,
        RuleName::Target(_) => Kind::DataTarget,
        RuleName::Inactivity => Kind::InactivityPolicy,
    }
}

impl Reconciler {
    pub(super) async fn note_declared(&self, scope: &str, rule: RuleName) -> Result<()> {
        let Some(source) = self.source.identity(kind_of(&rule)) else { return Ok(()) };
        origins::note_declared(&self.engine, scope, &rule, &source).await
    }

    /// Removes the policies and targets whose resources were deleted, and notes those that never had one here. Holds
    /// always stay.
    pub async fn prune(&self, scope: &str) -> Result<()> {
        let engine = &self.engine;
        if !self.source.serves(scope) || engine.is_halted() {
            return Ok(());
        }
        // A rule is stored after it is listed, so in this order none is taken for deleted because it is new.
        let known = origins::of(engine, scope).await?;
        let rules = engine.rules(scope).await?;
        let mut listed = self.source.list(Kind::RetentionPolicy, scope).await?;
        listed.extend(self.source.list(Kind::DataTarget, scope).await?);

        if rules.inactivity.is_some() {
            listed.extend(self.source.list(Kind::InactivityPolicy, scope).await?);
        }
        let mut strays = BTreeSet::new();
        for rule in unlisted(&rules, &listed) {
            let source = self.source.identity_now(kind_of(&rule)).await?;
            if source.is_some_and(|source| known.was_declared_by(&rule, &source)) {
                self.in_turn(rules::remove_rule(engine, &engine.system(scope), &rule)).await?;
                tracing::info!(scope, "{rule} was removed, since its resource is gone");
                continue;
            }
            if self.is_first_sight(&format!("stray {scope} {rule}")) {
                tracing::warn!(scope, "{}", rule.has_no_resource(scope));
            }
            strays.insert(rule);
        }
        engine.metrics().note_strays(scope, strays.len());
        if strays != known.strays {
            origins::note_strays(engine, scope, &strays).await?;
        }
        Ok(())
    }

    /// What is done for each scope now and then, whether or not anything is due in it.
    pub async fn survey(&self, scope: &str) -> Result<()> {
        let synced = self.sync(scope).await;
        self.prune(scope).await?;
        synced.map(drop)
    }
}
