//! Deadlines and answers, and where an access request stands.

use super::audience::Audience;
use crate::model::{
    person::identity::REDACTED,
    request::{
        condition::{Cause, Condition, ConditionKind},
        erasure::Erasure,
        export::{Answer, Export},
        register::{Entry, Extension},
    },
    time::{self, Millis},
};

/// For the person themselves, before and after their erasure.
pub const YOUR_COPY_IS_OPEN: &str =
    "You have also asked for a copy of your data. Download it first: once your data is erased, no copy can be made.";
pub const YOUR_COPY_IS_LOST: &str = "You have also asked for a copy of your data. That request is still open, but no copy can be made of what is erased.";
pub const NO_LONGER_THERE: &str = "The download would fail, since the person has been erased or is being erased, or Efface no \
    longer has their name. Answer them by hand, and close this request.";
const NOBODY_TO_EXPORT: &str = "No data is in use under this name, so there is nothing to download. Check how it is \
    spelt, and whether an erasure has kept something of theirs. Then answer them, and close this request with a note.";

/// Of an erasure whose person has yet to get the copy that they asked for.
pub fn access_is_open(erasure: &Erasure) -> &'static str {
    if erasure.state().may_be_cancelled() {
        "This person has an access request that is still open. Answer it first: the erasure destroys what it would give."
    } else if erasure.is_whole() {
        "This person has an access request that is still open, and can no longer be downloaded. Answer it by hand, and close it."
    } else {
        "This person has an access request that is still open. Its copy will lack what was erased here, so tell them that."
    }
}

pub fn overdue(entry: &Entry, now: Millis, audience: Audience) -> Option<Condition> {
    let message = format!("The deadline passed on {}.", audience.day(entry.deadline));
    entry.is_overdue(now).then(|| Condition::holds(ConditionKind::DeadlineAtRisk, Cause::Overdue, &message))
}

/// Tells staff that a text of theirs is not stored as they wrote it. `what` is such as "the ticket".
pub fn name_removed(what: &str, text: &str) -> Option<String> {
    let warning = format!("Something that names the person was taken out of {what}, which reads: {text}");
    text.contains(REDACTED).then_some(warning)
}

/// About an answer or an extension that came too late, and a text that has lost a name.
pub fn warnings(entry: &Entry, extension: Option<&Extension>, audience: Audience) -> Vec<String> {
    let mut warnings = Vec::new();
    if let Some(answered_at) = entry.answered_at.filter(|_| entry.on_time() == Some(false)) {
        let (answered, deadline) = (audience.day(answered_at), audience.day(entry.deadline));
        warnings.push(format!("It was answered late, on {answered}. The deadline was {deadline}."));
    }
    let first_deadline = time::deadline(entry.received_at, false);
    if extension.is_some() && entry.deadline == first_deadline {
        warnings.push("The extension was made after the answer, so it does not move the deadline.".into());
    } else if extension.is_some_and(|extension| extension.is_late(entry.received_at)) {
        warnings.push(format!(
            "The extension was made late, after the first month had ended on {}. The person is meant to be told of one within that month.",
            audience.day(first_deadline)
        ));
    }
    warnings.extend(entry.reference.as_ref().and_then(|reference| name_removed("the ticket", reference)));
    warnings.extend(extension.and_then(|extension| name_removed("the reason for the extension", &extension.reason)));
    warnings
}

/// `Ready` and `Complete` say that there is a link, and not that it was used. The console downloads without one.
pub fn access(export: &Export, now: Millis, audience: Audience) -> Vec<Condition> {
    let end = export.link_expires_at();
    let link = match audience {
        Audience::Console => String::new(),
        Audience::Api if now < end => format!("The export can be downloaded until {}.", audience.moment(end)),
        Audience::Api => "Its link has expired, and can be renewed.".into(),
    };
    let (cause, message) = match &export.answer {
        None if export.found_nobody => return Condition::stalled(Cause::SubjectNotFound, NOBODY_TO_EXPORT),
        None if export.received_at.is_none() => {
            (Cause::LinkIssued, format!("{link} It was made before Efface noted whether an export was downloaded."))
        }
        None => (Cause::LinkIssued, format!("{link} It has not been downloaded yet.")),
        Some(Answer { at, note: None }) => {
            (Cause::LinkIssued, format!("It was downloaded on {}. {link}", audience.day(*at)))
        }
        Some(Answer { at, note: Some(note) }) => {
            (Cause::ClosedByHand, format!("It was closed by hand on {}, with the note: {note}", audience.day(*at)))
        }
    };
    [ConditionKind::Ready, ConditionKind::Complete].map(|kind| Condition::holds(kind, cause, message.trim())).into()
}

pub fn access_warnings(export: &Export, now: Millis, audience: Audience) -> Vec<String> {
    let entry = export.entry();
    let mut warnings = warnings(&entry, export.extension.as_ref(), audience);
    if let Some(Answer { note: Some(note), .. }) = &export.answer {
        warnings.extend(name_removed("the closing note", note));
    }
    warnings.extend(overdue(&entry, now, audience).map(|overdue| overdue.message));
    warnings
}
