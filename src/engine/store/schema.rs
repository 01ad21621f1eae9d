//! Creating the tables, checking their format, and opening the keyring.

use std::time::Duration;

use anyhow::{Context, bail};
use aws_sdk_dynamodb::{
    error::ProvideErrorMetadata,
    types::{
        AttributeDefinition, BillingMode, DestinationStatus, GlobalSecondaryIndex, IndexStatus, KeySchemaElement,
        KeyType, KinesisDataStreamDestination, PointInTimeRecoveryStatus, Projection, ProjectionType,
        ScalarAttributeType, TableDescription, TableStatus,
    },
};
use serde::Serialize;
use tokio::time::Instant;

use super::{
    Segment, Store, Table, Write,
    client::describe,
    control::DUE_INDEX,
    item::{Item, decode, encode, item, number, number_of, text},
    records::PURGE_INDEX,
    scan::Scan,
    write::Expect,
};
use crate::{
    engine::keys::{Keyring, Root, StoredKeyring},
    model::error::{Error, Result},
};

/// The version of everything that is stored. `docs/architecture.md` describes it.
pub const FORMAT: u32 = 1;

fn keyring_key() -> Item {
    item([("pk", text("installation")), ("sk", text("keyring"))])
}

fn index_of(table: Table) -> Option<(&'static str, [&'static str; 2])> {
    match table {
        Table::Records => Some((PURGE_INDEX, ["purge_bucket", "purge_due_at"])),
        Table::Control => Some((DUE_INDEX, ["queue", "due_at"])),
        _ => None,
    }
}

fn key_schema(names: &[&str]) -> anyhow::Result<Vec<KeySchemaElement>> {
    let element = |(name, role): (&&str, _)| KeySchemaElement::builder().attribute_name(*name).key_type(role).build();
    Ok(names.iter().zip([KeyType::Hash, KeyType::Range]).map(element).collect::<Result<_, _>>()?)
}

/// The settings of a table that bear on a promise. None is unknown.
#[derive(Debug, Serialize)]
pub struct TableSettings {
    pub stream: bool,
    pub replicas: bool,
    /// The point-in-time recovery window, where 0 is off.
    pub backup_days: Option<u32>,
}

/// Whether a table's changes are copied to a Kinesis data stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kinesis {
    On,
    Off,
    Forbidden,
}

/// The recovery window of `subjects`, as it was when it was last read.
pub(super) struct BackupWindow {
    days: Option<u32>,
    read_at: Instant,
}

impl Store {
    async fn describe_table(&self, table: Table) -> Result<Option<TableDescription>> {
        self.describe_named(&self.table(table)).await
    }

    /// The rows of a table, or the entries of its index, as DynamoDB last counted them. It does so every six hours.
    pub async fn estimated_rows(&self, table: Table, in_index: bool) -> Option<u64> {
        let description = self.describe_table(table).await.ok()??;
        let rows =
            if in_index { description.global_secondary_indexes().first()?.item_count } else { description.item_count };
        rows?.try_into().ok()
    }

    pub async fn has_table(&self, prefix: &str, table: Table) -> Result<bool> {
        Ok(self.describe_named(&format!("{prefix}{}", table.name())).await?.is_some())
    }

    async fn describe_named(&self, name: &str) -> Result<Option<TableDescription>> {
        let call = self.client.describe_table().table_name(name);
        let absent_is_none = || async {
            match call.clone().send().await {
                Err(error) if error.code() == Some("ResourceNotFoundException") => Ok(None),
                other => other.map(|reply| reply.table),
            }
        };
        self.retrying("DescribeTable", absent_is_none).await
    }

    pub async fn create_tables(&self) -> anyhow::Result<()> {
        for table in Table::ALL {
            if self.describe_table(table).await?.is_some() {
                continue;
            }
            let mut call =
                self.client.create_table().table_name(self.table(table)).billing_mode(BillingMode::PayPerRequest);
            let mut attributes = table.keys().to_vec();
            if let Some((name, keys)) = index_of(table) {
                let projection = Projection::builder().projection_type(ProjectionType::KeysOnly).build();
                let index = GlobalSecondaryIndex::builder().index_name(name).projection(projection);
                call = call.global_secondary_indexes(index.set_key_schema(Some(key_schema(&keys)?)).build()?);
                attributes.extend(keys);
            }
            for name in attributes {
                let kind = if name == "seq" || name.ends_with("_at") {
                    ScalarAttributeType::N
                } else {
                    ScalarAttributeType::S
                };
                call = call.attribute_definitions(
                    AttributeDefinition::builder().attribute_name(name).attribute_type(kind).build()?,
                );
            }
            match self.once("CreateTable", call.set_key_schema(Some(key_schema(table.keys())?)).send()).await {
                // Another replica got there first.
                Err(error) if error.code() != Some("ResourceInUseException") => bail!(describe("CreateTable", &error)),
                _ => tracing::debug!(table = self.table(table), "created"),
            }
        }
        Ok(())
    }

