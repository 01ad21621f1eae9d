//! Subjects and their records, as applications use them.

pub mod fate;
pub mod inventory;
mod list;
pub mod lookups;
pub mod restrictions;
pub mod subjects;
mod values;

use serde::Serialize;
use serde_json::{json, value::RawValue};

pub use self::{
    list::{RetainedRecord, list, retained},
    values::{Opener, can_open},
};
use crate::{
    engine::{About, Engine, Op, Tx},
    keys::ulid,
    model::{
        action::Action,
        caller::Caller,
        error::{Code, Error, Result},
        names::{check_label, check_record_key, check_subject_id, check_value},
        record::{Partition, Record, RecordId},
        subject::{Generation, LifeStage},
        time::Millis,
    },
};

/// A live record.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Found {
    pub subject_id: String,
    pub record_key: String,
    pub version: u64,
    pub purpose: String,
    /// Any JSON, as it was sent.
    #[schema(value_type = Value)]
    pub value: Box<RawValue>,
    pub updated_at: i64,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Written {
    pub subject_id: String,
    pub record_key: String,
    pub version: u64,
    pub updated_at: i64,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Deleted {
    pub subject_id: String,
    pub record_key: String,
    pub tombstoned: bool,
    pub tombstoned_at: i64,
    pub purge_due_at: i64,
}

/// Which record, and what must be true of it.
#[derive(Debug, Clone, Default)]
pub struct Address {
    pub subject_id: String,
    pub key: String,
    pub if_match: Option<Versions>,
    pub if_none_match: Option<Versions>,
}

#[derive(Debug, Clone)]
pub enum Versions {
    Any,
    OneOf(Vec<u64>),
}

impl Versions {
    pub fn include(&self, live: Option<u64>) -> bool {
        live.is_some_and(|live| {
            matches!(self, Self::Any) || matches!(self, Self::OneOf(versions) if versions.contains(&live))
        })
    }
}

impl Address {
    fn op(&self, engine: &Engine, caller: &Caller) -> Result<Op> {
        check_record_key(&self.key)?;
        Ok(op(engine, caller, &self.subject_id)?.key(&self.key))
    }

    fn check(&self, live: Option<u64>, writing: bool) -> Result<()> {
        let excluded = writing && self.if_none_match.as_ref().is_some_and(|versions| versions.include(live));
        if excluded || self.if_match.as_ref().is_some_and(|versions| !versions.include(live)) {
            let state =
                live.map_or("there is no live record".into(), |live| format!("the record is at version {live}"));
            return Err(Code::VersionMismatch.because(state));
        }
        Ok(())
    }
}

pub fn op(engine: &Engine, caller: &Caller, subject_id: &str) -> Result<Op> {
    check_subject_id(subject_id)?;
    Ok(Op::on(caller, &engine.keys.subject_ref(&caller.scope, subject_id)))
}

pub fn no_subject() -> Error {
    Code::SubjectNotFound.because("there is no such subject in this scope")
}

/// Why a call is refused while an erasure of the whole person hides them.
pub const BEING_ERASED: &str = "this subject is being erased";

/// The active generation. `erasing` is the answer while the subject is being erased.
pub fn active(tx: &Tx, erasing: Code) -> Result<&Generation> {
    let generation = tx.subject.as_ref().and_then(|subject| subject.current()).ok_or_else(no_subject)?;
    match generation.life {
        LifeStage::Active => Ok(generation),
        _ if erasing == Code::ReadSuppressedTombstone && generation.is_hidden_only_for_being_idle() => {
            Err(erasing
                .because("this subject is hidden for having been idle: a touch or a write calls the erasure off"))
        }
        _ => Err(erasing.because(BEING_ERASED)),
    }
}

fn usable(tx: &Tx, erasing: Code) -> Result<Partition> {
    let generation = active(tx, erasing)?;
    if tx.is_blocked() {
        return Err(Code::SubjectBlocked.because("processing is restricted for this subject: flags.blocked is set"));
    }
    Ok(Partition::current(tx.subject_ref(), &generation.id))
}

/// While an erasure of a purpose can be cancelled, or has yet to mark its records, nothing may change them.
fn check_is_not_withdrawn(tx: &Tx, purpose: &str) -> Result<()> {
    if active(tx, Code::ErasureInProgress)?.refuses_writes_to(purpose, tx.now) {
        return Err(Code::ErasureInProgress.because(format!("this subject's {purpose} records are being erased")));
    }
    Ok(())
}

/// The stored row, and when it was deleted or expired. To a caller who is not allowed its purpose, there is none.
fn stored(tx: &mut Tx, id: &RecordId) -> Result<(Record, Option<Millis>)> {
    let record = tx.record(id).filter(|record| tx.caller().may_use(&record.purpose)).cloned();
    let record = record.ok_or_else(|| Code::RecordNotFound.because("there is no record with this key"))?;
    tx.purpose = Some(record.purpose.clone());
    let hidden_at = tx.hidden_at(&record, tx.now)?;
    Ok((record, hidden_at))
}

fn found(opener: &mut Opener, subject_id: &str, record: Record) -> Result<Found> {
    let (record_key, value) = opener.open(&record)?;
    let Record { version, purpose, updated_at, .. } = record;
    Ok(Found { subject_id: subject_id.into(), record_key, version, purpose, value, updated_at })
}

pub async fn get(engine: &Engine, caller: &Caller, address: Address) -> Result<Found> {
    let op = address.op(engine, caller)?.audited(Action::GetRequested, Action::GetFailure);
    let found = engine.commit(op, address, |tx, address| Box::pin(async { get_in(tx, address) })).await?;
    engine.metrics().records_read(&caller.scope, 1);
    Ok(found)
}

fn get_in(tx: &mut Tx, address: &Address) -> Result<Found> {
    let id = usable(tx, Code::ReadSuppressedTombstone)?.record(&address.key);
    let (record, hidden_at) = stored(tx, &id)?;
    if hidden_at.is_some() {
        return Err(Code::ReadSuppressedTombstone.because("this record was deleted or has expired"));
    }
    address.check(Some(record.version), false)?;
    let found = found(&mut Opener::new(tx), &address.subject_id, record)?;
    tx.done(Action::GetSuccess, json!({ "version": found.version }))?;
    Ok(found)
}

pub async fn put(
    engine: &Engine,
    caller: &Caller,
    address: Address,
    purpose: String,
    value: Box<RawValue>,
) -> Result<Written> {
    let op = address.op(engine, caller)?.audited(Action::PutRequested, Action::PutFailed);
    check_label("purpose", &purpose)
        .map_err(|error| if purpose.is_empty() { error } else { Code::InvalidPurpose.because(error.message) })?;
    check_value(value.get())?;
    engine
        .commit(op, (address, purpose, value), |tx, (address, purpose, value)| {
            Box::pin(async { put_in(tx, address, purpose, value) })
        })
        .await
}

fn put_in(tx: &mut Tx, address: &Address, purpose: &str, value: &RawValue) -> Result<Written> {
    let id = usable(tx, Code::ErasureInProgress)?.record(&address.key);
    let (rules, now) = (tx.rules.clone(), tx.now);
    rules.policy_for_writing(purpose)?;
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

    let version = old.as_ref().map_or(1, |(record, _)| record.version + 1);
    let generation = id.partition.generation.clone();
    let mut record = Record {
        id,
        scope: tx.scope().into(),
        purpose: purpose.into(),
        value: Default::default(),
        version,
        seq: 0,
        created_at: live.filter(|record| record.purpose == purpose).map_or(now, |record| record.created_at),
        updated_at: now,
        request_id: tx.caller().request_id.clone(),
        retention_days: 0,
        tombstoned_at: None,
        hard_deleted: false,
        purge_due_at: None,
        purge_bucket: None,
    };
    values::seal(tx, &mut record, value.get())?;
    tx.put_record(rules.scheduled(record, now)?);
    let outcome = if old.is_some() { Action::PutUpdateItemSuccess } else { Action::PutNewItemSuccess };
    tx.done(outcome, json!({ "version": version, "size": value.get().len() }))?;
    if let Some(life) = tx.generation_mut(&generation) {
        life.note_write_to(purpose);
    }
    if let Some((old, hidden_at)) = old {
        let is_protected = rules.protection(&old, now)?.is_some();
        match tx.generation_mut(&generation) {
            Some(life) if is_protected => life.note_change_of(&old),
            Some(life) => life.note_purge_of(&old),
            None => {}
        }
        if is_protected {
            keep_replaced(tx, old, hidden_at)?;
        }
    }
    Ok(Written { subject_id: address.subject_id.clone(), record_key: address.key.clone(), version, updated_at: now })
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

fn delete_in(tx: &mut Tx, address: &Address) -> Result<Deleted> {
    let id = usable(tx, Code::ErasureInProgress)?.record(&address.key);
    let (record, hidden_at) = stored(tx, &id)?;
    check_is_not_withdrawn(tx, &record.purpose)?;
    // A delete that is sent again names the version that it has already removed.
    address.check(Some(record.version), false)?;
    let tombstoned_at = hidden_at.unwrap_or(tx.now);
    let record = tx.rules.scheduled(Record { tombstoned_at: Some(tombstoned_at), ..record }, tx.now)?;
    let purge_due_at = record.purge_due_at.unwrap_or(tombstoned_at);
    let details = json!({ "version": record.version, "purge_due_at": purge_due_at });
    if hidden_at.is_some() {
        tx.done(Action::DeleteItemAlreadyTombstoned, details)?;
    } else {
        tx.put_record(record);
        tx.done(Action::DeleteItemSuccessful, details)?;
    }
    let Address { subject_id, key: record_key, .. } = address.clone();
    Ok(Deleted { subject_id, record_key, tombstoned: true, tombstoned_at, purge_due_at })
}
