//! A pass over the records that a request covers, a transaction's worth at a time.

use std::collections::BTreeMap;

use serde_json::json;

use super::{
    close::{self, Effects},
    document::{Request, log, rest},
    lives, receipts, withdrawal,
};
use crate::{
    engine::{Engine, Tx, jobs::Aborting, store::Page},
    model::{
        error::Result,
        evidence::action::Action,
        person::{
            record::{Partition, Record},
            subject::{Generation, LifeStage},
        },
        request::{
            Mode,
            erasure::Erasure,
            life_cycle::{Move, Pass},
        },
        rules::Erasing,
    },
    records::fate,
};

/// With the trail row, the subject, the request and the rules version, this fills a transaction.
const PAGE: usize = 95;
const PAGES_IN_A_STEP: usize = 8;

/// The page after a place, which is read while the commit before it is sent.
pub(super) struct Ahead {
    place: (Partition, Option<String>),
    page: Aborting<Result<Page<Record, String>>>,
}

impl Ahead {
    fn read(engine: &Engine, partition: &Partition, after: &Option<String>) -> Self {
        let (engine, place) = (engine.clone(), (partition.clone(), after.clone()));
        let (partition, after) = place.clone();
        let page = async move { engine.store.records_after(&partition, "", after.as_deref(), PAGE).await };
        Self { place, page: Aborting(tokio::spawn(page)) }
    }
}

pub(super) async fn advance(
    tx: &mut Tx,
    request: &mut Request,
    mut pass: Pass,
    ahead: &mut Option<Ahead>,
    effects: &mut Effects,
) -> Result<()> {
    let erasure = &mut request.body;
    let engine = tx.engine.clone();
    let cursor_key = engine.keys.derived(&["pass", &erasure.id]);
    let mut after = pass.after.take().map(|sealed| cursor_key.open_text(&[], &sealed)).transpose()?;
    let partitions: Vec<_> =
        erasure.generations.iter().flat_map(|id| Partition::both(&erasure.subject_ref, id)).collect();
    let accepted_at = receipts::accepted_at(erasure);
    'pages: for _ in 0..PAGES_IN_A_STEP {
        let Some(partition) = partitions.get(pass.partition).filter(|_| !tx.is_full()) else { break };
        let page = match ahead.take().filter(|ahead| ahead.place == (partition.clone(), after.clone())) {
            Some(ahead) => ahead.page.await?,
            None => engine.store.records_after(partition, "", after.as_deref(), PAGE).await?,
        };
        for record in page.items {
            if tx.is_full() {
                break 'pages;
            }
            if withdrawal::covers(erasure, accepted_at, &record) {
                visit(tx, erasure, &mut pass, &record, effects)?;
            } else {
                pass.keys_in_use.insert((partition.generation.clone(), record.purpose.clone()));
            }
            after = Some(record.id.key);
        }
        (pass.partition, after) = (pass.partition + usize::from(page.next.is_none()), page.next);
    }
    let preview = erasure.options.preview;
    if !preview {
        recount(tx, erasure, &pass);
    }
    let has_changed = pass.started_on != lives::position(tx, erasure);
    if let Some(partition) = partitions.get(pass.partition) {
        // Such a page may be out of date, so it serves only a pass that has changed something and will be repeated.
        *ahead = (has_changed && !preview).then(|| Ahead::read(&engine, partition, &after));
        pass.after = after.map(|key| cursor_key.seal_text(&[], &key));
        erasure.take(Move::Continue(pass))
    } else if preview {
        erasure.records.remaining = pass.remaining;
        erasure.take(Move::FinishPreview)?;
        log(tx, erasure, Action::ErasurePreviewed, json!({ "records": erasure.counts().found }))?;
        rest(tx, request);
        Ok(())
    } else if has_changed || pass.remaining.next_at.is_some_and(|next| next <= tx.now) {
        erasure.records.remaining = pass.remaining;
        erasure.take(Move::Continue(lives::new_pass(tx, erasure)))
    } else {
        close::conclude(tx, request, pass, effects).await
    }
}

fn visit(tx: &mut Tx, erasure: &Erasure, pass: &mut Pass, record: &Record, effects: &mut Effects) -> Result<()> {
    let erasing = Erasing { since: erasure.starts_at, hard: erasure.options.mode == Mode::HardDelete };
    let fate = tx.fate(record, Some(erasing))?;
    let (generation, due) = (&record.id.partition.generation, fate.next.purge_due_at.unwrap_or(tx.now));
    if !erasure.options.preview && fate::apply(tx, record, &fate)? {
        let is_being_erased = |life: &&mut Generation| erasure.is_whole() || life.life >= LifeStage::Erasing;
        if let Some(generation) = tx.generation_mut(generation).filter(is_being_erased) {
            generation.changes += 1;
            if fate.purge {
                *generation.purged.entry(record.purpose.clone()).or_default() += 1;
            }
        }
        if fate.purge {
            effects.purged.push(due);
            return Ok(());
        }
    }
    pass.keys_in_use.insert((generation.clone(), record.purpose.clone()));
    match fate.protection {
        Some(protection) => pass.remaining.retain(&record.purpose, protection),
        None => {
            pass.remaining.schedule(&record.purpose, if erasure.options.preview { due.max(erasing.since) } else { due })
        }
    }
    Ok(())
}

/// Purges are counted on the generation, in the commit that makes them, so overlapping requests agree.
fn recount(tx: &Tx, erasure: &mut Erasure, pass: &Pass) {
    let mut purged = BTreeMap::<String, u64>::new();
    let of_lives = lives::covered(tx, erasure).filter(|_| erasure.is_whole()).flat_map(|generation| &generation.purged);
    for (purpose, records) in of_lives.chain(withdrawal::of(tx, erasure).flat_map(|withdrawal| &withdrawal.purged)) {
        *purged.entry(purpose.clone()).or_default() += records;
    }
    let progress = &mut erasure.records;
    // A life that this request has no claim on can leave the row, and its counts with it.
    for (purpose, records) in purged {
        let counted = progress.purged.entry(purpose).or_default();
        *counted = records.max(*counted);
    }
    progress.marked = progress.marked.max(progress.purged.values().chain(pass.remaining.by_purpose.values()).sum());
}
