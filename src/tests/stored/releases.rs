//! The requests that a release left unfinished go on to their right end. `tests/releases` has each release's data,
//! and `tests/test_releases.py` checks what needs no clock.

use std::{path::Path, process::Command};

use serde_json::{Value, json};

use crate::{
    engine::{
        keys::Root,
        lock,
        store::{Table, embedded::Embedded},
    },
    model::{
        request::Outcome,
        time::{Clock, DAY, Millis, parse_rfc3339},
    },
    tests::world::{SCOPE, World},
};

/// A world with a release's tables and receipts, a minute after they were last written.
pub async fn world_of(release: u32) -> World {
    let folder = tempfile::tempdir().unwrap();
    let archive = files_of(release).join("data.tar.gz");
    assert!(Command::new("tar").arg("-xzf").arg(archive).arg("-C").arg(folder.path()).status().unwrap().success());
    let root = Root::parse_file(&std::fs::read_to_string(folder.path().join("root-key")).unwrap()).unwrap().remove(0);
    let mut world = World::empty(root);
    world.store().create_tables().await.unwrap();
    let kept = Embedded::on_file(&folder.path().join("store.db"), Clock::system()).unwrap();
    for table in Table::ALL.map(Table::name) {
        let scan = json!({ "TableName": format!("efface_{table}") });
        let page: Value = serde_json::from_str(&kept.execute("Scan", scan.to_string().as_bytes()).1).unwrap();
        assert!(page.get("LastEvaluatedKey").is_none(), "{table} is over one page");
        page["Items"].as_array().unwrap().iter().for_each(|row| world.put_row(table, row.clone()));
    }
    for file in folder.path().join("receipts").read_dir().unwrap().map(Result::unwrap) {
        let text = std::fs::read_to_string(file.path()).unwrap();
        lock(&world.receipts.texts).insert(file.file_name().into_string().unwrap(), text);
    }
    let written_at = |row: &Value| row["timestamp"]["N"].as_str().unwrap().parse::<Millis>().unwrap();
    world.go_to(world.rows("audit_events").iter().map(written_at).max().unwrap() + 60_000);
    world.restart().await;
    world
}

fn files_of(release: u32) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/releases/{release}"))
}

/// The path of the request that a release made for a subject.
pub fn request_of(release: u32, subject: &str) -> String {
    let ids: Value = serde_json::from_slice(&std::fs::read(files_of(release).join("requests.json")).unwrap()).unwrap();
    format!("/data-requests/{}", ids[subject].as_str().unwrap())
}

async fn assert_erased(world: &World, subject: &str, purposes: &[&str]) {
    world.settle().await;
    let certificate = world.certificate(&request_of(1, subject)).await;
    assert_eq!((certificate.outcome, certificate.is_final), (Outcome::Erased, true), "{subject}");
    assert_eq!(Vec::from_iter(certificate.erased.keys()), purposes, "{subject}");
    let subject_ref = world.engine.keys.subject_ref(SCOPE, subject);
    let left = json!([world.rows("records"), world.rows("subjects")]).to_string();
    assert!(!left.contains(subject_ref.as_str()), "{subject}");
}

#[tokio::test(start_paused = true)]
async fn the_unfinished_requests_of_release_1_each_end_when_their_time_comes() {
    let world = world_of(1).await;
    let phase = async |subject| world.get(&request_of(1, subject)).await["phase"].take();
    let rows = ["pending", "grace", "previewed", "live"].map(|id| world.services.add_row("crm", Some(id), None));
    assert_erased(&world, "pending", &["NEWS"]).await;
    assert_eq!(world.services.rows("crm"), rows[1..]);
    for (subject, expected) in [
        ("scheduled", "Tombstoned"),
        ("grace", "Suppressed"),
        ("previewed", "Previewed"),
        ("held", "Retained"),
        ("retained", "Retained"),
    ] {
        assert_eq!(phase(subject).await, expected, "{subject}");
    }

    world.ok(&format!("POST {}/confirm", request_of(1, "previewed")), json!({})).await;
    assert_erased(&world, "previewed", &["NEWS"]).await;
    world.pass(29 * DAY);
    world.settle().await;
    assert_eq!(phase("scheduled").await, "Tombstoned");
    world.pass(DAY);
    assert_erased(&world, "scheduled", &["SHOP"]).await;
    assert_eq!(phase("held").await, "Retained");
    world.hold(Some("held"), &[], true).await;
    assert_erased(&world, "held", &["NEWS"]).await;

    world.pass(334 * DAY);
    world.settle().await;
    assert_eq!(phase("grace").await, "Suppressed");
    world.pass(DAY);
    assert_erased(&world, "grace", &["NEWS"]).await;
    world.go_to(parse_rfc3339("2126-12-20T00:00:00Z").unwrap());
    world.settle().await;
    assert_eq!(phase("retained").await, "Retained");
    world.pass(2 * DAY);
    assert_erased(&world, "retained", &["INVOICES", "NEWS"]).await;

    assert_eq!(world.get("/subjects/live/records/invoices").await["version"], 2);
    assert!(world.services.rows("crm").contains(&rows[3]));
    assert_eq!(world.verify().await.faults, []);
}

