//! The controller's background work, done on the spot.

use crate::{
    audit::{
        rounds::{self, OldTrail},
        segments::Verification,
        verify::Report,
    },
    engine::{
        Engine,
        jobs::{self, Job},
        scans::SegmentJob,
    },
    model::error::Result,
    upkeep::{
        index_pass::{IndexPass, LateBucket},
        sweep,
    },
};

/// Works on the jobs that are due, and gives their number.
pub async fn drain<J: Job>(engine: &Engine) -> Result<usize> {
    let due = jobs::due::<J>(engine, |_| true).await?;
    for key in &due {
        jobs::drive::<J>(engine, key).await?;
    }
    Ok(due.len())
}

/// The same for jobs that are all in one group, however far the queue's index lags.
async fn drain_group<J: Job>(engine: &Engine) -> Result<usize> {
    let mut due = engine.store.all_docs::<J>(&engine.keys, "all").await?;
    due.retain(|job| job.due_at.is_some_and(|at| at <= engine.now()));
    for job in &due {
        jobs::drive::<J>(engine, &job.key).await?;
    }
    Ok(due.len())
}

/// A sweep, with any pass over the whole index that is needed. Gives how many records this replica has purged meanwhile.
pub async fn sweep_due(engine: &Engine) -> Result<u64> {
    let before = engine.metrics().purged.get();
    loop {
        let trouble = sweep::sweep(engine).await?.trouble;
        if drain_group::<SegmentJob<IndexPass>>(engine).await? + drain_group::<LateBucket>(engine).await? == 0 {
            return trouble.map_or(Ok(engine.metrics().purged.get() - before), Err);
        }
    }
}

pub async fn sweep_whole_index(engine: &Engine) -> Result<u64> {
    sweep::ask_for_full_pass(engine).await?;
    sweep_due(engine).await
}

/// With the trimming that it leads to.
pub async fn verify_a_round(engine: &Engine) -> Report {
    loop {
        if let Some(report) = rounds::advance(engine).await.unwrap() {
            drain::<OldTrail>(engine).await.unwrap();
            return report;
        }
        drain_group::<SegmentJob<Verification>>(engine).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
}
