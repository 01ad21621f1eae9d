//! The brake on what destroys data with no request: expiry in databases, and the erasure of idle subjects.
//!
//! Neither starts until a person has confirmed it with an annotation. A confirmation also lets the next run through,
//! whatever its size. After that, a run that would take far more than is usual waits for another.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    period::Period,
    time::{DAY, Millis},
};

/// So few are never unusual.
const ALWAYS_USUAL: u64 = 100;
const TIMES_USUAL: u64 = 10;
const DAYS_REMEMBERED: usize = 14;

/// What a person has last confirmed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Consent<T> {
    /// The annotation that gave it, for as long as the resource has that value. It cannot confirm anything else.
    pub value: Option<String>,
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

    /// `plain` if that would be a new value, and otherwise the same with a number after it.
    pub fn new_value(consent: Option<&Self>, plain: &str) -> String {
        let Some(spent) = consent.and_then(|consent| consent.value.as_deref()) else { return plain.into() };
        match spent.strip_prefix(plain) {
            Some("") => format!("{plain},2"),
            Some(rest) => {
                let number = rest.strip_prefix(',').and_then(|number| number.parse::<u32>().ok());
                format!("{plain},{}", u64::from(number.unwrap_or(1)) + 1)
            }
            None => plain.into(),
        }
    }
}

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
    Unusual,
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

    pub fn note_confirmed(&mut self, taken: u64, now: Millis) {
        self.note_day(taken, now);
        self.unasked = Default::default();
    }

    pub fn note_unasked(&mut self, taken: u64, now: Millis) {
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
        usual.note_confirmed(5_000_000, DAY);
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
