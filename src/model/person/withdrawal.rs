//! An erasure of some purposes, as the subject's row has it.
//!
//! The life stays active. What hides its records is a time: those of the purposes that were last written by then are
//! covered, and whatever is written later is a new consent's, and stays.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{record::Record, subject::Generation};
use crate::model::{is_default, time::Millis};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Withdrawal {
    pub request: String,
    pub purposes: BTreeSet<String>,
    /// When the request was first accepted.
    pub at: Millis,
    /// Every record that it covers is a tombstone by now, so its purposes can be written again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_marked: bool,
    /// The purposes that have been written since. Their keys are in use, whatever a pass has seen.
    #[serde(default, skip_serializing_if = "is_default")]
    pub written_again: BTreeSet<String>,
    /// Covered records that have been changed or removed. A pass over which this stands still saw them as they are.
    #[serde(default, skip_serializing_if = "is_default")]
    pub changes: u64,
    /// Covered records that have gone, by purpose, whatever removed them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub purged: BTreeMap<String, u64>,
}

impl Withdrawal {
    pub fn covers(&self, record: &Record) -> bool {
        self.purposes.contains(&record.purpose) && record.updated_at <= self.at
    }
}

impl Generation {
    pub fn withdrawal(&self, request: &str) -> Option<&Withdrawal> {
        self.withdrawals.iter().find(|withdrawal| withdrawal.request == request)
    }

    /// The time of each erasure of this purpose, open or ended.
    fn withdrawal_times(&self, purpose: &str) -> impl Iterator<Item = Millis> {
        let open = self.withdrawals.iter().filter(move |withdrawal| withdrawal.purposes.contains(purpose));
        open.map(|withdrawal| withdrawal.at).chain(self.withdrawn.get(purpose).copied())
    }

    /// When an erasure of its purpose hid the record, if one has.
    pub fn withdrawn_at(&self, record: &Record) -> Option<Millis> {
        self.withdrawal_times(&record.purpose).filter(|at| record.updated_at <= *at).min()
    }

    /// An erasure hides the record, and may still be in its grace period.
    pub fn is_yet_to_mark(&self, record: &Record) -> bool {
        self.withdrawals.iter().any(|withdrawal| !withdrawal.is_marked && withdrawal.covers(record))
    }

    /// A write in the very millisecond of an erasure is refused too, since its record would count as covered.
    pub fn refuses_writes_to(&self, purpose: &str, now: Millis) -> bool {
        self.withdrawals.iter().any(|withdrawal| !withdrawal.is_marked && withdrawal.purposes.contains(purpose))
            || self.withdrawal_times(purpose).any(|at| now <= at)
    }

    pub fn note_write_to(&mut self, purpose: &str) {
        for withdrawal in self.withdrawals.iter_mut().filter(|withdrawal| withdrawal.purposes.contains(purpose)) {
            withdrawal.written_again.insert(purpose.into());
        }
    }

    pub fn note_change_of(&mut self, record: &Record) {
        for withdrawal in self.withdrawals.iter_mut().filter(|withdrawal| withdrawal.covers(record)) {
            withdrawal.changes += 1;
        }
    }

    pub fn note_purge_of(&mut self, record: &Record) {
        for withdrawal in self.withdrawals.iter_mut().filter(|withdrawal| withdrawal.covers(record)) {
            withdrawal.changes += 1;
            *withdrawal.purged.entry(record.purpose.clone()).or_default() += 1;
        }
    }

    /// For a request that has been carried out. Its time stays, and shows after a restore that the row has seen it.
    pub fn end_withdrawal(&mut self, request: &str) {
        for ended in self.withdrawals.extract_if(.., |withdrawal| withdrawal.request == request) {
            for purpose in ended.purposes {
                let at = self.withdrawn.entry(purpose).or_default();
                *at = ended.at.max(*at);
            }
        }
    }
}
