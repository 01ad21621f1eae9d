//! The flags of a running installation, which `serve` and `dev` share.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, ValueEnum};

use super::{terminal::Style, wrong_use};
use crate::{
    doors::auth::oidc::{Oidc, OidcSettings},
    engine::{Mail, NoticeHook, Settings},
    model::{period::Period, person::names::check_scope, request::Mode, words::letters::Sender},
    requests::mail::Mailer,
    targets::kinds::webhook,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Role {
    Api,
    Controller,
}

#[derive(Args)]
#[command(next_help_heading = "Service")]
pub struct Options {
    /// The address of the API
    #[arg(long, env = "EFFACE_LISTEN", default_value = "127.0.0.1:8080", value_name = "ADDRESS", value_parser = address)]
    pub listen: SocketAddr,
    /// An address for /metrics and the probes
    #[arg(long, env = "EFFACE_METRICS_LISTEN", value_name = "ADDRESS", value_parser = address)]
    pub metrics_listen: Option<SocketAddr>,
    /// Run one half only
    #[arg(long, env = "EFFACE_ONLY")]
    pub only: Option<Role>,
    /// Serve TLS with this PEM chain. It is reloaded when it changes
    #[arg(long, env = "EFFACE_TLS_CERT_FILE", value_name = "FILE", requires = "tls_key_file")]
    pub tls_cert_file: Option<PathBuf>,
    /// The PEM key of that chain
    #[arg(long, env = "EFFACE_TLS_KEY_FILE", value_name = "FILE", requires = "tls_cert_file")]
    pub tls_key_file: Option<PathBuf>,
    /// What download links and the console's sign-in start with [default: the request's own host]
    #[arg(long, env = "EFFACE_PUBLIC_URL", value_name = "URL", value_parser = url)]
    public_url: Option<String>,
    /// A YAML list of API keys. It is reloaded when it changes
    #[arg(long, env = "EFFACE_API_KEYS_FILE", value_name = "FILE")]
    pub api_keys_file: Option<PathBuf>,
    /// Data requests an hour for each credential, where 0 is no limit
    #[arg(long, env = "EFFACE_REQUEST_LIMIT", default_value = "10000", value_name = "NUMBER")]
    request_limit: u32,
    /// The mode of an erasure that names none
    #[arg(long, env = "EFFACE_DEFAULT_ERASURE_MODE", default_value = "Tombstone", value_name = "MODE")]
    default_erasure_mode: Mode,
    /// Of Tombstone, HardDelete and RetainPerCompliance [default: the default mode alone; all in `dev`]
    #[arg(long, env = "EFFACE_ALLOWED_ERASURE_MODES", value_name = "MODES", value_delimiter = ',')]
    pub allowed_erasure_modes: Vec<Mode>,
    /// The notice of rights in every export
    #[arg(long, env = "EFFACE_RIGHTS_NOTICE", value_name = "TEXT")]
    rights_notice: Option<String>,
    /// Who letters are from, such as "Example Shop Ltd"
    #[arg(long, env = "EFFACE_ORGANISATION", value_name = "NAME")]
    organisation: Option<String>,
    /// Where letters tell people to turn with questions, such as an email address
    #[arg(long, env = "EFFACE_PRIVACY_CONTACT", value_name = "TEXT")]
    privacy_contact: Option<String>,
    /// An RFC 3161 authority that timestamps each certificate, and the ledger once a day
    #[arg(long, env = "EFFACE_TIMESTAMP_URL", hide_env_values = true, value_name = "URL", value_parser = url)]
    timestamp_url: Option<String>,
    /// The time between sweeps [default: 1min; 5s in `dev`]
    #[arg(long, env = "EFFACE_SWEEP_INTERVAL", value_name = "PERIOD", value_parser = interval)]
    pub sweep_interval: Option<Duration>,
    /// The most rows a second that expiry changes in one database, with those that hang from each
    #[arg(long, env = "EFFACE_EXPIRY_RATE", default_value = "20000", value_name = "NUMBER", value_parser = clap::value_parser!(u32).range(1..))]
    expiry_rate: u32,
    /// How often each database is searched for people who were erased, where 0s is only when the console asks
    #[arg(long, env = "EFFACE_RECHECK_INTERVAL", default_value = "1d", value_name = "PERIOD", value_parser = wait)]
    recheck_interval: Duration,
    /// How long a scope's resources must have been left alone before an ErasureRequest destroys anything
    #[arg(long, env = "EFFACE_SETTLE_TIME", default_value = "10s", value_name = "PERIOD", value_parser = wait)]
    pub settle_time: Duration,
    /// How long to keep trying at the start, while the store or the ledger's head cannot be reached
    #[arg(long, env = "EFFACE_START_TIMEOUT", default_value = "0s", value_name = "PERIOD", value_parser = wait)]
    pub start_timeout: Duration,
    /// Audit events that a round verifies a second. 0 stops all verification by the controllers, and trimming too
    #[arg(long, env = "EFFACE_VERIFY_RATE", default_value = "200", value_name = "NUMBER")]
    verify_rate: u32,
    /// The time between checks of new commits, and the rest between rounds of verification
    #[arg(long, env = "EFFACE_VERIFY_INTERVAL", default_value = "1min", value_name = "PERIOD", value_parser = interval)]
    pub verify_interval: Duration,
    /// The namespaces to watch [default: all]
    #[arg(long, env = "EFFACE_NAMESPACES", value_name = "NAMES", value_delimiter = ',', value_parser = scope)]
    pub namespaces: Vec<String>,
    /// The Lease on which controllers elect their leader
    #[arg(long, env = "EFFACE_LEASE", default_value = "efface", value_name = "NAME")]
    pub lease: String,
    /// How long a silent leader keeps the Lease
    #[arg(long, env = "EFFACE_LEASE_DURATION", default_value = "15s", value_name = "PERIOD", value_parser = interval)]
    pub lease_duration: Duration,
    /// [default: json; text in `dev`]
    #[arg(long, env = "EFFACE_LOG_FORMAT")]
    pub log_format: Option<Style>,
    /// error, warn, info or debug
    #[arg(long, env = "EFFACE_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    pub log_level: tracing::Level,

    /// HOST, HOST:PORT or *.DOMAIN that a DataTarget may name
    #[arg(
        long,
        env = "EFFACE_ALLOW_TARGET_HOST",
        value_name = "HOST",
        value_delimiter = ',',
        help_heading = "Targets and notices"
    )]
    allow_target_host: Vec<String>,
    /// An IAM role that the DataTargets of a scope may assume
    #[arg(long, env = "EFFACE_ALLOW_TARGET_ROLE", value_name = "SCOPE=ARN", value_delimiter = ',', value_parser = pair, help_heading = "Targets and notices")]
    pub allow_target_role: Vec<(String, String)>,
    /// Is told of each request that completes
    #[arg(long, env = "EFFACE_NOTICE_WEBHOOK_URL", value_name = "URL", value_parser = url, requires = "notice_webhook_secret", help_heading = "Targets and notices")]
    notice_webhook_url: Option<String>,
    /// Signs those notices, as Standard Webhooks specifies
    #[arg(
        long,
        env = "EFFACE_NOTICE_WEBHOOK_SECRET",
        hide_env_values = true,
        value_name = "SECRET",
        requires = "notice_webhook_url",
        help_heading = "Targets and notices"
    )]
    notice_webhook_secret: Option<String>,
    /// The mail server for notification_email, such as smtps://user:password@host
    #[arg(
        long,
        env = "EFFACE_SMTP_URL",
        hide_env_values = true,
        value_name = "URL",
        requires = "mail_from",
        help_heading = "Targets and notices"
    )]
    smtp_url: Option<String>,
    /// The sender of that mail
    #[arg(
        long,
        env = "EFFACE_MAIL_FROM",
        value_name = "ADDRESS",
        requires = "smtp_url",
        help_heading = "Targets and notices"
    )]
    mail_from: Option<String>,

    #[command(flatten)]
    pub oidc: OidcOptions,
}

