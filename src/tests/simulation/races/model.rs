//! A plain model of the product, which shares no rule with it. The trail is replayed on it in the order in which the
//! store applied its rows, and every answer that a caller got must be the model's.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::{
    engine::Engine,
    model::{
        erasure::Erasure,
        error::Code,
        event::Entry,
        evidence::Certificate,
        request::Mode,
        time::{DAY, Millis},
    },
    tests::{network::Change, world::SCOPE},
};

#[derive(Debug, Clone, PartialEq)]
pub enum Ask {
    Create,
    Put(&'static str, &'static str),
    Get(&'static str),
    Delete(&'static str),
    List,
    Retained,
    Erase(Mode),
    EraseLater,
    Cancel(String),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    Created(bool),
    Written(u64),
    /// Each value is the id of the call that wrote it.
    Value(u64, String),
    Values(Vec<String>),
    Deleted(Millis),
    Done,
    Refused(Code),
}

#[derive(Debug, Clone)]
pub struct Call {
    pub subject: &'static str,
    pub ask: Ask,
    /// How many writes the store had applied when it began, and when it was answered.
    pub began: usize,
    pub ended: usize,
    /// None if the caller never learnt the outcome.
    pub answer: Option<Answer>,
}

#[derive(Debug, Clone)]
struct Record {
    purpose: &'static str,
    value: String,
    version: u64,
    created_at: Millis,
    written_at: Millis,
    deleted_at: Option<Millis>,
}

impl Record {
    fn hidden_at(&self, now: Millis) -> Option<Millis> {
        self.deleted_at.or(Some(self.written_at + 10 * DAY).filter(|at| self.purpose == "SESSIONS" && *at <= now))
    }

    fn kept_until(&self) -> Millis {
        if self.purpose == "INVOICES" { self.created_at + 200 * DAY } else { 0 }
    }

    fn purge_due(&self, hidden_at: Millis) -> Millis {
        let days = [("ORDERS", 30), ("SESSIONS", 5)]
            .iter()
            .find(|(purpose, _)| *purpose == self.purpose)
            .map_or(0, |(_, days)| *days);
        (hidden_at + days * DAY).max(self.kept_until())
    }
}

#[derive(Debug, Default)]
struct Generation {
    subject: String,
    /// Replaced versions that had to be kept are here too, under keys of their own.
    records: BTreeMap<String, Record>,
    /// Each request that covers it: when it starts, and whether it purges at once.
    claims: BTreeMap<String, (Millis, bool)>,
    erased: BTreeMap<String, u64>,
}

pub struct Model<'a> {
    engine: &'a Engine,
    generations: BTreeMap<String, Generation>,
    /// By ref: the newest generation, and the number and hash that the next row must follow.
    newest: BTreeMap<String, String>,
    heads: BTreeMap<String, (u64, String)>,
    hold: Option<Value>,
}

fn text<'a>(row: &'a Value, name: &str) -> &'a str {
    row[name]["S"].as_str().or(row[name]["N"].as_str()).unwrap_or_default()
}

impl<'a> Model<'a> {
    pub fn replay(engine: &'a Engine, calls: &BTreeMap<String, Call>, applied: &[Vec<Change>]) -> Self {
        let mut model =
            Self { engine, generations: BTreeMap::new(), newest: BTreeMap::new(), heads: BTreeMap::new(), hold: None };
        let mut seen = BTreeSet::new();
        for (position, changes) in applied.iter().enumerate() {
            let Some(row) = changes.iter().map(|change| &change.row).find(|row| row.get("events").is_some()) else {
                assert!(changes.iter().all(|change| change.table != "records"), "a record changed without a trace");
                continue;
            };
            let (subject, now) = (text(row, "subject_id"), text(row, "timestamp").parse().unwrap());
            let entries: Vec<Entry> = serde_json::from_str(text(row, "events")).unwrap();
            model.follow(row, entries.iter().map(|entry| entry.events.len() as u64).sum());
            let kept = changes
                .iter()
                .filter(|change| text(&change.row, "subject_id").ends_with("#replaced") && !change.deleted);
            let kept: Vec<&Value> = kept.map(|change| &change.row).collect();
            for entry in &entries {
                model.observe(subject, entry);
                let Some(call) = calls
                    .get(&entry.request_id)
                    .filter(|_| entry.events[0].0.ends_with("_REQUESTED") || entry.events[0].0 == "ERASURE_CANCELLED")
                else {
                    continue;
                };
                assert!(seen.insert(entry.request_id.clone()), "{} was applied twice", entry.request_id);
                assert!(
                    (call.began..call.ended).contains(&position),
                    "{} took effect outside its call",
                    entry.request_id
                );
                let expected = model.answer(subject, call, entry, now, &kept);
                let agrees = call.answer.as_ref().is_none_or(|answer| expected.contains(answer));
                assert!(agrees, "{} {call:?}: the model gives {expected:?}", entry.request_id);
            }
            for change in changes.iter().filter(|change| change.table == "records" && change.deleted) {
                model.purge(&change.row, now);
            }
        }
        for (id, call) in calls.iter().filter(|(id, call)| call.answer.is_some() && !seen.contains(*id)) {
            assert!(matches!(call.ask, Ask::Cancel(_)), "{id} {call:?} was answered and is not in the trail");
        }
        model
    }

