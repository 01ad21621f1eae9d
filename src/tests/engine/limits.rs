//! DynamoDB's limits, which neither emulator has: conflicts, the rate of a partition, and the rate of `Describe` calls.

use serde_json::json;

use crate::{
    engine::{
        jobs::{drive, due},
        lock,
    },
    model::{request::erasure::Erasure, time::DAY},
    tests::{network::Faults, world::World},
};

#[tokio::test(start_paused = true)]
async fn many_erasures_at_once_do_not_conflict_and_each_certificate_has_its_backup_date() {
    let (world, mut requests) = (World::new().await, Vec::new());
    for id in (0..40).map(|n| format!("person-{n}")) {
        world.person(&id, &["NEWS"]).await;
        requests.push(world.erase(&id, json!({})).await);
    }
    // Every transaction holds its items for a while, those that it only checks too.
    world.network.set(Faults { half_visible: 1.0, latency_ms: 3, backup_days: Some(7), ..Faults::default() });
    let keys = due::<Erasure>(&world.engine, |_| true).await.unwrap();
    futures::future::try_join_all(keys.iter().map(|key| drive::<Erasure>(&world.engine, key))).await.unwrap();
    for request in &requests {
        let certificate = world.certificate(request).await;
        assert_eq!(certificate.backups_unreadable_at, Some(certificate.completed_at + 7 * DAY));
    }
    let state = lock(&world.network.state);
    assert_eq!((state.conflicts, state.backup_descriptions.len()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_commit_that_is_too_large_for_its_partition_shrinks() {
    let world = World::new().await;
    world.person("ada", &[]).await;
    let record = json!({ "purpose": "ORDERS", "value": "x".repeat(300_000) });
    world.network.set(Faults { most_commit_bytes: Some(1_000_000), ..Faults::default() });
    let lines = Vec::from_iter((0..12).map(|n| format!("PUT /subjects/ada/records/{n}")));
    futures::future::join_all(lines.iter().map(|line| world.ok(line, record.clone()))).await;

    // Another replica has yet to learn the same.
    let (request, other) = (world.erase("ada", json!({})).await, world.replica(0).await);
    other.settle().await;
    assert_eq!(world.get(&request).await["records"]["tombstoned"], 12);
    assert!(world.rows("records").iter().all(|row| row.get("tombstoned_at").is_some()));
}
