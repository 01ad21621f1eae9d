//! An access request's page, and answering it.

use askama::Template;

use super::{
    Frame, Page,
    people::ExportForm,
    render,
    requests::{Change, Sidelines},
    session::{Posted, Visitor},
    words,
};
use crate::{
    doors::api::{extract::Path, reply},
    model::{caller::Caller, error::Result, person::identifier::Identifier, request::export::Export},
    records::lookups,
    requests::{
        Found,
        erasure::{self, RequestView},
        export::{self, Whom, amend},
    },
};

#[derive(Template)]
#[template(path = "console/access.html")]
struct AccessPage {
    frame: Frame,
    request: RequestView,
    export: Export,
    /// The life that it was made for is still in use.
    can_download: bool,
    /// Whoever sends an export should see whose it is.
    name: Option<String>,
    side: Sidelines,
}

pub async fn show(visitor: &Visitor, caller: &Caller, export: Export) -> Page {
    let engine = visitor.session.engine();
    let can_download = export::amend::can_be_downloaded(engine, &export).await?;
    let mut name = None;
    if can_download && !export.generation.is_empty() && export.answer.is_none() {
        let subject = Identifier::new(Identifier::SUBJECT_REF, export.subject_ref.as_str());
        name = lookups::lookup(engine, caller, &subject).await.ok().map(|found| found.subject_id);
    }
    render(&AccessPage {
        frame: visitor.frame("Access request").await?,
        request: export::requests::view(engine, &export, None),
        side: Sidelines::of(engine, &export.caller, &Found::Export(export.clone().into())).await?,
        export,
        can_download,
        name,
    })
}

pub async fn change(visitor: &Visitor, caller: &Caller, export: &Export, form: Change) -> Result<()> {
    let change = match form {
        Change { close: true, note, .. } => amend::Change::Close { note },
        Change { reference, extension_reason, .. } => amend::Change::Particulars { reference, extension_reason },
    };
    amend::amend(visitor.session.engine(), caller, export, change).await.map(drop)
}

pub async fn download(Path(id): Path<String>, Posted(visitor, form): Posted<ExportForm>) -> Page {
    let (caller, Found::Export(export)) = visitor.session.request(&id).await? else {
        return Err(erasure::no_request().into());
    };
    let engine = visitor.session.engine();
    amend::check_downloadable(engine, &export).await?;
    Ok(reply::download(engine, &caller, Whom::of_request(&export), form.format).await?)
}
