//! From the store and key flags to an engine.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use aws_config::{BehaviorVersion, SdkConfig};
use clap::Args;
use tokio::sync::OnceCell;

use super::{
    terminal::{Style, read_text, start_logging},
    wrong_use,
};
use crate::{
    doors::operator::cluster::{self, ConfigMapStore},
    engine::{
        Engine, Settings,
        keys::{Keyring, Root},
        store::{
            Store,
            embedded::Embedded,
            outside::{Bucket, Folder, ObjectStore},
            timeouts,
        },
        trust,
    },
    model::{period::Period, person::phone::Region, time::Clock},
};

pub const STORE_FILE: &str = "store.db";
pub const ROOT_KEY_FILE: &str = "root-key";

#[derive(Args)]
#[command(next_help_heading = "Store and keys")]
pub struct Tables {
    /// The root key, from `efface keygen`. Further keys in the file, or further files, open a restored keyring
    #[arg(long, env = "EFFACE_ROOT_KEY_FILE", value_name = "FILE", value_delimiter = ',')]
    pub root_key_file: Vec<PathBuf>,
    /// An AWS KMS key to use as the root key
    #[arg(long, env = "EFFACE_KMS_KEY_ID", value_name = "ID", value_delimiter = ',')]
    kms_key_id: Vec<String>,
    /// Starts the name of every table
    #[arg(long, env = "EFFACE_TABLE_PREFIX", default_value = "efface_", value_name = "TEXT", value_parser = prefix)]
    table_prefix: String,
    /// Where local files go: statuses, the embedded store, and by default receipts and the ledger's head
    #[arg(long, env = "EFFACE_DATA_DIR", default_value = ".efface", value_name = "DIR")]
    pub data_dir: PathBuf,
    /// The data folder goes with its pod, so that `doctor` and a metric warn if the receipts are in it
    #[arg(long, env = "EFFACE_EPHEMERAL_DATA_DIR")]
    ephemeral_data_dir: bool,
    /// Use the embedded store in the data folder, and not DynamoDB
    #[arg(long, env = "EFFACE_EMBEDDED")]
    pub embedded: bool,
    /// Milliseconds added to each call of the embedded store, for the benchmark
    #[arg(long, env = "EFFACE_EMBEDDED_DELAY_MS", default_value = "0", value_name = "NUMBER", hide = true)]
    embedded_delay_ms: u64,
    /// A folder or s3://BUCKET/PREFIX for the receipts, which must outlive a restore [default: DATA_DIR/receipts]
    #[arg(long, env = "EFFACE_RECEIPTS", value_name = "PLACE")]
    receipts: Option<String>,
    /// A folder, s3://BUCKET/PREFIX or configmap:[NAMESPACE/]NAME for the ledger's head [default: on Kubernetes
    /// configmap:efface-ledger, and otherwise DATA_DIR/ledger]
    #[arg(long, env = "EFFACE_LEDGER_HEAD", value_name = "PLACE")]
    ledger_head: Option<String>,
    /// Take resources from this folder, and not from Kubernetes
    #[arg(long, env = "EFFACE_MANIFESTS", value_name = "DIR")]
    pub manifests: Option<PathBuf>,
    /// How long audit events are kept
    #[arg(long, env = "EFFACE_AUDIT_RETENTION", default_value = "5y", value_name = "PERIOD")]
    audit_retention: Period,
    /// How long a finished request keeps its details. Its certificate stays
    #[arg(long, env = "EFFACE_REQUEST_RETENTION", default_value = "90d", value_name = "PERIOD")]
    request_retention: Period,
    /// The region of phone numbers that have no +, such as GB [default: they are compared by their digits]
    #[arg(long, env = "EFFACE_PHONE_REGION", value_name = "CODE")]
    phone_region: Option<Region>,
    /// How many parts of a table a scan reads side by side. One that is under way keeps its number
    #[arg(long, env = "EFFACE_SCAN_SEGMENTS", default_value = "16", value_name = "NUMBER", value_parser = clap::value_parser!(u16).range(1..=256))]
    scan_segments: u16,
    /// PEM authorities to trust besides the system's, for targets, the OIDC issuer, mail and AWS endpoints
    #[arg(long, env = "EFFACE_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    #[arg(skip)]
    aws: OnceCell<SdkConfig>,
}

pub fn prefix(text: &str) -> Result<String, &'static str> {
    let valid = text.len() <= 200 && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"_.-".contains(&b));
    valid.then(|| text.into()).ok_or("a prefix holds only letters, digits, `_`, `.` and `-`")
}

pub fn read_root_keys(path: &Path) -> anyhow::Result<Vec<Root>> {
    Root::parse_file(&read_text(path)?).with_context(|| format!("the root key file {}", path.display()))
}

/// The process's own identity and region.
pub async fn load_aws() -> SdkConfig {
    let mut load = aws_config::defaults(BehaviorVersion::latest()).timeout_config(timeouts(Duration::from_secs(10)));
    if let Some(client) = trust::aws_client() {
        load = load.http_client(client);
    }
    Box::pin(load.load()).await
}

impl Tables {
    /// Before any connection is made.
    pub fn trust_authorities(&self) -> anyhow::Result<()> {
        let Some(path) = &self.ca_file else { return Ok(()) };
        trust::add_authorities(&read_text(path)?).with_context(|| format!("--ca-file {}", path.display()))
    }

    /// Loaded only when something needs AWS, since the SDK may look for credentials on the network.
    pub async fn aws(&self) -> anyhow::Result<&SdkConfig> {
        let config = self.aws.get_or_init(load_aws).await;
        config.region().context("no AWS region is set: set AWS_REGION, or try Efface without AWS with `efface dev`")?;
        Ok(config)
    }

