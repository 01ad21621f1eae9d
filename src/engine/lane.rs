//! A subject's operations queue inside a replica and commit as a group, so they never race each other.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};

use super::{Engine, Tx, lock, send::Sent};
use crate::{
    engine::store::Backoff,
    model::{
        caller::Caller,
        error::{Error, Result},
        evidence::action::Action,
        person::names::SubjectRef,
    },
};

const MAX_WAITING: usize = 512;
const MAX_GROUP: usize = 64;
/// Each makes calls of its own, which the whole group waits for, and repeats if it is beaten.
const MAX_LISTINGS: usize = 4;
/// No write is sent later than this after its group began, so no view is ever older.
const GROUP_DEADLINE: Duration = Duration::from_secs(10);
/// After this many commits back to back, a replica leaves a gap for the others.
const STREAK: u32 = 24;
/// Once it has met another, it leaves a gap after each of so many.
const POLITE_FOR: u32 = 4;
const LONGEST_GAP: Duration = Duration::from_millis(200);

/// What the commit needs to know about an operation before it runs.
#[derive(Debug, Clone)]
pub struct Op {
    pub caller: Caller,
    pub subject: SubjectRef,
    /// The event that opens it, and the one that records a refusal.
    pub(super) events: Option<(Action, Action)>,
    pub(super) key: Option<String>,
    /// Further records that it uses, and that its own events are not about.
    more_keys: Vec<String>,
    pub(super) repair: bool,
    turn: Turn,
}

/// Where in a group an operation can run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    BeforeChanges,
    Any,
    Alone,
}

impl Op {
    pub fn on(caller: &Caller, subject: &SubjectRef) -> Self {
        Self {
            caller: caller.clone(),
            subject: subject.clone(),
            events: None,
            key: None,
            more_keys: vec![],
            repair: false,
            turn: Turn::Any,
        }
    }

    pub fn audited(self, requested: Action, failed: Action) -> Self {
        Self { events: Some((requested, failed)), ..self }
    }

    /// It uses this record of the active generation, which is read along with the head.
    pub fn key(self, key: &str) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// It uses all of these records of the active generation. It may fill a transaction, so it joins no group.
    pub fn keys(self, more_keys: Vec<String>) -> Self {
        Self { more_keys, ..self.alone() }
    }

    /// It makes reads of its own, which would not see a group's changes, so it runs before them. It changes nothing.
    pub fn listing(self) -> Self {
        Self { turn: Turn::BeforeChanges, ..self }
    }

    /// It makes reads of its own, and may act on them or take long, so it joins no group.
    pub fn alone(self) -> Self {
        Self { turn: Turn::Alone, ..self }
    }

    /// It runs in a rolled-back store too, and takes a subject's row that disagrees with the trail as it finds it.
    pub fn repair(self) -> Self {
        Self { repair: true, turn: Turn::Alone, ..self }
    }
}

/// The body of an operation. It may run several times, and only its last run counts.
pub type Step<A, T> = for<'a> fn(&'a mut Tx, &'a A) -> BoxFuture<'a, Result<T>>;

trait Pending: Send {
    fn op(&self) -> &Arc<Op>;
    fn abandoned(&self) -> bool;
    fn run<'a>(&'a mut self, tx: &'a mut Tx) -> BoxFuture<'a, Result<()>>;
    fn answer(self: Box<Self>, committed: Result<()>);
}

struct Call<A, T> {
    op: Arc<Op>,
    args: A,
    step: Step<A, T>,
    outcome: Result<T>,
    reply: oneshot::Sender<Result<T>>,
}

impl<A: Send + Sync, T: Send> Pending for Call<A, T> {
    fn op(&self) -> &Arc<Op> {
        &self.op
    }

    fn abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn run<'a>(&'a mut self, tx: &'a mut Tx) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let mark = tx.begin(self.op.clone());
            self.outcome = (self.step)(tx, &self.args).await;
            match &self.outcome {
                Ok(_) => Ok(()),
                Err(error) if error.is_transient() => Err(error.clone()),
                Err(error) => tx.refuse(mark, error.code),
            }
        })
    }

    fn answer(self: Box<Self>, committed: Result<()>) {
        let _ = self.reply.send(committed.and(self.outcome));
    }
}

type Group = Vec<Box<dyn Pending>>;

/// A subject has an entry exactly while a task is serving it.
#[derive(Default)]
pub(super) struct Lanes(BTreeMap<SubjectRef, VecDeque<Box<dyn Pending>>>);

