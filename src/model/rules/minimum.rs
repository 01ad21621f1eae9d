//! A minimum retention: how long something must be kept, and from when that counts.
//!
//! Tax law often counts from the end of the year. An invoice of 1 January 2019 that is kept for 8 years from its
//! creation may go in 2027. Kept for 8 years from the end of its year, it may go on 1 January 2028.

use std::{fmt, str::FromStr};

use jiff::{civil::Date, tz::TimeZone};
use serde::{Deserialize, Serialize};

use crate::model::{
    is_default,
    period::Period,
    time::{DAY, Millis, NEVER, first_moment, in_zone, utc},
};

/// From when the period counts: Creation, or the EndOfYear in which that was.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema,
)]
pub enum CountsFrom {
    #[default]
    Creation,
    EndOfYear,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct MinimumRetention {
    #[schema(value_type = String, example = "10y")]
    pub period: Period,
    pub legal_basis: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub from: CountsFrom,
    /// With `EndOfYear`: the month and the day on which a year ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, example = "12-31")]
    pub year_ends: Option<YearEnd>,
}

/// When something was created, with the calendar that says in which year that was.
#[derive(Debug, Clone)]
pub struct Created {
    /// If only the day is known, the end of that day.
    pub at: Millis,
    pub day: Date,
    pub zone: TimeZone,
}

impl Created {
    pub fn at(time: Millis, zone: TimeZone) -> Self {
        Self { at: time, day: in_zone(time, zone.clone()).date(), zone }
    }

    pub fn on_the_day_before(midnight: Millis, zone: TimeZone) -> Self {
        Self { at: midnight, ..Self::at(midnight - 1, zone) }
    }
}

impl MinimumRetention {
    fn year_end(&self) -> Option<YearEnd> {
        match self.from {
            CountsFrom::Creation => None,
            CountsFrom::EndOfYear => Some(self.year_ends.unwrap_or_default()),
        }
    }

    /// The first moment at which it may go.
    pub fn ends_at(&self, created: &Created) -> Millis {
        let Some(year_end) = self.year_end() else { return self.period.after(created.at) };
        let Some(new_year) = year_end.new_year_after(created.day) else { return NEVER };
        // The period is added to the time on the wall, so that it ends at midnight in that zone too.
        let on_the_wall = utc(self.period.after(first_moment(new_year))).datetime();
        let end = created.zone.to_ambiguous_timestamp(on_the_wall).later();
        end.map_or(NEVER, |end| end.as_millisecond().min(NEVER))
    }

    /// It has not ended by `now` for anything that was created after this time, in any zone.
    pub fn cutoff(&self, now: Millis) -> Millis {
        let latest_start = self.period.before(now);
        let Some(year_end) = self.year_end() else { return latest_start };
        let next = year_end.new_year_after(utc(latest_start + DAY).date());
        next.and_then(|next| year_end.new_year_in(next.year() - 1))
            .map_or(latest_start, |last| first_moment(last) + DAY)
    }

    /// Whether it ends sooner than `other` for anything.
    pub fn may_end_before(&self, other: &Self) -> bool {
        if other.year_end().is_none() || other.year_end() == self.year_end() {
            return self.period.may_end_before(other.period);
        }
        // The other may start to count a whole year later.
        !self.period.is_a_year_longer_than(other.period)
    }

    pub fn has_the_same_end(&self, other: &Self) -> bool {
        self.period == other.period && self.year_end() == other.year_end()
    }

    /// "the end of the year", or None if it counts from the creation itself.
    pub fn start_in_words(&self) -> Option<String> {
        let year_end = self.year_end()?;
        if year_end == YearEnd::default() {
            return Some("the end of the year".into());
        }
        Some(format!("the end of the fiscal year ({})", year_end.in_words()))
    }

    /// "10 years", or "8 years from the end of the year".
    pub fn in_words(&self) -> String {
        match self.start_in_words() {
            Some(start) => format!("{} from {start}", self.period.in_words()),
            None => self.period.in_words(),
        }
    }
}

/// The last day of a year, written as `06-30`. Both `02-28` and `02-29` mean the end of February.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct YearEnd(Date);

/// It has every day that any year has.
const LEAP_YEAR: i16 = 2000;

impl YearEnd {
    /// What a resource's schema accepts.
    pub const PATTERN: &str = "^(0[1-9]|1[0-2])-(0[1-9]|[12][0-9]|3[01])$";

    fn new_year_in(self, year: i16) -> Option<Date> {
        let first_day = self.0.tomorrow().ok()?;
        Date::new(year, first_day.month(), first_day.day()).ok()
    }

    /// The first day of the year that follows the one in which `day` is.
    fn new_year_after(self, day: Date) -> Option<Date> {
        self.new_year_in(day.year()).filter(|first_day| *first_day > day).or_else(|| self.new_year_in(day.year() + 1))
    }

    fn in_words(self) -> String {
        if self.0 == Date::constant(LEAP_YEAR, 2, 29) {
            return "the last day of February".into();
        }
        self.0.strftime("%-d %B").to_string()
    }
}

impl Default for YearEnd {
    fn default() -> Self {
        Self(Date::constant(LEAP_YEAR, 12, 31))
    }
}

impl FromStr for YearEnd {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let day =
            Date::strptime("%Y-%m-%d", format!("{LEAP_YEAR}-{text}")).ok().filter(|_| text.len() == "06-30".len());
        let day = day.ok_or("write the last day of the year as a month and a day, such as 06-30")?;
        Ok(Self(if day == Date::constant(LEAP_YEAR, 2, 28) { day.last_of_month() } else { day }))
    }
}

