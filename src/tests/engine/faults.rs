//! What callers see while the store misbehaves.

use std::time::Duration;

use futures::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use crate::{
    engine::jobs::{Aborting, work},
    model::request::erasure::Erasure,
    tests::{network::Faults, world::World},
};

#[tokio::test(start_paused = true)]
async fn under_throttling_conflicts_and_lost_replies_there_is_no_500_and_no_write_is_applied_twice() {
    fastrand::seed(7);
    let world = World::new().await;
    let replicas = [world.replica(0).await, world.replica(0).await];
    world.person("ada", &[]).await;
    world.network.set(Faults {
        throttled: 0.1,
        conflicted: 0.1,
        lost_replies: 0.05,
        latency_ms: 5,
        ..Faults::default()
    });
    let clients = join_all((0..4).map(async |client: usize| {
        let mut versions = Vec::new();
        for _ in 0..60 {
            let (status, reply) = replicas[client % 2]
                .send("PUT /subjects/ada/records/k", json!({ "purpose": "NEWS", "value": 1 }))
                .await;
            assert_eq!(status, 200, "{reply}");
            versions.push(reply["version"].as_u64().unwrap());
        }
        versions
    }));
    let mut versions = clients.await.concat();
    versions.sort_unstable();
    assert_eq!(versions, Vec::from_iter(1..=240));
}

#[tokio::test(start_paused = true)]
async fn a_read_never_follows_a_write_in_the_trail_without_seeing_it() {
    fastrand::seed(7);
    let world = World::new().await;
    let reader = world.replica(0).await;
    world.person("ada", &["NEWS"]).await;
    world.network.set(Faults { half_visible: 1.0, latency_ms: 5, ..Faults::default() });
    for _ in 0..100 {
        let read = async {
            sleep(Duration::from_millis(fastrand::u64(..40))).await;
            reader.get("/subjects/ada/records/news").await
        };
        futures::join!(world.put("ada", "news", "NEWS"), read);
    }
    let (trail, mut written, mut reads) = (world.get("/subjects/ada/audit-events?limit=1000").await, &json!(0), 0);
    for event in trail["items"].as_array().unwrap().iter().filter(|event| event["details"]["version"].is_u64()) {
        if event["event_type"] == "GET_SUCCESS" {
            assert_eq!(&event["details"]["version"], written, "event {}", event["seq"]);
            reads += 1;
        }
        written = &event["details"]["version"];
    }
    assert_eq!(reads, 100);
}

#[tokio::test(start_paused = true)]
async fn listings_share_commits_with_writes_and_see_all_that_precede_them_in_the_trail() {
    fastrand::seed(7);
    let world = World::new().await;
    world.person("ada", &[]).await;
    world.network.set(Faults { latency_ms: 5, ..Faults::default() });
    let rows_before = world.rows("audit_events").len();
    join_all((0..36).map(async |n| match n % 3 {
        0 => world.put("ada", &format!("k{n}"), "NEWS").await,
        1 => world.get("/subjects/ada/records").await,
        _ => world.get("/subjects/ada/audit-events").await,
    }))
    .await;
    assert!(world.rows("audit_events").len() - rows_before <= 8);

    let (trail, mut written, mut listed) = (world.get("/subjects/ada/audit-events").await, 0, 0);
    for event in trail["items"].as_array().unwrap() {
        written += usize::from(event["details"]["version"] == 1 && event["item_key"].is_string());
        if event["event_type"] == "LIST_SUCCESS" {
            assert_eq!(event["details"]["records"], written, "event {}", event["seq"]);
            listed += 1;
        }
    }
    assert_eq!((written, listed), (12, 12));
}

