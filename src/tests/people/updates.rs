//! Targets that ask for it are told when a subject's identifiers change.

use serde_json::{Value, json};

use crate::{
    model::time::DAY,
    tests::{services::Search, world::World},
};

/// `mail` knows Ada only by her address, and follows changes. `crm` does not.
async fn with_a_follower() -> World {
    let world = World::new().await;
    world.customer("ada", &["NEWS"]).await;
    world.target("crm").await;
    world.try_target("mail", json!({ "webhook": { "updates": true } })).await.unwrap();
    world.services.with("mail", |mail| mail.search = Search::Email);
    world.services.add_row("mail", None, Some("ada@example.com"));
    world
}

/// The present and the former addresses of each update that a target has had.
fn updates(world: &World, target: &str) -> Vec<Value> {
    let calls = world.services.with(target, |service| service.calls.clone());
    let values = |list: &Value| Vec::from_iter(list.as_array().unwrap().iter().map(|one| one["value"].clone()));
    let updates = calls.iter().filter(|call| call["type"] == "subject.updated").map(|call| &call["data"]);
    updates.map(|data| json!([values(&data["identifiers"]), values(&data["former_identifiers"])])).collect()
}

#[tokio::test(start_paused = true)]
async fn only_a_target_that_asks_is_told_and_only_of_a_change() {
    let world = with_a_follower().await;
    for _ in 0..2 {
        world.set_email("ada", "ada@work.example").await;
        world.settle().await;
    }
    assert_eq!(updates(&world, "mail"), [json!([["ada@work.example"], ["ada@example.com"]])]);
    assert_eq!(updates(&world, "crm"), [Value::Null; 0]);
    world.erase("ada", json!({})).await;
    world.settle().await;
    assert_eq!(world.services.rows("mail"), [0; 0]);
}

#[tokio::test(start_paused = true)]
async fn changes_that_a_target_has_missed_reach_it_as_one() {
    let world = with_a_follower().await;
    world.services.set_down("mail", true);
    for address in ["ada@work.example", "ada@home.example"] {
        world.set_email("ada", address).await;
        world.settle().await;
    }
    world.services.set_down("mail", false);
    world.pass(DAY);
    world.settle().await;
    assert_eq!(updates(&world, "mail"), [json!([["ada@home.example"], ["ada@example.com", "ada@work.example"]])]);
}

#[tokio::test(start_paused = true)]
async fn an_erasure_that_overtakes_an_update_asks_by_the_former_address_and_then_forgets_it() {
    let world = with_a_follower().await;
    world.set_email("ada", "ada@work.example").await;
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    assert_eq!((world.services.rows("mail"), updates(&world, "mail")), (vec![], vec![]));
    assert!(world.certificate(&request).await.is_final);
    assert!(!world.everything_readable().await.contains("ada@"));
}

#[tokio::test(start_paused = true)]
async fn a_former_address_that_someone_else_has_taken_is_asked_about() {
    let world = with_a_follower().await;
    world.services.set_down("mail", true);
    world.set_email("ada", "ada@work.example").await;
    world.person("bob", &[]).await;
    world.set_email("bob", "ada@example.com").await;
    let request = world.erase("ada", json!({})).await;
    world.services.set_down("mail", false);
    world.settle().await;
    assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");
    assert_eq!(world.services.rows("mail"), [0]);
}

/// Ada has moved while `mail` was down, and Bob has her former address. `mail` is up again, and has not been told.
async fn with_an_overtaken_update() -> World {
    let world = with_a_follower().await;
    world.services.set_down("mail", true);
    world.set_email("ada", "ada@work.example").await;
    world.settle().await;
    world.person("bob", &[]).await;
    world.set_email("bob", "ada@example.com").await;
    world.services.set_down("mail", false);
    world
}

#[tokio::test(start_paused = true)]
async fn the_next_owner_of_an_address_is_erased_only_once_the_target_knows_that_the_last_has_moved() {
    let world = with_an_overtaken_update().await;
    let request = world.erase("bob", json!({})).await;
    for _ in 0..3 {
        world.settle().await;
        assert_eq!(world.services.rows("mail"), [0]);
        world.pass(DAY);
    }
    assert_eq!(world.reason(&request, "Complete").await, "Erased");
}

#[tokio::test(start_paused = true)]
async fn an_export_that_overtakes_an_update_has_the_rows_of_its_own_person() {
    // `crm` is never told, so it is not asked by the address that Bob has taken over.
    for (id, expected) in [("ada", ("mail", true)), ("bob", ("crm", false))] {
        let world = with_an_overtaken_update().await;
        let export = world.get(&format!("/subjects/{id}/export")).await;
        let entries = export["other_stores"].as_array().unwrap().iter();
        let entries = entries.map(|entry| (entry["name"].as_str().unwrap(), entry.get("value").is_some()));
        assert_eq!(Vec::from_iter(entries), [expected], "{id}");
    }
}

async fn days_later(world: &World) {
    for _ in 0..4 {
        world.pass(DAY);
        world.settle().await;
    }
}

