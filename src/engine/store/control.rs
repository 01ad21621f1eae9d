//! The `control` table: requests, holds, targets, lookups, the ledger and bookkeeping.
//!
//! Each is a JSON document with a version, for compare-and-swap, and a MAC, so that write access to the table is not
//! enough to order an erasure or have a certificate signed. A document with a due time is a job in a queue.

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    Page, Position, Store, Table, Write,
    item::{Item, decode, encode, item, number, text},
    read::Query,
    write::Expect,
};
use crate::{
    engine::keys::Keyring,
    model::{
        error::{Error, Result, to_json},
        time::Millis,
    },
};

pub const DUE_INDEX: &str = "control_by_due";

pub trait Document: Serialize + DeserializeOwned + Send + Sync {
    /// Starts its partition key, and names its queue.
    const KIND: &'static str;

    /// A kind whose stored form has changed reads the earlier one here too.
    fn from_json(json: &str) -> Option<Self> {
        serde_json::from_str(json).ok()
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DocKey {
    pk: String,
    sk: String,
}

impl DocKey {
    /// `group` is the rest of the partition key, most often a scope.
    pub fn of<T: Document>(group: &str, name: &str) -> Self {
        Self { pk: format!("{}#{group}", T::KIND), sk: name.into() }
    }

    pub fn group(&self) -> &str {
        self.pk.split_once('#').map_or("", |(_, group)| group)
    }

    pub fn name(&self) -> &str {
        &self.sk
    }

    pub fn delete(&self) -> Write {
        Write::delete(Table::Control, encode(self), Expect::Anything)
    }

    /// Holds if the document is at `version`, where 0 is none.
    pub fn check(&self, version: u64) -> Write {
        Write::check(Table::Control, encode(self), Expect::version("version", version))
    }
}

#[derive(Serialize, Deserialize)]
struct Row {
    #[serde(flatten)]
    key: DocKey,
    version: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    queue: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    due_at: Option<Millis>,
    body: String,
    mac: Bytes,
}

fn mac_input<'a>(key: &'a DocKey, body: &'a str) -> [&'a [u8]; 4] {
    [b"control", key.pk.as_bytes(), key.sk.as_bytes(), body.as_bytes()]
}

#[derive(Debug, Clone)]
pub struct Doc<T> {
    pub key: DocKey,
    /// As it was read; 0 if it is new.
    pub version: u64,
    pub due_at: Option<Millis>,
    pub body: T,
}

impl<T: Document> Doc<T> {
    pub fn new(group: &str, name: &str, body: T) -> Self {
        Self { key: DocKey::of::<T>(group, name), version: 0, due_at: None, body }
    }

    pub fn due(self, at: Millis) -> Self {
        Self { due_at: Some(at), ..self }
    }

    /// Succeeds only if nobody has written it since it was read.
    pub fn put(&self, keys: &Keyring) -> Write {
        Write::put(Table::Control, self.row(keys), Expect::version("version", self.version))
    }

    pub fn overwrite(&self, keys: &Keyring) -> Write {
        Write::put(Table::Control, self.row(keys), Expect::Anything)
    }

    pub fn delete(&self) -> Write {
        Write::delete(Table::Control, encode(&self.key), Expect::version("version", self.version))
    }

    fn row(&self, keys: &Keyring) -> Item {
        let body = to_json(&self.body);
        let mac = keys.mac().mac(&mac_input(&self.key, &body));
        let queue = self.due_at.map(|_| T::KIND.to_owned());
        encode(&Row { key: self.key.clone(), version: self.version + 1, queue, due_at: self.due_at, body, mac })
    }

    fn read(keys: &Keyring, item: Item) -> Result<Self> {
        let Row { key, version, due_at, body, mac, .. } = decode(Table::Control, item)?;
        let unusable = |why| Error::internal(format!("the control row {} {} {why}", key.pk, key.sk));
        if !keys.mac().mac_matches(&mac_input(&key, &body), &mac) {
            return Err(unusable("was changed outside Efface"));
        }
        let body = T::from_json(&body).ok_or_else(|| unusable("was written by a newer Efface: upgrade this one"))?;
        Ok(Self { body, key, version, due_at })
    }
}

fn group_query<T: Document>(group: &str) -> Query {
    Query::partition(Table::Control, text(DocKey::of::<T>(group, "").pk))
}

impl Store {
    pub async fn doc<T: Document>(&self, keys: &Keyring, group: &str, name: &str) -> Result<Option<Doc<T>>> {
        let item = self.get(Table::Control, encode(&DocKey::of::<T>(group, name))).await?;
        item.map(|item| Doc::read(keys, item)).transpose()
    }

