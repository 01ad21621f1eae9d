//! Where a request stands: its conditions and its warnings.

use super::{audience::Audience, outcome_as_told, outcome_for, profile, purposes, recheck, targets::listed};
use crate::model::{
    count,
    request::{
        Outcome, RetainedKind,
        condition::{Cause, Condition, ConditionKind},
        erasure::{Erasure, Warning},
        life_cycle::{Stall, State, Wait},
    },
    target::target_state::TargetErasure,
    time::{DAY, Millis},
};

const HOW_TO_CONFIRM: &str = " To erase all that it holds under these names, add it to confirmTargets.";
const HOW_TO_LEAVE_OUT: &str = " If you erased this person's data there by hand, add it to attestTargets. To give up on \
    it, add it to waiveTargets.";
pub const NO_MAIL: &str = "No mail will be sent: this installation has no mail server.";
const NAMES_DROPPED: &str = "Another request has erased this person, so this one has dropped their names and any \
    address for its notice. To ask the targets again, make a new request.";
pub const ASKED_BEFORE: &str = "This person was asked for before, in the same batch or with the same key, and whoever has \
    taken the name since is not erased. To ask afresh, or with other options, use a new batch or key.";

pub fn warning(warning: &Warning) -> String {
    match warning {
        Warning::NoMail => NO_MAIL.into(),
        Warning::NamesDropped => NAMES_DROPPED.into(),
        Warning::UnknownIdentifier(kind) => format!(
            "No subject is known by this `{kind}`. Someone who was erased before Efface kept markers is found only by subject id."
        ),
        Warning::MayBeAnother => recheck::MAY_BE_ANOTHER.into(),
        Warning::Stated(words) => words.clone(),
    }
}

pub fn attested_in_vain(name: &str) -> String {
    format!(
        "{name}: Staff have attested it, but that counts only once Efface sees that the rows which it has kept are gone."
    )
}

pub fn unknown_target(name: &str) -> String {
    format!("This request has no target named {name}: check its spelling.")
}

/// `Ready`, and beside it `Reconciling` or `Stalled` if either is true.
pub fn progress(erasure: &Erasure, now: Millis, audience: Audience) -> Vec<Condition> {
    let state = erasure.state();
    if let Some(trouble) = erasure.trouble.as_ref().filter(|_| state.stall().is_none() && !erasure.is_cancelled()) {
        return Condition::reconciling(Cause::Retrying, &format!("Will keep trying: {trouble}"));
    }
    match state {
        State::Stalled(stall) => stalled(erasure, *stall),
        State::Cancelled => Condition::ready(Cause::Cancelled, "Cancelled. This request erased nothing."),
        State::New | State::Counting(_) => Condition::reconciling(Cause::Counting, "Counting what would be erased."),
        State::Previewed => previewed(erasure),
        State::GracePeriod if now < erasure.starts_at => {
            let hidden = if erasure.generations.is_empty() { "Nothing has changed".into() } else { hidden(erasure) };
            let mut message =
                format!("{hidden}. The erasure can be cancelled until {}.", audience.moment(erasure.starts_at));
            if let Some(idle) = erasure.options.inactivity {
                message += &format!(
                    " They have been idle since {}, and any activity calls it off.",
                    audience.day(idle.active_at)
                );
            }
            Condition::ready(Cause::GracePeriod, &message)
        }
        State::GracePeriod | State::Erasing { after: None, .. } => {
            Condition::reconciling(Cause::Erasing, &format!("{}, and is being erased.", hidden(erasure)))
        }
        State::Erasing { after: Some(Wait::PurgesOrTargets), .. } | State::Waiting(Wait::PurgesOrTargets) => {
            awaited_targets(erasure, audience).unwrap_or_else(|| purging(erasure, now, audience))
        }
        State::Certifying(_) => {
            Condition::reconciling(Cause::Purging, "All that may go has gone, and is being certified.")
        }
        State::Erasing { after: Some(Wait::Retention), .. } | State::Waiting(Wait::Retention) | State::Finished => {
            let certified =
                || erasure.outcome.map(|outcome| Condition::ready(outcome.into(), &result(erasure, outcome)));
            awaited_targets(erasure, audience).or_else(certified).unwrap_or_else(|| purging(erasure, now, audience))
        }
    }
}

fn hidden(erasure: &Erasure) -> String {
    match erasure.is_whole() {
        true => "The subject is hidden".into(),
        false => format!("What Efface holds for {} is hidden", purposes(&erasure.options.purposes)),
    }
}

pub fn settling(erasure: &Erasure) -> String {
    format!("{}. The erasure goes on once this scope's resources have stopped changing.", hidden(erasure))
}

/// " of MARKETING", or nothing for an erasure of the whole person.
fn of_purposes(erasure: &Erasure) -> String {
    if erasure.is_whole() { String::new() } else { format!(" of {}", purposes(&erasure.options.purposes)) }
}

