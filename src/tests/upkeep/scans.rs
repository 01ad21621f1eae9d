//! Scans in segments: shared between replicas, resumed after a crash, and never in the way.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use serde_json::{Value, json};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::{
    audit::{ledger::Ledger, recent::verify_new_commits, rounds},
    doors::service,
    engine::{
        scans::{CLAIM_LASTS, SegmentJob},
        store::{Table, trail},
    },
    model::{
        scan::ScanProgress,
        time::{DAY, HOUR},
    },
    requests::restore::doctor::{Observer, Place, Treatment, examine},
    rules::{PolicyPass, PolicyScan, PolicyState},
    tests::{
        background::{drain, sweep_due, verify_a_round},
        network::Faults,
        world::{Replica, SCOPE, START, World, terms},
    },
    upkeep::sweep::{ask_for_full_pass, sweep, swept_until},
};

const PEOPLE: u64 = 24;

/// Each has a session.
async fn stocked(segments: u16) -> World {
    let world = World::with(|settings| settings.scan_segments = segments).await;
    for n in 0..PEOPLE {
        world.person(&format!("person-{n}"), &["SESSIONS"]).await;
    }
    world
}

/// Pages have a row or two, and each call takes this long at most.
fn slow(latency_ms: u64) -> Faults {
    Faults { partial: 1.0, latency_ms, ..Faults::default() }
}

