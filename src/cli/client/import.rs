//! `efface import`: it reads files itself, and sends them to the API a window at a time.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{anyhow, bail};
use clap::Args;
use encoding_rs::Encoding;
use indicatif::ProgressBar;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::{sync::mpsc, time::Instant};

use super::{
    http::{Api, Connection, code_of},
    import_sources::{Source, with_unseen_names},
};
use crate::{
    cli::{
        Passed,
        terminal::{Output, bar, plain},
    },
    engine::keys::ulid,
    model::{
        count,
        error::{Code, to_json},
        text::{self, dates::DateOrder},
        time::Clock,
    },
    records::import::{
        Summary, Window,
        file::{Field, Layout, Reader},
    },
};

/// For so long a window is sent again, once the API has taken one.
const PATIENCE: Duration = Duration::from_secs(600);
/// Of each list in `--output json`. Standard error has them all.
const MOST_LISTED: usize = 10_000;

#[derive(Args)]
pub struct Import {
    /// JSON Lines or CSV, perhaps gzipped; the folder of a DynamoDB export; or - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Store nothing, and count what would become of the rows
    #[arg(long, env = "EFFACE_DRY_RUN")]
    dry_run: bool,
    /// Take a field from another column or attribute, such as subject_id=pk or email=mail. value=* is the whole row
    #[arg(long, env = "EFFACE_MAP", value_name = "FIELD=NAME", value_delimiter = ',', value_parser = mapping)]
    map: Vec<(Field, String)>,
    /// A column or attribute to leave out. * is all that no field takes
    #[arg(long, env = "EFFACE_IGNORE", value_name = "NAME", value_delimiter = ',')]
    ignore: Vec<String>,
    /// The purpose of rows that have none
    #[arg(long, env = "EFFACE_IMPORT_PURPOSE")]
    purpose: Option<String>,
    /// The record key of rows that have none, for a table with one row for each person
    #[arg(long, env = "EFFACE_RECORD_KEY", value_name = "KEY")]
    record_key: Option<String>,
    /// Take this off the start of each subject id, such as USER#. A row without it fails
    #[arg(long, env = "EFFACE_SUBJECT_PREFIX", value_name = "TEXT")]
    subject_prefix: Option<String>,
    /// Take a CSV value for text even if it reads as JSON, as 42 and true do
    #[arg(long, env = "EFFACE_TEXT_VALUES")]
    text_values: bool,
    /// dmy or mdy, for dates such as 02/10/2026
    #[arg(long, env = "EFFACE_DATE_ORDER", value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// For a file that is not UTF-8 and has no byte-order mark, such as windows-1252
    #[arg(long, env = "EFFACE_ENCODING", value_name = "NAME", value_parser = text::encoding)]
    encoding: Option<&'static Encoding>,
    /// Also print the line of each row that is left out
    #[arg(long, env = "EFFACE_LIST_LEFT_OUT")]
    list_left_out: bool,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    output: Output,
}

fn mapping(text: &str) -> Result<(Field, String), &'static str> {
    let (field, name) = text.split_once('=').ok_or("write FIELD=NAME, such as subject_id=pk")?;
    let fields = "the fields are subject_id, record_key, purpose, value, created_at, updated_at, residency, identifiers, email, phone and identifiers.TYPE";
    Ok((Field::named(field).ok_or(fields)?, name.trim().into()))
}

/// One run of the command.
struct Run<'a> {
    options: &'a Import,
    api: Api,
    /// Every event of the run has it.
    request_id: String,
    progress: ProgressBar,
    total: Summary,
    problems: Vec<Value>,
    warnings: Vec<Value>,
    left_out: Vec<Value>,
    has_reached_the_api: bool,
    has_sent_again: bool,
}

impl Import {
    pub async fn run(self) -> Passed {
        let api = self.connection.open()?;
        let files = self.files.iter().map(|path| Source::all_at(path)).collect::<anyhow::Result<Vec<_>>>()?.concat();
        let layout = with_unseen_names(self.layout(), &files)?;
        let bytes: Option<u64> = files.iter().map(|file| file.bytes).sum();
        let template = if bytes.is_some() { "{wide_bar} {percent}%, {msg}, {eta} left" } else { "{spinner} {msg}" };
        let mut run = Run {
            options: &self,
            api,
            request_id: format!("import-{}", ulid(Clock::system().now())),
            progress: bar(bytes, template).with_message("0 rows"),
            total: Summary { dry_run: self.dry_run, ..Summary::default() },
            problems: vec![],
            warnings: vec![],
            left_out: vec![],
            has_reached_the_api: false,
            has_sent_again: false,
        };
        let mut outcome = Ok(());
        for file in &files {
            outcome = run.file(file, layout.clone()).await;
            if outcome.is_err() {
                break;
            }
        }
        run.progress.finish_and_clear();
        if outcome.is_ok() || run.total.rows > 0 {
            run.print(outcome.is_ok());
        }
        outcome?;
        if run.total.rows == 0 {
            bail!("there is no row to import");
        }
        Ok(run.total.failed == 0)
    }

