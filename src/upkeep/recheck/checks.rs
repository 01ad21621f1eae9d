//! Telling an import which of its people were erased, before it brings them back.

use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde_json::json;

use super::erased::has_erased_someone;
use crate::{
    engine::{Engine, Op},
    model::{
        caller::Caller,
        error::{Error, Result},
        evidence::action::Action,
        person::{
            identifier::Identifier,
            names::{SubjectRef, check_subject_id},
            subject::LifeStage,
        },
        time::Millis,
    },
    people,
    requests::erasure,
};

pub const MOST_IDENTIFIERS: usize = 1000;
const CHECKS_AT_ONCE: usize = 32;

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Check {
    /// Whoever last had this name was erased, or is being erased past cancelling, and nobody has signed up with it since.
    pub erased: bool,
    /// When that erasure began. Null unless `erased`.
    pub erased_at: Option<i64>,
}

fn check_name(name: &Identifier) -> Result<()> {
    match name.kind.as_str() {
        Identifier::SUBJECT_ID => check_subject_id(&name.value),
        Identifier::SUBJECT_REF => SubjectRef::try_from(name.value.clone()).map(drop),
        _ => name.normal_form().map(drop),
    }
}

/// The answers are in the order of the names, and are given only once the scope's trail shows that they were asked for.
pub async fn check(engine: &Engine, caller: &Caller, names: &[Identifier]) -> Result<Vec<Check>> {
    if names.len() > MOST_IDENTIFIERS {
        return Err(Error::invalid(format!("identifiers: give at most {MOST_IDENTIFIERS}, and not {}", names.len())));
    }
    for (position, name) in names.iter().enumerate() {
        check_name(name).map_err(|error| Error::invalid(format!("identifiers[{position}]: {error}")))?;
    }
    engine.check_running()?;
    let looks = Vec::from_iter(names.iter().map(|name| erased_at(engine, &caller.scope, name)));
    let times: Vec<Option<Millis>> = stream::iter(looks).buffered(CHECKS_AT_ONCE).try_collect().await?;
    let details = json!({ "identifiers": names.len(), "erased": times.iter().flatten().count() });
    let op = Op::on(caller, &engine.keys.scope_ref(&caller.scope));
    engine
        .commit(op, details, |tx, details| Box::pin(async { tx.done(Action::ErasuresChecked, details.clone()) }))
        .await?;
    Ok(times.into_iter().map(|erased_at| Check { erased: erased_at.is_some(), erased_at }).collect())
}

async fn erased_at(engine: &Engine, scope: &str, name: &Identifier) -> Result<Option<Millis>> {
    if !name.is_proper() {
        let mut subjects = vec![people::resolve(engine, scope, name).await?.subject_ref];
        if name.kind == Identifier::SUBJECT_ID {
            let others = people::spellings_of_id(&name.value).into_iter().skip(1);
            subjects.extend(others.map(|id| engine.keys.subject_ref(scope, &id)));
        }
        for subject_ref in &subjects {
            let subject = engine.store.settled_subject(subject_ref).await?;
            let last_life = subject.as_ref().and_then(|subject| subject.generations.last());
            if last_life.is_some_and(|life| life.life <= LifeStage::Fenced) {
                return Ok(None);
            }
        }
        return last_erasure(engine, scope, &subjects).await;
    }
    let history = people::history(engine, scope, name).await?;
    if history.is_in_use() {
        return Ok(None);
    }
    let erased_at = match history.present_owners().as_slice() {
        // Someone who had no id has no marker: their request is filed under the identifier itself.
        [] => last_erasure(engine, scope, &[people::ref_of_identifier(engine, scope, name)?]).await?,
        present => {
            let subjects = Vec::from_iter(present.iter().map(|owner| owner.life.subject_ref.clone()));
            last_erasure(engine, scope, &subjects).await?.or(present.iter().map(|owner| owner.erased_at).max())
        }
    };
    Ok(erased_at.filter(|time| history.given_up_since(time + 1).is_none()))
}

async fn last_erasure(engine: &Engine, scope: &str, subjects: &[SubjectRef]) -> Result<Option<Millis>> {
    let mut last = None;
    for subject in subjects {
        let requests = erasure::of_subject(engine, scope, subject).await?;
        last = last
            .max(requests.iter().filter(|request| has_erased_someone(request)).map(|request| request.starts_at).max());
    }
    Ok(last)
}
