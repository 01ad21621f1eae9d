//! One replica's handle on the store, and the commit through which every change and every read goes.
//!
//! The trail is the lock. An operation runs on the state as of a subject's newest trail row `n`, and ends in one
//! conditional write that claims row `n + 1` together with whatever it changed. If the claim fails it runs again.

pub mod filed;
mod gather;
pub mod jobs;
pub mod keys;
mod lane;
mod load;
pub mod metrics;
pub mod rules;
pub mod scans;
mod send;
mod settings;
mod source;
pub mod store;
pub mod trust;
mod tx;
mod version_copies;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

pub use lane::Op;
pub use settings::{Mail, NoticeHook, SecretSource, Settings};
#[cfg(test)]
pub use source::StoredRules;
pub use source::{Destruction, Following, Pause, RuleSource};
use tokio::sync::watch;
pub use tx::{About, Tx};

use self::{
    keys::Keyring,
    metrics::Metrics,
    store::{
        Store, Write,
        control::{Doc, DocKey, Document},
    },
};
use crate::model::{
    caller::Caller,
    error::{Error, Result, to_json},
    evidence::event::Commit,
    person::names::SubjectRef,
    time::{Clock, Millis},
};

/// The actor of what Efface does by itself.
pub const SYSTEM: &str = "efface";

#[derive(Clone)]
pub struct Engine(Arc<Shared>);

pub struct Shared {
    pub store: Store,
    pub keys: Keyring,
    pub clock: Clock,
    pub settings: Settings,
    lanes: Mutex<lane::Lanes>,
    views: moka::sync::Cache<SubjectRef, Arc<load::View>>,
    /// For a subject whose large commit was throttled lately: how many bytes of records one may now have.
    rooms: moka::sync::Cache<SubjectRef, usize>,
    gathering: gather::Gathering,
    rules: rules::Cache,
    version_copies: version_copies::VersionCopies,
    source: Mutex<Option<Arc<dyn RuleSource>>>,
    advanced: Mutex<BTreeMap<SubjectRef, Advanced>>,
    /// The name of the receipt that this replica filed last, until the ledger takes it.
    last_receipt: Mutex<Option<String>>,
    halted: Mutex<Option<String>>,
    working: Mutex<BTreeSet<DocKey>>,
    wake: watch::Sender<()>,
    news_at: Mutex<Millis>,
    /// Has the controller's chores for each scope looked at before the next sweep.
    pub routine_is_wanted: tokio::sync::Notify,
}

/// The newest row that this replica has added to a trail, until the ledger takes it.
#[derive(Debug, Clone)]
pub struct Advanced {
    pub scope: String,
    /// The oldest row that it has added, and the ledger has yet to take.
    pub first: u64,
    pub seq: u64,
    pub hash: String,
}

impl std::ops::Deref for Engine {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

/// No lock is held across an invariant, so one whose holder panicked is still good.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Engine {
    pub fn new(store: Store, keys: Keyring, clock: Clock, settings: Settings) -> Self {
        // Keys that were destroyed in the store leave a replica's memory, too, within this time.
        let views = moka::sync::Cache::builder().max_capacity(12_000).time_to_live(Duration::from_secs(600)).build();
        Self(Arc::new(Shared {
            store,
            keys,
            clock,
            settings,
            lanes: Mutex::default(),
            views,
            rooms: moka::sync::Cache::builder().max_capacity(1000).time_to_live(Duration::from_secs(60)).build(),
            gathering: gather::Gathering::default(),
            rules: rules::Cache::default(),
            version_copies: Default::default(),
            source: Mutex::default(),
            advanced: Mutex::default(),
            last_receipt: Mutex::default(),
            halted: Mutex::default(),
            working: Mutex::default(),
            wake: watch::Sender::new(()),
            news_at: Mutex::default(),
            routine_is_wanted: Default::default(),
        }))
    }

    pub fn now(&self) -> Millis {
        self.clock.now()
    }

    pub fn metrics(&self) -> &Metrics {
        &self.store.metrics
    }

    pub fn system(&self, scope: &str) -> Caller {
        Caller::new(scope, SYSTEM, &crate::engine::keys::ulid(self.now()).to_string())
    }

    pub async fn doc<T: Document>(&self, group: &str, name: &str) -> Result<Option<Doc<T>>> {
        self.store.doc(&self.keys, group, name).await
    }

