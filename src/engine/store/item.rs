//! Items and their keys.

use std::collections::{BTreeMap, HashMap};

use aws_sdk_dynamodb::{primitives::Blob, types::AttributeValue};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::Table;
use crate::model::error::{Error, Result};

pub type Item = HashMap<String, AttributeValue>;

pub fn text(value: impl Into<String>) -> AttributeValue {
    AttributeValue::S(value.into())
}

pub fn number(value: impl ToString) -> AttributeValue {
    AttributeValue::N(value.to_string())
}

pub fn binary(value: &[u8]) -> AttributeValue {
    AttributeValue::B(Blob::new(value))
}

pub fn item<const N: usize>(attributes: [(&str, AttributeValue); N]) -> Item {
    attributes.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

pub fn encode(row: &impl Serialize) -> Item {
    serde_dynamo::to_item(row).expect("Efface's rows are maps of plain values")
}

/// The decoder's own message is dropped, since it can quote a record key.
pub fn decode<T: DeserializeOwned>(table: Table, item: Item) -> Result<T> {
    serde_dynamo::from_item(item).map_err(|_| Error::internal(format!("a row of {} is malformed", table.name())))
}

pub fn text_of<'a>(item: &'a Item, name: &str) -> Option<&'a str> {
    item.get(name)?.as_s().ok().map(String::as_str)
}

pub fn number_of<T: std::str::FromStr>(item: &Item, name: &str) -> Option<T> {
    item.get(name)?.as_n().ok()?.parse().ok()
}

/// Where a query or scan goes on from. It can hold a record key, so it is sealed wherever it is stored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Position(BTreeMap<String, serde_dynamo::AttributeValue>);

impl From<Item> for Position {
    fn from(key: Item) -> Self {
        Self(key.into_iter().map(|(name, value)| (name, value.into())).collect())
    }
}

impl From<Position> for Item {
    fn from(position: Position) -> Self {
        position.0.into_iter().map(|(name, value)| (name, value.into())).collect()
    }
}
