//! Reconciling an `ErasureRequest`. Kubernetes and the store repair each other: a lost status comes back from the
//! store, and a restored store is erased again from the receipt in the status.

use std::time::Duration;

use super::{
    Object, Reconciled, Reconciler, SOON,
    resources::erasure::{ErasureRequestSpec, ErasureRequestStatus},
    sync::LONGEST_SETTLING,
};
use crate::{
    engine::Engine,
    model::{
        error::Result,
        evidence::Receipt,
        request::{
            Evidence,
            condition::{Cause, Condition, ConditionKind},
            erasure::Erasure,
            extent,
        },
        time::MINUTE,
        words::status::{settling, unknown_target},
    },
    people::elsewhere,
    requests::{
        self, PATIENCE,
        erasure::{self, Amendment, NewRequest, RequestView, Surviving, TargetDecisions},
        restore,
    },
};

fn stalled(cause: Cause, message: &str) -> Reconciled {
    Reconciled::only(Condition::stalled(cause, message), 60 * SOON)
}

/// What a spec asks of a request that exists.
struct Edit {
    amendment: Amendment,
    /// The first thing in it that cannot be obeyed. The request goes on without it.
    refusal: Option<(Cause, String)>,
    /// For the status: the confirmations that the request has had, with those of `amendment`.
    confirmed: Vec<String>,
}

impl Reconciler {
    pub(super) async fn erasure(&self, object: &Object) -> Result<Reconciled> {
        let (engine, scope, caller) = (&self.engine, &object.scope, object.caller(&self.engine));
        let spec: ErasureRequestSpec = object.spec()?;
        let wanted = spec.request(engine, scope, &object.name, object.created_at).await?;
        let (id, known_id) = (&wanted.id, object.status["requestId"].as_str());
        if known_id.is_some_and(|known| known != id) {
            return Ok(stalled(
                Cause::SpecChanged,
                "The subject, purposes or receivedAt was changed, and the change is not obeyed. Put it back, or make a new request.",
            ));
        }
        let mut found = erasure::find(engine, scope, id).await?;
        if self.replay(object, &wanted, found.as_ref()).await? {
            found = erasure::find(engine, scope, id).await?;
        }
        engine.check_running()?;
        if found.is_none() && known_id.is_some() && !wanted.options.preview {
            return Ok(stalled(
                Cause::RequestLost,
                "The store has lost this request, which had erased nothing. Delete the resource and apply it again.",
            ));
        }
        if found.as_ref().zip(spec.mode).is_some_and(|(found, mode)| found.options.mode != mode) {
            return Ok(stalled(
                Cause::SpecChanged,
                "This request was made in another mode. Put the mode back, or make a request with a new name.",
            ));
        }

        let confirms = |found: &Erasure| found.options.preview && !wanted.options.preview && !found.is_finished();
        let starting = found.as_ref().is_none_or(confirms);
        if starting && let Some(not_yet) = self.wait_for_rules(scope, &wanted).await? {
            return Ok(not_yet);
        }
        let mut erasure = match found {
            Some(found) => found,
            None => {
                let named = elsewhere::resolve(engine, scope, &spec.checked()?.0, &wanted.targets.waive).await?;
                erasure::start(engine, &caller, NewRequest { whom: named.whom, given: named.names, ..wanted.clone() })
                    .await?
            }
        };
        let Edit { amendment, refusal, confirmed } = edit(engine, object, &spec, &wanted, &erasure).await?;
        if amendment.cancel || amendment.changes(engine, &erasure) {
            erasure = erasure::amend(engine, &caller, id, amendment).await?;
        }
        let settles_at = self.settled_at(scope).min(erasure.starts_at + LONGEST_SETTLING);
        // A small request is then done at once, and no status is written for its stages.
        let has_just_settled =
            erasure.is_at_work() && settles_at <= engine.now() && self.is_first_sight(&format!("settled {id}"));
        if starting || has_just_settled {
            erasure = erasure::work_on(engine, scope, id, PATIENCE).await?;
        }

        let mut view = requests::view(engine, &erasure).await?;
        let mut again_in = next_look(engine, &erasure, &view);
        let mut conditions = std::mem::take(&mut view.conditions);
        let settles_in = settles_at - engine.now();
        if settles_in > 0 {
            for erasing in conditions.iter_mut().filter(|condition| condition.reason == Cause::Erasing) {
                erasing.message = settling(&erasure);
                again_in = Duration::from_millis(settles_in.unsigned_abs()).clamp(SOON, 10 * SOON);
            }
        }
        if let Some((cause, message)) = refusal {
            let progress = [ConditionKind::Ready, ConditionKind::Reconciling, ConditionKind::Stalled];
            conditions.retain(|condition| !progress.contains(&condition.kind));
            conditions.splice(0..0, Condition::stalled(cause, &message));
        }
        let confirmed_targets = Some(confirmed).filter(|names| !names.is_empty());
        Ok(Reconciled::new(conditions, ErasureRequestStatus { confirmed_targets, ..view.into() }, again_in))
    }

