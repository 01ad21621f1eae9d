//! The register's lists. They only say where to look, and the request itself decides.

use std::ops::RangeInclusive;

use super::{
    Page, Store, Write,
    control::{Doc, DocKey, Document},
};
use crate::{
    engine::keys::Keyring,
    model::{
        error::Result,
        person::names::SubjectRef,
        request::register::{Entry, List},
        time::Millis,
    },
};

impl Document for Entry {
    const KIND: &'static str = "register";
}

fn group(scope: &str, list: &List) -> String {
    match list {
        List::All => format!("{scope}#all"),
        List::Previews => format!("{scope}#previews"),
        List::Inactivity => format!("{scope}#inactivity"),
        List::Open => format!("{scope}#open"),
        List::Stalled => format!("{scope}#stalled"),
        List::UnderWay => format!("{scope}#under-way"),
        List::Steps => format!("{scope}#steps"),
        List::Reference(reference) => format!("{scope}#reference#{reference}"),
        List::AccessOf(subject) => format!("{scope}#access#{subject}"),
    }
}

/// An entry's place in each of its lists.
pub fn position(entry: &Entry) -> String {
    format!("{:015}#{}", entry.received_at, entry.id)
}

pub fn key(scope: &str, list: &List, entry: &Entry) -> DocKey {
    DocKey::of::<Entry>(&group(scope, list), &position(entry))
}

/// What brings the lists from `before` to `after`. They go into the transaction that stores the request.
pub fn writes(keys: &Keyring, scope: &str, before: Option<&Entry>, after: &Entry) -> Vec<Write> {
    if before == Some(after) {
        return vec![];
    }
    let keys_of = |entry: &Entry| Vec::from_iter(entry.lists().iter().map(|list| key(scope, list, entry)));
    let kept = keys_of(after);
    let left = before.map(keys_of).unwrap_or_default().into_iter().filter(|key| !kept.contains(key));
    let put = |key: &DocKey| Doc { key: key.clone(), version: 0, due_at: None, body: after.clone() }.overwrite(keys);
    left.map(|key| key.delete()).chain(kept.iter().map(put)).collect()
}

impl Store {
    /// Whether the subject has an open access request that staff are working on: it has a ticket, or has stalled.
    pub async fn awaits_a_copy(&self, keys: &Keyring, scope: &str, subject: &SubjectRef) -> Result<bool> {
        let entries = self.all_docs::<Entry>(keys, &group(scope, &List::AccessOf(subject.clone()))).await?;
        Ok(entries.iter().any(|doc| doc.body.is_open() && (doc.body.reference.is_some() || doc.body.needs_a_person)))
    }

    /// Newest first, from below the position `after`.
    pub async fn entries(
        &self,
        keys: &Keyring,
        scope: &str,
        list: &List,
        received: RangeInclusive<Millis>,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<Entry, String>> {
        let names = format!("{:015}", received.start().max(&0))..=format!("{:015}$", received.end().max(&0));
        // DynamoDB refuses a range that is empty, or that does not hold the place to go on from.
        let after = after.filter(|after| *after <= names.end().as_str());
        if names.is_empty() || after.is_some_and(|after| after < names.start().as_str()) {
            return Ok(Page { items: vec![], next: None });
        }
        let page = self.docs_downward::<Entry>(keys, &group(scope, list), names, after, limit).await?;
        Ok(Page { items: page.items.into_iter().map(|doc| doc.body).collect(), next: page.next })
    }
}
