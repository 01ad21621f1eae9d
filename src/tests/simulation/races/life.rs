//! The model's records of one life, and what each call does to them.

use std::collections::BTreeMap;

use serde_json::Value;

use super::model::{Answer, Line, Step};
use crate::model::{
    error::Code,
    time::{DAY, Millis},
};

#[derive(Debug, Clone)]
pub struct Record {
    pub purpose: &'static str,
    value: String,
    /// The call that wrote it.
    writer: String,
    version: u64,
    created_at: Millis,
    written_at: Millis,
    deleted_at: Option<Millis>,
}

impl Record {
    pub fn hidden_at(&self, now: Millis) -> Option<Millis> {
        self.deleted_at.or(Some(self.written_at + 10 * DAY).filter(|at| self.purpose == "SESSIONS" && *at <= now))
    }

    pub fn kept_until(&self) -> Millis {
        if self.purpose == "INVOICES" { self.created_at + 200 * DAY } else { 0 }
    }

    pub fn purge_due(&self, hidden_at: Millis) -> Millis {
        let days = [("ORDERS", 30), ("SESSIONS", 5)]
            .iter()
            .find(|(purpose, _)| *purpose == self.purpose)
            .map_or(0, |(_, days)| *days);
        (hidden_at + days * DAY).max(self.kept_until())
    }
}

#[derive(Debug, Default)]
pub struct Generation {
    pub subject: String,
    /// Replaced versions that had to be kept are here too, under keys of their own.
    pub records: BTreeMap<String, Record>,
    /// Each request that covers it: when it starts, and whether it purges at once.
    pub claims: BTreeMap<String, (Millis, bool)>,
    pub erased: BTreeMap<String, u64>,
    /// When it was created, if an earlier life had been erased.
    pub returned_at: Option<Millis>,
    /// By key: when it was last put or deleted. A purge does not change that.
    pub touched_at: BTreeMap<String, Millis>,
}

/// The commit in which a call takes effect.
pub struct Moment<'a> {
    pub call: &'a str,
    pub now: Millis,
    /// The rows of the replaced versions that it has kept.
    pub kept: &'a [&'a Value],
}

impl Generation {
    fn live(&self, key: &str, now: Millis) -> Option<&Record> {
        self.records.get(key).filter(|record| record.hidden_at(now).is_none())
    }

    pub fn get(&self, key: &str, now: Millis) -> Answer {
        match self.live(key, now) {
            Some(record) => Answer::Value(record.version, record.value.clone()),
            None if self.records.contains_key(key) => Answer::Refused(Code::ReadSuppressedTombstone),
            None => Answer::Refused(Code::RecordNotFound),
        }
    }

    pub fn list(&self, now: Millis) -> Answer {
        Answer::Values(self.records.keys().filter_map(|key| Some(self.live(key, now)?.value.clone())).collect())
    }

    pub fn put(&mut self, key: &str, purpose: &'static str, value: String, moment: &Moment) -> Answer {
        Answer::Written(self.write(key, purpose, value, moment.now, moment))
    }

    fn write(&mut self, key: &str, purpose: &'static str, value: String, written_at: Millis, moment: &Moment) -> u64 {
        let Moment { call, now, kept } = *moment;
        let created_at =
            self.live(key, now).filter(|old| old.purpose == purpose).map_or(written_at, |old| old.created_at);
        let version = self.records.get(key).map_or(1, |old| old.version + 1);
        let new = Record { purpose, value, writer: call.into(), version, created_at, written_at, deleted_at: None };
        self.touched_at.insert(key.into(), written_at);
        let Some(old) = self.records.insert(key.into(), new) else { return version };
        // A hold binds writes only once every replica has seen it, so only the minimum is insisted on.
        let is_its_copy = |row: &&&Value| {
            let numbers = [old.version as Millis, old.created_at, old.written_at].map(|number| number.to_string());
            (&row["request_id"]["S"], &row["purpose"]["S"]) == (&old.writer.as_str().into(), &old.purpose.into())
                && ["version", "created_at", "updated_at"]
                    .iter()
                    .zip(numbers)
                    .all(|(name, number)| row[name]["N"] == number)
                && !self.records.contains_key(row["record_key"]["S"].as_str().unwrap())
        };
        let copy = kept.iter().find(is_its_copy);
        assert!(copy.is_some() || old.kept_until() <= now, "{call} overwrote what had to be kept");
        let deleted_at = old.hidden_at(now).or(Some(now));
        self.records
            .extend(copy.map(|row| (row["record_key"]["S"].as_str().unwrap().into(), Record { deleted_at, ..old })));
        version
    }

    pub fn delete(&mut self, key: &str, now: Millis) -> Answer {
        if self.live(key, now).is_some() {
            self.touched_at.insert(key.into(), now);
        }
        let Some(record) = self.records.get_mut(key) else { return Answer::Refused(Code::RecordNotFound) };
        let hidden_at = record.hidden_at(now).unwrap_or(now);
        record.deleted_at = Some(hidden_at);
        Answer::Deleted(record.purge_due(hidden_at))
    }

    pub fn batch(&mut self, steps: &[Step], moment: &Moment) -> Answer {
        for Step { key, purpose, if_version } in steps {
            let version = match (purpose, self.records.get(*key)) {
                (Some(_), _) => self.live(key, moment.now).map_or(0, |record| record.version),
                (None, Some(record)) => record.version,
                (None, None) => return Answer::Refused(Code::RecordNotFound),
            };
            if if_version.is_some_and(|wanted| wanted != version) {
                return Answer::Refused(Code::VersionMismatch);
            }
        }
        let apply = |Step { key, purpose, .. }: &Step| match purpose {
            Some(purpose) => self.put(key, purpose, format!("{} {key}", moment.call), moment),
            None => self.delete(key, moment.now),
        };
        Answer::Each(steps.iter().map(apply).collect())
    }

    /// Whether an import must store the line. None for one that has expired, which is stored only under a hold.
    pub fn takes(&self, line: &Line, now: Millis) -> Option<bool> {
        let newest = self.touched_at.get(line.key).copied().max(self.returned_at);
        if newest.is_some() && line.time <= newest {
            return Some(false);
        }
        let has_expired = line.purpose == "SESSIONS" && line.time.is_some_and(|time| time + 10 * DAY <= now);
        (!has_expired).then_some(true)
    }

    pub fn import(&mut self, line: &Line, moment: &Moment) {
        self.write(line.key, line.purpose, line.value.clone(), line.time.unwrap_or(moment.now), moment);
    }

    pub fn remove(&mut self, key: &str) -> Record {
        self.records.remove(key).expect("it was purged twice")
    }
}
