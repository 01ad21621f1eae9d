//! `RetentionPolicy`.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Column, Observed, Rule, check_length, immutable};
use crate::model::{
    error::{Error, Result},
    is_default,
    period::Period,
    person::names::{PURPOSE_PATTERN, check_label},
    rules::{
        minimum::{CountsFrom, MinimumRetention, YearEnd},
        policy::{MAX_RETENTION_DAYS, Terms},
    },
};

/// Repeats each shorter value, to let it make existing records due. A value confirms once.
pub const CONFIRM_ANNOTATION: &str = "efface.dev/confirm-shorter";

const YEAR_ENDS_ALONE: &str = "spec.minimumRetention.yearEnds needs from: EndOfYear";

pub(super) const COLUMNS: &[Column] = &[
    ("Purpose", "string", ".spec.purpose"),
    ("Retention days", "integer", ".spec.retentionDays"),
    ("Expire after", "string", ".spec.expireAfter"),
    ("Minimum", "string", ".spec.minimumRetention.period"),
];

pub(super) fn rules() -> Vec<Rule> {
    let minimum = "self.minimumRetention";
    let fiscal_year =
        format!("!has({minimum}) || !has({minimum}.yearEnds) || has({minimum}.from) && {minimum}.from == 'EndOfYear'");
    vec![immutable("purpose"), (fiscal_year, YEAR_ENDS_ALONE.into())]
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
    /// Nothing purges a record this soon after its creation, or after the end of that year, whatever the erasure mode.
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
    /// From when the period counts. The default is Creation. Tax law often counts from the EndOfYear in which that was.
    #[serde(default, skip_serializing_if = "is_default")]
    pub from: CountsFrom,
    /// With EndOfYear: the last day of a fiscal year, as a month and a day, such as 06-30. The default is 12-31.
    #[schemars(with = "Option<String>", pattern(YearEnd::PATTERN))]
    pub year_ends: Option<YearEnd>,
}

impl Minimum {
    fn checked(&self) -> Result<MinimumRetention> {
        if !(1..=200).contains(&self.legal_basis.trim().chars().count()) {
            return Err(Error::invalid("spec.minimumRetention.legalBasis is 1 to 200 characters")
                .about("spec.minimumRetention.legalBasis"));
        }
        let year_ends = match (self.from, self.year_ends) {
            (CountsFrom::Creation, Some(_)) => {
                return Err(Error::invalid(YEAR_ENDS_ALONE).about("spec.minimumRetention.yearEnds"));
            }
            (CountsFrom::Creation, None) => None,
            (CountsFrom::EndOfYear, year_ends) => Some(year_ends.unwrap_or_default()),
        };
        Ok(MinimumRetention { period: self.period, legal_basis: self.legal_basis.clone(), from: self.from, year_ends })
    }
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
        check_label("spec.purpose", &self.purpose).map_err(|error| error.about("spec.purpose"))?;
        check_length("description", &self.description, 1000)?;
        if self.retention_days > MAX_RETENTION_DAYS {
            return Err(Error::invalid(format!("spec.retentionDays is at most {MAX_RETENTION_DAYS}"))
                .about("spec.retentionDays"));
        }
        let minimum_retention = self.minimum_retention.as_ref().map(Minimum::checked).transpose()?;
        Ok(Terms {
            description: self.description.clone(),
            retention_days: self.retention_days,
            expire_after: self.expire_after,
            minimum_retention,
        })
    }
}
