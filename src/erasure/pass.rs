//! A pass over the records that a request covers, a transaction's worth at a time.

use serde_json::json;

use super::{Effects, Request, close, log, rest};
use crate::{
    engine::{Engine, Tx, jobs::Aborting},
    model::{
        error::Result,
        record::{Partition, Record},
        request::{Erasure, Mode, Pass, Phase, Stage},
        rules::Erasing,
    },
    records::fate,
    store::Page,
};

/// With the trail row, the subject, the request and the guard, this fills a transaction.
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

fn position(tx: &Tx, erasure: &Erasure) -> (u64, u64) {
    (tx.rules.version, erasure.generations.iter().filter_map(|id| tx.generation(id)).map(|found| found.changes).sum())
}

pub(super) fn fresh(tx: &Tx, erasure: &Erasure) -> Stage {
    Stage::Passing(Pass { started_on: position(tx, erasure), ..Pass::default() })
}

pub(super) async fn advance(tx: &mut Tx, request: &mut Request, mut pass: Pass, effects: &mut Effects) -> Result<()> {
    let erasure = &mut request.body;
    let engine = tx.engine.clone();
    let cursor_key = engine.keys.derived(&["pass", &erasure.id]);
    let mut after = pass.after.take().map(|sealed| cursor_key.open_text(&[], &sealed)).transpose()?;
    let partitions: Vec<_> =
        erasure.generations.iter().flat_map(|id| Partition::both(&erasure.subject_ref, id)).collect();
    'pages: for _ in 0..PAGES_IN_A_STEP {
        let Some(partition) = partitions.get(pass.partition).filter(|_| !tx.is_full()) else { break };
        let page = match effects.ahead.take().filter(|ahead| ahead.place == (partition.clone(), after.clone())) {
            Some(ahead) => ahead.page.await?,
            None => engine.store.records_after(partition, "", after.as_deref(), PAGE).await?,
        };
        for record in page.items {
            if tx.is_full() {
                break 'pages;
            }
            visit(tx, erasure, &mut pass, &record, effects)?;
            after = Some(record.id.key);
        }
        (pass.partition, after) = (pass.partition + usize::from(page.next.is_none()), page.next);
    }
    if !erasure.ask.preview {
        recount(tx, erasure, &pass);
    }
    if let Some(partition) = partitions.get(pass.partition) {
        // Such a page may be out of date, so it serves only a pass that has changed something and will be repeated.
        let repeated = !erasure.ask.preview && pass.started_on != position(tx, erasure);
        effects.ahead = repeated.then(|| Ahead::read(&engine, partition, &after));
        pass.after = after.map(|key| cursor_key.seal_text(&[], &key));
        erasure.stage = Stage::Passing(pass);
    } else if erasure.ask.preview {
        (erasure.remaining, erasure.phase) = (pass.remaining, Some(Phase::Previewed));
        log(tx, erasure, "ERASURE_PREVIEWED", json!({ "records": erasure.counts().found }))?;
        rest(tx, request);
    } else if pass.started_on != position(tx, erasure) || pass.remaining.next_at.is_some_and(|next| next <= tx.now) {
        erasure.remaining = pass.remaining;
        erasure.stage = fresh(tx, erasure);
    } else {
        close::conclude(tx, request, pass, effects).await?;
    }
    Ok(())
}

fn visit(tx: &mut Tx, erasure: &mut Erasure, pass: &mut Pass, record: &Record, effects: &mut Effects) -> Result<()> {
    let erasing = Erasing { since: erasure.starts_at, hard: erasure.ask.mode == Mode::HardDelete };
    let mut seen = record.clone();
    // Expiry is paused for a blocked subject, so their records count as live until now.
    if tx.is_blocked() {
        seen.tombstoned_at.get_or_insert(erasing.since);
    }
    let fate = tx.rules.fate(&seen, tx.now, Some(erasing))?;
    let (generation, due) = (&record.id.partition.generation, fate.next.purge_due_at.unwrap_or(tx.now));
    if !erasure.ask.preview && fate::apply(tx, record, &fate)? {
        if let Some(generation) = tx.generation_mut(generation) {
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
        Some(protection) => pass.remaining.retain(&record.purpose, protection.ground, protection.until),
        None => {
            pass.remaining.schedule(&record.purpose, if erasure.ask.preview { due.max(erasing.since) } else { due })
        }
    }
    Ok(())
}

/// Purges are counted on the generation, in the commit that makes them, so overlapping requests agree.
fn recount(tx: &Tx, erasure: &mut Erasure, pass: &Pass) {
    erasure.purged.clear();
    for (purpose, purged) in
        erasure.generations.iter().filter_map(|id| tx.generation(id)).flat_map(|found| &found.purged)
    {
        *erasure.purged.entry(purpose.clone()).or_default() += purged;
    }
    erasure.marked = erasure.marked.max(erasure.purged.values().chain(pass.remaining.by_purpose.values()).sum());
}