    /// The document once no transaction is being applied to it.
    pub async fn settled_doc<T: Document>(&self, keys: &Keyring, group: &str, name: &str) -> Result<Option<Doc<T>>> {
        let item = self.snapshot(Table::Control, vec![encode(&DocKey::of::<T>(group, name))]).await?.pop();
        item.map(|item| Doc::read(keys, item)).transpose()
    }

    /// Those of up to 100 that exist, as of one moment.
    pub async fn settled_docs<T: Document>(&self, keys: &Keyring, wanted: &[DocKey]) -> Result<Vec<Doc<T>>> {
        let items = self.snapshot(Table::Control, wanted.iter().map(encode).collect()).await?;
        items.into_iter().map(|item| Doc::read(keys, item)).collect()
    }

    /// Those that exist, in no order. A damaged one is an error of its own, and does not hide the rest.
    pub async fn docs<T: Document>(&self, keys: &Keyring, wanted: &[DocKey]) -> Result<Vec<Result<Doc<T>>>> {
        let items = self.get_many(Table::Control, wanted.iter().map(encode).collect()).await?;
        Ok(items.into_iter().map(|item| Doc::read(keys, item)).collect())
    }

    /// In order of name. The page's `next` is the name to pass as `after`.
    pub async fn docs_after<T: Document>(
        &self,
        keys: &Keyring,
        group: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<Doc<T>, String>> {
        let mut query = group_query::<T>(group);
        query.limit = Some(limit);
        query.from = after.map(|name| encode(&DocKey::of::<T>(group, name)).into());
        self.page_of_docs(keys, query).await
    }

    /// Those with these names, from the greatest down.
    pub async fn docs_downward<T: Document>(
        &self,
        keys: &Keyring,
        group: &str,
        names: std::ops::RangeInclusive<String>,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<Doc<T>, String>> {
        let ends = item([(":first", text(names.start())), (":last", text(names.end()))]);
        let mut query = group_query::<T>(group).sorted("sk", "#s BETWEEN :first AND :last", ends);
        query.newest_first = true;
        query.limit = Some(limit);
        query.from = after.map(|name| encode(&DocKey::of::<T>(group, name)).into());
        self.page_of_docs(keys, query).await
    }

    async fn page_of_docs<T: Document>(&self, keys: &Keyring, query: Query) -> Result<Page<Doc<T>, String>> {
        let page = self.query_until(query, 1).await?.try_map(|item| Doc::<T>::read(keys, item))?;
        let next = page.next.and(page.items.last()).map(|doc| doc.key.sk.clone());
        Ok(Page { items: page.items, next })
    }

    pub async fn all_docs<T: Document>(&self, keys: &Keyring, group: &str) -> Result<Vec<Doc<T>>> {
        Ok(self.query_until(group_query::<T>(group), usize::MAX).await?.try_map(|item| Doc::read(keys, item))?.items)
    }

    /// The greatest name in a group, whatever state its document is in.
    pub async fn last_name<T: Document>(&self, group: &str) -> Result<Option<String>> {
        let item = self.newest(group_query::<T>(group)).await?;
        item.map(|item| decode::<DocKey>(Table::Control, item).map(|key| key.sk)).transpose()
    }

    /// Jobs that were due by `by` when the index last saw them, earliest first.
    pub async fn due<T: Document>(&self, by: Millis, from: Option<Position>) -> Result<Page<DocKey>> {
        let mut query = Query::index(Table::Control, DUE_INDEX, "queue", text(T::KIND)).sorted(
            "due_at",
            "#s <= :s",
            item([(":s", number(by))]),
        );
        (query.from, query.limit) = (from, Some(500));
        self.query(query).await?.try_map(|item| decode(Table::Control, item))
    }
}
