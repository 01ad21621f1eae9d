//! Restricting the processing of a subject's data. The flag `blocked` does it, and beside it is kept who set it, why
//! and until when.

use async_trait::async_trait;
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{active, lookups, no_subject};
use crate::{
    engine::{
        Engine, Op, Tx,
        jobs::Job,
        store::control::{Doc, DocKey, Document},
    },
    model::{
        caller::Caller,
        error::{Code, Result},
        evidence::action::Action,
        person::{identifier::Identifier, names::SubjectRef, subject::Subject},
        time::{DAY, Millis},
    },
    people,
    requests::{erasure, notices},
    rules::holds::check_reason,
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Restriction {
    pub subject_ref: SubjectRef,
    /// The life that it is on.
    pub generation: String,
    /// With the subject's names taken out. It is empty if an application set the flag.
    pub reason: String,
    pub until: Option<i64>,
    pub placed_by: String,
    pub placed_at: i64,
}

impl Document for Restriction {
    const KIND: &'static str = "restriction";
}

impl Restriction {
    fn binds(&self, subject: Option<&Subject>) -> bool {
        let is_its_life = |subject: &Subject| subject.current().is_some_and(|life| life.id == self.generation);
        subject.is_some_and(|subject| subject.flags.blocked && is_its_life(subject))
    }

    fn next_look(&self, now: Millis) -> Millis {
        self.until.filter(|until| *until > now).unwrap_or(Millis::MAX).min(now + DAY)
    }
}

/// It ends the restriction when its time has come, and goes within a day of its subject's erasure.
#[async_trait]
impl Job for Restriction {
    const POLL: std::time::Duration = std::time::Duration::from_secs(30);

    async fn step(engine: &Engine, job: Doc<Self>) -> Result<()> {
        let op = Op::on(&engine.system(job.key.group()), &job.body.subject_ref).alone();
        engine.commit(op, (), |tx, ()| Box::pin(review(tx))).await
    }
}

async fn stored(tx: &Tx) -> Result<Option<Doc<Restriction>>> {
    tx.engine.settled_doc(tx.scope(), tx.subject_ref().as_str()).await
}

async fn review(tx: &mut Tx) -> Result<()> {
    let Some(doc) = stored(tx).await? else { return Ok(()) };
    let is_active = tx.subject.as_ref().is_some_and(|subject| subject.active().is_some());
    if !doc.body.binds(tx.subject.as_ref()) {
        tx.write(doc.delete());
    } else if is_active && doc.body.until.is_some_and(|until| until <= tx.now) {
        set_blocked(tx, false)?;
        tx.done(Action::RestrictionLifted, json!({}))?;
    } else {
        let due = doc.body.next_look(tx.now);
        tx.save(&doc.due(due));
    }
    Ok(())
}

/// Notes who has set the flag of the active life.
pub(super) async fn note(tx: &mut Tx, reason: String, until: Option<Millis>) -> Result<Restriction> {
    let restriction = Restriction {
        subject_ref: tx.subject_ref().clone(),
        generation: active(tx, Code::ErasureInProgress)?.id.clone(),
        reason,
        until,
        placed_by: tx.caller().actor.clone(),
        placed_at: tx.now,
    };
    let version = stored(tx).await?.map_or(0, |doc| doc.version);
    let doc = Doc::new(tx.scope(), tx.subject_ref().as_str(), restriction.clone()).due(restriction.next_look(tx.now));
    tx.save(&Doc { version, ..doc });
    Ok(restriction)
}

/// An application that writes a subject's flags must not end what staff have placed.
pub(super) async fn check_is_not_staffs(tx: &Tx) -> Result<()> {
    if stored(tx).await?.is_some_and(|doc| doc.body.binds(tx.subject.as_ref()) && !doc.body.reason.is_empty()) {
        return Err(
            Code::HoldConflict.because("staff have restricted this subject, and only the permission hold lifts that")
        );
    }
    Ok(())
}

/// True if that is a change. Whoever sets the flag then has to `note` it.
pub(super) fn set_blocked(tx: &mut Tx, blocked: bool) -> Result<bool> {
    let generation = active(tx, Code::ErasureInProgress)?.id.clone();
    if tx.is_blocked() == blocked {
        return Ok(false);
    }
    tx.subject.as_mut().ok_or_else(no_subject)?.flags.blocked = blocked;
    notices::restriction_changed(tx);
    if !blocked {
        tx.generation_mut(&generation).ok_or_else(no_subject)?.restriction_lifted_at = tx.now;
        tx.write(DocKey::of::<Restriction>(tx.scope(), tx.subject_ref().as_str()).delete());
    }
    Ok(true)
}

/// It replaces the reason and the end of one that is in force, and calls off an erasure for inactivity.
pub async fn place(
    engine: &Engine,
    caller: &Caller,
    name: &Identifier,
    reason: &str,
    until: Option<Millis>,
) -> Result<Restriction> {
    check_reason(reason, until, engine.now())?;
    let person = lookups::person(people::resolve_for(engine, caller, name).await?)?;
    erasure::idle::call_off(engine, caller, &person.subject_ref).await?;
    let op = Op::on(caller, &person.subject_ref).audited(Action::UpdateSubjectRequested, Action::UpdateSubjectFailed);
    let placed = engine.commit(op.alone(), (person, reason.to_owned(), until), |tx, (person, reason, until)| {
        Box::pin(async move {
            let names = tx.keys(person.active(tx)?).profile()?.unwrap_or_default();
            set_blocked(tx, true)?;
            tx.done(Action::RestrictionPlaced, json!({ "until": until }))?;
            note(tx, names.redact(reason.trim()), *until).await
        })
    });
    let placed = placed.await?;
    engine.wake_workers();
    Ok(placed)
}

pub async fn lift(engine: &Engine, caller: &Caller, subject: &SubjectRef) -> Result<()> {
    let subject = engine.keys.own_ref(&caller.scope, subject);
    let op = Op::on(caller, &subject).audited(Action::UpdateSubjectRequested, Action::UpdateSubjectFailed).alone();
    let lifted = engine.commit(op, (), |tx, ()| {
        Box::pin(async {
            let changed = set_blocked(tx, false)?;
            tx.done(Action::RestrictionLifted, json!({ "changed": changed }))
        })
    });
    lifted.await?;
    engine.wake_workers();
    Ok(())
}

pub async fn of(engine: &Engine, subject: &Subject) -> Result<Option<Restriction>> {
    let doc = engine.doc::<Restriction>(&subject.scope, subject.subject_ref.as_str()).await?;
    Ok(doc.map(|doc| doc.body).filter(|restriction| restriction.binds(Some(subject))))
}

/// Those in force among `limit` that come after this ref, and where to go on.
pub async fn page(
    engine: &Engine,
    scope: &str,
    after: Option<&str>,
    limit: usize,
) -> Result<(Vec<Restriction>, Option<String>)> {
    let page = engine.store.docs_after::<Restriction>(&engine.keys, scope, after, limit).await?;
    let subjects = try_join_all(page.items.iter().map(|doc| engine.store.subject(&doc.body.subject_ref))).await?;
    let in_force = page.items.into_iter().zip(subjects).filter(|(doc, subject)| doc.body.binds(subject.as_ref()));
    Ok((in_force.map(|(doc, _)| doc.body).collect(), page.next))
}
