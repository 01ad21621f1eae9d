//! One call that reads a record for each of several subjects, and says whether their trails have moved on.

use aws_sdk_dynamodb::types::{KeysAndAttributes, ReturnConsumedCapacity::Total};

use super::{
    Store, Table,
    client::describe,
    item::{Item, decode, encode},
    read::built,
    trail,
};
use crate::model::{
    error::Result,
    person::{
        names::SubjectRef,
        record::{Record, RecordId},
    },
};

/// What one subject wants. No two in a call are of the same subject.
pub struct Glance {
    pub record: Option<RecordId>,
    /// The row that would follow the head that the caller knows.
    pub trail_row: Option<(SubjectRef, u64)>,
}

pub struct Glimpse {
    pub record: Option<Record>,
    pub has_trail_row: bool,
}

/// What a batch has said of one table.
#[derive(Default)]
struct Answers {
    found: Vec<Item>,
    unprocessed: Vec<Item>,
}

impl Answers {
    /// None if the key was not looked at.
    fn take(&mut self, key: Option<&Item>) -> Option<Option<Item>> {
        let Some(key) = key else { return Some(None) };
        let has_key = |item: &Item| key.iter().all(|(name, value)| item.get(name) == Some(value));
        let found = self.found.iter().position(has_key).map(|position| self.found.swap_remove(position));
        (!self.unprocessed.iter().any(has_key)).then_some(found)
    }
}

impl Store {
    /// In the order of the glances. Any or all may be left without an answer.
    pub async fn glance(&self, glances: &[Glance]) -> Vec<Option<Glimpse>> {
        let records = Vec::from_iter(glances.iter().map(|glance| glance.record.as_ref().map(encode)));
        let row_key = |glance: &Glance| glance.trail_row.as_ref().map(|(subject, seq)| trail::key(subject, *seq));
        let rows = Vec::from_iter(glances.iter().map(row_key));
        let Ok([mut of_records, mut of_rows]) =
            self.get_in_both([(Table::Records, &records), (Table::Audit, &rows)]).await
        else {
            return vec![];
        };
        let glimpse = |(record, row): (&Option<Item>, &Option<Item>)| {
            let record = of_records.take(record.as_ref())?.map(|item| decode(Table::Records, item));
            Some(Glimpse { record: record.transpose().ok()?, has_trail_row: of_rows.take(row.as_ref())?.is_some() })
        };
        records.iter().zip(&rows).map(glimpse).collect()
    }

    async fn get_in_both(&self, wanted: [(Table, &[Option<Item>]); 2]) -> Result<[Answers; 2]> {
        let mut call = self.client.batch_get_item().return_consumed_capacity(Total);
        for (table, keys) in wanted {
            let keys = Vec::from_iter(keys.iter().flatten().cloned());
            if !keys.is_empty() {
                let batch = KeysAndAttributes::builder().set_keys(Some(keys)).consistent_read(true);
                call = call.request_items(self.table(table), batch.build().map_err(built)?);
            }
        }
        let reply = self.once("BatchGetItem", Box::pin(call.send())).await;
        let reply = reply.map_err(|error| {
            self.failure(&error);
            describe("BatchGetItem", &error)
        })?;
        self.consumed(false, reply.consumed_capacity());
        let (mut found, mut unprocessed) =
            (reply.responses.unwrap_or_default(), reply.unprocessed_keys.unwrap_or_default());
        Ok(wanted.map(|(table, _)| Answers {
            found: found.remove(&self.table(table)).unwrap_or_default(),
            unprocessed: unprocessed.remove(&self.table(table)).map(|left| left.keys).unwrap_or_default(),
        }))
    }
}
