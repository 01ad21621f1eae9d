//! The fourth target: a database in memory, whose three tables are searched by subject id.
//!
//! `reviews` are simply deleted. `invoices` have a minimum retention, and a few have no date to count it from. Each of the
//! `votes` is on someone else's review, and cannot outlive it.
//!
//! This file is the database, which keeps a log of its transactions. `connector` is what Efface calls it through, and is the
//! only part that uses the product's code. `checks` holds the log and the certificates against the model.

mod acts;
mod attestations;
mod checks;
mod connector;

use std::{collections::BTreeSet, sync::Mutex};

use tokio::sync::oneshot;

pub use self::{acts::interrupt, checks::ShopAuditor};
use crate::{engine::lock, model::time::Millis};

pub const SHOP: &str = "shop";
/// Every key starts with this.
const KEY_PREFIX: &str = "shop-row-";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Table {
    Reviews,
    Invoices,
    Votes,
}

impl Table {
    /// In the order of the catalogue, and of the spec.
    const ALL: [Self; 3] = [Self::Reviews, Self::Invoices, Self::Votes];

    fn name(self) -> &'static str {
        match self {
            Self::Reviews => "reviews",
            Self::Invoices => "invoices",
            Self::Votes => "votes",
        }
    }

    fn purpose(self) -> &'static str {
        match self {
            Self::Reviews => "NEWS",
            Self::Invoices => "INVOICES",
            Self::Votes => "ORDERS",
        }
    }
}

#[derive(Debug, Clone)]
pub struct Row {
    number: usize,
    table: Table,
    user_id: &'static str,
    issued_at: Option<Millis>,
    /// For a vote: the number of its review.
    review: Option<usize>,
}

impl Row {
    /// It has a name in it, so a memo of kept keys has too.
    fn key(&self) -> String {
        format!("{KEY_PREFIX}{}-of-{}", self.number, self.user_id)
    }
}

/// Rows are given by their numbers.
#[derive(Debug, Clone)]
struct Transaction {
    request_id: String,
    at: Millis,
    /// They have gone only if it is committed. One that only reads has none, and is never committed.
    deleted: BTreeSet<usize>,
    is_committed: bool,
    /// All that the database had as it ended.
    left: BTreeSet<usize>,
}

#[derive(Debug)]
enum Logged {
    Transaction(Transaction),
    /// The model's hold of this number has been stored, while a transaction waited.
    Hold(usize),
}

/// A transaction that has deleted rows, and has not yet been committed. It goes on once this is dropped.
#[derive(Debug)]
pub struct Pause {
    user_id: &'static str,
    _resume: oneshot::Sender<()>,
}

#[derive(Debug, Default)]
pub struct Shop {
    /// Whoever changes rows holds this for the whole transaction.
    rows: tokio::sync::Mutex<Vec<Row>>,
    log: Mutex<Vec<Logged>>,
    pub faults: Mutex<ShopFaults>,
    next_pause: Mutex<Option<oneshot::Sender<Pause>>>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ShopFaults {
    pub down: bool,
    /// The chance that the connection breaks at a commit. It is as likely to lose the commit as its reply.
    pub broken_commits: f64,
}

impl Shop {
    pub fn pause_the_next_deletion(&self) -> oneshot::Receiver<Pause> {
        let (sender, receiver) = oneshot::channel();
        *lock(&self.next_pause) = Some(sender);
        receiver
    }

    pub fn stop_pausing(&self) {
        *lock(&self.next_pause) = None;
    }

    async fn pause_if_asked(&self, user_id: &'static str) {
        let Some(listener) = lock(&self.next_pause).take() else { return };
        let (resume, resumed) = oneshot::channel();
        drop(listener.send(Pause { user_id, _resume: resume }));
        let _ = resumed.await;
    }

    /// Ends a transaction that has `deleted` these of the `rows`.
    fn end(&self, rows: &mut Vec<Row>, request_id: &str, at: Millis, deleted: BTreeSet<usize>, is_committed: bool) {
        if is_committed {
            rows.retain(|row| !deleted.contains(&row.number));
        }
        let left = BTreeSet::from_iter(rows.iter().map(|row| row.number));
        assert!(rows.iter().filter_map(|row| row.review).all(|review| left.contains(&review)), "a foreign key broke");
        let transaction = Transaction { request_id: request_id.into(), at, deleted, is_committed, left };
        lock(&self.log).push(Logged::Transaction(transaction));
    }
}
