//! What a row that a connector has read means: whose it is, and what binds it.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    cascades::CascadeHolds,
    catalog::{ColumnId, TableId},
    identified::contradict,
    lineage::Lineage,
    matching::is_masked,
    plan::{Entry, EntryId, LinkId, Plan},
    protection::Protections,
    rows::{Row, RowId, Rows, Stay},
    seeking::Seeking,
    times::is_a_placeholder,
};
use crate::model::{
    error::Result,
    person::{identifier::Identifier, names::SubjectRef, phone::Region, subject::Profile},
    rules::ground::Protection,
    target::guard::RowDoubt,
    time::Millis,
};

/// What is read of each row of a table: these columns, and then for each of the entries whether it has yet to be masked.
pub struct Reading {
    pub table: TableId,
    /// The key comes first.
    pub columns: Vec<ColumnId>,
    pub masking: Vec<EntryId>,
    key_length: usize,
}

#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    pub reading: &'a Reading,
    pub cells: &'a [Option<String>],
}

impl Reading {
    pub fn of(plan: &Plan, table: TableId) -> Self {
        let place = &plan.places[&table];
        let mut wanted: BTreeSet<ColumnId> = place.owners.iter().copied().collect();
        for entry in plan.entries_of(table) {
            wanted.extend(entry.identifiers.iter().map(|(column, _)| *column).chain(entry.subject).chain(entry.time));
        }
        let rest = wanted.into_iter().filter(|column| !place.key.contains(column));
        let masking = place.entries.iter().copied().filter(|entry| !plan.entries[*entry].masks.is_empty()).collect();
        Self { table, columns: place.key.iter().copied().chain(rest).collect(), masking, key_length: place.key.len() }
    }
}

impl<'a> Sighting<'a> {
    pub fn key(self) -> &'a [Option<String>] {
        &self.cells[..self.reading.key_length]
    }

    pub fn value(self, column: ColumnId) -> Option<&'a str> {
        self.cells[self.reading.columns.iter().position(|read| *read == column)?].as_deref()
    }

    /// The time in the entry's `timeColumn`, if there is one.
    pub fn time(self, plan: &Plan, entry: &Entry) -> Option<Millis> {
        let id = entry.time?;
        plan.column(entry.table, id).time_in(self.value(id)?, &entry.zone)
    }

    /// The bits of the entries whose masks it lacks.
    pub fn unmasked(self, plan: &Plan) -> u32 {
        let flags = self.reading.masking.iter().zip(&self.cells[self.reading.columns.len()..]);
        flags.filter(|(_, flag)| flag.is_some()).fold(0, |bits, (entry, _)| bits | plan.entries[*entry].bit)
    }

    pub fn has_identifier(
        self,
        plan: &Plan,
        entry: &Entry,
        identifiers: &[Identifier],
        region: Option<Region>,
    ) -> bool {
        entry.identifiers.iter().any(|(id, kind)| {
            let mut wanted = identifiers.iter().filter(|own| own.kind == *kind);
            let column = plan.column(entry.table, *id);
            self.value(*id).is_some_and(|stored| wanted.any(|own| column.holds_identifier(stored, own, region)))
        })
    }

    /// Those in the entry's columns that are valid, and no masks.
    pub fn identifiers(self, entry: &Entry) -> Vec<Identifier> {
        let stored =
            entry.identifiers.iter().filter_map(|(id, kind)| Some(Identifier::new(kind, self.value(*id)?.trim())));
        stored.filter(|identifier| !is_masked(&identifier.value) && identifier.normal_form().is_ok()).collect()
    }

    /// For an entry in which one row is one person. None if the row has no id, or has been masked.
    pub fn person(self, plan: &Plan, entry: &Entry) -> Option<Profile> {
        let column = plan.column(entry.table, entry.subject?);
        let id = self.value(entry.subject?).filter(|stored| !column.names_nobody(stored))?;
        let is_unmasked = entry.masks.is_empty() || self.unmasked(plan) & entry.bit != 0;
        is_unmasked.then(|| Profile { subject_id: column.name_in(id), identifiers: self.identifiers(entry) })
    }

    /// The names by which a hold can be on it. In a table that says whose none of its rows are, those of whoever it
    /// refers to are the best sign.
    pub fn names(self, plan: &Plan) -> Vec<Identifier> {
        let (table, mut names) = (self.reading.table, Vec::new());
        // Also a guest's 0, since a hold can be on a real person with that id.
        let mut columns = plan.places[&table].owners.clone();
        for entry in plan.entries_of(table).filter(|entry| entry.owns || plan.places[&table].owners.is_empty()) {
            columns.extend(entry.subject.filter(|_| !entry.owns));
            names.extend(
                entry.identifiers.iter().filter_map(|(id, kind)| Some(Identifier::new(kind, self.value(*id)?))),
            );
        }
        let ids = columns.into_iter().filter_map(|id| Some(plan.column(table, id).name_in(self.value(id)?)));
        names.extend(ids.filter(|id| !id.trim().is_empty()).map(|id| Identifier::new(Identifier::SUBJECT_ID, &id)));
        names
    }

    /// For a child row of the link: whether it is the person's as soon as its parent is.
    pub fn goes_with_its_parent(self, plan: &Plan, link: LinkId) -> bool {
        plan.passes_ownership(link) && self.owners(plan).is_empty() && !plan.is_used_upward(link)
    }

    /// The ids in the columns that say whose it is.
    pub fn owners(self, plan: &Plan) -> Vec<String> {
        let table = self.reading.table;
        let id_in = |id: &ColumnId| {
            let column = plan.column(table, *id);
            self.value(*id).filter(|stored| !column.names_nobody(stored)).map(|stored| column.name_in(stored))
        };
        plan.places[&table].owners.iter().filter_map(id_in).collect()
    }
}

