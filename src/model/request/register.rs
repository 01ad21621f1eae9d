//! The register: what is known of every request's deadline and answer, and the lists in which it is looked for.

use serde::{Deserialize, Serialize};

use super::RequestKind;
use crate::model::{
    error::{Error, Result},
    is_default,
    person::names::SubjectRef,
    time::{self, DAY, Millis, NEVER},
};

pub const MOST_REFERENCE_CHARACTERS: usize = 100;
/// No deadline is sooner after receipt than this.
const SHORTEST_MONTH: Millis = 28 * DAY;

/// Why the deadline is two months later.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extension {
    /// With the subject's names taken out.
    pub reason: String,
    /// A keyed hash of the reason as it was given, by which the same one is recognised.
    pub digest: String,
    /// Version 0.1.0 did not note it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub made_at: Option<Millis>,
}

impl Extension {
    /// Another reason does not make it another extension.
    pub fn replacing(self, old: Option<&Self>) -> Self {
        Self { made_at: old.map_or(self.made_at, |old| old.made_at), ..self }
    }

    pub fn is_late(&self, received_at: Millis) -> bool {
        self.made_at.is_some_and(|made_at| is_past(time::deadline(received_at, false), made_at))
    }
}

/// An extension that is made after the answer cannot make that answer one in time.
pub fn deadline(received_at: Millis, extension: Option<&Extension>, answered_at: Option<Millis>) -> Millis {
    let came_first = |extension: &Extension| extension.made_at.zip(answered_at).is_none_or(|(made, end)| made <= end);
    time::deadline(received_at, extension.is_some_and(came_first))
}

/// A deadline is the last second of its day, all of which is in time.
fn is_past(deadline: Millis, moment: Millis) -> bool {
    moment / DAY > deadline / DAY
}

/// Without surrounding space, and None if that leaves nothing.
pub fn checked_reference(reference: Option<&str>) -> Result<Option<String>> {
    let reference = reference.unwrap_or_default().trim();
    if reference.chars().count() > MOST_REFERENCE_CHARACTERS || reference.contains(char::is_control) {
        return Err(Error::invalid(format!("a reference is one line of up to {MOST_REFERENCE_CHARACTERS} characters")));
    }
    Ok(Some(reference.to_owned()).filter(|reference| !reference.is_empty()))
}

/// `#Ab-7` and `AB-7` are one ticket.
pub fn folded_reference(reference: &str) -> String {
    reference.trim().trim_start_matches('#').to_lowercase()
}

pub fn check_received_at(received_at: Millis, now: Millis) -> Result<()> {
    if received_at > now + DAY {
        return Err(Error::invalid("the time at which the request was received is in the future"));
    }
    Ok(())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Preview,
    Open,
    /// Answered or cancelled.
    Closed,
}

/// Where a request stands in the register. A stalled one may be overdue as well.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    Preview,
    #[default]
    Open,
    Overdue,
    Stalled,
    Done,
}

/// One line of the register. It follows from its request alone.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub id: String,
    pub kind: RequestKind,
    pub subject_ref: SubjectRef,
    pub reference: Option<String>,
    pub received_at: Millis,
    pub deadline: Millis,
    pub answered_at: Option<Millis>,
    pub stage: Stage,
    #[serde(default, skip_serializing_if = "is_default")]
    pub needs_a_person: bool,
    /// An erasure that is past cancelling, and has no final certificate.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_under_way: bool,
    /// It waits for a manual step.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_open_step: bool,
    /// Nobody has asked for it, so it has no deadline, and is listed apart.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_for_inactivity: bool,
}

/// Each holds a scope's entries in order of receipt, so that a page costs the same however many there are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum List {
    All,
    Previews,
    Inactivity,
    Open,
    Stalled,
    UnderWay,
    Steps,
    Reference(String),
    /// A subject's erasures are filed elsewhere, since every erasure needs the others.
    AccessOf(SubjectRef),
}

impl Entry {
    /// Someone is waiting for its answer.
    pub fn is_open(&self) -> bool {
        self.stage == Stage::Open && !self.is_for_inactivity
    }

    /// It is an access request, and an erasure would destroy what it has yet to give.
    pub fn awaits_its_download(&self) -> bool {
        self.kind == RequestKind::Export && self.is_open() && !self.needs_a_person
    }

    pub fn is_overdue(&self, now: Millis) -> bool {
        self.is_open() && is_past(self.deadline, now)
    }

    pub fn on_time(&self) -> Option<bool> {
        self.answered_at.filter(|_| !self.is_for_inactivity).map(|answered_at| !is_past(self.deadline, answered_at))
    }

    pub fn standing(&self, now: Millis) -> Standing {
        match self.stage {
            Stage::Preview => Standing::Preview,
            Stage::Open | Stage::Closed if self.needs_a_person => Standing::Stalled,
            Stage::Open if self.is_overdue(now) => Standing::Overdue,
            Stage::Open => Standing::Open,
            Stage::Closed => Standing::Done,
        }
    }

