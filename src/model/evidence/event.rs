//! The trail: one row for each commit, which unfolds into hash-chained events.
//!
//! A row stores what its events share only once, so that a read fits in one write unit.

use std::collections::BTreeSet;

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine as _, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use ulid::Ulid;

use crate::model::{error::to_json, is_default, person::names::SubjectRef, time::Millis};

pub const FIRST_PREV_HASH: &str = "0000000000000000000000000000000000000000000000000000000000000000";

pub type Details = Map<String, Value>;

/// The events of one operation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(rename = "a")]
    pub actor: String,
    #[serde(rename = "r")]
    pub request_id: String,
    #[serde(rename = "p", default, skip_serializing_if = "Option::is_none")]
    pub purpose: Option<String>,
    #[serde(rename = "s", default, skip_serializing_if = "Option::is_none")]
    pub sealed: Option<Sealed>,
    #[serde(rename = "e")]
    pub events: Vec<(String, Details)>,
}

/// The subject id, and perhaps a record key, under a generation's trail key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Sealed {
    pub data: String,
    /// It holds a record key too.
    #[serde(default, skip_serializing_if = "is_default")]
    pub item: bool,
    /// The generation whose trail key opens it.
    pub key: String,
}

impl Sealed {
    pub fn new(generation: &str, ciphertext: &[u8], item: bool) -> Self {
        Self { key: generation.into(), data: BASE64_URL_SAFE_NO_PAD.encode(ciphertext), item }
    }

    pub fn ciphertext(&self) -> Vec<u8> {
        BASE64_URL_SAFE_NO_PAD.decode(&self.data).unwrap_or_default()
    }
}

/// What each row hands on, so that the newest one is enough to judge a read of the other tables.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrailState {
    /// The `version` that the subject's row must have, or 0 if there must be none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub subject: u64,
    /// The last commit that changed a row.
    #[serde(default, skip_serializing_if = "is_default")]
    pub changed: u64,
    /// Events before this one were removed on purpose.
    #[serde(default, skip_serializing_if = "is_default")]
    pub floor: u64,
    /// A generation has been erased.
    #[serde(default, skip_serializing_if = "is_default")]
    pub erased: bool,
    /// An import has found that no record of the active life was ever purged, and none has been since. It spares the next
    /// import a read of the trail.
    #[serde(default, rename = "unpurged", skip_serializing_if = "is_default")]
    pub is_unpurged: bool,
    /// An import did not create this subject, because a row gave them an identifier of someone who was erased.
    #[serde(default, skip_serializing_if = "is_default")]
    pub left_out: bool,
}

/// A row of `audit_events`.
#[derive(Debug, Clone, PartialEq)]
pub struct Commit {
    pub subject_ref: SubjectRef,
    /// Of its first event.
    pub seq: u64,
    /// Random, so that a writer knows its own row.
    pub id: Ulid,
    pub scope: String,
    pub timestamp: Millis,
    pub entries: Vec<Entry>,
    pub state: TrailState,
    /// The keys of the active generation's records that it changed, sealed.
    pub touched: Option<Bytes>,
    pub prev_hash: String,
    /// Of its last event.
    pub hash: String,
}

/// A place in a chain.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Head {
    pub seq: u64,
    pub hash: String,
}

impl Default for Head {
    fn default() -> Self {
        Self { seq: 0, hash: FIRST_PREV_HASH.into() }
    }
}

/// The part of an event that its hash covers.
#[derive(Debug, Clone, PartialEq, Serialize, utoipa::ToSchema)]
pub struct Event {
    pub actor: String,
    /// Codes, versions, sizes and counts; never data.
    #[schema(value_type = Object)]
    pub details: Details,
    pub event_type: String,
    pub prev_hash: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purpose: Option<String>,
    pub request_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sealed: Option<Sealed>,
    /// Counts a subject's events from 1.
    pub seq: u64,
    pub subject_ref: SubjectRef,
    #[schema(value_type = i64)]
    pub timestamp: Millis,
    pub ts_ulid: String,
}

impl Event {
    /// Its JSON is already in RFC 8785 form: the fields here and in `Sealed` are in order of name, and details hold
    /// only whole numbers under ASCII names. Sorting them each time was a sixth of an erasure's work.
    pub fn hash(&self) -> String {
        sha256(to_json(self).as_bytes())
    }

    /// Its own, and those that its details list, as for an export or an erasure of some purposes.
    pub fn purposes(&self) -> BTreeSet<String> {
        let listed = self.details.get("purposes").and_then(Value::as_array).into_iter().flatten();
        listed.filter_map(Value::as_str).chain(self.purpose.as_deref()).map(str::to_owned).collect()
    }
}

pub fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest(&SHA256, bytes))
}

impl Commit {
    pub fn head(&self) -> Head {
        let events: usize = self.entries.iter().map(|entry| entry.events.len()).sum();
        Head { seq: self.seq + events as u64 - 1, hash: self.hash.clone() }
    }

    /// Adds an operation's events to the chain.
    pub fn append(&mut self, entry: Entry) {
        let mut head = self.head();
        for event in &entry.events {
            self.unfold(&entry, event, &mut head);
        }
        self.hash = head.hash;
        self.entries.push(entry);
    }

    /// Each event, with its hash worked out afresh.
    pub fn events(&self) -> Vec<(Event, String)> {
        let mut head = Head { seq: self.seq - 1, hash: self.prev_hash.clone() };
        let pairs = self.entries.iter().flat_map(|entry| entry.events.iter().map(move |event| (entry, event)));
        pairs.map(|(entry, event)| (self.unfold(entry, event, &mut head), head.hash.clone())).collect()
    }

    fn unfold(&self, entry: &Entry, (event_type, details): &(String, Details), head: &mut Head) -> Event {
        let seq = head.seq + 1;
        let ulid = Ulid::from_parts(self.id.timestamp_ms(), self.id.random() + u128::from(seq - self.seq));
        let event = Event {
            seq,
            ts_ulid: format!("{}_{ulid}", self.timestamp),
            timestamp: self.timestamp,
            event_type: event_type.clone(),
            actor: entry.actor.clone(),
            request_id: entry.request_id.clone(),
            subject_ref: self.subject_ref.clone(),
            purpose: entry.purpose.clone(),
            details: details.clone(),
            sealed: entry.sealed.clone(),
            prev_hash: std::mem::take(&mut head.hash),
        };
        *head = Head { seq, hash: event.hash() };
        event
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn an_event_is_hashed_in_its_rfc_8785_form(text in "(?s).{0,12}|[\\x00-\\x7f]{0,12}", number in 0..1u64 << 53, item in any::<bool>()) {
            let details = json!({ "version": number, "names": [text], "counts": { "z": 1, "a": null }, "final": item });
            let event = Event {
                actor: text.clone(),
                details: serde_json::from_value(details).unwrap(),
                event_type: "GET_SUCCESS".into(),
                prev_hash: FIRST_PREV_HASH.into(),
                purpose: item.then(|| text.clone()),
                request_id: text.clone(),
                sealed: Some(Sealed::new("generation", text.as_bytes(), item)),
                seq: number,
                subject_ref: SubjectRef::from_bytes([7; 16]),
                timestamp: number as Millis,
                ts_ulid: text,
            };
            prop_assert_eq!(event.hash(), sha256(&serde_json_canonicalizer::to_vec(&event).unwrap()));
        }
    }
}
