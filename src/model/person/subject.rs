//! A person's row: their generations, the wrapped keys of each, and how far its erasure has come.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{identifier::Identifier, names::SubjectRef, withdrawal::Withdrawal};
use crate::model::{is_default, request::Mode, rules::inactivity::Idle, time::Millis};

pub const UNKNOWN_RESIDENCY: &str = "UNKNOWN";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Flags {
    /// Restricts processing: reads and writes are refused and expiry pauses. Export and erasure still work.
    #[serde(default)]
    pub blocked: bool,
}

/// How a restriction bears on expiry: nothing expires while it is in force, nor earlier than its end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Restriction {
    pub in_force: bool,
    pub lifted_at: Millis,
}

/// A row of `subjects`. The fields outside `generations` describe the newest generation.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subject {
    #[serde(rename = "subject_id")]
    pub subject_ref: SubjectRef,
    pub scope: String,
    /// The commit that wrote this row.
    pub version: u64,
    pub created_at: Millis,
    pub residency: String,
    pub flags: Flags,
    /// Oldest first. Only the last can be active.
    pub generations: Vec<Generation>,
}

impl Subject {
    pub fn active(&self) -> Option<&Generation> {
        self.generations.last().filter(|generation| generation.life == LifeStage::Active)
    }

    /// The newest generation, unless its erasure has closed.
    pub fn current(&self) -> Option<&Generation> {
        self.generations.last().filter(|generation| generation.life != LifeStage::Closed)
    }

    pub fn generation(&self, id: &str) -> Option<&Generation> {
        self.generations.iter().find(|generation| generation.id == id)
    }

    pub fn generation_mut(&mut self, id: &str) -> Option<&mut Generation> {
        self.generations.iter_mut().find(|generation| generation.id == id)
    }

    /// The flags describe the newest generation, so no earlier one is restricted.
    pub fn restriction(&self, id: &str) -> Restriction {
        let is_newest = self.generations.last().is_some_and(|newest| newest.id == id);
        let lifted_at = self.generation(id).map_or(0, |generation| generation.restriction_lifted_at);
        Restriction { in_force: is_newest && self.flags.blocked, lifted_at }
    }

    /// The purposes that still have a key.
    pub fn purposes(&self) -> BTreeSet<&str> {
        self.generations.iter().flat_map(|generation| generation.keys.keys()).map(String::as_str).collect()
    }
}

/// A generation only moves forward, except that cancelling every request takes `Fenced` back to `Active`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LifeStage {
    #[default]
    Active,
    /// Hidden, and untouched so far.
    Fenced,
    /// Past the point of cancelling.
    Erasing,
    /// No live record remains. The subject can be created again.
    Tombstoned,
    /// All that may go has gone.
    Closed,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generation {
    pub id: String,
    pub created_at: Millis,
    /// The trail row that created it.
    pub first_seq: u64,
    /// An earlier generation was erased.
    #[serde(default, skip_serializing_if = "is_default")]
    pub returned: bool,
    pub life: LifeStage,
    /// When `flags.blocked` was last cleared.
    #[serde(default, skip_serializing_if = "is_default")]
    pub restriction_lifted_at: Millis,
    /// When a change last gave it an identifier that it lacked.
    #[serde(default, skip_serializing_if = "is_default")]
    pub identifier_added_at: Millis,
    /// The types of which it has given up an identifier. None until its identifiers first change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub types_given_up: Option<BTreeSet<String>>,
    /// A touch has shown it to be active, and stands for any other before this time.
    #[serde(default, skip_serializing_if = "is_default")]
    pub active_until: Millis,
    /// Seals the profile, and the id and record keys in audit events.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trail_key: Option<Bytes>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile: Option<Bytes>,
    /// One data key for each purpose.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub keys: BTreeMap<String, Bytes>,
    /// The keyed hashes under which it can be looked up.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub lookups: BTreeSet<String>,
    /// The open requests that are erasing it. Once it is past cancelling, further ones need not be listed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub claims: Vec<Claim>,
    /// Records purged since its fence, by purpose and by whichever request.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub purged: BTreeMap<String, u64>,
    /// Rows written or removed since its fence. A pass over which this stands still saw them as they are.
    #[serde(default, skip_serializing_if = "is_default")]
    pub changes: u64,
    /// The open erasures of some of its purposes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub withdrawals: Vec<Withdrawal>,
    /// By purpose: when the last such erasure that has ended was accepted.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub withdrawn: BTreeMap<String, Millis>,
}

impl Generation {
    pub fn is_hidden_only_for_being_idle(&self) -> bool {
        self.life == LifeStage::Fenced && self.claims.iter().all(|claim| claim.inactivity.is_some() && !claim.immediate)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub request: String,
    pub mode: Mode,
    pub requested_at: Millis,
    /// It has no grace period, so a repeated `DELETE` may be answered with it.
    pub immediate: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inactivity: Option<Idle>,
}

/// A person's names: what is sealed about a generation, and what targets are asked by. The id is empty if unknown.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub subject_id: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub identifiers: Vec<Identifier>,
}
