//! The contract: what every kind of target does, and what it is told.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::mpsc;

use super::relational::Expirer;
use crate::model::{
    error::{Error, Result},
    person::{names::SubjectRef, subject::Profile},
    planner::{
        identified::{Known, Listed},
        plan::{Entry, Plan},
        sightings::Sighting,
    },
    request::Mode,
    rules::ground::Protection,
    target::{
        guard::{Permit, RowDoubt},
        journal::Journal,
        report::{Halt, Report, TargetCounts},
    },
};

fn cannot<T>(what: &str) -> Result<T> {
    Err(Error::internal(format!("a target of this kind cannot {what}")))
}

/// Access to one target. Every host has to pass `hosts::check` before it is connected to.
#[async_trait]
pub trait Connector: Send + Sync {
    /// Whether it can be reached and is as declared.
    async fn check(&self) -> Result<Checked>;

    /// What an erasure would meet. It changes nothing in the store.
    async fn look(&self, case: &mut Case<'_>) -> Result<Report>;

    /// Erases what may go of each person, and looks again. One person's failure is theirs alone.
    ///
    /// It stores a case's intent before it acts on it. Each destructive call or commit takes a `Renewal` of the permit.
    async fn erase(&self, cases: &mut [Case<'_>], permit: &Permit) -> Vec<Result<Report>>;

    async fn export(&self, case: &Case<'_>, out: &Items) -> Result<()>;

    /// Whether it has anything of the person's. A kind may know a way that works while an erasure would not.
    async fn holds_anything(&self, case: &mut Case<'_>) -> Result<bool> {
        let report = self.look(case).await?;
        Ok(report.left.is_some_and(|left| left > 0) || !report.kept.is_empty() || report.halt == Some(Halt::Working))
    }

    // The rest are capabilities, which a target declares with its tables.

    /// What the identifying tables have under these names. It works even while the rest of the spec is at fault.
    async fn identify(&self, _names: &Profile) -> Result<Listed> {
        cannot("say who a person is")
    }

    /// Visits each row of the tables that have a `wanted` entry, and gives how many there were.
    async fn read_through(&self, _wanted: &Wanted<'_>, _visit: &mut Visit<'_>) -> Result<u64> {
        cannot("be read through")
    }

    /// A digest of the store that its Secret names, by which expiry notices another.
    async fn place(&self) -> Result<String> {
        cannot("expire")
    }

    async fn expirer<'a>(self: Box<Self>) -> Result<Box<dyn Expirer + 'a>>
    where
        Self: 'a,
    {
        cannot("expire")
    }
}

pub type Wanted<'a> = dyn Fn(&Entry) -> bool + Send + Sync + 'a;
pub type Visit<'a> = dyn FnMut(&Plan, Sighting) + Send + 'a;

/// What a check of a target has shown.
#[derive(Default, Clone)]
pub struct Checked {
    pub warnings: Vec<String>,
    pub uncovered: Vec<String>,
    /// Why an erasure would fail, or do harm.
    pub fault: Option<Error>,
}

/// One person, as one request has them in one target.
pub struct Case<'a> {
    pub request_id: &'a str,
    pub subject_ref: &'a SubjectRef,
    pub known: &'a Known,
    /// No erasure follows the look, so nothing is asked by a name that someone else has too.
    pub is_a_preview: bool,
    pub mode: Option<Mode>,
    /// Only these are erased. Empty means the whole person.
    pub purposes: BTreeSet<String>,
    /// The doubts despite which a person has said to erase.
    pub confirmed: BTreeSet<RowDoubt>,
    /// Those to whom the names lead. A hold on any of them binds the person's rows.
    pub subjects: BTreeSet<SubjectRef>,
    /// The request's other targets that still have to deal with their rows, and what each waits for.
    pub unsettled: BTreeMap<String, Protection>,
    /// As of the request's last turn.
    pub counts: TargetCounts,
    /// The connector leaves it settled, and the executor stores it with the report.
    pub journal: Journal,
    /// A memo to be stored with the report too. Null destroys the one that there is.
    pub next_memo: Option<Value>,
    pub notebook: &'a dyn Notebook,
}

impl<'a> Case<'a> {
    /// For reading alone, with no doubt confirmed and nothing remembered.
    pub fn to_read(request_id: &'a str, subject_ref: &'a SubjectRef, known: &'a Known) -> Self {
        Self {
            request_id,
            subject_ref,
            known,
            is_a_preview: true,
            mode: None,
            purposes: BTreeSet::new(),
            confirmed: BTreeSet::new(),
            subjects: BTreeSet::new(),
            unsettled: BTreeMap::new(),
            counts: TargetCounts::default(),
            journal: Journal::default(),
            next_memo: None,
            notebook: &Blank,
        }
    }

    pub async fn store_intent(&self) -> Result<()> {
        self.notebook.store_journal(&self.journal).await
    }
}

/// What outlasts one attempt of a request in a target. A memo is the connector's own. It is sealed, so it may hold names.
#[async_trait]
pub trait Notebook: Sync {
    async fn store_journal(&self, journal: &Journal) -> Result<()>;
    async fn memo(&self) -> Result<Option<Value>>;
    /// Those of the subject's other requests that are still at work in this target.
    async fn others_memos(&self) -> Result<Vec<Value>>;
    async fn store_memo(&self, memo: &Value) -> Result<()>;
}

pub fn read_memo<T: DeserializeOwned>(memo: Value) -> Result<T> {
    serde_json::from_value(memo).map_err(|_| Error::internal("what an earlier attempt noted cannot be read"))
}

/// For a call that is of no erasure.
pub(super) struct Blank;

#[async_trait]
impl Notebook for Blank {
    async fn store_journal(&self, _: &Journal) -> Result<()> {
        Err(Error::internal("only an erasure has a journal"))
    }

    async fn memo(&self) -> Result<Option<Value>> {
        Ok(None)
    }

    async fn others_memos(&self) -> Result<Vec<Value>> {
        Ok(vec![])
    }

    async fn store_memo(&self, _: &Value) -> Result<()> {
        Err(Error::internal("only an erasure has a memo"))
    }
}

/// One part of a target's export.
pub enum Item {
    Json(Value),
    Row(TableRow),
    /// Says what was left out.
    Note(String),
}

pub struct TableRow {
    pub table: Arc<str>,
    pub columns: Arc<[String]>,
    /// Each is JSON, as text, so that no number loses digits on the way.
    pub values: Vec<String>,
}

pub struct Items(pub mpsc::Sender<Item>);

impl Items {
    pub(super) async fn put(&self, item: Item) -> Result<()> {
        self.0.send(item).await.map_err(|_| Error::unavailable("the export was abandoned"))
    }

    pub(super) async fn send(&self, item: Value) -> Result<()> {
        self.put(Item::Json(item)).await
    }

    pub async fn note(&self, note: String) -> Result<()> {
        self.put(Item::Note(note)).await
    }
}
