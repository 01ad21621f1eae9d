//! The brake on what destroys data with no request: a shorter policy, expiry in a database, and the erasure of idle
//! subjects.
//!
//! Each thing that is counted has a `Brake` of its own: a policy, a table, a scope's subjects. It lets the usual amount
//! through, and otherwise asks a person, who answers with an annotation. That answers one question once. It raises the
//! allowance by the count that the question showed, and what is left of that lapses when the run is complete.
//!
//! Say that `visits` may lose 100 rows a day, and a backfill makes 5,000 due. The brake asks, and a confirmation allows
//! 5,100. If 9,000 are due by the time of the run, it asks again. No other table's allowance has changed.

#![deny(clippy::wildcard_enum_match_arm)]

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{
    period::Period,
    time::{DAY, Millis},
};

/// So few are never unusual.
const ALWAYS_USUAL: u64 = 100;
const TIMES_USUAL: u64 = 10;
const DAYS_REMEMBERED: usize = 14;

/// Why a person is asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    FirstUse,
    /// It has been edited to take more than was confirmed.
    Widened,
    /// A restore has lost the latest activity.
    Restored,
    /// The target's Secret leads to another database.
    Moved,
    /// More is due than is allowed.
    Unusual,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Brake {
    /// It is new or edited, and nobody knows yet how much it would take.
    #[default]
    Uncounted,
    /// The confirmation came with the edit, and is for whatever the first count finds.
    ConfirmedAhead,
    /// The usual amount may go.
    Open,
    /// Nothing may go.
    Asking { question: Question, due: u64 },
    /// So much may go besides the usual amount.
    Raised { by: u64 },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Input {
    /// The terms may take more than before, so neither a count nor a confirmation of the old ones stands.
    Edited,
    /// `question` is one that has to be asked however little is due.
    Counted {
        due: u64,
        usual: u64,
        question: Option<Question>,
    },
    /// The annotation has a new value.
    Confirmed,
    /// A person has confirmed a shorter policy, for which so many of this table's rows were counted.
    Granted(u64),
    Took(u64),
    /// The run is complete, or what was confirmed may not be what is due any more.
    Lapsed,
}

/// The only function that moves a brake.
pub fn transition(brake: Brake, input: Input) -> Brake {
    use Brake::{Asking, ConfirmedAhead, Open, Raised, Uncounted};
    let raised = |by| if by == 0 { Open } else { Raised { by } };
    match input {
        Input::Edited => Uncounted,
        Input::Counted { due, question: Some(question), .. } => Asking { question, due },
        Input::Counted { due, usual, question: None } => match brake {
            ConfirmedAhead => raised(due),
            // What has ceased to be due leaves no room for anything else.
            Raised { by } if due <= usual.saturating_add(by) => raised(by.min(due)),
            Uncounted | Open | Asking { .. } if due <= usual => Open,
            Uncounted | Open | Asking { .. } | Raised { .. } => Asking { question: Question::Unusual, due },
        },
        Input::Confirmed => match brake {
            Uncounted => ConfirmedAhead,
            Asking { due, .. } => raised(due),
            ConfirmedAhead | Open | Raised { .. } => brake,
        },
        Input::Granted(rows) => match brake {
            Open => raised(rows),
            Raised { by } => raised(by.saturating_add(rows)),
            Uncounted | ConfirmedAhead | Asking { .. } => brake,
        },
        Input::Took(taken) => match brake {
            Raised { by } => raised(by.saturating_sub(taken)),
            Uncounted | ConfirmedAhead | Open | Asking { .. } => brake,
        },
        Input::Lapsed => match brake {
            ConfirmedAhead | Raised { .. } => Open,
            Uncounted | Open | Asking { .. } => brake,
        },
    }
}

impl Brake {
    pub fn apply(&mut self, input: Input) {
        *self = transition(*self, input);
    }

    pub fn question(self) -> Option<Question> {
        match self {
            Self::Asking { question, .. } => Some(question),
            Self::Uncounted | Self::ConfirmedAhead | Self::Open | Self::Raised { .. } => None,
        }
    }

    /// The most that may go. None until it has been counted, and while it asks.
    pub fn allowance(self, usual: u64) -> Option<u64> {
        match self {
            Self::Open => Some(usual),
            Self::Raised { by } => Some(usual.saturating_add(by)),
            Self::Uncounted | Self::ConfirmedAhead | Self::Asking { .. } => None,
        }
    }

    /// Whether a person has said yes to something that has yet to go.
    pub fn is_confirmed(self) -> bool {
        match self {
            Self::ConfirmedAhead | Self::Raised { .. } => true,
            Self::Uncounted | Self::Open | Self::Asking { .. } => false,
        }
    }
}

/// The brake of something that loses data day after day, with how much that usually is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meter {
    pub brake: Brake,
    pub usual: Usual,
}

