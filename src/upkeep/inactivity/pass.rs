//! One pass over a scope's idle subjects. While nobody is idle, it reads the same few rows however many subjects there are.

use std::{collections::BTreeMap, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::{
    Passes,
    activity::{self, Seen},
};
use crate::{
    audit::rollback,
    engine::{
        Destruction, Engine, Op, Tx,
        rules::SETTLES_IN,
        store::{
            Segment,
            control::Doc,
            paged,
            watches::{SHARDS, Watch},
        },
    },
    model::{
        error::{Error, Result},
        person::{names::SubjectRef, subject::Subject},
        request::erasure::Erasure,
        rules::{
            brake::{Brake, Input, Meter, Question, transition},
            inactivity::{Idle, IdleTerms, InactivityRule},
        },
        time::{Millis, NEVER},
    },
    requests::erasure,
};

const LOOKS_AT_ONCE: usize = 16;
const FENCES_AT_ONCE: usize = 4;
/// Any more are counted, and left for the next pass.
const MOST_IN_A_PASS: usize = 100_000;

#[derive(Default)]
struct Due {
    subjects: BTreeMap<SubjectRef, Seen>,
    beyond: u64,
}

impl Due {
    fn count(&self) -> u64 {
        self.subjects.len() as u64 + self.beyond
    }
}

struct Pass<'a> {
    engine: &'a Engine,
    scope: &'a str,
    rule: &'a InactivityRule,
    state: Doc<Passes>,
    stored: Passes,
}

/// Gives how long it has counted for nothing: no time, unless it has to wait for a person.
pub async fn pass(engine: &Engine, scope: &str) -> Result<Duration> {
    let rules = engine.current_rules(scope).await?;
    let Some(rule) = &rules.inactivity else { return Ok(Duration::ZERO) };
    engine.check_running()?;
    let state = Passes::of(engine, scope).await?;
    let mut pass = Pass { engine, scope, rule, stored: state.body.clone(), state };
    let ran = pass.run().await;
    pass.state.body.trouble = ran.as_ref().err().map(|error| error.message.clone());
    pass.save().await.and(ran)
}

