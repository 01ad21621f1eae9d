//! The changes of a life's identifiers that targets have yet to be told of, and what each has to wait for.
//!
//! A target that is told moves whatever it has under the former identifiers. So a change waits while that could be
//! someone else's, or while it would put this person's rows beside those of someone who is still to be moved or erased.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{Engine, keys::TrailKey, store::control::Document},
    model::{
        error::{Error, Result, to_json},
        person::{
            identifier::Identifier,
            identity::LifeId,
            subject::{Generation, Profile, Subject},
        },
        target::guard,
    },
    people::earlier,
};

const SEALED_AS: &str = "updates";

/// One `subject.updated` call.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Change {
    /// What other changes know it by.
    pub id: String,
    /// New when another change is merged into it, and the same for a retry.
    pub call_id: String,
    pub former: Vec<Identifier>,
    pub present: Vec<Identifier>,
    /// Other people's changes that go first, by id. They were all made earlier, so none can wait for this one.
    pub after: BTreeMap<String, LifeId>,
    /// The other lives that have had one of the former identifiers.
    pub earlier_owners: BTreeSet<LifeId>,
    /// Those that have had one of the identifiers which it adds. Their erasure would take whatever is moved there.
    pub predecessors: BTreeSet<LifeId>,
}

/// For each target that has yet to be told, its changes, oldest first.
pub(super) type Untold = BTreeMap<String, Vec<Change>>;

/// A life has at most one, so its own changes cannot arrive in the wrong order.
#[derive(Serialize, Deserialize)]
pub struct Update {
    pub(super) life: LifeId,
    pub(super) untold: Bytes,
    pub(super) attempts: u32,
}

impl Document for Update {
    const KIND: &'static str = "update";
}

impl Change {
    pub fn gives_up_any(&self, engine: &Engine, names: &Profile) -> bool {
        self.former.iter().any(|identifier| names.has(identifier, engine.settings.phone_region))
    }

    /// Merges it into the last change, unless someone else's has to come between the two.
    pub fn add_to(self, changes: &mut Vec<Self>) {
        let Some(last) = changes.last_mut().filter(|last| self.after.keys().all(|id| last.after.contains_key(id)))
        else {
            return changes.push(self);
        };
        last.former.extend(self.former);
        last.former.retain(|identifier| !self.present.contains(identifier));
        last.earlier_owners.extend(self.earlier_owners);
        last.predecessors.extend(self.predecessors);
        (last.call_id, last.present) = (self.call_id, self.present);
    }

    /// Whether it waits for someone else's change, erasure or hold.
    pub async fn is_held_up(&self, engine: &Engine, scope: &str, target: &str) -> Result<bool> {
        for (id, life) in &self.after {
            if of_life(engine, life).await?.get(target).into_iter().flatten().any(|change| change.id == *id) {
                return Ok(true);
            }
        }
        if earlier::targets_to_erase(engine, scope, &(&self.earlier_owners | &self.predecessors))
            .await?
            .contains(target)
        {
            return Ok(true);
        }
        if self.earlier_owners.is_empty() {
            return Ok(false);
        }
        let rules = engine.current_rules(scope).await?;
        let subjects = self.earlier_owners.iter().map(|life| life.subject_ref.clone()).collect();
        Ok(rules
            .targets
            .get(target)
            .and_then(|target| guard::hold_on(target, &subjects, &rules, engine.now()))
            .is_some())
    }
}

pub(super) fn seal(key: &TrailKey, untold: &Untold) -> Bytes {
    key.seal_lines(SEALED_AS, &[to_json(untold)])
}

pub(super) fn open(key: &TrailKey, update: &Update) -> Result<Untold> {
    let json = key.open_lines(SEALED_AS, &update.untold)?.concat();
    serde_json::from_str(&json).map_err(|_| Error::internal("a sealed update is malformed"))
}

pub(super) async fn of_generation(engine: &Engine, subject: &Subject, generation: &Generation) -> Result<Untold> {
    let key = engine.keys.of(&subject.scope, &subject.subject_ref, generation).trail_key()?;
    let update = engine.settled_doc::<Update>(&subject.scope, &generation.id).await?;
    key.zip(update).map_or(Ok(Untold::new()), |(key, update)| open(&key, &update.body))
}

pub(super) async fn of_life(engine: &Engine, life: &LifeId) -> Result<Untold> {
    let subject = engine.store.settled_subject(&life.subject_ref).await?;
    match subject.as_ref().and_then(|subject| Some((subject, subject.generation(&life.generation)?))) {
        Some((subject, generation)) => of_generation(engine, subject, generation).await,
        None => Ok(Untold::new()),
    }
}