impl Meter {
    /// An answer also starts the day afresh, since what came due while the person read the question has to fit too.
    pub fn confirm(&mut self) {
        if self.brake.question().is_some() {
            self.usual.unasked = Default::default();
        }
        self.brake.apply(Input::Confirmed);
    }

    pub fn note_taken(&mut self, taken: u64, now: Millis) {
        let confirmed = self.brake.allowance(0).unwrap_or(0).min(taken);
        self.usual.note_day(confirmed, now);
        self.usual.note_unasked(taken - confirmed, now);
        self.brake.apply(Input::Took(taken));
    }
}

/// What a person has last confirmed. It is stored with the rule, so that it outlives a restore.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Consent<T> {
    /// The annotation that gave it, for as long as the resource has that value. It cannot confirm anything else.
    pub value: Option<String>,
    /// Tells it from every other consent to the same rule.
    pub given_at: Millis,
    pub covers: T,
}

impl<T> Consent<T> {
    /// The consent once the resource has been seen with this annotation. `offered` is what a new value would confirm,
    /// and None if it is not one that can.
    pub fn after(old: Option<Self>, annotation: Option<&str>, offered: Option<T>, now: Millis) -> Option<Self> {
        if old.as_ref().is_some_and(|old| old.value.as_deref() == annotation) {
            return old;
        }
        match annotation.zip(offered) {
            Some((value, covers)) => {
                let given_at = old.map_or(now, |old| if old.given_at == now { now + 1 } else { now });
                Some(Self { value: Some(value.into()), given_at, covers })
            }
            None => old.map(|old| Self { value: None, ..old }),
        }
    }

    /// The annotation that would answer a question now.
    pub fn new_value(consent: Option<&Self>, plain: &str) -> String {
        new_value(consent.and_then(|consent| consent.value.as_deref()), plain)
    }
}

/// `plain` if that differs from the annotation that is spent, and otherwise the same with a number after it.
pub fn new_value(spent: Option<&str>, plain: &str) -> String {
    match spent.and_then(|spent| spent.strip_prefix(plain)) {
        Some("") => format!("{plain},2"),
        Some(rest) if rest.starts_with(',') => {
            let number = rest[1..].parse::<u32>().unwrap_or(1);
            format!("{plain},{}", u64::from(number) + 1)
        }
        Some(_) | None => plain.into(),
    }
}

/// How much one table, or one scope's subjects, usually lose.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usual {
    /// What went on each of the last days on which anything did.
    days: BTreeMap<Millis, u64>,
    /// A day, and what has gone on it since a person was last asked.
    unasked: (Millis, u64),
    /// How many there were in all, when they were last counted.
    pub total: Option<u64>,
}

impl Usual {
    /// The busiest day is left out, since that was most often a backlog.
    fn busy_day(&self) -> u64 {
        let mut days = Vec::from_iter(self.days.values().copied());
        days.sort_unstable();
        days.iter().rev().nth(1).copied().unwrap_or(0)
    }

    /// The most that a run may take now without asking. In the long run all go within one `period`, which gives a
    /// usual day even before there has been one.
    pub fn allowance(&self, period: Period, now: Millis) -> u64 {
        let (total, seen) = (self.total.unwrap_or(0), ALWAYS_USUAL.max(TIMES_USUAL * self.busy_day()));
        let steady = u128::from(total) * DAY as u128 / period.duration().as_millis().max(1);
        let in_a_day = seen.max(u64::try_from(steady).unwrap_or(u64::MAX).saturating_mul(TIMES_USUAL));
        let gone_today = if self.unasked.0 == now - now % DAY { self.unasked.1 } else { 0 };
        seen.max(total / 2).min(in_a_day.saturating_sub(gone_today))
    }

    fn note_unasked(&mut self, taken: u64, now: Millis) {
        let today = now - now % DAY;
        self.note_day(taken, now);
        if taken > 0 {
            self.unasked = (today, taken + if self.unasked.0 == today { self.unasked.1 } else { 0 });
        }
    }

