//! From the rows that a search has found to what may be done now, and to what can be said of it.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    catalog::TableId,
    fates::{self, Changes, with_dependents},
    kept::KeptKeys,
    plan::Plan,
    progress::{Attempt, Digest, Listing, Progress},
    rows::{RowId, Rows},
    seeking::Seeking,
};
use crate::model::{
    rules::ground::{Ground, Protection},
    target::{TableCounts, guard::RowDoubt},
    time::Millis,
};

/// The result of a search.
pub struct Found {
    pub rows: Rows,
    /// See `Sightings::contested`.
    pub contested: BTreeSet<TableId>,
    /// The person's id is stored in a spelling that is another subject's id, or their address is under another id.
    pub id_may_be_anothers: bool,
    /// The tables in which a row of theirs may have no name but an identifier that they have given up.
    pub under_former_names: BTreeSet<TableId>,
    pub strays: Strays,
}

/// What has become of the kept rows that no name has led to.
pub struct Strays {
    /// The rows that only their keys have led to.
    pub claimed: Vec<RowId>,
    /// See `KeptKeys::lost`.
    pub lost: BTreeSet<String>,
}

/// What there is to tell of one attempt.
#[derive(Debug, Clone, Default)]
pub struct Tally {
    /// For every listed table that the erasure concerns, and every other from which a cascade takes rows.
    pub counts: BTreeMap<String, TableCounts>,
    /// Rows that wait for a person, and are in none of the counts.
    pub in_doubt: u64,
    /// Each with the tables that it is about.
    pub doubts: BTreeMap<RowDoubt, BTreeSet<String>>,
    pub grounds: Vec<Protection>,
    /// When the first of the grounds ends for some row.
    pub first_end: Option<Millis>,
    pub unasked: Vec<String>,
    pub uncovered: Vec<String>,
    /// What to look for next time, if the changes are committed.
    pub kept: KeptKeys,
}

pub struct Survey {
    pub rows: Rows,
    pub changes: Changes,
    pub tally: Tally,
    /// What to remember, if the changes are committed.
    pub attempt: Attempt,
}

/// It is only another target that has yet to take its turn.
fn is_a_turn(ground: &Protection) -> bool {
    matches!(ground.ground, Ground::Turn { .. })
}

impl Tally {
    pub fn is_stopped(&self) -> bool {
        self.doubts.keys().any(|doubt| doubt.stops_everything())
    }

    /// The rows that are deleted or masked.
    pub fn changed(&self) -> u64 {
        self.counts.values().map(|table| table.deleted + table.masked).sum()
    }

    pub fn found(&self) -> u64 {
        self.changed() + self.in_doubt + self.counts.values().map(|table| table.retained).sum::<u64>()
    }

    /// For an attempt that changed nothing: the rows that it would have changed still wait.
    pub fn undone(mut self) -> Self {
        self.in_doubt += self.changed();
        for table in self.counts.values_mut() {
            (table.deleted, table.masked, table.others_deleted) = (0, 0, 0);
        }
        self
    }
}

impl Survey {
    /// Where the database's ids are other people's, nothing that they lead to is counted or listed.
    pub fn of_foreign_ids() -> Self {
        let tally = Tally { doubts: [(RowDoubt::IdsNotShared, BTreeSet::new())].into(), ..Tally::default() };
        Self { rows: Rows::default(), changes: Changes::default(), tally, attempt: Attempt::default() }
    }
}

/// The tables in which a row that may be someone else's would go or be hidden.
fn others_rows(plan: &Plan, found: &Found, changes: &Changes, unasked: &BTreeSet<TableId>) -> BTreeSet<TableId> {
    let rows = &found.rows;
    let mut tables = &changes.taken_along | &(&changes.unlinked & unasked);
    let is_changed =
        |table: &&TableId| changes.counts.get(table).is_some_and(|counts| counts.deleted + counts.masked > 0);
    tables.extend(found.contested.iter().filter(is_changed));
    if !plan.elsewhere.is_empty() {
        let going = with_dependents(plan, rows, |id| rows.is_to_be_deleted(plan, id) && !rows[id].stay.binds());
        let losing = going.ones().map(|id| rows[id as RowId].table());
        tables.extend(losing.filter(|table| plan.elsewhere.contains_key(table)));
    }
    tables
}

