//! Markers for the people whom release 1 was still erasing.

use futures::TryStreamExt;

use super::{names, stored::within_retention};
use crate::{
    engine::Engine,
    identity::markers,
    model::{
        erasure::Erasure,
        error::{Error, Result},
        subject::LifeStage,
    },
};

/// Makes them from each sealed profile that release 1 still had. It can be cut short, and run any number of times.
pub async fn leave_markers_for_release_1(engine: &Engine) -> Result<()> {
    let mut requests = std::pin::pin!(within_retention(engine));
    while let Some(erasure) = requests.try_next().await? {
        if !erasure.made_by_release_1 || !erasure.state().is_under_way() {
            continue;
        }
        match leave_markers(engine, &erasure).await {
            Err(error) if !error.is_transient() => tracing::warn!(request = erasure.id, %error, "cannot leave markers"),
            result => result?,
        }
    }
    Ok(())
}

async fn leave_markers(engine: &Engine, erasure: &Erasure) -> Result<()> {
    let (scope, subject_ref) = (&erasure.caller.scope, &erasure.subject_ref);
    let subject = engine.store.settled_subject(subject_ref).await?;
    let newest = subject.as_ref().and_then(|subject| subject.generation(erasure.generations.last()?));
    // A life that has not come this far gets its markers when it does.
    let Some(generation) = newest.filter(|generation| generation.life >= LifeStage::Tombstoned) else { return Ok(()) };
    let profile = match engine.keys.of(scope, subject_ref, generation).profile()? {
        Some(profile) => profile,
        None => names::kept(engine, erasure).await?.unwrap_or_default().names,
    };
    let writes =
        markers::missing(engine, scope, subject_ref, generation, &profile.identifiers, erasure.starts_at).await?;
    if engine.write(&writes).await? { Ok(()) } else { Err(Error::unavailable("a marker was written at the same time")) }
}
