//! The last look, and the signature.

use super::{
    document::{find, load, op, rest, save},
    lives, names, notebook, receipts, timestamp,
    view::RequestView,
    withdrawal,
};
use crate::{
    audit::{
        old_tables::{self, Tables},
        trim,
    },
    engine::{Engine, Tx},
    model::{
        error::{Error, Result},
        evidence::{Certificate, ResidueCheck},
        person::record::Partition,
        request::{
            erasure::Erasure,
            life_cycle::{Closing, Move},
        },
        time::{DAY, Millis},
        words::{self, letters::Facts, status::Since},
    },
    requests::notices::{self, Completed, Letter},
};

const NO_RESIDUE: ResidueCheck = ResidueCheck { records: 0, keys: 0, identifiers: 0 };

/// `filed` is the receipt that has just been written outside the store, if one was still to be.
pub(super) async fn certify(
    engine: &Engine,
    erasure: &Erasure,
    closing: &Closing,
    filed: Option<String>,
) -> Result<()> {
    trim::remove_below(engine, &erasure.subject_ref, closing.floor).await?;
    if closing.is_final {
        if erasure.is_whole() {
            names::forget_in_other_requests(engine, erasure).await?;
        }
        notebook::destroy_leftovers(engine, erasure).await?;
    }
    engine.store.scrub().await?;
    let (residue, tables) = futures::try_join!(residue(engine, erasure), old_tables::known(engine))?;
    let backups = Backups { days: engine.store.days_that_keys_can_be_restored().await, tables };
    // Another worker may have signed long ago, and its filed certificate must not be replaced.
    let current = find(engine, &erasure.caller.scope, &erasure.id).await?;
    let Some(erasure) = current.filter(|current| current.state().closing() == Some(closing)) else { return Ok(()) };

    let mut signed = None;
    if residue == NO_RESIDUE {
        let certificate = claims(engine, &erasure, closing, &backups);
        let jws = engine.keys.sign(&certificate, certificate.completed_at);
        // It is filed first, so that none is ever shown which a replay would not find.
        receipts::file_markers(engine, &erasure).await?;
        receipts::file_particulars(engine, &erasure).await?;
        receipts::file_certificate(engine, &certificate, &jws).await?;
        signed = Some((certificate, jws));
    } else if closing.is_final {
        return Err(Error::internal(format!(
            "rows came back after they were erased ({residue:?}): run `efface doctor --repair`"
        )));
    }
    let looked = LastLook { request: erasure.id.clone(), closing: closing.clone(), filed, signed };
    engine.commit(op(&erasure), looked, |tx, looked| Box::pin(record(tx, looked))).await?;
    if engine.settings.notice_hook.is_some() || engine.settings.timestamp_url.is_some() || erasure.keeps_address {
        engine.wake_workers();
    }
    Ok(())
}

/// What a consistent read still finds of the covered generations, beyond what is listed as retained.
async fn residue(engine: &Engine, erasure: &Erasure) -> Result<ResidueCheck> {
    let (mut residue, retained) = (NO_RESIDUE, &erasure.records.remaining.by_purpose);
    let subject = engine.store.settled_subject(&erasure.subject_ref).await?;
    for id in &erasure.generations {
        if let Some(generation) = subject.as_ref().and_then(|subject| subject.generation(id))
            && erasure.is_whole()
        {
            residue.keys += generation.keys.keys().filter(|purpose| !retained.contains_key(*purpose)).count() as u64;
            residue.identifiers += generation.lookups.len() as u64 + u64::from(generation.profile.is_some());
        }
        // Where records are retained, the pass that led here has looked at each.
        if retained.is_empty() {
            for partition in Partition::both(&erasure.subject_ref, id) {
                residue.records += withdrawal::records_left(engine, erasure, &partition).await?;
            }
        }
    }
    Ok(residue)
}

/// Where a destroyed key can still be had from.
struct Backups {
    /// The recovery window of `subjects`.
    days: Option<u32>,
    tables: Tables,
}

impl Backups {
    fn unreadable_at(&self, erasure: &Erasure, now: Millis) -> Option<Millis> {
        Some(self.tables.backups_end_at()?.max(now + i64::from(self.days?) * DAY)).filter(|_| !erasure.shares_a_key)
    }

