//! Reading PostgreSQL's catalogue. A partitioned table is one table, unless a target names a partition.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    model::{
        error::Result,
        planner::catalog::{
            Catalog, Check, Column, ColumnId, Dialect, ForeignKey, Index, Kind, OnDelete, Table, TableId,
        },
    },
    targets::relational::session::{Named, Session, fields},
};

const TABLES: &str = "SELECT c.oid::text, n.nspname::text, c.relname::text, c.relkind::text, \
        CASE WHEN c.relispartition THEN pg_partition_root(c.oid)::oid::text END, \
        (c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid))::text, \
        (SELECT string_agg(inhparent::text, ' ') FROM pg_inherits WHERE inhrelid = c.oid AND NOT c.relispartition), \
        row_security_active(c.oid)::text, \
        has_schema_privilege(n.oid, 'USAGE')::text, has_table_privilege(c.oid, 'DELETE')::text, \
        ((n.nspname, c.relname) IN (SELECT schemaname, tablename FROM pg_publication_tables \
            JOIN pg_publication USING (pubname) WHERE pubupdate OR pubdelete) AND c.relreplident IN ('d', 'n') \
            AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary AND c.relreplident = 'd'))::text \
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
    WHERE c.relkind IN ('r', 'p', 'm', 'f') AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema' \
    ORDER BY n.nspname, c.relname";

/// For each type in use: the type under its domains.
const TYPES: &str = "WITH RECURSIVE chain (start, oid, typmod, required) AS ( \
        SELECT DISTINCT atttypid, atttypid, -1, false FROM pg_attribute WHERE attnum > 0 \
        UNION ALL SELECT start, typbasetype, greatest(typmod, typtypmod), required OR typnotnull \
        FROM chain JOIN pg_type t ON t.oid = chain.oid WHERE typtype = 'd') \
    SELECT start::text, typname::text, typcategory::text, format('%I.%I', nspname, typname), typmod::text, \
        required::text, (start <> t.oid)::text \
    FROM chain JOIN pg_type t ON t.oid = chain.oid JOIN pg_namespace n ON n.oid = typnamespace WHERE typtype <> 'd'";

const COLUMNS: &str = "SELECT attrelid::text, attname::text, attnum::text, atttypid::text, format_type(atttypid, atttypmod), \
        atttypmod::text, attnotnull::text, CASE WHEN attidentity = 'a' THEN '()' WHEN attgenerated <> '' THEN \
            (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum) END, \
        (attcollation IN (SELECT oid FROM pg_collation WHERE NOT collisdeterministic))::text, \
        has_column_privilege(attrelid, attnum, 'SELECT')::text, has_column_privilege(attrelid, attnum, 'UPDATE')::text \
    FROM pg_attribute JOIN pg_class c ON c.oid = attrelid \
    WHERE attnum > 0 AND NOT attisdropped AND c.relkind IN ('r', 'p', 'm', 'f') AND c.oid >= 16384 \
    ORDER BY attrelid, attnum";

/// The columns inside an expression are read from its stored tree. `NULLS NOT DISTINCT` came with PostgreSQL 15.
const INDEXES: &str = "SELECT indrelid::text, array_to_string((indkey::int2[])[0:indnkeyatts - 1], ' '), \
        CASE WHEN indkey[0] = 0 THEN pg_get_indexdef(indexrelid, 1, false) END, \
        CASE WHEN indexprs IS NOT NULL THEN \
            (SELECT string_agg(found[1], ' ') FROM regexp_matches(indexprs::text, ':varattno ([0-9]+)', 'g') found) END, \
        indisprimary::text, indisunique::text, (indpred IS NOT NULL)::text, \
        CASE WHEN indisunique AND NOT indisprimary THEN to_jsonb(i) ->> 'indnullsnotdistinct' END \
    FROM pg_index i WHERE indisvalid AND indrelid >= 16384 ORDER BY indexrelid";

const CONSTRAINTS: &str = "SELECT conrelid::text, conname::text, array_to_string(conkey, ' '), \
        CASE WHEN contype = 'c' THEN pg_get_expr(conbin, conrelid) END, confrelid::text, array_to_string(confkey, ' '), \
        confdeltype::text, confupdtype::text, condeferrable::text \
    FROM pg_constraint WHERE contype IN ('c', 'f') AND conrelid <> 0 ORDER BY conparentid <> 0, conname, oid";

