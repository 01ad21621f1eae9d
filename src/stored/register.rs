//! Entering the requests of release 1, which had no register.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Engine,
        store::{
            control::{Doc, Document},
            register,
        },
    },
    model::{
        error::Result,
        request::{
            RequestKind,
            erasure::Erasure,
            export::Export,
            register::{Entry, List},
        },
        time::Millis,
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
    /// When the round came to its end.
    ended_at: Option<Millis>,
}

impl Document for Comparison {
    const KIND: &'static str = "registered";
}

/// It leaves the requests as they are. Gives where to go on.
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

/// Nothing is read from a register before this has ended. It goes round the scope's requests once, and can be cut short.
pub async fn ensure_listed(engine: &Engine, scope: &str) -> Result<()> {
    loop {
        let mut doc = engine.doc(scope, NAME).await?.unwrap_or_else(|| Doc::new(scope, NAME, Comparison::default()));
        let Comparison { place, ended_at } = &mut doc.body;
        if ended_at.is_some() {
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
                    *ended_at = Some(engine.now());
                    Default::default()
                }
                after => (RequestKind::Export, after),
            },
        };
        engine.save(&doc).await?;
    }
}