    fn note_day(&mut self, taken: u64, now: Millis) {
        if taken > 0 {
            *self.days.entry(now - now % DAY).or_default() += taken;
        }
        while self.days.len() > DAYS_REMEMBERED {
            self.days.pop_first();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label(brake: Brake) -> String {
        match brake {
            Brake::Uncounted => "new".into(),
            Brake::ConfirmedAhead => "ahead".into(),
            Brake::Open => "open".into(),
            Brake::Asking { question, due } => format!("{question:?}:{due}"),
            Brake::Raised { by } => format!("+{by}"),
        }
    }

    #[test]
    fn every_state_and_input_gives_the_state_in_the_table() {
        use Input::{Confirmed, Counted, Edited, Granted, Lapsed, Took};
        let states = [
            Brake::Uncounted,
            Brake::ConfirmedAhead,
            Brake::Open,
            Brake::Asking { question: Question::Unusual, due: 50 },
            Brake::Asking { question: Question::Moved, due: 0 },
            Brake::Raised { by: 50 },
        ];
        let counted = |due| Counted { due, usual: 10, question: None };
        let widened = Counted { due: 3, usual: 10, question: Some(Question::Widened) };
        #[rustfmt::skip]
        let table = [
            //             new        ahead      open       Unusual:50 Moved:0    +50
            (Edited,      "new        new        new        new        new        new"),
            (widened,     "Widened:3  Widened:3  Widened:3  Widened:3  Widened:3  Widened:3"),
            (counted(0),  "open       open       open       open       open       open"),
            (counted(10), "open       +10        open       open       open       +10"),
            (counted(11), "Unusual:11 +11        Unusual:11 Unusual:11 Unusual:11 +11"),
            (counted(60), "Unusual:60 +60        Unusual:60 Unusual:60 Unusual:60 +50"),
            (counted(61), "Unusual:61 +61        Unusual:61 Unusual:61 Unusual:61 Unusual:61"),
            (Confirmed,   "ahead      ahead      open       +50        open       +50"),
            (Granted(0),  "new        ahead      open       Unusual:50 Moved:0    +50"),
            (Granted(7),  "new        ahead      +7         Unusual:50 Moved:0    +57"),
            (Took(20),    "new        ahead      open       Unusual:50 Moved:0    +30"),
            (Took(55),    "new        ahead      open       Unusual:50 Moved:0    open"),
            (Lapsed,      "new        open       open       Unusual:50 Moved:0    open"),
        ];
        for (input, expected) in table {
            let moved = states.map(|state| label(transition(state, input)));
            assert_eq!(moved.as_slice(), Vec::from_iter(expected.split_whitespace()), "{input:?}");
        }
        assert_eq!(states.map(|state| state.allowance(10)), [None, None, Some(10), None, None, Some(60)]);
    }

    #[test]
    fn what_goes_beyond_a_confirmation_uses_up_the_day() {
        let mut meter = Meter { brake: Brake::Raised { by: 5 }, ..Meter::default() };
        meter.note_taken(65, DAY);
        assert_eq!((meter.brake, meter.usual.allowance(Period::days(30), DAY)), (Brake::Open, 40));
        meter.confirm();
        assert_eq!(meter.usual.allowance(Period::days(30), DAY), 40);
    }

    #[test]
    fn an_annotation_confirms_once_and_only_what_was_there_when_it_came() {
        let seen = |old, annotation, tables, now| Consent::after(old, annotation, Some(tables), now);
        assert_eq!(seen(None, None, "a", 1), None);
        let first = seen(None, Some("yes"), "a", 2);
        assert_eq!(first, Some(Consent { value: Some("yes".into()), given_at: 2, covers: "a" }));
        assert_eq!(seen(first.clone(), Some("yes"), "a b", 3), first);
        assert_eq!(Consent::new_value(first.as_ref(), "yes"), "yes,2");
        let second = seen(first, Some("yes,2"), "a b", 4);
        assert_eq!(Consent::new_value(second.as_ref(), "yes"), "yes,3");
        let removed = seen(second, None, "a b c", 5);
        assert_eq!(removed, Some(Consent { value: None, given_at: 4, covers: "a b" }));
        assert_eq!(seen(removed, Some("yes,2"), "a b c", 6).unwrap().covers, "a b c");
    }

    #[test]
    fn the_allowance_follows_the_size_and_the_usual_days_and_not_a_backlog() {
        let (year, mut usual) = (Period::days(365), Usual::default());
        assert_eq!(usual.allowance(year, 0), 100);
        usual.total = Some(365_000);
        usual.note_day(5_000_000, DAY);
        assert_eq!(usual.allowance(year, DAY), 10_000);
        usual.note_unasked(9_000, 2 * DAY);
        assert_eq!(usual.allowance(year, 2 * DAY), 81_000);
        assert_eq!(usual.allowance(year, 3 * DAY), 90_000);
        // With a short period a day may take the whole table many times, but no one run takes most of it.
        let sessions = Usual { total: Some(6_000), ..Usual::default() };
        assert_eq!(sessions.allowance("1h".parse().unwrap(), DAY), 3_000);
    }

    #[test]
    fn many_small_runs_add_up() {
        let mut usual = Usual::default();
        usual.note_unasked(60, DAY);
        usual.note_unasked(30, DAY + 1);
        assert_eq!([DAY + 2, 2 * DAY].map(|now| usual.allowance(Period::days(30), now)), [10, 100]);
    }
}
