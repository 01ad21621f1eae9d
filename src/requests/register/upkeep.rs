//! The register's chores.

use futures::TryStreamExt;

use super::lines;
use crate::{
    engine::Engine,
    model::{
        error::Result,
        request::{
            RequestKind,
            register::{Filter, List},
        },
    },
    stored::register::ensure_listed,
};

/// Sets the gauges of access requests.
pub async fn count_access_requests(engine: &Engine) -> Result<()> {
    let (mut open, mut overdue, mut stalled, everything) = (0, 0, 0, Filter::default());
    for scope in engine.scopes().await? {
        ensure_listed(engine, &scope).await?;
        let mut entries = lines(engine, &scope, &List::Open, &everything);
        while let Some(entry) = entries.try_next().await? {
            if entry.kind == RequestKind::Export {
                open += 1;
                overdue += i64::from(entry.is_overdue(engine.now()));
                stalled += i64::from(entry.needs_a_person);
            }
        }
    }
    engine.metrics().access_open.set(open);
    engine.metrics().access_overdue.set(overdue);
    engine.metrics().access_stalled.set(stalled);
    Ok(())
}
