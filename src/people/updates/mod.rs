//! Telling the targets that ask for it when a subject's identifiers change.
//!
//! A former identifier is kept only until each such target has been told, sealed under the life's trail key. If the
//! life is erased first, the request asks by those identifiers too, since a target may still know no others.

mod changes;

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
pub use changes::Update;
use changes::{Change, Untold, open, seal};

use super::site::Site;
use crate::{
    engine::{
        Engine, Tx,
        jobs::{Job, retry_delay},
        keys::random_id,
        store::control::Doc,
    },
    model::{
        error::Result,
        person::{
            history::FormerOwner,
            identifier::Identifier,
            identity::LifeId,
            subject::{Generation, LifeStage, Profile, Subject},
        },
    },
    people::{earlier, histories, stage_of},
    targets::{CallContext, kinds::webhook::announce_update},
};

/// Notes that a life's identifiers go from `old` to `new`.
pub async fn queue(tx: &mut Tx, generation: &Generation, old: &Profile, new: &Profile) -> Result<()> {
    let followers: Vec<String> =
        tx.rules.targets.values().filter(|target| target.updates).map(|target| target.name.clone()).collect();
    let beyond = |this: &Profile, other: &Profile| {
        Vec::from_iter(this.identifiers.iter().filter(|own| !other.identifiers.contains(own)).cloned())
    };
    let (given_up, taken) = (beyond(old, new), beyond(new, old));
    let changed = Profile { subject_id: String::new(), identifiers: [given_up.clone(), taken.clone()].concat() };
    let Some(key) = tx.keys(generation).trail_key()?.filter(|_| !followers.is_empty() && !changed.is_empty()) else {
        return Ok(());
    };
    let (engine, scope) = (&tx.engine, tx.scope());
    let life = LifeId { subject_ref: tx.subject_ref().clone(), generation: generation.id.clone() };
    let earlier_owners = earlier::owners(engine, scope, &life.subject_ref, &given_up).await?;
    let predecessors = earlier::owners(engine, scope, &life.subject_ref, &taken).await?;
    let mut first = changes_that_give_up(engine, &changed, &(&earlier_owners | &predecessors)).await?;

    let stored = engine.settled_doc::<Update>(scope, &generation.id).await?;
    let mut untold = stored.as_ref().map(|stored| open(&key, &stored.body)).transpose()?.unwrap_or_default();
    for name in followers {
        let change = Change {
            id: random_id(),
            call_id: random_id(),
            former: given_up.clone(),
            present: new.identifiers.clone(),
            after: first.remove(&name).unwrap_or_default(),
            earlier_owners: earlier_owners.clone(),
            predecessors: predecessors.clone(),
        };
        change.add_to(untold.entry(name).or_default());
    }
    let update = Update { life, untold: seal(&key, &untold), attempts: 0 };
    let version = stored.map_or(0, |stored| stored.version);
    tx.save(&Doc { version, ..Doc::new(tx.scope(), &generation.id, update).due(tx.now) });
    Ok(())
}

/// For each target, the ids of the untold changes in which one of these lives gives up one of the names.
async fn changes_that_give_up(
    engine: &Engine,
    names: &Profile,
    lives: &BTreeSet<LifeId>,
) -> Result<BTreeMap<String, BTreeMap<String, LifeId>>> {
    let mut found: BTreeMap<String, BTreeMap<String, LifeId>> = BTreeMap::new();
    for life in lives {
        for (target, changes) in changes::of_life(engine, life).await? {
            for change in changes.into_iter().filter(|change| change.gives_up_any(engine, names)) {
                found.entry(target.clone()).or_default().insert(change.id, life.clone());
            }
        }
    }
    Ok(found)
}

/// The identifiers that a life has given up, and that some target has not been told of.
pub async fn untold(engine: &Engine, subject: &Subject, generation: &Generation) -> Result<Vec<Identifier>> {
    let changes = changes::of_generation(engine, subject, generation).await?.into_values().flatten();
    Ok(changes.flat_map(|change| change.former).collect())
}

