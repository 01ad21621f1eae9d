//! An erasure request as it is stored, whichever door it came through.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    Counts, Evidence, Mode, Outcome, Phase, ProfileCounts, Reason, Remaining, RequestKind, Retained,
    life_cycle::{Move, State, Wait, transition},
    register::{self, Entry, Extension, Stage},
};
use crate::model::{
    caller::Caller,
    error::Result,
    period::Period,
    person::{identity::LifeId, names::SubjectRef},
    rules::{Rules, inactivity::Idle},
    target::{TargetOutcome, guard::Doubt, target_state::TargetErasure},
    time::{Millis, NEVER},
    words,
};

/// What was asked for.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Options {
    pub mode: Mode,
    pub reason: Reason,
    pub received_at: Millis,
    pub grace: Option<Period>,
    pub allow_missing: bool,
    /// It has not been confirmed.
    pub preview: bool,
    /// Only these are erased, and the person stays. Empty means the whole person.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub purposes: BTreeSet<String>,
    /// Nobody has asked: an `InactivityPolicy` has made it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inactivity: Option<Idle>,
}

impl Options {
    /// It is of the person, and not only of some purposes.
    pub fn is_whole(&self) -> bool {
        self.purposes.is_empty()
    }

    pub fn leaves_targets_alone(&self) -> bool {
        self.inactivity.is_some_and(|idle| !idle.includes_targets)
    }
}

/// What people have decided about targets, by name. A decision can come before the target is one of the request's.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Decisions {
    pub waived: BTreeSet<String>,
    pub attested: BTreeMap<String, Attestation>,
    /// With the doubts that there were at the time. A later doubt needs a confirmation of its own.
    pub confirmed: BTreeMap<String, BTreeSet<Doubt>>,
}

impl Decisions {
    pub fn leave_out(&self, target: &str) -> bool {
        self.waived.contains(target) || self.attested.contains_key(target)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attestation {
    pub by: String,
    /// With the subject's names taken out.
    pub note: String,
}

/// How far Efface's own records have come.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub purged: BTreeMap<String, u64>,
    /// As the last whole pass left them.
    pub remaining: Remaining,
    /// Records tombstoned so far, for showing before the first pass ends.
    pub marked: u64,
}

/// What whoever looks at a request should know. None has a name in it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Warning {
    /// An address was given for the notice, and the installation sends no mail.
    NoMail,
    /// Another request has erased the person.
    NamesDropped,
    /// It was asked for by an identifier of this type, which no subject has.
    UnknownIdentifier(String),
    /// A recheck has found their id on a row with none of their identifiers.
    MayBeAnother,
    /// In the words of an earlier release.
    Stated(String),
}

/// No release acts on a request with a field that it does not know.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Erasure {
    pub id: String,
    pub caller: Caller,
    pub created_at: Millis,
    pub options: Options,
    /// The keyed hash of its idempotency key, which the requests of one batch share.
    pub batch: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
    pub extension: Option<Extension>,
    state: State,
    /// The end of the grace period.
    pub starts_at: Millis,

    pub subject_ref: SubjectRef,
    /// The lives that it covers, fixed when it is made. It never touches another.
    pub generations: Vec<String>,
    /// Nothing was covered, because an earlier request had erased the subject.
    pub already_erased: bool,
    /// An identifying table had a row of theirs, or a target had data under it, so the name is no typing mistake.
    #[serde(default, skip_serializing_if = "crate::model::is_default")]
    pub was_identified: bool,
    /// The names are kept sealed, for the targets.
    pub keeps_names: bool,
    /// An address is kept sealed, for the notice.
    pub keeps_address: bool,
    /// The keyed hashes of its identifiers, which lead to other requests that may hold them.
    pub name_hashes: BTreeSet<String>,

    pub profile: Option<ProfileCounts>,
    pub records: Progress,
    pub targets: Vec<TargetErasure>,
    pub decisions: Decisions,
    /// Lives that were seen with one of its names. A target may still have their data under it after they drop it.
    pub other_lives: BTreeSet<LifeId>,
    /// When it was last taken up again from a receipt.
    pub replayed_at: Option<Millis>,
    /// It stalled for finding nobody, and its targets are being asked afresh.
    pub looks_again: bool,

    pub receipt: Option<String>,
    /// The newest receipt has not yet been written outside the store.
    pub unfiled_receipt: Option<String>,
    /// What is kept besides records: the trail, and what targets refused.
    pub also_retained: Vec<Retained>,
    /// When the records first had gone as far as they may. A trail kept for compliance counts from then.
    pub closed_at: Option<Millis>,
    /// In an erasure of some purposes: a key that sealed purged records stays, since newer records need it.
    #[serde(default, skip_serializing_if = "crate::model::is_default")]
    pub shares_a_key: bool,
    /// Of the newest certificate.
    pub outcome: Option<Outcome>,
    pub evidence: Option<Evidence>,
    /// The certificate that answered the request, once another has followed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_evidence: Option<Evidence>,

    pub warnings: Vec<Warning>,
    /// Why the last step failed.
    pub trouble: Option<String>,
    /// Its line of the register, as it was when the request was read or last stored.
    #[serde(skip)]
    pub listed: Option<Entry>,
}

