//! Holding the stores and the certificates against the model.

use serde_json::{Value, json};

use super::{
    TARGETS,
    model::{Person, Policy, purge_time},
};
use crate::tests::{
    services::Row,
    world::{SCOPE, World},
};

/// All that has gone was allowed to, and all else can be read. `was_held` is for the whole of the step.
pub async fn check_person(world: &World, person: &mut Person, policy: Policy, was_held: bool) {
    let (stored, now) = (world.record_keys(), world.now());
    for record in Vec::from_iter(person.records.extract_if(.., |record| !stored.contains(&record.key))) {
        let mut withdrawals = person.withdrawals.iter().filter(|withdrawal| withdrawal.covers(&record));
        person.has_ended |= !withdrawals.any(|withdrawal| purge_time(&record, withdrawal.starts_at) <= now);
        let is_due = !person.has_ended || purge_time(&record, person.erased_from(policy)) <= now;
        let was_withdrawn = person.has_withdrawn(&record) && person.erased_from(policy) <= now;
        assert!(!was_held && (is_due || was_withdrawn), "{record:?} of {person:?} went early, at {now}");
    }
    for (target, purpose) in TARGETS {
        let destructions = world.services.with(target, |service| {
            let is_theirs = |row: &Row| row.subject_id.as_ref() == Some(&person.id);
            service.destructions.extract_if(.., |destruction| destruction.rows.iter().any(is_theirs)).count()
        });
        let is_withdrawn = purpose.is_some_and(|purpose| person.is_withdrawing(purpose, now));
        let is_idle = policy.includes_targets && person.erased_from(policy) <= now;
        assert!(destructions == 0 || !was_held && (is_withdrawn || is_idle), "{person:?} lost a row in {target}");
        person.has_ended |= destructions > 0 && !is_withdrawn;
    }

    let is_shown = world.shows(&person.id).await;
    assert!(is_shown || person.is_forgotten || person.idle_from() <= now, "{person:?} is hidden at {now}");
    assert!(!(is_shown && person.has_ended), "{person:?} is back");
    for record in &person.records {
        let (_, read) = world.send(&format!("GET /subjects/{}/records/{}", person.id, record.key), json!({})).await;
        let expected = (is_shown && !person.has_withdrawn(record)).then_some(record.value);
        assert_eq!(read["value"].as_i64(), expected, "{record:?} of {person:?}: {read}");
    }
}

pub fn check_certificate(world: &World, people: &mut [Person], policy: Policy, certificate: &Value) {
    let is_about =
        |person: &&mut Person| certificate["subject_ref"] == json!(world.engine.keys.subject_ref(SCOPE, &person.id));
    let person = people.iter_mut().find(is_about).unwrap();
    let about = format!("{certificate}\n{person:?}");
    let withdrawal = person.withdrawals.iter().find(|withdrawal| certificate["request_id"] == withdrawal.request);
    assert_eq!(withdrawal.is_none(), certificate["inactivity"].is_object(), "{about}");
    let starts_at = withdrawal.map_or(person.erased_from(policy), |withdrawal| withdrawal.starts_at);
    assert!(starts_at <= world.now(), "certified too soon: {about}");

    let is_covered = |record: &_| withdrawal.is_none_or(|withdrawal| withdrawal.covers(record));
    for record in person.records.iter().filter(|record| is_covered(record)) {
        let mut retained = certificate["retained"].as_array().unwrap().iter();
        assert!(retained.any(|kept| kept["purpose"] == record.purpose), "{record:?} is left, and not listed: {about}");
    }

    for (target, purpose) in TARGETS {
        let shown = certificate["targets"].as_array().unwrap().iter().find(|shown| shown["name"] == target);
        let expected: &[&str] = match (withdrawal, purpose) {
            (Some(withdrawal), Some(purpose)) if !withdrawal.purposes.contains(&purpose) => &["unlisted"],
            (Some(_), None) => &["Skipped"],
            (None, _) if !policy.includes_targets => &["Skipped"],
            _ => &["Erased", "Refused"],
        };
        let state = shown.map_or("unlisted", |shown| shown["state"].as_str().unwrap());
        let is_nameless = state == "Skipped" && (person.is_forgotten || person.erased_from(policy) <= world.now());
        assert!(expected.contains(&state) || is_nameless, "{target} is {state}: {about}");
        let has_a_row = world
            .services
            .with(target, |service| service.rows.iter().any(|row| row.subject_id.as_ref() == Some(&person.id)));
        assert!(state != "Erased" || !has_a_row, "{target} has a row: {about}");
        assert!(state != "Skipped" || certificate["outcome"] == "Partial", "{about}");
    }
    person.has_ended |= withdrawal.is_none();
}
