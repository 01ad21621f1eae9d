//! Telling the targets that ask for it when a subject's identifiers change.
//!
//! A former identifier is kept only until each such target has been told, sealed under the life's trail key. If the
//! life is erased first, the request asks by those identifiers too, since a target may still know no others.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{CallContext, announce_update};
use crate::{
    engine::{
        Engine, Tx,
        jobs::{Job, retry_delay},
    },
    identity::former::{self, FormerOwner},
    keys::{TrailKey, random_id},
    model::{
        error::{Error, Result, to_json},
        identifier::Identifier,
        identity::LifeId,
        subject::{Generation, LifeStage, Profile, Subject},
    },
    store::control::{Doc, Document},
};

const SEALED_AS: &str = "updates";

/// For each target that has yet to be told, the identifiers that the subject has given up since it last was.
type Untold = BTreeMap<String, Vec<Identifier>>;

/// A life has at most one, so two changes cannot arrive in the wrong order.
#[derive(Serialize, Deserialize)]
pub struct Update {
    life: LifeId,
    /// New with each change, and the same for a retry.
    id: String,
    untold: Bytes,
    attempts: u32,
}

impl Document for Update {
    const KIND: &'static str = "update";
}

fn seal(key: &TrailKey, untold: &Untold) -> Bytes {
    key.seal_lines(SEALED_AS, &[to_json(untold)])
}

fn open(key: &TrailKey, update: &Update) -> Result<Untold> {
    let json = key.open_lines(SEALED_AS, &update.untold)?.concat();
    serde_json::from_str(&json).map_err(|_| Error::internal("a sealed update is malformed"))
}

/// Notes that a life's identifiers go from `old` to `new`.
pub async fn queue(tx: &mut Tx, generation: &Generation, old: &Profile, new: &Profile) -> Result<()> {
    let followers: Vec<String> =
        tx.rules.targets.values().filter(|target| target.updates).map(|target| target.name.clone()).collect();
    let unchanged = old.identifiers.len() == new.identifiers.len()
        && old.identifiers.iter().all(|identifier| new.identifiers.contains(identifier));
    let Some(key) = tx.keys(generation).trail_key()?.filter(|_| !followers.is_empty() && !unchanged) else {
        return Ok(());
    };
    let earlier = tx.engine.settled_doc::<Update>(tx.scope(), &generation.id).await?;
    let mut untold = earlier.as_ref().map(|earlier| open(&key, &earlier.body)).transpose()?.unwrap_or_default();
    for name in followers {
        let former = untold.entry(name).or_default();
        former.extend(old.identifiers.iter().cloned());
        former.retain(|identifier| !new.identifiers.contains(identifier));
    }
    let life = LifeId { subject_ref: tx.subject_ref().clone(), generation: generation.id.clone() };
    let update = Update { life, id: random_id(), untold: seal(&key, &untold), attempts: 0 };
    let version = earlier.map_or(0, |earlier| earlier.version);
    tx.save(&Doc { version, ..Doc::new(tx.scope(), &generation.id, update).due(tx.now) });
    Ok(())
}

async fn untold_by_target(engine: &Engine, subject: &Subject, generation: &Generation) -> Result<Untold> {
    let key = engine.keys.of(&subject.scope, &subject.subject_ref, generation).trail_key()?;
    let update = engine.settled_doc::<Update>(&subject.scope, &generation.id).await?;
    key.zip(update).map_or(Ok(Untold::new()), |(key, update)| open(&key, &update.body))
}

/// The identifiers that a life has given up, and that some target has not been told of.
pub async fn untold(engine: &Engine, subject: &Subject, generation: &Generation) -> Result<Vec<Identifier>> {
    Ok(untold_by_target(engine, subject, generation).await?.into_values().flatten().collect())
}

async fn untold_of_life(engine: &Engine, life: &LifeId) -> Result<Untold> {
    let subject = engine.store.settled_subject(&life.subject_ref).await?;
    match subject.as_ref().and_then(|subject| Some((subject, subject.generation(&life.generation)?))) {
        Some((subject, generation)) => untold_by_target(engine, subject, generation).await,
        None => Ok(Untold::new()),
    }
}

/// The targets that still take one of these names for that of a former owner.
pub async fn targets_behind(engine: &Engine, names: &Profile, owners: &[FormerOwner]) -> Result<BTreeSet<String>> {
    let mut behind = BTreeSet::new();
    for owner in owners {
        for (target, former) in untold_of_life(engine, &owner.life).await? {
            if former.iter().any(|identifier| names.has(identifier, engine.settings.phone_region)) {
                behind.insert(target);
            }
        }
    }
    Ok(behind)
}

/// Sends now the updates without which a target would mistake whose rows have a life's names. Gives the targets that
/// have still not been told.
pub async fn catch_up(engine: &Engine, scope: &str, life: &LifeId, names: &Profile) -> Result<BTreeSet<String>> {
    let owners = former::owners(engine, scope, &names.identifiers).await?;
    for life in owners.iter().map(|owner| &owner.life).chain([life]) {
        if let Some(job) = engine.settled_doc::<Update>(scope, &life.generation).await? {
            Update::step(engine, job).await?;
        }
    }
    let mut behind = targets_behind(engine, names, &owners).await?;
    behind.extend(untold_of_life(engine, life).await?.into_keys());
    Ok(behind)
}

/// Gives the targets that are still to be told.
async fn tell(engine: &Engine, scope: &str, update: &Update, profile: &Profile, untold: Untold) -> Result<Untold> {
    let rules = engine.rules(scope).await?;
    let context = CallContext { request_id: &update.id, subject_ref: &update.life.subject_ref, profile, mode: None };
    let mut left = Untold::new();
    for (name, mut former) in untold {
        let Some(target) = rules.targets.get(&name).filter(|target| target.updates) else { continue };
        former.retain(|identifier| !profile.identifiers.contains(identifier));
        if let Err(error) = announce_update(engine, scope, target, &context, &former).await {
            tracing::warn!(scope, target = name, %error, "cannot tell a target of changed identifiers yet");
            left.insert(name, former);
        }
    }
    Ok(left)
}

#[async_trait]
impl Job for Update {
    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        let (scope, life) = (job.key.group().to_owned(), job.body.life.clone());
        let subject = engine.store.settled_subject(&life.subject_ref).await?;
        let generation = subject.as_ref().and_then(|subject| subject.generation(&life.generation));
        // Once the erasure has begun it has the former identifiers, and an update could bring a row back.
        let Some(generation) = generation.filter(|generation| generation.life < LifeStage::Erasing) else {
            return engine.write(&[job.delete()]).await.map(drop);
        };
        let keys = engine.keys.of(&scope, &life.subject_ref, generation);
        if let Some((key, profile)) = keys.trail_key()?.zip(keys.profile()?)
            && generation.life == LifeStage::Active
        {
            let left = tell(engine, &scope, &job.body, &profile, open(&key, &job.body)?).await?;
            if left.is_empty() {
                return engine.write(&[job.delete()]).await.map(drop);
            }
            job.body.untold = seal(&key, &left);
        }
        job.body.attempts += 1;
        let due = engine.now() + retry_delay(job.body.attempts);
        engine.save(&job.due(due)).await.map(drop)
    }
}
