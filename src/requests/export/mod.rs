//! A person's data as JSON, CSV or a ZIP. It is streamed as it is read, and never stored.

pub mod amend;
pub mod outlet;
mod render;
pub mod requests;
mod sources;
mod spelling;
mod stores;
mod summary;
mod tables;

use std::{io::Write, sync::Arc};

use bytes::Bytes;
use futures::Stream;
use serde_json::json;
use tokio::sync::{Semaphore, mpsc};
use zip::{
    ZipWriter,
    write::{SimpleFileOptions, StreamWriter},
};

use self::{
    outlet::{Buffer, CHUNK_BYTES, CHUNKS_AHEAD, Outlet},
    render::{Csv, Json, Render},
    requests::Answers,
    sources::Plan,
    summary::Summary,
    tables::TableFiles,
};
use crate::{
    engine::{Engine, Op, jobs::Aborting},
    model::{
        caller::Caller,
        error::{Error, Result},
        evidence::action::Action,
        person::{names::SubjectRef, subject::Profile},
        request::{Format, export::Export},
    },
    people::{elsewhere, remembered},
};

/// Each export holds a few pages in memory.
static AT_ONCE: Semaphore = Semaphore::const_new(16);

fn unwritable(error: impl std::fmt::Display) -> Error {
    Error::internal(format!("cannot write an export: {error}"))
}

/// Whose data is to be exported.
pub struct Whom {
    pub subject_ref: SubjectRef,
    /// The life that a download link was made for. It is empty if the link is for someone who is only in targets.
    pub generation: Option<String>,
    /// What to ask the targets by, if Efface does not hold them. Without it, the names are those kept for the ref.
    pub subject_id: Option<String>,
    /// See `Export::spelling`.
    pub spelling: Option<Bytes>,
    pub answers: Answers,
}

impl Whom {
    pub fn by_id(engine: &Engine, caller: &Caller, id: &str) -> Self {
        Self { subject_id: Some(id.into()), ..Self::by_ref(engine.keys.subject_ref(&caller.scope, id)) }
    }

    pub fn by_ref(subject_ref: SubjectRef) -> Self {
        Self { subject_ref, generation: None, subject_id: None, spelling: None, answers: Answers::Nothing }
    }

    pub fn themselves(engine: &Engine, caller: &Caller, id: &str, format: Format) -> Self {
        Self { answers: Answers::TheirOwnRequest(format), ..Self::by_id(engine, caller, id) }
    }

    pub fn of_request(export: &Export) -> Self {
        Self {
            generation: Some(export.generation.clone()),
            spelling: export.spelling.clone(),
            answers: Answers::Request(export.id.clone()),
            ..Self::by_ref(export.subject_ref.clone())
        }
    }

    /// Their names, if they are only in targets.
    async fn names_elsewhere(&self, engine: &Engine, caller: &Caller) -> Result<Option<Profile>> {
        if self.generation.as_ref().is_some_and(|life| !life.is_empty()) {
            return Ok(None);
        }
        let names = match &self.subject_id {
            Some(id) => Profile { subject_id: id.clone(), identifiers: vec![] },
            None => remembered::recall(engine, &caller.scope, &self.subject_ref).await?,
        };
        Ok(elsewhere::is_only_in_targets(engine, caller, &self.subject_ref, &names).await?.then_some(names))
    }
}

/// Fails at once if the subject cannot be exported. After a later failure the stream ends in an error, and what it
/// gave lacks its ending, so it cannot pass for a whole export.
pub async fn export(
    engine: &Engine,
    caller: &Caller,
    whom: Whom,
    format: Format,
) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
    let place = AT_ONCE.try_acquire().map_err(|_| Error::unavailable("too many exports are running"))?;
    let op = Op::on(caller, &whom.subject_ref).audited(Action::ExportRequested, Action::ExportFailure);
    let names = whom.names_elsewhere(engine, caller).await?;
    let asked = (whom.generation, whom.spelling, names, format);
    let plan = engine.commit(op, asked, |tx, (generation, spelling, names, format)| {
        Box::pin(async move {
            let mut plan = match names.clone().filter(|_| tx.subject.is_none()) {
                Some(names) => Plan::of_targets(tx, names)?,
                None => Plan::new(tx, generation.as_deref())?,
            };
            plan.spellings.extend(spelling::open(tx, &plan.generation, spelling.as_ref())?);
            if plan.subject.is_none() {
                plan.check_still_active().await?;
            }
            tx.done(Action::ExportStarted, json!({ "format": format }))?;
            Ok(plan)
        })
    });
    let plan = Arc::new(plan.await?);
    let (outlet, received) = Outlet::new();
    let writer = Aborting(tokio::spawn({
        let plan = plan.clone();
        async move {
            let written = write(&plan, format, &outlet).await;
            drop(place);
            if let Err(error) = written {
                tracing::warn!(subject_ref = %plan.subject_ref, %error, "an export failed midway");
                outlet.fail(error).await;
            }
        }
    }));
    Ok(futures::stream::try_unfold(Download { plan, answers: whom.answers, received, _writer: writer }, Download::next))
}

