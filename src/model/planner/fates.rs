//! What becomes of each row that a search has come to.
//!
//! A protected row stays whole, with the rows that hang from it. A row that it refers to is masked if it is declared
//! so, and otherwise stays too. Whatever still refers to a row that goes is unlinked, or else has to go with it, which
//! only a person can allow.

use std::collections::{BTreeMap, BTreeSet};

use fixedbitset::FixedBitSet;

use super::{
    catalog::{ColumnId, OnDelete, TableId},
    order,
    plan::{End, LinkId, Masks, Plan, Release},
    rows::{Edge, Ground, RowId, Rows, Stay},
    spec::ColumnFate,
};
use crate::model::{
    rules::ground::Protection,
    target::{TableCounts, guard::RowDoubt},
};

/// The statements of an erasure, in order, and what they come to.
#[derive(Debug, Default)]
pub struct Changes {
    /// Each row is in one of these, since a mask can change the key by which it is found.
    pub updates: BTreeMap<(TableId, Masks), Vec<RowId>>,
    /// References between rows that are about to be deleted, which are ended first to break a cycle.
    pub cycle_breaks: BTreeMap<(TableId, Masks), Vec<RowId>>,
    pub deletes: Vec<(TableId, Vec<RowId>)>,
    /// Why rows stay that are protected.
    pub grounds: Vec<Protection>,
    /// Why other rows wait for a person, in which tables, and how many they are.
    pub doubts: BTreeMap<RowDoubt, BTreeSet<TableId>>,
    pub in_doubt: u64,
    /// The tables in which rows that are not the person's would be deleted, and those in which some would be unlinked.
    pub taken_along: BTreeSet<TableId>,
    pub unlinked: BTreeSet<TableId>,
    pub counts: BTreeMap<TableId, TableCounts>,
}

impl Changes {
    pub fn changed_rows(&self) -> impl Iterator<Item = RowId> {
        self.updates.values().chain(self.deletes.iter().map(|(_, rows)| rows)).flatten().copied()
    }
}

/// The rows that go if those that are `deleted` do, with these themselves.
pub fn with_dependents(plan: &Plan, rows: &Rows, deleted: impl Fn(RowId) -> bool) -> FixedBitSet {
    let mut going = FixedBitSet::with_capacity(rows.len());
    going.extend(rows.ids().filter(|id| deleted(*id)).map(|id| id as usize));
    loop {
        let mut has_grown = false;
        for (link, Edge { child, parent }) in rows.all_edges() {
            if going[parent as usize] && takes_child_along(plan, link) {
                has_grown |= !going.put(child as usize);
            }
        }
        if !has_grown {
            return going;
        }
    }
}

fn takes_child_along(plan: &Plan, link: LinkId) -> bool {
    let link = &plan.links[link];
    match plan.is_listed(link.child) {
        true => link.release == Release::Never,
        false => link.on_delete == Some(OnDelete::Cascade),
    }
}

/// Whether a child row is a part of its parent, for two rows of the person's.
fn hangs(plan: &Plan, id: LinkId) -> bool {
    let link = &plan.links[id];
    let is_a_mention = link.release == Release::ByTheDatabase
        || link.child == link.parent
        || plan.entries_of(link.child).any(|entry| entry.spec.identifies)
        || plan.is_used_upward(id);
    plan.passes_ownership(id) || !is_a_mention
}

/// Passes stays along edges until none changes. `step` gives the row that a stay passes from, and the one that it binds.
fn spread(rows: &mut Rows, step: impl Fn(&Rows, LinkId, Edge) -> Option<(RowId, RowId)>) -> bool {
    let mut has_spread = false;
    loop {
        let mut has_grown = false;
        for link in 0..rows.edges.len() {
            for position in 0..rows.edges[link].len() {
                if let Some((from, to)) = step(rows, link, rows.edges[link][position]) {
                    let stay = rows[from].stay;
                    has_grown |= bind(rows, to, stay);
                }
            }
        }
        if !has_grown {
            return has_spread;
        }
        has_spread = true;
    }
}

fn bind(rows: &mut Rows, id: RowId, stay: Stay) -> bool {
    let longer = rows[id].stay.longer(stay);
    std::mem::replace(&mut rows[id].stay, longer) != longer
}

fn masks_of(plan: &Plan, rows: &Rows, id: RowId) -> Masks {
    let row = &rows[id];
    let entries = plan.entries_of(row.table()).filter(|entry| row.claims & row.unmasked & entry.bit != 0);
    entries.flat_map(|entry| entry.masks.clone()).collect()
}

fn is_found_through(rows: &Rows, mut id: RowId, other: RowId) -> bool {
    while id != other && rows[id].found_through != id {
        id = rows[id].found_through;
    }
    id == other
}

/// Of the rows through which one is found, such as an address's orders, its way goes by the one that stays longest.
fn choose_the_ways(plan: &Plan, rows: &mut Rows) {
    for (entry_id, entry) in plan.entries.iter().enumerate().filter(|(_, entry)| entry.owns) {
        let Some((link, end)) = entry.through else { continue };
        for position in 0..rows.edges[link].len() {
            let Edge { child, parent } = rows.edges[link][position];
            let (id, origin) = if end == End::Child { (child, parent) } else { (parent, child) };
            let present = rows[id].found_through;
            let is_a_way = rows[id].claims & entry.bit != 0 && rows.is_owned(plan, origin) && !rows[origin].is_in_doubt;
            let is_better = present != id && rows[origin].stay.outlasts(rows[present].stay);
            if is_a_way && is_better && !is_found_through(rows, origin, id) {
                (rows[id].found_by, rows[id].found_through) = (entry_id as u16, origin);
            }
        }
    }
}

