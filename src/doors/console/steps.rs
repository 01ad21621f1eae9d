//! The manual steps that are open, and the page on which one is done.

use askama::Template;
use axum::{extract::State, response::IntoResponse};
use futures::{StreamExt, TryStreamExt};

use super::{Frame, Page, Trouble, render, session::Visitor, sign_in, words};
use crate::{
    doors::api::{App, extract::Path},
    model::{
        caller::Permission::Erase,
        error::Code,
        person::identifier::Identifier,
        request::register::{Entry, Filter, List},
        target::TargetState,
    },
    requests::{
        Found,
        erasure::steps::{self, Step},
        register,
    },
    targets::kinds::manual::Manual,
};

const MOST_LOOKED_AT: usize = 5000;
const MOST_REQUESTS: usize = 200;

struct Line {
    entry: Entry,
    target: String,
    owner: String,
    is_overdue: bool,
}

#[derive(Template)]
#[template(path = "console/steps.html")]
struct StepsPage {
    frame: Frame,
    lines: Vec<Line>,
    has_more: bool,
}

pub async fn list(visitor: Visitor) -> Page {
    let (engine, scope) = (visitor.session.engine(), visitor.session.needs(Erase, None).await?.scope);
    let (rules, everything) = (engine.rules(&scope).await?, Filter::default());
    let listed = register::lines(engine, &scope, &List::Steps, &everything).take(MOST_LOOKED_AT);
    let mut entries: Vec<Entry> = listed.try_collect().await?;
    entries.sort_by_key(|entry| (entry.is_for_inactivity, entry.deadline, entry.received_at));
    let (mut lines, has_more) = (Vec::new(), entries.len() > MOST_REQUESTS);
    entries.truncate(MOST_REQUESTS);
    for found in register::load(engine, &scope, &entries).await? {
        let Found::Erasure(erasure) = found else { continue };
        for step in erasure.open_steps() {
            let owner = rules.targets.get(&step.name).and_then(Manual::of).map(|spec| spec.owner).unwrap_or_default();
            let (entry, target) = (erasure.entry(), step.name.clone());
            lines.push(Line { is_overdue: entry.is_overdue(engine.now()), entry, target, owner });
        }
    }
    render(&StepsPage { frame: visitor.frame("Steps").await?, lines, has_more })
}

#[derive(Template)]
#[template(path = "console/step.html")]
struct StepPage {
    frame: Frame,
    step: Step,
    /// Each name, and whether someone else has it too.
    names: Vec<(Identifier, bool)>,
    /// The minimum retentions that may bind what the store holds, in words.
    to_keep: Vec<String>,
}

/// An owner comes here from a mail, and so is brought back after signing in.
pub async fn show(
    State(app): State<App>,
    Path((id, target)): Path<(String, String)>,
    visitor: Result<Visitor, Trouble>,
) -> Page {
    let visitor = match visitor {
        Err(trouble) if trouble.0.code == Code::Unauthenticated => {
            let mut response = trouble.into_response();
            return Ok(sign_in::return_to(&app, &steps::path(&id, &target), &mut response).map(|()| response)?);
        }
        visitor => visitor?,
    };
    let (engine, caller) = (visitor.session.engine(), visitor.session.needs(Erase, None).await?);
    let (step, rules) = (steps::show(engine, &caller, &id, &target).await?, engine.rules(&caller.scope).await?);
    let mut names = Vec::new();
    if let Some(known) = &step.person {
        let (id, own) = (&known.names.subject_id, known.identified.unshared(&known.names));
        names.extend((!id.is_empty()).then(|| (Identifier::new("id", id), false)));
        names.extend(known.names.identifiers.iter().map(|name| (name.clone(), !own.identifiers.contains(name))));
    }
    let purposes = rules.targets.get(&target).map(|target| target.purposes.clone()).unwrap_or_default();
    let to_keep = rules.minimum_retentions(&purposes);
    let to_keep =
        to_keep.map(|(purpose, kept)| format!("{purpose}: {} ({})", kept.in_words(), kept.legal_basis)).collect();
    render(&StepPage { frame: visitor.frame("Manual step").await?, step, names, to_keep })
}
