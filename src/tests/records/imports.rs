//! What an import stores, and above all what it does not bring back.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use serde_json::{Value, json};

use crate::{
    model::{
        error::Result,
        time::{DAY, Millis},
    },
    records::import::{
        Import, Reason, Summary,
        file::{Layout, Reader},
    },
    tests::world::{Replica, SCOPE, START, World, terms},
};

fn row(id: &str, key: &str, purpose: &str, updated_at: Option<Millis>) -> Value {
    json!({ "subject_id": id, "record_key": key, "purpose": purpose, "value": "imported", "updated_at": updated_at })
}

fn with_email(mut row: Value, email: &str) -> Value {
    row["identifiers"] = json!({ "email": email });
    row
}

const OLD: Option<Millis> = Some(START - DAY);

async fn run(replica: &Replica, rows: &[Value], dry_run: bool) -> Result<Summary> {
    let file = String::from_iter(rows.iter().map(|row| format!("{row}\n")));
    let mut reader = Reader::new(std::io::Cursor::new(file), Layout::default()).unwrap();
    let mut import = Import::start(&replica.engine, &replica.engine.system(SCOPE), dry_run).await?;
    while let Some(window) = reader.next_window().unwrap() {
        import.take(window).await?;
    }
    import.finish(true).await
}

/// Every import here is tried first, and the dry run must change nothing and foretell it exactly.
async fn import(world: &World, rows: &[Value]) -> Summary {
    let stored = || ["subjects", "records", "control"].map(|table| world.rows(table));
    let before = stored();
    let foretold = run(world, rows, true).await.unwrap();
    assert_eq!(stored(), before);
    let summary = run(world, rows, false).await.unwrap();
    assert_eq!(Summary { dry_run: false, ..foretold }, summary);
    assert_eq!(summary.rows, rows.len() as u64);
    summary
}

fn left_out(summary: &Summary, reason: Reason) -> Vec<u64> {
    summary.left_out.iter().filter(|row| row.reason == reason).map(|row| row.line).collect()
}

fn failed(summary: &Summary) -> Vec<u64> {
    summary.problems.iter().map(|note| note.line).collect()
}

#[tokio::test(start_paused = true)]
async fn a_record_keeps_its_age_and_one_that_has_expired_stays_out_unless_it_must_be_kept() {
    let world = World::new().await;
    world.policy("LOGS", terms(0, Some("10d"), Some("100d")), "").await;
    let mut invoice = row("ada", "invoice", "INVOICES", OLD);
    invoice["created_at"] = (START - 150 * DAY).into();
    let rows = [
        row("ada", "fresh", "SESSIONS", Some(START - 7 * DAY)),
        row("ada", "stale", "SESSIONS", Some(START - 10 * DAY)),
        row("bob", "stale", "SESSIONS", Some(START - 11 * DAY)),
        row("ada", "log", "LOGS", Some(START - 20 * DAY)),
        row("ada", "future", "NEWS", Some(START + DAY)),
        row("ada", "unknown", "UNKNOWN", OLD),
        invoice,
    ];
    let summary = import(&world, &rows).await;
    assert_eq!((summary.imported, summary.retained, summary.subjects_created), (3, 1, 1));
    assert_eq!((left_out(&summary, Reason::Expired), failed(&summary)), (vec![2, 3], vec![5, 6]));
    assert_eq!(world.status("GET /subjects/bob").await, 404);
    assert_eq!(world.status("GET /subjects/ada/records/log").await, 410);
    assert_eq!(world.get("/subjects/ada/retained-records").await["items"][0]["until"], START + 80 * DAY);
    assert_eq!(import(&world, &rows).await.unchanged, 3);
    let deleted = world.ok("DELETE /subjects/ada/records/invoice", json!({})).await;
    assert_eq!(deleted["purge_due_at"], START + 50 * DAY);
    world.go_to(START + 3 * DAY - 1);
    assert_eq!(world.status("GET /subjects/ada/records/fresh").await, 200);
    world.pass(1);
    assert_eq!(world.status("GET /subjects/ada/records/fresh").await, 410);
}

#[tokio::test(start_paused = true)]
async fn a_row_goes_by_the_policy_of_today_and_what_expired_here_stays_expired() {
    let world = World::new().await;
    world.policy("LOGS", terms(0, Some("10d"), None), "").await;
    let rows = [row("ada", "early", "LOGS", OLD), row("ada", "late", "LOGS", Some(START - 20 * DAY))];
    assert_eq!(left_out(&import(&world, &rows).await, Reason::Expired), [2]);
    world.pass(10 * DAY);
    world.policy("LOGS", terms(0, Some("100d"), None), "").await;
    assert_eq!(left_out(&import(&world, &rows).await, Reason::Superseded), [1]);
    world.settle().await;
    assert_eq!(world.status("GET /subjects/ada/records/late").await, 200);
    world.go_to(START + 80 * DAY);
    assert_eq!(world.status("GET /subjects/ada/records/late").await, 410);
}

