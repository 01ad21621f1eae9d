//! `InactivityPolicy`.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Column, Observed, Rule};
use crate::{
    model::{
        error::{Error, Fault, Result},
        period::Period,
        rules::inactivity::IdleTerms,
    },
    requests::erasure::check_length_of_grace,
};

const LONGER_THAN_ZERO: &str = "eraseAfter must be longer than zero";

pub(super) const COLUMNS: &[Column] = &[
    ("Erase after", "string", ".spec.eraseAfter"),
    ("Grace period", "string", ".spec.gracePeriod"),
    ("Due", "integer", ".status.subjectsDue"),
];

pub(super) fn rules() -> Vec<Rule> {
    vec![("!self.eraseAfter.matches('^0+[a-z]')".into(), LONGER_THAN_ZERO.into())]
}

/// The terms.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(
    group = "efface.dev",
    version = "v1alpha1",
    kind = "InactivityPolicy",
    namespaced,
    status = "InactivityPolicyStatus"
)]
#[kube(
    doc = "Erases the subjects of this namespace who have been idle for a time. It does nothing until it is confirmed by an annotation, and a namespace has at most one."
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct InactivityPolicySpec {
    /// A subject is erased this long after they were last created, changed, written to or touched, such as 3y.
    #[schemars(with = "String", pattern(Period::PATTERN), length(max = 12))]
    pub erase_after: Period,
    /// The subject is first hidden for this long, such as 30d, and any activity meanwhile calls the erasure off.
    #[schemars(with = "Option<String>", pattern(Period::PATTERN))]
    pub grace_period: Option<Period>,
    /// Erase them in every DataTarget too. Efface cannot see activity there, so the default is false.
    #[serde(default)]
    pub include_targets: bool,
}

/// Whether the policy is in force.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct InactivityPolicyStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// Subjects who have been idle for that long, and whose erasure has not been started.
    pub subjects_due: Option<u64>,
}

impl InactivityPolicySpec {
    pub fn terms(&self) -> Result<IdleTerms> {
        if self.erase_after.duration().is_zero() {
            return Err(Error::invalid(format!("spec.{LONGER_THAN_ZERO}")).about("spec.eraseAfter"));
        }
        check_length_of_grace(self.grace_period).map_err(|error| Fault::in_field("spec.gracePeriod", error))?;
        Ok(IdleTerms {
            erase_after: self.erase_after,
            grace: self.grace_period,
            includes_targets: self.include_targets,
        })
    }
}
