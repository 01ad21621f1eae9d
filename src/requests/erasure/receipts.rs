//! What is filed outside DynamoDB so that an erasure can be done again: its receipt, and beside it its certificates and
//! its markers.

use serde::{Deserialize, Serialize};

use crate::{
    engine::{Engine, Tx, keys::jws::peek},
    model::{
        error::{Error, Result},
        evidence::{Certificate, Receipt, ReceiptState},
        person::names::ERASED,
        request::{erasure::Erasure, register::Extension},
        time::Millis,
    },
    people::markers::Copies,
};

/// Each has a name of its own, so that a slow writer cannot put an earlier one back.
const FINAL: &str = ".certificate.jws";
const INTERIM: &str = ".interim-certificate.jws";

pub fn is_a_certificate(file_name: &str) -> bool {
    file_name.ends_with(FINAL) || file_name.ends_with(INTERIM)
}

/// The name of the receipt that a filed certificate belongs with.
pub fn receipt_beside(certificate: &str) -> String {
    format!("{}.jws", Vec::from_iter(certificate.split('.').take(2)).join("."))
}

/// None for a request that was never accepted, such as a preview.
pub(super) fn accepted_at(erasure: &Erasure) -> Option<Millis> {
    Some(peek::<Receipt>(erasure.receipt.as_deref()?, 1)?.accepted_at)
}

pub(super) fn issue(tx: &Tx, erasure: &mut Erasure, state: ReceiptState) {
    // A restored store may lack a life that the request has covered, and another backup may have it.
    let earlier = erasure.receipt.as_deref().and_then(|jws| peek::<Receipt>(jws, 1));
    let mut generations = earlier.map_or(vec![], |earlier| earlier.generations);
    generations.retain(|id| !erasure.generations.contains(id));
    generations.extend(erasure.generations.iter().cloned());
    let receipt = Receipt {
        request_id: erasure.id.clone(),
        scope: tx.scope().into(),
        subject_ref: erasure.subject_ref.clone(),
        generations,
        mode: erasure.options.mode,
        reason: erasure.options.reason,
        state,
        received_at: erasure.options.received_at,
        accepted_at: accepted_at(erasure).unwrap_or(tx.now),
        starts_at: erasure.starts_at,
        purposes: erasure.options.purposes.clone(),
        inactivity: erasure.options.inactivity,
    };
    erasure.receipt = Some(tx.engine.keys.sign(&receipt, tx.now));
    erasure.unfiled_receipt.clone_from(&erasure.receipt);
}

/// Writes out the request's newest receipt, if that is still to be done, and gives it.
pub(super) async fn file(engine: &Engine, erasure: &Erasure) -> Result<Option<String>> {
    let Some(jws) = &erasure.unfiled_receipt else { return Ok(None) };
    // Each state has a name of its own, so a slow writer cannot put an earlier one back.
    let state = match peek::<Receipt>(jws, 1).map(|receipt| receipt.state) {
        Some(ReceiptState::Accepted) => ".accepted",
        Some(ReceiptState::Cancelled) => ".cancelled",
        Some(ReceiptState::Binding) | None => "",
    };
    let name = format!("{}.{}{state}.jws", erasure.caller.scope, erasure.id);
    engine.note_receipt(&name);
    let filed = engine.settings.receipts.put(&name, jws).await;
    filed.map_err(|error| Error::unavailable(format!("cannot write the receipt to {error}")))?;
    Ok(Some(jws.clone()))
}

/// After a door's commit. If the receipt cannot be filed now, the worker goes on trying.
pub async fn acknowledge(engine: &Engine, erasure: Erasure) -> Erasure {
    if let Err(error) = file(engine, &erasure).await {
        tracing::warn!(request = erasure.id, %error, "cannot file a receipt yet");
    }
    if let Err(error) = file_particulars(engine, &erasure).await {
        tracing::warn!(request = erasure.id, %error, "cannot file the reference and the extension yet");
    }
    engine.wake_workers();
    erasure
}

pub(super) async fn file_certificate(engine: &Engine, certificate: &Certificate, jws: &str) -> Result<()> {
    let ending = if certificate.is_final { FINAL } else { INTERIM };
    let name = format!("{}.{}{ending}", certificate.scope, certificate.request_id);
    let filed = engine.settings.receipts.put(&name, jws).await;
    filed.map_err(|error| Error::unavailable(format!("cannot write the certificate to {error}")))
}

