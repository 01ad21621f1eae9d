//! Asking again for a person who has been asked for.

use serde_json::json;

use super::guard::with_ada;
use crate::{model::time::DAY, rules::origins::RuleName, tests::world::World};

#[tokio::test(start_paused = true)]
async fn a_batch_that_is_run_again_in_another_mode_or_spelling_spares_whoever_has_come_since() {
    let world = World::with(|settings| settings.phone_region = "GB".parse().ok()).await;
    let sign_up = async |id: &str| {
        let subject = json!({ "subject_id": id, "identifiers": { "phone": "+447700900555" }, "after_erasure": true });
        world.ok("POST /subjects", subject).await;
    };
    sign_up("ada").await;
    for (kind, name) in [("phone", "07700 900555"), ("subject_id", "ada"), ("subject_id", "bob")] {
        world.erase_by(kind, name, json!({ "idempotency_key": "march" })).await;
    }
    world.settle().await;
    world.pass(DAY);
    sign_up("ada").await;
    world.person("bob", &[]).await;

    for (kind, name, mode) in [
        ("phone", "+44 7700 900555", "Tombstone"),
        ("phone", "07700 900555", "HardDelete"),
        ("subject_id", "ada", "HardDelete"),
        ("subject_id", "bob", "HardDelete"),
    ] {
        let request = world.erase_by(kind, name, json!({ "idempotency_key": "march", "mode": mode })).await;
        assert_eq!(world.reason(&request, "Stalled").await, "SubjectRecreated", "{name}");
    }
    let request = world.erase("ada", json!({ "idempotency_key": "april" })).await;
    world.settle().await;
    assert_eq!(world.reason(&request, "Complete").await, "Erased");
}

#[tokio::test(start_paused = true)]
async fn a_removed_target_that_the_first_request_waits_for_holds_up_the_second_too() {
    let world = with_ada(&[]).await;
    world.services.set_down("crm", true);
    world.erase("ada", json!({})).await;
    world.settle().await;
    world.remove(RuleName::Target("crm".into())).await;
    let second = world.erase("ada", json!({})).await;
    world.settle().await;
    assert_eq!(world.reason(&second, "Reconciling").await, "TargetsPending");
    world.change(&second, json!({ "waive_targets": ["crm"] })).await;
    world.settle().await;
    assert_eq!(world.reason(&second, "Complete").await, "Partial");
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_is_run_again_by_another_kind_of_name_spares_whoever_has_come_since() {
    let (id, email) = (("subject_id", "ada"), ("email", "ada@example.com"));
    for (first, newcomer, again) in [(email, "ada", id), (id, "ada", email), (id, "bob", email)] {
        let world = with_ada(&[]).await;
        world.erase_by(first.0, first.1, json!({ "idempotency_key": "march" })).await;
        world.settle().await;
        world.pass(DAY);
        world.person(newcomer, &[]).await;
        world.set_email(newcomer, email.1).await;
        let request = world.erase_by(again.0, again.1, json!({ "idempotency_key": "march" })).await;
        assert_eq!(world.reason(&request, "Stalled").await, "SubjectRecreated", "{first:?} {newcomer}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_answer_to_a_repeated_key_says_that_it_is_of_the_first_time() {
    let world = with_ada(&[]).await;
    let name = json!({ "type": "email", "value": "ada@example.com" });
    let ask = json!({ "subject_identifier": name, "confirm_deletion": true, "idempotency_key": "march" });
    for is_repeated in [false, true] {
        let answer = world.ok("POST /data-requests/delete", ask.clone()).await;
        assert_eq!(answer["warnings"].to_string().contains("asked for before"), is_repeated);
    }
}
