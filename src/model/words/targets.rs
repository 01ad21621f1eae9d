//! How an erasure has fared in a target.

use std::collections::BTreeSet;

use crate::model::{
    count,
    person::identifier::Identifier,
    planner::ids::Comparison,
    rules::ground::Ground,
    target::{
        Skip, TableCounts, TargetOutcome, TargetState,
        guard::{Doubt, RowDoubt},
        report::{Question, TargetCounts},
        target_state::{Forecast, Kept, State, TargetErasure, Wait},
    },
};

pub const STEP_IN_AN_EXPORT: &str =
    "Not searched: only a person can search this store. Ask the organisation to look there by hand.";

pub const NOT_EXPORTED: &str = "Not included: this store may hold someone else's data under an identifier of yours. Ask \
    the organisation to look there by hand.";
pub const NOT_ALL_EXPORTED: &str = "Not all may be included: what could be someone else's, such as that under a phone number \
    which you share, was left out. Ask the organisation to look there by hand.";
pub const TOO_MANY_TO_EXPORT: &str = "Not included: this store has more under your name than one person is expected to, so some \
    of it may be someone else's. Ask the organisation to look there by hand.";
const NOT_ASKED_FOR_EXPORT: &str = "Not included: this store can only be searched by an id, and none is known for you.";
/// How many tables or faults a message names.
const MOST_NAMED: usize = 8;

/// A target as the API and the certificate show it.
pub fn shown(target: &TargetErasure) -> TargetOutcome {
    let (state, message) = match target.state() {
        State::Due => (TargetState::Pending, String::new()),
        State::Previewed(forecast) => (TargetState::Pending, previewed(forecast, target.counts())),
        State::Waiting(wait) => (TargetState::Pending, waiting(wait)),
        State::Asking(questions) => (TargetState::Pending, asking(questions, target.counts())),
        State::Step => (TargetState::Pending, "A person has to do this by hand, and then attest it".into()),
        State::Kept(kept) => (TargetState::Refused, grounds(&kept.grounds())),
        State::Skipped(why) => (TargetState::Skipped, skipped(why, target.counts())),
        State::Waived => (TargetState::Waived, "Waived, and not erased".into()),
        State::Attested { note } => (TargetState::Attested, note.clone()),
        State::Erased => (TargetState::Erased, String::new()),
    };
    let TargetCounts { found, erased, tables, uncovered, unasked, left_alone, warnings } = target.counts().clone();
    TargetOutcome {
        name: target.name.clone(),
        state,
        found,
        erased,
        message,
        until: target.kept().and_then(Kept::until),
        held: target.kept().is_some_and(Kept::is_held),
        needs_confirmation: target.needs_confirmation(),
        may_be_lifted: target.kept().is_some_and(Kept::may_be_lifted),
        is_open_step: target.is_open_step(),
        has_failed: matches!(target.state(), State::Waiting(Wait::Failure(_) | Wait::Removal | Wait::StillFound(_))),
        skipped: if let State::Skipped(why) = target.state() { Some(why.clone()) } else { None },
        warnings,
        tables,
        uncovered,
        unasked,
        left_alone,
    }
}

fn waiting(wait: &Wait) -> String {
    match wait {
        Wait::Failure(message) => message.clone(),
        Wait::Removal => "Its DataTarget was removed: apply it again, or waive it".into(),
        Wait::GracePeriod { .. } => "Grace period".into(),
        Wait::Update => "It has yet to be told that someone else gave up one of these identifiers".into(),
        Wait::Refill(target) => format!("It goes after the target {target}, which could fill it again"),
        Wait::Turn(target) => Ground::Turn { target: target.clone() }.to_string(),
        Wait::Working => "It has accepted the erasure, and is working on it".into(),
        Wait::StillFound(left) => format!("a second look still found {}", count(*left, "item")),
    }
}