#[tokio::test(start_paused = true)]
async fn subjects_that_are_read_together_share_calls_and_never_answers() {
    fastrand::seed(7);
    let world = World::new().await;
    for n in 0..40 {
        world.person(&format!("s{n}"), &[]).await;
        world.ok(&format!("PUT /subjects/s{n}/records/k{n}"), json!({ "purpose": "NEWS", "value": n })).await;
    }
    // Every fifth asks for a record that does not exist.
    let read_all = || {
        join_all((0..40).map(async |n| {
            let (status, reply) =
                world.send(&format!("GET /subjects/s{n}/records/k{}", n + u8::from(n % 5 == 4)), json!({})).await;
            (status, reply["value"].as_u64())
        }))
    };
    let mut expected = Vec::from_iter((0..40).map(|n| if n % 5 == 4 { (404, None) } else { (200, Some(n)) }));
    let before = world.engine.metrics().store_calls.get();
    assert_eq!(read_all().await, expected);
    assert!(world.engine.metrics().store_calls.get() - before < 40 * 2 + 10);

    world.network.set(Faults { partial: 0.7, ..Faults::default() });
    assert_eq!(read_all().await, expected);

    world.network.set(Faults::default());
    let mut row = world.rows("records").into_iter().find(|row| row["record_key"]["S"] == "k1").unwrap();
    row["version"] = json!({ "S": "nonsense" });
    world.put_row("records", row);
    expected[1] = (500, None);
    assert_eq!(read_all().await, expected);
}

#[tokio::test(start_paused = true)]
async fn while_the_trail_cannot_be_written_nothing_is_read_or_changed() {
    let world = World::new().await;
    world.person("ada", &["ORDERS"]).await;
    let before = (world.rows("records"), world.rows("subjects"));
    world.network.set(Faults { refused_table: Some("audit_events"), ..Faults::default() });
    for line in [
        "GET /subjects/ada/records/orders",
        "GET /subjects/ada/records",
        "GET /subjects/ada/export",
        "PUT /subjects/ada/records/orders",
        "DELETE /subjects/ada/records/orders",
        "DELETE /subjects/ada",
    ] {
        let reply = world.raw(line, &json!({ "purpose": "ORDERS", "value": 2 })).await;
        assert_eq!((reply.status().as_u16(), reply.headers().contains_key("retry-after")), (503, true), "{line}");
    }
    assert_eq!((world.rows("records"), world.rows("subjects")), before);
    world.network.set(Faults::default());
    assert_eq!(world.get("/subjects/ada/records/orders").await["value"], "orders");
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_met_with_few_retries_and_excess_load_is_shed() {
    let world = World::new().await;
    world.person("ada", &["ORDERS"]).await;
    world.network.set(Faults { throttled: 1.0, ..Faults::default() });
    let before = world.engine.metrics().store_calls.get();
    for n in 0..200 {
        assert_eq!(world.status(&format!("GET /subjects/s{n}")).await, 503);
    }
    assert!(world.engine.metrics().store_calls.get() - before < 200 * 3 + 110);

    world.network.set(Faults { latency_ms: 50, ..Faults::default() });
    let statuses = join_all((0..600).map(|_| world.status("GET /subjects/ada/records/orders"))).await;
    assert_eq!([200, 503].map(|status| statuses.iter().filter(|got| **got == status).count()), [512, 88]);
}

#[tokio::test(start_paused = true)]
async fn huge_and_broken_subjects_do_not_hold_up_another_erasure() {
    let world = World::new().await;
    world.person("broken", &["NEWS"]).await;
    let mut row = world.rows("records").remove(0);
    row["version"] = json!({ "S": "nonsense" });
    world.put_row("records", row);
    world.person("huge", &[]).await;
    for batch in 0..4 {
        join_all((0..500).map(async |n| world.put("huge", &format!("{batch}-{n}"), "NEWS").await)).await;
    }
    world.person("small", &["NEWS"]).await;
    let [broken, huge, small] =
        join_all(["broken", "huge", "small"].map(|id| world.erase(id, json!({})))).await.try_into().unwrap();
    world.network.set(Faults { latency_ms: 10, ..Faults::default() });
    let _worker = Aborting(tokio::spawn(work::<Erasure>(world.engine.clone())));
    sleep(Duration::from_secs(10)).await;
    assert!(world.certificate(&small).await.completed_at < world.certificate(&huge).await.completed_at);
    let stuck = world.get(&broken).await;
    assert!(stuck["evidence"].is_null() && stuck["conditions"][0]["reason"] == "Retrying", "{stuck}");
}
