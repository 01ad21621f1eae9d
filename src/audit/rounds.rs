//! The controller's rounds: it verifies every trail at a bounded rate, and trims those that are sound.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    trim,
    verify::{Report, Selection, Verifier},
};
use crate::{
    engine::Engine,
    model::{
        error::Result,
        names::SubjectRef,
        time::{Millis, SECOND},
    },
    store::{
        Position,
        control::{Doc, Document},
    },
};

/// Stored, so that a round goes on from where it was after a restart.
#[derive(Default, Serialize, Deserialize)]
pub struct Round {
    /// The last whole round, and when it ended.
    pub last: Option<(Millis, Report)>,
    position: Option<Position>,
    last_trail: Option<SubjectRef>,
    so_far: Report,
}

impl Document for Round {
    const KIND: &'static str = "patrol";
}

pub async fn state(engine: &Engine) -> Result<Doc<Round>> {
    Ok(engine.doc("all", "trails").await?.unwrap_or_else(|| Doc::new("all", "trails", Round::default())))
}

/// Verifies the next part of the store, at about `rate` events a second. Gives the report when a round ends.
pub async fn advance(engine: &Engine, rate: u32) -> Result<Option<Report>> {
    let mut doc = state(engine).await?;
    let round = &mut doc.body;
    let work = |report: &Report| report.events + report.anchors + 10 * (report.trails + report.ledger_links);
    let mut paid = work(&round.so_far);
    let mut pace = |report: &Report| {
        let owed = Duration::from_secs(work(report) - paid) / rate.max(1);
        if owed < Duration::from_millis(50) {
            return Duration::ZERO;
        }
        paid = work(report);
        owed
    };
    let report = std::mem::take(&mut round.so_far);
    let mut verifier = Verifier { engine, selection: Selection::default(), report, pace: &mut pace };
    let page = engine.store.scan_trails(round.position.take()).await?;
    for subject in page.items {
        if round.last_trail.replace(subject.clone()).as_ref() == Some(&subject) {
            continue;
        }
        let faults = verifier.report.fault_count;
        verifier.trail(&subject).await?;
        // Trimming a trail would wipe out the traces of what was done to it.
        let suspect = round
            .last
            .iter()
            .flat_map(|(_, last)| &last.faults)
            .any(|fault| fault.subject_ref.as_ref() == Some(&subject));
        if verifier.report.fault_count == faults
            && !suspect
            && let Err(error) = trim::trim(engine, &subject).await
        {
            tracing::warn!(subject_ref = %subject, %error, "cannot trim a trail");
        }
    }
    let finished = page.next.is_none();
    if finished {
        verifier.ledger().await?;
    }
    let mut report = verifier.report;
    report.faults.truncate(100);
    let earlier = round.last.as_ref().filter(|_| !finished).map_or(0, |(_, last)| last.fault_count);
    engine.metrics().audit_faults.set(report.fault_count.max(earlier) as i64);
    if finished {
        *round = Round { last: Some((engine.now(), report.clone())), ..Round::default() };
        if report.fault_count == 0 {
            trim::trim_ledger(engine).await?;
        }
    } else {
        (round.position, round.so_far) = (page.next, report.clone());
    }
    engine.metrics().last_verified.set(round.last.as_ref().map_or(0, |(at, _)| at / SECOND));
    engine.save(&doc).await?;
    Ok(finished.then_some(report))
}

/// When the last round ended, and its faults in this scope or the ledger.
pub async fn last_result(engine: &Engine, scope: &str) -> Result<Option<(Millis, usize)>> {
    Ok(state(engine).await?.body.last.map(|(at, report)| {
        (at, report.faults.iter().filter(|fault| fault.scope.as_ref().is_none_or(|theirs| theirs == scope)).count())
    }))
}
