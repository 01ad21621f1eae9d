//! `ErasureRequest`.

use std::collections::{BTreeMap, BTreeSet};

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Column, NAMES_GIVEN, Observed, Rule, SubjectIdentifier, check_length, immutable, subject_name, time};
use crate::{
    engine::Engine,
    model::{
        error::{Error, Result},
        name_of,
        period::Period,
        person::{identifier::Identifier, names::SubjectRef, subject::Profile},
        request::{Counts, Mode, Phase, Reason, erasure::Options, extent, register::checked_reference},
        target::{TableCounts, TargetState},
        time::{Millis, rfc3339},
    },
    people,
    requests::erasure::{AttestedTarget, NewRequest, RequestView, TargetDecisions},
};

const ONE_SUBJECT: &str = "give exactly one of subjectId, subjectRef and subjectIdentifier";
/// The API and the certificate have the whole lists.
const MOST_LISTED: usize = 20;
const MOST_TABLES: usize = 100;

pub(super) const COLUMNS: &[Column] = &[
    ("Phase", "string", ".status.phase"),
    ("Found", "integer", ".status.records.found"),
    ("Purged", "integer", ".status.records.purged"),
    ("Deadline", "string", ".status.deadline"),
    ("Complete", "string", r#".status.conditions[?(@.type=="Complete")].status"#),
];

pub(super) fn rules() -> Vec<Rule> {
    let one_subject = (format!("{NAMES_GIVEN} == 1"), ONE_SUBJECT.into());
    ["subjectId", "subjectRef", "subjectIdentifier", "mode", "receivedAt", "purposes"]
        .map(immutable)
        .into_iter()
        .chain([one_subject])
        .collect()
}

/// Whom to erase, and how.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(
    group = "efface.dev",
    version = "v1alpha1",
    kind = "ErasureRequest",
    namespaced,
    status = "ErasureRequestStatus"
)]
#[kube(
    doc = "Erases one person, and holds the signed evidence. Deleting it does not stop the erasure, and applying it again gives the same evidence."
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ErasureRequestSpec {
    /// The subject, as applications name them. Immutable.
    #[schemars(length(min = 1, max = 512))]
    pub subject_id: Option<String>,
    /// The subject's ref, from `efface ref`. It keeps the id out of Git and etcd. Immutable.
    #[schemars(pattern(SubjectRef::PATTERN), length(max = 32))]
    pub subject_ref: Option<String>,
    /// An identifier of the subject's. It then stands in Git and etcd in the clear. Immutable.
    pub subject_identifier: Option<SubjectIdentifier>,
    /// Tombstone purges after each policy's retentionDays. HardDelete purges now and removes the trail.
    /// RetainPerCompliance is as Tombstone, and keeps the trail readable. The installation has a default. Immutable.
    #[schemars(length(max = 32))]
    pub mode: Option<Mode>,
    /// Why the erasure was asked for. The default is UserRequest.
    pub reason: Option<Reason>,
    /// Erase only what is held for these purposes, and leave the person signed up. Immutable.
    #[schemars(length(min = 1, max = 100), inner(length(min = 1, max = 63)))]
    #[serde(default, deserialize_with = "null_as_empty", skip_serializing_if = "Option::is_none")]
    pub purposes: Option<Vec<String>>,
    /// When the person asked. The deadline counts from it. The default is when the resource was created. Immutable.
    #[schemars(extend("format" = "date-time"))]
    pub received_at: Option<String>,
    /// A ticket number, by which the request is found in the register. It is stored in the clear.
    #[schemars(length(max = 100))]
    pub reference: Option<String>,
    /// If the subject is found nowhere, certify that nothing is held instead of stalling.
    #[serde(default)]
    pub allow_missing: bool,
    /// The subject is hidden at once, and the request can be cancelled for this long, such as 7d. It can be changed
    /// until it ends.
    #[schemars(with = "Option<String>", pattern(Period::PATTERN))]
    pub grace_period: Option<Period>,
    /// Count only. Setting it to false confirms the erasure.
    #[serde(default)]
    pub preview: bool,
    /// Cancels a preview, or an erasure within its grace period.
    #[serde(default)]
    pub cancel: bool,
    /// Extends the deadline by two months.
    #[serde(default)]
    #[schemars(length(max = 250))]
    pub extension_reason: String,
    /// Targets to give up on. The certificate lists them as not erased, and its outcome is Partial.
    #[serde(default)]
    #[schemars(length(max = 500))]
    pub waive_targets: Vec<String>,
    /// Targets to erase despite the doubts that there are when they are added here. It never overrides a hold. For a
    /// later doubt, take the name out and add it again.
    #[serde(default)]
    #[schemars(length(max = 500))]
    pub confirm_targets: Vec<String>,
    /// Targets in which a person has erased the subject by hand. The certificate lists them as Attested.
    #[serde(default)]
    #[schemars(length(max = 500))]
    pub attest_targets: Vec<AttestedTarget>,
}

/// A template that renders no items leaves `purposes:` bare, which must not come to mean the whole person.
fn null_as_empty<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Vec<String>>, D::Error> {
    Ok(Some(Option::deserialize(from)?.unwrap_or_default()))
}