impl fmt::Display for YearEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.strftime("%m-%d"))
    }
}

impl TryFrom<String> for YearEnd {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<YearEnd> for String {
    fn from(year_end: YearEnd) -> Self {
        year_end.to_string()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::time::rfc3339;

    /// With no `year_ends`, it counts from the creation.
    fn minimum(period: &str, year_ends: Option<&str>) -> MinimumRetention {
        MinimumRetention {
            period: period.parse().unwrap(),
            legal_basis: String::new(),
            from: if year_ends.is_some() { CountsFrom::EndOfYear } else { CountsFrom::Creation },
            year_ends: year_ends.map(|day| day.parse().unwrap()),
        }
    }

    fn time(text: &str) -> Millis {
        text.parse::<jiff::Timestamp>().unwrap().as_millisecond()
    }

    #[test]
    fn it_ends_so_long_after_the_creation_or_after_the_end_of_that_year() {
        #[rustfmt::skip]
        let cases = [
            ("8y",  None,          "2019-01-01T00:00:00Z", "UTC",           "2027-01-01T00:00:00Z"),
            ("8y",  Some("12-31"), "2019-01-01T00:00:00Z", "UTC",           "2028-01-01T00:00:00Z"),
            ("8y",  Some("12-31"), "2018-12-31T23:59:59Z", "UTC",           "2027-01-01T00:00:00Z"),
            ("8y",  Some("12-31"), "2018-12-31T23:30:00Z", "Europe/Berlin", "2027-12-31T23:00:00Z"),
            ("8y",  Some("06-30"), "2019-06-30T23:59:59Z", "UTC",           "2027-07-01T00:00:00Z"),
            ("8y",  Some("06-30"), "2019-07-01T00:00:00Z", "UTC",           "2028-07-01T00:00:00Z"),
            ("1y",  Some("02-28"), "2020-02-29T12:00:00Z", "UTC",           "2021-03-01T00:00:00Z"),
            ("1y",  Some("02-29"), "2019-01-15T12:00:00Z", "Europe/Berlin", "2020-02-29T23:00:00Z"),
            ("60y", None,          "1965-05-05T00:00:00Z", "UTC",           "2025-05-05T00:00:00Z"),
            ("2y",  Some("12-31"), "1965-05-05T00:00:00Z", "UTC",           "1968-01-01T00:00:00Z"),
            ("8y",  Some("12-31"), "9999-12-30T00:00:00Z", "UTC",           "9000-01-01T00:00:00Z"),
        ];
        for (period, year_ends, created, zone, expected) in cases {
            let created = Created::at(time(created), TimeZone::get(zone).unwrap());
            assert_eq!(rfc3339(minimum(period, year_ends).ends_at(&created)), expected, "{created:?}");
        }
    }

    #[test]
    fn the_last_day_of_a_year_is_in_that_year() {
        let day = Created::on_the_day_before(time("2019-01-01T00:00:00Z"), TimeZone::UTC);
        assert_eq!(rfc3339(minimum("8y", Some("12-31")).ends_at(&day)), "2027-01-01T00:00:00Z");
    }

    #[test]
    fn an_earlier_start_is_shorter_unless_the_period_makes_up_for_it() {
        let old = minimum("8y", Some("12-31"));
        let edits = [("8y", None), ("8y", Some("06-30")), ("7y", Some("12-31")), ("9y", None), ("9y", Some("06-30"))];
        let are_shorter = edits.map(|(period, year_ends)| minimum(period, year_ends).may_end_before(&old));
        assert_eq!(are_shorter, [true, true, true, false, false]);
        assert!(!old.may_end_before(&minimum("8y", None)));
    }

    #[test]
    fn a_day_that_no_year_has_is_refused() {
        for text in ["02-30", "06-31", "13-01", "6-30", "30-06", "2019-06-30", ""] {
            assert!(text.parse::<YearEnd>().is_err(), "{text}");
        }
    }

    fn any_minimum() -> impl Strategy<Value = MinimumRetention> {
        let year_ends = prop::sample::select(vec![None, Some("12-31"), Some("06-30"), Some("02-28")]);
        ("[0-9]{1,2}(d|mo|y)", year_ends).prop_map(|(period, year_ends)| minimum(&period, year_ends))
    }

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn a_shorter_one_is_never_missed(a in any_minimum(), b in any_minimum(), at in -1i64 << 41..1 << 41) {
            let created = Created::at(at, TimeZone::UTC);
            prop_assert!(a.ends_at(&created) >= b.ends_at(&created) || a.may_end_before(&b));
        }

        #[test]
        fn the_cutoff_passes_over_nothing_whose_years_are_up(at in -1i64 << 41..1 << 41, hours in -12..=14i8) {
            let (minimum, zone) = (minimum("8y", Some("06-30")), TimeZone::fixed(jiff::tz::offset(hours)));
            prop_assert!(at <= minimum.cutoff(minimum.ends_at(&Created::at(at, zone))));
        }
    }
}
