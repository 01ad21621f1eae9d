//! Reconciling an `ErasureRequest`. Kubernetes and the store repair each other: a lost status comes back from the
//! store, and a restored store is erased again from the receipt in the status.

use std::time::Duration;

use super::{
    Object, Reconciler, SOON, Verdict,
    resources::erasure::{ErasureRequestSpec, ErasureRequestStatus},
};
use crate::{
    erasure::{self, Amendment, Condition, RequestView},
    model::{
        error::{Code, Result},
        evidence::Receipt,
        request::Erasure,
    },
    requests::PATIENCE,
    restore,
};

fn stalled(reason: &str, message: &str) -> Verdict {
    Verdict::only(Condition::stalled(reason, message), 60 * SOON)
}

impl Reconciler {
    pub(super) async fn erasure(&self, object: &Object) -> Result<Verdict> {
        let (engine, scope, caller) = (&self.engine, &object.scope, object.caller(&self.engine));
        let spec: ErasureRequestSpec = object.spec()?;
        let order = spec.order(engine, scope, &object.name, object.created_at)?;
        let (id, known_id) = (order.id.clone(), object.status["requestId"].as_str());
        if known_id.is_some_and(|known| known != id) {
            return Ok(stalled(
                "SpecChanged",
                "The subject or receivedAt was changed, and the change is not obeyed. Put it back, or make a new request.",
            ));
        }
        let mut found = erasure::find(engine, scope, &id).await?;
        if self.replay(object, &id, found.as_ref()).await? {
            found = erasure::find(engine, scope, &id).await?;
        }
        engine.check_running()?;
        if found.is_none() && known_id.is_some() && !order.ask.preview {
            return Ok(stalled(
                "RequestLost",
                "The store has lost this request, which had erased nothing. Delete the resource and apply it again.",
            ));
        }
        if found.as_ref().zip(spec.mode).is_some_and(|(found, mode)| found.ask.mode != mode) {
            return Ok(stalled(
                "SpecChanged",
                "This request was made in another mode. Put the mode back, or make a request with a new name.",
            ));
        }

        let starting =
            found.as_ref().is_none_or(|found| found.ask.preview && !order.ask.preview && !found.is_finished());
        if starting {
            engine.settings.mode(Some(order.ask.mode))?;
            // One sync may have brought a hold along with this request, in either order.
            if !self.has_waited(&format!("{id} {}", order.ask.preview), self.sync_wait) {
                return Ok(Verdict { conditions: None, fields: None, again_in: self.sync_wait });
            }
            match self.sync(scope).await {
                Err(error) if error.code == Code::ValidationFailed => {
                    return Ok(Verdict::only(
                        Condition::stalled("RulesInvalid", &format!("Not started, because {error}")),
                        2 * SOON,
                    ));
                }
                synced => synced?,
            }
        }
        let mut erasure = match found {
            Some(found) => found,
            None => erasure::start(engine, &caller, order).await?,
        };

        let too_late = erasure.check_cancellable(engine.now()).err().filter(|_| spec.cancel && !erasure.is_cancelled());
        let amendment = Amendment {
            confirm: !spec.preview && !spec.cancel && !erasure.is_finished(),
            cancel: spec.cancel && too_late.is_none() && !erasure.is_cancelled(),
            cancelled_by_receipt: false,
            allow_missing: spec.allow_missing,
            grace: Some(spec.grace_period),
            extension_reason: Some(spec.extension_reason),
            waive: spec.waive_targets,
        };
        if amendment.cancel || amendment.changes(&erasure) {
            erasure = erasure::amend(engine, &caller, &id, amendment).await?;
        }
        if starting {
            erasure = erasure::hurry(engine, scope, &id, PATIENCE).await?;
        }

        let mut view = RequestView::load(engine, &erasure).await?;
        let again_in = match view.condition("Reconciling").map(|condition| condition.reason.as_str()) {
            Some("TargetsPending" | "Retrying") => 2 * SOON,
            Some(_) => SOON,
            None if erasure.is_finished() => 600 * SOON,
            None if engine.now() - engine.stirred_at() < 5000 || erasure.is_at_work() => SOON,
            None => {
                let next = [view.cancellable_until, view.next_purge_at].into_iter().flatten().min();
                next.map_or(30 * SOON, |at| {
                    Duration::from_millis((at - engine.now()).clamp(1000, 30_000).unsigned_abs())
                })
            }
        };
        if let Some(refusal) = too_late {
            view.conditions.retain(|condition| !["Ready", "Reconciling"].contains(&condition.kind.as_str()));
            view.conditions.splice(0..0, Condition::stalled("TooLateToCancel", &refusal.message));
        }
        Ok(Verdict::new(std::mem::take(&mut view.conditions), ErasureRequestStatus::from(view), again_in))
    }

    /// True if the store had to be brought back in line with the receipt in the status.
    async fn replay(&self, object: &Object, id: &str, found: Option<&Erasure>) -> Result<bool> {
        let Some(jws) = object.status["receipt"].as_str() else { return Ok(false) };
        let receipt = self.engine.keys.jwks().verify::<Receipt>(jws).ok();
        let Some(receipt) = receipt.filter(|receipt| receipt.scope == object.scope && receipt.request_id == id) else {
            return Ok(false);
        };
        if found.is_some_and(|found| {
            found.receipt.as_deref() == Some(jws) && found.trouble.is_none() && !found.is_finished()
        }) {
            return Ok(false);
        }
        Ok(restore::replay(&self.engine, &object.caller(&self.engine).actor, &receipt).await?.is_some())
    }
}