#[tokio::test(start_paused = true)]
async fn a_grace_period_of_release_1_can_be_cancelled_and_its_receipts_replay_to_no_effect() {
    let world = world_of(1).await;
    let mut receipts = crate::requests::restore::Receipts::default();
    receipts.add_filed(&world.engine, &world.settings.receipts.names().await.unwrap()).await.unwrap();
    assert_eq!((receipts.latest.len(), receipts.rejected.len()), (9, 0));
    for receipt in receipts.latest.values() {
        assert!(
            crate::requests::restore::replay(&world.engine, "operator", receipt, Default::default())
                .await
                .unwrap()
                .is_none()
        );
    }
    world.ok(&format!("POST {}/cancel", request_of(1, "grace")), json!({})).await;
    assert_eq!(world.status("GET /subjects/grace/records/news").await, 200);
}

#[tokio::test(start_paused = true)]
async fn release_1_cannot_read_a_request_that_this_release_has_stored() {
    let world = world_of(1).await;
    let readable = || {
        let requests = world.rows("control").into_iter().filter(|row| row["pk"]["S"] == "request#default");
        let is_readable = |row: &Value| {
            serde_json::from_str::<crate::stored::release_1::Request>(row["body"]["S"].as_str().unwrap()).is_ok()
        };
        requests
            .filter(is_readable)
            .map(|row| format!("/data-requests/{}", row["sk"]["S"].as_str().unwrap()))
            .collect::<Vec<_>>()
    };
    let (before, changed) = (readable(), request_of(1, "pending"));
    assert!(before.contains(&changed));
    world.change(&changed, json!({ "attest_targets": [{ "name": "crm" }] })).await;
    world.erase("live", json!({ "confirm_targets": ["crm"] })).await;
    assert_eq!(readable(), Vec::from_iter(before.into_iter().filter(|request| *request != changed)));
}

#[tokio::test(start_paused = true)]
async fn what_release_1_hashed_is_found_in_every_spelling_and_stays_taken() {
    let world = world_of(1).await;
    for (kind, value, owner) in [
        ("email", "zoë@xn--bcher-kva.example", Some("live")),
        ("phone", "+44 (0)7700 900123", Some("international")),
        ("phone", "202.555.0101", Some("national")),
        ("phone", "+20 2555 0101", None),
    ] {
        let identifier = json!({ "type": kind, "value": value });
        assert_eq!(world.send("POST /lookups", identifier.clone()).await.1["subject_id"].as_str(), owner, "{value}");
        let newcomer = json!({ "subject_id": "newcomer", "identifiers": [identifier] });
        assert_eq!(world.send("POST /subjects", newcomer).await.0, if owner.is_some() { 409 } else { 201 }, "{value}");
    }
}

#[tokio::test(start_paused = true)]
async fn whoever_release_1_was_still_erasing_gets_a_marker_before_their_address_is_taken() {
    let world = world_of(1).await;
    crate::stored::upgrade(&world.engine).await.unwrap();
    let received_at = world.now();
    world.pass(DAY);
    world.person("newcomer", &[]).await;
    world.set_email("newcomer", "pending@example.com").await;
    let request = world.erase_by("email", "pending@example.com", json!({ "received_at": received_at })).await;
    assert_eq!(world.reason(&request, "Stalled").await, "SubjectRecreated");
}