impl ErasureRequestSpec {
    /// Checks what can be checked offline, and gives the subject's name and the time of receipt.
    pub fn checked(&self) -> Result<(Identifier, Option<Millis>)> {
        let name = subject_name(self.subject_id.as_ref(), self.subject_ref.as_ref(), self.subject_identifier.as_ref())?;
        checked_reference(self.reference.as_deref())?;
        self.only_for()?;
        check_length("extensionReason", &self.extension_reason, 250)?;
        Ok((name.ok_or_else(|| Error::invalid(ONE_SUBJECT))?, time("receivedAt", self.received_at.as_ref())?))
    }

    fn only_for(&self) -> Result<BTreeSet<String>> {
        extent::checked_purposes(self.purposes.as_deref())
            .map_err(|error| Error::invalid(format!("spec.{error}")).about("spec.purposes"))
    }

    pub fn decisions(&self) -> TargetDecisions {
        TargetDecisions {
            waive: self.waive_targets.clone(),
            confirm: self.confirm_targets.clone(),
            attest: self.attest_targets.clone(),
        }
    }

    /// The same manifest always gives the same id, whoever an identifier leads to by then. The mode is the default one if
    /// none is given, and is not checked. No target is asked who is meant.
    pub async fn request(&self, engine: &Engine, scope: &str, name: &str, created_at: Millis) -> Result<NewRequest> {
        let (subject, received_at) = self.checked()?;
        let whom = people::resolve(engine, scope, &subject).await?;
        let lasting_ref = if subject.is_proper() {
            people::ref_of_identifier(engine, scope, &subject)?
        } else {
            whom.subject_ref.clone()
        };
        let (purposes, received) = (self.only_for()?, received_at.map(|at| at.to_string()).unwrap_or_default());
        let mut parts = vec!["request", scope, name, lasting_ref.as_str(), &received];
        parts.extend(purposes.iter().map(String::as_str));
        let id = engine.keys.pseudonym(&parts);
        let options = Options {
            mode: self.mode.unwrap_or(engine.settings.default_mode),
            reason: self.reason.unwrap_or_default(),
            received_at: received_at.unwrap_or(created_at),
            grace: self.grace_period,
            allow_missing: self.allow_missing,
            preview: self.preview || self.cancel,
            purposes,
            inactivity: None,
        };
        Ok(NewRequest {
            id,
            whom,
            given: Profile::given(&subject),
            options,
            batch: None,
            first_asked_at: None,
            reference: self.reference.clone(),
            extension_reason: self.extension_reason.clone(),
            targets: self.decisions(),
            notification_email: None,
            warning: None,
        })
    }
}

