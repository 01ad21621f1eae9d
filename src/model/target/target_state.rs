//! Where one target stands in one request. Only `transition` moves it.
//!
//! The executor turns what the guard and the connector say into an `Event`, and so do the decisions of staff. What the API
//! and the certificate show is made from the state by `words::targets::shown`, and is never read back.
#![deny(clippy::wildcard_enum_match_arm)]

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{
    Skip,
    guard::{Doubt, Objection, RowDoubt},
    report::{Halt, Question, Report, TargetCounts},
};
use crate::model::{
    is_default,
    rules::ground::{Ground, Protection},
    time::{DAY, MINUTE, Millis, NEVER},
};

/// One target of one request.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TargetErasure {
    pub name: String,
    state: State,
    #[serde(default, skip_serializing_if = "is_default")]
    counts: TargetCounts,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    /// It has its turn as soon as those before it have had theirs.
    Due,
    Previewed(Forecast),
    /// It goes on by itself.
    Waiting(Wait),
    /// It goes on once a person has confirmed it.
    Asking(Vec<Question>),
    /// A person has to do it now, and attest that.
    Step,
    /// All that may go has gone.
    Kept(Kept),
    Skipped(Skip),
    Waived,
    Attested {
        note: String,
    },
    Erased,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wait {
    /// With the error's message.
    Failure(String),
    /// Its DataTarget has been removed.
    Removal,
    GracePeriod {
        until: Millis,
    },
    /// It has yet to be told that someone else gave up one of the names.
    Update,
    /// It is a cache, which this target could fill again.
    Refill(String),
    /// Rows of this target refer to its own.
    Turn(String),
    Working,
    StillFound(u64),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    /// There is at least one.
    pub protections: Vec<Protection>,
    /// When the first item comes free, if that is known.
    pub first_end: Option<Millis>,
}

/// What would keep the target from being erased at once.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Forecast {
    pub questions: Vec<Question>,
    pub kept: Vec<Protection>,
    pub wait: Option<Wait>,
    pub is_a_step: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// With the error's message.
    Failed(String),
    /// The request does not reach it.
    Skipped(Skip),
    Previewed(Option<Objection>, Option<Report>),
    /// It may not be erased now. It may have been looked at all the same.
    Stopped(Objection, Option<Report>),
    Reported(Report),
    Confirmed,
    Waived,
    /// With the note.
    Attested(String),
    /// It is a cache, and another target has lost data since it was erased.
    Reopened,
}

/// None if the event does not concern a target in this state.
pub fn transition(state: &State, event: &Event) -> Option<State> {
    match event {
        Event::Attested(note) => (*state != State::Erased).then(|| State::Attested { note: note.clone() }),
        Event::Reopened => matches!(state, State::Erased | State::Skipped(Skip::Unasked)).then_some(State::Due),
        Event::Confirmed => matches!(state, State::Asking(_)).then_some(State::Due),
        Event::Failed(_)
        | Event::Skipped(_)
        | Event::Previewed(..)
        | Event::Stopped(..)
        | Event::Reported(_)
        | Event::Waived
            if !state.is_unsettled() =>
        {
            None
        }
        // A step's owner is not told to stop for an outage. The step's page asks the guard itself.
        Event::Failed(_) if *state == State::Step => None,
        Event::Failed(message) => Some(State::Waiting(Wait::Failure(message.clone()))),
        Event::Skipped(why) => Some(State::Skipped(why.clone())),
        Event::Previewed(objection, look) => Some(previewed(objection.as_ref(), look.as_ref())),
        Event::Stopped(objection, look) => Some(stopped(objection, look.as_ref())),
        Event::Reported(report) => Some(reported(report)),
        Event::Waived => Some(State::Waived),
    }
}

fn previewed(objection: Option<&Objection>, look: Option<&Report>) -> State {
    let mut forecast = Forecast::default();
    if let Some(look) = look {
        if let Some(Halt::Skipped(why)) = &look.halt {
            return State::Skipped(why.clone());
        }
        forecast.questions.clone_from(&look.questions);
        forecast.kept.clone_from(&look.kept);
        forecast.is_a_step = look.halt == Some(Halt::ByHand);
    }
    match objection {
        Some(objection) if look.is_some_and(|look| look.makes_moot(objection)) => {}
        Some(Objection::Hold(hold)) => forecast.kept.push(hold.clone()),
        Some(Objection::Wait(wait)) => forecast.wait = Some(wait.clone()),
        Some(Objection::Ask(doubts)) => forecast.questions.extend(Question::all_of(doubts)),
        None => {}
    }
    State::Previewed(forecast)
}

