//! The rows of a CSV file or of plain lines, in whatever encoding and with whatever separator it was saved.

use super::{HEAD_ROWS, MOST_COLUMNS, MOST_ROWS, Row, Table, tidy, too_many_columns, too_many_rows, vocabulary};
use crate::model::text;

fn decode(bytes: &[u8], notes: &mut Vec<String>) -> Result<String, String> {
    let text = match text::decode(bytes) {
        Err(_) if !bytes.contains(&0) => {
            let mut detector = chardetng::EncodingDetector::new(chardetng::Iso2022JpDetection::Deny);
            detector.feed(bytes, true);
            let encoding = detector.guess(None, chardetng::Utf8Detection::Deny);
            notes.push(format!("The file is not UTF-8, and was read as {}.", encoding.name()));
            encoding.decode(bytes).0.into_owned()
        }
        text => text?,
    };
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn split(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let reader =
        csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes());
    let rows = reader.into_records().flatten().map(move |record| {
        // The reader's position is where it began to look, which is before any empty lines.
        let (line, byte) = record.position().map_or((0, 0), |at| (at.line(), at.byte() as usize));
        let skipped = text.as_bytes()[byte..].iter().take_while(|b| **b == b'\n').count() as u64;
        // A spreadsheet may write thousands of empty cells after the last column.
        let used = record.len() - record.iter().rev().take_while(|cell| cell.trim().is_empty()).count();
        let width = used.max(record.len().min(2)).min(MOST_COLUMNS + 1);
        Row { line: line + skipped, cells: record.iter().take(width).map(tidy).collect(), is_struck_through: false }
    });
    rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
}

/// The separator that splits the most rows. One that splits only a few is part of their text.
fn separator(text: &str) -> u8 {
    let stated = text.lines().next().and_then(|line| line.trim_matches('"').strip_prefix("sep=")?.bytes().next());
    let score = |separator: u8| {
        let rows: Vec<_> = split(text, separator).take(200).collect();
        let names_people = |cell: &String| vocabulary::identifier_of(cell).is_some();
        let heading = rows.iter().take(HEAD_ROWS).any(|row| row.cells.len() > 1 && row.cells.iter().any(names_people));
        let divided = rows.iter().filter(|row| row.cells.len() > 1).count();
        (heading || 2 * divided > rows.len()).then_some((heading, divided))
    };
    stated
        .or_else(|| [b'|', b',', b';', b'\t'].into_iter().filter(|b| score(*b).is_some()).max_by_key(|b| score(*b)))
        .unwrap_or(0)
}

pub(super) fn read(bytes: &[u8]) -> Result<Table, String> {
    let mut notes = Vec::new();
    let text = decode(bytes, &mut notes)?;
    let stated = |row: &Row| row.line == 1 && row.cells[0].starts_with("sep=");
    let rows = split(&text, separator(&text)).filter(|row| !stated(row));
    let rows: Vec<Row> = rows.take(MOST_ROWS + HEAD_ROWS + 1).collect();
    if rows.len() > MOST_ROWS + 1 {
        return Err(too_many_rows());
    }
    if rows.iter().any(|row| row.cells.len() > MOST_COLUMNS) {
        return Err(too_many_columns());
    }
    // Such a quote would take the rows after it for a part of its cell.
    let runs_on = rows.iter().rev().find(|row| row.cells.iter().any(|cell| cell.contains('\n')));
    if let Some(row) = runs_on.filter(|_| text.matches('"').count() % 2 == 1) {
        return Err(format!("a quote is not closed, on line {} or near it", row.line));
    }
    Ok(Table { rows, notes, ..Table::default() })
}