/// Progress, and the evidence.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ErasureRequestStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// Previewed has changed nothing. Suppressed is hidden. Tombstoned waits for purge times or targets. Retained has
    /// erased all that may go.
    pub phase: Option<Phase>,
    /// The request's id in the API and the console.
    pub request_id: Option<String>,
    /// The pseudonym that stands for the subject in tables, logs and certificates.
    pub subject_ref: Option<String>,
    /// A JWS with which the erasure can be done again after a restore.
    pub receipt: Option<String>,
    /// One calendar month from receipt, or three with an extension reason.
    pub deadline: Option<String>,
    /// When the first certificate was signed.
    pub answered_at: Option<String>,
    /// Whether that was by the deadline.
    pub on_time: Option<bool>,
    /// What a person should know, such as that an extension was made after the first month. At most 20 are listed.
    pub warnings: Option<Vec<String>>,
    /// How many records the request has dealt with.
    pub records: Option<Counts>,
    /// When the next record may go.
    pub next_purge_at: Option<String>,
    /// Records that wait for their purge time. In a preview, all that would go. At most 20 are listed.
    pub scheduled: Option<Vec<ScheduledStatus>>,
    /// What is kept, and why. At most 20 are listed.
    pub retained: Option<Vec<RetainedStatus>>,
    /// The other stores, with the unfinished ones first. At most 20 are listed.
    pub targets: Option<Vec<TargetStatus>>,
    /// How many targets are in each state.
    pub target_counts: Option<BTreeMap<String, u64>>,
    /// The names in spec.confirmTargets that the request has been given. Each counts once, also across a restore.
    pub confirmed_targets: Option<Vec<String>>,
    /// The proof, once there is one.
    pub evidence: Option<EvidenceStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScheduledStatus {
    /// Their purpose.
    pub purpose: String,
    /// How many there are.
    pub records: u64,
    /// When the last of them is purged.
    pub purge_at: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RetainedStatus {
    /// A purpose, audit-trail, or target/NAME.
    pub purpose: String,
    /// How many records are kept.
    pub records: u64,
    /// When they may go, if that is known.
    pub until: Option<String>,
    /// The hold, the legal basis, or the target's own ground.
    pub ground: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TargetStatus {
    /// The DataTarget's name.
    pub name: String,
    /// Pending, Erased, Attested, Refused, Skipped or Waived.
    pub state: TargetState,
    /// Items that it held.
    pub found: Option<u64>,
    /// Items that it erased.
    pub erased: u64,
    /// What stops it, the ground of its refusal, or the note of an attestation.
    pub message: Option<String>,
    /// Efface has a doubt, and erases nothing here until it is in spec.confirmTargets.
    pub needs_confirmation: Option<bool>,
    /// It is a manual step that is due: a person has to do it now, and name it in spec.attestTargets.
    pub is_open_step: Option<bool>,
    /// What the state does not cover, such as the replicas of a bucket.
    pub warnings: Option<Vec<String>>,
    /// For a database: what was done in each table. In a preview, what would be. At most 100 are listed.
    pub tables: Option<Vec<TableStatus>>,
    /// Tables that may hold personal data, and that no target lists or ignores.
    pub uncovered: Option<Vec<String>>,
    /// Listed tables, or patterns of keys, that none of the person's names could be looked for in. At most 20 are listed.
    pub unasked: Option<Vec<String>>,
    /// With spec.purposes: the tables that may hold them, and cannot tell them from others. At most 20 are listed.
    pub left_alone: Option<Vec<String>>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TableStatus {
    /// The table's name.
    pub name: String,
    /// Rows that were deleted.
    pub deleted: u64,
    /// Rows in which columns were overwritten, among them other people's that referred to the person's.
    pub masked: u64,
    /// Rows that stay for a hold or a minimum retention.
    pub retained: u64,
    /// Other people's rows that could not outlive the person's, and that were let go with confirmTargets.
    pub others_deleted: Option<u64>,
}

impl From<TableCounts> for TableStatus {
    fn from(TableCounts { name, deleted, masked, retained, others_deleted }: TableCounts) -> Self {
        Self { name, deleted, masked, retained, others_deleted: Some(others_deleted).filter(|rows| *rows > 0) }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EvidenceStatus {
    /// The closing entry of the subject's trail.
    pub audit_head: HeadStatus,
    /// When the certificate was signed.
    pub completed_at: String,
    /// When the last point-in-time backup that holds the destroyed keys lapses. Absent if unknown.
    pub backups_unreadable_at: Option<String>,
    /// A JWS that any JOSE library can check against /.well-known/jwks.json.
    pub certificate: String,
    /// An RFC 3161 authority's reply for that JWS, in base64, once there is one.
    pub timestamp: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct HeadStatus {
    /// The event's number.
    pub seq: u64,
    /// The event's hash.
    pub hash: String,
}

fn listed<T, U>(items: Vec<T>, show: impl Fn(T) -> U) -> Option<Vec<U>> {
    (!items.is_empty()).then(|| items.into_iter().take(MOST_LISTED).map(show).collect())
}

impl From<RequestView> for ErasureRequestStatus {
    fn from(mut view: RequestView) -> Self {
        let mut target_counts = BTreeMap::new();
        view.targets.iter().for_each(|target| *target_counts.entry(name_of(&target.state)).or_default() += 1);
        if view.targets.len() > MOST_LISTED {
            view.targets.sort_by_key(|target| (target.state, target.message.is_empty()));
        }
        Self {
            observed: Observed::default(),
            phase: view.phase,
            request_id: Some(view.id),
            subject_ref: Some(view.subject_ref.to_string()),
            receipt: view.receipt,
            deadline: Some(rfc3339(view.deadline)),
            answered_at: view.answered_at.map(rfc3339),
            on_time: view.on_time,
            warnings: listed(view.warnings, |warning| warning),
            records: Some(view.records),
            next_purge_at: view.next_purge_at.map(rfc3339),
            scheduled: listed(view.scheduled, |due| ScheduledStatus {
                purpose: due.purpose,
                records: due.records,
                purge_at: rfc3339(due.purge_at),
            }),
            retained: listed(view.retained, |kept| RetainedStatus {
                purpose: kept.purpose,
                records: kept.records,
                until: kept.until.map(rfc3339),
                ground: kept.ground,
            }),
            targets: listed(view.targets, |target| TargetStatus {
                name: target.name,
                state: target.state,
                found: target.found,
                erased: target.erased,
                message: Some(target.message).filter(|message| !message.is_empty()),
                needs_confirmation: target.needs_confirmation.then_some(true),
                is_open_step: target.is_open_step.then_some(true),
                warnings: listed(target.warnings, |warning| warning),
                tables: (!target.tables.is_empty())
                    .then(|| target.tables.into_iter().take(MOST_TABLES).map(Into::into).collect()),
                uncovered: Some(target.uncovered).filter(|tables| !tables.is_empty()),
                unasked: listed(target.unasked, |table| table),
                left_alone: listed(target.left_alone, |table| table),
            }),
            target_counts: Some(target_counts).filter(|counts| !counts.is_empty()),
            confirmed_targets: None,
            evidence: view.evidence.map(|evidence| EvidenceStatus {
                audit_head: HeadStatus { seq: evidence.audit_head.seq, hash: evidence.audit_head.hash },
                completed_at: rfc3339(evidence.completed_at),
                backups_unreadable_at: evidence.backups_unreadable_at.map(rfc3339),
                certificate: evidence.certificate,
                timestamp: evidence.timestamp,
            }),
        }
    }
}
