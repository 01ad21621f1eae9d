//! One pass over a target: a count, the brake, and a run.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    State, basis,
    brakes::Brakes,
    count::{Look, count},
    grants,
    run::{self, Ending, Run},
};
use crate::{
    audit::rollback,
    engine::Engine,
    model::{
        error::Result,
        rules::{brake::Question, expiry::Expiring},
    },
    people::site::Site,
};

/// Gives how long it has counted.
pub async fn pass(engine: &Engine, scope: &str, name: &str) -> Result<Duration> {
    engine.check_running()?;
    let mut state = State::of(engine, scope, name).await?;
    let passed = Box::pin(count_and_run(engine, scope, name, &mut state)).await;
    if let Err(error) = &passed {
        // What has not been stored may not have happened.
        state = State::of(engine, scope, name).await?;
        state.doc.body.trouble = Some(error.message.clone());
    }
    state.save(engine).await.and(passed)
}

async fn count_and_run(engine: &Engine, scope: &str, name: &str, state: &mut State) -> Result<Duration> {
    let mut counted_for = Duration::ZERO;
    loop {
        let rules = engine.current_rules(scope).await?;
        let Some(target) = rules.targets.get(name).filter(|target| target.has_expiry()) else {
            run::end(engine, scope, state, Ending::Stopped).await?;
            (state.doc.body.overdue, state.doc.body.trouble) = (None, None);
            return Ok(counted_for);
        };
        let (site, expiring) = (Site { engine, scope, target, rules: &rules }, target.expiring(&rules));
        let place = site.env().place().await?;
        let (has_moved, restored_at) =
            (state.doc.body.brakes.has_moved_to(&place), rollback::last_restore(engine).await?);
        let is_outdated = |run: &Run| {
            let was_restored = restored_at.is_some_and(|restored_at| run.report.started_at <= restored_at);
            run.basis != basis(target, &expiring) || target.expiry_question().is_some() || has_moved || was_restored
        };
        if state.doc.body.run.as_ref().is_some_and(is_outdated) {
            run::end(engine, scope, state, Ending::Stopped).await?;
        }
        if state.doc.body.run.is_none() {
            // The target is invalid until the policy arrives, and a count without it would use up a confirmation.
            if !target.undeclared_purposes(&rules).is_empty() {
                return Ok(counted_for);
            }
            let began = Instant::now();
            let grants = grants::of(engine, scope, target, &rules).await?;
            state.doc.body.brakes.catch_up(target, &rules, &grants, restored_at);
            state.doc.body.run = judge(site, &expiring, &place, state).await?;
            counted_for += began.elapsed();
        }
        if state.doc.body.run.is_none() {
            return Ok(counted_for);
        }
        match run::go_on(site, &expiring, state).await? {
            Some(Ending::Complete) => {
                return run::end(engine, scope, state, Ending::Complete).await.map(|()| counted_for);
            }
            // The next count finds what is left, and asks.
            Some(ending) => run::end(engine, scope, state, ending).await?,
            None => {}
        }
    }
}

/// The run to make now, if the brakes allow one and there is anything to do.
async fn judge(site: Site<'_>, expiring: &[Expiring], place: &str, state: &mut State) -> Result<Option<Run>> {
    let Site { engine, scope, target, .. } = site;
    let passes = &mut state.doc.body;
    let is_unusual = |brakes: &Brakes| brakes.question() == Some(Question::Unusual);
    let count_with = async |look| {
        let (counted, mut brakes) = (count(site, expiring, look).await?, passes.brakes.clone());
        brakes.note_count(target, place, &counted, engine.now());
        Result::<_>::Ok((counted.tally, brakes))
    };
    let look = if is_unusual(&passes.brakes) { Look::Whole } else { Look::Quick };
    let (mut due, mut brakes) = count_with(look).await?;
    // A table may have grown since it was last gone through, and with it what is usual.
    if look == Look::Quick && is_unusual(&brakes) {
        (due, brakes) = count_with(Look::Whole).await?;
    }
    // Whoever has confirmed meanwhile saw the count before this one.
    let latest = engine.current_rules(scope).await?;
    if latest.targets.get(&target.name).is_none_or(|latest| latest.expiry_consent != target.expiry_consent) {
        return Ok(None);
    }

    let (allowances, is_confirmed) = (brakes.allowances(engine.now()), brakes.is_confirmed());
    passes.brakes = brakes;
    let basis = basis(target, expiring);
    match allowances {
        Some(allowances) if due.expired() > 0 => {
            Ok(Some(Run::new(engine.now(), basis, target, allowances, is_confirmed)))
        }
        Some(_) | None => {
            (passes.overdue, passes.trouble) = (Some((basis, due)), None);
            Ok(None)
        }
    }
}
