//! Every word that tells a person what an erasure did. Status, the CLI, the console and the mail all take theirs from
//! here, so that they cannot disagree.

pub mod audience;
pub mod certificate;
pub mod letters;
pub mod recheck;
pub mod register;
pub mod retention;
pub mod status;
pub mod steps;
pub mod targets;

use std::collections::BTreeSet;

use super::{
    count,
    request::{Outcome, ProfileCounts, Retained, RetainedKind},
    target::TargetOutcome,
    time::date,
};

/// Version 0.1.0 signed `Erased` or `NothingHeld` beside a target that was left out. That is told as what it is.
pub fn outcome_as_told(signed: Outcome, targets: &[TargetOutcome]) -> Outcome {
    if targets.iter().any(TargetOutcome::is_left_out) { Outcome::Partial } else { signed }
}

/// "MARKETING, NEWS"
pub fn purposes(purposes: &BTreeSet<String>) -> String {
    Vec::from_iter(purposes.iter().map(String::as_str)).join(", ")
}

/// As `outcome`, for an erasure that may be of some purposes only.
pub fn outcome_for(told: Outcome, only: &BTreeSet<String>) -> String {
    let only = match purposes(only) {
        none if none.is_empty() => return outcome(told).into(),
        named => named,
    };
    match told {
        Outcome::Erased => format!("The data that was held for {only} was erased."),
        Outcome::ErasedExceptRetained => {
            format!("The data that was held for {only} was erased, except for what has to be kept.")
        }
        Outcome::AlreadyErased => outcome(told).into(),
        Outcome::NothingHeld => format!("Nothing is held for {only} under the id or identifier that was given."),
        Outcome::Partial => {
            format!("The erasure is not complete: data for {only} may remain in stores that were left out.")
        }
    }
}

pub fn outcome(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Erased => "The data was erased.",
        Outcome::ErasedExceptRetained => "The data was erased, except for what has to be kept.",
        Outcome::AlreadyErased => "This subject had already been erased.",
        Outcome::NothingHeld => "Nothing is held under the id or identifier that was given.",
        Outcome::Partial => "The erasure is not complete: data may remain in stores that were left out.",
    }
}

/// "the subject id and 2 identifiers"
pub fn profile(counts: ProfileCounts) -> String {
    match counts.identifiers {
        0 => "the subject id".into(),
        identifiers => format!("the subject id and {}", count(identifiers, "identifier")),
    }
}

/// What is kept, for someone who does not know Efface's terms.
pub fn kept_thing(kept: &Retained) -> String {
    match kept.kind {
        RetainedKind::Target => format!("Data in {}", kept.target),
        RetainedKind::Trail => "The log of how the data was used".into(),
        RetainedKind::Records => kept.purpose.clone(),
    }
}

/// Efface hides its own records, and nothing in a target or the trail.
pub fn how_kept(kept: &Retained) -> &'static str {
    match kept.kind {
        RetainedKind::Target | RetainedKind::Trail => "Kept",
        RetainedKind::Records => "Hidden, and kept",
    }
}

/// "INVOICES: 1 record (Tax law; until 2036-01-31)"
pub fn kept(kept: &Retained) -> String {
    let records = if kept.records == 0 { String::new() } else { format!(": {}", count(kept.records, "record")) };
    let until = kept.until.map_or("no end date".into(), |until| format!("until {}", date(until)));
    format!("{}{records} ({}; {until})", kept.purpose, kept.ground)
}

/// Starts with a capital and ends with a stop.
pub fn sentence(text: &str) -> String {
    let mut letters = text.trim_end_matches('.').chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}
