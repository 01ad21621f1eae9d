//! Why something is kept. A ground is a type: its sentence is made for people, and is never read back.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::model::{count, time::Millis};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Ground {
    /// A legal hold. Its reason stays out, since a certificate goes to the person and holds no free text about them.
    Hold {
        name: String,
    },
    MinimumRetention {
        legal_basis: String,
    },
    /// The trail of an erasure in the mode `RetainPerCompliance`.
    AuditRetention,
    /// A store has refused, in these words. With no end, that is for good.
    Refusal {
        words: String,
    },
    /// S3 Object Lock. With no end, it lasts until someone lifts it.
    ObjectLock {
        versions: u64,
    },
    /// Rows of another target refer to these, and that target has yet to deal with them.
    Turn {
        target: String,
    },
}

impl fmt::Display for Ground {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Hold { name } => write!(out, "Legal hold {name}"),
            Self::MinimumRetention { legal_basis } => out.write_str(legal_basis),
            Self::AuditRetention => out.write_str("Audit retention"),
            Self::Refusal { words } => out.write_str(words),
            Self::ObjectLock { versions } => write!(out, "S3 Object Lock protects {}", count(*versions, "version")),
            Self::Turn { target } => {
                write!(out, "Some rows wait until the target {target} has dealt with those that refer to them")
            }
        }
    }
}

/// Why something may not go yet, and until when.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    pub ground: Ground,
    pub until: Option<Millis>,
}

impl Protection {
    pub fn minimum_retention(legal_basis: &str, until: Millis) -> Self {
        Self { ground: Ground::MinimumRetention { legal_basis: legal_basis.into() }, until: Some(until) }
    }

    pub fn is_a_hold(&self) -> bool {
        matches!(self.ground, Ground::Hold { .. })
    }

    /// It has no known end, but the store may lift it.
    pub fn may_be_lifted(&self) -> bool {
        matches!(self.ground, Ground::ObjectLock { .. }) && self.until.is_none()
    }
}
