//! Export, restriction and identifiers.

use http_body_util::BodyExt;
use serde_json::json;

use super::{network::Faults, world::World};
use crate::model::time::{DAY, HOUR};

#[tokio::test(start_paused = true)]
async fn a_blocked_subject_is_frozen_and_can_still_be_exported_and_erased() {
    let world = World::new().await;
    world.person("ada", &["SESSIONS"]).await;
    world.ok("PATCH /subjects/ada", json!({ "flags": { "blocked": true } })).await;
    for line in
        ["GET /subjects/ada/records/sessions", "GET /subjects/ada/records", "DELETE /subjects/ada/records/sessions"]
    {
        assert_eq!(world.status(line).await, 423);
    }
    world.pass(100 * DAY);
    world.settle().await;
    assert_eq!(world.get("/subjects/ada/export").await["records"][0]["value"], "sessions");
    let request = world.erase("ada", json!({ "mode": "HardDelete" })).await;
    assert_eq!(world.status("GET /subjects/ada/export").await, 410);
    world.settle().await;
    assert_eq!(world.certificate(&request).await.records.purged, 1);
    assert_eq!(
        [world.status("GET /subjects/ada/export").await, world.status("GET /subjects/nobody/export").await],
        [404; 2]
    );
}

#[tokio::test(start_paused = true)]
async fn an_export_is_whole_and_the_same_bytes_each_time_whatever_the_pages() {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "INVOICES"]).await;
    futures::future::join_all((0..400).map(async |n| world.put("ada", &format!("k{n}"), "NEWS").await)).await;
    world.ok("DELETE /subjects/ada/records/invoices", json!({})).await;
    let export = async || {
        let bytes =
            world.raw("GET /subjects/ada/export", &json!({})).await.into_body().collect().await.unwrap().to_bytes();
        String::from_utf8(bytes.into()).unwrap().split_once('\n').unwrap().1.to_owned()
    };
    let first = export().await;
    world.network.set(Faults { partial: 0.6, latency_ms: 5, ..Faults::default() });
    assert_eq!(export().await, first);
    let export = world.get("/subjects/ada/export").await;
    assert_eq!((&export["counts"]["records"], &export["complete"]), (&json!(401), &json!(true)));
    let held = &export["deleted_but_held"][0];
    assert!(held["record_key"] == "invoices" && held.get("value").is_none(), "{held}");
    assert!(!first.contains("key:test"), "staff are not named");
}

#[tokio::test(start_paused = true)]
async fn an_export_that_fails_midway_ends_in_an_error() {
    let world = World::new().await;
    world.person("ada", &["ORDERS"]).await;
    let reply = world.raw("GET /subjects/ada/export", &json!({})).await;
    world.network.set(Faults { refused_table: Some("audit_events"), ..Faults::default() });
    assert_eq!(reply.status(), 200);
    assert!(reply.into_body().collect().await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_download_link_lasts_an_hour_and_dies_with_the_subject() {
    let world = World::new().await;
    world.person("ada", &["NEWS"]).await;
    let link = async || {
        let request = world
            .ok("POST /data-requests/export", json!({ "subject_identifier": { "type": "subject_id", "value": "ada" } }))
            .await;
        format!("GET {}", request["download_url"].as_str().unwrap())
    };
    let first = link().await;
    world.pass(HOUR - 1);
    assert_eq!(world.status(&first).await, 200);
    world.pass(1);
    assert_eq!(world.send(&first, json!({})).await.1["error"], "LINK_EXPIRED");
    let second = link().await;
    world.erase("ada", json!({})).await;
    world.settle().await;
    world.person("ada", &["NEWS"]).await;
    assert_eq!(world.send(&second, json!({})).await.1["error"], "LINK_EXPIRED");
}

#[tokio::test(start_paused = true)]
async fn the_hourly_limit_is_counted_across_replicas_and_starts_again() {
    let world = World::with(|settings| settings.service_request_limit = 2).await;
    let (other, preview) =
        (world.replica(0).await, json!({ "subject_identifier": { "type": "subject_id", "value": "ada" } }));
    for (replica, wait, status) in [(&*world, 0, 202), (&other, 0, 202), (&world, HOUR - 1, 429), (&other, 1, 202)] {
        world.pass(wait);
        assert_eq!(replica.send("POST /data-requests/delete", preview.clone()).await.0, status);
    }
}

#[tokio::test(start_paused = true)]
async fn an_erased_identifier_does_not_find_someone_who_signed_up_again_without_it() {
    let (world, email) = (World::new().await, json!({ "type": "email", "value": "ada@example.com" }));
    world.person("ada", &["ORDERS"]).await;
    world.ok("PATCH /subjects/ada", json!({ "identifiers": [email] })).await;
    world.erase("ada", json!({})).await;
    world.settle().await;
    world.person("ada", &["NEWS"]).await;
    assert_eq!(world.send("POST /lookups", email.clone()).await.1["error"], "SUBJECT_NOT_FOUND");
    let request =
        world.ok("POST /data-requests/delete", json!({ "subject_identifier": email, "confirm_deletion": true })).await;
    assert!(request["warnings"][0].as_str().unwrap().contains("found only by subject id"), "{request}");
    assert_eq!(world.status("GET /subjects/ada/records/news").await, 200);
}