impl Erasure {
    pub fn new(id: &str, caller: &Caller, subject_ref: &SubjectRef, options: Options, now: Millis) -> Self {
        Self {
            id: id.into(),
            caller: caller.clone(),
            created_at: now,
            options,
            batch: None,
            reference: None,
            extension: None,
            state: State::New,
            starts_at: now,
            subject_ref: subject_ref.clone(),
            generations: vec![],
            already_erased: false,
            was_identified: false,
            keeps_names: false,
            keeps_address: false,
            name_hashes: BTreeSet::new(),
            profile: None,
            records: Progress::default(),
            targets: vec![],
            decisions: Decisions::default(),

            other_lives: BTreeSet::new(),
            replayed_at: None,
            looks_again: false,
            receipt: None,
            unfiled_receipt: None,
            also_retained: vec![],
            closed_at: None,
            shares_a_key: false,
            outcome: None,
            evidence: None,
            first_evidence: None,
            warnings: vec![],
            trouble: None,

            listed: None,
        }
    }

    /// For a request that is read from an earlier form.
    pub fn restored_to(self, state: State) -> Self {
        Self { state, ..self }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// The only way in which a request's state changes.
    pub fn take(&mut self, step: Move) -> Result<()> {
        self.state = transition(&self.state, step)?;
        Ok(())
    }

    /// The state as users see it. None until a preview has counted, and while stalled.
    pub fn phase(&self) -> Option<Phase> {
        let waiting = |wait: &Wait| match wait {
            Wait::PurgesOrTargets => Phase::Tombstoned,
            Wait::Retention => Phase::Retained,
        };
        Some(match &self.state {
            State::New | State::Counting(_) | State::Stalled(_) => return None,
            State::Previewed => Phase::Previewed,
            State::GracePeriod | State::Erasing { after: None, .. } => Phase::Suppressed,
            State::Erasing { after: Some(wait), .. } | State::Waiting(wait) => waiting(wait),
            State::Certifying(_) => Phase::Tombstoned,
            State::Finished if self.retained().is_empty() => Phase::Completed,
            State::Finished => Phase::Retained,
            State::Cancelled => Phase::Cancelled,
        })
    }

    /// Efface knows of nobody by the name, living or erased.
    pub fn found_nobody(&self) -> bool {
        self.generations.is_empty() && !self.already_erased
    }

    /// It covers a life, or some target had data under its names.
    pub fn found_someone(&self) -> bool {
        let has_data = |target: &TargetErasure| target.counts().found.is_some_and(|found| found > 0);
        !self.generations.is_empty() || self.was_identified || self.targets.iter().any(has_data)
    }

    pub fn is_whole(&self) -> bool {
        self.options.is_whole()
    }

    /// It has erased the person, and not only some purposes, from a database.
    pub fn has_erased_rows(&self) -> bool {
        let mut counts = self.targets.iter().map(TargetErasure::counts);
        self.is_whole() && counts.any(|counts| counts.erased > 0 && !counts.tables.is_empty())
    }

    pub fn covers(&self, life: &LifeId) -> bool {
        life.subject_ref == self.subject_ref && self.generations.contains(&life.generation)
    }

    /// Until an erasure begins, any target of the scope may become one of its own.
    pub fn may_have_target(&self, name: &str, rules: &Rules) -> bool {
        self.targets.iter().any(|target| target.name == name) || !self.has_begun() && rules.targets.contains_key(name)
    }

    /// It has passed the point of cancelling, or was cancelled before it.
    pub fn has_begun(&self) -> bool {
        self.is_finished() || self.receipt.is_some() && self.state != State::GracePeriod
    }

    pub fn has_left_out(&self, name: &str) -> bool {
        self.targets.iter().any(|target| target.name == name && target.is_left_out())
    }

    pub fn deadline(&self) -> Millis {
        register::deadline(self.options.received_at, self.extension.as_ref(), self.answered_at())
    }

    /// Its first certificate, and its newest if that is another.
    pub fn certificates(&self) -> impl Iterator<Item = &Evidence> {
        self.first_evidence.iter().chain(&self.evidence)
    }

    pub fn answered_at(&self) -> Option<Millis> {
        self.certificates().next().map(|first| first.completed_at)
    }

    pub fn entry(&self) -> Entry {
        let stage = if self.options.preview {
            Stage::Preview
        } else if self.is_finished() || self.answered_at().is_some() {
            Stage::Closed
        } else {
            Stage::Open
        };
        Entry {
            id: self.id.clone(),
            kind: RequestKind::Delete,
            subject_ref: self.subject_ref.clone(),
            reference: self.reference.clone(),
            received_at: self.options.received_at,
            deadline: self.deadline(),
            answered_at: self.answered_at(),
            stage,
            needs_a_person: self.needs_a_person(),
            is_under_way: self.state.is_under_way(),
            has_open_step: self.open_steps().next().is_some(),
            is_for_inactivity: self.options.inactivity.is_some(),
        }
    }

    pub fn is_cancelled(&self) -> bool {
        self.state == State::Cancelled
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.state, State::Finished | State::Cancelled)
    }

