//! Verification: each trail against its own chain and MACs, and against the ledger. It streams, and it is safe to
//! run while writes and trimming go on.

use std::{collections::BTreeMap, time::Duration};

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::{
    ledger::{self, Link, Tip, Trimmed},
    rollback, rows, trails,
};
use crate::{
    engine::Engine,
    keys::jws::peek,
    model::{
        error::{Result, to_json},
        event::{FIRST_PREV_HASH, Head, sha256},
        evidence::{LedgerLink, RestoreAcknowledgement},
        names::SubjectRef,
        time::MINUTE,
    },
    store::trail::TrailRow,
};

const MOST_FAULTS_LISTED: usize = 1000;

#[derive(Debug, Clone, Default)]
pub struct Selection {
    pub scope: Option<String>,
    pub subject: Option<SubjectRef>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    /// None for a fault of the ledger itself.
    pub subject_ref: Option<SubjectRef>,
    pub scope: Option<String>,
    /// An event of that trail, or a link of the ledger.
    pub seq: u64,
    pub problem: String,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.subject_ref {
            Some(subject) => write!(f, "trail {subject}, event {}: {}", self.seq, self.problem),
            None => write!(f, "ledger, link {}: {}", self.seq, self.problem),
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    pub trails: u64,
    pub events: u64,
    pub ledger_links: u64,
    pub anchors: u64,
    /// Whether the ledger's end could be held against a published head.
    pub published_head_checked: bool,
    pub restores: Vec<RestoreAcknowledgement>,
    pub fault_count: u64,
    /// The first thousand.
    pub faults: Vec<Fault>,
}

/// Is told of progress, and may ask for a rest.
pub type Pace<'a> = &'a mut (dyn FnMut(&Report) -> Duration + Send + Sync);

pub struct Verifier<'a> {
    pub engine: &'a Engine,
    pub selection: Selection,
    pub report: Report,
    pub pace: Pace<'a>,
}

pub async fn verify(engine: &Engine, selection: Selection, pace: Pace<'_>) -> Result<Report> {
    let mut verifier = Verifier { engine, selection, report: Report::default(), pace };
    match verifier.selection.subject.clone() {
        Some(subject) => verifier.trail(&subject).await?,
        None => {
            let mut trails = std::pin::pin!(trails(engine));
            while let Some(subject) = trails.try_next().await? {
                verifier.trail(&subject).await?;
            }
        }
    }
    verifier.ledger().await?;
    Ok(verifier.report)
}

/// After a restore: the first of the ledger's last links whose rows the trails lack, being from an earlier moment.
pub async fn first_link_past_the_trails(engine: &Engine) -> Result<Option<u64>> {
    let mut pace = |_: &Report| Duration::ZERO;
    let mut verifier = Verifier { engine, selection: Selection::default(), report: Report::default(), pace: &mut pace };
    let restores = rollback::acknowledgements(engine).await?;
    let (mut first, mut sound_since) = (None, None);
    for seq in (verifier.ledger_start().await?.seq + 1..=ledger::last_seq(engine).await?).rev() {
        verifier.report = Report { restores: restores.clone(), ..Report::default() };
        if verifier.was_lost_in_a_restore(seq) {
            continue;
        }
        let link = ledger::link(engine, seq).await?;
        if let Some(link) = &link {
            verifier.link(seq, link, None).await?;
        }
        let made_at = link.and_then(|link| peek::<LedgerLink>(&link.jws, 1)).map(|claims| claims.timestamp);
        match made_at.filter(|_| verifier.report.fault_count == 0) {
            None => (first, sound_since) = (Some(seq), None),
            // Replicas anchor a little late, so sound and lost rows are mixed around the moment of the backup.
            Some(at) if verifier.report.anchors > 0 && *sound_since.get_or_insert(at) - at > 2 * MINUTE => break,
            Some(_) => {}
        }
    }
    Ok(first)
}