    fn follow(&mut self, row: &Value, events: u64) {
        let (seq, hash) = self.heads.entry(text(row, "subject_id").into()).or_insert((1, "0".repeat(64)));
        assert_eq!(
            (text(row, "seq"), text(row, "prev_hash")),
            (seq.to_string().as_str(), hash.as_str()),
            "the chain forks"
        );
        (*seq, *hash) = (*seq + events, text(row, "hash").into());
    }

    fn is_held(&self, subject: &str, purpose: &str) -> bool {
        self.hold.as_ref().is_some_and(|hold| {
            (hold["subject_ref"].is_null() || hold["subject_ref"] == subject)
                && hold["purposes"].as_array().unwrap().contains(&purpose.into())
        })
    }

    /// Holds and requests, which the trail describes in full.
    fn observe(&mut self, subject: &str, entry: &Entry) {
        for (event, details) in &entry.events {
            let request = details.get("request").and_then(Value::as_str).unwrap_or_default();
            let theirs = self.generations.values_mut().filter(|generation| generation.subject == subject);
            match (event.as_str(), details.get("starts_at").and_then(Value::as_i64)) {
                ("HOLD_STORED", _) => self.hold = Some(details.clone().into()),
                ("HOLD_RELEASED", _) => self.hold = None,
                ("DELETE_SUBJECT_REQUESTED", Some(starts_at)) => {
                    theirs.for_each(|generation| {
                        _ = generation.claims.insert(request.into(), (starts_at, details["mode"] == "HardDelete"))
                    });
                }
                ("ERASURE_CANCELLED", _) => theirs.for_each(|generation| _ = generation.claims.remove(request)),
                _ => {}
            }
        }
    }

