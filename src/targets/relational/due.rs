//! Which rows of a table are due to expire, in SQL and as they are read.

use super::sql::{Parameters, Source};
use crate::model::{
    expiry::Expiring,
    relational::{
        plan::{Entry, Plan},
        sightings::Sighting,
        times::Older,
    },
    time::Millis,
};

/// Whose rows are meant: those of an entry that were past their time at a moment.
#[derive(Clone, Copy)]
pub struct Due<'a> {
    pub expiring: &'a Expiring,
    pub as_of: Millis,
}

impl Due<'_> {
    pub(super) fn entry(self, plan: &Plan) -> &Entry {
        &plan.entries[self.expiring.entry]
    }

    /// SQL only gives candidates.
    pub(super) fn has(self, plan: &Plan, row: Sighting) -> bool {
        let entry = self.entry(plan);
        let is_to_change = entry.masks.is_empty() || row.unmasked(plan) & entry.bit != 0;
        is_to_change && row.time(plan, entry).is_some_and(|time| self.expiring.lifetime.is_over(time, self.as_of))
    }

    pub(super) fn condition(self, parameters: &mut Parameters, source: Source, entry: &Entry) -> String {
        let Some(id) = entry.time else { return "FALSE".into() };
        let (column, name) = (source.catalog.column(source.table, id), source.name(id));
        let is_old = match column.older_than(self.expiring.lifetime.cutoff(self.as_of), &entry.zone) {
            Older::Than(value) => format!("{name} < {}", parameters.value(column, &value)),
            Older::InRanges(ranges) => {
                let ranges = ranges.iter().map(|(least, end)| format!("{name} >= {least} AND {name} < {end}"));
                Vec::from_iter(ranges.chain(["FALSE".into()])).join(" OR ")
            }
        };
        let unmasked = Vec::from_iter(entry.masks.iter().map(|(id, fate)| source.is_unmasked(*id, *fate)));
        if unmasked.is_empty() { format!("({is_old})") } else { format!("({is_old}) AND ({})", unmasked.join(" OR ")) }
    }
}
