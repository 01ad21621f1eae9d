//! Subjects and their records, as applications use them.

pub mod batch;
pub mod directory;
pub mod fate;
pub mod import;
pub mod inventory;
mod list;
pub mod lookups;
pub mod restrictions;
pub mod subjects;
mod values;
pub mod write;

use serde::Serialize;
use serde_json::{json, value::RawValue};

pub use self::{
    list::{Only, RetainedRecord, list, retained},
    values::{Opener, can_open},
    write::{delete, put},
};
use crate::{
    engine::{Engine, Op, Tx},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::action::Action,
        person::{
            names::{check_label, check_record_key, check_subject_id},
            record::{Partition, Record, RecordId},
            subject::{Generation, LifeStage},
        },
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
    /// What its minimum retention counts from.
    #[schema(required = false)]
    pub created_at: i64,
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

pub fn check_purpose(purpose: &str) -> Result<()> {
    check_label("purpose", purpose)
        .map_err(|error| if purpose.is_empty() { error } else { Code::InvalidPurpose.because(error.message) })
}

pub fn no_subject() -> Error {
    Code::SubjectNotFound.because("there is no such subject in this scope")
}

/// The refusal of a call while an erasure of the whole person hides them.
pub fn being_erased(code: Code) -> Error {
    Error { is_subject_hidden: true, ..code.because("this subject is being erased") }
}

/// The active generation. `erasing` is the answer while the subject is being erased.
pub fn active(tx: &Tx, erasing: Code) -> Result<&Generation> {
    let generation = tx.subject.as_ref().and_then(|subject| subject.current()).ok_or_else(no_subject)?;
    match generation.life {
        LifeStage::Active => Ok(generation),
        _ if erasing == Code::ReadSuppressedTombstone && generation.is_hidden_only_for_being_idle() => {
            Err(erasing
                .because("this subject is hidden for having been idle: a touch or a write calls the erasure off"))
        }
        _ => Err(being_erased(erasing)),
    }
}

/// Where the active generation's records are, unless processing is restricted.
pub fn usable(tx: &Tx, erasing: Code) -> Result<Partition> {
    let generation = active(tx, erasing)?;
    if tx.is_blocked() {
        return Err(Code::SubjectBlocked.because("processing is restricted for this subject: flags.blocked is set"));
    }
    Ok(Partition::current(tx.subject_ref(), &generation.id))
}

/// While an erasure of a purpose can be cancelled, or has yet to mark its records, nothing may change them.
pub fn check_is_not_withdrawn(tx: &Tx, purpose: &str) -> Result<()> {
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
    let Record { version, purpose, created_at, updated_at, .. } = record;
    Ok(Found { subject_id: subject_id.into(), record_key, version, purpose, value, created_at, updated_at })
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
