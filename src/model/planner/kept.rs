//! The keys of the rows that a request keeps. Over the years a row can lose the person's names, and still be theirs.
//!
//! A key can be a name itself, so these are stored sealed, and go when no row is kept any more.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    catalog::TableId,
    plan::Plan,
    rows::{Row, RowId, Rows},
};
use crate::model::error::{Result, to_json};

/// So many fit in a stored item. Rows that are found by a name come first, and the rest can be found through them.
const MOST_BYTES: usize = 200_000;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptKeys {
    /// By the table's full name.
    tables: BTreeMap<String, KeptInTable>,
    /// The labels of tables whose kept rows could not all be followed. Each stays here until a person has confirmed it.
    pub lost: BTreeSet<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct KeptInTable {
    label: String,
    columns: Vec<String>,
    /// There are none in a table with no unique key.
    keys: BTreeSet<Vec<String>>,
}

fn key_columns(plan: &Plan, table: TableId) -> Vec<String> {
    plan.places[&table].key.iter().map(|column| plan.column(table, *column).name.clone()).collect()
}

fn has_own_rows(plan: &Plan, table: TableId) -> bool {
    plan.places.get(&table).is_some_and(|place| place.owning != 0)
}

impl KeptInTable {
    fn has_the_key_of(&self, plan: &Plan, table: TableId) -> bool {
        has_own_rows(plan, table) && plan.places[&table].has_unique_key && self.columns == key_columns(plan, table)
    }
}

impl KeptKeys {
    pub fn of(plan: &Plan, rows: &Rows, kept: impl Iterator<Item = RowId>, lost: BTreeSet<String>) -> Self {
        let (mut tables, mut bytes) = (BTreeMap::new(), 0);
        for id in kept {
            let table = rows[id].table();
            let empty =
                || KeptInTable { label: plan.label(table), columns: key_columns(plan, table), keys: BTreeSet::new() };
            let known = tables.entry(table).or_insert_with(empty);
            if plan.places[&table].has_unique_key && bytes < MOST_BYTES {
                let key = Vec::from_iter(rows.key(id).into_iter().flatten().map(str::to_owned));
                bytes += to_json(&key).len() + ",".len();
                known.keys.insert(key);
            }
        }
        let tables = tables.into_iter().map(|(table, kept)| (plan.catalog.tables[table].full_name(), kept)).collect();
        Self { tables, lost }
    }

    /// Adds what another request has kept.
    pub fn merge(&mut self, other: Self) {
        self.lost.extend(other.lost);
        for (name, theirs) in other.tables {
            let own = self.tables.entry(name).or_insert_with(|| theirs.clone());
            if own.columns == theirs.columns {
                own.keys.extend(theirs.keys);
            } else {
                self.lost.insert(theirs.label);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.lost.is_empty()
    }

    /// Those that the catalogue still has.
    fn tables<'a>(&'a self, plan: &'a Plan) -> impl Iterator<Item = (TableId, &'a KeptInTable)> {
        let tables = plan.catalog.tables.iter().enumerate();
        tables.filter_map(|(id, table)| Some((id, self.tables.get(&table.full_name())?)))
    }

    /// The tables in which rows were kept, and that the target no longer searches for a person's own rows.
    pub fn unlisted(&self, plan: &Plan) -> Vec<String> {
        let tables = self.tables(plan).map(|(table, _)| table);
        tables.filter(|table| !has_own_rows(plan, *table)).map(|table| plan.label(table)).collect()
    }

    /// Those that are `lost` already, and those with a new key or name. A table that has gone may only be renamed.
    pub fn out_of_reach(&self, plan: &Plan) -> BTreeSet<String> {
        let mut labels = BTreeSet::from_iter(self.tables.values().map(|kept| kept.label.clone()));
        for (table, kept) in self.tables(plan) {
            if kept.keys.is_empty() || kept.has_the_key_of(plan, table) {
                labels.remove(&kept.label);
            }
        }
        &labels | &self.lost
    }

    /// Those that the search has not `found` to be the person's.
    pub fn missing(&self, plan: &Plan, found: &Rows) -> Result<Rows> {
        let mut missing = Rows::new(plan);
        for (table, kept) in self.tables(plan).filter(|(table, kept)| kept.has_the_key_of(plan, *table)) {
            for key in &kept.keys {
                let key = Vec::from_iter(key.iter().cloned().map(Some));
                if !found.has_owned(plan, table, &key) {
                    missing.add(table, &key, Row::default())?;
                }
            }
        }
        Ok(missing)
    }
}
