//! Erasure requests, and their certificates.

use askama::Template;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::{
    Frame, Page, go_to, render,
    session::{Posted, Visitor},
    words,
};
use crate::{
    api::extract::{Path, Query},
    engine::Engine,
    erasure::{self, Amendment, AttestedTarget, RequestView, TargetDecisions},
    model::{
        caller::Permission::{Audit, Erase, Read},
        condition::{Cause, ConditionKind},
        erasure::Erasure,
        error::{Code, Result},
        evidence::Certificate,
        identifier::Identifier,
        life_cycle::Stall,
        page::{Listing, Paging},
        request::Phase,
        rules::Rules,
        target::TargetState,
    },
    records::lookups,
    requests::{self, Found},
};

#[derive(Template)]
#[template(path = "console/requests.html")]
struct ListPage {
    frame: Frame,
    requests: Vec<RequestView>,
    next: Option<String>,
}

pub async fn list(visitor: Visitor, Query(paging): Query<Paging>) -> Page {
    let scope = visitor.session.needs(Erase, None).await?.scope;
    let Listing { mut items, next_cursor } =
        requests::list(visitor.session.engine(), &scope, true, None, &paging).await?;
    items.sort_by_key(|request| -request.created_at);
    render(&ListPage { frame: visitor.frame("Requests").await?, requests: items, next: next_cursor })
}

async fn find(engine: &Engine, scope: &str, id: &str) -> Result<Erasure> {
    match requests::find(engine, scope, id).await? {
        Found::Erasure(erasure) => Ok(*erasure),
        Found::Export(_) => Err(erasure::no_request()),
    }
}

#[derive(Template)]
#[template(path = "console/request.html")]
struct RequestPage {
    frame: Frame,
    request: RequestView,
    erasure: Erasure,
    cancellable: bool,
    /// Whoever confirms an erasure should see whose it is.
    name: Option<String>,
}

pub async fn show(visitor: Visitor, Path(id): Path<String>) -> Page {
    let engine = visitor.session.engine();
    let erasure = find(engine, &visitor.session.needs(Erase, None).await?.scope, &id).await?;
    let request = RequestView::load(engine, &erasure).await?;
    // Waiting for a target can take days, and reloading would empty the forms meanwhile.
    let live = match request.cause(ConditionKind::Reconciling) {
        Some(Cause::TargetsPending | Cause::Retrying) => engine.now() < erasure.starts_at + 60_000,
        busy => busy.is_some(),
    };
    let cancellable = erasure::check_cancellable(&erasure, engine.now()).is_ok();
    let frame = Frame {
        live,
        ..visitor.frame(if erasure.options.preview { "Preview of an erasure" } else { "Erasure request" }).await?
    };
    let mut name = None;
    if let Some(reader) = visitor.session.has(Read).await?.filter(|_| erasure.phase() == Some(Phase::Previewed)) {
        let subject = Identifier::new(Identifier::SUBJECT_REF, erasure.subject_ref.as_str());
        name = lookups::lookup(engine, &reader, &subject).await.ok().map(|found| found.subject_id);
    }
    render(&RequestPage { frame, request, erasure, cancellable, name })
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Change {
    confirm: bool,
    cancel: bool,
    allow_missing: bool,
    extension_reason: Option<String>,
    waive: Option<String>,
    confirm_target: Option<String>,
    attest: Option<String>,
    note: String,
}

pub async fn change(Path(id): Path<String>, Posted(visitor, change): Posted<Change>) -> Page {
    let (engine, caller) = (visitor.session.engine(), visitor.session.needs(Erase, None).await?);
    let Change { confirm, cancel, allow_missing, extension_reason, waive, confirm_target, attest, note } = change;
    requests::check_extension_reason(extension_reason.as_deref().unwrap_or_default())?;
    let id = find(engine, &caller.scope, &id).await?.id;
    let amendment = Amendment {
        confirm,
        cancel,
        allow_missing,
        extension_reason,
        targets: TargetDecisions {
            waive: Vec::from_iter(waive),
            confirm: Vec::from_iter(confirm_target),
            attest: Vec::from_iter(attest.map(|name| AttestedTarget { name, note })),
        },
        ..Amendment::default()
    };
    erasure::amend(engine, &caller, &id, amendment).await?;
    go_to(&format!("/console/requests/{id}"))
}

#[derive(Template)]
#[template(path = "console/certificate.html")]
struct CertificatePage {
    frame: Frame,
    certificate: Certificate,
    jws: String,
    fingerprint: String,
    rules: std::sync::Arc<Rules>,
}

impl CertificatePage {
    fn described(&self, name: &str) -> String {
        let policy = self.rules.policies.get(name).map(|policy| &policy.terms.description);
        let description = policy.or(self.rules.targets.get(name).map(|target| &target.description));
        description.filter(|text| !text.is_empty()).map_or(name.into(), |text| format!("{text} ({name})"))
    }
}

fn signed(erasure: Erasure) -> Result<String> {
    let evidence = erasure.evidence.ok_or_else(|| Code::NotFound.because("this request has no certificate yet"))?;
    Ok(evidence.certificate)
}

/// The page shows the signed claims, and nothing from the request.
pub async fn certificate_of(visitor: &Visitor, erasure: Erasure) -> Page {
    let (engine, jws) = (visitor.session.engine(), signed(erasure)?);
    let certificate: Certificate = engine.keys.jwks().verify(&jws)?;
    let (rules, fingerprint) = (engine.rules(&certificate.scope).await?, crate::model::event::sha256(jws.as_bytes()));
    render(&CertificatePage {
        frame: visitor.frame(words::certificate::title(&certificate)).await?,
        certificate,
        jws,
        fingerprint,
        rules,
    })
}

async fn certified(visitor: &Visitor, id: &str) -> Result<Erasure> {
    find(visitor.session.engine(), &visitor.session.needs_any(&[Audit, Erase], None).await?.scope, id).await
}

pub async fn certificate(visitor: Visitor, Path(id): Path<String>) -> Page {
    certificate_of(&visitor, certified(&visitor, &id).await?).await
}

pub async fn signed_certificate(visitor: Visitor, Path(id): Path<String>) -> Page {
    let headers =
        [("content-type", "application/jose"), ("content-disposition", "attachment; filename=\"certificate.jws\"")];
    Ok((headers, signed(certified(&visitor, &id).await?)?).into_response())
}
