//! What an identifier that has changed hands means for a target, which may still have the last owner's data under it.
//!
//! Efface keeps only a keyed hash of an identifier that was given up, so it cannot ask by one. Say that Ada gives up an address
//! which Bob then takes, and that `tickets` is searched by address alone. Ada's erasure cannot reach her tickets, and what
//! `tickets` has under Bob's address may be hers.

use std::collections::BTreeSet;

use super::{Target, searches::Searches};

/// The searches that go by one of these types. For tables, see `Seeking::entries_by_former_names`.
pub fn searches_that_need(types: &BTreeSet<String>, searches: &Searches) -> Vec<String> {
    let Searches::These(searches) = searches else { return vec![] };
    searches.iter().filter(|search| !search.types.is_disjoint(types)).map(|search| search.label.clone()).collect()
}

/// Whether its spec says that it is searched by this type. A service that is given all names does not say.
pub fn is_declared_to_go_by(kind: &str, target: &Target, searches: &Searches) -> bool {
    let in_a_table = target.tables().iter().any(|table| table.identifier_columns.values().any(|own| own == kind));
    in_a_table || matches!(searches, Searches::These(_)) && searches.go_by(kind)
}
