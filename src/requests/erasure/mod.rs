//! Erasure: a durable request that every door shares.
//!
//! One commit fences the subject and stores the request (`start`, `accept`). A `worker` then makes passes over the
//! records (`pass`) until one changes nothing, destroys the keys and writes the closing entry (`close`), and signs
//! (`certify`). Targets are called by a job of their own (`target_calls`), so that a slow one holds up no purge.
//!
//! The modules here gather facts and apply decisions. The decisions are pure functions in `model`: `life_cycle`,
//! `target_state`, `guard` and `verdict`. Each step is one commit with the request's new state in it, so any step can be repeated or
//! cut short.

mod accept;
mod amend;
mod caches;
mod certify;
mod clearance;
mod close;
mod decisions;
mod document;
pub mod foreign_ids;
mod idempotency;
mod identify;
pub mod idle;
mod lives;
pub mod mend;
mod names;
mod notebook;
pub mod notes;
mod pass;
mod reach;
pub mod receipts;
mod replay;

mod start;
pub mod steps;
mod target_calls;
mod timestamp;
mod turn;

mod view;
mod withdrawal;
mod worker;

pub use amend::{Amendment, amend, check_cancellable, check_grace_period};
pub use decisions::{AttestedTarget, TargetDecisions};
pub use document::{find, is_being_erased, no_request, of_subject, wake, within_retention};
pub use idempotency::IdempotencyKey;
pub use notes::check_extension_reason;
pub use replay::{Surviving, is_behind, replay};
pub use start::{NewRequest, check_length_of_grace, erase_now, start};
pub use target_calls::TargetCalls;
pub use timestamp::Timestamping;

pub use view::{RequestView, Wording};
pub use worker::work_on;
