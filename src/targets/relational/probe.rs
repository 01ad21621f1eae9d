//! Having the server hold an entry's masks against check constraints and domains, without changing a row.

use super::{session::Session, sql::Source};
use crate::model::{
    error::Result,
    planner::{
        catalog::{Check, ColumnId, Dialect},
        matching::HASHED,
        plan::{Entry, Plan},
        spec::ColumnFate,
    },
};

#[derive(Default)]
pub struct Findings {
    pub faults: Vec<String>,
    pub warnings: Vec<String>,
}

fn sample_of(source: Source, id: ColumnId, fate: ColumnFate) -> String {
    let value = match fate {
        ColumnFate::Nullify => "NULL".into(),
        ColumnFate::Erased => source.erased(id),
        ColumnFate::Hash => format!("'{HASHED}{}'", "0f".repeat(16)),
    };
    match source.catalog.dialect {
        Dialect::Postgres => format!("CAST({value} AS {})", source.catalog.column(source.table, id).declared_type),
        Dialect::Mysql => value,
    }
}

/// Whether it gives a row. None if the server refuses it.
async fn attempt(session: &mut dyn Session, select: &str) -> Result<Option<bool>> {
    session.run("SAVEPOINT probe").await?;
    let rows = session.all(select.into()).await;
    session.run("ROLLBACK TO SAVEPOINT probe").await?;
    Ok(rows.ok().map(|rows| !rows.is_empty()))
}

/// A constraint on other columns too is tried on some of the table's rows.
fn violations(source: Source, entry: &Entry, check: &Check, is_whole: bool) -> String {
    let masked = check.columns.iter().map(|id| match entry.masks.get(id) {
        Some(fate) => format!("{} AS {}", sample_of(source, *id, *fate), source.name(*id)),
        None => source.name(*id),
    });
    let from = if is_whole { String::new() } else { format!(" FROM {} LIMIT 1000", source.declared()) };
    format!(
        "SELECT 'y' FROM (SELECT {}{from}) masked WHERE NOT ({}) LIMIT 1",
        Vec::from_iter(masked).join(", "),
        check.expression
    )
}

pub async fn masks(session: &mut dyn Session, plan: &Plan) -> Result<Findings> {
    let mut findings = Findings::default();
    for entry in &plan.entries {
        let (source, table) = (Source::new(&plan.catalog, entry.table, ""), &plan.catalog.tables[entry.table]);
        for (id, fate) in entry.masks.iter().filter(|(id, _)| table.columns[**id].has_domain) {
            if attempt(session, &format!("SELECT {}::text", sample_of(source, *id, *fate))).await?.is_none() {
                let (label, domain) = (plan.catalog.column_label(entry.table, *id), &table.columns[*id].declared_type);
                findings.faults.push(format!("{label} has the type {domain}, which refuses {fate:?}"));
            }
        }
        let is_masked = |id: &ColumnId| entry.masks.contains_key(id);
        for check in table.checks.iter().filter(|check| check.columns.iter().any(is_masked)) {
            let is_whole = check.columns.iter().all(is_masked);
            if attempt(session, &violations(source, entry, check, is_whole)).await? == Some(true) {
                let cause = format!("the constraint {} of {} refuses the masks", check.name, plan.label(entry.table));
                match is_whole {
                    true => findings.faults.push(cause),
                    false => findings.warnings.push(format!("In some rows, {cause}. An erasure of those would fail.")),
                }
            }
        }
    }
    Ok(findings)
}
