//! A request from its acceptance to its final certificate.

use serde_json::json;

use crate::{
    engine::lock,
    model::{
        request::{Counts, Outcome, TrailFate},
        time::{DAY, HOUR},
    },
    tests::world::{START, World},
};

#[tokio::test(start_paused = true)]
async fn a_tombstone_erasure_hides_at_once_and_completes_after_retention_days() {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "NEWS"]).await;
    let request = world.erase("ada", json!({})).await;
    assert_eq!(world.status("GET /subjects/ada/records/orders").await, 410);
    assert_eq!(world.status("DELETE /subjects/ada/records/orders").await, 409);
    world.go_to(START + 30 * DAY - 1);
    world.settle().await;
    let waiting = world.get(&request).await;
    assert_eq!((&waiting["phase"], &waiting["next_purge_at"]), (&json!("Tombstoned"), &json!(START + 30 * DAY)));
    assert_eq!((world.record_keys(), &waiting["evidence"]), (vec!["orders".into()], &json!(null)));
    assert_eq!(
        Vec::from_iter(world.rows("subjects")[0]["generations"]["L"][0]["M"]["keys"]["M"].as_object().unwrap().keys()),
        ["ORDERS"]
    );
    world.pass(1);
    world.settle().await;
    let certificate = world.certificate(&request).await;
    assert_eq!(certificate.records, Counts { found: 2, tombstoned: 2, purged: 2, retained: 0 });
    assert_eq!((world.rows("subjects"), world.rows("records")), (vec![], vec![]));
    let trail = world.get("/subjects/ada/audit-events").await["items"].take();
    assert!(trail.as_array().unwrap().iter().all(|event| event["subject_id"] == "*ERASED*"));
    assert_eq!(trail[3]["item_key"], "*ERASED*");
    let closing = &trail[certificate.audit_head.seq as usize - 1];
    assert_eq!(
        (&closing["event_type"], &closing["hash"]),
        (&json!("ERASURE_COMPLETED"), &json!(certificate.audit_head.hash))
    );
}

#[tokio::test(start_paused = true)]
async fn a_minimum_retention_outlives_a_hard_delete_and_the_subject_can_come_back_empty() {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "INVOICES"]).await;
    let request = world.erase("ada", json!({ "mode": "HardDelete" })).await;
    world.settle().await;
    let first = world.certificate(&request).await;
    assert_eq!(
        (first.outcome, first.is_final, world.record_keys()),
        (Outcome::ErasedExceptRetained, false, vec!["invoices".into()])
    );
    assert_eq!(
        json!(first.retained),
        json!([{ "purpose": "INVOICES", "records": 1, "until": START + 200 * DAY, "ground": "Tax law", "kind": "records",
"grounds": [{ "type": "minimum_retention", "legal_basis": "Tax law" }] }])
    );
    assert_eq!(world.send("POST /subjects", json!({ "subject_id": "ada" })).await.1["error"], "SUBJECT_ERASED");

    world.person("ada", &[]).await;
    assert_eq!(world.get("/subjects/ada/records").await["items"], json!([]));
    assert_eq!(world.put("ada", "invoices", "ORDERS").await["version"], 1);
    assert_eq!(world.get("/subjects/ada/retained-records").await["items"][0]["purpose"], "INVOICES");
    world.go_to(START + 200 * DAY);
    world.settle().await;
    let last = world.certificate(&request).await;
    assert_eq!((last.outcome, last.is_final, last.records.purged), (Outcome::Erased, true, 2));
    assert_eq!(world.get("/subjects/ada/records/invoices").await["purpose"], "ORDERS");
    assert_eq!(world.verify().await.faults, []);
}

