//! Waiting until a commit is on disk.
//!
//! Unless `innodb_flush_log_at_trx_commit` is 1, InnoDB answers a commit at once, and flushes its log every
//! `innodb_flush_log_at_timeout` seconds. A session cannot change that, but any user can watch the log's positions.

use std::time::Duration;

use crate::{
    model::error::{Error, Result},
    targets::relational::session::{Session, fields},
};

const SETTINGS: &str =
    "SELECT CAST(@@innodb_flush_log_at_trx_commit AS CHAR), CAST(@@innodb_flush_log_at_timeout AS CHAR)";

/// Each under its name in MariaDB, and in MySQL from 8.0.30.
const WRITTEN: &str = "('Innodb_lsn_current', 'Innodb_redo_log_current_lsn')";
const FLUSHED: &str = "('Innodb_lsn_flushed', 'Innodb_redo_log_flushed_to_disk_lsn')";

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Beyond the server's own interval, for the flush itself.
const MARGIN: Duration = Duration::from_secs(2);

async fn position(session: &mut dyn Session, names: &str) -> Result<Option<u64>> {
    let mut rows = session.all(format!("SHOW GLOBAL STATUS WHERE Variable_name IN {names}").as_str().into()).await?;
    let [_, value] = fields(rows.pop().unwrap_or_default());
    Ok(value.parse().ok())
}

/// Returns once all that has been committed so far has been flushed.
pub async fn wait(session: &mut dyn Session) -> Result<()> {
    let [at_commit, interval] = fields(session.all(SETTINGS.into()).await?.pop().unwrap_or_default());
    // MariaDB's 3 flushes even more often than 1.
    if ["1", "3"].contains(&at_commit.as_str()) {
        return Ok(());
    }
    let Some(written) = position(session, WRITTEN).await? else {
        let seconds = interval.parse().map_err(|_| Error::unavailable("it does not say when it flushes its log"))?;
        tokio::time::sleep(Duration::from_secs(seconds) + MARGIN).await;
        // This fails if the server has crashed meanwhile.
        return session.run("DO 0").await;
    };
    while position(session, FLUSHED).await? < Some(written) {
        tokio::time::sleep(LOOK_EVERY).await;
    }
    Ok(())
}
