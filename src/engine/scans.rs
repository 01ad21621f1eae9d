//! Scans as jobs: one for each segment of a table, which any controller may work on.
//!
//! The leader keeps a `Run` in a document of its own, and calls `Run::standing` until that says it is done. A segment
//! stores its position after each page. Whoever works on one moves its due time ahead, so that others leave it alone,
//! and hands it back after a while. That only saves effort: every save is conditional, and no scan destroys anything.

use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep};

use super::{
    Engine,
    jobs::{Job, retry_delay},
};
use crate::{
    engine::{
        keys::random_id,
        store::{
            Segment, Table,
            control::{Doc, DocKey, Document},
        },
    },
    model::{
        error::Result,
        scan::ScanProgress,
        time::{MINUTE, Millis},
    },
};

/// A segment whose worker has died is taken up again after this long.
pub const CLAIM_LASTS: Millis = MINUTE;
const RENEW_AFTER: Duration = Duration::from_secs(20);
/// About so long a worker keeps a segment. Whichever replica next looks at the queue then takes it.
const SHIFT: Duration = Duration::from_secs(30);
/// A longer rest is spent in the queue.
const LONGEST_REST_AT_WORK: Duration = Duration::from_secs(5);

/// What one page of a segment came to.
pub struct Step {
    pub rows: u64,
    pub is_last: bool,
    /// How long to leave before the next.
    pub rest: Duration,
}

#[async_trait]
pub trait Scan: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// The kind of its segments' documents.
    const KIND: &'static str;
    const TABLE: Table;
    const READS_THE_INDEX: bool = false;

    /// One segment's position, and what it has found.
    type Part: Clone + Default + Serialize + DeserializeOwned + Send + Sync;

    /// Reads the next page. What it does must be harmless to do again.
    async fn step(&self, engine: &Engine, segment: Segment, part: &mut Self::Part) -> Result<Step>;

    /// A chance to wake whoever keeps the run.
    async fn segment_ended(&self, _engine: &Engine) -> Result<()> {
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct SegmentJob<S: Scan> {
    run: String,
    scan: S,
    segment: Segment,
    part: S::Part,
    rows: u64,
    is_done: bool,
    /// Since the last page that was read.
    failures: u32,
    /// Tells the worker that holds it from one that took it over.
    claim: String,
}

impl<S: Scan> Document for SegmentJob<S> {
    const KIND: &'static str = S::KIND;
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    id: String,
    pub segments: u16,
    pub started_at: Millis,
    estimated_rows: Option<u64>,
}

pub struct Standing<S: Scan> {
    pub progress: ScanProgress,
    /// In the order of the segments.
    pub parts: Vec<S::Part>,
}

impl Engine {
    /// Into how many segments a scan of this table is split.
    pub async fn segments_of(&self, table: Table) -> Result<u16> {
        let is_small = self.store.has_fewer_rows(table, self.settings.rows_worth_segments).await?;
        Ok(if is_small { 1 } else { self.settings.scan_segments })
    }
}

impl Run {
    /// It starts with the first call of `standing`, which has to come after it is stored.
    pub async fn new<S: Scan>(engine: &Engine) -> Result<Self> {
        let (started_at, segments) = (engine.now(), engine.segments_of(S::TABLE).await?);
        let estimated_rows = match segments {
            1 => None,
            _ => engine.store.estimated_rows(S::TABLE, S::READS_THE_INDEX).await,
        };
        Ok(Self { id: random_id(), segments, started_at, estimated_rows })
    }

    /// Queues each segment that the store lacks, as it does at first and may after a restore. Runs of one `name` use the
    /// same documents, so a new one ends the one before.
    pub async fn standing<S: Scan>(&self, engine: &Engine, name: &str, scan: &S) -> Result<Standing<S>> {
        let key = |segment: Segment| DocKey::of::<SegmentJob<S>>(name, &segment.index.to_string());
        let keys = Vec::from_iter(Segment::all(self.segments).map(key));
        let stored = engine.store.docs::<SegmentJob<S>>(&engine.keys, &keys).await?;
        let stored = stored.into_iter().collect::<Result<Vec<_>>>()?;
        let mut progress =
            ScanProgress { estimated_rows: self.estimated_rows, segments: self.segments, ..ScanProgress::default() };
        let (mut parts, mut new) = (Vec::new(), Vec::new());
        for (segment, key) in Segment::all(self.segments).zip(keys) {
            let doc = stored.iter().find(|doc| doc.key == key);
            if let Some(job) = doc.map(|doc| &doc.body).filter(|job| job.run == self.id) {
                progress.rows += job.rows;
                progress.segments_done += u16::from(job.is_done);
                parts.push(job.part.clone());
                continue;
            }
            let body = SegmentJob {
                run: self.id.clone(),
                scan: scan.clone(),
                segment,
                part: S::Part::default(),
                rows: 0,
                is_done: false,
                failures: 0,
                claim: String::new(),
            };
            new.push(Doc { key, version: doc.map_or(0, |doc| doc.version), due_at: Some(engine.now()), body });
        }
        if !new.is_empty() {
            futures::future::try_join_all(new.iter().map(|doc| engine.save(doc))).await?;
            engine.wake_workers();
        }
        Ok(Standing { progress, parts })
    }
}

#[async_trait]
impl<S: Scan> Job for SegmentJob<S> {
    const PARALLEL: usize = 16;
    const STEPS_IN_A_TURN: usize = 1;
    const IS_SHARED: bool = true;

    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        job.body.claim = random_id();
        let shift_ends = Instant::now() + SHIFT.mul_f32(0.5 + fastrand::f32());
        while save_with_due_time(engine, &mut job, Some(engine.now() + CLAIM_LASTS)).await? {
            let step = match read_page(engine, &mut job).await {
                Ok(Some(step)) => step,
                Ok(None) => break,
                Err(error) => {
                    job.body.failures += 1;
                    let due_at = engine.now() + retry_delay(job.body.failures.min(6));
                    return save_with_due_time(engine, &mut job, Some(due_at)).await.and(Err(error));
                }
            };
            if step.is_last {
                save_with_due_time(engine, &mut job, None).await?;
                return job.body.scan.segment_ended(engine).await;
            }
            if Instant::now() >= shift_ends || step.rest > LONGEST_REST_AT_WORK {
                let due_at = engine.now() + step.rest.as_millis() as Millis;
                return save_with_due_time(engine, &mut job, Some(due_at)).await.map(drop);
            }
            sleep(step.rest).await;
        }
        Ok(())
    }
}