    pub async fn kms(&self, key_id: &str) -> anyhow::Result<Root> {
        Ok(Root::Kms { client: aws_sdk_kms::Client::new(self.aws().await?), key_id: key_id.into() })
    }

    pub fn names_a_key(&self) -> bool {
        !self.root_key_file.is_empty() || !self.kms_key_id.is_empty()
    }

    /// The first is the one that a new keyring is wrapped with.
    pub async fn roots(&self) -> anyhow::Result<Vec<Root>> {
        if !self.names_a_key() {
            return Err(wrong_use(
                "give the root key: --root-key-file FILE (from `efface keygen`), or --kms-key-id ID",
            ));
        }
        let mut roots = Vec::new();
        for key_id in &self.kms_key_id {
            roots.push(self.kms(key_id).await?);
        }
        for path in &self.root_key_file {
            roots.extend(read_root_keys(path)?);
        }
        Ok(roots)
    }

    pub async fn store(&self, clock: &Clock) -> anyhow::Result<Store> {
        if self.embedded {
            crate::engine::store::outside::private_folder(&self.data_dir)
                .with_context(|| format!("cannot make the data folder {}", self.data_dir.display()))?;
            let mut embedded = Embedded::on_file(&self.data_dir.join(STORE_FILE), clock.clone())?;
            embedded.delay = Duration::from_millis(self.embedded_delay_ms);
            return Ok(embedded.store(&self.table_prefix, clock));
        }
        Ok(Store::new(self.aws().await?.into(), &self.table_prefix, clock))
    }

    async fn object_store(&self, place: Option<&str>, default: &str) -> anyhow::Result<Arc<dyn ObjectStore>> {
        let Some(place) = place else { return Ok(Arc::new(Folder(self.data_dir.join(default)))) };
        let Some(address) = place.strip_prefix("s3://") else {
            if place.contains("://") || place.starts_with("configmap:") {
                return Err(wrong_use(format!("{place} is neither a folder nor s3://BUCKET/PREFIX")));
            }
            return Ok(Arc::new(Folder(place.into())));
        };
        let (bucket, prefix) = address.split_once('/').unwrap_or((address, ""));
        let prefix = if prefix.is_empty() { String::new() } else { format!("{}/", prefix.trim_end_matches('/')) };
        let config = aws_sdk_s3::config::Builder::from(self.aws().await?);
        // Another endpoint than AWS's own seldom has a host name for each bucket.
        let elsewhere = ["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"].iter().any(|name| std::env::var_os(name).is_some());
        let client = aws_sdk_s3::Client::from_conf(config.force_path_style(elsewhere).build());
        Ok(Arc::new(Bucket { client, bucket: bucket.into(), prefix }))
    }

    pub async fn settings(&self, on_kubernetes: bool) -> anyhow::Result<Settings> {
        let place = self.ledger_head.as_deref().or(on_kubernetes.then_some("configmap:efface-ledger"));
        let ledger_head = match place.and_then(|place| place.strip_prefix("configmap:")) {
            Some(name) => {
                let client = cluster::connect().await?;
                let (namespace, name) = name.split_once('/').unwrap_or((client.default_namespace(), name));
                Arc::new(ConfigMapStore::new(client.clone(), namespace, name))
            }
            None => self.object_store(place, "ledger").await?,
        };
        let is_in_data_dir = self.receipts.as_ref().is_none_or(|place| Path::new(place).starts_with(&self.data_dir));
        Ok(Settings {
            are_receipts_ephemeral: self.ephemeral_data_dir && is_in_data_dir,
            audit_retention: self.audit_retention,
            request_retention: self.request_retention,
            phone_region: self.phone_region,
            scan_segments: self.scan_segments,
            ..Settings::new(self.object_store(self.receipts.as_deref(), "receipts").await?, ledger_head)
        })
    }

    /// For a command that works on an installation's tables. With no key named, it means those of `efface dev`.
    pub async fn engine(&mut self) -> anyhow::Result<Engine> {
        let (store, keys, settings) = self.open().await?;
        Ok(Engine::new(store, keys, Clock::system(), settings))
    }

    /// The parts of `engine`, for a command that has settings to add.
    pub async fn open(&mut self) -> anyhow::Result<(Store, Keyring, Settings)> {
        start_logging(Style::Text, tracing::Level::WARN, false);
        self.trust_authorities()?;
        let has_embedded = self.data_dir.join(STORE_FILE).exists();
        if has_embedded && !self.names_a_key() {
            self.embedded = true;
            self.root_key_file.push(self.data_dir.join(ROOT_KEY_FILE));
        }
        if self.embedded && !has_embedded {
            return Err(wrong_use(format!(
                "there is no embedded store in {}: check --data-dir",
                self.data_dir.display()
            )));
        }
        let folder = self.data_dir.display();
        if !self.names_a_key() {
            return Err(wrong_use(format!(
                "there is no embedded store in {folder}: check --data-dir, or for DynamoDB give the root key with --root-key-file or --kms-key-id"
            )));
        }
        let (clock, roots) = (Clock::system(), self.roots().await?);
        let store = self.store(&clock).await.map_err(|error| match has_embedded && !self.embedded {
            true => error.context(format!("cannot use DynamoDB (for the store in {folder}, pass --embedded)")),
            false => error,
        })?;
        let keys = store.open_existing(&roots).await?;
        let has_cluster = ["KUBECONFIG", "KUBERNETES_SERVICE_HOST"].iter().any(|name| std::env::var_os(name).is_some());
        let on_kubernetes = has_cluster && self.manifests.is_none() && !self.data_dir.join("ledger").exists();
        Ok((store, keys, self.settings(on_kubernetes).await?))
    }
}
