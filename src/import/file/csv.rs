//! CSV, with whatever separator and under whatever titles.
//!
//! The `csv` crate reads on past a quote that is not closed, and so would take later rows for a part of one value. Here
//! such a row fails by itself, and the lines after it are read as rows.

use super::{
    layout::{Cell, Cells, CellsAtLine, Layout},
    lines::{Line, Lines, MOST_BYTES},
};
use crate::model::count;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// A heading is looked for in this many lines.
const HEAD_LINES: usize = 10;

/// Splits a row as its lines come.
struct Splitter {
    separator: char,
    cells: Vec<String>,
    /// The start of a quoted cell that goes on in the next line.
    open: Option<String>,
}

impl Splitter {
    fn new(separator: char) -> Self {
        Self { separator, cells: vec![], open: None }
    }

    /// True once the row is whole.
    fn take(&mut self, mut rest: &str) -> Result<bool, &'static str> {
        loop {
            if self.open.is_none()
                && let Some(quoted) = rest.trim_start_matches(' ').strip_prefix('"')
            {
                (self.open, rest) = (Some(String::new()), quoted);
            }
            let Some(cell) = &mut self.open else {
                let (cell, after) = rest.split_once(self.separator).unzip();
                self.cells.push(cell.unwrap_or(rest.trim_end_matches(['\r', '\n'])).into());
                let Some(after) = after else { return Ok(true) };
                rest = after;
                continue;
            };
            let Some((inside, after)) = rest.split_once('"') else {
                cell.push_str(rest);
                return Ok(false);
            };
            cell.push_str(inside);
            if let Some(after) = after.strip_prefix('"') {
                cell.push('"');
                rest = after;
                continue;
            }
            self.cells.extend(self.open.take());
            let after = after.trim_start_matches([' ', '\r', '\n']);
            match after.strip_prefix(self.separator) {
                Some(after) => rest = after,
                None if after.is_empty() => return Ok(true),
                None => return Err("a quote is not closed, or one inside a quoted cell is not doubled"),
            }
        }
    }
}

pub(super) struct Heading {
    separator: char,
    /// Empty for a column that has no heading.
    names: Vec<String>,
}

fn is_blank(cell: &str) -> bool {
    cell.trim().is_empty()
}

impl Heading {
    /// The first line with a column for the subject id. What comes before it is a title.
    pub(super) fn find(lines: &mut Lines, layout: &Layout) -> Result<Self, String> {
        let mut titles = Vec::new();
        for _ in 0..HEAD_LINES {
            let Some(line) = lines.next_that_is_not_blank()? else { break };
            for separator in SEPARATORS {
                let mut splitter = Splitter::new(separator);
                let is_whole = line.text.as_ref().is_ok_and(|text| splitter.take(text) == Ok(true));
                let names = Vec::from_iter(splitter.cells.iter().map(|name| name.trim().to_owned()));
                if is_whole && names.len() > 1 && layout.names_the_subject(&names) {
                    layout.check_heading(&names).map_err(|why| format!("line {}: {why}", line.number))?;
                    let heading = Self { separator, names };
                    return match titles.iter().find(|title| heading.would_fit(title)) {
                        Some(row) => Err(format!("line {}: it is like a row, and is above the heading", row.number)),
                        None => Ok(heading),
                    };
                }
            }
            titles.push(line);
        }
        Err(format!(
            "it is neither JSON Lines nor CSV with a column {} in its first {HEAD_LINES} lines: add a heading, or map the columns",
            layout.subject_column()
        ))
    }

    fn width(&self) -> usize {
        self.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1)
    }

    /// A title may have a separator or two.
    fn would_fit(&self, line: &Line) -> bool {
        let mut splitter = Splitter::new(self.separator);
        let is_whole = line.text.as_ref().is_ok_and(|text| splitter.take(text) == Ok(true));
        is_whole
            && splitter.cells.len() >= self.width()
            && splitter.cells.iter().filter(|cell| !is_blank(cell)).count() > 3
    }

    /// Empty rows and repeats of the heading are passed over.
    pub(super) fn next_cells(&self, lines: &mut Lines) -> Result<Option<CellsAtLine>, String> {
        while let Some(first) = lines.next_that_is_not_blank()? {
            let mut further = Vec::new();
            let cells = self.split(&first, &mut further, lines)?;
            let is_heading =
                |cells: &[String]| cells.iter().map(|cell| cell.trim()).eq(self.names.iter().map(String::as_str));
            if cells.as_ref().is_ok_and(|cells| cells.iter().all(|cell| is_blank(cell)) || is_heading(cells)) {
                continue;
            }
            let cells = cells.map_err(str::to_owned).and_then(|cells| self.named(cells));
            if cells.is_err() {
                lines.put_back(further);
            }
            return Ok(Some((first.number, cells)));
        }
        Ok(None)
    }

    /// `further` gets the lines that a quoted cell takes in.
    fn split(
        &self,
        first: &Line,
        further: &mut Vec<Line>,
        lines: &mut Lines,
    ) -> Result<Result<Vec<String>, &'static str>, String> {
        let mut splitter = Splitter::new(self.separator);
        loop {
            let text = further.last().unwrap_or(first).text.as_deref().map_err(|why| *why);
            match text.and_then(|text| splitter.take(text)) {
                Ok(true) => return Ok(Ok(splitter.cells)),
                Ok(false) if splitter.open.as_ref().is_some_and(|cell| cell.len() > MOST_BYTES) => {
                    return Ok(Err("a quote is not closed within 2 MiB"));
                }
                Ok(false) => {}
                Err(why) => return Ok(Err(why)),
            }
            let Some(next) = lines.next()? else { return Ok(Err("a quote is not closed")) };
            further.push(next);
        }
    }

    fn named(&self, cells: Vec<String>) -> Result<Cells, String> {
        let used = self.width();
        // What writes tabs often has no quoting, so that two stray quotes would make one cell of several people's rows.
        let has_rows = |cell: &String| cell.contains('\n') && cell.matches('\t').count() + 1 >= used;
        if self.separator == '\t' && cells.iter().any(has_rows) {
            return Err("a quote is not closed before the next row".into());
        }
        let is_astray = |(position, cell): (usize, &String)| {
            !is_blank(cell) && self.names.get(position).is_none_or(String::is_empty)
        };
        if cells.len() < used || cells.iter().enumerate().skip(used).any(is_astray) {
            let cells = count(cells.len() as u64, "cell");
            return Err(format!(
                "the row has {cells}, and the heading {used}: put a cell that holds {:?} in quotes",
                self.separator
            ));
        }
        if let Some(position) = cells.iter().enumerate().position(is_astray) {
            return Err(format!("column {} has no heading", position + 1));
        }
        let named = self.names.iter().zip(cells).filter(|(name, _)| !name.is_empty());
        Ok(Cells { named: named.map(|(name, cell)| (name.clone(), Cell::Text(cell))).collect(), is_an_item: false })
    }
}
