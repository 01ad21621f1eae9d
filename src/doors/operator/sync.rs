//! Storing all of a scope's rules before anything is destroyed under them, and waiting out a sync that is under way.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use async_trait::async_trait;
use serde_json::{Value, json};

use super::{Object, Reconciler, resources::Kind};
use crate::{
    engine::{Destruction, Pause, RuleSource, lock},
    model::{
        error::{Code, Error, Result},
        evidence::event::sha256,
        rules::Hold,
        time::{MINUTE, Millis, SECOND},
        words,
    },
    rules::holds,
};

/// For how long a list of the source counts as current, unless a change is seen sooner.
const LIST_LASTS: Millis = SECOND;
/// An erasure goes on after this long, though its scope's resources never stop changing.
pub(super) const LONGEST_SETTLING: Millis = 5 * MINUTE;

/// What a sync found. Each is a reason to wait, in words.
#[derive(Debug, Clone, Default)]
pub(super) struct Synced {
    /// A hold or a minimum retention that cannot be obeyed.
    stops_purges: Option<String>,
    /// A target that erasures would miss.
    stops_erasures: Option<String>,
    /// The stored `InactivityPolicy` may not be what is meant.
    stops_inactivity: Option<String>,
    /// The store has rules that the source does not list.
    has_strays: bool,
}

impl Synced {
    pub(super) fn obstacle_to_erasures(&self) -> Option<&String> {
        self.stops_purges.as_ref().or(self.stops_erasures.as_ref())
    }

    fn obstacle_to_inactivity(&self) -> Option<&String> {
        self.obstacle_to_erasures().or(self.stops_inactivity.as_ref())
    }
}

struct LastSync {
    found: Result<Synced>,
    ended_at: Millis,
    /// The count of changes when it began.
    changes: u64,
    /// A digest of what was listed, and the version of the rules that holds all of it.
    stored: Option<(String, u64)>,
}

#[derive(Clone, Copy, Default)]
struct Changes {
    count: u64,
    last_at: Millis,
    /// Every rule that the source lists has been stored at least once since the start.
    has_caught_up: bool,
}

#[derive(Default)]
pub(super) struct Syncs {
    last: Mutex<BTreeMap<String, Arc<tokio::sync::Mutex<Option<LastSync>>>>>,
    changes: Mutex<BTreeMap<String, Changes>>,
}

impl Reconciler {
    fn changes(&self, scope: &str) -> Changes {
        lock(&self.syncs.changes).get(scope).copied().unwrap_or_default()
    }

    /// Notes a resource that is new or edited, the first time that it is seen so.
    pub(super) fn note_if_changed(&self, object: &Object) {
        let Object { kind, scope, name, generation, created_at, .. } = object;
        if object.status["observedGeneration"] == *generation {
            return;
        }
        if self.is_first_sight(&format!("change {kind:?} {scope} {name} {generation} {created_at}")) {
            let mut changes = lock(&self.syncs.changes);
            let changes = changes.entry(scope.clone()).or_default();
            changes.count += u64::from(*kind != Kind::ErasureRequest);
            changes.last_at = self.engine.now();
        }
    }

    /// For a change that no resource shows, such as a file that can no longer be read.
    pub(super) fn distrust_lists(&self) {
        lock(&self.syncs.changes).values_mut().for_each(|changes| changes.count += 1);
    }

    pub(super) fn has_caught_up(&self, scope: &str) -> bool {
        self.changes(scope).has_caught_up && !self.engine.is_halted()
    }

    /// When the scope will have been left alone for the settle time. What happened before the start is not known.
    pub(super) fn settled_at(&self, scope: &str) -> Millis {
        self.changes(scope).last_at.max(self.started_at) + self.timing.settle.as_millis() as Millis
    }

    /// Stores the scope's holds, policies and targets, unless that was done very recently.
    pub(super) async fn sync(&self, scope: &str) -> Result<Synced> {
        let asked_at = self.engine.now();
        let last = lock(&self.syncs.last).entry(scope.into()).or_default().clone();
        let mut last = last.lock().await;
        let changes = lock(&self.syncs.changes).entry(scope.into()).or_default().count;
        let is_current = |last: &&LastSync| last.changes == changes && asked_at < last.ended_at + LIST_LASTS;
        if let Some(last) = last.as_ref().filter(is_current) {
            return last.found.clone();
        }
        let mut stored = last.as_ref().and_then(|last| last.stored.clone());
        let found = match self.store_all(scope, &mut stored).await {
            Err(error) if error.code == Code::ValidationFailed => {
                Ok(Synced { stops_purges: Some(error.message), ..Synced::default() })
            }
            found => found,
        };
        let obstacle = found.as_ref().map_or_else(|error| Some(&error.message), Synced::obstacle_to_erasures);
        if self.engine.metrics().note_paused(scope, obstacle.is_some())
            && let Some(why) = obstacle
        {
            tracing::warn!(scope, "erasures wait, and purges may too, because {why}");
        }
        *last = Some(LastSync { found: found.clone(), ended_at: self.engine.now(), changes, stored });
        found
    }

