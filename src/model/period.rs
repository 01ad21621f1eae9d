//! Durations such as `30d` and `18mo`. Months and years are calendar ones.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use super::time::{DAY, HOUR, MINUTE, Millis, NEVER, SECOND, utc};

const LONGEST: Millis = 366 * 1000 * DAY;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Length {
    Fixed(Millis),
    Months(i64),
}

const UNITS: [(&str, &str, Length); 6] = [
    ("s", "second", Length::Fixed(SECOND)),
    ("min", "minute", Length::Fixed(MINUTE)),
    ("h", "hour", Length::Fixed(HOUR)),
    ("d", "day", Length::Fixed(DAY)),
    ("mo", "month", Length::Months(1)),
    ("y", "year", Length::Months(12)),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Period {
    amount: u32,
    /// An index into `UNITS`.
    unit: usize,
}

impl Period {
    /// What a resource's schema accepts.
    pub const PATTERN: &str = "^[0-9]{1,9}(s|min|h|d|mo|y)$";

    pub const fn days(amount: u32) -> Self {
        Self { amount, unit: 3 }
    }

    pub const fn years(amount: u32) -> Self {
        Self { amount, unit: 5 }
    }

    fn length(self) -> Length {
        match UNITS[self.unit].2 {
            Length::Fixed(millis) => Length::Fixed(millis * i64::from(self.amount)),
            Length::Months(months) => Length::Months(months * i64::from(self.amount)),
        }
    }

    /// The least and the most that this period can last, whenever it starts.
    fn bounds(self) -> (Millis, Millis) {
        match self.length() {
            Length::Fixed(millis) => (millis, millis),
            Length::Months(months) => {
                let days = |year: i64, month: i64| (months / 12 * year + months % 12 * month).saturating_mul(DAY);
                (days(365, 28), days(366, 31))
            }
        }
    }

    pub fn after(self, start: Millis) -> Millis {
        match self.length() {
            Length::Fixed(millis) => start + millis,
            Length::Months(months) => {
                let end = utc(start).checked_add(jiff::Span::new().months(months));
                end.map_or(NEVER, |end| end.timestamp().as_millisecond())
            }
        }
        .min(NEVER)
    }

    /// The start from which it ends at `end`. In the last days of a month, some later starts end by then too.
    pub fn before(self, end: Millis) -> Millis {
        match self.length() {
            Length::Fixed(millis) => end - millis,
            Length::Months(months) => {
                utc(end).saturating_sub(jiff::Span::new().months(months)).timestamp().as_millisecond()
            }
        }
    }

    /// Whether there could be a start from which this period ends before `other` does.
    pub fn may_end_before(self, other: Self) -> bool {
        match (self.length(), other.length()) {
            (Length::Months(this), Length::Months(other)) => this < other,
            _ => self.bounds().0 < other.bounds().1,
        }
    }

    /// Whether it lasts at least a year longer than `other`, whenever each starts.
    pub fn is_a_year_longer_than(self, other: Self) -> bool {
        match (self.length(), other.length()) {
            (Length::Months(this), Length::Months(other)) => this >= other + 12,
            _ => self.bounds().0 >= other.bounds().1 + 366 * DAY,
        }
    }

    /// For timers, where a month may as well be its shortest.
    pub fn duration(self) -> Duration {
        Duration::from_millis(self.bounds().0.unsigned_abs())
    }

    pub fn in_words(self) -> String {
        super::count(self.amount.into(), UNITS[self.unit].1)
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (amount, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        if unit == "m" && !amount.is_empty() {
            return Err(format!("`{amount}m` is ambiguous: write {amount}min for minutes or {amount}mo for months"));
        }
        let parts = amount.parse().ok().zip(UNITS.iter().position(|known| known.0 == unit));
        let (amount, unit) = parts.ok_or("write a period such as 90s, 5min, 12h, 30d, 18mo or 10y")?;
        let period = Self { amount, unit };
        if period.bounds().1 > LONGEST { Err("a period is at most 1000y".into()) } else { Ok(period) }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.amount, UNITS[self.unit].0)
    }
}

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Period> for String {
    fn from(period: Period) -> Self {
        period.to_string()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::time::{parse_rfc3339, rfc3339};

    fn any_period() -> impl Strategy<Value = Period> {
        (0..1000u32, 0..UNITS.len()).prop_map(|(amount, unit)| Period { amount, unit })
    }

    #[test]
    fn a_bare_m_is_refused_with_both_readings() {
        assert_eq!("6m".parse::<Period>().unwrap_err(), "`6m` is ambiguous: write 6min for minutes or 6mo for months");
    }

    #[test]
    fn years_follow_the_calendar() {
        let start = parse_rfc3339("2028-02-29T10:00:00Z").unwrap();
        assert_eq!(rfc3339("1y".parse::<Period>().unwrap().after(start)), "2029-02-28T10:00:00Z");
    }

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn a_period_reads_back_as_written(period in any_period()) {
            prop_assert_eq!(period.to_string().parse(), Ok(period));
        }

        #[test]
        fn whatever_parses_has_an_end(text in "[0-9]{0,11}(s|min|m|mo|y|d|é| )?") {
            if let Ok(period) = text.parse::<Period>() {
                prop_assert!((1000..=NEVER).contains(&period.after(1000)));
            }
        }

        #[test]
        fn a_shorter_period_is_never_missed(a in any_period(), b in any_period(), start in 0..4_000_000_000_000i64) {
            prop_assert!(a.after(start) >= b.after(start) || a.may_end_before(b));
        }
    }
}
