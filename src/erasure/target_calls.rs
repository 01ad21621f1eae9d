//! Calling a request's targets, one at a time and in order. One that fails is put off, and the others go on.
//!
//! A target gets two turns. The first only looks, and its count is stored. The second erases. Before each, the guard
//! decides from what is read just then.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    lives, names, reach,
    stored::{Request, load, log, op},
};
use crate::{
    engine::{
        Engine, Tx,
        jobs::{Job, retry_delay},
    },
    model::{
        action::Action,
        erasure::Erasure,
        error::{Error, Result},
        guard::{self, Decision, Doubt, Facts, Permit},
        identity::LifeId,
        life_cycle::{Move, State},
        request::Retained,
        rules::Protection,
        target::{Target, TargetOutcome, TargetState},
        time::{DAY, MINUTE, Millis, SECOND},
        words::targets as words,
    },
    store::control::{Doc, DocKey, Document},
    targets::{self, Answer, CallContext},
};

/// If the guard's reads took longer than this, they no longer count as just before the call.
const FACTS_LAST: Millis = 10 * SECOND;

#[derive(Serialize, Deserialize)]
pub struct TargetCalls {
    request: String,
    preview: bool,
    /// For each target that has been put off: its attempts so far, and when the next is due.
    put_off: BTreeMap<String, (u32, Millis)>,
    /// The targets that may have been told to erase, and whose count has not been recorded.
    #[serde(default)]
    told_to_erase: BTreeSet<String>,
}

impl Document for TargetCalls {
    const KIND: &'static str = "outreach";
}

pub(super) fn preview_key(scope: &str, id: &str) -> DocKey {
    DocKey::of::<TargetCalls>(scope, &format!("{id}#preview"))
}

pub(super) fn queue(tx: &mut Tx, erasure: &Erasure) {
    if erasure.targets.is_empty() {
        return;
    }
    let preview = erasure.options.preview;
    let key =
        if preview { preview_key(tx.scope(), &erasure.id) } else { DocKey::of::<TargetCalls>(tx.scope(), &erasure.id) };
    let body =
        TargetCalls { request: erasure.id.clone(), preview, put_off: BTreeMap::new(), told_to_erase: BTreeSet::new() };
    tx.write(Doc { key, version: 0, due_at: Some(tx.now), body }.overwrite(&tx.engine.keys));
}

/// Has a request in a pass, or about to be signed, take account of a change in its targets.
pub(super) fn look_again(tx: &Tx, request: &mut Request) -> Result<()> {
    if request.body.state().closing().is_some() {
        // A certificate must agree with its closing entry, so there has to be a new one.
        let pass = lives::new_pass(tx, &request.body);
        request.body.take(Move::Continue(pass))?;
    }
    if request.body.state().is_under_way() {
        request.due_at = Some(tx.now);
    }
    Ok(())
}

impl TargetCalls {
    /// Has a request's targets that were put off tried again now.
    pub async fn wake(engine: &Engine, scope: &str, id: &str) -> Result<()> {
        while let Some(mut job) = engine.doc::<Self>(scope, id).await? {
            job.body.put_off.clear();
            if engine.save(&job.due(engine.now())).await? {
                engine.wake_workers();
                break;
            }
        }
        Ok(())
    }

    fn due_at(&self, target: &TargetOutcome) -> Millis {
        self.put_off.get(&target.name).map_or(0, |(_, at)| *at)
    }

    fn next<'a>(&self, erasure: &'a Erasure) -> Option<&'a TargetOutcome> {
        let is_open =
            |target: &&TargetOutcome| if self.preview { !target.is_previewed() } else { target.is_unsettled() };
        erasure.targets.iter().filter(is_open).min_by_key(|target| self.due_at(target))
    }

    fn is_for(&self, erasure: &Erasure) -> bool {
        match erasure.state() {
            State::Counting(_) | State::Previewed => self.preview,
            state => state.is_under_way() && !self.preview,
        }
    }
}

