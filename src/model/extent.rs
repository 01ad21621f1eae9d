//! How far an erasure reaches into the targets, if it is not of everything that is held about a person.

use std::collections::BTreeSet;

use super::{
    erasure::Options,
    error::{Code, Error, Result},
    names::check_label,
    relational::spec::{Database, TableSpec},
    rules::Rules,
    target::{Target, TargetOutcome, TargetState},
    words::targets as words,
};

const MOST_PURPOSES: usize = 100;

/// What a store or a table holds, held against the purposes that are to be erased.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Share {
    /// Nothing but those purposes, so all that it has of the person goes.
    Only,
    /// Perhaps those, and others that it cannot tell from them. It is left alone, and named.
    Mixed,
    None,
}

/// A list that is given and empty is refused, since it would be taken for "everything".
pub fn checked_purposes(given: Option<&[String]>) -> Result<BTreeSet<String>> {
    let Some(given) = given else { return Ok(BTreeSet::new()) };
    if !(1..=MOST_PURPOSES).contains(&given.len()) {
        return Err(Error::invalid(format!(
            "purposes: name 1 to {MOST_PURPOSES}, or leave the field out to erase the whole person"
        )));
    }
    given.iter().map(|purpose| check_label("purposes: a purpose", purpose).map(|()| purpose.clone())).collect()
}

/// An erasure of a misspelt purpose would find nothing and be certified, and a hold on one would keep nothing.
pub fn check_are_known(purposes: &BTreeSet<String>, rules: &Rules) -> Result<()> {
    let known = rules.purposes();
    match purposes.iter().find(|purpose| !known.contains(purpose.as_str())) {
        Some(unknown) => {
            Err(Code::InvalidPurpose
                .because(format!("no policy or target has the purpose {unknown}: check its spelling")))
        }
        None => Ok(()),
    }
}

fn share_of(held: &BTreeSet<String>, wanted: &BTreeSet<String>) -> Share {
    if held.is_subset(wanted) {
        Share::Only
    } else if held.is_disjoint(wanted) {
        Share::None
    } else {
        Share::Mixed
    }
}

/// An entry with no purpose of its own shares that of the rows which alone lead to it. Otherwise it has its target's,
/// or if there are none, every purpose that no entry names.
pub fn of_table(target: &Target, spec: &Database, table: &TableSpec, wanted: &BTreeSet<String>) -> Share {
    let mut ends = Vec::new();
    collect_origins(spec, table, &mut ends, &mut BTreeSet::new());
    let share = |end: &&TableSpec| match &end.purpose {
        Some(purpose) if wanted.contains(purpose) => Share::Only,
        Some(_) => Share::None,
        None if !target.purposes.is_empty() => share_of(&target.purposes, wanted),
        None if wanted.iter().all(|purpose| spec.purposes().any(|named| named == purpose)) => Share::None,
        None => Share::Mixed,
    };
    ends.iter().map(share).reduce(|one, other| if one == other { one } else { Share::Mixed }).unwrap_or(Share::Mixed)
}

/// The entries that decide what this one's rows are kept for.
fn collect_origins<'a>(
    spec: &'a Database,
    table: &'a TableSpec,
    ends: &mut Vec<&'a TableSpec>,
    seen: &mut BTreeSet<String>,
) {
    let source = spec.source_of(table).filter(|_| table.purpose.is_none() && !table.searches_by_name());
    let Some(source) = source else { return ends.push(table) };
    if seen.insert(source.label()) {
        for entry in spec.tables.iter().filter(|entry| entry.is_same_table(source) && !spec.is_reference(entry)) {
            collect_origins(spec, entry, ends, seen);
        }
    }
}

/// A database is reached as soon as one of its tables is.
fn of_target(target: &Target, wanted: &BTreeSet<String>) -> Share {
    let Some((_, spec)) = target.kind.database() else {
        return if target.purposes.is_empty() { Share::Mixed } else { share_of(&target.purposes, wanted) };
    };
    let shares = Vec::from_iter(spec.tables.iter().map(|table| of_table(target, spec, table, wanted)));
    [Share::Only, Share::Mixed].into_iter().find(|share| shares.contains(share)).unwrap_or(Share::None)
}

/// The tables of a database that an erasure of these purposes leaves alone, though they may hold some of them.
pub fn mixed_tables(target: &Target, wanted: &BTreeSet<String>) -> Vec<String> {
    let Some((_, spec)) = target.kind.database().filter(|_| !wanted.is_empty()) else { return vec![] };
    let mixed = spec.tables.iter().filter(|table| of_table(target, spec, table, wanted) == Share::Mixed);
    BTreeSet::from_iter(mixed.map(TableSpec::label)).into_iter().collect()
}

/// How a target starts out in a request. None if the request does not concern it.
pub fn first_outcome(options: &Options, target: &Target) -> Option<TargetOutcome> {
    let pending = TargetOutcome::pending(&target.name);
    if options.leaves_targets_alone() {
        return Some(pending.now(TargetState::Skipped, words::NOT_FOR_INACTIVITY));
    }
    if options.is_whole() {
        return Some(pending);
    }
    match of_target(target, &options.purposes) {
        Share::Only => Some(pending),
        Share::Mixed => Some(pending.now(TargetState::Skipped, words::MIXED_PURPOSES)),
        Share::None => None,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn target(purposes: &[&str], kind: Value) -> Target {
        serde_json::from_value(
            json!({ "name": "t", "order": 0, "description": "", "purposes": purposes, "kind": kind }),
        )
        .unwrap()
    }

    fn set(purposes: &[&str]) -> BTreeSet<String> {
        purposes.iter().map(|purpose| (*purpose).to_owned()).collect()
    }

    #[test]
    fn a_service_is_reached_only_if_it_holds_nothing_else() {
        let hook = json!({ "webhook": { "url": "", "secretRef": { "name": "" } } });
        let cases: [(&[&str], Share); 5] = [
            (&[], Share::Mixed),
            (&["ADS"], Share::Only),
            (&["ADS", "NEWS"], Share::Only),
            (&["ADS", "TAX"], Share::Mixed),
            (&["TAX"], Share::None),
        ];
        for (held, share) in cases {
            assert_eq!(of_target(&target(held, hook.clone()), &set(&["ADS", "NEWS"])), share, "{held:?}");
        }
    }

    #[test]
    fn a_table_has_its_own_purpose_or_that_of_what_leads_to_it() {
        let tables = json!([
            { "name": "users", "subjectColumn": "id" },
            { "name": "mails", "subjectColumn": "user_id", "purpose": "NEWS" },
            { "name": "clicks", "through": { "table": "mails" } },
            { "name": "replies", "subjectColumn": "user_id", "through": { "table": "mails" } },
            { "name": "events", "subjectColumn": "user_id", "purpose": "NEWS" },
            { "name": "events", "subjectColumn": "payer_id", "purpose": "TAX" },
            { "name": "details", "through": { "table": "events" } },
        ]);
        let shop = target(&[], json!({ "mysql": { "secretRef": { "name": "" }, "tables": tables } }));
        let spec = shop.kind.database().unwrap().1;
        let shares =
            |wanted| Vec::from_iter(spec.tables.iter().map(|table| of_table(&shop, spec, table, &set(wanted))));
        let (only, mixed, none) = (Share::Only, Share::Mixed, Share::None);
        assert_eq!(shares(&["NEWS"]), [none, only, only, none, only, none, mixed]);
        assert_eq!(shares(&["ADS"]), [mixed, none, none, mixed, none, none, none]);
    }
}
