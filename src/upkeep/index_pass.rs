//! The pass over the whole purge index, for what the sweeper has left behind: records that a hold kept, entries that the
//! index showed late, and the hours of a long outage.
//!
//! Any controller may read a segment, and only the leader may purge. So a segment queues each bucket in which it finds
//! something due, and the leader sweeps those.

use std::{collections::BTreeSet, time::Duration};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::purge;
use crate::{
    engine::{
        Engine,
        jobs::Job,
        scans::{Scan, Step},
        store::{
            Position, Segment, Table,
            control::{Doc, Document},
        },
    },
    model::{
        error::Result,
        person::record::bucket,
        time::{HOUR, MINUTE, Millis},
    },
};

const GROUP: &str = "all";

#[derive(Clone, Serialize, Deserialize)]
pub struct IndexPass {
    /// The sweeper's hour when the pass began. The sweeper itself reads the buckets from there on.
    pub(super) before: Millis,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Place {
    /// Sealed, since it holds a record key.
    position: Option<String>,
    /// A scan keeps a bucket's entries together, so this one is not queued again for each of its pages.
    last_queued: Option<String>,
}

#[async_trait]
impl Scan for IndexPass {
    const KIND: &'static str = "purge-index";
    const TABLE: Table = Table::Records;
    const READS_THE_INDEX: bool = true;
    type Part = Place;

    async fn step(&self, engine: &Engine, segment: Segment, place: &mut Place) -> Result<Step> {
        let from = engine.open_cursor::<Position>(&["index"], place.position.as_deref())?;
        let page = engine.store.scan_purge_index(segment, from).await?;
        let (now, sweepers_first) = (engine.now(), bucket(self.before, 0));
        let due = page.items.iter().filter(|entry| entry.purge_due_at <= now && entry.purge_bucket < sweepers_first);
        let mut queued = BTreeSet::from_iter(place.last_queued.clone());
        for entry in due {
            if queued.insert(entry.purge_bucket.clone()) {
                queue_bucket(engine, &entry.purge_bucket, None).await?;
                place.last_queued = Some(entry.purge_bucket.clone());
            }
        }
        place.position = page.next.map(|next| engine.seal_cursor(&["index"], &next));
        Ok(Step { rows: page.items.len() as u64, is_last: place.position.is_none(), rest: Duration::ZERO })
    }
}

/// One hour and shard behind the sweeper, which is named after it. It stays queued while any of its records fails.
#[derive(Default, Serialize, Deserialize)]
pub struct LateBucket {
    /// Sealed, since it holds a record key.
    position: Option<String>,
    /// When the oldest record that failed in the last walk over it was due, and the same for this walk.
    failed_since: Option<Millis>,
    failing_since: Option<Millis>,
    /// This walk has met a failure that may pass by itself.
    has_trouble: bool,
}

impl Document for LateBucket {
    const KIND: &'static str = "late-bucket";
}

/// A walk that is under way starts again, since it may have passed what is now due.
pub(super) async fn queue_bucket(engine: &Engine, name: &str, failed_since: Option<Millis>) -> Result<()> {
    loop {
        let mut job = engine.doc(GROUP, name).await?.unwrap_or_else(|| Doc::new(GROUP, name, LateBucket::default()));
        job.body = LateBucket { failed_since: failed_since.or(job.body.failed_since), ..LateBucket::default() };
        if engine.save(&job.due(engine.now())).await? {
            engine.wake_workers();
            return Ok(());
        }
    }
}

#[async_trait]
impl Job for LateBucket {
    const PARALLEL: usize = 2;

    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        let (walk, now) = (&mut job.body, engine.now());
        let from = engine.open_cursor::<Position>(&["bucket"], walk.position.as_deref())?;
        let page = engine.store.due_in_bucket(job.key.name(), now, from).await?;
        let tally = purge::visit(engine, page.items, now).await;
        purge::wind_up(engine, &tally).await?;
        walk.failing_since = walk.failing_since.into_iter().chain(tally.oldest_failure).min();
        walk.has_trouble |= tally.trouble.is_some();
        walk.position = page.next.map(|next| engine.seal_cursor(&["bucket"], &next));
        if walk.position.is_some() {
            return engine.save(&job).await.map(drop);
        }
        if walk.failing_since.is_none() {
            return engine.write(&[job.delete()]).await.map(drop);
        }
        let again_at = now + if walk.has_trouble { MINUTE } else { 6 * HOUR };
        *walk = Self { failed_since: walk.failing_since, ..Self::default() };
        engine.save(&job.due(again_at)).await.map(drop)
    }
}

pub(super) struct Backlog {
    pub oldest_failure: Option<Millis>,
    /// Some bucket has yet to be walked over for the first time.
    pub is_untried: bool,
}

/// By the oldest buckets that are queued.
pub(super) async fn backlog(engine: &Engine) -> Result<Backlog> {
    let jobs = engine.store.docs_after::<LateBucket>(&engine.keys, GROUP, None, 100).await?.items;
    Ok(Backlog {
        oldest_failure: jobs.iter().filter_map(|job| job.body.failed_since).min(),
        is_untried: jobs.iter().any(|job| job.body.failed_since.is_none()),
    })
}
