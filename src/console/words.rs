//! Dates, events and badges as the console's pages show them. What an erasure did is worded in `model::words`.

use std::borrow::Borrow;

pub use crate::model::words::{certificate, how_kept, kept_thing, profile, targets};
use crate::{
    erasure::RequestView,
    model::{
        action::Action,
        condition::{Cause, ConditionKind},
        request::{Mode, Phase},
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
    let known = match name.parse() {
        Ok(Action::GetSuccess) => "Record read",
        Ok(Action::PutNewItemSuccess) => "Record stored",
        Ok(Action::PutUpdateItemSuccess) => "Record changed",
        Ok(Action::DeleteItemSuccessful) => "Record hidden",
        Ok(Action::PurgeCandidateSuccessful) => "Record purged",
        Ok(Action::CreateSubjectCompleted) => "Person registered",
        Ok(Action::UpdateSubjectCompleted) => "Details changed",
        Ok(Action::GetSubjectSuccess) => "Details read",
        Ok(Action::ListSuccess) => "Records listed",
        Ok(Action::LookupSuccess) => "Looked up",
        Ok(Action::InventorySuccess) => "Viewed in the console",
        Ok(Action::ListAuditSuccess) => "Trail read",
        Ok(Action::ExportSuccess) => "Exported",
        Ok(Action::DeleteSubjectRequested) => "Erasure requested",
        Ok(Action::DeleteSubjectSuccess) => "Every record hidden",
        _ => return sentence(&name.to_lowercase().replace('_', " ")).trim_end_matches('.').into(),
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
    let overdue = request.cause(ConditionKind::DeadlineAtRisk) == Some(Cause::Overdue);
    match request.phase {
        _ if request.condition(ConditionKind::Stalled).is_some() => ("Stalled", "bad"),
        _ if overdue => ("Overdue", "bad"),
        None | Some(Phase::Previewed) => ("Preview", "plain"),
        Some(Phase::Suppressed) => ("Hidden", "busy"),
        Some(Phase::Tombstoned) => ("Waiting", "busy"),
        Some(Phase::Retained | Phase::Completed) if request.is_partial() => ("Partial", "bad"),
        Some(Phase::Retained) => ("Partly kept", "good"),
        Some(Phase::Completed) => ("Completed", "good"),
        Some(Phase::Cancelled) => ("Cancelled", "plain"),
    }
}
