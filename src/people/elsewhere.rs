//! People as the targets know them: what identifying tables say, and whether any target holds someone at all.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{Resolved, remembered, site::Site};
use crate::{
    engine::Engine,
    model::{
        caller::Caller,
        error::{Error, Result},
        person::{identifier::Identifier, identity::Meant, names::SubjectRef, phone::Region, subject::Profile},
        planner::{
            identified::{Known, Listed, contradict},
            ids::Claim,
        },
        rules::{Hold, Rules},
        target::Target,
        time::Millis,
    },
    targets::Case,
};

/// How long `known_now` waits for the tables.
pub const PATIENCE: Duration = Duration::from_secs(3);

/// Who is meant, and the names that the asker has led to.
#[derive(Debug, Clone)]
pub struct Named {
    pub whom: Resolved,
    pub names: Profile,
}

fn identifying<'a>(engine: &'a Engine, scope: &'a str, rules: &'a Rules) -> Vec<Site<'a>> {
    let targets = rules.targets.values().filter(|target| target.identifies());
    targets.map(|target| Site { engine, scope, target, rules }).collect()
}

async fn ask(site: Site<'_>, names: &Profile) -> Result<Listed> {
    let listed = site.env().identify(names).await;
    listed
        .map_err(|error| Error::unavailable(format!("cannot ask the target {} who this is: {error}", site.target.name)))
}

/// With no answer from the table, nobody can tell whether the identifier is that of someone who is held by their id.
fn may_do_without(rules: &Rules, target: &Target, waived: &[String], now: Millis) -> bool {
    let is_on_a_subject = |hold: &Hold| hold.in_force(now) && hold.subject_ref.is_some() && !hold.awaits_its_subject();
    waived.contains(&target.name) && !rules.holds.values().any(is_on_a_subject)
}

/// As `identity::resolve`. An identifier that no living subject has is then looked for in the identifying tables that
/// hold subject ids. Those of `waived` targets are asked last, and only if no other knows it.
pub async fn resolve(engine: &Engine, scope: &str, name: &Identifier, waived: &[String]) -> Result<Named> {
    match try_to_resolve(engine, scope, name, waived).await? {
        Resolution::Named(named) => Ok(named),
        Resolution::Unanswered(error) => Err(Error::unavailable(format!("{error}. Try again, or ask by subject id"))),
    }
}

pub enum Resolution {
    Named(Named),
    /// An identifying table could not be asked.
    Unanswered(Error),
}

/// As `resolve`, for whoever can do without an answer for a while.
pub async fn try_to_resolve(engine: &Engine, scope: &str, name: &Identifier, waived: &[String]) -> Result<Resolution> {
    let mut named = Named { whom: super::resolve(engine, scope, name).await?, names: Profile::given(name) };
    if name.kind == Identifier::SUBJECT_REF {
        named.names = remembered::recall(engine, scope, &named.whom.subject_ref).await?;
    }
    if !matches!(named.whom.meant, Meant::Nobody | Meant::Erased(_) | Meant::SeveralErased) {
        return Ok(Resolution::Named(named));
    }
    let (rules, mut rows) = (engine.rules(scope).await?, BTreeMap::new());
    let mut sites = identifying(engine, scope, &rules);
    sites.retain(|site| !site.target.layout().has_own_ids());
    sites.sort_by_key(|site| waived.contains(&site.target.name));
    for site in &sites {
        if waived.contains(&site.target.name) && !rows.is_empty() {
            break;
        }
        match ask(*site, &named.names).await {
            Ok(listed) => rows.extend(listed.others.into_iter().map(|row| (row.subject_id.clone(), row))),
            Err(_) if may_do_without(&rules, site.target, waived, engine.now()) => {}
            Err(error) => return Ok(Resolution::Unanswered(error)),
        }
    }
    sites.retain(|site| !waived.contains(&site.target.name));
    let Some((id, row)) = rows.pop_first() else { return Ok(Resolution::Named(named)) };
    let subject_ref = engine.keys.subject_ref(scope, &id);
    let is_ambiguous = !rows.is_empty()
        || match may_be_someone_else(engine, &sites, &subject_ref, &row).await {
            Ok(may_be) => may_be,
            Err(error) => return Ok(Resolution::Unanswered(error)),
        };
    if is_ambiguous {
        named.whom = Resolved { subject_ref: super::ref_of_identifier(engine, scope, name)?, meant: Meant::Several };
        return Ok(Resolution::Named(named));
    }
    let predecessor = named.whom.meant.owner().filter(|owner| owner.life.subject_ref != subject_ref);
    let meant = Meant::Identified { predecessor_erased_at: predecessor.map(|owner| owner.erased_at) };
    Ok(Resolution::Named(Named {
        whom: Resolved { subject_ref, meant },
        names: Profile { subject_id: id, ..named.names },
    }))
}

