//! What each replica does every few seconds to keep the ledger and its published head current.

use super::{
    ledger::{Ledger, publish, published_text},
    rollback,
};
use crate::{engine::Engine, model::error::Result};

impl Ledger {
    /// Checks that the store has not been rolled back, anchors what has been advanced, and publishes the head.
    pub async fn tick(&mut self, engine: &Engine) -> Result<()> {
        // Anchoring goes on while the place for the head is out of reach.
        let published = published_text(engine).await;
        let checked = rollback::check(engine, self, published.clone().ok().flatten()).await?;
        if engine.is_halted() {
            return Ok(());
        }
        self.flush(engine).await?;
        published?;
        match &self.tip {
            Some(tip) if checked.is_none_or(|published| published.claims.seq < tip.claims.seq) => {
                publish(engine, tip).await
            }
            _ => Ok(()),
        }
    }
}