#[tokio::test(start_paused = true)]
async fn running_it_again_undoes_no_write_and_no_deletion_even_after_the_purge() {
    for time in [OLD, None] {
        let world = World::new().await;
        let rows = ["kept", "changed", "deleted", "purged"]
            .map(|key| row("ada", key, if key == "purged" { "NEWS" } else { "ORDERS" }, time));
        assert_eq!(import(&world, &rows).await.imported, 4);
        world.pass(DAY);
        world.put("ada", "changed", "ORDERS").await;
        for key in ["deleted", "purged"] {
            world.ok(&format!("DELETE /subjects/ada/records/{key}"), json!({})).await;
        }
        world.settle().await;
        let before = world.rows("records");
        let again = import(&world, &rows).await;
        assert_eq!((again.unchanged, left_out(&again, Reason::Superseded)), (1, vec![2, 3, 4]));
        assert_eq!((before.len(), world.rows("records")), (3, before));

        world.pass(DAY);
        let newer = ["changed", "deleted", "purged"].map(|key| row("ada", key, "ORDERS", Some(world.now())));
        assert_eq!(import(&world, &newer).await.imported, 3);
    }
}

#[tokio::test(start_paused = true)]
async fn nobody_who_asked_to_be_erased_comes_back_by_any_name() {
    let world = World::new().await;
    const UUID: &str = "0b0e7f3c-9a41-4d55-8c1e-2f6a7b8c9d0e";
    for id in ["ada", "bob", "waiting", "back", UUID] {
        world.customer(id, &["NEWS"]).await;
    }
    world.erase("ada", json!({ "mode": "HardDelete" })).await;
    for id in ["bob", "back", UUID] {
        world.erase(id, json!({})).await;
    }
    world.erase("waiting", json!({ "grace_period": "7d" })).await;
    world.erase("early", json!({ "allow_missing": true })).await;
    world.erase_by("email", "stranger@example.com", json!({ "allow_missing": true })).await;
    world.settle().await;
    world.pass(DAY);
    world.person("back", &[]).await;
    world.pass(DAY);
    let rows = [
        row("ada", "k", "NEWS", Some(world.now())),
        row("legacy-7", "first", "NEWS", OLD),
        with_email(row("legacy-7", "k", "NEWS", OLD), "Bob@Example.com"),
        row(&UUID.to_uppercase(), "k", "NEWS", OLD),
        row("early", "k", "NEWS", OLD),
        with_email(row("legacy-8", "k", "NEWS", OLD), "stranger@example.com"),
        row("back", "old", "NEWS", OLD),
        row("back", "undated", "NEWS", None),
        row("back", "new", "NEWS", Some(world.now())),
        row("waiting", "k", "NEWS", OLD),
    ];
    let summary = import(&world, &rows).await;
    assert_eq!((left_out(&summary, Reason::Erased), failed(&summary)), (Vec::from_iter(1..=8), vec![10]));
    // In another file, with nothing but the id.
    assert_eq!(import(&world, &[row("legacy-7", "later", "NEWS", OLD)]).await.erased, 1);
    assert_eq!(world.record_keys(), ["new", "news"]);
}

#[tokio::test(start_paused = true)]
async fn old_rows_stay_out_under_a_new_id_and_while_a_request_is_undecided() {
    let world = World::new().await;
    world.customer("ada", &["NEWS"]).await;
    world.erase("ada", json!({})).await;
    let undecided = world.erase_by("email", "bob@example.com", json!({})).await;
    world.settle().await;
    world.pass(DAY);
    let again = json!({ "subject_id": "ada-2", "identifiers": [{ "type": "email", "value": "ada@example.com" }] });
    world.ok("POST /subjects", again).await;
    let bobs = with_email(row("bob", "k", "NEWS", OLD), "bob@example.com");
    let rows = [row("ada-2", "old", "NEWS", OLD), row("ada-2", "new", "NEWS", Some(world.now())), bobs];
    let summary = import(&world, &rows).await;
    assert_eq!((left_out(&summary, Reason::Erased), failed(&summary)), (vec![1], vec![3]));
    world.ok(&format!("POST {undecided}/cancel"), json!({})).await;
    assert_eq!(import(&world, &rows).await.imported, 1);
}

