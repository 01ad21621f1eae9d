//! The rows that one search has come to, and the references between them.
//!
//! Only keys are kept, packed into one buffer, so that a person with a million rows fits in memory.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
};

use hashbrown::HashTable;

use super::{
    catalog::TableId,
    plan::{LinkId, Plan},
};
use crate::model::{
    error::{Error, Result},
    rules::ground::Protection,
    target::guard::RowDoubt,
    time::{Millis, NEVER},
};

pub type RowId = u32;

const MANY_ROWS: usize = 30_000;
const MOST_ROWS: usize = 4_000_000;
const MOST_KEY_BYTES: usize = 128 << 20;
/// Neither byte occurs in UTF-8.
const END_OF_VALUE: u8 = 0xff;
const NULL: u8 = 0xfe;

#[derive(Debug, Clone, Default)]
pub struct Row {
    table: u32,
    key_end: u32,
    /// How many rows it stands for. It is more than 1 only in a table with no unique key.
    pub copies: u32,
    /// The bits of the entries that found it.
    pub claims: u32,
    /// The bits of the entries whose masks it does not have yet.
    pub unmasked: u32,
    /// The entry that first found it as the person's own, and the row through which. That is itself, if by a name.
    pub found_by: u16,
    pub found_through: RowId,
    /// One of its owner columns has the person's id.
    pub names_them: bool,
    /// It may be someone else's, so no export has it.
    pub is_in_doubt: bool,
    pub stay: Stay,
}

/// Why a row may not change yet, if there is a reason.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stay {
    /// In minutes, rounded up, so that a row stays small.
    until: u32,
    /// A position in `Rows::grounds`, counted from 1. 0 is none.
    ground: u16,
    pub is_held: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Ground {
    /// Its `until` is that of the row which it keeps longest.
    Protection(Protection),
    Doubt(RowDoubt),
}

impl Stay {
    pub fn binds(self) -> bool {
        self.ground != 0
    }

    /// A doubt has no end of its own, so any protection outlasts it.
    pub fn outlasts(self, other: Self) -> bool {
        (self.binds(), self.until) > (other.binds(), other.until)
    }

