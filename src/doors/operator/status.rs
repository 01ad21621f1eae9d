//! Making a status that is the same whenever the facts are, so that a settled resource is never written.

use serde_json::{Value, json};

use super::{Object, Reconciled, resources::StatusCondition};
use crate::model::{
    request::condition::{Condition, ConditionKind, Truth},
    text::clip,
    time::{Millis, rfc3339},
};

pub fn conditions(status: &Value) -> Vec<StatusCondition> {
    serde_json::from_value(status["conditions"].clone()).unwrap_or_default()
}

pub fn is_ready(object: &Object) -> bool {
    let ready = |old: &StatusCondition| {
        old.kind == ConditionKind::Ready && old.status == Truth::True && old.observed_generation == object.generation
    };
    conditions(&object.status).iter().any(ready)
}

/// The API server drops nulls, and a status with any would never compare equal.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

pub fn next(object: &Object, reconciled: &Reconciled, now: Millis) -> Option<Value> {
    let (mut new, old) = (reconciled.conditions.clone()?, conditions(&object.status));
    if reconciled.fields.is_none() {
        let complete = old.iter().filter(|old| matches!(old.kind, ConditionKind::Complete | ConditionKind::Erased));
        new.extend(complete.map(|old| Condition {
            kind: old.kind,
            status: old.status,
            reason: old.reason,
            message: old.message.clone(),
        }));
    }
    let stamp = |Condition { kind, status, reason, message }| {
        let since =
            old.iter().find(|old| old.kind == kind && old.status == status).map(|old| old.last_transition_time.clone());
        let (message, last_transition_time) = (clip(&message, 1000).into(), since.unwrap_or_else(|| rfc3339(now)));
        StatusCondition { kind, status, reason, message, observed_generation: object.generation, last_transition_time }
    };
    let mut status = Some(reconciled.fields.as_ref().unwrap_or(&object.status).clone())
        .filter(Value::is_object)
        .unwrap_or(json!({}));
    status["conditions"] = json!(new.into_iter().map(stamp).collect::<Vec<_>>());
    status["observedGeneration"] = object.generation.into();
    drop_nulls(&mut status);
    Some(status)
}

/// What is worth an Event or a log line: the new Ready condition if its reason changed, and whether it is a stall.
pub fn news(old: &Value, new: &Value) -> Option<(StatusCondition, bool)> {
    let ready = |status| conditions(status).into_iter().find(|condition| condition.kind == ConditionKind::Ready);
    let stalled = conditions(new).iter().any(|condition| condition.kind == ConditionKind::Stalled);
    let is_news = |new: &StatusCondition| {
        ready(old).is_none_or(|old| old.reason != new.reason || stalled && old.message != new.message)
    };
    ready(new).filter(is_news).map(|ready| (ready, stalled))
}
