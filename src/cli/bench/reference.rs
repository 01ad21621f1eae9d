//! The two references: bare SDK calls on tables of their own, with no HTTP, cipher or chain.

use std::collections::HashMap;

use async_trait::async_trait;
use aws_sdk_dynamodb::{
    Client,
    types::{AttributeValue, Put, TransactWriteItem},
};

use super::{
    lab::Meter,
    load::{Action, Subject, subject_id, value},
};
use crate::{
    engine::store::{Store, embedded::config_for},
    model::time::Clock,
};

type Item = HashMap<String, AttributeValue>;

const SUBJECTS: &str = "bare_subjects";
const POLICIES: &str = "bare_policies";
const RECORDS: &str = "bare_records";
const EVENTS: &str = "bare_audit_events";

#[derive(Clone)]
pub struct Bare {
    client: Client,
    /// Otherwise it is the floor.
    pub step_by_step: bool,
}

fn item(attributes: &[(&str, &str)]) -> Item {
    attributes.iter().map(|(name, text)| ((*name).into(), AttributeValue::S((*text).into()))).collect()
}

fn record_key(id: &str) -> Item {
    item(&[("subject_id", id), ("record_key", "record-0")])
}

fn record(id: &str) -> Item {
    record_key(id).into_iter().chain(item(&[("purpose", "BENCH"), ("value", &value())])).collect()
}

fn event(id: &str) -> Item {
    let mut event =
        item(&[("subject_id", id), ("event_type", "GET_SUCCESS"), ("actor", "key:bench"), ("item_key", "record-0")]);
    event.insert("seq".into(), AttributeValue::N(jiff::Timestamp::now().as_nanosecond().to_string()));
    event
}

impl Bare {
    pub async fn new(meter: &Meter, subjects: usize) -> anyhow::Result<Self> {
        Store::new(config_for(meter.clone()), "bare_", &Clock::system()).create_tables().await?;
        let bare = Self { client: Client::from_conf(config_for(meter.clone()).build()), step_by_step: false };
        bare.put(POLICIES, item(&[("scope", "default"), ("purpose", "BENCH")])).await?;
        for id in (0..subjects).map(subject_id) {
            bare.put(SUBJECTS, item(&[("subject_id", &id)])).await?;
            bare.put(RECORDS, record(&id)).await?;
        }
        Ok(bare)
    }

    async fn get(&self, table: &str, key: Item) -> anyhow::Result<()> {
        Box::pin(self.client.get_item().table_name(table).set_key(Some(key)).consistent_read(true).send()).await?;
        Ok(())
    }

    async fn put(&self, table: &str, item: Item) -> anyhow::Result<()> {
        Box::pin(self.client.put_item().table_name(table).set_item(Some(item)).send()).await?;
        Ok(())
    }

    async fn query(&self, table: &str, id: &str, limit: i32) -> anyhow::Result<()> {
        let query =
            self.client.query().table_name(table).key_condition_expression("subject_id = :id").consistent_read(true);
        let query =
            query.expression_attribute_values(":id", AttributeValue::S(id.into())).scan_index_forward(limit > 1);
        Box::pin(query.limit(limit).send()).await?;
        Ok(())
    }

    async fn read(&self, action: Action, id: &str) -> anyhow::Result<()> {
        match action {
            Action::List => self.query(RECORDS, id, 100).await,
            Action::Trail => self.query(EVENTS, id, 100).await,
            _ => self.get(RECORDS, record_key(id)).await,
        }
    }

    async fn audit(&self, id: &str) -> anyhow::Result<()> {
        self.query(EVENTS, id, 1).await?;
        self.put(EVENTS, event(id)).await
    }
}

#[async_trait]
impl Subject for Bare {
    async fn act(&self, action: Action, subject: usize) -> anyhow::Result<()> {
        let (id, writes) = (&subject_id(subject), matches!(action, Action::Put | Action::Delete));
        if self.step_by_step {
            self.audit(id).await?;
            self.get(SUBJECTS, item(&[("subject_id", id)])).await?;
            self.read(action, id).await?;
            if writes {
                self.get(POLICIES, item(&[("scope", "default"), ("purpose", "BENCH")])).await?;
                self.put(RECORDS, record(id)).await?;
            }
            return self.audit(id).await;
        }
        self.read(action, id).await?;
        if !writes {
            return self.put(EVENTS, event(id)).await;
        }
        let mut transaction = self.client.transact_write_items();
        for (table, item) in [(RECORDS, record(id)), (EVENTS, event(id))] {
            let put = Put::builder().table_name(table).set_item(Some(item)).build()?;
            transaction = transaction.transact_items(TransactWriteItem::builder().put(put).build());
        }
        Box::pin(transaction.send()).await?;
        Ok(())
    }
}
