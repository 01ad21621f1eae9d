//! Where erased data could outlive its erasure: streams, backups, old tables, and receipts that would be lost.

use super::{Doctor, Level, Remedy};
use crate::{
    audit::old_tables,
    engine::store::{Table, schema::Kinesis},
    model::{error::Result, time::date},
};

const LONGEST_BACKUP_DAYS: u32 = 7;

impl Doctor<'_> {
    pub(super) async fn settings(&mut self) -> Result<()> {
        for table in Table::ALL {
            self.table_settings(table).await?;
        }
        if self.engine.settings.are_receipts_ephemeral {
            let message = "receipts are lost with each pod, so a restore would bring back people who were erased: set the chart's receipts.s3Url or receipts.existingClaim";
            self.note(Level::Fault, "receipts", message.into());
        }
        self.old_tables().await
    }

    async fn table_settings(&mut self, table: Table) -> Result<()> {
        let store = &self.engine.store;
        let (name, settings) = (store.table(table), store.settings(table).await?);
        if matches!(table, Table::Subjects | Table::Records) {
            let copies = "which copies what is erased to its readers: turn it off";
            if settings.stream {
                self.note(Level::Fault, "setting", format!("{name} has a stream, {copies}"));
            }
            match store.kinesis(table).await {
                Ok(Kinesis::Off) => {}
                Ok(Kinesis::On) => {
                    self.note(Level::Fault, "setting", format!("{name} streams to Kinesis, {copies}"));
                }
                Ok(Kinesis::Forbidden) => {
                    let action = "dynamodb:DescribeKinesisStreamingDestination";
                    self.note(Level::Unknown, "setting", format!("{name} may stream to Kinesis: allow {action}"));
                }
                Err(error) => tracing::warn!("cannot tell whether {name} streams to Kinesis: {error}"),
            }
        }
        if settings.replicas {
            let message = format!("{name} is a global table, whose conditions hold only within a region");
            self.note(Level::Fault, "setting", message);
        }
        match (table, settings.backup_days) {
            (Table::Subjects, Some(days)) if days > LONGEST_BACKUP_DAYS => {
                let message = format!(
                    "{name} can be restored for {days} days, destroyed keys included: set {LONGEST_BACKUP_DAYS} or fewer"
                );
                self.note(Level::Fault, "setting", message).remedy = Some(turn_recovery_on(&name, table));
            }
            (Table::Subjects, None) if !store.is_embedded() => {
                self.note(Level::Unknown, "setting", format!("the backup window of {name} is unknown"));
            }
            (_, Some(0)) if self.restored_at.is_some() => {
                let message = format!("{name} has no point-in-time recovery, which a restore turns off");
                self.note(Level::Warning, "setting", message).remedy = Some(turn_recovery_on(&name, table));
            }
            _ => {}
        }
        Ok(())
    }

    async fn old_tables(&mut self) -> Result<()> {
        let engine = self.engine;
        let tables = old_tables::look_for_deletions(engine).await?;
        for prefix in &tables.standing {
            let name = format!("{prefix}{}", Table::Subjects.name());
            if let Err(error) = engine.store.has_table(prefix, Table::Subjects).await {
                self.note(Level::Unknown, "old-tables", format!("cannot tell whether {name} is still there: {error}"));
                continue;
            }
            let message = format!(
                "{name} still has the keys of everyone who is erased here, so certificates give no date for backups: delete the tables with the prefix {prefix} once nothing in them is needed"
            );
            let table = format!("--table-name {name}");
            self.note(Level::Warning, "old-tables", message).remedy = Some(Remedy::Run(format!(
                "aws dynamodb update-continuous-backups {table} --point-in-time-recovery-specification PointInTimeRecoveryEnabled=false && aws dynamodb update-table {table} --no-deletion-protection-enabled && aws dynamodb delete-table {table}"
            )));
        }
        if let Some(end) = tables.backups_end_at().filter(|end| *end > engine.now() && !engine.store.is_embedded()) {
            let message =
                format!("DynamoDB may keep a backup of the old tables until {}, as certificates say", date(end));
            self.note(Level::Unknown, "old-tables", message);
        }
        Ok(())
    }
}

fn turn_recovery_on(name: &str, table: Table) -> Remedy {
    let days = if table == Table::Subjects { LONGEST_BACKUP_DAYS } else { 35 };
    Remedy::Run(format!(
        "aws dynamodb update-continuous-backups --table-name {name} --point-in-time-recovery-specification PointInTimeRecoveryEnabled=true,RecoveryPeriodInDays={days}"
    ))
}
