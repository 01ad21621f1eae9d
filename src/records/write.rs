//! Putting and deleting one record.

use serde_json::{Value, json, value::RawValue};

use super::{Address, Deleted, Opener, Written, check_is_not_withdrawn, check_purpose, stored, usable, values};
use crate::{
    engine::{About, Engine, Tx, keys::ulid},
    model::{
        caller::Caller,
        error::{Code, Result},
        evidence::action::Action,
        person::{
            names::check_value,
            record::{Partition, Record, RecordId},
        },
        time::Millis,
    },
};

pub async fn put(
    engine: &Engine,
    caller: &Caller,
    address: Address,
    purpose: String,
    value: Box<RawValue>,
) -> Result<Written> {
    let op = address.op(engine, caller)?.audited(Action::PutRequested, Action::PutFailed);
    check_purpose(&purpose)?;
    check_value(value.get())?;
    engine
        .commit(op, (address, purpose, value), |tx, (address, purpose, value)| {
            Box::pin(async { put_in(tx, address, purpose, value) })
        })
        .await
}

pub(super) fn put_in(tx: &mut Tx, address: &Address, purpose: &str, value: &RawValue) -> Result<Written> {
    let id = usable(tx, Code::ErasureInProgress)?.record(&address.key);
    tx.rules.policy_for_writing(purpose)?;
    let old_purpose = tx.record(&id).map(|record| record.purpose.clone());
    let visible = old_purpose.as_ref().is_some_and(|purpose| tx.caller().may_use(purpose));
    let old = if visible { Some(stored(tx, &id)?) } else { None };
    tx.purpose = Some(purpose.into());
    tx.caller().check_purpose(purpose)?;
    check_is_not_withdrawn(tx, purpose)?;
    let live = old.as_ref().filter(|(_, hidden_at)| hidden_at.is_none()).map(|(record, _)| record);
    address.check(live.map(|record| record.version), true)?;
    // Last, since this refusal shows that the key is in use.
    if let Some(old_purpose) = &old_purpose {
        tx.caller().check_purpose(old_purpose)?;
        check_is_not_withdrawn(tx, old_purpose)?;
    }

    let record = next_version(tx, id, purpose)?;
    let version = record.version;
    let outcome = if old.is_some() { Action::PutUpdateItemSuccess } else { Action::PutNewItemSuccess };
    let details = json!({ "version": version, "size": value.get().len() });
    tx.log(About::record(&record), [(Action::PutRequested, Value::Null), (outcome, details)])?;
    store(tx, record, value.get())?;
    Ok(Written { subject_id: address.subject_id.clone(), record_key: address.key.clone(), version, updated_at: tx.now })
}

/// The row that a write would now make, still without its value and its due time.
pub fn next_version(tx: &Tx, id: RecordId, purpose: &str) -> Result<Record> {
    let old = tx.record(&id);
    let created_at = match old {
        Some(old) if old.purpose == purpose && tx.hidden_at(old, tx.now)?.is_none() => old.created_at,
        _ => tx.now,
    };
    Ok(Record {
        id,
        scope: tx.scope().into(),
        purpose: purpose.into(),
        value: Default::default(),
        version: old.map_or(1, |old| old.version + 1),
        seq: 0,
        created_at,
        updated_at: tx.now,
        imported_at: None,
        request_id: tx.caller().request_id.clone(),
        retention_days: 0,
        tombstoned_at: None,
        hard_deleted: false,
        purge_due_at: None,
        purge_bucket: None,
    })
}

/// Seals the value, and puts the record in the place of any that has its key.
pub fn store(tx: &mut Tx, mut record: Record, value: &str) -> Result<()> {
    let old = tx.record(&record.id).cloned();
    let generation = record.id.partition.generation.clone();
    values::seal(tx, &mut record, value)?;
    if let Some(life) = tx.generation_mut(&generation) {
        life.note_write_to(&record.purpose);
    }
    tx.put_record(tx.rules.scheduled(record, tx.now)?);
    let Some(old) = old else { return Ok(()) };
    let is_protected = tx.rules.protection(&old, tx.now)?.is_some();
    match tx.generation_mut(&generation) {
        Some(life) if is_protected => life.note_change_of(&old),
        Some(life) => life.note_purge_of(&old),
        None => {}
    }
    if is_protected {
        let hidden_at = tx.hidden_at(&old, tx.now)?;
        keep_replaced(tx, old, hidden_at)?;
    }
    Ok(())
}

/// An overwrite must not get round a hold or a minimum retention, so the old version becomes a tombstone of its own.
fn keep_replaced(tx: &mut Tx, old: Record, hidden_at: Option<Millis>) -> Result<()> {
    let (key, value) = Opener::new(tx).open(&old)?;
    tx.log(About::record(&old), [(Action::RecordVersionRetained, json!({ "version": old.version }))])?;
    let id = Partition { replaced: true, ..old.id.partition.clone() }.record(&ulid(tx.now).to_string());
    let mut kept = Record { id, tombstoned_at: hidden_at.or(Some(tx.now)), purge_bucket: None, ..old };
    values::seal(tx, &mut kept, &format!("{key}\n{}", value.get()))?;
    let kept = tx.rules.scheduled(kept, tx.now)?;
    tx.put_record(kept);
    Ok(())
}

pub async fn delete(engine: &Engine, caller: &Caller, address: Address) -> Result<Deleted> {
    let op = address.op(engine, caller)?.audited(Action::DeleteItemRequested, Action::DeleteItemFailure);
    engine.commit(op, address, |tx, address| Box::pin(async { delete_in(tx, address) })).await
}

pub(super) fn delete_in(tx: &mut Tx, address: &Address) -> Result<Deleted> {
    let id = usable(tx, Code::ErasureInProgress)?.record(&address.key);
    let (record, hidden_at) = stored(tx, &id)?;
    check_is_not_withdrawn(tx, &record.purpose)?;
    // A delete that is sent again names the version that it has already removed.
    address.check(Some(record.version), false)?;
    let tombstoned_at = hidden_at.unwrap_or(tx.now);
    let record = tx.rules.scheduled(Record { tombstoned_at: Some(tombstoned_at), ..record }, tx.now)?;
    let purge_due_at = record.purge_due_at.unwrap_or(tombstoned_at);
    let details = json!({ "version": record.version, "purge_due_at": purge_due_at });
    let outcome = if hidden_at.is_some() { Action::DeleteItemAlreadyTombstoned } else { Action::DeleteItemSuccessful };
    tx.log(About::record(&record), [(Action::DeleteItemRequested, Value::Null), (outcome, details)])?;
    if hidden_at.is_none() {
        tx.put_record(record);
    }
    let Address { subject_id, key: record_key, .. } = address.clone();
    Ok(Deleted { subject_id, record_key, tombstoned: true, tombstoned_at, purge_due_at })
}