#[async_trait]
impl Job for TargetCalls {
    const PARALLEL: usize = 16;

    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        // The job can be visible before the request's own change.
        let request = engine.settled_doc::<Erasure>(job.key.group(), &job.body.request).await?;
        let erasure = request.map(|request| request.body).filter(|erasure| job.body.is_for(erasure));
        let Some((erasure, target)) = erasure.as_ref().and_then(|erasure| Some((erasure, job.body.next(erasure)?)))
        else {
            return engine.write(&[job.delete()]).await.map(drop);
        };
        let due_at = job.body.due_at(target);
        if due_at > engine.now() {
            return engine.save(&job.due(due_at)).await.map(drop);
        }

        let was_told = job.body.told_to_erase.contains(&target.name);
        if !was_told && !job.body.preview && target.found.is_some() {
            // Noted first, so that after a crash it is known that a count of 0 may be of the second call.
            job.body.told_to_erase.insert(target.name.clone());
            if !engine.save(&job).await? {
                return Ok(());
            }
            job.version += 1;
        }
        let turn = Turn { engine, erasure, old: target, may_have_erased: was_told || erasure.made_by_release_1 };
        let (report, other_lives) = turn.take().await?;
        if !report.count_is_owed && (!was_told || !report.outcome.is_unsettled()) {
            job.body.told_to_erase.remove(&target.name);
        }
        if let Some(not_before) = report.again_at {
            let (attempts, at) = job.body.put_off.entry(target.name.clone()).or_default();
            *attempts += 1;
            *at = not_before.max(engine.now() + retry_delay(*attempts));
        }
        if report.outcome != *target || !other_lives.is_subset(&erasure.other_lives) {
            let seen =
                Seen { request: erasure.id.clone(), preview: job.body.preview, outcome: report.outcome, other_lives };
            engine.commit(op(erasure), seen, |tx, seen| Box::pin(record(tx, seen))).await?;
            engine.wake_workers();
        }
        engine.save(&job.due(engine.now())).await.map(drop)
    }
}

/// One turn of one target.
struct Turn<'a> {
    engine: &'a Engine,
    erasure: &'a Erasure,
    old: &'a TargetOutcome,
    /// An earlier call may have erased something, and its count never arrived.
    may_have_erased: bool,
}

struct Report {
    outcome: TargetOutcome,
    /// If the target is put off: the earliest time at which to ask it again.
    again_at: Option<Millis>,
    /// It was told to erase, and has not said how much it did.
    count_is_owed: bool,
}

impl Report {
    fn of(outcome: TargetOutcome) -> Self {
        Self { outcome, again_at: None, count_is_owed: false }
    }

    fn again_at(self, time: Millis) -> Self {
        Self { again_at: Some(time), ..self }
    }
}

