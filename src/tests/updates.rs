//! Targets that ask for it are told when a subject's identifiers change.

use serde_json::{Value, json};

use super::{services::Search, world::World};
use crate::model::time::DAY;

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
    for (id, rows) in [("ada", 1), ("bob", 0)] {
        let world = with_an_overtaken_update().await;
        let export = world.get(&format!("/subjects/{id}/export")).await;
        assert_eq!(export["other_stores"].as_array().unwrap().len(), rows, "{id}");
    }
}
