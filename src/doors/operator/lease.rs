//! Leader election on a Lease. It saves duplicate work, and no promise rests on it.

use std::time::Duration;

use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
};
use kube::{Api, Client, api::PostParams};
use tokio::time::{Instant, sleep, timeout_at};

use super::cluster::call;
use crate::{engine::keys::random_id, model::error::Result};

pub struct Elector {
    api: Api<Lease>,
    name: String,
    identity: String,
    duration: Duration,
    /// The Lease's version, and since when it has been so. Another machine's clock is never trusted.
    seen: Option<(Option<String>, Instant)>,
}

impl Elector {
    pub fn new(client: Client, name: &str, duration: Duration) -> Self {
        let identity = format!("{}_{}", std::env::var("HOSTNAME").unwrap_or_else(|_| "efface".into()), random_id());
        Self { api: Api::default_namespaced(client), name: name.into(), identity, duration, seen: None }
    }

    /// Takes or renews the Lease, if it can.
    async fn claim(&mut self) -> Result<bool> {
        let found = call("read the Lease", self.api.get_opt(&self.name)).await?;
        let mut lease = found.clone().unwrap_or_default();
        let (old, version) = (lease.spec.take().unwrap_or_default(), &lease.metadata.resource_version);
        if self.seen.as_ref().is_none_or(|(seen, _)| seen != version) {
            self.seen = Some((version.clone(), Instant::now()));
        }
        let holder = old.holder_identity.unwrap_or_default();
        let (ours, lasts) = (
            holder == self.identity,
            Duration::from_secs(old.lease_duration_seconds.unwrap_or(0).unsigned_abs().into()),
        );
        if !ours && !holder.is_empty() && self.seen.as_ref().is_some_and(|(_, since)| since.elapsed() < lasts) {
            return Ok(false);
        }
        let now = Some(MicroTime(jiff::Timestamp::now()));
        lease.metadata.name = Some(self.name.clone());
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: self.duration.as_secs().try_into().ok(),
            acquire_time: if ours { old.acquire_time } else { now.clone() },
            renew_time: now,
            lease_transitions: Some(old.lease_transitions.unwrap_or(0) + i32::from(!ours)),
            ..LeaseSpec::default()
        });
        match found {
            Some(_) => call("write the Lease", self.api.replace(&self.name, &PostParams::default(), &lease)).await?,
            None => call("create the Lease", self.api.create(&PostParams::default(), &lease)).await?,
        };
        Ok(true)
    }

    pub async fn acquire(&mut self) {
        loop {
            match self.claim().await {
                Ok(true) => return,
                Ok(false) => {}
                Err(error) => tracing::warn!("{error}"),
            }
            sleep(self.duration / 7).await;
        }
    }

    /// Returns once another has the Lease, or it has gone unrenewed for so long that another soon may.
    pub async fn keep(&mut self) {
        let mut renewed = Instant::now();
        loop {
            sleep(self.duration / 7).await;
            let started = Instant::now();
            match timeout_at(renewed + self.duration * 2 / 3, self.claim()).await {
                Ok(Ok(true)) => renewed = started,
                Ok(Err(error)) if renewed.elapsed() < self.duration * 2 / 3 => tracing::warn!("{error}"),
                _ => return,
            }
        }
    }

    /// Lets the next leader start without waiting.
    pub async fn release(&self) {
        let release = async {
            let mut lease = self.api.get(&self.name).await.ok()?;
            lease.spec.as_mut()?.holder_identity.take_if(|holder| *holder == self.identity)?;
            self.api.replace(&self.name, &PostParams::default(), &lease).await.ok()
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), release).await;
    }
}
