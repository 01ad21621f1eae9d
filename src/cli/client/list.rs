//! `efface erase --from-file`.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow};
use async_trait::async_trait;
use clap::Args;
use encoding_rs::Encoding;
use indicatif::ProgressBar;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::http::Api;
use crate::{
    cli::{
        Passed,
        terminal::{Draft, Output, plain, quoted, read_bytes, say, spinner},
    },
    model::{
        error::{Code, Error, Result},
        name_of,
        person::identifier::Identifier,
        request::RequestKind,
        text::{self, dates::DateOrder},
        time::{Clock, date},
        words::audience::Audience,
    },
    requests::{
        DeleteRequest,
        erasure::RequestView,
        export::requests::ExportRequest,
        lists::{
            self, Choices, Question, Reading,
            columns::Role,
            outcome::{self, Outcome},
            run::{Depth, Door, Run},
        },
        register::people::Person,
    },
};

const MOST_UNZIPPED_BYTES: u64 = 128 << 20;

#[derive(Args)]
pub struct ListOptions {
    /// Take the requests from a CSV file, an .xlsx workbook or plain lines. Without --yes, this only previews
    #[arg(long, env = "EFFACE_FROM_FILE", value_name = "FILE", conflicts_with_all = ["value", "email", "certificate", "notify", "emit_manifest"])]
    from_file: Option<PathBuf>,
    /// The one column that names the people, by its heading or its number
    #[arg(long, env = "EFFACE_COLUMN", requires = "from_file")]
    column: Option<String>,
    /// What a column holds: subject_id, email, phone, type, status, received, ticket, answered, note or ignore
    #[arg(long, env = "EFFACE_COLUMN_AS", value_name = "COLUMN=ROLE", requires = "from_file", value_parser = column_as)]
    column_as: Vec<(String, Role)>,
    /// dmy or mdy, for dates such as 02/10/2026
    #[arg(long, env = "EFFACE_DATE_ORDER", value_name = "ORDER", requires = "from_file")]
    date_order: Option<DateOrder>,
    /// For a file that is not UTF-8 and has no byte-order mark, such as windows-1252
    #[arg(long, env = "EFFACE_ENCODING", value_name = "NAME", value_parser = text::encoding)]
    encoding: Option<&'static Encoding>,
    /// The sheet of a workbook that has several
    #[arg(long, env = "EFFACE_SHEET", value_name = "NAME", requires = "from_file")]
    sheet: Option<String>,
    /// Within a batch each person is erased once, however often it is run [default: the file's name]
    #[arg(long, env = "EFFACE_BATCH", value_name = "NAME", requires = "from_file")]
    batch: Option<String>,
    /// Save each row's outcome here, as CSV
    #[arg(long, env = "EFFACE_REPORT", value_name = "FILE", requires = "from_file")]
    report: Option<PathBuf>,
}

fn column_as(text: &str) -> Result<(String, Role), String> {
    let (column, role) =
        text.rsplit_once('=').ok_or("write a heading or a number, then =, and what the column holds")?;
    Ok((column.into(), role.parse()?))
}

struct OverHttp<'a> {
    api: &'a Api,
    progress: ProgressBar,
    rows: usize,
}

impl OverHttp<'_> {
    /// A server that cannot be reached ends the list, as one that takes too long does.
    async fn post<T: DeserializeOwned>(&self, route: &str, body: serde_json::Value) -> Result<T> {
        let reply = self.api.post(&["data-requests", route], &body).await;
        reply.map_err(|error| {
            error.downcast::<Error>().unwrap_or_else(|error| Code::RequestTimeout.because(format!("{error:#}")))
        })
    }
}

#[async_trait]
impl Door for OverHttp<'_> {
    async fn person(&self, names: &[Identifier]) -> Result<Person> {
        self.post("match", json!({ "names": names })).await
    }

    async fn erase(&self, request: DeleteRequest) -> Result<RequestView> {
        self.post("delete", json!(request)).await
    }

    async fn export(&self, request: ExportRequest) -> Result<RequestView> {
        self.post("export", json!(request)).await
    }

    fn note_done(&self, rows: usize) {
        self.progress.set_message(format!("Row {rows} of {}", self.rows));
    }
}

fn how_to_answer(question: &Question, reading: &Reading) -> String {
    match question {
        Question::Sheet => format!("Choose one with --sheet: {}.", reading.sheets.join(", ")),
        Question::Column(number, _) => {
            let heading =
                reading.columns.iter().find(|column| column.position + 1 == *number).map(|column| &column.heading);
            let is_unique =
                |heading: &&String| reading.columns.iter().filter(|other| other.heading == **heading).count() == 1;
            let name =
                heading.filter(|heading| !heading.is_empty()).filter(is_unique).cloned().unwrap_or(number.to_string());
            format!(
                "Say what it holds with --column-as {}, where ROLE is subject_id, email, type, status, received, answered, ticket or ignore.",
                quoted(&format!("{name}=ROLE"))
            )
        }
        Question::Names => "Choose the one that names the people with --column.".into(),
        Question::DateOrder(..) => "Give --date-order dmy if the day comes first, or mdy if the month does.".into(),
        Question::Type | Question::Title(_) => "Add a column for the type, or take that text out.".into(),
    }
}

