//! Policies, holds and targets. They are read-only here, because Git owns them.

use std::sync::Arc;

use askama::Template;

use super::{Frame, Page, render, session::Visitor, words};
use crate::model::{
    caller::{Caller, Permission::Read},
    rules::{Hold, Rules},
};

#[derive(Template)]
#[template(path = "console/rules.html")]
struct RulesPage {
    frame: Frame,
    caller: Caller,
    rules: Arc<Rules>,
    holds: Vec<Hold>,
}

pub async fn show(visitor: Visitor) -> Page {
    let (engine, caller) = (visitor.session.engine(), visitor.session.needs(Read, None).await?);
    let rules = engine.rules(&caller.scope).await?;
    let holds = rules.holds.values().filter(|hold| hold.in_force(engine.now())).cloned().collect();
    render(&RulesPage { frame: visitor.frame("Rules").await?, caller, rules, holds })
}
