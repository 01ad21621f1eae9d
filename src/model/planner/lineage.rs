//! Expiry's part of a search: whose each row is, and which rows that are past their time have to stay all the same.
//!
//! An erasure searches for one person. Expiry starts from many people's rows, its *seeds*, so it notes the owner of
//! each row that it meets. A seed goes with all that hangs from it, or not at all.

use std::collections::{BTreeMap, BTreeSet};

use fixedbitset::FixedBitSet;

use super::{
    catalog::TableId,
    fates::with_dependents,
    plan::{End, Entry, EntryId, Link, LinkId, Plan, Release},
    protection::{Protections, covers_table},
    rows::{Edge, RowId, Rows},
    sightings::Sighting,
    spec::Database,
};
use crate::model::{
    rules::{
        Hold, Rules,
        expiry::{Lifetime, has_a_minimum_and_no_times},
    },
    time::Millis,
};

/// Why a seed stays. A later one outranks an earlier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    /// A row of this table refers to it, and can neither go with it nor lose the reference.
    Blocked(TableId),
    /// It, or a row that would change with it, is within a minimum retention or has a later time of its own.
    Kept,
    Held,
}

#[derive(Default, Clone)]
struct Notes<'a> {
    owners: Vec<String>,
    /// The holds on the people whom it names, whichever purposes they cover.
    holds: Vec<&'a Hold>,
    /// It expires by a time of its own, which has not come, or has a minimum retention whose end is not known.
    is_young: bool,
}

pub struct Lineage<'a> {
    pub spec: &'a Database,
    /// The entry that the seeds are of.
    seed_entry: &'a Entry,
    as_of: Millis,
    notes: Vec<Notes<'a>>,
}

impl<'a> Lineage<'a> {
    pub fn new(spec: &'a Database, seed_entry: &'a Entry, as_of: Millis) -> Self {
        Self { spec, seed_entry, as_of, notes: vec![] }
    }

    pub fn note(&mut self, id: RowId, seen: Sighting, plan: &Plan, protections: &Protections<'a>) {
        let is_young = |entry: &Entry| {
            let has_its_own_time = entry.spec.expire || entry.spec.purpose != self.seed_entry.spec.purpose;
            let has_a_period = Lifetime::of(&entry.spec, protections.rules).is_some();
            let is_young = has_a_period && !self.is_past_its_time(seen, plan, entry, protections.rules);
            has_its_own_time && entry.owns && (is_young || has_a_minimum_and_no_times(&entry.spec, protections.rules))
        };
        let notes = Notes {
            owners: seen.owners(plan),
            holds: if protections.has_holds() { protections.holds_on_names(&seen.names(plan)) } else { vec![] },
            is_young: plan.entries_of(seen.reading.table).any(is_young),
        };
        if self.notes.len() <= id as usize {
            self.notes.resize(id as usize + 1, Notes::default());
        }
        self.notes[id as usize] = notes;
    }

    fn is_past_its_time(&self, seen: Sighting, plan: &Plan, entry: &Entry, rules: &Rules) -> bool {
        let known = Lifetime::of(&entry.spec, rules).zip(seen.time(plan, entry));
        known.is_some_and(|(lifetime, time)| lifetime.is_over(&entry.created(plan, time), self.as_of))
    }

    /// For a child row of the link: it is past its time and already masked, and would have taken its parent along if
    /// nothing else had referred to that.
    pub fn has_expired(&self, seen: Sighting, plan: &Plan, link: LinkId, rules: &Rules) -> bool {
        let parents =
            plan.entries_of(plan.links[link].parent).filter(|entry| entry.through == Some((link, End::Parent)));
        plan.entries_of(seen.reading.table).any(|entry| {
            let is_masked = entry.spec.expire && !entry.masks.is_empty() && seen.unmasked(plan) & entry.bit == 0;
            is_masked
                && parents.clone().any(|parent| self.spec.expiry_takes(&entry.spec, &parent.spec))
                && self.is_past_its_time(seen, plan, entry, rules)
        })
    }

    /// Whether the search goes on by this entry's `through`.
    pub fn follows(&self, entry: &Entry) -> bool {
        self.spec.expiry_takes(&self.seed_entry.spec, &entry.spec)
    }

    /// Those of the nearest row on the way back to its seed that has any.
    fn owners(&self, rows: &Rows, mut id: RowId) -> &[String] {
        while self.notes[id as usize].owners.is_empty() && rows[id].found_through != id {
            id = rows[id].found_through;
        }
        &self.notes[id as usize].owners
    }

    fn has_the_owner_of(&self, rows: &Rows, id: RowId, other: RowId) -> bool {
        self.notes[id as usize].owners.iter().any(|owner| self.owners(rows, other).contains(owner))
    }

