//! The people whose rows do not expire, by every name that Efface can find for them.
//!
//! An erasure starts from a person and knows their names. Expiry starts from a row, which may have any one of them. So
//! each hold is given the refs of all, and a row is then held if any of its own names is among those.

use std::collections::BTreeSet;

use crate::{
    engine::Engine,
    model::{
        error::{Error, Result},
        person::{identifier::Identifier, names::SubjectRef},
        planner::{plan::Plan, protection::covers_table, sightings::Sighting},
        rules::{Hold, Rules},
    },
    people::{self, former, site::Site},
    records::restrictions::Restriction,
    requests::erasure,
};

pub(super) struct Spared {
    /// With only the holds that bear on the target, and with one for each restricted subject.
    pub rules: Rules,
    pub restricted: BTreeSet<SubjectRef>,
}

/// As with Efface's own records, nothing of theirs expires meanwhile.
pub(super) async fn restricted(engine: &Engine, scope: &str) -> Result<BTreeSet<SubjectRef>> {
    let restrictions = engine.store.all_docs::<Restriction>(&engine.keys, scope).await?;
    Ok(restrictions.into_iter().map(|doc| doc.body.subject_ref).collect())
}

impl Spared {
    /// As the holds are stored. It asks nothing of the targets.
    pub async fn listed(site: Site<'_>) -> Result<Self> {
        let Site { engine, scope, target, .. } = site;
        let tables = target.tables();
        let (mut rules, restricted) = (site.rules.clone(), restricted(engine, scope).await?);
        // A hold for any purpose can bind the rows that a cascade takes from an ignored table.
        let ignores_tables = !target.layout().ignore_tables.is_empty();
        rules.holds.retain(|_, hold| {
            hold.in_force(engine.now())
                && (ignores_tables || tables.iter().any(|table| covers_table(hold, target, table)))
        });
        for subject in &restricted {
            // No real hold's name has a space.
            let name = format!("restriction {subject}");
            rules.holds.insert(name.clone(), Hold { name, subject_ref: Some(subject.clone()), ..Hold::default() });
        }
        Ok(Self { rules, restricted })
    }

    pub fn names_anyone(&self) -> bool {
        self.rules.holds.values().any(|hold| hold.subject_ref.is_some())
    }

    fn on_people(&mut self) -> impl Iterator<Item = &mut Hold> {
        self.rules.holds.values_mut().filter(|hold| hold.subject_ref.is_some())
    }

    /// Adds the names in their profiles, in their erasures, and in the identifying tables.
    pub async fn add_known_names(&mut self, site: Site<'_>) -> Result<()> {
        let Site { engine, scope, rules, .. } = site;
        if !self.names_anyone() {
            return Ok(());
        }
        for hold in Vec::from_iter(self.on_people()) {
            let Some(subject_ref) = hold.subject_ref.clone() else { continue };
            hold.shown_refs.extend(refs_in_efface(engine, scope, &subject_ref).await?);
        }
        // A database with ids of its own goes by the identifiers that the others have shown.
        let mut identifying = Vec::from_iter(rules.targets.values().filter(|target| target.identifies()));
        identifying.sort_by_key(|target| target.layout().has_own_ids());
        for target in identifying {
            let mut visit = |plan: &Plan, row: Sighting| match plan.has_own_ids {
                true => self.add_row_with_its_own_id(Site { target, ..site }, plan, row),
                false => self.add_row(engine, scope, plan, row),
            };
            let read = Site { target, ..site }.env().read_through(&|entry| entry.spec.identifies, &mut visit).await;
            let unknown =
                |error| format!("the target {} cannot say which names the held people have: {error}", target.name);
            read.map_err(|error| Error::unavailable(unknown(error)))?;
        }
        Ok(())
    }

    /// A row is theirs by its id, or by the identifier that the hold names. Any other may be a family's.
    fn add_row(&mut self, engine: &Engine, scope: &str, plan: &Plan, row: Sighting) {
        let names = row.names(plan);
        let refs_of = |wanted: fn(&&Identifier) -> bool| {
            Vec::from_iter(names.iter().filter(wanted).flat_map(|name| people::refs_of_name(engine, scope, name)))
        };
        let (of_ids, mut of_identifiers) = (refs_of(|name| !name.is_proper()), None);
        for hold in self.on_people() {
            let is_by_id = of_ids.iter().any(|own| hold.covers_subject(own));
            if !is_by_id && hold.identifier_ref.is_none() {
                continue;
            }
            let of_identifiers: &Vec<SubjectRef> =
                of_identifiers.get_or_insert_with(|| refs_of(|name| name.is_proper()));
            if is_by_id || hold.identifier_ref.as_ref().is_some_and(|held| of_identifiers.contains(held)) {
                hold.shown_refs.extend(of_ids.iter().chain(of_identifiers).cloned());
            }
        }
    }

    /// The id says nothing outside its database, so the row is theirs by any identifier of theirs.
    fn add_row_with_its_own_id(&mut self, Site { engine, scope, target, .. }: Site, plan: &Plan, row: Sighting) {
        let names = row
            .names(plan)
            .into_iter()
            .map(|name| if name.is_proper() { name } else { target.name_of_id(&name.value) });
        let refs = Vec::from_iter(names.flat_map(|name| people::refs_of_name(engine, scope, &name)));
        for hold in self.on_people().filter(|hold| refs.iter().any(|own| hold.covers_subject(own))) {
            hold.shown_refs.extend(refs.iter().cloned());
        }
    }

    /// Adds those of these identifiers that a held person once had.
    pub async fn add_former_names(&mut self, site: Site<'_>, identifiers: &BTreeSet<Identifier>) -> Result<()> {
        let Site { engine, scope, .. } = site;
        let hashes =
            identifiers.iter().flat_map(|identifier| people::hashes(engine, scope, std::slice::from_ref(identifier)));
        let hashes = BTreeSet::from_iter(hashes.flatten());
        for (hash, owner) in former::owners_by_hash(engine, &hashes).await? {
            for hold in self.on_people().filter(|hold| hold.covers_subject(&owner)) {
                hold.shown_refs.insert(engine.keys.nobodys_ref(scope, &hash));
            }
        }
        Ok(())
    }
}

/// A person who was erased under a hold has no profile, but their request has the hashes of what was in it.
async fn refs_in_efface(engine: &Engine, scope: &str, subject_ref: &SubjectRef) -> Result<Vec<SubjectRef>> {
    let mut refs = Vec::new();
    let subject = engine.store.settled_subject(subject_ref).await?;
    for life in subject.iter().flat_map(|subject| &subject.generations) {
        let Some(profile) = engine.keys.of(scope, subject_ref, life).profile()? else { continue };
        refs.extend(people::refs_of_id(engine, scope, &profile.subject_id));
        refs.extend(profile.identifiers.iter().flat_map(|name| people::refs_of_name(engine, scope, name)));
    }
    for request in erasure::of_subject(engine, scope, subject_ref).await? {
        refs.extend(request.name_hashes.iter().map(|hash| engine.keys.nobodys_ref(scope, hash)));
    }
    Ok(refs)
}
