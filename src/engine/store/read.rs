//! Gets, queries and scans. Every read of a table is consistent; an index never is.

use aws_sdk_dynamodb::types::{AttributeValue, Get, KeysAndAttributes, ReturnConsumedCapacity::Total, TransactGetItem};

use futures::{Stream, TryStreamExt, stream};

use super::{
    Backoff, Position, Store, Table,
    item::{Item, item},
};
use crate::model::error::{Error, Result};

/// A page may be empty and still have a `next`.
#[derive(Debug)]
pub struct Page<T, N = Position> {
    pub items: Vec<T>,
    pub next: Option<N>,
}

/// The items of every page, fetched as they are needed.
pub fn paged<T, N, F>(fetch: impl Fn(Option<N>) -> F + Send) -> impl Stream<Item = Result<T>> + Send + Unpin
where
    T: Send,
    N: Send,
    F: Future<Output = Result<Page<T, N>>> + Send,
{
    let pages = stream::try_unfold((fetch, Some(None)), |(fetch, from)| async move {
        let Some(from) = from else { return Ok::<_, Error>(None) };
        let page = Box::pin(fetch(from)).await?;
        Ok(Some((stream::iter(page.items.into_iter().map(Ok)), (fetch, page.next.map(Some)))))
    });
    Box::pin(pages.try_flatten())
}

impl Page<Item> {
    pub(super) fn try_map<T>(self, read: impl FnMut(Item) -> Result<T>) -> Result<Page<T>> {
        Ok(Page { items: self.items.into_iter().map(read).collect::<Result<_>>()?, next: self.next })
    }
}

#[derive(Clone)]
pub(super) struct Query {
    table: Table,
    index: Option<&'static str>,
    condition: String,
    names: Vec<(&'static str, &'static str)>,
    values: Item,
    pub newest_first: bool,
    pub limit: Option<usize>,
    pub from: Option<Position>,
}

impl Query {
    pub fn partition(table: Table, value: AttributeValue) -> Self {
        Self {
            table,
            index: None,
            condition: "#p = :p".into(),
            names: vec![("#p", table.keys()[0])],
            values: item([(":p", value)]),
            newest_first: false,
            limit: None,
            from: None,
        }
    }

    pub fn index(table: Table, index: &'static str, key: &'static str, value: AttributeValue) -> Self {
        Self { index: Some(index), names: vec![("#p", key)], ..Self::partition(table, value) }
    }

    /// Narrows by the sort key, which `condition` calls `#s`.
    pub fn sorted(mut self, key: &'static str, condition: &str, values: Item) -> Self {
        self.condition = format!("#p = :p AND {condition}");
        self.names.push(("#s", key));
        self.values.extend(values);
        self
    }
}

fn limit(limit: Option<usize>) -> Option<i32> {
    limit.map(|limit| i32::try_from(limit).unwrap_or(i32::MAX))
}

pub(super) fn page(items: Option<Vec<Item>>, last: Option<Item>) -> Page<Item> {
    Page { items: items.unwrap_or_default(), next: last.filter(|key| !key.is_empty()).map(Position::from) }
}

impl Store {
    pub(super) async fn get(&self, table: Table, key: Item) -> Result<Option<Item>> {
        let call = self.client.get_item().table_name(self.table(table)).set_key(Some(key)).consistent_read(true);
        let call = call.return_consumed_capacity(Total);
        let reply = self.retrying("GetItem", || call.clone().send()).await?;
        self.consumed(false, &reply.consumed_capacity);
        Ok(reply.item)
    }