/// False if another worker has the segment now, or a new run has taken its place.
async fn save_with_due_time<S: Scan>(
    engine: &Engine,
    job: &mut Doc<SegmentJob<S>>,
    due_at: Option<Millis>,
) -> Result<bool> {
    job.due_at = due_at;
    // A save whose reply was lost fails against itself.
    let is_ours = engine.save(job).await? || {
        let stored = engine.doc::<SegmentJob<S>>(job.key.group(), job.key.name()).await?;
        stored.is_some_and(|stored| stored.body.claim == job.body.claim && stored.version == job.version + 1)
    };
    job.version += 1;
    Ok(is_ours)
}

/// Keeps the claim for as long as the page takes. None if it was lost.
async fn read_page<S: Scan>(engine: &Engine, job: &mut Doc<SegmentJob<S>>) -> Result<Option<Step>> {
    let (scan, segment, mut part) = (job.body.scan.clone(), job.body.segment, job.body.part.clone());
    let step = {
        let mut page = std::pin::pin!(async {
            engine.store.give_way().await;
            engine.check_running()?;
            scan.step(engine, segment, &mut part).await
        });
        loop {
            if let Ok(step) = tokio::time::timeout(RENEW_AFTER, &mut page).await {
                break step?;
            }
            if !save_with_due_time(engine, job, Some(engine.now() + CLAIM_LASTS)).await? {
                return Ok(None);
            }
        }
    };
    let body = &mut job.body;
    body.part = part;
    body.rows += step.rows;
    body.is_done = step.is_last;
    body.failures = 0;
    engine.metrics().scanned(S::KIND, step.rows);
    Ok(Some(step))
}
