//! Finding a subject by an identifier, through keyed hashes that are unique within a scope.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{active, no_subject};
use crate::{
    engine::{Engine, Op, Tx},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        identifier::{Identifier, MAX_IDENTIFIERS},
        names::{SubjectRef, check_subject_id},
        subject::Life,
    },
    store::control::{Doc, Document},
};

const NAME: &str = "owner";

#[derive(Debug, Serialize, Deserialize)]
struct Lookup {
    subject_ref: SubjectRef,
    generation: String,
}

impl Document for Lookup {
    const KIND: &'static str = "lookup";
}

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Match {
    pub subject_id: String,
    pub subject_ref: SubjectRef,
}

pub(super) fn hashes(engine: &Engine, scope: &str, identifiers: &[Identifier]) -> Result<BTreeSet<String>> {
    if identifiers.len() > MAX_IDENTIFIERS {
        return Err(Error::invalid(format!("a subject has at most {MAX_IDENTIFIERS} identifiers")));
    }
    if identifiers
        .iter()
        .any(|identifier| [Identifier::SUBJECT_ID, Identifier::SUBJECT_REF].contains(&identifier.kind.as_str()))
    {
        return Err(Error::invalid("subject_id and subject_ref are always known, and cannot be added as identifiers"));
    }
    identifiers.iter().map(|identifier| engine.keys.lookup_hash(scope, identifier)).collect()
}

/// Makes `wanted` the generation's lookups.
pub async fn set(tx: &mut Tx, generation: &str, wanted: BTreeSet<String>) -> Result<()> {
    let engine = tx.engine.clone();
    let had = tx.generation(generation).map(|generation| generation.lookups.clone()).unwrap_or_default();
    for hash in had.difference(&wanted) {
        if let Some(doc) =
            engine.settled_doc::<Lookup>(hash, NAME).await?.filter(|doc| doc.body.generation == generation)
        {
            tx.write(doc.delete());
        }
    }
    for hash in wanted.difference(&had) {
        let taken = engine.doc::<Lookup>(hash, NAME).await?;
        if let Some(Lookup { subject_ref, generation }) = taken.as_ref().map(|doc| &doc.body) {
            // An identifier is free again as soon as its owner could sign up again.
            let owner = engine.store.settled_subject(subject_ref).await?;
            let owner = owner.as_ref().and_then(|owner| owner.generation(generation));
            if owner.is_some_and(|owner| owner.life < Life::Tombstoned && owner.lookups.contains(hash)) {
                return Err(Code::IdentifierTaken.because("another subject in this scope has one of these identifiers"));
            }
        }
        let lookup = Lookup { subject_ref: tx.subject_ref().clone(), generation: generation.into() };
        tx.save(&Doc { version: taken.map_or(0, |doc| doc.version), ..Doc::new(hash, NAME, lookup) });
    }
    if let Some(generation) = tx.generation_mut(generation) {
        generation.lookups = wanted;
    }
    Ok(())
}

/// An identifier that is still being erased does not lead to someone who has signed up again without it.
async fn owner(engine: &Engine, hash: &str) -> Result<Option<SubjectRef>> {
    let Some(lookup) = engine.settled_doc::<Lookup>(hash, NAME).await? else { return Ok(None) };
    let Lookup { subject_ref, generation } = lookup.body;
    let subject = engine.store.settled_subject(&subject_ref).await?;
    let newest = subject.as_ref().and_then(|subject| subject.generations.last());
    Ok(newest.is_some_and(|newest| newest.id == generation).then_some(subject_ref))
}

/// The ref that an identifier stands for. A miss goes into the scope's own trail.
pub async fn resolve(engine: &Engine, caller: &Caller, identifier: &Identifier) -> Result<Option<SubjectRef>> {
    match identifier.kind.as_str() {
        Identifier::SUBJECT_ID => {
            check_subject_id(&identifier.value)?;
            Ok(Some(engine.keys.subject_ref(&caller.scope, &identifier.value)))
        }
        Identifier::SUBJECT_REF => Ok(Some(engine.keys.own_ref(&caller.scope, &identifier.value.clone().try_into()?))),
        _ => {
            if let Some(subject) = owner(engine, &engine.keys.lookup_hash(&caller.scope, identifier)?).await? {
                return Ok(Some(subject));
            }
            let op =
                Op::on(caller, &engine.keys.scope_ref(&caller.scope)).audited("LOOKUP_REQUESTED", "LOOKUP_FAILURE");
            let details = json!({ "type": identifier.kind, "code": Code::SubjectNotFound });
            engine
                .commit(op, details, |tx, details| Box::pin(async { tx.done("LOOKUP_FAILURE", details.clone()) }))
                .await?;
            Ok(None)
        }
    }
}

pub async fn lookup(engine: &Engine, caller: &Caller, identifier: &Identifier) -> Result<Match> {
    let subject = resolve(engine, caller, identifier).await?.ok_or_else(no_subject)?;
    let op = Op::on(caller, &subject).audited("LOOKUP_REQUESTED", "LOOKUP_FAILURE");
    let matched = engine.commit(op, identifier.kind.clone(), |tx, kind| {
        Box::pin(async move {
            let profile = tx.keys(active(tx, Code::ReadSuppressedTombstone)?).profile()?.ok_or_else(no_subject)?;
            tx.done("LOOKUP_SUCCESS", json!({ "type": kind }))?;
            Ok(Match { subject_id: profile.subject_id, subject_ref: tx.subject_ref().clone() })
        })
    });
    matched.await
}
