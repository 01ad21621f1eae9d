//! Random runs, each held against a model. A seed fixes a whole run, and `EFFACE_SEEDS=0..1000` chooses the seeds.

mod lapses;
mod outages;
mod people;
mod races;

use std::{
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use serde_json::Value;
use tokio::time::sleep;

use super::{background::sweep_whole_index, network::Faults, world::Replica};
use crate::{
    audit::trim::Removal,
    engine::{
        Engine,
        jobs::{self, Job},
        lock,
        scans::SegmentJob,
    },
    model::{error::Result, request::erasure::Erasure},
    requests::erasure::TargetCalls,
    rules::{PolicyPass, PolicyScan, RulesChanged},
};

fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

async fn rest(most_ms: u64) {
    sleep(Duration::from_millis(fastrand::u64(..=most_ms))).await;
}

async fn until_done<T>(attempt: impl AsyncFn() -> Result<T>) -> T {
    loop {
        match attempt().await {
            Err(error) if error.is_transient() => sleep(Duration::from_millis(200)).await,
            result => return result.unwrap(),
        }
    }
}

/// As a client does, it repeats a call until it gets an answer.
async fn answer_to(replica: &Replica, line: &str, body: Value) -> (u16, Value) {
    loop {
        match replica.send(line, body.clone()).await {
            (503, _) => sleep(Duration::from_millis(200)).await,
            answer => return answer,
        }
    }
}

async fn work_on<J: Job>(engine: &Engine) {
    let mut due = Vec::from(jobs::due::<J>(engine, |_| true).await.unwrap_or_default());
    fastrand::shuffle(&mut due);
    for key in due {
        if let Err(error) = jobs::drive::<J>(engine, &key).await {
            assert!(error.is_transient(), "{key:?}: {error}");
        }
    }
}

async fn work(worker: &Replica, rounds: usize) {
    let engine = &worker.engine;
    rest(40).await;
    work_on::<RulesChanged>(engine).await;
    for _ in 0..rounds {
        tokio::join!(work_on::<Erasure>(engine), work_on::<TargetCalls>(engine));
    }
    work_on::<PolicyScan>(engine).await;
    work_on::<SegmentJob<PolicyPass>>(engine).await;
    work_on::<PolicyScan>(engine).await;
    work_on::<Removal>(engine).await;
    let _ = sweep_whole_index(engine).await;
}

fn any_faults() -> Faults {
    let rate = || pick(&[0.0, 0.03, 0.1]);
    Faults {
        throttled: rate(),
        conflicted: rate(),
        lost_replies: rate(),
        late_writes: rate(),
        half_visible: pick(&[0.3, 0.9]),
        partial: rate(),
        latency_ms: pick(&[3, 20]),
        lag_ms: pick(&[100, 3000]),
        ..Faults::default()
    }
}

/// Runs the seeds on every core, and stops once five have failed.
fn for_each_seed<F: Future<Output = ()>>(simulate: fn() -> F) {
    let seeds = std::env::var("EFFACE_SEEDS").unwrap_or("0..24".into());
    let [first, end] =
        <[&str; 2]>::from(seeds.split_once("..").expect("EFFACE_SEEDS is a range")).map(|n| n.parse().unwrap());
    let (next, failed) = (AtomicU64::new(first), Mutex::new(Vec::new()));
    let run_seeds = || {
        while let Some(seed) = Some(next.fetch_add(1, Relaxed)).filter(|seed| *seed < end && lock(&failed).len() < 5) {
            let passed = std::panic::catch_unwind(|| {
                fastrand::seed(seed);
                tokio::runtime::Builder::new_current_thread()
                    .enable_time()
                    .start_paused(true)
                    .build()
                    .unwrap()
                    .block_on(Box::pin(simulate()));
            });
            if passed.is_err() {
                eprintln!("seed {seed} failed: run it alone with EFFACE_SEEDS={seed}..{}", seed + 1);
                lock(&failed).push(seed);
            }
        }
    };
    std::thread::scope(|threads| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            std::thread::Builder::new().stack_size(16 << 20).spawn_scoped(threads, run_seeds).unwrap();
        }
    });
    assert_eq!(*lock(&failed), [0; 0], "these seeds failed");
}
