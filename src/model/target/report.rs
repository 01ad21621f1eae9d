//! What a connector tells of one look or one erasure, whatever its kind.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{
    Skip, TableCounts,
    guard::{Doubt, Objection, RowDoubt},
};
use crate::model::{is_default, rules::ground::Protection, time::Millis};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    pub counts: TargetCounts,
    /// How much of the person's the store still has. None if it has not said.
    pub left: Option<u64>,
    /// After a look: how much of that an erasure would take now.
    pub due: u64,
    pub kept: Vec<Protection>,
    /// When the first of those ends for some row.
    pub first_end: Option<Millis>,
    pub questions: Vec<Question>,
    pub halt: Option<Halt>,
    /// The store has asked not to be called again before this time.
    pub not_before: Option<Millis>,
}

/// What a request has found and done in one target, over all of its attempts.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TargetCounts {
    /// What has been erased, and what is left. None until the store has been looked at.
    #[serde(skip_serializing_if = "is_default")]
    pub found: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub erased: u64,
    /// After a look, each also has what an erasure would do.
    #[serde(skip_serializing_if = "is_default")]
    pub tables: Vec<TableCounts>,
    #[serde(skip_serializing_if = "is_default")]
    pub uncovered: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub unasked: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub left_alone: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub warnings: Vec<String>,
}

/// A doubt that only a person can settle.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Question {
    pub doubt: Doubt,
    /// The tables whose rows it is about. There are none if it is about the whole target.
    pub tables: Vec<String>,
}

/// Why a connector has come to no result.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Halt {
    /// It has only counted, and erases in its next turn.
    Counted,
    /// The store has accepted the call, and works on it.
    Working,
    /// The store has said that it is done, and a second look has found this many items.
    StillFound(u64),
    /// Only a person can search the store, and erase from it.
    ByHand,
    Skipped(Skip),
}

impl Question {
    pub fn about_the_target(doubt: Doubt) -> Self {
        Self { doubt, tables: vec![] }
    }

    pub fn all_of(doubts: &BTreeSet<Doubt>) -> Vec<Self> {
        doubts.iter().cloned().map(Self::about_the_target).collect()
    }

    pub fn about_items(doubt: RowDoubt) -> Self {
        Self::about_the_target(Doubt::Rows(doubt))
    }

    /// The rows are the person's, and wait only because nothing says whether their minimum retention has ended.
    pub fn is_about_their_age(&self) -> bool {
        matches!(self.doubt, Doubt::Rows(RowDoubt::Undated | RowDoubt::UntimedRows(_)))
    }
}

impl TargetCounts {
    /// What stays true once the report that they came from is out of date.
    pub fn carried_over(&self) -> Self {
        Self { unasked: vec![], left_alone: vec![], warnings: vec![], ..self.clone() }
    }

    pub fn has_parts_left_out(&self) -> bool {
        !self.unasked.is_empty() || !self.left_alone.is_empty()
    }

    pub fn has_kept_rows(&self) -> bool {
        self.tables.iter().any(|table| table.retained > 0)
    }

    /// `found` takes in whatever has been erased.
    pub fn erased_at_least(&mut self, erased: u64) {
        self.erased = self.erased.max(erased);
        if self.erased > 0 {
            self.found = self.found.max(Some(self.erased));
        }
    }
}

impl Report {
    /// After a look: whether there is nothing for the objection to be about, so that the report stands as it is.
    pub fn makes_moot(&self, objection: &Objection) -> bool {
        if matches!(self.halt, Some(Halt::Skipped(_))) {
            return true;
        }
        match objection {
            Objection::Hold(_) => self.left.is_some() && self.due == 0,
            Objection::Wait(_) => self.left == Some(0),
            Objection::Ask(_) => self.left == Some(0) && self.questions.is_empty(),
        }
    }

    /// After a look: whether the store still has rows that are certainly the person's.
    pub fn shows_their_rows(&self) -> bool {
        self.due > 0 || !self.kept.is_empty() || self.questions.iter().any(Question::is_about_their_age)
    }
}
