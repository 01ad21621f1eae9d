//! The last look, and the signature.

use super::{RequestView, load, op, pass, rest};
use crate::{
    audit::trim,
    engine::{Engine, Tx},
    model::{
        error::{Error, Result},
        evidence::{Certificate, ResidueCheck},
        record::Partition,
        request::{Closing, Erasure, Evidence, Outcome, Phase, Stage},
        time::DAY,
    },
    notices,
    store::Table,
};

const BACKUPS_EXCLUDE: [&str; 3] = [
    "On-demand backups and exports of the subjects table hold the keys until they are deleted.",
    "Backups of the records table hold record keys, though no readable value.",
    "Backups of targets are their owners' to handle.",
];

pub(super) async fn certify(engine: &Engine, erasure: &Erasure, filed: Option<String>) -> Result<()> {
    let Stage::Certifying(closing) = &erasure.stage else { return Ok(()) };
    trim::remove_below(engine, &erasure.subject_ref, closing.floor).await?;
    engine.store.scrub().await?;
    let args = (erasure.id.clone(), closing.clone(), filed, engine.store.backup_days(Table::Subjects).await);
    engine
        .commit(op(erasure), args, |tx, (id, closing, filed, days)| Box::pin(sign(tx, id, closing, filed, *days)))
        .await?;
    if engine.settings.notice_hook.is_some() || erasure.keeps_email {
        engine.wake_workers();
    }
    Ok(())
}

/// What a consistent read still finds of the covered generations, beyond what is listed as retained.
async fn residue(tx: &Tx, erasure: &Erasure) -> Result<ResidueCheck> {
    let mut residue = ResidueCheck { records: 0, keys: 0, identifiers: 0 };
    let subject = tx.engine.store.settled_subject(&erasure.subject_ref).await?;
    for id in &erasure.generations {
        if let Some(generation) = subject.as_ref().and_then(|subject| subject.generation(id)) {
            residue.keys +=
                generation.keys.keys().filter(|purpose| !erasure.remaining.by_purpose.contains_key(*purpose)).count()
                    as u64;
            residue.identifiers += generation.lookups.len() as u64 + u64::from(generation.profile.is_some());
        }
        // Where records are retained, the pass that led here has looked at each.
        if erasure.remaining.by_purpose.is_empty() {
            for partition in Partition::both(&erasure.subject_ref, id) {
                residue.records += tx.engine.store.records_after(&partition, "", None, 100).await?.items.len() as u64;
            }
        }
    }
    Ok(residue)
}

async fn sign(
    tx: &mut Tx,
    id: &str,
    closing: &Closing,
    filed: &Option<String>,
    backup_days: Option<u32>,
) -> Result<()> {
    let mut request = load(tx, id).await?;
    let erasure = &mut request.body;
    if erasure.stage != Stage::Certifying(closing.clone()) {
        return Ok(());
    }
    erasure.unfiled_receipt.take_if(|receipt| Some(&*receipt) == filed.as_ref());
    let residue_check = residue(tx, erasure).await?;
    if residue_check != (ResidueCheck { records: 0, keys: 0, identifiers: 0 }) {
        if closing.is_final {
            return Err(Error::internal(format!(
                "rows came back after they were erased ({residue_check:?}): run `efface doctor --repair`"
            )));
        }
        erasure.stage = pass::fresh(tx, erasure);
        tx.save(&request);
        return Ok(());
    }
    let certificate = Certificate {
        version: 1,
        request_id: erasure.id.clone(),
        scope: tx.scope().into(),
        subject_ref: erasure.subject_ref.clone(),
        generations: erasure.generations.clone(),
        mode: erasure.ask.mode,
        reason: erasure.ask.reason,
        outcome: closing.outcome,
        is_final: closing.is_final,
        records: erasure.counts(),
        erased: erasure.purged.clone(),
        retained: erasure.retained(),
        targets: erasure.targets.clone(),
        residue_check,
        trail: closing.trail,
        audit_head: closing.head.clone(),
        received_at: erasure.ask.received_at,
        started_at: erasure.starts_at,
        completed_at: tx.now,
        deadline: erasure.deadline(),
        backups_unreadable_at: backup_days.map(|days| tx.now + i64::from(days) * DAY),
        backups_exclude: BACKUPS_EXCLUDE.map(str::to_owned).into(),
    };
    erasure.evidence = Some(Evidence {
        audit_head: closing.head.clone(),
        completed_at: tx.now,
        backups_unreadable_at: certificate.backups_unreadable_at,
        certificate: tx.engine.keys.sign(&certificate, tx.now),
    });
    erasure.phase =
        Some(if closing.outcome == Outcome::ErasedExceptRetained { Phase::Retained } else { Phase::Completed });
    (erasure.outcome, erasure.trouble, erasure.stage) = (Some(closing.outcome), None, Stage::Waiting);
    let mail = std::mem::take(&mut erasure.keeps_email).then(|| notices::erasure_letter(&certificate, erasure));
    notices::request_completed(tx, id, &RequestView::of_erasure(erasure, false, tx.now), mail);
    // A request that is not final looks once more, in case a hold was released while it was being signed.
    request.due_at = Some(tx.now);
    if closing.is_final {
        rest(tx, &mut request);
    }
    tx.save(&request);
    Ok(())
}
