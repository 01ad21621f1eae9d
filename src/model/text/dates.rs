//! Dates as spreadsheets and help desks write them. One with no offset is taken to be in UTC.

use jiff::{
    civil::{Date, Time},
    fmt::strtime::BrokenDownTime,
    tz::Offset,
};

use crate::model::time::{Millis, parse_rfc3339};

/// The formats of a day, once its three parts are set apart by spaces. These read in only one way.
const PLAIN_DAYS: [&str; 11] = [
    "%Y %m %d", "%Y %b %d", "%Y %B %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%d %B %y",
    "%b %d %y", "%B %d %y",
];
const DAY_FIRST: [&str; 2] = ["%d %m %Y", "%d %m %y"];
const MONTH_FIRST: [&str; 2] = ["%m %d %Y", "%m %d %y"];
/// The longer of two that start alike comes first.
const CLOCKS: [&str; 4] = ["%H:%M:%S%.f %p", "%H:%M:%S%.f", "%H:%M %p", "%H:%M"];
const OFFSETS: [&str; 2] = ["%z", "%:::z"];
/// `%Y` also takes a year of two digits, which is then left to `%y`.
const FIRST_YEAR: i16 = 1990;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

impl std::str::FromStr for DateOrder {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "dmy" => Ok(Self::DayFirst),
            "mdy" => Ok(Self::MonthFirst),
            _ => Err("write dmy if the day comes first, or mdy if the month does".into()),
        }
    }
}

/// A date's two readings. They are the same unless it is like 02/10/2026, and at least one is there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Readings {
    pub day_first: Option<Millis>,
    pub month_first: Option<Millis>,
    /// It ends in a name such as EST. That means several things, so the time was read as if it were in UTC.
    pub names_a_zone: bool,
}

impl Readings {
    /// The order that this date can only have.
    pub fn shows(self) -> Option<DateOrder> {
        match (self.day_first, self.month_first) {
            (Some(_), None) => Some(DateOrder::DayFirst),
            (None, Some(_)) => Some(DateOrder::MonthFirst),
            _ => None,
        }
    }

    pub fn in_order(self, order: DateOrder) -> Option<Millis> {
        if order == DateOrder::DayFirst { self.day_first } else { self.month_first }
    }
}

/// Of "+0200", "+02:00" or "+2".
fn offset_of(text: &str) -> Option<Offset> {
    let mut text = text.replace(' ', "");
    if text.split(':').next()?.len() == "+2".len() && text.starts_with(['+', '-']) {
        text.insert(1, '0');
    }
    OFFSETS.iter().find_map(|format| BrokenDownTime::parse(format, &text).ok()?.offset())
}

/// Of "3:04 pm" or "15:04:05.123 +0200". The offset is None if the zone is only named.
fn time_of(text: &str) -> Option<(Time, Option<Offset>)> {
    let (clock, length) = CLOCKS.iter().find_map(|format| BrokenDownTime::parse_prefix(format, text).ok())?;
    let zone = text[length..].trim();
    let zone = ["utc", "gmt", "z"].iter().find_map(|name| zone.strip_prefix(name)).unwrap_or(zone);
    let offset = if zone.is_empty() {
        Some(Offset::UTC)
    } else if zone.len() <= 4 && zone.chars().all(|c| c.is_ascii_alphabetic()) {
        None
    } else {
        Some(offset_of(zone)?)
    };
    Some((clock.to_time().ok()?, offset))
}

/// The day, month and year in their order. "friday, october 2nd, 2026 at" gives "october 2 2026".
fn parts_of(text: &str) -> Option<String> {
    let is_a_weekday = |word: &str| BrokenDownTime::parse_prefix("%a", word).is_ok();
    let mut parts = Vec::new();
    for word in text.split(|c: char| !c.is_alphanumeric()) {
        if word.starts_with(|c: char| c.is_ascii_digit()) {
            parts.push(["st", "nd", "rd", "th"].iter().find_map(|end| word.strip_suffix(end)).unwrap_or(word));
        } else if word == "sept" {
            parts.push("sep");
        } else if !["", "at", "of"].contains(&word) && !is_a_weekday(word) {
            parts.push(word);
        }
    }
    // A space in a format also matches none, so "20261002" would pass. And `%y` would take the 3 of "1.2.3" for 2003.
    let may_have_a_year = matches!(parts[..], [first, _, last] if first.len() == 4 || last.len() > 1);
    may_have_a_year.then(|| parts.join(" "))
}

fn day_in(formats: &[&str], parts: &str) -> Option<Date> {
    formats.iter().find_map(|format| Date::strptime(format, parts).ok().filter(|day| day.year() >= FIRST_YEAR))
}

/// The date with its day first, and with its month first.
fn days_of(text: &str, stated: Option<DateOrder>) -> Option<[Option<Date>; 2]> {
    let parts = parts_of(text)?;
    if let Some(day) = day_in(&PLAIN_DAYS, &parts) {
        return Some([Some(day); 2]);
    }
    let day_first = day_in(&DAY_FIRST, &parts);
    if stated.is_none() && text.matches('.').count() >= 2 {
        return Some([day_first; 2]);
    }
    Some([day_first, day_in(&MONTH_FIRST, &parts)])
}

/// None if it is no date. One that is written with dots has its day first, unless an order was stated.
pub fn read(cell: &str, stated: Option<DateOrder>) -> Option<Readings> {
    if let Ok(time) = parse_rfc3339(cell) {
        return Some(Readings { day_first: Some(time), month_first: Some(time), names_a_zone: false });
    }
    let text = cell.to_lowercase().replace(['\u{a0}', '\u{202f}'], " ");
    let (day, (time, offset)) = match text.split_once(':') {
        Some((until_the_hour, _)) => {
            let day = until_the_hour.trim_end_matches(|c: char| c.is_ascii_digit());
            (day.trim_end_matches('t'), time_of(&text[day.len()..])?)
        }
        None => (text.as_str(), (Time::midnight(), Some(Offset::UTC))),
    };
    let moment = |day: Option<Date>| {
        Some(offset.unwrap_or(Offset::UTC).to_timestamp(day?.to_datetime(time)).ok()?.as_millisecond())
    };
    let [day_first, month_first] = days_of(day, stated)?.map(moment);
    day_first.or(month_first)?;
    Some(Readings { day_first, month_first, names_a_zone: offset.is_none() })
}
