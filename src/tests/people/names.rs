//! Who is meant by a name.

use serde_json::{Value, json};

use crate::{
    model::time::{DAY, HOUR},
    tests::world::{START, World},
};

async fn store(world: &World, id: &str, kind: &str, value: &str) -> u16 {
    let subject = json!({ "subject_id": id, "identifiers": [{ "type": kind, "value": value }] });
    world.send("POST /subjects", subject).await.0
}

/// The subject id, or the error.
async fn look_up(world: &World, kind: &str, value: &str) -> Value {
    let (status, mut reply) = world.send("POST /lookups", json!({ "type": kind, "value": value })).await;
    reply[if status == 200 { "subject_id" } else { "error" }].take()
}

#[tokio::test(start_paused = true)]
async fn a_national_number_is_not_the_international_one_with_the_same_digits() {
    for (stored, asked) in [("+47 912 34 567", "(479) 123-4567"), ("479-123-4567", "+47 912 34 567")] {
        let world = World::new().await;
        store(&world, "first", "phone", stored).await;
        let request = world.erase_by("phone", asked, json!({})).await;
        assert_eq!(world.reason(&request, "Stalled").await, "SubjectNotFound");
        assert_eq!(look_up(&world, "phone", "4791234567").await, "first");

        world.erase("first", json!({})).await;
        world.settle().await;
        let request = world.erase_by("phone", asked, json!({})).await;
        assert_eq!(world.reason(&request, "Stalled").await, "SubjectNotFound", "its marker is as exact");
    }
}

#[tokio::test(start_paused = true)]
async fn every_spelling_of_a_number_or_a_mail_domain_is_the_same_identifier() {
    let phones = ["+44 7700 900123", "+44 (0)7700 900123", "(+44) 7700-900123"];
    let emails = ["zoe@bücher.example", "zoe@xn--bcher-kva.example", "Zoe@BÜCHER。example"];
    for (kind, spellings) in [("phone", phones), ("email", emails)] {
        for stored in spellings {
            let world = World::new().await;
            assert_eq!(store(&world, "zoe", kind, stored).await, 201);
            for asked in spellings {
                assert_eq!(look_up(&world, kind, asked).await, "zoe", "{stored} as {asked}");
                assert_eq!(store(&world, "zoe", kind, asked).await, 200);
                assert_eq!(store(&world, "other", kind, asked).await, 409);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_that_leads_to_two_people_erases_neither() {
    let world = World::new().await;
    world.target("crm").await;
    assert_eq!(store(&world, "kari", "phone", "+47 912 34 567").await, 201);
    assert_eq!(store(&world, "hank", "phone", "(479) 123-4567").await, 201);
    assert_eq!(look_up(&world, "phone", "+4791234567").await, "kari");
    assert_eq!(look_up(&world, "phone", "479.123.4567").await, "hank");
    assert_eq!(look_up(&world, "phone", "4791234567").await, "AMBIGUOUS");
    let request = world.erase_by("phone", "4791234567", json!({})).await;
    world.change(&request, json!({ "allow_missing": true })).await;
    world.settle().await;
    assert_eq!(world.reason(&request, "Stalled").await, "Ambiguous");
    assert_eq!(world.services.with("crm", |crm| crm.calls.len()), 0);

    // In one batch, each number is a request of its own.
    for (id, number) in [("kari", "+47 912 34 567"), ("hank", "(479) 123-4567")] {
        assert_eq!(world.get(&format!("/subjects/{id}")).await["erasure_in_progress"], false);
        world.erase_by("phone", number, json!({ "idempotency_key": "march" })).await;
        assert_eq!(world.get(&format!("/subjects/{id}")).await["erasure_in_progress"], true);
    }
}

#[tokio::test(start_paused = true)]
async fn an_address_under_which_an_earlier_owner_still_has_records_is_ambiguous() {
    let world = World::new().await;
    for (id, purpose) in [("ada", "INVOICES"), ("bob", "NEWS")] {
        world.person(id, &[purpose]).await;
        world.set_email(id, "home@example.com").await;
        world.erase(id, json!({})).await;
        world.settle().await;
    }
    let request = world.erase_by("email", "home@example.com", json!({})).await;
    assert_eq!(world.reason(&request, "Stalled").await, "Ambiguous");
    world.pass(200 * DAY);
    world.settle().await;
    let request = world.erase_by("email", "home@example.com", json!({})).await;
    world.settle().await;
    assert_eq!(world.reason(&request, "Complete").await, "AlreadyErased");
}

#[tokio::test(start_paused = true)]
async fn a_marker_answers_no_lookup_or_export_and_reaches_no_later_life() {
    let (world, email) = (World::new().await, json!({ "type": "email", "value": "ada@example.com" }));
    world.customer("ada", &["ORDERS"]).await;
    world.erase("ada", json!({})).await;
    world.settle().await;
    world.person("ada", &["NEWS"]).await;
    for wait in [0, 30 * DAY] {
        world.pass(wait);
        world.settle().await;
        assert_eq!(look_up(&world, "email", "ada@example.com").await, "SUBJECT_NOT_FOUND");
        assert_eq!(world.send("POST /refs", email.clone()).await.0, 404);
        assert_eq!(world.send("POST /data-requests/export", json!({ "subject_identifier": email })).await.0, 404);
        world.erase_by("email", "ada@example.com", json!({})).await;
        world.settle().await;
        assert_eq!(world.status("GET /subjects/ada/records/news").await, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_received_before_someone_signed_up_with_an_erased_address_is_not_theirs() {
    let world = World::new().await;
    world.customer("ada", &["NEWS"]).await;
    world.erase("ada", json!({})).await;
    world.settle().await;
    world.pass(DAY);
    world.person("ada-2", &["NEWS"]).await;
    world.set_email("ada-2", "ada@example.com").await;
    let request = world.erase_by("email", "ada@example.com", json!({ "received_at": START + HOUR })).await;
    assert_eq!(world.reason(&request, "Stalled").await, "SubjectRecreated");
    assert_eq!(world.status("GET /subjects/ada-2/records/news").await, 200);
}