/// One search, as it goes.
pub struct Sightings<'a> {
    pub plan: &'a Plan,
    pub seeking: &'a Seeking,
    pub protections: &'a Protections<'a>,
    pub rows: Rows,
    /// How the person's id is stored, where that is not how it was given.
    pub spellings: BTreeSet<String>,
    /// Where the person's id is not known: the ids in the rows that were taken for theirs.
    pub adopted: BTreeSet<String>,
    /// From now on, each row that is claimed for the first time may be someone else's, and waits for a person.
    pub is_doubting: bool,
    /// The other addresses in the rows that are in doubt.
    pub other_addresses: BTreeSet<String>,
    /// The tables with a row that hangs from one of theirs, and also has someone else's parent or address.
    pub contested: BTreeSet<TableId>,
    /// While there are holds, in a database with ids of its own: those that the rows have.
    pub own_ids: BTreeSet<String>,
    /// The person's rows from which no search has gone on yet.
    pub frontier: BTreeMap<TableId, Vec<RowId>>,
    /// Only in a search from rows that have expired.
    pub lineage: Option<Lineage<'a>>,
    /// For each entry, the hold on the person that covers it.
    holds: Vec<Option<Protection>>,
    /// What keeps the rows of untimed entries. None once it is confirmed.
    untimed: Option<RowDoubt>,
    cascade_holds: Option<CascadeHolds<'a>>,
}

impl<'a> Sightings<'a> {
    pub fn new(plan: &'a Plan, seeking: &'a Seeking, protections: &'a Protections<'a>) -> Self {
        Self {
            plan,
            seeking,
            protections,
            rows: Rows::new(plan),
            spellings: BTreeSet::new(),
            adopted: BTreeSet::new(),
            is_doubting: false,
            other_addresses: BTreeSet::new(),
            contested: BTreeSet::new(),
            own_ids: BTreeSet::new(),
            frontier: BTreeMap::new(),
            lineage: None,
            cascade_holds: CascadeHolds::new(plan, protections),
            holds: plan.entries.iter().map(|entry| protections.hold_on(&protections.subjects, &entry.spec)).collect(),
            untimed: Some(plan.doubt_about_untimed_rows(protections.rules))
                .filter(|doubt| !seeking.confirmed.contains(doubt)),
        }
    }

    pub fn has_their_id(&self, seen: Sighting, id: ColumnId) -> bool {
        let column = self.plan.column(seen.reading.table, id);
        seen.value(id).is_some_and(|stored| self.seeking.ids.iter().any(|id| column.holds(stored, id)))
    }

    /// For the people whom one table has under the person's id: whether they are someone else. See `ids`.
    pub fn are_strangers(&self, people: &[Profile]) -> bool {
        let contradicts = |row| contradict(&self.theirs(), row, self.seeking.region);
        self.seeking.watches_ids && !self.is_among(people) && people.iter().any(contradicts)
    }

