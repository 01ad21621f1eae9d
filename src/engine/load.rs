//! Reading a subject's state as of its newest trail row.
//!
//! A consistent read can see half of a transaction. So nobody builds on a row before all that it changed is visible:
//! the subject's row by its version, and records by the sealed list that the row carries. A read may also see
//! something later than the head, which is harmless, because the claim of the next number then fails.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::Engine;
use crate::{
    engine::store::glance::Glance,
    model::{
        error::{Error, Result},
        evidence::event::{Commit, Head, TrailState},
        person::{
            names::SubjectRef,
            record::{Partition, Record, RecordId},
            subject::Subject,
        },
        time::{MINUTE, Millis},
    },
};

/// After so many loads in a row that met no other replica's commit, the next one is expected not to either.
const TRUSTED_AFTER: u8 = 3;
/// A removed row keeps its number for a day, so within this time a row that is absent has never been there.
const HEAD_LASTS: Millis = 5 * MINUTE;

/// A subject's row and the end of their trail, from a time when the last change was wholly visible.
pub(super) struct View {
    pub subject: Option<Subject>,
    pub head: Head,
    pub timestamp: Millis,
    pub state: TrailState,
    pub seen_at: Millis,
    pub loads_alone: u8,
}

pub(super) struct Loaded {
    /// None while there is no trail.
    pub scope: Option<String>,
    pub head: Head,
    pub timestamp: Millis,
    pub state: TrailState,
    pub subject: Option<Subject>,
    pub records: BTreeMap<RecordId, Record>,
    /// How many loads in a row, with this one, have found the trail as this replica had left it.
    pub loads_alone: u8,
}

/// One line of a row's `touched`: whether the record was kept, its partition, and its key.
pub(super) fn touched_line(id: &RecordId, kept: bool) -> String {
    format!("{}{}{}", if kept { '+' } else { '-' }, if id.partition.replaced { 'r' } else { 'c' }, id.key)
}

fn version(subject: Option<&Subject>) -> u64 {
    subject.map_or(0, |subject| subject.version)
}

fn by_id(records: impl IntoIterator<Item = Record>) -> BTreeMap<RecordId, Record> {
    records.into_iter().map(|record| (record.id.clone(), record)).collect()
}

fn wanted(subject: Option<&Subject>, keys: &[String]) -> BTreeSet<RecordId> {
    let partition = subject.and_then(|subject| Some(Partition::current(&subject.subject_ref, &subject.active()?.id)));
    partition.iter().flat_map(|partition| keys.iter().map(|key| partition.record(key))).collect()
}

impl Engine {
    /// None if the trail moved on meanwhile.
    pub(super) async fn load(&self, subject_ref: &SubjectRef, keys: &[String], repair: bool) -> Result<Option<Loaded>> {
        let view = self.views.get(subject_ref).filter(|_| !repair);
        if let Some(view) = &view
            && let Some(loaded) = self.load_if_unmoved(subject_ref, view, keys).await
        {
            return Ok(Some(loaded));
        }
        let head = self.store.head(&self.keys, subject_ref);
        let (head, mut subject) = match view {
            Some(view) => {
                let (head, records) = futures::try_join!(head, self.read(wanted(view.subject.as_ref(), keys)))?;
                if head.as_ref().map_or(0, |head| head.state.changed) == view.state.changed {
                    let loaded = Loaded::new(head, view.subject.clone(), records);
                    let loads_alone = if loaded.head == view.head { view.loads_alone.saturating_add(1) } else { 0 };
                    return Ok(Some(Loaded { loads_alone, ..loaded }));
                }
                (head, view.subject.clone())
            }
            None => futures::try_join!(head, self.store.subject(subject_ref))?,
        };
        let state = head.as_ref().map(|head| head.state).unwrap_or_default();
        let plan = |subject: Option<&Subject>| {
            let touched = self.touched(head.as_ref(), subject);
            let mut ids = wanted(subject, keys);
            ids.extend(touched.keys().cloned());
            (ids, touched)
        };

        let (guess, _) = plan(subject.as_ref());
        let mut records;
        if version(subject.as_ref()) == state.subject {
            records = self.read(guess.clone()).await?;
        } else {
            (subject, records) = futures::try_join!(self.store.settled_subject(subject_ref), self.read(guess.clone()))?;
            if version(subject.as_ref()) != state.subject {
                if self.store.head(&self.keys, subject_ref).await?.map(|now| now.id)
                    != head.as_ref().map(|head| head.id)
                {
                    return Ok(None);
                }
                if !repair {
                    return Err(Error::internal(format!(
                        "the row of {subject_ref} disagrees with its trail: run `efface doctor --repair`"
                    )));
                }
            }
        }
        let (ids, touched) = plan(subject.as_ref());
        if ids != guess {
            records = self.read(ids).await?;
        }

        let seq = head.as_ref().map_or(0, |head| head.seq);
        let visible = |id: &RecordId, kept: bool| records.get(id).map(|record| record.seq) == kept.then_some(seq);
        let unseen: Vec<RecordId> =
            touched.into_iter().filter(|(id, kept)| !visible(id, *kept)).map(|(id, _)| id).collect();
        // A snapshot is at most 4 MB.
        for ids in unseen.chunks(10) {
            records.retain(|id, _| !ids.contains(id));
            records
                .extend(self.store.settled_records(ids).await?.into_iter().map(|record| (record.id.clone(), record)));
        }
        Ok(Some(Loaded::new(head, subject, records)))
    }

