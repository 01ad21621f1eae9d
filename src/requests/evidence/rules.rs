//! A scope's rules for an auditor: as they are now, as they were when the period began, and each change since.
//!
//! Who made a change, and why a hold was placed, are left out, since either can name someone.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde_json::{Value, json};

use crate::{
    audit,
    engine::Engine,
    model::{
        error::Result,
        evidence::{action::Action, event::Event},
        rules::Rules,
        time::{Millis, rfc3339},
    },
};

pub struct History {
    /// For each rule that had not been removed, its last change before the period.
    pub at_start: Vec<Value>,
    /// From the start of the period until now, since its requests may have been carried out after its end.
    pub changes: Vec<Value>,
}

/// What an event is about, and whether it ends that. None for an event that changes no rule.
fn rule_of(event: &Event) -> Option<(String, bool)> {
    let name = event.details.get("name").and_then(Value::as_str).unwrap_or_default();
    let action = event.event_type.parse().ok()?;
    let rule = match action {
        Action::PolicyStored | Action::PolicyRetired => format!("policy {}", event.purpose.as_deref()?),
        Action::HoldStored | Action::HoldReleased => format!("hold {name}"),
        Action::TargetStored | Action::TargetRemoved => format!("target {name}"),
        Action::InactivityPolicyStored | Action::InactivityPolicyRemoved => "inactivity policy".into(),
        _ => return None,
    };
    Some((rule, matches!(action, Action::HoldReleased | Action::TargetRemoved | Action::InactivityPolicyRemoved)))
}

pub async fn history(engine: &Engine, scope: &str, from: Millis) -> Result<History> {
    let (scope_ref, mut at_start, mut changes) = (engine.keys.scope_ref(scope), BTreeMap::new(), Vec::new());
    let mut rows = std::pin::pin!(audit::rows(engine, &scope_ref, 0, i64::MAX.unsigned_abs()));
    while let Some(row) = rows.try_next().await? {
        for (event, hash) in row.genuine()?.events() {
            let Some((rule, is_its_end)) = rule_of(&event) else { continue };
            let has_lapsed = event.details.get("until").and_then(Value::as_i64).is_some_and(|until| until <= from);
            let change = json!({
                "at": rfc3339(event.timestamp), "rule": rule, "event_type": event.event_type,
                "details": event.details, "seq": event.seq, "hash": hash,
            });
            if event.timestamp >= from {
                changes.push(change);
            } else if is_its_end || has_lapsed {
                at_start.remove(&rule);
            } else {
                at_start.insert(rule, change);
            }
        }
    }
    Ok(History { at_start: at_start.into_values().collect(), changes })
}

pub fn document(rules: &Rules, history: &History, now: Millis) -> Value {
    let policies = rules.policies.values();
    let policies =
        policies.map(|policy| json!({ "purpose": policy.purpose, "terms": policy.terms, "retired": policy.retired }));
    let holds = rules.holds.values().filter(|hold| hold.in_force(now)).map(|hold| {
        json!({ "name": hold.name, "subject_ref": hold.subject_ref, "purposes": hold.purposes, "until": hold.until })
    });
    let targets = rules.targets.values().map(|target| {
        let tables = target.has_tables().then(|| Vec::from_iter(target.tables().iter().map(|table| &table.name)));
        json!({ "name": target.name, "kind": target.kind.name(), "purposes": target.purposes, "tables": tables })
    });
    json!({
        "now": {
            "policies": Vec::from_iter(policies), "holds": Vec::from_iter(holds), "targets": Vec::from_iter(targets),
            "inactivity": rules.inactivity.as_ref().map(|rule| rule.terms),
        },
        "at_start": history.at_start,
        "changes": history.changes,
    })
}
