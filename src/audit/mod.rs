//! Reading, anchoring, verifying and trimming the trails.

pub mod actors;
mod anchoring;
pub mod checkpoints;
pub mod ledger;
mod list;
pub mod old_tables;
pub mod recent;
mod report;
pub mod rollback;
pub mod rounds;
pub mod segments;
pub mod timestamp;
pub mod trim;
pub mod verify;
pub mod verify_ledger;

use futures::{Stream, TryStreamExt, stream};
pub use list::{ServedEvent, TrailKeys, events};
use serde_json::json;

use crate::{
    engine::{
        Engine, Op,
        store::{Segment, paged, trail::TrailRow},
    },
    model::{
        caller::{Caller, Permission},
        error::{Code, Error, Result},
        evidence::action::Action,
        person::names::SubjectRef,
    },
};

/// The rows that start from `first` to `last`, in order.
pub fn rows<'a>(
    engine: &'a Engine,
    subject: &'a SubjectRef,
    first: u64,
    last: u64,
) -> impl Stream<Item = Result<TrailRow>> + Send + 'a {
    paged(move |from| engine.store.trail_rows(&engine.keys, subject, (from.unwrap_or(first), last), 100))
}

/// Every ref that has a trail.
pub fn trails(engine: &Engine) -> impl Stream<Item = Result<SubjectRef>> + Send + '_ {
    let mut last = None;
    let refs = paged(|from| engine.store.scan_trails(Segment::WHOLE, from));
    refs.map_ok(move |subject| {
        stream::iter(
            Some(subject.clone()).filter(|_| last.replace(subject.clone()) != Some(subject)).map(Ok::<_, Error>),
        )
    })
    .try_flatten()
}

/// Records that a credential lacked a permission, in the subject's trail if one was named.
pub async fn refused(
    engine: &Engine,
    caller: &Caller,
    subject_id: Option<&str>,
    permission: Permission,
    code: Code,
) -> Result<()> {
    let subject = subject_id
        .map_or_else(|| engine.keys.scope_ref(&caller.scope), |id| engine.keys.subject_ref(&caller.scope, id));
    let details = json!({ "permission": permission, "code": code });
    engine
        .commit(Op::on(caller, &subject), details, |tx, details| {
            Box::pin(async { tx.done(Action::AccessRefused, details.clone()) })
        })
        .await
}
