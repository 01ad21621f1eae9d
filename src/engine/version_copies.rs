//! Sharing out the copies of a scope's rules version.
//!
//! DynamoDB cancels a transaction that names an item of another which is under way, even if both only check it. So the
//! version is kept in several copies, and no two of a replica's commits check the same one at a time.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use futures::future::select_all;
use tokio::sync::OwnedMutexGuard;

use super::lock;

/// It is part of the storage format: a scope that has rules has this many.
pub(super) const COPIES: u8 = 8;

type Copy = Arc<tokio::sync::Mutex<u8>>;

#[derive(Default)]
pub(super) struct VersionCopies(Mutex<BTreeMap<String, Vec<Copy>>>);

impl VersionCopies {
    /// The number of a copy, which is the caller's alone until it is dropped.
    pub(super) async fn borrow(&self, scope: &str) -> OwnedMutexGuard<u8> {
        let new = || (0..COPIES).map(|number| Arc::new(number.into())).collect();
        let mut copies: Vec<Copy> = lock(&self.0).entry(scope.into()).or_insert_with(new).clone();
        // Other replicas choose for themselves, and are seldom met at random.
        fastrand::shuffle(&mut copies);
        select_all(copies.into_iter().map(|copy| Box::pin(copy.lock_owned()))).await.0
    }
}
