//! One sealed value, and where it is kept.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::names::SubjectRef;
use crate::model::{
    error::{Error, Result},
    is_default,
    time::{HOUR, Millis, utc},
};

/// Index keys to an hour. One key for the whole hour would throttle every delete in it.
pub const PURGE_SHARDS: u8 = 16;

/// A generation's records, or the replaced versions that had to be kept: `{ref}#{generation}[#replaced]`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Partition {
    pub subject: SubjectRef,
    pub generation: String,
    pub replaced: bool,
}

impl Partition {
    pub fn current(subject: &SubjectRef, generation: &str) -> Self {
        Self { subject: subject.clone(), generation: generation.into(), replaced: false }
    }

    pub fn both(subject: &SubjectRef, generation: &str) -> [Self; 2] {
        let current = Self::current(subject, generation);
        [current.clone(), Self { replaced: true, ..current }]
    }

    pub fn record(&self, key: &str) -> RecordId {
        RecordId { partition: self.clone(), key: key.into() }
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}{}", self.subject, self.generation, if self.replaced { "#replaced" } else { "" })
    }
}

impl From<Partition> for String {
    fn from(partition: Partition) -> Self {
        partition.to_string()
    }
}

impl TryFrom<String> for Partition {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let rest = text.strip_suffix("#replaced");
        let (subject, generation) =
            rest.unwrap_or(&text).split_once('#').ok_or_else(|| Error::internal("not a records partition"))?;
        Ok(Self { subject: subject.to_owned().try_into()?, generation: generation.into(), replaced: rest.is_some() })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordId {
    #[serde(rename = "subject_id")]
    pub partition: Partition,
    /// In a `replaced` partition this is a ULID, and the record's own key is sealed with its value.
    #[serde(rename = "record_key")]
    pub key: String,
}

/// A row of `records`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    #[serde(flatten)]
    pub id: RecordId,
    pub scope: String,
    pub purpose: String,
    pub value: Bytes,
    pub version: u64,
    /// The commit that wrote this row.
    pub seq: u64,
    pub created_at: Millis,
    pub updated_at: Millis,
    /// When an import brought it in, if an `expireAfter` that had ended by then would have expired it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imported_at: Option<Millis>,
    pub request_id: String,
    pub retention_days: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tombstoned_at: Option<Millis>,
    /// A `HardDelete` reached it, so only a hold or a minimum retention keeps it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub hard_deleted: bool,
    /// The purge of a tombstone, or the expiry of a live record.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purge_due_at: Option<Millis>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purge_bucket: Option<String>,
}

impl Record {
    /// A time in the past is filed under the present hour, which the sweeper has not yet left behind.
    pub fn set_due(&mut self, due: Option<Millis>, now: Millis) {
        if due != self.purge_due_at || self.purge_bucket.is_none() {
            self.purge_due_at = due;
            self.purge_bucket = due.map(|due| bucket(due.max(now), self.id.partition.subject.shard(PURGE_SHARDS)));
        }
    }
}

pub fn bucket(time: Millis, shard: u8) -> String {
    format!("h#{}#{shard:02}", utc(time).strftime("%Y%m%dT%H"))
}

pub fn start_of_hour(time: Millis) -> Millis {
    time - time % HOUR
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_bucket_is_a_utc_hour_and_a_shard() {
        assert_eq!(
            bucket(crate::model::time::parse_rfc3339("2025-08-27T23:59:59+02:00").unwrap(), 7),
            "h#20250827T21#07"
        );
    }

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn a_partition_reads_back(bytes in any::<[u8; 16]>(), generation in "[0-9a-f]{16}", replaced in any::<bool>()) {
            let partition = Partition { subject: SubjectRef::from_bytes(bytes), generation, replaced };
            prop_assert_eq!(partition.to_string().try_into(), Ok(partition));
        }
    }
}
