//! From bytes to numbered lines of text: gzip, UTF-16, a byte-order mark and any line ending.

use std::{
    collections::VecDeque,
    io::{self, BufRead, BufReader, Cursor, Read},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// Room for the largest value with every character escaped.
pub(super) const MOST_BYTES: usize = 2 << 20;

pub(super) struct Line {
    pub number: u64,
    /// With its ending, or why it cannot be read.
    pub text: Result<String, &'static str>,
}

type Source = Box<dyn Read + Send>;

pub(super) struct Lines {
    source: BufReader<Source>,
    read: u64,
    waiting: VecDeque<Line>,
}

/// The first bytes, and a source that still has them.
fn peek(mut source: Source) -> io::Result<(Vec<u8>, Source)> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

impl Lines {
    pub(super) fn new(source: impl Read + Send + 'static, encoding: Option<&'static Encoding>) -> Result<Self, String> {
        let unreadable = |error: io::Error| format!("it cannot be read: {error}");
        let (mut start, mut source) = peek(Box::new(source)).map_err(unreadable)?;
        if start.starts_with(&[0x1f, 0x8b]) {
            (start, source) = peek(Box::new(MultiGzDecoder::new(source))).map_err(unreadable)?;
        }
        let encoding = match start.as_slice() {
            b"PK\x03\x04" | [0xd0, 0xcf, 0x11, 0xe0] => {
                return Err("it is a workbook or a ZIP: save it as CSV, or unpack it".into());
            }
            [0xff, 0xfe, 0, 0] | [0, 0, ..] | [_, 0, 0, 0] => {
                return Err("it is not UTF-8 or UTF-16 text: save it as UTF-8".into());
            }
            [0, ..] => Some(UTF_16BE),
            [_, 0, ..] => Some(UTF_16LE),
            _ => encoding.filter(|encoding| *encoding != UTF_8),
        };
        // UTF-8 passes as it is, so that a line which is not UTF-8 fails, and is not stored with its letters replaced.
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(encoding).bom_override(true).strip_bom(true).utf8_passthru(true);
        let source: Source = Box::new(decoder.build(source));
        Ok(Self { source: BufReader::with_capacity(64 << 10, source), read: 0, waiting: VecDeque::new() })
    }

    /// They come again, in this order.
    pub(super) fn put_back(&mut self, lines: Vec<Line>) {
        lines.into_iter().rev().for_each(|line| self.waiting.push_front(line));
    }

    pub(super) fn next(&mut self) -> Result<Option<Line>, String> {
        if let Some(line) = self.waiting.pop_front() {
            return Ok(Some(line));
        }
        self.read += 1;
        let bytes =
            self.read_line().map_err(|error| format!("it cannot be read from line {} on: {error}", self.read))?;
        let text = match bytes.len() {
            0 => return Ok(None),
            MOST_BYTES.. => Err("the line is over 2 MiB, and a value is at most 350 KiB"),
            _ => String::from_utf8(bytes)
                .map_err(|_| "the line is not UTF-8: save the file as UTF-8, or name its encoding"),
        };
        // Files that were joined have a mark each.
        let text = text.map(|text| text.strip_prefix('\u{feff}').map(str::to_owned).unwrap_or(text));
        Ok(Some(Line { number: self.read, text }))
    }

    pub(super) fn next_that_is_not_blank(&mut self) -> Result<Option<Line>, String> {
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
