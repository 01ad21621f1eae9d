//! Trimming and key rotation must never look like tampering, nor hide it.

use serde_json::{Value, json};

use crate::{
    engine::keys::jws::peek,
    model::{evidence::TrimMarker, time::DAY},
    tests::{
        background,
        world::{SCOPE, World},
    },
};

const YEARS: i64 = 366 * DAY;

async fn verify_a_round(world: &World) -> u64 {
    background::verify_a_round(&world.engine).await.fault_count
}

fn trail(world: &World, id: &str) -> Vec<Value> {
    let subject = world.engine.keys.subject_ref(SCOPE, id);
    let mut rows: Vec<_> =
        world.rows("audit_events").into_iter().filter(|row| row["subject_id"]["S"] == subject.as_str()).collect();
    rows.sort_by_key(|row| row["seq"]["N"].as_str().unwrap().parse::<u64>().unwrap());
    rows
}

#[tokio::test(start_paused = true)]
async fn a_trimmed_trail_verifies_and_cutting_further_does_not() {
    let world = World::new().await;
    world.person("ada", &["ORDERS"]).await;
    world.verify().await;
    world.pass(3 * YEARS);
    world.put("ada", "recent", "ORDERS").await;
    world.verify().await;
    world.pass(3 * YEARS);
    assert_eq!(verify_a_round(&world).await, 0);
    let events = world.get("/subjects/ada/audit-events").await["items"].take();
    let marker: TrimMarker = world.engine.keys.jwks().verify(events[2]["details"]["marker"].as_str().unwrap()).unwrap();
    assert_eq!((&events[0]["seq"], &events[0]["prev_hash"], marker.floor), (&json!(5), &json!(marker.prev_hash), 5));
    assert_eq!((trail(&world, "ada").len(), world.verify().await.faults), (3, vec![]));
    assert_eq!(world.status("GET /subjects/ada/records/orders").await, 200);

    world.delete_row("audit_events", &trail(&world, "ada")[0]);
    assert_eq!(world.verify().await.faults[0].seq, 5);
    assert!(verify_a_round(&world).await > 0 && world.engine.metrics().audit_faults.get() > 0);
}

#[tokio::test(start_paused = true)]
async fn a_hold_keeps_the_trail_from_being_trimmed() {
    let world = World::new().await;
    world.person("ada", &["ORDERS"]).await;
    world.person("bob", &["NEWS"]).await;
    world.hold(None, &["ORDERS"], false).await;
    world.pass(6 * YEARS);
    assert_eq!(verify_a_round(&world).await, 0);
    assert_eq!(world.event_types("ada").await.len(), 4);
    assert_eq!(world.event_types("bob").await, ["TRAIL_TRIMMED"]);
}

#[tokio::test(start_paused = true)]
async fn an_old_certificate_outlives_request_retention_and_a_new_signing_key() {
    let world = World::new().await;
    let (engine, mut requests) = (&world.engine, Vec::new());
    for id in ["ada", "bob"] {
        world.person(id, &["NEWS"]).await;
        requests.push(world.erase(id, json!({ "extension_reason": "She is abroad" })).await);
        world.settle().await;
        world.verify().await;
        let stored =
            engine.keys.with_new_signer(&engine.store.stored_keyring().await.unwrap().unwrap(), world.now()).unwrap();
        assert!(engine.store.replace_keyring(&stored).await.unwrap());
        engine.keys.reload(&stored).unwrap();
    }
    world.pass(91 * DAY);
    world.settle().await;
    assert!(!json!(world.rows("control")).to_string().contains("abroad"));
    let mut signers = Vec::new();
    for (id, request) in ["ada", "bob"].into_iter().zip(requests) {
        assert!(world.certificate(&request).await.is_final);
        let found = world.get(&format!("/subjects/{id}/certificates")).await;
        signers.push(peek::<Value>(found["items"][0]["certificate"].as_str().unwrap(), 0).unwrap()["kid"].take());
    }
    assert_ne!(signers[0], signers[1]);
    assert_eq!(world.verify().await.faults, []);
}
