//! Asking again for a person who has been asked for.

use serde_json::json;

use super::{
    guard::with_ada,
    world::{SCOPE, World},
};
use crate::{model::time::DAY, retention};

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
    retention::withdraw_target(&world.engine, &world.engine.system(SCOPE), "crm").await.unwrap();
    let second = world.erase("ada", json!({})).await;
    world.settle().await;
    assert_eq!(world.reason(&second, "Reconciling").await, "TargetsPending");
    world.change(&second, json!({ "waive_targets": ["crm"] })).await;
    world.settle().await;
    assert_eq!(world.reason(&second, "Complete").await, "Partial");
}