    /// One sync may have brought a hold or a target along with this request, in either order. None once it can start.
    async fn wait_for_rules(&self, scope: &str, wanted: &NewRequest) -> Result<Option<Reconciled>> {
        let engine = &self.engine;
        engine.settings.mode(Some(wanted.options.mode))?;
        let request = format!("{} {}", wanted.id, wanted.options.preview);
        if !self.has_waited(&request, self.timing.start) {
            return Ok(Some(Reconciled { conditions: None, fields: None, again_in: self.timing.start }));
        }
        if let Some(why) = self.sync(scope).await?.obstacle_to_erasures() {
            let conditions = Condition::stalled(Cause::RulesInvalid, &format!("Not started, because {why}"));
            return Ok(Some(Reconciled::only(conditions, 2 * SOON)));
        }
        if let Err(error) = extent::check_are_known(&wanted.options.purposes, &*engine.rules(scope).await?) {
            let conditions = Condition::stalled(Cause::Invalid, &format!("Not started, because {error}"));
            return Ok(Some(Reconciled::only(conditions, 2 * SOON)));
        }
        // Someone whom Efface holds is hidden at once. Anyone else may be known only to a target that is still to come.
        let is_changing = engine.now() < self.settled_at(scope)
            && !self.has_waited(&request, Duration::from_millis(LONGEST_SETTLING as u64));
        if is_changing && !wanted.options.preview && engine.store.subject(&wanted.whom.subject_ref).await?.is_none() {
            let message = "It starts once this scope's resources have stopped changing.";
            return Ok(Some(Reconciled::only(Condition::reconciling(Cause::Settling, message), SOON)));
        }
        Ok(None)
    }

    /// True if the store had to be brought back in line with the receipt in the status.
    async fn replay(&self, object: &Object, wanted: &NewRequest, found: Option<&Erasure>) -> Result<bool> {
        let Some(jws) = object.status["receipt"].as_str() else { return Ok(false) };
        let receipt = self.engine.keys.jwks().verify::<Receipt>(jws).ok();
        let Some(receipt) = receipt.filter(|receipt| receipt.scope == object.scope && receipt.request_id == wanted.id)
        else {
            return Ok(false);
        };
        let certificate = object.status["evidence"]["certificate"].as_str();
        let is_in_line = |found: &Erasure| {
            let stored = found.evidence.as_ref().map(|evidence| evidence.certificate.as_str());
            found.receipt.as_deref() == Some(jws)
                && stored == certificate
                && found.trouble.is_none()
                && !found.is_finished()
        };
        if found.is_some_and(is_in_line) {
            return Ok(false);
        }
        let surviving = Surviving { certificate: certificate.map(str::to_owned), given: wanted.given.clone() };
        Ok(restore::replay(&self.engine, &object.caller(&self.engine).actor, &receipt, surviving).await?.is_some())
    }
}

