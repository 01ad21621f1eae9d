//! What is different about an erasure of some purposes only: the lives stay, with their profiles and their trails.

use std::collections::BTreeSet;

use futures::TryStreamExt;

use super::{lives, receipts};
use crate::{
    engine::{Engine, Tx, store::paged},
    model::{
        error::{Code, Result},
        evidence::Receipt,
        person::{
            record::{Partition, Record},
            subject::Generation,
            withdrawal::Withdrawal,
        },
        request::{erasure::Erasure, life_cycle::State},
        time::Millis,
    },
};

/// The subject's row has to stay small, since operations read it whole.
const MOST_OPEN: usize = 32;

/// Whether the request is for this record, of a life that it covers. `accepted_at` is the time in its receipt.
pub(super) fn covers(erasure: &Erasure, accepted_at: Option<Millis>, record: &Record) -> bool {
    erasure.is_whole()
        || erasure.options.purposes.contains(&record.purpose) && accepted_at.is_none_or(|at| record.updated_at <= at)
}

/// Hides the records of the request's purposes, and refuses writes to those until they are all tombstones.
pub(super) fn fence(tx: &mut Tx, erasure: &Erasure) -> Result<()> {
    let at = receipts::accepted_at(erasure).unwrap_or(tx.now);
    for id in &erasure.generations {
        let Some(generation) = tx.generation_mut(id) else { continue };
        let earlier = generation.withdrawals.extract_if(.., |open| open.request == erasure.id).last();
        if generation.withdrawals.len() >= MOST_OPEN {
            return Err(Code::ErasureInProgress
                .because(format!("{MOST_OPEN} erasures of purposes are open for this subject: wait for one to end")));
        }
        generation.withdrawals.push(Withdrawal {
            request: erasure.id.clone(),
            purposes: erasure.options.purposes.clone(),
            at,
            is_marked: false,
            ..earlier.unwrap_or_default()
        });
    }
    Ok(())
}

pub(super) fn of<'a>(tx: &'a Tx, erasure: &'a Erasure) -> impl Iterator<Item = &'a Withdrawal> {
    lives::covered(tx, erasure).filter_map(|generation| generation.withdrawal(&erasure.id))
}

/// After a pass that changed nothing, the purposes can be written again. True if that is news.
pub(super) fn mark(tx: &mut Tx, erasure: &Erasure) -> bool {
    let mut is_news = false;
    for id in &erasure.generations {
        let open = tx.generation_mut(id).into_iter().flat_map(|generation| &mut generation.withdrawals);
        for withdrawal in open.filter(|withdrawal| withdrawal.request == erasure.id) {
            is_news |= !std::mem::replace(&mut withdrawal.is_marked, true);
        }
    }
    is_news
}

/// Adds the keys that a pass cannot know to be unused: those of other purposes, and those that are written again.
pub(super) fn add_keys_in_use(tx: &Tx, erasure: &Erasure, in_use: &mut BTreeSet<(String, String)>) {
    for generation in lives::covered(tx, erasure) {
        let withdrawal = generation.withdrawal(&erasure.id);
        let may_go = |purpose: &String| {
            withdrawal.is_some_and(|open| open.purposes.contains(purpose) && !open.written_again.contains(purpose))
        };
        let kept = generation.keys.keys().filter(|purpose| !may_go(purpose));
        in_use.extend(kept.map(|purpose| (generation.id.clone(), purpose.clone())));
    }
}

/// Whether a key that sealed purged records has to stay, for newer records of the same purpose.
pub(super) fn shares_a_key(tx: &Tx, erasure: &Erasure) -> bool {
    let records = &erasure.records;
    let mut gone = records.purged.keys().filter(|purpose| !records.remaining.by_purpose.contains_key(*purpose));
    gone.any(|purpose| lives::covered(tx, erasure).any(|generation| generation.keys.contains_key(purpose)))
}

pub(super) fn end(tx: &mut Tx, erasure: &Erasure) {
    for id in &erasure.generations {
        if let Some(generation) = tx.generation_mut(id) {
            generation.end_withdrawal(&erasure.id);
        }
    }
}

/// Whether a life's row has come as far as the stored request.
pub(super) fn is_in_step(life: &Generation, known: &Erasure, receipt: &Receipt) -> bool {
    let is_open = life.withdrawal(&known.id).is_some();
    let has_ended = |purpose| life.withdrawn.get(purpose).is_some_and(|at| *at >= receipt.accepted_at);
    let is_over = *known.state() == State::Finished || known.state().closing().is_some_and(|closing| closing.is_final);
    if is_over { !is_open && receipt.purposes.iter().all(has_ended) } else { is_open }
}

/// How many covered records a consistent read still finds in a partition.
pub(super) async fn records_left(engine: &Engine, erasure: &Erasure, partition: &Partition) -> Result<u64> {
    let accepted_at = receipts::accepted_at(erasure);
    let records = paged(|after: Option<String>| async move {
        engine.store.records_after(partition, "", after.as_deref(), 1000).await
    });
    records.try_fold(0, |left, record| async move { Ok(left + u64::from(covers(erasure, accepted_at, &record))) }).await
}
