//! Purposes that a hold or a table names, and that no policy declares.
//!
//! Such a purpose is most often misspelt, and then the data that it was meant for has no protection. A policy that has
//! been deleted still counts, since its records and its minimum retention stay.

use std::collections::BTreeSet;

use super::{rules::Rules, target::Target};

impl Rules {
    pub fn declares(&self, purpose: &str) -> bool {
        self.policies.contains_key(purpose) || self.damaged.contains(purpose)
    }
}

impl Target {
    /// Those of its tables.
    pub fn undeclared_purposes(&self, rules: &Rules) -> BTreeSet<&str> {
        let named = self.tables().iter();
        named.filter_map(|table| table.purpose.as_deref()).filter(|purpose| !rules.declares(purpose)).collect()
    }
}
