//! Who is acting, in which scope, and on which purposes.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::error::{Code, Result};

/// Goes before the actor who made a download link, to name whoever follows it.
pub const LINK_OF: &str = "link:";
/// Goes before the kind of a resource, to name it as an actor.
pub const RESOURCE: &str = "resource:";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Permission {
    Read,
    Write,
    Erase,
    Export,
    Audit,
    Retained,
    Hold,
    Import,
}

impl Permission {
    pub const ALL: [Self; 8] =
        [Self::Read, Self::Write, Self::Erase, Self::Export, Self::Audit, Self::Retained, Self::Hold, Self::Import];

    /// An erasure, or the release of a hold, reaches every purpose, and cannot be undone.
    pub fn can_destroy(self) -> bool {
        matches!(self, Self::Erase | Self::Hold)
    }
}

/// Someone who has been allowed the operation at hand.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    pub scope: String,
    pub actor: String,
    pub request_id: String,
    /// `None` allows every purpose.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purposes: Option<BTreeSet<String>>,
}

impl Caller {
    pub fn new(scope: &str, actor: &str, request_id: &str) -> Self {
        Self { scope: scope.into(), actor: actor.into(), request_id: request_id.into(), purposes: None }
    }

    /// Whoever follows a download link that this caller made. They have its maker's view, and may be anyone.
    pub fn through_link(&self, request_id: &str) -> Self {
        Self { actor: format!("{LINK_OF}{}", self.actor), request_id: request_id.into(), ..self.clone() }
    }

    pub fn is_a_resource(&self) -> bool {
        self.actor.starts_with(RESOURCE)
    }

    pub fn may_use(&self, purpose: &str) -> bool {
        self.purposes.as_ref().is_none_or(|purposes| purposes.contains(purpose))
    }

    pub fn check_purpose(&self, purpose: &str) -> Result<()> {
        if self.may_use(purpose) {
            return Ok(());
        }
        Err(Code::Forbidden.because("this credential is not allowed the record's purpose"))
    }
}
