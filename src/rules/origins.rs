//! Which source declared each of a scope's policies and targets, and which have no resource at present.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Engine,
        store::control::{Doc, Document},
    },
    model::error::Result,
};

const NAME: &str = "rules";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RuleName {
    /// By its purpose.
    Policy(String),
    Target(String),
    Inactivity,
}

impl std::fmt::Display for RuleName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Policy(purpose) => write!(f, "policy {purpose}"),
            Self::Target(name) => write!(f, "target {name}"),
            Self::Inactivity => write!(f, "inactivity-policy"),
        }
    }
}

impl RuleName {
    pub fn has_no_resource(&self, scope: &str) -> String {
        format!(
            "the {self} of {scope} has no resource, and stays in force: apply it again, or if it is gone for good run `efface forget {self} --scope {scope}`"
        )
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Origins {
    /// For each rule, the identity of the source that last listed it.
    declared_by: BTreeMap<String, String>,
    /// As the controller last saw them.
    pub strays: BTreeSet<RuleName>,
}

impl Document for Origins {
    const KIND: &'static str = "origins";
}

impl Origins {
    pub fn was_declared_by(&self, rule: &RuleName, source: &str) -> bool {
        self.declared_by.get(&rule.to_string()).is_some_and(|known| known == source)
    }
}

pub async fn of(engine: &Engine, scope: &str) -> Result<Origins> {
    Ok(engine.doc(scope, NAME).await?.map(|doc| doc.body).unwrap_or_default())
}

async fn update(engine: &Engine, scope: &str, change: impl Fn(&mut Origins)) -> Result<()> {
    loop {
        let mut doc = engine.doc(scope, NAME).await?.unwrap_or_else(|| Doc::new(scope, NAME, Origins::default()));
        let before = doc.body.clone();
        change(&mut doc.body);
        if doc.body == before || engine.save(&doc).await? {
            return Ok(());
        }
    }
}

pub async fn note_declared(engine: &Engine, scope: &str, rule: &RuleName, source: &str) -> Result<()> {
    let declare = |origins: &mut Origins| {
        origins.declared_by.insert(rule.to_string(), source.into());
        origins.strays.remove(rule);
    };
    update(engine, scope, declare).await
}

pub(super) async fn note_removed(engine: &Engine, scope: &str, rule: &RuleName) -> Result<()> {
    let remove = |origins: &mut Origins| {
        origins.declared_by.remove(&rule.to_string());
        origins.strays.remove(rule);
    };
    update(engine, scope, remove).await
}

pub async fn note_strays(engine: &Engine, scope: &str, strays: &BTreeSet<RuleName>) -> Result<()> {
    update(engine, scope, |origins| origins.strays.clone_from(strays)).await
}
