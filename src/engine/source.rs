//! Whether a scope's stored rules are known to be current. Nothing is destroyed unless they are.
//!
//! The store has only the holds that a controller has put there. So only a replica that follows the resources' source
//! destroys anything, and before each step it has that source store whatever is new.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;

use super::{Engine, lock};
use crate::model::{error::Error, time::Millis};

/// What is about to be destroyed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Destruction {
    /// Records or events whose time is up.
    Retention,
    /// An erasure's, which also has to know every target.
    Erasure,
    /// The same for a resource's, whose hold may come later in the same sync.
    ErasureByResource { starts_at: Millis },
    /// The same for an idle subject's, which also needs its policy to be valid.
    Inactivity { starts_at: Millis },
}

/// Why it has to wait.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Pause {
    /// A sync may still be under way.
    Until(Millis),
    Because(String),
}

impl From<Pause> for Error {
    fn from(pause: Pause) -> Self {
        Self::unavailable(match pause {
            Pause::Until(_) => "nothing is destroyed while the scope's resources are still changing".into(),
            Pause::Because(why) => format!("nothing is destroyed, because {why}"),
        })
    }
}

#[async_trait]
pub trait RuleSource: Send + Sync {
    /// Stores the scope's rules as the source lists them, and says whether this may go ahead under them.
    async fn clear(&self, scope: &str, destruction: Destruction) -> Result<(), Pause>;
}

/// For tests and benchmarks, which store their rules themselves.
pub struct StoredRules;

#[async_trait]
impl RuleSource for StoredRules {
    async fn clear(&self, _: &str, _: Destruction) -> Result<(), Pause> {
        Ok(())
    }
}

/// The replica destroys nothing more once this is dropped.
pub struct Following(Engine);

impl Drop for Following {
    fn drop(&mut self) {
        lock(&self.0.source).take();
    }
}

impl Engine {
    #[must_use]
    pub fn follow(&self, source: Arc<dyn RuleSource>) -> Following {
        *lock(&self.source) = Some(source);
        Following(self.clone())
    }

    pub fn trust_stored_rules(&self) {
        *lock(&self.source) = Some(Arc::new(StoredRules));
    }

    pub fn follows_a_source(&self) -> bool {
        lock(&self.source).is_some()
    }

    /// As `may_destroy`, but it waits out a sync that is under way.
    pub async fn wait_to_destroy(&self, scope: &str, destruction: Destruction) -> Result<(), Pause> {
        loop {
            match self.may_destroy(scope, destruction).await {
                Err(Pause::Until(time)) => {
                    tokio::time::sleep(Duration::from_millis((time - self.now()).max(1).unsigned_abs())).await;
                }
                other => return other,
            }
        }
    }

    /// It may store rules, so it must not be called from inside a commit.
    pub async fn may_destroy(&self, scope: &str, destruction: Destruction) -> Result<(), Pause> {
        let source = lock(&self.source).clone();
        match source {
            Some(source) => source.clear(scope, destruction).await,
            None => Err(Pause::Because("only the leading controller knows whether the rules are current".into())),
        }
    }
}
