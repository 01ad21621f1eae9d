//! The `audit_events` table.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Page, Position, Segment, Store, Table, Write,
    item::{Item, decode, encode, item, number, number_of, text, text_of},
    read::Query,
    scan::Scan,
    write::Expect,
};
use crate::{
    engine::keys::Keyring,
    model::{
        error::{Error, Result, to_json},
        evidence::event::Commit,
        person::names::SubjectRef,
        time::Millis,
    },
};

/// `events` and `state` are JSON text, so that the MAC covers exactly the bytes that are stored.
#[derive(Serialize, Deserialize)]
struct Row {
    subject_id: SubjectRef,
    seq: u64,
    id: String,
    scope: String,
    timestamp: Millis,
    events: String,
    state: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    touched: Option<Bytes>,
    prev_hash: String,
    hash: String,
    mac: Bytes,
}

impl Row {
    fn with_mac_input<T>(&self, then: impl FnOnce(&[&[u8]]) -> T) -> T {
        let numbers = [self.seq.to_string(), self.timestamp.to_string()];
        let texts =
            [&numbers[0], &numbers[1], &self.id, &self.scope, &self.events, &self.state, &self.prev_hash, &self.hash];
        let mut parts =
            vec![b"trail", self.subject_id.as_str().as_bytes(), self.touched.as_deref().unwrap_or_default()];
        parts.extend(texts.map(String::as_bytes));
        then(&parts)
    }
}

/// A row as it was found.
#[derive(Debug)]
pub enum TrailRow {
    Genuine(Box<Commit>),
    /// Emptied, and kept for a day so that its number cannot be claimed again.
    Stub {
        seq: u64,
        timestamp: Millis,
    },
    /// Malformed, or its MAC is wrong.
    Forged {
        seq: u64,
    },
}

impl TrailRow {
    fn read(keys: &Keyring, item: Item) -> Self {
        let seq = number_of(&item, "seq").unwrap_or(0);
        if !item.contains_key("events") {
            return Self::Stub { seq, timestamp: number_of(&item, "timestamp").unwrap_or(0) };
        }
        let genuine = decode::<Row>(Table::Audit, item).ok().and_then(|row| {
            row.with_mac_input(|parts| keys.mac().mac_matches(parts, &row.mac)).then_some(())?;
            Some(Commit {
                id: row.id.parse().ok()?,
                entries: serde_json::from_str(&row.events).ok()?,
                state: serde_json::from_str(&row.state).ok()?,
                subject_ref: row.subject_id,
                seq,
                scope: row.scope,
                timestamp: row.timestamp,
                touched: row.touched,
                prev_hash: row.prev_hash,
                hash: row.hash,
            })
        });
        genuine.map_or(Self::Forged { seq }, |commit| Self::Genuine(Box::new(commit)))
    }

    pub fn seq(&self) -> u64 {
        match self {
            Self::Genuine(commit) => commit.seq,
            Self::Stub { seq, .. } | Self::Forged { seq } => *seq,
        }
    }

    pub fn genuine(self) -> Result<Commit> {
        match self {
            Self::Genuine(commit) => Ok(*commit),
            other => Err(Error::internal(format!("trail row {} is damaged: run `efface audit verify`", other.seq()))),
        }
    }
}

pub(super) fn key(subject: &SubjectRef, seq: u64) -> Item {
    item([("subject_id", text(subject.as_str())), ("seq", number(seq))])
}

/// Claims the commit's number. Whoever succeeds knows that nothing has happened to the subject since the one before.
pub fn claim(keys: &Keyring, commit: &Commit) -> Write {
    let mut row = Row {
        subject_id: commit.subject_ref.clone(),
        seq: commit.seq,
        id: commit.id.to_string(),
        scope: commit.scope.clone(),
        timestamp: commit.timestamp,
        events: to_json(&commit.entries),
        state: to_json(&commit.state),
        touched: commit.touched.clone(),
        prev_hash: commit.prev_hash.clone(),
        hash: commit.hash.clone(),
        mac: Bytes::new(),
    };
    row.mac = row.with_mac_input(|parts| keys.mac().mac(parts));
    Write::put(Table::Audit, encode(&row), Expect::Absent)
}

