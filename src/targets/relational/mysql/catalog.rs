//! Reading the catalogue of MySQL or MariaDB: the URL's database, those that a target names, and those that refer to them.

use std::collections::{BTreeMap, BTreeSet};

use super::Mysql;
use crate::{
    model::{
        error::Result,
        planner::catalog::{
            Catalog, Check, Column, ColumnId, Dialect, ForeignKey, Index, Kind, OnDelete, Table, TableId,
        },
    },
    targets::relational::{
        session::{Named, Session, fields},
        sql::Statement,
    },
};

const SERVER: &str = "SELECT DATABASE(), CAST(@@read_only AS CHAR), CAST(@@lower_case_table_names AS CHAR)";

const REFERRING_SCHEMAS: &str = "SELECT DISTINCT TABLE_SCHEMA, REFERENCED_TABLE_SCHEMA \
    FROM information_schema.KEY_COLUMN_USAGE WHERE TABLE_SCHEMA <> REFERENCED_TABLE_SCHEMA";

const TABLES: &str = "SELECT t.TABLE_NAME, t.TABLE_TYPE, t.ENGINE, e.TRANSACTIONS FROM information_schema.TABLES t \
    LEFT JOIN information_schema.ENGINES e ON e.ENGINE = t.ENGINE \
    WHERE t.TABLE_SCHEMA = ? AND t.TABLE_TYPE IN ('BASE TABLE', 'SYSTEM VERSIONED') ORDER BY 1";

const COLUMNS: &str = "SELECT TABLE_NAME, COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, CHARACTER_MAXIMUM_LENGTH, COLLATION_NAME, \
    IS_NULLABLE, GENERATION_EXPRESSION, PRIVILEGES FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = ? ORDER BY ORDINAL_POSITION";

/// Only MySQL has indexes on expressions, and a column for them.
const INDEXES: &str = "SELECT TABLE_NAME, INDEX_NAME, COLUMN_NAME, NON_UNIQUE, SUB_PART, EXPRESSION \
    FROM information_schema.STATISTICS WHERE TABLE_SCHEMA = ? ORDER BY SEQ_IN_INDEX";

const KEYS: &str = "SELECT TABLE_NAME, CONSTRAINT_NAME, COLUMN_NAME, REFERENCED_TABLE_SCHEMA, REFERENCED_TABLE_NAME, \
    REFERENCED_COLUMN_NAME FROM information_schema.KEY_COLUMN_USAGE \
    WHERE TABLE_SCHEMA = ? AND REFERENCED_TABLE_NAME IS NOT NULL ORDER BY ORDINAL_POSITION";

const ACTIONS: &str = "SELECT TABLE_NAME, CONSTRAINT_NAME, DELETE_RULE, UPDATE_RULE \
    FROM information_schema.REFERENTIAL_CONSTRAINTS WHERE CONSTRAINT_SCHEMA = ?";

const MARIADB_CHECKS: &str = "SELECT TABLE_NAME, CONSTRAINT_NAME, CHECK_CLAUSE FROM information_schema.CHECK_CONSTRAINTS WHERE CONSTRAINT_SCHEMA = ?";

const MYSQL_CHECKS: &str = "SELECT TABLE_NAME, CONSTRAINT_NAME, CHECK_CLAUSE FROM information_schema.CHECK_CONSTRAINTS \
    JOIN information_schema.TABLE_CONSTRAINTS USING (CONSTRAINT_SCHEMA, CONSTRAINT_NAME) \
    WHERE CONSTRAINT_SCHEMA = ? AND CONSTRAINT_TYPE = 'CHECK' AND ENFORCED = 'YES'";

fn kind_of(name: &str, declared: &str) -> Kind {
    match name {
        "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "bit" | "year" => Kind::Integer,
        "decimal" => Kind::Decimal,
        "float" | "double" => Kind::Float,
        "uuid" => Kind::Uuid,
        "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => Kind::Text,
        _ if ["binary(16)", "varbinary(16)"].contains(&declared) => Kind::BinaryUuid,
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" | "vector" => Kind::Binary,
        "datetime" | "timestamp" => Kind::Timestamp,
        "date" => Kind::Date,
        "json" => Kind::Json,
        _ if ["geom", "point", "linestring", "polygon"].iter().any(|shape| name.contains(shape)) => Kind::Compound,
        _ => Kind::Other,
    }
}

