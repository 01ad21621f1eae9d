//! An existing DynamoDB table, in which a subject's items share a partition key of the table or of an index.

use std::collections::HashMap;

use async_trait::async_trait;
use aws_sdk_dynamodb::{
    Client,
    types::{AttributeValue, DeleteRequest, KeySchemaElement, KeyType, ScalarAttributeType, WriteRequest},
};
use base64::{Engine as _, prelude::BASE64_STANDARD};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    engine::store::{Backoff, Page, paged},
    model::{
        error::{Error, Fault, Result},
        target::{
            SecretRef,
            guard::Permit,
            searches::{Search, Searches},
            template::Template,
        },
    },
    targets::{
        Answer, CallContext, Env, Items, Kind, Service,
        aws::{self, Access, Permitted, WatchCalls, failed, unbuildable},
    },
};

type Item = HashMap<String, AttributeValue>;

/// An existing DynamoDB table.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Dynamodb {
    /// The table's name.
    pub table: String,
    /// An index to find the subject's items by. Without it, the table's own key is used.
    pub index: Option<String>,
    /// The value of the partition key, such as `USER#{subject_id}` or `{email}`.
    pub key: String,
    /// The AWS region.
    pub region: String,
    /// Replaces AWS's own endpoint. The installation must allow its host.
    pub endpoint: Option<String>,
    /// A Secret with the keys `accessKeyId` and `secretAccessKey`, and perhaps `sessionToken`.
    pub secret_ref: Option<SecretRef>,
    /// A role to assume instead. The installation must allow it for this namespace.
    pub role_arn: Option<String>,
}

#[async_trait]
impl Kind for Dynamodb {
    fn validate(&self) -> Result<(), Fault> {
        Template::key(&self.key).map(drop).map_err(|why| Fault::in_field("key", why))
    }

    fn searches(&self) -> Searches {
        Searches::These(Template::key(&self.key).iter().map(|key| Search::by(&self.key, key.kind)).collect())
    }

    async fn connect<'a>(&'a self, env: Env<'a>) -> Result<Box<dyn Service + 'a>> {
        Ok(Box::new(Table::connect(env, self).await?))
    }
}

struct Table<'a> {
    client: Client,
    spec: &'a Dynamodb,
    template: Template<'a>,
    env: Env<'a>,
    /// The attribute that the template fills, and whether it is a number.
    partition: (String, bool),
    keys: Vec<String>,
}

impl<'s> Table<'s> {
    async fn connect(env: Env<'s>, spec: &'s Dynamodb) -> Result<Self> {
        let template = Template::key(&spec.key).map_err(Error::invalid)?;
        let Dynamodb { region, endpoint, secret_ref, role_arn, .. } = spec;
        let access = Access {
            service: "dynamodb",
            region,
            endpoint: endpoint.as_deref(),
            secret_ref: secret_ref.as_ref(),
            role_arn: role_arn.as_deref(),
        };
        let config = aws_sdk_dynamodb::config::Builder::from(&aws::config(env, access).await?);
        let client = Client::from_conf(config.interceptor(WatchCalls).build());
        let table =
            client.describe_table().table_name(&spec.table).send().await.map_err(failed("DescribeTable"))?.table;
        let table = table.ok_or_else(|| Error::unavailable("DescribeTable described nothing"))?;
        let schema: &[KeySchemaElement] = match &spec.index {
            None => table.key_schema(),
            Some(name) => {
                let index = table.global_secondary_indexes().iter().find(|index| index.index_name() == Some(name));
                index.ok_or_else(|| Error::invalid(format!("the table has no global index {name}")))?.key_schema()
            }
        };
        let partition = schema
            .iter()
            .find(|key| key.key_type == KeyType::Hash)
            .map(|key| key.attribute_name.clone())
            .unwrap_or_default();
        let numeric = match table
            .attribute_definitions()
            .iter()
            .find(|found| found.attribute_name == partition)
            .map(|found| &found.attribute_type)
        {
            Some(ScalarAttributeType::S) => false,
            Some(ScalarAttributeType::N) if template.is_bare() => true,
            _ => {
                return Err(Error::invalid(format!(
                    "{partition} must be a string, or a number that is the placeholder alone"
                )));
            }
        };
        let keys = table.key_schema().iter().map(|key| key.attribute_name.clone()).collect();
        Ok(Self { client, spec, template, env, partition: (partition, numeric), keys })
    }

