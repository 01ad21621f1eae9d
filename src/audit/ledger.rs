//! The ledger: one signed chain, to which every replica appends the trail heads that it has advanced.
//!
//! A trail's own chain cannot show that its end is missing; an anchor can. The ledger's own end is shown by its head,
//! which is published outside DynamoDB.

use std::{collections::BTreeMap, time::Duration};

use futures::future::try_join_all;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Advanced, Engine,
        keys::jws::peek,
        store::{
            Backoff,
            control::{Doc, DocKey, Document},
        },
    },
    model::{
        error::{Error, Result, to_json},
        evidence::{
            LedgerLink,
            event::{FIRST_PREV_HASH, Head, sha256},
        },
        person::names::SubjectRef,
    },
};

pub const INTERVAL: Duration = Duration::from_secs(2);
/// Consecutive links go to different partitions, so that none is hot.
const PARTITIONS: u64 = 8;
const ANCHORS_IN_A_LINK: usize = 2000;
const HEAD: &str = "ledger-head-";
const COPY_OF_HEAD: &str = "head";
pub(super) const ANCHOR_HASH_DIGITS: usize = 32;

/// By scope: a ref, the number of a row of its trail, and the start of that row's hash.
pub(super) type Anchors = BTreeMap<String, Vec<(SubjectRef, u64, String)>>;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Link {
    /// A signed `LedgerLink`.
    pub jws: String,
    pub anchors: Anchors,
    /// For each trail to which the replica has added more than the anchored row since its last anchor: the first of those.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub first_rows: BTreeMap<SubjectRef, u64>,
}

impl Document for Link {
    const KIND: &'static str = "ledger";
}

/// The last link that audit retention removed. It is signed, so nobody else can move the ledger's start.
#[derive(Serialize, Deserialize)]
pub(super) struct Trimmed {
    pub jws: String,
}

impl Document for Trimmed {
    const KIND: &'static str = "ledger-trimmed";
}

pub(super) fn key(seq: u64) -> DocKey {
    DocKey::of::<Link>(&(seq % PARTITIONS).to_string(), &format!("{seq:020}"))
}

/// A link's signed part.
#[derive(Debug, Clone)]
pub struct Tip {
    pub jws: String,
    pub claims: LedgerLink,
}

impl Tip {
    /// A signing key may have been added since this replica last looked.
    pub async fn read(engine: &Engine, jws: String) -> Result<Self> {
        if let Ok(claims) = engine.keys.jwks().verify(&jws) {
            return Ok(Self { claims, jws });
        }
        engine.reload_keyring().await?;
        Ok(Self { claims: engine.keys.jwks().verify(&jws)?, jws })
    }

    pub fn head(&self) -> Head {
        Head { seq: self.claims.seq, hash: sha256(self.jws.as_bytes()) }
    }
}

pub(super) async fn link(engine: &Engine, seq: u64) -> Result<Option<Link>> {
    let key = key(seq);
    Ok(engine.doc::<Link>(key.group(), key.name()).await?.map(|doc| doc.body))
}

pub(super) async fn last_seq(engine: &Engine) -> Result<u64> {
    let names =
        try_join_all((0..PARTITIONS).map(|n| async move { engine.store.last_name::<Link>(&n.to_string()).await }))
            .await?;
    Ok(names.into_iter().filter_map(|name| name?.parse().ok()).max().unwrap_or(0))
}

pub(super) async fn stored_tip(engine: &Engine) -> Result<Option<Tip>> {
    match link(engine, last_seq(engine).await?).await? {
        Some(link) => Tip::read(engine, link.jws).await.map(Some),
        None => Ok(None),
    }
}

pub async fn is_empty(engine: &Engine) -> Result<bool> {
    Ok(last_seq(engine).await? == 0)
}

pub fn last_receipt_in(jws: &str) -> Option<String> {
    peek::<LedgerLink>(jws, 1)?.last_receipt
}

pub async fn last_receipt_stored(engine: &Engine) -> Result<Option<String>> {
    Ok(stored_tip(engine).await?.and_then(|tip| tip.claims.last_receipt))
}

/// Each installation has a name of its own, so that two can share a folder.
fn head_name(engine: &Engine) -> String {
    format!("{HEAD}{}.jws", engine.keys.mac().name())
}

