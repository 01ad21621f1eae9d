//! Which rows of a table are due to expire, in SQL and as they are read.

use std::collections::BTreeSet;

use super::{
    reader::Reader,
    sql::{Parameters, Source, chunks, join},
};
use crate::model::{
    error::Result,
    planner::{
        plan::{End, Entry, EntryId, Plan},
        rows::{Row, RowId, Rows},
        sightings::Sighting,
        spec::Database,
        times::Older,
    },
    rules::expiry::Expiring,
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
        let entry = self.entry(plan);
        row.time(plan, entry).is_some_and(|time| self.expiring.lifetime.is_over(&entry.created(plan, time), self.as_of))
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

/// Masked rows past their time, which refer to parents that would go with other rows.
pub(super) struct ExpiredSharers {
    keys: Rows,
    /// Each by its place in `keys`, with a parent by its place in the search.
    parents: Vec<(RowId, RowId)>,
}

impl ExpiredSharers {
    pub fn new(plan: &Plan) -> Self {
        Self { keys: Rows::new(plan), parents: vec![] }
    }

    pub fn add(&mut self, row: Sighting, parent: RowId) -> Result<()> {
        let id = match self.keys.find(row.reading.table, row.key()) {
            Some(id) => id,
            None => self.keys.add(row.reading.table, row.key(), Row::default())?,
        };
        self.parents.push((id, parent));
        Ok(())
    }

    /// The parents of those whose children have yet to go, perhaps for a hold. They go with those.
    pub async fn parents_still_needed(self, reader: &mut Reader<'_>, spec: &Database) -> Result<Vec<RowId>> {
        let (plan, keys, mut unfinished) = (reader.plan, &self.keys, BTreeSet::new());
        let starts_at_a_child = |way: &Vec<EntryId>| {
            way.first().is_some_and(|id| matches!(plan.entries[*id].through, Some((_, End::Child))))
        };
        for (table, ids) in keys.by_table(keys.ids()) {
            let place = &plan.places[&table];
            for start in place.entries.iter().copied().filter(|id| plan.entries[*id].spec.expire) {
                for way in plan.ways_from(spec, start).into_iter().filter(starts_at_a_child) {
                    for chunk in chunks(place, &ids) {
                        let (source, mut parameters) = (reader.source(table), Parameters::new(&plan.catalog));
                        let is_one = parameters.has_key(source, place, keys, chunk);
                        let has_more = leads_to_a_change(plan, &plan.entries[start], source, &way);
                        let query = reader.candidates(table, parameters, &format!("{is_one} AND {has_more}"));
                        let visited = reader.each(query, |_, row| {
                            unfinished.extend(keys.find(table, row.key()));
                            Ok(())
                        });
                        visited.await?;
                    }
                }
            }
        }
        Ok(self.parents.into_iter().filter(|(id, _)| unfinished.contains(id)).map(|(_, parent)| parent).collect())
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