    /// For the same people: whether one of them has an identifier of the person's.
    pub fn is_among(&self, people: &[Profile]) -> bool {
        people.iter().any(|row| self.theirs().shares_an_identifier(row, self.seeking.region))
    }

    fn theirs(&self) -> Profile {
        let Seeking { identifiers, shared, .. } = self.seeking;
        Profile { subject_id: String::new(), identifiers: [identifiers.as_slice(), shared.as_slice()].concat() }
    }

    fn names_them(&self, seen: Sighting) -> bool {
        self.plan.places[&seen.reading.table].owners.iter().any(|column| self.has_their_id(seen, *column))
            || !self.adopted.is_empty() && seen.owners(self.plan).iter().any(|id| self.adopted.contains(id))
    }

    pub fn names_another(&self, seen: Sighting) -> bool {
        !self.names_them(seen) && !seen.owners(self.plan).is_empty()
    }

    /// For the row `id`, which the entry finds through `origin`: whether it is not the same person's, or in
    /// expiry, no part of that row.
    pub fn stands_alone(&self, seen: Sighting, id: RowId, origin: RowId, entry: EntryId) -> bool {
        match &self.lineage {
            Some(lineage) => lineage.stands_alone(self.plan, &self.rows, id, origin, &self.plan.entries[entry]),
            None => self.names_another(seen),
        }
    }

    /// Whether the search goes on by this entry's `through`.
    pub fn follows(&self, entry: &Entry) -> bool {
        entry.searches() && self.lineage.as_ref().is_none_or(|lineage| lineage.follows(entry))
    }

    /// For a child row of the link. Only expiry asks this.
    pub fn has_expired(&self, seen: Sighting, link: LinkId) -> bool {
        self.lineage.as_ref().is_some_and(|lineage| lineage.has_expired(seen, self.plan, link, self.protections.rules))
    }

    /// The address of a row that has neither the person's id nor an address that is known to be theirs. It may be a
    /// guest's, or one that they once had.
    pub fn other_address(&self, seen: Sighting) -> Option<Identifier> {
        let owning = self.plan.entries_of(seen.reading.table).filter(|entry| entry.owns);
        let columns = owning.flat_map(|entry| &entry.identifiers).filter(|(_, kind)| kind == Identifier::EMAIL);
        let stored = columns.filter_map(|(id, kind)| Some(Identifier::new(kind, seen.value(*id)?.trim())));
        let addresses = Vec::from_iter(stored.filter(|address| address.value.contains('@')));
        let is_theirs = |address| self.seeking.addresses().any(|own| own.is_same(address, self.seeking.region));
        addresses.first().filter(|_| !addresses.iter().any(is_theirs) && !self.names_them(seen)).cloned()
    }

    /// As `other_address`, where the person has a known address that it could speak against.
    pub fn rival_address(&self, seen: Sighting) -> Option<Identifier> {
        self.other_address(seen).filter(|_| self.seeking.addresses().next().is_some())
    }

    /// A hold on one of these people binds every row that may be someone else's.
    pub fn bind_rows_in_doubt(&mut self, others: &BTreeSet<SubjectRef>) {
        let holds = Vec::from_iter(self.plan.entries.iter().map(|entry| self.protections.hold_on(others, &entry.spec)));
        for id in self.rows.ids() {
            if let Some(hold) =
                holds[usize::from(self.rows[id].found_by)].as_ref().filter(|_| self.rows[id].is_in_doubt)
            {
                self.rows[id].stay = self.rows[id].stay.longer(self.rows.stay_for(hold.clone()));
            }
        }
    }

    pub fn may_hold_cascaded_rows(&self) -> bool {
        self.cascade_holds.is_some()
    }

    /// At the end of the search.
    pub fn bind_cascaded_rows(&mut self) {
        if let Some(holds) = self.cascade_holds.take() {
            holds.bind(self.plan, &mut self.rows);
        }
    }

    /// Whether the columns that say whose its rows are could have the person's id at all.
    pub fn can_tell_owners(&self, table: TableId) -> bool {
        let mut owners = self.plan.places[&table].owners.iter();
        owners.any(|column| !self.seeking.id_values(self.plan.column(table, *column)).is_empty())
    }

