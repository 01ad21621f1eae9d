//! Holding a target's tables against the database's catalogue.

use tokio_postgres::Client;

use super::failed;
use crate::model::{
    error::{Error, Result},
    target::{ColumnFate, PostgresTable},
};

const COLUMN: &str = "SELECT c.oid, format('%I.%I', tn.nspname, t.typname), t.typcategory = 'S', a.attnotnull, \
        EXISTS (SELECT FROM pg_index i WHERE i.indrelid = c.oid AND i.indkey[0] = a.attnum AND i.indisvalid), \
        CASE WHEN $4 THEN has_table_privilege(c.oid, 'DELETE') ELSE has_any_column_privilege(c.oid, 'UPDATE') END, \
        CASE WHEN a.atttypmod > 4 THEN a.atttypmod - 4 END \
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_attribute a ON a.attrelid = c.oid \
        JOIN pg_type t ON t.oid = a.atttypid JOIN pg_namespace tn ON tn.oid = t.typnamespace \
    WHERE n.nspname::text = $1 AND c.relname::text = $2 AND a.attname::text = $3 AND c.relkind IN ('r', 'p') AND NOT a.attisdropped";

pub struct Table {
    pub spec: PostgresTable,
    /// Quoted, with its schema.
    pub name: String,
    pub subject_type: String,
    pub indexed: bool,
    oid: u32,
}

pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

impl Table {
    /// The cast lets an index serve. The comparison as text keeps `007` from matching `7`.
    pub fn of_subject(&self) -> String {
        let (column, kind) = (quoted(&self.spec.subject_column), &self.subject_type);
        let exact = if kind == "pg_catalog.uuid" { "lower($1::text)" } else { "$1::text" };
        format!("{column} = $1::text::{kind} AND {column}::text = {exact}")
    }
}

async fn read_one(client: &Client, spec: &PostgresTable) -> Result<Table> {
    let (schema, name) = (spec.schema.as_deref().unwrap_or("public"), &spec.name);
    let column = async |column: &String| {
        let row = client.query_opt(COLUMN, &[&schema, name, column, &spec.columns.is_empty()]).await.map_err(failed)?;
        row.ok_or_else(|| Error::invalid(format!("there is no table {schema}.{name} with a column {column}")))
    };
    let subject = column(&spec.subject_column).await?;
    if !subject.get::<_, bool>(5) {
        return Err(Error::invalid(format!("the database user may not change {schema}.{name}")));
    }
    for (changed, fate) in &spec.columns {
        let row = column(changed).await?;
        let fits = |length| row.get::<_, bool>(2) && row.get::<_, Option<i32>>(6).is_none_or(|room| room >= length);
        let fault = match fate {
            ColumnFate::Nullify if row.get::<_, bool>(3) => "is NOT NULL, and cannot be nullified",
            ColumnFate::Erased if !fits(8) => "must be text of 8 characters or more to be Erased",
            ColumnFate::Hash if !fits(39) => "must be text of 39 characters or more to hold a Hash",
            _ => continue,
        };
        return Err(Error::invalid(format!("{name}.{changed} {fault}")));
    }
    let name = format!("{}.{}", quoted(schema), quoted(name));
    Ok(Table { spec: spec.clone(), name, oid: subject.get(0), subject_type: subject.get(1), indexed: subject.get(4) })
}

/// The tables, each before those that it refers to.
pub async fn read(client: &Client, specs: &[PostgresTable]) -> Result<Vec<Table>> {
    let mut left = Vec::new();
    for spec in specs {
        left.push(read_one(client, spec).await?);
    }
    let oids: Vec<u32> = left.iter().map(|table| table.oid).collect();
    let sql = "SELECT conrelid, confrelid FROM pg_constraint WHERE contype = 'f' AND conrelid <> confrelid AND conrelid = ANY($1)";
    let references: Vec<(u32, u32)> =
        client.query(sql, &[&oids]).await.map_err(failed)?.iter().map(|row| (row.get(0), row.get(1))).collect();
    let mut ordered = Vec::new();
    while !left.is_empty() {
        let referred_to = |table: &Table| left.iter().any(|other| references.contains(&(other.oid, table.oid)));
        // In a cycle the declared order stands, and the constraints must be deferrable.
        let next = left.iter().position(|table| !referred_to(table)).unwrap_or(0);
        ordered.push(left.remove(next));
    }
    Ok(ordered)
}