/// The stub keeps the commit's id, for a writer who is still waiting to learn that its write landed.
pub fn stub(commit: &Commit, now: Millis) -> Write {
    let mut row = key(&commit.subject_ref, commit.seq);
    row.extend(item([("id", text(commit.id.to_string())), ("timestamp", number(now))]));
    Write::put(Table::Audit, row, Expect::Present)
}

pub fn delete(subject: &SubjectRef, seq: u64) -> Write {
    Write::delete(Table::Audit, key(subject, seq), Expect::Anything)
}

fn rows_between(subject: &SubjectRef, first: u64, last: u64) -> Query {
    let bounds = item([(":a", number(first)), (":b", number(last))]);
    Query::partition(Table::Audit, text(subject.as_str())).sorted("seq", "#s BETWEEN :a AND :b", bounds)
}

impl Store {
    pub async fn newest_row(&self, keys: &Keyring, subject: &SubjectRef) -> Result<Option<TrailRow>> {
        let item = self.newest(Query::partition(Table::Audit, text(subject.as_str()))).await?;
        Ok(item.map(|item| TrailRow::read(keys, item)))
    }

    pub async fn head(&self, keys: &Keyring, subject: &SubjectRef) -> Result<Option<Commit>> {
        self.newest_row(keys, subject).await?.map(TrailRow::genuine).transpose()
    }

    /// One page of the rows that start from `first` to `last`. Its `next` is the `first` of the page after.
    pub async fn trail_rows(
        &self,
        keys: &Keyring,
        subject: &SubjectRef,
        (first, last): (u64, u64),
        limit: usize,
    ) -> Result<Page<TrailRow, u64>> {
        if first > last {
            return Ok(Page { items: vec![], next: None });
        }
        let mut query = rows_between(subject, first, last);
        query.limit = Some(limit);
        let page = self.query_until(query, 1).await?;
        let items: Vec<_> = page.items.into_iter().map(|item| TrailRow::read(keys, item)).collect();
        let next = page.next.and(items.last()).map(|row| row.seq() + 1).filter(|next| *next <= last);
        Ok(Page { items, next })
    }

    /// The row once no transaction is being applied to it.
    pub async fn settled_row(&self, keys: &Keyring, subject: &SubjectRef, seq: u64) -> Result<Option<TrailRow>> {
        Ok(self.snapshot(Table::Audit, vec![key(subject, seq)]).await?.pop().map(|item| TrailRow::read(keys, item)))
    }

    /// Those of the rows that exist, in no order.
    pub async fn trail_rows_at(&self, keys: &Keyring, rows: &[(SubjectRef, u64)]) -> Result<Vec<(String, TrailRow)>> {
        let items = self.get_many(Table::Audit, rows.iter().map(|(subject, seq)| key(subject, *seq)).collect()).await?;
        let read =
            |item: Item| (text_of(&item, "subject_id").unwrap_or_default().to_owned(), TrailRow::read(keys, item));
        Ok(items.into_iter().map(read).collect())
    }

    /// A page of whole rows, each with the ref of its trail.
    pub async fn scan_trail_rows(
        &self,
        keys: &Keyring,
        segment: Segment,
        from: Option<Position>,
    ) -> Result<Page<(SubjectRef, TrailRow)>> {
        let page = self.scan(Scan::of(Table::Audit, 200), segment, from).await?;
        let read =
            |item: Item| Some((text_of(&item, "subject_id")?.to_owned().try_into().ok()?, TrailRow::read(keys, item)));
        Ok(Page { items: page.items.into_iter().filter_map(read).collect(), next: page.next })
    }

    /// The ref of each row. A scan keeps a partition's rows together, so repeats are neighbours.
    pub async fn scan_trails(&self, segment: Segment, from: Option<Position>) -> Result<Page<SubjectRef>> {
        let page = self.scan(Scan { keys_only: true, ..Scan::of(Table::Audit, 200) }, segment, from).await?;
        let refs = page.items.iter().filter_map(|item| text_of(item, "subject_id")?.to_owned().try_into().ok());
        Ok(Page { items: refs.collect(), next: page.next })
    }
}
