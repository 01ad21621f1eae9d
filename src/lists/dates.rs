//! Dates as spreadsheets and help desks write them. One with no offset is taken to be in UTC.

use jiff::{
    civil::{Date, Time},
    tz::{Offset, TimeZone},
};

use crate::model::time::{Millis, parse_rfc3339};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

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

fn position_in(names: &[&str], word: &str) -> Option<usize> {
    names.iter().position(|name| word.len() >= 3 && name.starts_with(word))
}

fn offset_of(zone: &str) -> Option<Offset> {
    let zone = zone.trim_start_matches("utc").trim_start_matches("gmt").trim_start_matches('z');
    let Some(digits) = zone.strip_prefix(['+', '-']) else {
        // A name such as EST means several things, and the day is then taken as it is written.
        return (zone.len() <= 4 && zone.chars().all(|c| c.is_ascii_alphabetic())).then_some(Offset::UTC);
    };
    let digits = digits.replace(':', "");
    let (hours, minutes) = digits.split_at_checked(if digits.len() > 2 { digits.len() - 2 } else { digits.len() })?;
    let seconds = i32::from(hours.parse::<u8>().ok()?) * 3600 + i32::from(minutes.parse::<u8>().unwrap_or(0)) * 60;
    Offset::from_seconds(if zone.starts_with('-') { -seconds } else { seconds }).ok()
}

/// Whether a time ends in a name such as EST, which `read` takes for UTC.
pub fn names_a_zone(cell: &str) -> bool {
    let after_the_clock = cell.rsplit_once(':').map_or("", |(_, rest)| rest).to_lowercase();
    let mut words = after_the_clock.split(|c: char| !c.is_ascii_alphabetic());
    words.any(|word| !["", "am", "pm", "z", "utc", "gmt"].contains(&word))
}

/// "3:04 pm", "15:04:05.123 +0200"
fn time_of(text: &str) -> Option<(Time, Offset)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !":.".contains(c)).unwrap_or(text.len());
    let (clock, rest) = (text[..end].split('.').next()?, text[end..].replace(' ', ""));
    let parts: Vec<i8> = clock.split(':').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let (hour, zone) = match (rest.strip_prefix("am"), rest.strip_prefix("pm")) {
        (Some(zone), _) => (parts[0] % 12, zone),
        (_, Some(zone)) => (parts[0] % 12 + 12, zone),
        _ => (parts[0], rest.as_str()),
    };
    Some((Time::new(hour, *parts.get(1)?, parts.get(2).copied().unwrap_or(0), 0).ok()?, offset_of(zone)?))
}

/// The date with its day first, and with its month first.
fn days_of(text: &str) -> Option<[Option<Date>; 2]> {
    let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !["", "at", "of"].contains(word));
    let words = Vec::from_iter(words.filter(|word| position_in(&WEEKDAYS, word).is_none()));
    let [first, second, third] = words.as_slice() else { return None };
    let number = |word: &str| {
        let digits = word.trim_end_matches(['s', 't', 'n', 'd', 'r', 'h']);
        digits.parse::<i8>().ok().filter(|_| digits.len() <= 2)
    };
    let month = |word: &str| position_in(&MONTHS, word).map(|position| position as i8 + 1);
    let year = |word: &str| match word.len() {
        2 => word.parse::<i16>().ok().map(|year| 2000 + year),
        4 => word.parse().ok().filter(|year| *year >= 1990),
        _ => None,
    };
    let date = |year: Option<i16>, month: Option<i8>, day: Option<i8>| Date::new(year?, month?, day?).ok();
    let only = if first.len() == 4 && year(first).is_some() {
        date(year(first), month(second).or(number(second)), number(third))
    } else if month(first).is_some() {
        date(year(third), month(first), number(second))
    } else if month(second).is_some() || text.matches('.').count() >= 2 {
        // Wherever dates are written with dots, the day comes first.
        date(year(third), month(second).or(number(second)), number(first))
    } else {
        return Some(
            [(second, first), (first, second)].map(|(month, day)| date(year(third), number(month), number(day))),
        );
    };
    Some([only, only])
}

/// None if it is no date.
pub fn read(cell: &str) -> Option<Readings> {
    if let Ok(time) = parse_rfc3339(cell) {
        return Some(Readings { day_first: Some(time), month_first: Some(time) });
    }
    let text = cell.trim_start_matches('\'').to_lowercase().replace(['\u{a0}', '\u{202f}'], " ");
    let clock_starts = text.find(':').map(|colon| text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
    let (day, (time, offset)) = match clock_starts {
        Some(start) => (text[..start].trim_end_matches('t'), time_of(&text[start..])?),
        None => (text.as_str(), (Time::midnight(), Offset::UTC)),
    };
    let moment = |day: Option<Date>| {
        Some(day?.to_datetime(time).to_zoned(TimeZone::fixed(offset)).ok()?.timestamp().as_millisecond())
    };
    let [day_first, month_first] = days_of(day)?.map(moment);
    day_first.or(month_first).map(|_| Readings { day_first, month_first })
}

/// As `read`, but a stated order also binds a date that is written with dots.
pub fn read_in(cell: &str, stated: Option<DateOrder>) -> Option<Readings> {
    let has_dots = cell.split(' ').next().is_some_and(|day| day.matches('.').count() == 2);
    if has_dots && stated.is_some() { read(&cell.replacen('.', "/", 2)) } else { read(cell) }
}