    /// The items that exist, in no order. The keys must be distinct.
    pub(super) async fn get_many(&self, table: Table, mut keys: Vec<Item>) -> Result<Vec<Item>> {
        if let [key] = keys.as_slice() {
            return Ok(self.get(table, key.clone()).await?.into_iter().collect());
        }
        let (mut found, mut backoff) = (Vec::new(), Backoff::default());
        while !keys.is_empty() {
            let batch = keys.split_off(keys.len().saturating_sub(100));
            let asked = batch.len();
            let (items, left) = self.get_some(table, batch).await?;
            found.extend(items);
            if left.len() == asked && backoff.attempts > 8 {
                return Err(Error::store_unavailable("DynamoDB BatchGetItem: it leaves every key unprocessed"));
            }
            if !left.is_empty() {
                backoff.wait().await;
            }
            keys.extend(left);
        }
        Ok(found)
    }

    /// Of up to 100 keys: the items that were found, and the keys that were not looked at.
    async fn get_some(&self, table: Table, keys: Vec<Item>) -> Result<(Vec<Item>, Vec<Item>)> {
        let batch = KeysAndAttributes::builder().set_keys(Some(keys)).consistent_read(true).build().map_err(built)?;
        let call = self.client.batch_get_item().request_items(self.table(table), batch).return_consumed_capacity(Total);
        let reply = self.retrying("BatchGetItem", || call.clone().send()).await?;
        self.consumed(false, reply.consumed_capacity());
        let left = reply.unprocessed_keys.into_iter().flatten().flat_map(|(_, left)| left.keys);
        Ok((reply.responses.into_iter().flatten().flat_map(|(_, items)| items).collect(), left.collect()))
    }

    /// Up to 100 items as of one moment. It waits out any transaction that is still being applied to them.
    pub(super) async fn snapshot(&self, table: Table, keys: Vec<Item>) -> Result<Vec<Item>> {
        let mut call = self.client.transact_get_items().return_consumed_capacity(Total);
        for key in keys {
            let get = Get::builder().table_name(self.table(table)).set_key(Some(key)).build().map_err(built)?;
            call = call.transact_items(TransactGetItem::builder().get(get).build());
        }
        let reply = self.retrying("TransactGetItems", || call.clone().send()).await?;
        self.consumed(false, reply.consumed_capacity());
        Ok(reply
            .responses
            .into_iter()
            .flatten()
            .filter_map(|reply| reply.item)
            .filter(|item| !item.is_empty())
            .collect())
    }

    pub(super) async fn query(&self, query: Query) -> Result<Page<Item>> {
        let names = query.names.iter().map(|(alias, name)| ((*alias).to_owned(), (*name).to_owned()));
        let call = self
            .client
            .query()
            .table_name(self.table(query.table))
            .set_index_name(query.index.map(str::to_owned))
            .consistent_read(query.index.is_none())
            .key_condition_expression(query.condition)
            .set_expression_attribute_names(Some(names.collect()))
            .set_expression_attribute_values(Some(query.values))
            .scan_index_forward(!query.newest_first)
            .set_limit(limit(query.limit))
            .set_exclusive_start_key(query.from.map(Item::from))
            .return_consumed_capacity(Total);
        let reply = self.retrying("Query", || call.clone().send()).await?;
        self.consumed(false, &reply.consumed_capacity);
        Ok(page(reply.items, reply.last_evaluated_key))
    }

    /// Follows pages until there are `at_least` items, or no more.
    pub(super) async fn query_until(&self, mut query: Query, at_least: usize) -> Result<Page<Item>> {
        let mut items = Vec::new();
        loop {
            let page = self.query(query.clone()).await?;
            items.extend(page.items);
            if items.len() >= at_least || page.next.is_none() {
                return Ok(Page { items, next: page.next });
            }
            query.from = page.next;
        }
    }

    pub(super) async fn newest(&self, query: Query) -> Result<Option<Item>> {
        Ok(self.query_until(Query { newest_first: true, limit: Some(1), ..query }, 1).await?.items.pop())
    }
}

pub(super) fn built(error: aws_sdk_dynamodb::error::BuildError) -> Error {
    Error::internal(format!("could not build a DynamoDB call: {error}"))
}
