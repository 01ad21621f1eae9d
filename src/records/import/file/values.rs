//! Reading one cell as a name, a time, identifiers or a value. No message quotes the cell.

use serde_json::value::{RawValue, to_raw_value};

use super::layout::{Cell, Field};
use crate::model::{
    person::identifier::{Identifier, list_or_map},
    text::{
        csv::tidy,
        dates::{self, DateOrder},
    },
    time::{Millis, NEVER},
};

/// From 1973 on, as seconds or as milliseconds. No number is in both.
const SECONDS: std::ops::Range<f64> = 1e8..1e11;
/// As database tools write it.
const NO_VALUE: [&str; 3] = ["NULL", "null", "\\N"];

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// As in 1.23E+11.
fn was_rounded_by_a_spreadsheet(text: &str) -> bool {
    let parts = text.split_once("E+").map(|(digits, power)| (digits.replacen(['.', ','], "", 1), power));
    parts.is_some_and(|(digits, power)| is_digits(&digits) && is_digits(power))
}

/// None if it is empty.
fn text(cell: &Cell) -> Result<Option<String>, String> {
    let text = match cell {
        Cell::Text(text) if was_rounded_by_a_spreadsheet(text.trim()) => {
            return Err("a spreadsheet has rounded it: format the column as text, and fill it again".into());
        }
        Cell::Text(text) if NO_VALUE.contains(&text.trim()) => String::new(),
        Cell::Text(text) => tidy(text),
        Cell::Json(json) if is_digits(json.get().trim_start_matches('-')) => json.get().into(),
        Cell::Json(json) => {
            let text: Option<String> =
                serde_json::from_str(json.get()).map_err(|_| "expected text or a whole number")?;
            text.unwrap_or_default()
        }
    };
    Ok(Some(text).filter(|text| !text.is_empty()))
}

/// An id or a key. A spreadsheet puts `'` before one that it must not take for a number or a formula.
pub(super) fn name(cell: &Cell) -> Result<Option<String>, String> {
    let is_guarded =
        |rest: &&str| matches!(cell, Cell::Text(_)) && (is_digits(rest) || rest.starts_with(['+', '-', '=', '@']));
    Ok(text(cell)?.map(|text| text.strip_prefix('\'').filter(is_guarded).unwrap_or(&text).to_owned()))
}

pub(super) fn time(cell: &Cell, order: Option<DateOrder>) -> Result<Option<Millis>, String> {
    let is_a_number = |json: &RawValue| json.get().starts_with(|c: char| c.is_ascii_digit());
    let text = match cell {
        Cell::Json(json) if is_a_number(json) => json.get().into(),
        _ => match text(cell)?.filter(|text| !NO_VALUE.contains(&text.as_str())) {
            Some(text) if is_digits(&text) && text.len() == 12 && text.starts_with("20") => {
                return Err("it may be a date without its signs: write it as 2026-01-31T09:00:00Z".into());
            }
            Some(text) => text,
            None => return Ok(None),
        },
    };
    let unknown = "expected a time such as 2026-01-31T09:00:00Z, a date from 1990 on, or epoch seconds or milliseconds";
    if let Ok(number) = text.parse::<f64>() {
        let millis = if SECONDS.contains(&number) { number * 1000.0 } else { number };
        return (SECONDS.end..NEVER as f64)
            .contains(&millis)
            .then_some(Some(millis.round() as Millis))
            .ok_or(unknown.into());
    }
    let readings = dates::read(&text, order).ok_or(unknown)?;
    if readings.day_first.is_some_and(|time| time < SECONDS.end as Millis) {
        return Err(unknown.into());
    }
    if readings.names_a_zone {
        return Err("the name of its time zone means several things: write an offset, such as -08:00".into());
    }
    match (order, readings.day_first, readings.month_first) {
        (Some(order), ..) => {
            readings.in_order(order).map(Some).ok_or("it is no date in the order that was given".into())
        }
        (None, Some(one), Some(other)) if one != other => {
            Err("the date reads two ways: give the date order, dmy or mdy, or put the year first".into())
        }
        (None, one, other) => Ok(one.or(other)),
    }
}

/// None, unless the field is about identifiers.
pub(super) fn identifiers(field: &Field, cell: &Cell) -> Result<Vec<Identifier>, String> {
    let json = match (field, cell) {
        (Field::Identifier(kind), _) => {
            let value = name(cell)?.filter(|value| !NO_VALUE.contains(&value.as_str()));
            if kind == Identifier::EMAIL && value.as_ref().is_some_and(|value| value.matches('@').count() > 1) {
                return Err("it holds several addresses: list them in `identifiers`".into());
            }
            return Ok(value.iter().map(|value| Identifier::new(kind, value)).collect());
        }
        (Field::Identifiers, Cell::Text(text)) if !text.trim().is_empty() => text.as_str(),
        (Field::Identifiers, Cell::Json(json)) => json.get(),
        _ => return Ok(vec![]),
    };
    let unknown =
        r#"expected JSON such as [{"type": "email", "value": "ada@example.com"}] or {"email": "ada@example.com"}"#;
    let mut given: serde_json::Value = serde_json::from_str(json).map_err(|_| unknown)?;
    if let Some(by_type) = given.as_object_mut() {
        by_type.retain(|_, value| !value.is_null() && value != "");
    }
    // One identifier without its list would read as the types `type` and `value`.
    if given.get("type").is_some() {
        given = vec![given].into();
    }
    Ok(list_or_map(given).map_err(|_| unknown)?.unwrap_or_default())
}

/// Text that reads as JSON is that JSON, unless `is_text`.
pub(super) fn json(cell: &Cell, is_text: bool) -> Result<Box<RawValue>, String> {
    let text = match cell {
        Cell::Json(json) => return Ok(json.clone()),
        Cell::Text(text) => text,
    };
    if !is_text {
        if ["", "\\N"].contains(&text.trim()) {
            return Err("value is empty".into());
        }
        if let Ok(json) = serde_json::from_str::<&RawValue>(text) {
            // JSON has line breaks only between its parts, and a line of JSON Lines can have none.
            return RawValue::from_string(json.get().replace("\r\n", " ").replace(['\r', '\n'], " "))
                .map_err(|error| error.to_string());
        }
        let start = String::from_iter(text.chars().filter(|c| !c.is_whitespace()).take(2));
        if ["{\"", "{'", "[{", "[\""].contains(&start.as_str()) {
            return Err(
                "value starts as JSON does, and is not valid JSON: mend it, or have the values read as text".into()
            );
        }
    }
    to_raw_value(text).map_err(|error| error.to_string())
}
