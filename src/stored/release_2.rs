//! A request as release 2 stored it: with its targets as the API shows them, and their doubts beside them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::sentences;
use crate::model::{
    request::erasure::Erasure,
    target::{TargetOutcome, guard::RowDoubt},
};

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    targets: Vec<TargetOutcome>,
    #[serde(default)]
    row_doubts: BTreeMap<String, BTreeSet<RowDoubt>>,
    warnings: Vec<String>,
    pub made_by_release_1: bool,
    /// These are as they are today.
    #[serde(flatten)]
    rest: Map<String, Value>,
}

pub(super) fn request(json: &str) -> Option<Erasure> {
    let Request { targets, row_doubts, warnings, mut rest, .. } = serde_json::from_str(json).ok()?;
    rest.extend(["targets", "warnings"].map(|field| (field.to_owned(), Value::Array(vec![]))));
    let mut erasure: Erasure = serde_json::from_value(rest.into()).ok()?;
    sentences::add_to(&mut erasure, &targets, &row_doubts, warnings);
    Some(erasure)
}
