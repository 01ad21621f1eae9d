//! Keeping erased people erased: telling an import who they are, and looking for them in databases.
//!
//! `erased` reads a scope's requests once, into memory, as keyed hashes. `look` reads a target's name columns and holds
//! each against those, so only a row that matches costs a call to the store. `findings` keeps what the controller has
//! found, by request and table, and never a name or a row's key.

pub mod checks;
mod erased;
pub mod findings;
mod follow_up;
mod look;

pub use erased::Erased;
pub use follow_up::follow_up;
pub use look::{Look, look, unread_tables};
