//! Taking a request up again from its receipt, in a store that was restored to before it ended.
//!
//! Efface's own records are erased again at once, since the receipt names their lives. A target knows no lives, and
//! the restored store cannot tell who has signed up since. So what a certificate shows done is left alone, and the
//! guard asks about any other target that still holds something.

use serde_json::json;

use super::{
    accept::accept,
    document::{Request, find, log, save, store_new},
    names, receipts, target_calls, withdrawal,
};
use crate::{
    engine::{Engine, Op, Tx, store::control::Doc},
    model::{
        caller::Caller,
        error::Result,
        evidence::{Certificate, Receipt, ReceiptState, action::Action},
        person::subject::{Generation, LifeStage, Profile, Subject},
        planner::identified::Known,
        request::{
            erasure::{Erasure, Options},
            life_cycle::{State, Wait},
        },
        target::{TargetState, target_state::TargetErasure},
        time::SECOND,
    },
    stored::certified_target,
};

/// What has outlived the restore besides the receipt, such as in a resource.
#[derive(Debug, Clone, Default)]
pub struct Surviving {
    /// A JWS. Without one, or if it is older, the filed certificate is used.
    pub certificate: Option<String>,
    pub given: Profile,
}

/// None if there was nothing to do.
pub async fn replay(
    engine: &Engine,
    caller: &Caller,
    receipt: Receipt,
    surviving: Surviving,
) -> Result<Option<Erasure>> {
    if find(engine, &receipt.scope, &receipt.request_id).await?.is_none_or(|known| known.evidence.is_none()) {
        receipts::put_markers_back(engine, &receipt).await?;
    }
    let op = Op::on(caller, &receipt.subject_ref).repair();
    let args = (receipt, surviving);
    let replayed =
        engine.commit(op, args, |tx, (receipt, surviving)| Box::pin(replay_in(tx, receipt, surviving))).await?;
    engine.wake_workers();
    Ok(replayed)
}

/// Whether a replay of this receipt would have to hide someone again, or cancel a request. It only reads.
pub async fn is_behind(engine: &Engine, receipt: &Receipt) -> Result<bool> {
    let known = find(engine, &receipt.scope, &receipt.request_id).await?;
    if receipt.state == ReceiptState::Cancelled {
        return Ok(known.is_some_and(|known| !known.is_finished()));
    }
    let Some(known) = known else { return Ok(true) };
    let subject = engine.store.settled_subject(&receipt.subject_ref).await?;
    Ok(!is_intact(subject.as_ref(), &known, receipt))
}

/// Whether the store has come as far as the receipt shows.
fn is_intact(subject: Option<&Subject>, known: &Erasure, receipt: &Receipt) -> bool {
    let every_life = |test: &dyn Fn(&Generation) -> bool| {
        receipt.generations.iter().filter_map(|id| subject?.generation(id)).all(test)
    };
    let is_fenced = |life: &Generation| match known.is_whole() {
        true => life.life >= LifeStage::Erasing || life.claims.iter().any(|claim| claim.request == known.id),
        false => withdrawal::is_in_step(life, known, receipt),
    };
    match known.state() {
        State::Cancelled => true,
        State::New | State::Counting(_) | State::Previewed => false,
        State::Stalled(_) => known.receipt.is_some(),
        State::GracePeriod => {
            receipt.state == ReceiptState::Accepted && receipt.starts_at <= known.starts_at && every_life(&is_fenced)
        }
        State::Erasing { .. } | State::Waiting(Wait::PurgesOrTargets) => every_life(&is_fenced),
        State::Waiting(Wait::Retention) | State::Certifying(_) | State::Finished if !known.is_whole() => {
            every_life(&is_fenced)
        }
        // A life that another request keeps open has already been dealt with.
        State::Waiting(Wait::Retention) | State::Certifying(_) | State::Finished => {
            every_life(&|life| life.life == LifeStage::Closed)
        }
    }
}

async fn newest_certificate(engine: &Engine, receipt: &Receipt, surviving: &Surviving) -> Option<Certificate> {
    let given = surviving.certificate.as_deref().and_then(|jws| receipts::certificate_for(engine, receipt, jws));
    let filed = receipts::filed_certificate(engine, receipt).await;
    given.into_iter().chain(filed).max_by_key(|certificate| certificate.completed_at)
}

async fn replay_in(tx: &mut Tx, receipt: &Receipt, surviving: &Surviving) -> Result<Option<Erasure>> {
    match tx.engine.settled_doc::<Erasure>(tx.scope(), &receipt.request_id).await? {
        Some(known) if is_intact(tx.subject.as_ref(), &known.body, receipt) => {
            catch_up(tx, known, receipt, surviving).await
        }
        known => make_again(tx, known, receipt, surviving).await.map(Some),
    }
}

