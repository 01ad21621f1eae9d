//! Kept rows that the person's names no longer lead to. They are claimed by their keys, unless they may be someone else's.

use std::collections::BTreeSet;

use super::{
    find::{Finder, known, pairs},
    sql::chunks,
};
use crate::model::{
    error::Result,
    planner::{
        catalog::TableId,
        kept::KeptKeys,
        plan::{End, Plan},
        rows::{Row, RowId, Rows},
        survey::Strays,
    },
};

/// Where a table's entries do different things, only a name says which of them is meant for this person.
fn has_one_fate(plan: &Plan, table: TableId) -> bool {
    let masks = Vec::from_iter(plan.entries_of(table).filter(|entry| entry.owns).map(|entry| &entry.masks));
    masks.windows(2).all(|pair| pair[0] == pair[1])
}

impl Finder<'_, '_> {
    /// After `own_rows`.
    pub async fn strayed_rows(&mut self, kept: &KeptKeys) -> Result<Strays> {
        let plan = self.seen.plan;
        let mut strays = Strays { claimed: vec![], lost: kept.out_of_reach(plan) };
        let (present, mut others) = self.still_there(&kept.missing(plan, &self.seen.rows)?).await?;
        if present.len() == 0 {
            return Ok(strays);
        }
        self.add_those_tied_to_others(&present, &mut others).await?;

        let was_owned = Vec::from_iter(self.seen.rows.ids().map(|id| self.seen.rows.is_owned(plan, id)));
        self.seen.is_doubting = false;
        self.claim_by_key(&present, present.ids().filter(|id| !others.contains(id)).collect()).await?;
        self.follow().await?;
        self.note_contested().await?;

        let rows = &self.seen.rows;
        let is_newly_owned = |id: &RowId| rows.is_owned(plan, *id) && was_owned.get(*id as usize) != Some(&true);
        strays.claimed.extend(rows.ids().filter(is_newly_owned));
        for id in others {
            let key = Vec::from_iter(present.key(id).into_iter().map(|value| value.map(str::to_owned)));
            if !rows.has_owned(plan, present[id].table(), &key) {
                strays.lost.insert(plan.label(present[id].table()));
            }
        }
        Ok(strays)
    }

    /// The rows that have these keys and are not yet erased, and those of them that may be someone else's by themselves.
    async fn still_there(&mut self, missing: &Rows) -> Result<(Rows, BTreeSet<RowId>)> {
        let Self { reader, seen, .. } = self;
        let (plan, mut present, mut others) = (seen.plan, Rows::new(seen.plan), BTreeSet::new());
        for (table, ids) in missing.by_table(missing.ids()) {
            let (place, has_one_fate) = (&plan.places[&table], has_one_fate(plan, table));
            for chunk in chunks(place, &ids) {
                let visited = reader.each(reader.by_key(table, missing, chunk), |_, row| {
                    let is_erased = place.deleting == 0 && row.unmasked(plan) & place.owning == 0;
                    // A collation can give a row whose key has changed its letter case.
                    let is_known =
                        seen.rows.has_owned(plan, table, row.key()) || present.find(table, row.key()).is_some();
                    if !is_erased && !is_known {
                        let id = present.add(table, row.key(), Row::default())?;
                        let seems_anothers = seen.names_another(row) || seen.rival_address(row).is_some();
                        others.extend((seems_anothers || !has_one_fate).then_some(id));
                    }
                    Ok(())
                });
                visited.await?;
            }
        }
        Ok((present, others))
    }

    /// A row is someone else's if it hangs from a row of theirs, or is a parent to which a row of theirs refers.
    async fn add_those_tied_to_others(&mut self, present: &Rows, others: &mut BTreeSet<RowId>) -> Result<()> {
        let Self { reader, seen, .. } = self;
        let (plan, mut ties) = (seen.plan, Vec::new());
        for (table, ids) in present.by_table(present.ids()) {
            let place = &plan.places[&table];
            let referrers = place.referrers.iter().copied().filter(|_| plan.is_found_as_parent(table));
            let upward = pairs(plan.owning_links(table), place, &ids).into_iter().map(|pair| (End::Parent, pair));
            let downward = pairs(referrers, place, &ids).into_iter().map(|pair| (End::Child, pair));
            for (end, (link, chunk)) in Vec::from_iter(upward.chain(downward)) {
                let visited = reader.each(reader.along(link, end, present, chunk), |origin, row| {
                    let id = known(present, table, origin)?;
                    match present.find(row.reading.table, row.key()) {
                        Some(other) => ties.push((id, other)),
                        None if seen.rows.has_owned(plan, row.reading.table, row.key()) => {}
                        None if end == End::Child && row.goes_with_its_parent(plan, link) => {}
                        None => drop(others.insert(id)),
                    }
                    Ok(())
                });
                visited.await?;
            }
        }
        loop {
            let before = others.len();
            for (id, other) in &ties {
                others.extend(others.contains(other).then_some(*id));
            }
            if others.len() == before {
                return Ok(());
            }
        }
    }

    async fn claim_by_key(&mut self, present: &Rows, ids: Vec<RowId>) -> Result<()> {
        let Self { reader, seen, .. } = self;
        let plan = seen.plan;
        for (table, ids) in present.by_table(ids.into_iter()) {
            let place = &plan.places[&table];
            for chunk in chunks(place, &ids) {
                let visited = reader.each(reader.by_key(table, present, chunk), |_, row| {
                    let id = seen.note(row)?;
                    for entry in place.entries.iter().filter(|entry| plan.entries[**entry].owns) {
                        seen.claim(id, *entry, None);
                    }
                    Ok(())
                });
                visited.await?;
            }
        }
        Ok(())
    }
}
