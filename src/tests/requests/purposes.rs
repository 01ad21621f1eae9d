//! Erasing some purposes only, and what follows when the person consents again.

use serde_json::json;

use crate::{
    model::{request::Outcome, time::DAY},
    stored::shares_a_key,
    tests::world::{SCOPE, World},
};

async fn with_a_mailer() -> World {
    let world = World::new().await;
    world.customer("ada", &["NEWS", "ORDERS"]).await;
    world.try_target("mailer", json!({ "purposes": ["NEWS"] })).await.unwrap();
    world.services.add_row("mailer", Some("ada"), None);
    world
}

#[tokio::test(start_paused = true)]
async fn it_is_replayed_after_a_restore_and_takes_nothing_else() {
    let mut world = with_a_mailer().await;
    let backup = world.backup();
    let request = world.erase("ada", json!({ "purposes": ["NEWS"] })).await;
    world.settle().await;
    world.restore(&backup).await;
    world.settle().await;
    assert_eq!(
        (world.record_keys(), world.certificate(&request).await.outcome),
        (vec!["orders".into()], Outcome::Erased)
    );
    assert_eq!(world.get("/subjects/ada").await["identifiers"][0]["value"], "ada@example.com");
}

#[tokio::test(start_paused = true)]
async fn a_replay_keeps_what_was_written_under_a_new_consent() {
    let mut world = with_a_mailer().await;
    world.erase("ada", json!({ "purposes": ["NEWS"] })).await;
    world.settle().await;
    world.pass(DAY);
    world.put("ada", "news", "NEWS").await;
    let (row, backup) = (world.services.add_row("mailer", Some("ada"), None), world.backup());
    world.restore(&backup).await;
    world.settle().await;
    assert_eq!(world.get("/subjects/ada/records/news").await["value"], "news");
    assert_eq!(world.services.rows("mailer"), [row]);
}

#[tokio::test(start_paused = true)]
async fn a_target_that_was_down_until_after_a_new_consent_is_asked_about() {
    let world = with_a_mailer().await;
    world.services.with("mailer", |service| service.down = true);
    let request = world.erase("ada", json!({ "purposes": ["NEWS"] })).await;
    world.settle().await;
    world.pass(DAY);
    world.put("ada", "news", "NEWS").await;
    world.services.with("mailer", |service| service.down = false);
    world.pass(DAY);
    world.settle().await;
    assert_eq!(
        (world.reason(&request, "Stalled").await.as_str(), world.services.rows("mailer").len()),
        ("ConfirmationNeeded", 1)
    );
}

#[tokio::test(start_paused = true)]
async fn the_key_goes_unless_it_seals_newer_records_and_the_certificate_says_which() {
    for writes_again in [false, true] {
        let world = with_a_mailer().await;
        let request = world.erase("ada", json!({ "purposes": ["ORDERS"] })).await;
        world.settle().await;
        world.pass(DAY);
        if writes_again {
            world.put("ada", "newer", "ORDERS").await;
        }
        world.pass(30 * DAY);
        world.settle().await;
        let subject = world.engine.store.subject(&world.engine.keys.subject_ref(SCOPE, "ada")).await.unwrap().unwrap();
        let has_the_key = subject.generations[0].keys.contains_key("ORDERS");
        assert_eq!((shares_a_key(&world.certificate(&request).await), has_the_key), (writes_again, writes_again));
        assert_eq!(world.status("GET /subjects/ada/records/newer").await == 200, writes_again);
    }
}
