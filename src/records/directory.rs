//! Listing a scope's subjects.
//!
//! No index leads from a scope to its subjects, so this reads the whole table, a few pages for each reply.

use serde::Serialize;
use serde_json::json;

use super::subjects::Created;
use crate::{
    engine::{
        Engine, Op,
        store::{Position, Segment, subjects},
    },
    model::{
        caller::Caller,
        error::Result,
        evidence::action::Action,
        page::{Listing, Paging},
        person::subject::{Flags, Subject},
    },
};

/// A reply stops early, with a cursor, after this many reads of the store.
const MOST_PAGES: usize = 16;

/// Identifiers are left out. Reading them goes into the subject's own trail.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct ListedSubject {
    #[serde(flatten)]
    pub created: Created,
    pub flags: Flags,
}

/// A credential that is limited to some purposes sees only those who have had a record of one.
fn is_shown_to(caller: &Caller, subject: &Subject) -> bool {
    let Some(life) = subject.active().filter(|_| subject.scope == caller.scope) else { return false };
    caller.purposes.is_none() || life.keys.keys().any(|purpose| caller.may_use(purpose))
}

/// The page is given only once the scope's trail shows that it was asked for.
pub async fn list(engine: &Engine, caller: &Caller, paging: &Paging) -> Result<Listing<ListedSubject>> {
    let name = ["subjects", &caller.scope];
    let from = engine.open_cursor(&name, paging.cursor.as_deref())?;
    let (candidates, next) = candidates(engine, caller, from, paging.limit()?).await?;

    // A scan can miss a transaction that is still being applied, such as the fence of an erasure.
    let refs = Vec::from_iter(candidates.into_iter().map(|subject| subject.subject_ref));
    let mut items = Vec::new();
    for subject in engine.store.settled_subjects(&refs).await? {
        let Some(life) = subject.active().filter(|_| is_shown_to(caller, &subject)) else { continue };
        let Some(profile) = engine.keys.of(&subject.scope, &subject.subject_ref, life).profile()? else { continue };
        let Subject { subject_ref, created_at, residency, flags, .. } = subject;
        let created = Created { subject_id: profile.subject_id, subject_ref, created_at, residency };
        items.push(ListedSubject { created, flags });
    }

    let op = Op::on(caller, &engine.keys.scope_ref(&caller.scope))
        .audited(Action::ListSubjectsRequested, Action::ListSubjectsFailure);
    let logged = engine.commit(op, items.len(), |tx, subjects| {
        Box::pin(async move { tx.done(Action::ListSubjectsSuccess, json!({ "subjects": subjects })) })
    });
    logged.await?;
    Ok(Listing { items, next_cursor: next.map(|next| engine.seal_cursor(&name, &next)) })
}

/// Up to `limit` of the caller's subjects, and where to go on.
async fn candidates(
    engine: &Engine,
    caller: &Caller,
    mut from: Option<Position>,
    limit: usize,
) -> Result<(Vec<Subject>, Option<Position>)> {
    let mut found = Vec::new();
    for _ in 0..MOST_PAGES {
        let page = engine.store.scan_subjects(Segment::WHOLE, from).await?;
        found.extend(page.items.into_iter().filter(|subject| is_shown_to(caller, subject)));
        if found.len() > limit {
            found.truncate(limit);
            let next = found.last().map(|last| subjects::position_after(&last.subject_ref));
            return Ok((found, next));
        }
        from = page.next;
        if from.is_none() {
            break;
        }
    }
    Ok((found, from))
}