    /// The person's items, under every spelling of their names.
    fn items<'a>(&'a self, context: &CallContext) -> BoxStream<'a, Result<Item>> {
        let spellings = context.spelt(self.env.installation.phone_region()).spellings(self.template.kind);
        stream::iter(spellings).flat_map(|name| self.items_of(self.template.render_key(&name))).boxed()
    }

    fn items_of(&self, partition: String) -> BoxStream<'_, Result<Item>> {
        paged(move |from| self.page(partition.clone(), from)).boxed()
    }

    async fn page(&self, value: String, from: Option<Item>) -> Result<Page<Item, Item>> {
        let value = match self.partition.1 {
            false => AttributeValue::S(value),
            // `007` and `7` are one number and two subjects.
            true if value.parse::<i128>().is_ok_and(|number| number.to_string() == value) => AttributeValue::N(value),
            true => return Ok(Page { items: vec![], next: None }),
        };
        let query = self.client.query().table_name(&self.spec.table).set_index_name(self.spec.index.clone());
        let query = query.key_condition_expression("#k = :k").expression_attribute_names("#k", &self.partition.0);
        let query = query.expression_attribute_values(":k", value).consistent_read(self.spec.index.is_none());
        let page = query.set_exclusive_start_key(from).send().await.map_err(failed("Query"))?;
        Ok(Page { items: page.items.unwrap_or_default(), next: page.last_evaluated_key.filter(|key| !key.is_empty()) })
    }

    fn key_of(&self, mut item: Item) -> Item {
        item.retain(|name, _| self.keys.contains(name));
        item
    }

    /// An index can be behind: it may list an item that has gone, or has since been given to another subject.
    async fn current(&self, listed: Item) -> Result<Option<Item>> {
        if self.spec.index.is_none() {
            return Ok(Some(listed));
        }
        let owner = listed.get(&self.partition.0).cloned();
        let get = self
            .client
            .get_item()
            .table_name(&self.spec.table)
            .set_key(Some(self.key_of(listed)))
            .consistent_read(true);
        Ok(get
            .send()
            .await
            .map_err(failed("GetItem"))?
            .item
            .filter(|item| item.get(&self.partition.0) == owner.as_ref()))
    }

    async fn delete(&self, items: Vec<Item>, permit: &Permit) -> Result<()> {
        let request = |item| {
            Ok(WriteRequest::builder()
                .delete_request(DeleteRequest::builder().set_key(Some(self.key_of(item))).build()?)
                .build())
        };
        let (mut left, mut backoff) =
            (items.into_iter().map(request).collect::<Result<Vec<_>, _>>().map_err(unbuildable)?, Backoff::default());
        while !left.is_empty() {
            if backoff.attempts > 20 {
                return Err(Error::unavailable("BatchWriteItem keeps leaving items unprocessed"));
            }
            let reply = self
                .client
                .batch_write_item()
                .request_items(&self.spec.table, left)
                .customize()
                .interceptor(Permitted::from(self.env.renew(permit).await?))
                .send()
                .await
                .map_err(failed("BatchWriteItem"))?;
            left = reply.unprocessed_items.into_iter().flatten().flat_map(|(_, requests)| requests).collect();
            if !left.is_empty() {
                backoff.wait().await;
            }
        }
        Ok(())
    }
}

/// Numbers become text where JSON's would lose digits.
fn plain(value: AttributeValue) -> Value {
    let number = |text: String| {
        text.parse::<serde_json::Number>()
            .ok()
            .filter(|n| n.to_string() == text)
            .map_or(Value::String(text), Value::Number)
    };
    match value {
        AttributeValue::S(text) => text.into(),
        AttributeValue::N(text) => number(text),
        AttributeValue::Bool(flag) => flag.into(),
        AttributeValue::B(blob) => BASE64_STANDARD.encode(blob).into(),
        AttributeValue::Ss(texts) => texts.into(),
        AttributeValue::Ns(texts) => texts.into_iter().map(number).collect(),
        AttributeValue::Bs(blobs) => blobs.into_iter().map(|blob| BASE64_STANDARD.encode(blob)).collect(),
        AttributeValue::L(list) => list.into_iter().map(plain).collect(),
        AttributeValue::M(map) => {
            let sorted: std::collections::BTreeMap<_, _> = map.into_iter().collect();
            Value::Object(sorted.into_iter().map(|(name, value)| (name, plain(value))).collect())
        }
        _ => Value::Null,
    }
}

#[async_trait]
impl Service for Table<'_> {
    async fn check(&mut self) -> Result<Vec<String>> {
        self.page(self.template.render_key("0"), None).await?;
        let lag = "An index can lag, so an item written moments before an erasure may be missed.";
        Ok(self.spec.index.iter().map(|_| lag.to_owned()).collect())
    }

    async fn preview(&mut self, context: &CallContext) -> Result<Answer> {
        let (mut found, mut items) = (0, self.items(context));
        while let Some(item) = items.try_next().await? {
            found += u64::from(self.current(item).await?.is_some());
        }
        Ok(Answer::Done(found))
    }

    async fn export(&mut self, context: &CallContext, out: &Items) -> Result<()> {
        let mut items = self.items(context);
        while let Some(item) = items.try_next().await? {
            if let Some(item) = self.current(item).await? {
                out.send(plain(AttributeValue::M(item))).await?;
            }
        }
        Ok(())
    }

    async fn erase(&mut self, context: &CallContext, permit: &Permit) -> Result<Answer> {
        let (mut erased, mut batch, mut items) = (0, Vec::new(), self.items(context));
        while let Some(item) = items.try_next().await? {
            let Some(item) = self.current(item).await? else { continue };
            erased += 1;
            batch.push(item);
            if batch.len() == 25 {
                self.delete(std::mem::take(&mut batch), permit).await?;
            }
        }
        self.delete(batch, permit).await?;
        Ok(Answer::Done(erased))
    }
}