const READ_ONLY: &str = "SELECT (pg_is_in_recovery() OR current_setting('default_transaction_read_only')::bool)::text";

fn kind_of(name: &str, category: &str) -> Kind {
    match (name, category) {
        ("int2" | "int4" | "int8", _) => Kind::Integer,
        ("numeric", _) => Kind::Decimal,
        ("float4" | "float8", _) => Kind::Float,
        ("uuid", _) => Kind::Uuid,
        ("bytea", _) => Kind::Binary,
        ("timestamp" | "timestamptz", _) => Kind::Timestamp,
        ("date", _) => Kind::Date,
        ("json" | "jsonb" | "xml" | "hstore", _) => Kind::Json,
        (_, "S") => Kind::Text,
        (_, "A" | "C" | "G" | "R") => Kind::Compound,
        _ => Kind::Other,
    }
}

#[derive(Default)]
struct Reading {
    catalog: Catalog,
    /// By oid. A partition leads to the table that stands for it.
    tables: BTreeMap<String, TableId>,
    /// The oids of the partitions that another table stands for.
    partitions: BTreeSet<String>,
    /// By a relation's oid and a column's number.
    column_names: BTreeMap<(String, String), String>,
    unreachable: BTreeSet<TableId>,
}

impl Reading {
    async fn tables(&mut self, session: &mut dyn Session, named: &Named) -> Result<()> {
        let rows: Vec<[String; 11]> = session.all(TABLES.into()).await?.into_iter().map(fields).collect();
        let is_named = |row: &[String; 11]| {
            let (schema, name) = (row[1].clone(), row[2].clone());
            schema == "public" && named.contains(&(None, name.clone())) || named.contains(&(Some(schema), name))
        };
        let taken_apart: BTreeSet<&String> = rows.iter().filter(|row| is_named(row)).map(|row| &row[4]).collect();
        for row in &rows {
            let [oid, schema, name, kind, root, has_heirs, _, has_policies, may_enter, may_delete, lacks_identity] =
                row;
            let is_whole = if root.is_empty() { !taken_apart.contains(oid) } else { taken_apart.contains(root) };
            if !is_whole && !is_named(row) {
                self.partitions.insert(oid.clone());
                continue;
            }
            let unfit = match kind.as_str() {
                "m" => Some("is a materialized view: refresh it after erasures, and name it in ignoreTables"),
                "f" => Some("is a foreign table: declare the database that holds it as a target"),
                _ if has_policies == "true" => {
                    Some("has row security, which would hide rows: give the database user BYPASSRLS")
                }
                _ if lacks_identity == "true" => {
                    Some("is published with no replica identity, so no row of it can be changed")
                }
                _ => None,
            };
            self.unreachable.extend((may_enter != "true").then_some(self.catalog.tables.len()));
            self.tables.insert(oid.clone(), self.catalog.tables.len());
            self.catalog.tables.push(Table {
                schema: schema.clone(),
                name: name.clone(),
                unfit: unfit.map(str::to_owned),
                hides_rows: has_policies == "true",
                has_heirs: has_heirs == "true",
                may_delete: may_delete == "true",
                ..Table::default()
            });
        }
        for [oid, _, _, _, _, _, parents, ..] in &rows {
            if let Some(table) = self.tables.get(oid) {
                let parents = parents.split_whitespace().filter_map(|parent| self.tables.get(parent));
                self.catalog.tables[*table].inherits = parents.copied().collect();
            }
        }
        for [oid, _, _, _, root, ..] in rows.iter().filter(|row| self.partitions.contains(&row[0])) {
            if let Some(table) = self.tables.get(root).copied() {
                self.tables.insert(oid.clone(), table);
            }
        }
        Ok(())
    }

