//! Accepting a request: the one commit that fences the subject, whatever its size.

use serde_json::json;

use super::{Request, RequestOf, load, log, pass, profile_secret, receipts, rest, target_calls};
use crate::{
    engine::{Engine, Op, Tx},
    keys::ulid,
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::{Receipt, ReceiptState},
        names::{SubjectRef, check_subject_id},
        request::{Ask, Erasure, Mode, Phase, Stage, Stall},
        subject::{Claim, Life, Profile},
        target::TargetOutcome,
        time::{DAY, SECOND},
    },
    notices,
    store::{control::Doc, subjects::keep_secret},
};

const MOST_CLAIMS: usize = 32;

/// What a door asks for.
#[derive(Debug, Clone)]
pub struct Order {
    /// The same id again gives the same request.
    pub id: String,
    pub subject_ref: SubjectRef,
    /// What the asker knows the subject by. Targets need it if Efface does not know them.
    pub known_as: Option<Profile>,
    pub ask: Ask,
    pub email: Option<String>,
}

impl Order {
    pub fn new(engine: &Engine, subject_ref: SubjectRef, mode: Mode) -> Self {
        let ask = Ask { mode, received_at: engine.now(), ..Ask::default() };
        Self { id: ulid(engine.now()).to_string(), subject_ref, known_as: None, ask, email: None }
    }
}

fn check(engine: &Engine, order: &Order) -> Result<()> {
    if order.ask.received_at > engine.now() + DAY {
        return Err(Error::invalid("the time at which the request was received is in the future"));
    }
    if order.ask.grace.is_some_and(|grace| grace.after(0) > 366 * DAY) {
        return Err(Error::invalid("a grace period is at most a year"));
    }
    order.email.as_deref().map_or(Ok(()), notices::check_address)
}

pub async fn start(engine: &Engine, caller: &Caller, order: Order) -> Result<Erasure> {
    check(engine, &order)?;
    let op = Op::on(caller, &order.subject_ref).audited("DELETE_SUBJECT_REQUESTED", "DELETE_SUBJECT_FAILURE").alone();
    let started = engine.commit(op, order, |tx, order| {
        Box::pin(async move {
            match tx.engine.doc::<Erasure>(tx.scope(), &order.id).await? {
                Some(request) => Ok(request.body),
                None => create(tx, order).await,
            }
        })
    });
    acknowledge(engine, started.await?).await
}

/// `DELETE`: joins a request that is doing the same, and needs a subject that exists.
pub async fn erase_now(engine: &Engine, caller: &Caller, subject_id: &str, mode: Option<Mode>) -> Result<Erasure> {
    check_subject_id(subject_id)?;
    let order = Order::new(engine, engine.keys.subject_ref(&caller.scope, subject_id), engine.settings.mode(mode)?);
    let op = Op::on(caller, &order.subject_ref).audited("DELETE_SUBJECT_REQUESTED", "DELETE_SUBJECT_FAILURE").alone();
    let started = engine.commit(op, order, |tx, order| {
        Box::pin(async move {
            let Some(generation) = tx.subject.as_ref().and_then(|subject| subject.current()) else {
                return tx.done("DELETE_SUBJECT_NO_SUBJECT", json!({})).map(|()| None);
            };
            let Some(claim) = generation.claims.iter().find(|claim| claim.immediate && claim.mode == order.ask.mode)
            else {
                let ask = Ask { received_at: tx.now, ..order.ask.clone() };
                return create(tx, &Order { ask, ..order.clone() }).await.map(Some);
            };
            let erasure = load(tx, &claim.request).await?.body;
            log(tx, &erasure, "DELETE_SUBJECT_REQUESTED", json!({ "mode": order.ask.mode, "repeated": true }))?;
            Ok(Some(erasure))
        })
    });
    acknowledge(engine, started.await?.ok_or_else(crate::records::no_subject)?).await
}

pub(super) async fn acknowledge(engine: &Engine, erasure: Erasure) -> Result<Erasure> {
    if let Err(error) = receipts::file(engine, &erasure).await {
        tracing::warn!(request = erasure.id, %error, "cannot file a receipt yet");
    }
    engine.wake_workers();
    Ok(erasure)
}