    /// For a row that the entry finds `through` another: whether it outlives that one. It does if it names someone else.
    /// One that is referred to does if it names anyone, such as an address in someone's address book.
    pub fn stands_alone(&self, plan: &Plan, rows: &Rows, id: RowId, origin: RowId, entry: &Entry) -> bool {
        let has_an_owner = !self.notes[id as usize].owners.is_empty();
        let is_a_parent = matches!(entry.through, Some((_, End::Parent)));
        is_a_parent && plan.entries_of(entry.table).any(|entry| entry.spec.identifies)
            || has_an_owner && (plan.finds_what_is_referred_to(entry) || !self.has_the_owner_of(rows, id, origin))
    }

    /// The same person's rows that cannot outlive a row which is to be deleted, and are kept for no other purpose. Each
    /// has the entry that takes it, and its parent.
    pub fn dependents(&self, plan: &Plan, rows: &Rows) -> Vec<(RowId, EntryId, RowId)> {
        let takes_it = |id: &&EntryId| {
            let entry = &plan.entries[**id];
            let is_of_the_purpose = entry.spec.purpose.is_none() || entry.spec.purpose == self.seed_entry.spec.purpose;
            entry.deletes() && !entry.spec.identifies && is_of_the_purpose
        };
        let depends = |link: &Link, Edge { child, parent }| {
            rows[child].claims == 0
                && rows.is_to_be_deleted(plan, parent)
                && cannot_be_ended(plan, link)
                && self.has_the_owner_of(rows, child, parent)
        };
        let edges = rows.all_edges().filter(|(link, edge)| depends(&plan.links[*link], *edge));
        let taken = |(_, Edge { child, parent })| {
            let entries = &plan.places[&rows[child].table()].entries;
            let mut owning = entries.iter().filter(|id| plan.entries[**id].owns);
            Some((child, *entries.iter().find(takes_it)?, parent)).filter(|_| owning.all(|id| takes_it(&id)))
        };
        edges.filter_map(taken).collect()
    }

    /// The seeds that have to stay. Those that are bound themselves come first and alone, and then those that are bound by
    /// their own parts, since without them the others may have nothing in their way.
    pub fn obstacles(
        &self,
        plan: &Plan,
        rows: &Rows,
        protections: &Protections,
        seeds: &[RowId],
    ) -> BTreeMap<RowId, Obstacle> {
        let going = with_dependents(plan, rows, |id| rows.is_to_be_deleted(plan, id));
        let mut found = self.bindings(plan, rows, protections);
        let changing = changing(plan, rows, &going);
        for id in rows.ids() {
            let is_young = self.notes[id as usize].is_young && rows[id].found_through != id;
            found[id as usize] =
                found[id as usize].max(is_young.then_some(Obstacle::Kept)).filter(|_| changing[id as usize]);
        }
        let of_seeds = |found: &[Option<Obstacle>]| {
            BTreeMap::from_iter(seeds.iter().filter_map(|id| Some((*id, found[*id as usize]?))))
        };
        let bound = of_seeds(&found);
        if !bound.is_empty() {
            return bound;
        }
        let mut of_parts = found.clone();
        for id in rows.ids() {
            let seed = rows.start_of(id) as usize;
            of_parts[seed] = of_parts[seed].max(found[id as usize]);
        }
        let bound = of_seeds(&of_parts);
        if !bound.is_empty() {
            return bound;
        }
        for (link, Edge { child, parent }) in rows.all_edges().filter(|(_, edge)| going[edge.parent as usize]) {
            let blocks = blocks(plan, rows, &plan.links[link], child).then_some(Obstacle::Blocked(rows[child].table()));
            found[parent as usize] = found[parent as usize].max(blocks);
        }
        let to_parents = rows.all_edges().filter(|(_, edge)| going[edge.parent as usize]);
        let causes = to_parents.map(|(_, edge)| (edge.child, edge.parent));
        spread(&Vec::from_iter(causes.chain(rows.ids().map(|id| (id, rows[id].found_through)))), |from, to| {
            let before = found[to];
            found[to] = before.max(found[from]);
            found[to] != before
        });
        of_seeds(&found)
    }

    /// What binds each row: its own protection, that of the rows which it is a part of, and a hold on the people whom
    /// those name.
    fn bindings(&self, plan: &Plan, rows: &Rows, protections: &Protections) -> Vec<Option<Obstacle>> {
        let own = |id: RowId| {
            rows[id].stay.binds().then(|| if rows[id].stay.is_held { Obstacle::Held } else { Obstacle::Kept })
        };
        let mut bindings = Vec::from_iter(rows.ids().map(own));
        let mut holds = Vec::from_iter(
            self.notes.iter().map(|notes| BTreeSet::from_iter(notes.holds.iter().map(|hold| &hold.name))),
        );
        let downward = rows.all_edges().filter(|(link, _)| plan.passes_ownership(*link));
        let upward = rows.all_edges().filter(|(link, _)| plan.is_used_upward(*link));
        let parts = downward
            .map(|(_, edge)| (edge.parent, edge.child))
            .chain(upward.map(|(_, edge)| (edge.child, edge.parent)));
        spread(&Vec::from_iter(parts.chain(rows.ids().map(|id| (rows[id].found_through, id)))), |whole, part| {
            let before = (bindings[part], holds[part].len());
            bindings[part] = bindings[part].max(bindings[whole]);
            holds[part] = &holds[part] | &holds[whole];
            (bindings[part], holds[part].len()) != before
        });
        for id in rows.ids() {
            let covers = |name: &&String| {
                let hold = &protections.rules.holds[*name];
                plan.entries_of(rows[id].table()).any(|entry| covers_table(hold, protections.target, &entry.spec))
            };
            if holds[id as usize].iter().any(covers) {
                bindings[id as usize] = Some(Obstacle::Held);
            }
        }
        bindings
    }
}

