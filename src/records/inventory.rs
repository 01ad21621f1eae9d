//! What is held about a subject, by purpose and without any value.

use std::collections::BTreeMap;

use serde_json::json;

use super::subjects::{self, SubjectView};
use crate::{
    engine::{Engine, Op, Tx},
    model::{
        caller::Caller,
        error::Result,
        evidence::action::Action,
        person::{names::SubjectRef, record::Partition},
        time::Millis,
    },
};

/// It stops counting after this many pages, since the subject's other operations wait for it.
const MOST_PAGES: usize = 10;

#[derive(Default)]
pub struct Holding {
    pub live: u64,
    /// Deleted or expired, and not yet purged.
    pub hidden: u64,
    pub next_expiry: Option<Millis>,
    pub last_purge: Option<Millis>,
}

pub struct Inventory {
    pub subject: SubjectView,
    pub by_purpose: BTreeMap<String, Holding>,
    pub whole: bool,
}

pub async fn inventory(engine: &Engine, caller: &Caller, subject: &SubjectRef) -> Result<Inventory> {
    let op = Op::on(caller, subject).audited(Action::InventoryRequested, Action::InventoryFailure).alone();
    engine.commit(op, (), |tx, ()| Box::pin(take(tx))).await
}

async fn take(tx: &mut Tx) -> Result<Inventory> {
    let mut inventory = Inventory { subject: subjects::view(tx)?, by_purpose: BTreeMap::new(), whole: true };
    // What is still kept of an earlier life counts as hidden.
    for partition in tx.generations().iter().flat_map(|life| Partition::both(tx.subject_ref(), &life.id)) {
        let mut after = None;
        for _ in 0..MOST_PAGES {
            let page = tx.engine.store.records_after(&partition, "", after.as_deref(), 1000).await?;
            for record in page.items.iter().filter(|record| tx.caller().may_use(&record.purpose)) {
                let holding = inventory.by_purpose.entry(record.purpose.clone()).or_default();
                let policy = tx.rules.policy(&record.purpose)?;
                match tx.hidden_at(record, tx.now)? {
                    Some(at) => {
                        holding.hidden += 1;
                        holding.last_purge = holding.last_purge.max(Some(policy.purge_due_at(record, at)));
                    }
                    None => {
                        holding.live += 1;
                        holding.next_expiry = holding.next_expiry.into_iter().chain(policy.next_due(record)).min();
                    }
                }
            }
            after = page.next;
            if after.is_none() {
                break;
            }
        }
        inventory.whole &= after.is_none();
    }
    tx.done(Action::InventorySuccess, json!({ "purposes": Vec::from_iter(inventory.by_purpose.keys()) }))?;
    Ok(inventory)
}