fn skipped(why: &Skip, counts: &TargetCounts) -> String {
    match why {
        Skip::NoName => "Not asked: Efface holds no id or identifier of this person to ask it by".into(),
        Skip::CannotSearch => "It cannot search by the names that Efface holds".into(),
        Skip::LacksNames { types } if types.contains(Identifier::SUBJECT_ID) => {
            "Not asked: it needs the subject id, which Efface does not hold".into()
        }
        Skip::LacksNames { types } => {
            format!("Not asked: it is searched by {}, and none is known for this person", some_of(types, " and "))
        }
        Skip::Unasked => unasked(&counts.unasked),
        Skip::LeftAlone => left_alone(&counts.left_alone),
        Skip::MixedPurposes => "Left alone: it cannot tell these purposes from others".into(),
        Skip::OtherPurposes => "Left alone: its DataTarget has been changed, and gives it other purposes now".into(),
        Skip::NotForInactivity => "Left alone: the InactivityPolicy does not include targets".into(),
    }
}

/// What would keep a target from being erased at once.
fn previewed(forecast: &Forecast, counts: &TargetCounts) -> String {
    let Forecast { questions: asked, kept, wait, is_a_step } = forecast;
    let mut sentences = Vec::new();
    if !asked.is_empty() {
        sentences.push(format!("Would ask: {}", questions(asked, counts, "")));
    }
    let kept = kept.iter().map(|protection| protection.ground.clone());
    let (refusals, others): (Vec<_>, Vec<_>) = kept.partition(|ground| matches!(ground, Ground::Refusal { .. }));
    if !refusals.is_empty() {
        sentences.push(format!("Would refuse: {}", grounds(&refusals)));
    }
    if !others.is_empty() {
        sentences.push(format!("Would be kept: {}", grounds(&others)));
    }
    if let Some(wait) = wait {
        sentences.push(format!("Would wait: {}", waiting(wait)));
    }
    if !counts.unasked.is_empty() {
        sentences.push(unasked(&counts.unasked));
    }
    if !sentences.is_empty() || counts.found.is_some() {
        sentences.join(". ")
    } else if *is_a_step {
        "Not searched: it is a manual step, which a person would have to do and attest".into()
    } else {
        "It gave no count".into()
    }
}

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

/// As `state`, but for a database in which only some rows or tables were left.
pub fn state_of(target: &TargetOutcome) -> &'static str {
    match target.state {
        TargetState::Pending if target.is_open_step => "To be done by hand",
        TargetState::Skipped if target.erased > 0 && !target.unasked.is_empty() && target.tables.is_empty() => {
            "Erased in part: not all of it could be searched"
        }
        TargetState::Refused if !target.unasked.is_empty() => "Kept in part, and some tables could not be asked",
        TargetState::Refused if !target.left_alone.is_empty() => "Kept in part, and some tables were left alone",
        TargetState::Skipped if target.skipped == Some(Skip::NotForInactivity) => {
            "Not erased: the policy leaves other stores alone"
        }
        TargetState::Skipped if target.erased > 0 && !target.left_alone.is_empty() => {
            "Erased in part: some tables cannot tell purposes apart"
        }
        TargetState::Skipped if target.skipped == Some(Skip::MixedPurposes) || !target.left_alone.is_empty() => {
            "Not erased: it cannot tell purposes apart"
        }
        TargetState::Refused if target.erased > 0 && !target.tables.is_empty() => "Erased, except for what is kept",
        TargetState::Skipped if target.erased > 0 && !target.unasked.is_empty() => {
            "Erased in part: some tables could not be asked"
        }
        other => state(other),
    }
}

/// "2 deleted, 1 masked"
pub fn table(counts: &TableCounts) -> String {
    let TableCounts { deleted, masked, retained, others_deleted, .. } = *counts;
    let parts =
        [(deleted, "deleted"), (masked, "masked"), (retained, "kept"), (others_deleted, "of other people's deleted")];
    let parts = parts.into_iter().filter(|(rows, _)| *rows > 0).map(|(rows, what)| format!("{rows} {what}"));
    Vec::from_iter(parts).join(", ")
}

/// For an export, of a store that needs names of these types.
pub fn not_asked_for_export(types: &BTreeSet<String>) -> String {
    if types.contains(Identifier::SUBJECT_ID) {
        return NOT_ASKED_FOR_EXPORT.into();
    }
    format!("Not included: this store is searched by {}, and none is known for you.", some_of(types, " and "))
}

/// The same, where other parts of the store could be searched.
pub fn partly_asked_for_export(types: &BTreeSet<String>) -> String {
    let types = some_of(types, " and ");
    format!("Not all may be included: a part of this store is searched by {types}, and none is known for you.")
}

