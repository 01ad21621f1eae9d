//! A cache goes after the other targets, which could fill it again.
//!
//! It does not wait for a manual step or for the end of a hold, which can take weeks. It is erased once more after each.

use crate::{
    model::{
        request::erasure::Erasure,
        rules::Rules,
        target::target_state::{Event, TargetErasure},
    },
    people::site::Site,
};

pub(super) fn is_one(rules: &Rules, target: &TargetErasure) -> bool {
    rules.targets.get(&target.name).is_some_and(|target| target.goes_last)
}

/// The first target that this one has to wait for.
pub(super) fn waits_for<'a>(erasure: &'a Erasure, site: Site) -> Option<&'a str> {
    let is_at_work = |other: &&TargetErasure| other.is_pending() && !other.is_open_step() && !is_one(site.rules, other);
    erasure.targets.iter().find(is_at_work).filter(|_| site.target.goes_last).map(|other| other.name.as_str())
}

/// Has the caches that are done erased again, if some other target has lost data since it was as in `before`.
pub(super) fn reopen(erasure: &mut Erasure, rules: &Rules, before: &[TargetErasure]) {
    let has_lost_data = |old: &TargetErasure| {
        let now = erasure.target(&old.name);
        old.is_unsettled() && now.is_some_and(|now| now.counts().erased > old.counts().erased || now.is_attested())
    };
    if !before.iter().any(|old| !is_one(rules, old) && has_lost_data(old)) {
        return;
    }
    for cache in erasure.targets.iter_mut().filter(|target| is_one(rules, target)) {
        cache.take(&Event::Reopened);
    }
}