    pub async fn settled_doc<T: Document>(&self, group: &str, name: &str) -> Result<Option<Doc<T>>> {
        self.store.settled_doc(&self.keys, group, name).await
    }

    pub async fn reload_keyring(&self) -> Result<()> {
        self.store.stored_keyring().await?.map_or(Ok(()), |stored| self.keys.reload(&stored).map(drop))
    }

    /// False if someone else has written the document since it was read.
    pub async fn save<T: Document>(&self, doc: &Doc<T>) -> Result<bool> {
        self.write(&[doc.put(&self.keys)]).await
    }

    /// For bookkeeping, which needs no trail row.
    pub async fn write(&self, writes: &[Write]) -> Result<bool> {
        self.store.try_write(writes).await
    }

    /// A position in a list, sealed because it can hold a record key, and bound to that list.
    pub fn seal_cursor(&self, list: &[&str], position: &impl serde::Serialize) -> String {
        self.keys.derived(&["cursor"]).seal_text(list, &to_json(position))
    }

    pub fn open_cursor<T: serde::de::DeserializeOwned>(
        &self,
        list: &[&str],
        cursor: Option<&str>,
    ) -> Result<Option<T>> {
        let open = |cursor| serde_json::from_str(&self.keys.derived(&["cursor"]).open_text(list, cursor).ok()?).ok();
        let invalid = || Error::invalid("cursor is not a next_cursor of this list");
        cursor.map(|cursor| open(cursor).ok_or_else(invalid)).transpose()
    }

    /// Fails while the store is rolled back, or this replica's clock is wrong.
    pub fn check_running(&self) -> Result<()> {
        match &*lock(&self.halted) {
            Some(reason) => Err(Error::unavailable(reason)),
            None => self.store.check_clock(),
        }
    }

    pub fn why_halted(&self) -> Option<String> {
        lock(&self.halted).clone()
    }

    pub fn is_halted(&self) -> bool {
        lock(&self.halted).is_some()
    }

    /// Stops all but repairs, or lets them go on. What was remembered of the store may be from a lost future.
    pub fn set_halted(&self, reason: Option<String>) {
        let halting = reason.is_some();
        if std::mem::replace(&mut *lock(&self.halted), reason).is_some() != halting {
            self.views.invalidate_all();
            self.rules.clear();
            self.note_news();
            if halting {
                lock(&self.advanced).clear();
            }
        }
        self.metrics().rolled_back.set(halting.into());
    }

    pub fn note_advanced(&self, commit: &Commit) {
        let Commit { scope, seq, hash, .. } = commit;
        let advanced = Advanced { scope: scope.clone(), first: *seq, seq: *seq, hash: hash.clone() };
        self.return_advanced([(commit.subject_ref.clone(), advanced)]);
    }

    pub fn take_advanced(&self) -> BTreeMap<SubjectRef, Advanced> {
        std::mem::take(&mut lock(&self.advanced))
    }

    /// Gives back heads that could not be anchored, unless their trails have moved on.
    pub fn return_advanced(&self, heads: impl IntoIterator<Item = (SubjectRef, Advanced)>) {
        let mut advanced = lock(&self.advanced);
        for (subject, head) in heads {
            let known = advanced.remove(&subject);
            let first = known.as_ref().map_or(head.first, |known| known.first.min(head.first));
            let newest = known.filter(|known| known.seq >= head.seq).unwrap_or(head);
            advanced.insert(subject, Advanced { first, ..newest });
        }
    }

    pub fn note_receipt(&self, file_name: &str) {
        *lock(&self.last_receipt) = Some(file_name.into());
    }

    pub fn unanchored_receipt(&self) -> Option<String> {
        lock(&self.last_receipt).clone()
    }

    pub fn note_receipt_anchored(&self, file_name: &str) {
        lock(&self.last_receipt).take_if(|last| last == file_name);
    }

    /// Notes that resources which were at rest may have news.
    pub fn note_news(&self) {
        *lock(&self.news_at) = self.now();
    }

    pub fn news_at(&self) -> Millis {
        *lock(&self.news_at)
    }

    /// Tells this replica's workers that there is a job for them.
    pub fn wake_workers(&self) {
        self.wake.send_replace(());
    }
}
