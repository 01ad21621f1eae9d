//! The register as CSV. It has no name of a person or of staff, and no free text but the reference.

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::{
    engine::Engine,
    model::{
        error::Result,
        name_of,
        request::{
            RequestKind,
            register::{Filter, StateFilter},
        },
        text::spreadsheet::{BOM, row},
        time::{Millis, date, rfc3339},
        words::{outcome_as_told, purposes},
    },
    requests::Found,
};

pub const COLUMNS: [&str; 14] = [
    "id",
    "type",
    "reference",
    "state",
    "received_at",
    "deadline",
    "answered_at",
    "on_time",
    "outcome",
    "extended",
    "extended_at",
    "entered_at",
    "subject_ref",
    "purposes",
];

pub fn heading() -> Vec<u8> {
    [BOM, &row(COLUMNS)].concat()
}

pub fn outcome(found: &Found) -> String {
    match found {
        Found::Erasure(erasure) if erasure.is_cancelled() => "Cancelled".into(),
        Found::Erasure(erasure) => {
            name_of(&erasure.outcome.map(|signed| outcome_as_told(signed, &erasure.shown_targets())))
        }
        Found::Export(export) => match &export.answer {
            Some(answer) if answer.note.is_some() => "ClosedByHand".into(),
            Some(_) => "Downloaded".into(),
            None if export.received_at.is_none() => "NotRecorded".into(),
            None => String::new(),
        },
    }
}

pub fn line(found: &Found, now: Millis) -> Vec<u8> {
    let (entry, extension) = (found.entry(), found.extension());
    let time = |time: Option<Millis>| time.map(rfc3339).unwrap_or_default();
    let extended = match extension {
        None => "false",
        Some(extension) if extension.is_late(entry.received_at) => "late",
        Some(_) => "true",
    };
    let kind = match entry.kind {
        RequestKind::Delete => "delete",
        RequestKind::Export => "export",
    };
    let cells: [&str; COLUMNS.len()] = [
        &entry.id,
        kind,
        entry.reference.as_deref().unwrap_or_default(),
        &name_of(&entry.standing(now)),
        &rfc3339(entry.received_at),
        &if entry.is_for_inactivity { String::new() } else { date(entry.deadline) },
        &time(entry.answered_at),
        &entry.on_time().map(|on_time| on_time.to_string()).unwrap_or_default(),
        &outcome(found),
        extended,
        &time(extension.and_then(|extension| extension.made_at)),
        &rfc3339(found.created_at()),
        entry.subject_ref.as_str(),
        &purposes(&found.purposes()),
    ];
    row(cells)
}

/// Previews are never in it. A failure ends the stream in an error, so a part cannot pass for the whole.
pub async fn download(
    engine: &Engine,
    scope: &str,
    filter: Filter,
) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
    let filter = Filter { state: filter.state.or(Some(StateFilter::All)), ..filter };
    let now = engine.now();
    let lines = super::all(engine, scope, filter).await?.map_ok(move |found| line(&found, now));
    let chunks = lines.try_ready_chunks(200).map_ok(|lines| lines.concat()).map_err(|error| error.1);
    Ok(stream::iter([Ok(heading())]).chain(chunks).map_ok(Bytes::from))
}
