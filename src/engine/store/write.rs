//! Conditional writes: one alone, or several as a transaction.

use std::collections::HashMap;

use aws_sdk_dynamodb::{
    error::{ProvideErrorMetadata, SdkError},
    operation::{delete_item::DeleteItemError, put_item::PutItemError, transact_write_items::TransactWriteItemsError},
    types::{
        ConditionCheck, Delete, Put, ReturnConsumedCapacity::Total, ReturnValuesOnConditionCheckFailure as OnFailure,
        TransactWriteItem,
    },
};

use super::{
    Backoff, Store, Table,
    client::{Failure, describe},
    item::{self, Item},
    read::built,
};
use crate::model::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Action {
    Put,
    Delete,
    Check,
}

#[derive(Debug, Clone)]
pub(super) enum Expect {
    Anything,
    Absent,
    Present,
    Number(&'static str, u64),
}

impl Expect {
    /// Version 0 stands for no row.
    pub fn version(attribute: &'static str, version: u64) -> Self {
        if version == 0 { Self::Absent } else { Self::Number(attribute, version) }
    }
}

#[derive(Debug, Clone)]
pub struct Write {
    table: Table,
    action: Action,
    /// The whole item for a put, and otherwise its key.
    item: Item,
    expect: Expect,
}

#[derive(Default)]
struct Condition {
    expression: Option<String>,
    names: Option<HashMap<String, String>>,
    values: Option<Item>,
}

impl Write {
    pub(super) fn put(table: Table, item: Item, expect: Expect) -> Self {
        Self { table, action: Action::Put, item, expect }
    }

    pub(super) fn delete(table: Table, key: Item, expect: Expect) -> Self {
        Self { table, action: Action::Delete, item: key, expect }
    }

    pub(super) fn check(table: Table, key: Item, expect: Expect) -> Self {
        Self { table, action: Action::Check, item: key, expect }
    }

    /// Only a trail row is asked for on failure: it shows whose write is there.
    fn on_failure(&self) -> Option<OnFailure> {
        (self.table == Table::Audit).then_some(OnFailure::AllOld)
    }

    fn condition(&self) -> Condition {
        let (expression, name, value) = match self.expect {
            Expect::Anything => return Condition::default(),
            Expect::Absent => ("attribute_not_exists(#a)", self.table.keys()[0], None),
            Expect::Present => ("attribute_exists(#a)", self.table.keys()[0], None),
            Expect::Number(name, value) => ("#a = :v", name, Some(item::item([(":v", item::number(value))]))),
        };
        Condition {
            expression: Some(expression.into()),
            names: Some([("#a".into(), name.into())].into()),
            values: value,
        }
    }
}

/// What DynamoDB said of one write of a call that failed a condition.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Rejection {
    Innocent,
    /// Its condition was not looked at.
    Busy,
    /// With the id of the commit that is there, for a trail row.
    Failed(Option<String>),
}

#[derive(Debug)]
pub enum WriteError {
    /// A condition failed, and nothing was applied. There is one entry for each write, in order.
    Rejected(Vec<Rejection>),
    /// Nothing was applied, and the same call may work in a moment.
    Busy(Error),
    /// It may have been applied, or may still be.
    Unknown(Error),
    Refused(Error),
}

fn failed(item: Option<&Item>) -> Rejection {
    Rejection::Failed(item.and_then(|item| item::text_of(item, "id")).map(str::to_owned))
}

fn classify<E>(store: &Store, name: &str, error: &SdkError<E>, rejections: impl Fn(&E) -> Vec<Rejection>) -> WriteError
where
    E: ProvideErrorMetadata + std::error::Error + 'static,
{
    let rejections = error.as_service_error().map(rejections).unwrap_or_default();
    if rejections.iter().any(|rejection| matches!(rejection, Rejection::Failed(_))) {
        return WriteError::Rejected(rejections);
    }
    match store.failure(error) {
        Failure::Busy => WriteError::Busy(describe(name, error)),
        Failure::Unknown => WriteError::Unknown(describe(name, error)),
        Failure::Refused => WriteError::Refused(describe(name, error)),
    }
}

/// The SDK gives each kind of write a builder of its own, with the same methods and no common trait.
macro_rules! conditioned {
    ($builder:expr, $store:expr, $write:expr) => {{
        let condition = $write.condition();
        $builder
            .table_name($store.table($write.table))
            .set_condition_expression(condition.expression)
            .set_expression_attribute_names(condition.names)
            .set_expression_attribute_values(condition.values)
            .set_return_values_on_condition_check_failure($write.on_failure())
    }};
}