impl Engine {
    /// Runs `step` on the subject's current state. Its result is given only once its events are in the trail.
    pub async fn commit<A, T>(&self, op: Op, args: A, step: Step<A, T>) -> Result<T>
    where
        A: Send + Sync + 'static,
        T: Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        let subject = op.subject.clone();
        let call = Box::new(Call { op: Arc::new(op), args, step, outcome: Err(Error::unavailable("")), reply });
        match lock(&self.lanes).0.entry(subject.clone()) {
            std::collections::btree_map::Entry::Occupied(lane) if lane.get().len() >= MAX_WAITING => {
                return Err(Error::unavailable("too many operations are waiting on this subject"));
            }
            std::collections::btree_map::Entry::Occupied(lane) => lane.into_mut().push_back(call),
            std::collections::btree_map::Entry::Vacant(lane) => {
                lane.insert(VecDeque::new()).push_back(call);
                tokio::spawn(self.clone().serve_lane(subject));
            }
        }
        answer.await.unwrap_or_else(|_| Err(Error::internal("an operation panicked")))
    }

    async fn serve_lane(self, subject: SubjectRef) {
        let (mut streak, mut polite_for, mut is_first) = (0, 0u32, true);
        while let Some(group) = self.next_group(&subject) {
            let run = std::panic::AssertUnwindSafe(self.run_group(&subject, group));
            let (was_beaten, cycle) = run.catch_unwind().await.unwrap_or_default();
            let was_overtaken = || self.views.get(&subject).is_some_and(|view| view.loads_alone == 0);
            if was_beaten || !is_first && was_overtaken() {
                polite_for = POLITE_FOR;
            }
            (streak, is_first) = (streak + 1, false);
            if polite_for > 0 || streak >= STREAK {
                // A busy replica would otherwise claim every number before a rival has read the one before it. The gap
                // is long enough for two rivals, one after the other.
                sleep(cycle.mul_f32(3.0 + fastrand::f32()).min(LONGEST_GAP)).await;
                (streak, polite_for) = (0, polite_for.saturating_sub(1));
            }
        }
    }

    fn next_group(&self, subject: &SubjectRef) -> Option<Group> {
        let mut lanes = lock(&self.lanes);
        let lane = lanes.0.get_mut(subject)?;
        lane.retain(|call| !call.abandoned());
        if lane.is_empty() {
            lanes.0.remove(subject);
            return None;
        }
        let mut listings = 0;
        let fits = |turn: &Turn| {
            listings += usize::from(*turn == Turn::BeforeChanges);
            *turn != Turn::Alone && listings <= MAX_LISTINGS
        };
        let together = lane.iter().take(MAX_GROUP).map(|call| call.op().turn).take_while(fits).count();
        let mut group: Group = lane.drain(..together.max(1)).collect();
        // None has been answered yet, so any order is one that their callers could have seen.
        group.sort_by_key(|call| call.op().turn);
        Some(group)
    }

    /// Answers the group. Gives whether another replica beat it, and how long the last attempt took.
    async fn run_group(&self, subject: &SubjectRef, mut group: Group) -> (bool, Duration) {
        let deadline = Instant::now() + GROUP_DEADLINE;
        let (mut backoff, mut beaten) = (Backoff::default(), false);
        let (result, cycle) = loop {
            let started = Instant::now();
            let attempt = self.attempt(subject, &mut group, deadline).await;
            let cycle = started.elapsed();
            let time_left = Instant::now() < deadline;
            match attempt {
                Ok(Sent::Landed | Sent::Recognised) => break (Ok(()), cycle),
                Ok(Sent::Beaten) if time_left => {
                    beaten = true;
                    sleep(cycle.mul_f32(0.2 * fastrand::f32()).min(Duration::from_millis(100))).await;
                }
                Ok(Sent::Stale | Sent::Throttled) if time_left => backoff.wait().await,
                Ok(Sent::Throttled) => break (Err(Error::unavailable("the store is throttling writes")), cycle),
                Ok(_) => break (Err(Error::unavailable("this subject is being changed too fast")), cycle),
                Err(error) => break (Err(error), cycle),
            }
        };
        if result.is_err() {
            self.views.invalidate(subject);
        }
        group.into_iter().for_each(|call| call.answer(result.clone()));
        (beaten, cycle)
    }

    async fn attempt(&self, subject: &SubjectRef, group: &mut Group, deadline: Instant) -> Result<Sent> {
        let first = group[0].op().clone();
        if !first.repair && self.is_halted() {
            self.check_running()?;
        }
        let ops = group.iter().map(|call| call.op());
        let keys: Vec<String> = ops.flat_map(|op| op.key.iter().chain(&op.more_keys)).cloned().collect();
        let (loaded, rules) =
            futures::join!(self.load(subject, &keys, first.repair), self.dated_rules(&first.caller.scope));
        let (Some(loaded), (rules, rules_read_at)) = (loaded?, rules?) else { return Ok(Sent::Beaten) };
        self.store.check_clock()?;
        let scope = loaded.scope.as_ref().unwrap_or(&first.caller.scope);
        if group.iter().any(|call| call.op().caller.scope != *scope) {
            return Err(Error::internal("an operation named a ref of another scope"));
        }
        let mut tx = Tx::new(self.clone(), first, loaded, rules);
        for position in 0..group.len() {
            if tx.is_full() {
                let mut lanes = lock(&self.lanes);
                let lane = lanes.0.entry(subject.clone()).or_default();
                group.drain(position..).rev().for_each(|call| lane.push_front(call));
                break;
            }
            group[position].run(&mut tx).await?;
        }
        self.send(tx, rules_read_at, deadline).await
    }
}
