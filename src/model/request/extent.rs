//! How far an erasure reaches into the targets, if it is not of everything that is held about a person.

use std::collections::BTreeSet;

use super::erasure::Options;
use crate::model::{
    error::{Code, Error, Result},
    person::names::check_label,
    planner::spec::{Database, TableSpec},
    rules::Rules,
    target::{
        Skip, Target,
        target_state::{Event, TargetErasure},
    },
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

/// The names in an identifying table serve every purpose for which they lead to the person's data. Without them, a
/// later erasure would miss that data and not know it.
pub fn of_table(
    rules: &Rules,
    target: &Target,
    spec: &Database,
    table: &TableSpec,
    wanted: &BTreeSet<String>,
) -> Share {
    match by_purpose(target, spec, table, wanted) {
        Share::Only if removes_a_name(spec, table) && leads_to_what_stays(rules, target, wanted) => Share::Mixed,
        share => share,
    }
}

/// Whether the entry deletes the rows of an identifying table, or masks a column by which that identifies.
fn removes_a_name(spec: &Database, table: &TableSpec) -> bool {
    let identifying = spec.tables.iter().filter(|entry| entry.identifies && entry.is_same_table(table));
    let mut names = identifying.flat_map(|entry| entry.identifier_columns.keys().chain(&entry.subject_column));
    let deletes = table.columns.is_empty() && !spec.is_reference(table);
    names.any(|name| deletes || table.columns.contains_key(name))
}

/// Whether something stays in the target itself, or in others of which none that stays can say who a person is.
fn leads_to_what_stays(rules: &Rules, target: &Target, wanted: &BTreeSet<String>) -> bool {
    let keeps_something = |target: &Target| match target.tables() {
        [] => of_service(target, wanted) != Share::Only,
        tables => tables.iter().any(|table| by_purpose(target, target.layout(), table, wanted) != Share::Only),
    };
    let staying = Vec::from_iter(rules.targets.values().filter(|other| keeps_something(other)));
    keeps_something(target) || !staying.is_empty() && !staying.iter().any(|other| other.identifies())
}

/// An entry with no purpose of its own shares that of the rows which alone lead to it. Otherwise it has its target's,
/// or if there are none, every purpose that no entry names.
fn by_purpose(target: &Target, spec: &Database, table: &TableSpec, wanted: &BTreeSet<String>) -> Share {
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

fn of_service(target: &Target, wanted: &BTreeSet<String>) -> Share {
    if target.purposes.is_empty() { Share::Mixed } else { share_of(&target.purposes, wanted) }
}

/// A database is reached as soon as one of its tables is.
fn of_target(rules: &Rules, target: &Target, wanted: &BTreeSet<String>) -> Share {
    if !target.has_tables() {
        return of_service(target, wanted);
    }
    let spec = target.layout();
    let shares = Vec::from_iter(spec.tables.iter().map(|table| of_table(rules, target, spec, table, wanted)));
    [Share::Only, Share::Mixed].into_iter().find(|share| shares.contains(share)).unwrap_or(Share::None)
}

/// The tables of a database that an erasure of these purposes leaves alone, though they may hold some of them.
pub fn mixed_tables(rules: &Rules, target: &Target, wanted: &BTreeSet<String>) -> Vec<String> {
    if wanted.is_empty() {
        return vec![];
    }
    let spec = target.layout();
    let mixed = spec.tables.iter().filter(|table| of_table(rules, target, spec, table, wanted) == Share::Mixed);
    BTreeSet::from_iter(mixed.map(TableSpec::label)).into_iter().collect()
}

/// How far a request goes with a target.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Extent {
    Erased,
    /// It is listed, and left as it is.
    Skipped(Skip),
    Unconcerned,
}

pub fn of(options: &Options, rules: &Rules, target: &Target) -> Extent {
    if options.leaves_targets_alone() {
        return Extent::Skipped(Skip::NotForInactivity);
    }
    if options.is_whole() {
        return Extent::Erased;
    }
    match of_target(rules, target, &options.purposes) {
        Share::Only => Extent::Erased,
        Share::Mixed => Extent::Skipped(Skip::MixedPurposes),
        Share::None => Extent::Unconcerned,
    }
}

/// How a target starts out in a request. None if the request does not concern it.
pub fn first_state(options: &Options, rules: &Rules, target: &Target) -> Option<TargetErasure> {
    let due = TargetErasure::due(&target.name);
    match of(options, rules, target) {
        Extent::Erased => Some(due),
        Extent::Skipped(why) => Some(due.after(&Event::Skipped(why))),
        Extent::Unconcerned => None,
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
            assert_eq!(of_service(&target(held, hook.clone()), &set(&["ADS", "NEWS"])), share, "{held:?}");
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
        let spec = shop.layout();
        let shares =
            |wanted| Vec::from_iter(spec.tables.iter().map(|table| by_purpose(&shop, spec, table, &set(wanted))));
        let (only, mixed, none) = (Share::Only, Share::Mixed, Share::None);
        assert_eq!(shares(&["NEWS"]), [none, only, only, none, only, none, mixed]);
        assert_eq!(shares(&["ADS"]), [mixed, none, none, mixed, none, none, none]);
    }

    #[test]
    fn an_identifying_table_keeps_its_names_while_they_lead_to_data_that_stays() {
        let users = |more: Value| {
            let mut entry = json!({
                "name": "users", "subjectColumn": "id", "identifierColumns": { "email": "email" }, "identifies": true,
            });
            entry.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            entry
        };
        let database =
            |tables: Value| target(&[], json!({ "mysql": { "secretRef": { "name": "" }, "tables": tables } }));
        let orders = json!({ "name": "orders", "subjectColumn": "user_id", "purpose": "TAX" });
        let news = |columns: Value| users(json!({ "purpose": "NEWS", "columns": columns }));
        let cases = [
            (json!([news(json!({}))]), None, Share::Only),
            (json!([news(json!({})), orders]), None, Share::Mixed),
            (json!([news(json!({ "email": "Erased" })), orders]), None, Share::Mixed),
            (json!([news(json!({ "topics": "Nullify" })), orders]), None, Share::Only),
            (json!([news(json!({}))]), Some(json!([orders])), Share::Mixed),
            (json!([news(json!({}))]), Some(json!([users(json!({})), orders])), Share::Only),
        ];
        for (tables, elsewhere, share) in cases {
            let (shop, mut rules) = (database(tables.clone()), Rules::default());
            rules.targets.insert("shop".into(), shop.clone());
            rules.targets.extend(elsewhere.clone().map(|tables| ("other".into(), database(tables))));
            let spec = shop.layout();
            assert_eq!(
                of_table(&rules, &shop, spec, &spec.tables[0], &set(&["NEWS"])),
                share,
                "{tables} {elsewhere:?}"
            );
        }
    }
}
