//! Holds and restrictions that staff place, without a resource.

use serde_json::{Value, json};

use crate::{
    engine::lock,
    model::{request::Outcome, time::DAY},
    requests::register::hold_effect::{self, Covered},
    rules::holds,
    tests::{
        requests::guard::with_ada,
        world::{SCOPE, World},
    },
};

fn on_ada(name: &str) -> Value {
    json!({ "name": name, "subject_identifier": { "type": "email", "value": "ada@example.com" }, "reason": "ada has a claim" })
}

#[tokio::test(start_paused = true)]
async fn a_placed_hold_binds_every_store_and_outlives_a_restore_and_so_does_its_release() {
    let mut world = with_ada(&["NEWS"]).await;
    let (before, rows) = (world.backup(), world.services.rows("crm"));
    let placed = world.ok("POST /holds", on_ada("claim-1")).await;
    assert_eq!((&placed["placed_by"], &placed["reason"]), (&json!("key:test"), &json!("[removed] has a claim")));
    assert!(!json!(world.rows("control")).to_string().contains("ada@"));
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    world.restore(&before).await;
    world.pass(DAY);
    world.settle().await;
    assert_eq!(world.get("/holds").await["items"], json!([placed]));
    assert_eq!((world.record_keys(), world.services.rows("crm")), (vec!["news".into()], rows));

    let held = world.backup();
    assert_eq!(world.ok("POST /holds/claim-1/release", json!({})).await["released_by"], "key:test");
    world.restore(&held).await;
    world.pass(DAY);
    world.settle().await;
    assert_eq!(world.get("/holds").await["items"][0]["state"], "released");
    assert_eq!(world.record_keys(), [] as [&str; 0]);
    let hold = &world.engine.current_rules(SCOPE).await.unwrap().holds["claim-1"];
    assert_eq!(holds::name_in(&world.engine, SCOPE, hold), None);
    assert_eq!(world.get(&request).await["on_time"], true);
}

#[tokio::test(start_paused = true)]
async fn a_hold_that_a_restore_would_lose_is_not_acknowledged() {
    let world = with_ada(&["NEWS"]).await;
    *lock(&world.receipts.broken) = true;
    assert_eq!(world.send("POST /holds", on_ada("claim-1")).await.0, 503);
    *lock(&world.receipts.broken) = false;
    assert_eq!(world.ok("POST /holds", on_ada("claim-1")).await["state"], "in_force");
}

#[tokio::test(start_paused = true)]
async fn a_hold_is_released_only_through_the_door_that_made_it() {
    let world = with_ada(&["NEWS"]).await;
    world.ok("POST /holds", on_ada("case")).await;
    assert!(world.try_hold(Some("ada"), &[], true).await.is_err());
    world.ok("POST /holds/case/release", json!({})).await;
    assert_eq!(world.send("POST /holds", on_ada("case")).await.0, 409);
    world.hold(Some("ada"), &[], false).await;
    assert_eq!(world.status("POST /holds/case/release").await, 409);
    assert_eq!(world.get("/holds").await["items"][0]["state"], "in_force");
    for keeps_nothing in [
        json!({ "name": "a", "reason": "x" }),
        json!({ "name": "a", "reason": "x", "purposes": ["NEWZ"] }),
        json!({ "name": "a", "reason": "x", "purposes": ["NEWS"], "until": "2026-01-30" }),
        json!({ "name": "a", "reason": " ", "purposes": ["NEWS"] }),
    ] {
        assert_eq!(world.send("POST /holds", keeps_nothing.clone()).await.0, 400, "{keeps_nothing}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hold_on_an_address_that_nobody_has_yet_takes_in_whoever_comes_with_it() {
    let world = World::new().await;
    assert!(world.ok("POST /holds", on_ada("claim-1")).await["warnings"][0].as_str().unwrap().contains("holds nobody"));
    world.customer("ada", &["NEWS"]).await;
    world.set_email("ada", "lovelace@example.com").await;
    holds::find_awaited_subjects(&world.engine, SCOPE).await.unwrap();
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    assert_eq!(world.certificate(&request).await.outcome, Outcome::ErasedExceptRetained);
}

#[tokio::test(start_paused = true)]
async fn what_a_release_is_said_to_erase_is_what_it_erases() {
    let world = with_ada(&["NEWS", "ORDERS", "INVOICES"]).await;
    world.ok("POST /holds", on_ada("claim-1")).await;
    world.erase("ada", json!({})).await;
    world.settle().await;
    let hold = holds::placed(&world.engine, SCOPE, "claim-1").await.unwrap();
    let effect = hold_effect::of(&world.engine, &world.engine.system(SCOPE), &hold).await.unwrap();
    let one = |count: fn(&mut Covered) -> &mut u64| {
        let mut covered = Covered::default();
        *count(&mut covered) = 1;
        covered
    };
    let expected = [
        ("INVOICES".to_owned(), one(|covered| &mut covered.kept_anyway)),
        ("NEWS".to_owned(), one(|covered| &mut covered.purged_at_once)),
        ("ORDERS".to_owned(), one(|covered| &mut covered.purged_later)),
    ];
    assert_eq!((effect.records, effect.targets.len(), effect.erasures.len()), (expected.into(), 1, 1));
    world.ok("POST /holds/claim-1/release", json!({})).await;
    world.pass(DAY);
    world.settle().await;
    assert_eq!((world.record_keys(), world.services.rows("crm")), (vec!["invoices".into(), "orders".into()], vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_restriction_says_who_and_why_and_ends_on_its_day() {
    let world = World::new().await;
    world.customer("ada", &["NEWS"]).await;
    world.person("bob", &[]).await;
    let who = json!({ "type": "email", "value": "ada@example.com" });
    world
        .ok(
            "POST /restrictions",
            json!({ "subject_identifier": who, "reason": "ada contests it", "until": "2026-02-03" }),
        )
        .await;
    world.ok("PATCH /subjects/bob", json!({ "flags": { "blocked": true } })).await;
    let reasons = async || {
        let listed = world.get("/restrictions").await["items"].take();
        let mut reasons =
            Vec::from_iter(listed.as_array().unwrap().iter().map(|one| one["reason"].as_str().unwrap().to_owned()));
        reasons.sort();
        reasons
    };
    world.pass(3 * DAY);
    world.settle().await;
    assert_eq!(reasons().await, ["", "[removed] contests it"]);
    assert_eq!(world.send("PATCH /subjects/ada", json!({ "flags": {} })).await.0, 409);
    assert_eq!(world.status("GET /subjects/ada/records/news").await, 423);
    world.pass(DAY);
    world.settle().await;
    assert_eq!((reasons().await, world.status("GET /subjects/ada/records/news").await), (vec![String::new()], 200));
    world.erase("bob", json!({})).await;
    world.settle().await;
    assert!(reasons().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_letter_that_gives_a_hold_as_its_reason_is_withdrawn_with_the_hold() {
    let world = with_ada(&["NEWS", "ORDERS"]).await;
    world.ok("POST /holds", on_ada("claim-1")).await;
    let letter = format!("{}/letters/interim", world.erase("ada", json!({})).await);
    world.settle().await;
    let text = world.text(&letter).await;
    assert!(text.contains("a legal matter") && !text.contains("claim"), "{text}");
    world.ok("POST /holds/claim-1/release", json!({})).await;
    assert_eq!(world.status(&format!("GET {letter}")).await, 404);
    world.pass(DAY);
    world.settle().await;
    assert_eq!(world.status(&format!("GET {letter}")).await, 404);
}
