//! Finding a person's rows: by their names, and through the rows that those lead to.

use std::collections::{BTreeMap, BTreeSet};

use fixedbitset::FixedBitSet;

use super::{
    due::ExpiredSharers,
    identify,
    reader::Reader,
    sql::{Parameters, chunks},
};
use crate::model::{
    error::{Error, Result},
    person::identifier::Identifier,
    planner::{
        catalog::TableId,
        plan::{End, EntryId, LinkId, Place},
        rows::{Edge, RowId, Rows},
        sightings::{Sighting, Sightings},
    },
};

pub struct Finder<'a, 'b> {
    pub(super) reader: &'a mut Reader<'b>,
    pub seen: Sightings<'a>,
    /// For each link, the parent rows whose children have been read.
    pub(super) expanded: Vec<FixedBitSet>,
    /// Parents of the person's rows, which are theirs unless another row refers to them. Each has the entry that found
    /// it, and the child through which.
    parents: BTreeMap<(EntryId, RowId), RowId>,
}

#[derive(PartialEq, Eq)]
pub enum IdIs {
    /// As far as anything shows.
    Theirs,
    /// Nothing else ties its rows to them, and their address is under another id.
    InDoubt,
    AStrangers,
}

/// A row that has one of the identifiers, and also another address, or ids that cannot be compared with the person's.
struct Unplaced {
    entry: EntryId,
    row: RowId,
    owners: Vec<String>,
    address: Option<String>,
}

pub(super) fn known(rows: &Rows, table: TableId, key: &[Option<String>]) -> Result<RowId> {
    rows.find(table, key).ok_or_else(|| Error::unavailable("a row changed while it was being read"))
}

/// Each link with each chunk of the rows.
pub(super) fn pairs<'a>(
    links: impl IntoIterator<Item = LinkId>,
    place: &Place,
    ids: &'a [RowId],
) -> Vec<(LinkId, &'a [RowId])> {
    links.into_iter().flat_map(|link| chunks(place, ids).map(move |chunk| (link, chunk))).collect()
}

impl<'a, 'b> Finder<'a, 'b> {
    pub fn new(reader: &'a mut Reader<'b>, seen: Sightings<'a>) -> Self {
        let expanded = vec![FixedBitSet::new(); seen.plan.links.len()];
        Self { reader, seen, expanded, parents: BTreeMap::new() }
    }

    /// All that is certainly theirs is found first, so that whatever comes after depends on a name that is in doubt.
    /// This goes on from `by_id`.
    pub async fn own_rows(&mut self) -> Result<()> {
        let (plan, seeking) = (self.seen.plan, self.seen.seeking);
        let mut unplaced = self.by_identifiers(&seeking.identifiers).await?;
        let owners: BTreeSet<&String> = unplaced.iter().flat_map(|row| &row.owners).collect();
        let addresses: BTreeSet<&String> = unplaced.iter().flat_map(|row| &row.address).collect();
        let has_one_id = owners.len() <= usize::from(!plan.entries.iter().any(|entry| entry.spec.identifies));
        let has_one_address = addresses.len() <= usize::from(seeking.addresses().next().is_none());
        if has_one_id && has_one_address {
            self.adopt(std::mem::take(&mut unplaced));
        }
        self.follow().await?;

        self.seen.is_doubting = true;
        unplaced.extend(self.by_identifiers(&seeking.shared).await?);
        self.adopt(unplaced);
        self.follow().await?;
        self.note_contested().await
    }

