//! The terms in which erasures and exports are asked for and reported.

pub mod condition;
pub mod erasure;
pub mod export;
pub mod extent;
pub mod life_cycle;
pub mod register;
pub mod verdict;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    evidence::event::Head,
    rules::ground::{Ground, Protection},
    time::Millis,
    words,
};

/// What becomes of the records and of the trail.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema,
)]
pub enum Mode {
    #[default]
    Tombstone,
    HardDelete,
    RetainPerCompliance,
}

impl Mode {
    pub const ALL: [Self; 3] = [Self::Tombstone, Self::HardDelete, Self::RetainPerCompliance];
}

impl std::str::FromStr for Mode {
    type Err = String;

    /// Takes `hard-delete` and `HARD_DELETE` as well.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().replace(['-', '_'], "");
        let mode = Self::ALL.into_iter().find(|mode| format!("{mode:?}").eq_ignore_ascii_case(&text));
        mode.ok_or_else(|| "the modes are Tombstone, HardDelete and RetainPerCompliance".into())
    }
}

/// Why the erasure was asked for.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema,
)]
pub enum Reason {
    #[default]
    UserRequest,
    RetentionExpired,
    LegalRequirement,
}

/// How far a request has come.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema,
)]
pub enum Phase {
    Previewed,
    Suppressed,
    Tombstoned,
    Retained,
    Completed,
    Cancelled,
}

/// What a certificate certifies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Erased,
    ErasedExceptRetained,
    AlreadyErased,
    NothingHeld,
    /// A target was waived, or could not be asked.
    Partial,
}

/// What became of the subject's trail.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum TrailFate {
    /// Still verifiable, with ids and record keys unreadable. That of someone who was only in targets never had a key.
    KeyDestroyed,
    Removed,
    Readable,
}

/// What Efface holds of a subject besides their records: the subject id, and these.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ProfileCounts {
    pub identifiers: u64,
}

/// The records that a pass left in place.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remaining {
    pub by_purpose: BTreeMap<String, u64>,
    /// Those that only wait for their `retentionDays`.
    pub scheduled: Vec<Scheduled>,
    pub retained: Vec<Retained>,
    /// When the first of them may go.
    pub next_at: Option<Millis>,
}

impl Remaining {
    pub fn schedule(&mut self, purpose: &str, purge_at: Millis) {
        self.note(purpose, Some(purge_at));
        match self.scheduled.iter_mut().find(|known| known.purpose == purpose) {
            Some(known) => (known.records, known.purge_at) = (known.records + 1, known.purge_at.max(purge_at)),
            None => self.scheduled.push(Scheduled { purpose: purpose.into(), records: 1, purge_at }),
        }
    }

    pub fn retain(&mut self, purpose: &str, protection: Protection) {
        self.note(purpose, protection.until);
        let new = Retained::of_records(purpose, protection);
        match self.retained.iter_mut().find(|known| known.purpose == purpose && known.grounds == new.grounds) {
            Some(known) => (known.records, known.until) = (known.records + 1, known.until.max(new.until)),
            None => self.retained.push(new),
        }
    }

    fn note(&mut self, purpose: &str, free_at: Option<Millis>) {
        *self.by_purpose.entry(purpose.into()).or_default() += 1;
        self.next_at = self.next_at.into_iter().chain(free_at).min();
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Scheduled {
    pub purpose: String,
    pub records: u64,
    /// When the last of them is purged.
    pub purge_at: i64,
}

/// Something that is kept, and why.
// The module `stored` reads it, since an earlier release wrote only the sentences.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(remote = "Self")]
pub struct Retained {
    /// A purpose, `audit-trail`, or `target/NAME`. `kind` says which.
    pub purpose: String,
    pub records: u64,
    /// Null when no end is known.
    pub until: Option<i64>,
    /// The `grounds`, in words.
    pub ground: String,
    #[serde(default)]
    pub kind: RetainedKind,
    /// The target's name, if it is of that kind.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub target: String,
    #[serde(default)]
    pub grounds: Vec<Ground>,
}

impl Serialize for Retained {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum RetainedKind {
    /// Efface's own, of one purpose.
    #[default]
    Records,
    Trail,
    Target,
}

impl Retained {
    fn new(kind: RetainedKind, purpose: &str, records: u64, grounds: Vec<Ground>, until: Option<Millis>) -> Self {
        let ground = words::targets::grounds(&grounds);
        Self { purpose: purpose.into(), records, until, ground, kind, target: String::new(), grounds }
    }

    fn of_records(purpose: &str, protection: Protection) -> Self {
        Self::new(RetainedKind::Records, purpose, 1, vec![protection.ground], protection.until)
    }

    pub fn of_the_trail(protection: Protection) -> Self {
        Self::new(RetainedKind::Trail, "audit-trail", 0, vec![protection.ground], protection.until)
    }

    pub fn in_target(name: &str, items: u64, grounds: Vec<Ground>, until: Option<Millis>) -> Self {
        Self {
            target: name.into(),
            ..Self::new(RetainedKind::Target, &format!("target/{name}"), items, grounds, until)
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Evidence {
    pub audit_head: Head,
    pub completed_at: i64,
    /// When the last point-in-time backup that holds the destroyed keys lapses. Null if unknown.
    pub backups_unreadable_at: Option<i64>,
    /// A JWS, signed with a key from `/.well-known/jwks.json`.
    pub certificate: String,
    /// An RFC 3161 authority's reply for that JWS, in base64, once there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timestamp: Option<String>,
}

/// How many records the request has dealt with.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema,
)]
pub struct Counts {
    /// Records that the subject had, those already deleted but still held included.
    pub found: u64,
    /// Records that are hidden or gone.
    pub tombstoned: u64,
    /// Records that are physically deleted.
    pub purged: u64,
    /// Records kept under a hold or a minimum retention.
    pub retained: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Json,
    Csv,
    Zip,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum RequestKind {
    #[default]
    Delete,
    Export,
}

impl std::str::FromStr for RequestKind {
    type Err = String;

    /// Takes the words of the console as well.
    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "delete" | "erasure" => Ok(Self::Delete),
            "export" | "access" => Ok(Self::Export),
            _ => Err("write delete or export".into()),
        }
    }
}