fn addresses(world: &World) -> Vec<String> {
    world.services.with("mail", |mail| mail.rows.iter().map(|row| row.email.clone().unwrap()).collect())
}

#[tokio::test(start_paused = true)]
async fn addresses_that_change_hands_during_an_outage_leave_each_row_with_its_own_person() {
    let names = ["ada", "bob", "cy"];
    for seed in 0..20 {
        let mut random = fastrand::Rng::with_seed(seed);
        let world = with_a_follower().await;
        for name in &names[1..] {
            world.customer(name, &[]).await;
            world.services.add_row("mail", None, Some(&format!("{name}@example.com")));
        }
        let mut expected = names.map(|name| format!("{name}@example.com"));
        let mut free = "spare@example.com".to_owned();
        world.services.set_down("mail", true);
        for _ in 0..5 {
            let mover = random.usize(..names.len());
            std::mem::swap(&mut expected[mover], &mut free);
            world.set_email(names[mover], &expected[mover]).await;
            world.settle().await;
        }
        world.services.set_down("mail", false);
        days_later(&world).await;
        days_later(&world).await;
        assert_eq!(addresses(&world), expected, "seed {seed}");
    }
}

/// Ada's row in `mail` is under a hold, and Bob has signed up with her address after her erasure.
async fn with_a_held_row(options: Value) -> (World, String) {
    let world = with_a_follower().await;
    world.hold(Some("ada"), &[], false).await;
    let request = world.erase("ada", options).await;
    world.settle().await;
    world.person("bob", &[]).await;
    world.set_email("bob", "ada@example.com").await;
    world.settle().await;
    (world, request)
}

#[tokio::test(start_paused = true)]
async fn the_next_owner_of_an_address_does_not_take_a_held_row_along_to_another() {
    for options in [json!({}), json!({ "waive_targets": ["mail"] })] {
        let (world, _) = with_a_held_row(options).await;
        world.set_email("bob", "bob@example.com").await;
        days_later(&world).await;
        world.erase("bob", json!({})).await;
        days_later(&world).await;
        assert_eq!(addresses(&world), ["ada@example.com"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_update_waits_for_the_last_owners_erasure_which_asks_a_person_and_does_not_wait_for_it() {
    let (world, request) = with_a_held_row(json!({})).await;
    world.set_email("bob", "bob@example.com").await;
    world.hold(Some("ada"), &[], true).await;
    days_later(&world).await;
    assert_eq!(addresses(&world), ["ada@example.com"]);
    world.change(&request, json!({ "confirm_targets": ["crm", "mail"] })).await;
    days_later(&world).await;
    assert_eq!((world.reason(&request, "Complete").await.as_str(), world.services.rows("mail")), ("Erased", vec![]));
    assert_eq!(updates(&world, "mail").last(), Some(&json!([["bob@example.com"], ["ada@example.com"]])));
}

#[tokio::test(start_paused = true)]
async fn an_export_says_so_instead_of_giving_the_rows_that_are_kept_of_an_addresss_last_owner() {
    let (world, _) = with_a_held_row(json!({})).await;
    for address in ["ada@example.com", "bob@example.com"] {
        world.set_email("bob", address).await;
        let export = world.get("/subjects/bob/export").await;
        let rows = export["other_stores"].as_array().unwrap().iter().filter(|row| row["name"] == "mail");
        let rows: Vec<_> = rows.map(|row| (row.get("value"), row["note"].as_str().map(|note| &note[..12]))).collect();
        assert_eq!(rows, [(None, Some("Not included"))], "{address}");
    }
}

#[tokio::test(start_paused = true)]
async fn nobodys_rows_are_moved_to_an_address_that_is_still_to_be_erased() {
    let world = with_a_follower().await;
    world.customer("bob", &[]).await;
    world.settle().await;
    let bobs = world.services.add_row("mail", None, Some("bob@example.com"));
    world.services.set_down("mail", true);
    world.set_email("ada", "ada@work.example").await;
    world.set_email("bob", "ada@example.com").await;
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    world.services.set_down("mail", false);
    days_later(&world).await;
    world.change(&request, json!({ "confirm_targets": ["crm", "mail"] })).await;
    days_later(&world).await;
    assert_eq!((world.services.rows("mail"), addresses(&world)), (vec![bobs], vec!["ada@example.com".into()]));
}

#[tokio::test(start_paused = true)]
async fn an_update_that_waits_out_a_grace_period_leaves_the_next_owner_with_an_export_and_a_question() {
    let world = with_an_overtaken_update().await;
    world.erase("ada", json!({ "grace_period": "90d" })).await;
    let export = world.get("/subjects/bob/export").await;
    assert!(export["other_stores"].as_array().unwrap().iter().all(|row| row["note"].is_string()));
    let request = world.erase("bob", json!({})).await;
    days_later(&world).await;
    let targets = world.get(&request).await["targets"].clone();
    assert_eq!((&targets[1]["needs_confirmation"], world.services.rows("mail")), (&json!(true), vec![0]));
}
