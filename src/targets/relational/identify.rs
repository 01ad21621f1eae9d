//! Asking identifying tables who has an id or an identifier.

use std::collections::BTreeMap;

use super::{reader::Reader, sql::Parameters};
use crate::model::{
    error::Result,
    person::{identifier::Identifier, names::check_subject_id, phone::Region, subject::Profile},
    planner::{
        identified::{Listed, contradict},
        plan::Entry,
        sightings::Sightings,
    },
};

/// A placeholder address can be on any number of rows, and a few tell as much as all.
const MOST_OTHERS: usize = 50;

/// The others are also those who have an identifier that the person's own row shows.
pub async fn listed(reader: &mut Reader<'_>, names: &Profile, region: Option<Region>) -> Result<Listed> {
    let (plan, id) = (reader.plan, &names.subject_id);
    let (mut listed, mut all) = (Listed::default(), names.clone());
    let entries = Vec::from_iter(plan.entries.iter().filter_map(|entry| Some((entry, entry.subject?))));
    for (entry, subject) in entries.iter().copied() {
        listed.kinds.extend(entry.identifiers.iter().map(|(_, kind)| kind.clone()));
        let column = plan.column(entry.table, subject);
        let values = column.values_for(id);
        if values.is_empty() {
            continue;
        }
        listed.can_hold_id = true;
        let mut parameters = Parameters::new(&plan.catalog);
        let condition = parameters.has_name(reader.source(entry.table), subject, values.iter());
        let mut first: Option<Profile> = None;
        let visited = reader.each(reader.candidates(entry.table, parameters, &condition), |_, row| {
            if row.value(subject).is_some_and(|stored| column.holds(stored, id)) {
                let shown = Profile { subject_id: String::new(), identifiers: row.identifiers(entry) };
                listed.id_is_shared |= contradict(first.get_or_insert_with(|| shown.clone()), &shown, region);
                listed.own.get_or_insert_default().extend(shown.identifiers);
                listed
                    .spellings
                    .extend(row.value(subject).map(|stored| column.name_in(stored)).filter(|own| own != id));
            }
            Ok(())
        });
        visited.await?;
    }
    all.merge(Profile { subject_id: String::new(), identifiers: listed.own.clone().unwrap_or_default() });

    let mut others: BTreeMap<String, Vec<Identifier>> = BTreeMap::new();
    for (entry, subject) in entries.iter().copied() {
        let column = plan.column(entry.table, subject);
        for identifier in &all.identifiers {
            let (mut parameters, mut room) = (Parameters::new(&plan.catalog), MOST_OTHERS);
            let wanted = std::slice::from_ref(identifier);
            let alternatives = parameters.may_have_any(reader.source(entry.table), entry, wanted, region);
            if alternatives.is_empty() {
                continue;
            }
            let visited =
                reader.each(reader.candidates(entry.table, parameters, &alternatives.join(" OR ")), |_, row| {
                    let stored =
                        row.value(subject).filter(|stored| !column.names_nobody(stored) && !column.holds(stored, id));
                    let theirs =
                        stored.map(|stored| column.name_in(stored)).filter(|theirs| check_subject_id(theirs).is_ok());
                    if let Some(theirs) = theirs.filter(|_| room > 0 && row.has_identifier(plan, entry, wanted, region))
                    {
                        others.entry(theirs).or_default().extend(row.identifiers(entry));
                        room -= 1;
                    }
                    Ok(())
                });
            visited.await?;
        }
    }
    for (subject_id, identifiers) in others {
        let mut other = Profile::default();
        other.merge(Profile { subject_id, identifiers });
        listed.others.push(other);
    }
    Ok(listed)
}

/// Whether an address of the person's is in a row that stands for someone with another id.
pub async fn is_under_another_id(reader: &mut Reader<'_>, seen: &Sightings<'_>, entry: &Entry) -> Result<bool> {
    let (plan, region, addresses) =
        (reader.plan, seen.seeking.region, Vec::from_iter(seen.seeking.addresses().cloned()));
    let mut parameters = Parameters::new(&plan.catalog);
    let alternatives = parameters.may_have_any(reader.source(entry.table), entry, &addresses, region);
    if alternatives.is_empty() {
        return Ok(false);
    }
    let query = reader.candidates(entry.table, parameters, &alternatives.join(" OR "));
    reader.any(query, |row| row.has_identifier(plan, entry, &addresses, region) && seen.names_another(row)).await
}
