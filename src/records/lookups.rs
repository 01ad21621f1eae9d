//! Finding the person who is in use under a name. Someone who was erased is never found this way.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{active, no_subject};
use crate::{
    engine::{Engine, Op, Tx},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::action::Action,
        person::{
            identifier::Identifier,
            identity::Meant,
            names::SubjectRef,
            subject::{Generation, LifeStage},
        },
    },
    people::{self, Resolved},
};

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Match {
    pub subject_id: String,
    pub subject_ref: SubjectRef,
}

/// A subject, and if an identifier led to them, the life that has it.
#[derive(Debug, Clone)]
pub struct Person {
    pub subject_ref: SubjectRef,
    generation: Option<String>,
}

impl Person {
    /// Their active life. An identifier of an earlier life does not lead to someone who has come back without it.
    pub fn active<'a>(&self, tx: &'a Tx) -> Result<&'a Generation> {
        let newest = tx.generations().last().map(|newest| &newest.id);
        if self.generation.as_ref().is_some_and(|generation| Some(generation) != newest) {
            return Err(no_subject());
        }
        active(tx, Code::ReadSuppressedTombstone)
    }
}

pub fn several_people() -> Error {
    Code::Ambiguous.because("this identifier leads to more than one person: use the subject id")
}

/// Whom a name has led to, if Efface holds them.
pub fn person(resolved: Resolved) -> Result<Person> {
    let generation = match resolved.meant {
        Meant::Subject | Meant::Identified { .. } => None,
        Meant::Living(owner) | Meant::Successor(owner) => Some(owner.life.generation),
        // Until its erasure has closed, a life answers that it is being erased.
        Meant::Erased(owner) if owner.stage == Some(LifeStage::Tombstoned) => Some(owner.life.generation),
        Meant::Erased(_) | Meant::Nobody | Meant::SeveralErased => return Err(no_subject()),
        Meant::Several => return Err(several_people()),
    };
    Ok(Person { subject_ref: resolved.subject_ref, generation })
}

pub async fn lookup(engine: &Engine, caller: &Caller, name: &Identifier) -> Result<Match> {
    matched(engine, caller, person(people::resolve_for(engine, caller, name).await?)?, name).await
}

pub async fn matched(engine: &Engine, caller: &Caller, person: Person, name: &Identifier) -> Result<Match> {
    let op = Op::on(caller, &person.subject_ref).audited(Action::LookupRequested, Action::LookupFailure);
    let matched = engine.commit(op, (person, name.kind.clone()), |tx, (person, kind)| {
        Box::pin(async move {
            let profile = tx.keys(person.active(tx)?).profile()?.ok_or_else(no_subject)?;
            tx.done(Action::LookupSuccess, json!({ "type": kind }))?;
            Ok(Match { subject_id: profile.subject_id, subject_ref: tx.subject_ref().clone() })
        })
    });
    matched.await
}
