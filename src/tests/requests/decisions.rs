//! What staff decide about a request: waivers, attestations, and allowing a missing subject.

use serde_json::json;

use super::guard::with_ada;
use crate::{model::time::DAY, tests::world::World};

#[tokio::test(start_paused = true)]
async fn a_waiver_takes_back_an_attestation_until_the_erasure_begins() {
    let world = with_ada(&[]).await;
    let request = world.erase("ada", json!({ "grace_period": "1d", "attest_targets": [{ "name": "crm" }] })).await;
    world.change(&request, json!({ "waive_targets": ["crm"] })).await;
    world.pass(DAY);
    world.settle().await;
    assert_eq!(world.reason(&request, "Complete").await, "Partial");
}

#[tokio::test(start_paused = true)]
async fn a_request_with_a_misspelt_waiver_is_refused_and_erases_nothing() {
    let world = with_ada(&["NEWS"]).await;
    let name = json!({ "type": "subject_id", "value": "ada" });
    let ask = json!({ "subject_identifier": name, "confirm_deletion": true, "waive_targets": ["CRM"] });
    assert_eq!(world.send("POST /data-requests/delete", ask).await.0, 400);
    world.settle().await;
    assert_eq!((world.status("GET /subjects/ada/records/news").await, world.services.rows("crm")), (200, vec![0]));
}

#[tokio::test(start_paused = true)]
async fn a_preview_names_the_targets_that_confirming_would_leave_alone() {
    for mut options in [json!({ "waive_targets": ["crm"] }), json!({ "attest_targets": [{ "name": "crm" }] })] {
        let world = with_ada(&[]).await;
        options["confirm_deletion"] = false.into();
        let preview = world.get(&world.erase("ada", options).await).await;
        let message = preview["conditions"][0]["message"].as_str().unwrap();
        assert!(message.contains("would be left as they are: crm."), "{message}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_note_loses_the_names_of_which_only_keyed_hashes_are_left() {
    for (kind, name) in [("subject_id", "sub_77"), ("email", "zoë@example.com")] {
        let world = World::new().await;
        world.target("crm").await;
        world.person("sub_77", &[]).await;
        world.set_email("sub_77", "old@example.com").await;
        let identifiers = json!({ "email": "zoë@example.com", "phone": "+447700900123" });
        world.ok("PATCH /subjects/sub_77", json!({ "identifiers": identifiers })).await;
        world.erase("sub_77", json!({ "waive_targets": ["crm"] })).await;
        world.settle().await;
        let note = "sub_77: <zoe\u{308}@example.com>, +44 7700 900123, was old@example.com. By it@example.com, job 7";
        let request = world.erase_by(kind, name, json!({ "attest_targets": [{ "name": "crm", "note": note }] })).await;
        world.settle().await;
        assert_eq!(
            world.certificate(&request).await.targets[0].message,
            "[removed]: <[removed]>, [removed], was [removed]. By it@example.com, job 7"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn allowing_a_missing_subject_looks_at_the_targets_again_and_asks_about_what_has_come() {
    for a_row_has_come in [false, true] {
        let world = World::new().await;
        world.target("crm").await;
        let request = world.erase_by("email", "ada@example.com", json!({})).await;
        world.settle().await;
        world.pass(DAY);
        if a_row_has_come {
            world.services.add_row("crm", None, Some("ada@example.com"));
        }
        world.change(&request, json!({ "allow_missing": true })).await;
        world.settle().await;
        if a_row_has_come {
            assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");
            assert_eq!(world.services.rows("crm"), [0]);
            world.change(&request, json!({ "confirm_targets": ["crm"] })).await;
            world.settle().await;
        }
        assert_eq!(world.reason(&request, "Complete").await, if a_row_has_come { "Erased" } else { "NothingHeld" });
    }
}

#[tokio::test(start_paused = true)]
async fn allowing_a_missing_subject_also_looks_at_a_target_that_was_declared_meanwhile() {
    for had_a_target in [true, false] {
        let world = World::new().await;
        if had_a_target {
            world.target("crm").await;
        }
        let request = world.erase_by("email", "ada@example.com", json!({})).await;
        world.settle().await;
        world.target("mail").await;
        world.services.add_row("mail", None, Some("ada@example.com"));
        world.change(&request, json!({ "allow_missing": true })).await;
        world.settle().await;
        assert_eq!(world.reason(&request, "Stalled").await, "ConfirmationNeeded");
        assert_eq!(world.services.rows("mail"), [0]);
    }
}
