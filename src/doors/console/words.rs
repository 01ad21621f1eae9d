//! Dates, events and badges as the console's pages show them. What an erasure did is worded in `model::words`.

use std::borrow::Borrow;

pub use crate::model::words::{certificate, how_kept, kept_thing, profile, purposes, recheck, sentence, targets};
use crate::{
    model::{
        evidence::action::Action,
        request::{
            Mode, Phase, RequestKind,
            condition::{Cause, ConditionKind},
            register::Standing,
        },
        time::{Millis, utc},
        words::audience::Audience,
    },
    requests::{
        erasure::RequestView,
        lists::outcome::{Ending, Outcome},
    },
};

pub fn day(time: impl Borrow<Millis>) -> String {
    Audience::Console.day(*time.borrow())
}

pub fn short_day(time: impl Borrow<Millis>) -> String {
    utc(*time.borrow()).strftime("%-d %b %Y").to_string()
}

pub fn moment(time: impl Borrow<Millis>) -> String {
    Audience::Console.moment(*time.borrow())
}

pub fn day_or(time: impl Borrow<Option<Millis>>, otherwise: &str) -> String {
    time.borrow().map_or(otherwise.into(), day)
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

pub fn kind(kind: impl Borrow<RequestKind>) -> &'static str {
    match kind.borrow() {
        RequestKind::Delete => "Erasure",
        RequestKind::Export => "Access",
    }
}

/// What a person should do about a stalled erasure, with the buttons that stand beside it.
pub fn advice(request: &RequestView) -> Option<&'static str> {
    Some(match request.cause(ConditionKind::Stalled)? {
        Cause::SubjectNotFound => {
            "Check the name against what the person sent. If it is right, have the certificate issued, which answers the request. If it is wrong, cancel this request."
        }
        Cause::SubjectRecreated => {
            "Someone has signed up with this name since the request was received. Cancel this request. If they are the one who asked, ask again with today's date."
        }
        Cause::Ambiguous => {
            "Find out which person is meant. Then cancel this request, and ask again by their id, with the same ticket and date."
        }
        _ => return None,
    })
}

/// What became of a row of a list, or will, and the class that colours it.
pub fn ending(row: &Outcome) -> (String, &'static str) {
    let told = sentence(&row.result.in_words()).trim_end_matches('.').to_owned();
    match row.result {
        Ending::Previewed if row.kind == Some(RequestKind::Delete) => ("To be erased".into(), "busy"),
        Ending::Previewed => ("To be entered".into(), "busy"),
        Ending::Duplicate | Ending::Skipped => (told, "plain"),
        other => (told, if other.is_as_asked() { "good" } else { "bad" }),
    }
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
    let is_access = request.kind == RequestKind::Export;
    match request.phase {
        _ if request.condition(ConditionKind::Stalled).is_some() => ("Stalled", "bad"),
        _ if overdue => ("Overdue", "bad"),
        _ if is_access && request.state == Standing::Open => ("To answer", "busy"),
        _ if is_access && request.on_time.is_none() => ("Not recorded", "plain"),
        _ if is_access && request.on_time == Some(false) => ("Answered late", "bad"),
        _ if is_access => ("Answered", "good"),
        None | Some(Phase::Previewed) => ("Preview", "plain"),
        Some(Phase::Suppressed) => ("Hidden", "busy"),
        Some(Phase::Tombstoned) => ("Waiting", "busy"),
        Some(Phase::Retained | Phase::Completed) if request.is_partial() => ("Partial", "bad"),
        Some(Phase::Retained) if request.on_time == Some(false) => ("Partly kept, late", "bad"),
        Some(Phase::Completed) if request.on_time == Some(false) => ("Completed late", "bad"),
        Some(Phase::Retained) => ("Partly kept", "good"),
        Some(Phase::Completed) => ("Completed", "good"),
        Some(Phase::Cancelled) => ("Cancelled", "plain"),
    }
}
