//! A commit in the making: the subject's state, and the changes and events of the operations run so far.

use std::{collections::BTreeMap, sync::Arc};

use serde_json::{Value, json};

use super::{
    Engine, Op,
    load::{Loaded, View, touched_line},
};
use crate::{
    engine::{
        keys::{GenerationKeys, TrailKey, ulid},
        store::{
            Write,
            control::{Doc, Document},
            records, subjects, trail,
            watches::Watch,
        },
    },
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::{
            action::Action,
            event::{Commit, Entry, Head, Sealed, TrailState},
        },
        person::{
            names::SubjectRef,
            record::{Record, RecordId},
            subject::{Generation, Restriction, Subject},
        },
        rules::{Erasing, Fate, Rules},
        time::Millis,
    },
};

/// A transaction is at most 100 items and 4 MB, and a trail row 400 KB. These leave room for one more operation.
const ROOM_ITEMS: usize = 94;
const ROOM_BYTES: usize = 3_000_000;
const ROOM_ENTRY_BYTES: usize = 300_000;
/// This leaves room for the subject's row.
const MOST_BYTES: usize = 4_000_000;

pub struct Tx {
    pub engine: Engine,
    /// Never earlier than the row before.
    pub now: Millis,
    pub rules: Arc<Rules>,
    pub subject: Option<Subject>,
    pub state: TrailState,
    /// What the running operation's own events are about.
    pub purpose: Option<String>,
    op: Arc<Op>,
    loaded: Loaded,
    changes: Vec<(RecordId, Option<Record>)>,
    writes: Vec<Write>,
    commit: Commit,
    relies_on_rules: bool,
    entry_bytes: usize,
    room_bytes: usize,
    sealers: BTreeMap<String, (TrailKey, String)>,
}

/// What some events are about, besides the subject.
#[derive(Default, Clone, Copy)]
pub struct About<'a> {
    /// The current one, unless given.
    pub generation: Option<&'a str>,
    pub key: Option<&'a str>,
    pub purpose: Option<&'a str>,
}

impl<'a> About<'a> {
    pub fn record(record: &'a Record) -> Self {
        let RecordId { partition, key } = &record.id;
        Self { generation: Some(&partition.generation), key: Some(key), purpose: Some(&record.purpose) }
    }
}

/// A point in a commit's making, to go back to.
pub struct Mark {
    subject: Option<Subject>,
    state: TrailState,
    lengths: [usize; 3],
    hash: String,
}

pub(super) struct Sealing {
    /// The trail row comes first, if there is one.
    pub writes: Vec<Write>,
    pub commit: Option<Commit>,
    pub view: Option<View>,
    pub subject_ref: SubjectRef,
    pub scope: String,
    pub record_bytes: usize,
    /// The version that the scope's rules must still have.
    pub relies_on_rules: Option<u64>,
}

impl Tx {
    pub(super) fn new(engine: Engine, op: Arc<Op>, loaded: Loaded, rules: Arc<Rules>) -> Self {
        let now = engine.now().max(loaded.timestamp);
        let commit = Commit {
            subject_ref: op.subject.clone(),
            seq: loaded.head.seq + 1,
            id: ulid(now),
            scope: op.caller.scope.clone(),
            timestamp: now,
            entries: vec![],
            state: loaded.state,
            touched: None,
            prev_hash: loaded.head.hash.clone(),
            hash: loaded.head.hash.clone(),
        };
        Self {
            room_bytes: engine.rooms.get(&op.subject).unwrap_or(ROOM_BYTES),
            engine,
            now,
            rules,
            subject: loaded.subject.clone(),
            state: loaded.state,
            purpose: None,
            op,
            loaded,
            changes: vec![],
            writes: vec![],
            commit,
            relies_on_rules: false,
            entry_bytes: 0,
            sealers: BTreeMap::new(),
        }
    }

    pub fn caller(&self) -> &Caller {
        &self.op.caller
    }

    pub fn scope(&self) -> &str {
        &self.commit.scope
    }

    pub fn subject_ref(&self) -> &SubjectRef {
        &self.commit.subject_ref
    }

    /// The number of the row being made.
    pub fn seq(&self) -> u64 {
        self.commit.seq
    }

    /// The last event so far.
    pub fn head(&self) -> Head {
        self.commit.head()
    }

    pub fn generation(&self, id: &str) -> Option<&Generation> {
        self.subject.as_ref()?.generation(id)
    }

    pub fn generation_mut(&mut self, id: &str) -> Option<&mut Generation> {
        self.subject.as_mut()?.generation_mut(id)
    }

    pub fn generations(&self) -> &[Generation] {
        self.subject.as_ref().map_or(&[], |subject| &subject.generations)
    }

    pub fn is_blocked(&self) -> bool {
        self.subject.as_ref().is_some_and(|subject| subject.flags.blocked)
    }

