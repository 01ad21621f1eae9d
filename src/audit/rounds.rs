//! The controllers' rounds: they verify every trail at a set rate, and have those that are old and sound trimmed.

use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{
    recent,
    segments::{Part, Verification},
    trim,
    verify::{Report, Selection, Verifier},
};
use crate::{
    engine::{
        Engine,
        jobs::Job,
        scans::{Run, Scan, Step},
        store::{
            Segment, Table,
            control::{Doc, Document},
        },
    },
    model::{
        error::Result,
        person::names::SubjectRef,
        time::{Millis, SECOND},
    },
};

/// Stored, so that a round goes on from where it was after a restart.
#[derive(Default, Serialize, Deserialize)]
pub struct Round {
    /// The last whole round, and when it ended.
    last: Option<(Millis, Report)>,
    #[serde(default)]
    last_began_at: Millis,
    under_way: Option<(Run, Verification)>,
    /// Of the round that is under way.
    so_far: Report,
}

impl Document for Round {
    const KIND: &'static str = "patrol";
}

#[async_trait]
impl Scan for Verification {
    const KIND: &'static str = "verification";
    const TABLE: Table = Table::Audit;
    type Part = Part;

    async fn step(&self, engine: &Engine, segment: Segment, part: &mut Part) -> Result<Step> {
        let advance = self.advance(engine, segment, part).await?;
        part.shorten_to_store();
        let queue = |subject: SubjectRef| async move {
            let job = Doc::new(subject.as_str(), "trail", OldTrail).due(engine.now());
            engine.write(&[job.overwrite(&engine.keys)]).await.map(drop)
        };
        stream::iter(advance.old_trails).map(queue).buffer_unordered(4).try_collect::<()>().await?;
        // Each segment has its share of the rate.
        let rest = Duration::from_secs(advance.checks * u64::from(segment.total)) / engine.settings.verify_rate.max(1);
        Ok(Step { rows: advance.rows, is_last: part.is_done, rest })
    }
}

/// Filed under a ref. Any controller may find a trail to be old, and only the leader may trim it.
#[derive(Serialize, Deserialize)]
pub struct OldTrail;

impl Document for OldTrail {
    const KIND: &'static str = "old-trail";
}

#[async_trait]
impl Job for OldTrail {
    const POLL: Duration = Duration::from_secs(10);

    async fn step(engine: &Engine, job: Doc<Self>) -> Result<()> {
        let (subject, mut verifier) = (job.key.group().to_owned().try_into()?, Verifier::new(engine));
        verifier.trail(&subject).await?;
        verifier.report.add(&known_faults(engine).await?);
        // Trimming a trail would wipe out the traces of what was done to it.
        let is_suspect = verifier.report.faults.iter().any(|fault| fault.subject_ref.as_ref() == Some(&subject));
        if !is_suspect && let Err(error) = trim::trim(engine, &subject).await {
            tracing::warn!(subject_ref = %subject, %error, "cannot trim a trail");
        }
        engine.write(&[job.delete()]).await.map(drop)
    }
}

async fn state(engine: &Engine) -> Result<Doc<Round>> {
    Ok(engine.doc("all", "trails").await?.unwrap_or_else(|| Doc::new("all", "trails", Round::default())))
}

pub(super) async fn last_began_at(engine: &Engine) -> Result<Millis> {
    Ok(state(engine).await?.body.last_began_at)
}

/// Starts a round unless one is under way, and adds up its segments. Gives the report when it has ended.
pub async fn advance(engine: &Engine) -> Result<Option<Report>> {
    engine.check_running()?;
    let mut doc = state(engine).await?;
    if doc.body.under_way.is_none() {
        let run = Run::new::<Verification>(engine).await?;
        doc.body.under_way = Some((run, Verification::of(engine, Selection::default()).await?));
        engine.save(&doc).await?;
        doc = state(engine).await?;
    }
    let Some((run, verification)) = doc.body.under_way.clone() else { return Ok(None) };
    let standing = run.standing(engine, "all", &verification).await?;
    engine.metrics().note_scan_progress(Verification::KIND, standing.progress.share());
    let mut verifier = Verifier { report: Part::sum(&standing.parts), ..Verifier::new(engine) };
    if standing.progress.is_done() {
        verifier.published_head().await?;
    }
    let mut report = verifier.report;
    report.shorten_to_store();
    if standing.progress.is_done() {
        doc.body =
            Round { last: Some((engine.now(), report.clone())), last_began_at: run.started_at, ..Round::default() };
        engine.save(&doc).await?;
    } else if report.fault_count != doc.body.so_far.fault_count {
        doc.body.so_far = report.clone();
        engine.save(&doc).await?;
    }
    engine.metrics().last_verified.set(doc.body.last.as_ref().map_or(0, |(at, _)| at / SECOND));
    let faults = measure_faults(engine).await?;
    if standing.progress.is_done() && faults == 0 {
        trim::trim_ledger(engine).await?;
    }
    Ok(standing.progress.is_done().then_some(report))
}

/// Those of the last whole round, and any that have been found since it began.
async fn known_faults(engine: &Engine) -> Result<Report> {
    faults_of(engine, state(engine).await?.body).await
}

async fn faults_of(engine: &Engine, round: Round) -> Result<Report> {
    let mut known = round.last.map(|(_, report)| report).unwrap_or_default();
    for later in [round.so_far, recent::found_since(engine, round.last_began_at).await?] {
        // A fault of the ledger itself is not otherwise known for a repeat.
        let unknown = Vec::from_iter(later.faults.into_iter().filter(|fault| !known.faults.contains(fault)));
        unknown.into_iter().for_each(|fault| known.note(fault));
        known.fault_count = known.fault_count.max(later.fault_count);
    }
    Ok(known)
}

pub(super) async fn measure_faults(engine: &Engine) -> Result<u64> {
    let faults = known_faults(engine).await?.fault_count;
    engine.metrics().audit_faults.set(faults as i64);
    Ok(faults)
}

/// When the last round ended, and the faults that are known in this scope or the ledger.
pub async fn last_result(engine: &Engine, scope: &str) -> Result<Option<(Millis, usize)>> {
    let round = state(engine).await?.body;
    let Some(ended_at) = round.last.as_ref().map(|(at, _)| *at) else { return Ok(None) };
    let faults = faults_of(engine, round).await?.faults;
    Ok(Some((
        ended_at,
        faults.iter().filter(|fault| fault.scope.as_ref().is_none_or(|theirs| theirs == scope)).count(),
    )))
}
