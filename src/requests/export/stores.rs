//! The part of an export that comes from the targets.

use std::{collections::BTreeSet, sync::Arc};

use serde_json::value::RawValue;
use tokio::sync::mpsc;

use super::sources::{Out, Plan, Row, send};
use crate::{
    model::{
        error::{Error, Result, to_json},
        person::{identity::LifeId, subject::Profile},
        target::Target,
        words::targets::NOT_EXPORTED,
    },
    people::{
        self, earlier, elsewhere,
        site::Site,
        updates::{self, Lag},
    },
    requests::erasure,
    targets::{self, Case, Item, Items, TableRow},
};

/// The targets that the erasure of a guest with one of these identifiers has still to finish with. Someone who had no
/// subject id leaves no marker: their requests are filed under the identifier itself.
async fn targets_with_guests(plan: &Plan, profile: &Profile) -> Result<BTreeSet<String>> {
    let (engine, scope, mut targets) = (&plan.engine, &plan.caller.scope, BTreeSet::new());
    for identifier in &profile.identifiers {
        let guest = people::ref_of_identifier(engine, scope, identifier)?;
        if guest == plan.subject_ref {
            continue;
        }
        for request in erasure::of_subject(engine, scope, &guest).await? {
            if request.state().is_under_way() {
                let unsettled = request.targets.into_iter().filter(|target| target.is_unsettled());
                targets.extend(unsettled.map(|target| target.name));
            }
        }
    }
    Ok(targets)
}

/// The targets that may give someone else's rows for these names, or have this person's under others.
async fn targets_in_doubt(plan: &Plan, profile: &Profile) -> Result<BTreeSet<String>> {
    let (engine, scope) = (&plan.engine, &plan.caller.scope);
    let mut targets = plan.targets();
    targets.retain(|target| targets::goes_by_identifiers(target));
    if targets.is_empty() {
        return Ok(BTreeSet::new());
    }
    let histories = people::histories(engine, scope, &profile.identifiers).await?;
    let earlier_owners =
        histories.iter().flat_map(|history| history.earlier_lives(&plan.subject_ref)).cloned().collect();
    let mut in_doubt = earlier::targets_to_erase(engine, scope, &earlier_owners).await?;
    in_doubt.extend(targets_with_guests(plan, profile).await?);
    if targets.iter().any(|target| target.updates) {
        let life = LifeId { subject_ref: plan.subject_ref.clone(), generation: plan.generation.clone() };
        for Lag { target: name, is_held_up, .. } in updates::catch_up(engine, scope, &life, profile).await? {
            if !is_held_up && targets.iter().any(|target| target.name == name) {
                return Err(Error::unavailable(format!("target {name} has yet to be told of changed identifiers")));
            }
            in_doubt.insert(name);
        }
    }
    in_doubt.retain(|name| targets.iter().any(|target| target.name == *name));
    Ok(in_doubt)
}

fn json_of(row: &TableRow) -> String {
    let fields = row.columns.iter().zip(&row.values).map(|(name, value)| format!("{}:{value}", to_json(name)));
    format!("{{\"row\":{{{}}},\"table\":{}}}", Vec::from_iter(fields).join(","), to_json(&&*row.table))
}

fn row_of(target: &Target, item: Item) -> Result<Row> {
    let named = Row { name: Some(target.name.clone()), ..Row::default() };
    let value = |json| RawValue::from_string(json).map(Some).map_err(|_| Error::unavailable("a row is not JSON"));
    Ok(match item {
        Item::Note(note) => Row { note: Some(note), ..named },
        Item::Json(item) => Row { value: value(to_json(&item))?, ..named },
        Item::Row(row) => Row { value: value(json_of(&row))?, cells: Some(row), ..named },
    })
}

pub(super) async fn all(plan: Arc<Plan>, out: Out) -> Result<()> {
    some(&plan, &out, |_| true).await
}

pub(super) async fn databases(plan: Arc<Plan>, out: Out) -> Result<()> {
    some(&plan, &out, Target::has_tables).await
}

async fn some(plan: &Plan, out: &Out, wanted: fn(&Target) -> bool) -> Result<()> {
    let site = |target| Site { engine: &plan.engine, scope: &plan.caller.scope, target, rules: &plan.rules };
    let sites: Vec<Site> = plan.targets().into_iter().map(site).collect();
    if !sites.iter().any(|site| wanted(site.target)) {
        return Ok(());
    }
    let mut known = elsewhere::known_in(&sites, &plan.subject_ref, &plan.names).await?;
    known.identified.spellings.extend(plan.spellings.iter().cloned());
    known.identified.types_given_up.clone_from(&plan.types_given_up);

    let in_doubt = targets_in_doubt(plan, &known.names).await?;
    let handed_over =
        people::handed_over(&plan.engine, &plan.caller.scope, &plan.subject_ref, &known.names.identifiers).await?;
    for site in sites.into_iter().filter(|site| wanted(site.target)) {
        let (target, mut known) = (site.target, known.clone());
        if !target.updates {
            // It was never told that the last owner gave these up.
            handed_over.iter().for_each(|identifier| known.identified.share(identifier));
        }
        let is_in_doubt = in_doubt.contains(&target.name);
        if is_in_doubt {
            // Tables can still give the rows that have their id.
            known.identified.shared.clone_from(&known.names.identifiers);
        }
        if is_in_doubt && !target.has_tables() || known.identified.unrecognised.contains(&target.name) {
            send(out, [row_of(target, Item::Note(NOT_EXPORTED.into()))?]).await?;
            continue;
        }
        let (items, mut received) = mpsc::channel(8);
        let forward = async {
            while let Some(item) = received.recv().await {
                send(out, [row_of(target, item)?]).await?;
            }
            Ok(())
        };
        let read = async {
            let items = Items(items);
            site.env().export(&Case::to_read(&plan.caller.request_id, &plan.subject_ref, &known), &items).await
        };
        futures::try_join!(read, forward)
            .map_err(|error| Error::unavailable(format!("target {}: {error}", target.name)))?;
    }
    Ok(())
}
