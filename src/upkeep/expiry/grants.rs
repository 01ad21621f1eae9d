//! What a policy's brake hands to the tables' brakes: the rows that were counted when its period was last shortened.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Engine,
        store::control::{Doc, Document},
    },
    model::{
        error::Result,
        rules::{
            Rules,
            expiry::{Lifetime, RowsByTable},
            policy::Terms,
        },
        target::Target,
        time::Millis,
    },
};

/// It is named after the purpose. A table takes its share once.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Grant {
    pub given_at: Millis,
    lifetime: Lifetime,
    rows: RowsByTable,
}

impl Document for Grant {
    const KIND: &'static str = "expiry-grant";
}

impl Grant {
    pub fn rows_in(&self, target: &str, table: &str) -> u64 {
        self.rows.get(target).and_then(|tables| tables.get(table)).copied().unwrap_or(0)
    }
}

/// Call it before each shorter period is stored, also with no rows, so that no earlier grant can serve for this one.
pub async fn grant(engine: &Engine, scope: &str, purpose: &str, terms: &Terms, rows: RowsByTable) -> Result<()> {
    let Some(lifetime) = Lifetime::under(terms) else { return Ok(()) };
    let grant = Doc::new(scope, purpose, Grant { given_at: engine.now(), lifetime, rows });
    engine.write(&[grant.overwrite(&engine.keys)]).await.map(drop)
}

/// By purpose, those that were counted for the periods that the target's tables have now.
pub(super) async fn of(
    engine: &Engine,
    scope: &str,
    target: &Target,
    rules: &Rules,
) -> Result<BTreeMap<String, Grant>> {
    let tables = target.expiring_tables(rules);
    let mut grants = BTreeMap::new();
    for purpose in BTreeSet::from_iter(tables.values().flat_map(|table| table.lifetimes.keys())) {
        let Some(Doc { body: grant, .. }) = engine.doc::<Grant>(scope, purpose).await? else { continue };
        if Lifetime::under(&rules.policy(purpose)?.terms).as_ref() == Some(&grant.lifetime) {
            grants.insert(purpose.clone(), grant);
        }
    }
    Ok(grants)
}
