//! Looking through one database for the people who were erased.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};

use super::erased::{Erased, Last};
use crate::{
    engine::Engine,
    model::{
        error::Result,
        person::{identifier::Identifier, names::SubjectRef, subject::Profile},
        planner::{
            catalog::TableId,
            matching::is_masked,
            plan::{Entry, Plan},
            sightings::Sighting,
        },
        target::Target,
    },
    people::{self, site::Site},
};

const CHECKS_AT_ONCE: usize = 16;

/// Someone who was erased, and has rows again.
#[derive(Debug, Clone, Default)]
pub struct Back {
    /// By table: the rows beyond those that their erasure has kept.
    pub rows: BTreeMap<String, u64>,
    /// An identifying row has their id, and none of the identifiers that they had.
    pub may_be_another: bool,
    /// Theirs, as the rows have them. They are never stored or shown.
    pub(super) names: Profile,
}

#[derive(Debug, Default)]
pub struct Look {
    pub people_sought: u64,
    pub rows_read: u64,
    /// By the id of their last erasure.
    pub people: BTreeMap<String, Back>,
}

/// The names in a row that may be an erased person's.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Hit {
    subject_ref: [u8; 16],
    names: Vec<Identifier>,
    /// The row has this id, which is not theirs.
    other_id: Option<String>,
    may_be_another: bool,
}

fn has_names(entry: &Entry) -> bool {
    entry.searches() && entry.spec.searches_by_name()
}

struct Search<'a> {
    engine: &'a Engine,
    scope: &'a str,
    erased: &'a Erased,
}

impl Search<'_> {
    /// A row counts by the planner's rules: not once it is masked, and not by an identifier if it names someone else.
    /// An identifying table's row counts all the same, since a person who is brought back often gets a new id.
    /// A number or the like is passed on to other people, so it does not count beside an address that was not theirs.
    fn hit(&self, plan: &Plan, row: Sighting) -> Option<Hit> {
        let (table, unmasked) = (row.reading.table, row.unmasked(plan));
        let entries = plan
            .entries_of(table)
            .filter(|entry| has_names(entry) && (entry.masks.is_empty() || unmasked & entry.bit != 0));
        entries.into_iter().find_map(|entry| {
            let (by_id, by_identifier) = (self.by_id(plan, entry, row), self.by_identifiers(plan, entry, row));
            let last = by_id.as_ref().or(by_identifier.first())?.0;
            let other_id = row.owners(plan).pop().filter(|_| by_id.is_none() && entry.owns);
            if other_id.is_some() && last.had_an_id && !entry.spec.identifies {
                return None;
            }
            let addresses = entry.identifiers.iter().filter(|(_, kind)| kind == Identifier::EMAIL);
            let shows_an_address =
                addresses.filter_map(|(id, _)| row.value(*id)).any(|text| text.contains('@') && !is_masked(text));
            let is_their_address = |(whose, name): &(&Last, Identifier)| {
                whose.subject_ref == last.subject_ref && name.kind == Identifier::EMAIL
            };
            if by_id.is_none() && shows_an_address && !by_identifier.iter().any(is_their_address) {
                return None;
            }
            let shows_any = entry.identifiers.iter().any(|(id, _)| row.value(*id).is_some_and(|text| !is_masked(text)));
            let shows_theirs = by_identifier.iter().any(|(whose, _)| whose.subject_ref == last.subject_ref);
            let may_be_another = entry.spec.identifies && last.had_identifiers && shows_any && !shows_theirs;
            let theirs =
                by_id.into_iter().chain(by_identifier).filter(|(whose, _)| whose.subject_ref == last.subject_ref);
            Some(Hit {
                subject_ref: last.subject_ref,
                names: theirs.map(|(_, name)| name).collect(),
                other_id: other_id.filter(|_| !plan.has_own_ids),
                may_be_another,
            })
        })
    }

    fn by_id(&self, plan: &Plan, entry: &Entry, row: Sighting) -> Option<(&Last, Identifier)> {
        let column = plan.column(entry.table, entry.subject.filter(|_| !plan.has_own_ids)?);
        let id = column.name_in(row.value(entry.subject?).filter(|stored| !column.names_nobody(stored))?);
        let mut spellings = people::spellings_of_id(&id);
        spellings.extend(column.ignores_case.then(|| id.to_lowercase()));
        spellings.dedup();
        spellings.into_iter().find_map(|id| {
            let last = self.erased.with_ref(&self.engine.keys.subject_ref(self.scope, &id))?;
            Some((last, Identifier { kind: Identifier::SUBJECT_ID.into(), value: id }))
        })
    }

    fn by_identifiers(&self, plan: &Plan, entry: &Entry, row: Sighting) -> Vec<(&Last, Identifier)> {
        let found = entry.identifiers.iter().filter_map(|(id, kind)| {
            let stored = row.value(*id).filter(|stored| !is_masked(stored))?;
            let identifier = Identifier::new(kind, plan.column(entry.table, *id).name_in(stored).trim());
            let hashes = people::hashes(self.engine, self.scope, std::slice::from_ref(&identifier)).ok()?;
            Some((hashes.iter().find_map(|hash| self.erased.with_identifier(hash))?, identifier))
        });
        found.collect()
    }

    async fn is_signed_up(&self, subject: &SubjectRef, since: i64) -> Result<bool> {
        let row = self.engine.store.subject(subject).await?;
        Ok(row
            .as_ref()
            .and_then(|row| row.current())
            .is_some_and(|life| life.created_at >= since || life.claims.is_empty()))
    }

    /// Whether the identifier was this person's own, and nobody has signed up with it since.
    async fn is_still_theirs(&self, last: &Last, identifier: &Identifier) -> Result<bool> {
        let (engine, scope) = (self.engine, self.scope);
        let history = people::history(engine, scope, identifier).await?;
        // Someone who had no id has no marker: their request is filed under the identifier itself.
        let was_theirs = history.owners().iter().any(|owner| owner.life.subject_ref == last.subject_ref())
            || people::refs_of_name(engine, scope, identifier).contains(&last.subject_ref());
        Ok(was_theirs && !history.is_taken_since(last.erased_at))
    }

    /// The hit's names that are an erased person's, who has not signed up again.
    async fn confirmed(&self, last: &Last, hit: Hit) -> Result<Profile> {
        let mut names = Profile::default();
        let other = hit.other_id.map(|id| self.engine.keys.subject_ref(self.scope, &id));
        for subject in other.into_iter().chain([last.subject_ref()]) {
            if self.is_signed_up(&subject, last.erased_at).await? {
                return Ok(names);
            }
        }
        for name in &hit.names {
            if !name.is_proper() || self.is_still_theirs(last, name).await? {
                names.merge(Profile::given(name));
            }
        }
        Ok(names)
    }
}

