//! What a recheck has found.

use std::collections::BTreeMap;

use crate::model::count;

pub const MAY_BE_ANOTHER: &str = "The row with their id has none of the identifiers that they had, so the id may have been \
    given to someone else. Look in the database before you erase.";

pub fn erased_people(people: u64) -> String {
    if people == 1 { "1 person who was erased".into() } else { format!("{people} people who were erased") }
}

/// "1 person who was erased is back"
pub fn are_back(people: u64) -> String {
    format!("{} {} back", erased_people(people), if people == 1 { "is" } else { "are" })
}

/// "2 rows in orders, 1 row in users"
pub fn rows(tables: &BTreeMap<String, u64>) -> String {
    Vec::from_iter(tables.iter().map(|(table, rows)| format!("{} in {table}", count(*rows, "row")))).join(", ")
}
