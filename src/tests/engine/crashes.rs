//! The erasure and the sweeper, cut short at every store call in turn, and with every step repeated.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use futures::future::join_all;
use serde_json::json;

use crate::{
    engine::{
        jobs::{self, Job},
        scans::CLAIM_LASTS,
        store::control::DocKey,
    },
    model::{
        error::Result,
        request::{Mode, erasure::Erasure},
        time::DAY,
    },
    people::Resolved,
    requests::erasure::{self, NewRequest},
    tests::{
        background::{sweep_due, sweep_whole_index},
        world::{Replica, SCOPE, World},
    },
};

async fn stocked() -> World {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "NEWS", "SESSIONS"]).await;
    world.ok("PATCH /subjects/ada", json!({ "identifiers": { "email": "ada@example.com" } })).await;
    world.person("bob", &["INVOICES"]).await;
    world.ok("DELETE /subjects/ada/records/orders", json!({})).await;
    world.pass(40 * DAY);
    world
}

async fn start(replica: &Replica, mode: Mode) -> Result<Erasure> {
    let engine = &replica.engine;
    let order = NewRequest {
        id: "request".into(),
        ..NewRequest::new(engine, Resolved::subject(engine.keys.subject_ref(SCOPE, "ada")), mode)
    };
    erasure::start(engine, &engine.system(SCOPE), order).await
}

async fn erase(replica: &Replica, mode: Mode) -> Result<()> {
    start(replica, mode).await?;
    jobs::drive::<Erasure>(&replica.engine, &DocKey::of::<Erasure>(SCOPE, "request")).await
}

async fn count_events(world: &World, name: &str) -> usize {
    world.event_types("ada").await.iter().filter(|event| *event == name).count()
}

async fn check_erased(world: &World, mode: Mode) {
    assert_eq!(world.certificate("/data-requests/request").await.records.purged, 3);
    assert_eq!((world.record_keys(), world.rows("subjects").len()), (vec!["invoices".into()], 1));
    assert!(!json!(world.rows("control")).to_string().contains("lookup#"));
    assert_eq!(count_events(world, "ERASURE_COMPLETED").await, 1);
    assert_eq!(count_events(world, "PURGE_CANDIDATE_SUCCESSFUL").await, if mode == Mode::HardDelete { 0 } else { 3 });
    assert_eq!(world.verify().await.faults, []);
}

async fn check_swept(world: &World) {
    assert_eq!(world.record_keys(), ["invoices", "news"]);
    assert_eq!(
        [count_events(world, "RECORD_EXPIRED").await, count_events(world, "PURGE_CANDIDATE_SUCCESSFUL").await],
        [1, 2]
    );
}

/// Runs `work` on a replica that dies at its first call, then its second, and so on until it gets through. Each time,
/// another replica must be able to finish.
async fn crash_at_every_call(work: impl AsyncFn(&Replica) -> Result<()>, check: impl AsyncFn(&World)) {
    for calls in 1.. {
        let world = stocked().await;
        let doomed = world.replica(0).await;
        doomed.link.calls_left.store(calls, Relaxed);
        let _ = work(&doomed).await;
        let survived = doomed.link.calls_left.load(Relaxed) > 0;
        tokio::time::sleep(Duration::from_millis(CLAIM_LASTS.unsigned_abs())).await;
        work(&world).await.unwrap();
        check(&world).await;
        if survived {
            return assert!(calls > 8, "the work made only {calls} calls");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_erasure_survives_a_crash_at_every_store_call() {
    for mode in [Mode::Tombstone, Mode::HardDelete] {
        crash_at_every_call(async |replica| erase(replica, mode).await, async |world| check_erased(world, mode).await)
            .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_sweep_survives_a_crash_at_every_store_call() {
    crash_at_every_call(async |replica| sweep_due(&replica.engine).await.map(drop), check_swept).await;
}

#[tokio::test(start_paused = true)]
async fn every_step_of_an_erasure_can_be_repeated_by_a_replica_that_is_behind() {
    for mode in [Mode::Tombstone, Mode::HardDelete] {
        let world = stocked().await;
        let (late, mut states) = (world.replica(0).await, Vec::new());
        start(&world, mode).await.unwrap();
        while let Some(job) =
            world.engine.doc::<Erasure>(SCOPE, "request").await.unwrap().filter(|job| !job.body.is_finished())
        {
            Erasure::step(&world.engine, job.clone()).await.unwrap();
            states.push(job);
            start(&late, mode).await.unwrap();
            for job in &states {
                Erasure::step(&late.engine, job.clone()).await.unwrap();
            }
        }
        check_erased(&world, mode).await;
    }
}

#[tokio::test(start_paused = true)]
async fn sweeps_can_be_repeated_and_run_side_by_side() {
    let world = stocked().await;
    let replicas = join_all([0; 4].map(|skew| world.replica(skew))).await;
    world.network.set(crate::tests::network::Faults {
        latency_ms: 5,
        lag_ms: 1 << 40,
        half_visible: 1.0,
        ..Default::default()
    });
    for _ in 0..2 {
        join_all(replicas.iter().map(async |replica| sweep_whole_index(&replica.engine).await.unwrap())).await;
    }
    check_swept(&world).await;
}
