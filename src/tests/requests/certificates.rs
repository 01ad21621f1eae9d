//! A certificate says only what is so, and a final one leaves no name behind.

use serde_json::{Value, json};

use super::guard::with_ada;
use crate::{
    engine::Mail,
    model::{
        request::{Outcome, TrailFate},
        time::DAY,
    },
    tests::world::{SCOPE, World},
};

const EMAIL: &str = "ada@example.com";

async fn claims(world: &World, request: &str) -> Value {
    json!(world.certificate(request).await)
}

#[tokio::test(start_paused = true)]
async fn a_second_request_by_email_lists_what_the_first_had_to_keep() {
    let world = with_ada(&["INVOICES"]).await;
    world.erase_by("email", EMAIL, json!({})).await;
    world.settle().await;
    world.services.add_row("crm", None, Some(EMAIL));
    let second = world.erase_by("email", EMAIL, json!({})).await;
    world.settle().await;
    let certificate = world.certificate(&second).await;
    assert_eq!((certificate.outcome, world.services.rows("crm")), (Outcome::ErasedExceptRetained, vec![]));
    assert_eq!((certificate.retained[0].purpose.as_str(), certificate.retained[0].records), ("INVOICES", 1));

    world.pass(200 * DAY);
    world.settle().await;
    let third = world.erase_by("email", EMAIL, json!({})).await;
    world.settle().await;
    assert_eq!(world.certificate(&third).await.outcome, Outcome::AlreadyErased);
    assert_eq!(world.get("/subjects/ada/certificates").await["items"].as_array().unwrap().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_waived_target_makes_the_outcome_partial_whatever_else_is_so() {
    for (purposes, is_final) in [(["NEWS"], true), (["INVOICES"], false)] {
        let world = with_ada(&purposes).await;
        world.services.set_down("crm", true);
        let request = world.erase("ada", json!({})).await;
        world.settle().await;
        world.change(&request, json!({ "waive_targets": ["crm"] })).await;
        world.settle().await;
        let claims = claims(&world, &request).await;
        assert_eq!((&claims["outcome"], &claims["final"]), (&json!("Partial"), &json!(is_final)));
        world.person("ada", &[]).await;
        assert_eq!(world.reason(&request, "Complete").await, "Partial");
    }
}

#[tokio::test(start_paused = true)]
async fn a_target_that_could_not_be_asked_makes_the_outcome_partial() {
    let world = with_ada(&["NEWS"]).await;
    world.services.add_row("crm", Some("bob"), None);
    world.erase("ada", json!({})).await;
    world.settle().await;
    for id in ["bob", "ada"] {
        let subject_ref = world.engine.keys.subject_ref(SCOPE, id);
        let request = world.erase_by("subject_ref", subject_ref.as_str(), json!({ "allow_missing": true })).await;
        world.settle().await;
        let claims = claims(&world, &request).await;
        assert_eq!(
            (&claims["outcome"], &claims["targets"][0]["state"]),
            (&json!("Partial"), &json!("Skipped")),
            "{id}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_can_say_that_it_cannot_search_by_the_names_given() {
    let world = with_ada(&[]).await;
    world.services.with("crm", |crm| crm.search = crate::tests::services::Search::Id);
    let request = world.erase_by("email", "bob@example.com", json!({ "allow_missing": true })).await;
    world.settle().await;
    assert_eq!(claims(&world, &request).await["outcome"], "Partial");
}

#[tokio::test(start_paused = true)]
async fn an_attestation_counts_as_an_answer_and_is_told_apart() {
    let world = with_ada(&["NEWS"]).await;
    world.services.set_down("crm", true);
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    let attest = |name| json!({ "attest_targets": [{ "name": name, "note": "Removed Ada@Example.com, ticket 7" }] });
    assert_eq!(world.send(&format!("PATCH {request}"), attest("cmr")).await.0, 400);
    world.change(&request, attest("crm")).await;
    world.settle().await;
    let claims = claims(&world, &request).await;
    let crm = json!({ "name": "crm", "state": "Attested", "erased": 0, "message": "Removed [removed], ticket 7" });
    assert_eq!((&claims["outcome"], &claims["targets"][0]), (&json!("Erased"), &crm));
    let trail = world.get("/subjects/ada/audit-events").await;
    let attested = trail["items"].as_array().unwrap().iter().find(|event| event["event_type"] == "TARGETS_ATTESTED");
    assert_eq!(attested.unwrap()["actor"], "key:test");
}

#[tokio::test(start_paused = true)]
async fn a_targets_count_is_of_what_it_erased() {
    let world = with_ada(&["NEWS"]).await;
    world.services.with("crm", |crm| crm.canned.insert("subject.preview", json!({ "status": "done", "count": 5 })));
    let request = world.erase("ada", json!({})).await;
    world.settle().await;
    assert_eq!(world.certificate(&request).await.targets[0].erased, 1);
}

#[tokio::test(start_paused = true)]
async fn nothing_held_is_not_certified_of_an_address_that_someone_has_taken_since() {
    for options in [json!({ "grace_period": "1d" }), json!({ "confirm_deletion": false })] {
        let world = World::new().await;
        let request = world.erase_by("email", EMAIL, options).await;
        world.change(&request, json!({ "allow_missing": true })).await;
        world.customer("ada", &["NEWS"]).await;
        world.ok(&format!("POST {request}/confirm"), json!({})).await;
        world.pass(DAY);
        world.settle().await;
        assert_eq!(world.reason(&request, "Stalled").await, "SubjectRecreated");
        assert_eq!(world.status("GET /subjects/ada/records/news").await, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hold_keeps_the_trail_of_someone_who_is_already_erased() {
    for (kind, value) in [("subject_id", "ada"), ("email", EMAIL)] {
        let world = World::new().await;
        world.customer("ada", &["NEWS"]).await;
        world.erase("ada", json!({})).await;
        world.settle().await;
        world.hold(Some("ada"), &[], false).await;
        let request = world.erase_by(kind, value, json!({ "mode": "HardDelete" })).await;
        world.settle().await;
        assert_eq!(world.event_types("ada").await[0], "CREATE_SUBJECT_REQUESTED");
        let kept = world.certificate(&request).await;
        assert_eq!((kept.is_final, kept.retained[0].purpose.as_str()), (false, "audit-trail"));
        world.hold(Some("ada"), &[], true).await;
        world.settle().await;
        assert_eq!(world.certificate(&request).await.trail, TrailFate::Removed);
    }
}

#[tokio::test(start_paused = true)]
async fn no_number_of_earlier_requests_stops_a_new_one() {
    let world = World::new().await;
    world.person("ada", &["INVOICES"]).await;
    let mut requests = Vec::new();
    for _ in 0..32 {
        requests.push(world.erase("ada", json!({})).await);
    }
    world.settle().await;
    for options in [json!({}), json!({ "grace_period": "1d" })] {
        world.person("ada", &["NEWS"]).await;
        requests.push(world.erase("ada", options).await);
        world.pass(DAY);
        world.settle().await;
        assert_eq!(world.record_keys(), ["invoices"]);
    }
    world.pass(200 * DAY);
    world.settle().await;
    for request in requests {
        assert!(world.certificate(&request).await.is_final);
    }
    assert_eq!((world.rows("subjects"), world.rows("records")), (vec![], vec![]));
}

#[tokio::test(start_paused = true)]
async fn after_a_final_certificate_no_key_opens_a_name() {
    const ID: &str = "ada-lovelace";
    const ADDRESS: &str = "countess@analytical.example";
    let mail = Mail { smtp_url: "smtp://127.0.0.1:9".into(), from: "privacy@example.com".into() };
    let world = World::with(|settings| settings.mail = Some(mail)).await;
    world.target("crm").await;
    let preview = || json!({ "confirm_deletion": false, "notification_email": ADDRESS });
    // These are made before she signs up, so they are not filed under her life.
    world.erase_by("email", ADDRESS, preview()).await;
    world.erase(ID, preview()).await;
    world.erase_by("email", ADDRESS, json!({ "notification_email": ADDRESS })).await;
    world.settle().await;

    world.person(ID, &["NEWS", "ORDERS"]).await;
    let identifiers = json!({ "email": ADDRESS, "phone": "+44 7700 900123" });
    world.ok(&format!("PATCH /subjects/{ID}"), json!({ "identifiers": identifiers })).await;
    world.services.add_row("crm", Some(ID), Some(ADDRESS));
    let export = json!({ "subject_identifier": { "type": "email", "value": ADDRESS } });
    world.ok("POST /data-requests/export", export).await;
    world.erase(ID, preview()).await;
    let slow = world.erase(ID, json!({ "grace_period": "7d" })).await;
    let reason = format!("We wait for {ID} ({ADDRESS}) to reply");
    let fast = world.erase_by("email", ADDRESS, json!({ "mode": "HardDelete", "extension_reason": reason })).await;
    let names = [ID, "countess", "7700 900123", "7700900123"];
    let readable = world.everything_readable().await;
    assert!(names[..3].iter().all(|name| readable.contains(name)), "the search itself is blind");

    world.settle().await;
    assert!(world.certificate(&fast).await.is_final);
    world.pass(7 * DAY);
    world.settle().await;
    assert_eq!(claims(&world, &slow).await["targets"][0]["state"], "Erased");
    let readable = world.everything_readable().await;
    for name in names {
        let lines: Vec<_> = readable.lines().filter(|line| line.contains(name)).collect();
        assert_eq!(lines, [""; 0], "{name}");
    }
    assert_eq!(world.rows("subjects"), [Value::Null; 0]);
}

#[tokio::test(start_paused = true)]
async fn the_names_go_with_the_last_of_overlapping_requests_also_if_it_is_cancelled() {
    let world = with_ada(&["NEWS"]).await;
    let slow = world.erase("ada", json!({ "grace_period": "7d" })).await;
    world.erase("ada", json!({})).await;
    world.settle().await;
    world.erase_by("email", EMAIL, json!({ "confirm_deletion": false })).await;
    world.ok(&format!("POST {slow}/cancel"), json!({})).await;
    world.settle().await;
    assert!(!world.everything_readable().await.contains(EMAIL));
}
