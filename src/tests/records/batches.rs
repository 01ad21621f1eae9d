//! Batches, the list of subjects, and changing a subject a part at a time.

use serde_json::{Value, json};

use crate::tests::{network::Faults, world::World};

fn put(key: &str, purpose: &str, value: Value) -> Value {
    json!({ "op": "put", "record_key": key, "purpose": purpose, "value": value })
}

async fn send(world: &World, operations: Value) -> (u16, Value) {
    world.send("POST /subjects/ada/batch", json!({ "operations": operations })).await
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_fails_at_its_last_operation_changes_nothing() {
    let world = World::new().await;
    world.person("ada", &["ORDERS", "NEWS"]).await;
    let before = world.rows("records");
    let first = [put("new", "INVOICES", json!(1)), json!({ "op": "delete", "record_key": "orders" })];
    for (last, status, words) in [
        (json!({ "op": "delete", "record_key": "news", "if_version": 2 }), 412, "at version 1"),
        (
            json!({ "op": "put", "record_key": "news", "purpose": "NEWS", "value": 1, "if_version": 0 }),
            412,
            "at version 1",
        ),
        (json!({ "op": "delete", "record_key": "nothing" }), 404, "no record"),
        (put("news", "UNKNOWN", json!(1)), 400, "no RetentionPolicy"),
        (put("new", "NEWS", json!(1)), 400, "operations[0] has the same record_key"),
        (json!({ "op": "put", "record_key": "news", "purpose": "NEWS" }), 400, "needs a purpose and a value"),
    ] {
        let (got, reply) = send(&world, json!([first[0], first[1], last])).await;
        let message = reply["message"].as_str().unwrap();
        assert!(got == status && message.starts_with("operations[2]: ") && message.contains(words), "{got} {message}");
    }
    assert_eq!(world.rows("records"), before);
    assert!(!world.event_types("ada").await.contains(&"DELETE_ITEM_SUCCESSFUL".into()));

    let (status, reply) = send(&world, json!([first[0], first[1], put("news", "NEWS", Value::Null)])).await;
    let versions = Vec::from_iter(reply["items"].as_array().unwrap().iter().map(|item| item["version"].as_u64()));
    assert_eq!((status, versions), (200, vec![Some(1), None, Some(2)]));
    assert_eq!(world.get("/subjects/ada/records/news").await.get("value"), Some(&Value::Null));
    assert_eq!(world.status("GET /subjects/ada/records/orders").await, 410);
}

#[tokio::test(start_paused = true)]
async fn a_batch_past_a_limit_is_refused_whole_and_one_at_it_is_taken() {
    let world = World::new().await;
    world.person("ada", &[]).await;
    let invoices = |count: usize, bytes: usize| {
        Value::from_iter((0..count).map(|n| put(&format!("{n}"), "INVOICES", "x".repeat(bytes).into())))
    };
    for (operations, words) in [(invoices(26, 1), "1 to 25 operations"), (invoices(12, 350_000), "at most 4 MB")] {
        let message = send(&world, operations).await.1["message"].to_string();
        assert!(message.contains(words), "{message}");
    }
    assert_eq!(send(&world, invoices(25, 150_000)).await.0, 200);
    // Each overwrite has to keep the version before it too.
    let (status, reply) = send(&world, invoices(25, 20_000)).await;
    assert!(status == 413 && reply["message"].to_string().contains("4 MB in a transaction"), "{reply}");
    assert_eq!(world.rows("records").len(), 25);
    assert_eq!(send(&world, invoices(25, 1)).await.0, 200);
    assert_eq!(world.rows("records").len(), 50);
}

async fn listed(world: &World, limit: usize) -> Vec<String> {
    let (mut ids, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = world.get(&format!("/subjects?limit={limit}{cursor}")).await;
        let items = page["items"].as_array().unwrap();
        assert!(items.len() <= limit);
        ids.extend(items.iter().map(|item| item["subject_id"].as_str().unwrap().to_owned()));
        let Some(next) = page["next_cursor"].as_str() else { break };
        cursor = format!("&cursor={next}");
    }
    ids.sort();
    ids
}

#[tokio::test(start_paused = true)]
async fn every_subject_is_listed_once_unless_an_erasure_hides_them() {
    let world = World::new().await;
    let ids = Vec::from_iter((10..40).map(|n| format!("person-{n}")));
    for id in &ids {
        world.person(id, &["INVOICES"]).await;
    }
    world.erase(&ids[0], json!({})).await;
    world.settle().await;
    world.erase(&ids[1], json!({ "grace_period": "7d" })).await;
    world.network.set(Faults { partial: 0.5, ..Faults::default() });
    for limit in [1, 7, 28, 1000] {
        assert_eq!(listed(&world, limit).await, ids[2..]);
    }
    let trail = world.get("/audit-events?limit=1000").await["items"].take();
    let listings = trail.as_array().unwrap().iter().filter(|event| event["event_type"] == "LIST_SUBJECTS_SUCCESS");
    assert_eq!(listings.map(|event| event["details"]["subjects"].as_u64().unwrap()).sum::<u64>(), 4 * 28);

    world.network.set(Faults { refused_table: Some("audit_events"), ..Faults::default() });
    assert_eq!(world.status("GET /subjects").await, 503);
}
