//! A durable erasure or export job, whichever door it came through.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    caller::Caller,
    event::Head,
    evidence::TrailFate,
    names::SubjectRef,
    period::Period,
    target::TargetOutcome,
    time::{self, Millis, NEVER},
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
}

/// Why a request needs a person's attention.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stall {
    SubjectNotFound,
    /// The subject was created after the request was received.
    SubjectRecreated,
}

/// What the worker does next.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// Waits for the end of any grace period.
    Accepted,
    Passing(Pass),
    /// Waits for a due time, a target, or a change of rules, and then makes another pass.
    Waiting,
    /// The closing entry is in the trail. What remains is to remove rows before its floor, and to sign.
    Certifying(Closing),
    /// Waits for a person, or for nothing.
    Idle,
}

/// What the closing entry settled, for the certificate.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Closing {
    pub head: Head,
    pub floor: u64,
    pub outcome: Outcome,
    pub trail: TrailFate,
    pub is_final: bool,
}

/// One walk over the covered records. A pass that changes nothing is the residue check, and its counts are exact.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    /// Which of the covered generations' partitions it is in.
    pub partition: usize,
    /// The last record key seen, sealed.
    pub after: Option<String>,
    /// The rules' version, and the generations' count of changes, when it started.
    pub started_on: (u64, u64),
    pub remaining: Remaining,
    /// Each generation and purpose of which it left a record. Every other data key can go.
    pub keys_in_use: BTreeSet<(String, String)>,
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

    pub fn retain(&mut self, purpose: &str, ground: String, until: Option<Millis>) {
        self.note(purpose, until);
        match self.retained.iter_mut().find(|known| known.purpose == purpose && known.ground == ground) {
            Some(known) => (known.records, known.until) = (known.records + 1, known.until.max(until)),
            None => self.retained.push(Retained { purpose: purpose.into(), records: 1, until, ground }),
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
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Retained {
    /// A purpose, `audit-trail`, or `target/NAME`.
    pub purpose: String,
    pub records: u64,
    /// Null when no end is known.
    pub until: Option<i64>,
    pub ground: String,
}

impl Retained {
    pub const TRAIL: &str = "audit-trail";

    pub fn in_words(&self) -> String {
        let records =
            if self.records == 0 { String::new() } else { format!(": {}", super::count(self.records, "record")) };
        let until = self.until.map_or("no end date".into(), |until| format!("until {}", time::date(until)));
        format!("{}{records} ({}; {until})", self.purpose, self.ground)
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
}

/// What was asked for.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ask {
    pub mode: Mode,
    pub reason: Reason,
    pub received_at: Millis,
    pub grace: Option<Period>,
    pub allow_missing: bool,
    pub preview: bool,
    pub extension_reason: String,
    pub waived: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Erasure {
    pub id: String,
    pub caller: Caller,
    pub subject_ref: SubjectRef,
    pub ask: Ask,
    pub created_at: Millis,
    /// The lives that it covers, fixed when it is made. It never touches another.
    pub generations: Vec<String>,
    /// Nothing was covered, because an earlier request had erased the subject.
    pub already_erased: bool,
    /// The end of the grace period.
    pub starts_at: Millis,
    pub stage: Stage,
    /// None until a preview has counted, and while no subject has been found.
    pub phase: Option<Phase>,
    pub stall: Option<Stall>,
    pub receipt: Option<String>,
    /// The newest receipt has not yet been written outside the store.
    pub unfiled_receipt: Option<String>,
    pub purged: BTreeMap<String, u64>,
    /// As the last whole pass left them.
    pub remaining: Remaining,
    /// Records tombstoned so far, for progress before the first pass ends.
    pub marked: u64,
    /// What is kept besides records: the trail, and what targets refused.
    pub also_retained: Vec<Retained>,
    pub targets: Vec<TargetOutcome>,
    /// When the records first had gone as far as they may. A trail kept for compliance counts from then.
    pub closed_at: Option<Millis>,
    pub outcome: Option<Outcome>,
    pub evidence: Option<Evidence>,
    /// The profile is kept sealed for the targets.
    pub keeps_profile: bool,
    /// An address is kept sealed for the notice.
    pub keeps_email: bool,
    pub warnings: Vec<String>,
    /// Why the last step failed.
    pub trouble: Option<String>,
}

impl Erasure {
    pub fn deadline(&self) -> Millis {
        time::deadline(self.ask.received_at, !self.ask.extension_reason.is_empty())
    }

    pub fn is_cancelled(&self) -> bool {
        self.phase == Some(Phase::Cancelled)
    }

    pub fn is_finished(&self) -> bool {
        self.is_cancelled() || self.stage == Stage::Idle && self.evidence.is_some()
    }

    pub fn is_at_work(&self) -> bool {
        matches!(self.stage, Stage::Passing(_) | Stage::Certifying(_))
    }

    /// It has been accepted, and is still to be answered with a certificate.
    pub fn is_open(&self) -> bool {
        !self.is_finished() && !self.ask.preview && self.evidence.is_none()
    }

    pub fn retained(&self) -> Vec<Retained> {
        [self.remaining.retained.as_slice(), &self.also_retained].concat()
    }

    pub fn last_purge_at(&self) -> Option<Millis> {
        self.remaining.scheduled.iter().map(|scheduled| scheduled.purge_at).max().filter(|at| *at < NEVER)
    }

    pub fn counts(&self) -> Counts {
        let purged = self.purged.values().sum::<u64>();
        let counted = purged + self.remaining.by_purpose.values().sum::<u64>();
        let found = if self.phase == Some(Phase::Suppressed) { counted.max(self.marked) } else { counted };
        let retained = self.remaining.retained.iter().map(|retained| retained.records).sum();
        Counts { found, tombstoned: if self.ask.preview { 0 } else { found }, purged, retained }
    }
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

/// An export is made when its link is followed, so no copy of it is ever stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Export {
    pub id: String,
    pub caller: Caller,
    pub subject_ref: SubjectRef,
    pub generation: String,
    pub format: Format,
    pub created_at: Millis,
}
