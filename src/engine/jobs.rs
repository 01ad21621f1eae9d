//! Durable jobs: documents with a due time. Any number of workers may take the same one, since every step is a
//! conditional write; working on the leader alone only saves effort. The segments of `scans` are for every controller.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use async_trait::async_trait;
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Engine, lock};
use crate::{
    engine::store::control::{Doc, DocKey, Document},
    model::{
        error::{Error, Result},
        time::{MINUTE, Millis, SECOND},
    },
};

const MOST_QUEUED: usize = 2000;
/// Every queue is woken for any queue's news. One that keeps finding nothing takes longer and longer to look.
const SOONEST_LOOK: Duration = Duration::from_millis(25);
const LATEST_LOOK: Duration = Duration::from_millis(800);

#[async_trait]
pub trait Job: Document + 'static {
    const PARALLEL: usize = 4;
    const POLL: Duration = Duration::from_secs(2);
    /// A job gives way after this many steps, so that a huge subject does not hold up the others.
    const STEPS_IN_A_TURN: usize = 8;
    /// Every controller works on this queue, so after its turn a job goes to whichever looks there first.
    const IS_SHARED: bool = false;

    fn parallel(_engine: &Engine) -> usize {
        Self::PARALLEL
    }

    /// Does a bounded piece of the work, and stores where to go on and when.
    async fn step(engine: &Engine, job: Doc<Self>) -> Result<()>;

    /// A chance to show why a step failed.
    async fn failed(_engine: &Engine, _key: &DocKey, _error: &Error) {}
}

/// How long to leave something outside alone after it has failed `attempts` times.
pub fn retry_delay(attempts: u32) -> Millis {
    let ceiling = (SECOND << attempts.min(12)).min(15 * MINUTE);
    fastrand::i64(ceiling / 2..=ceiling)
}

struct Working<'a>(&'a Engine, &'a DocKey);

impl Drop for Working<'_> {
    fn drop(&mut self) {
        lock(&self.0.working).remove(self.1);
    }
}

/// Takes the job one turn further. True if it is still due.
pub async fn turn<J: Job>(engine: &Engine, key: &DocKey) -> Result<bool> {
    while !lock(&engine.working).insert(key.clone()) {
        sleep(Duration::from_millis(20)).await;
    }
    let _working = Working(engine, key);
    for _ in 0..J::STEPS_IN_A_TURN {
        let job = engine.doc::<J>(key.group(), key.name()).await?;
        let Some(job) = job.filter(|job| job.due_at.is_some_and(|due| due <= engine.now())) else { return Ok(false) };
        engine.check_running()?;
        if let Err(error) = J::step(engine, job).await {
            J::failed(engine, key, &error).await;
            return Err(error);
        }
    }
    Ok(true)
}

/// Works on one job until it has to wait.
pub async fn drive<J: Job>(engine: &Engine, key: &DocKey) -> Result<()> {
    while turn::<J>(engine, key).await? {}
    Ok(())
}

/// Jobs that are due, earliest first.
pub async fn due<J: Job>(engine: &Engine, wanted: impl Fn(&DocKey) -> bool) -> Result<VecDeque<DocKey>> {
    let (mut keys, mut from) = (VecDeque::new(), None);
    loop {
        let page = engine.store.due::<J>(engine.now(), from).await?;
        keys.extend(page.items.into_iter().filter(&wanted));
        from = page.next;
        if from.is_none() || keys.len() >= MOST_QUEUED {
            return Ok(keys);
        }
    }
}

/// Works on a queue for ever.
pub async fn work<J: Job>(engine: Engine) {
    let mut wake = engine.wake.subscribe();
    let (mut queued, mut running) = (VecDeque::new(), FuturesUnordered::new());
    // Jobs that are running, or resting after a failure: their failures so far, and when they may be taken again.
    let mut taken: BTreeMap<DocKey, (u32, Instant)> = BTreeMap::new();
    let (mut look_at, mut looked_at, mut wake_takes) = (Instant::now(), Instant::now(), SOONEST_LOOK);
    let parallel = J::parallel(&engine);
    loop {
        while running.len() < parallel
            && let Some(key) = queued.pop_front()
        {
            taken.entry(DocKey::clone(&key)).or_insert((0, Instant::now())).1 += Duration::from_secs(86_400);
            let engine = engine.clone();
            running.push(Aborting(tokio::spawn(async move { (turn::<J>(&engine, &key).await, key) })));
        }
        tokio::select! {
            biased;
            Some((result, key)) = running.next() => {
                let failures = taken.remove(&key).map_or(0, |(failures, _)| failures);
                match result {
                    Ok(true) if !J::IS_SHARED => queued.push_back(key),
                    Ok(_) => {}
                    Err(error) => {
                        tracing::warn!(job = J::KIND, scope = key.group(), name = key.name(), %error, "will try again");
                        let rest = Duration::from_millis(retry_delay(failures.min(6)).unsigned_abs());
                        taken.insert(key, (failures + 1, Instant::now() + rest));
                    }
                }
            }
            _ = wake.changed(), if J::POLL.as_secs() < 10 => look_at = look_at.min(Instant::now() + wake_takes),
            () = sleep_until(look_at) => {
                let now = Instant::now();
                taken.retain(|_, (_, until)| now < *until + Duration::from_secs(600));
                if queued.len() < parallel && !engine.is_halted() {
                    let free = |key: &DocKey| !queued.contains(key) && taken.get(key).is_none_or(|(_, until)| *until <= now);
                    match due::<J>(&engine, free).await {
                        Ok(found) => queued.extend(found),
                        Err(error) => tracing::warn!(job = J::KIND, %error, "cannot list the jobs that are due"),
                    }
                }
                let was_in_vain = queued.is_empty() && now < looked_at + LATEST_LOOK + wake_takes;
                wake_takes = if was_in_vain { LATEST_LOOK.min(2 * wake_takes) } else { SOONEST_LOOK };
                (looked_at, look_at) = (now, Instant::now() + J::POLL);
            }
        }
    }
}

/// A task that stops when it is dropped, and whose panic is its owner's.
pub struct Aborting<T>(pub tokio::task::JoinHandle<T>);

impl<T> Future for Aborting<T> {
    type Output = T;

    fn poll(mut self: std::pin::Pin<&mut Self>, context: &mut std::task::Context) -> std::task::Poll<T> {
        match std::task::ready!(std::pin::Pin::new(&mut self.0).poll(context)) {
            Ok(output) => std::task::Poll::Ready(output),
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down.
            Err(_) => std::task::Poll::Pending,
        }
    }
}

impl<T> Drop for Aborting<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}
