//! What a scope declares, and the sweeper that enforces it.

pub mod coverage;
mod declare;
pub mod filed;
pub mod holds;
pub mod index_pass;
pub mod origins;
mod policy;
mod policy_segments;
mod purge;
mod scan;
mod shortening;
pub mod sweep;

pub use declare::{RulesChanged, declare_hold, declare_inactivity, declare_target, realign_rules, remove_rule};
pub use policy::{Declared, PolicyState, declare_policy};
pub use policy_segments::PolicyPass;
pub use scan::{PolicyScan, WouldBeDue};