impl Store {
    /// Sends the writes once, all or nothing.
    pub async fn send(&self, writes: &[Write]) -> Result<(), WriteError> {
        match writes {
            [] => Ok(()),
            [write] if write.action == Action::Put => self.put_item(write).await,
            [write] if write.action == Action::Delete => self.delete_item(write).await,
            _ => self.transact(writes).await,
        }
    }

    /// For writes that may be repeated. False means that a condition failed, perhaps against an earlier attempt of
    /// this very call, so the caller must read again to learn what is there.
    pub async fn try_write(&self, writes: &[Write]) -> Result<bool> {
        let mut backoff = Backoff::default();
        loop {
            match self.send(writes).await {
                Ok(()) => return Ok(true),
                Err(WriteError::Rejected(_)) => return Ok(false),
                Err(WriteError::Busy(_)) if backoff.attempts < 7 && self.may_retry() => backoff.wait().await,
                Err(WriteError::Unknown(_)) if backoff.attempts < 3 && self.may_retry() => backoff.wait().await,
                Err(WriteError::Busy(error) | WriteError::Unknown(error) | WriteError::Refused(error)) => {
                    return Err(error);
                }
            }
        }
    }

    async fn put_item(&self, write: &Write) -> Result<(), WriteError> {
        let call = conditioned!(self.client.put_item(), self, write).set_item(Some(write.item.clone()));
        let reply = self.once("PutItem", Box::pin(call.return_consumed_capacity(Total).send())).await;
        reply.map(|reply| self.consumed(true, &reply.consumed_capacity)).map_err(|error| {
            classify(self, "PutItem", &error, |error| match error {
                PutItemError::ConditionalCheckFailedException(error) => vec![failed(error.item())],
                _ => vec![],
            })
        })
    }

    async fn delete_item(&self, write: &Write) -> Result<(), WriteError> {
        let call = conditioned!(self.client.delete_item(), self, write).set_key(Some(write.item.clone()));
        let reply = self.once("DeleteItem", Box::pin(call.return_consumed_capacity(Total).send())).await;
        reply.map(|reply| self.consumed(true, &reply.consumed_capacity)).map_err(|error| {
            classify(self, "DeleteItem", &error, |error| match error {
                DeleteItemError::ConditionalCheckFailedException(_) => vec![failed(None)],
                _ => vec![],
            })
        })
    }

    fn transact_item(&self, write: &Write) -> Result<TransactWriteItem> {
        let (action, item) = (TransactWriteItem::builder(), Some(write.item.clone()));
        Ok(match write.action {
            Action::Put => action.put(conditioned!(Put::builder(), self, write).set_item(item).build().map_err(built)?),
            Action::Delete => {
                action.delete(conditioned!(Delete::builder(), self, write).set_key(item).build().map_err(built)?)
            }
            Action::Check => action.condition_check(
                conditioned!(ConditionCheck::builder(), self, write).set_key(item).build().map_err(built)?,
            ),
        }
        .build())
    }

    async fn transact(&self, writes: &[Write]) -> Result<(), WriteError> {
        let items =
            writes.iter().map(|write| self.transact_item(write)).collect::<Result<_>>().map_err(WriteError::Refused)?;
        let call = self.client.transact_write_items().set_transact_items(Some(items)).return_consumed_capacity(Total);
        let reply = self.once("TransactWriteItems", Box::pin(call.send())).await;
        reply.map(|reply| self.consumed(true, reply.consumed_capacity())).map_err(|error| {
            classify(self, "TransactWriteItems", &error, |error| {
                let TransactWriteItemsError::TransactionCanceledException(error) = error else { return vec![] };
                let reasons = error.cancellation_reasons().iter();
                let reasons = reasons.map(|reason| match reason.code() {
                    None | Some("None") => Rejection::Innocent,
                    Some("ConditionalCheckFailed") => failed(reason.item()),
                    Some("ThrottlingError" | "ProvisionedThroughputExceeded") => {
                        self.note_throttling();
                        Rejection::Busy
                    }
                    Some(_) => Rejection::Busy,
                });
                reasons.collect()
            })
        })
    }
}
