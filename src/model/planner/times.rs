//! What time a `timeColumn` holds: an instant, a wall-clock time or a date in some zone, or a number since 1970.

use jiff::{Timestamp, civil::DateTime, tz::TimeZone};

use super::{
    catalog::{Column, Kind},
    plan::{Entry, Plan},
};
use crate::model::{
    rules::minimum::Created,
    time::{DAY, Millis},
};

/// For seconds, milliseconds, microseconds and nanoseconds: the least number that is taken to be in that unit, and
/// how many of it make a second. No two of them could both be a time between 1980 and 5000.
const EPOCH_UNITS: [(i128, i128); 4] =
    [(1, 1), (10i128.pow(11), 1_000), (10i128.pow(14), 1_000_000), (10i128.pow(17), 1_000_000_000)];
/// 1 January 1980. A number that comes to less is more likely a count, or a date such as 20240131.
const EARLIEST_EPOCH: Millis = 315_532_800_000;
/// 1 January 1901.
const EARLIEST_REAL: Millis = -2_177_452_800_000;

pub fn zone_named(name: &str) -> Result<TimeZone, String> {
    TimeZone::get(name).map_err(|_| "name a zone as the IANA database does, such as Europe/Berlin".into())
}

/// The values of a column that are no later than some time.
#[derive(Debug, PartialEq, Eq)]
pub enum Older {
    /// Those less than this one.
    Than(String),
    /// Those from the first of one of these pairs up to, and not including, its second.
    InRanges(Vec<(i128, i128)>),
}

impl Column {
    pub fn can_hold_times(&self) -> bool {
        self.holds_epochs() || [Kind::Timestamp, Kind::Date].contains(&self.kind)
    }

    fn holds_epochs(&self) -> bool {
        [Kind::Integer, Kind::Decimal, Kind::Float].contains(&self.kind)
    }

    /// The server converts its values to the session's zone, which is UTC.
    fn holds_instants(&self) -> bool {
        let is_of_mysql = self.compares_as.is_empty() && self.declared_type.starts_with("timestamp");
        self.holds_epochs() || is_of_mysql || self.compares_as.contains("timestamptz")
    }

    fn zone_of_values(&self, declared: &TimeZone) -> TimeZone {
        if self.holds_instants() { TimeZone::UTC } else { declared.clone() }
    }

    /// A date counts from the end of its day, and a time that the clocks show twice from the second.
    pub fn time_in(&self, stored: &str, zone: &TimeZone) -> Option<Millis> {
        if self.holds_epochs() {
            return epoch(stored);
        }
        let civil: DateTime = stored.strip_suffix("+00").unwrap_or(stored).parse().ok()?;
        let civil = if stored.contains(':') { civil } else { civil.tomorrow().unwrap_or(civil) };
        // Only the last hours of the year 9999 are out of range, which applications write for "never".
        Some(self.zone_of_values(zone).to_ambiguous_timestamp(civil).later().unwrap_or(Timestamp::MAX).as_millisecond())
    }

    pub fn older_than(&self, time: Millis, zone: &TimeZone) -> Older {
        if self.holds_epochs() {
            let range = |(least, in_a_second): (i128, i128)| (least, i128::from(time + 1) * in_a_second / 1000 + 1);
            return Older::InRanges(EPOCH_UNITS.into_iter().map(range).filter(|(least, end)| least < end).collect());
        }
        let local =
            |time| Timestamp::from_millisecond(time).unwrap_or(Timestamp::MIN).to_zoned(self.zone_of_values(zone));
        Older::Than(match self.kind {
            Kind::Date => local(time).strftime("%Y-%m-%d").to_string(),
            _ => local(time + 1).strftime("%Y-%m-%d %H:%M:%S%.3f").to_string(),
        })
    }
}

impl Entry {
    /// For a time that was read from its `timeColumn`. Its `timeZone` says in which year that is, also for an instant.
    pub fn created(&self, plan: &Plan, time: Millis) -> Created {
        if self.time.is_some_and(|id| plan.column(self.table, id).kind == Kind::Date) {
            return Created::on_the_day_before(time, self.zone.clone());
        }
        Created::at(time, self.zone.clone())
    }
}

fn epoch(stored: &str) -> Option<Millis> {
    let number = stored.parse::<i128>().ok().or_else(|| Some(stored.parse::<f64>().ok()?.ceil() as i128))?;
    let (_, in_a_second) = EPOCH_UNITS.into_iter().rfind(|(least, _)| *least <= number)?;
    Millis::try_from(number.checked_mul(1000)? / in_a_second).ok().filter(|time| *time >= EARLIEST_EPOCH)
}

/// What programs write where they have no time: 1970-01-01 in some zone, or a year such as 1, 1753 or 1900.
pub fn is_a_placeholder(time: Millis) -> bool {
    time < EARLIEST_REAL || time.abs() < 2 * DAY
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2026-01-31T09:00:00Z.
    const NINE: Millis = 1_769_850_000_000;
    const HOUR: Millis = 3_600_000;

    fn column(kind: Kind) -> Column {
        Column { kind, ..Column::default() }
    }

    #[test]
    fn a_time_is_read_in_its_zone_and_a_date_counts_from_the_end_of_its_day() {
        let cases = [
            ("2026-01-31 09:00:00+00", "UTC", Some(NINE)),
            ("2026-01-31 09:00:00.250000", "UTC", Some(NINE + 250)),
            ("2026-01-31 09:00:00", "America/Los_Angeles", Some(NINE + 8 * HOUR)),
            ("2026-01-31", "UTC", Some(NINE + 15 * HOUR)),
            ("2026-01-31", "Asia/Tokyo", Some(NINE + 6 * HOUR)),
            // 02:30 came twice that night, and the second was 01:30 in UTC.
            ("2025-10-26 02:30:00", "Europe/Berlin", Some(1_761_442_200_000)),
            ("0000-00-00 00:00:00", "UTC", None),
            ("-infinity", "UTC", None),
        ];
        for (text, zone, expected) in cases {
            assert_eq!(column(Kind::Timestamp).time_in(text, &zone_named(zone).unwrap()), expected, "{text} {zone}");
        }
        assert!(column(Kind::Timestamp).time_in("9999-12-31 23:59:59", &TimeZone::UTC).unwrap() > 100 * NINE);
    }

    #[test]
    fn a_numbers_size_gives_its_unit_and_one_that_is_no_time_is_none() {
        let read = |text| column(Kind::Integer).time_in(text, &TimeZone::UTC);
        for text in
            ["1769850000", "1769850000000", "1769850000000000", "1769850000000000000", "1769850000.000", "1.76985e9"]
        {
            assert_eq!(read(text), Some(NINE), "{text}");
        }
        for text in ["0", "-1", "2024", "20240131", "202401310900", "NaN"] {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn placeholders_are_told_from_old_times() {
        let is_one = |text| is_a_placeholder(column(Kind::Date).time_in(text, &TimeZone::UTC).unwrap());
        assert!(
            ["1970-01-01", "1969-12-31 16:00:00", "0001-01-01", "1753-01-01", "1900-01-01"].into_iter().all(is_one)
        );
        assert!(!["1965-05-05", "1971-01-01"].into_iter().any(is_one));
    }
}