fn blank(tx: &Tx, order: &Order) -> Request {
    let erasure = Erasure {
        id: order.id.clone(),
        caller: tx.caller().clone(),
        subject_ref: order.subject_ref.clone(),
        ask: order.ask.clone(),
        created_at: tx.now,
        generations: tx.generations().iter().map(|generation| generation.id.clone()).collect(),
        already_erased: false,
        starts_at: tx.now,
        stage: Stage::Accepted,
        phase: None,
        stall: None,
        receipt: None,
        unfiled_receipt: None,
        purged: Default::default(),
        remaining: Default::default(),
        marked: 0,
        also_retained: vec![],
        targets: vec![],
        closed_at: None,
        outcome: None,
        evidence: None,
        keeps_profile: false,
        keeps_email: false,
        warnings: vec![],
        trouble: None,
    };
    Doc::new(tx.scope(), &order.id, erasure).due(tx.now)
}

fn store_new(tx: &mut Tx, request: Request) -> Erasure {
    tx.write(Doc::new(request.body.subject_ref.as_str(), &request.body.id, RequestOf).overwrite(&tx.engine.keys));
    tx.save(&request);
    request.body
}

async fn create(tx: &mut Tx, order: &Order) -> Result<Erasure> {
    let mut request = blank(tx, order);
    // A resource's times are in whole seconds.
    let came_back = |created_at| order.ask.received_at + SECOND <= created_at;
    if tx.generations().last().is_some_and(|last| last.returned && came_back(last.created_at)) {
        request.body.generations.clear();
        request.body.stall = Some(Stall::SubjectRecreated);
        rest(tx, &mut request);
        tx.done("DELETE_SUBJECT_FAILURE", json!({ "request": order.id, "code": Stall::SubjectRecreated }))?;
        return Ok(store_new(tx, request));
    }
    if let Some(email) = &order.email {
        request.body.keeps_email = notices::keep_address(tx, &order.id, email);
        request.body.warnings.extend((!request.body.keeps_email).then(|| notices::NO_MAIL.to_owned()));
    }
    let given = order.known_as.iter().flat_map(|profile| &profile.identifiers);
    request.body.warnings.extend(given.filter(|_| tx.subject.is_none()).map(|identifier| {
        format!(
            "No subject has this `{}`. An erasure removes identifiers, so what an earlier one kept is found only by subject id.",
            identifier.kind
        )
    }));
    accept(tx, &mut request, order.known_as.clone()).await?;
    Ok(store_new(tx, request))
}

/// Starts a preview, or fences the generations that the request covers.
pub(super) async fn accept(tx: &mut Tx, request: &mut Request, known_as: Option<Profile>) -> Result<()> {
    request.due_at = Some(tx.now);
    let erasure = &mut request.body;
    erasure.generations.retain(|id| tx.generation(id).is_some());
    erasure.already_erased = erasure.generations.is_empty() && tx.state.erased;
    erasure.starts_at = erasure.ask.grace.map_or(tx.now, |grace| grace.after(tx.now));
    (erasure.remaining, erasure.stall, erasure.phase) = (Default::default(), None, None);
    let mut targets: Vec<_> = tx.rules.targets.values().collect();
    targets.sort_by_key(|target| (target.order, &target.name));
    erasure.targets = targets.iter().map(|target| TargetOutcome::pending(&target.name)).collect();

    let event = if erasure.ask.preview { "ERASURE_PREVIEW_REQUESTED" } else { "DELETE_SUBJECT_REQUESTED" };
    log(
        tx,
        erasure,
        event,
        json!({ "mode": erasure.ask.mode, "reason": erasure.ask.reason, "starts_at": erasure.starts_at }),
    )?;
    if erasure.generations.is_empty()
        && erasure.targets.is_empty()
        && !erasure.already_erased
        && !erasure.ask.allow_missing
    {
        return stall_unknown(tx, request);
    }
    // A preview reads a known subject's profile from their own row, so that no copy outlives another erasure.
    let stored = target_calls::stored_profile(tx.subject.as_ref(), erasure, &tx.engine)?;
    let profile = if erasure.ask.preview && stored.is_some() { None } else { stored.or(known_as) };
    if let Some(profile) = profile.filter(|_| !erasure.targets.is_empty()) {
        tx.write(keep_secret(&tx.engine.keys, &profile_secret(&erasure.id), &profile));
        erasure.keeps_profile = true;
    }
    if erasure.ask.preview {
        erasure.stage = pass::fresh(tx, erasure);
        target_calls::queue(tx, erasure);
        return Ok(());
    }
    fence(tx, erasure)?;
    super::amend::waive(tx, erasure)?;
    if erasure.starts_at > tx.now {
        erasure.stage = Stage::Accepted;
        receipts::issue(tx, erasure, ReceiptState::Accepted);
        return Ok(());
    }
    begin(tx, erasure)
}

