//! Removing the start of a trail, for audit retention or a `HardDelete`.
//!
//! A commit first raises the trail's floor, under its MAC. Rows below the floor then count as gone, and rows missing
//! above it as tampering, so neither can pass for the other.

use std::time::Duration;

use async_trait::async_trait;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    ledger::{self, Tip, Trimmed},
    rows,
};
use crate::{
    engine::{
        About, Destruction, Engine, Op, Tx,
        jobs::Job,
        store::{
            control::{Doc, Document},
            trail::{self, TrailRow},
        },
    },
    model::{
        error::{Error, Result},
        evidence::{TrimMarker, action::Action},
        person::names::SubjectRef,
        rules::inactivity,
        time::{DAY, MINUTE, Millis},
    },
};

/// Rows below a floor that are still to be deleted.
#[derive(Serialize, Deserialize)]
pub struct Removal {
    subject: SubjectRef,
    floor: u64,
}

impl Document for Removal {
    const KIND: &'static str = "removal";
}

#[async_trait]
impl Job for Removal {
    const POLL: Duration = Duration::from_secs(60);

    async fn step(engine: &Engine, job: Doc<Self>) -> Result<()> {
        let stubs_left = remove_below(engine, &job.body.subject, job.body.floor).await?;
        let write = if stubs_left { job.due(engine.now() + DAY).put(&engine.keys) } else { job.delete() };
        engine.write(&[write]).await.map(drop)
    }
}

/// From this commit on, the events before `floor` are gone.
pub fn raise_floor(tx: &mut Tx, floor: u64) {
    if floor > tx.state.floor {
        tx.state.floor = floor;
        tx.rely_on_rules();
        let removal = Removal { subject: tx.subject_ref().clone(), floor };
        tx.save(&Doc::new(tx.subject_ref().as_str(), &floor.to_string(), removal).due(tx.now + DAY + MINUTE));
    }
}

/// A recent row is only emptied, since a replica with an old view could claim its number. True if any such is left.
pub async fn remove_below(engine: &Engine, subject: &SubjectRef, floor: u64) -> Result<bool> {
    if floor <= 1 {
        return Ok(false);
    }
    // A restore can keep the order to remove rows, and lose the commit that gave it.
    let floor = floor.min(engine.store.head(&engine.keys, subject).await?.map_or(0, |head| head.state.floor));
    let (mut from, mut stubs_left, mut refusals) = (Some(1), false, 0);
    while let Some(first) = from {
        let page = engine.store.trail_rows(&engine.keys, subject, (first, floor.saturating_sub(1)), 100).await?;
        let (now, mut writes) = (engine.now(), Vec::new());
        for row in &page.items {
            match row {
                TrailRow::Genuine(commit) if commit.timestamp > now - DAY => writes.push(trail::stub(commit, now)),
                TrailRow::Stub { timestamp, .. } if *timestamp > now - DAY => {}
                _ => {
                    writes.push(trail::delete(subject, row.seq()));
                    continue;
                }
            }
            stubs_left = true;
        }
        engine.check_running()?;
        if engine.write(&writes).await? {
            from = page.next;
        } else if std::mem::replace(&mut refusals, 1) == 1 {
            return Err(Error::unavailable("a trail's rows keep changing while they are removed"));
        }
    }
    Ok(stubs_left)
}

/// Removes the events that have outlived audit retention, unless a hold keeps them.
pub async fn trim(engine: &Engine, subject: &SubjectRef) -> Result<()> {
    let Some(head) = engine.store.head(&engine.keys, subject).await? else { return Ok(()) };
    let (now, mut last_old, mut only_markers) = (engine.now(), None, true);
    let mut active_at = 0;
    let mut rows = std::pin::pin!(rows(engine, subject, head.state.floor, head.seq));
    while let Some(row) = rows.try_next().await? {
        let commit = row.genuine()?;
        if engine.settings.audit_retention.after(commit.timestamp) > now {
            break;
        }
        only_markers &=
            commit.entries.iter().flat_map(|entry| &entry.events).all(|(name, _)| name == Action::TrailTrimmed.name());
        active_at = inactivity::signs(&commit).map(inactivity::Sign::time).fold(active_at, Millis::max);
        last_old = Some(commit.head());
    }
    let Some(last_old) = last_old else { return Ok(()) };
    let marker =
        TrimMarker { subject_ref: subject.clone(), floor: last_old.seq + 1, prev_hash: last_old.hash, trimmed_at: now };
    let op = Op::on(&engine.system(&head.scope), subject).alone();
    let may_trim = !only_markers && engine.may_destroy(&head.scope, Destruction::Retention).await.is_ok();
    let args = (marker.clone(), active_at);
    if may_trim && engine.commit(op, args, |tx, (marker, at)| Box::pin(async { mark(tx, marker, *at) })).await? {
        return remove_below(engine, subject, marker.floor).await.map(drop);
    }
    // It outlives the ledger links that anchored it.
    engine.note_advanced(&head);
    Ok(())
}

/// `active_at` is the last activity that the removed rows show, or 0. An `InactivityPolicy` may still need it.
fn mark(tx: &mut Tx, marker: &TrimMarker, active_at: Millis) -> Result<bool> {
    let purposes = tx.subject.as_ref().map(|subject| subject.purposes()).unwrap_or_default();
    // The scope's own trail is the record of its holds.
    let scope_held = *tx.subject_ref() == tx.engine.keys.scope_ref(tx.scope())
        && tx.rules.holds.values().any(|hold| hold.in_force(tx.now));
    if scope_held
        || tx.rules.hold_on_trail(tx.subject_ref(), &purposes, tx.now).is_some()
        || marker.floor <= tx.state.floor
    {
        return Ok(false);
    }
    raise_floor(tx, marker.floor);
    let details =
        json!({ "active_at": active_at, "floor": marker.floor, "marker": tx.engine.keys.sign(marker, tx.now) });
    tx.log(About::default(), [(Action::TrailTrimmed, details)])?;
    Ok(true)
}

/// Removes the links that have outlived audit retention by a month, by when every trail has a newer anchor.
pub async fn trim_ledger(engine: &Engine) -> Result<()> {
    let last = ledger::last_seq(engine).await?;
    loop {
        let trimmed = engine.doc::<Trimmed>("all", "last").await?;
        let seq = match &trimmed {
            Some(doc) => Tip::read(engine, doc.body.jws.clone()).await?.claims.seq + 1,
            None => 1,
        };
        let Some(link) = ledger::link(engine, seq).await?.filter(|_| seq < last) else { return Ok(()) };
        let Tip { jws, claims } = Tip::read(engine, link.jws).await?;
        if engine.settings.audit_retention.after(claims.timestamp) + 31 * DAY > engine.now() {
            return Ok(());
        }
        engine.check_running()?;
        let marker = Doc { version: trimmed.map_or(0, |doc| doc.version), ..Doc::new("all", "last", Trimmed { jws }) };
        engine.write(&[marker.put(&engine.keys), ledger::key(seq).delete()]).await?;
    }
}
