//! Reconcilers, fed by a Kubernetes watch or by a folder of manifests.
//!
//! A resource only asks: its request, policy or hold lives in the store, and its status can always be made again from
//! there. So nothing here needs a finalizer, and a second leader does no harm.

mod absence;
pub mod cluster;
mod erasure;
pub mod folder;
mod inactivity;
pub mod lease;
pub mod resources;
mod rules;
mod status;
mod sync;
mod target;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::time::Instant;

use self::resources::Kind;
use crate::{
    engine::Engine,
    model::{
        caller::{Caller, RESOURCE},
        error::{Code, Error, Result},
        request::condition::{Cause, Condition},
        text,
        time::Millis,
    },
};

const SOON: Duration = Duration::from_secs(1);

/// A resource of any kind. Its spec is parsed late, so that one which cannot be stalls alone.
#[derive(Debug, Clone, PartialEq)]
pub struct Object {
    pub kind: Kind,
    pub scope: String,
    pub name: String,
    pub generation: i64,
    pub created_at: Millis,
    pub annotations: BTreeMap<String, String>,
    pub spec: Value,
    pub status: Value,
}

impl Object {
    pub fn spec<T: DeserializeOwned>(&self) -> Result<T> {
        text::typed("spec", &self.spec).map_err(Error::from)
    }

    fn annotation(&self, name: &str) -> Option<&str> {
        self.annotations.get(name).map(String::as_str)
    }

    /// A watch can be behind a list, and an edit or a confirmation must not be undone.
    fn declares_the_same(&self, other: &Self) -> bool {
        self.name == other.name && self.spec == other.spec && self.annotations == other.annotations
    }

    /// The resource's name stays out of the trail, since people name requests after their subjects.
    fn caller(&self, engine: &Engine) -> Caller {
        Caller { actor: format!("{RESOURCE}{:?}", self.kind), ..engine.system(&self.scope) }
    }
}

#[async_trait]
pub trait Source: Send + Sync {
    /// As they are now, and not from a cache.
    async fn list(&self, kind: Kind, scope: &str) -> Result<Vec<Object>>;

    /// Fails if resources of this kind cannot be trusted to arrive whole.
    async fn check(&self, kind: Kind) -> Result<()>;

    /// Tells this source of a kind from every other, as of the last `check`. None while it is being taken away.
    fn identity(&self, kind: Kind) -> Option<String>;

    /// The same, and not from a cache.
    async fn identity_now(&self, kind: Kind) -> Result<Option<String>> {
        Ok(self.identity(kind))
    }

    /// The stored rules of any other scope stand as they are.
    fn serves(&self, _scope: &str) -> bool {
        true
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Timing {
    /// How long a new request waits for what one command brings along with it, before it starts.
    pub start: Duration,
    /// How long a scope's resources must have been left alone before a resource's erasure destroys anything.
    pub settle: Duration,
}

struct Reconciled {
    /// None leaves the status as it is.
    conditions: Option<Vec<Condition>>,
    /// None keeps those of the old status, which may hold a receipt.
    fields: Option<Value>,
    again_in: Duration,
}

impl Reconciled {
    fn new(conditions: Vec<Condition>, fields: impl Serialize, again_in: Duration) -> Self {
        Self { conditions: Some(conditions), fields: Some(json!(fields)), again_in }
    }

    fn only(conditions: Vec<Condition>, again_in: Duration) -> Self {
        Self { conditions: Some(conditions), fields: None, again_in }
    }
}

pub struct Reconciler {
    engine: Engine,
    source: Arc<dyn Source>,
    timing: Timing,
    started_at: Millis,
    /// Held while a rule is stored, since two changes to one scope at once would fail each other.
    storing: tokio::sync::Mutex<()>,
    first_seen: Mutex<BTreeMap<String, Instant>>,
    syncs: sync::Syncs,
    checks: target::Checks,
}

impl Reconciler {
    pub fn new(engine: Engine, source: Arc<dyn Source>, timing: Timing) -> Self {
        let (storing, first_seen, syncs, checks) = Default::default();
        Self { started_at: engine.now(), engine, source, timing, storing, first_seen, syncs, checks }
    }

    /// The object's new status, if it differs, and when to look again.
    pub async fn reconcile(&self, object: &Object) -> (Option<Value>, Duration) {
        self.note_if_changed(object);
        let reconciled = match self.source.check(object.kind).await {
            Err(error) if !error.is_transient() => {
                Ok(Reconciled::only(Condition::stalled(Cause::CrdOutdated, &error.message), 10 * SOON))
            }
            Err(error) => Err(error),
            Ok(()) => match object.kind {
                Kind::RetentionPolicy => self.policy(object).await,
                Kind::LegalHold => self.hold(object).await,
                Kind::DataTarget => self.target(object).await,
                Kind::InactivityPolicy => self.inactivity(object).await,
                Kind::ErasureRequest => self.erasure(object).await,
            },
        };
        let reconciled = reconciled.unwrap_or_else(|error| self.after_failure(object, &error));
        (
            status::next(object, &reconciled, self.engine.now()).filter(|status| *status != object.status),
            reconciled.again_in,
        )
    }

    /// Errors are classed by what happens next, here alone.
    fn after_failure(&self, object: &Object, error: &Error) -> Reconciled {
        if error.code == Code::ValidationFailed {
            let effect = match object.kind {
                Kind::LegalHold => "Nothing in this scope is purged until it is mended: ",
                Kind::InactivityPolicy => "Nobody is erased for being idle until it is mended: ",
                Kind::ErasureRequest if object.status["receipt"].is_string() => {
                    "This edit is not obeyed, and the erasure goes on as it was accepted: "
                }
                Kind::ErasureRequest | Kind::RetentionPolicy | Kind::DataTarget => "",
            };
            return Reconciled::only(
                Condition::stalled(Cause::Invalid, &format!("{effect}{}", error.message)),
                60 * SOON,
            );
        }
        if let Some(reason) = self.engine.why_halted() {
            return Reconciled::only(Condition::stalled(Cause::StoreRolledBack, &reason), 5 * SOON);
        }
        tracing::warn!(kind = ?object.kind, scope = object.scope, %error, "cannot reconcile a resource");
        // A passing failure does not unsettle what was Ready.
        if error.is_transient() && status::is_ready(object) {
            return Reconciled { conditions: None, fields: None, again_in: 5 * SOON };
        }
        Reconciled::only(Condition::reconciling(Cause::Retrying, &format!("Will keep trying: {error}")), 2 * SOON)
    }
}