impl Turn<'_> {
    fn report(&self, state: TargetState, message: &str) -> Report {
        Report::of(self.old.now(state, message))
    }

    fn failed(&self, error: &Error) -> Report {
        self.report(TargetState::Pending, &error.message).again_at(0)
    }

    fn counted(&self, found: u64, message: &str) -> Report {
        Report::of(TargetOutcome { found: Some(found), ..self.old.now(TargetState::Pending, message) })
    }

    /// Also gives the other lives that have the request's names.
    async fn take(&self) -> Result<(Report, BTreeSet<LifeId>)> {
        let (engine, erasure) = (self.engine, self.erasure);
        let began_at = engine.now();
        let subject = engine.store.settled_subject(&erasure.subject_ref).await?;
        let names = names::for_targets(engine, subject.as_ref(), erasure).await?;
        let reach = reach::of(engine, subject.as_ref(), erasure, &names).await?;
        let rules = engine.current_rules(&erasure.caller.scope).await?;
        let now = engine.now();
        if now - began_at > FACTS_LAST {
            return Err(Error::unavailable("the store was too slow for the guard's reads to be current"));
        }
        let other_lives = reach.other_lives().cloned().collect();
        let Some(target) = rules.targets.get(&self.old.name) else {
            return Ok((self.report(TargetState::Pending, words::REMOVED).again_at(now + DAY), other_lives));
        };
        let no_doubts = BTreeSet::new();
        let confirmed = erasure.decisions.confirmed.get(&target.name).unwrap_or(&no_doubts);
        let starts_at = if erasure.options.preview { 0 } else { erasure.starts_at };
        let decision = guard::decide(&Facts { now, starts_at, target, rules: &rules, reach: &reach, confirmed });

        let mode = Some(erasure.options.mode);
        let context = CallContext { request_id: &erasure.id, subject_ref: &erasure.subject_ref, profile: &names, mode };
        let report = match decision {
            Decision::Wait(protection) if !erasure.options.preview && !erasure.found_nobody() => {
                self.wait(protection, now)
            }
            _ if names.is_empty() => self.report(TargetState::Skipped, words::NO_NAME),
            _ if !targets::can_find(target, &names) => self.report(TargetState::Skipped, words::NO_SUBJECT_ID),
            Decision::Wait(protection) if !erasure.options.preview => {
                self.wait_unless_empty(target, &context, protection, now).await
            }
            Decision::Wait(protection) => {
                let fate = if protection.held { "Would be kept" } else { "Would wait" };
                self.preview(target, &context, &format!("{fate}: {}", protection.ground)).await
            }
            Decision::Ask(doubts) if erasure.options.preview => {
                self.report(TargetState::Pending, words::doubts(&doubts))
            }
            Decision::Ask(doubts) => self.ask_a_person(target, &context, &doubts).await,
            Decision::Go(_) if erasure.options.preview => self.preview(target, &context, "").await,
            Decision::Go(_) if self.old.found.is_none() => self.look(target, &context).await,
            Decision::Go(permit) => self.erase(target, &context, permit).await,
        };
        Ok((report, other_lives))
    }

    fn wait(&self, protection: Protection, now: Millis) -> Report {
        let state = if protection.held { TargetState::Refused } else { TargetState::Pending };
        let outcome =
            TargetOutcome { until: protection.until, held: protection.held, ..self.old.now(state, &protection.ground) };
        // A hold's release wakes the request. Any other wait with no end is polled, with backoff.
        let until = protection.until.unwrap_or(if protection.held { Millis::MAX } else { now });
        Report::of(outcome).again_at(until.min(now + DAY))
    }

    /// For a name that Efface does not know. It may be a typing mistake, of which nothing can be said to be kept.
    async fn wait_unless_empty(
        &self,
        target: &Target,
        context: &CallContext<'_>,
        protection: Protection,
        now: Millis,
    ) -> Report {
        match self.count(target, context).await {
            Ok(Answer::Done(0)) => self.found_empty(),
            Ok(Answer::Done(_) | Answer::Refused { .. } | Answer::Later(_)) => self.wait(protection, now),
            Ok(Answer::CannotSearch) => self.report(TargetState::Skipped, words::CANNOT_SEARCH),
            Err(error) => self.failed(&error),
        }
    }

    fn found_empty(&self) -> Report {
        Report::of(TargetOutcome { found: self.old.found.or(Some(0)), ..self.old.now(TargetState::Erased, "") })
    }

    async fn count(&self, target: &Target, context: &CallContext<'_>) -> Result<Answer> {
        targets::preview(self.engine, &self.erasure.caller.scope, target, context).await
    }

    async fn preview(&self, target: &Target, context: &CallContext<'_>, message: &str) -> Report {
        match self.count(target, context).await {
            Ok(Answer::Done(found)) => self.counted(found, message),
            Ok(Answer::Refused { ground, .. }) => self.report(TargetState::Pending, &format!("Would refuse: {ground}")),
            Ok(Answer::Later(_)) => self.report(TargetState::Pending, words::NO_COUNT),
            Ok(Answer::CannotSearch) => self.report(TargetState::Skipped, words::CANNOT_SEARCH),
            Err(error) => self.failed(&error),
        }
    }

    async fn look(&self, target: &Target, context: &CallContext<'_>) -> Report {
        match self.count(target, context).await {
            Ok(Answer::Done(found)) => self.counted(found, ""),
            // What counts is its answer to the erasure itself.
            Ok(Answer::Refused { .. } | Answer::Later(_)) => self.counted(0, ""),
            Ok(Answer::CannotSearch) => self.report(TargetState::Skipped, words::CANNOT_SEARCH),
            Err(error) => self.failed(&error),
        }
    }

    /// A restore or a second look puts every target in doubt, so nobody is troubled about one that holds nothing.
    async fn ask_a_person(&self, target: &Target, context: &CallContext<'_>, doubts: &BTreeSet<Doubt>) -> Report {
        let mut outcome =
            TargetOutcome { needs_confirmation: true, ..self.old.now(TargetState::Pending, words::doubts(doubts)) };
        if doubts.iter().any(|doubt| matches!(doubt, Doubt::Restored(_) | Doubt::FoundNobodyAtFirst)) {
            match self.count(target, context).await {
                Ok(Answer::Done(0)) => return self.found_empty(),
                Ok(Answer::Done(found)) => outcome.found = Some(found),
                Ok(Answer::Refused { .. } | Answer::Later(_)) => {}
                Ok(Answer::CannotSearch) => return self.report(TargetState::Skipped, words::CANNOT_SEARCH),
                Err(error) => return self.failed(&error),
            }
        }
        // A doubt about another life ends by itself if that life is erased, so it is polled, with backoff.
        let may_pass = doubts.iter().all(|doubt| matches!(doubt, Doubt::AnotherLife(_)));
        Report::of(outcome).again_at(if may_pass { 0 } else { self.engine.now() + DAY })
    }

    async fn erase(&self, target: &Target, context: &CallContext<'_>, permit: Permit) -> Report {
        let answer = targets::erase(self.engine, &self.erasure.caller.scope, target, context, permit).await;
        let now = self.engine.now();
        match answer {
            Ok(Answer::Done(count)) => {
                let found = self.old.found.unwrap_or(0);
                let counted = self.old.erased + count;
                // What the first look found is gone. If a call's count was lost, that call took it.
                let erased = if self.may_have_erased { counted.max(found) } else { counted };
                Report::of(TargetOutcome {
                    found: Some(found.max(erased)),
                    erased,
                    ..self.old.now(TargetState::Erased, "")
                })
            }
            Ok(Answer::Refused { ground, until, erased }) => {
                let erased = self.old.erased + erased;
                let outcome = TargetOutcome { until, erased, ..self.old.now(TargetState::Refused, &ground) };
                Report { again_at: until.map(|until| until.max(now + MINUTE)), ..Report::of(outcome) }
            }
            Ok(Answer::CannotSearch) => self.report(TargetState::Skipped, words::CANNOT_SEARCH),
            Ok(Answer::Later(wait)) => {
                Report { count_is_owed: true, ..self.report(TargetState::Pending, words::WORKING).again_at(now + wait) }
            }
            Err(error) => Report { count_is_owed: true, ..self.failed(&error) },
        }
    }
}

