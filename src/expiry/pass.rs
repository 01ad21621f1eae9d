//! One pass over a target: a count, the brake, and a run.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    State, basis,
    count::{Count, Look, count},
    lifetimes_of,
    run::{self, Ending, Run},
};
use crate::{
    audit::rollback,
    engine::Engine,
    identity::site::Site,
    model::{error::Result, expiry::Expiring},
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
        let has_moved = state.doc.body.place.as_ref().is_some_and(|confirmed| *confirmed != place);
        state.doc.body.has_moved = has_moved;
        let is_outdated =
            |run: &Run| run.basis != basis(target, &expiring) || target.expiry_question().is_some() || has_moved;
        if state.doc.body.run.as_ref().is_some_and(is_outdated) {
            run::end(engine, scope, state, Ending::Stopped).await?;
        }
        if state.doc.body.run.is_none() {
            let began = Instant::now();
            state.doc.body.run = judge(site, &expiring, place, state).await?;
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

/// The run to make now, if the brake allows one and there is anything to do.
async fn judge(site: Site<'_>, expiring: &[Expiring], place: String, state: &mut State) -> Result<Option<Run>> {
    let Site { engine, target, .. } = site;
    let (passes, basis) = (&mut state.doc.body, basis(target, expiring));
    let must_ask = target.expiry_question().is_some();
    if !must_ask && passes.is_let_through(target, expiring, rollback::last_restore(engine).await?) {
        (passes.is_unusual, passes.has_moved, passes.place, passes.trouble) = (false, false, Some(place), None);
        return Ok(Some(Run::new(engine.now(), basis, target, None)));
    }
    let must_ask = must_ask || passes.has_moved;
    let look = if passes.is_unusual { Look::Whole } else { Look::Quick };
    let mut counted = count(site, expiring, look).await?;
    let mut allowances = note_sizes(state, &counted, expiring, engine.now());
    let is_over = |counted: &Count, allowances: &[u64]| {
        expiring.iter().zip(allowances).any(|(one, allowed)| counted.tally.expired_in(&one.table) > *allowed)
    };
    // A table may have grown since it was last gone through.
    if !must_ask && look == Look::Quick && is_over(&counted, &allowances) {
        counted = count(site, expiring, Look::Whole).await?;
        allowances = note_sizes(state, &counted, expiring, engine.now());
    }
    let passes = &mut state.doc.body;
    passes.is_unusual = !must_ask && is_over(&counted, &allowances);
    let may_run = !must_ask && !passes.is_unusual;
    if may_run {
        passes.lifetimes = lifetimes_of(expiring);
    }
    let has_work = may_run && counted.tally.expired() > 0;
    if !has_work {
        (passes.overdue, passes.trouble) = (Some((basis.clone(), counted.tally)), None);
    }
    Ok(has_work.then(|| Run::new(engine.now(), basis, target, Some(allowances))))
}

/// Gives how many rows of each may now go without asking.
fn note_sizes(state: &mut State, counted: &Count, expiring: &[Expiring], now: i64) -> Vec<u64> {
    let usual = &mut state.doc.body.usual;
    usual.retain(|table, _| expiring.iter().any(|one| one.table == *table));
    for (table, size) in &counted.sizes {
        usual.entry(table.clone()).or_default().total = Some(*size);
    }
    let allowance =
        |one: &Expiring| usual.get(&one.table).cloned().unwrap_or_default().allowance(one.lifetime.expire_after, now);
    expiring.iter().map(allowance).collect()
}