    /// Applies a call, and gives the answers that it may have had.
    fn answer(&mut self, subject: &str, call: &Call, entry: &Entry, now: Millis, kept: &[&Value]) -> Vec<Answer> {
        assert_eq!(subject, self.engine.keys.subject_ref(SCOPE, call.subject).as_str());
        let refusals = |codes: &[Code]| codes.iter().map(|code| Answer::Refused(*code)).collect::<Vec<_>>();
        let active = self
            .newest
            .get(subject)
            .and_then(|id| self.generations.get_mut(id))
            .filter(|found| found.claims.is_empty());
        let (outcome, details) = entry.events.last().unwrap();
        let records = match (&call.ask, active) {
            (Ask::Retained | Ask::Erase(_) | Ask::EraseLater | Ask::Cancel(_), _) => {
                return details.get("code").and_then(|code| serde_json::from_value(code.clone()).ok()).map_or(
                    vec![if outcome.ends_with("NO_SUBJECT") {
                        Answer::Refused(Code::SubjectNotFound)
                    } else {
                        Answer::Done
                    }],
                    |code| refusals(&[code]),
                );
            }
            (_, Some(generation)) => &mut generation.records,
            (Ask::Create, None) => {
                let Some(id) = details.get("generation").and_then(Value::as_str) else {
                    return refusals(&[Code::ErasureInProgress]);
                };
                self.generations.insert(id.into(), Generation { subject: subject.into(), ..Generation::default() });
                self.newest.insert(subject.into(), id.into());
                return vec![Answer::Created(true)];
            }
            (_, None) => {
                assert!(details.contains_key("code"), "{} reached an erased subject", entry.request_id);
                return refusals(&[Code::ErasureInProgress, Code::ReadSuppressedTombstone, Code::SubjectNotFound]);
            }
        };
        vec![match call.ask {
            Ask::Put(key, purpose) => {
                let old = records.remove(key);
                let same = old.as_ref().filter(|old| old.hidden_at(now).is_none() && old.purpose == purpose);
                let (version, created_at) =
                    (old.as_ref().map_or(1, |old| old.version + 1), same.map_or(now, |old| old.created_at));
                let value = entry.request_id.clone();
                records.insert(
                    key.into(),
                    Record { purpose, value, version, created_at, written_at: now, deleted_at: None },
                );
                if let Some(old) = old {
                    // A hold binds writes only once every replica has seen it, so only the minimum is insisted on.
                    let copy = kept.iter().find(|row| text(row, "request_id") == old.value);
                    assert!(
                        copy.is_some() || old.kept_until() <= now,
                        "{} overwrote what had to be kept",
                        entry.request_id
                    );
                    let deleted_at = old.hidden_at(now).or(Some(now));
                    records.extend(copy.map(|row| (text(row, "record_key").into(), Record { deleted_at, ..old })));
                }
                Answer::Written(version)
            }
            Ask::Get(key) | Ask::Delete(key) if !records.contains_key(key) => Answer::Refused(Code::RecordNotFound),
            Ask::Get(key) if records[key].hidden_at(now).is_some() => Answer::Refused(Code::ReadSuppressedTombstone),
            Ask::Get(key) => Answer::Value(records[key].version, records[key].value.clone()),
            Ask::Delete(key) => {
                let record = records.get_mut(key).unwrap();
                let hidden_at = record.hidden_at(now).unwrap_or(now);
                record.deleted_at = Some(hidden_at);
                Answer::Deleted(record.purge_due(hidden_at))
            }
            Ask::List => Answer::Values(
                records.values().filter(|r| r.hidden_at(now).is_none()).map(|r| r.value.clone()).collect(),
            ),
            _ => Answer::Created(false),
        }]
    }

    fn purge(&mut self, key: &Value, now: Millis) {
        let id = text(key, "subject_id").split('#').nth(1).unwrap();
        let record =
            self.generations.get_mut(id).unwrap().records.remove(text(key, "record_key")).expect("it was purged twice");
        assert!(!self.is_held(&self.generations[id].subject, record.purpose), "{record:?} was purged under a hold");
        let generation = self.generations.get_mut(id).unwrap();
        let begun = generation.claims.values().filter(|(starts_at, _)| *starts_at <= now);
        let hidden_at = begun.clone().map(|(starts_at, _)| *starts_at).chain(record.hidden_at(now)).min();
        let hidden_at = hidden_at.unwrap_or_else(|| panic!("{record:?} was purged while it was live"));
        let due = if begun.clone().any(|(_, hard)| *hard) { record.kept_until() } else { record.purge_due(hidden_at) };
        assert!(due <= now && now <= self.engine.now(), "{record:?} was purged early, at {now}");
        if !generation.claims.is_empty() {
            *generation.erased.entry(record.purpose.into()).or_default() += 1;
        }
    }

    /// Long after the last operation: all that was due has gone, and every request has ended with true counts.
    pub fn check_end(&self, erasures: &[Erasure], now: Millis) {
        for generation in self.generations.values() {
            let due = |record: &Record| !generation.claims.is_empty() || record.hidden_at(now).is_some();
            assert!(!generation.records.values().any(due), "something was left behind: {generation:?}");
            let known = |id: &String| erasures.iter().any(|erasure| erasure.id == *id);
            assert!(generation.claims.keys().all(known), "a request was lost");
        }
        for erasure in erasures.iter().filter(|erasure| !erasure.is_cancelled() && erasure.state().stall().is_none()) {
            let evidence = erasure.evidence.as_ref().unwrap_or_else(|| panic!("no certificate: {erasure:?}"));
            let certificate: Certificate = self.engine.keys.jwks().verify(&evidence.certificate).unwrap();
            let mut erased = BTreeMap::new();
            for (purpose, records) in certificate.generations.iter().flat_map(|id| &self.generations[id].erased) {
                *erased.entry(purpose.clone()).or_default() += records;
            }
            assert_eq!((certificate.is_final, &certificate.erased), (true, &erased), "{erasure:?}");
        }
    }
}
