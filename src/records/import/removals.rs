//! Records that were purged, which only the trail remembers. Importing a file again must not bring them back.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Mutex,
};

use futures::TryStreamExt;
use serde_json::Value;

use super::Row;
use crate::{
    audit,
    engine::{Tx, keys::TrailKey, lock},
    model::{
        error::Result,
        evidence::{action::Action, event::Commit},
        person::subject::Subject,
        time::Millis,
    },
};

/// What a subject's trail says of some keys. It is read when it is first needed, and then only from where it was left.
pub(super) struct Removals {
    keys: BTreeSet<String>,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    generation: String,
    /// The last event that has been read.
    through: u64,
    written_at: BTreeMap<String, Millis>,
    purged: BTreeSet<String>,
    /// Of any key. Events that were trimmed may have been of purges too.
    may_have_purges: bool,
}

impl Removals {
    pub(super) fn of(rows: &[Row]) -> Self {
        let keys = rows.iter().filter_map(|row| Some(row.record.as_ref()?.record_key.clone())).collect();
        Self { keys, seen: Mutex::default() }
    }

    /// As of the head that this commit builds on.
    pub(super) fn are_known_to_be_none(&self, tx: &Tx) -> bool {
        let seen = lock(&self.seen);
        seen.through > 0 && seen.through + 1 == tx.seq() && !seen.may_have_purges
    }

    /// When a record of the active life was last put or deleted, if it has been purged.
    pub(super) async fn last_written_at(&self, tx: &Tx, key: &str) -> Result<Option<Millis>> {
        let life = tx.subject.as_ref().and_then(Subject::active).filter(|_| !tx.state.is_unpurged);
        let Some((life, trail_key)) = life.zip(life.map(|life| tx.keys(life).trail_key()).transpose()?.flatten())
        else {
            return Ok(None);
        };
        let first = {
            let mut seen = lock(&self.seen);
            if seen.generation != life.id {
                let (through, may_have_purges) =
                    (life.first_seq.max(tx.state.floor) - 1, tx.state.floor > life.first_seq);
                *seen = Seen { generation: life.id.clone(), through, may_have_purges, ..Seen::default() };
            }
            seen.through + 1
        };
        let mut rows = std::pin::pin!(audit::rows(&tx.engine, tx.subject_ref(), first, tx.seq() - 1));
        while let Some(row) = rows.try_next().await? {
            self.note(&row.genuine()?, &trail_key)?;
        }
        let seen = lock(&self.seen);
        Ok(seen.written_at.get(key).copied().filter(|_| seen.purged.contains(key)))
    }

    fn note(&self, commit: &Commit, trail_key: &TrailKey) -> Result<()> {
        let mut seen = lock(&self.seen);
        for entry in &commit.entries {
            let Some(sealed) = entry.sealed.as_ref().filter(|sealed| sealed.item && sealed.key == seen.generation)
            else {
                continue;
            };
            for (name, details) in &entry.events {
                let written_at = match name.parse() {
                    Ok(Action::PutNewItemSuccess | Action::PutUpdateItemSuccess | Action::DeleteItemSuccessful) => {
                        Some(commit.timestamp)
                    }
                    Ok(Action::RecordImported) => details.get("updated_at").and_then(Value::as_i64),
                    Ok(Action::PurgeCandidateSuccessful) => None,
                    _ => continue,
                };
                seen.may_have_purges |= written_at.is_none();
                let Some(key) = trail_key.open_names(sealed)?.1.filter(|key| self.keys.contains(key)) else { continue };
                if let Some(time) = written_at {
                    seen.purged.remove(&key);
                    seen.written_at.insert(key, time);
                } else {
                    seen.written_at.entry(key.clone()).or_insert(commit.timestamp);
                    seen.purged.insert(key);
                }
            }
        }
        seen.through = commit.head().seq;
        Ok(())
    }
}