impl Verifier<'_> {
    fn was_lost_in_a_restore(&self, link: u64) -> bool {
        self.report.restores.iter().any(|restore| restore.has_lost_rows_of(link))
    }

    fn fault(&mut self, subject: Option<&SubjectRef>, scope: Option<&str>, seq: u64, problem: &str) {
        let fault =
            Fault { subject_ref: subject.cloned(), scope: scope.map(str::to_owned), seq, problem: problem.into() };
        // A trail that has lost its end fails every later anchor too.
        let repeated = |known: &Fault| {
            subject.is_some() && (&known.subject_ref, &known.problem) == (&fault.subject_ref, &fault.problem)
        };
        if !self.report.faults.iter().any(repeated) {
            self.report.fault_count += 1;
            if self.report.faults.len() < MOST_FAULTS_LISTED {
                self.report.faults.push(fault);
            }
        }
    }

    async fn rest(&mut self) {
        let rest = (self.pace)(&self.report);
        if !rest.is_zero() {
            tokio::time::sleep(rest).await;
        }
    }

    /// Where the trail now starts, by its newest row.
    async fn floor(&self, subject: &SubjectRef) -> Result<u64> {
        Ok(match self.engine.store.newest_row(&self.engine.keys, subject).await? {
            Some(TrailRow::Genuine(head)) => head.state.floor,
            _ => 0,
        })
    }

    pub async fn trail(&mut self, subject: &SubjectRef) -> Result<()> {
        let engine = self.engine;
        let Some(newest) = engine.store.newest_row(&engine.keys, subject).await? else { return Ok(()) };
        let (scope, floor) = match &newest {
            TrailRow::Genuine(head) => (Some(head.scope.as_str()), head.state.floor),
            _ => (None, 0),
        };
        if self.selection.scope.as_deref().zip(scope).is_some_and(|(wanted, scope)| wanted != scope) {
            return Ok(());
        }
        self.report.trails += 1;
        // What the next row must follow. A trimmed trail's first hash is vouched for by its row's MAC.
        let mut expected = Some((floor.max(1), (floor <= 1).then(|| FIRST_PREV_HASH.to_owned())));
        let mut rows = std::pin::pin!(rows(engine, subject, floor, newest.seq()));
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
                    self.report.events += events.len() as u64;
                    let linked = before.and_then(|(_, hash)| hash).is_none_or(|hash| hash == commit.prev_hash);
                    if !linked || events.last().is_none_or(|(_, hash)| *hash != commit.hash) {
                        problem = problem.or(Some((seq, "the hash chain is broken")));
                    }
                    expected = Some((commit.head().seq + 1, Some(commit.hash)));
                }
            }
            if let Some((at, problem)) = problem {
                // The trail may have been trimmed since its head was read.
                let floor = self.floor(subject).await?;
                if floor <= at {
                    self.fault(Some(subject), scope, at, problem);
                }
            }
            self.rest().await;
        }
        Ok(())
    }

    pub async fn ledger(&mut self) -> Result<()> {
        let engine = self.engine;
        if let Some(jws) = ledger::published_text(engine).await? {
            let published = rollback::read_published(engine, jws).await?;
            self.report.published_head_checked = true;
            if rollback::is_lost(engine, &published).await? {
                self.fault(
                    None,
                    None,
                    published.claims.seq,
                    "the published head is not in the store: it was rolled back or cut",
                );
            }
        }
        self.report.restores = rollback::acknowledgements(engine).await?;
        let start = self.ledger_start().await?;
        let (mut before, last) = (Some(start.hash), ledger::last_seq(engine).await?);
        for first in (start.seq + 1..=last).step_by(8) {
            let keys: Vec<_> = (first..=last.min(first + 7)).map(ledger::key).collect();
            let docs = engine.store.docs::<Link>(&engine.keys, &keys).await?;
            let mut links: BTreeMap<_, _> = docs.into_iter().flatten().map(|doc| (doc.key, doc.body)).collect();
            for (seq, key) in (first..).zip(&keys) {
                let Some(link) = links.remove(key) else {
                    if before.take().is_some()
                        && !self.was_lost_in_a_restore(seq)
                        && self.ledger_start().await?.seq < seq
                    {
                        self.fault(None, None, seq, "the link is missing or was altered");
                    }
                    continue;
                };
                self.link(seq, &link, before.replace(sha256(link.jws.as_bytes()))).await?;
            }
        }
        Ok(())
    }

    async fn ledger_start(&self) -> Result<Head> {
        match self.engine.doc::<Trimmed>("all", "last").await? {
            Some(trimmed) => Ok(Tip::read(self.engine, trimmed.body.jws).await?.head()),
            None => Ok(Head::default()),
        }
    }

    async fn link(&mut self, seq: u64, link: &Link, before: Option<String>) -> Result<()> {
        self.report.ledger_links += 1;
        let sound = match Tip::read(self.engine, link.jws.clone()).await {
            Ok(Tip { claims, .. }) => {
                let anchors_hash = sha256(to_json(&link.anchors).as_bytes());
                claims.seq == seq
                    && claims.anchors_hash == anchors_hash
                    && before.is_none_or(|hash| hash == claims.prev_hash)
            }
            Err(error) if error.is_transient() => return Err(error),
            Err(_) => false,
        };
        if !sound {
            self.fault(None, None, seq, "its signature or its place in the chain is wrong");
        }
        if self.was_lost_in_a_restore(seq) {
            return Ok(());
        }
        let Selection { scope: wanted_scope, subject: wanted } = self.selection.clone();
        for (scope, anchors) in
            link.anchors.iter().filter(|(scope, _)| wanted_scope.as_ref().is_none_or(|wanted| wanted == *scope))
        {
            let anchors: Vec<_> =
                anchors.iter().filter(|(subject, ..)| wanted.as_ref().is_none_or(|wanted| wanted == subject)).collect();
            for anchors in anchors.chunks(100) {
                let places: Vec<_> = anchors.iter().map(|(subject, seq, _)| (subject.clone(), *seq)).collect();
                let rows = self.engine.store.trail_rows_at(&self.engine.keys, &places).await?;
                for (subject, seq, hash) in anchors.iter().copied() {
                    let row = rows.iter().find(|(found, row)| found == subject.as_str() && row.seq() == *seq);
                    let held = matches!(row, Some((_, TrailRow::Genuine(row))) if row.hash.starts_with(hash));
                    if !held && self.floor(subject).await? <= *seq && !self.appears(subject, *seq, hash).await? {
                        self.fault(
                            Some(subject),
                            Some(scope),
                            *seq,
                            "a row that the ledger anchored is missing or was replaced",
                        );
                    }
                }
                self.report.anchors += anchors.len() as u64;
                self.rest().await;
            }
        }
        Ok(())
    }

    /// A second look, for a row whose transaction was still being applied.
    async fn appears(&self, subject: &SubjectRef, seq: u64, hash: &str) -> Result<bool> {
        let row = self.engine.store.settled_row(&self.engine.keys, subject, seq).await?;
        Ok(matches!(row, Some(TrailRow::Genuine(row)) if row.hash.starts_with(hash)))
    }
}
