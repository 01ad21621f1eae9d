//! Records that should not be there, that cannot be read, or that the sweeper would miss.
//!
//! After a restore of an older `subjects`, good rows look orphaned too. So a row is deleted unasked only on positive
//! evidence: a signed receipt for its life, a purge event under a valid MAC, or a restore that has lost its key.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Doctor, Finding, Level, Remedy, Treatment};
use crate::{
    audit::{self, TrailKeys},
    engine::{About, Op, Tx, store::trail::TrailRow},
    model::{
        count,
        error::Result,
        evidence::action::Action,
        person::{
            names::SubjectRef,
            record::{Partition, Record},
            subject::{LifeStage, Subject},
        },
        request::erasure::Erasure,
        rules::Fate,
    },
    records::{self, fate},
    requests::erasure,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum RowFault {
    /// An erasure destroyed its key.
    Erased,
    /// The trail shows that it was purged.
    Purged,
    /// Its subject is there, and a restore has kept the row without its key.
    Torn,
    /// It cannot be read, and nothing shows why.
    Orphaned,
    Unindexed,
}

impl RowFault {
    fn kind_and_words(self) -> (&'static str, &'static str) {
        match self {
            Self::Erased => ("resurrected", "of an erased subject came back; --repair deletes such rows"),
            Self::Purged => ("resurrected", "came back after being purged; --repair deletes such rows"),
            Self::Torn => ("unreadable", "whose key a restore has lost; --repair deletes such rows"),
            Self::Orphaned => (
                "orphaned",
                "without a key, and not known to have been erased: restore a newer subjects table, or give them up with --remove-unreadable",
            ),
            Self::Unindexed => ("index-gap", "missing from the purge index; --repair puts such rows back"),
        }
    }
}

/// For each subject: how many rows have each fault, and whether they were mended.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Tally(BTreeMap<SubjectRef, Vec<(RowFault, Level, u64)>>);

impl Tally {
    fn count(&mut self, subject: &SubjectRef, fault: RowFault, level: Level, rows: u64) {
        let counts = self.0.entry(subject.clone()).or_default();
        match counts.iter_mut().find(|count| (count.0, count.1) == (fault, level)) {
            Some(count) => count.2 += rows,
            None => counts.push((fault, level, rows)),
        }
        counts.sort();
    }

    pub(super) fn add(&mut self, other: Self) {
        for (subject, counts) in other.0 {
            counts.into_iter().for_each(|(fault, level, rows)| self.count(&subject, fault, level, rows));
        }
    }

    pub(super) fn conclude(self, findings: &mut Vec<Finding>, orphaned: &mut BTreeSet<SubjectRef>) {
        for (subject, counts) in self.0 {
            for (fault, level, rows) in counts {
                let remedy = if fault == RowFault::Orphaned { Remedy::RemoveUnreadable } else { Remedy::Repair };
                let remedy = (level == Level::Fault).then_some(remedy);
                if remedy == Some(Remedy::RemoveUnreadable) {
                    orphaned.insert(subject.clone());
                }
                let (kind, what) = fault.kind_and_words();
                let is_given_up = (fault, level) == (RowFault::Orphaned, Level::Repaired);
                let message =
                    format!("{} {}", count(rows, "row"), if is_given_up { "without a key, deleted" } else { what });
                findings.push(Finding {
                    level,
                    kind: kind.into(),
                    subject_ref: Some(subject.clone()),
                    rows,
                    message,
                    remedy,
                });
            }
        }
    }
}

impl Doctor<'_> {
    /// Some rows of one partition.
    pub(super) async fn records(&mut self, records: &[Record]) -> Result<()> {
        let sick = self.diagnose(&records[0].id.partition, records).await?;
        self.treat(&sick).await
    }

    /// The last event that purged each of a subject's record keys.
    async fn purges(&self, subject: &Subject, generation: &str, since: u64) -> Result<BTreeMap<String, u64>> {
        let keys = TrailKeys::of(&self.engine.keys, Some(subject))?;
        let (mut purges, mut rows) =
            (BTreeMap::new(), std::pin::pin!(audit::rows(self.engine, &subject.subject_ref, since, u64::MAX >> 16)));
        while let Some(row) = rows.try_next().await? {
            let TrailRow::Genuine(commit) = row else { continue };
            for event in commit
                .events()
                .into_iter()
                .filter(|(event, _)| event.event_type == Action::PurgeCandidateSuccessful.name())
            {
                if event.0.sealed.as_ref().is_some_and(|sealed| sealed.key == generation) {
                    purges.extend(keys.open(event)?.item_key.map(|key| (key, commit.seq)));
                }
            }
        }
        Ok(purges)
    }

    async fn was_erased(&self, scope: &str, partition: &Partition) -> Result<bool> {
        if self.known.erased.contains(&(partition.subject.clone(), partition.generation.clone())) {
            return Ok(true);
        }
        let requests = erasure::of_subject(self.engine, scope, &partition.subject).await?;
        let begun =
            |request: &&Erasure| request.is_whole() && (request.evidence.is_some() || request.state().is_under_way());
        Ok(requests.iter().filter(begun).any(|request| request.generations.contains(&partition.generation)))
    }

    async fn diagnose(&self, partition: &Partition, records: &[Record]) -> Result<Vec<(Record, RowFault)>> {
        let (engine, scope) = (self.engine, &records[0].scope);
        let subject = engine.store.settled_subject(&partition.subject).await?;
        let generation = subject.as_ref().and_then(|subject| subject.generation(&partition.generation));
        let keys = generation.map(|generation| engine.keys.of(scope, &partition.subject, generation));
        let is_readable = |record: &Record| keys.as_ref().is_some_and(|keys| records::can_open(keys, record));
        let readable = Vec::from_iter(records.iter().map(is_readable));
        let head = engine.store.head(&engine.keys, &partition.subject).await.ok().flatten();
        let state = head.map(|head| head.state).unwrap_or_default();
        // A life that a receipt covers may also have been lost with its retained records still wanted.
        let erased = readable.contains(&false)
            && state.subject == subject.as_ref().map_or(0, |subject| subject.version)
            && self.was_erased(scope, partition).await?;
        let since = records.iter().map(|record| record.seq).min().unwrap_or(0);
        let purges = match &subject {
            Some(subject) if generation.is_some() => self.purges(subject, &partition.generation, since).await?,
            _ => BTreeMap::new(),
        };

        let rules = engine.rules(scope).await?;
        let last_change = self.known.torn_at.get(&partition.subject).copied().unwrap_or(state.changed + 1);
        let is_torn = |record: &Record| {
            let is_held =
                rules.holds_on(&partition.subject, engine.now()).any(|hold| hold.covers_purpose(&record.purpose));
            let is_from_before_a_restore = self.restored_at.is_some_and(|at| record.updated_at < at);
            generation.is_some() && !is_held && (is_from_before_a_restore || record.seq >= last_change)
        };
        let is_unindexed = |record: &Record| {
            generation.is_some_and(|generation| generation.life == LifeStage::Active)
                && rules.policies.get(&record.purpose).and_then(|policy| policy.next_due(record)).is_some()
                && (record.purge_bucket.is_none() || record.purge_due_at.is_none())
        };
        let mut sick = Vec::new();
        for (record, is_readable) in records.iter().zip(readable) {
            let is_retained = matches!(rules.protection(record, engine.now()), Ok(Some(_)));
            let fault = if !is_readable && erased && !is_retained {
                RowFault::Erased
            } else if purges.get(&record.id.key).is_some_and(|seq| *seq > record.seq) {
                RowFault::Purged
            } else if !is_readable {
                if is_torn(record) { RowFault::Torn } else { RowFault::Orphaned }
            } else if is_unindexed(record) {
                RowFault::Unindexed
            } else {
                continue;
            };
            sick.push((record.clone(), fault));
        }
        Ok(sick)
    }

    async fn treat(&mut self, sick: &[(Record, RowFault)]) -> Result<()> {
        let (engine, treatment) = (self.engine, self.treatment);
        let is_curable = |(_, fault): &(Record, RowFault)| match fault {
            RowFault::Orphaned => treatment == Treatment::RepairAndRemoveUnreadable,
            _ => treatment >= Treatment::Repair,
        };
        for batch in sick.chunks(8) {
            // A row that has changed or gone since the scan was only being worked on.
            let ids = Vec::from_iter(batch.iter().map(|(record, _)| record.id.clone()));
            let now = engine.store.settled_records(&ids).await?;
            let batch = Vec::from_iter(batch.iter().filter(|(record, _)| now.contains(record)));
            let curable = Vec::from_iter(batch.iter().copied().filter(|row| is_curable(row)).cloned());
            let mut cured = Vec::new();
            if let Some((first, _)) = curable.first() {
                let op = Op::on(&self.caller(&first.scope), &first.id.partition.subject).repair();
                cured = engine.commit(op, curable, |tx, batch| Box::pin(cure(tx, batch))).await.unwrap_or_default();
            }
            for (record, fault) in batch {
                let level = if cured.contains(record) { Level::Repaired } else { Level::Fault };
                self.found.sick_rows.count(&record.id.partition.subject, *fault, level, 1);
            }
        }
        Ok(())
    }
}

