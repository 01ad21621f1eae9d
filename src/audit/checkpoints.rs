//! Once a day the ledger's head is signed by itself, and timestamped. No earlier link can then be rewritten unseen.

use async_trait::async_trait;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::ledger::stored_tip;
use crate::{
    audit::timestamp,
    engine::{
        Engine,
        jobs::{Job, retry_delay},
        store::{
            control::{Doc, Document},
            paged,
        },
    },
    model::{
        error::Result,
        evidence::Checkpoint,
        time::{Millis, date},
    },
};

const GROUP: &str = "ledger";

/// Named after its day. It is a job until it has its timestamp.
#[derive(Serialize, Deserialize)]
pub struct Daily {
    /// A signed `Checkpoint`.
    pub jws: String,
    pub timestamp: Option<String>,
    attempts: u32,
}

impl Document for Daily {
    const KIND: &'static str = "checkpoint";
}

#[async_trait]
impl Job for Daily {
    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        job.due_at = None;
        if let Some(url) = &engine.settings.timestamp_url {
            match timestamp::ask(url, &job.body.jws).await {
                Ok(reply) => job.body.timestamp = Some(reply),
                Err(error) => {
                    tracing::warn!(%error, "cannot timestamp the day's checkpoint yet");
                    job.body.attempts += 1;
                    job.due_at = Some(engine.now() + retry_delay(job.body.attempts));
                }
            }
        }
        engine.save(&job).await.map(drop)
    }
}

/// None while the ledger is empty.
pub async fn of_now(engine: &Engine) -> Result<Option<Daily>> {
    let Some(tip) = stored_tip(engine).await? else { return Ok(None) };
    let checkpoint = Checkpoint { ledger_head: tip.head(), made_at: engine.now() };
    Ok(Some(Daily { jws: engine.keys.sign(&checkpoint, checkpoint.made_at), timestamp: None, attempts: 0 }))
}

pub async fn make_todays(engine: &Engine) -> Result<()> {
    engine.check_running()?;
    let today = date(engine.now());
    if engine.doc::<Daily>(GROUP, &today).await?.is_none()
        && let Some(daily) = of_now(engine).await?
    {
        engine.save(&Doc::new(GROUP, &today, daily).due(engine.now())).await?;
        engine.wake_workers();
    }
    Ok(())
}

/// Those of the days from the first time's to the second's, oldest first.
pub async fn between(engine: &Engine, from: Millis, to: Millis) -> Result<Vec<Daily>> {
    let days = paged(|after: Option<String>| async move {
        engine.store.docs_downward::<Daily>(&engine.keys, GROUP, date(from)..=date(to), after.as_deref(), 100).await
    });
    let newest_first: Vec<_> = days.map_ok(|doc| doc.body).try_collect().await?;
    Ok(newest_first.into_iter().rev().collect())
}
