//! Reading types out of the sentences that releases 1 and 2 stored in their place.
//!
//! The words here are those releases' own, and stay as they are when today's change.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{
    evidence::Certificate,
    person::{identifier::Identifier, identity::LifeId},
    request::{
        Retained, RetainedKind,
        erasure::{Erasure, Warning},
    },
    rules::ground::{Ground, Protection},
    target::{
        Skip, TargetOutcome, TargetState,
        guard::{Doubt, RowDoubt},
        report::{Question, TargetCounts},
        target_state::{Forecast, Kept, State, TargetErasure, Wait},
    },
    words::certificate::{OLD_TABLES, SHARED_KEY},
};

const HOLD: &str = "Legal hold ";

fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.split_once(after)?.0)
}

fn leading_number(text: &str) -> Option<u64> {
    text.split(' ').next()?.parse().ok()
}

/// `other` is what words are that Efface has not made itself.
fn ground(words: &str, other: fn(String) -> Ground) -> Ground {
    if let Some(name) = words.strip_prefix(HOLD).filter(|name| !name.contains(' ')) {
        Ground::Hold { name: name.into() }
    } else if let Some(versions) = words.strip_prefix("S3 Object Lock protects ").and_then(leading_number) {
        Ground::ObjectLock { versions }
    } else {
        other(words.into())
    }
}

fn minimum_retention(legal_basis: String) -> Ground {
    Ground::MinimumRetention { legal_basis }
}

fn refusal(words: String) -> Ground {
    Ground::Refusal { words }
}

/// Only rows can have several grounds, and they are never refused.
fn grounds(words: &str, has_tables: bool) -> Vec<Ground> {
    if !has_tables {
        return vec![ground(words, refusal)];
    }
    BTreeSet::from_iter(words.split("; ").map(|part| ground(part, minimum_retention))).into_iter().collect()
}

/// A purpose could be called `audit-trail` too, but has records.
pub(super) fn add_types(kept: &mut Retained) {
    if let Some(target) = kept.purpose.strip_prefix("target/") {
        kept.target = target.into();
        kept.kind = RetainedKind::Target;
        kept.grounds = grounds(&kept.ground, false);
    } else if kept.purpose == "audit-trail" && kept.records == 0 {
        kept.kind = RetainedKind::Trail;
        kept.grounds = vec![ground(&kept.ground, |_| Ground::AuditRetention)];
    } else {
        kept.grounds = vec![ground(&kept.ground, minimum_retention)];
    }
}

/// `add_types` cannot see that a target has tables, and takes their grounds for its refusal.
pub(super) fn align(retained: &mut [Retained], targets: &[TargetOutcome]) {
    for kept in retained.iter_mut().filter(|kept| matches!(kept.grounds[..], [Ground::Refusal { .. }])) {
        if targets.iter().any(|target| target.name == kept.target && !target.tables.is_empty()) {
            kept.grounds = grounds(&kept.ground, true);
        }
    }
}

pub(super) fn skip(target: &TargetOutcome) -> Skip {
    if let Some(why) = &target.skipped {
        return why.clone();
    }
    if let Some(types) = between(&target.message, "Not asked: it is searched by ", ", and none is known") {
        return Skip::LacksNames { types: types.split(" and ").map(str::to_owned).collect() };
    }
    let by_opening = [
        ("Not asked: Efface holds no", Skip::NoName),
        ("Not asked: it needs the subject id", Skip::LacksNames { types: [Identifier::SUBJECT_ID.into()].into() }),
        ("Not asked, since", Skip::Unasked),
        ("Left alone, since", Skip::LeftAlone),
        ("Left alone: it cannot tell", Skip::MixedPurposes),
        ("Left alone: its DataTarget", Skip::OtherPurposes),
        ("Left alone: the InactivityPolicy", Skip::NotForInactivity),
    ];
    by_opening
        .into_iter()
        .find(|(opening, _)| target.message.starts_with(opening))
        .map_or(Skip::CannotSearch, |(_, why)| why)
}

fn wait(message: &str) -> Wait {
    if let Some(target) = between(message, "It goes after the target ", ",") {
        Wait::Refill(target.into())
    } else if let Some(target) = between(message, "Some rows wait until the target ", " ") {
        Wait::Turn(target.into())
    } else if let Some(left) = message.strip_prefix("a second look still found ").and_then(leading_number) {
        Wait::StillFound(left)
    } else if message.starts_with("Its DataTarget was removed") {
        Wait::Removal
    } else if message.starts_with("It has yet to be told") {
        Wait::Update
    } else if message.starts_with("It has accepted the erasure") {
        Wait::Working
    } else {
        Wait::Failure(message.into())
    }
}

/// The tables that the sentence about this doubt names.
fn tables_of(doubt: RowDoubt, message: &str) -> Option<Vec<String>> {
    let after = match doubt {
        RowDoubt::OthersRows(_) => " that may be other people's",
        RowDoubt::SharedIdentifier => " are found only by",
        RowDoubt::Undated => " have no time from which",
        RowDoubt::NewerRows(_) => " wait, since some",
        RowDoubt::StrayedRows(_) => " were kept as this person's, but",
        RowDoubt::LostRows(_) => " were kept as this person's, and",
        _ => return None,
    };
    let tables = message.split_once(after)?.0.rsplit_once("Rows")?.1.strip_prefix(" in ")?;
    Some(tables.split(", ").map(str::to_owned).collect())
}

