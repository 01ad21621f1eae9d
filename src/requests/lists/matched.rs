//! Rows whose people have been looked up, and what follows from one person's having several.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    outcome::{Ending, duplicate_of},
    rows::{Ask, Objection, PlannedRow, Skip},
};
use crate::{
    model::{
        person::{identifier::Identifier, names::SubjectRef},
        request::{
            RequestKind,
            register::{Standing, folded_reference},
        },
        time::DAY,
    },
    requests::{erasure::RequestView, register::people::Person},
};

pub(super) struct Matched {
    pub ask: Ask,
    pub person: Person,
}

pub(super) type Match = Result<Matched, Skip>;

fn is_the_same_ticket(one: &Option<String>, other: &Option<String>) -> Option<bool> {
    Some(folded_reference(one.as_ref()?) == folded_reference(other.as_ref()?))
}

pub(super) fn awaits_its_download(request: &RequestView) -> bool {
    request.kind == RequestKind::Export && matches!(request.state, Standing::Open | Standing::Overdue)
}

impl Matched {
    pub fn name(&self) -> Identifier {
        if self.person.known { self.person.subject_identifier.clone() } else { self.ask.usual_name.clone() }
    }

    /// The request that this row has made before, also from a file of another name, or before it was edited.
    pub fn earlier_request(&self) -> Option<&RequestView> {
        let Ask { kind, reference, received_at, .. } = &self.ask;
        let is_the_same = |request: &&RequestView| {
            let is_of_that_day = received_at.is_some_and(|at| at / DAY == request.received_at / DAY);
            let is_an_open_access = *kind == RequestKind::Export && request.state != Standing::Done;
            is_the_same_ticket(reference, &request.reference).unwrap_or(is_of_that_day || is_an_open_access)
        };
        self.person.requests.iter().filter(|request| request.kind == *kind).find(is_the_same)
    }

    /// Whether the person will still be waiting for a copy of their data once the list has been run.
    pub fn will_await_a_copy(&self) -> bool {
        let mut copies = self.person.requests.iter().filter(|request| request.kind == RequestKind::Export);
        match (self.ask.kind, self.earlier_request()) {
            (RequestKind::Delete, _) => self.person.awaits_a_copy,
            (RequestKind::Export, Some(earlier)) => awaits_its_download(earlier),
            // Only entering it shows whether such a row is new.
            (RequestKind::Export, None) if self.ask.occasion().is_empty() => copies.next().is_none(),
            (RequestKind::Export, None) => true,
        }
    }

    fn is_a_new_erasure(&self) -> bool {
        self.ask.kind == RequestKind::Delete && self.earlier_request().is_none()
    }
}

/// A person who is listed under two names is asked for once.
pub(super) fn drop_duplicates(rows: &[PlannedRow], matches: &mut [Match]) {
    let mut seen = BTreeMap::new();
    for (row, matched) in rows.iter().zip(matches) {
        let Ok(Matched { ask, person }) = matched else { continue };
        let first = *seen.entry((person.subject_ref.clone(), ask.sameness())).or_insert(row.line);
        if first != row.line {
            *matched = Err(duplicate_of(first));
        }
    }
}

/// Holds back the new erasures of these people.
pub(super) fn hold_back(matches: &mut [Match], is_meant: impl Fn(&SubjectRef) -> bool, why: &str) {
    for matched in matches {
        if matched.as_ref().is_ok_and(|row| row.is_a_new_erasure() && is_meant(&row.person.subject_ref)) {
            *matched = Err((Ending::HeldBack, why.into()));
        }
    }
}

/// An erasure would destroy what an access request of the same person has yet to give them.
pub(super) fn hold_back_erasures(matches: &mut [Match], waiting: &BTreeSet<SubjectRef>) {
    let why = "This person has also asked for a copy of their data. Answer that first, and then run the list again.";
    hold_back(matches, |person| waiting.contains(person), why);
}

/// A row that is not acted on can still stand against another row's erasure of the same person, or against one that
/// has been made. `objectors` has the position of each such row, and its person.
pub(super) fn heed_objections(rows: &[PlannedRow], objectors: &[(usize, Person)], matches: &mut [Match]) {
    let mut erasures: BTreeMap<SubjectRef, Vec<usize>> = BTreeMap::new();
    for (position, matched) in matches.iter().enumerate() {
        if let Some(row) = matched.as_ref().ok().filter(|row| row.is_a_new_erasure()) {
            erasures.entry(row.person.subject_ref.clone()).or_default().push(position);
        }
    }
    for (position, person) in objectors {
        let PlannedRow { line, objection: Some(Objection { is_called_off, reference, .. }), .. } = &rows[*position]
        else {
            continue;
        };
        for other in erasures.get(&person.subject_ref).into_iter().flatten() {
            let Ok(erasure) = &matches[*other] else { continue };
            if !is_called_off {
                let why = format!(
                    "Line {line} may be this person's request for a copy of their data. Settle that row first."
                );
                matches[*other] = Err((Ending::HeldBack, why));
            } else if is_the_same_ticket(reference, &erasure.ask.reference).unwrap_or(other < position) {
                matches[*other] =
                    Err((Ending::Unclear, format!("Line {line} says that this request was refused or withdrawn.")));
            }
        }
        let can_be_stopped = |request: &&RequestView| {
            request.cancellable_until.is_some() && is_the_same_ticket(reference, &request.reference).unwrap_or(true)
        };
        if let Some(request) = person.requests.iter().find(can_be_stopped).filter(|_| *is_called_off) {
            let why = format!(
                "It is refused or withdrawn, but the erasure {} is in its grace period. Cancel that, or it goes on.",
                request.id
            );
            matches[*position] = Err((Ending::Unclear, why));
        }
    }
}