fn rows_read_by(replica: &Replica) -> u64 {
    let metrics = replica.engine.metrics().render();
    let counts = metrics.lines().filter(|line| line.starts_with("efface_scan_rows_total"));
    counts.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

fn trail_row(world: &World, id: &str, seq: u64) -> Value {
    let (subject, seq) = (world.engine.keys.subject_ref(SCOPE, id), seq.to_string());
    let mut rows = world.rows("audit_events").into_iter();
    rows.find(|row| row["subject_id"]["S"] == subject.as_str() && row["seq"]["N"] == seq).unwrap()
}

#[tokio::test(start_paused = true)]
async fn any_number_of_segments_verifies_every_event_once_and_finds_the_same_faults() {
    for segments in [1, 3, 16] {
        let world = stocked(segments).await;
        Ledger::default().tick(&world.engine).await.unwrap();
        for n in 0..20 {
            world.get(&format!("/subjects/person-{n}")).await;
            Ledger::default().tick(&world.engine).await.unwrap();
        }
        world.network.set(slow(0));
        // Four events for each person and two for each read, and one for each policy in the scope's own trail.
        let report = world.verify().await;
        assert_eq!((report.trails, report.events, report.ledger_links), (PEOPLE + 1, 4 * PEOPLE + 2 * 20 + 4, 21));
        assert_eq!(report.faults, []);

        world.delete_row("audit_events", &trail_row(&world, "person-1", 1));
        world.delete_row("audit_events", &trail_row(&world, "person-2", 3));
        world.delete_row("audit_events", &trail_row(&world, "person-3", 5));
        let link = world.rows("control").into_iter().find(|row| row["sk"]["S"] == format!("{:020}", 7));
        world.delete_row("control", &link.unwrap());
        for report in [world.verify().await, verify_a_round(&world.engine).await] {
            // The second row was anchored, so it is missed twice.
            let mut places = Vec::from_iter(report.faults.iter().map(|fault| fault.seq));
            places.sort();
            assert_eq!(places, [1, 3, 3, 5, 7], "{report:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_round_finds_a_row_whose_mac_is_right_and_whose_hash_is_not() {
    let world = stocked(3).await;
    let (engine, keys) = (&world.engine, &world.engine.keys);
    let mut commit = engine.store.head(keys, &keys.subject_ref(SCOPE, "person-0")).await.unwrap().unwrap();
    world.delete_row("audit_events", &trail_row(&world, "person-0", commit.seq));
    commit.timestamp += 1;
    assert!(engine.write(&[trail::claim(keys, &commit)]).await.unwrap());
    assert_eq!(verify_a_round(engine).await.fault_count, 1);
}

#[tokio::test(start_paused = true)]
async fn a_round_is_shared_between_replicas_and_keeps_to_its_rate() {
    let mut world = stocked(4).await;
    world.settings.verify_rate = 1;
    fastrand::seed(1);
    world.network.set(slow(5));
    let (mut replicas, mut workers, started) = (Vec::new(), JoinSet::new(), Instant::now());
    rounds::advance(&world.engine).await.unwrap();
    for _ in 0..2 {
        let replica = world.replica(0).await;
        workers.spawn(service::work_on_scans(replica.engine.clone()));
        replicas.push(replica);
        sleep(Duration::from_secs(1)).await;
    }
    while rounds::advance(&world.engine).await.unwrap().is_none() {
        sleep(Duration::from_secs(1)).await;
    }
    let read = Vec::from_iter(replicas.iter().map(rows_read_by));
    assert!(read.iter().all(|rows| *rows > 0) && read.iter().sum::<u64>() == 2 * PEOPLE + 4, "{read:?}");
    // No rest follows a segment's last page.
    assert!(started.elapsed().as_secs() >= 4 * PEOPLE - 4 * 4, "{:?}", started.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_policy_edit_goes_on_from_where_its_worker_died_and_needs_no_leader() {
    let (world, longer) = (stocked(2).await, terms(5, Some("20d"), None));
    world.policy("SESSIONS", longer.clone(), "").await;
    world.pass(5000);
    drain::<PolicyScan>(&world.engine).await.unwrap();
    world.network.set(slow(0));
    let (doomed, heir) = (world.replica(0).await, world.replica(0).await);
    doomed.link.calls_left.store(60, Relaxed);
    let _ = drain::<SegmentJob<PolicyPass>>(&doomed.engine).await;
    world.pass(2000);
    drain::<PolicyScan>(&world.engine).await.unwrap();
    let PolicyState::Rescheduling { progress, .. } = world.policy("SESSIONS", longer.clone(), "").await else {
        panic!()
    };
    assert!((1..PEOPLE).contains(&progress.rows) && progress.estimated_rows == Some(PEOPLE), "{progress:?}");

    heir.stop_leading();
    world.pass(CLAIM_LASTS);
    drain::<SegmentJob<PolicyPass>>(&heir.engine).await.unwrap();
    assert_eq!(rows_read_by(&heir), PEOPLE - progress.rows);
    drain::<PolicyScan>(&world.engine).await.unwrap();
    assert_eq!(world.policy("SESSIONS", longer, "").await, PolicyState::InForce);
    let due_at = (START + 20 * DAY).to_string();
    assert!(world.rows("records").iter().all(|row| row["purge_due_at"]["N"] == due_at));
}

#[tokio::test(start_paused = true)]
async fn a_pass_that_nobody_works_on_delays_no_purge_and_one_without_the_lead_purges_nothing() {
    let world = stocked(4).await;
    sweep_due(&world.engine).await.unwrap();
    world.pass(30 * DAY);
    world.person("ada", &["NEWS"]).await;
    world.ok("DELETE /subjects/ada/records/news", json!({})).await;
    assert_eq!(sweep(&world.engine).await.unwrap().purged, 1);
    assert_eq!(swept_until(&world.engine).await.unwrap(), Some(START - HOUR));

    let standby = world.replica(0).await;
    standby.stop_leading();
    let _ = tokio::time::timeout(Duration::from_secs(60), service::work_on_scans(standby.engine.clone())).await;
    assert_eq!((rows_read_by(&standby), world.rows("records").len() as u64), (PEOPLE, PEOPLE));
    assert_eq!(sweep_due(&world.engine).await.unwrap(), PEOPLE);
    assert_eq!(swept_until(&world.engine).await.unwrap(), Some(START + 30 * DAY - HOUR));
}

#[tokio::test(start_paused = true)]
async fn a_throttled_scan_backs_off_and_leaves_the_retry_budget_alone() {
    let world = stocked(16).await;
    ask_for_full_pass(&world.engine).await.unwrap();
    sweep(&world.engine).await.unwrap();
    world.network.set(Faults { throttled_scans: true, ..Faults::default() });
    let work =
        |seconds| tokio::time::timeout(Duration::from_secs(seconds), service::work_on_scans(world.engine.clone()));
    let calls_before = world.link.calls_left.load(Relaxed);
    let _ = work(300).await;
    let calls = calls_before - world.link.calls_left.load(Relaxed);
    assert!(calls < 300 * 10, "{calls}");
    assert_eq!((0..100).filter(|_| world.engine.store.may_retry()).count(), 100);
    world.network.set(Faults::default());
    let _ = work(130).await;
    assert_eq!(rows_read_by(&world), PEOPLE);
}

#[tokio::test(start_paused = true)]
async fn a_scan_rests_when_another_call_of_its_replica_was_throttled() {
    let world = stocked(1).await;
    let (engine, keys) = (&world.engine, &world.engine.keys);
    ask_for_full_pass(engine).await.unwrap();
    sweep(engine).await.unwrap();
    world.network.set(Faults { throttled: 1.0, ..Faults::default() });
    assert!(engine.store.head(keys, &keys.subject_ref(SCOPE, "person-0")).await.is_err());
    world.network.set(Faults::default());
    let _worker = tokio::spawn(service::work_on_scans(engine.clone()));
    sleep(Duration::from_millis(900)).await;
    assert_eq!(rows_read_by(&world), 0);
    sleep(Duration::from_secs(10)).await;
    assert_eq!(rows_read_by(&world), PEOPLE);
}

#[tokio::test(start_paused = true)]
async fn tampering_with_a_new_commit_shows_without_a_round_and_stays_until_one_finds_it_mended() {
    let world = stocked(2).await;
    let (engine, faults) = (&world.engine, || world.engine.metrics().audit_faults.get());
    Ledger::default().tick(engine).await.unwrap();
    verify_new_commits(engine).await.unwrap();
    for id in ["person-0", "person-0", "person-0", "person-1", "person-2"] {
        world.get(&format!("/subjects/{id}")).await;
    }
    Ledger::default().tick(engine).await.unwrap();
    // The first is not the row that was anchored.
    let rows = [trail_row(&world, "person-0", 5), trail_row(&world, "person-1", 5)];
    rows.iter().for_each(|row| world.delete_row("audit_events", row));
    let report = verify_new_commits(engine).await.unwrap();
    assert_eq!((report.anchors, report.fault_count, faults()), (3, 2, 2));
    assert_eq!((verify_new_commits(engine).await.unwrap().anchors, faults()), (0, 2));

    rows.into_iter().for_each(|row| world.put_row("audit_events", row));
    world.pass(1000);
    assert_eq!((verify_a_round(engine).await.fault_count, faults()), (0, 0));
}

/// Keeps the place after each page.
#[derive(Default)]
struct Places(Vec<String>);

impl Observer for Places {
    fn after_page(&mut self, _: Table, _: ScanProgress, place: &Place) {
        self.0.push(json!(place).to_string());
    }
}

#[tokio::test(start_paused = true)]
async fn doctor_finds_the_same_from_wherever_it_is_resumed() {
    let world = stocked(3).await;
    world.rows("subjects").iter().step_by(8).for_each(|row| world.delete_row("subjects", row));
    world.network.set(slow(0));
    let run = async |place: Option<Place>, places: &mut Places| {
        json!(examine(&world.engine, Default::default(), Treatment::LookOnly, place, places).await.unwrap().findings)
    };
    let mut places = Places::default();
    let whole = run(None, &mut places).await;
    assert_eq!(whole.as_array().unwrap().iter().filter(|finding| finding["kind"] == "orphaned").count(), 3);
    for place in places.0.iter().step_by(9) {
        assert_eq!(run(serde_json::from_str(place).unwrap(), &mut Places::default()).await, whole);
    }
    let mut rest = Places::default();
    run(serde_json::from_str(places.0.last().unwrap()).unwrap(), &mut rest).await;
    assert!(rest.0.is_empty());
}
