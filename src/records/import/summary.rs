//! What became of an import's rows.

use serde::{Deserialize, Serialize};

use crate::model::count;

/// Of each list. It is more than a window has rows, so a client that sends one window at a time misses none.
const MOST_LISTED: usize = 10_000;

/// It never holds a subject id, a record key or a value.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = ImportNote)]
pub struct Note {
    pub line: u64,
    pub message: String,
}

/// Why a good row was not imported.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = LeftOutReason)]
pub enum Reason {
    Superseded,
    Expired,
    Erased,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct LeftOut {
    pub line: u64,
    pub reason: Reason,
}

/// `rows` is the sum of `imported`, `unchanged`, `superseded`, `expired`, `erased` and `failed`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = ImportSummary)]
pub struct Summary {
    /// Nothing was stored, and the counts say what would have been.
    pub dry_run: bool,
    pub rows: u64,
    pub imported: u64,
    /// The same record was there already.
    pub unchanged: u64,
    /// Another value is there, or the record was deleted, and the row is not newer.
    pub superseded: u64,
    pub expired: u64,
    /// The person was erased, or the row's purpose was.
    pub erased: u64,
    pub failed: u64,
    pub subjects_created: u64,
    /// Of those imported: they have expired and are hidden, but a hold or a minimum retention keeps them.
    pub retained: u64,
    /// Of those imported: they have no time, so their retention counts from now.
    pub undated: u64,
    /// Why rows failed. Each list ends after 10,000.
    pub problems: Vec<Note>,
    /// Identifiers that were not stored.
    pub warnings: Vec<Note>,
    pub left_out: Vec<LeftOut>,
}

impl Reason {
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Superseded => "the record has another value or was deleted, and the row is not newer",
            Self::Expired => "already expired",
            Self::Erased => "the person, or this purpose of theirs, was erased",
        }
    }
}

fn extend<T>(list: &mut Vec<T>, more: Vec<T>) {
    list.extend(more.into_iter().take(MOST_LISTED.saturating_sub(list.len())));
}

impl Summary {
    pub fn fail(&mut self, note: Note) {
        self.rows += 1;
        self.failed += 1;
        self.problems.push(note);
    }

    pub fn leave_out(&mut self, line: u64, reason: Reason) {
        self.rows += 1;
        match reason {
            Reason::Superseded => self.superseded += 1,
            Reason::Expired => self.expired += 1,
            Reason::Erased => self.erased += 1,
        }
        self.left_out.push(LeftOut { line, reason });
    }

    pub fn add(&mut self, other: Self) {
        self.rows += other.rows;
        self.imported += other.imported;
        self.unchanged += other.unchanged;
        self.superseded += other.superseded;
        self.expired += other.expired;
        self.erased += other.erased;
        self.failed += other.failed;
        self.subjects_created += other.subjects_created;
        self.retained += other.retained;
        self.undated += other.undated;
        extend(&mut self.problems, other.problems);
        extend(&mut self.warnings, other.warnings);
        extend(&mut self.left_out, other.left_out);
    }

    pub fn sort(&mut self) {
        self.problems.sort_by_key(|note| note.line);
        self.warnings.sort_by_key(|note| note.line);
        self.left_out.sort_by_key(|row| row.line);
    }

    pub fn in_words(&self) -> String {
        let (rows, subjects) = (count(self.rows, "row"), count(self.subjects_created, "subject"));
        let first = match self.dry_run {
            true => format!("Nothing has changed. It would import {} of {rows}, and create {subjects}.", self.imported),
            false => format!("Imported {} of {rows}, and created {subjects}.", self.imported),
        };
        let details = [
            (self.retained, "of those: expired and hidden, and kept by a hold or a minimum retention".to_owned()),
            (self.undated, "of those: without a time, so retention counts from now".into()),
            (self.unchanged, "already there".into()),
            (self.superseded, format!("left out: {}", Reason::Superseded.in_words())),
            (self.expired, format!("left out: {}", Reason::Expired.in_words())),
            (self.erased, format!("left out: {}", Reason::Erased.in_words())),
            (self.failed, "failed".into()),
        ];
        let details = details.into_iter().filter(|(rows, _)| *rows > 0).map(|(rows, what)| format!("  {rows} {what}"));
        Vec::from_iter(std::iter::once(first).chain(details)).join("\n")
    }
}
