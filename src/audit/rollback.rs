//! Halting while the store is behind the ledger's published head or shows another sign of a restore, and an
//! operator's acknowledgement of it.

use serde::{Deserialize, Serialize};

use super::ledger::{self, Ledger, Tip};
use crate::{
    engine::{
        Engine,
        store::control::{Doc, DocKey, Document},
    },
    model::{
        error::{Error, Result},
        evidence::{RestoreAcknowledgement, action::Action},
    },
};

const BEHIND: &str = "the store is behind its published ledger head";

pub fn halted_because(sign: &str) -> String {
    format!(
        "{sign}, so it was restored or tampered with: nothing is served until `efface replay --acknowledge-restore REASON` has run"
    )
}

/// A sign of a restore that was found by other means than the head.
#[derive(Serialize, Deserialize)]
struct Suspected {
    sign: String,
}

impl Document for Suspected {
    const KIND: &'static str = "restore-suspected";
}

pub async fn suspect(engine: &Engine, sign: &str) -> Result<()> {
    engine.write(&[Doc::new("all", "sign", Suspected { sign: sign.into() }).overwrite(&engine.keys)]).await.map(drop)
}

async fn suspicion(engine: &Engine) -> Result<Option<String>> {
    Ok(engine.doc::<Suspected>("all", "sign").await?.map(|doc| doc.body.sign))
}

#[derive(Serialize, Deserialize)]
struct Acknowledged {
    jws: String,
}

impl Document for Acknowledged {
    const KIND: &'static str = "restore";
}

/// Oldest first.
pub async fn acknowledgements(engine: &Engine) -> Result<Vec<RestoreAcknowledgement>> {
    let docs = engine.store.all_docs::<Acknowledged>(&engine.keys, "all").await?;
    docs.iter().map(|doc| engine.keys.jwks().verify(&doc.body.jws)).collect()
}

/// When a restore was last acknowledged, if one ever was.
pub async fn last_restore(engine: &Engine) -> Result<Option<i64>> {
    Ok(acknowledgements(engine).await?.into_iter().map(|restore| restore.acknowledged_at).max())
}

/// Whether the store lacks a link, and no operator has acknowledged a restore since it was made.
pub(super) async fn is_lost(engine: &Engine, tip: &Tip) -> Result<bool> {
    if ledger::link(engine, tip.claims.seq).await?.is_some_and(|link| link.jws == tip.jws) {
        return Ok(false);
    }
    if let Some(trimmed) = engine.doc::<ledger::Trimmed>("all", "last").await?
        && Tip::read(engine, trimmed.body.jws).await?.claims.seq >= tip.claims.seq
    {
        return Ok(false);
    }
    let covers = |restore: &RestoreAcknowledgement| {
        restore.lost_head == tip.head() || restore.acknowledged_at > tip.claims.timestamp
    };
    Ok(!acknowledgements(engine).await?.iter().any(covers))
}

/// A head that this store's keyring cannot check was signed with a key that a restore has lost.
pub(super) async fn read_published(engine: &Engine, jws: String) -> Result<Tip> {
    match Tip::read(engine, jws.clone()).await {
        Err(error) if !error.is_transient() => {
            let claims = crate::engine::keys::jws::peek(&jws, 1);
            Ok(Tip { claims: claims.ok_or_else(|| Error::internal("the published ledger head is not a JWS"))?, jws })
        }
        other => other,
    }
}

/// Halts the engine, or lets it go on. Gives the published head, if the store has it.
pub(super) async fn check(engine: &Engine, ledger: &mut Ledger, published: Option<String>) -> Result<Option<Tip>> {
    let published = match published {
        Some(jws) => Some(read_published(engine, jws).await?),
        None => None,
    };
    if ledger.tip.is_none() {
        ledger.tip.clone_from(&published);
    }
    let (mut lost, mut superseded) = (false, false);
    let mut tips: Vec<&Tip> = published.iter().chain(&ledger.tip).collect();
    tips.dedup_by_key(|tip| tip.jws.clone());
    for tip in tips {
        if ledger::link(engine, tip.claims.seq).await?.is_none_or(|link| link.jws != tip.jws) {
            superseded = true;
            lost |= is_lost(engine, tip).await?;
        }
    }
    let sign = if lost { Some(BEHIND.into()) } else { suspicion(engine).await? };
    let reason = sign.as_deref().map(halted_because);
    match &reason {
        Some(reason) if !engine.is_halted() => tracing::error!("{reason}"),
        // The restore may have taken a signing key away, or put a public one back.
        None if engine.is_halted() => engine.reload_keyring().await?,
        _ => {}
    }
    engine.set_halted(reason);
    if superseded && !lost {
        ledger.tip = ledger::stored_tip(engine).await?;
    }
    Ok(published.filter(|_| !superseded))
}

/// The sign for which a replica would halt, if there is one.
pub async fn why_halted(engine: &Engine) -> Result<Option<String>> {
    if let Some(jws) = ledger::published_text(engine).await?
        && is_lost(engine, &read_published(engine, jws).await?).await?
    {
        return Ok(Some(BEHIND.into()));
    }
    suspicion(engine).await
}

pub struct Acknowledging<'a> {
    pub by: &'a str,
    pub reason: &'a str,
    pub receipts_replayed: u64,
    pub receipts_lost: bool,
}

/// Puts the restore on record, and makes the store's own head the published one.
pub async fn acknowledge(engine: &Engine, acknowledging: Acknowledging<'_>) -> Result<RestoreAcknowledgement> {
    let Acknowledging { by, reason, receipts_replayed, receipts_lost } = acknowledging;
    let mut lost_head = Default::default();
    if let Some(jws) = ledger::published_text(engine).await? {
        let published = read_published(engine, jws).await?;
        lost_head = published.head();
        published.claims.last_receipt.iter().filter(|name| !name.is_empty()).for_each(|name| engine.note_receipt(name));
    }
    let mut ledger = Ledger { tip: ledger::stored_tip(engine).await? };
    let acknowledgement = RestoreAcknowledgement {
        lost_head,
        store_head: ledger.tip.as_ref().map(Tip::head).unwrap_or_default(),
        by: by.into(),
        reason: reason.into(),
        receipts_replayed,
        receipts_lost,
        trails_lost_from: super::verify_ledger::first_link_past_the_trails(engine).await?,
        acknowledged_at: engine.now(),
    };
    let jws = engine.keys.sign(&acknowledgement, engine.now());
    engine
        .save(&Doc::new("all", &crate::engine::keys::ulid(engine.now()).to_string(), Acknowledged { jws: jws.clone() }))
        .await?;
    // The event is anchored, so the acknowledgement cannot be taken off the record unnoticed.
    let caller = crate::model::caller::Caller { actor: by.into(), ..engine.system(INSTALLATION) };
    let op = crate::engine::Op::on(&caller, &engine.keys.scope_ref(INSTALLATION)).repair();
    let details = serde_json::json!({ "acknowledgement": jws });
    engine
        .commit(op, details, |tx, details| Box::pin(async { tx.done(Action::RestoreAcknowledged, details.clone()) }))
        .await?;
    ledger.flush(engine).await?;
    if let Some(tip) = &ledger.tip {
        ledger::publish(engine, tip).await?;
    }
    engine.write(&[DocKey::of::<Suspected>("all", "sign").delete()]).await?;
    engine.set_halted(None);
    Ok(acknowledgement)
}

/// Names the trail of the installation itself. No namespace can have this name.
const INSTALLATION: &str = "_installation";