impl Plan {
    pub fn finds_what_is_referred_to(&self, entry: &Entry) -> bool {
        entry.through.is_some_and(|(link, end)| end == End::Parent && self.links[link].release != Release::NotNeeded)
    }

    /// The chains of entries by which a search goes on `through` a row of this one, and the empty chain first. A masked
    /// row stays, and other rows may still hang from it. A deleted one is always due itself, so no chain goes past it.
    pub fn ways_from(&self, spec: &Database, start: EntryId) -> Vec<Vec<EntryId>> {
        let (mut ways, mut done) = (vec![Vec::new()], 0);
        while let Some(way) = ways.get(done).cloned() {
            done += 1;
            let last = &self.entries[*way.last().unwrap_or(&start)];
            if last.deletes() || !last.owns {
                continue;
            }
            for (id, entry) in self.entries.iter().enumerate().filter(|(_, entry)| entry.searches()) {
                let origin = entry.through.map(|(link, end)| self.links[link].end(end.other()).0);
                let is_new = id != start && !way.contains(&id);
                if origin == Some(last.table) && is_new && spec.expiry_takes(&self.entries[start].spec, &entry.spec) {
                    ways.push([way.as_slice(), &[id]].concat());
                }
            }
        }
        ways
    }

    /// The tables that nobody lists or ignores, and whose rows the server could delete along with expired ones. Nothing
    /// says for how long those have to be kept.
    pub fn unlisted_cascades(&self, spec: &Database) -> BTreeSet<String> {
        let reached = spec.reached_by_expiry();
        let starts = self.entries.iter().filter(|entry| entry.deletes() && reached.contains(&&entry.spec));
        let mut losing = BTreeSet::from_iter(starts.map(|entry| entry.table));
        let takes_along = |link: &&Link| self.entries_of(link.child).any(Entry::deletes) && cannot_be_ended(self, link);
        let dependents =
            Vec::from_iter(self.links.iter().filter(|link| self.is_listed(link.child)).filter(takes_along));
        loop {
            losing = self.with_cascades(losing.into_iter());
            if !dependents.iter().any(|link| losing.contains(&link.parent) && losing.insert(link.child)) {
                break;
            }
        }
        let left_out = losing.into_iter().filter(|table| self.is_left_out(*table));
        left_out.map(|table| self.catalog.tables[table].full_name()).collect()
    }
}

/// Goes over the pairs until `pass_on` has changed nothing.
fn spread(pairs: &[(RowId, RowId)], mut pass_on: impl FnMut(usize, usize) -> bool) {
    while pairs.iter().filter(|(from, to)| from != to && pass_on(*from as usize, *to as usize)).count() > 0 {}
}

/// The rows that would be deleted, masked or unlinked.
fn changing(plan: &Plan, rows: &Rows, going: &FixedBitSet) -> FixedBitSet {
    let mut changing = going.clone();
    changing.extend(rows.ids().filter(|id| rows.is_to_change(plan, *id)).map(|id| id as usize));
    changing
        .extend(rows.all_edges().filter(|(_, edge)| going[edge.parent as usize]).map(|(_, edge)| edge.child as usize));
    changing
}

/// Also if the link's column is the one that says whose a child row is. Without it, no erasure would find the row.
fn cannot_be_ended(plan: &Plan, link: &Link) -> bool {
    match link.release {
        Release::Never => true,
        Release::NotNeeded => false,
        Release::ByTheDatabase | Release::ByNullifying(_) => {
            link.child_columns.iter().any(|column| plan.places[&link.child].owners.contains(column))
        }
    }
}

/// Whether this child keeps a parent that is to be deleted.
fn blocks(plan: &Plan, rows: &Rows, link: &Link, child: RowId) -> bool {
    if !plan.is_listed(link.child) {
        return plan.elsewhere.contains_key(&link.child);
    }
    let claiming = plan.entries_of(link.child).filter(|entry| rows[child].claims & entry.bit != 0);
    let is_dealt_with = claiming.into_iter().any(|entry| entry.deletes() || link.is_ended_by(&entry.masks));
    !is_dealt_with && cannot_be_ended(plan, link)
}