/// The guard's doubts were not stored, and it finds them again in the target's next turn.
fn questions(message: &str, row_doubts: &BTreeSet<RowDoubt>, erasure: &Erasure) -> Vec<Question> {
    let unknown = LifeId { subject_ref: erasure.subject_ref.clone(), generation: String::new() };
    let by_opening = [
        ("Someone has signed up with", Doubt::AnotherLife(erasure.other_lives.first().cloned().unwrap_or(unknown))),
        ("The person has had new records", Doubt::WrittenAgain),
        ("Nobody was found at first", Doubt::FoundNobodyAtFirst),
        ("Efface's tables were restored", Doubt::Restored(erasure.replayed_at.unwrap_or(0))),
        ("An identifying table has this id", Doubt::Rows(RowDoubt::Unrecognised)),
    ];
    let of_the_guard = by_opening.into_iter().find(|(opening, _)| message.starts_with(opening)).map(|(_, doubt)| doubt);
    let of_the_guard = of_the_guard.filter(|doubt| doubt.about_rows().is_none_or(|doubt| !row_doubts.contains(&doubt)));
    let of_rows = row_doubts
        .iter()
        .map(|doubt| Question { doubt: Doubt::Rows(*doubt), tables: tables_of(*doubt, message).unwrap_or_default() });
    of_the_guard.map(Question::about_the_target).into_iter().chain(of_rows).collect()
}

/// None if the message is that of a failure.
fn forecast(target: &TargetOutcome, questions: Vec<Question>) -> Option<Forecast> {
    let message = target.message.split("Not asked, since").next().unwrap_or_default().trim_end_matches(". ");
    let after = |opening| message.split_once(opening).map(|(_, rest)| rest);
    let kept =
        after("Would be kept: ").or(after("Would refuse: ")).map(|words| grounds(words, !target.tables.is_empty()));
    let forecast = Forecast {
        questions,
        kept: kept.into_iter().flatten().map(|ground| Protection { ground, until: None }).collect(),
        wait: after("Would wait: ").map(wait),
        is_a_step: message.starts_with("Not searched: it is a manual step"),
    };
    let has_answered = target.found.is_some() || message == "It gave no count" || forecast != Forecast::default();
    has_answered.then_some(forecast)
}

fn pending(target: &TargetOutcome, row_doubts: &BTreeSet<RowDoubt>, erasure: &Erasure) -> State {
    let questions = questions(&target.message, row_doubts, erasure);
    if target.needs_confirmation {
        State::Asking(questions)
    } else if target.is_open_step {
        State::Step
    } else if erasure.options.preview
        && let Some(forecast) = forecast(target, questions)
    {
        State::Previewed(forecast)
    } else if target.message.is_empty() {
        State::Due
    } else {
        State::Waiting(wait(&target.message))
    }
}

fn target(shown: &TargetOutcome, if_pending: State) -> TargetErasure {
    let state = match shown.state {
        TargetState::Pending => if_pending,
        TargetState::Refused => {
            let grounds = grounds(&shown.message, !shown.tables.is_empty());
            let protections = grounds.into_iter().map(|ground| Protection { ground, until: shown.until }).collect();
            State::Kept(Kept { protections, first_end: shown.until })
        }
        TargetState::Skipped => State::Skipped(skip(shown)),
        TargetState::Waived => State::Waived,
        TargetState::Attested => State::Attested { note: shown.message.clone() },
        TargetState::Erased => State::Erased,
    };
    let TargetOutcome { found, erased, tables, uncovered, unasked, left_alone, warnings, .. } = shown.clone();
    let counts = TargetCounts { found, erased, tables, uncovered, unasked, left_alone, warnings };
    TargetErasure::restored(&shown.name, state, counts)
}

/// For a replay, to which a certificate is all that is left of a target's state. One that was not settled starts afresh.
pub fn certified_target(shown: &TargetOutcome) -> TargetErasure {
    if shown.is_unsettled() { TargetErasure::due(&shown.name) } else { target(shown, State::Due) }
}

fn warning(words: String) -> Warning {
    match between(&words, "No subject is known by this `", "`") {
        Some(kind) => Warning::UnknownIdentifier(kind.into()),
        None => Warning::Stated(words),
    }
}

/// Gives a request the targets and the warnings that it had in an earlier form.
pub(super) fn add_to(
    erasure: &mut Erasure,
    targets: &[TargetOutcome],
    row_doubts: &BTreeMap<String, BTreeSet<RowDoubt>>,
    warnings: Vec<String>,
) {
    for shown in targets {
        let doubts = row_doubts.get(&shown.name).cloned().unwrap_or_default();
        let converted = target(shown, pending(shown, &doubts, erasure));
        erasure.targets.push(converted);
    }
    align(&mut erasure.also_retained, targets);
    erasure.warnings = warnings.into_iter().map(warning).collect();
}

/// Whether the erased records stay readable in backups. A certificate says so only in a sentence.
pub fn shares_a_key(certificate: &Certificate) -> bool {
    certificate.backups_exclude.iter().any(|text| text == SHARED_KEY)
}

/// Whether tables from before a restore were still there when it was signed.
pub fn had_old_tables(certificate: &Certificate) -> bool {
    certificate.backups_exclude.iter().any(|text| text == OLD_TABLES)
}
