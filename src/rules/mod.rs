//! Storing the policies, holds and targets that a scope declares, and where each came from.

pub mod coverage;
mod declare;
pub mod filed;
pub mod holds;
pub mod origins;
mod policy;
mod policy_segments;
mod scan;
mod shortening;

pub use declare::{RulesChanged, declare_hold, declare_inactivity, declare_target, realign_rules, remove_rule};
pub use policy::{Declared, PolicyState, declare_policy};
pub use policy_segments::PolicyPass;
pub use scan::{PolicyScan, WouldBeDue};
