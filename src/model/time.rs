//! Times are epoch milliseconds, and the clock can be moved by tests.

use std::sync::Arc;

use jiff::{Timestamp, Zoned, tz::TimeZone};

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
    Timestamp::from_millisecond(time.clamp(0, NEVER)).unwrap_or_default().to_zoned(TimeZone::UTC)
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

/// Reads epoch milliseconds or RFC 3339. A number that looks like seconds is refused, since it would mean 1970.
pub fn flexible<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Millis>, D::Error> {
    use serde_json::Value;
    let time = match serde::Deserialize::deserialize(input)? {
        Value::Null => return Ok(None),
        Value::String(text) => parse_rfc3339(&text).ok(),
        other => other.as_i64().filter(|time| (100_000_000_000..NEVER).contains(time)),
    };
    time.map(Some)
        .ok_or_else(|| serde::de::Error::custom("expected epoch milliseconds, or a time such as 2026-01-31T09:00:00Z"))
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
