//! Who counts as idle, and when an `InactivityPolicy` has to ask.

use std::time::Duration;

use serde_json::{Value, json};

use crate::{
    model::{
        period::Period,
        request::Outcome,
        rules::brake::Question,
        time::{DAY, HOUR},
    },
    rules::origins::RuleName,
    tests::world::{SCOPE, World},
    upkeep::inactivity,
};

async fn with_policy(spec: Value) -> World {
    let world = World::new().await;
    world.inactivity_policy(spec, Some("100d")).await;
    world.erase_the_idle().await;
    world
}

async fn after(world: &World, time: i64) {
    world.pass(time);
    world.erase_the_idle().await;
}

async fn standing(world: &World) -> (Option<Question>, Option<u64>) {
    let rules = world.engine.current_rules(SCOPE).await.unwrap();
    let standing = inactivity::standing(&world.engine, SCOPE, rules.inactivity.as_ref().unwrap()).await.unwrap();
    (standing.question, standing.due)
}

async fn only_request(world: &World) -> String {
    let listed = world.get("/data-requests?state=inactivity").await;
    let [request] = listed["items"].as_array().unwrap().as_slice() else { panic!("{listed}") };
    format!("/data-requests/{}", request["id"].as_str().unwrap())
}

#[tokio::test(start_paused = true)]
async fn writes_are_activity_and_reads_exports_and_expiry_are_not() {
    let export = json!({ "subject_identifier": { "type": "subject_id", "value": "ada" } });
    let calls = [
        ("POST /subjects", json!({ "subject_id": "ada" }), true),
        ("PATCH /subjects/ada", json!({ "residency": "EU" }), true),
        ("PUT /subjects/ada/records/news", json!({ "purpose": "NEWS", "value": 1 }), true),
        ("DELETE /subjects/ada/records/news", json!({}), true),
        ("POST /subjects/ada/touch", json!({}), true),
        ("GET /subjects/ada/records/news", json!({}), false),
        ("GET /subjects/ada/audit-events", json!({}), false),
        ("POST /data-requests/export", export.clone(), false),
        ("POST /data-requests/delete", export, false),
    ];
    for (line, body, is_activity) in calls {
        let world = with_policy(json!({ "eraseAfter": "100d" })).await;
        world.person("ada", &["NEWS", "SESSIONS"]).await;
        after(&world, 60 * DAY).await;
        world.ok(line, body).await;
        after(&world, 40 * DAY - HOUR).await;
        assert!(world.shows("ada").await, "{line}");
        after(&world, 2 * HOUR).await;
        assert_eq!(world.shows("ada").await, is_activity, "{line}");
        after(&world, 62 * DAY).await;
        assert!(!world.shows("ada").await, "{line}");
    }
}

#[tokio::test(start_paused = true)]
async fn touches_on_one_day_write_once_and_the_last_of_them_counts() {
    let world = with_policy(json!({ "eraseAfter": "100d" })).await;
    world.person("ada", &[]).await;
    world.ok("POST /subjects/ada/touch", json!({})).await;
    let before = world.backup();
    world.pass(23 * HOUR);
    world.ok("POST /subjects/ada/touch", json!({})).await;
    assert!(world.backup() == before);
    after(&world, 100 * DAY - HOUR).await;
    assert!(world.shows("ada").await);
}

#[tokio::test(start_paused = true)]
async fn holds_minimum_retention_and_restrictions_bind_it() {
    let world = with_policy(json!({ "eraseAfter": "100d" })).await;
    world.person("ada", &["NEWS", "INVOICES", "ORDERS"]).await;
    world.person("bob", &[]).await;
    world.ok("PATCH /subjects/bob", json!({ "flags": { "blocked": true } })).await;
    world.hold(Some("ada"), &["NEWS"], false).await;
    after(&world, 101 * DAY).await;
    after(&world, 31 * DAY).await;
    let request = only_request(&world).await;
    assert_eq!(world.certificate(&request).await.outcome, Outcome::ErasedExceptRetained);
    assert_eq!(world.record_keys(), ["invoices", "news"]);
    assert!(world.shows("bob").await);
}

#[tokio::test(start_paused = true)]
async fn activity_whose_events_have_been_trimmed_still_counts() {
    let world = World::with(|settings| settings.audit_retention = Period::days(10)).await;
    world.person("ada", &[]).await;
    world.pass(50 * DAY);
    world.put("ada", "news", "NEWS").await;
    for _ in 0..4 {
        world.get("/subjects/ada/records/news").await;
        world.verify().await;
        world.pass(15 * DAY);
        crate::audit::trim::trim(&world.engine, &world.engine.keys.subject_ref(SCOPE, "ada")).await.unwrap();
    }
    assert!(!world.event_types("ada").await.contains(&"PUT_NEW_ITEM_SUCCESS".into()));
    world.inactivity_policy(json!({ "eraseAfter": "100d" }), Some("100d")).await;
    after(&world, 39 * DAY).await;
    assert!(world.shows("ada").await);
    after(&world, 2 * DAY).await;
    assert!(!world.shows("ada").await);
}

