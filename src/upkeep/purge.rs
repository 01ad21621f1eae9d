//! Hiding and purging what is due. The index only suggests candidates: each is read again, judged by the rules, and
//! changed in a transaction that is conditional on the row and on those rules. So any number of workers may do it at once.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    engine::{
        About, Destruction, Engine, Op, Tx,
        store::{
            control::{Doc, Document},
            records::Candidate,
        },
    },
    model::{
        error::{Error, Result},
        evidence::action::Action,
        person::{names::SubjectRef, record::RecordId, subject::LifeStage},
        time::{DAY, Millis},
    },
    records::fate,
};

const RECORDS_IN_A_COMMIT: usize = 40;
const SUBJECTS_AT_ONCE: usize = 8;

/// How many records the sweeper has purged on each recent day, for the console's chart.
#[derive(Default, Serialize, Deserialize)]
pub struct Purges(pub BTreeMap<Millis, u64>);

impl Document for Purges {
    const KIND: &'static str = "purges";
}

#[derive(Debug, Default)]
pub struct Tally {
    pub changed: u64,
    pub purged: u64,
    pub failed: u64,
    /// The last failure that may pass by itself.
    pub trouble: Option<Error>,
    /// When the oldest candidate of a page with a failure was due.
    pub oldest_failure: Option<Millis>,
    purged_in: BTreeMap<String, u64>,
}

impl Tally {
    pub(super) fn add(&mut self, other: Self) {
        self.changed += other.changed;
        self.purged += other.purged;
        self.failed += other.failed;
        self.trouble = other.trouble.or(self.trouble.take());
        self.oldest_failure = self.oldest_failure.into_iter().chain(other.oldest_failure).min();
        other.purged_in.into_iter().for_each(|(scope, purged)| *self.purged_in.entry(scope).or_default() += purged);
    }
}

/// What follows some purges: the embedded store's file forgets them, and the console's chart counts them.
pub(super) async fn wind_up(engine: &Engine, tally: &Tally) -> Result<()> {
    if tally.changed + tally.failed > 0 {
        tracing::info!(changed = tally.changed, purged = tally.purged, failed = tally.failed, "swept");
    }
    if tally.purged > 0 {
        engine.store.scrub().await?;
    }
    let today = engine.now() - engine.now() % DAY;
    for (scope, purged) in &tally.purged_in {
        loop {
            let mut doc =
                engine.doc(scope, "daily").await?.unwrap_or_else(|| Doc::new(scope, "daily", Purges::default()));
            *doc.body.0.entry(today).or_default() += purged;
            doc.body.0.retain(|day, _| *day > today - 90 * DAY);
            if engine.save(&doc).await? {
                break;
            }
        }
    }
    Ok(())
}

pub(super) async fn visit(engine: &Engine, mut candidates: Vec<Candidate>, now: Millis) -> Tally {
    candidates.retain(|candidate| candidate.purge_due_at <= now);
    engine.metrics().candidates_scanned.inc_by(candidates.len() as u64);
    let oldest = candidates.iter().map(|candidate| candidate.purge_due_at).min();
    let tally = settle(engine, candidates.into_iter().map(|candidate| candidate.id).collect()).await;
    Tally { oldest_failure: oldest.filter(|_| tally.failed > 0), ..tally }
}

/// Brings these records to where the rules say they should be. One subject's failure does not stop the others.
async fn settle(engine: &Engine, ids: BTreeSet<RecordId>) -> Tally {
    let mut by_subject: BTreeMap<SubjectRef, Vec<RecordId>> = BTreeMap::new();
    ids.into_iter().for_each(|id| by_subject.entry(id.partition.subject.clone()).or_default().push(id));
    let one = |(subject, ids): (SubjectRef, Vec<RecordId>)| async move {
        let mut tally = Tally::default();
        if let Err(error) = settle_subject(engine, &subject, &ids, &mut tally).await {
            tracing::warn!(subject_ref = %subject, %error, "cannot sweep a subject's records");
            tally.failed += (ids.len() as u64).saturating_sub(tally.changed).max(1);
            tally.trouble = error.is_transient().then_some(error);
        }
        engine.metrics().purge_failed.inc_by(tally.failed);
        tally
    };
    let (mut total, mut tallies) =
        (Tally::default(), stream::iter(by_subject).map(one).buffer_unordered(SUBJECTS_AT_ONCE));
    while let Some(tally) = tallies.next().await {
        total.add(tally);
    }
    total
}

async fn settle_subject(engine: &Engine, subject: &SubjectRef, mut ids: &[RecordId], tally: &mut Tally) -> Result<()> {
    // Rows without a subject are for `efface doctor`, and those of one being erased are for its request.
    let Some(row) = engine.store.subject(subject).await?.filter(|row| row.active().is_some()) else { return Ok(()) };
    let caller = engine.system(&row.scope);
    while !ids.is_empty() {
        // The controller says why once for the scope, so this is not logged for each subject.
        if let Err(pause) = engine.may_destroy(&row.scope, Destruction::Retention).await {
            tally.failed += ids.len() as u64;
            tally.trouble = Some(pause.into());
            break;
        }
        let batch = ids[..ids.len().min(RECORDS_IN_A_COMMIT)].to_vec();
        let done =
            engine.commit(Op::on(&caller, subject).alone(), batch, |tx, ids| Box::pin(settle_in(tx, ids))).await?;
        fate::count_purges(engine, &done.purged);
        let purged = done.purged.len() as u64;
        let purged_in = (purged > 0).then(|| (row.scope.clone(), purged)).into_iter().collect();
        tally.add(Tally { changed: done.changed, purged, failed: done.failed, purged_in, ..Tally::default() });
        ids = &ids[done.seen..];
    }
    Ok(())
}

#[derive(Default)]
struct Settled {
    seen: usize,
    changed: u64,
    failed: u64,
    purged: Vec<Millis>,
}

async fn settle_in(tx: &mut Tx, ids: &[RecordId]) -> Result<Settled> {
    let (mut done, records) = (Settled::default(), tx.engine.store.records(ids).await?);
    for id in ids {
        if tx.is_full() {
            break;
        }
        done.seen += 1;
        let active =
            tx.generation(&id.partition.generation).is_some_and(|generation| generation.life == LifeStage::Active);
        let Some(record) = records.iter().find(|record| active && record.id == *id) else { continue };
        match tx.fate(record, None) {
            Ok(fate) if fate::apply(tx, record, &fate)? => {
                done.changed += 1;
                done.purged.extend(fate.next.purge_due_at.filter(|_| fate.purge));
            }
            Ok(_) => {}
            Err(error) => {
                done.failed += 1;
                let events = [
                    (Action::PurgeCandidateIdentified, json!({})),
                    (Action::PurgeCandidateFailed, json!({ "code": error.code })),
                ];
                tx.log(About::record(record), events)?;
            }
        }
    }
    Ok(done)
}
