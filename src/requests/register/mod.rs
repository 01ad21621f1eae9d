//! The register of requests: its pages, and everything that is read from it.
//!
//! A request's lines in the register's lists are written with the request itself (`store::register`). Each page is
//! checked against the requests, so a list that is out of date can make nothing untrue.

pub mod hold_effect;
pub mod letters;
pub mod months;
pub mod people;
pub mod spreadsheet;
pub mod upkeep;

use std::collections::BTreeMap;

use futures::Stream;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Engine,
        store::{
            Page,
            control::{DocKey, Document},
            paged,
            register::position,
        },
    },
    model::{
        error::{Error, Result},
        page::{Listing, Paging},
        request::{
            RequestKind,
            erasure::Erasure,
            export::Export,
            register::{Entry, Filter, List, StateFilter, checked_reference},
        },
        time::{NEVER, end_of, start_of},
    },
    requests::Found,
    stored::register::ensure_listed,
};

/// A page ends early once this many lines have been passed over.
const MOST_LOOKED_AT: usize = 5000;
const LINES_AT_ONCE: usize = 500;

/// A filter as the doors are given it. An empty field is none.
#[derive(Debug, Clone, Default, Serialize, Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Asked {
    /// `delete` or `export`.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// `open`, `overdue`, `stalled`, `done` or `all`; or `inactivity`, for the erasures of idle subjects. Without it,
    /// those and previews are listed too.
    pub state: Option<String>,
    /// In any letter case, and with or without a leading `#`.
    pub reference: Option<String>,
    /// A date, an RFC 3339 time or epoch milliseconds.
    pub received_from: Option<String>,
    /// Likewise. A date takes in the whole of that day, in UTC.
    pub received_to: Option<String>,
}

impl Asked {
    pub fn filter(&self) -> Result<Filter> {
        fn read<T>(name: &str, text: &Option<String>, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>> {
            let text = text.as_deref().map(str::trim).filter(|text| !text.is_empty());
            text.map(parse).transpose().map_err(|why| Error::invalid(format!("{name}: {why}")))
        }
        let state = |text: &str| {
            serde_json::from_value::<StateFilter>(text.into())
                .map_err(|_| "write open, overdue, stalled, done, all or inactivity".into())
        };
        let filter = Filter {
            kind: read("type", &self.kind, str::parse)?,
            state: read("state", &self.state, state)?,
            reference: checked_reference(self.reference.as_deref())?,
            received_from: read("received_from", &self.received_from, start_of)?,
            received_to: read("received_to", &self.received_to, end_of)?,
        };
        if filter.received_from.unwrap_or(0) > filter.received_to.unwrap_or(NEVER) {
            return Err(Error::invalid("the period ends before it starts"));
        }
        Ok(filter)
    }
}

/// Where a listing goes on: in which of its lists, and below which line.
type Place = (usize, Option<String>);

async fn by_id<T: Document>(engine: &Engine, scope: &str, entries: &[&Entry]) -> Result<BTreeMap<String, T>> {
    let keys = Vec::from_iter(entries.iter().map(|entry| DocKey::of::<T>(scope, &entry.id)));
    let docs = engine.store.docs::<T>(&engine.keys, &keys).await?.into_iter();
    docs.map(|doc| doc.map(|doc| (doc.key.name().to_owned(), doc.body))).collect()
}

/// The requests of these lines, in their order.
pub async fn load(engine: &Engine, scope: &str, entries: &[Entry]) -> Result<Vec<Found>> {
    let (erasures, exports): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| entry.kind == RequestKind::Delete);
    let (mut erasures, mut exports) =
        futures::try_join!(by_id::<Erasure>(engine, scope, &erasures), by_id::<Export>(engine, scope, &exports))?;
    let found = entries.iter().filter_map(|entry| match entry.kind {
        RequestKind::Delete => erasures.remove(&entry.id).map(|erasure| Found::Erasure(erasure.into())),
        RequestKind::Export => exports.remove(&entry.id).map(|export| Found::Export(export.into())),
    });
    Ok(found.collect())
}

/// Every line of a list, newest first.
pub fn lines<'a>(
    engine: &'a Engine,
    scope: &'a str,
    list: &'a List,
    filter: &'a Filter,
) -> impl Stream<Item = Result<Entry>> + Send + Unpin + 'a {
    let received = filter.period(engine.now());
    paged(move |after: Option<String>| {
        let received = received.clone();
        async move { engine.store.entries(&engine.keys, scope, list, received, after.as_deref(), LINES_AT_ONCE).await }
    })
}

async fn page_from(
    engine: &Engine,
    scope: &str,
    filter: &Filter,
    from: Place,
    limit: usize,
) -> Result<Page<Found, Place>> {
    let (lists, now) = (filter.lists(), engine.now());
    let (mut taken, mut looked_at, mut next) = (Vec::new(), 0, Some(from));
    while taken.len() < limit && looked_at < MOST_LOOKED_AT {
        let Some((number, after)) = next.take() else { break };
        let Some(list) = lists.get(number) else { break };
        let at_once = if looked_at == 0 { limit + 1 } else { LINES_AT_ONCE };
        let page =
            engine.store.entries(&engine.keys, scope, list, filter.period(now), after.as_deref(), at_once).await?;
        looked_at += page.items.len();
        next = match page.next {
            Some(after) => Some((number, Some(after))),
            None => (number + 1 < lists.len()).then_some((number + 1, None)),
        };
        for entry in page.items.into_iter().filter(|entry| filter.takes(entry, now)) {
            if taken.len() == limit {
                next = Some((number, taken.last().map(position)));
                break;
            }
            taken.push(entry);
        }
    }
    let mut items = load(engine, scope, &taken).await?;
    items.retain(|found| filter.takes(&found.entry(), now));
    Ok(Page { items, next })
}

/// By time of receipt, newest first, and previews after the others.
pub async fn page(engine: &Engine, scope: &str, filter: &Filter, paging: &Paging) -> Result<Listing<Found>> {
    ensure_listed(engine, scope).await?;
    let name = ["register", scope];
    let from = engine.open_cursor(&name, paging.cursor.as_deref())?.unwrap_or_default();
    let Page { items, next } = page_from(engine, scope, filter, from, paging.limit()?).await?;
    Ok(Listing { items, next_cursor: next.map(|next| engine.seal_cursor(&name, &next)) })
}

/// All pages, read as they are needed.
pub async fn all(
    engine: &Engine,
    scope: &str,
    filter: Filter,
) -> Result<impl Stream<Item = Result<Found>> + Send + Unpin + use<>> {
    ensure_listed(engine, scope).await?;
    let shared = std::sync::Arc::new((engine.clone(), scope.to_owned(), filter));
    Ok(paged(move |from: Option<Place>| {
        let shared = shared.clone();
        async move { page_from(&shared.0, &shared.1, &shared.2, from.unwrap_or_default(), LINES_AT_ONCE).await }
    }))
}