    pub fn longer(self, other: Self) -> Self {
        let longer = if other.outlasts(self) { other } else { self };
        Self { is_held: self.is_held || other.is_held, ..longer }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Edge {
    pub child: RowId,
    pub parent: RowId,
}

#[derive(Default)]
pub struct Rows {
    rows: Vec<Row>,
    keys: Vec<u8>,
    by_key: HashTable<RowId>,
    hasher: RandomState,
    /// For each of the plan's links.
    pub edges: Vec<Vec<Edge>>,
    grounds: Vec<Ground>,
    /// When the first protection ends.
    pub first_end: Option<Millis>,
}

fn packed(key: &[Option<String>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for value in key {
        bytes.extend_from_slice(value.as_ref().map_or(&[NULL], |text| text.as_bytes()));
        bytes.push(END_OF_VALUE);
    }
    bytes
}

fn identity<'a>(rows: &[Row], keys: &'a [u8], id: RowId) -> (TableId, &'a [u8]) {
    let start = id.checked_sub(1).map_or(0, |before| rows[before as usize].key_end);
    let row = &rows[id as usize];
    (row.table(), &keys[start as usize..row.key_end as usize])
}

impl Row {
    pub fn table(&self) -> TableId {
        self.table as TableId
    }
}

impl Rows {
    pub fn new(plan: &Plan) -> Self {
        Self { edges: vec![Vec::new(); plan.links.len()], ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn ids(&self) -> std::ops::Range<RowId> {
        0..self.rows.len() as RowId
    }

    pub fn find(&self, table: TableId, key: &[Option<String>]) -> Option<RowId> {
        let key = packed(key);
        let wanted = (table, key.as_slice());
        self.by_key.find(self.hasher.hash_one(wanted), |id| identity(&self.rows, &self.keys, *id) == wanted).copied()
    }

    /// For a key that `find` does not know.
    pub fn add(&mut self, table: TableId, key: &[Option<String>], row: Row) -> Result<RowId> {
        if self.rows.len() >= MOST_ROWS || self.keys.len() >= MOST_KEY_BYTES {
            return Err(Error::invalid(
                "the search came to over 4 million rows, or 128 MiB of keys: check that the tables lead to one person's rows",
            ));
        }
        let Self { rows, keys, by_key, hasher, .. } = self;
        if rows.len() == MANY_ROWS {
            // Only the pages that are written take memory, whereas the allocator would keep each buffer that is outgrown.
            rows.reserve_exact(MOST_ROWS - MANY_ROWS);
            keys.reserve_exact(MOST_KEY_BYTES);
        }
        let id = rows.len() as RowId;
        keys.extend(packed(key));
        rows.push(Row { table: table as u32, key_end: keys.len() as u32, copies: 1, found_through: id, ..row });
        let hash = |id: &RowId| hasher.hash_one(identity(rows, keys, *id));
        by_key.insert_unique(hash(&id), id, hash);
        Ok(id)
    }

    pub fn packed_key(&self, id: RowId) -> &[u8] {
        identity(&self.rows, &self.keys, id).1
    }

    pub fn key(&self, id: RowId) -> Vec<Option<&str>> {
        let values = self.packed_key(id).split_inclusive(|byte| *byte == END_OF_VALUE);
        values.map(|value| str::from_utf8(&value[..value.len() - 1]).ok()).collect()
    }

    pub fn by_table(&self, ids: impl Iterator<Item = RowId>) -> BTreeMap<TableId, Vec<RowId>> {
        let mut tables: BTreeMap<TableId, Vec<RowId>> = BTreeMap::new();
        ids.for_each(|id| tables.entry(self[id].table()).or_default().push(id));
        tables
    }

    pub fn all_edges(&self) -> impl Iterator<Item = (LinkId, Edge)> {
        self.edges.iter().enumerate().flat_map(|(link, edges)| edges.iter().map(move |edge| (link, *edge)))
    }

    pub fn is_owned(&self, plan: &Plan, id: RowId) -> bool {
        self[id].claims != 0 && self[id].claims & plan.places[&self[id].table()].owning != 0
    }

    pub fn has_owned(&self, plan: &Plan, table: TableId, key: &[Option<String>]) -> bool {
        self.find(table, key).is_some_and(|id| self.is_owned(plan, id))
    }

    /// An entry that deletes has found it.
    pub fn is_to_be_deleted(&self, plan: &Plan, id: RowId) -> bool {
        self[id].claims != 0 && self[id].claims & plan.places[&self[id].table()].deleting != 0
    }

    /// The entries that found it still have something to do to it.
    pub fn is_to_change(&self, plan: &Plan, id: RowId) -> bool {
        self.is_to_be_deleted(plan, id) || self[id].claims & self[id].unmasked != 0
    }

    /// The row that was found by a name or by its time, and `through` which the search has come to this one.
    pub fn start_of(&self, mut id: RowId) -> RowId {
        while self[id].found_through != id {
            id = self[id].found_through;
        }
        id
    }

    pub fn stay_for(&mut self, protection: Protection) -> Stay {
        self.first_end = self.first_end.into_iter().chain(protection.until).min();
        let minutes = protection.until.unwrap_or(NEVER) / 60_000 + 1;
        let (until, is_held) = (u32::try_from(minutes).unwrap_or(u32::MAX), protection.is_a_hold());
        for (position, known) in self.grounds.iter_mut().enumerate() {
            if let Ground::Protection(known) = known
                && known.ground == protection.ground
            {
                known.until = known.until.zip(protection.until).map(|(old, new)| old.max(new));
                return Stay { until, ground: position as u16 + 1, is_held };
            }
        }
        self.grounds.push(Ground::Protection(protection));
        Stay { until, ground: self.grounds.len() as u16, is_held }
    }

    pub fn stay_in_doubt(&mut self, doubt: RowDoubt) -> Stay {
        let ground = Ground::Doubt(doubt);
        if !self.grounds.contains(&ground) {
            self.grounds.push(ground.clone());
        }
        let position = self.grounds.iter().position(|known| *known == ground).unwrap_or_default();
        Stay { until: 0, ground: position as u16 + 1, is_held: false }
    }

    pub fn ground(&self, stay: Stay) -> Option<&Ground> {
        self.grounds.get(usize::from(stay.ground).checked_sub(1)?)
    }
}

impl std::ops::Index<RowId> for Rows {
    type Output = Row;

    fn index(&self, id: RowId) -> &Row {
        &self.rows[id as usize]
    }
}

impl std::ops::IndexMut<RowId> for Rows {
    fn index_mut(&mut self, id: RowId) -> &mut Row {
        &mut self.rows[id as usize]
    }
}