/// A line for each table in which anything was found, and for those that were not searched.
pub fn tables(target: &TargetOutcome) -> Vec<String> {
    let found = target.tables.iter().filter(|counts| !counts.is_empty());
    let mut lines: Vec<String> = found.map(|counts| format!("{}: {}", counts.name, table(counts))).collect();
    if target.state == TargetState::Refused && !target.unasked.is_empty() {
        lines.push(unasked(&target.unasked));
    }
    lines.extend((!target.left_alone.is_empty()).then(|| left_alone(&target.left_alone)));
    lines.extend((!target.uncovered.is_empty()).then(|| uncovered(&target.uncovered)));
    lines
}

fn some_of<'a>(all: impl IntoIterator<Item = &'a String>, separator: &str) -> String {
    let all: Vec<&str> = all.into_iter().map(String::as_str).collect();
    let more =
        if all.len() > MOST_NAMED { format!("{separator}and {} more", all.len() - MOST_NAMED) } else { String::new() };
    all[..all.len().min(MOST_NAMED)].join(separator) + &more
}

pub fn faults(mut faults: Vec<String>) -> String {
    let mut seen = BTreeSet::new();
    faults.retain(|fault| seen.insert(fault.clone()));
    some_of(&faults, "; ")
}

pub fn uncovered(tables: &[String]) -> String {
    format!("Not searched, since no target lists them: {}", some_of(tables, ", "))
}

pub fn unasked(tables: &[String]) -> String {
    format!("Not asked, since no known name of the person's can be looked for in them: {}", some_of(tables, ", "))
}

pub fn former_names(types: &BTreeSet<String>) -> String {
    let types = some_of(types, " and ");
    format!("The person's {types} has changed. Efface does not keep earlier ones, so data under those may remain here.")
}

pub fn left_alone(tables: &[String]) -> String {
    format!("Left alone, since they cannot tell these purposes from others: {}", some_of(tables, ", "))
}

pub fn kept_but_unlisted(tables: &[String]) -> String {
    let tables = some_of(tables, ", ");
    format!("Rows were kept in {tables}, which it no longer lists: list that again, or attest or waive the target")
}

pub fn sample_disagrees(other_target: &str, Comparison { agreeing, disagreeing }: Comparison) -> String {
    format!(
        "In a sample, {disagreeing} of {} ids are of different people here and in the target {other_target}: set ownIds: true for the database that counts its own ids, or ownIds: false if this one holds the subject ids",
        agreeing + disagreeing
    )
}

pub fn request_found_foreign_ids(request: &str) -> String {
    format!(
        "The request {request} has found its person's id to be someone else's here, and waits. If this database counts its own ids, set ownIds: true."
    )
}

pub fn not_found_again(table: &str) -> String {
    format!("rows of {table} were found, and could not be read again by their keys")
}

pub fn grounds(grounds: &[Ground]) -> String {
    some_of(&BTreeSet::from_iter(grounds.iter().map(Ground::to_string)), "; ")
}

fn asking(asked: &[Question], counts: &TargetCounts) -> String {
    questions(asked, counts, ", so nothing was changed")
}

/// `so_far` ends the sentence of a doubt that stops everything. Of the doubts about who has a name, the first says enough.
fn questions(asked: &[Question], counts: &TargetCounts, so_far: &str) -> String {
    let (of_rows, of_names): (Vec<&Question>, Vec<&Question>) =
        asked.iter().partition(|one| one.doubt.about_rows().is_some());
    let rank = |question: &&Question| match question.doubt {
        Doubt::AnotherLife(_) => 0,
        Doubt::WrittenAgain => 1,
        Doubt::FoundNobodyAtFirst => 2,
        Doubt::Restored(_) | Doubt::Rows(_) => 3,
    };
    let told = of_names.into_iter().min_by_key(rank).into_iter().chain(of_rows);
    Vec::from_iter(told.map(|one| question(one, counts, so_far))).join(". ")
}

