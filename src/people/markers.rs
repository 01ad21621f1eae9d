//! Markers: from the keyed hash of an identifier to the lives that had it when they were erased.
//!
//! They lead a later request to the holds, the retained records and the certificates. They answer no lookup, and
//! keep nobody from signing up.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::{docs_of, shapes_by_hash};
use crate::{
    engine::{
        Engine,
        store::{
            Write,
            control::{Doc, DocKey, Document},
        },
    },
    model::{
        error::Result,
        person::{
            identifier::{Identifier, NormalForm, Shape},
            identity::{LifeId, Owner},
            names::SubjectRef,
            subject::{Generation, LifeStage},
        },
        time::Millis,
    },
};

const NAME: &str = "erased";
/// Past this many for one identifier, such as an address that tests sign up with, a new marker replaces the oldest of
/// those whose erasure is final.
const MOST_MARKERS: usize = 32;

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Marker {
    life: LifeId,
    first_seq: u64,
    /// With the spelling that was hashed, this is enough to compare the identifier, which is gone.
    shape: Shape,
    erased_at: Millis,
}

/// Oldest first. They share a document so that a read which waits out transactions finds them all.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Markers(Vec<Marker>);

impl Document for Markers {
    const KIND: &'static str = "marker";
}

/// None once its erasure is final.
pub async fn stage_of(engine: &Engine, life: &LifeId) -> Result<Option<LifeStage>> {
    let subject = engine.store.settled_subject(&life.subject_ref).await?;
    Ok(subject.and_then(|subject| Some(subject.generation(&life.generation)?.life)))
}

pub(super) async fn owners(engine: &Engine, scope: &str, form: &NormalForm) -> Result<Vec<Owner>> {
    let region = engine.settings.phone_region;
    let mut markers = Vec::new();
    for (text, Markers(candidates)) in docs_of(engine, scope, form, NAME).await? {
        let is_same = |marker: &Marker| form.respelled(&text, marker.shape).is_same(form, region);
        markers.extend(candidates.into_iter().filter(is_same));
    }
    let owner = async |Marker { life, first_seq, erased_at, .. }| {
        Ok(Owner { stage: stage_of(engine, &life).await?, life, first_seq, erased_at })
    };
    try_join_all(markers.into_iter().map(owner)).await
}

pub(super) async fn subjects(engine: &Engine, hash: &str) -> Result<Vec<SubjectRef>> {
    let markers = engine.doc::<Markers>(hash, NAME).await?.map(|doc| doc.body).unwrap_or_default();
    Ok(markers.0.into_iter().map(|marker| marker.life.subject_ref).collect())
}

/// The writes that give a life the markers that it lacks: at most one for each identifier.
pub async fn missing(
    engine: &Engine,
    scope: &str,
    subject_ref: &SubjectRef,
    generation: &Generation,
    identifiers: &[Identifier],
    erased_at: Millis,
) -> Result<Vec<Write>> {
    let life = LifeId { subject_ref: subject_ref.clone(), generation: generation.id.clone() };
    missing_of(engine, scope, life, generation.first_seq, identifiers, erased_at).await
}

pub async fn missing_of(
    engine: &Engine,
    scope: &str,
    life: LifeId,
    first_seq: u64,
    identifiers: &[Identifier],
    erased_at: Millis,
) -> Result<Vec<Write>> {
    let mut writes = Vec::new();
    for (hash, shapes) in shapes_by_hash(engine, scope, identifiers)? {
        let mut doc =
            engine.settled_doc(&hash, NAME).await?.unwrap_or_else(|| Doc::new(&hash, NAME, Markers::default()));
        let markers = &mut doc.body.0;
        if markers.iter().any(|marker| marker.life == life) {
            continue;
        }
        make_room(engine, markers).await?;
        // Replicas' clocks differ a little, and the order of owners must not.
        let erased_at = markers.last().map_or(erased_at, |last| erased_at.max(last.erased_at + 1));
        let marker = |shape| Marker { life: life.clone(), first_seq, shape, erased_at };
        markers.extend(shapes.into_iter().map(marker));
        writes.push(doc.put(&engine.keys));
    }
    Ok(writes)
}

async fn make_room(engine: &Engine, markers: &mut Vec<Marker>) -> Result<()> {
    let mut position = 0;
    while markers.len() >= MOST_MARKERS && position < markers.len() {
        if stage_of(engine, &markers[position].life).await?.is_none() {
            markers.remove(position);
        } else {
            position += 1;
        }
    }
    Ok(())
}

/// A subject's markers by hash, as they are filed beside a receipt.
#[derive(Default, Serialize, Deserialize)]
pub struct Copies(BTreeMap<String, Vec<Marker>>);

impl Copies {
    pub async fn of(engine: &Engine, subject: &SubjectRef, hashes: &BTreeSet<String>) -> Result<Self> {
        let wanted = Vec::from_iter(hashes.iter().map(|hash| DocKey::of::<Markers>(hash, NAME)));
        let mut copies = BTreeMap::new();
        for wanted in wanted.chunks(100) {
            for Doc { key, body: Markers(mut markers), .. } in engine.store.settled_docs(&engine.keys, wanted).await? {
                markers.retain(|marker| marker.life.subject_ref == *subject);
                copies.extend((!markers.is_empty()).then(|| (key.group().to_owned(), markers)));
            }
        }
        Ok(Self(copies))
    }

    pub fn hashes(self) -> impl Iterator<Item = String> {
        self.0.into_keys()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Stores those that a restore has lost.
    pub async fn put_back(&self, engine: &Engine) -> Result<()> {
        for (hash, copies) in &self.0 {
            loop {
                let stored = engine.settled_doc(hash, NAME).await?;
                let mut doc = stored.unwrap_or_else(|| Doc::new(hash, NAME, Markers::default()));
                let markers = &mut doc.body.0;
                let is_lost = |copy: &&Marker| !markers.iter().any(|marker| marker.life == copy.life);
                let lost = Vec::from_iter(copies.iter().filter(is_lost).cloned());
                let is_whole = lost.is_empty();
                markers.extend(lost);
                markers.sort_by_key(|marker| marker.erased_at);
                if is_whole || engine.save(&doc).await? {
                    break;
                }
            }
        }
        Ok(())
    }
}
