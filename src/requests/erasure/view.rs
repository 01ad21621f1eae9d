//! A request as every door shows it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    engine::Engine,
    model::{
        error::Result,
        person::names::SubjectRef,
        request::{
            Counts, Evidence, Format, Mode, Phase, ProfileCounts, Reason, RequestKind, Retained, Scheduled,
            condition::{Cause, Condition, ConditionKind, Truth},
            erasure::{Erasure, Warning},
            life_cycle::State,
            register::{Entry, Extension, Standing},
        },
        rules::inactivity::Idle,
        target::{TargetOutcome, TargetState},
        time::Millis,
        words::{
            self,
            audience::Audience,
            status::{self, Since},
        },
    },
};

/// Past so many, a target's warnings are shown only in its own entry.
const MOST_WARNINGS: usize = 10;

/// An erasure or an export.
#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct RequestView {
    pub id: String,
    #[serde(rename = "type")]
    pub kind: RequestKind,
    /// The same as `id`.
    pub request_id: String,
    pub subject_ref: SubjectRef,
    /// Null while a preview is counting, and when no subject was found.
    pub phase: Option<Phase>,
    pub mode: Option<Mode>,
    pub reason: Option<Reason>,
    /// Only these are erased, and the subject stays. Absent if the whole person is meant.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub purposes: BTreeSet<String>,
    /// Present if an InactivityPolicy has made it. `deadline` then binds nobody, and `on_time` stays null.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inactivity: Option<Idle>,
    pub format: Option<Format>,
    /// A ticket number.
    #[serde(default)]
    pub reference: Option<String>,
    #[serde(default)]
    pub state: Standing,
    pub created_at: i64,
    pub received_at: i64,
    pub deadline: i64,
    #[serde(default)]
    pub extension_reason: Option<String>,
    /// When an erasure got its first certificate, or an export was downloaded whole or closed by hand.
    #[serde(default)]
    pub answered_at: Option<i64>,
    /// Null until it is answered.
    #[serde(default)]
    pub on_time: Option<bool>,
    /// The end of the grace period.
    pub cancellable_until: Option<i64>,
    pub receipt: Option<String>,
    pub records: Counts,
    /// Null if Efface holds no profile of the subject.
    pub profile: Option<ProfileCounts>,
    /// Records purged, by purpose.
    pub purged: std::collections::BTreeMap<String, u64>,
    /// Records that wait for their purge time. In a preview, all that would go.
    pub scheduled: Vec<Scheduled>,
    pub next_purge_at: Option<i64>,
    pub retained: Vec<Retained>,
    pub targets: Vec<TargetOutcome>,
    pub evidence: Option<Evidence>,
    pub warnings: Vec<String>,
    /// Only in the reply that makes an erasure: its batch or key had asked for this person before.
    #[serde(default, skip_serializing_if = "crate::model::is_default")]
    pub asked_before: bool,
    pub conditions: Vec<Condition>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub download_url: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub download_expires_at: Option<i64>,
    #[serde(skip)]
    pub in_console: Wording,
}

/// A request's summary and warnings, as the console shows them.
#[derive(Debug, Clone, Default)]
pub struct Wording {
    pub summary: String,
    pub warnings: Vec<String>,
}

impl Wording {
    pub fn new(conditions: &[Condition], warnings: Vec<String>) -> Self {
        Self { summary: conditions.first().map(|ready| ready.message.clone()).unwrap_or_default(), warnings }
    }
}

fn warnings(erasure: &Erasure, now: Millis, audience: Audience) -> Vec<String> {
    let still_holds =
        |warning: &&Warning| !(matches!(warning, Warning::UnknownIdentifier(_)) && erasure.found_someone());
    let mut warnings = Vec::from_iter(erasure.warnings.iter().filter(still_holds).map(status::warning));
    warnings.extend(words::register::warnings(&erasure.entry(), erasure.extension.as_ref(), audience));
    for target in &erasure.targets {
        if erasure.has_begun() && target.is_unsettled() && erasure.decisions.attested.contains_key(&target.name) {
            warnings.push(status::attested_in_vain(&target.name));
        }
        let of_target = target.counts().warnings.iter().map(|warning| format!("{}: {warning}", target.name));
        warnings.extend(of_target.take(MOST_WARNINGS.saturating_sub(warnings.len())));
    }
    for (target, attestation) in erasure.decisions.attested.iter().take(MOST_WARNINGS) {
        warnings.extend(words::register::name_removed(&format!("the note on {target}"), &attestation.note));
    }
    let is_a_target = |name: &&String| erasure.targets.iter().any(|target| target.name == **name);
    let strays = erasure.decisions.waived.iter().filter(|name| !is_a_target(name) && !erasure.is_finished());
    warnings.extend(strays.take(3).map(|name| status::unknown_target(name)));
    warnings.extend(status::deadline_risk(erasure, now, audience).map(|risk| risk.message));
    warnings
}

