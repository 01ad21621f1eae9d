//! When a subject counts as idle, and whether their scope's `InactivityPolicy` may act on that.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::brake::{Consent, Question};
use crate::model::{
    evidence::{
        action::Action,
        event::{Commit, Details, Entry},
    },
    period::Period,
    time::{DAY, Millis},
};

/// What an `InactivityPolicy` asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdleTerms {
    pub erase_after: Period,
    pub grace: Option<Period>,
    pub includes_targets: bool,
}

impl IdleTerms {
    /// Whether they could take anyone sooner, or anything more, than `old`.
    pub fn are_wider_than(&self, old: &Self) -> bool {
        let has_less_grace = old.grace.is_some_and(|old| self.grace.is_none_or(|new| new.may_end_before(old)));
        self.erase_after.may_end_before(old.erase_after)
            || has_less_grace
            || self.includes_targets && !old.includes_targets
    }

    pub fn is_idle(&self, active_at: Millis, now: Millis) -> bool {
        self.erase_after.after(active_at) <= now
    }

    /// For how long one touch stands for all that follow it.
    pub fn touch_lasts(&self) -> Millis {
        Millis::try_from(self.erase_after.duration().as_millis() / 10).map_or(DAY, |tenth| tenth.min(DAY))
    }

    pub fn in_words(&self) -> String {
        let grace = self
            .grace
            .map(|grace| format!(", after a grace period of {} in which any activity calls it off", grace.in_words()));
        let targets = if self.includes_targets { "Other stores are erased too" } else { "Other stores are left alone" };
        format!(
            "A subject who has been idle for {} is erased{}. {targets}.",
            self.erase_after.in_words(),
            grace.unwrap_or_default()
        )
    }
}

/// A scope's policy as it is stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct InactivityRule {
    /// The name of the resource that it came from.
    pub resource: String,
    pub terms: IdleTerms,
    /// Every subject who is created from soon after this time on is watched.
    pub since: Millis,
    pub consent: Option<Consent<IdleTerms>>,
}

impl InactivityRule {
    /// Only an annotation that repeats `eraseAfter` confirms. It may go on after a comma, to be a new value.
    pub fn declared(
        old: Option<&Self>,
        resource: &str,
        terms: IdleTerms,
        annotation: Option<&str>,
        now: Millis,
    ) -> Self {
        let repeats = |value: &str| value.split(',').any(|part| part.trim().parse() == Ok(terms.erase_after));
        let offered = annotation.is_some_and(repeats).then_some(terms);
        let consent = Consent::after(old.and_then(|old| old.consent.clone()), annotation, offered, now);
        Self { resource: resource.into(), terms, since: old.map_or(now, |old| old.since), consent }
    }

    /// What a person has to be asked before anyone is erased, however few are due.
    pub fn question(&self, restored_at: Option<Millis>) -> Option<Question> {
        match &self.consent {
            None => Some(Question::FirstUse),
            Some(consent) if restored_at.is_some_and(|at| consent.given_at <= at) => Some(Question::Restored),
            Some(consent) => self.terms.are_wider_than(&consent.covers).then_some(Question::Widened),
        }
    }

    /// The annotation that would answer a question now.
    pub fn confirmation(&self) -> String {
        Consent::new_value(self.consent.as_ref(), &self.terms.erase_after.to_string())
    }
}

/// What marks an erasure as one that an `InactivityPolicy` has made.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Idle {
    /// The subject was not active after this time.
    pub active_at: i64,
    pub includes_targets: bool,
}

/// What a trail row says of the subject's activity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sign {
    Active(Millis),
    /// Earlier rows were removed, and none of them showed activity after this time.
    Trimmed(Millis),
}

impl Sign {
    pub fn time(self) -> Millis {
        match self {
            Self::Active(time) | Self::Trimmed(time) => time,
        }
    }
}

/// The trail is the record of activity, so a write stores nothing more for it.
pub fn signs(commit: &Commit) -> impl Iterator<Item = Sign> {
    commit.entries.iter().flat_map(move |entry| {
        entry
            .events
            .iter()
            .filter_map(move |(name, details)| sign(entry, name.parse().ok()?, details, commit.timestamp))
    })
}

fn sign(entry: &Entry, action: Action, details: &Details, time: Millis) -> Option<Sign> {
    let time_in = |field: &str| details.get(field).and_then(Value::as_i64).unwrap_or(time);
    let was_asked_for = || entry.events.iter().any(|(name, _)| name == Action::DeleteItemRequested.name());
    match action {
        Action::CreateSubjectCompleted
        | Action::UpdateSubjectCompleted
        | Action::PutNewItemSuccess
        | Action::PutUpdateItemSuccess
        | Action::RecordImported => Some(Sign::Active(time)),
        // An erasure logs the same event for each record that it hides.
        Action::DeleteItemSuccessful if was_asked_for() => Some(Sign::Active(time)),
        Action::TouchCompleted => Some(Sign::Active(time_in("until"))),
        Action::ErasureCancelled if details.contains_key("restarts_idle_time") => Some(Sign::Active(time)),
        // If it does not say when they were last active, the latest time that it can have been is taken.
        Action::TrailTrimmed => Some(Sign::Trimmed(time_in("active_at"))),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn terms(erase_after: &str, grace: Option<&str>, includes_targets: bool) -> IdleTerms {
        IdleTerms {
            erase_after: erase_after.parse().unwrap(),
            grace: grace.map(|grace| grace.parse().unwrap()),
            includes_targets,
        }
    }

    #[test]
    fn it_asks_at_first_for_any_edit_that_takes_more_and_after_a_restore() {
        let first = terms("3y", Some("30d"), false);
        for annotation in [None, Some(""), Some("yes"), Some("2y")] {
            let rule = InactivityRule::declared(None, "idle", first, annotation, 10);
            assert_eq!(rule.question(None), Some(Question::FirstUse), "{annotation:?}");
        }
        let confirmed = InactivityRule::declared(None, "idle", first, Some("3y"), 10);
        let edits = [
            (first, None),
            (terms("5y", Some("60d"), false), None),
            (terms("2y", Some("30d"), false), Some(Question::Widened)),
            (terms("3y", Some("7d"), false), Some(Question::Widened)),
            (terms("3y", None, false), Some(Question::Widened)),
            (terms("3y", Some("30d"), true), Some(Question::Widened)),
        ];
        for (edit, question) in edits {
            let edited = InactivityRule::declared(Some(&confirmed), "idle", edit, Some("3y"), 20);
            assert_eq!(edited.question(None), question, "{edit:?}");
            let answered = InactivityRule::declared(Some(&edited), "idle", edit, Some(&edited.confirmation()), 30);
            assert_eq!(answered.question(Some(25)), None, "{edit:?}");
        }
        assert_eq!([5, 15].map(|at| confirmed.question(Some(at))), [None, Some(Question::Restored)]);
    }
}
