//! What the controller's last check of each target has shown, for the replicas that cannot read a status.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Engine,
        store::control::{Doc, Document},
    },
    model::error::Result,
};

const MOST_TABLES: usize = 2000;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Coverage {
    pub uncovered: Vec<String>,
    /// Why it could not be reached, or is not as declared.
    pub fault: Option<String>,
}

impl Document for Coverage {
    const KIND: &'static str = "coverage";
}

/// `uncovered` is None if the check did not get that far, and what was known then stands.
pub async fn note(
    engine: &Engine,
    scope: &str,
    target: &str,
    uncovered: Option<&[String]>,
    fault: Option<String>,
) -> Result<()> {
    let stored = engine.doc::<Coverage>(scope, target).await?.map(|doc| doc.body);
    let known = || stored.as_ref().map(|stored| stored.uncovered.clone()).unwrap_or_default();
    let coverage = Coverage {
        uncovered: uncovered.map_or_else(known, |tables| tables.iter().take(MOST_TABLES).cloned().collect()),
        fault,
    };
    if stored.as_ref() != Some(&coverage) {
        engine.write(&[Doc::new(scope, target, coverage).overwrite(&engine.keys)]).await?;
    }
    Ok(())
}

/// By target.
pub async fn all(engine: &Engine, scope: &str) -> Result<BTreeMap<String, Coverage>> {
    let docs = engine.store.all_docs::<Coverage>(&engine.keys, scope).await?;
    Ok(docs.into_iter().map(|doc| (doc.key.name().to_owned(), doc.body)).collect())
}
