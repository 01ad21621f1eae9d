//! Lookups: from the keyed hash of an identifier to the one life that has it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    engine::{
        About, Engine, Tx,
        store::{
            Write,
            control::{Doc, DocKey, Document},
        },
    },
    model::{
        error::{Code, Error, Result},
        evidence::action::Action,
        person::{
            identifier::{Identifier, MAX_IDENTIFIERS, NormalForm, Shape},
            identity::{LifeId, Owner},
            subject::{LifeStage, Subject},
        },
    },
};

const NAME: &str = "owner";

#[derive(Debug, Serialize, Deserialize)]
struct Lookup(LifeId);

impl Document for Lookup {
    const KIND: &'static str = "lookup";
}

/// Refuses identifiers that no subject may have.
pub fn check(identifiers: &[Identifier]) -> Result<()> {
    if identifiers.len() > MAX_IDENTIFIERS {
        return Err(Error::invalid(format!("a subject has at most {MAX_IDENTIFIERS} identifiers")));
    }
    for identifier in identifiers {
        if [Identifier::SUBJECT_ID, Identifier::SUBJECT_REF].contains(&identifier.kind.as_str()) {
            return Err(Error::invalid(
                "subject_id and subject_ref are always known, and cannot be added as identifiers",
            ));
        }
        identifier.normal_form()?;
    }
    Ok(())
}

/// The hashes under which one spelling can be stored. Digits have two, since `+47 912 34 567` and `(479) 123-4567`
/// may belong to different people. The first is version 0.1.0's.
fn slots(engine: &Engine, scope: &str, form: &NormalForm, text: &str) -> Vec<String> {
    let mut slots = vec![engine.keys.lookup_hash(scope, &form.kind, text)];
    if form.shape != Shape::Text {
        slots.push(engine.keys.lookup_hash(scope, &form.kind, &format!("{text} again")));
    }
    slots
}

/// A lookup, and what its life's own row says.
struct Candidate {
    version: u64,
    /// None if the life has given the hash up.
    owner: Option<Owner>,
    /// The life has the identifier itself, and not only one with the same hash.
    has_it: bool,
}

/// By hash.
async fn candidates(engine: &Engine, scope: &str, form: &NormalForm) -> Result<BTreeMap<String, Candidate>> {
    let region = engine.settings.phone_region;
    let hashes = form.spellings(region).into_iter().flat_map(|text| slots(engine, scope, form, &text));
    let keys: Vec<DocKey> = hashes.map(|hash| DocKey::of::<Lookup>(&hash, NAME)).collect();
    let mut candidates = BTreeMap::new();
    for Doc { key, version, body: Lookup(life), .. } in engine.store.settled_docs(&engine.keys, &keys).await? {
        let subject = engine.store.settled_subject(&life.subject_ref).await?;
        let generation = subject.as_ref().and_then(|subject| subject.generation(&life.generation));
        let mut candidate = Candidate { version, owner: None, has_it: false };
        if let Some(generation) = generation.filter(|generation| generation.lookups.contains(key.group())) {
            let profile = engine.keys.of(scope, &life.subject_ref, generation).profile()?.unwrap_or_default();
            let mut theirs = profile.identifiers.iter().filter_map(|identifier| identifier.normal_form().ok());
            candidate.has_it = theirs.any(|theirs| theirs.is_same(form, region));
            let (first_seq, stage) = (generation.first_seq, Some(generation.life));
            candidate.owner = Some(Owner { life, first_seq, stage, erased_at: generation.created_at });
        }
        candidates.insert(key.group().to_owned(), candidate);
    }
    Ok(candidates)
}

pub(super) async fn owners(engine: &Engine, scope: &str, form: &NormalForm) -> Result<Vec<Owner>> {
    let candidates = candidates(engine, scope, form).await?.into_values();
    let owners = candidates.filter(|candidate| candidate.has_it).filter_map(|candidate| candidate.owner);
    let by_life: BTreeMap<LifeId, Owner> = owners.map(|owner| (owner.life.clone(), owner)).collect();
    Ok(by_life.into_values().collect())
}