fn stopped(objection: &Objection, look: Option<&Report>) -> State {
    match objection {
        Objection::Hold(hold) => State::Kept(Kept { protections: vec![hold.clone()], first_end: hold.until }),
        Objection::Wait(wait) => State::Waiting(wait.clone()),
        Objection::Ask(doubts) => {
            let mut questions = Question::all_of(doubts);
            // If the look has found nothing, its own questions are all that there is to see.
            if let Some(look) = look.filter(|look| look.left == Some(0)) {
                questions.extend(look.questions.iter().cloned());
            }
            State::Asking(questions)
        }
    }
}

/// `Erased` is what is left only once everything else that a report can hold has been ruled out.
fn reported(report: &Report) -> State {
    let Report { counts, kept, first_end, questions, halt, left: _, due: _, not_before: _ } = report;
    if let Some(halt) = halt {
        return match halt {
            Halt::Counted => State::Due,
            Halt::Working => State::Waiting(Wait::Working),
            Halt::StillFound(left) => State::Waiting(Wait::StillFound(*left)),
            Halt::ByHand => State::Step,
            Halt::Skipped(why) => State::Skipped(why.clone()),
        };
    }
    if !questions.is_empty() {
        return State::Asking(questions.clone());
    }
    for protection in kept {
        if let Ground::Turn { target } = &protection.ground {
            return State::Waiting(Wait::Turn(target.clone()));
        }
    }
    if !kept.is_empty() {
        let first_end = first_end.or(kept.iter().filter_map(|protection| protection.until).min());
        State::Kept(Kept { protections: kept.clone(), first_end })
    } else if !counts.unasked.is_empty() {
        State::Skipped(Skip::Unasked)
    } else if !counts.left_alone.is_empty() {
        State::Skipped(Skip::LeftAlone)
    } else {
        State::Erased
    }
}

impl Kept {
    /// When the last of it comes free. None if some has no known end.
    pub fn until(&self) -> Option<Millis> {
        self.protections.iter().try_fold(0, |latest, protection| Some(protection.until?.max(latest)))
    }

    pub fn is_held(&self) -> bool {
        self.protections.iter().any(Protection::is_a_hold)
    }

    pub fn may_be_lifted(&self) -> bool {
        self.protections.iter().any(Protection::may_be_lifted)
    }

    /// Each once, and in order.
    pub fn grounds(&self) -> Vec<Ground> {
        BTreeSet::from_iter(self.protections.iter().map(|protection| protection.ground.clone())).into_iter().collect()
    }

    /// One that binds as long as all of them: a hold, if there is any.
    pub fn as_one(&self) -> Option<Protection> {
        let strongest = self.protections.iter().max_by_key(|one| (one.is_a_hold(), one.until.unwrap_or(NEVER)))?;
        Some(Protection { ground: strongest.ground.clone(), until: self.until() })
    }
}

impl State {
    /// No certificate can be signed meanwhile.
    pub fn is_pending(&self) -> bool {
        match self {
            Self::Due | Self::Previewed(_) | Self::Waiting(_) | Self::Asking(_) | Self::Step => true,
            Self::Kept(_) | Self::Skipped(_) | Self::Waived | Self::Attested { .. } | Self::Erased => false,
        }
    }

    /// It is to have another turn, now or later.
    pub fn is_unsettled(&self) -> bool {
        let may_end = |kept: &Kept| kept.is_held() || kept.may_be_lifted() || kept.until().is_some();
        self.is_pending() || matches!(self, Self::Kept(kept) if may_end(kept))
    }

    /// The earliest time of its next turn. None if that is at once, or never. Any other turn also backs off.
    pub fn next_turn(&self, now: Millis, starts_at: Millis) -> Option<Millis> {
        // A change of the rules, or a decision, gives it a turn sooner.
        let tomorrow = now + DAY;
        match self {
            Self::Waiting(Wait::Removal) | Self::Step => Some(tomorrow),
            Self::Waiting(Wait::GracePeriod { until }) => Some(tomorrow.min(*until)),
            Self::Waiting(_) => Some(now),
            // A doubt about another life ends by itself if that life is erased.
            Self::Asking(questions) if questions.iter().all(|one| matches!(one.doubt, Doubt::AnotherLife(_))) => {
                Some(now)
            }
            Self::Asking(_) => Some(tomorrow),
            Self::Kept(kept) if kept.is_held() => Some(tomorrow.min(kept.first_end.unwrap_or(NEVER))),
            // Ever more seldom, and at least once a day.
            Self::Kept(kept) if kept.may_be_lifted() => Some(tomorrow.min(now + (now - starts_at) / 24)),
            Self::Kept(kept) => kept.first_end.map(|end| end.max(now + MINUTE)),
            Self::Due | Self::Previewed(_) | Self::Skipped(_) | Self::Waived | Self::Attested { .. } | Self::Erased => {
                None
            }
        }
    }
}

