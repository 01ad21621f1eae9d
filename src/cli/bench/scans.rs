//! The controller's scans with one segment and with 16, and the check of new commits in two sizes of store.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::value::RawValue;
use tokio::{task::JoinSet, time::sleep};

use super::{
    Bench,
    lab::{Kept, Lab, declare},
    load::{Action, Subject, subject_id, value},
    operations::create_all,
    table,
};
use crate::{
    audit::{ledger::Ledger, recent::verify_new_commits, rounds},
    doors::service,
    engine::{Engine, jobs::work, rules::SETTLES_IN, store::trail},
    model::{evidence::event::Commit, period::Period, rules::policy::Terms},
    records::import::{Import, NewRecord, Row, Window},
    rules::{PolicyScan, PolicyState},
};

/// About what a page of a scan takes on DynamoDB.
const DELAY: Duration = Duration::from_millis(30);
const SEGMENTS: [u16; 2] = [1, 16];
const EXPIRING: &str = "EXPIRING";

pub async fn run(bench: &Bench) -> anyhow::Result<()> {
    table(&format!("Scans. Delay: {DELAY:?}"), "Work | Size | 1 segment, s | 16 segments, s | Times as fast");
    let print = |work: &str, size: String, [one, many]: [f64; 2]| {
        println!("| {work} | {size} | {one:.1} | {many:.1} | {:.1} |", one / many);
    };
    let (subjects, mut edits) = (bench.sized(10_000), Vec::new());
    let lab = stocked(subjects, 10).await?;
    for ((engine, _), days) in lab.replicas.iter().zip([60, 30]) {
        edits.push(shorten_policy(engine, days).await?);
    }
    let size = format!("{} records", 10 * subjects);
    print("A policy edit: counting", size.clone(), [edits[0].0, edits[1].0]);
    print("A policy edit: rescheduling every record", size.clone(), [edits[0].1, edits[1].1]);
    print("A policy edit: both", size, [0, 1].map(|run| edits[run].0 + edits[run].1));

    let subjects = bench.sized(100_000);
    let lab = stocked(subjects, 1).await?;
    let times = [verify_a_round(&lab.replicas[0].0).await?, verify_a_round(&lab.replicas[1].0).await?];
    print("A round of verification", format!("{subjects} trails"), times);
    drop(lab);
    new_commits(bench).await
}

fn expiring_after(days: u32) -> Terms {
    Terms { expire_after: Some(Period::days(days)), ..Terms::default() }
}

/// It has a replica for each number of segments. The store is on a file, since in memory SQLite goes through all of its
/// pages after many a commit, which would take a quarter of the time at this size.
async fn stocked(subjects: usize, records: usize) -> anyhow::Result<Lab> {
    let lab = Lab::with(Kept::OnFile, SEGMENTS.len(), |number, settings| {
        settings.scan_segments = SEGMENTS[number];
        settings.verify_rate = u32::MAX;
    });
    let (lab, value, mut ledger) = (lab.await?, RawValue::from_string(value())?, Ledger::default());
    let engine = lab.engine();
    declare(engine, EXPIRING, expiring_after(90)).await?;
    let row = |n: usize| {
        let (record_key, purpose) = (format!("record-{}", n % records), EXPIRING.into());
        let record = NewRecord { record_key, purpose, value: value.clone(), created_at: None, updated_at: None };
        Row { line: 0, subject_id: subject_id(n / records), identifiers: vec![], residency: None, record: Some(record) }
    };
    let mut import = Import::start(engine, &engine.system("default"), false).await?;
    for numbers in Vec::from_iter(0..subjects * records).chunks(200 * records) {
        import.take(Window { rows: numbers.iter().copied().map(row).collect(), bad_rows: vec![] }).await?;
        ledger.tick(engine).await?;
    }
    lab.meter.set_delay(DELAY);
    Ok(lab)
}

fn working(engine: &Engine) -> JoinSet<()> {
    let mut workers = JoinSet::new();
    workers.spawn(service::work_on_scans(engine.clone()));
    workers.spawn(work::<PolicyScan>(engine.clone()));
    workers.spawn(service::anchor(engine.clone(), Ledger::default(), Default::default()));
    workers
}

/// The seconds to count and to reschedule, without the wait for every replica to see the edit.
async fn shorten_policy(engine: &Engine, days: u32) -> anyhow::Result<(f64, f64)> {
    let (_workers, state) = (working(engine), async || declare(engine, EXPIRING, expiring_after(days)).await);
    let started = Instant::now();
    while matches!(state().await?, PolicyState::Assessing { .. }) {}
    let counting = started.elapsed().as_secs_f64();
    sleep(Duration::from_millis(SETTLES_IN.unsigned_abs())).await;
    engine.wake_workers();
    let started = Instant::now();
    while state().await? != PolicyState::InForce {}
    Ok((counting, started.elapsed().as_secs_f64()))
}

async fn verify_a_round(engine: &Engine) -> anyhow::Result<f64> {
    let (_workers, started) = (working(engine), Instant::now());
    loop {
        if let Some(report) = rounds::advance(engine).await? {
            ensure!(report.fault_count == 0 && report.anchors > 0, "the round did not verify the store");
            return Ok(started.elapsed().as_secs_f64());
        }
        sleep(Duration::from_millis(100)).await;
    }
}

/// The old commits are copies of a real one, ten in a trail. The first of each is anchored.
async fn new_commits(bench: &Bench) -> anyhow::Result<()> {
    table(
        &format!("Verifying 1,000 new commits of 300 subjects. Delay: {DELAY:?}"),
        "Among | Median of five, ms | Store calls",
    );
    let (lab, mut ledger, mut stocked) = (Lab::new(1).await?, Ledger::default(), 0);
    let engine = lab.engine();
    create_all(lab.http(), 300).await?;
    let original = engine.store.head(&engine.keys, &engine.keys.subject_ref("default", &subject_id(0))).await?;
    let original = original.context("a subject has no trail")?;
    for commits in [bench.sized(100_000), bench.sized(1_000_000)] {
        for numbers in Vec::from_iter(stocked..commits).chunks(100) {
            let copy = |n: &usize| {
                let subject_ref = engine.keys.subject_ref("default", &format!("old-{}", n / 10));
                let commit = Commit { subject_ref, seq: 1 + 2 * (n % 10) as u64, ..original.clone() };
                engine.note_advanced(&Commit { seq: 1, ..commit.clone() });
                trail::claim(&engine.keys, &commit)
            };
            ensure!(engine.write(&Vec::from_iter(numbers.iter().map(copy))).await?, "a copy was refused");
        }
        stocked = commits;
        ledger.tick(engine).await?;
        verify_new_commits(engine).await?;

        let (mut times, mut calls) = (Vec::new(), 0);
        for _ in 0..5 {
            let reads = stream::iter(0..1000).map(|n| lab.http().act(Action::Get, n % 300));
            reads.buffer_unordered(16).try_collect::<()>().await?;
            ledger.tick(engine).await?;
            lab.meter.set_delay(DELAY);
            let (before, started) = (lab.meter.calls(), Instant::now());
            let report = verify_new_commits(engine).await?;
            times.push(started.elapsed().as_millis());
            calls = lab.meter.calls() - before;
            lab.meter.set_delay(Duration::ZERO);
            ensure!((report.events, report.fault_count) == (2000, 0), "the new commits were not all verified");
        }
        times.sort();
        println!("| {commits} | {} | {calls} |", times[2]);
    }
    Ok(())
}