/// For a request that was under way in the backup: it may have got further before the restore.
async fn catch_up(
    tx: &mut Tx,
    mut request: Request,
    receipt: &Receipt,
    surviving: &Surviving,
) -> Result<Option<Erasure>> {
    let erasure = &mut request.body;
    if !erasure.state().is_under_way() || !erasure.targets.iter().any(TargetErasure::is_unsettled) {
        return Ok(None);
    }
    let Some(certificate) = newest_certificate(&tx.engine, receipt, surviving).await else { return Ok(None) };
    let before = erasure.targets.clone();
    take_over_targets(erasure, &certificate);
    if erasure.targets == before {
        return Ok(None);
    }
    erasure.replayed_at = Some(tx.now);
    receipts::put_particulars_back(&tx.engine, receipt, erasure).await;
    log(tx, erasure, Action::ErasureReplayed, json!({}))?;
    target_calls::look_again(tx, &mut request)?;
    save(tx, &mut request);
    Ok(Some(request.body))
}

/// After going back to tables that an earlier restore had replaced, a subject's first life can be one that the request
/// never saw, though it is older. The request was for that life too.
fn life_it_could_not_see(tx: &Tx, receipt: &Receipt) -> Option<String> {
    let active = tx.subject.as_ref()?.active()?;
    let is_unseen = !receipt.generations.contains(&active.id) && active.created_at < receipt.accepted_at;
    (is_unseen && !active.returned).then(|| active.id.clone())
}

async fn make_again(tx: &mut Tx, known: Option<Request>, receipt: &Receipt, surviving: &Surviving) -> Result<Erasure> {
    let certificate = newest_certificate(&tx.engine, receipt, surviving).await;
    if certificate.as_ref().is_some_and(|certificate| certificate.is_final)
        && let Err(error) = receipts::set_certificate_aside(&tx.engine, receipt).await
    {
        tracing::warn!(request = receipt.request_id, %error, "cannot keep a copy of the earlier certificate");
    }
    let is_binding = receipt.state == ReceiptState::Binding;
    // Whether it was cancelled after the backup cannot be known, so its grace period starts afresh.
    let grace = format!("{}s", (receipt.starts_at - receipt.accepted_at) / SECOND).parse().ok().filter(|_| !is_binding);
    let allow_missing = !receipt.generations.is_empty() || certificate.is_some();
    let Receipt { mode, reason, received_at, inactivity, .. } = *receipt;
    let purposes = receipt.purposes.clone();
    let options = Options { mode, reason, received_at, grace, allow_missing, preview: false, purposes, inactivity };
    let mut erasure = Erasure::new(&receipt.request_id, tx.caller(), &receipt.subject_ref, options, tx.now);
    erasure.generations.clone_from(&receipt.generations);
    erasure.generations.extend(life_it_could_not_see(tx, receipt).filter(|_| known.is_none() && inactivity.is_none()));
    erasure.replayed_at = Some(tx.now);
    if is_binding || !erasure.is_whole() {
        // The new receipt takes the time of acceptance from this one. For purposes, that says which records are meant.
        erasure.receipt = Some(tx.engine.keys.sign(receipt, tx.now));
    }
    let version = known.as_ref().map_or(0, |known| known.version);
    if let Some(Doc { body: known, .. }) = known {
        erasure.options.allow_missing |= known.options.allow_missing;
        erasure.first_evidence = known.first_evidence.or(known.evidence);
        erasure.listed = known.listed;
        erasure.reference = known.reference;
        erasure.extension = known.extension;
        erasure.decisions = known.decisions;
        erasure.other_lives = known.other_lives;
        erasure.name_hashes = known.name_hashes;
        erasure.keeps_address = known.keeps_address;
    }
    receipts::put_particulars_back(&tx.engine, receipt, &mut erasure).await;
    erasure.name_hashes.extend(receipts::filed_hashes(&tx.engine, receipt).await);
    // The sealed names are in another table than the request, which may be from another moment.
    erasure.keeps_names = names::has_copy(&tx.engine, &erasure.id).await?;
    tx.state.erased |= is_binding && erasure.is_whole() && !receipt.generations.is_empty();
    log(tx, &erasure, Action::ErasureReplayed, json!({}))?;
    let mut request = Doc { version, ..Doc::new(tx.scope(), &receipt.request_id, erasure) };
    accept(tx, &mut request, &Known::by(surviving.given.clone())).await?;
    if let Some(certificate) = certificate.filter(|_| request.body.state().is_under_way()) {
        let is_queued = !request.body.targets.is_empty();
        take_over_targets(&mut request.body, &certificate);
        if !is_queued {
            target_calls::queue(tx, &request.body);
        }
    }
    Ok(store_new(tx, request))
}

/// A target that the certificate shows settled stays so. Each of its others is still one of the request's, even if
/// the restored store has not heard of it.
fn take_over_targets(erasure: &mut Erasure, certificate: &Certificate) {
    for certified in &certificate.targets {
        let own = erasure.targets.iter_mut().find(|target| target.name == certified.name);
        match own {
            // The names may be known now, and a look does no harm.
            Some(_) if certified.is_unsettled() || certified.state == TargetState::Skipped => {}
            Some(own) if own.is_unsettled() => *own = certified_target(certified),
            Some(_) => {}
            None => erasure.targets.push(certified_target(certified)),
        }
    }
}