async fn edit(
    engine: &Engine,
    object: &Object,
    spec: &ErasureRequestSpec,
    wanted: &NewRequest,
    erasure: &Erasure,
) -> Result<Edit> {
    let now = engine.now();
    let mut refusals = Vec::new();
    let mut cancel = spec.cancel && !erasure.is_cancelled();
    if cancel && let Err(error) = erasure::check_cancellable(erasure, now) {
        refusals.push((Cause::TooLateToCancel, error.message));
        cancel = false;
    }
    let mut grace = Some(spec.grace_period);
    if let Err(error) = erasure::check_grace_period(erasure, spec.grace_period, now) {
        refusals.push((Cause::SpecChanged, format!("The change of gracePeriod is not obeyed: {error}. Put it back.")));
        grace = None;
    }
    if !erasure.options.preview && spec.reason.is_some_and(|reason| reason != erasure.options.reason) {
        refusals
            .push((Cause::SpecChanged, "This request was accepted with another reason. Put the reason back.".into()));
    }

    let rules = engine.rules(&object.scope).await?;
    let is_known = |name: &String| erasure.may_have_target(name, &rules);
    let mut targets: TargetDecisions = wanted.targets.clone();
    if let Some(unknown) = targets.vouched_for().find(|name| !is_known(name)).filter(|_| !erasure.is_cancelled()) {
        refusals.push((Cause::Invalid, unknown_target(unknown)));
    }
    targets.confirm.retain(is_known);
    let withdrawn = wanted.targets.left_out_of(erasure);
    targets.attest.retain(|attested| is_known(&attested.name));
    if erasure.is_sealed() && targets.attest.iter().any(|attested| erasure.has_left_out(&attested.name)) {
        let message = "This request has ended, so attestTargets is not obeyed. Make a new request that attests it.";
        refusals.push((Cause::SpecChanged, message.into()));
    }
    let confirmed = targets.confirm.clone();
    let had: Vec<String> = serde_json::from_value(object.status["confirmedTargets"].clone()).unwrap_or_default();
    // With no status to go by, a confirmation that the request has is taken for this one.
    let has_status = object.status["requestId"].is_string();
    let is_new = |name: &String| !had.contains(name) && (has_status || !erasure.decisions.confirmed.contains_key(name));
    targets.confirm.retain(|name| is_new(name) || withdrawn.contains(name));

    let amendment = Amendment {
        confirm: !spec.preview && !spec.cancel && !erasure.is_finished(),
        cancel,
        cancelled_by_receipt: false,
        allow_missing: spec.allow_missing,
        grace,
        reason: spec.reason,
        reference: spec.reference.clone(),
        extension_reason: Some(spec.extension_reason.clone()),
        targets,
        withdrawn,
        given: wanted.given.clone(),
    };
    Ok(Edit { amendment, refusal: refusals.into_iter().next(), confirmed })
}

fn next_look(engine: &Engine, erasure: &Erasure, view: &RequestView) -> Duration {
    let is_fresh = |evidence: &Evidence| evidence.timestamp.is_none() && engine.now() < evidence.completed_at + MINUTE;
    let awaits_a_timestamp = engine.settings.timestamp_url.is_some() && erasure.evidence.as_ref().is_some_and(is_fresh);
    match view.cause(ConditionKind::Reconciling) {
        Some(Cause::TargetsPending | Cause::Retrying) => 2 * SOON,
        Some(_) => SOON,
        None if awaits_a_timestamp => 2 * SOON,
        None if erasure.is_finished() => 600 * SOON,
        None if engine.now() - engine.news_at() < 5000 || erasure.is_at_work() => SOON,
        // It may be answered through the API or the console.
        None if erasure.needs_a_person() => 5 * SOON,
        None => {
            let next = [view.cancellable_until, view.next_purge_at].into_iter().flatten().min();
            next.map_or(30 * SOON, |at| Duration::from_millis((at - engine.now()).clamp(1000, 30_000).unsigned_abs()))
        }
    }
}
