//! Releases 1 and 2 did not note in a life that it had given up an identifier.

use std::collections::BTreeSet;

use crate::model::person::subject::{Generation, Profile};

/// The types of which the life has given one up. Where that was not noted, a change may have replaced any that it has.
pub fn types_given_up(life: &Generation, profile: &Profile) -> BTreeSet<String> {
    match &life.types_given_up {
        Some(types) => types.clone(),
        None if life.identifier_added_at > 0 => {
            profile.identifiers.iter().map(|identifier| identifier.kind.clone()).collect()
        }
        None => BTreeSet::new(),
    }
}