/// A receipt's name can start in the same way, and has one more dot.
pub fn is_a_head(file_name: &str) -> bool {
    file_name.starts_with(HEAD) && file_name.matches('.').count() == 1
}

pub async fn is_published(engine: &Engine) -> Result<bool> {
    Ok(engine.settings.ledger_head.get(&head_name(engine)).await?.is_some())
}

/// In a new cluster the head's own place is empty, and its copy beside the receipts serves.
pub async fn published_text(engine: &Engine) -> Result<Option<String>> {
    match engine.settings.ledger_head.get(&head_name(engine)).await? {
        None => Ok(engine.filed(COPY_OF_HEAD).await.ok().flatten()),
        published => Ok(published),
    }
}

pub async fn file_copy_of_head(engine: &Engine) -> Result<()> {
    let Some(jws) = engine.settings.ledger_head.get(&head_name(engine)).await? else { return Ok(()) };
    if engine.filed::<String>(COPY_OF_HEAD).await.ok().flatten().as_ref() == Some(&jws) {
        return Ok(());
    }
    engine.file(COPY_OF_HEAD, &jws).await
}

pub(super) async fn publish(engine: &Engine, tip: &Tip) -> Result<()> {
    engine.settings.ledger_head.put(&head_name(engine), &tip.jws).await
}

/// A replica's end of the ledger.
#[derive(Default)]
pub struct Ledger {
    /// The newest link that it knows.
    pub(super) tip: Option<Tip>,
}

impl Ledger {
    pub(super) async fn flush(&mut self, engine: &Engine) -> Result<()> {
        let mut heads = Vec::from_iter(engine.take_advanced());
        while !heads.is_empty() || engine.unanchored_receipt().is_some() {
            let batch = heads.len().saturating_sub(ANCHORS_IN_A_LINK);
            if let Err(error) = self.append(engine, &heads[batch..]).await {
                engine.metrics().unanchored.set(heads.len() as i64);
                engine.return_advanced(heads);
                return Err(error);
            }
            heads.truncate(batch);
            // Receipts may be filed faster than links are made.
            if heads.is_empty() {
                break;
            }
        }
        engine.metrics().unanchored.set(0);
        Ok(())
    }

    pub(super) async fn append(&mut self, engine: &Engine, heads: &[(SubjectRef, Advanced)]) -> Result<()> {
        let mut anchors = Anchors::new();
        for (subject, head) in heads {
            anchors.entry(head.scope.clone()).or_default().push((
                subject.clone(),
                head.seq,
                head.hash[..ANCHOR_HASH_DIGITS].into(),
            ));
        }
        let several = heads.iter().filter(|(_, head)| head.first < head.seq);
        let first_rows = BTreeMap::from_iter(several.map(|(subject, head)| (subject.clone(), head.first)));
        let anchors_hash = sha256(to_json(&anchors).as_bytes());
        let mut backoff = Backoff::default();
        while backoff.attempts < 10 {
            // A failed write is charged in full, so it is cheaper to look first.
            let stale = match &self.tip {
                Some(tip) => link(engine, tip.claims.seq + 1).await?.is_some(),
                None => true,
            };
            if stale {
                self.tip = stored_tip(engine).await?;
            }
            let Head { seq, hash } = self.tip.as_ref().map_or(Head { seq: 0, hash: FIRST_PREV_HASH.into() }, Tip::head);
            let own_receipt = engine.unanchored_receipt();
            let earlier_receipt = self.tip.as_ref().map_or(Some(String::new()), |tip| tip.claims.last_receipt.clone());
            let claims = LedgerLink {
                last_receipt: own_receipt.clone().or(earlier_receipt),
                seq: seq + 1,
                timestamp: engine.now(),
                prev_hash: hash,
                anchors_hash: anchors_hash.clone(),
            };
            let jws = engine.keys.sign(&claims, engine.now());
            let doc = Doc {
                key: key(claims.seq),
                version: 0,
                due_at: None,
                body: Link { jws: jws.clone(), anchors: anchors.clone(), first_rows: first_rows.clone() },
            };
            if engine.save(&doc).await? {
                own_receipt.iter().for_each(|file_name| engine.note_receipt_anchored(file_name));
                self.tip = Some(Tip { jws, claims });
                return Ok(());
            }
            backoff.wait().await;
        }
        Err(Error::unavailable("the ledger is being appended to too fast"))
    }
}
