//! Changing several records of one subject, all or none.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};

use super::{
    Address, Versions, check_purpose, op, usable,
    write::{delete_in, put_in},
};
use crate::{
    engine::{Engine, Tx},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::action::Action,
        person::names::{check_record_key, check_value},
    },
};

/// Each can write two of a transaction's 100 items: the record, and a version that has to be kept.
const MOST_OPERATIONS: usize = 25;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum OperationKind {
    Put,
    Delete,
}

#[derive(Debug, Clone, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Operation {
    pub op: OperationKind,
    #[schema(example = "address")]
    pub record_key: String,
    /// For a put.
    #[schema(example = "MARKETING")]
    pub purpose: Option<String>,
    /// For a put: any JSON, up to 350 KiB and 100 levels.
    #[serde(default, deserialize_with = "also_null")]
    #[schema(value_type = Value, required = false)]
    pub value: Option<Box<RawValue>>,
    /// Only if the record has this version. For a put, 0 means only if there is no live record.
    pub if_version: Option<u64>,
}

/// `null` is a value like any other.
fn also_null<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::deserialize(input).map(Some)
}

/// What one operation did.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Applied {
    pub op: OperationKind,
    pub record_key: String,
    /// Of a put.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<u64>,
    /// Of a put.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub updated_at: Option<i64>,
    /// Of a delete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tombstoned_at: Option<i64>,
    /// Of a delete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purge_due_at: Option<i64>,
}

enum Change {
    Put { purpose: String, value: Box<RawValue> },
    Delete,
}

fn checked(subject_id: &str, operation: Operation) -> Result<(Address, Change)> {
    let Operation { op, record_key, purpose, value, if_version } = operation;
    check_record_key(&record_key)?;
    let change = match (op, purpose, value) {
        (OperationKind::Put, Some(purpose), Some(value)) => {
            check_purpose(&purpose)?;
            check_value(value.get())?;
            Change::Put { purpose, value }
        }
        (OperationKind::Put, ..) => return Err(Error::invalid("a put needs a purpose and a value")),
        // A generated client sends null for a field that is left out.
        (OperationKind::Delete, None, value) if value.as_ref().is_none_or(|value| value.get() == "null") => {
            Change::Delete
        }
        (OperationKind::Delete, ..) => return Err(Error::invalid("a delete takes no purpose and no value")),
    };
    let mut address = Address { subject_id: subject_id.into(), key: record_key, ..Address::default() };
    match if_version {
        Some(0) if op == OperationKind::Put => address.if_none_match = Some(Versions::Any),
        version => address.if_match = version.map(|version| Versions::OneOf(vec![version])),
    }
    Ok((address, change))
}

fn at(position: usize, error: Error) -> Error {
    error.code.because(format!("operations[{position}]: {error}"))
}

pub async fn apply(
    engine: &Engine,
    caller: &Caller,
    subject_id: &str,
    operations: Vec<Operation>,
) -> Result<Vec<Applied>> {
    let op = op(engine, caller, subject_id)?.audited(Action::BatchRequested, Action::BatchFailed);
    if !(1..=MOST_OPERATIONS).contains(&operations.len()) {
        let given = operations.len();
        return Err(Error::invalid(format!("a batch has 1 to {MOST_OPERATIONS} operations, and this has {given}")));
    }
    let mut positions = BTreeMap::new();
    let mut changes = Vec::new();
    for (position, operation) in operations.into_iter().enumerate() {
        if let Some(first) = positions.insert(operation.record_key.clone(), position) {
            let why =
                format!("operations[{first}] has the same record_key, and a transaction changes a record only once");
            return Err(at(position, Error::invalid(why)));
        }
        changes.push(checked(subject_id, operation).map_err(|error| at(position, error))?);
    }
    let op = op.keys(positions.into_keys().collect());
    engine.commit(op, changes, |tx, changes| Box::pin(async { apply_in(tx, changes) })).await
}

fn apply_in(tx: &mut Tx, changes: &[(Address, Change)]) -> Result<Vec<Applied>> {
    usable(tx, Code::ErasureInProgress)?;
    let mut applied = Vec::new();
    for (position, (address, change)) in changes.iter().enumerate() {
        applied.push(apply_one(tx, address, change).map_err(|error| at(position, error))?);
        tx.purpose = None;
    }
    tx.done(Action::BatchCompleted, json!({ "operations": changes.len() }))?;
    tx.check_size()?;
    Ok(applied)
}

fn apply_one(tx: &mut Tx, address: &Address, change: &Change) -> Result<Applied> {
    let record_key = address.key.clone();
    Ok(match change {
        Change::Put { purpose, value } => {
            let written = put_in(tx, address, purpose, value)?;
            Applied {
                op: OperationKind::Put,
                record_key,
                version: Some(written.version),
                updated_at: Some(written.updated_at),
                tombstoned_at: None,
                purge_due_at: None,
            }
        }
        Change::Delete => {
            let deleted = delete_in(tx, address)?;
            Applied {
                op: OperationKind::Delete,
                record_key,
                version: None,
                updated_at: None,
                tombstoned_at: Some(deleted.tombstoned_at),
                purge_due_at: Some(deleted.purge_due_at),
            }
        }
    })
}
