//! Export, restriction and previews.

use futures::TryStreamExt;
use http_body_util::BodyExt;
use serde_json::{Value, json};

use crate::{
    audit::actors::{self, Question},
    model::{
        caller::Caller,
        error::Code,
        time::{DAY, HOUR},
    },
    records::{self, Address, Versions},
    tests::{
        network::Faults,
        world::{SCOPE, World},
    },
};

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
async fn a_record_that_would_have_expired_under_a_restriction_is_hidden_from_its_end() {
    for erased in [false, true] {
        let world = World::new().await;
        world.person("ada", &["SESSIONS"]).await;
        world.ok("PATCH /subjects/ada", json!({ "flags": { "blocked": true } })).await;
        world.pass(100 * DAY);
        world.settle().await;
        world.ok("PATCH /subjects/ada", json!({ "flags": { "blocked": false } })).await;
        assert_eq!(world.status("GET /subjects/ada/records/sessions").await, 410);
        if erased {
            world.erase("ada", json!({})).await;
        }
        for (wait, left) in [(5 * DAY - 1, 1), (1, 0)] {
            world.pass(wait);
            world.settle().await;
            assert_eq!(world.record_keys().len(), left);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_erasure_breaks_off_an_export_that_is_being_downloaded() {
    for format in ["json", "csv"] {
        let world = World::new().await;
        world.person("ada", &[]).await;
        for n in 0..12 {
            let record = json!({ "purpose": "NEWS", "value": "x".repeat(70_000) });
            world.ok(&format!("PUT /subjects/ada/records/k{n}"), record).await;
        }
        let mut body = world.raw(&format!("GET /subjects/ada/export?format={format}"), &json!({})).await.into_body();
        body.frame().await.unwrap().unwrap();
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        world.replica(0).await.erase("ada", json!({})).await;
        assert!(body.frame().await.unwrap().is_err(), "more was sent after the erasure was acknowledged");
    }
}

#[tokio::test(start_paused = true)]
async fn the_trail_says_that_a_link_was_used_and_whose() {
    let world = World::new().await;
    world.person("ada", &["NEWS"]).await;
    let who = json!({ "subject_identifier": { "type": "subject_id", "value": "ada" } });
    let export = world.ok("POST /data-requests/export", who).await;
    world.get(export["download_url"].as_str().unwrap()).await;
    let trail = world.get("/subjects/ada/audit-events").await;
    let actor_of =
        |name| &trail["items"].as_array().unwrap().iter().find(|e| e["event_type"] == name).unwrap()["actor"];
    assert_eq!(actor_of("EXPORT_LINK_ISSUED"), "key:test");
    for name in ["EXPORT_STARTED", "EXPORT_RECORDS_READ", "EXPORT_SUCCESS"] {
        assert_eq!(actor_of(name), "link:key:test");
    }

    let question = Question { actor: "key:test".into(), scope: None, from: 0, to: world.now() };
    let touched: Vec<_> = actors::touched(&world.engine, &question).try_collect().await.unwrap();
    assert_eq!(touched[0].events["EXPORT_SUCCESS"], 1, "a search after a breach includes the actor's links");
}

#[tokio::test(start_paused = true)]
async fn an_export_lists_what_is_kept_of_an_earlier_life() {
    let world = World::new().await;
    world.person("ada", &["INVOICES", "ORDERS"]).await;
    world.erase("ada", json!({})).await;
    world.settle().await;
    world.person("ada", &["NEWS"]).await;
    let export = world.get("/subjects/ada/export").await;
    let listed = |section: &str, field: &str| -> Value {
        export[section].as_array().unwrap().iter().map(|row| row[field].clone()).collect()
    };
    assert_eq!(listed("records", "record_key"), json!(["news"]));
    assert_eq!(listed("deleted_but_held", "record_key"), json!(["invoices", "orders"]));
    assert_eq!(listed("deleted_but_held", "value"), json!([null, null]));
    assert_eq!(listed("retention", "purpose"), json!(["INVOICES", "NEWS", "ORDERS"]));
}

#[tokio::test(start_paused = true)]
async fn a_record_of_another_purpose_cannot_be_told_from_one_that_does_not_exist() {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "SESSIONS"]).await;
    world.ok("DELETE /subjects/ada/records/sessions", json!({})).await;
    let engine = &world.engine;
    let caller = Caller { purposes: Some(["NEWS".into()].into()), ..Caller::new(SCOPE, "news", "call") };
    let refusals = async |key: &str| {
        let at =
            Address { subject_id: "ada".into(), key: key.into(), if_match: Some(Versions::Any), if_none_match: None };
        let value = serde_json::value::to_raw_value(&1).unwrap();
        [
            records::get(engine, &caller, at.clone()).await.unwrap_err(),
            records::delete(engine, &caller, at.clone()).await.unwrap_err(),
            records::put(engine, &caller, at, "NEWS".into(), value).await.unwrap_err(),
        ]
    };
    let absent = refusals("absent").await;
    assert_eq!(absent[0].code, Code::RecordNotFound);
    assert_eq!([refusals("orders").await, refusals("sessions").await], [absent.clone(), absent]);
}

#[tokio::test(start_paused = true)]
async fn a_preview_and_the_result_name_the_profile_too() {
    let world = World::new().await;
    world.customer("ada", &[]).await;
    let request = world.erase("ada", json!({ "confirm_deletion": false })).await;
    let summary = async || world.get(&request).await["conditions"][0]["message"].as_str().unwrap().to_owned();
    assert!(summary().await.contains("the profile: the subject id and 1 identifier."), "{}", summary().await);
    world.ok(&format!("POST {request}/confirm"), json!({})).await;
    world.settle().await;
    assert!(summary().await.contains("the subject id and 1 identifier"), "{}", summary().await);
}
