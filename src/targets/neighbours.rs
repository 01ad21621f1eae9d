//! What a service answers when some of the person's items fit someone else's name as well.

use super::{Answer, CallContext, Env};
use crate::model::{error::Result, person::identifier::Identifier, target::guard::RowDoubt};

/// `others` are those names, and `found` counts all of the person's items. None if there are no others, or a person has said
/// to erase them all the same.
pub fn doubt(others: &[Identifier], context: &CallContext, found: u64) -> Option<Answer> {
    let is_open = !others.is_empty() && !context.confirmed.contains(&RowDoubt::PartialMatches);
    is_open.then(|| Answer::InDoubt { found, doubts: [RowDoubt::PartialMatches].into() })
}

/// As `doubt`, before an erasure. No confirmation overrides a hold on one of them.
pub async fn objection(
    env: Env<'_>,
    others: &[Identifier],
    context: &CallContext<'_>,
    found: u64,
) -> Result<Option<Answer>> {
    Ok(match env.hold_on_owners_of(others).await? {
        Some(protection) => Some(Answer::Kept { protection, erased: 0 }),
        None => doubt(others, context, found),
    })
}