#[derive(Args)]
#[command(next_help_heading = "OpenID Connect")]
pub struct OidcOptions {
    /// Accept this issuer's tokens
    #[arg(long, env = "EFFACE_OIDC_ISSUER", value_name = "URL", value_parser = url)]
    oidc_issuer: Option<String>,
    /// The audience that they must have, or one of several. A token with no aud must have it as its client_id
    #[arg(long, env = "EFFACE_OIDC_AUDIENCE", default_value = "efface", value_name = "TEXT", value_delimiter = ',')]
    oidc_audience: Vec<String>,
    /// The scope that they belong to
    #[arg(long, env = "EFFACE_OIDC_SCOPE", default_value = "default", value_name = "SCOPE", value_parser = scope)]
    oidc_scope: String,
    /// Take the scope from this claim instead
    #[arg(long, env = "EFFACE_OIDC_SCOPE_CLAIM", value_name = "CLAIM")]
    oidc_scope_claim: Option<String>,
    /// The claim that holds a person's subject id
    #[arg(long, env = "EFFACE_OIDC_SUBJECT_CLAIM", default_value = "sub", value_name = "CLAIM")]
    oidc_subject_claim: String,
    /// The claim, or claims, that list a member of staff's permissions
    #[arg(
        long,
        env = "EFFACE_OIDC_PERMISSIONS_CLAIM",
        default_value = "efface_permissions",
        value_name = "CLAIM",
        value_delimiter = ','
    )]
    oidc_permissions_claim: Vec<String>,
    /// The claim that names a member of staff in the trail. A token without it is named by sub
    #[arg(long, env = "EFFACE_OIDC_ACTOR_CLAIM", default_value = "sub", value_name = "CLAIM")]
    oidc_actor_claim: String,
    /// The OAuth scopes that the console asks for, with commas or spaces between. openid is always among them
    #[arg(long, env = "EFFACE_OIDC_REQUEST_SCOPES", default_value = "openid", value_name = "SCOPES")]
    oidc_request_scopes: Vec<String>,
    /// What a token must show to erase or to hold, such as amr=mfa
    #[arg(long, env = "EFFACE_OIDC_MFA_CLAIM", value_name = "CLAIM=VALUE", value_parser = pair, requires = "oidc_issuer")]
    oidc_mfa_claim: Option<(String, String)>,
    /// The console's client at the issuer. Its redirect URI is PUBLIC_URL/console/callback
    #[arg(long, env = "EFFACE_OIDC_CLIENT_ID", value_name = "ID", requires = "oidc_issuer")]
    oidc_client_id: Option<String>,
    /// That client's secret, if it has one
    #[arg(
        long,
        env = "EFFACE_OIDC_CLIENT_SECRET",
        hide_env_values = true,
        value_name = "SECRET",
        requires = "oidc_client_id"
    )]
    oidc_client_secret: Option<String>,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.strip_prefix("localhost:").map_or(text.into(), |port| format!("127.0.0.1:{port}"));
    text.parse().map_err(|_| "write an IP address and a port, such as 127.0.0.1:8080")
}

