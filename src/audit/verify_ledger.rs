//! Verifying the ledger's links, and the trails against the anchors in them.

use std::{collections::BTreeMap, ops::Range};

use futures::{StreamExt, TryStreamExt, stream};

use super::{
    ledger::{self, Link, Tip, Trimmed},
    rollback,
    verify::{Report, Verifier, floor, stretch},
};
use crate::{
    engine::{Engine, keys::jws::peek, store::trail::TrailRow},
    model::{
        error::{Result, to_json},
        evidence::{
            LedgerLink,
            event::{Head, sha256},
        },
        person::names::SubjectRef,
        time::MINUTE,
    },
};

/// Eight of the largest are 2 MB.
pub(super) const LINKS_IN_A_PAGE: u64 = 8;
const READS_AT_ONCE: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// The rows that are anchored.
    Anchors,
    /// Also the rows that came before each of those since its last anchor.
    NewRows,
}

/// The last link that audit retention has removed.
pub(super) async fn start(engine: &Engine) -> Result<Head> {
    match engine.doc::<Trimmed>("all", "last").await? {
        Some(trimmed) => Ok(Tip::read(engine, trimmed.body.jws).await?.head()),
        None => Ok(Head::default()),
    }
}

/// After a restore: the first of the ledger's last links whose rows the trails lack, being from an earlier moment.
pub async fn first_link_past_the_trails(engine: &Engine) -> Result<Option<u64>> {
    let mut verifier = Verifier::new(engine);
    let restores = rollback::acknowledgements(engine).await?;
    let (mut first, mut sound_since) = (None, None);
    for seq in (start(engine).await?.seq + 1..=ledger::last_seq(engine).await?).rev() {
        verifier.report = Report { restores: restores.clone(), ..Report::default() };
        if verifier.was_lost_in_a_restore(seq) {
            continue;
        }
        let link = ledger::link(engine, seq).await?;
        if let Some(link) = &link {
            verifier.link(seq, link, None, Depth::Anchors).await?;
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

    /// Holds the ledger's end against its published head.
    pub(super) async fn published_head(&mut self) -> Result<()> {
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
        Ok(())
    }

    /// At most a page of links, each against the one before it.
    pub(super) async fn links(&mut self, links: Range<u64>, depth: Depth) -> Result<()> {
        let engine = self.engine;
        let keys = Vec::from_iter((links.start - 1..links.end).map(ledger::key));
        let (docs, start, restores) = futures::try_join!(
            engine.store.docs::<Link>(&engine.keys, &keys),
            start(engine),
            rollback::acknowledgements(engine)
        )?;
        self.report.restores = restores;
        let mut stored = BTreeMap::from_iter(docs.into_iter().flatten().map(|doc| (doc.key, doc.body)));
        let hash = |link: &Link| sha256(link.jws.as_bytes());
        let mut before = if start.seq + 1 == links.start { Some(start.hash) } else { stored.get(&keys[0]).map(hash) };
        for (seq, key) in links.zip(&keys[1..]) {
            match stored.remove(key) {
                Some(link) => self.link(seq, &link, before.replace(hash(&link)), depth).await?,
                // Of several in a row, only the first is a fault. The ledger may have been trimmed meanwhile.
                None if before.take().is_some()
                    && !self.was_lost_in_a_restore(seq)
                    && self::start(engine).await?.seq < seq =>
                {
                    self.fault(None, None, seq, "the link is missing or was altered");
                }
                None => {}
            }
        }
        Ok(())
    }

    async fn link(&mut self, seq: u64, link: &Link, before: Option<String>, depth: Depth) -> Result<()> {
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
        let selection = self.selection.clone();
        for (scope, anchors) in link.anchors.iter().filter(|(scope, _)| selection.has_scope(scope)) {
            let is_wanted = |subject: &SubjectRef| selection.subject.as_ref().is_none_or(|wanted| wanted == subject);
            let anchors = Vec::from_iter(anchors.iter().filter(|(subject, ..)| is_wanted(subject)));
            for anchors in anchors.chunks(100) {
                self.anchors(scope, anchors).await?;
            }
            if depth == Depth::NewRows {
                self.new_rows(scope, link, &anchors).await?;
            }
        }
        Ok(())
    }

    async fn anchors(&mut self, scope: &str, anchors: &[&(SubjectRef, u64, String)]) -> Result<()> {
        let engine = self.engine;
        let places = Vec::from_iter(anchors.iter().map(|(subject, seq, _)| (subject.clone(), *seq)));
        let rows = engine.store.trail_rows_at(&engine.keys, &places).await?;
        for (subject, seq, hash) in anchors.iter().copied() {
            let row = rows.iter().find(|(found, row)| found == subject.as_str() && row.seq() == *seq);
            let held = matches!(row, Some((_, TrailRow::Genuine(row))) if row.hash.starts_with(hash));
            if !held && floor(engine, subject).await? <= *seq && !self.appears(subject, *seq, hash).await? {
                self.fault(
                    Some(subject),
                    Some(scope),
                    *seq,
                    "a row that the ledger anchored is missing or was replaced",
                );
            }
        }
        self.report.anchors += anchors.len() as u64;
        Ok(())
    }

    async fn new_rows(&mut self, scope: &str, link: &Link, anchors: &[&(SubjectRef, u64, String)]) -> Result<()> {
        let engine = self.engine;
        let reads = anchors.iter().filter_map(|(subject, last, _)| {
            let first = *link.first_rows.get(subject)?;
            Some(async move { Result::<_>::Ok((subject, stretch(engine, subject, first, *last).await?)) })
        });
        let mut stretches = stream::iter(Vec::from_iter(reads)).buffered(READS_AT_ONCE);
        while let Some((subject, stretch)) = stretches.try_next().await? {
            self.note_stretch(subject, Some(scope), stretch);
        }
        Ok(())
    }

    /// A second look, for a row whose transaction was still being applied.
    async fn appears(&self, subject: &SubjectRef, seq: u64, hash: &str) -> Result<bool> {
        let row = self.engine.store.settled_row(&self.engine.keys, subject, seq).await?;
        Ok(matches!(row, Some(TrailRow::Genuine(row)) if row.hash.starts_with(hash)))
    }
}