fn columns_in(table: &Table, expression: &str) -> Vec<ColumnId> {
    (0..table.columns.len())
        .filter(|id| expression.contains(&Dialect::Mysql.quoted(&table.columns[*id].name)))
        .collect()
}

/// A column's name has no case in MySQL.
fn column_named(table: &Table, name: &str) -> Option<ColumnId> {
    table.columns.iter().position(|column| column.name.to_lowercase() == name.to_lowercase())
}

struct Reading<'a> {
    session: &'a mut Mysql,
    catalog: Catalog,
    tables: BTreeMap<(String, String), TableId>,
    /// The server takes the names of tables in any letter case.
    folds_names: bool,
}

impl Reading<'_> {
    async fn of_schema<const N: usize>(&mut self, sql: &str, schema: &str) -> Result<Vec<[String; N]>> {
        let rows = self.session.all(Statement { values: vec![schema.into()], ..sql.into() }).await?;
        Ok(rows.into_iter().map(fields).collect())
    }

    fn key(&self, schema: &str, name: &str) -> (String, String) {
        if self.folds_names { (schema.to_lowercase(), name.to_lowercase()) } else { (schema.into(), name.into()) }
    }

    fn id(&self, schema: &str, name: &str) -> Option<TableId> {
        self.tables.get(&self.key(schema, name)).copied()
    }

    async fn tables(&mut self, schema: &str) -> Result<()> {
        for [name, kind, engine, has_transactions] in self.of_schema(TABLES, schema).await? {
            let unfit = match kind.as_str() {
                "SYSTEM VERSIONED" => Some("is system-versioned, and keeps the rows that are deleted from it".into()),
                _ if has_transactions != "YES" => Some(format!("has the engine {engine}, which has no transactions")),
                _ => None,
            };
            self.tables.insert(self.key(schema, &name), self.catalog.tables.len());
            self.catalog.tables.push(Table { schema: schema.into(), name, unfit, ..Table::default() });
        }
        for [table, name, base, declared_type, length, collation, nullable, generated, privileges] in
            self.of_schema(COLUMNS, schema).await?
        {
            let Some(table) = self.id(schema, &table) else { continue };
            let kind = kind_of(&base, &declared_type);
            let is_unsigned = kind == Kind::Integer && (declared_type.contains("unsigned") || base == "bit");
            self.catalog.tables[table].columns.push(Column {
                name,
                kind,
                has_domain: false,
                length: length.parse().ok().filter(|_| kind == Kind::Text),
                is_nullable: nullable == "YES",
                generated_by: Some(generated).filter(|expression| !expression.is_empty()),
                ignores_case: collation.ends_with("_ci"),
                ignores_padding: kind == Kind::Text && !collation.contains("_0900_") && !collation.contains("_nopad_"),
                may_read: privileges.contains("select"),
                may_update: privileges.contains("update"),
                compares_as: if is_unsigned { "unsigned".into() } else { collation },
                declared_type,
            });
        }
        Ok(())
    }

    async fn indexes(&mut self, schema: &str) -> Result<()> {
        let sql = if self.session.is_mariadb { INDEXES.replace("EXPRESSION", "NULL") } else { INDEXES.into() };
        let mut indexes: BTreeMap<(TableId, String), Index> = BTreeMap::new();
        for [table, name, column, repeats, prefix, expression] in self.of_schema(&sql, schema).await? {
            let Some(id) = self.id(schema, &table) else { continue };
            let (table, is_primary) = (&self.catalog.tables[id], name == "PRIMARY");
            let index = indexes.entry((id, name)).or_insert(Index {
                is_primary,
                is_unique: repeats == "0",
                ..Index::default()
            });
            index.columns.push(column_named(table, &column));
            index.uses.extend(column_named(table, &column).into_iter().chain(columns_in(table, &expression)));
            index.is_partial |= !prefix.is_empty();
        }
        indexes.into_iter().for_each(|((table, _), index)| self.catalog.tables[table].indexes.push(index));
        Ok(())
    }

    async fn checks(&mut self, schema: &str) -> Result<()> {
        let is_mariadb = self.session.is_mariadb;
        for [table, name, clause] in
            self.of_schema(if is_mariadb { MARIADB_CHECKS } else { MYSQL_CHECKS }, schema).await?
        {
            let Some(table) = self.id(schema, &table).map(|id| &mut self.catalog.tables[id]) else { continue };
            let expression = if is_mariadb { clause } else { clause.replace("\\'", "'") };
            let columns = columns_in(table, &expression);
            match columns.as_slice() {
                // This is all that MariaDB's `JSON` is.
                [id] if expression == format!("json_valid({})", Dialect::Mysql.quoted(&table.columns[*id].name)) => {
                    table.columns[*id].kind = Kind::Json;
                }
                _ => table.checks.push(Check { name, expression, columns }),
            }
        }
        Ok(())
    }

    async fn foreign_keys(&mut self, schema: &str) -> Result<()> {
        let actions = self.of_schema::<4>(ACTIONS, schema).await?.into_iter();
        let actions: BTreeMap<_, _> =
            actions.map(|[table, name, delete, update]| ((table, name), (delete, update))).collect();
        let mut keys: BTreeMap<(String, String), ForeignKey> = BTreeMap::new();
        for [table, name, column, parent_schema, parent, parent_column] in self.of_schema(KEYS, schema).await? {
            let Some((child, parent)) = self.id(schema, &table).zip(self.id(&parent_schema, &parent)) else { continue };
            let tables = &self.catalog.tables;
            let pair = column_named(&tables[child], &column).zip(column_named(&tables[parent], &parent_column));
            let Some((column, parent_column)) = pair else { continue };
            // MariaDB hides the actions from a user who may only read the table. To refuse is the safest guess.
            let (delete, update) = actions.get(&(table.clone(), name.clone())).cloned().unwrap_or_default();
            let on_delete = match delete.as_str() {
                "CASCADE" => OnDelete::Cascade,
                "SET NULL" => OnDelete::Unlink,
                _ => OnDelete::Refuse,
            };
            let follows_updates = ["CASCADE", "SET NULL"].contains(&update.as_str());
            let empty =
                ForeignKey { child, child_columns: vec![], parent, parent_columns: vec![], on_delete, follows_updates };
            let key = keys.entry((table, name)).or_insert(empty);
            key.child_columns.push(column);
            key.parent_columns.push(parent_column);
        }
        self.catalog.foreign_keys.extend(keys.into_values());
        Ok(())
    }
}

