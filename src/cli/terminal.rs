//! What commands print and read: results on standard output, and progress and logs on standard error.

use std::{
    io::{IsTerminal, Read, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, bail};
use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

use crate::model::text;

const MOST_FILE_BYTES: u64 = 64 << 20;

/// As `println!`, but a reader that has gone away is no reason to stop halfway through an erasure.
macro_rules! say {
    ($($text:tt)*) => {{
        let _ = std::io::Write::write_fmt(&mut std::io::stdout(), format_args!("{}\n", format_args!($($text)*)));
    }};
}
pub(super) use say;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Style {
    Text,
    Json,
}

#[derive(Args)]
pub struct Output {
    /// How to print the result
    #[arg(long, short, global = true, env = "EFFACE_OUTPUT", default_value = "text")]
    output: Style,
}

impl From<Style> for Output {
    fn from(output: Style) -> Self {
        Self { output }
    }
}

impl Output {
    pub fn is_json(&self) -> bool {
        self.output == Style::Json
    }

    pub fn print(&self, result: &impl serde::Serialize, in_words: impl FnOnce() -> String) {
        match self.output {
            Style::Json => say!("{:#}", serde_json::json!(result)),
            Style::Text => say!("{}", in_words().trim_end()),
        }
    }
}

/// Only Efface's own events are ever logged. Its libraries can log what they send.
pub fn start_logging(style: Style, level: Level, access: bool) {
    let filter = Targets::new().with_target("efface", level);
    let filter = if access { filter } else { filter.with_target("efface::access", Level::WARN) };
    let (logs, layer) = (tracing_subscriber::registry().with(filter), tracing_subscriber::fmt::layer());
    let layer = layer.with_writer(std::io::stderr);
    match style {
        Style::Json => logs.with(layer.json().flatten_event(true).with_span_list(false)).init(),
        Style::Text => logs.with(layer.with_target(false).with_ansi(std::io::stderr().is_terminal())).init(),
    }
}

/// It is drawn only on a terminal.
pub fn spinner() -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_finish(indicatif::ProgressFinish::AndClear);
    spinner.set_style(ProgressStyle::default_spinner());
    spinner.enable_steady_tick(Duration::from_millis(120));
    spinner
}

/// It too is drawn only on a terminal.
pub fn bar(length: Option<u64>, template: &str) -> ProgressBar {
    let bar = spinner();
    length.iter().for_each(|length| bar.set_length(*length));
    bar.with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// DynamoDB's count of a table's rows can be six hours old.
pub fn bar_of_rows(estimate: Option<u64>) -> ProgressBar {
    match estimate.filter(|rows| *rows > 0) {
        Some(rows) => bar(Some(rows), "{wide_bar} {human_pos} of about {human_len} rows, {eta} left"),
        None => bar(None, "{spinner} {human_pos} rows"),
    }
}

/// `-` is standard input.
pub fn read_bytes(path: &Path) -> anyhow::Result<Vec<u8>> {
    let read = || {
        let source: Box<dyn Read> =
            if path == "-" { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(path)?) };
        let mut bytes = Vec::new();
        if source.take(MOST_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MOST_FILE_BYTES {
            bail!("it is over 64 MiB: split it");
        }
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

pub fn read_text(path: &Path) -> anyhow::Result<String> {
    text::decode(&read_bytes(path)?).map_err(|error| anyhow!("{}: {error}", path.display()))
}

/// Text from a file or a server, made unable to move the cursor.
pub fn plain(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// One word for a shell.
pub fn quoted(text: &str) -> String {
    let bare = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "/._-:=".contains(c));
    if bare { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// A file that only its owner can read, and that goes away unless it is kept.
pub struct Draft {
    file: tempfile::NamedTempFile,
    path: PathBuf,
}

impl Draft {
    /// Keeping it replaces what has that name, so that must be a plain file or nothing. A link is followed.
    pub fn of(path: &Path) -> anyhow::Result<Self> {
        let is_there = path.symlink_metadata().is_ok();
        if is_there && !path.is_file() {
            bail!("cannot write {}: it is a folder, a pipe or a device, and not a plain file", path.display());
        }
        let whole = if is_there { path.canonicalize()? } else { std::path::absolute(path)? };
        let file = tempfile::NamedTempFile::new_in(whole.parent().unwrap_or(&whole));
        Ok(Self {
            file: file.map_err(|error| anyhow!("cannot write {}: {}", path.display(), error.kind()))?,
            path: whole,
        })
    }

    pub fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.file.write_all(bytes).with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub fn keep(self) -> anyhow::Result<()> {
        self.file.persist(&self.path).map(drop).with_context(|| format!("cannot write {}", self.path.display()))
    }
}
