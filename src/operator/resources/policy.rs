//! `RetentionPolicy`.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Column, Observed, Rule, check_length, immutable};
use crate::model::{
    error::{Error, Result},
    names::{PURPOSE_PATTERN, check_label},
    period::Period,
    policy::{MAX_RETENTION_DAYS, MinimumRetention, Terms},
};

/// Repeats each shorter value, to let it make existing records due. A value confirms once.
pub const CONFIRM_ANNOTATION: &str = "efface.dev/confirm-shorter";

pub(super) const COLUMNS: &[Column] = &[
    ("Purpose", "string", ".spec.purpose"),
    ("Retention days", "integer", ".spec.retentionDays"),
    ("Expire after", "string", ".spec.expireAfter"),
    ("Minimum", "string", ".spec.minimumRetention.period"),
];

pub(super) fn rules() -> Vec<Rule> {
    vec![immutable("purpose")]
}

/// The terms.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(
    group = "efface.dev",
    version = "v1alpha1",
    kind = "RetentionPolicy",
    namespaced,
    status = "RetentionPolicyStatus"
)]
#[kube(doc = "How long the records of one purpose live in this namespace. Deleting it deletes no data.")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct RetentionPolicySpec {
    /// What the records are kept for, as applications name it. Immutable.
    #[schemars(pattern(PURPOSE_PATTERN), length(max = 63))]
    pub purpose: String,
    /// The purpose in words that the person concerned would understand. It appears in exports.
    #[serde(default)]
    #[schemars(length(max = 1000))]
    pub description: String,
    /// A deleted record is purged this many days after its tombstone.
    #[schemars(range(min = 0, max = MAX_RETENTION_DAYS))]
    pub retention_days: u32,
    /// A live record is tombstoned this long after its last write, such as 30d, 18mo or 10y.
    #[schemars(with = "Option<String>", pattern(Period::PATTERN))]
    pub expire_after: Option<Period>,
    /// Nothing purges a record this soon after its creation, whatever the erasure mode.
    pub minimum_retention: Option<Minimum>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Minimum {
    /// How long, such as 10y.
    #[schemars(with = "String", pattern(Period::PATTERN))]
    pub period: Period,
    /// Why. Certificates give it as the ground for what is kept.
    #[schemars(length(min = 1, max = 200))]
    pub legal_basis: String,
}

/// How far the policy has been applied.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RetentionPolicyStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// Records looked at so far, while an edit is being assessed or applied.
    pub records_scanned: Option<u64>,
    /// Records whose due time has been changed so far.
    pub records_rescheduled: Option<u64>,
    /// Records, and rows in databases, that a shorter period would make due now, while it waits to be confirmed.
    pub records_due: Option<u64>,
    /// How many of those are rows in databases.
    pub rows_due: Option<u64>,
}

impl RetentionPolicySpec {
    pub fn terms(&self) -> Result<Terms> {
        check_label("spec.purpose", &self.purpose)?;
        check_length("description", &self.description, 1000)?;
        if self.retention_days > MAX_RETENTION_DAYS {
            return Err(Error::invalid(format!("spec.retentionDays is at most {MAX_RETENTION_DAYS}")));
        }
        if self
            .minimum_retention
            .as_ref()
            .is_some_and(|minimum| !(1..=200).contains(&minimum.legal_basis.trim().chars().count()))
        {
            return Err(Error::invalid("spec.minimumRetention.legalBasis is 1 to 200 characters"));
        }
        let minimum_retention = self
            .minimum_retention
            .clone()
            .map(|Minimum { period, legal_basis }| MinimumRetention { period, legal_basis });
        Ok(Terms {
            description: self.description.clone(),
            retention_days: self.retention_days,
            expire_after: self.expire_after,
            minimum_retention,
        })
    }
}
