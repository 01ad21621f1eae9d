//! Resumable scans of `records` for one purpose: to count what new terms would make due, and to apply stored ones.

use std::collections::BTreeSet;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::sweep;
use crate::{
    engine::{Engine, Tx, jobs::Job, rules::SETTLES_IN},
    expiry,
    model::{
        error::Result,
        policy::Terms,
        rules::Rules,
        subject::Restriction,
        time::{HOUR, MINUTE, Millis},
    },
    store::{
        Position,
        control::{Doc, Document},
    },
};

#[derive(Default, Serialize, Deserialize)]
pub struct PolicyScan {
    purpose: String,
    /// The terms to assess. Without them, the scan reschedules.
    proposed: Option<Terms>,
    /// Sealed, since it holds a record key.
    position: Option<String>,
    scanned: u64,
    /// Records that would be due, or that were rescheduled.
    hits: u64,
    /// Rows in databases that would be due, and the targets in which they could not be counted.
    #[serde(default)]
    rows: (u64, BTreeSet<String>),
    finished_at: Option<Millis>,
}

impl Document for PolicyScan {
    const KIND: &'static str = "policy-scan";
}

/// What new terms would make due now.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct WouldBeDue {
    pub records: u64,
    pub rows: u64,
    /// Targets with rows that expire by the policy, and that could not be asked.
    pub uncounted: BTreeSet<String>,
}

impl PolicyScan {
    fn would_be_due(&self) -> WouldBeDue {
        WouldBeDue { records: self.hits, rows: self.rows.0, uncounted: self.rows.1.clone() }
    }
}

pub(super) enum Assessment {
    Running { scanned: u64 },
    Done(WouldBeDue),
}

fn assessment_name(purpose: &str) -> String {
    format!("{purpose}#assess")
}

/// Starts an assessment, unless there is a recent one of these terms.
pub(super) async fn assess(engine: &Engine, scope: &str, purpose: &str, terms: &Terms) -> Result<Assessment> {
    let (name, now) = (assessment_name(purpose), engine.now());
    let known = engine.doc::<PolicyScan>(scope, &name).await?;
    let same = known
        .as_ref()
        .map(|doc| &doc.body)
        .filter(|scan| scan.proposed.as_ref().is_some_and(|old| old.same_schedule(terms)));
    match same.map(|scan| (scan, scan.finished_at)) {
        Some((scan, None)) => return Ok(Assessment::Running { scanned: scan.scanned }),
        // "Nothing would be due" goes out of date quickly.
        Some((scan, Some(at))) if now - at < if scan.hits + scan.rows.0 == 0 { MINUTE } else { 24 * HOUR } => {
            return Ok(Assessment::Done(scan.would_be_due()));
        }
        _ => {}
    }
    let scan = PolicyScan { purpose: purpose.into(), proposed: Some(terms.clone()), ..PolicyScan::default() };
    engine.save(&Doc { version: known.map_or(0, |doc| doc.version), ..Doc::new(scope, &name, scan).due(now) }).await?;
    engine.wake_workers();
    Ok(Assessment::Running { scanned: 0 })
}

/// It starts once no replica can still be writing under the old terms.
pub(super) async fn queue_reschedule(tx: &mut Tx, purpose: &str) -> Result<()> {
    let version = tx.engine.doc::<PolicyScan>(tx.scope(), purpose).await?.map_or(0, |doc| doc.version);
    let scan = PolicyScan { purpose: purpose.into(), ..PolicyScan::default() };
    tx.save(&Doc { version, ..Doc::new(tx.scope(), purpose, scan).due(tx.now + SETTLES_IN) });
    Ok(())
}

/// Records scanned and changed, while it runs.
pub(super) async fn rescheduling(engine: &Engine, scope: &str, purpose: &str) -> Result<Option<(u64, u64)>> {
    let scan = engine.doc::<PolicyScan>(scope, purpose).await?.map(|doc| doc.body);
    Ok(scan.filter(|scan| scan.finished_at.is_none()).map(|scan| (scan.scanned, scan.hits)))
}

#[async_trait]
impl Job for PolicyScan {
    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        let (scope, scan, now) = (job.key.group().to_owned(), &mut job.body, engine.now());
        let rules = engine.rules(&scope).await?;
        let policy = rules.policy(&scan.purpose)?;
        let page =
            engine.store.scan_records(engine.open_cursor::<Position>(&["policy"], scan.position.as_deref())?).await?;
        let records: Vec<_> =
            page.items.into_iter().filter(|record| record.scope == scope && record.purpose == scan.purpose).collect();
        scan.scanned += records.len() as u64;
        if let Some(terms) = &scan.proposed {
            let proposed = policy.edited(terms, now);
            let due = |at: Option<Millis>| at.is_some_and(|at| at <= now);
            // A record that has expired and waits for the sweeper is as good as a tombstone.
            for mut record in records {
                record.tombstoned_at = rules.hidden_at(&record, Restriction::default(), now)?;
                scan.hits += u64::from(due(proposed.next_due(&record)) && !due(policy.next_due(&record)));
            }
            if page.next.is_none() {
                let mut proposed_rules = Rules::clone(&rules);
                proposed_rules.policies.insert(scan.purpose.clone(), proposed);
                scan.rows = Box::pin(expiry::newly_due(engine, &scope, &rules, &proposed_rules)).await;
            }
        } else {
            let stale = records.into_iter().filter(|record| {
                (policy.next_due(record), policy.retention_days(record)) != (record.purge_due_at, record.retention_days)
            });
            let tally = sweep::settle(engine, stale.map(|record| record.id).collect()).await;
            tally.trouble.map_or(Ok(()), Err)?;
            scan.hits += tally.changed;
        }
        scan.position = page.next.map(|next| engine.seal_cursor(&["policy"], &next));
        scan.finished_at = scan.position.is_none().then(|| engine.now());
        job.due_at = job.body.position.is_some().then_some(now);
        engine.save(&job).await.map(drop)
    }
}
