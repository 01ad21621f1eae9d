//! The heading of a CSV file, with whatever separator and under whatever titles, and the named cells of its rows.

use super::layout::{Cell, Cells, CellsAtLine, Layout};
use crate::model::{
    count,
    text::{
        csv::{self, LOOSE_QUOTE, SEPARATORS},
        lines::{Line, Lines},
    },
};

/// A heading is looked for in this many lines.
const HEAD_LINES: usize = 10;

pub(super) struct Heading {
    separator: char,
    /// It has a space after each separator, so in the rows too that space is no part of a value.
    is_spaced: bool,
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
                let cells = csv::cells_of(&line, separator).unwrap_or_default();
                let names = Vec::from_iter(cells.iter().map(|name| name.trim().to_owned()));
                if names.len() > 1 && layout.names_the_subject(&names) {
                    layout.check_heading(&names).map_err(|why| format!("line {}: {why}", line.number))?;
                    let is_spaced = cells[1..].iter().all(|cell| cell.starts_with(' '));
                    let heading = Self { separator, is_spaced, names };
                    return match titles.iter().find(|title| heading.would_fit(title)) {
                        Some(row) => Err(format!("line {}: it is like a row, and is above the heading", row.number)),
                        None => Ok(heading),
                    };
                }
            }
            titles.push(line);
        }
        if let Some(Line { number, text: Err(why) }) = titles.iter().find(|line| line.text.is_err()) {
            return Err(format!("line {number}: {why}"));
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
        let cells = csv::cells_of(line, self.separator).unwrap_or_default();
        cells.len() >= self.width() && cells.iter().filter(|cell| !is_blank(cell)).count() > 3
    }

    /// Empty rows and repeats of the heading are passed over.
    pub(super) fn next_cells(&self, lines: &mut Lines) -> Result<Option<CellsAtLine>, String> {
        let is_heading =
            |cells: &[String]| cells.iter().map(|cell| cell.trim()).eq(self.names.iter().map(String::as_str));
        while let Some(record) = csv::next_record(lines, self.separator)? {
            let cells = match record.cells {
                Ok(cells) if cells.iter().all(|cell| is_blank(cell)) || is_heading(&cells) => continue,
                // It is most likely JSON whose quotes were not doubled, and would be stored as text.
                Ok(_) if record.has_a_loose_quote => Err(LOOSE_QUOTE.into()),
                Ok(cells) => self.named(self.without_spacing(cells, &record.is_quoted)),
                Err(why) => Err(why),
            };
            if cells.is_err() {
                lines.put_back(record.further);
            }
            return Ok(Some((record.line, cells)));
        }
        Ok(None)
    }

    fn without_spacing(&self, mut cells: Vec<String>, is_quoted: &[bool]) -> Vec<String> {
        for (cell, is_quoted) in cells.iter_mut().zip(is_quoted).skip(1) {
            if self.is_spaced && !is_quoted && cell.starts_with(' ') {
                cell.remove(0);
            }
        }
        cells
    }

    fn named(&self, cells: Vec<String>) -> Result<Cells, String> {
        let used = self.width();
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
