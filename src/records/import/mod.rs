//! Bringing a team's records in.
//!
//! `file` turns a stream of bytes into windows of rows. Windows are imported one after another, and within one each
//! subject has commits of their own (`subject`). Nothing is remembered of a run: what became of a row follows from the
//! store, so the same file can be imported again at any time.

mod erasures;
pub mod file;
mod names;
mod record;
mod removals;
mod subject;
mod summary;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde_json::{Value, json, value::RawValue};

pub use self::summary::{Note, Reason, Summary};
use crate::{
    engine::{Engine, Op},
    model::{caller::Caller, error::Result, evidence::action::Action, person::identifier::Identifier, time::Millis},
};

const SUBJECTS_AT_ONCE: usize = 64;

/// It serialises to a line of JSON Lines that reads back as itself.
#[derive(Debug, Clone, Serialize)]
pub struct Row {
    #[serde(skip)]
    pub line: u64,
    pub subject_id: String,
    /// It is written even when empty, since it is what tells a row with no record from one that has lost its record.
    pub identifiers: Vec<Identifier>,
    /// It counts only for a subject whom the import creates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub residency: Option<String>,
    /// None in a row that only names the subject.
    #[serde(flatten)]
    pub record: Option<NewRecord>,
}

#[derive(Debug, Clone, Serialize)]
pub struct NewRecord {
    pub record_key: String,
    pub purpose: String,
    pub value: Box<RawValue>,
    /// Both are there or neither is, and this one is never the later.
    pub created_at: Option<Millis>,
    pub updated_at: Option<Millis>,
}

impl Row {
    /// A row without a time is newer than nothing.
    fn is_newer_than(&self, time: Millis) -> bool {
        self.record.as_ref().and_then(|record| record.updated_at).is_some_and(|updated_at| updated_at > time)
    }
}

/// Some consecutive rows of a file.
#[derive(Debug, Default)]
pub struct Window {
    pub rows: Vec<Row>,
    pub bad_rows: Vec<Note>,
}

pub struct Import {
    engine: Engine,
    caller: Caller,
    pub summary: Summary,
}

impl Import {
    pub async fn start(engine: &Engine, caller: &Caller, dry_run: bool) -> Result<Self> {
        let summary = Summary { dry_run, ..Summary::default() };
        let import = Self { engine: engine.clone(), caller: caller.clone(), summary };
        import.log(Action::ImportStarted, json!({ "dry_run": dry_run })).await?;
        Ok(import)
    }

    async fn log(&self, action: Action, details: Value) -> Result<()> {
        let op = Op::on(&self.caller, &self.engine.keys.scope_ref(&self.caller.scope));
        let event = (action, details);
        self.engine
            .commit(op, event, |tx, (action, details)| Box::pin(async { tx.done(*action, details.clone()) }))
            .await
    }

    /// It fails only if the store does, and some of the rows may then have been imported.
    pub async fn take(&mut self, window: Window) -> Result<()> {
        let mut outcome = Summary::default();
        window.bad_rows.into_iter().for_each(|note| outcome.fail(note));
        // Of two subjects who are given one identifier, the one who comes first in the file gets it.
        let mut claimed = BTreeSet::new();
        for wave in waves(window.rows) {
            let taken = Arc::new(claimed.clone());
            let (engine, caller, dry_run) = (&self.engine, &self.caller, self.summary.dry_run);
            let work = wave.into_iter().map(|rows| subject::import(engine, caller, rows, taken.clone(), dry_run));
            let mut results = stream::iter(Vec::from_iter(work)).buffer_unordered(SUBJECTS_AT_ONCE);
            while let Some(done) = results.try_next().await? {
                outcome.add(done.summary);
                claimed.extend(done.claimed);
            }
        }
        outcome.sort();
        self.summary.add(outcome);
        Ok(())
    }

    /// The summary is given only once the scope's trail has its counts.
    pub async fn finish(self, is_whole: bool) -> Result<Summary> {
        let Summary { dry_run, rows, imported, unchanged, superseded, expired, erased, failed, .. } = self.summary;
        let details = json!({
            "dry_run": dry_run, "rows": rows, "imported": imported, "unchanged": unchanged, "superseded": superseded,
            "expired": expired, "erased": erased, "failed": failed,
        });
        self.log(if is_whole { Action::ImportCompleted } else { Action::ImportFailed }, details).await?;
        Ok(self.summary)
    }
}

/// Each subject's rows. In the second wave are the subjects with an identifier that an earlier row gives to another.
fn waves(rows: Vec<Row>) -> [Vec<Vec<Row>>; 2] {
    let (mut first_named, mut late) = (BTreeMap::new(), BTreeSet::new());
    let mut by_subject: BTreeMap<String, Vec<Row>> = BTreeMap::new();
    for row in rows {
        for identifier in &row.identifiers {
            if *first_named.entry(names::key(identifier)).or_insert_with(|| row.subject_id.clone()) != row.subject_id {
                late.insert(row.subject_id.clone());
            }
        }
        by_subject.entry(row.subject_id.clone()).or_default().push(row);
    }
    let (second, first) = by_subject.into_values().partition(|rows| late.contains(&rows[0].subject_id));
    [first, second]
}
