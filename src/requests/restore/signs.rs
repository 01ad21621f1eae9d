//! Noticing a restore that the ledger's published head does not show.

use futures::{StreamExt, TryStreamExt, stream};

use super::Receipts;
use crate::{
    audit::{ledger, old_tables, rollback},
    engine::Engine,
    model::error::{Code, Result},
    requests::erasure,
    rules,
};

/// Why the store must not serve until a restore is acknowledged, if it must not. Nothing is changed.
pub async fn look(engine: &Engine) -> Result<Option<String>> {
    if let Some(why) = rollback::why_halted(engine).await? {
        return Ok(Some(why));
    }
    let home = old_tables::known(engine).await?.prefix;
    if home != engine.store.prefix() {
        return Ok(Some(format!("these tables are a copy of those with the prefix {home}")));
    }
    if ledger::is_published(engine).await? {
        return Ok(None);
    }
    match is_behind_the_receipts(engine).await {
        Ok(is_behind) => {
            Ok(is_behind.then(|| "the store lacks an erasure or a rule that is filed with the receipts".into()))
        }
        Err(error) if error.code == Code::NotFound => Ok(None),
        // A store that has never been used has nothing to be behind.
        Err(_) if ledger::is_empty(engine).await? => Ok(None),
        Err(error) => Err(error),
    }
}

/// Looks, and has every replica halt if it finds a sign. It is put on record, since a replay takes the sign away.
pub async fn note(engine: &Engine) -> Result<Option<String>> {
    let sign = look(engine).await?;
    match &sign {
        Some(why) if rollback::why_halted(engine).await?.is_none() => rollback::suspect(engine, why).await?,
        Some(_) => {}
        None => old_tables::note_home(engine).await?,
    }
    Ok(sign)
}

async fn is_behind_the_receipts(engine: &Engine) -> Result<bool> {
    let file_names = engine.settings.receipts.names().await?;
    for scope in rules::filed::scopes(engine, &file_names) {
        if rules::filed::is_ahead(engine, &scope).await? {
            return Ok(true);
        }
    }
    let mut receipts = Receipts::default();
    receipts.add_filed(engine, &file_names).await?;
    if receipts.has_one_of_a_lost_key {
        return Ok(true);
    }
    let behind = stream::iter(receipts.latest.into_values())
        .map(|receipt| async move { erasure::is_behind(engine, &receipt).await })
        .buffer_unordered(16);
    behind.try_any(async |is_behind| is_behind).await
}