    /// The first step of a search for a person. Ids are `assumed` to be shared if the spec does not say.
    pub async fn by_id(&mut self, are_assumed: bool) -> Result<IdIs> {
        let Self { reader, seen, .. } = self;
        let (plan, seeking) = (seen.plan, seen.seeking);
        let (entries_of_people, mut is_borne_out) = (plan.entries_of_people(), false);
        for (entry_id, entry) in plan.entries.iter().enumerate().filter(|(_, entry)| entry.searches()) {
            let Some(subject) = entry.subject else { continue };
            let column = plan.column(entry.table, subject);
            let values = seeking.id_values(column);
            if values.is_empty() {
                continue;
            }
            let mut parameters = Parameters::new(&plan.catalog);
            let condition = parameters.has_name(reader.source(entry.table), subject, values.iter());
            let query = reader.matching(entry.table, parameters, &condition);
            let is_of_people = entries_of_people.iter().any(|other| std::ptr::eq(*other, entry));
            let mut people = Vec::new();
            let visited = reader.each(query, |_, row| {
                if seen.has_their_id(row, subject) {
                    if is_of_people {
                        people.extend(row.person(plan, entry));
                    }
                    let spelling = row.value(subject).map(|stored| column.name_in(stored));
                    seen.spellings.extend(spelling.filter(|spelling| !seeking.ids.contains(spelling)));
                    let id = seen.note(row)?;
                    seen.claim(id, entry_id, None);
                }
                Ok(())
            });
            visited.await?;
            if seen.are_strangers(&people) {
                return Ok(IdIs::AStrangers);
            }
            is_borne_out |= seen.is_among(&people);
        }
        let is_at_stake = seen.rows.ids().any(|id| seen.rows.is_to_change(plan, id));
        if are_assumed && seeking.watches_ids && is_at_stake && !is_borne_out {
            for entry in entries_of_people {
                if identify::is_under_another_id(reader, seen, entry).await? {
                    return Ok(IdIs::InDoubt);
                }
            }
        }
        Ok(IdIs::Theirs)
    }

    async fn by_identifiers(&mut self, identifiers: &[Identifier]) -> Result<Vec<Unplaced>> {
        let Self { reader, seen, .. } = self;
        let (plan, mut unplaced) = (seen.plan, Vec::new());
        for (entry_id, entry) in plan.entries.iter().enumerate().filter(|(_, entry)| entry.searches()) {
            let mut parameters = Parameters::new(&plan.catalog);
            let alternatives =
                parameters.may_have_any(reader.source(entry.table), entry, identifiers, seen.seeking.region);
            if alternatives.is_empty() {
                continue;
            }
            let can_tell = seen.can_tell_owners(entry.table);
            let is_found = |seen: &Sightings, row: Sighting| {
                row.has_identifier(plan, entry, identifiers, seen.seeking.region)
                    && !(entry.owns && can_tell && seen.names_another(row))
            };
            let mut ids = Vec::new();
            let query = reader.candidates(entry.table, parameters, &alternatives.join(" OR "));
            let visited = reader.each(query, |_, row| {
                if is_found(seen, row) {
                    ids.push(seen.note(row)?);
                }
                Ok(())
            });
            visited.await?;
            ids.sort_unstable();
            ids.dedup();
            ids.retain(|id| seen.rows[*id].claims & entry.bit == 0);
            // Read again with a lock, since a row may have changed hands meanwhile.
            for chunk in chunks(&plan.places[&entry.table], &ids) {
                let query = reader.by_key(entry.table, &seen.rows, chunk);
                let visited = reader.each(query, |_, row| {
                    let id = seen.note(row)?;
                    let address = seen.other_address(row).map(|address| address.value.to_lowercase());
                    match is_found(seen, row) {
                        true if entry.owns && (seen.names_another(row) || address.is_some()) => {
                            unplaced.push(Unplaced { entry: entry_id, row: id, owners: row.owners(plan), address });
                        }
                        true => seen.claim(id, entry_id, None),
                        false => {}
                    }
                    Ok(())
                });
                visited.await?;
            }
        }
        Ok(unplaced)
    }

    /// Those that have no id of theirs to go by, or have rows that do without an id.
    pub async fn tables_under_former_names(&mut self) -> Result<BTreeSet<TableId>> {
        let (plan, seeking, mut tables) = (self.seen.plan, self.seen.seeking, BTreeSet::new());
        for entry in Vec::from_iter(seeking.entries_by_former_names(plan)) {
            let may_lack_the_id = match seeking.sure_id_column(plan, entry) {
                Some(id) => self.reader.has_guests(entry, id).await?,
                None => true,
            };
            tables.extend(may_lack_the_id.then_some(entry.table));
        }
        Ok(tables)
    }

    fn adopt(&mut self, unplaced: Vec<Unplaced>) {
        for Unplaced { entry, row, owners, address } in unplaced {
            self.seen.adopted.extend(owners);
            self.seen.other_addresses.extend(address);
            self.seen.claim(row, entry, None);
        }
    }