pub(super) fn stall_unknown(tx: &mut Tx, request: &mut Request) -> Result<()> {
    (request.body.stall, request.body.phase) = (Some(Stall::SubjectNotFound), None);
    rest(tx, request);
    log(tx, &request.body, "DELETE_SUBJECT_NO_SUBJECT", json!({}))
}

fn fence(tx: &mut Tx, erasure: &mut Erasure) -> Result<()> {
    let immediate = erasure.starts_at <= tx.now;
    let claim = Claim { request: erasure.id.clone(), mode: erasure.ask.mode, requested_at: tx.now, immediate };
    for id in &erasure.generations {
        let Some(generation) = tx.generation_mut(id) else { continue };
        generation.claims.retain(|known| known.request != claim.request);
        if generation.claims.len() >= MOST_CLAIMS {
            return Err(
                Code::ErasureInProgress.because(format!("{MOST_CLAIMS} requests are already erasing this subject"))
            );
        }
        generation.claims.push(claim.clone());
        generation.life = generation.life.max(Life::Fenced);
    }
    erasure.phase = Some(Phase::Suppressed);
    Ok(())
}

/// Passes the point of cancelling.
pub(super) fn begin(tx: &mut Tx, erasure: &mut Erasure) -> Result<()> {
    for id in &erasure.generations {
        if let Some(generation) = tx.generation_mut(id) {
            generation.life = generation.life.max(Life::Erasing);
        }
    }
    receipts::issue(tx, erasure, ReceiptState::Binding);
    target_calls::queue(tx, erasure);
    erasure.stage = pass::fresh(tx, erasure);
    Ok(())
}

/// Erases again what a receipt covers and the store still has. None if there was nothing to do.
pub async fn reopen(engine: &Engine, caller: &Caller, receipt: Receipt) -> Result<Option<Erasure>> {
    let op = Op::on(caller, &receipt.subject_ref).repair();
    let reopened = engine.commit(op, receipt, |tx, receipt| Box::pin(reopen_in(tx, receipt))).await?;
    engine.wake_workers();
    Ok(reopened)
}

async fn reopen_in(tx: &mut Tx, receipt: &Receipt) -> Result<Option<Erasure>> {
    let known = tx.engine.settled_doc::<Erasure>(tx.scope(), &receipt.request_id).await?;
    if known.as_ref().is_some_and(|known| known.body.phase == Some(Phase::Cancelled) || receipt.generations.is_empty())
    {
        return Ok(None);
    }
    let present = || receipt.generations.iter().filter_map(|id| tx.generation(id));
    let binding = receipt.state == ReceiptState::Binding;
    let under_way = known.as_ref().is_some_and(|known| {
        let erasure = &known.body;
        let begun =
            !erasure.ask.preview && erasure.stage != Stage::Idle && !(binding && erasure.stage == Stage::Accepted);
        begun && present().all(|generation| generation.claims.iter().any(|claim| claim.request == erasure.id))
    });
    let in_step = tx.subject.as_ref().map_or(0, |subject| subject.version) == tx.state.subject;
    // A generation that another request keeps open has already been dealt with.
    let nothing_left = known.as_ref().is_some_and(|known| known.body.is_finished())
        && present().all(|found| found.life == Life::Closed);
    if in_step && (under_way || nothing_left) {
        return Ok(None);
    }
    // Whether it was cancelled after the backup cannot be known, so it can be cancelled afresh.
    let grace =
        (!binding).then(|| format!("{}s", (receipt.starts_at - receipt.accepted_at) / SECOND).parse().ok()).flatten();
    let Receipt { mode, reason, received_at, .. } = *receipt;
    let ask =
        Ask { mode, reason, received_at, grace, allow_missing: !receipt.generations.is_empty(), ..Ask::default() };
    let order = Order {
        id: receipt.request_id.clone(),
        subject_ref: receipt.subject_ref.clone(),
        known_as: None,
        ask,
        email: None,
    };
    let mut request = Doc { version: known.as_ref().map_or(0, |known| known.version), ..blank(tx, &order) };
    request.body.generations.clone_from(&receipt.generations);
    request.body.keeps_email = known.is_some_and(|known| known.body.keeps_email);
    tx.state.erased |= binding && !receipt.generations.is_empty() && tx.subject.is_none();
    log(tx, &request.body, "ERASURE_REPLAYED", json!({}))?;
    accept(tx, &mut request, None).await?;
    Ok(Some(store_new(tx, request)))
}
