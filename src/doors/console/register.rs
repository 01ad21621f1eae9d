//! The register: its filters, its search and its downloads, and entering one request.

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
    doors::{
        api::{
            extract::Query,
            reply::{self, BundlePeriod},
        },
        auth::limits,
    },
    model::{
        caller::Permission::{Audit, Erase, Export},
        page::Paging,
        request::{
            Format, RequestKind,
            register::{Filter, MOST_REFERENCE_CHARACTERS, StateFilter},
        },
        time::{date, utc},
    },
    requests::{
        self, DeleteRequest,
        erasure::RequestView,
        export::{self, requests::ExportRequest},
        register::{self, Asked, people},
    },
};

const IN_A_PAGE: usize = 50;

#[derive(Template)]
#[template(path = "console/requests.html")]
struct ListPage {
    frame: Frame,
    may_erase: bool,
    asked: Asked,
    /// The filters, for the links.
    query: String,
    /// What was searched for. It is never in an address.
    searched: Option<String>,
    requests: Vec<RequestView>,
    next: Option<String>,
}

impl ListPage {
    fn field<'a>(&self, field: &'a Option<String>) -> &'a str {
        field.as_deref().unwrap_or_default()
    }
}

pub async fn list(visitor: Visitor, Query(paging): Query<Paging>, Query(asked): Query<Asked>) -> Page {
    let (engine, viewer, filter) = (visitor.session.engine(), visitor.session.viewer().await?, asked.filter()?);
    let query = if filter == Filter::default() {
        String::new()
    } else {
        serde_urlencoded::to_string(&asked).unwrap_or_default()
    };
    let filter = viewer.narrow(Filter { state: filter.state.or(Some(StateFilter::All)), ..filter })?;
    let paging = Paging { limit: paging.limit.or(Some(IN_A_PAGE)), ..paging };
    let page = register::page(engine, &viewer.caller.scope, &filter, &paging).await?;
    render(&ListPage {
        frame: visitor.frame("Requests").await?,
        may_erase: viewer.sees_erasures,
        asked,
        query,
        searched: None,
        requests: viewer.views(engine, &page.items),
        next: page.next_cursor,
    })
}

/// With no type chosen, the text may be a ticket's number too.
pub async fn search(Posted(visitor, search): Posted<Search>) -> Page {
    let (engine, viewer) = (visitor.session.engine(), visitor.session.viewer().await?);
    let (scope, text, mut refs) = (&viewer.caller.scope, search.value.trim(), BTreeSet::new());
    for name in search.names() {
        refs.extend(people::refs_of(engine, &viewer.caller, &name).await?);
    }
    let mut found = people::requests_of(engine, scope, &refs).await?;
    if search.kind.is_empty()
        && search.other.is_empty()
        && (1..=MOST_REFERENCE_CHARACTERS).contains(&text.chars().count())
    {
        let filter = Filter { reference: Some(text.into()), ..Filter::in_state(StateFilter::All) };
        let mut by_ticket = register::page(engine, scope, &filter, &Paging::default()).await?.items;
        by_ticket.retain(|request| !refs.contains(&request.entry().subject_ref));
        found.extend(by_ticket);
    }
    render(&ListPage {
        frame: visitor.frame("Requests").await?,
        may_erase: viewer.sees_erasures,
        asked: Asked::default(),
        query: String::new(),
        searched: Some(text.into()),
        requests: viewer.views(engine, &found),
        next: None,
    })
}

pub async fn download(visitor: Visitor, Query(asked): Query<Asked>) -> Page {
    let viewer = visitor.session.viewer().await?;
    Ok(reply::register_as_csv(visitor.session.engine(), &viewer.caller.scope, viewer.narrow(asked.filter()?)?).await?)
}

#[derive(Template)]
#[template(path = "console/new_request.html")]
struct NewPage {
    frame: Frame,
    kinds: Vec<RequestKind>,
    search: Search,
}

pub async fn ask_for_new(visitor: Visitor) -> Page {
    let viewer = visitor.session.viewer().await?;
    let kinds = [RequestKind::Export, RequestKind::Delete].into_iter().filter(|kind| viewer.sees(*kind)).collect();
    render(&NewPage { frame: visitor.frame("Enter a request").await?, kinds, search: Search::default() })
}

#[derive(Deserialize)]
pub struct NewForm {
    #[serde(rename = "type")]
    request: RequestKind,
    #[serde(flatten)]
    person: Search,
    #[serde(default)]
    reference: String,
    #[serde(default)]
    received_on: String,
}

/// An erasure starts as a preview.
pub async fn enter(Posted(visitor, form): Posted<NewForm>) -> Page {
    let engine = visitor.session.engine();
    let caller = visitor.session.needs(if form.request == RequestKind::Delete { Erase } else { Export }, None).await?;
    limits::count_service(engine, &caller).await?;
    let (reference, received_at) =
        (forms::filled(&form.reference), forms::received_at(&form.received_on, engine.now())?);
    let name = form.person.name(engine, &caller).await?;
    let id = match form.request {
        RequestKind::Delete => {
            requests::erase(
                engine,
                &caller,
                DeleteRequest { reference, received_at, ..DeleteRequest::preview_of(name) },
            )
            .await?
            .id
        }
        RequestKind::Export => {
            let request = ExportRequest {
                reference,
                received_at,
                format: Some(Format::Zip),
                allow_missing: true,
                ..ExportRequest::of(name)
            };
            export::requests::create(engine, &caller, request).await?.id
        }
    };
    go_to(&format!("/console/requests/{id}"))
}

#[derive(Template)]
#[template(path = "console/evidence.html")]
struct EvidencePage {
    frame: Frame,
    from: String,
    to: String,
    has_timestamps: bool,
}

pub async fn ask_for_evidence(visitor: Visitor) -> Page {
    visitor.session.needs(Audit, None).await?;
    let engine = visitor.session.engine();
    render(&EvidencePage {
        frame: visitor.frame("Evidence").await?,
        from: format!("{}-01-01", utc(engine.now()).year()),
        to: date(engine.now()),
        has_timestamps: engine.settings.timestamp_url.is_some(),
    })
}

pub async fn evidence(Posted(visitor, period): Posted<BundlePeriod>) -> Page {
    Ok(reply::bundle(visitor.session.engine(), &visitor.session.needs(Audit, None).await?, &period).await?)
}
