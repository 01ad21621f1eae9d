//! For tests: a catalogue, a spec and the rows that a search would have found, with no server.
//!
//! Every table has the columns `id`, `who` and `note`, and one more for each of its foreign keys, named after the parent.
//! A row is written as `table/id`.

use serde_json::{Value, json};

use super::{
    catalog::{Catalog, Column, ForeignKey, Index, Kind, OnDelete, Table, TableId},
    fates::{self, Changes},
    plan::{LinkId, Masks, Plan},
    rows::{Edge, Row, RowId, Rows},
};
use crate::model::{
    rules::{Hold, ground::Protection},
    target::guard::RowDoubt,
    time::Millis,
};

/// A foreign key, from a child table to a parent.
#[derive(Clone, Copy)]
pub struct Key {
    child: &'static str,
    parent: &'static str,
    on_delete: OnDelete,
    is_nullable: bool,
}

pub fn required(child: &'static str, parent: &'static str, on_delete: OnDelete) -> Key {
    Key { child, parent, on_delete, is_nullable: false }
}

pub fn nullable(child: &'static str, parent: &'static str, on_delete: OnDelete) -> Key {
    Key { child, parent, on_delete, is_nullable: true }
}

/// An entry that finds rows by the subject id, and deletes them.
pub fn by_id(table: &str) -> Value {
    json!({"name": table, "subjectColumn": "who"})
}

pub fn through(table: &str, other: &str) -> Value {
    json!({"name": table, "through": {"table": other}})
}

pub fn masking(mut entry: Value, column: &str) -> Value {
    entry["columns"] = json!({column: "Nullify"});
    entry
}

pub fn minimum_until(until: Millis) -> Protection {
    Protection::minimum_retention("Tax law", until)
}

pub fn hold() -> Protection {
    Hold { name: "case".into(), ..Hold::default() }.protection()
}

fn column(name: &str, kind: Kind, is_nullable: bool) -> Column {
    Column { name: name.into(), kind, is_nullable, may_read: true, may_update: true, ..Column::default() }
}

fn table_named(catalog: &mut Catalog, name: &str) -> TableId {
    if let Some(table) = catalog.find(None, name) {
        return table;
    }
    let columns =
        vec![column("id", Kind::Integer, false), column("who", Kind::Integer, true), column("note", Kind::Text, true)];
    let primary = Index { columns: vec![Some(0)], is_primary: true, is_unique: true, ..Index::default() };
    let table = Table { name: name.into(), columns, indexes: vec![primary], may_delete: true, ..Table::default() };
    catalog.tables.push(table);
    catalog.tables.len() - 1
}

pub struct Scene {
    pub plan: Plan,
    pub rows: Rows,
}

impl Scene {
    pub fn new(keys: &[Key], entries: &[Value]) -> Self {
        Self::ignoring(&[], keys, entries)
    }

    pub fn ignoring(ignored: &[&str], keys: &[Key], entries: &[Value]) -> Self {
        let mut catalog = Catalog::default();
        for entry in entries {
            table_named(&mut catalog, entry["name"].as_str().unwrap());
        }
        for key in keys {
            let (child, parent) = (table_named(&mut catalog, key.child), table_named(&mut catalog, key.parent));
            let columns = &mut catalog.tables[child].columns;
            columns.push(column(key.parent, Kind::Integer, key.is_nullable));
            catalog.foreign_keys.push(ForeignKey {
                child,
                child_columns: vec![columns.len() - 1],
                parent,
                parent_columns: vec![0],
                on_delete: key.on_delete,
                follows_updates: false,
            });
        }
        let spec = json!({"secretRef": {"name": "db"}, "tables": entries, "ignoreTables": ignored});
        let plan = Plan::new(catalog, &serde_json::from_value(spec).unwrap(), vec![]).unwrap();
        Self { rows: Rows::new(&plan), plan }
    }

    /// Adds it, as nobody's, if it is new.
    pub fn row(&mut self, name: &str) -> RowId {
        let (table, id) = name.split_once('/').unwrap();
        let (table, key) = (self.plan.catalog.find(None, table).unwrap(), [Some(id.to_owned())]);
        self.rows.find(table, &key).unwrap_or_else(|| self.rows.add(table, &key, Row::default()).unwrap())
    }

    pub fn name(&self, id: RowId) -> String {
        format!("{}/{}", self.plan.label(self.rows[id].table()), self.rows.key(id)[0].unwrap())
    }

    fn claim(&mut self, id: RowId, through: RowId) {
        let entry_id = self.plan.places[&self.rows[id].table()].entries[0];
        let (entry, row) = (&self.plan.entries[entry_id], &mut self.rows[id]);
        row.claims |= entry.bit;
        if !entry.masks.is_empty() {
            row.unmasked |= entry.bit;
        }
        (row.found_by, row.found_through, row.names_them) = (entry_id as u16, through, id == through);
    }

    /// The first entry of its table has found it by the subject id.
    pub fn named(mut self, row: &str) -> Self {
        let id = self.row(row);
        self.claim(id, id);
        self
    }

    /// The first entry of its table has found it through the other row.
    pub fn found_through(mut self, row: &str, other: &str) -> Self {
        let (id, origin) = (self.row(row), self.row(other));
        self.claim(id, origin);
        if self.link(id, origin).is_some() { self.refers(row, other) } else { self.refers(other, row) }
    }

    fn link(&self, child: RowId, parent: RowId) -> Option<LinkId> {
        let tables = (self.rows[child].table(), self.rows[parent].table());
        self.plan.links.iter().position(|link| (link.child, link.parent) == tables)
    }

    pub fn refers(mut self, child: &str, parent: &str) -> Self {
        let (child, parent) = (self.row(child), self.row(parent));
        let link = self.link(child, parent).expect("the plan follows no such link");
        self.rows.edges[link].push(Edge { child, parent });
        self
    }

    pub fn protected(mut self, row: &str, protection: Protection) -> Self {
        let id = self.row(row);
        self.rows[id].stay = self.rows[id].stay.longer(self.rows.stay_for(protection));
        self
    }

    pub fn doubted(mut self, row: &str, doubt: RowDoubt) -> Self {
        let id = self.row(row);
        self.rows[id].stay = self.rows[id].stay.longer(self.rows.stay_in_doubt(doubt));
        self
    }

    pub fn decide(&mut self) -> Changes {
        fates::decide(&self.plan, &mut self.rows)
    }

    /// In the order in which they are run: "null note in users/1; delete orders/1 orders/2".
    pub fn statements(&self, changes: &Changes) -> String {
        let names = |ids: &[RowId]| Vec::from_iter(ids.iter().map(|id| self.name(*id))).join(" ");
        let update = |((table, masks), ids): (&(TableId, Masks), &Vec<RowId>)| {
            let columns = Vec::from_iter(masks.keys().map(|id| self.plan.column(*table, *id).name.as_str()));
            format!("null {} in {}", columns.join(" "), names(ids))
        };
        let updates = changes.updates.iter().chain(&changes.cycle_breaks).map(update);
        let deletes = changes.deletes.iter().map(|(_, ids)| format!("delete {}", names(ids)));
        Vec::from_iter(updates.chain(deletes)).join("; ")
    }
}
