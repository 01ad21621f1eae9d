//! A request as release 1 stored it.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::sentences;
use crate::model::{
    caller::Caller,
    period::Period,
    person::names::SubjectRef,
    request::{
        Evidence, Mode, Outcome, Phase, Reason, Remaining, Retained,
        erasure::{Erasure, Options, Progress},
        life_cycle::{Closing, Pass, Stall, State, Wait},
        register::Extension,
    },
    target::TargetOutcome,
    time::Millis,
};

#[derive(Deserialize)]
pub struct Request {
    id: String,
    caller: Caller,
    subject_ref: SubjectRef,
    ask: Ask,
    created_at: Millis,
    generations: Vec<String>,
    already_erased: bool,
    starts_at: Millis,
    stage: Stage,
    phase: Option<Phase>,
    stall: Option<Stall>,
    receipt: Option<String>,
    unfiled_receipt: Option<String>,
    purged: BTreeMap<String, u64>,
    remaining: Remaining,
    marked: u64,
    also_retained: Vec<Retained>,
    targets: Vec<TargetOutcome>,
    closed_at: Option<Millis>,
    outcome: Option<Outcome>,
    evidence: Option<Evidence>,
    keeps_profile: bool,
    keeps_email: bool,
    warnings: Vec<String>,
    trouble: Option<String>,
}

#[derive(Deserialize)]
struct Ask {
    mode: Mode,
    reason: Reason,
    received_at: Millis,
    grace: Option<Period>,
    allow_missing: bool,
    preview: bool,
    extension_reason: String,
    waived: Vec<String>,
}

#[derive(Deserialize)]
enum Stage {
    Accepted,
    Passing(Pass),
    Waiting,
    Certifying(Closing),
    /// Cancelled, stalled, finished or previewed.
    Idle,
}

impl Request {
    fn state(&self) -> State {
        let wait = if self.phase == Some(Phase::Retained) { Wait::Retention } else { Wait::PurgesOrTargets };
        match &self.stage {
            Stage::Accepted => State::GracePeriod,
            Stage::Passing(pass) if self.ask.preview => State::Counting(pass.clone()),
            Stage::Passing(pass) => {
                State::Erasing { pass: pass.clone(), after: (self.phase != Some(Phase::Suppressed)).then_some(wait) }
            }
            Stage::Waiting => State::Waiting(wait),
            // Release 1 had no such outcome, and what it was about to sign is not so.
            Stage::Certifying(closing) if self.targets.iter().any(TargetOutcome::is_left_out) => {
                State::Certifying(Closing { outcome: Outcome::Partial, ..closing.clone() })
            }
            Stage::Certifying(closing) => State::Certifying(closing.clone()),
            Stage::Idle if self.phase == Some(Phase::Cancelled) => State::Cancelled,
            Stage::Idle if self.phase == Some(Phase::Previewed) => State::Previewed,
            Stage::Idle => self.stall.map_or(State::Finished, State::Stalled),
        }
    }
}

impl From<Request> for Erasure {
    fn from(old: Request) -> Self {
        let state = old.state();
        let Ask { mode, reason, received_at, grace, allow_missing, preview, extension_reason, waived } = old.ask;
        let options = Options { mode, reason, received_at, grace, allow_missing, preview, ..Options::default() };
        let extension = Extension { reason: extension_reason, digest: String::new(), made_at: None };
        let mut erasure = Self::new(&old.id, &old.caller, &old.subject_ref, options, old.created_at).restored_to(state);
        if !extension.reason.is_empty() {
            erasure.extension = Some(extension);
        }
        erasure.starts_at = old.starts_at;
        erasure.generations = old.generations;
        erasure.already_erased = old.already_erased;
        erasure.keeps_names = old.keeps_profile;
        erasure.keeps_address = old.keeps_email;
        erasure.records = Progress { purged: old.purged, remaining: old.remaining, marked: old.marked };
        erasure.decisions.waived = waived.into_iter().collect();
        erasure.receipt = old.receipt;
        erasure.unfiled_receipt = old.unfiled_receipt;
        erasure.also_retained = old.also_retained;
        erasure.closed_at = old.closed_at;
        erasure.outcome = old.outcome;
        erasure.evidence = old.evidence;
        erasure.trouble = old.trouble;
        sentences::add_to(&mut erasure, &old.targets, &BTreeMap::new(), old.warnings);
        erasure
    }
}
