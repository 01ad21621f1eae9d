//! Uploading a request log. The file is never stored: each page carries it to the next in a hidden field.

use std::time::{Duration, Instant};

use askama::Template;
use async_trait::async_trait;
use base64::prelude::*;
use tokio::sync::Semaphore;

use super::{
    Frame, Page, forms, render,
    session::{Upload, Uploaded, Visitor},
    words,
};
use crate::{
    doors::{
        api::{
            extract::Session,
            reply::{CSV, attachment},
        },
        auth::limits,
    },
    model::{
        caller::Permission::{Erase, Export},
        count,
        error::{Error, Result},
        name_of,
        person::identifier::Identifier,
        request::{Mode, RequestKind},
        text::{self, clip},
        words::audience::Audience,
    },
    requests::{
        self, DeleteRequest,
        erasure::RequestView,
        export::{self, requests::ExportRequest},
        lists::{
            self, Choices, Question, Reading,
            columns::Role,
            outcome::{self, Ending, Outcome},
            run::{Depth, Door, Run},
        },
        register::people::{self, Person},
    },
};

const MOST_FILE_BYTES: usize = 2 << 20;
const MOST_UNZIPPED_BYTES: u64 = 16 << 20;
const MOST_ROWS: usize = 5000;
const MOST_OPEN_ROWS: usize = 500;
/// A reply has to start within 30 s.
const TIME_FOR_A_PAGE: Duration = Duration::from_secs(22);
/// What a spreadsheet's plain "CSV" is saved in, by the language of the computer.
const ENCODINGS: [(&str, &str); 11] = [
    ("windows-1252", "Western European"),
    ("windows-1250", "Central European"),
    ("windows-1257", "Baltic"),
    ("windows-1251", "Cyrillic"),
    ("windows-1253", "Greek"),
    ("windows-1254", "Turkish"),
    ("macintosh", "Mac"),
    ("shift_jis", "Japanese"),
    ("euc-kr", "Korean"),
    ("gbk", "Simplified Chinese"),
    ("big5", "Traditional Chinese"),
];
static READ_AT_ONCE: Semaphore = Semaphore::const_new(2);

#[async_trait]
impl Door for Session {
    fn audience(&self) -> Audience {
        Audience::Console
    }

    async fn person(&self, names: &[Identifier]) -> Result<Person> {
        people::person(self.engine(), &self.viewer().await?, names).await
    }

    async fn erase(&self, request: DeleteRequest) -> Result<RequestView> {
        let caller = self.needs(Erase, None).await?;
        limits::count_service(self.engine(), &caller).await?;
        requests::erase(self.engine(), &caller, request).await
    }

    async fn export(&self, request: ExportRequest) -> Result<RequestView> {
        let (engine, caller) = (self.engine(), self.needs(Export, None).await?);
        limits::count_service(engine, &caller).await?;
        Ok(export::requests::view(engine, &export::requests::create(engine, &caller, request).await?, None))
    }
}

/// A file, and what has been said about it so far.
struct List {
    name: String,
    bytes: Vec<u8>,
    /// As fields of a form.
    answers: Vec<(String, String)>,
}

impl List {
    fn of(upload: &Upload) -> Result<Self> {
        let (name, bytes) = match &upload.file {
            Some((name, bytes)) => (name.clone(), bytes.to_vec()),
            None => (upload.text("name").into(), BASE64_STANDARD.decode(upload.text("content")).unwrap_or_default()),
        };
        if bytes.len() > MOST_FILE_BYTES {
            return Err(Error::invalid("the file is over 2 MiB: split it, or use `efface erase --from-file`"));
        }
        let is_an_answer = |field: &str| {
            field.starts_with("column-")
                || ["encoding", "sheet", "date_order", "every_row", "mode", "grace", "batch"].contains(&field)
        };
        let answers = upload.fields.iter().filter(|(field, value)| is_an_answer(field) && !value.is_empty());
        let name = clip(&name, 200).replace(char::is_control, " ");
        Ok(Self { name, bytes, answers: answers.map(|(field, value)| (field.clone(), value.clone())).collect() })
    }

    fn answer(&self, field: &str) -> &str {
        self.answers.iter().find(|(known, _)| known == field).map_or("", |(_, value)| value)
    }

    fn batch(&self) -> String {
        forms::filled(self.answer("batch")).unwrap_or_else(|| self.name.clone())
    }

    fn content(&self) -> String {
        BASE64_STANDARD.encode(&self.bytes)
    }

    async fn read(&self, session: &Session) -> Result<Reading> {
        let role =
            |(field, role): &(String, String)| Some((field.strip_prefix("column-")?.to_owned(), role.parse().ok()?));
        let choices = Choices {
            encoding: text::encoding(self.answer("encoding")).ok(),
            sheet: Some(self.answer("sheet").to_owned()).filter(|sheet| !sheet.is_empty()),
            roles: self.answers.iter().filter_map(role).collect(),
            date_order: self.answer("date_order").parse().ok(),
            every_row: self.answer("every_row").parse().ok(),
            ..Choices::default()
        };
        let (bytes, now, _place) = (self.bytes.clone(), session.engine().now(), READ_AT_ONCE.acquire().await);
        let reading =
            tokio::task::spawn_blocking(move || lists::read(&bytes, &choices, now, MOST_UNZIPPED_BYTES)).await;
        let reading = reading.unwrap_or_else(|_| Err("it is damaged: save it again".into()));
        let reading = reading.map_err(|why| Error::invalid(format!("the file cannot be used: {why}")))?;
        if reading.rows.len() > MOST_ROWS || reading.rows.iter().filter(|row| row.plan.is_ok()).count() > MOST_OPEN_ROWS
        {
            return Err(Error::invalid(format!(
                "the console takes {MOST_ROWS} rows, of which {MOST_OPEN_ROWS} may be open: split the file, or use `efface erase --from-file`"
            )));
        }
        Ok(reading)
    }
}

