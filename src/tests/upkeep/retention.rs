//! Expiry, purges, and a policy's life, to the millisecond.

use serde_json::json;

use crate::{
    model::time::{DAY, HOUR},
    rules::{PolicyState, origins::RuleName},
    tests::{
        background::{sweep_due, sweep_whole_index},
        network::Faults,
        world::{START, World, terms},
    },
};

const NONE: [&str; 0] = [];

#[tokio::test(start_paused = true)]
async fn a_deleted_record_is_purged_at_its_due_time_and_not_a_millisecond_before() {
    for (purpose, due) in [("ORDERS", START + HOUR + 30 * DAY), ("INVOICES", START + 200 * DAY)] {
        let (world, key) = (World::new().await, purpose.to_lowercase());
        world.person("ada", &[purpose]).await;
        world.pass(HOUR);
        let deleted = world.ok(&format!("DELETE /subjects/ada/records/{key}"), json!({})).await;
        assert_eq!((&deleted["tombstoned_at"], &deleted["purge_due_at"]), (&json!(START + HOUR), &json!(due)));
        world.go_to(due - 1);
        world.settle().await;
        assert_eq!(world.record_keys(), [key.as_str()]);
        assert_eq!(world.ok(&format!("DELETE /subjects/ada/records/{key}"), json!({})).await, deleted);
        world.go_to(due);
        world.settle().await;
        assert_eq!(world.record_keys(), NONE);
        assert_eq!(world.event_types("ada").await.last().unwrap(), "PURGE_CANDIDATE_SUCCESSFUL");
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_is_unreadable_from_its_due_millisecond_without_the_sweeper() {
    let world = World::new().await;
    world.person("ada", &["SESSIONS"]).await;
    world.go_to(START + 10 * DAY - 1);
    assert_eq!(world.status("GET /subjects/ada/records/sessions").await, 200);
    world.pass(1);
    assert_eq!(world.status("GET /subjects/ada/records/sessions").await, 410);
    assert_eq!(world.get("/subjects/ada/records").await["items"], json!([]));
    world.pass(DAY);
    world.settle().await;
    assert!(world.event_types("ada").await.contains(&"RECORD_EXPIRED".into()));
    assert_eq!(world.rows("records")[0]["purge_due_at"]["N"], (START + 15 * DAY).to_string());
}

#[tokio::test(start_paused = true)]
async fn what_fell_due_during_an_outage_is_purged_and_a_revived_key_is_not() {
    for outage in [2 * HOUR, 10 * DAY] {
        let world = World::new().await;
        world.person("ada", &["ORDERS"]).await;
        world.put("ada", "revived", "ORDERS").await;
        for key in ["orders", "revived"] {
            world.ok(&format!("DELETE /subjects/ada/records/{key}"), json!({})).await;
        }
        world.go_to(START + 30 * DAY - HOUR);
        world.settle().await;
        // The index goes on listing the revived key.
        world.network.set(Faults { lag_ms: 1 << 40, ..Faults::default() });
        assert_eq!(world.put("ada", "revived", "ORDERS").await["version"], 2);
        world.pass(outage);
        let restarted = world.replica(0).await;
        assert_eq!(sweep_due(&restarted.engine).await.unwrap(), 1);
        assert_eq!(restarted.engine.metrics().candidates_scanned.get(), 2);
        assert_eq!(world.record_keys(), ["revived"]);
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_index_hid_is_found_by_the_next_full_pass() {
    let world = World::new().await;
    world.settle().await;
    world.network.set(Faults { lag_ms: 1 << 40, ..Faults::default() });
    world.person("ada", &["NEWS"]).await;
    world.ok("DELETE /subjects/ada/records/news", json!({})).await;
    world.pass(3 * HOUR);
    sweep_due(&world.engine).await.unwrap();
    world.network.set(Faults::default());
    assert_eq!(sweep_due(&world.engine).await.unwrap(), 0);
    world.pass(4 * HOUR);
    assert_eq!(sweep_due(&world.engine).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_replica_with_a_wrong_clock_purges_nothing() {
    let world = World::new().await;
    world.person("ada", &["SESSIONS"]).await;
    let error = sweep_whole_index(&world.replica(100 * DAY).await.engine).await.unwrap_err();
    assert!(error.message.contains("clock"), "{error}");
    assert_eq!(world.status("GET /subjects/ada/records/sessions").await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_hold_wins_against_a_sweeper_that_has_not_heard_of_it() {
    let world = World::new().await;
    let other = world.replica(0).await;
    other.person("ada", &["NEWS"]).await;
    other.ok("DELETE /subjects/ada/records/news", json!({})).await;
    world.try_hold(Some("ada"), &[], false).await.unwrap();
    assert_eq!(sweep_whole_index(&other.engine).await.unwrap(), 0);
    world.pass(9 * DAY);
    world.settle().await;
    assert_eq!(world.record_keys(), ["news"]);
    world.hold(Some("ada"), &[], true).await;
    world.settle().await;
    assert_eq!(world.record_keys(), NONE);
}

#[tokio::test(start_paused = true)]
async fn no_overwrite_or_change_of_purpose_gets_round_a_minimum_retention_or_a_hold() {
    let world = World::new().await;
    world.person("ada", &["INVOICES", "NEWS"]).await;
    world.hold(None, &["NEWS"], false).await;
    for key in ["invoices", "news"] {
        world.ok(&format!("PUT /subjects/ada/records/{key}"), json!({ "purpose": "ORDERS", "value": "new" })).await;
    }
    world.erase("ada", json!({ "mode": "HardDelete" })).await;
    world.pass(100 * DAY);
    world.settle().await;
    let kept = world.get("/subjects/ada/retained-records").await["items"].take();
    let mut kept: Vec<_> =
        kept.as_array().unwrap().iter().map(|r| format!("{} {} {}", r["value"], r["ground"], r["replaced"])).collect();
    kept.sort();
    assert_eq!(kept, [r#""invoices" "Tax law" true"#, r#""news" "Legal hold case" true"#]);
}

#[tokio::test(start_paused = true)]
async fn a_longer_period_protects_existing_records_at_once() {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "SESSIONS"]).await;
    world.ok("DELETE /subjects/ada/records/orders", json!({})).await;
    world.policy("ORDERS", terms(60, None, None), "").await;
    world.policy("SESSIONS", terms(5, Some("1y"), None), "").await;
    world.pass(45 * DAY);
    assert_eq!(sweep_whole_index(&world.engine).await.unwrap(), 0);
    assert_eq!(world.status("GET /subjects/ada/records/sessions").await, 200);
    world.go_to(START + 60 * DAY);
    world.settle().await;
    assert_eq!(world.record_keys(), ["sessions"]);
}

#[tokio::test(start_paused = true)]
async fn a_shorter_period_that_would_purge_waits_to_be_confirmed() {
    let (world, shorter) = (World::new().await, terms(7, None, None));
    world.person("ada", &["ORDERS"]).await;
    world.ok("DELETE /subjects/ada/records/orders", json!({})).await;
    world.pass(8 * DAY);
    assert!(matches!(world.policy("ORDERS", shorter.clone(), "").await, PolicyState::Assessing { scanned: 0, .. }));
    world.settle().await;
    let due = crate::rules::WouldBeDue { records: 1, ..Default::default() };
    let waiting = PolicyState::WouldPurge { due, targets: vec![], confirmation: "7".into() };
    assert_eq!(world.policy("ORDERS", shorter.clone(), "14").await, waiting);
    world.settle().await;
    assert_eq!(world.record_keys(), ["orders"]);
    world.policy("ORDERS", shorter.clone(), "7").await;
    world.pass(5000);
    assert!(matches!(world.policy("ORDERS", shorter.clone(), "7").await, PolicyState::Rescheduling { .. }));
    world.settle().await;
    assert_eq!((world.policy("ORDERS", shorter, "7").await, world.record_keys()), (PolicyState::InForce, vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_removed_policy_refuses_writes_and_keeps_its_terms() {
    let world = World::new().await;
    world.person("ada", &["INVOICES"]).await;
    world.remove(RuleName::Policy("INVOICES".into())).await;
    let (_, refusal) = world.send("PUT /subjects/ada/records/new", json!({ "purpose": "INVOICES", "value": 1 })).await;
    assert_eq!(refusal["error"], "INVALID_PURPOSE");
    assert_eq!(world.status("GET /subjects/ada/records/invoices").await, 200);
    assert_eq!(world.ok("DELETE /subjects/ada/records/invoices", json!({})).await["purge_due_at"], START + 200 * DAY);
}

#[tokio::test(start_paused = true)]
async fn a_policy_row_edited_by_hand_is_not_obeyed_and_is_put_back() {
    let world = World::new().await;
    world.person("ada", &["ORDERS"]).await;
    world.ok("DELETE /subjects/ada/records/orders", json!({})).await;
    let mut row = world.rows("policies").into_iter().find(|row| row["purpose"]["S"] == "ORDERS").unwrap();
    row["retention_days"]["N"] = "0".into();
    world.put_row("policies", row);
    let restarted = world.replica(0).await;
    restarted.erase("ada", json!({})).await;
    assert!(restarted.try_settle().await.is_err());
    restarted.policy("ORDERS", terms(30, None, None), "").await;
    restarted.settle().await;
    assert_eq!(world.record_keys(), ["orders"]);
    assert_eq!(restarted.get("/policies").await["items"][2]["retention_days"], 30);
}