#[tokio::test(start_paused = true)]
async fn a_policy_that_is_removed_or_lengthened_in_the_grace_period_erases_nobody() {
    for edit in [None, Some(("1y", "10d")), Some(("100d", "90d"))] {
        let world = with_policy(json!({ "eraseAfter": "100d", "gracePeriod": "10d" })).await;
        world.person("ada", &["NEWS"]).await;
        after(&world, 101 * DAY).await;
        assert!(!world.shows("ada").await);
        match edit {
            None => world.remove(RuleName::Inactivity).await,
            Some((period, grace)) => {
                world.inactivity_policy(json!({ "eraseAfter": period, "gracePeriod": grace }), Some("100d")).await;
            }
        }
        after(&world, 11 * DAY).await;
        assert_eq!(world.get("/subjects/ada/records/news").await["value"], "news");
    }
}

#[tokio::test(start_paused = true)]
async fn activity_does_not_call_off_an_erasure_that_the_person_asked_for() {
    let world = with_policy(json!({ "eraseAfter": "100d", "gracePeriod": "10d" })).await;
    world.person("ada", &["NEWS"]).await;
    after(&world, 101 * DAY).await;
    let asked = world.erase("ada", json!({ "grace_period": "30d" })).await;
    assert_eq!(world.status("POST /subjects/ada/touch").await, 409);
    after(&world, 31 * DAY).await;
    assert_eq!((world.certificate(&asked).await.outcome, world.record_keys()), (Outcome::Erased, vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_read_in_the_grace_period_says_that_a_touch_helps_only_while_it_does() {
    let world = with_policy(json!({ "eraseAfter": "100d", "gracePeriod": "10d" })).await;
    world.person("ada", &["NEWS"]).await;
    after(&world, 101 * DAY).await;
    let advises_a_touch = async || {
        let (status, refusal) = world.send("GET /subjects/ada/records/news", json!({})).await;
        assert_eq!(status, 410);
        refusal.to_string().contains("a touch")
    };
    assert!(advises_a_touch().await);
    world.erase("ada", json!({ "grace_period": "30d" })).await;
    assert!(!advises_a_touch().await);
}

#[tokio::test(start_paused = true)]
async fn it_has_no_deadline_to_extend() {
    let world = with_policy(json!({ "eraseAfter": "100d", "gracePeriod": "10d" })).await;
    world.person("ada", &["NEWS"]).await;
    after(&world, 101 * DAY).await;
    let line = format!("PATCH {}", only_request(&world).await);
    let (status, refusal) = world.send(&line, json!({ "extension_reason": "It is complex" })).await;
    assert!(status == 400 && refusal.to_string().contains("no deadline"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn a_restriction_or_an_access_request_with_a_ticket_keeps_the_subject_also_in_the_grace_period() {
    let ada = json!({ "type": "subject_id", "value": "ada" });
    let calls = [
        ("POST /restrictions", json!({ "subject_identifier": ada, "reason": "Disputed" })),
        ("POST /data-requests/export", json!({ "subject_identifier": ada, "reference": "T-1", "allow_missing": true })),
    ];
    for (line, body) in calls {
        for days in [99, 101] {
            let world = with_policy(json!({ "eraseAfter": "100d", "gracePeriod": "10d" })).await;
            world.person("ada", &["NEWS"]).await;
            after(&world, days * DAY).await;
            world.ok(line, body.clone()).await;
            for _ in 0..2 {
                after(&world, 11 * DAY).await;
            }
            assert_eq!(world.record_keys(), ["news"], "{line} after {days} days");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_jumps_ahead_makes_it_ask() {
    let world = with_policy(json!({ "eraseAfter": "100d" })).await;
    for number in 0..150 {
        world.person(&format!("person-{number}"), &[]).await;
    }
    after(&world, 365 * DAY).await;
    assert_eq!(standing(&world).await, (Some(Question::Unusual), Some(150)));
    assert_eq!(world.get("/data-requests?state=inactivity").await["items"], json!([]));
    world.inactivity_policy(json!({ "eraseAfter": "100d" }), Some("100d,2")).await;
    world.erase_the_idle().await;
    assert_eq!((standing(&world).await, world.rows("subjects").len()), ((None, Some(0)), 0));
}

#[tokio::test(start_paused = true)]
async fn a_restore_loses_activity_so_it_asks_again() {
    let mut world = with_policy(json!({ "eraseAfter": "100d" })).await;
    world.person("ada", &["NEWS"]).await;
    let backup = world.backup();
    world.pass(90 * DAY);
    world.ok("POST /subjects/ada/touch", json!({})).await;
    world.restore(&backup).await;
    after(&world, 20 * DAY).await;
    assert_eq!(standing(&world).await, (Some(Question::Restored), Some(1)));
    assert!(world.shows("ada").await);
}

#[tokio::test(start_paused = true)]
async fn a_touch_at_any_moment_of_a_pass_wins_or_is_refused() {
    let mut outcomes = std::collections::BTreeSet::new();
    for delay in (0..200).step_by(2) {
        fastrand::seed(delay);
        let world = with_policy(json!({ "eraseAfter": "100d" })).await;
        let other = world.replica(0).await;
        world.person("ada", &["NEWS"]).await;
        world.pass(101 * DAY);
        world.network.set(crate::tests::network::Faults { latency_ms: 5, ..Default::default() });
        let touch = async {
            tokio::time::sleep(Duration::from_millis(delay)).await;
            other.status("POST /subjects/ada/touch").await
        };
        let (status, ()) = tokio::join!(touch, world.erase_the_idle());
        world.settle().await;
        assert_eq!(world.record_keys().len(), usize::from(status == 200), "{status} after {delay} ms");
        outcomes.insert(status == 200);
    }
    assert_eq!(outcomes.len(), 2);
}
