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
use crate::model::{
    error::{Error, Result},
    event::{Commit, Head, TrailState},
    names::SubjectRef,
    record::{Partition, Record, RecordId},
    subject::Subject,
    time::Millis,
};

/// A subject's row, from a time when the commit `changed` was the last change and wholly visible.
pub(super) struct View {
    pub changed: u64,
    pub subject: Option<Subject>,
}

pub(super) struct Loaded {
    /// None while there is no trail.
    pub scope: Option<String>,
    pub head: Head,
    pub timestamp: Millis,
    pub state: TrailState,
    pub subject: Option<Subject>,
    pub records: BTreeMap<RecordId, Record>,
}

/// One line of a row's `touched`: whether the record was kept, its partition, and its key.
pub(super) fn touched_line(id: &RecordId, kept: bool) -> String {
    format!("{}{}{}", if kept { '+' } else { '-' }, if id.partition.replaced { 'r' } else { 'c' }, id.key)
}

fn version(subject: Option<&Subject>) -> u64 {
    subject.map_or(0, |subject| subject.version)
}

fn wanted(subject: Option<&Subject>, keys: &[String]) -> BTreeSet<RecordId> {
    let partition = subject.and_then(|subject| Some(Partition::current(&subject.subject_ref, &subject.active()?.id)));
    partition.iter().flat_map(|partition| keys.iter().map(|key| partition.record(key))).collect()
}

impl Engine {
    /// None if the trail moved on meanwhile.
    pub(super) async fn load(&self, subject_ref: &SubjectRef, keys: &[String], repair: bool) -> Result<Option<Loaded>> {
        let head = self.store.head(&self.keys, subject_ref);
        let (head, mut subject) = match self.views.get(subject_ref).filter(|_| !repair) {
            Some(view) => {
                let (head, records) = futures::try_join!(head, self.read(wanted(view.subject.as_ref(), keys)))?;
                if head.as_ref().map_or(0, |head| head.state.changed) == view.changed {
                    return Ok(Some(Loaded::new(head, view.subject.clone(), records)));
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

    async fn read(&self, ids: BTreeSet<RecordId>) -> Result<BTreeMap<RecordId, Record>> {
        let records = match <[RecordId; 1]>::try_from(Vec::from_iter(ids)) {
            Ok([id]) => Vec::from_iter(self.gathered_record(id).await?),
            Err(ids) => self.store.records(&ids).await?,
        };
        Ok(records.into_iter().map(|record| (record.id.clone(), record)).collect())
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
        Self { scope, head, timestamp, state, subject, records }
    }
}
