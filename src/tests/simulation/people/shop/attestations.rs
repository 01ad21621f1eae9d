//! An attestation that the shop's rows belie, in the few steps that a random run seldom takes.

use std::sync::Arc;

use serde_json::json;

use super::{Row, SHOP, Shop, Table, acts::declare};
use crate::tests::world::World;

#[tokio::test(start_paused = true)]
async fn an_attestation_that_kept_rows_belie_does_not_count_when_something_else_is_decided() {
    let (world, shop) = (World::new().await, Arc::new(Shop::default()));
    world.services.put_in_place_of(SHOP, shop.clone());
    declare(&world).await;
    // It keeps the request open.
    world.target("crm").await;
    world.services.set_down("crm", true);
    world.customer("ada", &[]).await;
    let invoice = Row { number: 0, table: Table::Invoices, user_id: "ada", issued_at: Some(world.now()), review: None };
    shop.rows.lock().await.push(invoice);
    let request = world.erase("ada", json!({})).await;
    world.settle().await;

    for (decision, state) in [
        (json!({ "attest_targets": [{ "name": SHOP }] }), "Refused"),
        (json!({ "waive_targets": [SHOP] }), "Waived"),
        (json!({ "attest_targets": [{ "name": "crm" }] }), "Waived"),
    ] {
        world.change(&request, decision.clone()).await;
        world.settle().await;
        let shown = world.get(&request).await;
        let target = shown["targets"].as_array().unwrap().iter().find(|target| target["name"] == SHOP).unwrap();
        assert_eq!(target["state"], state, "after {decision}");
    }
    assert_eq!(shop.rows.lock().await.len(), 1);
}
