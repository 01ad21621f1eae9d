//! The job that keeps a policy's scan of `records`, and adds up what its segments have found.

use std::collections::BTreeSet;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::PolicyPass;
use crate::{
    engine::{
        Engine, Tx,
        jobs::Job,
        rules::SETTLES_IN,
        scans::Run,
        store::control::{Doc, Document},
    },
    model::{
        error::Result,
        rules::{
            Rules,
            expiry::RowsByTable,
            policy::{Policy, Terms},
        },
        scan::ScanProgress,
        time::{HOUR, MINUTE, Millis, SECOND},
    },
    stored,
    upkeep::expiry,
};

#[derive(Default, Serialize, Deserialize)]
pub struct PolicyScan {
    purpose: String,
    /// The terms to assess. Without them, the scan reschedules.
    proposed: Option<Terms>,
    /// None until it has started.
    run: Option<Run>,
    progress: ScanProgress,
    scanned: u64,
    /// Records that would be due, or that were rescheduled.
    hits: u64,
    /// Rows in databases that would be due, and the targets in which they could not be counted.
    rows: RowsByTable,
    uncounted: BTreeSet<String>,
    finished_at: Option<Millis>,
}

impl Document for PolicyScan {
    const KIND: &'static str = "policy-scan";

    fn from_json(json: &str) -> Option<Self> {
        stored::read(json, stored::policy_scan::convert)
    }
}

/// What new terms would make due now.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct WouldBeDue {
    pub records: u64,
    pub rows: RowsByTable,
    /// Targets with rows that expire by the policy, and that could not be asked.
    pub uncounted: BTreeSet<String>,
}

impl WouldBeDue {
    pub fn all_rows(&self) -> u64 {
        self.rows.values().flat_map(|tables| tables.values()).sum()
    }
}

impl PolicyScan {
    pub(super) async fn wake(engine: &Engine, scope: &str, name: &str) -> Result<()> {
        let is_running = |job: &Doc<Self>| job.body.run.is_some() && job.body.finished_at.is_none();
        if let Some(job) = engine.doc::<Self>(scope, name).await?.filter(is_running) {
            engine.save(&job.due(engine.now())).await?;
            engine.wake_workers();
        }
        Ok(())
    }

    fn would_be_due(&self) -> WouldBeDue {
        WouldBeDue { records: self.hits, rows: self.rows.clone(), uncounted: self.uncounted.clone() }
    }

    /// For how long its count stands. "Nothing would be due" goes out of date quickly.
    fn lasts(&self) -> Millis {
        if self.hits == 0 && self.rows.is_empty() { MINUTE } else { 24 * HOUR }
    }
}

pub(super) enum Assessment {
    Running { scanned: u64, progress: ScanProgress },
    Done(WouldBeDue),
}

fn assessment_name(purpose: &str) -> String {
    format!("{purpose}#assess")
}

/// Starts an assessment, unless there is a recent one of these terms against the `stored` policy.
pub(super) async fn assess(engine: &Engine, stored: &Policy, terms: &Terms) -> Result<Assessment> {
    let Policy { scope, purpose, .. } = stored;
    let (name, now) = (assessment_name(purpose), engine.now());
    let known = engine.doc::<PolicyScan>(scope, &name).await?;
    let same = known
        .as_ref()
        .map(|doc| &doc.body)
        .filter(|scan| scan.proposed.as_ref().is_some_and(|old| old.same_schedule(terms)));
    match same.map(|scan| (scan, scan.finished_at)) {
        Some((scan, None)) => return Ok(Assessment::Running { scanned: scan.scanned, progress: scan.progress }),
        Some((scan, Some(at))) if stored.last_updated_at <= at && now - at < scan.lasts() => {
            return Ok(Assessment::Done(scan.would_be_due()));
        }
        _ => {}
    }
    let scan = PolicyScan { purpose: purpose.into(), proposed: Some(terms.clone()), ..PolicyScan::default() };
    engine.save(&Doc { version: known.map_or(0, |doc| doc.version), ..Doc::new(scope, &name, scan).due(now) }).await?;
    engine.wake_workers();
    Ok(Assessment::Running { scanned: 0, progress: ScanProgress::default() })
}

/// It starts once no replica can still be writing under the old terms.
pub(super) async fn queue_reschedule(tx: &mut Tx, purpose: &str) -> Result<()> {
    let version = tx.engine.doc::<PolicyScan>(tx.scope(), purpose).await?.map_or(0, |doc| doc.version);
    let scan = PolicyScan { purpose: purpose.into(), ..PolicyScan::default() };
    tx.save(&Doc { version, ..Doc::new(tx.scope(), purpose, scan).due(tx.now + SETTLES_IN) });
    Ok(())
}

/// Records scanned and changed, while it runs.
pub(super) async fn rescheduling(
    engine: &Engine,
    scope: &str,
    purpose: &str,
) -> Result<Option<(u64, u64, ScanProgress)>> {
    let scan = engine.doc::<PolicyScan>(scope, purpose).await?.map(|doc| doc.body);
    Ok(scan.filter(|scan| scan.finished_at.is_none()).map(|scan| (scan.scanned, scan.hits, scan.progress)))
}

#[async_trait]
impl Job for PolicyScan {
    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        let (scope, name, scan) = (job.key.group().to_owned(), job.key.name().to_owned(), &mut job.body);
        let Some(run) = &scan.run else {
            scan.run = Some(Run::new::<PolicyPass>(engine).await?);
            return engine.save(&job).await.map(drop);
        };
        let pass = PolicyPass { scope, name, purpose: scan.purpose.clone(), proposed: scan.proposed.clone() };
        let standing = run.standing(engine, &format!("{}#{}", pass.scope, pass.name), &pass).await?;
        scan.progress = standing.progress;
        scan.scanned = standing.parts.iter().map(|part| part.scanned).sum();
        scan.hits = standing.parts.iter().map(|part| part.hits).sum();
        if !scan.progress.is_done() {
            return engine.save(&job.due(engine.now() + SECOND)).await.map(drop);
        }
        if let Some(terms) = &scan.proposed {
            let rules = engine.rules(&pass.scope).await?;
            let mut proposed = Rules::clone(&rules);
            proposed.policies.insert(scan.purpose.clone(), rules.policy(&scan.purpose)?.edited(terms, engine.now()));
            (scan.rows, scan.uncounted) = Box::pin(expiry::newly_due(engine, &pass.scope, &rules, &proposed)).await;
        }
        scan.finished_at = Some(engine.now());
        job.due_at = None;
        engine.save(&job).await.map(drop)
    }
}
