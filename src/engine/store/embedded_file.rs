//! The embedded store's file. It takes one call at a time, and the calls that wait together share a flush to the disk.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use anyhow::Context;
use dynoxide::{Database, storage::Storage};
use tokio::{sync::oneshot, time::Instant};

/// Their callers can go on while the next are run.
const CALLS_TO_A_FLUSH: usize = 32;

type Reply = (u16, String);

struct Call {
    writes: bool,
    run: Box<dyn FnOnce() -> Reply + Send>,
    reply: oneshot::Sender<anyhow::Result<Reply>>,
}

pub(super) struct File {
    path: String,
    database: Database,
    waiting: Mutex<VecDeque<Call>>,
    /// Held while calls are run, so that waiting callers are tasks and not blocked threads.
    turn: Arc<tokio::sync::Mutex<Turn>>,
}

struct Turn {
    /// SQLite's log has writes that may not be on the disk. No reply is given meanwhile, not even to a read.
    needs_a_flush: bool,
    scrub_began: Instant,
    /// A scrub stops all calls, so scrubs get at most a fifth of the time.
    scrub_allowed: Instant,
}

impl File {
    pub fn new(path: String, database: Database) -> anyhow::Result<Self> {
        // This is dynoxide's way to `synchronous = NORMAL`, which leaves the flush after a commit to `run_some`.
        database.disable_bulk_loading()?;
        let turn = Turn { needs_a_flush: true, scrub_began: Instant::now(), scrub_allowed: Instant::now() };
        Ok(Self { path, database, waiting: Mutex::default(), turn: Arc::new(turn.into()) })
    }

    fn waiting(&self) -> MutexGuard<'_, VecDeque<Call>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whoever gets the turn runs everyone's calls.
    pub async fn run(
        self: &Arc<Self>,
        writes: bool,
        run: impl FnOnce() -> Reply + Send + 'static,
    ) -> anyhow::Result<Reply> {
        let (reply, mut answer) = oneshot::channel();
        self.waiting().push_back(Call { writes, run: Box::new(run), reply });
        let answer = tokio::select! {
            biased;
            answer = &mut answer => answer,
            mut turn = self.turn.clone().lock_owned() => {
                let file = self.clone();
                tokio::task::spawn_blocking(move || {
                    let batches = file.waiting().len().div_ceil(CALLS_TO_A_FLUSH);
                    (0..batches).for_each(|_| file.run_some(&mut turn));
                });
                answer.await
            }
        };
        answer.context("the embedded store panicked")?
    }

    fn run_some(&self, turn: &mut Turn) {
        let mut held_back = Vec::new();
        for _ in 0..CALLS_TO_A_FLUSH {
            let Some(call) = self.waiting().pop_front() else { break };
            if call.reply.is_closed() {
                continue;
            }
            turn.needs_a_flush |= call.writes;
            // A panic must not strand the calls that wait for this turn.
            let Ok(reply) = std::panic::catch_unwind(std::panic::AssertUnwindSafe(call.run)) else { continue };
            if turn.needs_a_flush {
                held_back.push((call.reply, reply));
            } else {
                let _ = call.reply.send(Ok(reply));
            }
        }
        if held_back.is_empty() {
            return;
        }
        let flushed = std::fs::File::open(format!("{}-wal", self.path)).and_then(|log| log.sync_data());
        turn.needs_a_flush = flushed.is_err();
        for (caller, reply) in held_back {
            let _ =
                caller.send(flushed.as_ref().map(|()| reply).map_err(|error| anyhow::anyhow!("cannot flush: {error}")));
        }
    }

    /// Rewrites the file and empties its log, where SQLite leaves deleted rows. Callers who wait together share one.
    pub async fn scrub(self: &Arc<Self>) -> anyhow::Result<()> {
        let asked = Instant::now();
        let Turn { scrub_began, scrub_allowed, .. } = *self.turn.lock().await;
        if scrub_began > asked {
            return Ok(());
        }
        tokio::time::sleep_until(scrub_allowed).await;
        let (mut turn, file) = (self.turn.clone().lock_owned().await, self.clone());
        if turn.scrub_began > asked {
            return Ok(());
        }
        let scrub = tokio::task::spawn_blocking(move || {
            let started = Instant::now();
            file.database.vacuum()?;
            let checkpoint = "PRAGMA wal_checkpoint(TRUNCATE)";
            let busy: bool = Storage::new(&file.path)?.conn().query_row(checkpoint, [], |row| row.get(0))?;
            anyhow::ensure!(!busy, "another program is reading it");
            (turn.scrub_began, turn.scrub_allowed) = (started, Instant::now() + 4 * started.elapsed());
            Ok(())
        });
        scrub.await?
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    #[tokio::test]
    async fn each_call_gets_its_own_reply_and_none_is_given_while_the_log_cannot_be_flushed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("store.db").to_str().unwrap().to_owned();
        let file = Arc::new(File::new(path.clone(), Database::new(&path).unwrap()).unwrap());
        let call = async |n: u16, writes| file.run(writes, move || (n, String::new())).await.ok().map(|reply| reply.0);
        assert_eq!(join_all((0..100).map(|n| call(n, n % 3 == 0))).await, Vec::from_iter((0..100).map(Some)));

        let (log, away) = (format!("{path}-wal"), format!("{path}-away"));
        std::fs::rename(&log, &away).unwrap();
        assert_eq!([call(1, false).await, call(2, true).await, call(3, false).await], [Some(1), None, None]);
        std::fs::rename(&away, &log).unwrap();
        assert_eq!(call(4, false).await, Some(4));
    }
}