fn question(Question { doubt, tables }: &Question, counts: &TargetCounts, so_far: &str) -> String {
    let doubt = match doubt {
        Doubt::AnotherLife(_) => {
            return "Someone has signed up with this person's id or identifiers since, and erasing could take their data too".into();
        }
        Doubt::WrittenAgain => {
            return "The person has had new records for these purposes since, and erasing could take what they have agreed to again".into();
        }
        Doubt::FoundNobodyAtFirst => {
            return "Nobody was found at first, so what it holds under this name now may be of someone who has come since".into();
        }
        Doubt::Restored(_) => {
            return "Efface's tables were restored, so what it holds under these names may be of someone who has signed up since".into();
        }
        Doubt::Rows(doubt) => doubt,
    };
    let rows = if tables.is_empty() { "Rows".into() } else { format!("Rows in {}", some_of(tables, ", ")) };
    match doubt {
        RowDoubt::AnotherId => format!("The id and the identifiers seem to be of different people here{so_far}"),
        RowDoubt::Unrecognised => format!(
            "An identifying table has this id with other identifiers than the person's. They may have changed them, or the id may be someone else's there{so_far}"
        ),
        RowDoubt::ManyMatches(matches) => {
            format!("Its search matches {matches} items, which is more than its maxMatches")
        }
        RowDoubt::PartialMatches => {
            "Some items have someone else's name as well as the person's, so they may not be theirs alone".into()
        }
        RowDoubt::OthersRows(_) => {
            format!(
                "{rows} that may be other people's depend on this person's, and would go or be unlinked with them{so_far}"
            )
        }
        RowDoubt::SharedIdentifier if tables.is_empty() && counts.tables.is_empty() => {
            "It holds more under an identifier that someone else has too".into()
        }
        RowDoubt::SharedIdentifier => {
            format!("{rows} are found only by an identifier that someone else seems to have too")
        }
        RowDoubt::Undated => format!("{rows} have no time from which to count their minimum retention"),
        RowDoubt::UntimedRows(_) => format!(
            "{rows} have a minimum retention, and no timeColumn from which to count it. Give their entry one. Confirming erases them, however recent they are"
        ),
        RowDoubt::UnlistedRows(_) => format!(
            "{rows} would go by ON DELETE CASCADE, and no target lists them{so_far}. List those tables, or put them in ignoreTables. Confirming deletes the rows"
        ),
        RowDoubt::IdsNotShared => format!(
            "This database's ids seem not to be the subject ids{so_far}, and confirming does not help. If it counts its own ids, set ownIds: true in its DataTarget. If the row with this id is the person's after all, correct its identifiers"
        ),
        RowDoubt::NewerRows(_) => {
            format!(
                "{rows} wait, since some are not among those that the request listed as kept, and may be someone else's"
            )
        }
        RowDoubt::StrayedRows(_) => {
            format!("{rows} were kept as this person's, but their names no longer lead to them. Confirming erases them")
        }
        RowDoubt::LostRows(_) => {
            format!(
                "{rows} were kept as this person's, and can no longer be followed: they may be someone else's now, or the table's name or key has changed. Confirming erases only those that the person's names lead to, so first remove whatever the others still have of this person"
            )
        }
    }
}

/// What became of a target that has had its turn: "Erased (2 items)".
pub fn result(target: &TargetOutcome) -> String {
    match (target.state, target.erased) {
        (TargetState::Erased, 0) => "Nothing was found there".into(),
        (TargetState::Erased, erased) => format!("Erased ({})", count(erased, "item")),
        (_, 0) => state_of(target).into(),
        (TargetState::Refused | TargetState::Skipped, erased) if !target.tables.is_empty() => {
            format!("{} ({} erased)", state_of(target), count(erased, "item"))
        }
        (other, erased) => format!("{} ({} erased before that)", state(other), count(erased, "item")),
    }
}

/// The first few by name, each with its message.
pub fn listed<'a>(targets: impl Iterator<Item = &'a TargetErasure>) -> String {
    const MOST: usize = 3;
    let described = |target: &&TargetErasure| match shown(target).message {
        message if message.is_empty() => target.name.clone(),
        message => format!("{} ({message})", target.name),
    };
    let mut all: Vec<&TargetErasure> = targets.collect();
    all.sort_by_key(|target| *target.state() == State::Due);
    let more = if all.len() > MOST { format!(" and {} more", all.len() - MOST) } else { String::new() };
    all.iter().take(MOST).map(described).collect::<Vec<_>>().join(", ") + &more
}
