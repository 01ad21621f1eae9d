//! Restores: filing what outlives one, noticing one, and bringing the store back in line afterwards.
//!
//! Beside the receipts lie the certificates, the markers of those who were erased, each scope's rules, the public keys
//! and a copy of the ledger's head. `signs` compares a store with them, `recovery` puts them back, and `doctor` mends
//! what tables from different moments leave behind.

pub mod doctor;
pub mod public_keys;
mod receipts;
pub mod recovery;
pub mod signs;

pub use receipts::{Receipts, holds_no_receipt, replay};

use crate::{
    audit::{ledger, old_tables},
    engine::Engine,
    model::error::Result,
    rules,
};

/// Brings the files beside the receipts up to date. Most are also written when they change.
pub async fn update_files(engine: &Engine) -> Result<()> {
    engine.metrics().old_tables.set(old_tables::look_for_deletions(engine).await?.standing.len() as i64);
    old_tables::file_prefix(engine).await?;
    public_keys::file(engine).await?;
    for scope in engine.scopes().await? {
        rules::filed::update(engine, &scope).await?;
    }
    ledger::file_copy_of_head(engine).await
}
