//! Guessing, from names and foreign keys alone, which references make a row a person's own.
//!
//! In doubt a reference only mentions them. An erasure then unlinks the row, or asks, and deletes nothing of another's.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{
    person::identifier::Identifier,
    planner::{
        catalog::{Catalog, Column, ColumnId, ForeignKey, OnDelete, TableId},
        naming,
    },
};

pub struct Ownership<'a> {
    pub catalog: &'a Catalog,
    pub subject: TableId,
    /// The tables that have rows of the person's own, in the order in which they were come to.
    pub tables: Vec<TableId>,
    /// For each table, its foreign keys, and those of them that make its rows theirs.
    keys: BTreeMap<TableId, Vec<&'a ForeignKey>>,
    owning: BTreeMap<TableId, Vec<&'a ForeignKey>>,
}

impl<'a> Ownership<'a> {
    pub fn new(catalog: &'a Catalog, subject: TableId) -> Self {
        let mut keys: BTreeMap<TableId, Vec<&ForeignKey>> = BTreeMap::new();
        catalog.foreign_keys.iter().for_each(|key| keys.entry(key.child).or_default().push(key));
        let mut this = Self { catalog, subject, tables: vec![subject], keys, owning: BTreeMap::new() };
        let by_parent = catalog.keys_by_parent();
        this.spread(&by_parent, 0);
        // A table of guests or subscribers has people in it too. One of suppliers, say, has much that hangs from it.
        let known = this.tables.len();
        for (id, table) in catalog.tables.iter().enumerate() {
            let is_of_people = by_parent[id].is_empty() || naming::is_of_people(&table.name);
            let has_address = this.identifiers(id, true).any(|(_, kind)| kind == Identifier::EMAIL);
            if has_address && is_of_people && table.unfit.is_none() && !table.is_heir() && !this.tables.contains(&id) {
                this.tables.push(id);
            }
        }
        this.spread(&by_parent, known);
        this.keep_the_clearest();
        this
    }

    fn spread(&mut self, by_parent: &[Vec<&'a ForeignKey>], mut next: usize) {
        let mut seen: BTreeSet<TableId> = self.tables.iter().copied().collect();
        while let Some(table) = self.tables.get(next).copied() {
            for key in &by_parent[table] {
                if self.seems_to_own(key) {
                    self.owning.entry(key.child).or_default().push(key);
                    self.tables.extend(seen.insert(key.child).then_some(key.child));
                }
            }
            next += 1;
        }
    }

    /// An order's line belongs to the order, and only mentions the product.
    fn keep_the_clearest(&mut self) {
        let position: BTreeMap<TableId, usize> = self.tables.iter().copied().zip(0..).collect();
        for (table, keys) in self.owning.clone() {
            let is_clear = |key: &&ForeignKey| self.names_owner(key) || self.is_part(key) || key.parent == self.subject;
            let clearest: Vec<&ForeignKey> = keys.iter().copied().filter(is_clear).collect();
            let by_a_parent =
                |key: &&ForeignKey| key.parent != self.subject && position[&key.parent] < position[&table];
            if clearest.iter().any(by_a_parent) {
                self.owning.insert(table, clearest);
            }
        }
    }

    pub fn keys_of(&self, table: TableId) -> &[&'a ForeignKey] {
        self.keys.get(&table).map_or(&[], Vec::as_slice)
    }

    pub fn owning_keys(&self, table: TableId) -> &[&'a ForeignKey] {
        self.owning.get(&table).map_or(&[], Vec::as_slice)
    }

    /// The position of the column that says most about a key. Those before it tend to name a tenant, and a time is
    /// there for the sake of partitions.
    pub fn telling_part(&self, key: &ForeignKey) -> usize {
        let columns = || key.child_columns.iter().map(|column| self.catalog.column(key.child, *column));
        let named = columns().rposition(|column| naming::is_named_after(&column.name, self.table_name(key.parent)));
        named.or_else(|| columns().rposition(Column::can_hold_names)).unwrap_or(key.child_columns.len() - 1)
    }

    pub fn column_name(&self, key: &ForeignKey) -> &'a str {
        &self.catalog.column(key.child, key.child_columns[self.telling_part(key)]).name
    }

    fn table_name(&self, table: TableId) -> &'a str {
        &self.catalog.tables[table].name
    }

    pub fn is_optional(&self, key: &ForeignKey) -> bool {
        !self.catalog.columns_to_unlink(key.child, &key.child_columns).is_empty()
    }

    pub fn names_owner(&self, key: &ForeignKey) -> bool {
        let column = self.column_name(key);
        (naming::is_owner(column, self.table_name(self.subject))
            || naming::is_writer(column, self.table_name(key.child)))
            && (key.parent == self.subject || naming::is_of_people(self.table_name(key.parent)))
    }

    fn is_part(&self, key: &ForeignKey) -> bool {
        naming::is_part_of(self.table_name(key.child), self.table_name(key.parent))
    }

    fn seems_to_own(&self, key: &ForeignKey) -> bool {
        let (column, parent) = (self.column_name(key), self.table_name(key.parent));
        let is_named_after = naming::is_named_after(column, parent);
        let is_its_table = key.parent == self.subject && is_named_after;
        let goes_with_staff = naming::is_staff(column) && key.on_delete == OnDelete::Cascade;
        let is_an_actor = naming::is_actor(column) && !is_its_table && !goes_with_staff;
        if key.child == key.parent
            || key.child == self.subject
            || is_an_actor
            || naming::is_of_groups(self.table_name(key.child)) && !self.is_part(key)
        {
            return false;
        }
        let others = || self.keys_of(key.child).iter().filter(|other| **other != key && other.parent != key.child);
        let has_another_owner = others().any(|other| self.names_owner(other));
        let is_required = !self.is_optional(key) || key.on_delete == OnDelete::Cascade;
        if key.parent == self.subject {
            // In a note on an order, the user is whoever wrote it.
            let is_about_something = others().any(|other| other.parent != self.subject && self.is_part(other));
            if naming::is_record_of_work(self.table_name(key.child)) && is_about_something {
                return false;
            }
            let is_plain = |key: &ForeignKey| naming::is_named_after(self.column_name(key), parent);
            if !is_required
                && !is_plain(key)
                && others().any(|other| other.parent == self.subject && is_plain(other) && !self.is_optional(other))
            {
                return false;
            }
            return self.names_owner(key) || !has_another_owner && is_required;
        }
        if self.names_owner(key) || self.is_part(key) && (is_required || is_named_after) {
            return true;
        }
        !naming::is_possession(parent)
            && (is_required || is_named_after && !has_another_owner && others().all(|other| self.is_optional(other)))
    }

    /// The columns that look like an identifier of whoever the row is about, or else like someone else's.
    pub fn identifiers(&self, id: TableId, own: bool) -> impl Iterator<Item = (ColumnId, &'static str)> + use<'a> {
        let table = &self.catalog.tables[id];
        table.columns.iter().enumerate().filter_map(move |(id, column)| {
            let likely = naming::identifier_in(&table.name, column)?;
            (likely.is_the_rows_own == own).then_some((id, likely.kind))
        })
    }
}