    /// That the row after the known head is absent says as much as a query for the head, and needs no call of its own.
    /// It costs a round trip when the row is there, so it is tried only for a subject whom no other replica has had lately.
    async fn load_if_unmoved(&self, subject_ref: &SubjectRef, view: &View, keys: &[String]) -> Option<Loaded> {
        let mut ids = wanted(view.subject.as_ref(), keys);
        if view.loads_alone < TRUSTED_AFTER || (self.now() - view.seen_at).abs() > HEAD_LASTS || ids.len() > 1 {
            return None;
        }
        let glance = Glance { record: ids.pop_first(), trail_row: Some((subject_ref.clone(), view.head.seq + 1)) };
        let glimpse = self.glance(glance).await.filter(|glimpse| !glimpse.has_trail_row)?;
        Some(Loaded {
            scope: view.subject.as_ref().map(|subject| subject.scope.clone()),
            head: view.head.clone(),
            timestamp: view.timestamp,
            state: view.state,
            subject: view.subject.clone(),
            records: by_id(glimpse.record),
            loads_alone: view.loads_alone,
        })
    }

    async fn read(&self, ids: BTreeSet<RecordId>) -> Result<BTreeMap<RecordId, Record>> {
        let ids = Vec::from_iter(ids);
        if let [id] = ids.as_slice()
            && let Some(glimpse) = self.glance(Glance { record: Some(id.clone()), trail_row: None }).await
        {
            return Ok(by_id(glimpse.record));
        }
        self.store.records(&ids).await.map(by_id)
    }

    /// The records that the head changed, and whether each was kept. Empty if they are another generation's.
    fn touched(&self, head: Option<&Commit>, subject: Option<&Subject>) -> BTreeMap<RecordId, bool> {
        let open = || {
            let (sealed, subject) = (head?.touched.as_ref()?, subject?);
            let generation = subject.active()?;
            let key = self.keys.of(&subject.scope, &subject.subject_ref, generation).trail_key().ok()??;
            let [current, replaced] = Partition::both(&subject.subject_ref, &generation.id);
            let read = |line: &String| {
                let partition = if line.get(1..2)? == "r" { &replaced } else { &current };
                Some((partition.record(line.get(2..)?), line.starts_with('+')))
            };
            key.open_lines("touched", sealed).ok()?.iter().map(read).collect::<Option<_>>()
        };
        open().unwrap_or_default()
    }

    pub(super) fn remember(&self, subject_ref: &SubjectRef, view: Option<View>) {
        // Unknown subjects are left out, so that misses cannot push out those in use.
        match view.filter(|view| view.subject.is_some()) {
            Some(view) => self.views.insert(subject_ref.clone(), Arc::new(view)),
            None => self.views.invalidate(subject_ref),
        }
    }
}

impl Loaded {
    fn new(head: Option<Commit>, subject: Option<Subject>, records: BTreeMap<RecordId, Record>) -> Self {
        let scope = head.as_ref().map(|head| head.scope.clone());
        let (head, timestamp, state) = head.map(|head| (head.head(), head.timestamp, head.state)).unwrap_or_default();
        Self { scope, head, timestamp, state, subject, records, loads_alone: 0 }
    }
}
