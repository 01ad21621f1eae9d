//! What may be destroyed in a target, and what has to wait or be asked about.

use serde_json::json;

use crate::{
    model::{request::Outcome, target::TargetState, time::DAY},
    rules::origins::RuleName,
    tests::world::{SCOPE, World},
};

const EMAIL: &str = "ada@example.com";

/// Ada is in Efface, and has row 0 in `crm`.
pub async fn with_ada(purposes: &[&str]) -> World {
    let world = World::new().await;
    world.target("crm").await;
    world.customer("ada", purposes).await;
    world.services.add_row("crm", Some("ada"), Some(EMAIL));
    world
}

/// Gives the number of their row in `crm`.
async fn sign_up(world: &World, id: &str, email: &str) -> usize {
    world.person(id, &["NEWS"]).await;
    world.set_email(id, email).await;
    world.services.add_row("crm", Some(id), Some(email))
}

async fn a_day_later(world: &World) {
    world.pass(DAY);
    world.settle().await;
}

#[tokio::test(start_paused = true)]
async fn a_hold_binds_a_second_request_by_the_same_email() {
    let world = with_ada(&["NEWS"]).await;
    world.hold(Some("ada"), &[], false).await;
    let mut requests = Vec::new();
    for spelling in [EMAIL, EMAIL, "ADA@example.com"] {
        requests.push(world.erase_by("email", spelling, json!({})).await);
        world.settle().await;
        assert_eq!(world.services.rows("crm"), [0]);
    }
    world.hold(Some("ada"), &[], true).await;
    world.settle().await;
    assert_eq!(world.services.rows("crm"), [0; 0]);
    for request in requests {
        let certificate = world.certificate(&request).await;
        assert_eq!((certificate.outcome, certificate.is_final), (Outcome::Erased, true));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hold_binds_the_request_of_whoever_has_the_address_next() {
    let world = with_ada(&["NEWS"]).await;
    world.hold(Some("ada"), &[], false).await;
    world.erase("ada", json!({})).await;
    world.settle().await;
    sign_up(&world, "bob", EMAIL).await;
    let request = world.erase("bob", json!({})).await;
    world.settle().await;
    assert_eq!(world.services.rows("crm"), [0, 1]);
    assert_eq!(world.certificate(&request).await.retained[0].ground, "Legal hold case");
}

#[tokio::test(start_paused = true)]
async fn whoever_signs_up_during_a_grace_period_keeps_their_row_until_a_person_confirms() {
    let world = World::new().await;
    world.target("crm").await;
    let request = world.erase_by("email", EMAIL, json!({ "grace_period": "1d" })).await;
    let row = sign_up(&world, "bob", EMAIL).await;
    a_day_later(&world).await;
    assert_eq!(world.services.rows("crm"), [row]);
    assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");

    world.change(&request, json!({ "confirm_targets": ["crm"] })).await;
    world.settle().await;
    assert_eq!(world.services.rows("crm"), [0; 0]);
    assert_eq!(world.certificate(&request).await.outcome, Outcome::Erased);
    assert_eq!(world.status("GET /subjects/bob/records/news").await, 200);
}

#[tokio::test(start_paused = true)]
async fn another_life_is_asked_about_whether_it_is_active_restricted_or_being_erased() {
    for id in ["ada", "bob"] {
        for state in ["active", "restricted", "in a grace period"] {
            let world = with_ada(&["NEWS"]).await;
            world.services.set_down("crm", true);
            let request = world.erase("ada", json!({})).await;
            world.settle().await;
            let row = sign_up(&world, id, EMAIL).await;
            if state == "restricted" {
                world.ok(&format!("PATCH /subjects/{id}"), json!({ "flags": { "blocked": true } })).await;
            } else if state == "in a grace period" {
                world.erase(id, json!({ "grace_period": "7d" })).await;
            }
            world.services.set_down("crm", false);
            a_day_later(&world).await;
            assert_eq!(world.services.rows("crm"), [0, row], "{id} is {state}");
            assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded", "{id} is {state}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_doubt_outlasts_a_change_of_address_and_ends_with_the_other_lifes_erasure() {
    let world = with_ada(&["NEWS"]).await;
    world.services.set_down("crm", true);
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    let row = sign_up(&world, "bob", EMAIL).await;
    world.services.set_down("crm", false);
    a_day_later(&world).await;
    world.set_email("bob", "bob@example.com").await;
    a_day_later(&world).await;
    assert_eq!(world.services.rows("crm"), [0, row]);

    world.erase("bob", json!({})).await;
    world.settle().await;
    a_day_later(&world).await;
    assert_eq!((world.services.rows("crm"), world.certificate(&request).await.is_final), (vec![], true));
}

#[tokio::test(start_paused = true)]
async fn a_confirmation_overrides_no_hold_and_covers_nobody_who_comes_after_it() {
    let world = with_ada(&["NEWS"]).await;
    world.services.set_down("crm", true);
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    sign_up(&world, "bob", EMAIL).await;
    world.hold(Some("bob"), &[], false).await;
    world.services.set_down("crm", false);
    world.change(&request, json!({ "confirm_targets": ["crm"] })).await;
    a_day_later(&world).await;
    assert_eq!(world.services.rows("crm"), [0, 1]);

    sign_up(&world, "ada", "ada@work.example").await;
    world.hold(Some("bob"), &[], true).await;
    a_day_later(&world).await;
    assert_eq!(world.services.rows("crm"), [0, 1, 2]);
    assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");
}

#[tokio::test(start_paused = true)]
async fn an_earlier_life_does_not_stop_the_next_owner_of_its_address() {
    for purposes in [["NEWS"], ["INVOICES"]] {
        let world = with_ada(&purposes).await;
        world.erase("ada", json!({})).await;
        world.settle().await;
        sign_up(&world, "bob", EMAIL).await;
        let request = world.erase_by("email", EMAIL, json!({})).await;
        world.settle().await;
        let certificate = world.certificate(&request).await;
        assert_eq!(certificate.subject_ref, world.engine.keys.subject_ref(SCOPE, "bob"));
        assert_eq!((certificate.outcome, world.services.rows("crm")), (Outcome::Erased, vec![]));
    }
}

#[tokio::test(start_paused = true)]
async fn the_targets_are_read_when_the_grace_period_ends() {
    let world = World::new().await;
    world.customer("ada", &["NEWS"]).await;
    let known = world.erase("ada", json!({ "grace_period": "1d" })).await;
    world.target("old").await;
    let stranger = world.erase_by("email", "bob@example.com", json!({ "grace_period": "1d" })).await;
    world.target("crm").await;
    world.remove(RuleName::Target("old".into())).await;
    world.services.add_row("crm", None, Some(EMAIL));
    world.services.add_row("crm", None, Some("bob@example.com"));
    a_day_later(&world).await;
    assert_eq!(world.services.rows("crm"), [0; 0]);
    for request in [known, stranger] {
        let targets = world.certificate(&request).await.targets;
        let targets: Vec<_> =
            targets.iter().map(|target| (target.name.as_str(), target.state, target.erased)).collect();
        assert_eq!(targets, [("crm", TargetState::Erased, 1)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_target_that_another_replica_has_just_stored_is_not_left_out() {
    let world = World::new().await;
    world.customer("ada", &["NEWS"]).await;
    world.replica(0).await.target("crm").await;
    world.services.add_row("crm", Some("ada"), None);
    world.erase("ada", json!({})).await;
    world.settle().await;
    assert_eq!(world.services.rows("crm"), [0; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_grace_period_can_be_changed_until_it_ends() {
    let world = with_ada(&["NEWS"]).await;
    let request = world.erase("ada", json!({ "grace_period": "1d" })).await;
    world.change(&request, json!({ "grace_period": "7d" })).await;
    world.pass(5 * DAY);
    a_day_later(&world).await;
    assert_eq!((world.services.rows("crm"), world.record_keys().len()), (vec![0], 1));

    world.change(&request, json!({ "grace_period": "2d" })).await;
    world.settle().await;
    assert_eq!((world.services.rows("crm"), world.record_keys().len()), (vec![], 0));
    let (status, reply) = world.send(&format!("PATCH {request}"), json!({ "grace_period": "30d" })).await;
    assert_eq!((status, &reply["error"]), (409, &json!("TOO_LATE_TO_CANCEL")));
}

#[tokio::test(start_paused = true)]
async fn under_a_hold_on_everyone_a_mistyped_address_gets_no_certificate_and_a_strangers_row_stays() {
    let world = World::new().await;
    world.target("crm").await;
    world.services.add_row("crm", None, Some(EMAIL));
    world.hold(None, &["NEWS"], false).await;
    let mistyped = world.erase_by("email", "aad@example.com", json!({})).await;
    let stranger = world.erase_by("email", EMAIL, json!({})).await;
    world.settle().await;
    assert_eq!(world.reason(&mistyped, "Stalled").await, "SubjectNotFound");
    assert_eq!(world.reason(&stranger, "Complete").await, "ErasedExceptRetained");
    assert_eq!(world.services.rows("crm"), [0]);
}

#[tokio::test(start_paused = true)]
async fn a_released_hold_is_not_shown_as_keeping_a_target_that_now_waits_for_a_person() {
    let world = with_ada(&[]).await;
    world.hold(Some("ada"), &[], false).await;
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    sign_up(&world, "bob", EMAIL).await;
    world.hold(Some("ada"), &[], true).await;
    world.settle().await;
    assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");
    assert_eq!(world.get(&request).await["retained"], json!([]));
}
