//! The sweeper, which reads the purge index by hour and shard from a stored position. Whatever lies further back is for
//! `index_pass`, which the sweeper starts and never waits for.

use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

pub use super::purge::{Purges, Tally};
use super::{
    index_pass::{self, IndexPass},
    purge,
};
use crate::{
    engine::{
        Engine,
        scans::{Run, Scan},
        store::control::{Doc, Document},
    },
    model::{
        error::Result,
        person::record::{PURGE_SHARDS, bucket, start_of_hour},
        time::{DAY, HOUR, MINUTE, Millis, SECOND},
    },
};

/// An hour is left behind only once its index entries have had this long to appear.
const INDEX_LAG: Millis = 10 * MINUTE;
const FULL_PASS_EVERY: Millis = 6 * HOUR;
/// Past this, one pass over the whole index is cheaper than a query for every hour and shard.
const LONGEST_CATCH_UP: Millis = 3 * DAY;

#[derive(Default, Serialize, Deserialize)]
pub struct Progress {
    /// Every hour before this one has been swept, unless it was skipped.
    hour: Millis,
    /// When the last whole pass began.
    full_pass_at: Millis,
    full_pass_wanted_at: Millis,
    /// The hours from this one on were left to a pass, which has not ended yet.
    skipped_from: Option<Millis>,
    /// The pass that is under way, and the hour before which it looks for what is due.
    pass: Option<(Run, IndexPass)>,
}

impl Document for Progress {
    const KIND: &'static str = "sweep";
}

async fn progress(engine: &Engine) -> Result<Doc<Progress>> {
    Ok(engine.doc("all", "position").await?.unwrap_or_else(|| Doc::new("all", "position", Progress::default())))
}

async fn update(engine: &Engine, change: impl Fn(&mut Progress)) -> Result<Progress> {
    loop {
        let mut doc = progress(engine).await?;
        change(&mut doc.body);
        if engine.save(&doc).await? {
            return Ok(doc.body);
        }
    }
}

/// Everything that was due before this time has been swept. None before the first sweep.
pub async fn swept_until(engine: &Engine) -> Result<Option<Millis>> {
    let Progress { hour, skipped_from, .. } = progress(engine).await?.body;
    Ok(Some(skipped_from.unwrap_or(hour)).filter(|hour| *hour > 0))
}

/// For records that the sweeper had to leave behind, such as those under a hold that has now ended.
pub async fn ask_for_full_pass(engine: &Engine) -> Result<()> {
    update(engine, |progress| progress.want_a_pass(engine.now())).await.map(drop)
}

impl Progress {
    /// One that has begun may already have gone by what is wanted, also within the same millisecond.
    fn want_a_pass(&mut self, now: Millis) {
        let last_began = self.pass.as_ref().map_or(self.full_pass_at, |(run, _)| run.started_at);
        self.full_pass_wanted_at = now.max(last_began + 1);
    }

    fn needs_a_pass(&self, now: Millis) -> bool {
        now - self.full_pass_at > FULL_PASS_EVERY || self.full_pass_wanted_at > self.full_pass_at
    }
}

/// Deals with what has fallen due since the last sweep.
pub async fn sweep(engine: &Engine) -> Result<Tally> {
    let mut progress = progress(engine).await?.body;
    engine.check_running()?;
    let now = engine.now();
    let reached = start_of_hour(now - INDEX_LAG);
    if now - progress.hour > LONGEST_CATCH_UP {
        let skip = |progress: &mut Progress| {
            progress.skipped_from.get_or_insert(progress.hour);
            progress.hour = progress.hour.max(reached);
            progress.want_a_pass(now);
        };
        progress = update(engine, skip).await?;
    }

    let hours = (progress.hour..=now).step_by(HOUR as usize);
    let buckets =
        Vec::from_iter(hours.flat_map(|hour| (0..PURGE_SHARDS).map(move |shard| (hour, bucket(hour, shard)))));
    let sweep_one = |(hour, bucket): (Millis, String)| async move {
        let tally = sweep_bucket(engine, &bucket, now).await?;
        // The position moves on from a failure that will not pass by itself.
        if hour < reached && tally.failed > 0 && tally.trouble.is_none() {
            index_pass::queue_bucket(engine, &bucket, tally.oldest_failure).await?;
        }
        Result::<_>::Ok(tally)
    };
    let (mut tally, mut swept) = (Tally::default(), stream::iter(buckets).map(sweep_one).buffer_unordered(4));
    while let Some(one) = swept.next().await {
        tally.add(one?);
    }
    if tally.trouble.is_none() && reached > progress.hour {
        progress = update(engine, |progress| progress.hour = progress.hour.max(reached)).await?;
    }
    purge::wind_up(engine, &tally).await?;

    let backlog = index_pass::backlog(engine).await?;
    let oldest_failure = tally.oldest_failure.into_iter().chain(backlog.oldest_failure).min();
    engine.metrics().oldest_overdue_purge.set(oldest_failure.map_or(0, |due| (now - due) / SECOND));
    engine.metrics().last_sweep.set(now / SECOND);
    keep_pass_going(engine, progress, backlog.is_untried).await?;
    Ok(tally)
}

async fn sweep_bucket(engine: &Engine, bucket: &str, now: Millis) -> Result<Tally> {
    let (mut tally, mut from) = (Tally::default(), None);
    loop {
        let page = engine.store.due_in_bucket(bucket, now, from).await?;
        tally.add(purge::visit(engine, page.items, now).await);
        let Some(next) = page.next else { return Ok(tally) };
        from = Some(next);
    }
}

/// Ends the pass once it is done, and starts the next when that is needed.
async fn keep_pass_going(engine: &Engine, mut progress: Progress, has_untried_buckets: bool) -> Result<()> {
    if let Some((run, pass)) = &progress.pass.clone() {
        let standing = run.standing(engine, "all", pass).await?;
        engine.metrics().note_scan_progress(IndexPass::KIND, standing.progress.share());
        if !standing.progress.is_done() {
            return Ok(());
        }
        let end = |progress: &mut Progress| {
            if progress.pass.take_if(|(stored, _)| stored == run).is_some() {
                progress.full_pass_at = run.started_at;
            }
        };
        progress = update(engine, end).await?;
    }
    if progress.needs_a_pass(engine.now()) {
        let mut run = Run::new::<IndexPass>(engine).await?;
        run.started_at = run.started_at.max(progress.full_pass_wanted_at);
        let start = |progress: &mut Progress| {
            progress.pass.get_or_insert((run.clone(), IndexPass { before: progress.hour }));
        };
        if let Some((run, pass)) = update(engine, start).await?.pass {
            let standing = run.standing(engine, "all", &pass).await?;
            engine.metrics().note_scan_progress(IndexPass::KIND, standing.progress.share());
        }
    } else if progress.skipped_from.is_some() && !has_untried_buckets {
        update(engine, |progress| progress.skipped_from = None).await?;
    }
    Ok(())
}
