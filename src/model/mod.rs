//! Types and pure rules. Nothing here knows about Kubernetes, AWS or HTTP, and the time is always an argument.

pub mod action;
pub mod brake;
pub mod caller;
pub mod condition;
pub mod csv;
pub mod dates;
pub mod erasure;
pub mod error;
pub mod event;
pub mod evidence;
pub mod expiry;
pub mod export;
pub mod extent;
pub mod former_names;
pub mod ground;
pub mod guard;
pub mod history;
pub mod identifier;
pub mod identity;
pub mod inactivity;
pub mod journal;
pub mod life_cycle;
pub mod lines;
pub mod minimum;
pub mod names;
pub mod page;
pub mod period;
pub mod phone;
pub mod policy;
pub mod purposes;
pub mod record;
pub mod register;
pub mod relational;
pub mod report;
pub mod request;
pub mod rules;
pub mod scan;
pub mod searches;
pub mod spelling;
pub mod spreadsheet;
pub mod subject;
pub mod target;
pub mod target_state;
pub mod template;
pub mod text;
pub mod time;
pub mod verdict;
pub mod withdrawal;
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
