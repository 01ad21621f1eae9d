//! After a restore: erasing again from receipts, and finding the rows that should not be there.

pub mod doctor;

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    engine::Engine,
    erasure::{self, Amendment, Surviving, receipts::is_a_certificate},
    keys::jws,
    model::{
        caller::Caller,
        erasure::Erasure,
        error::Result,
        evidence::{Certificate, Receipt, ReceiptState},
        time::Millis,
    },
};

/// The last word on each request, by scope and id.
#[derive(Default)]
pub struct Receipts {
    pub latest: BTreeMap<(String, String), Receipt>,
    /// The newest certificate of each, where one was given beside its receipt.
    certificates: BTreeMap<(String, String), (Millis, String)>,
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
                    let rank = |receipt: &Receipt| (receipt.state, receipt.starts_at);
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
        for jws in jws::find_in::<Certificate>(text) {
            let Ok(Certificate { scope, request_id, completed_at, .. }) = jwks.verify(jws) else { continue };
            found |= is_a_certificate(source);
            let newest = self.certificates.entry((scope, request_id)).or_default();
            *newest = (completed_at, jws.to_owned()).max(std::mem::take(newest));
        }
        if !found {
            self.rejected.push(format!("{source}: it holds no receipt"));
        }
    }

    /// What was given for a request besides its receipt.
    pub fn surviving(&self, receipt: &Receipt) -> Surviving {
        let certificate = self.certificates.get(&(receipt.scope.clone(), receipt.request_id.clone()));
        Surviving { certificate: certificate.map(|(_, jws)| jws.clone()), ..Surviving::default() }
    }

    /// Adds those that the installation has filed. A filed certificate is read only if its request needs it.
    pub async fn add_filed(&mut self, engine: &Engine) -> Result<()> {
        let store = &engine.settings.receipts;
        let names = store.names().await?.into_iter().filter(|name| name.ends_with(".jws") && !is_a_certificate(name));
        let mut files = stream::iter(names)
            .map(|name| async { Ok::<_, crate::model::error::Error>((store.get(&name).await?, name)) })
            .buffered(16);
        while let Some((text, name)) = files.try_next().await? {
            self.add(engine, &name, &text.unwrap_or_default());
        }
        Ok(())
    }
}

/// Brings the store back in line with a receipt. Gives the request if that changed anything.
pub async fn replay(engine: &Engine, actor: &str, receipt: &Receipt, surviving: Surviving) -> Result<Option<Erasure>> {
    let caller = Caller::new(&receipt.scope, actor, &receipt.request_id);
    if receipt.state != ReceiptState::Cancelled {
        return erasure::replay(engine, &caller, receipt.clone(), surviving).await;
    }
    if erasure::find(engine, &receipt.scope, &receipt.request_id).await?.is_none_or(|known| known.is_finished()) {
        return Ok(None);
    }
    let cancel = Amendment { cancel: true, cancelled_by_receipt: true, ..Amendment::default() };
    erasure::amend(engine, &caller, &receipt.request_id, cancel).await.map(Some)
}
