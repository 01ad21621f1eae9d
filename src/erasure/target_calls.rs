//! Calling a request's targets, one at a time and in order. One that fails is put off, and the others go on.

use std::collections::BTreeMap;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{forget_profile, load, log, op, profile_secret};
use crate::{
    engine::{
        Engine, Tx,
        jobs::{Job, retry_delay},
    },
    model::{
        error::Result,
        request::{Erasure, Stage},
        subject::{Profile, Subject},
        target::{TargetOutcome, TargetState},
        time::{DAY, MINUTE, Millis},
    },
    store::control::{Doc, DocKey, Document},
    targets::{self, Answer, Errand},
};

#[derive(Serialize, Deserialize)]
pub struct TargetCalls {
    request: String,
    preview: bool,
    /// For each target that has been put off: its attempts so far, and when the next is due.
    put_off: BTreeMap<String, (u32, Millis)>,
}

impl Document for TargetCalls {
    const KIND: &'static str = "outreach";
}

pub(super) fn key(scope: &str, id: &str, preview: bool) -> DocKey {
    DocKey::of::<TargetCalls>(scope, &format!("{id}{}", if preview { "#preview" } else { "" }))
}

pub(super) fn queue(tx: &mut Tx, erasure: &Erasure) {
    if !erasure.targets.is_empty() {
        let (key, preview) = (key(tx.scope(), &erasure.id, erasure.ask.preview), erasure.ask.preview);
        let body = TargetCalls { request: erasure.id.clone(), preview, put_off: BTreeMap::new() };
        tx.write(Doc { key, version: 0, due_at: Some(tx.now), body }.overwrite(&tx.engine.keys));
    }
}

pub(super) async fn wake(engine: &Engine, scope: &str, id: &str) -> Result<()> {
    while let Some(mut job) = engine.doc::<TargetCalls>(scope, id).await? {
        job.body.put_off.clear();
        if engine.save(&job.due(engine.now())).await? {
            break;
        }
    }
    Ok(())
}

pub(super) fn stored_profile(subject: Option<&Subject>, erasure: &Erasure, engine: &Engine) -> Result<Option<Profile>> {
    let Some(subject) = subject else { return Ok(None) };
    let newest =
        erasure.generations.iter().filter_map(|id| subject.generation(id)).rfind(|found| found.profile.is_some());
    newest.map_or(Ok(None), |generation| engine.keys.of(&subject.scope, &subject.subject_ref, generation).profile())
}

#[async_trait]
impl Job for TargetCalls {
    const PARALLEL: usize = 16;

    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        let Self { request, preview, put_off } = &mut job.body;
        // The job can be visible before the request's own change.
        let erasure = engine.settled_doc::<Erasure>(job.key.group(), request).await?.map(|doc| doc.body);
        let erasure = erasure.filter(|erasure| erasure.ask.preview == *preview && !erasure.is_finished());
        let open = |target: &&TargetOutcome| {
            if *preview { target.found.is_none() && target.message.is_empty() } else { target.is_unsettled() }
        };
        let due_at = |target: &TargetOutcome| put_off.get(&target.name).map_or(0, |(_, at)| *at);
        let next = erasure.iter().flat_map(|erasure| &erasure.targets).filter(open).min_by_key(|target| due_at(target));
        let (Some(erasure), Some(target)) = (&erasure, next) else {
            return engine.write(&[job.delete()]).await.map(drop);
        };
        if due_at(target) > engine.now() {
            let due = due_at(target);
            return engine.save(&job.due(due)).await.map(drop);
        }

        let (outcome, ask_again) = attempt(engine, erasure, target.clone()).await?;
        let progressed = outcome.state == TargetState::Pending && outcome.message.is_empty();
        if outcome.is_unsettled() && !progressed {
            let (attempts, at) = put_off.entry(outcome.name.clone()).or_default();
            *attempts += 1;
            *at = ask_again.unwrap_or(0).max(engine.now() + retry_delay(*attempts));
        }
        if outcome != *target {
            let args = (erasure.id.clone(), *preview, outcome);
            engine
                .commit(op(erasure), args, |tx, (id, preview, outcome)| Box::pin(record(tx, id, *preview, outcome)))
                .await?;
            engine.wake_workers();
        }
        engine.save(&job.due(engine.now())).await.map(drop)
    }
}

