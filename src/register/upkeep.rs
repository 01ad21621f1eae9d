//! Entering the requests that an earlier release made or changed, and counting the open ones.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::lines;
use crate::{
    engine::Engine,
    model::{
        erasure::Erasure,
        error::Result,
        export::Export,
        register::{Entry, Filter, List},
        request::RequestKind,
        time::{DAY, MINUTE, Millis},
    },
    store::{
        control::{Doc, Document},
        register,
    },
};

const NAME: &str = "register";
/// Each may have one of three homes, and a batch reads a hundred rows.
const REQUESTS_AT_ONCE: usize = 33;

/// How far a scope's requests have been compared with its register.
#[derive(Default, Serialize, Deserialize)]
struct Comparison {
    /// Of the round that is under way.
    place: (RequestKind, Option<String>),
    /// When a round last came to its end.
    ended_at: Option<Millis>,
}

impl Document for Comparison {
    const KIND: &'static str = "registered";
}

/// It leaves the requests as they are, so that release 1 can still read its own. Gives where to go on.
async fn enter<T: Document>(
    engine: &Engine,
    scope: &str,
    after: Option<&str>,
    entry_of: fn(&T) -> Entry,
) -> Result<Option<String>> {
    loop {
        let page = engine.store.docs_after::<T>(&engine.keys, scope, after, REQUESTS_AT_ONCE).await?;
        let entries = Vec::from_iter(page.items.iter().map(|request| entry_of(&request.body)));
        let homes =
            |entry| [List::All, List::Previews, List::Inactivity].map(|list| register::key(scope, &list, entry));
        let listed = engine.store.docs::<Entry>(&engine.keys, &Vec::from_iter(entries.iter().flat_map(homes))).await?;
        let listed = BTreeMap::from_iter(listed.into_iter().flatten().map(|doc| (doc.body.id.clone(), doc.body)));
        let mut is_current = true;
        for (request, entry) in page.items.iter().zip(&entries) {
            let mut writes = register::writes(&engine.keys, scope, listed.get(&entry.id), entry);
            if !writes.is_empty() {
                writes.push(request.key.check(request.version));
                is_current &= engine.write(&writes).await?;
            }
        }
        if is_current {
            return Ok(page.next);
        }
    }
}

/// Goes round all of the scope's requests, unless a round has ended since this time. It can be cut short.
async fn compare(engine: &Engine, scope: &str, unless_since: Millis) -> Result<()> {
    loop {
        let mut doc = engine.doc(scope, NAME).await?.unwrap_or_else(|| Doc::new(scope, NAME, Comparison::default()));
        let Comparison { place, ended_at } = &mut doc.body;
        if ended_at.is_some_and(|ended_at| ended_at >= unless_since) {
            return Ok(());
        }
        let after = place.1.as_deref();
        *place = match place.0 {
            RequestKind::Delete => match enter(engine, scope, after, Erasure::entry).await? {
                None => (RequestKind::Export, None),
                after => (RequestKind::Delete, after),
            },
            RequestKind::Export => match enter(engine, scope, after, Export::entry).await? {
                None => {
                    *ended_at = Some(engine.now().max(unless_since));
                    Default::default()
                }
                after => (RequestKind::Export, after),
            },
        };
        engine.save(&doc).await?;
    }
}

/// Nothing is read from a register that may lack the requests of an earlier release.
pub async fn ensure_listed(engine: &Engine, scope: &str) -> Result<()> {
    compare(engine, scope, 0).await
}

/// Replicas of an earlier release can run beside this one during an upgrade. So a controller looks when it starts,
/// again a little later, and then daily.
pub async fn compare_all(engine: &Engine, started_at: Millis) -> Result<()> {
    engine.check_running()?;
    let now = engine.now();
    let looks = [started_at, started_at + 15 * MINUTE, now - DAY];
    let last_due = looks.into_iter().filter(|due| *due <= now).max().unwrap_or(now);
    for scope in engine.scopes().await? {
        compare(engine, &scope, last_due).await?;
    }
    Ok(())
}

/// Sets the gauges of access requests.
pub async fn count_access_requests(engine: &Engine) -> Result<()> {
    let (mut open, mut overdue, mut stalled, everything) = (0, 0, 0, Filter::default());
    for scope in engine.scopes().await? {
        let mut entries = lines(engine, &scope, &List::Open, &everything);
        while let Some(entry) = entries.try_next().await? {
            if entry.kind == RequestKind::Export {
                open += 1;
                overdue += i64::from(entry.is_overdue(engine.now()));
                stalled += i64::from(entry.needs_a_person);
            }
        }
    }
    engine.metrics().access_open.set(open);
    engine.metrics().access_overdue.set(overdue);
    engine.metrics().access_stalled.set(stalled);
    Ok(())
}