fn stalled(erasure: &Erasure, stall: Stall) -> Vec<Condition> {
    let is_nameless = erasure.targets.iter().any(TargetErasure::is_nameless);
    let message = match stall {
        Stall::SubjectNotFound if is_nameless && erasure.replayed_at.is_some() => "A restore has lost the name that \
            this request was for, so its targets cannot be asked. Make the request again, and cancel this one."
            .into(),
        Stall::SubjectNotFound if is_nameless => "No such subject is held in this scope, and nothing was erased. Efface \
            has no name for this ref, so its targets cannot be asked: a manifest's names are kept for 30 days. Make the \
            manifest again; or allow a missing subject, for a partial certificate."
            .into(),
        Stall::SubjectNotFound if erasure.targets.iter().any(TargetErasure::is_left_out) => format!(
            "No such subject is held in this scope, and nothing was erased.{} Ask again by subject id; or allow a missing subject, for a partial certificate.",
            left_out(erasure)
        ),
        Stall::SubjectNotFound => "No such subject is held in this scope, and nothing was erased. Check the id; or \
            allow a missing subject, to certify that nothing is held."
            .into(),
        Stall::SubjectRecreated => "The subject was created, or took this identifier, after the request was \
            received, and nothing was erased. If they have asked themselves, make a new request."
            .into(),
        Stall::Ambiguous => "This identifier leads to more than one person, or has changed hands since the request \
            was received. Nothing was erased. Ask again by subject id."
            .into(),
    };
    Condition::stalled(stall.into(), &message)
}

/// A sentence that starts with a space, or nothing if no target is `wanted`.
fn about_targets(erasure: &Erasure, label: &str, wanted: impl Fn(&TargetErasure) -> bool) -> String {
    let targets = listed(erasure.targets.iter().filter(|target| wanted(target)));
    if targets.is_empty() { targets } else { format!(" {label}: {targets}.") }
}

fn left_out(erasure: &Erasure) -> String {
    about_targets(erasure, "Targets not erased", TargetErasure::is_left_out)
}

fn previewed(erasure: &Erasure) -> Vec<Condition> {
    let targets = &erasure.targets;
    let unanswered = listed(targets.iter().filter(|target| !target.is_previewed()));
    if !unanswered.is_empty() {
        return Condition::reconciling(Cause::TargetsPending, &format!("Waiting for {unanswered}."));
    }
    // Neither Efface nor any target knows the subject, so confirming would stall.
    let unknown = erasure.found_nobody() && !erasure.options.allow_missing;
    if unknown && targets.iter().all(|target| target.counts().found.map_or(target.is_left_out(), |found| found == 0)) {
        return stalled(erasure, Stall::SubjectNotFound);
    }
    let counts = erasure.counts();
    let going = count(counts.found - counts.retained, "record") + &of_purposes(erasure);
    let mut message = format!("Nothing has changed. Confirming would erase {going} and keep {}.", counts.retained);
    if let Some(counts) = erasure.profile {
        message += &format!(" It would also erase the profile: {}.", profile(counts));
    }
    message += &about_targets(erasure, "Not counted", |target| target.counts().found.is_none());
    let elsewhere: u64 = targets.iter().filter_map(|target| target.counts().found).sum();
    if elsewhere > 0 {
        message += &format!(" Other stores hold {}.", count(elsewhere, "item"));
    }
    let is_decided = |target: &TargetErasure| erasure.decisions.leave_out(&target.name);
    message += &about_targets(erasure, "These are waived or attested, and would be left as they are", is_decided);
    Condition::ready(Cause::Previewed, &message)
}

fn awaited_targets(erasure: &Erasure, audience: Audience) -> Option<Vec<Condition>> {
    let in_doubt = listed(erasure.targets.iter().filter(|target| target.needs_confirmation()));
    if !in_doubt.is_empty() {
        let can_confirm = |target: &TargetErasure| target.needs_confirmation() && !target.is_beyond_confirming();
        let confirm = if erasure.targets.iter().any(can_confirm) { HOW_TO_CONFIRM } else { "" };
        let message = match audience {
            Audience::Api => format!("A person has to look at {in_doubt}.{confirm}{HOW_TO_LEAVE_OUT}"),
            Audience::Console => format!("A person has to look at {in_doubt}."),
        };
        return Some(Condition::stalled(Cause::ConfirmationNeeded, &message));
    }
    let pending = listed(erasure.targets.iter().filter(|target| target.is_pending()));
    (!pending.is_empty()).then(|| Condition::reconciling(Cause::TargetsPending, &format!("Waiting for {pending}.")))
}