impl RequestView {
    /// What the register says of it, and no more.
    pub fn new(entry: &Entry, extension: Option<&Extension>, created_at: Millis, now: Millis) -> Self {
        Self {
            id: entry.id.clone(),
            kind: entry.kind,
            request_id: entry.id.clone(),
            subject_ref: entry.subject_ref.clone(),
            phase: None,
            mode: None,
            reason: None,
            purposes: BTreeSet::new(),
            inactivity: None,
            format: None,
            reference: entry.reference.clone(),
            state: entry.standing(now),
            created_at,
            received_at: entry.received_at,
            deadline: entry.deadline,
            extension_reason: extension.map(|extension| extension.reason.clone()),
            answered_at: entry.answered_at,
            on_time: entry.on_time(),
            cancellable_until: None,
            receipt: None,
            records: Counts::default(),
            profile: None,
            purged: Default::default(),
            scheduled: vec![],
            next_purge_at: None,
            retained: vec![],
            targets: vec![],
            evidence: None,
            warnings: vec![],
            asked_before: false,
            conditions: vec![],
            download_url: None,
            download_expires_at: None,
            in_console: Wording::default(),
        }
    }

    /// Looks up whether the subject has come back since the certificate.
    pub async fn load(engine: &Engine, erasure: &Erasure) -> Result<Self> {
        let subject = if erasure.evidence.is_some() { engine.store.subject(&erasure.subject_ref).await? } else { None };
        let returned = subject
            .as_ref()
            .and_then(|subject| subject.active())
            .is_some_and(|active| !erasure.generations.contains(&active.id));
        Ok(Self::of_erasure(erasure, if returned { Since::SignedUpAgain } else { Since::StillErased }, engine.now()))
    }

    pub fn of_erasure(erasure: &Erasure, since: Since, now: Millis) -> Self {
        let mut conditions = status::progress(erasure, now, Audience::Api);
        conditions.push(status::completion(erasure, since));
        conditions.push(status::erased(erasure));
        let listed = Self::new(&erasure.entry(), erasure.extension.as_ref(), erasure.created_at, now);
        conditions.extend(status::deadline_risk(erasure, now, Audience::Api));
        let in_console =
            Wording::new(&status::progress(erasure, now, Audience::Console), warnings(erasure, now, Audience::Console));
        Self {
            phase: erasure.phase(),
            mode: Some(erasure.options.mode),
            reason: Some(erasure.options.reason),
            purposes: erasure.options.purposes.clone(),
            inactivity: erasure.options.inactivity,
            cancellable_until: (*erasure.state() == State::GracePeriod).then_some(erasure.starts_at),
            receipt: erasure.receipt.clone(),
            records: erasure.counts(),
            profile: erasure.profile,
            purged: erasure.records.purged.clone(),
            scheduled: erasure.records.remaining.scheduled.clone(),
            next_purge_at: erasure.records.remaining.next_at,
            retained: erasure.retained(),
            targets: erasure.shown_targets(),
            evidence: erasure.evidence.clone(),
            warnings: warnings(erasure, now, Audience::Api),
            conditions,
            in_console,
            ..listed
        }
    }

    /// Adds a warning that reads the same to every audience.
    pub fn warn(&mut self, warning: &str) {
        self.warnings.push(warning.into());
        self.in_console.warnings.push(warning.into());
    }

    /// The condition of this kind, if it is true.
    pub fn condition(&self, kind: ConditionKind) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.kind == kind && condition.status == Truth::True)
    }

    pub fn cause(&self, kind: ConditionKind) -> Option<Cause> {
        self.condition(kind).map(|condition| condition.reason)
    }

    /// It is an erasure that has gone on without a target, so its outcome is or will be `Partial`.
    pub fn is_partial(&self) -> bool {
        self.receipt.is_some() && self.targets.iter().any(TargetOutcome::is_left_out)
    }

    /// A target has failed, and is being tried again.
    pub fn has_a_failing_target(&self) -> bool {
        self.targets.iter().any(|target| target.has_failed)
    }

    /// Nothing will change until a person has done a manual step.
    pub fn waits_only_for_steps(&self) -> bool {
        let mut pending = self.targets.iter().filter(|target| target.state == TargetState::Pending).peekable();
        self.cause(ConditionKind::Reconciling) == Some(Cause::TargetsPending)
            && pending.peek().is_some()
            && pending.all(|target| target.is_open_step)
    }

    /// Where it stands, in a sentence or two.
    pub fn summary(&self) -> &str {
        self.conditions.first().map_or("", |ready| &ready.message)
    }
}
