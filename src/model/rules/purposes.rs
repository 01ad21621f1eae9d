//! Purposes that a hold or a table names, and that no policy declares.
//!
//! Such a purpose is most often misspelt, and then the data that it was meant for has no protection. A policy that has
//! been deleted still counts, since its records and its minimum retention stay.

use std::collections::BTreeSet;

use super::{Hold, Rules};
use crate::model::{target::Target, time::Millis};

impl Rules {
    pub fn declares(&self, purpose: &str) -> bool {
        self.policies.contains_key(purpose) || self.damaged.contains(purpose)
    }

    /// The first of these that no policy declares.
    pub fn undeclared<'a>(&self, purposes: &'a BTreeSet<String>) -> Option<&'a str> {
        purposes.iter().map(String::as_str).find(|purpose| !self.declares(purpose))
    }

    /// A hold with a purpose that nobody knows may have been meant for any.
    pub fn may_cover(&self, hold: &Hold, purpose: &str) -> bool {
        hold.covers_purpose(purpose) || self.undeclared(&hold.purposes).is_some()
    }

    /// A hold in force that cannot bind as it was meant to, with the purpose at fault.
    pub fn invalid_hold(&self, now: Millis) -> Option<(&Hold, &str)> {
        let mut in_force = self.holds.values().filter(|hold| hold.in_force(now));
        in_force.find_map(|hold| Some((hold, self.undeclared(&hold.purposes)?)))
    }

    /// Whether `new` has every purpose that `old` really covers. So a misspelt one can be corrected.
    pub fn is_as_wide(&self, new: &Hold, old: &Hold) -> bool {
        if old.purposes.is_empty() {
            return new.purposes.is_empty();
        }
        old.purposes.iter().all(|purpose| new.covers_purpose(purpose) || !self.declares(purpose))
    }
}

impl Target {
    /// Those of its tables.
    pub fn undeclared_purposes(&self, rules: &Rules) -> BTreeSet<&str> {
        let named = self.tables().iter();
        named.filter_map(|table| table.purpose.as_deref()).filter(|purpose| !rules.declares(purpose)).collect()
    }
}
