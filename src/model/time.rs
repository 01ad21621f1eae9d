//! Times are epoch milliseconds, and the clock can be moved by tests.

use std::sync::Arc;

use jiff::{Timestamp, Zoned, civil::Date, tz::TimeZone};

pub type Millis = i64;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
pub const DAY: Millis = 24 * HOUR;
/// Later than any due time (1 January 9000), and still a valid date.
pub const NEVER: Millis = 221_845_392_000_000;

#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Millis + Send + Sync>);

impl Clock {
    pub fn new(now: impl Fn() -> Millis + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    pub fn system() -> Self {
        Self::new(|| Timestamp::now().as_millisecond())
    }

    pub fn now(&self) -> Millis {
        (self.0)()
    }
}

impl std::fmt::Debug for Clock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Clock({})", self.now())
    }
}

pub fn utc(time: Millis) -> Zoned {
    in_zone(time, TimeZone::UTC)
}

pub fn in_zone(time: Millis, zone: TimeZone) -> Zoned {
    Timestamp::from_millisecond(time.min(NEVER)).unwrap_or(Timestamp::MIN).to_zoned(zone)
}

/// In UTC.
pub fn first_moment(day: Date) -> Millis {
    day.to_zoned(TimeZone::UTC).map_or(NEVER, |start| start.timestamp().as_millisecond())
}

/// RFC 3339, in whole seconds, as Kubernetes writes times.
pub fn rfc3339(time: Millis) -> String {
    utc(time).strftime("%Y-%m-%dT%H:%M:%SZ").to_string()
}

pub fn date(time: Millis) -> String {
    utc(time).strftime("%Y-%m-%d").to_string()
}

pub fn parse_rfc3339(text: &str) -> Result<Millis, String> {
    let time = text.trim().parse::<Timestamp>().ok().map(|time| time.as_millisecond());
    time.filter(|time| (0..NEVER).contains(time)).ok_or_else(|| "write a time such as 2026-01-31T09:00:00Z".into())
}

/// The start of a day that is written as 2026-01-31, in UTC.
fn parse_date(text: &str) -> Option<Millis> {
    parse_rfc3339(&format!("{}T00:00:00Z", text.trim())).ok().filter(|_| text.trim().len() == "2026-01-31".len())
}

fn is_in_milliseconds(number: &Millis) -> bool {
    (100_000_000_000..NEVER).contains(number)
}

/// Reads a date, an RFC 3339 time or epoch milliseconds. A date stands for its first moment.
pub fn start_of(text: &str) -> Result<Millis, String> {
    let time = parse_date(text).or(parse_rfc3339(text).ok()).or(text.trim().parse().ok().filter(is_in_milliseconds));
    time.ok_or_else(|| {
        "write a date such as 2026-01-31, with the year first, or a time such as 2026-01-31T09:00:00Z".into()
    })
}

/// Likewise, but a date stands for its last moment.
pub fn end_of(text: &str) -> Result<Millis, String> {
    parse_date(text).map_or_else(|| start_of(text), |day| Ok(day + DAY - 1))
}

/// When a request was received, if only the day is known. Whoever has taken the person's name since then is not meant,
/// so it is the earliest that it can have been. Today's request is of now.
pub fn received_on(time: Millis, now: Millis) -> Millis {
    if time == now - now % DAY { now } else { time }
}

/// The start of the month that is `later` months after this time's.
pub fn month_of(time: Millis, later: i32) -> Millis {
    let first = utc(time).date().first_of_month().saturating_add(jiff::Span::new().months(later));
    first.to_zoned(TimeZone::UTC).map_or(0, |start| start.timestamp().as_millisecond())
}

/// "31 January 2026"
pub fn long_date(time: Millis) -> String {
    utc(time).strftime("%-d %B %Y").to_string()
}

/// Reads epoch milliseconds, RFC 3339 or a date. A number that looks like seconds is refused, since it would mean 1970.
pub fn flexible<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Millis>, D::Error> {
    read_time(input, start_of)
}

/// Likewise, but a date stands for its last moment.
pub fn flexible_end<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Millis>, D::Error> {
    read_time(input, end_of)
}

fn read_time<'de, D: serde::Deserializer<'de>>(
    input: D,
    read_text: fn(&str) -> Result<Millis, String>,
) -> Result<Option<Millis>, D::Error> {
    use serde_json::Value;
    let time = match serde::Deserialize::deserialize(input)? {
        Value::Null => return Ok(None),
        Value::String(text) => read_text(&text).ok(),
        other => other.as_i64().filter(is_in_milliseconds),
    };
    time.map(Some).ok_or_else(|| {
        serde::de::Error::custom(
            "expected epoch milliseconds, or a time such as 2026-01-31T09:00:00Z, or a date such as 2026-01-31",
        )
    })
}

/// The last second of the day one calendar month after receipt, or three when extended.
pub fn deadline(received_at: Millis, extended: bool) -> Millis {
    let months = jiff::Span::new().months(if extended { 3 } else { 1 });
    let day = utc(received_at).saturating_add(months).timestamp().as_millisecond();
    day - day % DAY + DAY - SECOND
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_deadline_is_a_calendar_month_clamped_to_its_end() {
        for (received, extended, expected) in [
            ("2026-01-31T09:00:00Z", false, "2026-02-28T23:59:59Z"),
            ("2028-01-31T09:00:00Z", false, "2028-02-29T23:59:59Z"),
            ("2026-12-15T00:00:00Z", false, "2027-01-15T23:59:59Z"),
            ("2026-01-31T23:59:59Z", true, "2026-04-30T23:59:59Z"),
        ] {
            assert_eq!(rfc3339(deadline(parse_rfc3339(received).unwrap(), extended)), expected);
        }
    }
}
