//! Former owners: from the keyed hash of an identifier to the lives that have given it up.
//!
//! A target may still have their rows under it, so the guard has to know of them. They never make a name lead to
//! anyone, and the identifier itself is not kept.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{docs_of, shapes_by_hash};
use crate::{
    engine::{
        Engine, Tx,
        store::control::{Doc, DocKey, Document},
    },
    model::{
        error::Result,
        person::{
            history::FormerOwner,
            identifier::{Identifier, NormalForm},
            identity::LifeId,
            names::SubjectRef,
        },
    },
};

const NAME: &str = "former";
/// Past this many for one identifier, such as a placeholder that is passed around, the oldest is forgotten.
const MOST_OWNERS: usize = 32;

/// Oldest first.
#[derive(Debug, Default, Serialize, Deserialize)]
struct FormerOwners(Vec<FormerOwner>);

impl Document for FormerOwners {
    const KIND: &'static str = "former-owners";
}

pub(super) async fn owners(engine: &Engine, scope: &str, form: &NormalForm) -> Result<Vec<FormerOwner>> {
    let mut owners = Vec::new();
    for (text, FormerOwners(candidates)) in docs_of(engine, scope, form, NAME).await? {
        let is_same =
            |owner: &FormerOwner| form.respelled(&text, owner.shape).is_same(form, engine.settings.phone_region);
        owners.extend(candidates.into_iter().filter(is_same));
    }
    Ok(owners)
}

/// Each of these hashes with each subject who has given up an identifier that has it.
pub async fn owners_by_hash(engine: &Engine, hashes: &BTreeSet<String>) -> Result<Vec<(String, SubjectRef)>> {
    let keys = Vec::from_iter(hashes.iter().map(|hash| DocKey::of::<FormerOwners>(hash, NAME)));
    let reads = Vec::from_iter(keys.chunks(100).map(|keys| engine.store.docs::<FormerOwners>(&engine.keys, keys)));
    let mut owners = Vec::new();
    for doc in stream::iter(reads).buffer_unordered(8).try_concat().await? {
        let Doc { key, body, .. } = doc?;
        owners.extend(body.0.into_iter().map(|owner| (key.group().to_owned(), owner.life.subject_ref)));
    }
    Ok(owners)
}

/// Notes that a life gives these identifiers up in this commit.
pub async fn note(tx: &mut Tx, generation: &str, identifiers: &[Identifier]) -> Result<()> {
    let life = LifeId { subject_ref: tx.subject_ref().clone(), generation: generation.into() };
    for (hash, shapes) in shapes_by_hash(&tx.engine, tx.scope(), identifiers)? {
        let doc = tx.engine.settled_doc(&hash, NAME).await?;
        let mut doc = doc.unwrap_or_else(|| Doc::new(&hash, NAME, FormerOwners::default()));
        let owners = &mut doc.body.0;
        owners.retain(|owner| owner.life != life || !shapes.contains(&owner.shape));
        owners.extend(shapes.into_iter().map(|shape| FormerOwner { life: life.clone(), gave_up_at: tx.now, shape }));
        owners.drain(..owners.len().saturating_sub(MOST_OWNERS));
        tx.save(&doc);
    }
    Ok(())
}
