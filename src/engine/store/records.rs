//! The `records` table and its purge index.

use aws_sdk_dynamodb::types::AttributeValue;
use serde::Deserialize;

use super::{
    Page, Position, Segment, Store, Table, Write,
    item::{Item, decode, encode, item, number, text, text_of},
    read::Query,
    scan::Scan,
    write::Expect,
};
use crate::model::{
    error::Result,
    person::record::{Partition, Record, RecordId},
    time::Millis,
};

pub const PURGE_INDEX: &str = "records_by_purge_due";

/// An entry of the purge index. It may be out of date.
#[derive(Debug, Clone, Deserialize)]
pub struct Candidate {
    #[serde(flatten)]
    pub id: RecordId,
    pub purge_due_at: Millis,
    pub purge_bucket: String,
}

/// Replaces the row that commit `seq` wrote (0 for none), or deletes it.
pub fn write(id: &RecordId, seq: u64, record: Option<&Record>) -> Write {
    let expect = Expect::version("seq", seq);
    let Some(record) = record else { return Write::delete(Table::Records, encode(id), expect) };
    let mut row = encode(record);
    row.insert("tombstoned".into(), AttributeValue::Bool(record.tombstoned_at.is_some()));
    Write::put(Table::Records, row, expect)
}

fn read<T: serde::de::DeserializeOwned>(item: Item) -> Result<T> {
    decode(Table::Records, item)
}

impl Store {
    pub async fn records(&self, ids: &[RecordId]) -> Result<Vec<Record>> {
        self.get_many(Table::Records, ids.iter().map(encode).collect()).await?.into_iter().map(read).collect()
    }

    /// The rows once no transaction is being applied to them.
    pub async fn settled_records(&self, ids: &[RecordId]) -> Result<Vec<Record>> {
        self.snapshot(Table::Records, ids.iter().map(encode).collect()).await?.into_iter().map(read).collect()
    }

    /// One page in key order, of at most `limit` rows and 1 MB. Its `next` is the key to pass as `after`.
    pub async fn records_after(
        &self,
        partition: &Partition,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<Record, String>> {
        let mut query = Query::partition(Table::Records, text(partition.to_string()));
        if !prefix.is_empty() {
            query = query.sorted("record_key", "begins_with(#s, :s)", item([(":s", text(prefix))]));
        }
        query.limit = Some(limit);
        query.from = after.map(|key| encode(&partition.record(key)).into());
        let page = self.query_until(query, 1).await?.try_map(read)?;
        let next = page.next.and_then(|next| text_of(&next.into(), "record_key").map(str::to_owned));
        Ok(Page { items: page.items, next })
    }

    pub async fn scan_records(&self, segment: Segment, from: Option<Position>) -> Result<Page<Record>> {
        self.scan(Scan::of(Table::Records, 500), segment, from).await?.try_map(read)
    }

    pub async fn due_in_bucket(&self, bucket: &str, now: Millis, from: Option<Position>) -> Result<Page<Candidate>> {
        let mut query = Query::index(Table::Records, PURGE_INDEX, "purge_bucket", text(bucket)).sorted(
            "purge_due_at",
            "#s <= :s",
            item([(":s", number(now))]),
        );
        (query.from, query.limit) = (from, Some(1000));
        self.query(query).await?.try_map(read)
    }

    pub async fn scan_purge_index(&self, segment: Segment, from: Option<Position>) -> Result<Page<Candidate>> {
        self.scan(Scan { index: Some(PURGE_INDEX), ..Scan::of(Table::Records, 1000) }, segment, from)
            .await?
            .try_map(read)
    }
}