fn run<'a>(session: &'a Session, depth: Depth, batch: &'a str, options: DeleteRequest) -> Run<'a> {
    let mut run = Run::new(session, depth, batch, options);
    run.ends_at = Some(Instant::now() + TIME_FOR_A_PAGE);
    run
}

fn usual_options() -> DeleteRequest {
    DeleteRequest::preview_of(Identifier::new(Identifier::SUBJECT_ID, ""))
}

#[derive(Template)]
#[template(path = "console/upload.html")]
struct UploadPage {
    frame: Frame,
    trouble: Option<String>,
}

pub async fn ask(visitor: Visitor) -> Page {
    visitor.session.needs(Erase, None).await?;
    render(&UploadPage { frame: visitor.frame("Upload a log").await?, trouble: None })
}

#[derive(Template)]
#[template(path = "console/list_plan.html")]
struct PlanPage {
    frame: Frame,
    list: List,
    reading: Reading,
    rows: Vec<Outcome>,
    /// Of the plan that `rows` show. The form sends it back, and no other plan is carried out.
    fingerprint: String,
    /// The plan that was to be carried out was no longer the one on the page.
    has_changed: bool,
    modes: Vec<Mode>,
}

impl PlanPage {
    async fn new(
        visitor: &Visitor,
        list: List,
        reading: Reading,
        rows: Vec<Outcome>,
        fingerprint: String,
    ) -> Result<Self> {
        let frame = visitor.frame("How the log was read").await?;
        let modes = forms::modes(visitor.session.engine());
        Ok(Self { frame, list, reading, rows, fingerprint, has_changed: false, modes })
    }

    fn planned(&self, kind: RequestKind) -> usize {
        self.rows.iter().filter(|row| row.result == Ending::Previewed && row.kind == Some(kind)).count()
    }

    fn in_words(&self, kind: RequestKind) -> String {
        count(self.planned(kind) as u64, if kind == RequestKind::Delete { "erasure" } else { "access request" })
    }

    fn has(&self, role: Role) -> bool {
        self.reading.columns.iter().any(|column| column.role == role)
    }
}

pub async fn plan(Uploaded(visitor, upload): Uploaded) -> Page {
    let session = &visitor.session;
    session.needs(Erase, None).await?;
    let read = async {
        let list = List::of(&upload)?;
        Ok::<_, Error>((list.read(session).await?, list))
    };
    let (reading, list) = match read.await {
        Ok(read) => read,
        Err(error) => {
            return render(&UploadPage {
                frame: visitor.frame("Upload a log").await?,
                trouble: Some(words::sentence(&error.message)),
            });
        }
    };
    let batch = list.batch();
    let run = run(session, Depth::Plan, &batch, usual_options());
    let plan = run.plan(&reading.rows).await;
    let fingerprint = plan.fingerprint();
    let rows = run.follow(plan).await;
    render(&PlanPage::new(&visitor, list, reading, rows, fingerprint).await?)
}

#[derive(Template)]
#[template(path = "console/list_result.html")]
struct ResultPage {
    frame: Frame,
    name: String,
    totals: String,
    rows: Vec<Outcome>,
    /// In base64.
    report: String,
}

pub async fn carry_out(Uploaded(visitor, upload): Uploaded) -> Page {
    let session = &visitor.session;
    session.needs(Erase, None).await?;
    let list = List::of(&upload)?;
    let reading = list.read(session).await?;
    let mode = forms::filled(list.answer("mode")).map(|mode| mode.parse()).transpose().map_err(Error::invalid)?;
    let options = DeleteRequest { mode, grace_period: forms::grace(list.answer("grace"))?, ..usual_options() };
    let batch = list.batch();
    let mut run = run(session, Depth::Act, &batch, options);
    let plan = run.plan(&reading.rows).await;
    let fingerprint = plan.fingerprint();
    if !reading.questions.is_empty() || fingerprint != upload.text("plan") {
        run.depth = Depth::Plan;
        let rows = run.follow(plan).await;
        let page = PlanPage::new(&visitor, list, reading, rows, fingerprint).await?;
        return render(&PlanPage { has_changed: true, ..page });
    }
    let rows = run.follow(plan).await;
    render(&ResultPage {
        frame: visitor.frame("What became of each row").await?,
        name: list.name,
        totals: outcome::totals_in_words(&rows),
        report: BASE64_STANDARD.encode(outcome::as_csv(&rows)),
        rows,
    })
}

pub async fn report(Uploaded(_, upload): Uploaded) -> Page {
    let report = BASE64_STANDARD.decode(upload.text("report")).map_err(|_| Error::invalid("the report is damaged"))?;
    Ok(attachment("outcomes.csv", CSV, report))
}
