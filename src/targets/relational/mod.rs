//! Tables in PostgreSQL, MySQL and MariaDB. What is to be done is decided in `model::planner`; this carries it out.
//!
//! Everything happens inside a transaction. A failure drops the connection, which rolls that back.

mod change;
mod connector;
mod due;
mod expire;
mod export;
mod find;
mod identify;
mod ids;
mod mysql;
mod names;
mod neighbours;
mod postgres;
mod probe;
mod reader;
mod session;
mod sql;
mod strays;
mod surroundings;
mod walk;

use std::collections::{BTreeMap, BTreeSet};

#[cfg(test)]
pub use self::connector::{kept_keys, leave_to_commit, settle};
use self::{
    change::Changer,
    find::{Finder, IdIs},
    ids::Compared,
    reader::Reader,
    session::{Access, Session, named},
};
pub use self::{
    due::Due,
    expire::{Batch, Expirer, Window, Witness},
    session::Address,
    walk::Place,
};
use super::{Env, hosts, secret_key};
use crate::{
    engine::keys::Key,
    model::{
        error::{Error, Result},
        person::{identifier::Identifier, names::SubjectRef},
        planner::{
            catalog::{Catalog, Dialect},
            kept::KeptKeys,
            plan::{Neighbour, Plan},
            progress::{Digest, Progress},
            protection::{Protections, missing_policies},
            rows::{RowId, Rows},
            seeking::Seeking,
            sightings::Sightings,
            spec,
            survey::{Found, Survey, survey},
        },
        request::extent::{self, Share},
        rules::ground::Protection,
        target::guard::Renewal,
        words::targets as words,
    },
};

/// A target that is a database.
#[derive(Clone, Copy)]
pub struct Relational<'a> {
    pub env: Env<'a>,
    pub dialect: Dialect,
    pub spec: &'a spec::Database,
}

/// Whose rows are meant, and what binds them besides the scope's rules.
struct Person {
    seeking: Seeking,
    kept: KeptKeys,
    /// See `Protections`.
    subjects: BTreeSet<SubjectRef>,
    unsettled: BTreeMap<String, Protection>,
}

/// An open transaction, with the plan that was made for it.
struct Database<'a> {
    env: Env<'a>,
    spec: &'a spec::Database,
    session: Box<dyn Session>,
    plan: Plan,
    locks: bool,
    /// Most of a sample of its people are other people in that target.
    disagreement: Option<Compared>,
}

/// Reads nothing but the catalogue.
pub async fn read_catalog(address: &Address) -> Result<Catalog> {
    let mut session = address.connect().await?;
    session.begin(Access::Read).await?;
    let catalog = session.catalog(&BTreeSet::new()).await?;
    session.run("COMMIT").await.map(|()| catalog)
}

fn refuse(faults: Vec<String>) -> Result<()> {
    if faults.is_empty() { Ok(()) } else { Err(Error::invalid(words::faults(faults))) }
}

/// Fails with whatever keeps rows from being found.
fn plan_to_find(catalog: Catalog, spec: &spec::Database, neighbours: Vec<Neighbour>) -> Result<Plan> {
    let plan = Plan::new(catalog, spec, neighbours).map_err(|faults| Error::invalid(words::faults(faults)))?;
    refuse(plan.faults_in_finding()).map(|()| plan)
}

fn access_to_change(plan: &Plan) -> Access {
    let may_lock = plan.entries.iter().all(|entry| !entry.searches() || plan.may_lock(entry.table));
    if may_lock { Access::Change } else { Access::ChangeUnlocked }
}

impl<'a> Relational<'a> {
    async fn address(self) -> Result<Address> {
        let spec = self.spec;
        let (secret, dialect) = (self.env.secret(&spec.secret_ref).await?, self.dialect);
        let address =
            Address::parse(dialect, &secret_key(&secret, &spec.secret_ref, "url")?, secret.get("ca.crt").cloned())?;
        address
            .hosts()?
            .iter()
            .try_for_each(|(host, port)| hosts::check(self.env.installation.allowed_hosts(), host, *port))?;
        Ok(address)
    }

    async fn open(self, access: Access) -> Result<Database<'a>> {
        let spec = self.spec;
        let address = self.address().await?;
        let mut session = address.connect().await?;
        session.begin(if access == Access::Export { access } else { Access::Read }).await?;
        let catalog = session.catalog(&named(spec)).await?;
        let neighbours = self.neighbours(session.as_mut(), &address, &catalog).await?;
        let plan = plan_to_find(catalog, spec, neighbours)?;
        let others = self.to_compare_with();
        let mut reader = Reader { session: session.as_mut(), plan: &plan, locks: false };
        let sample = if others.is_empty() { None } else { reader.sample_of_people().await? };
        let (locks, mut disagreement) = (access == Access::Change, None);
        if locks || sample.is_some() {
            // No transaction stays open while other databases are asked.
            session.run("COMMIT").await?;
            if let Some(sample) = &sample {
                disagreement = self.disagreement(sample, &others).await;
            }
            session.begin(if locks { access_to_change(&plan) } else { access }).await?;
        }
        Ok(Database { env: self.env, spec, session, plan, locks, disagreement })
    }

    /// Fails with whatever keeps rows from being changed. With `purposes`, only their rows have a fate.
    async fn open_to_erase(self, access: Access, purposes: &BTreeSet<String>) -> Result<Database<'a>> {
        let mut database = self.open(access).await?;
        let (Env { target, rules, .. }, spec) = (self.env, self.spec);
        refuse([database.plan.faults_in_erasing(), missing_policies(spec, rules)].concat())?;
        if !purposes.is_empty() {
            database.plan.narrow(|table| extent::of_table(rules, target, spec, table, purposes) == Share::Only);
        }
        Ok(database)
    }
}