/// A target that has yet to be told of a change in a life's identifiers.
pub struct Lag {
    pub target: String,
    pub life: LifeId,
    /// The change waits for another change, an erasure or a hold, and not only for the target.
    pub is_held_up: bool,
}

async fn lag(engine: &Engine, scope: &str, life: &LifeId, target: &str) -> Result<Lag> {
    let mut is_held_up = stage_of(engine, life).await? != Some(LifeStage::Active);
    for change in changes::of_life(engine, life).await?.get(target).into_iter().flatten() {
        is_held_up = is_held_up || change.is_held_up(engine, scope, target).await?;
    }
    Ok(Lag { target: target.into(), life: life.clone(), is_held_up })
}

/// Where a target still takes one of these names for that of a former owner.
pub async fn lags(engine: &Engine, scope: &str, names: &Profile, owners: &[FormerOwner]) -> Result<Vec<Lag>> {
    let mut lags = Vec::new();
    let lives = owners.iter().map(|owner| owner.life.clone()).collect();
    for (target, changes) in changes_that_give_up(engine, names, &lives).await? {
        for life in BTreeSet::from_iter(changes.into_values()) {
            lags.push(lag(engine, scope, &life, &target).await?);
        }
    }
    Ok(lags)
}

/// Sends now the updates without which a target would mistake whose rows have a life's names. Gives what is still untold.
pub async fn catch_up(engine: &Engine, scope: &str, life: &LifeId, names: &Profile) -> Result<Vec<Lag>> {
    let owners = Vec::from_iter(
        histories(engine, scope, &names.identifiers).await?.into_iter().flat_map(|history| history.former),
    );
    for life in owners.iter().map(|owner| &owner.life).chain([life]) {
        if let Some(job) = engine.settled_doc::<Update>(scope, &life.generation).await? {
            Update::step(engine, job).await?;
        }
    }
    let mut left = lags(engine, scope, names, &owners).await?;
    for target in changes::of_life(engine, life).await?.keys() {
        left.push(lag(engine, scope, life, target).await?);
    }
    Ok(left)
}

/// Tells each target of its oldest change, and takes out those that arrive. True if any did. The next is sent only once
/// that is stored, since a change that is sent again after a later one could move someone else's rows.
async fn tell(engine: &Engine, scope: &str, life: &LifeId, subject_id: &str, untold: &mut Untold) -> Result<bool> {
    let rules = engine.rules(scope).await?;
    untold.retain(|name, _| rules.targets.get(name).is_some_and(|target| target.updates));
    let mut has_told = false;
    for (name, changes) in untold.iter_mut() {
        let Some(change) = changes.first() else { continue };
        if change.is_held_up(engine, scope, name).await? {
            continue;
        }
        let profile = &Profile { subject_id: subject_id.into(), identifiers: change.present.clone() };
        let context = CallContext::new(&change.call_id, &life.subject_ref, profile);
        match announce_update(
            Site { engine, scope, target: &rules.targets[name], rules: &rules }.env(),
            &context,
            &change.former,
        )
        .await
        {
            Ok(()) => {
                changes.remove(0);
                has_told = true;
            }
            Err(error) => {
                tracing::warn!(scope, target = name, %error, "cannot tell a target of changed identifiers yet")
            }
        }
    }
    untold.retain(|_, changes| !changes.is_empty());
    Ok(has_told)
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
        let mut has_told = false;
        if let Some((key, profile)) = keys.trail_key()?.zip(keys.profile()?)
            && generation.life == LifeStage::Active
        {
            let mut untold = open(&key, &job.body)?;
            has_told = tell(engine, &scope, &life, &profile.subject_id, &mut untold).await?;
            if untold.is_empty() {
                return engine.write(&[job.delete()]).await.map(drop);
            }
            job.body.untold = seal(&key, &untold);
        }
        job.body.attempts = if has_told { 0 } else { job.body.attempts + 1 };
        let due = engine.now() + if has_told { 0 } else { retry_delay(job.body.attempts) };
        engine.save(&job.due(due)).await.map(drop)
    }
}