/// `digest` gives the keyed hash by which a row is remembered.
pub fn survey(
    plan: &Plan,
    seeking: &Seeking,
    mut found: Found,
    progress: &mut Progress,
    digest: impl Fn(&Rows, RowId) -> Digest,
) -> Survey {
    let rows = &mut found.rows;
    let mut known: Vec<RowId> = rows.ids().filter(|id| rows.is_to_change(plan, *id)).collect();
    let mut digests = Vec::new();
    if progress.pending.is_some() || progress.listing.is_some() {
        digests.extend(known.iter().map(|id| digest(rows, *id)));
        progress.recover(&digests);
    }
    let (newer, others) = (RowDoubt::NewerRows(progress.confirmations), RowDoubt::OthersRows(progress.confirmations));
    let mut newer_tables = BTreeSet::new();
    if let Some(listing) = progress.listing.as_ref().filter(|_| !seeking.confirmed.contains(&newer)) {
        let mut are_listed = listing.recognise(&digests).into_iter();
        for id in known.extract_if(.., |_| are_listed.next() != Some(true)) {
            rows[id].stay = rows[id].stay.longer(rows.stay_in_doubt(newer));
            newer_tables.extend((!rows[id].stay.is_held).then_some(rows[id].table()));
        }
    }
    drop(digests);
    let strayed = RowDoubt::StrayedRows(progress.confirmations);
    for id in found.strays.claimed.iter().copied().filter(|_| !seeking.confirmed.contains(&strayed)) {
        if rows.is_to_change(plan, id) {
            rows[id].stay = rows[id].stay.longer(rows.stay_in_doubt(strayed));
        }
    }

    let changes = fates::decide(plan, rows);
    let unasked = seeking.unasked(plan);
    let mut doubts = changes.doubts.clone();
    let others_tables = others_rows(plan, &found, &changes, &unasked);
    if !others_tables.is_empty() && !seeking.confirmed.contains(&others) {
        doubts.insert(others, others_tables);
    }
    let unlisted = RowDoubt::UnlistedRows(progress.confirmations);
    let unlisted_tables = BTreeSet::from_iter(changes.counts.keys().copied().filter(|table| plan.is_left_out(*table)));
    if !unlisted_tables.is_empty() && !seeking.confirmed.contains(&unlisted) {
        doubts.insert(unlisted, unlisted_tables);
    }
    let about_the_id = found.id_may_be_anothers.then_some(RowDoubt::AnotherId);
    for doubt in seeking.doubt().into_iter().chain(about_the_id.filter(|doubt| !seeking.confirmed.contains(doubt))) {
        doubts.entry(doubt).or_default();
    }

    let rows = found.rows;
    known.retain(|id| rows[*id].stay.binds());
    // Otherwise a newcomer's protected rows would be certified as this person's, for years after theirs have gone.
    if known.is_empty() && !newer_tables.is_empty() {
        doubts.entry(newer).or_default().extend(newer_tables);
    }
    let has_kept = progress.listing.is_some() || !changes.grounds.iter().all(is_a_turn);
    let is_their_own = |id: &RowId| has_kept && rows.is_owned(plan, *id) && !rows[*id].is_in_doubt;
    let labels = |tables: BTreeSet<TableId>| tables.into_iter().map(|table| plan.label(table));
    let counted = |table: TableId| {
        let counts = changes.counts.get(&table).cloned().unwrap_or_default();
        (plan.label(table), TableCounts { name: plan.label(table), ..counts })
    };
    let is_concerned = |table: &TableId| {
        !plan.is_left_alone(*table, u32::MAX) || changes.counts.get(table).is_some_and(|counts| !counts.is_empty())
    };
    let mut doubts = BTreeMap::from_iter(doubts.into_iter().map(|(doubt, tables)| (doubt, labels(tables).collect())));
    let lost = RowDoubt::LostRows(progress.confirmations);
    let lost_tables = if seeking.confirmed.contains(&lost) { BTreeSet::new() } else { found.strays.lost };
    doubts.extend((!lost_tables.is_empty()).then(|| (lost, lost_tables.clone())));
    let tally = Tally {
        counts: plan.listed().chain(plan.cascaded.iter().copied()).filter(is_concerned).map(counted).collect(),
        in_doubt: changes.in_doubt,
        doubts,
        grounds: changes.grounds.clone(),
        first_end: rows.first_end,
        unasked: labels(&unasked | &found.under_former_names).collect(),
        uncovered: vec![],
        kept: KeptKeys::of(plan, &rows, known.iter().copied().filter(is_their_own), lost_tables),
    };
    let attempt = Attempt {
        counts: tally.counts.clone().into_iter().filter(|(_, counts)| !counts.is_empty()).collect(),
        listing: has_kept.then(|| Listing::of(known.into_iter().map(|id| digest(&rows, id)).collect())),
        used_a_confirmation: [newer, others, unlisted, strayed, lost]
            .iter()
            .any(|doubt| seeking.confirmed.contains(doubt)),
        witness: changes.changed_rows().find(|id| rows.is_to_change(plan, *id)).map(|id| digest(&rows, id)),
    };
    Survey { rows, changes, tally, attempt }
}

#[cfg(test)]
mod tests;