    async fn store_all(&self, scope: &str, stored: &mut Option<(String, u64)>) -> Result<Synced> {
        if !self.source.serves(scope) {
            return Ok(Synced::default());
        }
        let mut listed = Vec::new();
        for kind in [Kind::LegalHold, Kind::RetentionPolicy, Kind::DataTarget, Kind::InactivityPolicy] {
            self.source.check(kind).await?;
            listed.extend(self.source.list(kind, scope).await?);
        }
        listed.iter().for_each(|object| self.note_if_changed(object));
        let declared = listed.iter().map(|object| json!([object.kind, object.name, object.spec, object.annotations]));
        let digest = sha256(json!(Vec::from_iter(declared)).to_string().as_bytes());

        let mut synced = Synced::default();
        let mut rules = self.engine.rules(scope).await?;
        // Such a hold's identifier may have come to lead to someone since it was stored.
        let awaits_a_subject = |hold: &Hold| hold.awaits_its_subject() && hold.in_force(self.engine.now());
        if stored.take() != Some((digest.clone(), rules.version)) || rules.holds.values().any(awaits_a_subject) {
            synced = self.store_each(&listed).await?;
            self.in_turn(holds::find_awaited_subjects(&self.engine, scope)).await?;
            rules = self.engine.rules(scope).await?;
        }
        // Only once all is stored, since its policy may be listed after it. It may have no resource.
        if let Some((hold, purpose)) = rules.invalid_hold(self.engine.now()) {
            synced.stops_purges =
                Some(format!("the hold {} is invalid: {}", hold.name, words::retention::undeclared(purpose)));
        }
        *stored = synced.obstacle_to_inactivity().is_none().then_some((digest, rules.version));
        lock(&self.syncs.changes).entry(scope.into()).or_default().has_caught_up = true;
        Ok(Synced { has_strays: !super::absence::unlisted(&rules, &listed).is_empty(), ..synced })
    }

    async fn store_each(&self, listed: &[Object]) -> Result<Synced> {
        let of = |kind| Vec::from_iter(listed.iter().filter(|object| object.kind == kind).cloned());
        let (policies, of_inactivity) = (of(Kind::RetentionPolicy), of(Kind::InactivityPolicy));
        let mut synced = Synced::default();
        for object in listed {
            let stored = match object.kind {
                Kind::LegalHold => self.store_hold(object).await.map(drop),
                Kind::RetentionPolicy => self.policy_among(object, &policies).await.map(drop),
                Kind::DataTarget => self.store_target(object).await.map(drop),
                Kind::InactivityPolicy => self.store_inactivity(object, &of_inactivity).await,
                Kind::ErasureRequest => Ok(()),
            };
            let why = Some(format!("the {:?} {} is invalid", object.kind, object.name));
            match stored {
                Ok(()) => {}
                Err(error) if error.code != Code::ValidationFailed => return Err(error),
                Err(_) if object.kind == Kind::DataTarget => synced.stops_erasures = why,
                Err(_) if object.kind == Kind::InactivityPolicy => synced.stops_inactivity = why,
                Err(_) if object.kind == Kind::RetentionPolicy && !may_have_a_minimum(&object.spec) => {}
                Err(_) => synced.stops_purges = why,
            }
        }
        Ok(synced)
    }
}

/// A field that is unknown may be a misspelling of it.
fn may_have_a_minimum(policy: &Value) -> bool {
    let others = ["purpose", "description", "retentionDays", "expireAfter"];
    policy.as_object().into_iter().flatten().any(|(field, _)| !others.contains(&field.as_str()))
}

#[async_trait]
impl RuleSource for Reconciler {
    async fn clear(&self, scope: &str, destruction: Destruction) -> Result<(), Pause> {
        let unreadable =
            |error: Error| Pause::Because(format!("the scope's rules cannot be brought up to date: {error}"));
        let synced = self.sync(scope).await.map_err(unreadable)?;
        let obstacle = match destruction {
            Destruction::Retention => synced.stops_purges.as_ref(),
            Destruction::Erasure | Destruction::ErasureByResource { .. } => synced.obstacle_to_erasures(),
            Destruction::Inactivity { .. } => synced.obstacle_to_inactivity(),
        };
        if let Some(why) = obstacle {
            return Err(Pause::Because(why.clone()));
        }
        let waits_since = match destruction {
            Destruction::ErasureByResource { starts_at } | Destruction::Inactivity { starts_at } => {
                starts_at.max(self.started_at)
            }
            // The source may be in the middle of its first sync.
            Destruction::Retention | Destruction::Erasure if synced.has_strays => self.started_at,
            Destruction::Retention | Destruction::Erasure => return Ok(()),
        };
        let until = self.settled_at(scope).min(waits_since + LONGEST_SETTLING);
        // The next leader may have another settle time.
        let now = self.engine.now();
        if now < until { Err(Pause::Until(until.min(now + 10 * SECOND))) } else { Ok(()) }
    }
}