    fn restriction(&self, record: &Record) -> Restriction {
        self.subject.as_ref().map(|subject| subject.restriction(&record.id.partition.generation)).unwrap_or_default()
    }

    /// When one of the subject's records was deleted or expired, if it had been by `time`. An erasure of its purpose
    /// hides it whatever the time.
    pub fn hidden_at(&self, record: &Record, time: Millis) -> Result<Option<Millis>> {
        let withdrawn_at = self.generation(&record.id.partition.generation).and_then(|life| life.withdrawn_at(record));
        Ok(self.rules.hidden_at(record, self.restriction(record), time)?.or(withdrawn_at))
    }

    /// What should now become of one of the subject's records.
    pub fn fate(&self, record: &Record, erasing: Option<Erasing>) -> Result<Fate> {
        self.rules.fate(record, self.restriction(record), self.now, erasing)
    }

    pub fn keys<'a>(&'a self, generation: &'a Generation) -> GenerationKeys<'a> {
        self.engine.keys.of(self.scope(), self.subject_ref(), generation)
    }

    /// A record that the operation named, or has shown with `found`.
    pub fn record(&self, id: &RecordId) -> Option<&Record> {
        match self.changes.iter().rfind(|(changed, _)| changed == id) {
            Some((_, record)) => record.as_ref(),
            None => self.loaded.records.get(id),
        }
    }

    /// Notes a row that the operation read for itself. A change to it is conditional on its still being so.
    pub fn found(&mut self, record: &Record) {
        self.loaded.records.insert(record.id.clone(), record.clone());
    }

    pub fn put_record(&mut self, record: Record) {
        self.changes.push((record.id.clone(), Some(Record { seq: self.seq(), ..record })));
    }

    pub fn purge_record(&mut self, id: &RecordId) {
        self.relies_on_rules = true;
        self.state.is_unpurged = false;
        self.changes.push((id.clone(), None));
    }

    /// Makes the commit conditional on the scope's policies and holds being those in `rules`.
    pub fn rely_on_rules(&mut self) {
        self.relies_on_rules = true;
    }

    pub fn write(&mut self, write: Write) {
        self.writes.push(write);
    }

    pub fn save<T: Document>(&mut self, doc: &Doc<T>) {
        self.writes.push(doc.put(&self.engine.keys));
    }

    /// For a life that has become active. If its scope has an `InactivityPolicy`, that will look at it in time.
    pub fn watch_for_inactivity(&mut self) {
        let active = self.subject.as_ref().and_then(Subject::active).filter(|_| self.rules.inactivity.is_some());
        if let Some(active_at) = active.map(|life| life.created_at) {
            let watch = Watch { subject_ref: self.subject_ref().clone(), active_at };
            self.write(watch.write(&self.engine.keys, self.scope()));
        }
    }

    /// Logs the operation's opening event and its outcome.
    pub fn done(&mut self, outcome: Action, details: Value) -> Result<()> {
        let (op, purpose) = (self.op.clone(), self.purpose.clone());
        let events = op.events.map(|(requested, _)| (requested, Value::Null)).into_iter().chain([(outcome, details)]);
        self.log(About { generation: None, key: op.key.as_deref(), purpose: purpose.as_deref() }, events)
    }

    pub fn log(&mut self, about: About, events: impl IntoIterator<Item = (Action, Value)>) -> Result<()> {
        let details = |details| if let Value::Object(details) = details { details } else { Default::default() };
        let entry = Entry {
            sealed: self.seal_names(about)?,
            actor: self.op.caller.actor.clone(),
            request_id: self.op.caller.request_id.clone(),
            purpose: about.purpose.map(str::to_owned),
            events: events.into_iter().map(|(action, given)| (action.name().to_owned(), details(given))).collect(),
        };
        let sealed = entry.sealed.as_ref().map_or(0, |sealed| sealed.data.len());
        self.entry_bytes += 2 * sealed + 2 * (entry.actor.len() + entry.request_id.len()) + 500;
        self.commit.append(entry);
        Ok(())
    }

    /// An event about someone who is unknown or erased carries only the ref.
    fn seal_names(&mut self, about: About) -> Result<Option<Sealed>> {
        let generation = match about.generation {
            Some(id) => self.generation(id),
            None => self.generations().last(),
        };
        let Some(generation) = generation.filter(|generation| generation.profile.is_some()) else { return Ok(None) };
        let id = generation.id.clone();
        if !self.sealers.contains_key(&id) {
            let keys = self.keys(generation);
            let Some((key, profile)) = keys.trail_key()?.zip(keys.profile()?) else { return Ok(None) };
            self.sealers.insert(id.clone(), (key, profile.subject_id));
        }
        Ok(self.sealers.get(&id).map(|(key, subject_id)| key.seal_names(subject_id, about.key)))
    }

