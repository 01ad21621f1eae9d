//! What may have happened to each person, worked out from the calls that were answered.

use crate::model::time::{DAY, HOUR, Millis};

/// Time passes in whole days, so no step comes near the end of a period.
pub const IDLE_HOURS: i64 = 30 * 24 + 12;

#[derive(Debug, Clone)]
pub struct Record {
    pub key: String,
    pub purpose: &'static str,
    pub value: i64,
    /// A minimum retention counts from this. A write that replaces a readable record keeps it.
    pub created_at: Millis,
    pub written_at: Millis,
}

#[derive(Debug, Clone)]
pub struct Withdrawal {
    pub request: String,
    pub purposes: Vec<&'static str>,
    pub made_at: Millis,
    pub starts_at: Millis,
}

impl Withdrawal {
    pub fn covers(&self, record: &Record) -> bool {
        self.purposes.contains(&record.purpose) && record.written_at < self.made_at
    }
}

#[derive(Debug, Clone, Default)]
pub struct Person {
    pub id: String,
    /// The start of their last activity that was acknowledged.
    pub active_at: Millis,
    pub records: Vec<Record>,
    /// Those that were not cancelled.
    pub withdrawals: Vec<Withdrawal>,
    pub is_held: bool,
    /// Something has happened that only their erasure for inactivity explains.
    pub has_ended: bool,
    /// They signed up after the backup that was restored.
    pub is_forgotten: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Policy {
    pub grace_days: i64,
    pub includes_targets: bool,
}

impl Person {
    pub fn idle_from(&self) -> Millis {
        self.active_at + IDLE_HOURS * HOUR
    }

    /// The earliest that an erasure for inactivity can be past calling off.
    pub fn erased_from(&self, policy: Policy) -> Millis {
        self.idle_from() + policy.grace_days * DAY
    }

    pub fn has_withdrawn(&self, record: &Record) -> bool {
        self.withdrawals.iter().any(|withdrawal| withdrawal.covers(record))
    }

    pub fn is_withdrawing(&self, purpose: &str, by: Millis) -> bool {
        self.withdrawals.iter().any(|withdrawal| withdrawal.purposes.contains(&purpose) && withdrawal.starts_at <= by)
    }
}

/// The earliest that an erasure which starts at that time may purge the record.
pub fn purge_time(record: &Record, starts_at: Millis) -> Millis {
    match record.purpose {
        "ORDERS" => starts_at + 30 * DAY,
        "INVOICES" => starts_at.max(record.created_at + 200 * DAY),
        _ => starts_at,
    }
}
