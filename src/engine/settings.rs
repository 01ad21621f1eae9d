//! What an installation has chosen, and the places outside DynamoDB that it uses.

use std::{collections::BTreeMap, sync::Arc};

use async_trait::async_trait;

use crate::{
    engine::store::outside::ObjectStore,
    model::{
        error::{Error, Result},
        period::Period,
        person::phone::Region,
        request::Mode,
        time::Millis,
        words::letters::Sender,
    },
};

/// Where a target's credentials come from: the cluster, or the manifests folder.
#[async_trait]
pub trait SecretSource: Send + Sync {
    async fn secret(&self, scope: &str, name: &str) -> Result<BTreeMap<String, String>>;
}

#[derive(Clone)]
pub struct NoticeHook {
    pub url: String,
    pub secret: String,
}

#[derive(Clone)]
pub struct Mail {
    pub smtp_url: String,
    pub from: String,
}

#[derive(Clone)]
pub struct Settings {
    pub default_mode: Mode,
    pub allowed_modes: Vec<Mode>,
    pub audit_retention: Period,
    pub request_retention: Period,
    /// Where phone numbers that have no `+` are dialled from.
    pub phone_region: Option<Region>,
    pub receipts: Arc<dyn ObjectStore>,
    /// They are in a folder that goes with its pod.
    pub are_receipts_ephemeral: bool,
    pub ledger_head: Arc<dyn ObjectStore>,
    pub secrets: Option<Arc<dyn SecretSource>>,
    pub target_hosts: Vec<String>,
    /// Each scope, with a role that its targets may assume.
    pub target_roles: Vec<(String, String)>,
    /// The installation's own AWS identity, with which those roles are assumed.
    pub aws: Option<aws_config::SdkConfig>,
    pub notice_hook: Option<NoticeHook>,
    pub mail: Option<Mail>,
    pub public_url: Option<String>,
    pub rights_notice: Option<String>,
    pub sender: Sender,
    /// An RFC 3161 authority.
    pub timestamp_url: Option<String>,
    /// Data requests an hour for each service, where 0 is no limit.
    pub service_request_limit: u32,
    /// The most rows a second that expiry changes in one target.
    pub expiry_rate: u32,
    /// How often each database is searched for the people who were erased. None is only when someone asks.
    pub recheck_interval: Option<Millis>,
    /// The events a second that a round verifies, over all of its segments. 0 is none.
    pub verify_rate: u32,
    /// How many parts of a table a scan reads side by side.
    pub scan_segments: u16,
    /// A table with fewer rows is read in one piece.
    pub rows_worth_segments: u16,
    /// Answers the calls to webhook targets in place of the network.
    #[cfg(test)]
    pub services: Option<Arc<crate::tests::services::Services>>,
}

impl Settings {
    pub fn new(receipts: Arc<dyn ObjectStore>, ledger_head: Arc<dyn ObjectStore>) -> Self {
        Self {
            default_mode: Mode::default(),
            allowed_modes: Mode::ALL.into(),
            audit_retention: Period::years(5),
            request_retention: Period::days(90),
            phone_region: None,
            receipts,
            are_receipts_ephemeral: false,
            ledger_head,
            secrets: None,
            target_hosts: vec![],
            target_roles: vec![],
            aws: None,
            notice_hook: None,
            mail: None,
            public_url: None,
            rights_notice: None,
            sender: Sender::default(),
            timestamp_url: None,
            service_request_limit: 0,
            expiry_rate: 20_000,
            recheck_interval: None,
            verify_rate: 200,
            scan_segments: 16,
            rows_worth_segments: 500,
            #[cfg(test)]
            services: None,
        }
    }

    pub fn mode(&self, asked: Option<Mode>) -> Result<Mode> {
        let mode = asked.unwrap_or(self.default_mode);
        if self.allowed_modes.contains(&mode) {
            return Ok(mode);
        }
        let allowed = &self.allowed_modes;
        Err(Error::invalid(format!("this installation does not allow the mode {mode:?}; it allows {allowed:?}")))
    }
}
