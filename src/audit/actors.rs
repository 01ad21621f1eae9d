//! After a breach: which subjects and purposes one actor touched between two times.

use std::collections::{BTreeMap, BTreeSet};

use futures::{Stream, TryStreamExt};
use serde::Serialize;

use super::{TrailKeys, rows, trails};
use crate::{
    engine::{Engine, store::trail::TrailRow},
    model::{caller::LINK_OF, error::Result, evidence::action::Action, person::names::SubjectRef, time::Millis},
};

pub struct Question {
    pub actor: String,
    pub scope: Option<String>,
    pub from: Millis,
    pub to: Millis,
}

impl Question {
    /// What was fetched through an actor's download links is within their reach too.
    fn is_about(&self, actor: &str) -> bool {
        actor == self.actor || actor.strip_prefix(LINK_OF) == Some(&self.actor)
    }
}

#[derive(Debug, Serialize)]
pub struct Touched {
    pub scope: String,
    pub subject_ref: SubjectRef,
    /// `*ERASED*` once the subject has been.
    pub subject_id: String,
    pub purposes: BTreeSet<String>,
    /// How many there were of each outcome.
    pub events: BTreeMap<String, u64>,
    pub first_at: Millis,
    pub last_at: Millis,
}

pub fn touched<'a>(engine: &'a Engine, question: &'a Question) -> impl Stream<Item = Result<Touched>> + 'a {
    trails(engine).try_filter_map(move |subject| in_trail(engine, question, subject))
}

async fn in_trail(engine: &Engine, question: &Question, subject: SubjectRef) -> Result<Option<Touched>> {
    let (mut touched, mut rows) = (None, std::pin::pin!(rows(engine, &subject, 1, u64::MAX >> 16)));
    while let Some(row) = rows.try_next().await? {
        let TrailRow::Genuine(commit) = row else { continue };
        if commit.timestamp > question.to || question.scope.as_ref().is_some_and(|scope| *scope != commit.scope) {
            break;
        }
        if commit.timestamp < question.from || !commit.entries.iter().any(|entry| question.is_about(&entry.actor)) {
            continue;
        }
        for (event, hash) in commit.events().into_iter().filter(|(event, _)| question.is_about(&event.actor)) {
            let found = match &mut touched {
                Some(found) => found,
                None => {
                    let keys = TrailKeys::of(&engine.keys, engine.store.subject(&subject).await?.as_ref())?;
                    touched.insert(Touched {
                        scope: commit.scope.clone(),
                        subject_ref: subject.clone(),
                        subject_id: keys.open((event.clone(), hash))?.subject_id,
                        purposes: BTreeSet::new(),
                        events: BTreeMap::new(),
                        first_at: event.timestamp,
                        last_at: event.timestamp,
                    })
                }
            };
            found.purposes.extend(event.purposes());
            found.last_at = event.timestamp;
            if !event.event_type.ends_with("_REQUESTED") || event.event_type == Action::DeleteSubjectRequested.name() {
                *found.events.entry(event.event_type).or_default() += 1;
            }
        }
    }
    Ok(touched)
}