/// The end of an export that the client reads from.
struct Download {
    plan: Arc<Plan>,
    answers: Answers,
    received: mpsc::Receiver<Result<Bytes>>,
    /// It stops when the client goes away.
    _writer: Aborting<()>,
}

impl Download {
    /// The writer runs ahead of a slow client, so the subject is looked at again before anything is handed over.
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        let mut ready = Vec::new();
        if self.received.recv_many(&mut ready, CHUNKS_AHEAD).await == 0 {
            // The download is whole in any case, and a request that stays open claims nothing.
            if let Err(error) = requests::note_download(&self.plan.engine, &self.plan, &self.answers).await {
                tracing::warn!(%error, "cannot enter a download in the register");
            }
            return Ok(None);
        }
        let chunks = ready.into_iter().collect::<Result<Vec<Bytes>>>()?;
        self.plan.check_still_active().await?;
        Ok(Some((chunks.concat().into(), self)))
    }
}

async fn write(plan: &Arc<Plan>, format: Format, outlet: &Outlet) -> Result<()> {
    let mut buffer = outlet.buffer.clone();
    match format {
        Format::Json => drop(write_one(plan, Json::default(), &mut buffer, outlet).await?),
        Format::Csv => drop(write_one(plan, Csv, &mut buffer, outlet).await?),
        Format::Zip => {
            let mut zip = ZipWriter::new_stream(buffer);
            let options = SimpleFileOptions::default().last_modified_time(zip::DateTime::default());
            zip.start_file("data.json", options.large_file(true)).map_err(unwritable)?;
            let summary = write_one(plan, Json::default(), &mut zip, outlet).await?;
            zip.start_file("data.csv", options.large_file(true)).map_err(unwritable)?;
            write_one(plan, Csv, &mut zip, outlet).await?;
            if summary.has_tables {
                write_tables(plan, &mut zip, options.large_file(true), outlet).await?;
            }
            zip.start_file("summary.html", options).map_err(unwritable)?;
            zip.write_all(summary.page(plan)?.as_bytes()).map_err(unwritable)?;
            zip.finish().map_err(unwritable)?;
        }
    }
    outlet.send(1).await
}

async fn write_tables(
    plan: &Arc<Plan>,
    zip: &mut ZipWriter<StreamWriter<Buffer>>,
    options: SimpleFileOptions,
    outlet: &Outlet,
) -> Result<()> {
    let (mut rows, mut files) = (sources::read_databases(plan), TableFiles::default());
    while let Some(row) = rows.next().await? {
        let Some((target, row)) = row.name.zip(row.cells) else { continue };
        if let Some(name) = files.next_file(&target, &row) {
            zip.start_file(name, options).map_err(unwritable)?;
            zip.write_all(&tables::heading(&row)).map_err(unwritable)?;
        }
        zip.write_all(&tables::line(&row)).map_err(unwritable)?;
        outlet.send(CHUNK_BYTES).await?;
    }
    Ok(())
}

async fn write_one(
    plan: &Arc<Plan>,
    mut render: impl Render,
    out: &mut (impl Write + Send),
    outlet: &Outlet,
) -> Result<Summary> {
    let mut summary = Summary::default();
    render.begin(out, plan).map_err(unwritable)?;
    for (section, mut rows) in sources::read(plan) {
        render.section(out, section).map_err(unwritable)?;
        summary.counts.entry(section).or_default();
        while let Some(row) = rows.next().await? {
            summary.note(section, &row);
            render.row(out, section, &row).map_err(unwritable)?;
            outlet.send(CHUNK_BYTES).await?;
        }
    }
    plan.finish(&summary.counts).await?;
    render.end(out, plan, &summary.counts).map_err(unwritable)?;
    Ok(summary)
}
