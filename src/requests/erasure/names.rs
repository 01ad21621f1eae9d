//! The names by which a request asks its targets: gathering them, keeping them sealed, and destroying every copy.

use std::collections::BTreeSet;

use futures::future::try_join_all;

use super::document::{load, op, others_of_subject, save};
use crate::{
    engine::{
        Engine, Tx,
        store::subjects::{destroy_secret, keep_secret},
    },
    model::{
        error::Result,
        person::subject::{Profile, Subject},
        planner::identified::{Identified, Known},
        request::{
            erasure::{Erasure, Warning},
            life_cycle::State,
        },
    },
    people::{self, remembered, updates},
    requests::notices,
    stored,
};

fn secret_name(request: &str) -> String {
    format!("profile#{request}")
}

pub(super) async fn has_copy(engine: &Engine, request: &str) -> Result<bool> {
    Ok(engine.store.secret::<Known>(&engine.keys, &secret_name(request)).await?.is_some())
}

/// The request's own sealed copy.
pub(super) async fn kept(engine: &Engine, erasure: &Erasure) -> Result<Option<Known>> {
    if !erasure.keeps_names {
        return Ok(None);
    }
    engine.store.secret(&engine.keys, &secret_name(&erasure.id)).await
}

/// What the covered lives' own profiles say, the newest first.
pub(super) fn in_row(engine: &Engine, subject: Option<&Subject>, erasure: &Erasure) -> Result<Profile> {
    let mut names = Profile::default();
    let Some(subject) = subject else { return Ok(names) };
    for generation in erasure.generations.iter().rev().filter_map(|id| subject.generation(id)) {
        names.merge(engine.keys.of(&subject.scope, &subject.subject_ref, generation).profile()?.unwrap_or_default());
    }
    Ok(names)
}

/// Every name that Efface still has of the covered lives, wherever it is, with what identifying tables have said of them.
pub(super) async fn gather(engine: &Engine, subject: Option<&Subject>, erasure: &Erasure) -> Result<Known> {
    let mut known = Known::by(in_row(engine, subject, erasure)?);
    known.merge(kept(engine, erasure).await?.unwrap_or_default());
    let Some(subject) = subject else { return Ok(known) };
    for generation in erasure.generations.iter().filter_map(|id| subject.generation(id)) {
        if let Some(profile) = engine.keys.of(&subject.scope, &subject.subject_ref, generation).profile()? {
            let identifiers = updates::untold(engine, subject, generation).await?;
            known.names.merge(Profile { subject_id: String::new(), identifiers });
            known.identified.types_given_up.extend(stored::types_given_up(generation, &profile));
            continue;
        }
        // An earlier request has closed this life, and may still have its names for a target that is waiting.
        let others = generation.claims.iter().filter(|claim| claim.request != erasure.id);
        let secrets: Vec<String> = others.map(|claim| secret_name(&claim.request)).collect();
        for theirs in engine.store.secrets::<Known>(&engine.keys, &secrets).await? {
            known.names.merge(theirs.names);
            known.identified.types_given_up.extend(theirs.identified.types_given_up);
        }
    }
    Ok(known)
}

/// What the targets are asked by. Once a request has its own copy, that is all.
pub(super) async fn for_targets(engine: &Engine, subject: Option<&Subject>, erasure: &Erasure) -> Result<Known> {
    match kept(engine, erasure).await? {
        Some(known) if !erasure.options.preview => Ok(known),
        _ => gather(engine, subject, erasure).await,
    }
}

pub(super) fn keep(tx: &mut Tx, erasure: &mut Erasure, known: &Known) {
    erasure.was_identified |= known.identified.is_known;
    if !known.names.is_empty() {
        tx.write(keep_secret(&tx.engine.keys, &secret_name(&erasure.id), known));
        erasure.keeps_names = true;
    }
}

/// For a preview of a subject whose row has their names: only how the asker has written those, if that is another way.
pub(super) fn keep_spellings(tx: &mut Tx, erasure: &mut Erasure, given: &Known) -> Result<()> {
    let mut all = Known::by(in_row(&tx.engine, tx.subject.as_ref(), erasure)?);
    all.merge(given.clone());
    all.identified.spellings.retain(|spelling| !all.names.identifiers.contains(spelling));
    if !all.identified.spellings.is_empty() {
        let only = Identified { spellings: all.identified.spellings, ..Identified::default() };
        tx.write(keep_secret(
            &tx.engine.keys,
            &secret_name(&erasure.id),
            &Known { identified: only, ..Known::default() },
        ));
        erasure.keeps_names = true;
    }
    Ok(())
}

/// The hashes outlast the names, so that the last request to end can find every other that has them.
pub(super) fn note_hashes(tx: &Tx, erasure: &mut Erasure, names: &Profile) -> Result<()> {
    if erasure.is_whole() {
        erasure.name_hashes.extend(people::hashes(&tx.engine, tx.scope(), &names.identifiers)?);
    }
    Ok(())
}

pub(super) fn forget(tx: &mut Tx, erasure: &mut Erasure) {
    if std::mem::take(&mut erasure.keeps_names) {
        tx.write(destroy_secret(&secret_name(&erasure.id)));
    }
}

pub(super) fn forget_with_address(tx: &mut Tx, erasure: &mut Erasure) {
    forget(tx, erasure);
    if std::mem::take(&mut erasure.keeps_address) {
        tx.write(notices::forget_address(&erasure.id));
    }
}

/// A preview or a stalled request would keep its names until request retention ends. An erasure that is under way
/// needs its own, and drops them when it ends.
fn keeps_names_idly(erasure: &Erasure) -> bool {
    let is_idle = matches!(erasure.state(), State::Counting(_) | State::Previewed | State::Stalled(_));
    is_idle && (erasure.keeps_names || erasure.keeps_address)
}

/// Takes the names of a person who has been erased out of every other request that has no more use for them.
pub(super) async fn forget_in_other_requests(engine: &Engine, erasure: &Erasure) -> Result<()> {
    let scope = &erasure.caller.scope;
    let by_hash =
        try_join_all(erasure.name_hashes.iter().map(|hash| people::refs_of_hash(engine, scope, hash))).await?;
    let refs: BTreeSet<_> = by_hash.into_iter().flatten().chain([erasure.subject_ref.clone()]).collect();
    try_join_all(refs.iter().map(|subject| remembered::forget(engine, scope, subject))).await?;
    let others =
        try_join_all(refs.iter().map(|subject| others_of_subject(engine, scope, subject, &erasure.id))).await?;
    for other in others.iter().flatten().filter(|other| keeps_names_idly(other)) {
        engine.commit(op(other), other.id.clone(), |tx, id| Box::pin(forget_if_idle(tx, id))).await?;
    }
    Ok(())
}

async fn forget_if_idle(tx: &mut Tx, id: &str) -> Result<()> {
    let mut request = load(tx, id).await?;
    let active = tx.subject.as_ref().and_then(Subject::active);
    let is_for_the_living = active.is_some_and(|active| request.body.generations.contains(&active.id));
    if keeps_names_idly(&request.body) && !is_for_the_living {
        forget_with_address(tx, &mut request.body);
        request.body.warnings.push(Warning::NamesDropped);
        save(tx, &mut request);
    }
    Ok(())
}
