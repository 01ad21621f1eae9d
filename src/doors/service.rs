//! The work that a running replica does besides answering requests.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::{
    audit::{
        checkpoints::{self, Daily},
        ledger::{self, Ledger},
        recent,
        rounds::{self, OldTrail},
        segments::Verification,
        trim::Removal,
        verify::Report,
    },
    doors::auth::limits::Allowance,
    engine::{
        Engine,
        jobs::{Aborting, work},
        scans::SegmentJob,
    },
    model::{
        error::Result,
        request::{erasure::Erasure, export::Export},
    },
    people::{remembered::Remembered, updates::Update},
    records::restrictions::Restriction,
    requests::{
        self,
        erasure::{TargetCalls, Timestamping, steps::StepMail},
        notices::Notice,
        register, restore,
    },
    rules::{PolicyPass, PolicyScan, RulesChanged, holds},
    stored,
    upkeep::{
        index_pass::{IndexPass, LateBucket},
        sweep::{ask_for_full_pass, sweep},
    },
};

/// How often a replica looks for a new signing key. A new one waits twice as long before it signs.
pub const KEYRING_RELOAD: Duration = Duration::from_secs(60);

/// Anchors this replica's trail heads until `stop`, and once more after it.
pub async fn anchor(engine: Engine, mut ledger: Ledger, stop: CancellationToken) {
    loop {
        let stopping = stop.run_until_cancelled(sleep(ledger::INTERVAL)).await.is_none();
        if let Err(error) = ledger.tick(&engine).await {
            tracing::warn!(%error, "cannot anchor the trails yet");
        }
        if stopping {
            return;
        }
    }
}

pub async fn follow_keyring(engine: Engine) {
    loop {
        sleep(KEYRING_RELOAD).await;
        if let Err(error) = engine.reload_keyring().await {
            tracing::warn!(%error, "cannot reload the keyring");
        }
    }
}

/// Works on the leader's queues of jobs for ever.
pub async fn work_on_jobs(engine: Engine) {
    while let Err(error) = stored::upgrade(&engine).await {
        tracing::warn!(%error, "cannot upgrade the requests of an earlier release yet");
        sleep(Duration::from_secs(2)).await;
    }
    let workers = [
        tokio::spawn(work::<Erasure>(engine.clone())),
        tokio::spawn(work::<TargetCalls>(engine.clone())),
        tokio::spawn(work::<Update>(engine.clone())),
        tokio::spawn(work::<Notice>(engine.clone())),
        tokio::spawn(work::<StepMail>(engine.clone())),
        tokio::spawn(work::<RulesChanged>(engine.clone())),
        tokio::spawn(work::<PolicyScan>(engine.clone())),
        tokio::spawn(work::<LateBucket>(engine.clone())),
        tokio::spawn(work::<OldTrail>(engine.clone())),
        tokio::spawn(work::<Removal>(engine.clone())),
        tokio::spawn(work::<Export>(engine.clone())),
        tokio::spawn(work::<Restriction>(engine.clone())),
        tokio::spawn(work::<Timestamping>(engine.clone())),
        tokio::spawn(work::<Daily>(engine.clone())),
        tokio::spawn(work::<Remembered>(engine.clone())),
        tokio::spawn(work::<Allowance>(engine)),
    ];
    join_all(workers.map(Aborting)).await;
}

/// Works on the segments of scans for ever. Every controller does, whether or not it leads.
pub async fn work_on_scans(engine: Engine) {
    let mut workers = vec![
        tokio::spawn(work::<SegmentJob<PolicyPass>>(engine.clone())),
        tokio::spawn(work::<SegmentJob<IndexPass>>(engine.clone())),
    ];
    if engine.settings.verify_rate > 0 {
        workers.push(tokio::spawn(work::<SegmentJob<Verification>>(engine)));
    }
    join_all(workers.into_iter().map(Aborting)).await;
}

/// It first asks for a pass over the whole index, since the tables may have been restored.
pub async fn keep_sweeping(engine: Engine, interval: Duration) {
    let mut has_asked = false;
    loop {
        has_asked = has_asked || !engine.is_halted() && ask_for_full_pass(&engine).await.is_ok();
        if let Err(error) = sweep(&engine).await
            && !engine.is_halted()
        {
            tracing::warn!(%error, "cannot sweep");
        }
        sleep(interval).await;
    }
}

pub async fn keep_filing(engine: Engine) {
    loop {
        if !engine.is_halted()
            && let Err(error) = restore::update_files(&engine).await
        {
            tracing::warn!(%error, "cannot file what a restore would need");
        }
        sleep(Duration::from_secs(60)).await;
    }
}

/// Runs a chore every minute. While the store is rolled back, there is nothing to be said about its failures.
async fn every_minute<F: Future<Output = Result<()>>>(engine: &Engine, what: &str, chore: impl Fn() -> F) {
    loop {
        if let Err(error) = chore().await
            && !engine.is_halted()
        {
            tracing::warn!(%error, "cannot {what}");
        }
        sleep(Duration::from_secs(60)).await;
    }
}

pub async fn keep_up_chores(engine: Engine) {
    let engine = &engine;
    tokio::join!(
        every_minute(engine, "count the erasures", || requests::count(engine)),
        every_minute(engine, "count the access requests", || register::upkeep::count_access_requests(engine)),
        every_minute(engine, "make the day's checkpoint", || checkpoints::make_todays(engine)),
        every_minute(engine, "look for overdue timestamps", || Timestamping::measure_delay(engine)),
        every_minute(engine, "follow the holds that staff have placed", || holds::follow_all(engine)),
    );
}

/// Verifies new commits every `interval`, and the whole store round after round. `alarm` is given each report of a fault.
pub async fn keep_verifying<F: Future<Output = ()>>(engine: Engine, interval: Duration, alarm: impl Fn(Report) -> F) {
    let (engine, alarm) = (&engine, &alarm);
    let conclude = |verified: Result<Report>| async move {
        match verified {
            Ok(report) if report.fault_count > 0 => {
                report.faults.iter().take(10).for_each(|fault| tracing::error!(%fault, "verification failed"));
                alarm(report).await;
            }
            Err(error) if !engine.is_halted() => tracing::warn!(%error, "cannot verify the trails"),
            Ok(_) | Err(_) => {}
        }
        sleep(interval).await;
    };
    let new_commits = async {
        loop {
            conclude(recent::verify_new_commits(engine).await).await;
        }
    };
    let whole_store = async {
        let mut wait = Duration::from_millis(250);
        loop {
            match rounds::advance(engine).await.transpose() {
                Some(verified) => {
                    conclude(verified).await;
                    wait = Duration::from_millis(250);
                }
                // A small store's round ends at once, and a large one's needs looking at only now and then.
                None => {
                    sleep(wait).await;
                    wait = interval.min(2 * wait);
                }
            }
        }
    };
    tokio::join!(new_commits, whole_store);
}
