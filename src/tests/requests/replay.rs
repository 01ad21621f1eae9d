//! After a restore, a request looks in the targets, and erases nothing there unasked.

use serde_json::json;

use super::guard::with_ada;
use crate::{
    engine::lock,
    model::{request::Outcome, target::TargetState, time::DAY},
    requests::restore::{
        Receipts,
        doctor::{Level, Treatment, examine},
        recovery::{Plan, recover},
    },
    tests::world::World,
};

/// Gives the number of her new row in `crm`.
async fn ada_comes_back(world: &World) -> usize {
    world.customer("ada", &["NEWS"]).await;
    world.services.add_row("crm", Some("ada"), Some("ada@example.com"))
}

#[tokio::test(start_paused = true)]
async fn a_replay_leaves_alone_a_target_that_its_certificate_shows_done() {
    for (purposes, outcome) in [(["NEWS"], Outcome::Erased), (["INVOICES"], Outcome::ErasedExceptRetained)] {
        let mut world = with_ada(&purposes).await;
        let backup = world.backup();
        let request = world.erase("ada", json!({})).await;
        world.settle().await;
        let row = ada_comes_back(&world).await;
        world.restore(&backup).await;
        world.settle().await;
        assert_eq!(world.services.rows("crm"), [row]);
        let certificate = world.certificate(&request).await;
        let crm = &certificate.targets[0];
        assert_eq!((certificate.outcome, crm.state, crm.erased), (outcome, TargetState::Erased, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_with_no_certificate_asks_about_a_target_that_holds_something() {
    let mut world = with_ada(&["ORDERS"]).await;
    world.target("empty").await;
    let backup = world.backup();
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    let row = ada_comes_back(&world).await;
    world.restore(&backup).await;
    world.pass(31 * DAY);
    world.settle().await;
    assert_eq!(world.services.rows("crm"), [row]);
    assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");
    assert_eq!(world.get(&request).await["targets"][1]["state"], "Erased");
    assert_eq!(world.services.with("empty", |service| service.destructions.len()), 1);

    world.change(&request, json!({ "confirm_targets": ["crm"] })).await;
    world.settle().await;
    assert_eq!((world.services.rows("crm"), world.certificate(&request).await.outcome), (vec![], Outcome::Erased));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_under_way_in_the_backup_is_as_careful() {
    for (purposes, stalled) in [(["NEWS"], ""), (["ORDERS"], "ConfirmationNeeded")] {
        let mut world = with_ada(&purposes).await;
        world.services.set_down("crm", true);
        let request = world.erase("ada", json!({})).await;
        world.settle().await;
        let backup = world.backup();
        world.services.set_down("crm", false);
        world.pass(DAY);
        world.settle().await;
        let row = ada_comes_back(&world).await;
        world.restore(&backup).await;
        world.settle().await;
        assert_eq!((world.services.rows("crm"), world.reason(&request, "Stalled").await), (vec![row], stalled.into()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_grace_period_that_outlasts_a_restore_ends_in_a_question() {
    let mut world = World::new().await;
    world.target("crm").await;
    let request = world.erase_by("email", "ada@example.com", json!({ "grace_period": "7d" })).await;
    let backup = world.backup();
    let row = ada_comes_back(&world).await;
    world.restore(&backup).await;
    world.pass(7 * DAY);
    world.settle().await;
    assert_eq!(world.services.rows("crm"), [row]);
    assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_made_after_the_restore_erases_as_any_other() {
    let mut world = with_ada(&["NEWS"]).await;
    world.restore(&world.backup()).await;
    world.erase("ada", json!({})).await;
    world.settle().await;
    assert_eq!(world.services.rows("crm"), [0; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_grace_period_that_was_lengthened_after_the_backup_is_not_cut_short() {
    let mut world = with_ada(&["NEWS"]).await;
    let request = world.erase("ada", json!({ "grace_period": "1d" })).await;
    let backup = world.backup();
    world.change(&request, json!({ "grace_period": "7d" })).await;
    world.restore(&backup).await;
    world.pass(6 * DAY);
    world.settle().await;
    world.ok(&format!("POST {request}/cancel"), json!({})).await;
    assert_eq!(world.status("GET /subjects/ada/records/news").await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_request_whose_only_name_was_lost_in_a_restore_says_so() {
    let mut world = with_ada(&[]).await;
    let backup = world.backup();
    world.services.set_down("crm", true);
    let request = world.erase_by("email", "stranger@example.com", json!({})).await;
    world.restore(&backup).await;
    world.settle().await;
    let shown = world.get(&request).await;
    assert!(shown["conditions"][0]["message"].as_str().unwrap().starts_with("A restore has lost the name"), "{shown}");
}

#[tokio::test(start_paused = true)]
async fn a_later_request_is_not_certified_while_the_restore_has_brought_an_earlier_life_back() {
    let mut world = World::new().await;
    world.person("ada", &["ORDERS"]).await;
    let backup = world.backup();
    world.erase("ada", json!({})).await;
    world.pass(30 * DAY);
    world.settle().await;
    world.person("ada", &["NEWS"]).await;
    let second = world.erase("ada", json!({})).await;
    world.settle().await;
    world.restore(&backup).await;
    world.settle().await;
    assert_eq!((world.record_keys(), world.reason(&second, "Complete").await), (vec!["orders".into()], "".into()));
    for wait in [30 * DAY, DAY] {
        world.pass(wait);
        world.settle().await;
    }
    assert_eq!((world.record_keys(), world.reason(&second, "Complete").await), (vec![], "AlreadyErased".into()));
}

#[tokio::test(start_paused = true)]
async fn going_back_to_replaced_tables_brings_back_nobody_who_was_erased_meanwhile() {
    let mut world = World::new().await;
    let before_ada = world.backup();
    world.person("ada", &["NEWS"]).await;
    let replaced = world.backup();
    world.restore(&before_ada).await;
    // Her application signs her up again, since the restore has lost her.
    world.person("ada", &["NEWS"]).await;
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    world.restore(&replaced).await;
    assert_eq!(world.status("GET /subjects/ada/records/news").await, 410);
    world.settle().await;
    assert_eq!((world.record_keys(), world.certificate(&request).await.outcome), (vec![], Outcome::Erased));
}

#[tokio::test(start_paused = true)]
async fn a_certificate_stands_in_for_its_lost_receipt_and_outlives_the_replay() {
    let mut world = with_ada(&["NEWS"]).await;
    let backup = world.backup();
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    let first = world.get(&request).await["evidence"]["certificate"].clone();
    let receipt = format!("default.{}.jws", request.rsplit('/').next().unwrap());
    lock(&world.receipts.texts).remove(&receipt).unwrap();
    world.restore(&backup).await;
    world.settle().await;
    assert_eq!(world.record_keys(), [""; 0]);
    assert_ne!(world.get(&request).await["evidence"]["certificate"], first);
    assert!(lock(&world.receipts.texts).values().any(|filed| first == *filed));
}

#[tokio::test(start_paused = true)]
async fn doctor_tells_of_a_request_whose_names_were_lost_until_it_is_made_again() {
    let mut world = with_ada(&[]).await;
    let backup = world.backup();
    world.customer("bob", &["NEWS"]).await;
    world.services.set_down("crm", true);
    world.erase("bob", json!({})).await;
    world.restore(&backup).await;
    let warnings = async || {
        let findings =
            examine(&world.engine, Default::default(), Treatment::LookOnly, None, &mut ()).await.unwrap().findings;
        findings.iter().filter(|finding| finding.message.contains("ask again")).count()
    };
    assert_eq!(warnings().await, 1);
    world.settle().await;
    assert_eq!(warnings().await, 1);
    world.pass(DAY);
    world.erase("bob", json!({})).await;
    assert_eq!(warnings().await, 0);
}

async fn repair(world: &World) -> Vec<String> {
    let mut receipts = Receipts::default();
    receipts.add_filed(&world.engine, &world.settings.receipts.names().await.unwrap()).await.unwrap();
    let findings = examine(&world.engine, receipts, Treatment::Repair, None, &mut ()).await.unwrap().findings;
    findings.into_iter().filter(|finding| finding.level == Level::Fault).map(|finding| finding.kind).collect()
}

#[tokio::test(start_paused = true)]
async fn a_newer_subjects_table_gives_a_later_life_back_whole() {
    let mut world = World::new().await;
    world.person("ada", &["NEWS"]).await;
    let older = world.backup();
    world.erase("ada", json!({})).await;
    world.settle().await;
    world.person("ada", &["ORDERS"]).await;
    let newer = world.backup();
    let mut torn = newer.clone();
    torn.insert("subjects", older["subjects"].clone());
    world.restore(&torn).await;
    assert_eq!(repair(&world).await, ["orphaned"]);
    world.settle().await;

    newer["subjects"].iter().for_each(|row| world.put_row("subjects", row.clone()));
    world.restart().await;
    assert_eq!(repair(&world).await, [""; 0]);
    assert_eq!(world.status("GET /subjects/ada/records/orders").await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_replayed_receipt_still_covers_a_life_that_the_subjects_table_lacks_but_not_its_retained_rows() {
    for (subjects_are_newer, faults, left) in [(true, vec![], vec![]), (false, vec!["orphaned"], vec!["invoices"])] {
        let mut world = World::new().await;
        let before = world.backup();
        world.person("ada", if subjects_are_newer { &["NEWS"] } else { &["NEWS", "INVOICES"] }).await;
        let mut torn = world.backup();
        world.erase("ada", json!({})).await;
        world.settle().await;
        torn.insert("subjects", if subjects_are_newer { world.rows("subjects") } else { before["subjects"].clone() });
        world.restore(&torn).await;
        world.settle().await;
        assert_eq!(repair(&world).await, faults);
        assert_eq!(world.record_keys(), left);
    }
}

#[tokio::test(start_paused = true)]
async fn a_row_from_before_an_erasure_that_only_its_trail_remembers_is_not_served() {
    let mut world = World::new().await;
    world.person("ada", &["ORDERS"]).await;
    let mut torn = world.backup();
    world.erase("ada", json!({})).await;
    world.settle().await;
    torn.insert("audit_events", world.rows("audit_events"));
    world.roll_back(&torn).await;
    lock(&world.receipts.texts).retain(|name, _| !name.ends_with(".jws"));
    let plan = Plan { reason: Some("A drill".into()), accepts_lost_receipts: true, ..Plan::default() };
    recover(&world.engine, &plan, |_, _| {}).await.unwrap();
    repair(&world).await;
    assert_eq!(world.status("GET /subjects/ada/records/orders").await, 423);
}
