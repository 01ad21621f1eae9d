//! What a scope declares, and the sweeper that enforces it.

mod declare;
mod policy;
mod scan;
pub mod sweep;

pub use declare::{RulesChanged, declare_hold, declare_target, retire_policy, withdraw_target};
pub use policy::{PolicyState, declare_policy};
pub use scan::PolicyScan;