    async fn columns(&mut self, session: &mut dyn Session) -> Result<()> {
        let types = session.all(TYPES.into()).await?.into_iter().map(fields::<7>);
        let types: BTreeMap<String, [String; 7]> = types.map(|row| (row[0].clone(), row)).collect();
        for row in session.all(COLUMNS.into()).await? {
            let [oid, name, number, type_oid, declared_type, modifier, required, generated, is_loose, read, update] =
                fields(row);
            self.column_names.insert((oid.clone(), number), name.clone());
            let table = self.tables.get(&oid).filter(|_| !self.partitions.contains(&oid));
            let Some((table, [_, base, category, quoted, base_modifier, base_required, has_domain])) =
                table.zip(types.get(&type_oid))
            else {
                continue;
            };
            let kind = kind_of(base, category);
            let modifier = [&modifier, base_modifier].iter().find_map(|text| text.parse::<usize>().ok());
            self.catalog.tables[*table].columns.push(Column {
                name,
                kind,
                compares_as: if kind == Kind::Integer { "int8".into() } else { quoted.clone() },
                declared_type,
                has_domain: has_domain == "true",
                // It counts four bytes of header.
                length: modifier.filter(|_| kind == Kind::Text).map(|modifier| modifier.saturating_sub(4)),
                is_nullable: required != "true" && base_required != "true",
                generated_by: Some(generated).filter(|expression| !expression.is_empty()),
                ignores_case: base == "citext" || is_loose == "true",
                ignores_padding: base == "bpchar",
                may_read: read == "true" && !self.unreachable.contains(table),
                may_update: update == "true",
            });
        }
        Ok(())
    }

    /// A partition may number its columns differently, so they go by name.
    fn numbered(&self, oid: &str, numbers: &str) -> Vec<Option<ColumnId>> {
        let column = |number: &str| {
            self.catalog.tables[*self.tables.get(oid)?].column(self.column_names.get(&(oid.into(), number.into()))?)
        };
        numbers.split_whitespace().map(column).collect()
    }

    async fn indexes(&mut self, session: &mut dyn Session) -> Result<()> {
        for row in session.all(INDEXES.into()).await? {
            let [oid, key, expression, inside, primary, unique, partial, nulls_collide] = fields(row);
            let Some(table) = self.tables.get(&oid).copied() else { continue };
            let columns = self.numbered(&oid, &key);
            let uses = columns.iter().copied().chain(self.numbered(&oid, &inside)).flatten().collect();
            self.catalog.tables[table].indexes.push(Index {
                columns,
                expression,
                uses,
                is_primary: primary == "true",
                is_unique: unique == "true",
                is_partial: partial == "true" || self.partitions.contains(&oid),
                nulls_collide: nulls_collide == "true",
            });
        }
        Ok(())
    }

    async fn constraints(&mut self, session: &mut dyn Session) -> Result<()> {
        let mut seen = BTreeSet::new();
        for row in session.all(CONSTRAINTS.into()).await? {
            let [oid, name, key, expression, parent_oid, parent_key, on_delete, on_update, deferrable] = fields(row);
            let Some(child) = self.tables.get(&oid).copied() else { continue };
            let child_columns: Vec<ColumnId> = self.numbered(&oid, &key).into_iter().flatten().collect();
            let Some(parent) = self.tables.get(&parent_oid).copied() else {
                if !expression.is_empty() && !self.partitions.contains(&oid) {
                    self.catalog.tables[child].checks.push(Check { name, expression, columns: child_columns });
                }
                continue;
            };
            let parent_columns: Vec<ColumnId> = self.numbered(&parent_oid, &parent_key).into_iter().flatten().collect();
            // Each partition has a copy of its table's keys.
            if !seen.insert((child, child_columns.clone(), parent, parent_columns.clone(), on_delete.clone())) {
                continue;
            }
            let on_delete = match on_delete.as_str() {
                "c" => OnDelete::Cascade,
                "n" | "d" => OnDelete::Unlink,
                "a" if deferrable == "true" => OnDelete::RefuseLater,
                _ => OnDelete::Refuse,
            };
            let follows_updates = ["c", "n", "d"].contains(&on_update.as_str());
            self.catalog.foreign_keys.push(ForeignKey {
                child,
                child_columns,
                parent,
                parent_columns,
                on_delete,
                follows_updates,
            });
        }
        Ok(())
    }
}

pub async fn read(session: &mut dyn Session, named: &Named) -> Result<Catalog> {
    let mut reading = Reading::default();
    reading.tables(session, named).await?;
    reading.columns(session).await?;
    reading.indexes(session).await?;
    reading.constraints(session).await?;
    let is_read_only = session.all(READ_ONLY.into()).await? == [[Some("true".into())]];
    Ok(Catalog { dialect: Dialect::Postgres, default_schema: "public".into(), is_read_only, ..reading.catalog })
}
