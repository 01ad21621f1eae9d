//! Reading JSON Lines, CSV or DynamoDB's export as a stream, whatever its size.
//!
//! Bytes become lines, a line or several become named cells (`json`, `heading`), and a `Layout` makes a row of those. A row
//! that cannot be read is noted with its line. Only what leaves the rest of the file in doubt ends the reading.

mod heading;
mod json;
mod layout;
#[cfg(test)]
mod tests;
mod values;

use std::{
    collections::BTreeSet,
    io::{self, Cursor, Read},
    panic::{AssertUnwindSafe, catch_unwind},
};

use flate2::read::MultiGzDecoder;
use tokio::sync::mpsc::Sender;

use self::heading::Heading;
pub use self::layout::{Field, Layout};
use super::{Note, Row, Window};
use crate::model::text::lines::Lines;

/// A window ends with the subject whose row takes it past these, or at a quarter more.
const WINDOW_ROWS: usize = 4000;
const WINDOW_BYTES: usize = 4_000_000;

type Source = Box<dyn Read + Send>;

/// The first bytes, and a source that still has them.
fn peek(mut source: Source) -> io::Result<(Vec<u8>, Source)> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

/// Undoes gzip, and refuses what is packed in another way.
fn unpacked(source: Source) -> Result<Source, String> {
    let (start, source) = peek(source).map_err(|error| format!("it cannot be read: {error}"))?;
    match start.as_slice() {
        [0x1f, 0x8b, ..] => Ok(Box::new(MultiGzDecoder::new(source))),
        b"PK\x03\x04" | [0xd0, 0xcf, 0x11, 0xe0] => {
            Err("it is a workbook or a ZIP: save it as CSV, or unpack it".into())
        }
        _ => Ok(source),
    }
}

pub struct Reader {
    lines: Lines<'static>,
    layout: Layout,
    /// None for JSON Lines.
    heading: Option<Heading>,
    /// The first of the next window.
    ahead: Option<Row>,
    /// It is told after the rows that came before it.
    failure: Option<String>,
}

impl Reader {
    pub fn new(source: impl Read + Send + 'static, layout: Layout) -> Result<Self, String> {
        let mut lines = Lines::new(unpacked(Box::new(source))?, layout.encoding);
        let Some(first) = lines.next_that_is_not_blank()? else {
            return Ok(Self { lines, layout, heading: None, ahead: None, failure: None });
        };
        let start = first.text.as_deref().unwrap_or_default().trim();
        if start.starts_with("$ion") {
            return Err("it is Amazon Ion: export the table as DynamoDB JSON".into());
        }
        if start == "{"
            || start.strip_prefix('[').is_some_and(|rest| rest.trim().is_empty() || rest.trim().starts_with('{'))
        {
            return Err("it is JSON, and not JSON Lines: put each object on one line, as `jq -c` does (for a list, `jq -c '.[]'`)".into());
        }
        let is_json = start.starts_with('{');
        lines.put_back(vec![first]);
        let heading = match is_json || json::comes_soon(&mut lines)? {
            true => None,
            false => Some(Heading::find(&mut lines, &layout)?),
        };
        Ok(Self { lines, layout, heading, ahead: None, failure: None })
    }

    /// For a thread of its own. It ends after an error, or once nobody listens.
    pub fn send_windows(source: impl Read + Send + 'static, layout: Layout, to: &Sender<Result<Window, String>>) {
        let read = || {
            let mut reader = Self::new(source, layout)?;
            while reader.next_window()?.is_some_and(|window| to.blocking_send(Ok(window)).is_ok()) {}
            Ok(())
        };
        // A reader that ended without a word would pass for the end of the file.
        let outcome = catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err("its reader has failed".into()));
        if let Err(why) = outcome {
            let _ = to.blocking_send(Err(why));
        }
    }

    fn next_row(&mut self) -> Result<Option<Result<Row, Note>>, String> {
        let next = match &self.heading {
            Some(heading) => heading.next_cells(&mut self.lines)?,
            None => json::next_cells(&mut self.lines)?,
        };
        let Some((line, cells)) = next else { return Ok(None) };
        for (name, _) in cells.iter().flat_map(|cells| &cells.named) {
            self.layout.unseen.remove(name);
        }
        Ok(Some(cells.and_then(|cells| self.layout.row(line, cells)).map_err(|message| Note { line, message })))
    }

    /// Reads on until the layout's unseen names have all come, and gives those that have not.
    pub fn unseen_names(mut self) -> Result<BTreeSet<String>, String> {
        while !self.layout.unseen.is_empty() && self.next_row()?.is_some() {}
        Ok(self.layout.unseen)
    }

    /// None at the end.
    pub fn next_window(&mut self) -> Result<Option<Window>, String> {
        let mut window = Window { rows: Vec::from_iter(self.ahead.take()), bad_rows: vec![] };
        let mut bytes: usize = window.rows.iter().map(size).sum();
        while self.failure.is_none() {
            let rows = window.rows.len() + window.bad_rows.len();
            if rows >= WINDOW_ROWS * 5 / 4 || bytes >= WINDOW_BYTES * 5 / 4 {
                break;
            }
            let is_another_subjects =
                |row: &Row| window.rows.last().is_none_or(|last| last.subject_id != row.subject_id);
            match self.next_row() {
                Ok(Some(Ok(row))) if (rows >= WINDOW_ROWS || bytes >= WINDOW_BYTES) && is_another_subjects(&row) => {
                    self.ahead = Some(row);
                    break;
                }
                Ok(Some(Ok(row))) => {
                    bytes += size(&row);
                    window.rows.push(row);
                }
                Ok(Some(Err(note))) => window.bad_rows.push(note),
                Ok(None) => break,
                Err(why) => self.failure = Some(why),
            }
        }
        if window.rows.is_empty() && window.bad_rows.is_empty() {
            return self.failure.clone().map_or(Ok(None), Err);
        }
        self.layout.check_all_were_seen("none of its first rows")?;
        Ok(Some(window))
    }
}

fn size(row: &Row) -> usize {
    let identifiers: usize = row.identifiers.iter().map(|identifier| identifier.value.len()).sum();
    row.subject_id.len()
        + identifiers
        + row.record.as_ref().map_or(0, |new| new.record_key.len() + new.value.get().len())
}