fn purging(erasure: &Erasure, now: Millis, audience: Audience) -> Vec<Condition> {
    let of = of_purposes(erasure);
    let nothing_is_due = erasure.records.remaining.next_at.is_some_and(|next| next > now);
    let Some(last) = erasure.last_purge_at().filter(|_| nothing_is_due) else {
        return Condition::reconciling(Cause::Purging, &format!("Every record{of} is hidden, and is being purged."));
    };
    let counts = erasure.counts();
    let waiting = count(counts.found - counts.purged - counts.retained, "record");
    let message = format!(
        "Every record{of} is hidden. {waiting} will be purged by {}.{}",
        audience.moment(last),
        left_out(erasure)
    );
    Condition::ready(Cause::PurgeScheduled, &message)
}

/// What the newest certificate says.
fn result(erasure: &Erasure, signed: Outcome) -> String {
    let (mut sentences, only) = (Vec::new(), &erasure.options.purposes);
    match outcome_as_told(signed, &erasure.shown_targets()) {
        told @ (Outcome::NothingHeld | Outcome::AlreadyErased) => return outcome_for(told, only),
        Outcome::Partial => sentences.push(outcome_for(Outcome::Partial, only)),
        Outcome::Erased | Outcome::ErasedExceptRetained => {}
    }
    let mut kept: Vec<String> = erasure.retained().into_iter().map(|kept| kept.purpose).collect();
    kept.dedup();
    kept.truncate(10);
    if erasure.generations.is_empty() {
        sentences.extend((!erasure.is_whole()).then(|| format!("This was only for {}.", purposes(only))));
        sentences.push("Efface itself had no record to erase.".into());
    } else if !erasure.is_whole() {
        let records = count(erasure.counts().purged, "record");
        let only = purposes(only);
        sentences.push(format!("Erased {records}. This was only for {only}: the subject and their other data stay."));
    } else {
        let keys = if kept.is_empty() { ", and destroyed the subject's keys" } else { "" };
        sentences.push(format!("Erased {}{keys}.", count(erasure.counts().purged, "record")));
    }
    sentences.extend(erasure.profile.map(|counts| format!("Erased the profile: {}.", profile(counts))));
    let elsewhere: u64 = erasure.targets.iter().map(|target| target.counts().erased).sum();
    if elsewhere > 0 {
        sentences.push(format!("Erased {} in other stores.", count(elsewhere, "item")));
    }
    if !kept.is_empty() {
        sentences.push(format!("Kept, with its ground listed: {}.", kept.join(", ")));
    }
    if erasure.profile.is_some() && erasure.also_retained.iter().any(|kept| kept.kind == RetainedKind::Trail) {
        sentences.push("The trail still shows the subject id.".into());
    }
    let attested = TargetErasure::is_attested;
    sentences.join(" ") + &about_targets(erasure, "Erased by hand, as staff attest", attested) + &left_out(erasure)
}

/// Whether the subject has come back since the certificate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Since {
    StillErased,
    SignedUpAgain,
}

pub fn completion(erasure: &Erasure, since: Since) -> Condition {
    let Some(outcome) = erasure.outcome else {
        return Condition::fails(ConditionKind::Complete, Cause::NoCertificate, "No certificate has been issued.");
    };
    if since == Since::SignedUpAgain && outcome != Outcome::Partial {
        let message =
            "The evidence is for an earlier generation. The subject has been created again since, and was not touched.";
        return Condition::holds(ConditionKind::Complete, Cause::SubjectRecreated, message);
    }
    Condition::holds(ConditionKind::Complete, outcome.into(), &result(erasure, outcome))
}

/// What a script should wait for: there is a certificate, and no store was left out of it.
pub fn erased(erasure: &Erasure) -> Condition {
    let Some(signed) = erasure.outcome else {
        return Condition::fails(ConditionKind::Erased, Cause::NoCertificate, "No certificate has been issued.");
    };
    let told = outcome_as_told(signed, &erasure.shown_targets());
    let message = outcome_for(told, &erasure.options.purposes);
    if told == Outcome::Partial {
        Condition::fails(ConditionKind::Erased, told.into(), &message)
    } else {
        Condition::holds(ConditionKind::Erased, told.into(), &message)
    }
}

pub fn deadline_risk(erasure: &Erasure, now: Millis, audience: Audience) -> Option<Condition> {
    let deadline = erasure.deadline();
    let at_risk = |cause, message: String| Some(Condition::holds(ConditionKind::DeadlineAtRisk, cause, &message));
    if erasure.is_finished() || erasure.answered_at().is_some() || erasure.options.inactivity.is_some() {
        return None;
    }
    if let Some(overdue) = super::register::overdue(&erasure.entry(), now, audience) {
        return Some(overdue);
    }
    let late = erasure.records.remaining.scheduled.iter().find(|scheduled| scheduled.purge_at > deadline);
    let cause = match late {
        Some(late) => format!("retentionDays keeps {} records until {}", late.purpose, audience.day(late.purge_at)),
        None if *erasure.state() == State::GracePeriod && erasure.starts_at > deadline - DAY => {
            "The grace period ends too late".into()
        }
        None => return None,
    };
    at_risk(Cause::PurgeAfterDeadline, format!("{cause}, and the deadline is {}.", audience.day(deadline)))
}
