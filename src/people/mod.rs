//! From a name to the person who is meant.
//!
//! A name is a subject id, a ref or an identifier. An id or a ref stands for a subject. An identifier is found by its
//! keyed hashes: a *lookup* leads to the life that has it, and a *marker* to a life that had it until its erasure.
//! Every door comes through `resolve`, and the choice among an identifier's owners is `model::identity`'s. A door that
//! reaches the targets does so by way of `elsewhere`, which goes on to the identifying tables.

pub mod earlier;
pub mod elsewhere;
pub mod former;
pub mod lookups;
pub mod markers;
pub mod remembered;
pub mod site;
pub mod updates;

use std::collections::{BTreeMap, BTreeSet};

use futures::future::try_join_all;
pub use markers::stage_of;
use serde_json::json;

use crate::{
    engine::{
        Engine, Op,
        store::control::{DocKey, Document},
    },
    model::{
        caller::Caller,
        error::{Code, Result},
        evidence::action::Action,
        person::{
            history::History,
            identifier::{Identifier, NormalForm, Shape},
            identity::{Meant, Owner, who_is_meant},
            names::{SubjectRef, check_subject_id},
        },
    },
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Resolved {
    /// For an identifier that leads to nobody, or to several people, this is a ref that no subject has.
    pub subject_ref: SubjectRef,
    pub meant: Meant,
}

impl Resolved {
    pub fn subject(subject_ref: SubjectRef) -> Self {
        Self { subject_ref, meant: Meant::Subject }
    }
}

pub async fn resolve(engine: &Engine, scope: &str, name: &Identifier) -> Result<Resolved> {
    match name.kind.as_str() {
        Identifier::SUBJECT_ID => {
            check_subject_id(&name.value)?;
            Ok(Resolved::subject(engine.keys.subject_ref(scope, &name.value)))
        }
        Identifier::SUBJECT_REF => Ok(Resolved::subject(engine.keys.own_ref(scope, &name.value.clone().try_into()?))),
        _ => {
            let form = name.normal_form()?;
            let meant = who_is_meant(&owners(engine, scope, &form).await?);
            let subject_ref = match meant.owner() {
                Some(owner) => owner.life.subject_ref.clone(),
                None => ref_of_identifier(engine, scope, name)?,
            };
            Ok(Resolved { subject_ref, meant })
        }
    }
}

/// The ref that stands for the identifier itself, and that no subject has.
pub fn ref_of_identifier(engine: &Engine, scope: &str, identifier: &Identifier) -> Result<SubjectRef> {
    let form = identifier.normal_form()?;
    Ok(engine.keys.nobodys_ref(scope, &engine.keys.lookup_hash(scope, &form.kind, &form.text)))
}

/// A database may take ids that differ in letter case for one, and any spelling of a UUID.
fn folded(id: &str) -> String {
    uuid::Uuid::try_parse(id).map_or_else(|_| id.to_lowercase(), |uuid| uuid.to_string())
}

/// The id itself, and if it is a UUID, its other usual spellings.
pub fn spellings_of_id(id: &str) -> Vec<String> {
    let of_uuid = uuid::Uuid::try_parse(id).into_iter().flat_map(|uuid| [uuid.to_string(), uuid.simple().to_string()]);
    let others = of_uuid.flat_map(|spelling| [spelling.to_uppercase(), spelling]).filter(|spelling| spelling != id);
    std::iter::once(id.to_owned()).chain(others).collect()
}

fn ref_of_folded(engine: &Engine, scope: &str, id: &str) -> SubjectRef {
    engine.keys.nobodys_ref(scope, &engine.keys.lookup_hash(scope, Identifier::SUBJECT_ID, &folded(id)))
}

/// The ref by which a hold on this id is found from its other spellings. None if its own ref serves.
pub fn folded_ref(engine: &Engine, scope: &str, id: &str) -> Option<SubjectRef> {
    (folded(id) != id).then(|| ref_of_folded(engine, scope, id))
}

/// The refs under which a hold on any spelling of this id is filed.
pub fn refs_of_id(engine: &Engine, scope: &str, id: &str) -> [SubjectRef; 3] {
    let of = |id: &str| engine.keys.subject_ref(scope, id);
    [of(id), of(&folded(id)), ref_of_folded(engine, scope, id)]
}

/// The refs under which a hold on any spelling of this id or identifier is filed. There are none if it is not valid.
pub fn refs_of_name(engine: &Engine, scope: &str, name: &Identifier) -> Vec<SubjectRef> {
    if !name.is_proper() {
        return refs_of_id(engine, scope, &name.value).into();
    }
    let hashes = hashes(engine, scope, std::slice::from_ref(name)).unwrap_or_default();
    hashes.iter().map(|hash| engine.keys.nobodys_ref(scope, hash)).collect()
}

/// As `resolve`, for a caller. An identifier that leads to no living person goes into the scope's own trail.
pub async fn resolve_for(engine: &Engine, caller: &Caller, name: &Identifier) -> Result<Resolved> {
    let resolved = resolve(engine, &caller.scope, name).await?;
    log_miss(engine, caller, name, &resolved.meant).await.map(|()| resolved)
}

async fn log_miss(engine: &Engine, caller: &Caller, name: &Identifier, meant: &Meant) -> Result<()> {
    let code = match meant {
        Meant::Subject | Meant::Living(_) | Meant::Successor(_) | Meant::Identified { .. } => return Ok(()),
        Meant::Erased(_) | Meant::SeveralErased | Meant::Nobody => Code::SubjectNotFound,
        Meant::Several => Code::Ambiguous,
    };
    let op =
        Op::on(caller, &engine.keys.scope_ref(&caller.scope)).audited(Action::LookupRequested, Action::LookupFailure);
    let details = json!({ "type": name.kind, "code": code });
    engine.commit(op, details, |tx, details| Box::pin(async { tx.done(Action::LookupFailure, details.clone()) })).await
}

/// Everyone who has the identifier or has had it.
pub async fn history(engine: &Engine, scope: &str, identifier: &Identifier) -> Result<History> {
    let form = identifier.normal_form()?;
    let history = without_former_owners(engine, scope, &form).await?;
    // In this order, someone who gives it up meanwhile is seen as one kind of owner or the other.
    Ok(History { former: former::owners(engine, scope, &form).await?, ..history })
}

/// One for each identifier, in their order.
pub async fn histories(engine: &Engine, scope: &str, identifiers: &[Identifier]) -> Result<Vec<History>> {
    try_join_all(identifiers.iter().map(|identifier| history(engine, scope, identifier))).await
}

/// Those of the subject's identifiers that another subject had, and has given up.
pub async fn handed_over(
    engine: &Engine,
    scope: &str,
    subject_ref: &SubjectRef,
    identifiers: &[Identifier],
) -> Result<Vec<Identifier>> {
    let with_histories = identifiers.iter().zip(histories(engine, scope, identifiers).await?);
    let handed_over = with_histories.filter(|(_, history)| history.given_up_by_another(subject_ref).is_some());
    Ok(handed_over.map(|(identifier, _)| identifier.clone()).collect())
}

/// `History::owners`, for one read less.
pub async fn owners(engine: &Engine, scope: &str, form: &NormalForm) -> Result<Vec<Owner>> {
    Ok(without_former_owners(engine, scope, form).await?.owners())
}

async fn without_former_owners(engine: &Engine, scope: &str, form: &NormalForm) -> Result<History> {
    // A life gets its marker before it loses its lookup, so in this order it is never missed.
    let lookups = lookups::owners(engine, scope, form).await?;
    Ok(History { lookups, markers: markers::owners(engine, scope, form).await?, former: vec![] })
}

/// The keyed hash of every spelling of these identifiers.
pub fn hashes(engine: &Engine, scope: &str, identifiers: &[Identifier]) -> Result<BTreeSet<String>> {
    let mut hashes = BTreeSet::new();
    for identifier in identifiers {
        let spellings = identifier.normal_form()?.spellings(engine.settings.phone_region);
        hashes.extend(spellings.iter().map(|text| engine.keys.lookup_hash(scope, &identifier.kind, text)));
    }
    Ok(hashes)
}

/// The refs under which a request for an identifier with this hash may have been filed.
pub async fn refs_of_hash(engine: &Engine, scope: &str, hash: &str) -> Result<Vec<SubjectRef>> {
    let mut refs = markers::subjects(engine, hash).await?;
    refs.push(engine.keys.nobodys_ref(scope, hash));
    Ok(refs)
}

/// The documents of this name that are filed under a spelling of the identifier, each with that spelling.
async fn docs_of<T: Document>(engine: &Engine, scope: &str, form: &NormalForm, name: &str) -> Result<Vec<(String, T)>> {
    let key = |text: &str| DocKey::of::<T>(&engine.keys.lookup_hash(scope, &form.kind, text), name);
    let spellings: BTreeMap<DocKey, String> =
        form.spellings(engine.settings.phone_region).into_iter().map(|text| (key(&text), text)).collect();
    let docs = engine.store.settled_docs::<T>(&engine.keys, &Vec::from_iter(spellings.keys().cloned())).await?;
    Ok(docs.into_iter().map(|doc| (spellings[&doc.key].clone(), doc.body)).collect())
}

/// The hashes under which these identifiers are filed. Two phone numbers of different shapes can share one.
fn shapes_by_hash(engine: &Engine, scope: &str, identifiers: &[Identifier]) -> Result<BTreeMap<String, Vec<Shape>>> {
    let mut shapes: BTreeMap<String, Vec<Shape>> = BTreeMap::new();
    for identifier in identifiers {
        let form = identifier.normal_form()?;
        shapes.entry(engine.keys.lookup_hash(scope, &form.kind, &form.text)).or_default().push(form.shape);
    }
    Ok(shapes)
}
