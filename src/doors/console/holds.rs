//! Legal holds and restrictions. What a hold does is shown before it is placed, and before it is released.

use std::collections::BTreeSet;

use askama::Template;
use serde::Deserialize;

use super::{
    Frame, Page,
    forms::{self, Search},
    go_to, render,
    session::{Posted, Visitor},
    words,
};
use crate::{
    doors::api::extract::{Path, Query},
    engine::Engine,
    model::{
        caller::{Caller, Permission},
        error::{Code, Error, Result},
        person::{identifier::Identifier, names::SubjectRef},
        rules::Hold,
        words::status::Since,
    },
    records::restrictions::{self, Restriction},
    requests::{
        erasure::RequestView,
        register::hold_effect::{self, Effect},
    },
    rules::holds::{self, HoldState, HoldView, NewHold},
};

const MOST_RESTRICTIONS: usize = 200;
const MOST_ENDED: usize = 20;

/// A form's fields as they came, since `purpose` may come many times.
#[derive(Default, Deserialize)]
#[serde(transparent)]
pub struct HoldForm(Vec<(String, String)>);

impl HoldForm {
    fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(field, _)| field == name).map(|(_, value)| value.as_str())
    }

    fn get<'a>(&'a self, name: &'a str) -> &'a str {
        self.all(name).next().unwrap_or_default()
    }

    fn has_purpose(&self, purpose: &str) -> bool {
        self.all("purpose").any(|ticked| ticked == purpose)
    }

    fn search(&self) -> Search {
        Search { kind: self.get("kind").into(), other: self.get("other").into(), value: self.get("value").into() }
    }

    async fn hold(&self, engine: &Engine, caller: &Caller) -> Result<NewHold> {
        let subject_identifier = match self.get("value").trim() {
            "" => None,
            _ => Some(self.search().name(engine, caller).await?),
        };
        Ok(NewHold {
            name: self.get("name").trim().into(),
            subject_identifier,
            purposes: Some(self.all("purpose").map(str::to_owned).collect()),
            reason: self.get("reason").into(),
            until: forms::until(self.get("until"))?,
        })
    }
}

#[derive(Template)]
#[template(path = "console/holds.html")]
struct HoldsPage {
    frame: Frame,
    in_force: Vec<Hold>,
    ended: Vec<HoldView>,
    restrictions: Vec<Restriction>,
    has_more_restrictions: bool,
}

pub async fn list(visitor: Visitor) -> Page {
    let (engine, scope) = (visitor.session.engine(), visitor.session.needs(Permission::Hold, None).await?.scope);
    let (rules, now) = (engine.current_rules(&scope).await?, engine.now());
    let mut ended = Vec::from_iter(rules.holds.values().map(|hold| HoldView::of(hold, now)));
    ended.retain(|hold| hold.state != HoldState::InForce);
    ended.sort_by_key(|hold| std::cmp::Reverse(hold.released_at.or(hold.until).unwrap_or(hold.placed_at)));
    ended.truncate(MOST_ENDED);
    let (restrictions, more) = restrictions::page(engine, &scope, None, MOST_RESTRICTIONS).await?;
    let in_force = rules.holds.values().filter(|hold| hold.in_force(now)).cloned().collect();
    render(&HoldsPage {
        frame: visitor.frame("Holds").await?,
        in_force,
        ended,
        restrictions,
        has_more_restrictions: more.is_some(),
    })
}

#[derive(Template)]
#[template(path = "console/new_hold.html")]
struct NewPage {
    frame: Frame,
    form: HoldForm,
    search: Search,
    purposes: BTreeSet<String>,
    trouble: Option<String>,
}

async fn form_page(visitor: &Visitor, scope: &str, form: HoldForm, trouble: Option<Error>) -> Page {
    let purposes = visitor.session.engine().rules(scope).await?.policies.keys().cloned().collect();
    let trouble = trouble.map(|error| words::sentence(&error.message));
    render(&NewPage { frame: visitor.frame("Place a hold").await?, search: form.search(), form, purposes, trouble })
}

#[derive(Deserialize)]
pub struct About {
    person: Option<SubjectRef>,
}

