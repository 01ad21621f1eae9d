//! Export requests. One is complete as soon as it is made: its link starts the export when it is followed.

use std::time::Duration;

use async_trait::async_trait;
use serde_json::json;

use crate::{
    engine::{Engine, Op, Tx, jobs::Job},
    erasure::{self, RequestKind, RequestView},
    identity::{elsewhere, remembered},
    keys::ulid,
    model::{
        action::Action,
        caller::Caller,
        condition::{Cause, Condition, ConditionKind},
        error::{Code, Result},
        evidence::DownloadLink,
        identifier::Identifier,
        request::{Export, Format, Phase},
        time::{HOUR, rfc3339},
    },
    notices::{self, Letter},
    records::lookups::{self, Person},
    store::control::{Doc, Document},
};

impl Document for Export {
    const KIND: &'static str = "export";
}

/// Its only work is to go when request retention ends.
#[async_trait]
impl Job for Export {
    const POLL: Duration = Duration::from_secs(600);

    async fn step(engine: &Engine, job: Doc<Self>) -> Result<()> {
        engine.write(&[job.delete()]).await.map(drop)
    }
}

/// `origin` is what the link starts with, unless the installation has a public URL.
pub fn view(engine: &Engine, export: &Export, origin: Option<&str>) -> RequestView {
    let expires_at = export.created_at + HOUR;
    let link = DownloadLink { scope: export.caller.scope.clone(), request_id: export.id.clone(), expires_at };
    let url = origin.map(|origin| {
        let origin = engine.settings.public_url.as_deref().unwrap_or(origin).trim_end_matches('/');
        format!("{origin}/downloads/{}", engine.keys.sign(&link, export.created_at))
    });
    let message = format!("The export can be downloaded until {}.", rfc3339(expires_at));
    RequestView {
        phase: Some(Phase::Completed),
        format: Some(export.format),
        download_url: url,
        download_expires_at: Some(expires_at),
        conditions: [ConditionKind::Ready, ConditionKind::Complete]
            .map(|kind| Condition::holds(kind, Cause::LinkIssued, &message))
            .into(),
        ..RequestView::new(&export.id, RequestKind::Export, &export.subject_ref, export.created_at)
    }
}

pub async fn create(
    engine: &Engine,
    caller: &Caller,
    name: &Identifier,
    format: Format,
    email: Option<String>,
) -> Result<Export> {
    email.as_deref().map_or(Ok(()), notices::check_address)?;
    let named = elsewhere::resolve_for(engine, caller, name, &[]).await?;
    let subject_ref = named.whom.subject_ref.clone();
    let person = if named.is_only_in_targets(engine, caller).await? {
        if erasure::is_being_erased(engine, &caller.scope, &subject_ref, engine.now()).await? {
            return Err(Code::ReadSuppressedTombstone.because("this subject is being erased"));
        }
        remembered::keep(engine, &caller.scope, &subject_ref, &named.names, HOUR).await?;
        None
    } else {
        Some(lookups::person(named.whom)?)
    };
    let op = Op::on(caller, &subject_ref).audited(Action::ExportLinkRequested, Action::ExportFailure).alone();
    let export = engine
        .commit(op, (person, format, email), |tx, (person, format, email)| {
            Box::pin(async { create_in(tx, person.as_ref(), *format, email.as_deref()) })
        })
        .await?;
    engine.wake_workers();
    Ok(export)
}

/// There is no `person` for someone who is only in targets.
fn create_in(tx: &mut Tx, person: Option<&Person>, format: Format, email: Option<&str>) -> Result<Export> {
    let (engine, id) = (tx.engine.clone(), ulid(tx.now).to_string());
    let generation =
        person.map(|person| person.active(tx)).transpose()?.map(|life| life.id.clone()).unwrap_or_default();
    let export = Export {
        id: id.clone(),
        caller: tx.caller().clone(),
        subject_ref: tx.subject_ref().clone(),
        generation,
        format,
        created_at: tx.now,
    };
    tx.save(&Doc::new(tx.scope(), &id, export.clone()).due(engine.settings.request_retention.after(tx.now)));
    // A stored notice must not be a way to the data, so neither kind carries the link.
    let letter = email.filter(|email| notices::keep_address(tx, &id, email)).map(|_| Letter {
        subject: "Your data export is ready".into(),
        text: format!(
            "Export request {id} is ready. Download it where you asked for it, before {}.\n",
            rfc3339(tx.now + HOUR)
        ),
        certificate: None,
    });
    notices::request_completed(tx, &id, &view(&engine, &export, None), letter);
    tx.done(Action::ExportLinkIssued, json!({ "request": id, "format": format }))?;
    Ok(export)
}

/// The request that a link was made for, while the link lasts.
pub async fn follow(engine: &Engine, token: &str) -> Result<Export> {
    let link: DownloadLink =
        engine.keys.jwks().verify(token).map_err(|_| Code::NotFound.because("this is not a download link"))?;
    let export =
        engine.settled_doc::<Export>(&link.scope, &link.request_id).await?.filter(|_| engine.now() < link.expires_at);
    export.map(|doc| doc.body).ok_or_else(|| Code::LinkExpired.because("this link has expired: ask for a new export"))
}