/// The tables that are found only `through` others. They have no name to compare, so a recheck does not read them.
pub fn unread_tables(target: &Target) -> Vec<String> {
    let tables = target.tables();
    let is_read = |table| tables.iter().any(|entry| entry.is_same_table(table) && entry.searches_by_name());
    BTreeSet::from_iter(tables.iter().filter(|table| !is_read(table)).map(|table| table.label())).into_iter().collect()
}

/// It changes nothing, in the target or in the store.
pub async fn look(site: Site<'_>, erased: &Erased) -> Result<Look> {
    let people_sought = erased.people_erased_from(&site.target.name);
    if people_sought == 0 {
        return Ok(Look::default());
    }
    let (search, target) = (Search { engine: site.engine, scope: site.scope, erased }, &site.target.name);
    let last_of = |hit: &Hit| erased.with_ref(&SubjectRef::from_bytes(hit.subject_ref));
    let (mut hits, mut labels) = (BTreeMap::<Hit, Vec<(TableId, u64)>>::new(), BTreeMap::new());
    let mut visit = |plan: &Plan, row: Sighting| {
        let Some(hit) = search.hit(plan, row) else { return };
        let table = row.reading.table;
        let label = labels.entry(table).or_insert_with(|| plan.label(table));
        if last_of(&hit).is_some_and(|last| last.may_have(target, label) < u64::MAX) {
            let tables = hits.entry(hit).or_default();
            match tables.iter_mut().find(|(known, _)| *known == table) {
                Some((_, rows)) => *rows += 1,
                None => tables.push((table, 1)),
            }
        }
    };
    let rows_read = site.env().read_through(&has_names, &mut visit).await?;
    let mut look = Look { people_sought, rows_read, ..Look::default() };
    // Rows that were kept are left out first, so that they cost no call to the store.
    let mut totals = BTreeMap::<([u8; 16], TableId), u64>::new();
    for (hit, (table, rows)) in hits.iter().flat_map(|(hit, tables)| tables.iter().map(move |table| (hit, table))) {
        *totals.entry((hit.subject_ref, *table)).or_default() += rows;
    }
    let candidates = hits.into_iter().filter_map(|(hit, mut tables)| {
        let last = last_of(&hit)?;
        tables.retain(|(table, _)| totals[&(hit.subject_ref, *table)] > last.may_have(target, &labels[table]));
        (!tables.is_empty()).then_some((last, hit, tables))
    });
    let search = &search;
    let confirm = move |(last, hit, tables): (_, Hit, _)| async move {
        Result::<_>::Ok((last, hit.may_be_another, search.confirmed(last, hit).await?, tables))
    };
    let mut confirmed = stream::iter(candidates).map(confirm).buffer_unordered(CHECKS_AT_ONCE).boxed();
    let mut people = BTreeMap::<[u8; 16], (&Last, Back)>::new();
    while let Some((last, may_be_another, names, tables)) = confirmed.try_next().await? {
        if !names.is_empty() {
            let (_, back) = people.entry(last.subject_ref).or_insert((last, Back::default()));
            back.names.merge(names);
            back.may_be_another |= may_be_another;
            for (table, rows) in tables {
                *back.rows.entry(labels[&table].clone()).or_default() += rows;
            }
        }
    }
    for (last, mut back) in people.into_values() {
        back.rows.iter_mut().for_each(|(table, rows)| *rows = rows.saturating_sub(last.may_have(target, table)));
        back.rows.retain(|_, rows| *rows > 0);
        look.people.extend((!back.rows.is_empty()).then(|| (last.request.to_string(), back)));
    }
    Ok(look)
}
