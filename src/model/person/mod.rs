//! A person: their names and who else has had those, their lives, and their records.

pub mod history;
pub mod identifier;
pub mod identity;
pub mod names;
pub mod phone;
pub mod record;
pub mod spelling;
pub mod subject;
pub mod withdrawal;
