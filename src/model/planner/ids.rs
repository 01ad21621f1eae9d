//! An id means something only where it was given out: user 1 of a shop need not be user 1 of a forum.
//!
//! A target with `ownIds` says so. It is entered by identifier, and its ids stay in it. Any other is taken to hold the
//! subject id, until one of two things proves otherwise: a row that stands for a person has the id and none of their
//! identifiers, or its people disagree with another database's in most of a sample.

use uuid::Uuid;

use super::{
    catalog::TableId,
    identified::contradict,
    plan::{Entry, Plan},
    spec::{Database, TableSpec},
};
use crate::model::{
    person::{identifier::Identifier, phone::Region, subject::Profile},
    target::Target,
};

/// One row may only be out of date.
const LEAST_DISAGREEMENTS: usize = 2;

/// How much speaks for a database's ids being the subject ids. Of two that disagree, the weaker is at fault, and of
/// two equals, both are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    /// `ownIds: true`
    None,
    Assumed,
    /// It has an identifying table.
    Identifying,
    /// `ownIds: false`
    Declared,
}

impl Database {
    pub fn has_own_ids(&self) -> bool {
        self.own_ids == Some(true)
    }

    pub fn claim(&self) -> Claim {
        match self.own_ids {
            Some(true) => Claim::None,
            Some(false) => Claim::Declared,
            None if self.identifies() => Claim::Identifying,
            None => Claim::Assumed,
        }
    }

    /// With only the entries that have both an id and identifiers, and nothing but those columns.
    pub fn people_part(&self) -> Self {
        let has_both = |table: &&TableSpec| {
            table.subject_column.is_some() && !table.identifier_columns.is_empty() && !self.is_reference(table)
        };
        let tables = self.tables.iter().filter(has_both).map(TableSpec::with_only_its_names).collect();
        Self { tables, ignore_tables: vec![], ..self.clone() }
    }
}

impl Target {
    /// The name by which a hold can be on one of this target's ids. An id of its own is an identifier that no other
    /// target has.
    pub fn name_of_id(&self, id: &str) -> Identifier {
        if !self.layout().has_own_ids() {
            return Identifier::new(Identifier::SUBJECT_ID, id);
        }
        let id = Uuid::try_parse(id).map_or_else(|_| id.to_lowercase(), |uuid| uuid.to_string());
        Identifier::new("own_id", &format!("{}/{id}", self.name))
    }
}

impl Plan {
    /// The entries in which one row is one person, with identifying ones first. Any other has to give out its ids:
    /// they are unique, and refer to no other table. `profiles.user_id` counts only for want of a `users.id`.
    pub fn entries_of_people(&self) -> Vec<&Entry> {
        let refers = |table: TableId, column| {
            self.catalog.foreign_keys.iter().any(|key| key.child == table && key.child_columns.contains(&column))
        };
        let gives_out_ids = |entry: &Entry| {
            entry.subject.is_some_and(|id| self.catalog.tables[entry.table].is_unique(id) && !refers(entry.table, id))
        };
        let is_certain = |entry: &&Entry| {
            entry.spec.identifies || entry.spec.subject_column.as_ref().is_some_and(|id| id.eq_ignore_ascii_case("id"))
        };
        let with_identifiers = self.entries.iter().filter(|entry| entry.owns && !entry.identifiers.is_empty());
        let mut entries =
            Vec::from_iter(with_identifiers.filter(|entry| entry.spec.identifies || gives_out_ids(entry)));
        if entries.iter().any(is_certain) {
            entries.retain(is_certain);
        }
        entries.sort_by_key(|entry| !entry.spec.identifies);
        entries
    }
}

/// What some people of one database come to, held against another's.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Comparison {
    pub agreeing: usize,
    pub disagreeing: usize,
}

impl Comparison {
    /// `theirs` are the other database's people who have an id or an address of the sample. `are_comparable` is false
    /// for two ids that neither database could take for the other's, such as a number and a UUID.
    pub fn of(
        sample: &[Profile],
        theirs: &[Profile],
        are_comparable: impl Fn(&str, &str) -> bool,
        region: Option<Region>,
    ) -> Self {
        let mut comparison = Self::default();
        for own in sample {
            let has_the_id = |other: &Profile| other.subject_id.eq_ignore_ascii_case(&own.subject_id);
            let has_the_address = |other: &Profile| {
                own.identifiers.iter().any(|name| name.kind == Identifier::EMAIL && other.has(name, region))
            };
            let agrees = |other: &Profile| has_the_id(other) && own.shares_an_identifier(other, region);
            let disagrees = |other: &Profile| match has_the_id(other) {
                true => contradict(own, other, region),
                false => has_the_address(other) && are_comparable(&own.subject_id, &other.subject_id),
            };
            if theirs.iter().any(agrees) {
                comparison.agreeing += 1;
            } else if theirs.iter().any(disagrees) {
                comparison.disagreeing += 1;
            }
        }
        comparison
    }

    pub fn mostly_disagrees(self) -> bool {
        self.disagreeing > self.agreeing
    }

    pub fn is_proof(self) -> bool {
        self.mostly_disagrees() && self.disagreeing >= LEAST_DISAGREEMENTS
    }
}

impl Profile {
    pub fn shares_an_identifier(&self, other: &Self, region: Option<Region>) -> bool {
        self.identifiers.iter().any(|identifier| other.has(identifier, region))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// "1:ada 2:" has Ada, and someone with no address.
    fn people(text: &str) -> Vec<Profile> {
        let person = |text: &str| {
            let (id, name) = text.split_once(':').unwrap();
            let address = (!name.is_empty()).then(|| Identifier::new("email", &format!("{name}@x.example")));
            Profile { subject_id: id.into(), identifiers: Vec::from_iter(address) }
        };
        text.split_whitespace().map(person).collect()
    }

    #[test]
    fn a_sample_is_proof_if_most_of_it_disagrees_and_more_than_one_row() {
        let are_numbers = |one: &str, other: &str| one.parse::<u8>().is_ok() && other.parse::<u8>().is_ok();
        for (theirs, agreeing, disagreeing, is_proof) in [
            ("1:ada 2:BOB 3:cy", 3, 0, false),
            ("1:ada 2:bob 3:old 4:older", 2, 2, false),
            ("1:zed", 0, 1, false),
            ("1:zed 2:yan 3:cy", 1, 2, true),
            ("7:ada 8:bob", 0, 2, true),
            ("1:ada 7:ada 8:bob", 1, 1, false),
            ("u7:ada u8:bob", 0, 0, false),
            ("1: 2: 3:", 0, 0, false),
        ] {
            let comparison = Comparison::of(&people("1:ada 2:bob 3:cy 4:di"), &people(theirs), are_numbers, None);
            assert_eq!(
                (comparison, comparison.is_proof()),
                (Comparison { agreeing, disagreeing }, is_proof),
                "{theirs}"
            );
        }
    }
}
