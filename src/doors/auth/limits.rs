//! Hourly limits, counted in the store so that they hold across replicas.

use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Engine,
        jobs::Job,
        store::{
            Backoff,
            control::{Doc, Document},
        },
    },
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        time::{HOUR, Millis, rfc3339},
    },
};

pub const PERSON: u32 = 10;

/// An hour starts with a client's first request.
#[derive(Serialize, Deserialize)]
pub struct Allowance {
    used: u32,
    ends_at: Millis,
}

impl Document for Allowance {
    const KIND: &'static str = "allowance";
}

#[async_trait]
impl Job for Allowance {
    const POLL: Duration = Duration::from_secs(600);

    async fn step(engine: &Engine, job: Doc<Self>) -> Result<()> {
        engine.write(&[job.delete()]).await.map(drop)
    }
}

pub async fn count_service(engine: &Engine, caller: &Caller) -> Result<()> {
    count(engine, &["service", &caller.scope, &caller.actor], engine.settings.service_request_limit).await
}

pub(super) async fn count(engine: &Engine, client: &[&str], limit: u32) -> Result<()> {
    if limit == 0 {
        return Ok(());
    }
    let (name, mut backoff) = (engine.keys.pseudonym(&[&["allowance"], client].concat()), Backoff::default());
    while backoff.attempts < 20 {
        let (now, known) = (engine.now(), engine.doc::<Allowance>(&name, "hour").await?);
        let version = known.as_ref().map_or(0, |doc| doc.version);
        let Allowance { used, ends_at } = known
            .map(|doc| doc.body)
            .filter(|hour| now < hour.ends_at)
            .unwrap_or(Allowance { used: 0, ends_at: now + HOUR });
        if used >= limit {
            return Err(Code::RateLimited
                .because(format!("the limit is {limit} requests an hour: try again at {}", rfc3339(ends_at))));
        }
        if engine
            .save(&Doc { version, ..Doc::new(&name, "hour", Allowance { used: used + 1, ends_at }).due(ends_at) })
            .await?
        {
            return Ok(());
        }
        backoff.wait().await;
    }
    Err(Error::unavailable("this client is making too many requests at once"))
}
