//! The erasures that a row must not undo.
//!
//! A request counts whether or not it found anyone, since the person's data may have been only in what is now imported.

use std::collections::BTreeSet;

use futures::future::try_join_all;

use super::Row;
use crate::{
    engine::Tx,
    model::{
        error::{Code, Result},
        person::names::SubjectRef,
        request::life_cycle::{Stall, State},
        time::Millis,
    },
    people,
    requests::erasure,
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Force {
    Binding,
    InGracePeriod,
    /// It found nobody, and waits for a person to say whether that is right.
    Undecided,
}

struct Request {
    /// None means the whole person.
    purposes: BTreeSet<String>,
    starts_at: Millis,
    force: Force,
}

#[derive(Default)]
pub(super) struct Erasures(Vec<Request>);

impl Erasures {
    /// Under any spelling of the row's subject id.
    pub(super) async fn of_subject(tx: &Tx, row: &Row) -> Result<Self> {
        // Every request leaves an event, so a subject with no trail has none.
        let spellings = people::spellings_of_id(&row.subject_id).into_iter().skip(usize::from(tx.seq() == 1));
        Self::under(tx, spellings.map(|id| tx.engine.keys.subject_ref(tx.scope(), &id)).collect()).await
    }

    pub(super) async fn under(tx: &Tx, refs: Vec<SubjectRef>) -> Result<Self> {
        let requests = try_join_all(refs.iter().map(|subject| erasure::of_subject(&tx.engine, tx.scope(), subject)));
        let mut accepted = Vec::new();
        for erasure in requests.await?.into_iter().flatten() {
            let force = match erasure.state() {
                State::GracePeriod => Force::InGracePeriod,
                State::Stalled(Stall::SubjectNotFound) if !erasure.options.preview && tx.subject.is_none() => {
                    Force::Undecided
                }
                state if state.is_under_way() || erasure.evidence.is_some() => Force::Binding,
                _ => continue,
            };
            accepted.push(Request { starts_at: erasure.starts_at, purposes: erasure.options.purposes, force });
        }
        Ok(Self(accepted))
    }

    pub(super) fn add(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub(super) fn has_erased_the_person(&self) -> bool {
        self.0.iter().any(|request| request.purposes.is_empty() && request.force == Force::Binding)
    }

    /// For someone who has come back, or consented again, only a row that is newer than the erasure is not covered. It
    /// fails while an erasure that would cover the row can be cancelled.
    pub(super) fn covers(&self, tx: &Tx, row: &Row) -> Result<bool> {
        let returned = tx.generations().last().filter(|life| life.returned);
        if returned.is_some_and(|life| !row.is_newer_than(life.created_at)) {
            return Ok(true);
        }
        let is_of_its_purpose = |request: &Request| {
            request.purposes.is_empty()
                || row.record.as_ref().is_some_and(|new| request.purposes.contains(&new.purpose))
        };
        let covering =
            self.0.iter().filter(|request| is_of_its_purpose(request) && !row.is_newer_than(request.starts_at));
        match covering.map(|request| request.force).min() {
            None => Ok(false),
            Some(Force::Binding) => Ok(true),
            Some(Force::Undecided) => Err(Code::ErasureInProgress.because(
                "a request to erase this person has found nobody and is still open: allow that or cancel it, and import the row again",
            )),
            Some(Force::InGracePeriod) => Err(Code::ErasureInProgress.because(
                "an erasure that covers it is in its grace period: import the row again if that is cancelled",
            )),
        }
    }
}