/// A row that stays has to be found again when its ground ends. So nothing on the way to it from a name may be
/// deleted, or lose a column by which the search goes.
fn keep_the_way(plan: &Plan, rows: &mut Rows) -> bool {
    let mut has_grown = false;
    for kept in rows.ids() {
        if !rows[kept].stay.binds() || !rows.is_to_change(plan, kept) {
            continue;
        }
        let (stay, mut id) = (rows[kept].stay, kept);
        while rows[id].found_through != id {
            let Some((link, end)) = plan.entries[usize::from(rows[id].found_by)].through else { break };
            id = rows[id].found_through;
            let mut needed: Vec<ColumnId> = plan.links[link].end(end.other()).1.to_vec();
            needed.extend(columns_that_found(plan, rows, id));
            if rows.is_to_be_deleted(plan, id) || masks_of(plan, rows, id).keys().any(|masked| needed.contains(masked))
            {
                has_grown |= bind(rows, id, stay);
                break;
            }
        }
    }
    has_grown
}

fn columns_that_found(plan: &Plan, rows: &Rows, id: RowId) -> Vec<ColumnId> {
    let entry = &plan.entries[usize::from(rows[id].found_by)];
    match (entry.through, entry.subject) {
        (Some((link, end)), _) if rows[id].found_through != id => plan.links[link].end(end).1.to_vec(),
        (_, Some(subject)) if rows[id].names_them => vec![subject],
        _ => entry.identifiers.iter().map(|(column, _)| *column).collect(),
    }
}

/// Leaves a stay on each row that may not change, and on no other.
fn protect(plan: &Plan, rows: &mut Rows) {
    let at_risk = with_dependents(plan, rows, |id| rows.is_to_be_deleted(plan, id));
    let hanging: Vec<bool> = (0..plan.links.len()).map(|link| hangs(plan, link)).collect();
    spread(rows, |rows, link, Edge { child, parent }| {
        let is_protected = matches!(
            rows.ground(rows[parent].stay),
            Some(Ground::Protection(_) | Ground::Doubt(RowDoubt::Undated | RowDoubt::UntimedRows(_)))
        );
        let passes = is_protected
            && match (rows.is_owned(plan, parent), rows.is_owned(plan, child)) {
                (true, true) => hanging[link],
                (false, false) => plan.passes_ownership(link),
                (true, false) | (false, true) => false,
            };
        passes.then_some((parent, child))
    });
    // Another person's row may lose its reference to this one within a minimum retention, though not under a hold.
    for id in rows.ids() {
        let is_elsewhere = plan.elsewhere.contains_key(&rows[id].table());
        let is_in_doubt = matches!(rows.ground(rows[id].stay), Some(Ground::Doubt(RowDoubt::NewerRows(_))));
        if !(rows[id].stay.is_held || is_in_doubt || is_elsewhere || at_risk[id as usize] || rows.is_owned(plan, id)) {
            rows[id].stay = Stay::default();
        }
    }
    choose_the_ways(plan, rows);
    loop {
        let by_reference =
            spread(rows, |_, _, edge| at_risk[edge.parent as usize].then_some((edge.child, edge.parent)));
        if !keep_the_way(plan, rows) && !by_reference {
            return;
        }
    }
}

pub fn decide(plan: &Plan, rows: &mut Rows) -> Changes {
    protect(plan, rows);
    let rows = &*rows;
    let going = with_dependents(plan, rows, |id| rows.is_to_be_deleted(plan, id) && !rows[id].stay.binds());
    let mut unlinked: BTreeMap<RowId, Masks> = BTreeMap::new();
    for (link, Edge { child, parent }) in rows.all_edges() {
        let link = &plan.links[link];
        let is_a_reference = link.release != Release::NotNeeded && plan.is_listed(link.child);
        if going[parent as usize] && !going[child as usize] && is_a_reference {
            let masks = unlinked.entry(child).or_default();
            if let Release::ByNullifying(columns) = &link.release
                && !link.is_ended_by(&masks_of(plan, rows, child))
            {
                masks.extend(columns.iter().map(|column| (*column, ColumnFate::Nullify)));
            }
        }
    }

    let mut changes = Changes::default();
    for id in rows.ids().filter(|id| plan.is_listed(rows[*id].table())) {
        let (table, copies) = (rows[id].table(), u64::from(rows[id].copies));
        let counts = changes.counts.entry(table).or_default();
        let is_to_change = rows.is_to_change(plan, id);
        if going[id as usize] && rows.is_to_be_deleted(plan, id) {
            counts.deleted += copies;
        } else if going[id as usize] {
            counts.others_deleted += copies;
            changes.taken_along.insert(table);
        } else if let Some(ground) = rows.ground(rows[id].stay).filter(|_| is_to_change) {
            match ground {
                Ground::Doubt(doubt) => {
                    changes.doubts.entry(*doubt).or_default().insert(table);
                    changes.in_doubt += copies;
                }
                Ground::Protection(protection) => {
                    counts.retained += copies;
                    if !changes.grounds.contains(protection) {
                        changes.grounds.push(protection.clone());
                    }
                }
            }
        } else if is_to_change || unlinked.contains_key(&id) {
            counts.masked += copies;
            changes.unlinked.extend((rows[id].claims == 0).then_some(table));
            let mut masks = unlinked.remove(&id).unwrap_or_default();
            masks.extend(masks_of(plan, rows, id));
            if !masks.is_empty() {
                changes.updates.entry((table, masks)).or_default().push(id);
            }
        }
    }
    for row in going.ones().map(|id| &rows[id as RowId]).filter(|row| !plan.is_listed(row.table())) {
        changes.counts.entry(row.table()).or_default().deleted += u64::from(row.copies);
    }
    order::schedule(plan, rows, going, &mut changes);
    changes
}

#[cfg(test)]
mod tests;
