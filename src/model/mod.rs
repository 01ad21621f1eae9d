//! Types and pure rules. Nothing here knows about Kubernetes, AWS or HTTP, and the time is always an argument.

pub mod caller;
pub mod error;
pub mod evidence;
pub mod page;
pub mod period;
pub mod person;
pub mod planner;
pub mod request;
pub mod rules;
pub mod scan;
pub mod target;
pub mod text;
pub mod time;
pub mod words;

/// For `skip_serializing_if`: stored rows leave out what is at its default.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// "1 record", "2 records".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The name under which a unit enum variant is serialised.
pub fn name_of(variant: &impl serde::Serialize) -> String {
    serde_json::to_value(variant).ok().and_then(|name| name.as_str().map(str::to_owned)).unwrap_or_default()
}
