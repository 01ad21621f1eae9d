//! The one reader of CSV, for lists and for imports.
//!
//! A quoted cell may run over several lines, so one stray quote can take the rows after it for a part of its cell, and
//! a second can even make that valid CSV. The `csv` crate reads on in both cases. This reader gives a fault instead,
//! since a row that vanishes is a request that nobody answers, or one person's data in another's record.

use super::lines::{Line, Lines, MOST_BYTES};

/// From the likeliest to the least likely, where two of them split a file equally well.
pub const SEPARATORS: [char; 4] = ['\t', ';', ',', '|'];
pub const LOOSE_QUOTE: &str = "a quote is not closed, or one inside a quoted cell is not doubled";

/// One row of the file.
pub struct Record {
    /// Where it starts.
    pub line: u64,
    pub cells: Result<Vec<String>, String>,
    /// For each cell, whether it was in quotes.
    pub is_quoted: Vec<bool>,
    /// A cell goes on after its closing quote, as in `"Ada" <ada@example.com>`, and is given as it is written.
    pub has_a_loose_quote: bool,
    /// The lines after its first that a quoted cell has taken in.
    pub further: Vec<Line>,
}

/// Splits a row as its lines come.
#[derive(Default)]
struct Splitter {
    separator: char,
    cells: Vec<String>,
    /// The start of a quoted cell that goes on in the next line.
    open: Option<String>,
    is_quoted: Vec<bool>,
    has_a_loose_quote: bool,
}

impl Splitter {
    fn new(separator: char) -> Self {
        Self { separator, ..Self::default() }
    }

    /// Takes a line with its ending. True once the row is whole.
    fn take(&mut self, mut rest: &str) -> Result<bool, &'static str> {
        loop {
            let is_continued = self.open.is_some();
            let from_its_start = rest;
            if !is_continued && let Some(quoted) = rest.trim_start_matches(' ').strip_prefix('"') {
                self.open = Some(String::new());
                rest = quoted;
            }
            if let Some(cell) = &mut self.open {
                let Some(after) = read_to_closing_quote(rest, cell) else { return Ok(false) };
                rest = after;
            }
            let (unquoted, after) = match rest.split_once(self.separator) {
                Some((unquoted, after)) => (unquoted, Some(after)),
                None => (rest.trim_end_matches(['\r', '\n']), None),
            };
            let is_quoted = self.open.is_some() && unquoted.trim_matches(' ').is_empty();
            let cell = match self.open.take() {
                None => unquoted.into(),
                Some(cell) if is_quoted => cell,
                Some(_) if is_continued => return Err(LOOSE_QUOTE),
                Some(_) => {
                    self.has_a_loose_quote = true;
                    from_its_start[..from_its_start.len() - rest.len() + unquoted.len()].into()
                }
            };
            self.cells.push(cell);
            self.is_quoted.push(is_quoted);
            let Some(after) = after else { return Ok(true) };
            rest = after;
        }
    }

    /// Whether the lines of a quoted cell could as well be rows. Two stray quotes in the third column enclose a line
    /// with two separators in it. Prose has a space after its commas, so those count only if the row's own have one
    /// too. A program that quotes every cell leaves no quote astray.
    fn may_enclose_rows(&self, first_line: &str) -> bool {
        let is_spaced = first_line.contains(&format!("{} \"", self.separator));
        let has_separators = |line: &str, fewest: usize| {
            let cells = Vec::from_iter(line.split(self.separator).skip(1));
            let is_a_greeting = matches!(cells[..], ["\r" | "\n"]);
            let is_set_off = |cell: &&str| is_spaced || !cell.starts_with(' ');
            !is_a_greeting && cells.into_iter().filter(is_set_off).count() >= fewest.max(1)
        };
        let encloses_a_row = |(position, cell): (usize, &String)| {
            let mut lines = cell.split_inclusive(['\r', '\n']);
            match position {
                0 => lines.any(|line| line.ends_with(['\r', '\n']) && has_separators(line, self.cells.len() - 1)),
                _ => lines.skip(1).any(|line| has_separators(line, position)),
            }
        };
        self.is_quoted.contains(&false) && self.cells.iter().enumerate().any(encloses_a_row)
    }
}

/// Adds the text up to the closing quote to `cell`, and gives what follows. None if the quote is still open.
fn read_to_closing_quote<'a>(mut text: &'a str, cell: &mut String) -> Option<&'a str> {
    while let Some((inside, after)) = text.split_once('"') {
        cell.push_str(inside);
        let Some(after_the_pair) = after.strip_prefix('"') else { return Some(after) };
        cell.push('"');
        text = after_the_pair;
    }
    cell.push_str(text);
    None
}