/// Gives a life the lookups of these identifiers, and takes away its others.
pub async fn set(tx: &mut Tx, generation: &str, identifiers: &[Identifier]) -> Result<()> {
    let life = LifeId { subject_ref: tx.subject_ref().clone(), generation: generation.into() };
    let had = tx.generation(generation).map(|generation| generation.lookups.clone()).unwrap_or_default();
    let mut wanted = BTreeSet::new();
    for identifier in identifiers {
        let (hash, version) = slot_for(tx, &life, &identifier.normal_form()?).await?;
        if wanted.insert(hash.clone()) && !had.contains(&hash) {
            tx.save(&Doc { version, ..Doc::new(&hash, NAME, Lookup(life.clone())) });
        }
    }
    for hash in had.difference(&wanted) {
        let lookup = tx.engine.settled_doc::<Lookup>(hash, NAME).await?;
        if let Some(lookup) = lookup.filter(|lookup| lookup.body.0 == life) {
            tx.write(lookup.delete());
        }
    }
    if let Some(generation) = tx.generation_mut(generation) {
        generation.lookups = wanted;
    }
    Ok(())
}

/// The hash under which the life can have the identifier, and the version of the lookup that is there.
async fn slot_for(tx: &Tx, life: &LifeId, form: &NormalForm) -> Result<(String, u64)> {
    let candidates = candidates(&tx.engine, tx.scope(), form).await?;
    let is_ours = |candidate: &Candidate| candidate.owner.as_ref().is_some_and(|owner| owner.life == *life);
    // An identifier is free again as soon as its owner could sign up again.
    let is_taken = |candidate: &Candidate| {
        let stage = candidate.owner.as_ref().and_then(|owner| owner.stage);
        !is_ours(candidate) && stage.is_some_and(|stage| stage < LifeStage::Tombstoned)
    };
    let taken = || Code::IdentifierTaken.because("another subject in this scope has one of these identifiers");
    // Version 0.1.0, or another region, let two people have what is now one identifier. Each may keep it.
    let kept = candidates.iter().find(|(_, candidate)| candidate.has_it && is_ours(candidate));
    if kept.is_none() && candidates.values().any(|candidate| candidate.has_it && is_taken(candidate)) {
        return Err(taken());
    }
    let mut slots = slots(&tx.engine, tx.scope(), form, &form.text);
    slots.sort_by_key(|hash| !candidates.get(hash).is_some_and(is_ours));
    let free = slots.into_iter().find(|hash| !candidates.get(hash).is_some_and(is_taken));
    let hash = free.or(kept.map(|(hash, _)| hash.clone())).ok_or_else(taken)?;
    let version = candidates.get(&hash).map_or(0, |candidate| candidate.version);
    Ok((hash, version))
}

/// The lookups that a subject's row lists and `control` lacks, or has for a life that has given them up.
pub async fn lost(engine: &Engine, subject: &Subject) -> Result<Vec<Write>> {
    let mut writes = Vec::new();
    for generation in subject.generations.iter().filter(|generation| generation.life < LifeStage::Tombstoned) {
        let life = LifeId { subject_ref: subject.subject_ref.clone(), generation: generation.id.clone() };
        for hash in &generation.lookups {
            let stored = engine.settled_doc::<Lookup>(hash, NAME).await?;
            if let Some(Doc { body: Lookup(owner), .. }) = &stored
                && (*owner == life || still_has(engine, owner, hash).await?)
            {
                continue;
            }
            let version = stored.map_or(0, |stored| stored.version);
            writes.push(Doc { version, ..Doc::new(hash, NAME, Lookup(life.clone())) }.put(&engine.keys));
        }
    }
    Ok(writes)
}

async fn still_has(engine: &Engine, life: &LifeId, hash: &str) -> Result<bool> {
    let subject = engine.store.settled_subject(&life.subject_ref).await?;
    let generation = subject.as_ref().and_then(|subject| subject.generation(&life.generation));
    Ok(generation
        .is_some_and(|generation| generation.life < LifeStage::Tombstoned && generation.lookups.contains(hash)))
}

pub async fn put_back(tx: &mut Tx) -> Result<()> {
    let Some(subject) = tx.subject.clone() else { return Ok(()) };
    lost(&tx.engine, &subject).await?.into_iter().for_each(|write| tx.write(write));
    tx.log(About::default(), [(Action::RowsRealigned, json!({ "rows": "lookups" }))])
}
