//! What earlier releases have stored or signed, and how it becomes what this one works with.
//!
//! Each form is converted as it is read, and `upgrade` adds, once, what cannot be had from one row alone. Nothing outside this
//! module asks which release has written something, or looks into a sentence.

pub mod brake;
mod evidence;
mod life;
pub mod policy_scan;
pub mod register;
pub mod release_1;
mod release_2;
mod request;
mod sentences;
mod upgrade;

pub use life::types_given_up;
pub use sentences::{certified_target, had_old_tables, shares_a_key};
use serde::de::DeserializeOwned;
use serde_json::Value;
pub use upgrade::upgrade;

/// Reads a document in today's form, or else in the one that `convert` brings up to date.
pub fn read<T: DeserializeOwned>(json: &str, convert: fn(Value) -> Option<Value>) -> Option<T> {
    let earlier = || serde_json::from_value(convert(serde_json::from_str(json).ok()?)?).ok();
    serde_json::from_str(json).ok().or_else(earlier)
}
