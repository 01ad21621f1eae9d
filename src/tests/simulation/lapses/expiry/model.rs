//! What is in the databases, and what people have allowed to go. It knows only what they have done and been shown.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::time::{DAY, Millis};

pub const TABLES: [&str; 3] = ["visits", "calls", "clicks"];
/// In days. The first is what each policy starts with.
pub const PERIODS: [i64; 3] = [120, 80, 60];

#[derive(Debug, Clone, Copy)]
pub struct Row {
    pub server: u8,
    pub table: usize,
    pub owner: u8,
    pub at: Millis,
}

#[derive(Debug, Clone)]
pub struct Hold {
    pub name: String,
    pub owner: Option<u8>,
    pub table: Option<usize>,
    /// When it is Ready.
    pub binds_at: Millis,
}

#[derive(Debug, Default)]
pub struct Table {
    pub period: i64,
    pub is_listed: bool,
    /// The target's annotation has had a new value since it was listed.
    pub is_confirmed: bool,
    /// Its rows have been counted since it was listed.
    pub is_counted: bool,
    /// How many of its rows the open question shows.
    pub shown: u64,
    /// How many may go besides the usual.
    pub allowed: u64,
    /// The most that a shorter period has been found to make due today. Efface may keep such a count for a day.
    pub counted_for_policy: u64,
    /// How many more may go before people next act.
    pub room: u64,
    /// By day, the rows that a transaction has had. Efface cannot always know whether that was committed.
    pub changed: BTreeMap<Millis, u64>,
    pub rows_ever: u64,
}

impl Table {
    /// No less than the manual calls usual.
    pub fn usual(&self) -> u64 {
        let mut days = Vec::from_iter(self.changed.values().copied());
        days.sort_unstable();
        days.pop();
        let evenly_spread = self.rows_ever / self.period.unsigned_abs();
        10 * days.pop().unwrap_or(0).max(evenly_spread).max(10)
    }
}

#[derive(Debug, Default)]
pub struct Model {
    pub rows: BTreeMap<u64, Row>,
    pub rows_made: u64,
    pub tables: [Table; 3],
    pub holds: Vec<Hold>,
    /// Where the Secret leads, and where it led at the last count.
    pub server: u8,
    pub counted_server: Option<u8>,
    pub confirmed_servers: BTreeSet<u8>,
}

impl Model {
    pub fn add(&mut self, table: usize, rows: u64, at: Millis) {
        for _ in 0..rows {
            self.rows_made += 1;
            self.rows.insert(self.rows_made, Row { server: self.server, table, owner: fastrand::u8(..4), at });
        }
        self.tables[table].rows_ever += rows;
    }

    fn hold_on(&self, row: &Row, by: Millis) -> Option<&Hold> {
        let covers = |hold: &&Hold| {
            hold.owner.is_none_or(|owner| owner == row.owner) && hold.table.is_none_or(|table| table == row.table)
        };
        self.holds.iter().filter(covers).find(|hold| hold.binds_at <= by)
    }

    /// The rows that nothing would keep under this period.
    pub fn due(&self, table: usize, period: i64, now: Millis) -> u64 {
        let here = self.rows.values().filter(|row| row.server == self.server && row.table == table);
        let due = here.filter(|row| row.at + period * DAY <= now && self.hold_on(row, Millis::MAX).is_none());
        if self.tables[table].is_listed { due.count() as u64 } else { 0 }
    }

    /// The target's annotation gets a new value.
    pub fn confirm(&mut self) {
        for table in self.tables.iter_mut().filter(|table| table.is_listed) {
            let shown = if table.is_counted { std::mem::take(&mut table.shown) } else { u64::MAX };
            table.allowed = table.allowed.saturating_add(shown);
            table.is_confirmed = true;
        }
        self.confirmed_servers = self.counted_server.map_or([0, 1].into(), |server| [server].into());
    }

    /// No row comes due until people next act, so all that goes until then has to fit the first count.
    pub fn end_acts(&mut self) {
        for table in &mut self.tables {
            table.room = table.usual().saturating_add(table.allowed);
        }
    }

    /// Every row that goes must have been allowed to.
    pub fn delete(&mut self, id: u64, now: Millis) {
        let row = self.rows.remove(&id).unwrap();
        assert!(self.hold_on(&row, now).is_none(), "{row:?} went under {:?}, at {now}", self.hold_on(&row, now));
        assert!(self.confirmed_servers.contains(&row.server), "{row:?} went on a server that nobody has confirmed");
        let are_all_confirmed = self.tables.iter().all(|table| table.is_confirmed || !table.is_listed);
        let table = &mut self.tables[row.table];
        assert!(table.is_listed && are_all_confirmed, "{row:?} went unconfirmed: {table:?}");
        assert!(row.at + table.period * DAY <= now, "{row:?} went early, at {now}: {table:?}");
        assert!(table.room > 0, "{row:?} went beyond what was usual or allowed: {table:?}");
        table.room -= 1;
    }
}