/// A replay ends in a certificate of its own, which takes this one's name. This one stays the proof of what was erased
/// at first, and when.
pub(super) async fn set_certificate_aside(engine: &Engine, receipt: &Receipt) -> Result<()> {
    let (place, request) = (&engine.settings.receipts, format!("{}.{}", receipt.scope, receipt.request_id));
    let Some(jws) = place.get(&format!("{request}{FINAL}")).await? else { return Ok(()) };
    let Some(certificate) = certificate_for(engine, receipt, &jws) else { return Ok(()) };
    place.put(&format!("{request}.{}{FINAL}", certificate.completed_at), &jws).await
}

/// What the register has of a request beyond its receipt. The reason for an extension is left out, since it has to go
/// when request retention ends.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Particulars {
    reference: Option<String>,
    extension: Option<Extension>,
}

fn particulars_name(scope: &str, request: &str) -> String {
    format!("{scope}.{request}.particulars")
}

pub(super) async fn file_particulars(engine: &Engine, erasure: &Erasure) -> Result<()> {
    let extension = erasure.extension.clone().map(|extension| Extension { reason: ERASED.into(), ..extension });
    let particulars = Particulars { reference: erasure.reference.clone(), extension };
    if erasure.receipt.is_none() || particulars == Particulars::default() {
        return Ok(());
    }
    engine.file(&particulars_name(&erasure.caller.scope, &erasure.id), &particulars).await
}

/// Gives a replayed request its place in the register back. What cannot be read must not hold the replay up.
pub(super) async fn put_particulars_back(engine: &Engine, receipt: &Receipt, erasure: &mut Erasure) {
    let filed = engine.filed::<Particulars>(&particulars_name(&receipt.scope, &receipt.request_id)).await;
    let Particulars { reference, extension } = filed.ok().flatten().unwrap_or_default();
    erasure.reference = reference.or(erasure.reference.take());
    erasure.extension = erasure.extension.take().or(extension);
    for ending in [INTERIM, FINAL] {
        let filed = engine.settings.receipts.get(&format!("{}.{}{ending}", receipt.scope, receipt.request_id)).await;
        let Ok(Some(jws)) = filed else { continue };
        let Some(certificate) = certificate_for(engine, receipt, &jws) else { continue };
        if erasure.answered_at().is_none_or(|answered_at| certificate.completed_at < answered_at) {
            erasure.first_evidence = Some(certificate.evidence(jws.trim()));
        }
    }
}

fn markers_name(scope: &str, request: &str) -> String {
    format!("{scope}.{request}.markers")
}

pub(super) async fn file_markers(engine: &Engine, erasure: &Erasure) -> Result<()> {
    let copies = Copies::of(engine, &erasure.subject_ref, &erasure.name_hashes).await?;
    if copies.is_empty() {
        return Ok(());
    }
    let filed = engine.file(&markers_name(&erasure.caller.scope, &erasure.id), &copies).await;
    filed.map_err(|error| Error::unavailable(format!("cannot write the markers to {error}")))
}

/// A file that cannot be read must not keep the person from being hidden again.
pub(super) async fn put_markers_back(engine: &Engine, receipt: &Receipt) -> Result<()> {
    match engine.filed::<Copies>(&markers_name(&receipt.scope, &receipt.request_id)).await {
        Ok(copies) => copies.unwrap_or_default().put_back(engine).await,
        Err(error) => {
            tracing::warn!(request = receipt.request_id, %error, "cannot read the filed markers");
            Ok(())
        }
    }
}

/// The hashes of the identifiers that a replayed request once knew. The restored store may never have had them.
pub(super) async fn filed_hashes(engine: &Engine, receipt: &Receipt) -> impl Iterator<Item = String> + use<> {
    let filed = engine.filed::<Copies>(&markers_name(&receipt.scope, &receipt.request_id)).await;
    filed.ok().flatten().unwrap_or_default().hashes()
}

/// A certificate counts only if this installation signed it for this very request.
pub(super) fn certificate_for(engine: &Engine, receipt: &Receipt, jws: &str) -> Option<Certificate> {
    let certificate: Certificate = engine.keys.jwks().verify(jws.trim()).ok()?;
    (certificate.scope == receipt.scope && certificate.request_id == receipt.request_id).then_some(certificate)
}

/// One that cannot be read counts as none, which only makes a replay ask about more.
pub(super) async fn filed_certificate(engine: &Engine, receipt: &Receipt) -> Option<Certificate> {
    for ending in [FINAL, INTERIM] {
        match engine.settings.receipts.get(&format!("{}.{}{ending}", receipt.scope, receipt.request_id)).await {
            Ok(Some(jws)) => return certificate_for(engine, receipt, &jws),
            Ok(None) => {}
            Err(error) => tracing::warn!(request = receipt.request_id, %error, "cannot read a filed certificate"),
        }
    }
    None
}