    /// Adds the row, if it is new.
    pub fn note(&mut self, seen: Sighting) -> Result<RowId> {
        let table = seen.reading.table;
        let id = match self.rows.find(table, seen.key()) {
            Some(id) => id,
            None => self.rows.add(table, seen.key(), Row::default())?,
        };
        let (names_them, stay) = (self.names_them(seen), self.stay_of(seen));
        let row = &mut self.rows[id];
        row.names_them = names_them;
        row.unmasked |= seen.unmasked(self.plan);
        row.stay = row.stay.longer(stay);
        if let Some(holds) = &mut self.cascade_holds {
            holds.note(id, &seen.names(self.plan));
        }
        if let Some(lineage) = &mut self.lineage {
            lineage.note(id, seen, self.plan, self.protections);
        }
        Ok(id)
    }

    /// What binds a row, whoever's it is.
    fn stay_of(&mut self, seen: Sighting) -> Stay {
        let (plan, protections, table) = (self.plan, self.protections, seen.reading.table);
        let awaited = plan.elsewhere.get(&table).and_then(|(target, _)| protections.unsettled.get(target));
        let mut grounds = Vec::from_iter(awaited.cloned());
        let (mut stay, names) = (Stay::default(), protections.has_holds().then(|| seen.names(plan)));
        if plan.has_own_ids {
            self.own_ids.extend(names.iter().flatten().filter(|name| !name.is_proper()).map(|id| id.value.clone()));
        }
        let has_own_rows = plan.places[&table].owning != 0;
        for entry in plan.entries_of(table).filter(|entry| entry.owns || !has_own_rows || entry.spec.purpose.is_some())
        {
            grounds.extend(names.as_ref().and_then(|names| protections.hold_on_row(&entry.spec, names)));
            let Some(minimum) = protections.minimum(&entry.spec) else { continue };
            if entry.time.is_none() {
                // Expiry has a time to go by in the row that it starts from. `Lineage` says where that serves.
                if let Some(doubt) = self.untimed.filter(|_| entry.is_untimed && self.lineage.is_none()) {
                    stay = self.rows.stay_in_doubt(doubt);
                }
                continue;
            }
            let time = seen.time(plan, entry).filter(|time| !is_a_placeholder(*time));
            match time.map(|time| minimum.ends_at(&entry.created(plan, time))) {
                Some(until) if protections.now < until => {
                    grounds.push(Protection::minimum_retention(&minimum.legal_basis, until));
                }
                None if !self.seeking.confirmed.contains(&RowDoubt::Undated) => {
                    stay = self.rows.stay_in_doubt(RowDoubt::Undated);
                }
                Some(_) | None => {}
            }
        }
        grounds.into_iter().fold(stay, |stay, ground| stay.longer(self.rows.stay_for(ground)))
    }

    /// Notes that an entry has found a row: by a name, or through another row.
    pub fn claim(&mut self, id: RowId, entry_id: EntryId, through: Option<RowId>) {
        let entry = &self.plan.entries[entry_id];
        let (was_owned, was_claimed) = (self.rows.is_owned(self.plan, id), self.rows[id].claims != 0);
        let mut stay = self.rows[id].stay;
        if let Some(hold) = &self.holds[entry_id] {
            stay = stay.longer(self.rows.stay_for(hold.clone()));
        }
        let is_newly_owned = entry.owns && !was_owned;
        let is_in_doubt = self.is_doubting && (is_newly_owned || !was_claimed);
        if is_in_doubt && !self.seeking.confirmed.contains(&RowDoubt::SharedIdentifier) {
            stay = stay.longer(self.rows.stay_in_doubt(RowDoubt::SharedIdentifier));
        }
        let hangs_from_a_doubt = is_newly_owned && through.is_some_and(|origin| self.rows[origin].is_in_doubt);
        let row = &mut self.rows[id];
        row.claims |= entry.bit;
        row.stay = stay;
        row.is_in_doubt |= is_in_doubt || hangs_from_a_doubt;
        if is_newly_owned || !was_claimed {
            (row.found_by, row.found_through) = (entry_id as u16, through.unwrap_or(id));
        }
        if is_newly_owned {
            self.frontier.entry(entry.table).or_default().push(id);
        }
    }
}