impl Database<'_> {
    /// The only way in which a change takes effect.
    async fn commit(&mut self, _: Renewal) -> Result<()> {
        self.session.run("COMMIT").await
    }

    /// It also ends a transaction that has only read.
    async fn roll_back(&mut self) -> Result<()> {
        self.session.run("ROLLBACK").await
    }

    fn hash_key(&self) -> Key {
        self.env.installation.key(&["column hash", self.env.scope])
    }

    /// What to say, if a sample proves that its ids are not the subject ids.
    fn proof_of_foreign_ids(&self) -> Option<String> {
        let Compared { target, comparison } = self.disagreement.as_ref()?;
        comparison.is_proof().then(|| words::sample_disagrees(target, *comparison))
    }

    /// An erasure gives what it has `kept`, and is also given the rows around the person's. None if the person's id is
    /// someone else's here.
    async fn find(&mut self, person: &Person, kept: Option<&KeptKeys>) -> Result<Option<Found>> {
        if person.seeking.is_disputed || self.proof_of_foreign_ids().is_some() {
            return Ok(None);
        }
        // Whose a database's own ids are can be asked only once the search has met them. If any is held, it starts again.
        let (mut asked, mut held) = (BTreeSet::new(), BTreeMap::new());
        loop {
            let Some((found, own_ids)) = self.search(person, kept, &held).await? else { return Ok(None) };
            let new_ids = Vec::from_iter(own_ids.difference(&asked).cloned());
            if kept.is_none() || new_ids.is_empty() {
                return Ok(Some(found));
            }
            let mut reader = Reader { session: self.session.as_mut(), plan: &self.plan, locks: false };
            let newly_held = reader.held_among(self.env, &new_ids).await?;
            if newly_held.is_empty() {
                return Ok(Some(found));
            }
            asked.extend(new_ids);
            held.extend(newly_held);
        }
    }

    /// Also gives `Sightings::own_ids`. `held` is from `Reader::held_among`.
    async fn search(
        &mut self,
        person: &Person,
        kept: Option<&KeptKeys>,
        held: &BTreeMap<Identifier, BTreeSet<SubjectRef>>,
    ) -> Result<Option<(Found, BTreeSet<String>)>> {
        let env @ Env { scope, target, rules, .. } = self.env;
        let refs_of = |name: &Identifier| {
            let mut refs = env.refs_of(name);
            refs.extend(held.get(name).into_iter().flatten().cloned());
            refs
        };
        let mut subjects = person.subjects.clone();
        subjects.extend(person.seeking.ids.iter().flat_map(|id| refs_of(&target.name_of_id(id))));
        let unsettled = person.unsettled.clone();
        let protections = Protections { target, rules, now: env.now(), subjects, refs_of: &refs_of, unsettled };
        let mut reader = Reader { session: self.session.as_mut(), plan: &self.plan, locks: self.locks };
        let mut finder = Finder::new(&mut reader, Sightings::new(&self.plan, &person.seeking, &protections));
        let id_is = finder.by_id(self.spec.own_ids.is_none()).await?;
        if id_is == IdIs::AStrangers {
            return Ok(None);
        }
        finder.own_rows().await?;
        let strays = finder.strayed_rows(kept.unwrap_or(&KeptKeys::default())).await?;
        if kept.is_some() {
            let addresses = finder.seen.other_addresses.iter().map(|text| Identifier::new(Identifier::EMAIL, text));
            let in_doubt = Vec::from_iter(addresses.chain(person.seeking.shared.clone()));
            finder.seen.bind_rows_in_doubt(&self.env.owners_if_any_is_held(&in_doubt).await?);
            finder.surroundings(protections.may_bind(self.spec)).await?;
        }
        let under_former_names = finder.tables_under_former_names().await?;
        let Sightings { rows, contested, spellings, own_ids, .. } = finder.seen;
        let id_may_be_anothers =
            id_is == IdIs::InDoubt || !self.plan.has_own_ids && env.people.has_a_subject(scope, &spellings).await?;
        Ok(Some((Found { rows, contested, strays, id_may_be_anothers, under_former_names }, own_ids)))
    }

    async fn survey(&mut self, person: &Person, kept: &KeptKeys, progress: &mut Progress) -> Result<Survey> {
        let unlisted = kept.unlisted(&self.plan);
        if !unlisted.is_empty() {
            return Err(Error::invalid(words::kept_but_unlisted(&unlisted)));
        }
        let Some(found) = self.find(person, Some(kept)).await? else { return Ok(Survey::of_foreign_ids()) };
        let key = self.env.installation.key(&["row digest", self.env.scope]);
        let labels: BTreeMap<_, _> = self.plan.listed().map(|table| (table, self.plan.catalog.label(table))).collect();
        let digest = |rows: &Rows, id: RowId| {
            let parts = [labels[&rows[id].table()].as_bytes(), rows.packed_key(id), &rows[id].copies.to_be_bytes()];
            Digest::from_be_bytes(key.hash(&parts))
        };
        let mut survey = survey(&self.plan, &person.seeking, found, progress, digest);
        survey.tally.uncovered = self.plan.uncovered();
        Ok(survey)
    }

    async fn change(&mut self, Survey { rows, changes, .. }: Survey) -> Result<()> {
        let hash_key = self.hash_key();
        let mut reader = Reader { session: self.session.as_mut(), plan: &self.plan, locks: false };
        let mut changer = Changer { reader: &mut reader, rows: &rows, hash_key: &hash_key };
        changer.apply(&changes).await?;
        changer.look_again(&changes).await
    }
}
