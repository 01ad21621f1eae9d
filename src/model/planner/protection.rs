//! Which holds and minimum retentions bind a table's rows.

use std::collections::{BTreeMap, BTreeSet};

use super::spec::{Database, TableSpec};
use crate::model::{
    person::{identifier::Identifier, names::SubjectRef},
    rules::{Hold, Rules, ground::Protection, minimum::MinimumRetention},
    target::Target,
    time::{Millis, NEVER},
    words,
};

/// An entry with no purpose has those of its target. If the target has none either, it has every purpose that no entry
/// names.
pub fn covers_table(hold: &Hold, target: &Target, table: &TableSpec) -> bool {
    let is_named = |held: &String| target.layout().purposes().any(|own| own == held);
    let covers = |held: &String| match &table.purpose {
        Some(own) => own == held,
        None => target.purposes.contains(held) || target.purposes.is_empty() && !is_named(held),
    };
    hold.purposes.is_empty() || hold.purposes.iter().any(covers)
}

/// Whether the purpose's minimum retention binds some of the target's rows.
pub fn has_rows_of_purpose(target: &Target, purpose: &str) -> bool {
    target.tables().iter().any(|table| table.purpose.as_deref() == Some(purpose))
}

/// With no policy, nobody can tell whether the rows have to be kept, or which holds are meant for them.
pub fn missing_policies(spec: &Database, rules: &Rules) -> Vec<String> {
    let purposes: BTreeSet<&String> = spec.tables.iter().filter_map(|table| table.purpose.as_ref()).collect();
    let missing = purposes.into_iter().filter(|purpose| !rules.policies.contains_key(*purpose));
    missing.map(|purpose| words::retention::undeclared(purpose)).collect()
}

pub(super) fn minimum_of<'a>(table: &TableSpec, rules: &'a Rules) -> Option<&'a MinimumRetention> {
    rules.policies.get(table.purpose.as_ref()?)?.terms.minimum_retention.as_ref()
}

pub struct Protections<'a> {
    pub target: &'a Target,
    pub rules: &'a Rules,
    pub now: Millis,
    /// Those to whom the person's names lead. A hold on any of them binds the person's rows.
    pub subjects: BTreeSet<SubjectRef>,
    /// The refs under which a hold on a subject id, or on an identifier itself, is filed.
    pub refs_of: &'a (dyn Fn(&Identifier) -> Vec<SubjectRef> + Sync),
    /// The request's other targets that still have to deal with their rows, and what each waits for.
    pub unsettled: BTreeMap<String, Protection>,
}

impl<'a> Protections<'a> {
    /// For the names in a row, among which an id may be the database's own.
    fn refs_of_names(&self, names: &[Identifier]) -> Vec<SubjectRef> {
        let refs_of = |name: &Identifier| match name.is_proper() {
            true => (self.refs_of)(name),
            false => (self.refs_of)(&self.target.name_of_id(&name.value)),
        };
        names.iter().flat_map(refs_of).collect()
    }

    /// The holds on the people who have these names, whichever purposes they cover.
    pub fn holds_on_names(&self, names: &[Identifier]) -> Vec<&'a Hold> {
        let refs = self.refs_of_names(names);
        let on_people = self.rules.holds.values().filter(|hold| hold.in_force(self.now) && hold.subject_ref.is_some());
        on_people.filter(|hold| refs.iter().any(|own| hold.covers_subject(own))).collect()
    }

    fn longest_hold(&self, table: &TableSpec, is_on_them: impl Fn(&Hold) -> bool) -> Option<Protection> {
        let in_force = self.rules.holds.values().filter(|hold| hold.in_force(self.now));
        let binding = in_force.filter(|hold| is_on_them(hold) && covers_table(hold, self.target, table));
        binding.max_by_key(|hold| hold.until.unwrap_or(NEVER)).map(Hold::protection)
    }

    pub fn hold_on(&self, subjects: &BTreeSet<SubjectRef>, table: &TableSpec) -> Option<Protection> {
        self.longest_hold(table, |hold| subjects.iter().any(|subject| hold.covers_subject(subject)))
    }

    pub fn has_holds(&self) -> bool {
        self.rules.has_holds(self.now)
    }

    /// On any row of the table that has these names in it.
    pub fn hold_on_row(&self, table: &TableSpec, names: &[Identifier]) -> Option<Protection> {
        let refs = self.refs_of_names(names);
        self.longest_hold(table, |hold| hold.subject_ref.is_none() || refs.iter().any(|own| hold.covers_subject(own)))
    }

    pub fn minimum(&self, table: &TableSpec) -> Option<&MinimumRetention> {
        minimum_of(table, self.rules)
    }

    pub fn may_bind(&self, spec: &Database) -> bool {
        self.has_holds() || spec.tables.iter().any(|table| self.minimum(table).is_some())
    }
}
