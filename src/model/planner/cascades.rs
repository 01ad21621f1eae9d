//! Rows that the server deletes by `ON DELETE CASCADE` from tables that the target does not list.
//!
//! Say that `projects` cascade from `users`, and `documents` from `projects`, and only `users` is listed. Deleting Ada
//! takes her projects and every document in them, also those that Bob wrote. So the search reads these rows like any
//! other, and counts them. No entry says whose they are or what they are for. A row is therefore held if its foreign keys
//! lead to someone who is under a hold, whichever purposes that covers.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    catalog::{ColumnId, OnDelete, TableId},
    fates::with_dependents,
    plan::{LinkId, Plan, Release},
    protection::{Protections, covers_table},
    rows::{Edge, RowId, Rows},
    spec::TableSpec,
};
use crate::model::{
    person::identifier::Identifier,
    rules::Hold,
    time::{Millis, NEVER},
};

impl Plan {
    /// Every table from which an erasure can delete rows: by an entry, because they cannot be unlinked, or by a cascade.
    fn losing_tables(&self) -> BTreeSet<TableId> {
        let mut losing = BTreeSet::from_iter(self.listed().filter(|table| self.places[table].deleting != 0));
        loop {
            losing = self.with_cascades(losing.into_iter());
            let binding = self.links.iter().filter(|link| self.is_listed(link.child) && link.release == Release::Never);
            let taken_along = binding.filter(|link| losing.contains(&link.parent) && !losing.contains(&link.child));
            let more = Vec::from_iter(taken_along.map(|link| link.child));
            if more.is_empty() {
                return losing;
            }
            losing.extend(more);
        }
    }

    /// Fills `cascaded`, and adds the links that lead to its rows and from them to their people.
    pub(super) fn follow_cascades(&mut self) {
        let losing = self.losing_tables();
        self.cascaded = losing.iter().copied().filter(|table| !self.is_listed(*table)).collect();
        let keys = self.catalog.foreign_keys.iter().filter(|key| self.cascaded.contains(&key.child));
        for key in Vec::from_iter(keys.cloned()) {
            let link = if key.on_delete == OnDelete::Cascade && losing.contains(&key.parent) {
                Some(self.add_foreign_key(&key))
            } else if self.is_listed(key.parent) || self.cascaded.contains(&key.parent) {
                Some(self.add_foreign_key_upward(&key))
            } else {
                None
            };
            let subject_column = self.subject_column_elsewhere(key.parent);
            let place = self.places.entry(key.child).or_default();
            place.leads_to_owners.extend(link);
            if let ([child], [parent]) = (key.child_columns.as_slice(), key.parent_columns.as_slice())
                && subject_column == Some(*parent)
            {
                place.owners.push(*child);
            }
        }
        for table in self.cascaded.clone() {
            let subject_column = self.subject_column_elsewhere(table);
            self.places.entry(table).or_default().owners.extend(subject_column);
        }
    }

    fn subject_column_elsewhere(&self, table: TableId) -> Option<ColumnId> {
        let (_, entry) = self.elsewhere.get(&table)?;
        self.catalog.tables[table].column(entry.subject_column.as_ref()?)
    }

    /// No target lists it, and this one does not ignore it.
    pub fn is_left_out(&self, table: TableId) -> bool {
        let is_elsewhere = self.elsewhere.contains_key(&table) && !self.perhaps_elsewhere.contains(&table);
        !self.is_listed(table) && !is_elsewhere && !self.ignored.contains(&table)
    }
}

fn end_of(hold: &Hold) -> Millis {
    hold.until.unwrap_or(NEVER)
}

fn longest<'a>(holds: impl IntoIterator<Item = &'a Hold>) -> Option<&'a Hold> {
    holds.into_iter().max_by_key(|hold| end_of(hold))
}

/// The holds that bear on cascades, gathered during one search.
pub struct CascadeHolds<'a> {
    protections: &'a Protections<'a>,
    /// On the person who is erased. Whatever cascades from their rows is theirs.
    on_the_person: Option<&'a Hold>,
    /// By row, on someone whom it names.
    on_rows: BTreeMap<RowId, &'a Hold>,
}

impl<'a> CascadeHolds<'a> {
    /// None if there is no cascade, or no hold.
    pub fn new(plan: &Plan, protections: &'a Protections<'a>) -> Option<Self> {
        if plan.cascaded.is_empty() || !protections.has_holds() {
            return None;
        }
        let holds =
            protections.subjects.iter().flat_map(|subject| protections.rules.holds_on(subject, protections.now));
        let on_the_person = longest(holds.filter(|hold| hold.subject_ref.is_some()));
        Some(Self { protections, on_the_person, on_rows: BTreeMap::new() })
    }

    pub fn note(&mut self, id: RowId, names: &[Identifier]) {
        if self.on_the_person.is_none()
            && let Some(hold) = longest(self.protections.holds_on_names(names))
        {
            self.on_rows.insert(id, hold);
        }
    }

    /// A table that was left out on purpose is taken for an entry with no purpose. Any other could be for anything.
    fn on_everyone(&self, plan: &Plan, table: TableId) -> Option<&'a Hold> {
        let Protections { rules, target, now, .. } = self.protections;
        let on_everyone = rules.holds.values().filter(|hold| hold.in_force(*now) && hold.subject_ref.is_none());
        longest(on_everyone.filter(|hold| plan.is_left_out(table) || covers_table(hold, target, &TableSpec::default())))
    }

    /// Once the search has ended: gives each row that a cascade would take the longest of the holds on it.
    pub fn bind(mut self, plan: &Plan, rows: &mut Rows) {
        let passes_down = |link: LinkId| plan.cascaded.contains(&plan.links[link].child) || plan.passes_ownership(link);
        let mut has_spread = !self.on_rows.is_empty();
        while std::mem::take(&mut has_spread) {
            for (link, Edge { child, parent }) in rows.all_edges() {
                let Some(hold) = self.on_rows.get(&parent).copied() else { continue };
                if passes_down(link) && self.on_rows.get(&child).is_none_or(|own| end_of(own) < end_of(hold)) {
                    self.on_rows.insert(child, hold);
                    has_spread = true;
                }
            }
        }
        let on_everyone =
            BTreeMap::from_iter(plan.cascaded.iter().map(|table| (*table, self.on_everyone(plan, *table))));
        let at_risk = with_dependents(plan, rows, |id| rows.is_to_be_deleted(plan, id));
        for id in at_risk.ones().map(|id| id as RowId) {
            let Some(on_everyone) = on_everyone.get(&rows[id].table()) else { continue };
            let holds = [*on_everyone, self.on_the_person, self.on_rows.get(&id).copied()];
            if let Some(hold) = longest(holds.into_iter().flatten()) {
                rows[id].stay = rows[id].stay.longer(rows.stay_for(hold.protection()));
            }
        }
    }
}