impl TargetErasure {
    pub fn due(name: &str) -> Self {
        Self::restored(name, State::Due, TargetCounts::default())
    }

    /// For a target that is read from an earlier form, or from a certificate.
    pub fn restored(name: &str, state: State, counts: TargetCounts) -> Self {
        Self { name: name.into(), state, counts }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn counts(&self) -> &TargetCounts {
        &self.counts
    }

    /// The only way in which a target's state or counts change.
    pub fn take(&mut self, event: &Event) {
        let Some(state) = transition(&self.state, event) else { return };
        self.state = state;
        self.counts = self.counts.carried_over();
        match event {
            Event::Reported(report) | Event::Previewed(_, Some(report)) => self.counts.clone_from(&report.counts),
            Event::Stopped(objection, Some(look)) => {
                if matches!(objection, Objection::Ask(_)) {
                    self.counts.found = self.counts.found.max(look.counts.found);
                }
                self.counts.erased_at_least(look.counts.erased);
            }
            // What staff have erased by hand is not kept.
            Event::Attested(_) => self.counts.tables.iter_mut().for_each(|table| table.retained = 0),
            Event::Failed(_)
            | Event::Skipped(_)
            | Event::Previewed(_, None)
            | Event::Stopped(_, None)
            | Event::Confirmed
            | Event::Waived
            | Event::Reopened => {}
        }
    }

    pub fn after(&self, event: &Event) -> Self {
        let mut next = self.clone();
        next.take(event);
        next
    }

    pub fn is_pending(&self) -> bool {
        self.state.is_pending()
    }

    pub fn is_unsettled(&self) -> bool {
        self.state.is_unsettled()
    }

    pub fn is_previewed(&self) -> bool {
        self.state != State::Due
    }

    pub fn is_open_step(&self) -> bool {
        self.state == State::Step
    }

    pub fn needs_confirmation(&self) -> bool {
        matches!(self.state, State::Asking(_))
    }

    /// Only another spec answers what it asks.
    pub fn is_beyond_confirming(&self) -> bool {
        let is_about_ids = |question: &Question| question.doubt == Doubt::Rows(RowDoubt::IdsNotShared);
        matches!(&self.state, State::Asking(questions) if questions.iter().any(is_about_ids))
    }

    /// Efface has itself left rows there that are certainly the person's, and is to come back for them.
    pub fn is_keeping_rows(&self) -> bool {
        let asks_their_age =
            matches!(&self.state, State::Asking(questions) if questions.iter().any(Question::is_about_their_age));
        asks_their_age || self.is_unsettled() && self.counts().has_kept_rows()
    }

    pub fn is_attested(&self) -> bool {
        matches!(self.state, State::Attested { .. })
    }

    /// It was not asked, since Efface has no name of the person.
    pub fn is_nameless(&self) -> bool {
        self.state == State::Skipped(Skip::NoName)
    }

    pub fn kept(&self) -> Option<&Kept> {
        if let State::Kept(kept) = &self.state { Some(kept) } else { None }
    }

    /// The doubts about its rows that a person has been shown.
    pub fn row_doubts(&self) -> Vec<RowDoubt> {
        let (State::Asking(questions) | State::Previewed(Forecast { questions, .. })) = &self.state else {
            return vec![];
        };
        questions.iter().filter_map(|question| question.doubt.about_rows()).collect()
    }

    /// It has erased what it may. From then on it changes only the rows that it has listed.
    pub fn has_only_kept_rows_left(&self) -> bool {
        self.counts.erased > 0 && self.counts.has_kept_rows()
    }

    /// The request has gone on without an answer from it, or from some of its parts.
    pub fn is_left_out(&self) -> bool {
        matches!(self.state, State::Waived | State::Skipped(_))
            || self.kept().is_some() && self.counts.has_parts_left_out()
    }
}

#[cfg(test)]
mod tests;
