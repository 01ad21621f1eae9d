//! What identifying tables say of a person, and which of it may be used unasked.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::model::person::{identifier::Identifier, phone::Region, subject::Profile};

/// What one target's identifying tables have under some names.
#[derive(Debug, Clone, Default)]
pub struct Listed {
    /// What the rows with the subject id show. None if there is no such row.
    pub own: Option<Vec<Identifier>>,
    /// The people with another id who have one of the identifiers.
    pub others: Vec<Profile>,
    /// The subject id is of a form that these tables can hold.
    pub can_hold_id: bool,
    /// The types of identifier for which they have columns.
    pub kinds: BTreeSet<String>,
    /// How the id is stored, where that is not how it was given.
    pub spellings: BTreeSet<String>,
    /// One of those is another subject's id, or the rows that have the id are of different people.
    pub id_is_shared: bool,
    /// Those of the identifiers that another subject has given up. A row that has one may still be that subject's.
    pub handed_over: Vec<Identifier>,
}

/// Who the person is in a target with an identifying table.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It knows them by the request's subject id, if at all.
    #[default]
    AsNamed,
    /// It was asked by an identifier, and has nobody who could be them.
    Absent,
    /// It has ids of its own, and this is theirs.
    OwnId(String),
    /// Their identifier is on another's row. If a person confirms it, this row is taken for theirs too.
    InDoubt(Option<Profile>),
}

/// It is settled before any target is erased, because the rows that it comes from are then gone.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identified {
    /// Identifiers that someone else has too.
    pub shared: Vec<Identifier>,
    /// The types of which the person's own row has shown all that there is, even if that is nothing.
    pub shown: BTreeSet<String>,
    /// By target.
    pub standings: BTreeMap<String, Standing>,
    /// Some identifying table had a row of theirs.
    pub is_known: bool,
    /// The targets in which the row with their id has other identifiers, and none of theirs. The id may have been
    /// given to someone else, or the database may count its ids by itself.
    #[serde(default)]
    pub unrecognised: BTreeSet<String>,
    /// Those of them in which another database has shown the id to be someone else's, each with that other target. No
    /// confirmation takes such a row for the person's.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub disputed: BTreeMap<String, String>,
    /// The targets that had `ownIds` when they were last asked.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub own_ids: BTreeSet<String>,
    /// Other ways in which the person's identifiers have been written, for the stores that compare bytes. One counts only
    /// while it is the same as one of the names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spellings: Vec<Identifier>,
    /// The types of which they have given up an identifier, by which no target can be asked any more.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub types_given_up: BTreeSet<String>,
}

/// A person's names, and what identifying tables have said of them. It reads as a `Profile` too.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Known {
    #[serde(flatten)]
    pub names: Profile,
    #[serde(default, skip_serializing_if = "crate::model::is_default")]
    pub identified: Identified,
}

/// Both have an identifier of some type, and none of that type in common.
pub fn contradict(one: &Profile, other: &Profile, region: Option<Region>) -> bool {
    let of_kind = |profile: &Profile, kind: &str| {
        Vec::from_iter(profile.identifiers.iter().filter(|identifier| identifier.kind == kind).cloned())
    };
    one.identifiers.iter().any(|Identifier { kind, .. }| {
        let theirs = of_kind(other, kind);
        !theirs.is_empty() && !theirs.iter().any(|identifier| one.has(identifier, region))
    })
}

impl Listed {
    /// The identifiers of the rows with the subject id.
    pub fn shown(&self) -> Profile {
        Profile { subject_id: String::new(), identifiers: self.own.clone().unwrap_or_default() }
    }

    /// Whether nothing but the id ties its row to the names, and one of the `witnesses` has other identifiers for it.
    pub fn is_unrecognised(&self, names: &Profile, witnesses: &[Profile], region: Option<Region>) -> bool {
        let shown = self.shown();
        !shown.shares_an_identifier(names, region)
            && witnesses.iter().any(|witness| contradict(witness, &shown, region))
    }
}

impl Known {
    pub fn by(names: Profile) -> Self {
        Self { names, ..Self::default() }
    }

    /// Adds what was found out earlier about the same person. Doubts are left out, to be looked into again.
    pub fn merge(&mut self, Self { names, identified: earlier }: Self) {
        let own = &mut self.identified;
        own.add_names(&mut self.names, names);
        earlier.spellings.iter().for_each(|spelling| own.add_spelling(spelling));
        earlier.shared.iter().for_each(|identifier| own.share(identifier));
        own.standings.extend(earlier.standings.into_iter().filter(|(_, was)| matches!(was, Standing::OwnId(_))));
        own.own_ids.extend(earlier.own_ids);
        own.shown.extend(earlier.shown);
        own.types_given_up.extend(earlier.types_given_up);
        own.is_known |= earlier.is_known;
    }

