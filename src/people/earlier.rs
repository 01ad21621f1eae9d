//! The other people who have had an identifier, and whose rows a target may therefore still keep under it.

use std::collections::BTreeSet;

use crate::{
    engine::Engine,
    model::{
        error::Result,
        person::{identifier::Identifier, identity::LifeId, names::SubjectRef},
        request::erasure::Erasure,
    },
};

/// The lives of subjects other than `own` that gave up one of these identifiers, or had it until their erasure.
pub async fn owners(
    engine: &Engine,
    scope: &str,
    own: &SubjectRef,
    identifiers: &[Identifier],
) -> Result<BTreeSet<LifeId>> {
    let histories = super::histories(engine, scope, identifiers).await?;
    Ok(histories.iter().flat_map(|history| history.earlier_lives(own)).cloned().collect())
}

/// The targets that an erasure of one of these lives has still to finish with.
pub async fn targets_to_erase(engine: &Engine, scope: &str, lives: &BTreeSet<LifeId>) -> Result<BTreeSet<String>> {
    let mut targets = BTreeSet::new();
    for life in lives {
        let subject = engine.store.settled_subject(&life.subject_ref).await?;
        let requests = match subject.as_ref().and_then(|subject| subject.generation(&life.generation)) {
            Some(generation) => generation.claims.iter().map(|claim| &claim.request).collect(),
            // The life of someone who was only in targets is named after their request.
            None => vec![&life.generation],
        };
        for id in requests {
            let Some(request) = engine.settled_doc::<Erasure>(scope, id).await? else { continue };
            let unsettled = request.body.targets.into_iter().filter(|target| target.is_unsettled());
            targets.extend(unsettled.map(|target| target.name));
        }
    }
    Ok(targets)
}
