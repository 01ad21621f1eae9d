//! By which types of name a store that is no database can be searched, and so how much of it a person's names reach.

use std::collections::BTreeSet;

use crate::model::{
    person::{identifier::Identifier, subject::Profile},
    planner::identified::Known,
};

/// One search of a store, such as a pattern of keys.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Search {
    pub label: String,
    /// It needs a name of each of these.
    pub types: BTreeSet<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Searches {
    /// The store is given all names, and says itself whether it can search by them.
    ByAnyName,
    These(Vec<Search>),
}

impl Search {
    pub fn by(label: &str, kind: &str) -> Self {
        Self { label: label.into(), types: [kind.into()].into() }
    }
}

impl Searches {
    /// Whether identifiers of this type are used.
    pub fn go_by(&self, kind: &str) -> bool {
        match self {
            Self::ByAnyName => true,
            Self::These(searches) => searches.iter().any(|search| search.types.contains(kind)),
        }
    }

    pub fn go_by_identifiers(&self) -> bool {
        match self {
            Self::ByAnyName => true,
            Self::These(searches) => {
                searches.iter().flat_map(|search| &search.types).any(|kind| kind != Identifier::SUBJECT_ID)
            }
        }
    }

    /// Whether they would use an identifier that someone else has too.
    pub fn would_use_shared(&self, known: &Known) -> bool {
        let unshared = known.identified.unshared(&known.names);
        known.names.identifiers_beyond(&unshared, None).iter().any(|shared| self.go_by(&shared.kind))
    }

    /// Whether any search can be made.
    pub fn can_find(&self, names: &Profile) -> bool {
        match self {
            Self::ByAnyName => !names.is_empty(),
            Self::These(searches) => searches.iter().any(|search| search.types.iter().all(|kind| names.has_type(kind))),
        }
    }

    /// The searches that cannot be made, each with the types that it lacks. One that needs a type of which the person's
    /// own row has shown that they have none is not among them, since that is an answer.
    pub fn unasked(&self, known: &Known) -> Vec<Search> {
        let Self::These(searches) = self else { return vec![] };
        let lacking = searches.iter().map(|search| Search {
            label: search.label.clone(),
            types: search.types.iter().filter(|kind| !known.names.has_type(kind)).cloned().collect(),
        });
        lacking.filter(|search| !search.types.is_empty() && search.types.is_disjoint(&known.identified.shown)).collect()
    }
}

/// Every type that some of these lack.
pub fn types_of(unasked: &[Search]) -> BTreeSet<String> {
    unasked.iter().flat_map(|search| search.types.clone()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_is_unasked_unless_it_has_its_names_or_a_table_has_shown_that_there_are_none() {
        let searches = Searches::These(vec![Search::by("by id", "subject_id"), Search::by("by email", "email")]);
        for (id, email, shown, can_find, unasked) in [
            ("7", Some("ada@x.example"), None, true, ""),
            ("7", None, None, true, "by email"),
            ("7", None, Some("email"), true, ""),
            ("7", None, Some("phone"), true, "by email"),
            ("", Some("ada@x.example"), None, true, "by id"),
            ("", None, None, false, "by id, by email"),
        ] {
            let identifiers = Vec::from_iter(email.map(|email| Identifier::new("email", email)));
            let mut known = Known::by(Profile { subject_id: id.into(), identifiers });
            known.identified.shown.extend(shown.map(str::to_owned));
            let labels = Vec::from_iter(searches.unasked(&known).into_iter().map(|search| search.label));
            assert_eq!((searches.can_find(&known.names), labels.join(", ").as_str()), (can_find, unasked), "{known:?}");
        }
    }
}
