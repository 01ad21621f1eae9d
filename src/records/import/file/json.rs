//! JSON Lines, and the lines of DynamoDB's export, which are `{"Item": {NAME: {TYPE: VALUE}}}`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, de};
use serde_json::value::{RawValue, to_raw_value};

use super::layout::{Cell, Cells, CellsAtLine};
use crate::model::text::lines::Lines;

/// An object's members in their order, with any that is repeated.
struct Members(Vec<(String, Box<RawValue>)>);

impl<'de> Deserialize<'de> for Members {
    fn deserialize<D: de::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self(vec![]))
    }
}

impl<'de> de::Visitor<'de> for Members {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// Whether one of the first lines is an object, though the very first is not.
pub(super) fn comes_soon(lines: &mut Lines) -> Result<bool, String> {
    let mut first = Vec::new();
    while first.len() < 5
        && let Some(line) = lines.next()?
    {
        first.push(line);
    }
    // After a quote, it could be a part of a CSV cell.
    let mut texts = first
        .iter()
        .filter_map(|line| line.text.as_ref().ok())
        .take_while(|text| text.starts_with('{') || !text.contains('"'));
    let is_json = texts.any(|text| serde_json::from_str::<Members>(text).is_ok_and(|members| !members.0.is_empty()));
    lines.put_back(first);
    Ok(is_json)
}

pub(super) fn next_cells(lines: &mut Lines) -> Result<Option<CellsAtLine>, String> {
    let line = lines.next_that_is_not_blank()?;
    Ok(line.map(|line| (line.number, line.text.map_err(str::to_owned).and_then(|text| cells(&text)))))
}

fn cells(text: &str) -> Result<Cells, String> {
    // The parser's own message can quote the line.
    let Members(members) = serde_json::from_str(text).map_err(|error| match error.classify() {
        serde_json::error::Category::Data => "the line is not a JSON object".to_owned(),
        serde_json::error::Category::Eof => "the line ends in the middle of its JSON".to_owned(),
        _ => format!("the line is not valid JSON at column {}", error.column()),
    })?;
    if members.iter().any(|(name, _)| name == "Keys") && members.iter().any(|(name, _)| name == "Metadata") {
        return Err("the line is of an incremental export, and only a full export can be imported".into());
    }
    match members.as_slice() {
        [(name, item)] if name == "Item" => {
            let untyped = || "the item is not in DynamoDB's JSON, in which each attribute names its type".to_owned();
            let item: BTreeMap<String, Attribute> = serde_json::from_str(item.get()).map_err(|_| untyped())?;
            let plain = |(name, value): (String, Attribute)| {
                Ok((name, Cell::Json(to_raw_value(&value).map_err(|_| untyped())?)))
            };
            Ok(Cells { named: item.into_iter().map(plain).collect::<Result<_, String>>()?, is_an_item: true })
        }
        _ => Ok(Cells {
            named: members.into_iter().map(|(name, value)| (name, Cell::Json(value))).collect(),
            is_an_item: false,
        }),
    }
}

/// It is read with its type, and written as plain JSON. A set becomes a list, and binary stays base64.
#[derive(Deserialize)]
enum Attribute {
    #[serde(rename = "S", alias = "B")]
    Text(String),
    #[serde(rename = "N")]
    Number(Number),
    #[serde(rename = "BOOL")]
    Bool(bool),
    #[serde(rename = "NULL")]
    Null(de::IgnoredAny),
    #[serde(rename = "M")]
    Map(BTreeMap<String, Self>),
    #[serde(rename = "L")]
    List(Vec<Self>),
    #[serde(rename = "SS", alias = "BS")]
    Texts(Vec<String>),
    #[serde(rename = "NS")]
    Numbers(Vec<Number>),
}

impl Serialize for Attribute {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Text(text) => text.serialize(output),
            Self::Number(number) => number.serialize(output),
            Self::Bool(truth) => truth.serialize(output),
            Self::Null(_) => output.serialize_none(),
            Self::Map(members) => members.serialize(output),
            Self::List(items) => items.serialize(output),
            Self::Texts(items) => items.serialize(output),
            Self::Numbers(items) => items.serialize(output),
        }
    }
}

/// All of its 38 digits.
#[derive(Serialize, Deserialize)]
#[serde(try_from = "String")]
struct Number(Box<RawValue>);

impl TryFrom<String> for Number {
    type Error = &'static str;

    fn try_from(digits: String) -> Result<Self, Self::Error> {
        let is_a_number = digits.starts_with(|c: char| c == '-' || c.is_ascii_digit());
        RawValue::from_string(digits).ok().filter(|_| is_a_number).map(Self).ok_or("not a number")
    }
}
