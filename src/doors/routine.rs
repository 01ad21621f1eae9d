//! What the controller does for each scope every sweep interval, and at once when the scope's rules change.

use std::{collections::BTreeMap, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep_until};

use crate::{
    engine::{Engine, jobs::Aborting, metrics::RetentionGauges},
    model::{error::Result, rules::Rules},
    upkeep::{expiry, inactivity, recheck::findings},
};

/// A chore rests this many times as long as it has looked for work, so that it is no steady load on anyone's store.
const REST_FACTOR: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(3600);
/// So many run at once, over all scopes. Gauges never wait for them.
const MOST_AT_ONCE: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Chore {
    IdleSubjects,
    /// Every database has one, so that a run is closed also if its tables have stopped expiring.
    Expiry(String),
    Rechecks,
    Gauges,
}

impl Chore {
    fn all_of(rules: &Rules) -> Vec<Self> {
        let databases = rules.targets.values().filter(|target| target.has_tables());
        let expiry = databases.map(|target| Self::Expiry(target.name.clone()));
        let idle = rules.inactivity.iter().map(|_| Self::IdleSubjects);
        [Self::Gauges, Self::Rechecks].into_iter().chain(idle).chain(expiry).collect()
    }

    /// Gives how long it has looked.
    async fn run(&self, engine: &Engine, scope: &str) -> Result<Duration> {
        match self {
            Self::IdleSubjects => inactivity::pass(engine, scope).await,
            Self::Expiry(target) => expiry::pass(engine, scope, target).await,
            Self::Rechecks => {
                findings::keep_up(engine, scope).await?;
                set_gauges(engine, scope).await.map(|()| Duration::ZERO)
            }
            Self::Gauges => set_gauges(engine, scope).await.map(|()| Duration::ZERO),
        }
    }
}

async fn set_gauges(engine: &Engine, scope: &str) -> Result<()> {
    let (rules, mut gauges) = (engine.rules(scope).await?, RetentionGauges::default());
    for recheck in findings::rechecks(engine, scope).await?.into_values() {
        gauges.people_back += recheck.people_back;
        gauges.failing += u64::from(recheck.trouble.is_some());
    }
    for target in rules.targets.values() {
        let standing = expiry::standing(engine, scope, target, &rules).await?;
        gauges.unconfirmed += u64::from(standing.question.is_some());
        gauges.failing += u64::from(standing.trouble.is_some());
    }
    if let Some(rule) = &rules.inactivity {
        let standing = inactivity::standing(engine, scope, rule).await?;
        gauges.unconfirmed += u64::from(standing.question.is_some());
        gauges.failing += u64::from(standing.trouble.is_some());
    }
    engine.metrics().note_retention(scope, gauges);
    Ok(())
}

type Key = (String, Chore);

/// A chore that has been started.
struct Turn {
    rules_version: u64,
    /// None while it runs.
    rests_until: Option<Instant>,
}

/// With the version of its scope's rules.
async fn all_chores(engine: &Engine) -> Result<Vec<(Key, u64)>> {
    let mut chores = Vec::new();
    for scope in engine.scopes().await? {
        match engine.rules(&scope).await {
            Ok(rules) => {
                chores.extend(Chore::all_of(&rules).into_iter().map(|chore| ((scope.clone(), chore), rules.version)))
            }
            Err(error) => tracing::warn!(scope, %error, "cannot read a scope's rules"),
        }
    }
    Ok(chores)
}

/// Runs for ever.
pub async fn keep_going(engine: Engine, interval: Duration) {
    let (mut turns, mut running) = (BTreeMap::<Key, Turn>::new(), FuturesUnordered::new());
    let (mut listed, mut list_at) = (Vec::new(), Instant::now());
    loop {
        tokio::select! {
            Some((key, took)) = running.next() => {
                let rest = Duration::saturating_mul(took, REST_FACTOR).min(LONGEST_REST);
                turns.entry(key).and_modify(|turn: &mut Turn| turn.rests_until = Some(Instant::now() + rest));
            }
            () = engine.routine_is_wanted.notified() => list_at = Instant::now(),
            () = sleep_until(list_at) => {
                list_at = Instant::now() + interval;
                match all_chores(&engine).await {
                    Ok(chores) if !engine.is_halted() => listed = chores,
                    Ok(_) => {}
                    Err(error) => tracing::warn!(%error, "cannot list the scopes"),
                }
                // Those that have waited longest come first.
                listed.sort_by_key(|(key, _)| turns.get(key).map(|turn| turn.rests_until));
            }
        }
        for (key, rules_version) in std::mem::take(&mut listed) {
            let turn = turns.get(&key);
            let has_news = turn.is_none_or(|turn| turn.rules_version != rules_version);
            let is_running = turn.is_some_and(|turn| turn.rests_until.is_none());
            if !has_news && turn.and_then(|turn| turn.rests_until).is_none_or(|until| Instant::now() < until) {
                continue;
            }
            if is_running || running.len() >= MOST_AT_ONCE && key.1 != Chore::Gauges {
                listed.push((key, rules_version));
                continue;
            }
            turns.insert(key.clone(), Turn { rules_version, rests_until: None });
            running.push(Aborting(tokio::spawn(take_turn(engine.clone(), key))));
        }
    }
}

async fn take_turn(engine: Engine, key: Key) -> (Key, Duration) {
    let (scope, chore) = &key;
    let looked_for = chore.run(&engine, scope).await;
    if let Some(error) = looked_for.as_ref().err().filter(|_| !engine.is_halted()) {
        tracing::warn!(scope, ?chore, %error, "will try again");
    }
    (key, looked_for.unwrap_or_default())
}
