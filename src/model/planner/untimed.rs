//! Entries whose purpose has a minimum retention, and whose rows have no time from which it could count.
//!
//! Nobody can tell when such rows come free, so they stay, and a person is asked.

use std::collections::BTreeSet;

use super::{
    catalog::TableId,
    plan::{End, Entry, Plan},
    protection::minimum_of,
};
use crate::model::{error::to_json, evidence::event::sha256, rules::Rules, target::guard::RowDoubt};

impl Plan {
    /// The tables that have a `timeColumn` for the purpose, and those whose rows are found only as children of theirs:
    /// `order_lines` stay for as long as their `orders` do.
    fn tables_timed_for(&self, purpose: &String) -> BTreeSet<TableId> {
        let has_a_time = |entry: &&Entry| entry.time.is_some() && entry.spec.purpose.as_ref() == Some(purpose);
        let mut timed = BTreeSet::from_iter(self.entries.iter().filter(has_a_time).map(|entry| entry.table));
        loop {
            let hangs_from_a_timed_table = |entry: &Entry| match entry.through {
                Some((link, End::Child)) => !entry.spec.searches_by_name() && timed.contains(&self.links[link].parent),
                Some((_, End::Parent)) | None => false,
            };
            let follows = |table: &TableId| {
                let mut owning = self.entries_of(*table).filter(|entry| entry.owns);
                !timed.contains(table) && self.places[table].owning != 0 && owning.all(hangs_from_a_timed_table)
            };
            let more = Vec::from_iter(self.listed().filter(follows));
            if more.is_empty() {
                return timed;
            }
            timed.extend(more);
        }
    }

    pub(super) fn note_untimed_entries(&mut self) {
        let without_time = self.entries.iter().filter(|entry| entry.time.is_none());
        for purpose in BTreeSet::from_iter(without_time.filter_map(|entry| entry.spec.purpose.clone())) {
            let timed = self.tables_timed_for(&purpose);
            for entry in self.entries.iter_mut().filter(|entry| entry.spec.purpose.as_ref() == Some(&purpose)) {
                entry.is_untimed = !timed.contains(&entry.table);
            }
        }
    }

    /// The labels of the tables whose rows have a minimum retention, and no time from which it could count.
    fn untimed_tables(&self, rules: &Rules) -> BTreeSet<String> {
        let is_bound = |entry: &&Entry| entry.is_untimed && minimum_of(&entry.spec, rules).is_some();
        self.entries.iter().filter(is_bound).map(|entry| entry.spec.label()).collect()
    }

    /// A confirmation is for these tables, and does not serve for one that loses its `timeColumn` afterwards.
    pub fn doubt_about_untimed_rows(&self, rules: &Rules) -> RowDoubt {
        let digest = sha256(to_json(&self.untimed_tables(rules)).as_bytes());
        RowDoubt::UntimedRows(u32::from_str_radix(&digest[..8], 16).unwrap_or_default())
    }

    pub fn warnings_about_untimed_rows(&self, rules: &Rules) -> Vec<String> {
        let warning =
            |table| format!("{table} has a minimum retention and no timeColumn, so each erasure asks about its rows.");
        self.untimed_tables(rules).into_iter().map(warning).collect()
    }
}
