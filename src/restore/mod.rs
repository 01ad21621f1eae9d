//! After a restore: erasing again from receipts, and finding the rows that should not be there.

pub mod doctor;

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    engine::Engine,
    erasure::{self, Amendment},
    keys::jws,
    model::{
        caller::Caller,
        error::Result,
        evidence::{Receipt, ReceiptState},
        request::Erasure,
    },
};

/// The last word on each request, by scope and id.
#[derive(Default)]
pub struct Receipts {
    pub latest: BTreeMap<(String, String), Receipt>,
    /// Where something was found that is not a receipt of this installation, and why not.
    pub rejected: Vec<String>,
}

impl Receipts {
    /// Takes every JWS in a text, so that a file of receipts, a saved reply and `kubectl get -o yaml` all serve.
    pub fn add(&mut self, engine: &Engine, source: &str, text: &str) {
        let (jwks, mut found) = (engine.keys.jwks(), false);
        for jws in jws::find_in::<Receipt>(text) {
            found = true;
            match jwks.verify::<Receipt>(jws) {
                Ok(receipt) => {
                    let rank = |receipt: &Receipt| receipt.state as u8;
                    let known = self
                        .latest
                        .entry((receipt.scope.clone(), receipt.request_id.clone()))
                        .or_insert_with(|| receipt.clone());
                    if rank(&receipt) > rank(known) {
                        *known = receipt;
                    }
                }
                Err(error) => self.rejected.push(format!("{source}: {error}")),
            }
        }
        if !found {
            self.rejected.push(format!("{source}: it holds no receipt"));
        }
    }

    /// Adds those that the installation has filed.
    pub async fn add_filed(&mut self, engine: &Engine) -> Result<()> {
        let shelf = &engine.settings.receipts;
        let names = shelf.names().await?.into_iter().filter(|name| name.ends_with(".jws"));
        let mut files = stream::iter(names)
            .map(|name| async { Ok::<_, crate::model::error::Error>((shelf.get(&name).await?, name)) })
            .buffered(16);
        while let Some((text, name)) = files.try_next().await? {
            self.add(engine, &name, &text.unwrap_or_default());
        }
        Ok(())
    }
}

/// Brings the store back in line with a receipt. Gives the request if that changed anything.
pub async fn replay(engine: &Engine, actor: &str, receipt: &Receipt) -> Result<Option<Erasure>> {
    let caller = Caller::new(&receipt.scope, actor, &receipt.request_id);
    if receipt.state != ReceiptState::Cancelled {
        return erasure::reopen(engine, &caller, receipt.clone()).await;
    }
    if erasure::find(engine, &receipt.scope, &receipt.request_id).await?.is_none_or(|known| known.is_finished()) {
        return Ok(None);
    }
    let cancel = Amendment { cancel: true, cancelled_by_receipt: true, ..Amendment::default() };
    erasure::amend(engine, &caller, &receipt.request_id, cancel).await.map(Some)
}
