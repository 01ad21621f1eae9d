//! Reading receipts, wherever they were kept, and erasing again from them.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};

use super::public_keys;
use crate::{
    audit::ledger::is_a_head,
    engine::{Engine, filed::SEALED, keys::jws},
    model::{
        caller::Caller,
        error::Result,
        evidence::{Certificate, Receipt, ReceiptState},
        request::erasure::Erasure,
        time::Millis,
    },
    requests::erasure::{
        self, Amendment, Surviving,
        receipts::{is_a_certificate, receipt_beside},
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
    /// One names a subject of this installation, and a signing key that the store does not know.
    pub has_one_of_a_lost_key: bool,
}

/// For the other files that lie beside the receipts.
pub fn holds_no_receipt(file_name: &str) -> bool {
    let is_a_key = file_name.starts_with(public_keys::PREFIX) && file_name.ends_with(".json");
    file_name.starts_with('.') || file_name.ends_with(SEALED) || is_a_head(file_name) || is_a_key
}

/// Of a receipt whose key is unknown: whether its ref was made by this installation's keys.
fn is_ours_by_its_ref(engine: &Engine, text: &str) -> Option<bool> {
    let receipt =
        jws::peek::<Receipt>(text, 1).filter(|_| !jws::key_id(text).is_some_and(|id| engine.keys.jwks().has(&id)))?;
    Some(engine.keys.own_ref(&receipt.scope, &receipt.subject_ref) == receipt.subject_ref)
}

impl Receipts {
    fn take(&mut self, receipt: Receipt) {
        let rank = |receipt: &Receipt| (receipt.state, receipt.starts_at);
        let request = (receipt.scope.clone(), receipt.request_id.clone());
        if self.latest.get(&request).is_none_or(|known| rank(&receipt) > rank(known)) {
            self.latest.insert(request, receipt);
        }
    }

    /// Takes every JWS in a text, so that a file of receipts, a saved reply and `kubectl get -o yaml` all serve.
    pub fn add(&mut self, engine: &Engine, source: &str, text: &str) {
        let (jwks, mut found) = (engine.keys.jwks(), false);
        for jws in jws::find_in::<Receipt>(text) {
            found = true;
            match jwks.verify::<Receipt>(jws) {
                Ok(receipt) => self.take(receipt),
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

    /// Adds those that the installation has filed. A filed certificate is read only if its request needs it, or
    /// its receipt is missing.
    pub async fn add_filed(&mut self, engine: &Engine, file_names: &[String]) -> Result<()> {
        let store = &engine.settings.receipts;
        let is_a_receipt = |name: &String| name.ends_with(".jws") && !is_a_certificate(name) && !is_a_head(name);
        let names = Vec::from_iter(file_names.iter().filter(|name| is_a_receipt(name)).cloned());
        let mut files = stream::iter(names)
            .map(|name| async { Ok::<_, crate::model::error::Error>((store.get(&name).await?, name)) })
            .buffered(16);
        while let Some((text, name)) = files.try_next().await? {
            let text = text.unwrap_or_default();
            match is_ours_by_its_ref(engine, &text) {
                // Two installations can share a folder.
                Some(false) => continue,
                Some(true) => self.has_one_of_a_lost_key = true,
                None => {}
            }
            self.add(engine, &name, &text);
        }
        let listed = BTreeSet::from_iter(file_names);
        for name in file_names.iter().filter(|name| is_a_certificate(name) && !listed.contains(&receipt_beside(name))) {
            let text = store.get(name).await?.unwrap_or_default();
            if let Ok(certificate) = engine.keys.jwks().verify::<Certificate>(&text) {
                self.take(certificate.receipt());
            }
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
