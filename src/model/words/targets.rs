//! How an erasure has fared in a target.

use std::collections::BTreeSet;

use crate::model::{
    count,
    guard::Doubt,
    target::{TargetOutcome, TargetState},
};

pub const REMOVED: &str = "Its DataTarget was removed: apply it again, or waive it";
pub const NO_NAME: &str = "Not asked: Efface holds no id or identifier of this person to ask it by";
pub const NO_SUBJECT_ID: &str = "Not asked: it needs the subject id, which Efface does not hold";
pub const CANNOT_SEARCH: &str = "It cannot search by the names that Efface holds";
pub const WORKING: &str = "It has accepted the erasure, and is working on it";
pub const NO_COUNT: &str = "It gave no count";
pub const WAIVED: &str = "Waived, and not erased";
pub const NOT_EXPORTED: &str = "Not included: this store may hold someone else's data under an identifier of yours. Ask \
    the organisation to look there by hand.";

pub fn state(state: TargetState) -> &'static str {
    match state {
        TargetState::Pending => "Not yet erased",
        TargetState::Erased => "Erased",
        TargetState::Attested => "Erased by hand, as staff attest. Efface did not check it",
        TargetState::Refused => "Kept",
        TargetState::Waived => "Not erased: given up on",
        TargetState::Skipped => "Not erased: could not be asked",
    }
}

/// What became of a target that has had its turn: "Erased (2 items)".
pub fn result(target: &TargetOutcome) -> String {
    match (target.state, target.erased) {
        (TargetState::Erased, 0) => "Nothing was found there".into(),
        (TargetState::Erased, erased) => format!("Erased ({})", count(erased, "item")),
        (other, 0) => state(other).into(),
        (other, erased) => format!("{} ({} erased before that)", state(other), count(erased, "item")),
    }
}

/// Why Efface does not erase a target unasked.
pub fn doubts(doubts: &BTreeSet<Doubt>) -> &'static str {
    if doubts.iter().any(|doubt| matches!(doubt, Doubt::AnotherLife(_))) {
        "Someone has signed up with this person's id or identifiers since, and erasing could take their data too"
    } else if doubts.contains(&Doubt::FoundNobodyAtFirst) {
        "Nobody was found at first, so what it holds under this name now may be of someone who has come since"
    } else {
        "Efface's tables were restored, so what it holds under these names may be of someone who has signed up since"
    }
}

/// The first few by name, each with its message.
pub fn listed<'a>(targets: impl Iterator<Item = &'a TargetOutcome>) -> String {
    const MOST: usize = 3;
    let described = |target: &&TargetOutcome| match target.message.as_str() {
        "" => target.name.clone(),
        message => format!("{} ({message})", target.name),
    };
    let mut all: Vec<&TargetOutcome> = targets.collect();
    all.sort_by_key(|target| target.message.is_empty());
    let more = if all.len() > MOST { format!(" and {} more", all.len() - MOST) } else { String::new() };
    all.iter().take(MOST).map(described).collect::<Vec<_>>().join(", ") + &more
}
