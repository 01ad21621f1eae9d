//! An address that passes from one living person to another.

use serde_json::json;

use crate::{
    model::time::{DAY, HOUR},
    tests::{requests::guard::with_ada, world::World},
};

const OLD: &str = "ada@example.com";
const NEW: &str = "ada@work.example";

async fn an_hour_later(world: &World) {
    world.pass(HOUR);
    world.settle().await;
}

#[tokio::test(start_paused = true)]
async fn a_hold_binds_every_request_by_an_address_that_the_held_person_has_given_up() {
    for held_before_the_move in [true, false] {
        let world = with_ada(&[]).await;
        world.hold(Some("ada"), &[], !held_before_the_move).await;
        world.set_email("ada", NEW).await;
        world.hold(Some("ada"), &[], false).await;
        world.erase_by("email", OLD, json!({})).await;
        an_hour_later(&world).await;
        assert_eq!(world.services.rows("crm"), [0]);

        world.person("bob", &[]).await;
        world.set_email("bob", OLD).await;
        let request = world.erase("bob", json!({})).await;
        an_hour_later(&world).await;
        assert_eq!(world.services.rows("crm"), [0]);
        assert_eq!(world.certificate(&request).await.retained[0].ground, "Legal hold case");
    }
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_who_came_and_moved_on_between_two_calls_is_asked_about() {
    let world = with_ada(&[]).await;
    world.services.set_down("crm", true);
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    world.pass(HOUR);
    world.person("bob", &[]).await;
    world.set_email("bob", OLD).await;
    let row = world.services.add_row("crm", None, Some(OLD));
    world.set_email("bob", "bob@example.com").await;
    world.services.set_down("crm", false);
    an_hour_later(&world).await;
    assert_eq!(world.services.rows("crm"), [0, row]);
    assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");
}

#[tokio::test(start_paused = true)]
async fn an_address_that_was_given_up_earlier_finds_nobody_and_stops_no_erasure() {
    let world = World::new().await;
    world.target("crm").await;
    world.customer("ada", &[]).await;
    world.set_email("ada", NEW).await;
    world.pass(DAY);
    let by_the_old_address = world.erase_by("email", OLD, json!({})).await;
    world.settle().await;
    assert_eq!(world.reason(&by_the_old_address, "Stalled").await, "SubjectNotFound");

    world.person("bob", &[]).await;
    world.set_email("bob", OLD).await;
    world.services.add_row("crm", None, Some(OLD));
    let request = world.erase_by("email", OLD, json!({})).await;
    world.settle().await;
    assert_eq!((world.reason(&request, "Complete").await.as_str(), world.services.rows("crm")), ("Erased", vec![]));
    assert_eq!(world.status("GET /subjects/ada").await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_received_before_the_address_changed_hands_erases_nobody() {
    for (ada_is_erased, bob_takes_it, reason) in
        [(false, true, "SubjectRecreated"), (true, true, "SubjectRecreated"), (false, false, "Ambiguous")]
    {
        let world = with_ada(&[]).await;
        world.customer("bob", &[]).await;
        let received_at = world.now() + HOUR;
        world.pass(DAY);
        if ada_is_erased {
            world.erase("ada", json!({})).await;
        } else {
            world.set_email("ada", NEW).await;
        }
        world.settle().await;
        if bob_takes_it {
            world.set_email("bob", OLD).await;
        }
        let request = world.erase_by("email", OLD, json!({ "received_at": received_at, "allow_missing": true })).await;
        world.settle().await;
        assert_eq!(world.reason(&request, "Stalled").await, reason);
        assert_eq!(world.get("/subjects/bob").await["erasure_in_progress"], false);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_goes_on_within_the_hour_once_the_newcomer_has_been_erased_too() {
    let world = with_ada(&[]).await;
    world.services.set_down("crm", true);
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    world.person("bob", &[]).await;
    world.set_email("bob", OLD).await;
    world.services.set_down("crm", false);
    an_hour_later(&world).await;
    assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");
    world.erase("bob", json!({})).await;
    world.settle().await;
    an_hour_later(&world).await;
    assert_eq!(world.reason(&request, "Complete").await, "Erased");
}