    /// The names, with the id that this target has for the person.
    pub fn names_in(&self, target: &str) -> Profile {
        match self.identified.standings.get(target) {
            Some(Standing::OwnId(id)) => Profile { subject_id: id.clone(), ..self.names.clone() },
            Some(_) | None if self.identified.own_ids.contains(target) => {
                Profile { subject_id: String::new(), ..self.names.clone() }
            }
            Some(_) | None => self.names.clone(),
        }
    }
}

impl Identified {
    /// Before a target is asked. What it has said is forgotten if `ownIds` has been set or taken out since.
    pub fn note_own_ids(&mut self, target: &str, has_own_ids: bool) {
        if has_own_ids && self.own_ids.insert(target.into()) {
            self.standings.retain(|name, standing| name != target || matches!(standing, Standing::OwnId(_)));
        } else if !has_own_ids && self.own_ids.remove(target) {
            self.standings.remove(target);
        }
    }

    /// The rows that could be the person's, among those that have one of their identifiers. In a database with ids of
    /// its own, an address is all that there is to go by, so it outweighs a phone that differs.
    fn candidates<'a>(
        &self,
        target: &str,
        rows: &'a [Profile],
        names: &Profile,
        region: Option<Region>,
    ) -> Vec<&'a Profile> {
        let has_their_address = |row: &&Profile| {
            names.identifiers.iter().any(|name| name.kind == Identifier::EMAIL && row.has(name, region))
        };
        let by_address = Vec::from_iter(rows.iter().filter(has_their_address));
        if self.own_ids.contains(target) && !by_address.is_empty() {
            return by_address;
        }
        rows.iter().filter(|row| !contradict(names, row, region)).collect()
    }

    /// Adds one target's answer to the names, and to what is known. Where the names lack an id, `is_their_id` says
    /// whether a row's id is that of the subject who is asked for.
    pub fn learn(
        &mut self,
        target: &str,
        mut listed: Listed,
        names: &mut Profile,
        is_their_id: impl Fn(&str) -> bool,
        region: Option<Region>,
    ) {
        let known = self.standings.get(target).cloned().unwrap_or_default();
        let is_entered_by_identifier = self.own_ids.contains(target);
        let is_theirs =
            |row: &Profile| !is_entered_by_identifier && names.subject_id.is_empty() && is_their_id(&row.subject_id);
        if let Some(position) = listed.others.iter().position(is_theirs).filter(|_| listed.own.is_none()) {
            let row = listed.others.remove(position);
            names.merge(Profile { subject_id: row.subject_id, identifiers: vec![] });
            listed.own = Some(row.identifiers);
        }
        let mut could_be_them = self.candidates(target, &listed.others, names, region).into_iter();
        let mut always_theirs = self.unshared(names).identifiers;
        always_theirs.retain(|identifier| !listed.handed_over.contains(identifier));
        let has_their_own_id = |row: &Profile| match is_entered_by_identifier {
            true => always_theirs.iter().any(|identifier| row.has(identifier, region)),
            false => !names.subject_id.is_empty() && !listed.can_hold_id,
        };
        let has_answered = match known {
            Standing::Absent => false,
            // With ids of its own, it had no identifier to be asked by.
            Standing::AsNamed => !is_entered_by_identifier && self.standings.contains_key(target),
            Standing::OwnId(_) | Standing::InDoubt(_) => true,
        };
        let was_asked = names.identifiers.iter().any(|identifier| listed.kinds.contains(&identifier.kind));
        let standing = match (&listed.own, could_be_them.next().cloned(), could_be_them.next()) {
            // What the person had there is gone, and whoever has their identifiers now is someone else.
            (None, ..) if has_answered && self.is_known => known,
            (Some(_), ..) if listed.id_is_shared => Standing::InDoubt(None),
            (Some(_), ..) => {
                let own = listed.shown();
                let only_anothers = names.identifiers_beyond(&own, region);
                let is_anothers = |identifier| listed.others.iter().any(|row| row.has(identifier, region));
                let may_be_a_strangers = contradict(names, &own, region) || !own.shares_an_identifier(names, region);
                match known {
                    Standing::OwnId(_) => known,
                    _ if may_be_a_strangers && only_anothers.iter().any(is_anothers) => Standing::InDoubt(None),
                    Standing::InDoubt(None) => known,
                    _ => Standing::AsNamed,
                }
            }
            (None, Some(row), None) if has_their_own_id(&row) => {
                listed.others.retain(|other| *other != row);
                listed.own = Some(row.identifiers);
                Standing::OwnId(row.subject_id)
            }
            (None, Some(row), None) => Standing::InDoubt(Some(row)),
            (None, Some(_), Some(_)) => Standing::InDoubt(None),
            (None, None, _) if was_asked => Standing::Absent,
            (None, None, _) => Standing::AsNamed,
        };
        let own = listed.own.filter(|_| !matches!(standing, Standing::InDoubt(_)));
        self.standings.insert(target.into(), standing);
        if let Some(identifiers) = own {
            self.add_names(names, Profile { subject_id: String::new(), identifiers });
            self.shown.extend(listed.kinds);
            self.is_known = true;
        }
        for identifier in &names.identifiers {
            if listed.others.iter().any(|row| row.has(identifier, region)) {
                self.share(identifier);
            }
        }
    }

    /// Merges `more` into the names. An identifier that they have in another spelling is noted as one.
    fn add_names(&mut self, names: &mut Profile, more: Profile) {
        let written = more.identifiers.clone();
        names.merge(more);
        written.iter().filter(|one| !names.identifiers.contains(one)).for_each(|spelling| self.add_spelling(spelling));
    }

    fn add_spelling(&mut self, spelling: &Identifier) {
        if !self.spellings.contains(spelling) {
            self.spellings.push(spelling.clone());
        }
    }

    pub fn share(&mut self, identifier: &Identifier) {
        if !self.shared.contains(identifier) {
            self.shared.push(identifier.clone());
        }
    }

    /// The names that are the person's alone.
    pub fn unshared(&self, names: &Profile) -> Profile {
        let shared = Profile { subject_id: String::new(), identifiers: self.shared.clone() };
        Profile { subject_id: names.subject_id.clone(), identifiers: names.identifiers_beyond(&shared, None) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn person(id: &str, email: &str, phone: &str) -> Profile {
        let identifiers = [("email", email), ("phone", phone)].into_iter().filter(|(_, value)| !value.is_empty());
        let identifiers = identifiers.map(|(kind, value)| Identifier::new(kind, value)).collect();
        Profile { subject_id: id.into(), identifiers }
    }

    #[test]
    fn a_row_is_taken_for_the_persons_only_where_nothing_speaks_against_it() {
        use Standing::{Absent, AsNamed, InDoubt, OwnId};
        let (ada, bob) = (person("7", "ada@x.example", "111"), person("8", "bob@x.example", "111"));
        let asked = |id: &str| person(id, "ada@x.example", "");
        // The names, the row with their id, the other rows with their identifiers, and what follows.
        for (mut names, own, others, standing, shared) in [
            (person("7", "", ""), Some(&ada), vec![], AsNamed, ""),
            (ada.clone(), Some(&ada), vec![&bob], AsNamed, "111"),
            (asked("8"), Some(&bob), vec![&ada], InDoubt(None), "ada@x.example"),
            (asked("8"), Some(&person("8", "", "")), vec![&ada], InDoubt(None), "ada@x.example"),
            (asked("9"), None, vec![&ada], InDoubt(Some(ada.clone())), "ada@x.example"),
            (asked(""), None, vec![&ada], InDoubt(Some(ada.clone())), "ada@x.example"),
            (asked("sub_1"), None, vec![&ada], OwnId("7".into()), ""),
            (person("sub_1", "cy@x.example", "111"), None, vec![&bob], Absent, "111"),
            (person("sub_1", "", "111"), None, vec![&ada, &bob], InDoubt(None), "111"),
            (asked(""), None, vec![], Absent, ""),
            (person("9", "", ""), None, vec![], AsNamed, ""),
        ] {
            let listed = Listed {
                own: own.map(|row| row.identifiers.clone()),
                others: others.into_iter().cloned().collect(),
                can_hold_id: names.subject_id.parse::<u8>().is_ok(),
                kinds: ["email".into(), "phone".into()].into(),
                ..Listed::default()
            };
            let mut identified = Identified::default();
            identified.learn("shop", listed, &mut names, |_| false, None);
            let values: Vec<&str> = identified.shared.iter().map(|identifier| identifier.value.as_str()).collect();
            assert_eq!((&identified.standings["shop"], values.join(" ").as_str()), (&standing, shared), "{names:?}");
        }
    }

    #[test]
    fn a_database_with_its_own_ids_is_entered_by_an_identifier_that_is_the_persons_alone() {
        use Standing::{Absent, InDoubt, OwnId};
        let row = |email, phone| person("7", email, phone);
        let bob = person("8", "bob@x.example", "111");
        // Its rows with Ada's address or phone, whether that phone is known to be shared, and what follows.
        for (others, is_shared, standing) in [
            (vec![row("ada@x.example", "222")], false, OwnId("7".into())),
            (vec![row("ada@x.example", ""), person("8", "", "111")], false, OwnId("7".into())),
            (vec![row("", "111")], false, OwnId("7".into())),
            (vec![row("", "111")], true, InDoubt(Some(row("", "111")))),
            (vec![bob], false, Absent),
            (vec![row("ada@x.example", ""), person("8", "ada@x.example", "")], false, InDoubt(None)),
        ] {
            let mut known = Known::by(person("1", "ada@x.example", "111"));
            known.identified.note_own_ids("forum", true);
            if is_shared {
                known.identified.share(&Identifier::new("phone", "111"));
            }
            assert_eq!(known.names_in("forum").subject_id, "");
            let listed = Listed { others, kinds: ["email".into(), "phone".into()].into(), ..Listed::default() };
            known.identified.learn("forum", listed, &mut known.names, |_| true, None);
            assert_eq!((&known.identified.standings["forum"], known.names.subject_id.as_str()), (&standing, "1"));
        }
    }
}
