//! The rows of a CSV file or of plain lines, with whatever separator it was saved.

use encoding_rs::Encoding;

use super::{HEAD_ROWS, MOST_COLUMNS, MOST_ROWS, Row, Table, too_many_columns, too_many_rows, vocabulary};
use crate::model::text::{
    csv::{self, Record, SEPARATORS, tidy},
    lines::Lines,
};

/// No line of text has it, so each is one cell.
const NO_SEPARATOR: char = '\0';
/// The separator is chosen by so many rows.
const SAMPLE_ROWS: usize = 200;

fn row_of(record: Record) -> Result<Row, String> {
    let Record { line, cells, .. } = record;
    let cells = cells.map_err(|why| format!("line {line}: {why}"))?;
    // A spreadsheet may write thousands of empty cells after the last column.
    let used = cells.len() - cells.iter().rev().take_while(|cell| cell.trim().is_empty()).count();
    let width = used.max(cells.len().min(2)).min(MOST_COLUMNS + 1);
    let cells = cells[..width].iter().map(|cell| tidy(cell).replace("\r\n", "\n").replace('\r', "\n"));
    Ok(Row { line, cells: cells.collect(), is_struck_through: false })
}

/// Those that have something in them.
fn rows(mut lines: Lines, separator: char) -> impl Iterator<Item = Result<Row, String>> {
    let records = std::iter::from_fn(move || csv::next_record(&mut lines, separator).transpose());
    let is_empty = |row: &Row| row.cells.iter().all(String::is_empty);
    records.map(|record| row_of(record?)).filter(move |row| !row.as_ref().is_ok_and(is_empty))
}

/// Excel takes a first line such as `sep=;` for the name of the separator.
fn stated_separator(lines: &mut Lines) -> Option<char> {
    let first = lines.next().ok()??.text.ok()?;
    first.trim_start_matches('"').strip_prefix("sep=")?.chars().next()
}

/// The separator that splits the most rows. One that splits only a few is part of their text.
fn likeliest_separator<'a>(open: impl Fn() -> Lines<'a>) -> char {
    let score = |separator: char| {
        let rows = Vec::from_iter(rows(open(), separator).take(SAMPLE_ROWS).flatten());
        let names_people = |cell: &String| vocabulary::identifier_of(cell).is_some();
        let heading = rows.iter().take(HEAD_ROWS).any(|row| row.cells.len() > 1 && row.cells.iter().any(names_people));
        let divided = rows.iter().filter(|row| row.cells.len() > 1).count();
        (heading || 2 * divided > rows.len()).then_some((heading, divided))
    };
    let scored = SEPARATORS.into_iter().rev().filter_map(|separator| Some((separator, score(separator)?)));
    scored.max_by_key(|(_, score)| *score).map_or(NO_SEPARATOR, |(separator, _)| separator)
}

/// A row that cannot be read stops the list, since it may be what stands against another row's erasure.
pub(super) fn read(bytes: &[u8], encoding: Option<&'static Encoding>) -> Result<Table, String> {
    let open = || Lines::new(bytes, encoding);
    let mut after_the_first = open();
    let rows = match stated_separator(&mut after_the_first) {
        Some(separator) => rows(after_the_first, separator),
        None => rows(open(), likeliest_separator(open)),
    };
    let rows: Vec<Row> = rows.take(MOST_ROWS + HEAD_ROWS + 1).collect::<Result<_, _>>()?;
    if rows.len() > MOST_ROWS + 1 {
        return Err(too_many_rows());
    }
    if rows.iter().any(|row| row.cells.len() > MOST_COLUMNS) {
        return Err(too_many_columns());
    }
    Ok(Table { rows, ..Table::default() })
}