/// What a turn found out.
struct Seen {
    request: String,
    preview: bool,
    outcome: TargetOutcome,
    other_lives: BTreeSet<LifeId>,
}

async fn record(tx: &mut Tx, seen: &Seen) -> Result<()> {
    let mut request = load(tx, &seen.request).await?;
    let (erasure, outcome) = (&mut request.body, &seen.outcome);
    let is_current = erasure.options.preview == seen.preview;
    let target = erasure.targets.iter_mut().find(|target| target.name == outcome.name && target.is_unsettled());
    let Some(target) = target.filter(|_| is_current) else { return Ok(()) };
    let old = std::mem::replace(target, outcome.clone());
    erasure.other_lives.extend(seen.other_lives.iter().cloned());
    if seen.preview {
        tx.save(&request);
        return Ok(());
    }
    if outcome.state != TargetState::Refused {
        erasure.also_retained.retain(|kept| kept.purpose.strip_prefix(Retained::TARGET) != Some(&outcome.name));
    }
    let action = match outcome.state {
        TargetState::Erased => Some(Action::TargetErased),
        TargetState::Refused => Some(Action::TargetRefused),
        TargetState::Skipped => Some(Action::TargetSkipped),
        TargetState::Pending if outcome.needs_confirmation => Some(Action::TargetNeedsConfirmation),
        TargetState::Pending | TargetState::Waived | TargetState::Attested => None,
    };
    if let Some(action) = action.filter(|_| old != *outcome) {
        log(tx, erasure, action, json!({ "target": outcome.name, "erased": outcome.erased }))?;
    }
    // A request that found nobody needs its name once more, to see that nobody has taken it.
    if !erasure.generations.is_empty() && !erasure.targets.iter().any(TargetOutcome::is_unsettled) {
        names::forget(tx, erasure);
    }
    if old.state != outcome.state || outcome.state != TargetState::Pending {
        look_again(tx, &mut request)?;
    }
    tx.save(&request);
    Ok(())
}