/// The target's new outcome, and the earliest time at which to ask it again.
async fn attempt(engine: &Engine, erasure: &Erasure, old: TargetOutcome) -> Result<(TargetOutcome, Option<Millis>)> {
    let (scope, now) = (&erasure.caller.scope, engine.now());
    let outcome = |state, message: &str| TargetOutcome {
        state,
        message: message.into(),
        until: None,
        held: false,
        ..old.clone()
    };
    let rules = engine.current_rules(scope).await?;
    let Some(target) = rules.targets.get(&old.name) else {
        return Ok((
            outcome(TargetState::Pending, "Its DataTarget was removed: apply it again, or waive it"),
            Some(now + DAY),
        ));
    };
    let subject = engine.store.settled_subject(&erasure.subject_ref).await?;
    if subject.iter().flat_map(|subject| subject.active()).any(|active| !erasure.generations.contains(&active.id)) {
        let message = "The subject has been created again, and this would erase their new data: erase the old by hand, and waive it";
        return Ok((outcome(TargetState::Pending, message), Some(now + DAY)));
    }
    let covers = |purposes: &std::collections::BTreeSet<String>| {
        purposes.is_empty() || target.purposes.is_empty() || !purposes.is_disjoint(&target.purposes)
    };
    let hold =
        rules.holds_on(&erasure.subject_ref, now).find(|hold| covers(&hold.purposes)).map(|hold| hold.protection());
    if let Some(hold) = hold.as_ref().filter(|_| !erasure.ask.preview) {
        let held = TargetOutcome { until: hold.until, held: true, ..outcome(TargetState::Refused, &hold.ground) };
        return Ok((held, Some(hold.until.unwrap_or(Millis::MAX).min(now + DAY))));
    }
    let profile = match engine.store.secret(&engine.keys, &profile_secret(&erasure.id)).await? {
        None => stored_profile(subject.as_ref(), erasure, engine)?,
        kept => kept,
    };
    let Some(profile) = profile.filter(|profile| targets::can_find(target, profile)) else {
        return Ok((
            outcome(TargetState::Skipped, "Not asked: it needs the subject id, which Efface does not hold"),
            None,
        ));
    };
    let errand = Errand {
        request_id: &erasure.id,
        subject_ref: &erasure.subject_ref,
        profile: &profile,
        mode: Some(erasure.ask.mode),
    };
    // The first look is stored before anything is erased, so that the count survives a restart.
    let looking = old.found.is_none();
    let answer = if looking {
        targets::preview(engine, scope, target, &errand).await
    } else {
        targets::erase(engine, scope, target, &errand).await
    };
    Ok(match answer {
        Err(error) => (outcome(TargetState::Pending, &error.message), None),
        Ok(Answer::Done(found)) if looking => {
            let message = hold.map(|hold| format!("Would be kept: {}", hold.ground)).unwrap_or_default();
            (TargetOutcome { found: Some(found), ..outcome(TargetState::Pending, &message) }, None)
        }
        Ok(Answer::Refused { ground, .. }) if erasure.ask.preview => {
            (outcome(TargetState::Pending, &format!("Would refuse: {ground}")), None)
        }
        Ok(Answer::Later(_)) if erasure.ask.preview => (outcome(TargetState::Pending, "It gave no count"), None),
        Ok(_) if looking => (TargetOutcome { found: Some(0), ..outcome(TargetState::Pending, "") }, None),
        Ok(Answer::Done(erased)) => {
            (TargetOutcome { erased: erased.max(old.found.unwrap_or(0)), ..outcome(TargetState::Erased, "") }, None)
        }
        Ok(Answer::Later(wait)) => {
            (outcome(TargetState::Pending, "It has accepted the erasure, and is working on it"), Some(now + wait))
        }
        Ok(Answer::Refused { ground, until, erased }) => {
            let refused =
                TargetOutcome { until, erased: old.erased + erased, ..outcome(TargetState::Refused, &ground) };
            (refused, until.map(|until| until.max(now + MINUTE)))
        }
    })
}

async fn record(tx: &mut Tx, id: &str, preview: bool, outcome: &TargetOutcome) -> Result<()> {
    let mut request = load(tx, id).await?;
    let erasure = &mut request.body;
    let current = erasure.ask.preview == preview;
    let Some(target) =
        erasure.targets.iter_mut().find(|target| current && target.name == outcome.name && target.is_unsettled())
    else {
        return Ok(());
    };
    let settled = outcome.state != TargetState::Pending;
    let moved = std::mem::replace(target, outcome.clone()).state != outcome.state || settled;
    if settled && !preview {
        let event = format!("TARGET_{}", crate::model::name_of(&outcome.state).to_uppercase());
        log(tx, erasure, &event, json!({ "target": outcome.name, "erased": outcome.erased }))?;
    }
    if !preview && !erasure.targets.iter().any(TargetOutcome::is_unsettled) {
        forget_profile(tx, erasure);
    }
    match erasure.stage {
        // A certificate must agree with its closing entry, so this is recorded on the next attempt.
        Stage::Certifying(_) if moved => {
            return Err(crate::model::error::Error::unavailable("the request is being certified"));
        }
        Stage::Waiting if moved => request.due_at = Some(tx.now),
        _ => {}
    }
    tx.save(&request);
    Ok(())
}
