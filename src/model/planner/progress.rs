//! What a request remembers of one database between attempts: its counts, and the rows that it has listed as kept.
//!
//! A row is remembered by a keyed hash of its table and key.

use std::collections::BTreeMap;

use base64::{Engine as _, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use crate::model::target::TableCounts;

pub type Digest = u64;

/// So many fit in a stored item.
const MOST_LISTED: usize = 12_000;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// What has been changed, by table.
    pub done: BTreeMap<String, TableCounts>,
    /// Once rows have been kept, only these may change unasked.
    pub listing: Option<Listing>,
    /// How many confirmations have been used up.
    pub confirmations: u32,
    /// Stored before a commit, whose answer may never arrive.
    pub pending: Option<Attempt>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attempt {
    pub counts: BTreeMap<String, TableCounts>,
    pub listing: Option<Listing>,
    pub used_a_confirmation: bool,
    /// One of the rows that it changes. If that still has to be changed, it was not committed.
    pub witness: Option<Digest>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Listing {
    /// The digests, in order, in base64.
    Each(String),
    /// Too many to list. If any has come or gone, none is taken for a listed one.
    Sum(Digest),
}

fn sum(digests: &[Digest]) -> Digest {
    digests.iter().fold(0, |sum, digest| sum.wrapping_add(*digest))
}

impl Listing {
    pub fn of(mut digests: Vec<Digest>) -> Self {
        if digests.len() > MOST_LISTED {
            return Self::Sum(sum(&digests));
        }
        digests.sort_unstable();
        Self::Each(BASE64_STANDARD.encode(digests.into_iter().flat_map(Digest::to_be_bytes).collect::<Vec<u8>>()))
    }

    /// For each of the rows that there are now, whether it is one of these.
    pub fn recognise(&self, digests: &[Digest]) -> Vec<bool> {
        match self {
            Self::Sum(listed) => vec![*listed == sum(digests); digests.len()],
            Self::Each(encoded) => {
                let bytes = BASE64_STANDARD.decode(encoded).unwrap_or_default();
                let (listed, _) = bytes.as_chunks::<8>();
                digests.iter().map(|digest| listed.binary_search(&digest.to_be_bytes()).is_ok()).collect()
            }
        }
    }
}

impl Progress {
    /// The pending attempt was committed.
    pub fn settle(&mut self) {
        let Some(attempt) = self.pending.take() else { return };
        for (name, counts) in &attempt.counts {
            self.done.entry(name.clone()).or_default().add_changes(counts);
        }
        self.listing = attempt.listing;
        self.confirmations += u32::from(attempt.used_a_confirmation);
    }

    /// Finds out what became of the pending attempt, from the rows that still have to be changed.
    pub fn recover(&mut self, to_change: &[Digest]) {
        self.pending.take_if(|attempt| attempt.witness.is_some_and(|witness| to_change.contains(&witness)));
        self.settle();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_that_was_not_listed_is_never_recognised() {
        assert_eq!(Listing::of(vec![9, 300, 2]).recognise(&[300, 5, 2]), [true, false, true]);
        let many: Vec<Digest> = (1..20_000).collect();
        assert!(Listing::of(many.clone()).recognise(&many).iter().all(|is_listed| *is_listed));
        assert!(!Listing::of(many[1..].to_vec()).recognise(&many).contains(&true));
    }

    #[test]
    fn an_attempt_whose_answer_was_lost_counts_only_if_its_rows_are_gone() {
        for (to_change, deleted) in [(vec![7, 8], None), (vec![8], Some(3))] {
            let counts = [("users".to_owned(), TableCounts { deleted: 3, ..TableCounts::default() })].into();
            let pending = Some(Attempt { counts, witness: Some(7), ..Attempt::default() });
            let mut progress = Progress { pending, ..Progress::default() };
            progress.recover(&to_change);
            assert_eq!((progress.done.get("users").map(|users| users.deleted), progress.pending), (deleted, None));
        }
    }
}