    /// Waits until the table and its index are usable. A table that was just created can be absent for a moment.
    async fn await_table(&self, table: Table, just_created: bool) -> anyhow::Result<()> {
        let name = self.table(table);
        for _ in 0..300 {
            match self.describe_table(table).await? {
                None if just_created => {}
                None => bail!(
                    "the table {name} does not exist: check --table-prefix and the region, or pass --create-tables"
                ),
                Some(found) => {
                    if found.key_schema() != key_schema(table.keys())? {
                        bail!(
                            "the table {name} is not Efface's (its key is not {}): choose another --table-prefix",
                            table.keys().join(", ")
                        );
                    }
                    let mut ready = found.table_status() != Some(&TableStatus::Creating);
                    if let Some((index, _)) = index_of(table) {
                        let found =
                            found.global_secondary_indexes().iter().find(|found| found.index_name() == Some(index));
                        let found = found.with_context(|| {
                            format!(
                                "the table {name} lacks the index {index}: add it as the CloudFormation template does"
                            )
                        })?;
                        ready &= found.index_status() != Some(&IndexStatus::Creating);
                    }
                    if ready {
                        return Ok(());
                    }
                }
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        bail!("the table {name} is still being created after five minutes: start again when it is active")
    }

    pub async fn stored_keyring(&self) -> Result<Option<StoredKeyring>> {
        let Some(row) = self.get(Table::Control, keyring_key()).await? else { return Ok(None) };
        match number_of::<u32>(&row, "format") {
            Some(format) if format > FORMAT => Err(Error::internal(format!(
                "the tables are in format {format}, and this Efface reads up to {FORMAT}: upgrade Efface"
            ))),
            _ => decode(Table::Control, row).map(Some),
        }
    }

    /// False if someone else changed it first.
    pub async fn replace_keyring(&self, keyring: &StoredKeyring) -> Result<bool> {
        let mut row = encode(keyring);
        row.extend(keyring_key());
        row.insert("format".into(), number(FORMAT));
        if self.try_write(&[Write::put(Table::Control, row, Expect::version("version", keyring.version - 1))]).await? {
            return Ok(true);
        }
        let same = |found: StoredKeyring| found.envelope == keyring.envelope && found.secrets == keyring.secrets;
        Ok(self.stored_keyring().await?.is_some_and(same))
    }

    async fn holds_data(&self) -> Result<bool> {
        for table in Table::ALL {
            let mut page = self.scan(Scan::of(table, 1), Segment::WHOLE, None).await?;
            while page.items.is_empty() && page.next.is_some() {
                page = self.scan(Scan::of(table, 1), Segment::WHOLE, page.next).await?;
            }
            if !page.items.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Checks the tables and opens the keyring, making one if the store is new. The first root key is the current one.
    pub async fn open(&self, roots: &[Root], create_tables: bool) -> anyhow::Result<Keyring> {
        if create_tables {
            self.create_tables().await?;
        }
        for table in Table::ALL {
            self.await_table(table, create_tables).await?;
        }
        if self.stored_keyring().await?.is_none() && !self.holds_data().await? {
            self.replace_keyring(&StoredKeyring::generate(roots.first().context("no root key was given")?).await?)
                .await?;
        }
        self.open_keyring(roots).await
    }

    /// As `open`, but it makes nothing.
    pub async fn open_existing(&self, roots: &[Root]) -> anyhow::Result<Keyring> {
        for table in Table::ALL {
            self.await_table(table, false).await?;
        }
        if !self.holds_data().await? {
            bail!("these tables have never been used: check --table-prefix and the region");
        }
        self.open_keyring(roots).await
    }

    async fn open_keyring(&self, roots: &[Root]) -> anyhow::Result<Keyring> {
        let control = self.table(Table::Control);
        let missing = || format!("the tables hold data but {control} has no keyring: restore that table from a backup");
        self.stored_keyring().await?.with_context(missing)?.open(roots).await
    }

    /// The table's point-in-time recovery window in days: 0 if it is off, and None if the endpoint won't say.
    async fn backup_days(&self, table: Table) -> Option<u32> {
        let call = self.client.describe_continuous_backups().table_name(self.table(table));
        let reply = self.retrying("DescribeContinuousBackups", || call.clone().send()).await.ok()?;
        let recovery = reply.continuous_backups_description?.point_in_time_recovery_description?;
        match recovery.point_in_time_recovery_status? {
            PointInTimeRecoveryStatus::Disabled => Some(0),
            _ => recovery.recovery_period_in_days.unwrap_or(35).try_into().ok(),
        }
    }

    /// The same for `subjects`, at most a minute old. An account may ask only ten times a second.
    pub async fn days_that_keys_can_be_restored(&self) -> Option<u32> {
        let mut known = self.backup_window.lock().await;
        if let Some(known) = known.as_ref().filter(|known| known.read_at.elapsed() < Duration::from_secs(60)) {
            return known.days;
        }
        known.insert(BackupWindow { days: self.backup_days(Table::Subjects).await, read_at: Instant::now() }).days
    }

    pub async fn kinesis(&self, table: Table) -> Result<Kinesis> {
        if self.is_embedded() {
            return Ok(Kinesis::Off);
        }
        let call = self.client.describe_kinesis_streaming_destination().table_name(self.table(table));
        let ask = || async {
            let reply = match call.clone().send().await {
                Err(error) if error.code() == Some("AccessDeniedException") => return Ok(Kinesis::Forbidden),
                reply => reply?,
            };
            let is_off = |destination: &KinesisDataStreamDestination| {
                matches!(
                    destination.destination_status(),
                    Some(DestinationStatus::Disabled | DestinationStatus::EnableFailed)
                )
            };
            Ok(if reply.kinesis_data_stream_destinations().iter().all(is_off) { Kinesis::Off } else { Kinesis::On })
        };
        self.retrying("DescribeKinesisStreamingDestination", ask).await
    }

    pub async fn settings(&self, table: Table) -> Result<TableSettings> {
        let found = self.describe_table(table).await?.ok_or_else(|| Error::unavailable("a table has disappeared"))?;
        Ok(TableSettings {
            stream: found.stream_specification().is_some_and(|stream| stream.stream_enabled),
            replicas: !found.replicas().is_empty(),
            backup_days: self.backup_days(table).await,
        })
    }
}