impl Pass<'_> {
    async fn save(&mut self) -> Result<()> {
        if self.state.body == self.stored {
            return Ok(());
        }
        if !self.engine.save(&self.state).await? {
            return Err(Error::unavailable("another controller is looking for idle subjects"));
        }
        self.state.version += 1;
        self.stored = self.state.body.clone();
        Ok(())
    }

    async fn run(&mut self) -> Result<Duration> {
        let (engine, rule) = (self.engine, self.rule);
        let restored_at = rollback::last_restore(engine).await?;
        self.enrol(rule.since.max(restored_at.unwrap_or(0))).await?;
        let began = Instant::now();
        let (due, period) = (self.count().await?, rule.terms.erase_after);
        // Whoever has confirmed meanwhile saw the count before this one.
        let latest = engine.current_rules(self.scope).await?;
        if latest.inactivity.as_ref().is_some_and(|latest| latest.consent != rule.consent) {
            return Ok(Duration::ZERO);
        }
        self.state.body.catch_up(rule, restored_at);
        self.note_count(due.count(), rule.question(restored_at)).await?;
        self.state.body.due = Some((due.count(), period));
        if self.state.body.meter.brake.question().is_some() {
            return Ok(began.elapsed());
        }
        self.save().await?;
        let (started, result) = self.erase(&due).await;
        let passes = &mut self.state.body;
        passes.meter.note_taken(started, engine.now());
        result?;
        passes.due = Some((due.beyond, period));
        if due.beyond == 0 {
            passes.meter.brake.apply(Input::Lapsed);
        }
        Ok(Duration::ZERO)
    }

    /// Gives a watch to each subject who was there before the policy, or whose watch a restore may have lost.
    async fn enrol(&mut self, occasion: Millis) -> Result<()> {
        let (engine, scope) = (self.engine, self.scope);
        if self.state.body.enrolled_for == Some(occasion) {
            return Ok(());
        }
        // Until then, some replica may still create subjects without knowing of the policy.
        let unsettled = (self.rule.since + SETTLES_IN - engine.now()).clamp(0, SETTLES_IN);
        tokio::time::sleep(Duration::from_millis(unsettled.unsigned_abs())).await;
        let under_way = self.state.body.enrolling.clone().filter(|(its_occasion, _)| *its_occasion == occasion);
        let mut from = under_way.map(|(_, position)| position);
        loop {
            let page = engine.store.scan_subjects(Segment::WHOLE, from).await?;
            let watch = |subject: Subject| {
                let life = subject.generations.last().filter(|_| subject.scope == scope)?;
                let watch = Watch { subject_ref: subject.subject_ref.clone(), active_at: life.created_at };
                Some(watch.write(&engine.keys, scope))
            };
            let writes = Vec::from_iter(page.items.into_iter().filter_map(watch));
            let written = stream::iter(writes).map(|write| async move { engine.write(&[write]).await });
            written.buffer_unordered(LOOKS_AT_ONCE).try_collect::<Vec<bool>>().await?;
            from = page.next;
            self.state.body.enrolling = from.clone().map(|position| (occasion, position));
            if from.is_none() {
                self.state.body.enrolled_for = Some(occasion);
                return Ok(());
            }
            self.save().await?;
        }
    }

    fn watches(&self, shard: u8, until: Millis) -> impl futures::Stream<Item = Result<Doc<Watch>>> + Send + Unpin {
        let (engine, scope) = (self.engine, self.scope);
        paged(move |after: Option<String>| async move {
            engine.store.watches(&engine.keys, scope, shard, until, after.as_deref()).await
        })
    }

    async fn count(&self) -> Result<Due> {
        let (until, mut due) = (self.rule.terms.erase_after.before(self.engine.now()), Due::default());
        for shard in 0..SHARDS {
            let mut looks =
                self.watches(shard, until).map_ok(|watch| self.look(watch)).try_buffer_unordered(LOOKS_AT_ONCE);
            while let Some(look) = looks.try_next().await? {
                let Some((subject, seen)) = look else { continue };
                if due.subjects.len() < MOST_IN_A_PASS {
                    due.subjects.insert(subject, seen);
                } else {
                    due.beyond += 1;
                }
            }
        }
        Ok(due)
    }

    /// Gives the subject if they are idle. One whose trail cannot be read is not, and holds up nobody else.
    async fn look(&self, watch: Doc<Watch>) -> Result<Option<(SubjectRef, Seen)>> {
        let subject_ref = watch.body.subject_ref.clone();
        match self.follow(watch).await {
            Err(error) if !error.is_transient() => {
                tracing::warn!(%subject_ref, %error, "cannot tell whether a subject is idle");
                Ok(None)
            }
            seen => Ok(seen?.map(|seen| (subject_ref, seen))),
        }
    }

    /// Moves the watch to its subject's last activity, or removes it. Cancelling an erasure makes a new one.
    async fn follow(&self, watch: Doc<Watch>) -> Result<Option<Seen>> {
        let (engine, subject_ref) = (self.engine, &watch.body.subject_ref);
        let subject = engine.store.settled_subject(subject_ref).await?;
        let Some((subject, life)) = subject.as_ref().and_then(|subject| Some((subject, subject.active()?))) else {
            return engine.write(&[watch.delete()]).await.map(|_| None);
        };
        // As with expiry, nothing falls due during a restriction.
        if subject.flags.blocked {
            return Ok(None);
        }
        let seen = activity::last(engine, subject_ref, life).await?;
        if seen.active_at != watch.body.active_at {
            let moved = Watch { subject_ref: subject_ref.clone(), active_at: seen.active_at };
            engine.write(&[watch.delete(), moved.write(&engine.keys, self.scope)]).await?;
        }
        let is_due = self.rule.terms.is_idle(seen.active_at, engine.now())
            && !engine.store.awaits_a_copy(&engine.keys, self.scope, subject_ref).await?;
        Ok(is_due.then_some(seen))
    }

    /// The scope's subjects are counted only when their last number would make the brake begin to ask.
    async fn note_count(&mut self, due: u64, question: Option<Question>) -> Result<()> {
        let (period, now) = (self.rule.terms.erase_after, self.engine.now());
        let counted = |meter: &Meter| Input::Counted { due, usual: meter.usual.allowance(period, now), question };
        let is_unusual = |brake: Brake| brake.question() == Some(Question::Unusual);
        let meter = &self.state.body.meter;
        if !is_unusual(meter.brake) && is_unusual(transition(meter.brake, counted(meter))) {
            let mut total = 0;
            for shard in 0..SHARDS {
                total += self.watches(shard, NEVER).try_fold(0, |count, _| async move { Ok(count + 1) }).await?;
            }
            self.state.body.meter.usual.total = Some(total);
        }
        let meter = &mut self.state.body.meter;
        meter.brake.apply(counted(meter));
        Ok(())
    }

    /// Gives how many erasures it started, also if it then failed.
    async fn erase(&self, due: &Due) -> (u64, Result<()>) {
        let fences = Vec::from_iter(due.subjects.iter().map(|(subject, seen)| self.fence(subject, *seen)));
        let (mut fences, mut started) = (stream::iter(fences).buffer_unordered(FENCES_AT_ONCE), 0);
        while let Some(fenced) = fences.next().await {
            match fenced {
                Ok(has_started) => started += u64::from(has_started),
                Err(error) if error.is_transient() => return (started, Err(error)),
                Err(error) => tracing::warn!(scope = self.scope, %error, "cannot erase an idle subject"),
            }
        }
        (started, Ok(()))
    }

    async fn fence(&self, subject: &SubjectRef, seen: Seen) -> Result<bool> {
        let engine = self.engine;
        let confirmed_at = self.rule.consent.as_ref().map_or(0, |consent| consent.given_at);
        engine.wait_to_destroy(self.scope, Destruction::Inactivity { starts_at: confirmed_at }).await?;
        let op = Op::on(&engine.system(self.scope), subject).alone();
        let fenced =
            engine.commit(op, (self.rule.terms, seen), |tx, (terms, seen)| Box::pin(fence_in(tx, *terms, *seen)));
        let Some(erasure) = fenced.await? else { return Ok(false) };
        erasure::receipts::acknowledge(engine, erasure).await;
        engine.metrics().idle_subjects.inc();
        Ok(true)
    }
}

/// Activity that comes before this commit is seen here, and any that comes after it finds the subject hidden.
async fn fence_in(tx: &mut Tx, terms: IdleTerms, seen: Seen) -> Result<Option<Erasure>> {
    if tx.rules.inactivity.as_ref().is_none_or(|rule| rule.terms != terms) {
        return Err(Error::unavailable("the policy was changed during a pass"));
    }
    let is_active = tx.subject.as_ref().is_some_and(|subject| subject.active().is_some());
    if !is_active || tx.is_blocked() || activity::has_been_since(tx, seen).await? {
        return Ok(None);
    }
    tx.write(Watch { subject_ref: tx.subject_ref().clone(), active_at: seen.active_at }.key(tx.scope()).delete());
    let idle = Idle { active_at: seen.active_at, includes_targets: terms.includes_targets };
    erasure::idle::start_in(tx, idle, terms.grace).await.map(Some)
}
