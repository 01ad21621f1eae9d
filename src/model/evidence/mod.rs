//! The claims of what Efface signs. `docs/evidence.md` describes them for auditors.

pub mod action;
pub mod event;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use self::event::Head;
use super::{
    person::names::SubjectRef,
    request::{Counts, Evidence, Mode, Outcome, ProfileCounts, Reason, Retained, TrailFate},
    rules::inactivity::Idle,
    target::TargetOutcome,
    time::Millis,
};

/// Each kind has its own JWS `typ`, so that none can pass for another.
pub trait Signed: Serialize + DeserializeOwned {
    const TYP: &'static str;

    /// For claims that would be misread under `TYP`.
    fn typ(&self) -> &'static str {
        Self::TYP
    }

    fn has_typ(typ: &str) -> bool {
        typ == Self::TYP
    }
}

/// In the order in which they overrule each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ReceiptState {
    /// Fenced, and cancellable until `starts_at`.
    Accepted,
    /// Past cancelling.
    Binding,
    Cancelled,
}

/// That an erasure was accepted: enough to do it again in a restored store.
///
/// One that is not of the whole person is signed under another `typ`, so that no reader takes it for one that is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Receipt {
    pub request_id: String,
    pub scope: String,
    pub subject_ref: SubjectRef,
    pub generations: Vec<String>,
    pub mode: Mode,
    pub reason: Reason,
    pub state: ReceiptState,
    pub received_at: Millis,
    pub accepted_at: Millis,
    pub starts_at: Millis,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub purposes: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inactivity: Option<Idle>,
}

const LIMITED_RECEIPT: &str = "efface-limited-receipt+jws";

impl Signed for Receipt {
    const TYP: &'static str = "efface-receipt+jws";

    fn typ(&self) -> &'static str {
        if self.purposes.is_empty() && self.inactivity.is_none() { Self::TYP } else { LIMITED_RECEIPT }
    }

    fn has_typ(typ: &str) -> bool {
        [Self::TYP, LIMITED_RECEIPT].contains(&typ)
    }
}

// The module `stored` reads it, whichever release has signed it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Certificate {
    pub version: u32,
    pub request_id: String,
    pub scope: String,
    pub subject_ref: SubjectRef,
    pub generations: Vec<String>,
    pub mode: Mode,
    pub reason: Reason,
    /// Only these were erased, and all that it says is about them. Absent if the whole person was.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub purposes: BTreeSet<String>,
    /// With `purposes`: what was written for them after this time is not covered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub accepted_at: Option<Millis>,
    /// Nobody asked: the subject had been idle for too long.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inactivity: Option<Idle>,
    pub outcome: Outcome,
    /// No later certificate will follow for this request.
    #[serde(rename = "final")]
    pub is_final: bool,
    pub records: Counts,
    /// Records purged, by purpose.
    pub erased: BTreeMap<String, u64>,
    /// Absent if no profile was left to erase.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile: Option<ProfileCounts>,
    pub retained: Vec<Retained>,
    /// The pseudonyms that outlast the erasure. Version 0.1.0's certificates lack this.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub keyed_hashes: String,
    pub targets: Vec<TargetOutcome>,
    pub residue_check: ResidueCheck,
    pub trail: TrailFate,
    pub audit_head: Head,
    pub received_at: Millis,
    pub started_at: Millis,
    pub completed_at: Millis,
    pub deadline: Millis,
    pub backups_unreadable_at: Option<Millis>,
    /// What that date leaves out.
    pub backups_exclude: Vec<String>,
}

impl Serialize for Certificate {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

impl Certificate {
    pub fn evidence(&self, jws: &str) -> Evidence {
        Evidence {
            audit_head: self.audit_head.clone(),
            completed_at: self.completed_at,
            backups_unreadable_at: self.backups_unreadable_at,
            certificate: jws.into(),
            timestamp: None,
        }
    }

    /// It says all that its request's receipt did, and so serves if that is lost.
    pub fn receipt(&self) -> Receipt {
        Receipt {
            request_id: self.request_id.clone(),
            scope: self.scope.clone(),
            subject_ref: self.subject_ref.clone(),
            generations: self.generations.clone(),
            mode: self.mode,
            reason: self.reason,
            state: ReceiptState::Binding,
            received_at: self.received_at,
            accepted_at: self.accepted_at.unwrap_or(self.started_at),
            starts_at: self.started_at,
            purposes: self.purposes.clone(),
            inactivity: self.inactivity,
        }
    }
}

impl Signed for Certificate {
    const TYP: &'static str = "efface-certificate+jws";
}

/// What a consistent re-read found just before signing, apart from what is listed as retained.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResidueCheck {
    pub records: u64,
    pub keys: u64,
    pub identifiers: u64,
}

/// That a trail's events before `floor` were removed by Efface.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrimMarker {
    pub subject_ref: SubjectRef,
    pub floor: u64,
    /// The hash of the last event removed.
    pub prev_hash: String,
    pub trimmed_at: Millis,
}

impl Signed for TrimMarker {
    const TYP: &'static str = "efface-trim+jws";
}

/// One link of the ledger. The anchors are stored beside it, and it signs their hash.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LedgerLink {
    pub seq: u64,
    pub timestamp: Millis,
    /// The SHA-256 of the previous link's JWS.
    pub prev_hash: String,
    pub anchors_hash: String,
    /// The file name of the last receipt so far, and empty if there has been none. Version 0.1.0's links do not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_receipt: Option<String>,
}

impl Signed for LedgerLink {
    const TYP: &'static str = "efface-ledger+jws";
}

/// Where the ledger ended on some day. A link of the ledger could name another scope's receipt, and this does not.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The number of the ledger's last link, and the SHA-256 of its JWS.
    pub ledger_head: Head,
    pub made_at: Millis,
}

impl Signed for Checkpoint {
    const TYP: &'static str = "efface-checkpoint+jws";
}

/// What an auditor's bundle holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BundleManifest {
    pub version: u32,
    pub scope: String,
    /// The first and the last moment of receipt.
    pub from: Millis,
    pub to: Millis,
    pub made_at: Millis,
    pub requests: u64,
    pub certificates: u64,
    /// The SHA-256 of every other file, by its name.
    pub files: BTreeMap<String, String>,
}

impl Signed for BundleManifest {
    const TYP: &'static str = "efface-bundle+jws";
}

/// That an operator has accepted a store that was behind the published ledger head.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RestoreAcknowledgement {
    pub lost_head: Head,
    pub store_head: Head,
    pub by: String,
    pub reason: String,
    pub receipts_replayed: u64,
    pub acknowledged_at: Millis,
    /// The operator went on without some receipts, so people who were erased may be back.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub receipts_lost: bool,
    /// The trails were restored to an earlier moment than the ledger. From this link to `store_head`, it anchors rows
    /// that are gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trails_lost_from: Option<u64>,
}

impl RestoreAcknowledgement {
    pub fn has_lost_rows_of(&self, link: u64) -> bool {
        self.trails_lost_from.is_some_and(|first| (first..=self.store_head.seq).contains(&link))
    }
}

impl Signed for RestoreAcknowledgement {
    const TYP: &'static str = "efface-restore+jws";
}

/// The right to download one export.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DownloadLink {
    pub scope: String,
    pub request_id: String,
    pub expires_at: Millis,
}

impl Signed for DownloadLink {
    const TYP: &'static str = "efface-download+jws";
}