/// Gives the rows that it dealt with.
async fn cure(tx: &mut Tx, batch: &[(Record, RowFault)]) -> Result<Vec<Record>> {
    let ids = Vec::from_iter(batch.iter().map(|(record, _)| record.id.clone()));
    let (now, mut cured) = (tx.engine.store.records(&ids).await?, Vec::new());
    for (record, fault) in batch.iter().filter(|(record, _)| now.contains(record)) {
        cured.push(record.clone());
        let (action, evidence) = match fault {
            RowFault::Erased => (Action::ResurrectedRecordRemoved, "receipt"),
            RowFault::Purged => (Action::ResurrectedRecordRemoved, "purge_event"),
            RowFault::Torn => (Action::UnreadableRecordRemoved, "restore"),
            RowFault::Orphaned => (Action::UnreadableRecordRemoved, "operator"),
            RowFault::Unindexed => {
                let next = tx.rules.scheduled(Record { purge_bucket: None, ..record.clone() }, tx.now)?;
                fate::apply(tx, record, &Fate { next, expired: false, purge: false, protection: None })?;
                continue;
            }
        };
        tx.found(record);
        tx.purge_record(&record.id);
        tx.log(About::record(record), [(action, json!({ "version": record.version, "evidence": evidence }))])?;
    }
    Ok(cured)
}
