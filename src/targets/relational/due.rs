//! Which rows of a table are due to expire, in SQL and as they are read.

use super::sql::{Parameters, Source, join};
use crate::model::{
    expiry::Expiring,
    relational::{
        plan::{End, Entry, EntryId, Plan},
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
    pub(super) fn is_past_its_time(self, plan: &Plan, row: Sighting) -> bool {
        row.time(plan, self.entry(plan)).is_some_and(|time| self.expiring.lifetime.is_over(time, self.as_of))
    }

    /// True of old rows from which the way leads to a row that has yet to meet its fate. An empty way leads to the row
    /// itself.
    pub(super) fn condition(self, plan: &Plan, parameters: &mut Parameters, source: Source, way: &[EntryId]) -> String {
        let entry = self.entry(plan);
        let Some(id) = entry.time else { return "FALSE".into() };
        let (column, name) = (source.catalog.column(source.table, id), source.name(id));
        let is_old = match column.older_than(self.expiring.lifetime.cutoff(self.as_of), &entry.zone) {
            Older::Than(value) => format!("{name} < {}", parameters.value(column, &value)),
            Older::InRanges(ranges) => {
                let ranges = ranges.iter().map(|(least, end)| format!("{name} >= {least} AND {name} < {end}"));
                Vec::from_iter(ranges.chain(["FALSE".into()])).join(" OR ")
            }
        };
        format!("({is_old}) AND {}", leads_to_a_change(plan, entry, source, way))
    }
}

/// No `EXISTS` stands under an `OR`, where a server would run it again for each row.
fn leads_to_a_change(plan: &Plan, entry: &Entry, source: Source, way: &[EntryId]) -> String {
    let Some((next, rest)) = way.split_first() else {
        let unmasked = Vec::from_iter(entry.masks.iter().map(|(id, fate)| source.is_unmasked(*id, *fate)));
        return if unmasked.is_empty() { "TRUE".into() } else { format!("({})", unmasked.join(" OR ")) };
    };
    let (next, alias) = (&plan.entries[*next], format!("w{}", way.len()));
    let Some((link, end)) = next.through else { return "FALSE".into() };
    let (link, found) = (&plan.links[link], Source::new(&plan.catalog, next.table, &alias));
    let mut conditions = vec![if end == End::Child { join(link, found, source) } else { join(link, source, found) }];
    if plan.finds_what_is_referred_to(next) && next.owns {
        // A parent that names someone outlives the row, and would have it looked at again in every pass.
        let owners = plan.places[&next.table].owners.iter();
        conditions.extend(owners.map(|id| format!("coalesce(trim({}), '') IN ('', '0')", found.text(*id))));
    }
    conditions.push(leads_to_a_change(plan, next, found, rest));
    format!("EXISTS (SELECT 1 FROM {} WHERE {})", found.declared(), conditions.join(" AND "))
}
