//! The keys of the rows that a request keeps. Over the years a row can lose the person's names, and still be theirs.
//!
//! A key can be a name itself, so these are stored sealed, and go when no row is kept any more.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    catalog::TableId,
    plan::Plan,
    rows::{Row, RowId, Rows},
};
use crate::model::error::{Result, to_json};

/// So many fit in a stored item. Rows that are found by a name come first, and the rest can be found through them.
const MOST_BYTES: usize = 200_000;
const BYTES_AROUND_A_KEY: usize = 8;

/// By the table's full name.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptKeys(BTreeMap<String, KeptInTable>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct KeptInTable {
    columns: Vec<String>,
    /// Each row's claims, and its key. There are none in a table with no unique key.
    rows: Vec<(u32, Vec<String>)>,
}

fn key_columns(plan: &Plan, table: TableId) -> Vec<String> {
    plan.places[&table].key.iter().map(|column| plan.column(table, *column).name.clone()).collect()
}

fn has_own_rows(plan: &Plan, table: TableId) -> bool {
    plan.places.get(&table).is_some_and(|place| place.owning != 0)
}

impl KeptKeys {
    pub fn of(plan: &Plan, rows: &Rows, kept: impl Iterator<Item = RowId>) -> Self {
        let (mut tables, mut bytes) = (BTreeMap::new(), 0);
        for id in kept {
            let table = rows[id].table();
            let empty = || KeptInTable { columns: key_columns(plan, table), rows: vec![] };
            let known = tables.entry(table).or_insert_with(empty);
            if plan.places[&table].has_unique_key && bytes < MOST_BYTES {
                let key = Vec::from_iter(rows.key(id).into_iter().flatten().map(str::to_owned));
                bytes += BYTES_AROUND_A_KEY + to_json(&key).len();
                known.rows.push((rows[id].claims, key));
            }
        }
        Self(tables.into_iter().map(|(table, kept)| (plan.catalog.tables[table].full_name(), kept)).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A table that has been dropped has taken its rows along.
    fn tables<'a>(&'a self, plan: &'a Plan) -> impl Iterator<Item = (TableId, &'a KeptInTable)> {
        let tables = plan.catalog.tables.iter().enumerate();
        tables.filter_map(|(id, table)| Some((id, self.0.get(&table.full_name())?)))
    }

    /// The tables in which rows were kept, and that no target searches for a person's own rows any more.
    pub fn unlisted(&self, plan: &Plan) -> Vec<String> {
        let is_unlisted = |table: &TableId| !has_own_rows(plan, *table) && !plan.elsewhere.contains_key(table);
        self.tables(plan).map(|(table, _)| table).filter(is_unlisted).map(|table| plan.label(table)).collect()
    }

    /// Those that the search has not `found` to be the person's, each with the claims that it had.
    pub fn missing(&self, plan: &Plan, found: &Rows) -> Result<Rows> {
        let mut missing = Rows::new(plan);
        for (table, kept) in self.tables(plan) {
            if !has_own_rows(plan, table) || kept.columns != key_columns(plan, table) {
                continue;
            }
            for (claims, key) in &kept.rows {
                let key = Vec::from_iter(key.iter().cloned().map(Some));
                if !found.find(table, &key).is_some_and(|id| found.is_owned(plan, id)) {
                    let id = missing.add(table, &key, Row::default())?;
                    missing[id].claims = *claims;
                }
            }
        }
        Ok(missing)
    }
}