    fn record_bytes(&self) -> usize {
        let bytes = |(id, record): &(RecordId, Option<Record>)| {
            2000 + record.as_ref().or(self.loaded.records.get(id)).map_or(0, |record| record.value.len())
        };
        self.changes.iter().map(bytes).sum()
    }

    /// Refuses an operation that cannot be split, and that DynamoDB would not take in one piece.
    pub fn check_size(&self) -> Result<()> {
        let bytes = self.record_bytes() + self.entry_bytes;
        if bytes <= MOST_BYTES {
            return Ok(());
        }
        Err(Code::TooLarge.because(format!(
            "DynamoDB takes at most 4 MB in a transaction, and this would write {bytes} bytes, with the records that it deletes and the versions that have to be kept: split it"
        )))
    }

    pub fn is_full(&self) -> bool {
        self.changes.len() + self.writes.len() > ROOM_ITEMS
            || self.entry_bytes > ROOM_ENTRY_BYTES
            || self.record_bytes() > self.room_bytes
    }

    pub(super) fn begin(&mut self, op: Arc<Op>) -> Mark {
        (self.op, self.purpose) = (op, None);
        self.mark()
    }

    pub fn mark(&self) -> Mark {
        let lengths = [self.changes.len(), self.writes.len(), self.commit.entries.len()];
        Mark { subject: self.subject.clone(), state: self.state, lengths, hash: self.commit.hash.clone() }
    }

    pub fn undo(&mut self, mark: Mark) {
        (self.subject, self.state, self.commit.hash) = (mark.subject, mark.state, mark.hash);
        self.changes.truncate(mark.lengths[0]);
        self.writes.truncate(mark.lengths[1]);
        self.commit.entries.truncate(mark.lengths[2]);
    }

    /// Undoes what the operation did, and logs its refusal.
    pub(super) fn refuse(&mut self, mark: Mark, code: Code) -> Result<()> {
        self.undo(mark);
        self.op.events.map_or(Ok(()), |(_, failed)| self.done(failed, json!({ "code": code })))
    }

    pub(super) fn seal(mut self) -> Result<Sealing> {
        let (subject_ref, scope, seq) = (self.subject_ref().clone(), self.scope().to_owned(), self.seq());
        let record_bytes = self.record_bytes();
        let changes: BTreeMap<_, _> = std::mem::take(&mut self.changes).into_iter().collect();
        let version = self.loaded.subject.as_ref().map_or(0, |subject| subject.version);
        let logged = !self.commit.entries.is_empty();
        let mut writes = Vec::new();
        if self.subject != self.loaded.subject || logged && version != self.state.subject {
            self.subject = self.subject.take().filter(|subject| !subject.generations.is_empty());
            if let Some(subject) = &mut self.subject {
                subject.version = seq;
                // A restored row can be newer than its trail, which must never be trimmed up to a number that it lacks.
                subject.generations.iter_mut().for_each(|life| life.first_seq = life.first_seq.min(seq));
            }
            self.state.subject = if self.subject.is_some() { seq } else { 0 };
            writes.push(subjects::write(&subject_ref, version, self.subject.as_ref()));
        }
        for (id, record) in &changes {
            writes.push(records::write(
                id,
                self.loaded.records.get(id).map_or(0, |stored| stored.seq),
                record.as_ref(),
            ));
        }
        if !writes.is_empty() {
            self.state.changed = seq;
        }
        if !logged && self.state != self.loaded.state {
            return Err(Error::internal("a change has no audit event"));
        }
        if let Some(active) = self.subject.as_ref().and_then(Subject::active) {
            let ours = changes.iter().filter(|(id, _)| id.partition.generation == active.id);
            let lines: Vec<String> = ours.map(|(id, record)| touched_line(id, record.is_some())).collect();
            if !lines.is_empty() {
                self.commit.touched = self.keys(active).trail_key()?.map(|key| key.seal_lines("touched", &lines));
            }
        }
        self.commit.state = self.state;
        if logged {
            writes.insert(0, trail::claim(&self.engine.keys, &self.commit));
        }
        writes.append(&mut self.writes);
        // A repair that changed nothing leaves a row that still disagrees with its trail.
        let view = (logged || version == self.state.subject).then_some(View {
            subject: self.subject,
            head: self.commit.head(),
            timestamp: if logged { self.now } else { self.loaded.timestamp },
            state: self.state,
            seen_at: self.now,
            loads_alone: self.loaded.loads_alone,
        });
        Ok(Sealing {
            writes,
            commit: logged.then_some(self.commit),
            view,
            subject_ref,
            scope,
            record_bytes,
            relies_on_rules: self.relies_on_rules.then_some(self.rules.version),
        })
    }
}
