//! Manual steps: showing one to whoever does it, and the job that mails its owner.
//!
//! A step is open only while the guard would let its target be erased. An owner acts hours or days after being told, so the
//! guard decides again each time that the step is shown.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    document::{find, load, log, no_request},
    names,
    turn::Turn,
};
use crate::{
    engine::{
        Engine, Op, Tx,
        jobs::{Job, retry_delay},
        store::control::{Doc, Document},
    },
    model::{
        caller::Caller,
        error::{Code, Result},
        evidence::action::Action,
        planner::identified::Known,
        request::erasure::Erasure,
        target::{
            TargetOutcome,
            target_state::{State, TargetErasure},
        },
        time::{DAY, Millis},
        words::{
            steps::{self as words, Occasion},
            targets::shown,
        },
    },
    requests::mail::{Letter, Mailer},
    targets::kinds::manual::Manual,
};

/// The reminder goes this long before the deadline: the first of these that is after the owner was told.
const REMINDERS: [Millis; 2] = [7 * DAY, DAY];

pub fn path(request: &str, target: &str) -> String {
    format!("/console/steps/{request}/{target}")
}

pub struct Step {
    pub erasure: Erasure,
    pub spec: Manual,
    /// As of now, which the request may not have recorded yet.
    pub outcome: TargetOutcome,
    /// Whose data is meant. None unless the step is to be done now.
    pub person: Option<Known>,
}

/// The person's names leave only once that is in their trail.
pub async fn show(engine: &Engine, caller: &Caller, id: &str, target: &str) -> Result<Step> {
    let erasure = find(engine, &caller.scope, id).await?.ok_or_else(no_request)?;
    let spec = engine.rules(&caller.scope).await?.targets.get(target).and_then(Manual::of);
    let (spec, mut step) = spec
        .zip(erasure.target(target).cloned())
        .ok_or_else(|| Code::NotFound.because("this request has no such step"))?;
    if erasure.open_steps().any(|open| open.name == target) {
        let seen = Turn { engine, erasure: &erasure, target: &step }.take().await?;
        // No outage closes a stored step, but nobody is shown the names unless the guard has just allowed it.
        step = TargetErasure::restored(target, State::Due, step.counts().clone());
        if let Some(event) = &seen.event {
            step.take(event);
        }
    }
    let (outcome, mut person) = (shown(&step), None);
    if outcome.is_open_step {
        let (op, step) = (Op::on(caller, &erasure.subject_ref).alone(), (id.to_owned(), target.to_owned()));
        person = Some(engine.commit(op, step, |tx, (id, target)| Box::pin(reveal(tx, id, target))).await?);
    }
    Ok(Step { erasure, spec, outcome, person })
}

async fn reveal(tx: &mut Tx, id: &str, target: &str) -> Result<Known> {
    let erasure = load(tx, id).await?.body;
    if !erasure.open_steps().any(|open| open.name == target) {
        return Err(Code::NotFound.because("this step has just been closed"));
    }
    log(tx, &erasure, Action::StepViewed, json!({ "target": target }))?;
    names::for_targets(&tx.engine, tx.subject.as_ref(), &erasure).await
}

/// It follows the step as the request has it, and ends when that is no longer open.
#[derive(Serialize, Deserialize)]
pub struct StepMail {
    request: String,
    target: String,
    made_at: Millis,
    told: Option<Told>,
    attempts: u32,
}

#[derive(Serialize, Deserialize)]
struct Told {
    owner: String,
    at: Millis,
    is_reminded: bool,
}

impl Document for StepMail {
    const KIND: &'static str = "step-mail";
}

/// For a step that has just been opened, or has stopped being open.
pub(super) async fn note_change(tx: &mut Tx, erasure: &Erasure, step: &TargetErasure) -> Result<()> {
    if step.is_open_step() {
        log(tx, erasure, Action::StepOpened, json!({ "target": step.name }))?;
    }
    if tx.engine.settings.mail.is_some() {
        let name = format!("{}#{}", erasure.id, step.name);
        let new = StepMail {
            request: erasure.id.clone(),
            target: step.name.clone(),
            made_at: tx.now,
            told: None,
            attempts: 0,
        };
        let job = tx.engine.settled_doc(tx.scope(), &name).await?.unwrap_or_else(|| Doc::new(tx.scope(), &name, new));
        tx.save(&job.due(tx.now));
    }
    Ok(())
}

