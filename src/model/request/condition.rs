//! Conditions, as Kubernetes has them. Requests show them through every door, and other resources in their status.

use serde::{Deserialize, Serialize};

use super::{Outcome, life_cycle::Stall};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ConditionKind {
    Ready,
    Reconciling,
    Stalled,
    Complete,
    Erased,
    DeadlineAtRisk,
    StillErased,
    /// From a later release.
    #[serde(other)]
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Truth {
    True,
    False,
    Unknown,
}

/// A condition's `reason`. Programs match on these names, so none may change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    // Any resource
    Invalid,
    Retrying,
    Settling,
    CrdOutdated,
    StoreRolledBack,

    // A request on its way
    Counting,
    Previewed,
    GracePeriod,
    Erasing,
    Purging,
    PurgeScheduled,
    TargetsPending,
    NoCertificate,
    Overdue,
    PurgeAfterDeadline,

    // A request that needs a person
    SubjectNotFound,
    SubjectRecreated,
    Ambiguous,
    ConfirmationNeeded,
    SpecChanged,
    TooLateToCancel,
    RulesInvalid,
    RequestLost,

    // A request at its end
    Erased,
    ErasedExceptRetained,
    AlreadyErased,
    NothingHeld,
    Partial,
    Cancelled,
    LinkIssued,
    ClosedByHand,

    // Policies, holds and targets
    InForce,
    Assessing,
    Rescheduling,
    WouldPurgeRecords,
    WouldEraseSubjects,
    DuplicatePurpose,
    DuplicatePolicy,
    Released,
    Expired,
    Reachable,
    Unreachable,
    NobodyIsBack,
    PeopleAreBack,
    RecheckFailed,

    /// From a later release.
    #[serde(other)]
    Unknown,
}

impl From<Outcome> for Cause {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Erased => Self::Erased,
            Outcome::ErasedExceptRetained => Self::ErasedExceptRetained,
            Outcome::AlreadyErased => Self::AlreadyErased,
            Outcome::NothingHeld => Self::NothingHeld,
            Outcome::Partial => Self::Partial,
        }
    }
}

impl From<Stall> for Cause {
    fn from(stall: Stall) -> Self {
        match stall {
            Stall::SubjectNotFound => Self::SubjectNotFound,
            Stall::SubjectRecreated => Self::SubjectRecreated,
            Stall::Ambiguous => Self::Ambiguous,
        }
    }
}

/// One aspect of a request's state, as Kubernetes has them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Condition {
    /// `Ready`, `Complete`, `Erased`, `Reconciling`, `Stalled` or `DeadlineAtRisk`.
    #[serde(rename = "type")]
    #[schema(value_type = String)]
    pub kind: ConditionKind,
    /// `True` or `False`.
    #[schema(value_type = String)]
    pub status: Truth,
    #[schema(value_type = String)]
    pub reason: Cause,
    pub message: String,
}

impl Condition {
    pub fn holds(kind: ConditionKind, reason: Cause, message: &str) -> Self {
        Self { kind, status: Truth::True, reason, message: message.into() }
    }

    pub fn fails(kind: ConditionKind, reason: Cause, message: &str) -> Self {
        Self { kind, status: Truth::False, reason, message: message.into() }
    }

    pub fn ready(reason: Cause, message: &str) -> Vec<Self> {
        vec![Self::holds(ConditionKind::Ready, reason, message)]
    }

    pub fn reconciling(reason: Cause, message: &str) -> Vec<Self> {
        vec![
            Self::fails(ConditionKind::Ready, reason, message),
            Self::holds(ConditionKind::Reconciling, reason, message),
        ]
    }

    pub fn stalled(reason: Cause, message: &str) -> Vec<Self> {
        vec![Self::fails(ConditionKind::Ready, reason, message), Self::holds(ConditionKind::Stalled, reason, message)]
    }
}
