//! Receipts: signed when an erasure is accepted, and kept outside DynamoDB so that it can be done again.

use crate::{
    engine::{Engine, Tx},
    keys::jws::peek,
    model::{
        error::{Error, Result},
        evidence::{Receipt, ReceiptState},
        request::Erasure,
    },
};

pub(super) fn issue(tx: &Tx, erasure: &mut Erasure, state: ReceiptState) {
    let earlier = erasure.receipt.as_deref().and_then(|jws| peek::<Receipt>(jws, 1));
    let receipt = Receipt {
        request_id: erasure.id.clone(),
        scope: tx.scope().into(),
        subject_ref: erasure.subject_ref.clone(),
        generations: erasure.generations.clone(),
        mode: erasure.ask.mode,
        reason: erasure.ask.reason,
        state,
        received_at: erasure.ask.received_at,
        accepted_at: earlier.map_or(tx.now, |earlier| earlier.accepted_at),
        starts_at: erasure.starts_at,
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
        _ => "",
    };
    let name = format!("{}.{}{state}.jws", erasure.caller.scope, erasure.id);
    let filed = engine.settings.receipts.put(&name, jws).await;
    filed.map_err(|error| Error::unavailable(format!("cannot write the receipt to {error}")))?;
    Ok(Some(jws.clone()))
}
