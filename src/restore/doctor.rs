//! Looking for rows that disagree with the rest of the store, and settings that weaken a promise.
//!
//! After a restore of an older `subjects`, good rows look orphaned too. So a row is deleted only on positive evidence:
//! a signed receipt for its generation, or a purge event under a valid MAC.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use serde::Serialize;
use serde_json::json;

use super::Receipts;
use crate::{
    audit::{self, TrailKeys, rollback},
    engine::{About, Engine, Op, Tx},
    erasure,
    model::{
        action::Action,
        count,
        erasure::Erasure,
        error::Result,
        evidence::ReceiptState,
        names::SubjectRef,
        record::{Partition, Record},
        subject::{LifeStage, Subject},
    },
    records::fate,
    store::{Table, paged, trail::TrailRow},
};

const LONGEST_BACKUP_DAYS: u32 = 7;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Fault,
    Unknown,
    Repaired,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub level: Level,
    pub kind: &'static str,
    pub subject_ref: Option<SubjectRef>,
    pub rows: u64,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RowFault {
    /// An erasure destroyed its key.
    Erased,
    /// The trail shows that it was purged.
    Purged,
    /// It has no key, and nothing shows why.
    Orphaned,
    Unindexed,
}

struct Doctor<'a> {
    engine: &'a Engine,
    repair: bool,
    erased: BTreeSet<(SubjectRef, String)>,
    rows: BTreeMap<(SubjectRef, RowFault, Level), u64>,
    findings: Vec<Finding>,
}

pub async fn examine(engine: &Engine, receipts: &Receipts, repair: bool) -> Result<Vec<Finding>> {
    let binding = receipts.latest.values().filter(|receipt| receipt.state == ReceiptState::Binding);
    let erased = binding
        .flat_map(|receipt| receipt.generations.iter().map(|id| (receipt.subject_ref.clone(), id.clone())))
        .collect();
    let mut doctor = Doctor { engine, repair, erased, rows: BTreeMap::new(), findings: vec![] };
    if rollback::is_rolled_back(engine).await? {
        doctor.note(Level::Fault, "rollback", None, rollback::ROLLED_BACK.into());
        doctor.repair = false;
    }
    doctor.settings().await?;
    let mut subjects = paged(|from| engine.store.scan_subjects(from));
    while let Some(subject) = subjects.try_next().await? {
        doctor.subject(&subject).await?;
    }
    // A scan keeps a partition's rows together.
    let mut batches = paged(|from| engine.store.scan_records(from)).try_chunks(2000);
    while let Some(batch) = batches.try_next().await.map_err(|error| error.1)? {
        for records in batch.chunk_by(|a, b| a.id.partition == b.id.partition) {
            doctor.partition(&records[0].id.partition, records).await?;
        }
    }
    if doctor.repair {
        engine.store.scrub().await?;
    }
    Ok(doctor.report())
}

