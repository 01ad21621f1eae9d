//! Items that match the person and name someone else too, such as a ticket with two members.

use std::collections::{BTreeMap, BTreeSet};

use super::search::Matches;
use crate::{
    model::{error::Result, person::identifier::Identifier, rules::ground::Protection, time::NEVER},
    targets::Env,
};

/// An item may well have a second address of the person's, which Efface has never seen. So it is in doubt only if that is
/// known to be someone else's. Nobody has a second subject id.
pub async fn mark_partial(env: Env<'_>, matches: &mut Matches) -> Result<()> {
    let names = BTreeSet::from_iter(matches.values().flat_map(|one| &one.other_names).filter(|name| name.is_proper()));
    let known = env.known(names.into_iter().cloned().collect()).await?;
    for one in matches.values_mut() {
        let is_anothers = |name: &Identifier| !name.is_proper() || known.contains(name);
        one.is_partial |= one.other_names.iter().any(|name| one.equal_types.contains(&name.kind) && is_anothers(name));
    }
    Ok(())
}

/// Gives the hold that lasts longest.
pub async fn mark_held(env: Env<'_>, matches: &mut Matches) -> Result<Option<Protection>> {
    let mut holds = BTreeMap::new();
    for name in BTreeSet::from_iter(matches.values().flat_map(|one| &one.other_names)) {
        holds.extend(env.hold_on_owners_of(std::slice::from_ref(name)).await?.map(|hold| (name.clone(), hold)));
    }
    for one in matches.values_mut() {
        one.is_held = one.other_names.iter().any(|name| holds.contains_key(name));
    }
    Ok(holds.into_values().max_by_key(|hold| hold.until.unwrap_or(NEVER)))
}
