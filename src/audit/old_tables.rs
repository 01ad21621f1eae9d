//! The tables that a restore has replaced.
//!
//! Their `subjects` still has the keys of everyone who is erased afterwards. When it is deleted DynamoDB may keep a
//! system backup of it, which Efface cannot see, and so always counts on.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        Engine,
        store::{
            Table,
            control::{Doc, Document},
        },
    },
    model::{
        error::Result,
        time::{DAY, Millis},
    },
};

const FILED_PREFIX: &str = "table-prefix";
const SYSTEM_BACKUP_LASTS: Millis = 35 * DAY;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tables {
    /// The prefix under which this store was last in service. A restored copy has another.
    pub prefix: String,
    /// The prefixes of replaced tables that may still exist.
    pub standing: BTreeSet<String>,
    /// By when all others had been deleted.
    deleted_by: Option<Millis>,
}

impl Document for Tables {
    const KIND: &'static str = "tables";
}

impl Tables {
    /// When no old table's backup can be restored any more. None while one stands.
    pub fn backups_end_at(&self) -> Option<Millis> {
        self.standing.is_empty().then_some(self.deleted_by.map_or(0, |at| at + SYSTEM_BACKUP_LASTS))
    }
}

async fn doc(engine: &Engine) -> Result<Doc<Tables>> {
    let new = Tables { prefix: engine.store.prefix().into(), standing: BTreeSet::new(), deleted_by: None };
    Ok(engine.doc("all", "home").await?.unwrap_or_else(|| Doc::new("all", "home", new)))
}

pub async fn known(engine: &Engine) -> Result<Tables> {
    Ok(doc(engine).await?.body)
}

async fn update(engine: &Engine, change: impl Fn(&mut Tables)) -> Result<Tables> {
    loop {
        let mut doc = doc(engine).await?;
        let before = doc.body.clone();
        change(&mut doc.body);
        if doc.version > 0 && doc.body == before || engine.save(&doc).await? {
            return Ok(doc.body);
        }
    }
}

/// Puts the present prefix on record, if none is.
pub async fn note_home(engine: &Engine) -> Result<()> {
    update(engine, |_| {}).await.map(drop)
}

/// Tables that are gone back to know nothing of those that were in service meanwhile, so the prefix is filed too.
pub async fn file_prefix(engine: &Engine) -> Result<()> {
    if engine.filed::<String>(FILED_PREFIX).await.ok().flatten().as_deref() == Some(engine.store.prefix()) {
        return Ok(());
    }
    engine.file(FILED_PREFIX, &engine.store.prefix()).await
}

/// Tables that were restored under their own name were deleted first.
pub async fn note_restore(engine: &Engine) -> Result<()> {
    let (prefix, now) = (engine.store.prefix(), engine.now());
    let last_in_service = engine.filed::<String>(FILED_PREFIX).await.ok().flatten();
    let restored = |tables: &mut Tables| {
        tables.standing.insert(std::mem::replace(&mut tables.prefix, prefix.into()));
        tables.standing.extend(last_in_service.clone());
        tables.standing.remove(prefix);
        tables.deleted_by = Some(now);
    };
    update(engine, restored).await?;
    file_prefix(engine).await
}

/// For a prefix that an operator names.
pub async fn note_replaced(engine: &Engine, prefix: &str) -> Result<()> {
    update(engine, |tables| tables.standing.extend((prefix != engine.store.prefix()).then(|| prefix.into())))
        .await
        .map(drop)
}

/// Notes those that have gone. One that cannot be asked about still stands.
pub async fn look_for_deletions(engine: &Engine) -> Result<Tables> {
    let mut tables = known(engine).await?;
    for prefix in tables.standing.clone() {
        if engine.store.has_table(&prefix, Table::Subjects).await == Ok(false) {
            let deleted = |tables: &mut Tables| {
                tables.standing.remove(&prefix);
                tables.deleted_by = Some(engine.now());
            };
            tables = update(engine, deleted).await?;
        }
    }
    Ok(tables)
}
