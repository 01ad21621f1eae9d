//! The subjects of a scope that has an `InactivityPolicy`, in order of a time since which each may have been idle.
//!
//! A watch only says where to look. It is not moved when its subject is active, so a write pays nothing for it, but
//! when it is next looked at. A subject may have several, which then come to share one place.

use serde::{Deserialize, Serialize};

use super::{
    Page, Store, Write,
    control::{Doc, DocKey, Document},
};
use crate::{
    engine::keys::Keyring,
    model::{error::Result, person::names::SubjectRef, time::Millis},
};

/// New subjects all go to the end of their list, which one partition could not take at any rate.
pub const SHARDS: u8 = 8;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Watch {
    pub subject_ref: SubjectRef,
    /// The subject has been active at this time or later.
    pub active_at: Millis,
}

impl Document for Watch {
    const KIND: &'static str = "watch";
}

fn group(scope: &str, shard: u8) -> String {
    format!("{scope}#{shard}")
}

impl Watch {
    pub fn key(&self, scope: &str) -> DocKey {
        let name = format!("{:015}#{}", self.active_at, self.subject_ref);
        DocKey::of::<Self>(&group(scope, self.subject_ref.shard(SHARDS)), &name)
    }

    /// Its version is random, so that whoever has read an earlier watch in this place cannot delete this one.
    pub fn write(self, keys: &Keyring, scope: &str) -> Write {
        Doc { key: self.key(scope), version: fastrand::u64(..1 << 40), due_at: None, body: self }.overwrite(keys)
    }
}

impl Store {
    /// Those up to this time, the latest first.
    pub async fn watches(
        &self,
        keys: &Keyring,
        scope: &str,
        shard: u8,
        until: Millis,
        after: Option<&str>,
    ) -> Result<Page<Doc<Watch>, String>> {
        let names = "0".to_owned()..=format!("{:015}$", until.max(0));
        self.docs_downward(keys, &group(scope, shard), names, after, 1000).await
    }
}