#[tokio::test(start_paused = true)]
async fn a_hard_delete_leaves_only_its_closing_entry() {
    let world = World::new().await;
    world.person("ada", &["ORDERS"]).await;
    let request = world.erase("ada", json!({ "mode": "HardDelete" })).await;
    world.settle().await;
    let certificate = world.certificate(&request).await;
    let theirs = || {
        Vec::from_iter(
            world
                .rows("audit_events")
                .into_iter()
                .filter(|row| row["subject_id"]["S"] == certificate.subject_ref.as_str()),
        )
    };
    assert_eq!(
        (certificate.trail, theirs().iter().filter(|row| row.get("events").is_some()).count()),
        (TrailFate::Removed, 1)
    );
    assert_eq!(world.verify().await.faults, []);
    world.pass(DAY + HOUR);
    world.settle().await;
    assert_eq!(theirs().len(), 1);
    assert_eq!(world.event_types("ada").await, ["DELETE_SUBJECT_SUCCESS", "DATA_KEYS_DESTROYED", "ERASURE_COMPLETED"]);
    assert_eq!(world.verify().await.faults, []);
}

#[tokio::test(start_paused = true)]
async fn a_trail_kept_for_compliance_is_readable_until_audit_retention_ends() {
    let world = World::new().await;
    world.person("ada", &["NEWS"]).await;
    let request = world.erase("ada", json!({ "mode": "RetainPerCompliance" })).await;
    world.settle().await;
    let kept = world.certificate(&request).await.retained.remove(0);
    assert_eq!((world.get(&request).await["phase"].as_str(), kept.purpose.as_str()), (Some("Retained"), "audit-trail"));
    for (time, reads) in [(kept.until.unwrap() - 1, "news"), (kept.until.unwrap(), "*ERASED*")] {
        world.go_to(time);
        world.settle().await;
        assert_eq!(world.get("/subjects/ada/audit-events").await["items"][3]["item_key"], reads);
    }
    assert_eq!((world.get(&request).await["phase"].as_str(), world.rows("subjects")), (Some("Completed"), vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_hold_keeps_its_purpose_and_its_release_finishes_the_erasure() {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "NEWS", "SESSIONS"]).await;
    world.hold(Some("ada"), &["ORDERS"], false).await;
    let request = world.erase("ada", json!({ "mode": "HardDelete" })).await;
    world.settle().await;
    assert_eq!(
        (world.get(&request).await["phase"].as_str(), world.record_keys()),
        (Some("Retained"), vec!["orders".into()])
    );
    assert_eq!(world.status("GET /subjects/ada/records/orders").await, 404);
    assert_eq!(world.get("/subjects/ada/retained-records").await["items"][0]["value"], "orders");
    let trail = world.event_types("ada").await;
    assert!(trail[0] == "CREATE_SUBJECT_REQUESTED" && trail.contains(&"LIST_RETAINED_SUCCESS".into()));
    assert!(world.try_hold(Some("ada"), &["NEWS"], false).await.is_err(), "a hold cannot be narrowed");
    world.hold(Some("ada"), &["ORDERS"], true).await;
    world.settle().await;
    let certificate = world.certificate(&request).await;
    assert_eq!((certificate.is_final, certificate.records.purged, world.rows("subjects")), (true, 3, vec![]));
}

#[tokio::test(start_paused = true)]
async fn cancelling_within_the_grace_period_restores_everything_and_later_is_refused() {
    let world = World::new().await;
    world.person("ada", &["NEWS"]).await;
    let [first, second] = [
        world.erase("ada", json!({ "grace_period": "7d" })).await,
        world.erase("ada", json!({ "grace_period": "7d" })).await,
    ];
    world.go_to(START + 7 * DAY - 1);
    world.settle().await;
    assert_eq!(world.ok(&format!("POST {first}/cancel"), json!({})).await["phase"], "Cancelled");
    assert_eq!(world.status("GET /subjects/ada/records/news").await, 410);
    world.ok(&format!("POST {second}/cancel"), json!({})).await;
    assert_eq!(world.get("/subjects/ada/records/news").await["value"], "news");

    let third = world.erase("ada", json!({ "grace_period": "7d" })).await;
    world.pass(7 * DAY);
    let (status, refusal) = world.send(&format!("POST {third}/cancel"), json!({})).await;
    assert_eq!((status, refusal["error"].as_str()), (409, Some("TOO_LATE_TO_CANCEL")));
    assert!(refusal["message"].as_str().unwrap().contains("grace period ended at 2026-02-14"));
    world.settle().await;
    assert_eq!(world.certificate(&third).await.records.purged, 1);
}

#[tokio::test(start_paused = true)]
async fn of_overlapping_requests_the_earliest_purge_wins_and_each_is_certified() {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "NEWS"]).await;
    let slow = world.erase("ada", json!({})).await;
    world.settle().await;
    let fast = world.erase("ada", json!({ "mode": "HardDelete" })).await;
    world.settle().await;
    for request in [slow, fast] {
        assert_eq!(world.certificate(&request).await.records.purged, 2);
    }
    assert_eq!(world.rows("subjects").len(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_mistyped_subject_stalls_and_whoever_comes_later_is_safe() {
    let world = World::new().await;
    let request = world.erase("adda", json!({})).await;
    world.person("adda", &["NEWS"]).await;
    world.pass(DAY);
    world.settle().await;
    let stalled = world.get(&request).await;
    assert_eq!((&stalled["conditions"][1]["reason"], &stalled["evidence"]), (&json!("SubjectNotFound"), &json!(null)));
    world.ok(&format!("PATCH {request}"), json!({ "allow_missing": true })).await;
    let allowed = world.erase("nobody", json!({ "allow_missing": true })).await;
    world.settle().await;
    assert_eq!(world.status("GET /subjects/adda/records/news").await, 200);
    assert_eq!(world.certificate(&allowed).await.outcome, Outcome::NothingHeld);
}

#[tokio::test(start_paused = true)]
async fn a_preview_changes_nothing_and_warns_of_a_purge_after_the_deadline() {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "INVOICES"]).await;
    let before = (world.rows("records"), world.rows("subjects"));
    let request = world.erase("ada", json!({ "confirm_deletion": false })).await;
    world.settle().await;
    let preview = world.get(&request).await;
    assert_eq!(preview["records"], json!({ "found": 2, "tombstoned": 0, "purged": 0, "retained": 1 }));
    assert_eq!(
        preview["warnings"][0],
        "retentionDays keeps ORDERS records until 2026-03-02, and the deadline is 2026-02-28."
    );
    assert_eq!((world.rows("records"), world.rows("subjects")), before);
    assert_eq!(
        world.ok(&format!("PATCH {request}"), json!({ "extension_reason": "Complex" })).await["warnings"],
        json!([])
    );
    assert_eq!(world.ok(&format!("POST {request}/confirm"), json!({})).await["phase"], "Suppressed");
}

#[tokio::test(start_paused = true)]
async fn no_certificate_is_signed_until_the_receipt_is_outside_the_store() {
    let world = World::new().await;
    world.person("ada", &["NEWS"]).await;
    *lock(&world.receipts.broken) = true;
    let request = world.erase("ada", json!({})).await;
    assert!(world.try_settle().await.is_err());
    let waiting = world.get(&request).await;
    assert!(
        waiting["evidence"].is_null() && waiting["conditions"][0]["message"].as_str().unwrap().contains("a full disk")
    );
    assert_eq!(world.rows("records").len(), 0);
    *lock(&world.receipts.broken) = false;
    world.settle().await;
    assert!(world.certificate(&request).await.is_final);
    let done = world.get(&request).await;
    assert_eq!(
        Vec::from_iter(
            lock(&world.receipts.texts).iter().filter(|(name, _)| name.ends_with(".jws")).map(|(_, jws)| jws)
        ),
        [&done["evidence"]["certificate"], &waiting["receipt"]].map(|jws| jws.as_str().unwrap())
    );
}
