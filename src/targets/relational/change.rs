//! Masking and deleting rows by their keys, and looking at them again.

use std::collections::BTreeSet;

use super::{
    reader::Reader,
    sql::{Parameters, Source, chunks},
};
use crate::{
    engine::keys::Key,
    model::{
        error::{Error, Result},
        planner::{
            catalog::{ColumnId, Dialect, TableId},
            fates::Changes,
            matching::HASHED,
            plan::Masks,
            rows::{RowId, Rows},
            spec::ColumnFate,
        },
        words::targets::not_found_again,
    },
};

const HASHES_AT_A_TIME: usize = 450;
const MANY_DELETED: usize = 5_000;
const FEW_LEFT: usize = 50_000;

pub struct Changer<'a, 'b> {
    pub reader: &'a mut Reader<'b>,
    pub rows: &'a Rows,
    pub hash_key: &'a Key,
}

impl<'b> Changer<'_, 'b> {
    fn source(&self, table: TableId) -> Source<'b> {
        Source::new(&self.reader.plan.catalog, table, "")
    }

    /// Adds the condition for these rows to the start of a statement, and runs it.
    async fn run(&mut self, table: TableId, mut parameters: Parameters, start: String, ids: &[RowId]) -> Result<()> {
        let condition = parameters.has_key(self.source(table), &self.reader.plan.places[&table], self.rows, ids);
        self.reader.session.all(parameters.statement(format!("{start} WHERE {condition}"))).await.map(drop)
    }

    pub async fn apply(&mut self, changes: &Changes) -> Result<()> {
        let plan = self.reader.plan;
        let is_postgres = plan.catalog.dialect == Dialect::Postgres;
        if is_postgres {
            self.reader.session.run("SET CONSTRAINTS ALL DEFERRED").await?;
        } else {
            self.check_keys(changes).await?;
        }
        for ((table, masks), ids) in changes.updates.iter().chain(&changes.cycle_breaks) {
            for chunk in chunks(&plan.places[table], ids) {
                self.mask(*table, masks, chunk).await?;
            }
        }
        for (table, ids) in &changes.deletes {
            for chunk in chunks(&plan.places[table], ids) {
                let start = format!("DELETE FROM {}", plan.catalog.rows_of(*table));
                self.run(*table, Parameters::new(&plan.catalog), start, chunk).await?;
            }
        }
        if is_postgres {
            // Deferred triggers run now, so that the second look sees what they do.
            self.reader.session.run("SET CONSTRAINTS ALL IMMEDIATE").await?;
        }
        Ok(())
    }

    /// MySQL converts values without a word. A key that no longer found its row would look like a row that had gone.
    async fn check_keys(&mut self, changes: &Changes) -> Result<()> {
        for (table, ids) in &changes.deletes {
            if self.look_at(*table, ids).await?.0 != ids.len() {
                return Err(Error::unavailable(not_found_again(&self.reader.plan.label(*table))));
            }
        }
        Ok(())
    }

    /// Once a column of the key has changed, the rows can't be found. So all of those change in the last statement.
    async fn mask(&mut self, table: TableId, masks: &Masks, ids: &[RowId]) -> Result<()> {
        let (plan, source) = (self.reader.plan, self.source(table));
        let (mut parameters, mut assignments) = (Parameters::new(&plan.catalog), Vec::new());
        for (id, fate) in masks {
            let name = source.name(*id);
            let value = match (fate, plan.places[&table].key.iter().position(|part| part == id)) {
                (ColumnFate::Nullify, _) => "NULL".into(),
                (ColumnFate::Erased, _) => format!("CASE WHEN {name} IS NOT NULL THEN {} END", source.erased(*id)),
                (ColumnFate::Hash, Some(position)) => {
                    let values = ids.iter().filter_map(|row| self.rows.key(*row)[position]).map(str::to_owned);
                    self.hashed(&mut parameters, source, *id, &values.collect())
                }
                (ColumnFate::Hash, None) => {
                    self.hash_column(table, *id, ids).await?;
                    continue;
                }
            };
            assignments.push(format!("{name} = {value}"));
        }
        if assignments.is_empty() {
            return Ok(());
        }
        self.run(
            table,
            parameters,
            format!("UPDATE {} SET {}", plan.catalog.rows_of(table), assignments.join(", ")),
            ids,
        )
        .await
    }

    /// An expression that gives the hash of each of these values, and leaves a hash or any other value as it is.
    fn hashed(&self, parameters: &mut Parameters, source: Source, id: ColumnId, values: &BTreeSet<String>) -> String {
        let (name, column) = (source.name(id), source.catalog.column(source.table, id));
        let mut cases = format!("CASE WHEN NOT ({}) THEN {name}", source.is_unmasked(id, ColumnFate::Hash));
        for value in values {
            let hash = format!("{HASHED}{}", hex::encode(self.hash_key.hash::<16>(&[value])));
            cases +=
                &format!(" WHEN {} THEN {}", parameters.is_exactly(source, id, value), parameters.value(column, &hash));
        }
        format!("{cases} ELSE {name} END")
    }

    async fn hash_column(&mut self, table: TableId, id: ColumnId, ids: &[RowId]) -> Result<()> {
        let (plan, source) = (self.reader.plan, self.source(table));
        let (name, mut last) = (plan.catalog.rows_of(table), BTreeSet::new());
        loop {
            let mut parameters = Parameters::new(&plan.catalog);
            let rows = parameters.has_key(source, &plan.places[&table], self.rows, ids);
            let (text, unhashed) = (source.text(id), source.is_unmasked(id, ColumnFate::Hash));
            let select =
                format!("SELECT {text} FROM {name} WHERE {rows} AND {unhashed} ORDER BY 1 LIMIT {HASHES_AT_A_TIME}");
            let values = self.reader.session.all(parameters.statement(select)).await?;
            let values: BTreeSet<String> = values.into_iter().flatten().flatten().collect();
            // A trigger can undo the change for ever. The second look then says what is left.
            if values.is_empty() || values == last {
                return Ok(());
            }
            let mut parameters = Parameters::new(&plan.catalog);
            let start = format!(
                "UPDATE {name} SET {} = {}",
                source.name(id),
                self.hashed(&mut parameters, source, id, &values)
            );
            self.run(table, parameters, start, ids).await?;
            last = values;
        }
    }

    /// How many of the rows are still there, and how many of those lack a mask of theirs.
    async fn look_at(&mut self, table: TableId, ids: &[RowId]) -> Result<(usize, usize)> {
        let (plan, rows) = (self.reader.plan, self.rows);
        let (mut there, mut unmasked) = (0, 0);
        for chunk in chunks(&plan.places[&table], ids) {
            let mut seen = BTreeSet::new();
            let visited = self.reader.each(self.reader.by_key(table, rows, chunk), |_, row| {
                let id = rows.find(table, row.key());
                unmasked += usize::from(id.is_some_and(|id| rows[id].claims & row.unmasked(plan) != 0));
                seen.insert(id);
                Ok(())
            });
            visited.await?;
            there += seen.len();
        }
        Ok((there, unmasked))
    }

    /// Whether any of these deleted rows is there. Once a table is nearly empty, MySQL answers each statement by going
    /// through all that was deleted from it. So one that has lost many rows is read once, if little of it is left.
    async fn is_any_left(&mut self, table: TableId, ids: &[RowId]) -> Result<bool> {
        if self.reader.plan.catalog.dialect == Dialect::Mysql && ids.len() > MANY_DELETED {
            let (rows, mut read, mut left) = (self.rows, 0, BTreeSet::new());
            let visited = self.reader.each(self.reader.sample(table, FEW_LEFT), |_, row| {
                read += 1;
                left.extend(rows.find(table, row.key()));
                Ok(())
            });
            visited.await?;
            if read < FEW_LEFT {
                return Ok(ids.iter().any(|id| left.contains(id)));
            }
        }
        Ok(self.look_at(table, ids).await?.0 > 0)
    }

    /// A trigger or a rule can turn a change into something else.
    pub async fn look_again(&mut self, changes: &Changes) -> Result<()> {
        let (plan, rows) = (self.reader.plan, self.rows);
        let fault = |table: TableId, what: &str| {
            Err(Error::unavailable(format!(
                "rows of {} {what}, so nothing was changed: look at its triggers",
                plan.label(table)
            )))
        };
        for (table, ids) in &changes.deletes {
            if self.is_any_left(*table, ids).await? {
                return fault(*table, "were still there after they were deleted");
            }
        }
        for ((table, masks), ids) in &changes.updates {
            let place = &plan.places[table];
            let keeps_its_key = place.has_unique_key && !place.key.iter().any(|column| masks.contains_key(column));
            match self.look_at(*table, ids).await? {
                (_, 1..) => return fault(*table, "kept their values after they were masked"),
                (there, _) if keeps_its_key && there < ids.len() => {
                    return fault(*table, "that were to be masked were deleted");
                }
                _ => {}
            }
        }
        let is_kept = |id: &RowId| rows[*id].stay.binds() && plan.places[&rows[*id].table()].has_unique_key;
        for (table, ids) in rows.by_table(rows.ids().filter(is_kept)) {
            if self.look_at(table, &ids).await?.0 < ids.len() {
                return fault(table, "that have to be kept were deleted");
            }
        }
        Ok(())
    }
}
