//! The people who were erased and are back in a database, and a new request for each.

use std::time::Duration;

use askama::Template;
use serde::Deserialize;

use super::{
    Frame, Page, go_to, render,
    session::{Posted, Visitor},
    words,
};
use crate::{
    doors::{api::extract::Query, auth::limits},
    model::{caller::Permission::Erase, error::Error},
    requests::erasure,
    upkeep::recheck::{
        self,
        findings::{self, Finding, Recheck},
    },
};

const IN_A_PAGE: usize = 50;
/// A large database takes longer to read than a browser should wait.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Template)]
#[template(path = "console/findings.html")]
struct FindingsPage {
    frame: Frame,
    /// Every database, with its last recheck.
    targets: Vec<(String, Recheck)>,
    findings: Vec<Finding>,
    next: Option<String>,
    notice: Option<Notice>,
    is_scheduled: bool,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Notice {
    Gone,
    Reading,
}

#[derive(Deserialize)]
pub struct Place {
    cursor: Option<String>,
    notice: Option<Notice>,
}

pub async fn list(visitor: Visitor, Query(place): Query<Place>) -> Page {
    let (engine, scope) = (visitor.session.engine(), visitor.session.needs(Erase, None).await?.scope);
    let (list, rules, mut rechecks) =
        (["findings", &scope], engine.rules(&scope).await?, findings::rechecks(engine, &scope).await?);
    let after: Option<String> = engine.open_cursor(&list, place.cursor.as_deref())?;
    let page = findings::page(engine, &scope, after.as_deref(), IN_A_PAGE).await?;
    let mut findings =
        Vec::from_iter(page.items.into_iter().map(|doc| doc.body).filter(|finding| !finding.is_dismissed));
    for finding in &mut findings {
        // Once its request is cancelled, a finding is offered another.
        if let Some(id) = &finding.follow_up
            && erasure::find(engine, &scope, id).await?.is_none_or(|request| request.is_cancelled())
        {
            finding.follow_up = None;
        }
    }
    let databases = rules.targets.values().filter(|target| target.has_tables());
    render(&FindingsPage {
        frame: visitor.frame("Rechecks").await?,
        targets: databases
            .map(|target| (target.name.clone(), rechecks.remove(&target.name).unwrap_or_default()))
            .collect(),
        findings,
        next: page.next.map(|next| engine.seal_cursor(&list, &next)),
        notice: place.notice,
        is_scheduled: engine.settings.recheck_interval.is_some(),
    })
}

#[derive(Deserialize)]
pub struct Nothing {}

pub async fn look_again(Posted(visitor, Nothing {}): Posted<Nothing>) -> Page {
    let (engine, scope) = (visitor.session.engine(), visitor.session.needs(Erase, None).await?.scope);
    let rules = engine.rules(&scope).await?;
    let databases = rules.targets.values().filter(|target| target.has_tables());
    findings::ask_for(engine, &scope, &Vec::from_iter(databases.map(|target| target.name.as_str()))).await?;
    go_to("/console/findings")
}

#[derive(Deserialize)]
pub struct Which {
    target: String,
    request: String,
}

impl Which {
    fn checked(self) -> Result<(String, String), Error> {
        if self.target.len() + self.request.len() > 500 {
            return Err(Error::invalid("that is no finding"));
        }
        Ok((self.target, self.request))
    }
}

pub async fn dismiss(Posted(visitor, which): Posted<Which>) -> Page {
    let caller = visitor.session.needs(Erase, None).await?;
    let (target, request) = which.checked()?;
    findings::dismiss(visitor.session.engine(), &caller, &target, &request).await?;
    go_to("/console/findings")
}

pub async fn erase_again(Posted(visitor, which): Posted<Which>) -> Page {
    let (engine, caller) = (visitor.session.engine().clone(), visitor.session.needs(Erase, None).await?);
    let (target, request) = which.checked()?;
    limits::count_service(&engine, &caller).await?;
    // It goes on after the browser has been answered.
    let work = tokio::spawn(async move { recheck::follow_up(&engine, &caller, &target, &request).await });
    let Ok(ended) = tokio::time::timeout(PATIENCE, work).await else {
        return go_to("/console/findings?notice=reading");
    };
    match ended.map_err(|_| Error::internal("reading a target has panicked"))?? {
        Some(id) => go_to(&format!("/console/requests/{id}")),
        None => go_to("/console/findings?notice=gone"),
    }
}
