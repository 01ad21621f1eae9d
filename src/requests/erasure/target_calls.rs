//! Calling a request's targets, one at a time and in order. One that fails is put off, and the others go on.

use std::collections::BTreeMap;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    caches, clearance,
    document::{Request, load, log, op, save},
    foreign_ids, lives, names, notebook, steps,
    turn::{Seen, Turn},
};
use crate::{
    engine::{
        Engine, Tx,
        jobs::{Job, retry_delay},
        store::control::{Doc, DocKey, Document},
    },
    model::{
        error::Result,
        evidence::action::Action,
        request::{
            erasure::Erasure,
            life_cycle::{Move, State},
        },
        target::target_state::{self, Event, TargetErasure},
        time::{MINUTE, Millis},
    },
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
    let body = TargetCalls { request: erasure.id.clone(), preview, put_off: BTreeMap::new() };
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

    fn due_at(&self, target: &TargetErasure) -> Millis {
        self.put_off.get(&target.name).map_or(0, |(_, at)| *at)
    }

    fn next<'a>(&self, erasure: &'a Erasure) -> Option<&'a TargetErasure> {
        let is_open =
            |target: &&TargetErasure| if self.preview { !target.is_previewed() } else { target.is_unsettled() };
        erasure.targets.iter().filter(is_open).min_by_key(|target| self.due_at(target))
    }

    /// `next` is the target as its turn has left it.
    fn schedule(&mut self, erasure: &Erasure, next: &TargetErasure, seen: &Seen, now: Millis) {
        let mut time = match &seen.event {
            Some(Event::Failed(_)) | None => Some(now),
            Some(_) => next.state().next_turn(now, erasure.starts_at),
        };
        // Rows that are kept come free in their time, whatever is asked about others.
        if let Some(Event::Reported(report)) = &seen.event
            && let Some(end) = report.first_end
        {
            time = time.map(|time| time.min(end.max(now + MINUTE)));
        }
        if let Some(time) = time {
            let (attempts, at) = self.put_off.entry(next.name.clone()).or_default();
            *attempts += 1;
            *at = time.max(seen.not_before.unwrap_or(0)).max(now + retry_delay(*attempts));
        }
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
        let stored = request.as_ref().map(|request| &request.body);
        let erasure = stored.filter(|erasure| job.body.is_for(erasure));
        let Some((erasure, target)) = erasure.and_then(|erasure| Some((erasure, job.body.next(erasure)?))) else {
            if let Some(erasure) =
                erasure.or(stored.filter(|stored| stored.is_finished())).filter(|_| !job.body.preview)
            {
                notebook::destroy_leftovers(engine, erasure).await?;
            }
            return engine.write(&[job.delete()]).await.map(drop);
        };
        let due_at = job.body.due_at(target);
        if due_at > engine.now() {
            return engine.save(&job.due(due_at)).await.map(drop);
        }
        if let Some(time) = clearance::waits_until(engine, erasure).await? {
            return engine.save(&job.due(time)).await.map(drop);
        }

        let seen = Turn { engine, erasure, target }.take().await?;
        let next = seen.event.as_ref().map_or_else(|| target.clone(), |event| target.after(event));
        job.body.schedule(erasure, &next, &seen, engine.now());
        if has_moved_on(target, &next) {
            // Another database's rows may have waited for this one's, and so may a cache.
            let rules = engine.rules(&erasure.caller.scope).await?;
            let may_go_on = |other: &&TargetErasure| {
                other.name != target.name && (!other.counts().tables.is_empty() || caches::is_one(&rules, other))
            };
            for other in erasure.targets.iter().filter(may_go_on) {
                job.body.put_off.remove(&other.name);
            }
        }
        if next != *target || !seen.other_lives.is_subset(&erasure.other_lives) {
            let turn =
                TakenTurn { request: erasure.id.clone(), target: target.name.clone(), preview: job.body.preview, seen };
            engine.commit(op(erasure), turn, |tx, turn| Box::pin(record(tx, turn))).await?;
            engine.wake_workers();
        } else {
            engine.write(&seen.notes.writes(engine, erasure, target)).await?;
        }
        foreign_ids::note(engine, erasure, &next).await?;
        engine.save(&job.due(engine.now())).await.map(drop)
    }
}

fn has_moved_on(old: &TargetErasure, new: &TargetErasure) -> bool {
    new.counts().erased != old.counts().erased
        || !new.is_unsettled()
        || new.is_pending() != old.is_pending()
        || new.is_open_step() != old.is_open_step()
}

struct TakenTurn {
    request: String,
    target: String,
    preview: bool,
    seen: Seen,
}

/// Settles a turn: the target's state, its counts and its journal change in one commit.
async fn record(tx: &mut Tx, turn: &TakenTurn) -> Result<()> {
    let mut request = load(tx, &turn.request).await?;
    let erasure = &mut request.body;
    let is_current = erasure.options.preview == turn.preview;
    let target = erasure.targets.iter_mut().find(|target| target.name == turn.target && target.is_unsettled());
    let Some(target) = target.filter(|_| is_current) else { return Ok(()) };
    let old = target.clone();
    if let Some(event) = &turn.seen.event {
        target.take(event);
    }
    let new = target.clone();
    erasure.other_lives.extend(turn.seen.other_lives.iter().cloned());
    if turn.preview {
        save(tx, &mut request);
        return Ok(());
    }
    for write in turn.seen.notes.writes(&tx.engine, erasure, &new) {
        tx.write(write);
    }
    caches::reopen(erasure, &tx.rules, std::slice::from_ref(&old));
    if old.is_open_step() != new.is_open_step() {
        steps::note_change(tx, erasure, &new).await?;
    }
    erasure.was_identified |= new.counts().found.is_some_and(|found| found > 0);
    if new.kept().is_none() {
        erasure.also_retained.retain(|kept| kept.target != new.name);
    }
    if old != new
        && let Some(action) = action_for(new.state())
    {
        log(tx, erasure, action, json!({ "target": new.name, "erased": new.counts().erased }))?;
    }
    // A request that found nobody needs its name once more, to see that nobody has taken it.
    if !erasure.generations.is_empty() && !erasure.targets.iter().any(TargetErasure::is_unsettled) {
        names::forget(tx, erasure);
    }
    if !old.is_pending() || !new.is_pending() {
        look_again(tx, &mut request)?;
    }
    save(tx, &mut request);
    Ok(())
}

/// A waiver and an attestation are in the trail under whoever has made them.
fn action_for(state: &target_state::State) -> Option<Action> {
    use target_state::State::{Asking, Attested, Due, Erased, Kept, Previewed, Skipped, Step, Waiting, Waived};
    match state {
        Erased => Some(Action::TargetErased),
        Kept(_) => Some(Action::TargetRefused),
        Skipped(_) => Some(Action::TargetSkipped),
        Asking(_) => Some(Action::TargetNeedsConfirmation),
        Due | Previewed(_) | Waiting(_) | Step | Waived | Attested { .. } => None,
    }
}
