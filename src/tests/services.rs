//! Webhook targets that answer in process, each from rows of its own. They need no socket, so time can stay paused.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use async_trait::async_trait;
use serde_json::{Value, json};

use crate::{
    engine::{SecretSource, lock},
    model::error::{Error, Result},
    targets::{Connector, Env},
};

/// What a service can search by.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Search {
    #[default]
    IdOrEmail,
    Id,
    Email,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Row {
    /// Tells rows apart. The service never searches by it.
    pub number: usize,
    pub subject_id: Option<String>,
    pub email: Option<String>,
}

impl Row {
    pub fn answers_to(&self, search: Search, subject_id: Option<&str>, emails: &[String]) -> bool {
        let by_id = subject_id.is_some() && self.subject_id.as_deref() == subject_id;
        let by_email = self.email.as_ref().is_some_and(|email| emails.contains(email));
        match search {
            Search::IdOrEmail => by_id || by_email,
            Search::Id => by_id,
            Search::Email => by_email,
        }
    }
}

/// One `subject.erase` that a service carried out.
#[derive(Debug, Clone)]
pub struct Destruction {
    pub request_id: String,
    pub rows: Vec<Row>,
}

#[derive(Debug, Default)]
pub struct Service {
    pub search: Search,
    pub rows: Vec<Row>,
    rows_made: usize,
    pub down: bool,
    /// The chance that it does the work, and its reply is lost.
    pub lost_replies: f64,
    /// Replies that it gives instead of its own, by type of call.
    pub canned: BTreeMap<&'static str, Value>,
    pub calls: Vec<Value>,
    pub destructions: Vec<Destruction>,
}

fn emails(identifiers: &Value) -> Vec<String> {
    let emails = identifiers.as_array().into_iter().flatten().filter(|identifier| identifier["type"] == "email");
    emails.map(|identifier| identifier["value"].as_str().unwrap().to_lowercase()).collect()
}

impl Service {
    fn answer(&mut self, event: &Value) -> Value {
        let (kind, data) = (event["type"].as_str().unwrap(), &event["data"]);
        self.calls.push(event.clone());
        if let Some(reply) = self.canned.get(kind) {
            return reply.clone();
        }
        let subject_id = data["subject_id"].as_str();
        let given = emails(&data["identifiers"]);
        if kind == "subject.updated" {
            let former = emails(&data["former_identifiers"]);
            for row in self.rows.iter_mut().filter(|row| row.answers_to(Search::Email, None, &former)) {
                row.email = given.first().cloned();
            }
            return json!({});
        }
        let search = self.search;
        if search == Search::Id && subject_id.is_none() || search == Search::Email && given.is_empty() {
            return json!({ "status": "skipped" });
        }
        let is_theirs = |row: &Row| row.answers_to(search, subject_id, &given);
        let rows: Vec<Row> = self.rows.iter().filter(|row| is_theirs(row)).cloned().collect();
        let items: Vec<usize> = rows.iter().map(|row| row.number).collect();
        if kind == "subject.erase" {
            self.rows.retain(|row| !is_theirs(row));
            let request_id = data["request_id"].as_str().unwrap().into();
            self.destructions.push(Destruction { request_id, rows });
        }
        json!({ "status": "done", "count": items.len(), "items": items })
    }
}

#[derive(Debug, Default)]
pub struct Services {
    services: Mutex<BTreeMap<String, Service>>,
    stand_ins: Mutex<BTreeMap<String, Arc<dyn StandIn>>>,
}

/// A store in memory that takes the place of a target's own connector, so that a target with tables needs no server.
pub trait StandIn: std::fmt::Debug + Send + Sync {
    fn connector<'a>(self: Arc<Self>, env: Env<'a>) -> Box<dyn Connector + 'a>;
}

impl Services {
    pub fn with<T>(&self, name: &str, then: impl FnOnce(&mut Service) -> T) -> T {
        then(lock(&self.services).entry(name.into()).or_default())
    }

    pub fn put_in_place_of(&self, target: &str, stand_in: Arc<dyn StandIn>) {
        lock(&self.stand_ins).insert(target.into(), stand_in);
    }

    pub fn stand_in<'a>(&self, env: Env<'a>) -> Option<Box<dyn Connector + 'a>> {
        lock(&self.stand_ins).get(&env.target.name).cloned().map(|stand_in| stand_in.connector(env))
    }

    /// Gives the row's number.
    pub fn add_row(&self, name: &str, subject_id: Option<&str>, email: Option<&str>) -> usize {
        self.with(name, |service| {
            let number = service.rows_made;
            service.rows_made += 1;
            service.rows.push(Row { number, subject_id: subject_id.map(Into::into), email: email.map(Into::into) });
            number
        })
    }

    /// The numbers of the rows that are left.
    pub fn rows(&self, name: &str) -> Vec<usize> {
        self.with(name, |service| service.rows.iter().map(|row| row.number).collect())
    }

    pub fn set_down(&self, name: &str, down: bool) {
        self.with(name, |service| service.down = down);
    }

    /// Stands in for the POST of `event`.
    pub fn post(&self, event: &Value) -> Result<Vec<u8>> {
        self.with(event["data"]["target"].as_str().unwrap(), |service| {
            if service.down {
                return Err(Error::unavailable("it answered HTTP 503"));
            }
            let reply = service.answer(event);
            if service.lost_replies > 0.0 && fastrand::f64() < service.lost_replies {
                return Err(Error::unavailable("it did not answer in time"));
            }
            Ok(reply.to_string().into())
        })
    }
}

#[async_trait]
impl SecretSource for Services {
    async fn secret(&self, _: &str, _: &str) -> Result<BTreeMap<String, String>> {
        Ok([("secret".into(), "a secret".into())].into())
    }
}
