//! Request logs and plain lists of people, as they come out of a spreadsheet or a help desk.
//!
//! A file becomes rows of text (`csv_file`, `workbook`), each column gets a role (`columns`), and each row a plan (`rows`).
//! `run` then carries the plans out, through the CLI's door or the console's. Where a wrong guess could erase the wrong
//! person, a column is asked about and a row is skipped.

pub mod columns;
mod csv_file;
mod matched;
pub mod outcome;
pub mod rows;
pub mod run;
#[cfg(test)]
mod tests;
mod vocabulary;
mod workbook;

use encoding_rs::Encoding;

use self::{
    columns::{Column, Role},
    rows::PlannedRow,
};
use crate::model::{
    request::RequestKind,
    text::{clip, dates::DateOrder},
    time::Millis,
};

pub const MOST_ROWS: usize = 100_000;
const MOST_COLUMNS: usize = 200;
/// A heading is looked for in this many rows, so that titles may come first.
const HEAD_ROWS: usize = 10;

/// A row that has something in it.
struct Row {
    line: u64,
    cells: Vec<String>,
    is_struck_through: bool,
}

impl Row {
    fn cell(&self, position: usize) -> &str {
        self.cells.get(position).map_or("", String::as_str)
    }
}

#[derive(Default)]
struct Table {
    rows: Vec<Row>,
    notes: Vec<String>,
    /// The name of the sheet that was read.
    title: Option<String>,
    /// Of a workbook: the sheets that could be the list. There are no rows until one is chosen.
    sheets: Vec<String>,
}

/// What a person has said about a list.
#[derive(Debug, Clone, Default)]
pub struct Choices {
    /// For CSV that is not UTF-8, and has no byte-order mark.
    pub encoding: Option<&'static Encoding>,
    pub sheet: Option<String>,
    /// The one column that names the people, by its heading or its number.
    pub column: Option<String>,
    /// The type of identifier that names them.
    pub kind: Option<String>,
    /// By a column's heading or its number.
    pub roles: Vec<(String, Role)>,
    pub date_order: Option<DateOrder>,
    /// What everyone has asked for, if no column says.
    pub every_row: Option<RequestKind>,
    /// Nobody has said that of this very file, so a title in it may speak against it.
    pub is_every_row_assumed: bool,
}

/// What has to be answered before anything is done.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Question {
    Sheet,
    /// About the column of this number, counted from 1.
    Column(usize, String),
    /// No column is known to name the people.
    Names,
    /// With a date that reads two ways, and its line.
    DateOrder(String, u64),
    Type,
    /// A title, or a line between the rows, that speaks against erasing everyone.
    Title(String),
}

impl std::fmt::Display for Question {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Sheet => write!(f, "The workbook has several sheets that could be the list."),
            Self::Column(_, why) => write!(f, "{why}"),
            Self::Names => write!(f, "It has several columns, and none is headed subject_id or email."),
            Self::DateOrder(date, line) => write!(f, "The date {date} on line {line} can be read in two ways."),
            Self::Title(text) => {
                write!(f, "No column gives a type, and \"{text}\" suggests that not everyone is to be erased.")
            }
            Self::Type => write!(f, "No column says what each person has asked for."),
        }
    }
}

#[derive(Debug, Default)]
pub struct Reading {
    /// What was guessed or left out.
    pub notes: Vec<String>,
    pub sheets: Vec<String>,
    pub columns: Vec<Column>,
    pub questions: Vec<Question>,
    /// There are none while there is a question.
    pub rows: Vec<PlannedRow>,
}

pub fn is_email(text: &str) -> bool {
    !text.contains([' ', ',', ';', '\t', '<', '>'])
        && text.rsplit_once('@').is_some_and(|(name, host)| !name.is_empty() && !host.is_empty())
}

fn too_many_rows() -> String {
    format!("it has over {MOST_ROWS} rows: split it")
}

fn too_many_columns() -> String {
    format!("it has over {MOST_COLUMNS} columns: remove those that are not needed")
}

/// Of the sheet's name, the titles above the heading, and the lines of prose between the rows.
fn title_against_erasure<'a>(sheet: Option<&'a str>, rows: &'a [Row], head: usize) -> Option<&'a str> {
    let above = rows[..head.saturating_sub(1)].iter().flat_map(|row| &row.cells);
    let is_prose = |row: &&Row| {
        row.cell(0).contains(' ') && row.cells[1..].iter().all(String::is_empty) && !row.cell(0).contains('@')
    };
    let between = rows[head.saturating_sub(1)..].iter().filter(is_prose).map(|row| &row.cells[0]);
    let mut texts = sheet.into_iter().chain(above.chain(between).map(String::as_str));
    texts.find(|text| vocabulary::speaks_against_erasure(text, false))
}

/// An error is about the file itself, and no choice would help. `most_unzipped` limits a workbook, in bytes.
pub fn read(bytes: &[u8], choices: &Choices, now: Millis, most_unzipped: u64) -> Result<Reading, String> {
    let Table { rows, mut notes, title, sheets } = match bytes {
        [b'P', b'K', 3, 4, ..] => workbook::read(bytes, choices.sheet.as_deref(), most_unzipped)?,
        [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return Err(
                "this is an .xls workbook, or one with a password: save it as .xlsx or CSV, with no password".into()
            );
        }
        _ => csv_file::read(bytes, choices.encoding)?,
    };
    if rows.is_empty() && sheets.len() > 1 {
        return Ok(Reading { sheets, questions: vec![Question::Sheet], ..Reading::default() });
    }
    let columns::Layout { head, columns, mut questions } = columns::read(&rows, choices)?;
    let (head, body) = rows.split_at(head);
    if body.is_empty() {
        return Err("it lists nobody".into());
    }
    notes.extend(head.last().map(|last| format!("Everything up to line {} was taken for a heading.", last.line)));
    if !columns.iter().any(|column| column.role == Role::Type) {
        let title = title_against_erasure(title.as_deref(), &rows, head.len()).filter(|_| choices.is_every_row_assumed);
        questions.extend(title.map(|text| Question::Title(clip(text, 80).into())));
        questions.extend(choices.every_row.is_none().then_some(Question::Type));
    }
    let body = Vec::from_iter(body.iter().filter(|row| head.last().is_none_or(|heading| heading.cells != row.cells)));
    if let Some(second) = body.iter().find(|row| columns::is_a_heading(row)) {
        return Err(format!(
            "line {} is another heading, with other columns: give each table a file of its own",
            second.line
        ));
    }
    let mut planned = Vec::new();
    if questions.is_empty() {
        match rows::plan(&body, &columns, choices, now, &mut notes) {
            Ok(rows) => planned = rows,
            Err(question) => questions.push(question),
        }
    }
    Ok(Reading { notes, sheets, columns, questions, rows: planned })
}