/// Whether a line of `SHOW GRANTS` lets the user read the whole of a database.
fn shows_all(grant: &str, database: &str) -> bool {
    let Some((privileges, object)) = grant.split_once(" ON ") else { return false };
    let object = object.replace('\\', "");
    (privileges.contains("SELECT") || privileges.contains("ALL PRIVILEGES"))
        && (object.starts_with("*.*") || object.starts_with(&format!("{}.*", Dialect::Mysql.quoted(database))))
}

pub async fn read(session: &mut Mysql, named: &Named) -> Result<Catalog> {
    let [database, read_only, folds] = fields(session.all(SERVER.into()).await?.pop().unwrap_or_default());
    let grants = session.all("SHOW GRANTS".into()).await?;
    let mut schemas: BTreeSet<String> =
        named.iter().filter_map(|(schema, _)| schema.clone()).chain([database.clone()]).collect();
    for [referring, referred] in session.all(REFERRING_SCHEMAS.into()).await?.into_iter().map(fields) {
        schemas.extend(schemas.contains(&referred).then_some(referring));
    }
    let catalog = Catalog {
        dialect: Dialect::Mysql,
        may_be_partial: !grants.iter().flatten().flatten().any(|grant| shows_all(grant, &database)),
        is_read_only: !["0", "OFF"].contains(&read_only.as_str()),
        default_schema: database,
        ..Catalog::default()
    };
    let mut reading = Reading { session, catalog, tables: BTreeMap::new(), folds_names: folds != "0" };
    for schema in &schemas {
        reading.tables(schema).await?;
    }
    for schema in &schemas {
        reading.indexes(schema).await?;
        reading.checks(schema).await?;
        reading.foreign_keys(schema).await?;
    }
    let Reading { session, mut catalog, .. } = reading;
    for (schema, name) in named {
        if let Some(table) = catalog.find(schema.as_deref(), name) {
            catalog.tables[table].may_delete =
                session.may_prepare(format!("DELETE FROM {}", catalog.quoted(table))).await?;
        }
    }
    Ok(catalog)
}
