//! The life cycle of an erasure request: its states, and the one function that moves between them.
//!
//! `docs/architecture.md` has the diagram.

#![deny(clippy::wildcard_enum_match_arm)]

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Outcome, Remaining, TrailFate};
use crate::model::{
    error::{Error, Result},
    evidence::event::Head,
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
pub enum State {
    /// Only within the commit that makes the request. It is never stored.
    New,
    /// A preview, walking over the records.
    Counting(Pass),
    /// A preview that waits to be confirmed.
    Previewed,
    /// The subject is hidden, and the request can still be cancelled.
    GracePeriod,
    /// `after` is what the request waited for before this pass. The first passes come after nothing.
    Erasing {
        pass: Pass,
        after: Option<Wait>,
    },
    Waiting(Wait),
    /// The closing entry is in the trail. What remains is to look once more, and to sign.
    Certifying(Closing),
    /// The final certificate has been signed.
    Finished,
    /// Nothing was erased, and a person has to decide what to do.
    Stalled(Stall),
    Cancelled,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wait {
    /// Records have yet to reach their purge time, or a target has yet to answer.
    PurgesOrTargets,
    /// All that may go has gone and is certified. The rest is under a hold, a minimum retention or a refusal.
    Retention,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stall {
    SubjectNotFound,
    /// The name belongs to someone who signed up after the request was received.
    SubjectRecreated,
    /// The name leads to more than one person.
    Ambiguous,
}

/// One walk over the covered records. A pass that changes nothing is the residue check, and its counts are exact.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    /// Which of the covered generations' partitions it is in.
    pub partition: usize,
    /// The last record key seen, sealed.
    pub after: Option<String>,
    /// The rules' version, and the generations' count of changes, when it started.
    pub started_on: (u64, u64),
    pub remaining: Remaining,
    /// Each generation and purpose of which it left a record. Every other data key can go.
    pub keys_in_use: BTreeSet<(String, String)>,
}

/// What the closing entry settled, for the certificate.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Closing {
    pub head: Head,
    pub floor: u64,
    pub outcome: Outcome,
    pub trail: TrailFate,
    pub is_final: bool,
}

/// What can happen to a request.
#[derive(Debug, Clone, PartialEq, Eq, strum::IntoStaticStr)]
pub enum Move {
    Preview(Pass),
    FinishPreview,
    StartGracePeriod,
    /// Passes the point of cancelling.
    Begin(Pass),
    /// Goes on with a pass, or starts another.
    Continue(Pass),
    Wait(Wait),
    Close(Closing),
    Sign,
    Stall(Stall),
    Cancel,
}

/// The state that a move leads to, or an error if the life cycle has no such move.
pub fn transition(state: &State, step: Move) -> Result<State> {
    let names: [&str; 2] = [(&step).into(), state.into()];
    // A missing subject is the one stall that a person can answer. The others need a new request.
    let may_start = matches!(state, State::New | State::Stalled(Stall::SubjectNotFound));
    let may_be_accepted = may_start || matches!(state, State::Counting(_) | State::Previewed);
    let is_erasing = matches!(state, State::Erasing { .. });
    let next = match step {
        Move::Preview(pass) => may_start.then_some(State::Counting(pass)),
        Move::FinishPreview => matches!(state, State::Counting(_)).then_some(State::Previewed),
        Move::StartGracePeriod => may_be_accepted.then_some(State::GracePeriod),
        Move::Begin(pass) => {
            (may_be_accepted || *state == State::GracePeriod).then_some(State::Erasing { pass, after: None })
        }
        Move::Continue(pass) => continued(state, pass),
        Move::Wait(wait) => is_erasing.then_some(State::Waiting(wait)),
        Move::Close(closing) => is_erasing.then_some(State::Certifying(closing)),
        Move::Sign => {
            let signed =
                |closing: &Closing| if closing.is_final { State::Finished } else { State::Waiting(Wait::Retention) };
            state.closing().map(signed)
        }
        Move::Stall(stall) => (may_be_accepted || is_erasing).then_some(State::Stalled(stall)),
        Move::Cancel => state.may_be_cancelled().then_some(State::Cancelled),
    };
    next.ok_or_else(|| Error::internal(format!("a request cannot {} while it is {}", names[0], names[1])))
}

fn continued(state: &State, pass: Pass) -> Option<State> {
    match state {
        State::Counting(_) => Some(State::Counting(pass)),
        State::Erasing { after, .. } => Some(State::Erasing { pass, after: *after }),
        State::Waiting(wait) => Some(State::Erasing { pass, after: Some(*wait) }),
        // Something changed before the signature. Nothing can once the closing entry is final.
        State::Certifying(closing) => {
            (!closing.is_final).then_some(State::Erasing { pass, after: Some(Wait::PurgesOrTargets) })
        }
        State::New | State::Previewed | State::GracePeriod | State::Finished | State::Stalled(_) | State::Cancelled => {
            None
        }
    }
}

impl State {
    pub fn may_be_cancelled(&self) -> bool {
        matches!(self, Self::Counting(_) | Self::Previewed | Self::GracePeriod | Self::Stalled(_))
    }

    /// It is past cancelling, and not yet at its end.
    pub fn is_under_way(&self) -> bool {
        matches!(self, Self::Erasing { .. } | Self::Waiting(_) | Self::Certifying(_))
    }

    pub fn is_in_a_pass(&self) -> bool {
        matches!(self, Self::Counting(_) | Self::Erasing { .. })
    }

    pub fn closing(&self) -> Option<&Closing> {
        if let Self::Certifying(closing) = self { Some(closing) } else { None }
    }

    pub fn stall(&self) -> Option<Stall> {
        if let Self::Stalled(stall) = self { Some(*stall) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn closing(is_final: bool) -> Closing {
        Closing { head: Head::default(), floor: 0, outcome: Outcome::Erased, trail: TrailFate::Removed, is_final }
    }

    /// A state that is added does not compile here until it has a label, and then needs a row in the table.
    fn label(state: &State) -> &'static str {
        match state {
            State::New => "new",
            State::Counting(_) => "count",
            State::Previewed => "shown",
            State::GracePeriod => "grace",
            State::Erasing { after: None, .. } => "erase",
            State::Erasing { after: Some(Wait::PurgesOrTargets), .. } => "purge",
            State::Erasing { after: Some(Wait::Retention), .. } => "again",
            State::Waiting(Wait::PurgesOrTargets) => "wait",
            State::Waiting(Wait::Retention) => "kept",
            State::Certifying(Closing { is_final: false, .. }) => "sign",
            State::Certifying(Closing { is_final: true, .. }) => "last",
            State::Finished => "done",
            State::Stalled(Stall::SubjectNotFound) => "none",
            State::Stalled(Stall::SubjectRecreated) => "newer",
            State::Stalled(Stall::Ambiguous) => "two",
            State::Cancelled => "off",
        }
    }

    #[test]
    fn every_move_from_every_state_is_as_the_table_says() {
        let pass = Pass::default;
        let erasing = |after| State::Erasing { pass: pass(), after };
        let moves = [
            Move::Preview(pass()),
            Move::FinishPreview,
            Move::StartGracePeriod,
            Move::Begin(pass()),
            Move::Continue(pass()),
            Move::Wait(Wait::PurgesOrTargets),
            Move::Close(closing(true)),
            Move::Sign,
            Move::Stall(Stall::SubjectRecreated),
            Move::Cancel,
        ];
        #[rustfmt::skip]
        let table = [
            //                                        Preview Finish Grace Begin Cont. Wait Close Sign Stall Cancel
            (State::New,                              "count  -      grace erase -     -    -     -    newer -"),
            (State::Counting(pass()),                 "-      shown  grace erase count -    -     -    newer off"),
            (State::Previewed,                        "-      -      grace erase -     -    -     -    newer off"),
            (State::GracePeriod,                      "-      -      -     erase -     -    -     -    -     off"),
            (erasing(None),                           "-      -      -     -     erase wait last  -    newer -"),
            (erasing(Some(Wait::PurgesOrTargets)),    "-      -      -     -     purge wait last  -    newer -"),
            (erasing(Some(Wait::Retention)),          "-      -      -     -     again wait last  -    newer -"),
            (State::Waiting(Wait::PurgesOrTargets),   "-      -      -     -     purge -    -     -    -     -"),
            (State::Waiting(Wait::Retention),         "-      -      -     -     again -    -     -    -     -"),
            (State::Certifying(closing(false)),       "-      -      -     -     purge -    -     kept -     -"),
            (State::Certifying(closing(true)),        "-      -      -     -     -     -    -     done -     -"),
            (State::Finished,                         "-      -      -     -     -     -    -     -    -     -"),
            (State::Stalled(Stall::SubjectNotFound),  "count  -      grace erase -     -    -     -    newer off"),
            (State::Stalled(Stall::SubjectRecreated), "-      -      -     -     -     -    -     -    -     off"),
            (State::Stalled(Stall::Ambiguous),        "-      -      -     -     -     -    -     -    -     off"),
            (State::Cancelled,                        "-      -      -     -     -     -    -     -    -     -"),
        ];
        assert_eq!(BTreeSet::from_iter(table.iter().map(|(state, _)| label(state))).len(), 16);
        for (state, row) in table {
            let reached = moves.clone().map(|step| transition(&state, step).map_or("-", |next| label(&next)));
            assert_eq!(Vec::from(reached), Vec::from_iter(row.split_whitespace()), "from {}", label(&state));
        }
    }
}
