//! A plain model of the product, which shares no rule with it. The trail is replayed on it in the order in which the
//! store applied its rows, and every answer that a caller got must be the model's.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::life::{Generation, Moment, Record};
use crate::{
    engine::Engine,
    model::{
        error::Code,
        evidence::{Certificate, event::Entry},
        request::{Mode, erasure::Erasure},
        time::Millis,
    },
    tests::{network::Change, world::SCOPE},
};

#[derive(Debug, Clone, PartialEq)]
pub enum Ask {
    Create,
    Put(&'static str, &'static str),
    Get(&'static str),
    Delete(&'static str),
    Batch(Vec<Step>),
    /// With whether it is a dry run.
    Import(Vec<Line>, bool),
    List,
    Retained,
    Erase(Mode),
    EraseLater,
    Cancel(String),
}

/// Without a purpose it is a delete.
#[derive(Debug, Clone, PartialEq)]
pub struct Step {
    pub key: &'static str,
    pub purpose: Option<&'static str>,
    pub if_version: Option<u64>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Line {
    pub key: &'static str,
    pub purpose: &'static str,
    pub value: String,
    pub time: Option<Millis>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    Created(bool),
    Written(u64),
    /// Each value is the id of the call that wrote it.
    Value(u64, String),
    Values(Vec<String>),
    Deleted(Millis),
    Each(Vec<Answer>),
    Imported(u64),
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
        let (mut seen, mut imported) = (BTreeSet::new(), BTreeMap::<String, u64>::new());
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
            let id = &entries[0].request_id;
            if let Some(call @ Call { ask: Ask::Import(lines, dry_run), .. }) = calls.get(id)
                && subject != engine.keys.scope_ref(SCOPE).as_str()
            {
                assert!(!dry_run, "{id} is a dry run, and has changed something");
                let stored = changes.iter().filter(|change| change.table == "records").map(|change| &change.row);
                let moment = Moment { call: id, now, kept: &kept };
                let rows = model.import(subject, lines, &entries, &Vec::from_iter(stored), &moment);
                assert_eq!(subject, engine.keys.subject_ref(SCOPE, call.subject).as_str());
                *imported.entry(id.clone()).or_default() += rows;
                continue;
            }
            for entry in &entries {
                model.observe(subject, entry);
                let opens = |call: &&Call| match (&call.ask, entry.events[0].0.as_str()) {
                    (Ask::Batch(_), first) => first == "BATCH_REQUESTED",
                    (Ask::Import(..), first) => first == "IMPORT_STARTED",
                    (_, first) => first.ends_with("_REQUESTED") || first == "ERASURE_CANCELLED",
                };
                let Some(call) = calls.get(&entry.request_id).filter(opens) else { continue };
                assert!(seen.insert(entry.request_id.clone()), "{} was applied twice", entry.request_id);
                assert!(
                    (call.began..call.ended).contains(&position),
                    "{} took effect outside its call",
                    entry.request_id
                );
                if matches!(call.ask, Ask::Import(..)) {
                    continue;
                }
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
        for (id, call) in calls {
            // A commit whose reply was lost is met again as rows that are there already.
            if let (Ask::Import(_, false), Some(Answer::Imported(rows))) = (&call.ask, &call.answer) {
                assert!(*rows <= imported.get(id).copied().unwrap_or(0), "{id} claims rows that it has not stored");
            }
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
        let life = match (&call.ask, active) {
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
            (_, Some(generation)) => generation,
            (Ask::Create, None) => {
                let Some(id) = details.get("generation").and_then(Value::as_str) else {
                    return refusals(&[Code::ErasureInProgress]);
                };
                self.create(subject, id, now);
                return vec![Answer::Created(true)];
            }
            (_, None) => {
                assert!(details.contains_key("code"), "{} reached an erased subject", entry.request_id);
                return refusals(&[Code::ErasureInProgress, Code::ReadSuppressedTombstone, Code::SubjectNotFound]);
            }
        };
        let id = &entry.request_id;
        let moment = Moment { call: id, now, kept };
        vec![match &call.ask {
            Ask::Put(key, purpose) => life.put(key, purpose, id.clone(), &moment),
            Ask::Get(key) => life.get(key, now),
            Ask::Delete(key) => life.delete(key, now),
            Ask::Batch(steps) => life.batch(steps, &moment),
            Ask::List => life.list(now),
            _ => Answer::Created(false),
        }]
    }

    /// Applies the commit of an import, which must store exactly the lines that the model would. Gives their number.
    fn import(&mut self, subject: &str, lines: &[Line], entries: &[Entry], stored: &[&Value], moment: &Moment) -> u64 {
        if let Some(id) = entries[0].events[0].1.get("generation").and_then(Value::as_str) {
            assert!(!self.newest.contains_key(subject), "{} brought back someone who was erased", moment.call);
            self.create(subject, id, moment.now);
        }
        let life = self.generations.get_mut(&self.newest[subject]).unwrap();
        assert!(life.claims.is_empty(), "{} reached an erased subject", moment.call);
        let mut imported = 0;
        for line in lines {
            let is_stored = stored.iter().any(|row| text(row, "record_key") == line.key);
            // As for any write, a hold may not have reached the replica yet.
            let must = life.takes(line, moment.now);
            assert!(
                must.is_none_or(|must| must == is_stored),
                "{} {line:?} is stored: {is_stored}, in {life:?}",
                moment.call
            );
            if is_stored {
                life.import(line, moment);
                imported += 1;
            }
        }
        imported
    }

    fn create(&mut self, subject: &str, id: &str, now: Millis) {
        let returned_at = self.newest.insert(subject.into(), id.into()).map(|_| now);
        self.generations
            .insert(id.into(), Generation { subject: subject.into(), returned_at, ..Generation::default() });
    }

    fn purge(&mut self, key: &Value, now: Millis) {
        let id = text(key, "subject_id").split('#').nth(1).unwrap();
        let record = self.generations.get_mut(id).unwrap().remove(text(key, "record_key"));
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
