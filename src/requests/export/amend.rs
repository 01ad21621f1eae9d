//! What can be changed about an access request once it exists.

use serde_json::json;

use super::requests::writes;
use crate::{
    engine::{Engine, Op, Tx},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::action::Action,
        person::subject::Profile,
        request::{
            Format,
            export::{Answer, Export},
        },
        time::HOUR,
    },
    people::remembered,
    requests::erasure::{self, notes},
};

const MOST_NOTE_BYTES: usize = 1000;

#[derive(Debug, Clone)]
pub enum Change {
    /// What is None stays as it is.
    Particulars { reference: Option<String>, extension_reason: Option<String> },
    /// Makes a new link, which gives this caller's view of the data.
    Renew(Option<Format>),
    /// It was answered in another way than by a download.
    Close { note: String },
}

/// Whether the person whom it was made for is still there. The download itself looks again.
pub async fn can_be_downloaded(engine: &Engine, export: &Export) -> Result<bool> {
    let (scope, subject_ref) = (&export.caller.scope, &export.subject_ref);
    match engine.store.settled_subject(subject_ref).await? {
        _ if export.found_nobody => Ok(false),
        Some(subject) => Ok(subject.active().is_some_and(|life| life.id == export.generation)),
        None => Ok(export.generation.is_empty()
            && !remembered::recall(engine, scope, subject_ref).await?.is_empty()
            && !erasure::is_being_erased(engine, scope, subject_ref, export.created_at).await?),
    }
}

pub async fn check_downloadable(engine: &Engine, export: &Export) -> Result<()> {
    if can_be_downloaded(engine, export).await? {
        return Ok(());
    }
    Err(Code::SubjectNotFound.because(
        "there is nothing to download: the person was not found, has been erased or is being erased, or Efface no longer has their name. Close this request with a note",
    ))
}

pub async fn amend(engine: &Engine, caller: &Caller, export: &Export, change: Change) -> Result<Export> {
    let names = remembered::recall(engine, &caller.scope, &export.subject_ref).await?;
    if matches!(change, Change::Renew(_)) {
        check_downloadable(engine, export).await?;
        if export.generation.is_empty() {
            remembered::keep(engine, &caller.scope, &export.subject_ref, &names, HOUR).await?;
        }
    }
    let op = Op::on(caller, &export.subject_ref).audited(Action::ExportChangeRequested, Action::ExportFailure).alone();
    let args = (export.id.clone(), change, names);
    engine.commit(op, args, |tx, (id, change, names)| Box::pin(amend_in(tx, id, change, names))).await
}

async fn amend_in(tx: &mut Tx, id: &str, change: &Change, remembered: &Profile) -> Result<Export> {
    let engine = tx.engine.clone();
    let mut request = engine.settled_doc::<Export>(tx.scope(), id).await?.ok_or_else(erasure::no_request)?;
    let export = &mut request.body;
    let before = export.entry();
    let mut names = notes::names_in_row(tx)?;
    names.merge(remembered.clone());
    let action = match change {
        Change::Particulars { reference, extension_reason } => {
            if let Some(reference) = reference {
                export.reference = notes::reference(&names, Some(reference))?;
            }
            if let Some(new) = notes::extension(tx, extension_reason.as_deref().unwrap_or_default(), &names).await? {
                if !before.is_open() {
                    return Err(Error::invalid("this request is no longer open, so its deadline cannot be extended"));
                }
                export.extension = Some(new.replacing(export.extension.as_ref()));
            }
            Action::ExportChanged
        }
        Change::Renew(format) => {
            export.format = format.unwrap_or(export.format);
            export.caller = tx.caller().clone();
            // A link is told from the one before by its end.
            export.renewed_at = Some(tx.now.max(export.renewed_at.unwrap_or(export.created_at) + 1));
            Action::ExportLinkIssued
        }
        Change::Close { .. } if export.answer.is_some() => return Ok(request.body),
        Change::Close { note } => {
            if note.trim().is_empty() || note.len() > MOST_NOTE_BYTES {
                return Err(Error::invalid(format!(
                    "say in the note how it was answered, in up to {MOST_NOTE_BYTES} bytes"
                )));
            }
            export.answer = Some(Answer { at: tx.now, note: Some(notes::redact(tx, &names, note.trim()).await?) });
            Action::ExportClosed
        }
    };
    tx.done(action, json!({ "request": id, "deadline": export.entry().deadline }))?;
    let export = export.clone();
    writes(&engine, request, Some(&before)).into_iter().for_each(|write| tx.write(write));
    Ok(export)
}