/// As `resolve`, for a caller. An identifier that leads to no living person goes into the scope's own trail.
pub async fn resolve_for(engine: &Engine, caller: &Caller, name: &Identifier, waived: &[String]) -> Result<Named> {
    let named = resolve(engine, &caller.scope, name, waived).await?;
    super::log_miss(engine, caller, name, &named.whom.meant).await.map(|()| named)
}

pub async fn own_profile(engine: &Engine, subject_ref: &SubjectRef) -> Result<Option<Profile>> {
    let Some(subject) = engine.store.subject(subject_ref).await? else { return Ok(None) };
    subject.active().map_or(Ok(None), |active| engine.keys.of(&subject.scope, subject_ref, active).profile())
}

/// Whether Efface has a subject with the row's id, and their own identifiers or another database's row speak against it.
async fn may_be_someone_else(engine: &Engine, sites: &[Site<'_>], subject: &SubjectRef, row: &Profile) -> Result<bool> {
    let Some(profile) = own_profile(engine, subject).await? else { return Ok(false) };
    if contradict(&profile, row, engine.settings.phone_region) {
        return Ok(true);
    }
    Ok(sites.len() > 1 && !known_in(sites, subject, row).await?.identified.unrecognised.is_empty())
}

/// The other target that shows the row with the person's id in this one to be someone else's. The other's own row may be
/// erased first, so a dispute lasts until this row is seen to be theirs, or `ownIds` settles it.
fn disputed_by(
    site: Site<'_>,
    answers: &[(Site<'_>, Listed)],
    known: &Known,
    names: &Profile,
    region: Option<Region>,
) -> Option<String> {
    let (name, claim) = (&site.target.name, site.target.layout().claim());
    let shown = answers.iter().find(|(own, _)| own.target.name == *name)?.1.shown();
    if claim == Claim::None || shown.identifiers.is_empty() || shown.shares_an_identifier(names, region) {
        return None;
    }
    let has_a_say = |other: &Target| other.name != *name && other.layout().claim() >= claim;
    let others = || answers.iter().filter(|(other, _)| has_a_say(other.target));
    if let Some((other, _)) = others().find(|(_, listed)| {
        contradict(&listed.shown(), &shown, region) && !listed.shown().shares_an_identifier(&shown, region)
    }) {
        return Some(other.target.name.clone());
    }
    let is_borne_out = others().any(|(_, listed)| listed.shown().shares_an_identifier(&shown, region));
    let earlier = site.rules.targets.get(known.identified.disputed.get(name)?)?;
    (has_a_say(earlier) && !is_borne_out).then(|| earlier.name.clone())
}

/// Adds what these targets' identifying tables know. They are asked again if they give new names, to see who shares those,
/// and to enter the databases that have ids of their own. In the targets that a person has `vouched` for, the row with
/// the id is taken for theirs whatever else it has, unless another database disputes it.
pub async fn learn(sites: &[Site<'_>], subject_ref: &SubjectRef, known: &mut Known, vouched: &[String]) -> Result<()> {
    let Some(&Site { engine, scope, .. }) = sites.first() else { return Ok(()) };
    let region = engine.settings.phone_region;
    let is_their_id = |id: &str| engine.keys.subject_ref(scope, id) == *subject_ref;
    // Efface's own copy of an address may be out of date, so by itself it speaks against no row.
    let are_from_a_table = known.identified.is_known || engine.store.subject(subject_ref).await?.is_none();
    let first_names = Vec::from_iter(are_from_a_table.then(|| known.names.clone()));
    // Those with ids of their own come last, when it is known which identifiers are shared.
    let has_own_ids = |site: &Site| site.target.layout().has_own_ids();
    let mut sites = sites.to_vec();
    sites.sort_by_key(has_own_ids);
    for site in &sites {
        known.identified.note_own_ids(&site.target.name, has_own_ids(site));
    }
    let rounds = 2 + sites.iter().filter(|site| has_own_ids(site)).count();
    for _ in 0..rounds {
        let (before, mut answers) = (known.names.clone(), Vec::new());
        for site in &sites {
            let mut listed = ask(*site, &known.names_in(&site.target.name)).await?;
            if has_own_ids(site) {
                listed.handed_over = super::handed_over(engine, scope, subject_ref, &known.names.identifiers).await?;
            }
            answers.push((*site, listed));
        }
        for (site, listed) in &answers {
            let target = &site.target.name;
            let others = answers.iter().filter(|(other, _)| other.target.name != *target && !has_own_ids(other));
            let witnesses = Vec::from_iter(others.map(|(_, other)| other.shown()).chain(first_names.clone()));
            if let Some(other) = disputed_by(*site, &answers, known, &before, region) {
                known.identified.disputed.insert(target.clone(), other);
                known.identified.unrecognised.insert(target.clone());
                continue;
            }
            known.identified.disputed.remove(target);
            if listed.is_unrecognised(&before, &witnesses, region) && !vouched.contains(target) {
                known.identified.unrecognised.insert(target.clone());
            } else {
                known.identified.unrecognised.remove(target);
                known.identified.learn(target, listed.clone(), &mut known.names, is_their_id, region);
            }
        }
        if known.names == before {
            break;
        }
    }
    Ok(())
}

/// The subjects who have one of these identifiers, in Efface or in an identifying table, and the identifiers' own refs.
pub async fn owners(engine: &Engine, scope: &str, rules: &Rules, of: Vec<Identifier>) -> Result<BTreeSet<SubjectRef>> {
    let mut refs = BTreeSet::new();
    for identifier in &of {
        refs.insert(super::ref_of_identifier(engine, scope, identifier)?);
        let owners = super::owners(engine, scope, &identifier.normal_form()?).await?;
        refs.extend(owners.into_iter().map(|owner| owner.life.subject_ref));
    }
    let names = Profile { subject_id: String::new(), identifiers: of };
    for site in identifying(engine, scope, rules) {
        for row in ask(site, &names).await?.others {
            refs.extend(super::refs_of_name(engine, scope, &site.target.name_of_id(&row.subject_id)));
            refs.extend(row.identifiers.iter().filter_map(|own| super::ref_of_identifier(engine, scope, own).ok()));
        }
    }
    Ok(refs)
}

/// The names, with what the identifying tables among these targets add to them.
pub async fn known_in(sites: &[Site<'_>], subject_ref: &SubjectRef, names: &Profile) -> Result<Known> {
    let identifying: Vec<Site> = sites.iter().copied().filter(|site| site.target.identifies()).collect();
    let mut known = Known::by(names.clone());
    learn(&identifying, subject_ref, &mut known, &[]).await.map(|()| known)
}

/// What the tables say at the moment of asking, since an application may change a row as soon as it has asked for its
/// erasure. A door does not wait long for this, and does without it: the tables are asked again before each target.
pub async fn known_now(
    engine: &Engine,
    scope: &str,
    subject_ref: &SubjectRef,
    given: &Profile,
    left_out: &[&String],
) -> Result<Known> {
    Ok(try_known_now(engine, scope, subject_ref, given, left_out).await?.unwrap_or_else(|| Known::by(given.clone())))
}

/// None if the tables have not answered.
pub async fn try_known_now(
    engine: &Engine,
    scope: &str,
    subject_ref: &SubjectRef,
    given: &Profile,
    left_out: &[&String],
) -> Result<Option<Known>> {
    let (rules, mut known) = (engine.rules(scope).await?, Known::by(given.clone()));
    let mut sites = identifying(engine, scope, &rules);
    if sites.is_empty() {
        return Ok(Some(known));
    }
    let mut names = own_profile(engine, subject_ref).await?.unwrap_or_default();
    names.merge(given.clone());
    // A target that is left out is not asked later, and may be left out for being down.
    for _ in 0..if left_out.is_empty() { 1 } else { 2 } {
        if let Ok(Ok(learnt)) = tokio::time::timeout(PATIENCE, known_in(&sites, subject_ref, &names)).await {
            known.merge(learnt);
            return Ok(Some(known));
        }
        sites.retain(|site| !left_out.contains(&&site.target.name));
    }
    Ok(None)
}

/// In the order in which they are called. A credential that is limited to some purposes gets only those that hold
/// nothing else.
pub fn targets_of<'a>(caller: &Caller, rules: &'a Rules) -> Vec<&'a Target> {
    let is_allowed = |target: &&Target| {
        let of_tables = || target.layout().purposes();
        caller.purposes.is_none()
            || !target.purposes.is_empty()
                && target.purposes.iter().chain(of_tables()).all(|purpose| caller.may_use(purpose))
    };
    let mut targets: Vec<_> = rules.targets.values().filter(is_allowed).collect();
    targets.sort_by_key(|target| target.rank());
    targets
}

/// Whether Efface has no row for the subject, and one of the `wanted` targets has data under the names. It fails if none
/// has, and one could not be asked.
pub async fn is_only_in(
    engine: &Engine,
    caller: &Caller,
    subject_ref: &SubjectRef,
    names: &Profile,
    wanted: fn(&Target) -> bool,
) -> Result<bool> {
    let (scope, rules) = (&caller.scope, engine.rules(&caller.scope).await?);
    let targets = targets_of(caller, &rules).into_iter().filter(|target| wanted(target));
    let sites: Vec<Site> = targets.map(|target| Site { engine, scope, target, rules: &rules }).collect();
    if names.is_empty() || sites.is_empty() || engine.store.subject(subject_ref).await?.is_some() {
        return Ok(false);
    }
    let (known, mut answer) = (known_in(&sites, subject_ref, names).await?, Ok(false));
    if known.identified.is_known || !known.identified.unrecognised.is_empty() {
        return Ok(true);
    }
    for site in sites {
        match site.env().holds_anything(&mut Case::to_read(&caller.request_id, subject_ref, &known)).await {
            Ok(true) => return Ok(true),
            Ok(false) => {}
            Err(error) => {
                let name = &site.target.name;
                answer = Err(Error::unavailable(format!(
                    "the target {name} did not answer, so it cannot be told whether they are there: {error}"
                )));
            }
        }
    }
    answer
}

pub async fn is_only_in_targets(
    engine: &Engine,
    caller: &Caller,
    subject_ref: &SubjectRef,
    names: &Profile,
) -> Result<bool> {
    is_only_in(engine, caller, subject_ref, names, |_| true).await
}

impl Named {
    pub async fn is_only_in_targets(&self, engine: &Engine, caller: &Caller) -> Result<bool> {
        let is_one_person = !matches!(self.whom.meant, Meant::Several | Meant::SeveralErased);
        Ok(is_one_person && is_only_in_targets(engine, caller, &self.whom.subject_ref, &self.names).await?)
    }
}