    /// The list that has every entry of its stage.
    pub fn home(&self) -> List {
        match self.stage {
            Stage::Preview => List::Previews,
            Stage::Open | Stage::Closed if self.is_for_inactivity => List::Inactivity,
            Stage::Open | Stage::Closed => List::All,
        }
    }

    pub fn lists(&self) -> Vec<List> {
        let mut lists = vec![self.home()];
        lists.extend(self.is_open().then_some(List::Open));
        lists.extend(self.needs_a_person.then_some(List::Stalled));
        lists.extend(self.is_under_way.then_some(List::UnderWay));
        lists.extend(self.has_open_step.then_some(List::Steps));
        lists.extend(self.reference.as_deref().map(|reference| List::Reference(folded_reference(reference))));
        lists.extend((self.kind == RequestKind::Export).then(|| List::AccessOf(self.subject_ref.clone())));
        lists
    }
}

/// `open` is every request that has no answer yet, so it takes in the overdue ones. `all` leaves out only previews, and
/// the erasures of idle subjects, which are under `inactivity`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum StateFilter {
    Open,
    Overdue,
    Stalled,
    Done,
    All,
    Inactivity,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Filter {
    pub kind: Option<RequestKind>,
    pub state: Option<StateFilter>,
    pub reference: Option<String>,
    pub received_from: Option<Millis>,
    pub received_to: Option<Millis>,
}

impl Filter {
    pub fn in_state(state: StateFilter) -> Self {
        Self { state: Some(state), ..Self::default() }
    }

    pub fn takes(&self, entry: &Entry, now: Millis) -> bool {
        let is_in_state = match self.state {
            None => true,
            Some(StateFilter::All) => entry.home() == List::All,
            Some(StateFilter::Inactivity) => entry.is_for_inactivity,
            Some(StateFilter::Open) => entry.is_open(),
            Some(StateFilter::Overdue) => entry.is_overdue(now),
            Some(StateFilter::Stalled) => entry.needs_a_person,
            Some(StateFilter::Done) => entry.standing(now) == Standing::Done,
        };
        let reference = entry.reference.as_deref().map(folded_reference);
        is_in_state
            && self.kind.is_none_or(|kind| kind == entry.kind)
            && self.reference.as_deref().is_none_or(|wanted| reference == Some(folded_reference(wanted)))
            && self.period(now).contains(&entry.received_at)
    }

    /// The shortest lists that together hold all that it takes.
    pub fn lists(&self) -> Vec<List> {
        match (&self.reference, self.state) {
            (Some(reference), _) => vec![List::Reference(folded_reference(reference))],
            (None, Some(StateFilter::Open | StateFilter::Overdue)) => vec![List::Open],
            (None, Some(StateFilter::Stalled)) => vec![List::Stalled],
            (None, Some(StateFilter::Done | StateFilter::All)) => vec![List::All],
            (None, Some(StateFilter::Inactivity)) => vec![List::Inactivity],
            (None, None) => vec![List::All, List::Previews, List::Inactivity],
        }
    }

    /// The times of receipt that it can take.
    pub fn period(&self, now: Millis) -> std::ops::RangeInclusive<Millis> {
        let latest = if self.state == Some(StateFilter::Overdue) { now - SHORTEST_MONTH } else { NEVER };
        self.received_from.unwrap_or(0)..=self.received_to.unwrap_or(NEVER).min(latest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::time::parse_rfc3339;

    fn at(time: &str) -> Millis {
        parse_rfc3339(&format!("2026-{time}Z")).unwrap()
    }

    #[test]
    fn an_answer_is_in_time_until_the_last_day_ends_and_no_later_extension_mends_it() {
        let received_at = at("01-31T09:00:00");
        for (extended_at, answered_at, on_time) in [
            (None, "02-28T23:59:59.999", true),
            (None, "03-01T00:00:00", false),
            (Some("02-10T00:00:00"), "04-30T12:00:00", true),
            (Some("02-10T00:00:00"), "05-01T00:00:00", false),
            (Some("03-05T00:00:00"), "03-02T00:00:00", false),
        ] {
            let made = |made_at| Extension { reason: "x".into(), digest: String::new(), made_at: Some(at(made_at)) };
            let answered_at = Some(at(answered_at));
            let entry = Entry {
                id: String::new(),
                kind: RequestKind::Delete,
                subject_ref: SubjectRef::from_bytes([0; 16]),
                reference: None,
                received_at,
                deadline: deadline(received_at, extended_at.map(made).as_ref(), answered_at),
                answered_at,
                stage: Stage::Closed,
                needs_a_person: false,
                is_under_way: false,
                has_open_step: false,
                is_for_inactivity: false,
            };
            assert_eq!(entry.on_time(), Some(on_time), "{extended_at:?} {answered_at:?}");
        }
    }
}