pub async fn ask(visitor: Visitor, Query(about): Query<About>) -> Page {
    let scope = visitor.session.needs(Permission::Hold, None).await?.scope;
    let fields = about.person.map(|person| [("kind", Identifier::SUBJECT_REF.into()), ("value", person.to_string())]);
    let form = HoldForm(fields.into_iter().flatten().map(|(name, value)| (name.to_owned(), value)).collect());
    form_page(&visitor, &scope, form, None).await
}

#[derive(Template)]
#[template(path = "console/hold_effect.html")]
struct EffectPage {
    frame: Frame,
    hold: Hold,
    /// The name that the hold was asked for by.
    person: Option<String>,
    warnings: Vec<String>,
    effect: Effect,
    requests: Vec<RequestView>,
    /// What is to be placed. There is none before a release.
    form: Option<HoldForm>,
}

async fn effect_page(visitor: &Visitor, caller: &Caller, hold: Hold, form: Option<HoldForm>) -> Page {
    let engine = visitor.session.engine();
    let effect = hold_effect::of(engine, caller, &hold).await?;
    let views =
        effect.erasures.iter().map(|erasure| RequestView::of_erasure(erasure, Since::StillErased, engine.now()));
    let may_see_requests = visitor.session.has(Permission::Erase).await?.is_some();
    let name = holds::name_in(engine, &caller.scope, &hold).filter(|name| name.kind != Identifier::SUBJECT_REF);
    render(&EffectPage {
        frame: visitor
            .frame(if form.is_some() { "What the hold will cover" } else { "What a release will erase" })
            .await?,
        requests: views.filter(|_| may_see_requests).take(50).collect(),
        person: name.map(|name| name.value),
        warnings: if form.is_some() { holds::warnings(engine, &caller.scope, &hold).await? } else { vec![] },
        hold,
        effect,
        form,
    })
}

fn is_about_the_form(error: &Error) -> bool {
    matches!(error.code, Code::ValidationFailed | Code::InvalidPurpose | Code::HoldConflict | Code::Ambiguous)
}

pub async fn preview(Posted(visitor, form): Posted<HoldForm>) -> Page {
    let (engine, caller) = (visitor.session.engine(), visitor.session.needs(Permission::Hold, None).await?);
    match async { holds::draft(engine, &caller, &form.hold(engine, &caller).await?).await }.await {
        Ok(hold) => effect_page(&visitor, &caller, hold, Some(form)).await,
        Err(error) if is_about_the_form(&error) => form_page(&visitor, &caller.scope, form, Some(error)).await,
        Err(error) => Err(error.into()),
    }
}

pub async fn place(Posted(visitor, form): Posted<HoldForm>) -> Page {
    let (engine, caller) = (visitor.session.engine(), visitor.session.needs(Permission::Hold, None).await?);
    holds::place(engine, &caller, &form.hold(engine, &caller).await?).await?;
    go_to("/console/holds")
}

pub async fn ask_to_release(visitor: Visitor, Path(name): Path<String>) -> Page {
    let (engine, caller) = (visitor.session.engine(), visitor.session.needs(Permission::Hold, None).await?);
    match holds::placed(engine, &caller.scope, &name).await? {
        hold if hold.in_force(engine.now()) => effect_page(&visitor, &caller, hold, None).await,
        _ => go_to("/console/holds"),
    }
}

pub async fn release(Path(name): Path<String>, Posted(visitor, _): Posted<HoldForm>) -> Page {
    holds::release(visitor.session.engine(), &visitor.session.needs(Permission::Hold, None).await?, &name).await?;
    go_to("/console/holds")
}

#[derive(Deserialize)]
pub struct RestrictionForm {
    reason: String,
    #[serde(default)]
    until: String,
}

pub async fn restrict(Path(subject): Path<SubjectRef>, Posted(visitor, form): Posted<RestrictionForm>) -> Page {
    let (engine, caller) = (visitor.session.engine(), visitor.session.needs(Permission::Hold, None).await?);
    let (name, until) = (Identifier::new(Identifier::SUBJECT_REF, subject.as_str()), forms::until(&form.until)?);
    restrictions::place(engine, &caller, &name, &form.reason, until).await?;
    go_to(&format!("/console/people/{subject}"))
}

pub async fn lift(Path(subject): Path<SubjectRef>, Posted(visitor, _): Posted<HoldForm>) -> Page {
    restrictions::lift(visitor.session.engine(), &visitor.session.needs(Permission::Hold, None).await?, &subject)
        .await?;
    go_to(&format!("/console/people/{subject}"))
}
