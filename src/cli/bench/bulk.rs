//! Work on many records, each at sizes that are ten times apart or more.

use std::time::{Duration, Instant};

use reqwest::Method;
use serde_json::Value;

use super::{
    Bench,
    lab::{Lab, declare, stock},
    load::PURPOSE,
    table,
};
use crate::{
    audit::{ledger::Ledger, verify},
    engine::{jobs, store::control::DocKey},
    model::{period::Period, request::erasure::Erasure, rules::policy::Terms},
    upkeep::sweep::sweep,
};

fn micros_each(started: Instant, items: usize) -> f64 {
    started.elapsed().as_secs_f64() * 1e6 / items as f64
}

pub async fn run(bench: &Bench) -> anyhow::Result<()> {
    table(
        &format!("One subject's records. Delay while erasing: {:?}", bench.delay()),
        "Records | Export, µs a record | Verify, µs an event | Erasure acknowledged, ms | HardDelete, records/s | Store calls a record",
    );
    let mut subjects = Vec::new();
    for records in [10, bench.sized(10_000), bench.sized(100_000)] {
        subjects.push(Big::new(records).await?);
    }
    // The sizes take turns and the best of three counts, since a machine's speed drifts.
    for _ in 0..3 {
        for subject in &mut subjects {
            subject.read().await?;
        }
    }
    for subject in subjects {
        subject.erase(bench.delay()).await?;
    }
    table("A sweep with nothing due", "Records that will expire | Store calls");
    let (lab, mut stocked) = (Lab::new(1).await?, 0);
    declare(lab.engine(), "EXPIRING", Terms { expire_after: Some(Period::days(30)), ..Terms::default() }).await?;
    sweep(lab.engine()).await?;
    for records in [bench.sized(10_000), bench.sized(1_000_000)] {
        while stocked < records {
            stock(lab.engine(), &format!("sweep-{stocked}"), "EXPIRING", bench.sized(1000)).await?;
            stocked += bench.sized(1000);
        }
        // The first moves the sweeper's position up to the present.
        sweep(lab.engine()).await?;
        let before = lab.meter.calls();
        sweep(lab.engine()).await?;
        println!("| {stocked} | {} |", lab.meter.calls() - before);
    }
    Ok(())
}

/// One subject in a store of their own, and the best times so far to export and to verify them.
struct Big {
    lab: Lab,
    records: usize,
    export: f64,
    verify: f64,
}

impl Big {
    async fn new(records: usize) -> anyhow::Result<Self> {
        let lab = Lab::new(1).await?;
        stock(lab.engine(), "big", PURPOSE, records).await?;
        Ledger::default().tick(lab.engine()).await?;
        Ok(Self { lab, records, export: f64::MAX, verify: f64::MAX })
    }

    async fn read(&mut self) -> anyhow::Result<()> {
        let started = Instant::now();
        self.lab.http().drain(Method::GET, "/subjects/big/export", String::new()).await?;
        self.export = self.export.min(micros_each(started, self.records));

        let started = Instant::now();
        let report = verify::verify(self.lab.engine(), Default::default(), |_| {}).await?;
        self.verify = self.verify.min(micros_each(started, report.events as usize));
        Ok(())
    }

    async fn erase(self, delay: Duration) -> anyhow::Result<()> {
        let Self { lab, records, export, verify } = self;
        let (engine, http) = (lab.engine(), lab.http());
        lab.meter.set_delay(delay);
        let (_anchoring, calls, started) = (lab.anchoring(), lab.meter.calls(), Instant::now());
        let reply: Value =
            http.call(Method::DELETE, "/subjects/big?mode=HardDelete", String::new()).await?.json().await?;
        let (acknowledged, id) =
            (started.elapsed().as_secs_f64() * 1000.0, reply["data_request_id"].as_str().unwrap_or_default());
        jobs::drive::<Erasure>(engine, &DocKey::of::<Erasure>("default", id)).await?;
        let (rate, calls) = (1e6 / micros_each(started, records), (lab.meter.calls() - calls) as f64 / records as f64);
        let erasure =
            crate::requests::erasure::find(engine, "default", id).await?.filter(|erasure| erasure.evidence.is_some());
        anyhow::ensure!(
            erasure.is_some_and(|erasure| erasure.counts().purged == records as u64),
            "the erasure did not complete"
        );
        println!("| {records} | {export:.0} | {verify:.1} | {acknowledged:.0} | {rate:.0} | {calls:.3} |");
        Ok(())
    }
}