/// No timer runs for months, so here a bare `m` can only mean minutes.
fn wait(text: &str) -> Result<Duration, String> {
    match text.strip_suffix("ms").and_then(|millis| millis.parse().ok()) {
        Some(millis) => Ok(Duration::from_millis(millis)),
        None if ["0", "0s"].contains(&text) => Ok(Duration::ZERO),
        None => Ok(format!("{text}{}", if text.ends_with('m') { "in" } else { "" }).parse::<Period>()?.duration()),
    }
}

fn interval(text: &str) -> Result<Duration, String> {
    Some(wait(text)?).filter(|interval| !interval.is_zero()).ok_or_else(|| "it must be longer than zero".into())
}

pub fn url(text: &str) -> Result<String, &'static str> {
    let valid = reqwest::Url::parse(text).is_ok_and(|url| ["http", "https"].contains(&url.scheme()));
    valid.then(|| text.into()).ok_or("write a URL that starts with https:// or http://")
}

pub fn scope(text: &str) -> Result<String, String> {
    check_scope(text).map(|()| text.into()).map_err(|error| error.message)
}

pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("write two parts joined by =")
}

impl Options {
    pub fn applied_to(&self, base: Settings) -> anyhow::Result<Settings> {
        let default_mode = self.default_erasure_mode;
        let allowed = &self.allowed_erasure_modes;
        let allowed_modes = if allowed.is_empty() { vec![default_mode] } else { allowed.clone() };
        if !allowed_modes.contains(&default_mode) {
            return Err(wrong_use(format!("--allowed-erasure-modes must include the default mode, {default_mode:?}")));
        }
        let mail = self.smtp_url.clone().zip(self.mail_from.clone()).map(|(smtp_url, from)| Mail { smtp_url, from });
        mail.iter().try_for_each(|mail| Mailer::new(mail).map(drop)).map_err(|error| wrong_use(error.message))?;
        let hook = self.notice_webhook_url.clone().zip(self.notice_webhook_secret.clone());
        if let Some((_, secret)) = &hook {
            webhook::signing_key(secret).map_err(|error| wrong_use(error.message))?;
        }
        Ok(Settings {
            default_mode,
            allowed_modes,
            target_hosts: self.allow_target_host.clone(),
            target_roles: self.allow_target_role.clone(),
            notice_hook: hook.map(|(url, secret)| NoticeHook { url, secret }),
            mail,
            public_url: self.public_url.clone(),
            rights_notice: self.rights_notice.clone(),
            sender: Sender::new(self.organisation.as_deref(), self.privacy_contact.as_deref()),
            timestamp_url: self.timestamp_url.clone(),
            service_request_limit: self.request_limit,
            expiry_rate: self.expiry_rate,
            verify_rate: self.verify_rate,
            recheck_interval: self.recheck_interval.as_millis().try_into().ok().filter(|interval| *interval > 0),
            ..base
        })
    }
}

impl OidcOptions {
    pub fn issuer(&self) -> anyhow::Result<Option<Oidc>> {
        let trimmed = |list: &[String]| Vec::from_iter(list.iter().map(|item| item.trim().to_owned()));
        let scopes = self.oidc_request_scopes.iter().flat_map(|scopes| scopes.split([',', ' ']));
        let scopes = scopes.filter(|scope| !["", "openid"].contains(scope));
        let settings = self.oidc_issuer.clone().map(|issuer| OidcSettings {
            issuer,
            audiences: trimmed(&self.oidc_audience),
            scope: self.oidc_scope.clone(),
            scope_claim: self.oidc_scope_claim.clone(),
            subject_claim: self.oidc_subject_claim.clone(),
            permissions_claims: trimmed(&self.oidc_permissions_claim),
            actor_claim: self.oidc_actor_claim.clone(),
            request_scopes: scopes.fold("openid".into(), |all, scope| format!("{all} {scope}")),
            mfa: self.oidc_mfa_claim.clone(),
            client_id: self.oidc_client_id.clone(),
            client_secret: self.oidc_client_secret.clone(),
        });
        settings.map(Oidc::new).transpose()
    }
}
