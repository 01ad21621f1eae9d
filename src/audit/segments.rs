//! One segment of a whole verification: its part of `audit_events`, and then its share of the ledger's links.
//!
//! A scan gives a trail's rows together and in order, so a sound trail is verified from the scan's own pages. Any other
//! is read again by itself, which tells tampering from a trim that was under way.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{
    ledger,
    verify::{Report, Selection, Verifier},
    verify_ledger::{self, Depth, LINKS_IN_A_PAGE},
};
use crate::{
    engine::{
        Engine,
        store::{Position, Segment, trail::TrailRow},
    },
    model::{
        error::Result,
        evidence::event::{Commit, FIRST_PREV_HASH, Head},
        person::names::SubjectRef,
        time::Millis,
    },
};

#[derive(Clone, Serialize, Deserialize)]
pub struct Verification {
    selection: Selection,
    /// Those that there were when it began.
    links: Range<u64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Part {
    position: Option<Position>,
    /// The trail that the last page ended in.
    open_trail: Option<OpenTrail>,
    /// None until the trails have been read.
    next_link: Option<u64>,
    pub is_done: bool,
    of_trails: Report,
    of_links: Report,
}

#[derive(Clone, Serialize, Deserialize)]
struct OpenTrail {
    subject: SubjectRef,
    /// Its last rows so far, if those are sound and follow each other.
    chain: Option<Chain>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Chain {
    scope: String,
    first_seq: u64,
    first_at: Millis,
    head: Head,
    floor: u64,
}

/// What one page came to.
#[derive(Default)]
pub(super) struct Advance {
    pub rows: u64,
    /// The events and anchors that it verified.
    pub checks: u64,
    /// Trails that may have outlived audit retention in part.
    pub old_trails: Vec<SubjectRef>,
}

impl Chain {
    /// The chain that ends in this row. It starts anew if the row does not follow `before`.
    fn ending_in(commit: Commit, before: Option<Self>) -> Option<Self> {
        let is_sound = commit.events().last().is_some_and(|(_, hash)| *hash == commit.hash)
            && (commit.seq > 1 || commit.prev_hash == FIRST_PREV_HASH);
        let before = before.filter(|chain| chain.head.seq + 1 == commit.seq && chain.head.hash == commit.prev_hash);
        let (first_seq, first_at) =
            before.map_or((commit.seq, commit.timestamp), |chain| (chain.first_seq, chain.first_at));
        is_sound.then(|| Self {
            first_seq,
            first_at,
            head: commit.head(),
            floor: commit.state.floor,
            scope: commit.scope,
        })
    }

    fn is_a_whole_trail(&self) -> bool {
        self.first_seq == self.floor.max(1)
    }
}

impl Part {
    /// The faults of trails come first.
    pub fn sum(parts: &[Self]) -> Report {
        let mut sum = Report::default();
        parts.iter().for_each(|part| sum.add(&part.of_trails));
        parts.iter().for_each(|part| sum.add(&part.of_links));
        sum
    }

    pub(super) fn shorten_to_store(&mut self) {
        self.of_trails.shorten_to_store();
        self.of_links.shorten_to_store();
    }
}

impl Verification {
    pub(super) async fn of(engine: &Engine, selection: Selection) -> Result<Self> {
        let (start, last) = futures::try_join!(verify_ledger::start(engine), ledger::last_seq(engine))?;
        Ok(Self { selection, links: start.seq + 1..last + 1 })
    }

    /// The trail of a subject who is selected is left to the caller.
    pub(super) async fn advance(&self, engine: &Engine, segment: Segment, part: &mut Part) -> Result<Advance> {
        let mut verifier = Verifier { selection: self.selection.clone(), ..Verifier::new(engine) };
        let (share, mut advance) = (segment.share_of(self.links.clone()), Advance::default());
        match part.next_link {
            None if self.selection.subject.is_some() => part.next_link = Some(share.start),
            None => {
                advance = page_of_trails(&mut verifier, segment, part).await?;
                part.next_link = part.position.is_none().then_some(share.start);
                part.of_trails.add(&verifier.report);
            }
            Some(first) => {
                let end = share.end.min(first + LINKS_IN_A_PAGE);
                verifier.links(first..end, Depth::Anchors).await?;
                advance.checks = verifier.report.anchors + verifier.report.ledger_links;
                part.next_link = Some(end);
                part.of_links.add(&verifier.report);
            }
        }
        part.is_done = part.next_link == Some(share.end);
        Ok(advance)
    }
}

async fn page_of_trails(verifier: &mut Verifier<'_>, segment: Segment, part: &mut Part) -> Result<Advance> {
    let engine = verifier.engine;
    let page = engine.store.scan_trail_rows(&engine.keys, segment, part.position.take()).await?;
    let mut advance = Advance { rows: page.items.len() as u64, ..Advance::default() };
    let mut ended = Vec::new();
    for (subject, row) in page.items {
        ended.extend(part.open_trail.take_if(|trail| trail.subject != subject));
        let before = part.open_trail.take().and_then(|trail| trail.chain);
        let chain = match row {
            TrailRow::Genuine(commit) => {
                advance.checks += commit.head().seq + 1 - commit.seq;
                Chain::ending_in(*commit, before)
            }
            TrailRow::Stub { .. } | TrailRow::Forged { .. } => None,
        };
        part.open_trail = Some(OpenTrail { subject, chain });
    }
    ended.extend(part.open_trail.take_if(|_| page.next.is_none()));
    part.position = page.next;

    for OpenTrail { subject, chain } in ended {
        let (faults, whole) = (verifier.report.fault_count, chain.filter(Chain::is_a_whole_trail));
        match &whole {
            Some(chain) if !verifier.selection.has_scope(&chain.scope) => {}
            Some(chain) => {
                verifier.report.trails += 1;
                verifier.report.events += chain.head.seq + 1 - chain.first_seq;
            }
            None => verifier.trail(&subject).await?,
        }
        let is_old = |chain: Chain| engine.settings.audit_retention.after(chain.first_at) <= engine.now();
        if verifier.report.fault_count == faults && whole.is_none_or(is_old) {
            advance.old_trails.push(subject);
        }
    }
    Ok(advance)
}
