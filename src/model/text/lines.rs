//! Numbered lines of text from a stream, with any line ending.

use std::{
    collections::VecDeque,
    io::{self, BufRead, BufReader, Read},
};

use encoding_rs::Encoding;

use crate::model::text;

/// Room for the largest value with every character escaped.
pub const MOST_BYTES: usize = 2 << 20;

pub struct Line {
    pub number: u64,
    /// With its ending, or why it cannot be read.
    pub text: Result<String, &'static str>,
}

pub struct Lines<'a> {
    source: BufReader<Box<dyn Read + Send + 'a>>,
    read: u64,
    waiting: VecDeque<Line>,
}

impl<'a> Lines<'a> {
    pub fn new(source: impl Read + Send + 'a, encoding: Option<&'static Encoding>) -> Self {
        let source: Box<dyn Read + Send + 'a> = Box::new(text::as_utf8(source, encoding));
        Self { source: BufReader::with_capacity(64 << 10, source), read: 0, waiting: VecDeque::new() }
    }

    /// They come again, in this order.
    pub fn put_back(&mut self, lines: Vec<Line>) {
        lines.into_iter().rev().for_each(|line| self.waiting.push_front(line));
    }

    pub fn next(&mut self) -> Result<Option<Line>, String> {
        if let Some(line) = self.waiting.pop_front() {
            return Ok(Some(line));
        }
        self.read += 1;
        let bytes =
            self.read_line().map_err(|error| format!("it cannot be read from line {} on: {error}", self.read))?;
        let text = match bytes.len() {
            0 => return Ok(None),
            MOST_BYTES.. => Err("the line is over 2 MiB, and a value is at most 350 KiB"),
            _ => text::checked(bytes).map_err(
                |_| "the line is not UTF-8, or has a NUL in it: save the file as UTF-8, or name its encoding, such as windows-1252",
            ),
        };
        // Files that were joined have a mark each.
        let text = text.map(|text| text.strip_prefix('\u{feff}').map(str::to_owned).unwrap_or(text));
        Ok(Some(Line { number: self.read, text }))
    }

    pub fn next_that_is_not_blank(&mut self) -> Result<Option<Line>, String> {
        loop {
            match self.next()? {
                // Some Windows programs end a file with Ctrl-Z.
                Some(Line { text: Ok(text), .. }) if text.chars().all(|c| c.is_whitespace() || c == '\u{1a}') => {}
                other => return Ok(other),
            }
        }
    }

    /// Of a line that is too long, only the start is kept.
    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        loop {
            let buffer = self.source.fill_buf()?;
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let (ending, taken) = (end.map(|end| buffer[end]), end.map_or(buffer.len(), |end| end + 1));
            line.extend_from_slice(&buffer[..taken.min(MOST_BYTES - line.len())]);
            self.source.consume(taken);
            if ending == Some(b'\r') && self.source.fill_buf()?.first() == Some(&b'\n') {
                line.push(b'\n');
                self.source.consume(1);
            }
            if ending.is_some() || taken == 0 {
                return Ok(line);
            }
        }
    }
}
