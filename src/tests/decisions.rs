//! What staff decide about a request: waivers, attestations, and allowing a missing subject.

use serde_json::json;

use super::guard::with_ada;
use crate::model::time::DAY;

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