fn show_plan(reading: &Reading) {
    for row in &reading.rows {
        let plan = match &row.plan {
            Ok(ask) => {
                let what =
                    if ask.kind == RequestKind::Delete { "to be erased" } else { "access request, to be entered" };
                ask.received_at.map_or(what.into(), |at| format!("{what}; received on {}", date(at)))
            }
            Err((result, why)) => format!("{}: {why}", result.in_words()),
        };
        eprintln!("Line {}, {}: {}", row.line, plain(&row.value), plain(&plan));
    }
}

impl ListOptions {
    pub fn is_given(&self) -> bool {
        self.from_file.is_some()
    }

    fn read(&self, path: &Path, kind: Option<String>) -> anyhow::Result<Reading> {
        let choices = Choices {
            encoding: self.encoding,
            sheet: self.sheet.clone(),
            column: self.column.clone(),
            kind,
            roles: self.column_as.clone(),
            date_order: self.date_order,
            every_row: Some(RequestKind::Delete),
            is_every_row_assumed: true,
        };
        let reading = lists::read(&read_bytes(path)?, &choices, Clock::system().now(), MOST_UNZIPPED_BYTES);
        let reading = reading.map_err(|error| anyhow!("{}: {}", path.display(), plain(&error)))?;
        reading.notes.iter().for_each(|note| eprintln!("{}", plain(note)));
        for column in &reading.columns {
            eprintln!("Column {}: {}.", plain(&column.label()), column.role.in_words());
        }
        let asked = reading
            .questions
            .iter()
            .map(|question| plain(&format!("{question} {}", how_to_answer(question, &reading))));
        let asked = Vec::from_iter(asked).join("\n");
        anyhow::ensure!(asked.is_empty(), "{}: nothing was done. {asked}", path.display());
        Ok(reading)
    }

    /// `options` are those of every erasure.
    pub async fn run(
        &self,
        api: &Api,
        kind: Option<String>,
        options: DeleteRequest,
        wait: Duration,
        output: &Output,
    ) -> Passed {
        let path = self.from_file.as_deref().context("no list was given")?;
        let (reading, acts) = (self.read(path, kind)?, options.confirm_deletion);
        let is_the_list = |report: &PathBuf| {
            report.canonicalize().is_ok_and(|report| path.canonicalize().is_ok_and(|list| list == report))
        };
        anyhow::ensure!(
            !self.report.as_ref().is_some_and(is_the_list),
            "the report would replace the list: give it another name"
        );
        let report = self.report.as_deref().map(Draft::of).transpose()?;
        if acts {
            show_plan(&reading);
        }
        let batch = self.batch.clone().unwrap_or_else(|| path.file_name().unwrap_or_default().to_string_lossy().into());
        let door = OverHttp { api, progress: spinner(), rows: reading.rows.len() };
        let run = Run::new(&door, if acts { Depth::Act } else { Depth::Preview }, &batch, options);
        let mut rows = run.through(&reading.rows).await;
        let stopped = run.why_stopped();
        door.progress.finish_and_clear();
        if stopped.is_none() {
            follow(api, &mut rows, wait).await;
        }

        if let Some(mut report) = report {
            report.write(&outcome::as_csv(&rows))?;
            report.keep()?;
        }
        for row in rows.iter().filter(|_| !output.is_json()) {
            say!("line {}\t{}\t{}\t{}", row.line, plain(&row.value), name_of(&row.result), plain(&row.message));
        }
        output.print(&json!({ "preview": !acts, "totals": outcome::totals(&rows), "rows": rows }), || {
            format!(
                "{}. {}",
                outcome::totals_in_words(&rows),
                if acts { "" } else { "Nothing was erased: add --yes to erase." }
            )
        });
        match stopped {
            Some(error) => Err(anyhow!(error).context("the list was stopped; running the same command again is safe")),
            None => Ok(rows.iter().all(|row| row.result.is_as_asked())),
        }
    }
}

/// Waits for the erasures to do what they can. One that cannot be followed is reported as it last stood.
async fn follow(api: &Api, rows: &mut [Outcome], wait: Duration) {
    let started = Instant::now();
    for row in rows {
        let Some(request) = row.request.clone() else { continue };
        match api.settled(request, wait.saturating_sub(started.elapsed())).await {
            Ok(request) => row.update(request, Audience::Api),
            Err(error) => return eprintln!("{error:#}"),
        }
    }
}
