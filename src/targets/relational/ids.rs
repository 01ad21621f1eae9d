//! Reading who has which id: to compare two databases, and to see whose a database's own ids are.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use futures::future::join_all;

use super::{
    Relational, plan_to_find,
    reader::{Query, Reader},
    session::{Access, named},
    sql::Parameters,
};
use crate::{
    model::{
        error::Result,
        person::{identifier::Identifier, names::SubjectRef, subject::Profile},
        planner::{
            catalog::{Column, Dialect},
            ids::Comparison,
            plan::Entry,
        },
        target::Target,
    },
    targets::{CALL_TIMEOUT, Env, bounded},
};

const SAMPLE: usize = 50;
/// Each costs a connection.
const MOST_COMPARED: usize = 3;
const IDS_AT_A_TIME: usize = 150;

/// Some people of one table.
pub struct Sample {
    people: Vec<Profile>,
    id_column: Column,
}

/// How a database's sample compares with another target's people.
pub struct Compared {
    pub target: String,
    pub comparison: Comparison,
}

impl Reader<'_> {
    async fn people(&mut self, entry: &Entry, query: Query) -> Result<Vec<Profile>> {
        let (plan, mut people) = (self.plan, Vec::new());
        let visited = self.each(query, |_, row| {
            people.extend(row.person(plan, entry));
            Ok(())
        });
        visited.await?;
        Ok(people)
    }

    /// Those who have one of the ids, and perhaps one of the addresses.
    async fn people_with(&mut self, entry: &Entry, ids: &[String], addresses: &[Identifier]) -> Result<Vec<Profile>> {
        let Some(subject) = entry.subject else { return Ok(vec![]) };
        let (source, mut parameters) = (self.source(entry.table), Parameters::new(&self.plan.catalog));
        let values = Vec::from_iter(ids.iter().flat_map(|id| self.plan.column(entry.table, subject).values_for(id)));
        let mut alternatives = Vec::new();
        if !values.is_empty() {
            alternatives.push(parameters.has_name(source, subject, values.iter()));
        }
        alternatives.extend(parameters.may_have_any(source, entry, addresses, None));
        if alternatives.is_empty() {
            return Ok(vec![]);
        }
        let query = self.candidates(entry.table, parameters, &alternatives.join(" OR "));
        self.people(entry, query).await
    }

    /// None if no table has a row for each person.
    pub async fn sample_of_people(&mut self) -> Result<Option<Sample>> {
        let plan = self.plan;
        let Some((entry, subject)) = plan.entries_of_people().first().and_then(|entry| Some((*entry, entry.subject?)))
        else {
            return Ok(None);
        };
        let people = self.people(entry, self.sample(entry.table, SAMPLE)).await?;
        Ok(Some(Sample { people, id_column: plan.column(entry.table, subject).clone() }))
    }

    /// For a database with ids of its own. Of these ids, those of people under a hold, each by its `name_of_id` and with
    /// the subjects that its identifiers lead to.
    pub async fn held_among(
        &mut self,
        env: Env<'_>,
        ids: &[String],
    ) -> Result<BTreeMap<Identifier, BTreeSet<SubjectRef>>> {
        let (plan, mut people) = (self.plan, Vec::new());
        for entry in plan.entries.iter().filter(|entry| entry.spec.identifies) {
            for chunk in ids.chunks(IDS_AT_A_TIME) {
                people.extend(self.people_with(entry, chunk, &[]).await?);
            }
        }
        let is_held =
            |subject: &SubjectRef| env.rules.holds_on(subject, env.now()).any(|hold| hold.subject_ref.is_some());
        // Each question goes to every identifying table, and few people are held. So a group is halved only if one is.
        let (mut held, mut groups) = (BTreeMap::<_, BTreeSet<_>>::new(), vec![people.as_slice()]);
        while let Some(group) = groups.pop() {
            let identifiers = Vec::from_iter(group.iter().flat_map(|person| person.identifiers.clone()));
            let owners = env.owners_if_any_is_held(&identifiers).await?;
            if !owners.iter().any(is_held) {
                continue;
            }
            if let [person] = group {
                held.entry(env.target.name_of_id(&person.subject_id)).or_default().extend(owners);
            } else {
                let (first, second) = group.split_at(group.len() / 2);
                groups.extend([first, second]);
            }
        }
        Ok(held)
    }
}

impl<'a> Relational<'a> {
    /// The other databases whose claim to the subject ids is at least as strong as this one's, with the strongest first.
    pub(super) fn to_compare_with(self) -> Vec<&'a Target> {
        if self.spec.own_ids.is_some() {
            return vec![];
        }
        let mut others = Vec::from_iter(self.env.rules.targets.values());
        others.retain(|other| {
            let spec = other.layout();
            other.name != self.env.target.name
                && spec.claim() >= self.spec.claim()
                && !spec.people_part().tables.is_empty()
        });
        others.sort_by_key(|other| Reverse(other.layout().claim()));
        others.truncate(MOST_COMPARED);
        others
    }

    /// Of the comparisons in which most disagree, the one with the most. A database that cannot be asked proves nothing.
    pub(super) async fn disagreement(self, sample: &Sample, others: &[&'a Target]) -> Option<Compared> {
        let mut comparing = Vec::new();
        for target in others.iter().copied() {
            let dialect = if target.kind.name() == Dialect::Mysql.field() { Dialect::Mysql } else { Dialect::Postgres };
            let other = Self { env: Env { target, ..self.env }, dialect, spec: target.layout() };
            comparing.push(bounded(CALL_TIMEOUT, other.compare_with(sample)));
        }
        let compared = join_all(comparing).await.into_iter().flatten();
        compared.filter(|one| one.comparison.mostly_disagrees()).max_by_key(|one| one.comparison.disagreeing)
    }

    async fn compare_with(self, sample: &Sample) -> Result<Compared> {
        let (spec, mut session) = (self.spec.people_part(), self.address().await?.connect().await?);
        session.begin(Access::Read).await?;
        let plan = plan_to_find(session.catalog(&named(&spec)).await?, &spec, vec![])?;
        let mut comparison = Comparison::default();
        if let Some(entry) = plan.entries_of_people().first().copied()
            && let Some(subject) = entry.subject
        {
            let ids = Vec::from_iter(sample.people.iter().map(|person| person.subject_id.clone()));
            let mut addresses = Vec::from_iter(sample.people.iter().flat_map(|person| person.identifiers.clone()));
            addresses.retain(|identifier| identifier.kind == Identifier::EMAIL);
            let mut reader = Reader { session: session.as_mut(), plan: &plan, locks: false };
            let theirs = reader.people_with(entry, &ids, &addresses).await?;
            let are_comparable = |sampled: &str, their_id: &str| {
                !plan.column(entry.table, subject).values_for(sampled).is_empty()
                    && !sample.id_column.values_for(their_id).is_empty()
            };
            comparison = Comparison::of(&sample.people, &theirs, are_comparable, self.env.installation.phone_region());
        }
        session.run("COMMIT").await?;
        Ok(Compared { target: self.env.target.name.clone(), comparison })
    }
}
