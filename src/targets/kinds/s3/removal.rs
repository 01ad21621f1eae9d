//! Emptying a prefix in an order that never shows a version which was hidden, wherever it is cut short.
//!
//! Deleting what a key has on top uncovers the version below. So the older versions go first, which shows those that are
//! locked. A key that has one keeps its delete marker, or gets one before the version on top goes.

use std::collections::{BTreeMap, BTreeSet};

use super::bucket::{Bucket, Locked, Version};
use crate::{
    model::{
        error::Result,
        rules::ground::{Ground, Protection},
        target::guard::Permit,
    },
    targets::Answer,
};

pub struct Removal<'a> {
    bucket: &'a Bucket<'a>,
    permit: &'a Permit,
    erased: u64,
    locked: Vec<Locked>,
}

impl<'a> Removal<'a> {
    pub fn new(bucket: &'a Bucket<'a>, permit: &'a Permit) -> Self {
        Self { bucket, permit, erased: 0, locked: vec![] }
    }

    pub async fn clear(&mut self, prefix: &str) -> Result<()> {
        self.delete_where(prefix, |version| !version.is_latest && version.size.is_some()).await?;
        let to_hide = BTreeSet::from_iter(self.locked.iter().map(|locked| locked.version.key.clone()));
        let mut on_top = BTreeMap::new();
        let may_go = |version: &Version| {
            if to_hide.contains(&version.key) && version.is_latest && version.size.is_some() {
                on_top.insert(version.key.clone(), version.clone());
            }
            !to_hide.contains(&version.key)
        };
        self.delete_where(prefix, may_go).await?;
        for version in on_top.into_values() {
            self.replace_with_a_marker(version).await?;
        }
        for (key, upload) in self.bucket.uploads(prefix).await? {
            self.bucket.abort(&key, &upload, self.permit).await?;
            self.erased += 1;
        }
        Ok(())
    }

    async fn delete_where(&mut self, prefix: &str, mut is_wanted: impl FnMut(&Version) -> bool + Send) -> Result<()> {
        let mut from = None;
        loop {
            let mut page = self.bucket.page(prefix, from.clone()).await?;
            page.items.retain(&mut is_wanted);
            let wanted = page.items.len();
            let locked = self.bucket.delete(page.items, self.permit).await?;
            let gone = wanted.saturating_sub(locked.len()) as u64;
            self.erased += gone;
            // A position may name a version that has just been deleted, so the same page is listed until it stands still.
            if gone == 0 {
                self.locked.extend(locked);
                let Some(next) = page.next else { return Ok(()) };
                from = Some(next);
            }
        }
    }

    async fn replace_with_a_marker(&mut self, version: Version) -> Result<()> {
        if let Some(locked) = self.bucket.lock(&version).await? {
            self.locked.push(locked);
            return Ok(());
        }
        self.bucket.hide(&version.key, self.permit).await?;
        // The version is not counted yet. Its marker stands for it, and is counted when it goes.
        self.locked.extend(self.bucket.delete(vec![version], self.permit).await?);
        Ok(())
    }

    pub fn answer(&self) -> Answer {
        if self.locked.is_empty() {
            return Answer::Done(self.erased);
        }
        let until = self.locked.iter().try_fold(0, |latest, locked| Some(locked.until?.max(latest)));
        let ground = Ground::ObjectLock { versions: self.locked.len() as u64 };
        Answer::Kept { protection: Protection { ground, until }, erased: self.erased }
    }
}