    fn layout(&self) -> Layout {
        Layout {
            mapping: self.map.clone(),
            purpose: self.purpose.clone(),
            record_key: self.record_key.clone(),
            subject_prefix: self.subject_prefix.clone(),
            ignored: self.ignore.clone(),
            has_text_values: self.text_values,
            date_order: self.date_order,
            encoding: self.encoding,
            ..Layout::default()
        }
    }
}

impl Run<'_> {
    async fn file(&mut self, file: &Source, layout: Layout) -> anyhow::Result<()> {
        let (source, path, rows_before) = (self.progress.wrap_read(file.open()?), &file.path, self.total.rows);
        let (sender, mut windows) = mpsc::channel(1);
        std::thread::spawn(move || Reader::send_windows(source, layout, &sender));
        while let Some(window) = windows.recv().await {
            let Window { rows, bad_rows } = window.map_err(|why| anyhow!("{}: {why}", path.display()))?;
            let mut summary = Summary::default();
            if let Some(first) = rows.first() {
                let body = String::from_iter(rows.iter().map(|row| to_json(row) + "\n"));
                let stopped =
                    || format!("stopped at line {} of {}; the same command goes on safely", first.line, path.display());
                summary = match self.send(body.into()).await {
                    Err(error) if self.has_reached_the_api => return Err(error.context(stopped())),
                    sent => sent?,
                };
                // The API has counted the lines of what it was sent.
                let lines = summary.problems.iter_mut().chain(&mut summary.warnings).map(|note| &mut note.line);
                for line in lines.chain(summary.left_out.iter_mut().map(|row| &mut row.line)) {
                    *line = rows.get(line.wrapping_sub(1) as usize).map_or(0, |row| row.line);
                }
            }
            bad_rows.into_iter().for_each(|note| summary.fail(note));
            self.report(path, summary);
        }
        file.check_is_whole(self.total.rows - rows_before)
    }

    async fn send(&mut self, body: bytes::Bytes) -> anyhow::Result<Summary> {
        let (started, mut wait) = (Instant::now(), Duration::from_millis(500));
        loop {
            let request = self.api.request(Method::POST, &["imports"]).query(&[("dry_run", self.options.dry_run)]);
            let error = match self.api.json(request.header("x-request-id", &self.request_id).body(body.clone())).await {
                Ok(summary) => {
                    self.has_reached_the_api = true;
                    return Ok(summary);
                }
                Err(error) => error,
            };
            let may_pass = code_of(&error).map_or(self.has_reached_the_api, |code| code == Code::Unavailable);
            if !may_pass || started.elapsed() > PATIENCE {
                return Err(error);
            }
            self.progress.suspend(|| eprintln!("efface: trying again: {error}"));
            self.has_sent_again = true;
            tokio::time::sleep(wait).await;
            wait = (2 * wait).min(Duration::from_secs(30));
        }
    }

    fn report(&mut self, path: &Path, mut summary: Summary) {
        summary.sort();
        let file = path.display().to_string();
        let mut lines = Vec::new();
        for note in summary.problems.drain(..) {
            lines.push((note.line, note.message.clone()));
            self.problems.push(json!({ "file": file, "line": note.line, "message": note.message }));
        }
        for note in summary.warnings.drain(..) {
            lines.push((note.line, format!("warning: {}", note.message)));
            self.warnings.push(json!({ "file": file, "line": note.line, "message": note.message }));
        }
        for row in summary.left_out.drain(..) {
            lines
                .extend(self.options.list_left_out.then(|| (row.line, format!("left out: {}", row.reason.in_words()))));
            self.left_out.push(json!({ "file": file, "line": row.line, "reason": row.reason }));
        }
        [&mut self.problems, &mut self.warnings, &mut self.left_out]
            .into_iter()
            .for_each(|list| list.truncate(MOST_LISTED));
        lines.sort();
        self.progress.suspend(|| lines.iter().for_each(|(line, what)| eprintln!("{file}:{line}: {}", plain(what))));
        self.total.add(summary);
        self.progress.set_message(count(self.total.rows, "row"));
    }

    fn print(&self, is_whole: bool) {
        let mut result = json!(self.total);
        result["problems"] = self.problems.as_slice().into();
        result["warnings"] = self.warnings.as_slice().into();
        result["left_out"] = self.left_out.as_slice().into();
        result["complete"] = is_whole.into();
        self.options.output.print(&result, || {
            let mut words = self.total.in_words();
            if self.has_sent_again && self.total.unchanged > 0 {
                words += "\nSome rows were sent twice, so this run may have imported some of those that count as already there.";
            }
            if !self.left_out.is_empty() && !self.options.list_left_out {
                words += "\n--list-left-out prints the line of each row that is left out.";
            }
            words
        });
    }
}
