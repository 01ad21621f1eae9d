//! Single operations: what they cost, and how fast they are beside the references.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt, future::join_all, stream};

use super::{
    Bench,
    lab::Lab,
    load::{Action, Http, Measured, Subject, Workload, drive},
    reference::Bare,
    table,
};
use crate::audit::ledger::Ledger;

/// Dollars for a million units, on demand.
const WRITE_PRICE: f64 = 0.625;
const READ_PRICE: f64 = 0.125;

pub async fn create_all(http: &Http, subjects: usize) -> anyhow::Result<()> {
    stream::iter(0..subjects).map(|n| http.create(n)).buffer_unordered(16).try_collect().await
}

pub struct Stocked {
    lab: Lab,
    floor: Bare,
    subjects: usize,
}

impl Stocked {
    pub async fn new(subjects: usize) -> anyhow::Result<Self> {
        let lab = Lab::new(3).await?;
        create_all(lab.http(), subjects).await?;
        Ledger::default().tick(lab.engine()).await?;
        Ok(Self { floor: Bare::new(&lab.meter, subjects).await?, lab, subjects })
    }

    /// Write and read units so far, as the store has reported them.
    fn units(&self) -> [f64; 2] {
        [true, false]
            .map(|write| self.lab.replicas.iter().map(|(engine, _)| engine.metrics().capacity(write, 0.0)).sum())
    }

    fn units_since(&self, before: [f64; 2], operations: f64) -> String {
        let [write, read] = [0, 1].map(|kind| (self.units()[kind] - before[kind]) / operations);
        format!("{write:.2} | {read:.2} | {:.2}", write * WRITE_PRICE + read * READ_PRICE)
    }

    /// Every operation is on another subject, which is the ledger's worst case.
    pub async fn cost(&self) -> anyhow::Result<()> {
        table(
            "Cost of an operation, with the ledger",
            "Operation | Round trips in sequence | Write units | Read units | $ a million",
        );
        let (meter, subjects) = (&self.lab.meter, self.subjects.min(300));
        meter.set_delay(Duration::from_millis(5));
        for (name, replica, action) in [
            ("get", 0, Action::Get),
            ("put", 0, Action::Put),
            ("get, on a replica that first meets the subject", 1, Action::Get),
            ("put, on a replica that first meets the subject", 2, Action::Put),
            ("get, after another replica's put", 0, Action::Get),
            ("delete", 0, Action::Delete),
            ("put, after another replica's delete", 1, Action::Put),
        ] {
            let ((engine, http), mut ledger, mut waves) = (&self.lab.replicas[replica], Ledger::default(), Vec::new());
            ledger.tick(engine).await?;
            engine.rules("default").await?;
            let units = self.units();
            for subject in 0..subjects {
                let before = meter.waves();
                http.act(action, subject).await?;
                waves.push(meter.waves() - before);
            }
            ledger.tick(engine).await?;
            println!(
                "| {name} | {} | {} |",
                waves.iter().max().unwrap_or(&0),
                self.units_since(units, subjects as f64)
            );
        }
        meter.set_delay(Duration::ZERO);
        Ok(())
    }

    pub async fn compare(&self, clients: u64, delay: Duration, time: Duration) -> anyhow::Result<()> {
        table(
            &format!("Clients: {clients}. Delay on each store call: {delay:?}"),
            "Workload | Operations/s | p50 ms | p99 ms | Errors | Write units | Read units | $ a million | Floor /s | Floor p50 \
             | Step by step /s | Step by step p50 | Rate / floor | p50 / floor | p50 / step by step",
        );
        create_all(self.lab.http(), self.subjects).await?;
        let mut ledger = Ledger::default();
        ledger.tick(self.lab.engine()).await?;
        self.lab.meter.set_delay(delay);
        let mut stepping = self.floor.clone();
        stepping.step_by_step = true;
        let turns = (time.as_secs() as u32).max(1);
        for workload in Workload::all(self.subjects) {
            let (units, [mut ours, mut floor, mut steps]) = (self.units(), <[Measured; 3]>::default());
            // They take turns of a second, so that a machine whose speed drifts favours none.
            for _ in 0..turns {
                ours.add(drive(Arc::new(self.lab.http().clone()), &workload, clients, time / turns).await);
                let started = Instant::now();
                ledger.tick(self.lab.engine()).await?;
                ours.took += started.elapsed();
                floor.add(drive(Arc::new(self.floor.clone()), &workload, clients, time / turns).await);
                steps.add(drive(Arc::new(stepping.clone()), &workload, clients, time / turns).await);
            }
            let cost = self.units_since(units, ours.operations());
            let [p50, floor_p50, steps_p50] = [&ours, &floor, &steps].map(|measured| measured.millis(50));
            println!(
                "| {} | {:.0} | {p50:.1} | {:.1} | {} | {cost} | {:.0} | {floor_p50:.1} | {:.0} | {steps_p50:.1} | {:.2} | {:.2} | {:.2} |",
                workload.name,
                ours.rate(),
                ours.millis(99),
                ours.errors,
                floor.rate(),
                steps.rate(),
                ours.rate() / floor.rate(),
                p50 / floor_p50,
                p50 / steps_p50,
            );
        }
        self.lab.meter.set_delay(Duration::ZERO);
        Ok(())
    }

    pub async fn hot(&self, delay: Duration, time: Duration) -> anyhow::Result<()> {
        table(
            &format!("One subject, 50% reads. Delay: {delay:?}"),
            "Clients on each replica | Operations/s on each | Worst p99 ms | Errors",
        );
        let (workload, _anchoring) = (Workload::reading(50, 1, false), self.lab.anchoring());
        self.lab.meter.set_delay(delay);
        for clients in [&[1][..], &[64], &[22, 21, 21]] {
            let runs = clients
                .iter()
                .zip(&self.lab.replicas)
                .map(|(clients, (_, http))| drive(Arc::new(http.clone()), &workload, *clients, time));
            let runs = join_all(runs).await;
            let rates: Vec<u64> = runs.iter().map(|run| run.rate() as u64).collect();
            let p99 = runs.iter().map(|run| run.millis(99)).fold(0.0, f64::max);
            println!("| {clients:?} | {rates:?} | {p99:.0} | {} |", runs.iter().map(|run| run.errors).sum::<usize>());
        }
        self.lab.meter.set_delay(Duration::ZERO);
        Ok(())
    }
}

pub async fn remote(bench: &Bench, time: Duration, http: Http) -> anyhow::Result<()> {
    let subjects = bench.sized(10_000);
    for clients in [1, 64] {
        create_all(&http, subjects).await?;
        table(&format!("Clients: {clients}"), "Workload | Operations/s | p50 ms | p99 ms | Errors");
        let mut hot = Workload::reading(50, 1, false);
        hot.name = "one subject, 50% reads".into();
        for workload in [hot].into_iter().chain(Workload::all(subjects)) {
            let run = drive(Arc::new(http.clone()), &workload, clients, time).await;
            println!(
                "| {} | {:.0} | {:.1} | {:.1} | {} |",
                workload.name,
                run.rate(),
                run.millis(50),
                run.millis(99),
                run.errors
            );
        }
    }
    Ok(())
}
