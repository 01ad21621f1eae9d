//! The job that has a certificate timestamped. Nothing waits for it.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::{
    audit::timestamp,
    engine::{
        Engine, Tx,
        jobs::{Job, retry_delay},
        store::control::{Doc, Document},
    },
    model::{
        error::Result,
        request::{Evidence, erasure::Erasure},
        time::{Millis, NEVER, SECOND},
    },
};

#[derive(Serialize, Deserialize)]
pub struct Timestamping {
    request: String,
    /// Which of its certificates.
    signed_at: Millis,
    attempts: u32,
}

impl Document for Timestamping {
    const KIND: &'static str = "timestamping";
}

/// For the certificate that the request has just got.
pub(super) fn queue(tx: &mut Tx, erasure: &Erasure) {
    let Some(evidence) = erasure.evidence.as_ref().filter(|_| tx.engine.settings.timestamp_url.is_some()) else {
        return;
    };
    let job = Timestamping { request: erasure.id.clone(), signed_at: evidence.completed_at, attempts: 0 };
    let job = Doc::new(tx.scope(), &format!("{}#{}", job.request, job.signed_at), job).due(tx.now);
    tx.write(job.overwrite(&tx.engine.keys));
}

impl Timestamping {
    fn unstamped<'a>(&self, erasure: &'a mut Erasure) -> Option<&'a mut Evidence> {
        let mut certificates = erasure.first_evidence.iter_mut().chain(&mut erasure.evidence);
        certificates.find(|evidence| evidence.completed_at == self.signed_at && evidence.timestamp.is_none())
    }

    async fn stamp(&self, engine: &Engine, scope: &str, url: &str) -> Result<()> {
        let mut reply: Option<(String, String)> = None;
        loop {
            let Some(mut request) = engine.settled_doc::<Erasure>(scope, &self.request).await? else { return Ok(()) };
            let Some(evidence) = self.unstamped(&mut request.body) else { return Ok(()) };
            match reply.as_ref().filter(|(jws, _)| *jws == evidence.certificate) {
                Some((_, stamp)) => {
                    evidence.timestamp = Some(stamp.clone());
                    engine.save(&request).await?;
                }
                None => reply = Some((evidence.certificate.clone(), timestamp::ask(url, &evidence.certificate).await?)),
            }
        }
    }

    /// Sets the gauge, from the first of those that wait.
    pub async fn measure_delay(engine: &Engine) -> Result<()> {
        let waiting = engine.store.due::<Self>(NEVER, None).await?.items;
        let signed = waiting.iter().filter_map(|key| key.name().rsplit('#').next()?.parse::<Millis>().ok());
        engine.metrics().timestamp_delay.set(signed.min().map_or(0, |signed_at| (engine.now() - signed_at) / SECOND));
        Ok(())
    }
}

#[async_trait]
impl Job for Timestamping {
    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        if let Some(url) = &engine.settings.timestamp_url
            && let Err(error) = job.body.stamp(engine, job.key.group(), url).await
        {
            tracing::warn!(request = job.body.request, %error, "cannot timestamp a certificate yet");
            job.body.attempts += 1;
            let due = engine.now() + retry_delay(job.body.attempts);
            return engine.save(&job.due(due)).await.map(drop);
        }
        engine.write(&[job.key.delete()]).await.map(drop)
    }
}
