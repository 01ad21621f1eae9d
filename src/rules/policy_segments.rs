//! Reading `records` for one purpose: to count what new terms would make due, or to bring due times up to date.
//!
//! Neither hides or purges anything, so any controller may do it. What has become due is left to the sweeper.

use std::{sync::Mutex, time::Duration};

use async_trait::async_trait;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::PolicyScan;
use crate::{
    engine::{
        About, Engine, Op, Tx, lock,
        scans::{Scan, Step},
        store::{Position, Segment, Table},
    },
    model::{
        error::Result,
        evidence::action::Action,
        person::{
            record::{Record, RecordId},
            subject::{LifeStage, Restriction},
        },
        rules::{Rules, policy::Terms},
        time::Millis,
    },
};

const SUBJECTS_AT_ONCE: usize = 4;
const RECORDS_IN_A_COMMIT: usize = 90;

#[derive(Clone, Serialize, Deserialize)]
pub struct PolicyPass {
    pub(super) scope: String,
    /// Of the `PolicyScan` that keeps the run.
    pub(super) name: String,
    pub(super) purpose: String,
    /// The terms to assess. Without them, it reschedules.
    pub(super) proposed: Option<Terms>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Counted {
    /// Sealed, since it holds a record key.
    position: Option<String>,
    pub(super) scanned: u64,
    /// Records that would be due, or that were rescheduled.
    pub(super) hits: u64,
}

#[async_trait]
impl Scan for PolicyPass {
    const KIND: &'static str = "policy";
    const TABLE: Table = Table::Records;
    type Part = Counted;

    async fn step(&self, engine: &Engine, segment: Segment, counted: &mut Counted) -> Result<Step> {
        let from = engine.open_cursor::<Position>(&["policy"], counted.position.as_deref())?;
        let page = engine.store.scan_records(segment, from).await?;
        let (rows, mut records) = (page.items.len() as u64, page.items);
        records.retain(|record| record.scope == self.scope && record.purpose == self.purpose);
        counted.scanned += records.len() as u64;
        let rules = engine.rules(&self.scope).await?;
        counted.hits += match &self.proposed {
            Some(terms) => newly_due(&rules, &self.purpose, terms, records, engine.now())?,
            None => reschedule(engine, &rules, &self.purpose, records).await?,
        };
        counted.position = page.next.map(|next| engine.seal_cursor(&["policy"], &next));
        Ok(Step { rows, is_last: counted.position.is_none(), rest: Duration::ZERO })
    }

    async fn segment_ended(&self, engine: &Engine) -> Result<()> {
        PolicyScan::wake(engine, &self.scope, &self.name).await
    }
}

fn newly_due(rules: &Rules, purpose: &str, terms: &Terms, records: Vec<Record>, now: Millis) -> Result<u64> {
    let policy = rules.policy(purpose)?;
    let proposed = policy.edited(terms, now);
    let is_due = |at: Option<Millis>| at.is_some_and(|at| at <= now);
    let mut hits = 0;
    for mut record in records {
        // A record that has expired and waits for the sweeper is as good as a tombstone.
        record.tombstoned_at = rules.hidden_at(&record, Restriction::default(), now)?;
        hits += u64::from(is_due(proposed.next_due(&record)) && !is_due(policy.next_due(&record)));
    }
    Ok(hits)
}

/// Gives how many it has changed. A subject who is damaged is passed over, and does not stop the others.
async fn reschedule(engine: &Engine, rules: &Rules, purpose: &str, mut records: Vec<Record>) -> Result<u64> {
    let policy = rules.policy(purpose)?;
    records.retain(|record| {
        (policy.next_due(record), policy.retention_days(record)) != (record.purge_due_at, record.retention_days)
    });
    let subjects = records.chunk_by(|a, b| a.id.partition.subject == b.id.partition.subject);
    let work = Vec::from_iter(subjects.map(|records| reschedule_subject(engine, records)));
    let (mut changed, mut results) = (0, stream::iter(work).buffer_unordered(SUBJECTS_AT_ONCE));
    while let Some(result) = results.next().await {
        match result {
            Ok(records) => changed += records,
            Err(error) if error.is_transient() => return Err(error),
            Err(error) => tracing::warn!(%error, "cannot reschedule a subject's records"),
        }
    }
    Ok(changed)
}

async fn reschedule_subject(engine: &Engine, mut records: &[Record]) -> Result<u64> {
    let mut changed = 0;
    while let Some(first) = records.first() {
        engine.store.give_way().await;
        let batch = &records[..records.len().min(RECORDS_IN_A_COMMIT)];
        let ids = Vec::from_iter(batch.iter().map(|record| record.id.clone()));
        let op = Op::on(&engine.system(&first.scope), &first.id.partition.subject).alone();
        // A change is conditional on the row as it was scanned, so only a second attempt reads it again.
        let done = engine.commit(op, (ids, Mutex::new(Some(batch.to_vec()))), |tx, (ids, scanned)| {
            Box::pin(async move {
                let scanned = lock(scanned).take();
                let records = match scanned {
                    Some(records) => records,
                    None => tx.engine.store.records(ids).await?,
                };
                reschedule_in(tx, ids, &records)
            })
        });
        let (seen, rescheduled) = done.await?;
        changed += rescheduled;
        records = &records[seen..];
    }
    Ok(changed)
}

/// Gives how many of `ids` it has dealt with, and how many it has changed. The commit does not rely on the rules, so it
/// never keeps a purge waiting for a copy of their version: if they change, another scan follows.
fn reschedule_in(tx: &mut Tx, ids: &[RecordId], records: &[Record]) -> Result<(usize, u64)> {
    let mut changed = 0;
    for (seen, id) in ids.iter().enumerate() {
        if tx.is_full() {
            return Ok((seen, changed));
        }
        let Some(record) = records.iter().find(|record| record.id == *id) else { continue };
        let next = tx.rules.scheduled(record.clone(), tx.now)?;
        // Those of a life that is being erased are for its request.
        let life = tx.generation_mut(&id.partition.generation).filter(|life| life.life == LifeStage::Active);
        let Some(life) = life.filter(|_| next != *record) else { continue };
        life.note_change_of(record);
        let details = json!({ "version": record.version, "purge_due_at": next.purge_due_at });
        tx.found(record);
        tx.put_record(next);
        tx.log(About::record(record), [(Action::RecordRescheduled, details)])?;
        changed += 1;
    }
    Ok((ids.len(), changed))
}