    /// Goes `through` the rows that have been claimed, until no more are.
    pub(super) async fn follow(&mut self) -> Result<()> {
        let plan = self.seen.plan;
        loop {
            while let Some((table, ids)) = self.seen.frontier.pop_first() {
                for (entry_id, entry) in plan.entries.iter().enumerate() {
                    match entry.through {
                        Some((link, end))
                            if plan.links[link].end(end.other()).0 == table && self.seen.follows(entry) =>
                        {
                            self.go_through(entry_id, link, end, &ids).await?;
                        }
                        Some(_) | None => {}
                    }
                }
            }
            self.claim_unshared_parents().await?;
            if self.seen.frontier.is_empty() {
                return Ok(());
            }
        }
    }

    async fn go_through(&mut self, entry_id: EntryId, link: LinkId, end: End, ids: &[RowId]) -> Result<()> {
        let Self { reader, seen, expanded, parents } = self;
        let plan = seen.plan;
        let (origin_table, owns) = (plan.links[link].end(end.other()).0, plan.entries[entry_id].owns);
        for chunk in chunks(&plan.places[&origin_table], ids) {
            let query = reader.along(link, end, &seen.rows, chunk);
            let visited = reader.each(query, |origin, row| {
                let (origin, id) = (known(&seen.rows, origin_table, origin)?, seen.note(row)?);
                if end == End::Child {
                    seen.rows.edges[link].push(Edge { child: id, parent: origin });
                }
                let address = seen.rival_address(row);
                match end {
                    _ if owns && seen.stands_alone(row, id, origin, entry_id) => {}
                    End::Parent if owns => drop(parents.entry((entry_id, id)).or_insert(origin)),
                    End::Child if owns && address.is_some() => {
                        seen.other_addresses.extend(address.map(|address| address.value));
                        seen.claim(id, entry_id, Some(origin));
                        seen.rows[id].is_in_doubt = true;
                        seen.contested.insert(row.reading.table);
                    }
                    End::Parent | End::Child => seen.claim(id, entry_id, Some(origin)),
                }
                Ok(())
            });
            visited.await?;
        }
        ids.iter().filter(|_| end == End::Child).for_each(|id| expanded[link].grow_and_insert(*id as usize));
        Ok(())
    }

    async fn claim_unshared_parents(&mut self) -> Result<()> {
        let Self { reader, seen, parents, .. } = self;
        let (plan, mut shared, mut expired) = (seen.plan, BTreeSet::new(), ExpiredSharers::new(seen.plan));
        for (table, ids) in seen.rows.by_table(parents.keys().map(|(_, id)| *id)) {
            let place = &plan.places[&table];
            for (link, chunk) in pairs(place.referrers.clone(), place, &ids) {
                let query = reader.along(link, End::Child, &seen.rows, chunk);
                let visited = reader.each(query, |origin, row| {
                    let (rows, child) = (&seen.rows, row.reading.table);
                    let has_a_fate = |id: RowId| rows.is_owned(plan, id) && !plan.is_left_alone(child, rows[id].claims);
                    if rows.find(child, row.key()).is_some_and(has_a_fate) || row.goes_with_its_parent(plan, link) {
                        return Ok(());
                    }
                    let parent = known(rows, table, origin)?;
                    if seen.has_expired(row, link) {
                        return expired.add(row, parent);
                    }
                    shared.insert(parent);
                    Ok(())
                });
                visited.await?;
            }
        }
        if let Some(lineage) = &seen.lineage {
            shared.extend(expired.parents_still_needed(reader, lineage.spec).await?);
        }
        for ((entry, id), child) in parents.extract_if(.., |(_, id), _| !shared.contains(id)) {
            seen.claim(id, entry, Some(child));
        }
        Ok(())
    }

    /// A row that was claimed through one parent may belong to another as well.
    pub(super) async fn note_contested(&mut self) -> Result<()> {
        let Self { reader, seen, .. } = self;
        let (plan, rows) = (seen.plan, &seen.rows);
        for table in plan.listed() {
            let links = plan.owning_links(table);
            if links.len() < 2 {
                continue;
            }
            let is_inherited =
                |id: &RowId| rows[*id].found_through != *id && !rows[*id].names_them && rows.is_owned(plan, *id);
            let ids: Vec<RowId> = rows.ids().filter(|id| rows[*id].table() == table).filter(is_inherited).collect();
            for (link, chunk) in pairs(links, &plan.places[&table], &ids) {
                let visited = reader.each(reader.along(link, End::Parent, rows, chunk), |_, parent| {
                    let is_theirs = rows.has_owned(plan, parent.reading.table, parent.key());
                    seen.contested.extend((!is_theirs).then_some(table));
                    Ok(())
                });
                visited.await?;
            }
        }
        Ok(())
    }
}