impl Doctor<'_> {
    fn note(&mut self, level: Level, kind: &'static str, subject: Option<&SubjectRef>, message: String) {
        self.findings.push(Finding { level, kind, subject_ref: subject.cloned(), rows: 0, message });
    }

    async fn settings(&mut self) -> Result<()> {
        for table in Table::ALL {
            let (name, settings) = (self.engine.store.table(table), self.engine.store.settings(table).await?);
            if settings.stream && matches!(table, Table::Subjects | Table::Records) {
                self.note(
                    Level::Fault,
                    "setting",
                    None,
                    format!("{name} has a stream, which copies what is erased to its readers: turn it off"),
                );
            }
            if settings.replicas {
                self.note(
                    Level::Fault,
                    "setting",
                    None,
                    format!("{name} is a global table, whose conditions hold only within a region"),
                );
            }
            match settings.backup_days.filter(|_| table == Table::Subjects) {
                Some(days) if days > LONGEST_BACKUP_DAYS => {
                    let message = format!(
                        "{name} can be restored for {days} days, destroyed keys included: set {LONGEST_BACKUP_DAYS} or fewer"
                    );
                    self.note(Level::Fault, "setting", None, message);
                }
                None if table == Table::Subjects => {
                    self.note(Level::Unknown, "setting", None, format!("the backup window of {name} is unknown"))
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn subject(&mut self, subject: &Subject) -> Result<()> {
        let (engine, subject_ref) = (self.engine, &subject.subject_ref);
        let erased = |id: &String| self.erased.contains(&(subject_ref.clone(), id.clone()));
        let back = |subject: &Subject| {
            subject.generations.iter().any(|found| found.life < LifeStage::Erasing && erased(&found.id))
        };
        if back(subject) && engine.store.settled_subject(subject_ref).await?.is_some_and(|now| back(&now)) {
            self.note(
                Level::Fault,
                "resurrected",
                Some(subject_ref),
                "an erased subject is back: run `efface replay`".into(),
            );
            return Ok(());
        }
        let state = match engine.store.newest_row(&engine.keys, subject_ref).await? {
            Some(TrailRow::Genuine(head)) => head.state.subject,
            _ => 0,
        };
        if state == subject.version {
            return Ok(());
        }
        // It may only have changed since the scan, and a commit's own load tells the two apart.
        let op = Op::on(&engine.system(&subject.scope), subject_ref).alone();
        match engine.commit(op, (), |_, ()| Box::pin(async { Ok(()) })).await {
            Err(error) if !error.is_transient() => {
                let message = "its row and its trail are from different times: restore both tables to the same moment, or run `efface replay`";
                self.note(Level::Fault, "out-of-step", Some(subject_ref), message.into());
                Ok(())
            }
            other => other,
        }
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

    async fn partition(&mut self, partition: &Partition, records: &[Record]) -> Result<()> {
        let (engine, scope) = (self.engine, &records[0].scope);
        let subject = engine.store.settled_subject(&partition.subject).await?;
        let generation = subject.as_ref().and_then(|subject| subject.generation(&partition.generation));
        let keyless =
            |record: &Record| generation.is_none_or(|generation| !generation.keys.contains_key(&record.purpose));
        let mut erased = self.erased.contains(&(partition.subject.clone(), partition.generation.clone()));
        if !erased && records.iter().any(keyless) {
            let requests = erasure::of_subject(engine, scope, &partition.subject).await?;
            let begun = |request: &&Erasure| request.evidence.is_some() || request.state().is_under_way();
            erased = requests.iter().filter(begun).any(|request| request.generations.contains(&partition.generation));
        }
        // A generation that a receipt covers may also have been lost with its retained records still wanted.
        let state = engine
            .store
            .head(&engine.keys, &partition.subject)
            .await
            .ok()
            .flatten()
            .map_or(0, |head| head.state.subject);
        erased &= state == subject.as_ref().map_or(0, |subject| subject.version);
        let since = records.iter().map(|record| record.seq).min().unwrap_or(0);
        let purges = match &subject {
            Some(subject) if generation.is_some() => self.purges(subject, &partition.generation, since).await?,
            _ => BTreeMap::new(),
        };
        let rules = engine.rules(scope).await?;
        let active = generation.is_some_and(|generation| generation.life == LifeStage::Active);
        let due = |record: &Record| rules.policies.get(&record.purpose).and_then(|policy| policy.next_due(record));
        let diagnose = |record: &Record| match () {
            () if keyless(record) => Some(if erased { RowFault::Erased } else { RowFault::Orphaned }),
            () if purges.get(&record.id.key).is_some_and(|seq| *seq > record.seq) => Some(RowFault::Purged),
            () if active
                && due(record).is_some()
                && (record.purge_bucket.is_none() || record.purge_due_at.is_none()) =>
            {
                Some(RowFault::Unindexed)
            }
            () => None,
        };
        let sick: Vec<(Record, RowFault)> =
            records.iter().filter_map(|record| Some((record.clone(), diagnose(record)?))).collect();
        for batch in sick.chunks(8) {
            // A row that has changed or gone since the scan was only being worked on.
            let now = engine
                .store
                .settled_records(&batch.iter().map(|(record, _)| record.id.clone()).collect::<Vec<_>>())
                .await?;
            let batch: Vec<_> = batch.iter().filter(|(record, _)| now.contains(record)).cloned().collect();
            let op = Op::on(&engine.system(scope), &partition.subject).alone();
            let curable = self.repair && batch.iter().any(|(_, fault)| *fault != RowFault::Orphaned);
            let cured = match curable {
                true => {
                    engine.commit(op, batch.clone(), |tx, batch| Box::pin(cure(tx, batch))).await.unwrap_or_default()
                }
                false => vec![],
            };
            for (position, (_, fault)) in batch.iter().enumerate() {
                let level = if cured.contains(&position) { Level::Repaired } else { Level::Fault };
                *self.rows.entry((partition.subject.clone(), *fault, level)).or_default() += 1;
            }
        }
        Ok(())
    }

    fn report(mut self) -> Vec<Finding> {
        for ((subject, fault, level), rows) in self.rows {
            let (kind, what) = match fault {
                RowFault::Erased => ("resurrected", "of an erased subject came back; --repair deletes such rows"),
                RowFault::Purged => ("resurrected", "came back after being purged; --repair deletes such rows"),
                RowFault::Orphaned => {
                    ("orphaned", "without a key, and no receipt covers them: restore a newer subjects table")
                }
                RowFault::Unindexed => ("index-gap", "missing from the purge index; --repair puts such rows back"),
            };
            let message = format!("{} {what}", count(rows, "row"));
            self.findings.push(Finding { level, kind, subject_ref: Some(subject), rows, message });
        }
        self.findings
    }
}

/// Gives the positions of the rows that it dealt with.
async fn cure(tx: &mut Tx, batch: &[(Record, RowFault)]) -> Result<Vec<usize>> {
    let ids: Vec<_> = batch.iter().map(|(record, _)| record.id.clone()).collect();
    let (now, mut cured) = (tx.engine.store.records(&ids).await?, Vec::new());
    for (position, (record, fault)) in batch.iter().enumerate().filter(|(_, (record, _))| now.contains(record)) {
        match fault {
            RowFault::Orphaned => continue,
            RowFault::Unindexed => {
                let next = tx.rules.scheduled(Record { purge_bucket: None, ..record.clone() }, tx.now)?;
                fate::apply(
                    tx,
                    record,
                    &crate::model::rules::Fate { next, expired: false, purge: false, protection: None },
                )?;
            }
            RowFault::Erased | RowFault::Purged => {
                tx.found(record);
                tx.purge_record(&record.id);
                let evidence = if *fault == RowFault::Erased { "receipt" } else { "purge_event" };
                tx.log(
                    About::record(record),
                    [(Action::ResurrectedRecordRemoved, json!({ "version": record.version, "evidence": evidence }))],
                )?;
            }
        }
        cured.push(position);
    }
    Ok(cured)
}