fn deadline(erasure: &Erasure) -> Option<Millis> {
    Some(erasure.deadline()).filter(|_| erasure.entry().is_open())
}

impl Told {
    fn reminder_at(&self, erasure: &Erasure) -> Option<Millis> {
        let deadline = deadline(erasure).filter(|_| !self.is_reminded)?;
        REMINDERS.into_iter().map(|ahead| deadline - ahead).find(|time| *time > self.at)
    }
}

impl StepMail {
    async fn send(
        &self,
        engine: &Engine,
        erasure: &Erasure,
        instructions: &str,
        to: &str,
        occasion: Occasion,
    ) -> Result<()> {
        let Some(mail) = &engine.settings.mail else { return Ok(()) };
        let origin = engine.settings.public_url.as_deref().unwrap_or_default().trim_end_matches('/');
        let step = words::Step {
            target: &self.target,
            request: &self.request,
            instructions,
            deadline: deadline(erasure),
            link: &format!("{origin}{}", path(&self.request, &self.target)),
        };
        let (subject, text) = words::mail(occasion, &step);
        let id = engine.keys.pseudonym(&[
            "step",
            &self.request,
            &self.target,
            to,
            &format!("{occasion:?} {}", self.made_at),
        ]);
        match Mailer::new(mail)?.send(&id, to, &Letter { subject, text, certificate: None }).await {
            Err(error) if !error.is_transient() => {
                tracing::error!(request = self.request, target = self.target, %error, "gave up on a mail to a step's owner");
                Ok(())
            }
            sent => sent,
        }
    }

    /// Sends what is due. Gives when to look again, or None if the job is over.
    async fn go_on(&mut self, engine: &Engine, scope: &str) -> Result<Option<Millis>> {
        let request = engine.settled_doc::<Erasure>(scope, &self.request).await?.map(|request| request.body);
        let spec = engine.rules(scope).await?.targets.get(&self.target).and_then(Manual::of);
        let (Some(erasure), now) = (request, engine.now()) else { return Ok(None) };
        if !erasure.open_steps().any(|open| open.name == self.target) {
            let is_put_off = erasure.targets.iter().any(|step| step.name == self.target && step.is_unsettled());
            if let Some(told) = self.told.as_ref().filter(|_| is_put_off) {
                self.send(engine, &erasure, "", &told.owner, Occasion::Withdrawn).await?;
            }
            return Ok(None);
        }
        // The owner and the deadline can change.
        let tomorrow = now + DAY;
        let Some((spec, owner)) = spec.as_ref().and_then(|spec| Some((spec, spec.address()?))) else {
            return Ok(Some(tomorrow));
        };
        let told = self.told.as_ref().filter(|told| told.owner == owner);
        let occasion = match told.map(|told| told.reminder_at(&erasure)) {
            None => Occasion::Opened,
            Some(Some(time)) if time <= now => Occasion::Reminder,
            Some(time) => return Ok(Some(time.unwrap_or(tomorrow).min(tomorrow))),
        };
        self.send(engine, &erasure, &spec.instructions, owner, occasion).await?;
        self.told = Some(Told { owner: owner.into(), at: now, is_reminded: occasion == Occasion::Reminder });
        self.attempts = 0;
        Ok(Some(now))
    }
}

#[async_trait]
impl Job for StepMail {
    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        let due = match job.body.go_on(engine, job.key.group()).await {
            Ok(Some(time)) => time,
            Ok(None) => return engine.write(&[job.delete()]).await.map(drop),
            Err(error) => {
                tracing::warn!(request = job.body.request, target = job.body.target, %error, "cannot mail a step's owner yet");
                job.body.attempts += 1;
                engine.now() + retry_delay(job.body.attempts)
            }
        };
        engine.save(&job.due(due)).await.map(drop)
    }
}
