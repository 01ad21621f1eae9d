//! Listing a subject's live records, and those that are hidden but kept.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};

use super::{Found, Opener, check_purpose, found, no_subject, op, usable};
use crate::{
    engine::{Engine, Tx},
    model::{
        caller::Caller,
        error::{Code, Result},
        evidence::action::Action,
        page::{Listing, Paging},
        person::{
            names::check_record_key,
            record::{Partition, Record},
            subject::LifeStage,
        },
    },
};

/// A reply stops early, with a cursor, after this many reads of the store or this many bytes.
const MOST_PAGES: usize = 8;
const MOST_BYTES: usize = 4_000_000;

/// A record that is hidden, and kept under a hold or a minimum retention.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct RetainedRecord {
    #[serde(flatten)]
    pub record: Found,
    pub ground: String,
    pub until: Option<i64>,
    /// An earlier version, kept when the record was overwritten.
    pub replaced: bool,
}

/// A partition, and the last key taken from it.
type Place = (Partition, Option<String>);

/// Reads on through `partitions` until `limit` records have been picked. Gives the place to go on from.
async fn walk<T>(
    tx: &Tx,
    partitions: &[Partition],
    prefix: &str,
    (from, limit): (Option<Place>, usize),
    mut pick: impl FnMut(Record) -> Result<Option<(T, usize)>>,
) -> Result<(Vec<T>, Option<Place>)> {
    // A cursor into a generation that has gone since starts over in what is left.
    let from =
        from.and_then(|(partition, after)| Some((partitions.iter().position(|known| *known == partition)?, after)));
    let (mut position, mut after) = from.unwrap_or_default();
    let (mut items, mut bytes, mut pages) = (Vec::new(), 0, 0);
    while let Some(partition) = partitions.get(position) {
        if pages == MOST_PAGES || bytes > MOST_BYTES {
            return Ok((items, Some((partition.clone(), after))));
        }
        pages += 1;
        // One more than is wanted shows whether the list ends here.
        let page = tx.engine.store.records_after(partition, prefix, after.as_deref(), (limit + 1).max(100)).await?;
        for record in page.items {
            let key = record.id.key.clone();
            if let Some((item, size)) = pick(record)? {
                if items.len() == limit {
                    return Ok((items, Some((partition.clone(), after))));
                }
                items.push(item);
                bytes += size;
            }
            after = Some(key);
        }
        (position, after) = (position + usize::from(page.next.is_none()), page.next);
    }
    Ok((items, None))
}

fn size(value: &RawValue) -> usize {
    value.get().len()
}

fn summary<'a>(records: impl ExactSizeIterator<Item = &'a Found>) -> serde_json::Value {
    json!({ "records": records.len(), "purposes": records.map(|record| &record.purpose).collect::<BTreeSet<_>>() })
}

/// Which of a subject's records to list.
#[derive(Debug, Clone, Default, Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Only {
    /// Only keys that start with this.
    pub prefix: Option<String>,
    /// Only records of this purpose.
    pub purpose: Option<String>,
}

pub async fn list(
    engine: &Engine,
    caller: &Caller,
    subject_id: &str,
    only: Only,
    paging: &Paging,
) -> Result<Listing<Found>> {
    let op = op(engine, caller, subject_id)?.audited(Action::ListRequested, Action::ListFailure).listing();
    let Only { prefix, purpose } = only;
    let prefix = prefix.unwrap_or_default();
    if !prefix.is_empty() {
        check_record_key(&prefix)?;
    }
    if let Some(purpose) = &purpose {
        check_purpose(purpose)?;
        caller.check_purpose(purpose)?;
        // A misspelt purpose must not look like one that has no records.
        if !engine.rules(&caller.scope).await?.policies.contains_key(purpose) {
            return Err(Code::InvalidPurpose.because(format!("this scope has no RetentionPolicy for {purpose}")));
        }
    }
    let subject = op.subject.clone();
    let name = Vec::from_iter(["records", subject.as_str(), &prefix].into_iter().chain(purpose.as_deref()));
    let from: Option<Place> = engine.open_cursor(&name, paging.cursor.as_deref())?;
    let args = (subject_id.to_owned(), prefix.clone(), purpose.clone(), (from, paging.limit()?));
    let listed = engine.commit(op, args, |tx, (subject_id, prefix, purpose, range)| {
        Box::pin(async move {
            let partition = usable(tx, Code::ReadSuppressedTombstone)?;
            let mut opener = Opener::new(tx);
            let pick = |record: Record| {
                let is_wanted = purpose.as_ref().is_none_or(|purpose| *purpose == record.purpose);
                if !is_wanted || !tx.caller().may_use(&record.purpose) || tx.hidden_at(&record, tx.now)?.is_some() {
                    return Ok(None);
                }
                let found = found(&mut opener, subject_id, record)?;
                let size = size(&found.value);
                Ok(Some((found, size)))
            };
            let (items, next) = walk(tx, &[partition], prefix, range.clone(), pick).await?;
            tx.done(Action::ListSuccess, summary(items.iter()))?;
            Ok((items, next))
        })
    });
    let (items, next) = listed.await?;
    engine.metrics().records_read(&caller.scope, items.len());
    Ok(Listing { items, next_cursor: next.map(|next| engine.seal_cursor(&name, &next)) })
}

pub async fn retained(
    engine: &Engine,
    caller: &Caller,
    subject_id: &str,
    paging: &Paging,
) -> Result<Listing<RetainedRecord>> {
    let op =
        op(engine, caller, subject_id)?.audited(Action::ListRetainedRequested, Action::ListRetainedFailure).alone();
    let subject = op.subject.clone();
    let name = ["retained", subject.as_str()];
    let from: Option<Place> = engine.open_cursor(&name, paging.cursor.as_deref())?;
    let listed = engine.commit(op, (subject_id.to_owned(), (from, paging.limit()?)), |tx, (subject_id, range)| {
        Box::pin(async move {
            tx.subject.as_ref().ok_or_else(no_subject)?;
            let partitions =
                tx.generations().iter().flat_map(|generation| Partition::both(tx.subject_ref(), &generation.id));
            let partitions: Vec<Partition> = partitions.collect();
            let mut opener = Opener::new(tx);
            let pick = |record: Record| {
                let erased =
                    tx.generation(&record.id.partition.generation).is_some_and(|found| found.life != LifeStage::Active);
                let hidden = erased || tx.hidden_at(&record, tx.now)?.is_some();
                let wanted = hidden && tx.caller().may_use(&record.purpose);
                let Some(protection) = tx.rules.protection(&record, tx.now)?.filter(|_| wanted) else {
                    return Ok(None);
                };
                let replaced = record.id.partition.replaced;
                let record = found(&mut opener, subject_id, record)?;
                let size = size(&record.value);
                Ok(Some((
                    RetainedRecord { record, ground: protection.ground.to_string(), until: protection.until, replaced },
                    size,
                )))
            };
            let (items, next) = walk(tx, &partitions, "", range.clone(), pick).await?;
            tx.done(Action::ListRetainedSuccess, summary(items.iter().map(|item| &item.record)))?;
            Ok((items, next))
        })
    });
    let (items, next) = listed.await?;
    engine.metrics().records_read(&caller.scope, items.len());
    Ok(Listing { items, next_cursor: next.map(|next| engine.seal_cursor(&name, &next)) })
}
