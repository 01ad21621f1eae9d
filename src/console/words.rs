//! Efface's terms, for people who do not know them.

use std::borrow::Borrow;

use crate::{
    erasure::RequestView,
    model::{
        request::{Mode, Phase, Retained},
        target::{TargetOutcome, TargetState},
        time::{Millis, parse_rfc3339, utc},
    },
};

pub fn day(time: impl Borrow<Millis>) -> String {
    utc(*time.borrow()).strftime("%-d %B %Y").to_string()
}

pub fn moment(time: impl Borrow<Millis>) -> String {
    utc(*time.borrow()).strftime("%-d %b %Y, %H:%M UTC").to_string()
}

pub fn day_or(time: impl Borrow<Option<Millis>>, otherwise: &str) -> String {
    time.borrow().map_or(otherwise.into(), day)
}

/// A status message, with its dates and times as people write them.
pub fn dated(message: &str) -> String {
    let reword = |word: &str| {
        let bare = word.trim_end_matches(['.', ',']);
        let date = parse_rfc3339(bare).map(moment).or_else(|_| parse_rfc3339(&format!("{bare}T00:00:00Z")).map(day));
        date.ok().filter(|_| bare.contains('-')).map_or(word.into(), |date| date + &word[bare.len()..])
    };
    message.split(' ').map(reword).collect::<Vec<String>>().join(" ")
}

/// Starts with a capital and ends with a stop.
pub fn sentence(text: &str) -> String {
    let mut letters = text.trim_end_matches('.').chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

pub fn event(name: &str) -> String {
    let known = match name {
        "GET_SUCCESS" => "Record read",
        "PUT_NEW_ITEM_SUCCESS" => "Record stored",
        "PUT_UPDATE_ITEM_SUCCESS" => "Record changed",
        "DELETE_ITEM_SUCCESSFUL" => "Record hidden",
        "PURGE_CANDIDATE_SUCCESSFUL" => "Record purged",
        "CREATE_SUBJECT_COMPLETED" => "Person registered",
        "UPDATE_SUBJECT_COMPLETED" => "Details changed",
        "GET_SUBJECT_SUCCESS" => "Details read",
        "LIST_SUCCESS" => "Records listed",
        "LOOKUP_SUCCESS" => "Looked up",
        "INVENTORY_SUCCESS" => "Viewed in the console",
        "LIST_AUDIT_SUCCESS" => "Trail read",
        "EXPORT_SUCCESS" => "Exported",
        "DELETE_SUBJECT_REQUESTED" => "Erasure requested",
        "DELETE_SUBJECT_SUCCESS" => "Every record hidden",
        other => return sentence(&other.to_lowercase().replace('_', " ")).trim_end_matches('.').into(),
    };
    known.into()
}

pub fn mode(mode: impl Borrow<Mode>) -> &'static str {
    match mode.borrow() {
        Mode::Tombstone => "Hide now, and purge as each policy says",
        Mode::HardDelete => "Purge now, and remove the trail",
        Mode::RetainPerCompliance => "Purge as each policy says, and keep the trail readable",
    }
}

/// A request's state, and the class that colours it.
pub fn state(request: &RequestView) -> (&'static str, &'static str) {
    let overdue = request.condition("DeadlineAtRisk").is_some_and(|risk| risk.reason == "Overdue");
    match request.phase {
        _ if request.condition("Stalled").is_some() => ("Stalled", "bad"),
        _ if overdue => ("Overdue", "bad"),
        None | Some(Phase::Previewed) => ("Preview", "plain"),
        Some(Phase::Suppressed) => ("Hidden", "busy"),
        Some(Phase::Tombstoned) => ("Waiting", "busy"),
        Some(Phase::Retained) => ("Partly kept", "good"),
        Some(Phase::Completed) => ("Completed", "good"),
        Some(Phase::Cancelled) => ("Cancelled", "plain"),
    }
}

pub fn kept(kept: &Retained) -> String {
    match kept.purpose.strip_prefix("target/") {
        Some(target) => format!("Data in {target}"),
        None if kept.purpose == Retained::TRAIL => "The log of how the data was used".into(),
        None => kept.purpose.clone(),
    }
}

pub fn target(outcome: &TargetOutcome) -> &'static str {
    match outcome.state {
        TargetState::Pending => "Not yet erased",
        TargetState::Erased => "Erased",
        TargetState::Refused => "Kept",
        TargetState::Waived => "Not erased: given up on",
        TargetState::Skipped => "Not erased: could not be asked",
    }
}
