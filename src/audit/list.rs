//! Serving a subject's trail.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    engine::{
        Engine, Op, Tx,
        keys::{Keyring, TrailKey},
        store::paged,
    },
    model::{
        caller::Caller,
        error::Result,
        evidence::{action::Action, event::Event},
        page::{Listing, Paging},
        person::{
            names::{ERASED, SubjectRef},
            subject::Subject,
        },
    },
};

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct ServedEvent {
    #[serde(flatten)]
    pub event: Event,
    /// `*ERASED*` if its key has been destroyed, or the subject was unknown.
    pub subject_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item_key: Option<String>,
    /// The SHA-256 of the RFC 8785 form of this event, less `hash`, `subject_id` and `item_key`.
    pub hash: String,
}

/// The trail keys that a subject still has, by generation.
#[derive(Default)]
pub struct TrailKeys(BTreeMap<String, TrailKey>);

impl TrailKeys {
    pub fn of(keys: &Keyring, subject: Option<&Subject>) -> Result<Self> {
        let mut found = BTreeMap::new();
        for (subject, generation) in
            subject.iter().flat_map(|subject| subject.generations.iter().map(move |g| (subject, g)))
        {
            let key = keys.of(&subject.scope, &subject.subject_ref, generation).trail_key()?;
            found.extend(key.map(|key| (generation.id.clone(), key)));
        }
        Ok(Self(found))
    }

    pub fn open(&self, (event, hash): (Event, String)) -> Result<ServedEvent> {
        let key = event.sealed.as_ref().and_then(|sealed| Some((self.0.get(&sealed.key)?, sealed)));
        let (subject_id, item_key) = match key {
            Some((key, sealed)) => key.open_names(sealed)?,
            None => (ERASED.into(), event.sealed.as_ref().filter(|sealed| sealed.item).map(|_| ERASED.into())),
        };
        Ok(ServedEvent { event, subject_id, item_key, hash })
    }
}

/// Reading a trail adds to it, so a listing ends where the trail did when it began.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Cursor {
    row: u64,
    event: u64,
    end: u64,
}

/// `newest` starts about that many events from the end, instead of at the beginning.
pub async fn events(
    engine: &Engine,
    caller: &Caller,
    subject: &SubjectRef,
    paging: &Paging,
    newest: Option<u64>,
) -> Result<Listing<ServedEvent>> {
    let op = Op::on(caller, subject).audited(Action::ListAuditRequested, Action::ListAuditFailure).listing();
    let name = ["trail", subject.as_str()];
    let args = (engine.open_cursor(&name, paging.cursor.as_deref())?, paging.limit()?, newest);
    let (items, next) =
        engine.commit(op, args, |tx, (from, limit, newest)| Box::pin(read(tx, *from, *limit, *newest))).await?;
    Ok(Listing { items, next_cursor: next.map(|next| engine.seal_cursor(&name, &next)) })
}

async fn read(
    tx: &mut Tx,
    from: Option<Cursor>,
    limit: usize,
    newest: Option<u64>,
) -> Result<(Vec<ServedEvent>, Option<Cursor>)> {
    let (engine, subject, end) = (tx.engine.clone(), tx.subject_ref().clone(), tx.seq() - 1);
    let from = from.unwrap_or(Cursor { row: newest.map_or(0, |newest| end.saturating_sub(newest)), event: 0, end });
    let keys = TrailKeys::of(&engine.keys, tx.subject.as_ref())?;
    let first = from.row.max(tx.state.floor);
    // Most rows hold two events.
    let page = limit / 2 + 2;
    let mut rows =
        paged(|next| engine.store.trail_rows(&engine.keys, &subject, (next.unwrap_or(first), from.end), page));
    let (mut items, mut next, mut seen) = (Vec::new(), None, 0);
    'rows: while let Some(row) = rows.try_next().await? {
        let commit = row.genuine()?;
        for event in commit.events().into_iter().filter(|(event, _)| event.seq >= from.event) {
            if seen == limit {
                next = Some(Cursor { row: commit.seq, event: event.0.seq, ..from });
                break 'rows;
            }
            seen += 1;
            if event.0.purpose.as_ref().is_none_or(|purpose| tx.caller().may_use(purpose)) {
                items.push(keys.open(event)?);
            }
        }
    }
    tx.done(Action::ListAuditSuccess, json!({ "events": items.len() }))?;
    Ok((items, next))
}
