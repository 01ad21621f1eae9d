//! Erasing the subjects who have been idle for as long as their scope's `InactivityPolicy` says.
//!
//! `activity` reads from a trail when its subject was last active. `pass` goes through the watches that are old enough,
//! holds the count against the brake, and has `erasure` make an ordinary request for each subject who is idle.

mod activity;
mod pass;

pub use activity::touch;
pub use pass::pass;
use serde::{Deserialize, Serialize};

use crate::{
    audit::rollback,
    engine::{
        Engine,
        store::{
            Position,
            control::{Doc, Document},
        },
    },
    model::{
        caller::Caller,
        error::{Code, Result},
        period::Period,
        rules::{
            brake::{Input, Meter, Question},
            inactivity::{IdleTerms, InactivityRule},
        },
        time::Millis,
    },
    requests::erasure,
    stored,
};

const NAME: &str = "passes";

/// What a scope's passes remember.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Passes {
    /// The start of the policy, or the restore, after which every subject was last given a watch.
    enrolled_for: Option<Millis>,
    /// While that is under way: what it is for, and where it goes on.
    enrolling: Option<(Millis, Position)>,
    /// What the brake has been told of: the start of the policy or the last restore, its terms, and its confirmation.
    occasion: Option<Millis>,
    terms: Option<IdleTerms>,
    consent: Option<Millis>,
    meter: Meter,
    /// How many were idle at the last count and have not been erased, and for how long.
    due: Option<(u64, Period)>,
    /// Why the last pass failed.
    trouble: Option<String>,
}

impl Document for Passes {
    const KIND: &'static str = "idle";

    fn from_json(json: &str) -> Option<Self> {
        stored::read(json, stored::brake::idle_passes)
    }
}

impl Passes {
    async fn of(engine: &Engine, scope: &str) -> Result<Doc<Self>> {
        Ok(engine.doc(scope, NAME).await?.unwrap_or_else(|| Doc::new(scope, NAME, Self::default())))
    }

    /// Tells the brake what has happened since the last pass.
    fn catch_up(&mut self, rule: &InactivityRule, restored_at: Option<Millis>) {
        let occasion = Some(rule.since).max(restored_at);
        if self.occasion != occasion || self.terms.is_none_or(|old| rule.terms.are_wider_than(&old)) {
            self.meter.brake.apply(Input::Edited);
        } else if self.terms != Some(rule.terms) {
            self.meter.brake.apply(Input::Lapsed);
        }
        let consent = rule.consent.as_ref().map(|consent| consent.given_at);
        if self.consent != consent && rule.question(restored_at).is_none() {
            self.meter.confirm();
        }
        (self.occasion, self.terms, self.consent) = (occasion, Some(rule.terms), consent);
    }
}

/// Where a policy stands.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Standing {
    pub question: Option<Question>,
    /// None until they have been counted under its present period.
    pub due: Option<u64>,
    pub trouble: Option<String>,
}

pub async fn standing(engine: &Engine, scope: &str, rule: &InactivityRule) -> Result<Standing> {
    let (mut passes, restored_at) = (Passes::of(engine, scope).await?.body, rollback::last_restore(engine).await?);
    // A question is closed from the moment of its answer, and not only from the next pass.
    passes.catch_up(rule, restored_at);
    let is_enrolled = passes.enrolled_for == Some(rule.since).max(restored_at);
    let due = passes.due.filter(|(_, period)| is_enrolled && *period == rule.terms.erase_after);
    Ok(Standing {
        question: rule.question(restored_at).or(passes.meter.brake.question()),
        due: due.map(|(due, _)| due),
        trouble: passes.trouble,
    })
}

/// Does something that shows a subject to be active. If they are hidden only for having been idle, and nothing has been
/// erased yet, that erasure is called off first.
pub async fn as_activity<T, F: Future<Output = Result<T>>>(
    engine: &Engine,
    caller: &Caller,
    subject_id: &str,
    attempt: impl Fn() -> F,
) -> Result<T> {
    match attempt().await {
        Err(refusal) if refusal.code == Code::ErasureInProgress && refusal.is_subject_hidden => {
            let subject = engine.keys.subject_ref(&caller.scope, subject_id);
            if erasure::idle::call_off(engine, caller, &subject).await? { attempt().await } else { Err(refusal) }
        }
        other => other,
    }
}