/// The cells of a line that is a whole row by itself.
pub fn cells_of(line: &Line, separator: char) -> Option<Vec<String>> {
    let mut splitter = Splitter::new(separator);
    let is_whole = splitter.take(line.text.as_ref().ok()?).ok()?;
    is_whole.then_some(splitter.cells)
}

/// The next row that is not blank, or None at the end. An error is about the file itself.
///
/// After a quote that is not closed, the lines that it took in are read again, as rows. Lines that can be read both
/// as one row and as several are read as neither.
pub fn next_record(lines: &mut Lines, separator: char) -> Result<Option<Record>, String> {
    let Some(first) = lines.next_that_is_not_blank()? else { return Ok(None) };
    let mut splitter = Splitter::new(separator);
    let mut further: Vec<Line> = Vec::new();
    let fault = loop {
        let text = further.last().unwrap_or(&first).text.as_deref().map_err(|why| *why);
        match text.and_then(|text| splitter.take(text)) {
            Ok(true) => break None,
            Ok(false) if splitter.open.as_ref().is_some_and(|cell| cell.len() > MOST_BYTES) => {
                break Some("a quote is not closed within 2 MiB");
            }
            Ok(false) => {}
            Err(why) => break Some(why),
        }
        let Some(next) = lines.next()? else { break Some("a quote is not closed") };
        further.push(next);
    };
    let failed = |why: String| Record {
        line: first.number,
        cells: Err(why),
        is_quoted: vec![],
        has_a_loose_quote: false,
        further: vec![],
    };
    if let Some(why) = fault {
        lines.put_back(further);
        return Ok(Some(failed(why.into())));
    }
    if let Some(last) = further.last()
        && splitter.may_enclose_rows(first.text.as_deref().unwrap_or_default())
    {
        return Ok(Some(failed(format!(
            "a quote is not closed until line {}, and what it encloses looks like rows: take both quotes out, or if it is one cell, put every cell of the row in quotes",
            last.number
        ))));
    }
    let Splitter { cells, is_quoted, has_a_loose_quote, .. } = splitter;
    Ok(Some(Record { line: first.number, cells: Ok(cells), is_quoted, has_a_loose_quote, further }))
}

/// A cell without what a spreadsheet or a paste has put around its value.
pub fn tidy(cell: &str) -> String {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    // This is how a spreadsheet is made to keep leading zeros.
    cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each row's line, with its cells joined by bars, or `fault`.
    fn read(text: &str, separator: char) -> Vec<String> {
        let mut lines = Lines::new(text.as_bytes(), None);
        let records = std::iter::from_fn(|| next_record(&mut lines, separator).unwrap());
        let told =
            |record: Record| format!("{}: {}", record.line, record.cells.map_or("fault".into(), |c| c.join("|")));
        records.map(told).collect()
    }

    #[test]
    fn two_stray_quotes_never_make_one_row_of_several() {
        for rows in [
            "a,erasure,\"he said\nb,erasure,fine\nc,erasure,5 inch\"",
            "a,erasure,\"he said\r\nc,erasure,a disk of 5, or 5.25\"",
            "a,erasure,\"he said\nb\n\nc,,5 inch\"",
            "a,\"he said,open\nc,5 inch\",closed",
            "\"he said,a,erasure\n5 inch\",c,erasure",
            "a,erasure,,\"he said\nb,erasure,,\nc,erasure,5 inch\",",
            "a,\"\nc,\"",
            "a, erasure, \"he said\nc, erasure, 5 inch\"",
        ] {
            for separator in SEPARATORS {
                let text = format!("{rows}\nlast").replace(',', &separator.to_string());
                assert_eq!(read(&text, separator), ["1: fault".into(), format!("{}: last", text.lines().count())]);
            }
        }
    }

    #[test]
    fn a_cell_of_several_lines_is_one_cell() {
        for (text, cells) in [
            ("a,\"Hello,\nSam,\nthanks, Ada\"", "a|Hello,\nSam,\nthanks, Ada"),
            ("\"1 Main St, Leeds\nUK\",a", "1 Main St, Leeds\nUK|a"),
            ("a,k,\"{\n  \"\"n\"\": [1,2]\n}\",x", "a|k|{\n  \"n\": [1,2]\n}|x"),
            ("\"a\",\"x,y\n1,2\"", "a|x,y\n1,2"),
        ] {
            assert_eq!(read(text, ','), [format!("1: {cells}")]);
        }
    }

    #[test]
    fn a_quote_that_is_not_closed_fails_only_its_own_line() {
        assert_eq!(read("a,\"open\nb,\"closed\"\nc,5\"", ','), ["1: fault", "2: b|closed", "3: c|5\""]);
        assert_eq!(read("a,\"open\nb,x", ','), ["1: fault", "2: b|x"]);
        assert_eq!(read("\"Doe, Jo\" <jo@example.com>,x", ','), ["1: \"Doe, Jo\" <jo@example.com>|x"]);
    }
}
