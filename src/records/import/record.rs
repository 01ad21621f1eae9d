//! What becomes of a row's record, and storing it with its own times.

use serde_json::json;

use super::{NewRecord, Reason, Row, removals::Removals};
use crate::{
    engine::{About, Tx},
    model::{
        error::{Code, Error, Result},
        evidence::action::Action,
        person::{
            record::{Partition, Record},
            subject::Subject,
        },
        time::Millis,
    },
    records::{self, Opener, write},
};

#[derive(Debug, Clone, Copy)]
pub(super) enum Fate {
    Store {
        is_retained: bool,
    },
    Unchanged,
    /// It has expired, and a hold would keep it that has yet to find the subject.
    AwaitsAHold,
    LeftOut(Reason),
}

/// The row of `records` that it would be. A subject who is still to be created has no generation.
fn as_record(tx: &Tx, new: &NewRecord) -> Result<Record> {
    let generation = tx.subject.as_ref().and_then(Subject::active).map_or("", |life| &life.id);
    let id = Partition::current(tx.subject_ref(), generation).record(&new.record_key);
    let mut record = write::next_version(tx, id, &new.purpose)?;
    // A live record that is overwritten keeps the time from which its minimum retention counts.
    if record.created_at == tx.now {
        record.created_at = new.created_at.unwrap_or(tx.now);
    }
    record.updated_at = new.updated_at.unwrap_or(tx.now);
    record.imported_at = Some(tx.now);
    let policy = tx.rules.policy(&new.purpose)?;
    if policy.expiry_of(&record) == policy.expires_at(record.updated_at) {
        record.imported_at = None;
    }
    Ok(record)
}

/// When it was last put or deleted. Its expiry is no write.
fn last_written_at(tx: &Tx, record: &Record) -> Result<Millis> {
    let expires_at = tx.rules.policy(&record.purpose)?.expiry_of(record);
    Ok(record.tombstoned_at.filter(|at| Some(*at) != expires_at).unwrap_or(record.updated_at))
}

fn check_may_write(tx: &Tx, purpose: &str) -> Result<()> {
    tx.caller().check_purpose(purpose)?;
    tx.subject.as_ref().map_or(Ok(()), |_| records::check_is_not_withdrawn(tx, purpose))
}

/// As a dump writes it.
fn in_one_line(json: &str) -> String {
    json.replace(['\r', '\n'], " ")
}

pub(super) async fn fate(tx: &Tx, row: &Row, new: &NewRecord, removals: &Removals) -> Result<Fate> {
    let policy = tx.rules.policy_for_writing(&new.purpose)?;
    check_may_write(tx, &new.purpose)?;
    if row.is_newer_than(tx.now) {
        return Err(Error::invalid("its time is in the future: one that names no offset is taken to be in UTC"));
    }
    let record = as_record(tx, new)?;
    let has_expired = policy.expiry_of(&record).is_some_and(|at| at <= tx.now);
    if has_expired && tx.rules.protection(&record, tx.now)?.is_none() {
        return Ok(Fate::LeftOut(Reason::Expired));
    }
    let Some(stored) = tx.record(&record.id) else {
        return Ok(match removals.last_written_at(tx, &new.record_key).await? {
            Some(time) if !row.is_newer_than(time) => Fate::LeftOut(Reason::Superseded),
            _ => Fate::Store { is_retained: has_expired },
        });
    };
    if !tx.caller().may_use(&stored.purpose) {
        return Err(
            Code::Forbidden.because("this credential is not allowed the purpose of the record that has its key")
        );
    }
    let written_at = last_written_at(tx, stored)?;
    if row.is_newer_than(written_at) {
        check_may_write(tx, &stored.purpose)?;
        return Ok(Fate::Store { is_retained: has_expired });
    }
    let is_the_same = stored.purpose == new.purpose
        && (has_expired || tx.hidden_at(stored, tx.now)?.is_none())
        && in_one_line(Opener::new(tx).open(stored)?.1.get()) == in_one_line(new.value.get());
    Ok(if is_the_same { Fate::Unchanged } else { Fate::LeftOut(Reason::Superseded) })
}

pub(super) fn store(tx: &mut Tx, new: &NewRecord) -> Result<()> {
    let record = as_record(tx, new)?;
    let details = json!({ "version": record.version, "size": new.value.get().len(), "updated_at": record.updated_at });
    tx.log(About::record(&record), [(Action::RecordImported, details)])?;
    write::store(tx, record, new.value.get())
}