    fn exclude(&self, erasure: &Erasure) -> Vec<String> {
        let [subjects, records, targets] = words::certificate::BACKUPS_EXCLUDE;
        let records = if erasure.shares_a_key { words::certificate::SHARED_KEY } else { records };
        let old_tables = (!self.tables.standing.is_empty()).then_some(words::certificate::OLD_TABLES);
        [subjects, records, targets].into_iter().chain(old_tables).map(str::to_owned).collect()
    }
}

fn claims(engine: &Engine, erasure: &Erasure, closing: &Closing, backups: &Backups) -> Certificate {
    let now = engine.now().max(erasure.closed_at.unwrap_or(0));
    Certificate {
        version: 1,
        request_id: erasure.id.clone(),
        scope: erasure.caller.scope.clone(),
        subject_ref: erasure.subject_ref.clone(),
        generations: erasure.generations.clone(),
        mode: erasure.options.mode,
        reason: erasure.options.reason,
        purposes: erasure.options.purposes.clone(),
        accepted_at: receipts::accepted_at(erasure).filter(|_| !erasure.is_whole()),
        inactivity: erasure.options.inactivity,
        outcome: closing.outcome,
        is_final: closing.is_final,
        records: erasure.counts(),
        erased: erasure.records.purged.clone(),
        profile: erasure.profile,
        retained: erasure.retained(),
        keyed_hashes: if erasure.is_whole() {
            words::certificate::KEYED_HASHES
        } else {
            words::certificate::NAMES_STAY
        }
        .into(),
        targets: erasure.shown_targets(),
        residue_check: NO_RESIDUE,
        trail: closing.trail,
        audit_head: closing.head.clone(),
        received_at: erasure.options.received_at,
        started_at: erasure.starts_at,
        completed_at: now,
        deadline: erasure.deadline(),
        backups_unreadable_at: backups.unreadable_at(erasure, now),
        backups_exclude: backups.exclude(erasure),
    }
}

struct LastLook {
    request: String,
    closing: Closing,
    filed: Option<String>,
    /// None if something was found, so that there has to be another pass.
    signed: Option<(Certificate, String)>,
}

async fn record(tx: &mut Tx, looked: &LastLook) -> Result<()> {
    let mut request = load(tx, &looked.request).await?;
    let erasure = &mut request.body;
    if erasure.state().closing() != Some(&looked.closing) {
        return Ok(());
    }
    erasure.unfiled_receipt.take_if(|receipt| Some(&*receipt) == looked.filed.as_ref());
    erasure.trouble = None;
    // A request that is not final looks once more, in case a hold was released while it was being signed.
    request.due_at = Some(tx.now);
    match &looked.signed {
        Some((certificate, jws)) => publish(tx, erasure, certificate, jws)?,
        None => erasure.take(Move::Continue(lives::new_pass(tx, erasure)))?,
    }
    if erasure.is_finished() {
        rest(tx, &mut request);
    }
    save(tx, &mut request);
    Ok(())
}

fn publish(tx: &mut Tx, erasure: &mut Erasure, certificate: &Certificate, jws: &str) -> Result<()> {
    erasure.take(Move::Sign)?;
    erasure.outcome = Some(certificate.outcome);
    let earlier = erasure.evidence.replace(certificate.evidence(jws));
    erasure.first_evidence = erasure.first_evidence.take().or(earlier);
    timestamp::queue(tx, erasure);
    // The notice takes the address over, and destroys it once the mail is sent.
    let letter = std::mem::take(&mut erasure.keeps_address).then(|| {
        let facts =
            Facts::new(&tx.engine.settings.sender, &tx.rules, erasure.entry(), None).only_for(&certificate.purposes);
        let letter = words::letters::of_certificate(&facts, certificate, jws);
        Letter { subject: letter.subject.clone(), text: letter.text(), certificate: Some(jws.into()) }
    });
    let view = RequestView::of_erasure(erasure, Since::StillErased, tx.now);
    let completed = if erasure.is_whole() { Completed::Request } else { Completed::Purposes };
    notices::request_completed(tx, &erasure.id, completed, &view, letter);
    Ok(())
}
