//! Verification: each trail against its own chain and MACs, and against the ledger. It streams, and it is safe to
//! run while writes and trimming go on.

use std::sync::Arc;

use futures::{TryStreamExt, future::try_join_all};
use serde::{Deserialize, Serialize};

pub use super::report::{Fault, Report};
use super::{
    rows,
    segments::{Part, Verification},
};
use crate::{
    engine::{
        Engine,
        jobs::Aborting,
        store::{Segment, Table, trail::TrailRow},
    },
    model::{error::Result, evidence::event::FIRST_PREV_HASH, person::names::SubjectRef},
};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Selection {
    pub scope: Option<String>,
    pub subject: Option<SubjectRef>,
}

impl Selection {
    pub(super) fn has_scope(&self, scope: &str) -> bool {
        self.scope.as_ref().is_none_or(|wanted| wanted == scope)
    }
}

pub struct Verifier<'a> {
    pub engine: &'a Engine,
    pub selection: Selection,
    pub report: Report,
}

/// All segments side by side in this process. `progress` is told how many more rows have been read.
pub async fn verify(
    engine: &Engine,
    selection: Selection,
    progress: impl Fn(u64) + Send + Sync + 'static,
) -> Result<Report> {
    let mut verifier = Verifier { engine, selection: selection.clone(), report: Report::default() };
    if let Some(subject) = &selection.subject {
        verifier.trail(subject).await?;
    }
    let (whole, progress) = (Verification::of(engine, selection).await?, Arc::new(progress));
    let read = |segment: Segment| {
        let (engine, whole, progress) = (engine.clone(), whole.clone(), progress.clone());
        Aborting(tokio::spawn(async move {
            let mut part = Part::default();
            while !part.is_done {
                engine.store.give_way().await;
                progress(whole.advance(&engine, segment, &mut part).await?.rows);
            }
            Result::<_>::Ok(part)
        }))
    };
    let parts = try_join_all(Segment::all(engine.segments_of(Table::Audit).await?).map(read)).await?;
    verifier.report.add(&Part::sum(&parts));
    verifier.published_head().await?;
    Ok(verifier.report)
}

/// What some rows of one trail are like.
#[derive(Default)]
pub(super) struct Stretch {
    events: u64,
    /// The first place of each.
    problems: Vec<(u64, &'static str)>,
}

/// Where the trail now starts, by its newest row.
pub(super) async fn floor(engine: &Engine, subject: &SubjectRef) -> Result<u64> {
    Ok(match engine.store.newest_row(&engine.keys, subject).await? {
        Some(TrailRow::Genuine(head)) => head.state.floor,
        _ => 0,
    })
}

/// The rows that start from `first` to `last`. Unless it is the trail's very first, a row's MAC vouches for the hash
/// that the stretch starts from.
pub(super) async fn stretch(engine: &Engine, subject: &SubjectRef, first: u64, last: u64) -> Result<Stretch> {
    let mut stretch = Stretch::default();
    // What the next row must follow.
    let mut expected = Some((first.max(1), (first <= 1).then(|| FIRST_PREV_HASH.to_owned())));
    let mut rows = std::pin::pin!(rows(engine, subject, first, last));
    while let Some(row) = rows.try_next().await? {
        let (seq, before) = (row.seq(), expected.take());
        let mut problem =
            before.as_ref().filter(|(next, _)| *next != seq).map(|(next, _)| (*next, "events are missing"));
        match row {
            TrailRow::Forged { .. } => {
                problem = problem.or(Some((seq, "the row was altered or moved: its MAC is wrong")))
            }
            TrailRow::Stub { .. } => problem = problem.or(Some((seq, "the row was emptied"))),
            TrailRow::Genuine(commit) => {
                let events = commit.events();
                stretch.events += events.len() as u64;
                let linked = before.and_then(|(_, hash)| hash).is_none_or(|hash| hash == commit.prev_hash);
                if !linked || events.last().is_none_or(|(_, hash)| *hash != commit.hash) {
                    problem = problem.or(Some((seq, "the hash chain is broken")));
                }
                expected = Some((commit.head().seq + 1, Some(commit.hash)));
            }
        }
        let is_new = |(_, problem): &(u64, &str)| !stretch.problems.iter().any(|(_, known)| known == problem);
        // The trail may have been trimmed since its head was read.
        if let Some((at, problem)) = problem.filter(is_new)
            && floor(engine, subject).await? <= at
        {
            stretch.problems.push((at, problem));
        }
    }
    Ok(stretch)
}

impl<'a> Verifier<'a> {
    pub fn new(engine: &'a Engine) -> Self {
        Self { engine, selection: Selection::default(), report: Report::default() }
    }

    pub(super) fn fault(&mut self, subject: Option<&SubjectRef>, scope: Option<&str>, seq: u64, problem: &str) {
        let (subject_ref, scope) = (subject.cloned(), scope.map(str::to_owned));
        self.report.note(Fault { subject_ref, scope, seq, problem: problem.into() });
    }

    pub(super) fn note_stretch(&mut self, subject: &SubjectRef, scope: Option<&str>, stretch: Stretch) {
        self.report.events += stretch.events;
        for (at, problem) in stretch.problems {
            self.fault(Some(subject), scope, at, problem);
        }
    }

    pub async fn trail(&mut self, subject: &SubjectRef) -> Result<()> {
        let engine = self.engine;
        let Some(newest) = engine.store.newest_row(&engine.keys, subject).await? else { return Ok(()) };
        let (scope, floor) = match &newest {
            TrailRow::Genuine(head) => (Some(head.scope.as_str()), head.state.floor),
            _ => (None, 0),
        };
        if scope.is_none_or(|scope| self.selection.has_scope(scope)) {
            self.report.trails += 1;
            self.note_stretch(subject, scope, stretch(engine, subject, floor, newest.seq()).await?);
        }
        Ok(())
    }
}
