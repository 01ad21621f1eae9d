//! The register, on a moved clock: deadlines, answers, filters, search and letters.

use http_body_util::BodyExt;
use serde_json::{Value, json};

use crate::{
    engine::jobs,
    model::{request::export::Export, time::DAY, words::letters::Sender},
    requests::register::upkeep,
    tests::{
        stored::releases::{request_of, world_of},
        world::World,
    },
};

impl World {
    /// The references of what a query lists, page by page.
    async fn listed(&self, query: &str) -> Vec<String> {
        let (mut references, mut cursor) = (Vec::new(), String::new());
        loop {
            let page = self.get(&format!("/data-requests?limit=2&{query}{cursor}")).await;
            references.extend(references_in(&page));
            let Some(next) = page["next_cursor"].as_str() else { return references };
            cursor = format!("&cursor={next}");
        }
    }

    async fn access(&self, id: &str, mut fields: Value) -> String {
        fields["subject_identifier"] = json!({ "type": "subject_id", "value": id });
        format!("/data-requests/{}", self.ok("POST /data-requests/export", fields).await["id"].as_str().unwrap())
    }

    pub async fn text(&self, path: &str) -> String {
        let body = self.raw(&format!("GET {path}"), &json!({})).await.into_body();
        String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap()
    }

    async fn found_for(&self, kind: &str, value: &str) -> Vec<String> {
        references_in(&self.ok("POST /data-requests/search", json!({ "type": kind, "value": value })).await)
    }
}

fn references_in(page: &Value) -> Vec<String> {
    page["items"].as_array().unwrap().iter().map(|item| item["reference"].as_str().unwrap_or("-").into()).collect()
}