    /// Nothing can change its final certificate any more.
    pub fn is_sealed(&self) -> bool {
        self.is_finished() || self.state.closing().is_some_and(|closing| closing.is_final)
    }

    pub fn is_at_work(&self) -> bool {
        self.state.is_in_a_pass() || self.state.closing().is_some()
    }

    pub fn is_in_grace_period(&self, now: Millis) -> bool {
        self.state == State::GracePeriod && now < self.starts_at
    }

    pub fn needs_a_person(&self) -> bool {
        let stalled = self.state.stall().is_some() || self.targets.iter().any(TargetErasure::needs_confirmation);
        stalled && !self.options.preview
    }

    /// The manual steps that a person has to do now.
    pub fn open_steps(&self) -> impl Iterator<Item = &TargetErasure> {
        self.targets.iter().filter(|target| target.is_open_step() && self.state.is_under_way())
    }

    pub fn target(&self, name: &str) -> Option<&TargetErasure> {
        self.targets.iter().find(|target| target.name == name)
    }

    /// Its targets, as the API and the certificate show them.
    pub fn shown_targets(&self) -> Vec<TargetOutcome> {
        self.targets.iter().map(words::targets::shown).collect()
    }

    pub fn retained(&self) -> Vec<Retained> {
        [self.records.remaining.retained.as_slice(), &self.also_retained].concat()
    }

    pub fn last_purge_at(&self) -> Option<Millis> {
        self.records.remaining.scheduled.iter().map(|scheduled| scheduled.purge_at).max().filter(|at| *at < NEVER)
    }

    pub fn counts(&self) -> Counts {
        let Progress { purged, remaining, marked } = &self.records;
        let purged = purged.values().sum::<u64>();
        let counted = purged + remaining.by_purpose.values().sum::<u64>();
        let found = if self.phase() == Some(Phase::Suppressed) { counted.max(*marked) } else { counted };
        let retained = remaining.retained.iter().map(|retained| retained.records).sum();
        Counts { found, tombstoned: if self.options.preview { 0 } else { found }, purged, retained }
    }
}
