//! A person's requests, by any name that they have or had, and whether several names are one person's.

use std::collections::BTreeSet;

use futures::{TryStreamExt, future::try_join_all};
use serde::{Deserialize, Serialize};

use super::{lines, load};
use crate::{
    engine::Engine,
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        person::{identifier::Identifier, identity::Meant, names::SubjectRef},
        request::register::{Entry, Filter, List, Stage},
    },
    people::{self, elsewhere},
    requests::{
        Found, Viewer,
        erasure::{self, RequestView},
    },
    stored::register::ensure_listed,
};

const MOST_NAMES: usize = 20;

pub async fn access_requests(engine: &Engine, scope: &str, subject: &SubjectRef) -> Result<Vec<Entry>> {
    lines(engine, scope, &List::AccessOf(subject.clone()), &Filter::default()).try_collect().await
}

/// Newest first, and without previews.
pub async fn requests_of(engine: &Engine, scope: &str, subjects: &BTreeSet<SubjectRef>) -> Result<Vec<Found>> {
    ensure_listed(engine, scope).await?;
    let of_one = async |subject: &SubjectRef| {
        let (erasures, access) =
            futures::try_join!(erasure::of_subject(engine, scope, subject), access_requests(engine, scope, subject))?;
        let mut found = load(engine, scope, &access).await?;
        found.extend(erasures.into_iter().map(|erasure| Found::Erasure(erasure.into())));
        Ok::<_, Error>(found)
    };
    let mut found = Vec::from_iter(try_join_all(subjects.iter().map(of_one)).await?.into_iter().flatten());
    found.retain(|found| found.entry().stage != Stage::Preview);
    found.sort_by_cached_key(|found| std::cmp::Reverse((found.entry().received_at, found.created_at())));
    Ok(found)
}

/// The refs under which a request for this name may be filed. An identifier leads to everyone who has had it.
pub async fn refs_of(engine: &Engine, caller: &Caller, name: &Identifier) -> Result<BTreeSet<SubjectRef>> {
    let mut refs = refs_by_hash(engine, &caller.scope, name).await?;
    refs.insert(elsewhere::resolve_for(engine, caller, name, &[]).await?.whom.subject_ref);
    Ok(refs)
}

async fn refs_by_hash(engine: &Engine, scope: &str, name: &Identifier) -> Result<BTreeSet<SubjectRef>> {
    let mut refs = BTreeSet::new();
    if name.is_proper() {
        let names = std::slice::from_ref(name);
        refs.extend(people::history(engine, scope, name).await?.subjects());
        refs.extend(people::hashes(engine, scope, names)?.iter().map(|hash| engine.keys.nobodys_ref(scope, hash)));
    }
    Ok(refs)
}

pub async fn search(engine: &Engine, caller: &Caller, name: &Identifier) -> Result<Vec<Found>> {
    requests_of(engine, &caller.scope, &refs_of(engine, caller, name).await?).await
}

/// Whom one name leads to.
struct Matched {
    name: Identifier,
    subject_ref: SubjectRef,
    is_known: bool,
}

async fn match_one(engine: &Engine, caller: &Caller, name: &Identifier) -> Result<Matched> {
    let scope = &caller.scope;
    let named = elsewhere::resolve_for(engine, caller, name, &[]).await?;
    let subject_ref = named.whom.subject_ref;
    let is_known = match named.whom.meant {
        Meant::Several | Meant::SeveralErased => return Err(crate::records::lookups::several_people()),
        Meant::Nobody => false,
        Meant::Living(_) | Meant::Successor(_) | Meant::Erased(_) | Meant::Identified { .. } => true,
        Meant::Subject => {
            engine.store.subject(&subject_ref).await?.is_some()
                || erasure::of_subject(engine, scope, &subject_ref).await?.iter().any(|erasure| erasure.found_someone())
                || elsewhere::known_now(engine, scope, &subject_ref, &named.names, &[]).await?.identified.is_known
        }
    };
    Ok(Matched { name: name.clone(), subject_ref, is_known })
}

/// Whether the subject has an email address, in Efface or in an identifying table.
async fn has_an_address(engine: &Engine, scope: &str, person: &Matched) -> Result<bool> {
    let given = crate::model::person::subject::Profile::given(&person.name);
    let mut names = elsewhere::known_now(engine, scope, &person.subject_ref, &given, &[]).await?.names;
    names.merge(elsewhere::own_profile(engine, &person.subject_ref).await?.unwrap_or_default());
    Ok(names.identifiers.iter().any(|identifier| identifier.kind == Identifier::EMAIL))
}

/// The first of the names that leads to someone, or else the first of all. It fails if they seem to be of two people.
async fn match_names(engine: &Engine, caller: &Caller, names: &[Identifier]) -> Result<Matched> {
    if !(1..=MOST_NAMES).contains(&names.len()) {
        return Err(Error::invalid(format!("give 1 to {MOST_NAMES} names")));
    }
    let mut all = Vec::new();
    for name in names {
        all.push(match_one(engine, caller, name).await?);
    }
    let Some(first) = all.iter().position(|one| one.is_known) else { return Ok(all.swap_remove(0)) };
    let person = all.remove(first);
    if let Some(other) = all.iter().find(|other| other.is_known && other.subject_ref != person.subject_ref) {
        let (one, other) = (&person.name.kind, &other.name.kind);
        return Err(Code::Ambiguous.because(format!("the {one} and the {other} belong to two different people")));
    }
    // A mistyped id is most likely a stranger's, and then the address is the only sign of it.
    let is_an_address = |one: &Matched| one.name.kind == Identifier::EMAIL;
    let is_another_address = |one: &Matched| is_an_address(one) && one.name.value != person.name.value;
    let is_contradicted =
        !is_an_address(&person) && all.iter().any(is_another_address) && !all.iter().any(|one| one.is_known);
    if is_contradicted && has_an_address(engine, &caller.scope, &person).await? {
        let kind = &person.name.kind;
        return Err(Code::Ambiguous.because(format!(
            "the person with this {kind} has another email address, so the two may belong to different people"
        )));
    }
    Ok(person)
}

pub async fn name_to_ask_by(engine: &Engine, caller: &Caller, names: &[Identifier]) -> Result<Identifier> {
    Ok(match_names(engine, caller, names).await?.name)
}

/// Whom some names stand for, with the requests that they have made.
#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Person {
    /// The name to ask for them by: the first that leads to someone.
    pub subject_identifier: Identifier,
    pub subject_ref: SubjectRef,
    /// Efface or an identifying table knows of them, or knew until their erasure.
    pub known: bool,
    /// They have an access request that has yet to be downloaded, whether or not this credential may see it.
    #[serde(default)]
    pub awaits_a_copy: bool,
    pub requests: Vec<RequestView>,
}

pub async fn person(engine: &Engine, viewer: &Viewer, names: &[Identifier]) -> Result<Person> {
    let Matched { name, subject_ref, is_known } = match_names(engine, &viewer.caller, names).await?;
    // An earlier request may have found nobody under one of the names, or someone who had it then.
    let mut refs = BTreeSet::from([subject_ref.clone()]);
    for name in names {
        refs.extend(refs_by_hash(engine, &viewer.caller.scope, name).await?);
    }
    let requests = requests_of(engine, &viewer.caller.scope, &refs).await?;
    let awaits_a_copy = requests.iter().any(|request| request.entry().awaits_its_download());
    Ok(Person {
        subject_identifier: name,
        subject_ref,
        known: is_known,
        awaits_a_copy,
        requests: viewer.views(engine, &requests),
    })
}