#[tokio::test(start_paused = true)]
async fn each_filter_lists_its_own_requests_newest_first_and_a_preview_is_never_overdue() {
    let world = World::new().await;
    for id in ["ada", "bob", "cy", "di", "ed"] {
        world.person(id, &["NEWS"]).await;
    }
    world.erase("ada", json!({ "reference": "done", "received_at": "2026-01-05" })).await;
    world.erase("bob", json!({ "reference": "grace", "received_at": "2026-01-10", "grace_period": "90d" })).await;
    world.erase("nobody", json!({ "reference": "stalled", "received_at": "2026-01-20" })).await;
    world.erase("cy", json!({ "reference": "preview", "received_at": "2025-01-01", "confirm_deletion": false })).await;
    world.access("di", json!({ "reference": "#Copy", "received_at": "2026-01-15" })).await;
    world
        .access(
            "ed",
            json!({ "reference": "extended", "received_at": "2026-01-02", "extension_reason": "Much to read" }),
        )
        .await;
    world.settle().await;
    // It is now 16 February.
    world.pass(16 * DAY);
    for (query, expected) in [
        ("state=all", "stalled #Copy grace done extended"),
        ("state=open", "stalled #Copy grace extended"),
        ("state=overdue", "#Copy grace"),
        ("state=stalled", "stalled"),
        ("state=done", "done"),
        ("type=delete", "stalled grace done preview"),
        ("type=export&state=overdue", "#Copy"),
        ("reference=copy", "#Copy"),
        ("received_from=2026-01-05&received_to=2026-01-10", "grace done"),
    ] {
        assert_eq!(world.listed(query).await.join(" "), expected, "{query}");
    }
    upkeep::count_access_requests(&world.engine).await.unwrap();
    let metrics = world.engine.metrics();
    assert_eq!([metrics.access_open.get(), metrics.access_overdue.get()], [2, 1]);
    assert_eq!(world.text("/data-requests?format=csv").await.lines().count(), 6);
    for wrong in ["state=late", "type=x", "received_from=02/10/2026", "received_from=2026-02-01&received_to=2026-01-01"]
    {
        assert_eq!(world.status(&format!("GET /data-requests?{wrong}")).await, 400, "{wrong}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_answer_and_a_late_extension_are_told_and_the_first_certificate_is_the_answer() {
    let world = World::new().await;
    for (id, purpose) in [("late", "NEWS"), ("kept", "INVOICES"), ("slow", "ORDERS")] {
        world.person(id, &[purpose]).await;
    }
    let late = world.erase("late", json!({ "received_at": "2025-12-30" })).await;
    let (kept, slow) = (world.erase("kept", json!({})).await, world.erase("slow", json!({})).await);
    assert_eq!(world.get(&slow).await["on_time"], Value::Null);
    world.settle().await;
    let answered = world.get(&late).await;
    assert_eq!(answered["on_time"], false);
    assert_eq!(answered["warnings"], json!(["It was answered late, on 2026-01-31. The deadline was 2026-01-30."]));

    let first = world.get(&kept).await["answered_at"].take();
    world.pass(29 * DAY);
    let extended = world.change(&slow, json!({ "extension_reason": "Orders" })).await;
    assert!(extended["warnings"][0].as_str().unwrap().contains("after the first month had ended on 2026-02-28"));
    world.pass(200 * DAY);
    world.settle().await;
    assert!(world.certificate(&kept).await.is_final);
    let kept = world.get(&kept).await;
    assert_eq!((&kept["answered_at"], &kept["on_time"]), (&first, &json!(true)));
}

#[tokio::test(start_paused = true)]
async fn an_access_request_is_answered_by_a_whole_download_or_by_hand_and_stays_in_the_register() {
    let world = World::new().await;
    world.customer("ada", &["NEWS"]).await;
    let copy = world.access("ada", json!({ "reference": "T-1" })).await;
    // Requests of the same millisecond have no order.
    world.pass(1);
    let by_post = world.access("ada", json!({})).await;
    let link = async |request: &str| world.get(request).await["download_url"].as_str().unwrap().to_owned();
    let first_link = link(&copy).await;
    drop(world.raw(&format!("GET {first_link}"), &json!({})).await);
    assert_eq!(world.get(&copy).await["state"], "open");

    world.pass(3 * DAY);
    world.ok(&format!("POST {copy}/renew"), json!({})).await;
    assert_eq!(world.status(&format!("GET {first_link}")).await, 410);
    assert_eq!(world.get(&link(&copy).await).await["complete"], true);
    assert_eq!(world.get(&copy).await["on_time"], true);

    world.pass(40 * DAY);
    assert_eq!(world.reason(&by_post, "DeadlineAtRisk").await, "Overdue");
    let closed = world.ok(&format!("POST {by_post}/close"), json!({ "note": "Posted to ada@example.com" })).await;
    assert!(closed["on_time"] == false && !closed.to_string().contains("ada@"), "{closed}");
    assert_eq!(world.send(&format!("PATCH {by_post}"), json!({ "extension_reason": "Too late" })).await.0, 400);

    world.erase("ada", json!({ "reference": "for ADA@example.com", "mode": "HardDelete" })).await;
    world.settle().await;
    assert_eq!(world.status(&format!("POST {copy}/renew")).await, 404);
    world.pass(400 * DAY);
    world.settle().await;
    for key in jobs::due::<Export>(&world.engine, |_| true).await.unwrap() {
        jobs::drive::<Export>(&world.engine, &key).await.unwrap();
    }
    assert!(!json!(world.rows("control")).to_string().contains("Posted to"));
    for (kind, value) in [("email", "Ada@Example.com"), ("subject_id", "ada")] {
        assert_eq!(world.found_for(kind, value).await, ["for [removed]", "-", "T-1"]);
    }
    assert!(world.found_for("email", "bob@example.com").await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn the_requests_of_release_1_are_entered_without_being_rewritten() {
    let world = world_of(1).await;
    let requests = || {
        let mut rows = world.rows("control");
        rows.retain(|row| row["pk"]["S"] == "request#default");
        rows
    };
    let before = requests();
    let ids = async |query: &str| {
        let page = world.get(&format!("/data-requests?limit=1000&{query}")).await;
        Vec::from_iter(
            page["items"]
                .as_array()
                .unwrap()
                .iter()
                .map(|item| format!("/data-requests/{}", item["id"].as_str().unwrap())),
        )
    };
    assert_eq!(ids("type=delete").await.len(), before.len());
    assert!(ids("state=open").await.contains(&request_of(1, "grace")));
    assert!(!ids("state=all").await.contains(&request_of(1, "previewed")));
    assert_eq!(requests(), before);
    world.pass(400 * DAY);
    assert_eq!(ids("state=overdue&type=export").await, [] as [&str; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_restore_keeps_an_erasures_ticket_its_extension_and_its_date_of_answer() {
    let mut world = World::new().await;
    world.customer("ada", &["NEWS"]).await;
    let backup = world.backup();
    let request = world.erase("ada", json!({ "reference": "T-7", "extension_reason": "Many stores" })).await;
    world.settle().await;
    let before = world.get(&request).await;
    world.pass(200 * DAY);
    world.restore(&backup).await;
    world.settle().await;
    let after = world.get(&request).await;
    assert_ne!(after["evidence"], before["evidence"]);
    for field in ["reference", "deadline", "answered_at", "on_time"] {
        assert_eq!(after[field], before[field], "{field}");
    }
    assert_eq!(world.listed("state=done&reference=T-7").await, ["T-7"]);
}

#[tokio::test(start_paused = true)]
async fn a_letter_is_given_only_while_it_is_true() {
    let world =
        World::with(|settings| settings.sender = Sender::new(Some("Example Shop"), Some("dpo@shop.example"))).await;
    world.customer("ada", &["NEWS", "INVOICES"]).await;
    let request = world.erase("ada", json!({ "grace_period": "1d", "reference": "T-9" })).await;
    let letters = async || {
        let mut given = Vec::new();
        for kind in ["received", "extended", "interim", "done"] {
            given.extend(
                (world.raw(&format!("GET {request}/letters/{kind}"), &json!({})).await.status() == 200).then_some(kind),
            );
        }
        given
    };
    assert_eq!(letters().await, ["received"]);
    world.change(&request, json!({ "extension_reason": "We have\n\nmany systems" })).await;
    let extended = world.text(&format!("{request}/letters/extended")).await;
    assert!(
        extended.contains("The reason is: We have many systems.") && extended.contains("by 30 April 2026"),
        "{extended}"
    );

    world.pass(DAY);
    world.settle().await;
    assert_eq!(letters().await, ["interim"]);
    let interim = world.text(&format!("{request}/letters/interim")).await;
    let (body, footnote) = interim.split_once("\n--\n").unwrap();
    for part in [
        "Example Shop\ndpo@shop.example",
        "Our reference: T-9",
        "On 31 January 2026 we received",
        "- NEWS (1 record).",
        "INVOICES (1 record). This is kept until 19 August 2026. The reason: Tax law.",
        "backups",
        "right to complain",
    ] {
        assert!(body.contains(part), "{part} is not in: {body}");
    }
    let subject_ref = world.get(&request).await["subject_ref"].take();
    assert!(footnote.contains(subject_ref.as_str().unwrap()) && !body.contains(subject_ref.as_str().unwrap()));

    world.pass(200 * DAY);
    world.settle().await;
    assert_eq!(letters().await, ["done"]);
    assert!(!world.text(&format!("{request}/letters/done")).await.contains("have to keep"));
}