#[tokio::test(start_paused = true)]
async fn an_expired_row_waits_for_a_hold_on_its_address_to_find_the_subject() {
    let world = World::new().await;
    let whom = json!({ "type": "email", "value": "ada@example.com" });
    world.ok("POST /holds", json!({ "name": "claim", "subject_identifier": whom, "reason": "a claim" })).await;
    tokio::time::sleep(Duration::from_secs(5)).await;
    let rows = [with_email(row("ada", "k", "SESSIONS", Some(START - 400 * DAY)), "ada@example.com")];
    assert_eq!(failed(&import(&world, &rows).await), [1]);
    crate::rules::holds::follow_all(&world.engine).await.unwrap();
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert_eq!(import(&world, &rows).await.retained, 1);
    world.settle().await;
    assert_eq!(world.record_keys(), ["k"]);
}

#[tokio::test(start_paused = true)]
async fn an_erasure_of_one_purpose_keeps_out_only_its_older_rows() {
    let world = World::new().await;
    world.person("ada", &["NEWS"]).await;
    world.erase("ada", json!({ "purposes": ["NEWS"] })).await;
    world.erase("bob", json!({ "purposes": ["NEWS"], "allow_missing": true })).await;
    world.settle().await;
    world.pass(DAY);
    let rows = ["ada", "bob"].map(|id| {
        [row(id, "old", "NEWS", OLD), row(id, "new", "NEWS", Some(world.now())), row(id, "order", "ORDERS", OLD)]
    });
    assert_eq!(left_out(&import(&world, &rows.concat()).await, Reason::Erased), [1, 4]);
    assert_eq!(world.record_keys(), ["new", "new", "order", "order"]);
}

#[tokio::test(start_paused = true)]
async fn identifiers_only_fill_gaps_and_never_go_to_two_people() {
    let world = World::new().await;
    world.customer("cy", &[]).await;
    let rows = [
        with_email(row("zed", "stale", "SESSIONS", Some(START - 20 * DAY)), "family@example.com"),
        row("zed", "k", "NEWS", OLD),
        with_email(row("ada", "k", "NEWS", OLD), "Family@example.com"),
        with_email(row("bob", "k", "NEWS", OLD), "cy@example.com"),
        with_email(row("cy", "k", "NEWS", OLD), "earlier@example.com"),
        json!({ "subject_id": "cy", "identifiers": { "phone": "+44 7700 900123" } }),
    ];
    let summary = import(&world, &rows).await;
    assert_eq!((summary.imported, failed(&summary), summary.warnings[0].line), (3, vec![3, 4], 5));
    let names = async |id: &str| world.get(&format!("/subjects/{id}")).await["identifiers"].take();
    assert_eq!(names("zed").await, json!([{ "type": "email", "value": "family@example.com" }]));
    assert_eq!(names("cy").await[1]["value"], "+44 7700 900123");

    world.ok("DELETE /subjects/cy/identifiers/phone", json!({})).await;
    assert!(import(&world, &rows).await.warnings[1].message.contains("given it up"));
    assert_eq!(names("cy").await, json!([{ "type": "email", "value": "cy@example.com" }]));
}

#[tokio::test(start_paused = true)]
async fn of_two_rows_with_one_key_the_newer_stays_in_either_order() {
    let world = World::new().await;
    let version = |id: &str, days: Millis| {
        let mut row = row(id, "k", "ORDERS", Some(START - days * DAY));
        row["value"] = days.into();
        row
    };
    import(&world, &[version("ada", 2), version("ada", 1), version("bob", 1), version("bob", 2)]).await;
    for id in ["ada", "bob"] {
        assert_eq!(world.get(&format!("/subjects/{id}/records/k")).await["value"], 1);
    }
}

#[tokio::test(start_paused = true)]
async fn an_import_survives_a_crash_at_every_store_call() {
    let large = (0..100).map(|n| with_email(row("ada", &format!("{n}"), "ORDERS", None), "ada@example.com"));
    let rows = Vec::from_iter(large.chain([row("bob", "k", "INVOICES", OLD)]));
    for calls in 1.. {
        let world = World::new().await;
        let doomed = world.replica(0).await;
        doomed.link.calls_left.store(calls, Relaxed);
        let survived = run(&doomed, &rows, false).await.is_ok();
        tokio::time::sleep(Duration::from_secs(15)).await;
        let again = run(&world, &rows, false).await.unwrap();
        assert_eq!(again.imported + again.unchanged, 101);
        assert_eq!(Vec::from_iter(world.rows("records").iter().map(|row| row["version"]["N"] == "1")), [true; 101]);
        if survived {
            return assert_eq!((again.unchanged, world.verify().await.faults), (101, vec![]));
        }
    }
}
