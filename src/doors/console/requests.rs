//! A request's page, and an erasure's certificate.

use askama::Template;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::{
    Frame, Page, access, go_to, render, render_in,
    session::{Posted, Visitor},
    words,
};
use crate::{
    doors::api::extract::Path,
    engine::Engine,
    model::{
        caller::{
            Caller,
            Permission::{Audit, Erase, Read},
        },
        error::{Code, Result},
        evidence::Certificate,
        name_of,
        person::identifier::Identifier,
        request::{
            Phase,
            condition::{Cause, ConditionKind},
            erasure::Erasure,
        },
        rules::Rules,
        target::TargetState,
    },
    records::lookups,
    requests::{
        self, Found,
        erasure::{self, Amendment, AttestedTarget, RequestView, TargetDecisions},
        register,
    },
};

/// What the pages of both kinds of request show beside their own.
pub struct Sidelines {
    pub actor: String,
    /// Each letter's name in an address, and its title.
    pub letters: Vec<(String, &'static str)>,
    /// Such a request is changed in its manifest.
    pub is_a_resource: bool,
    pub may_be_extended: bool,
    pub is_overdue: bool,
}

impl Sidelines {
    /// `asker` is whoever made the request.
    pub async fn of(engine: &Engine, asker: &Caller, request: &Found) -> Result<Self> {
        let (letters, entry) = (register::letters::all(engine, &asker.scope, request).await?, request.entry());
        Ok(Self {
            actor: asker.actor.clone(),
            letters: letters.iter().map(|(kind, _)| (name_of(kind), kind.title())).collect(),
            is_a_resource: asker.is_a_resource(),
            may_be_extended: entry.is_open() && request.extension().is_none() && !asker.is_a_resource(),
            is_overdue: entry.is_overdue(engine.now()),
        })
    }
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
    side: Sidelines,
}

pub async fn show(visitor: Visitor, Path(id): Path<String>) -> Page {
    let engine = visitor.session.engine();
    let erasure = match visitor.session.request(&id).await? {
        (caller, Found::Export(export)) => return access::show(&visitor, &caller, *export).await,
        (_, Found::Erasure(erasure)) => *erasure,
    };
    let request = requests::view(engine, &erasure).await?;
    // Waiting for a target can take days, and reloading would empty the forms meanwhile.
    let live = match request.cause(ConditionKind::Reconciling) {
        _ if request.waits_only_for_steps() => false,
        Some(Cause::TargetsPending | Cause::Retrying) => engine.now() < erasure.starts_at + 60_000,
        busy => busy.is_some(),
    };
    let cancellable = erasure::check_cancellable(&erasure, engine.now()).is_ok();
    let title = if erasure.options.preview { "Preview of an erasure" } else { "Erasure request" };
    let frame = visitor.live_frame(title, live).await?;
    let mut name = None;
    if let Some(reader) = visitor.session.has(Read).await?.filter(|_| erasure.phase() == Some(Phase::Previewed)) {
        let subject = Identifier::new(Identifier::SUBJECT_REF, erasure.subject_ref.as_str());
        name = lookups::lookup(engine, &reader, &subject).await.ok().map(|found| found.subject_id);
    }
    let side = Sidelines::of(engine, &erasure.caller, &Found::Erasure(erasure.clone().into())).await?;
    let page = RequestPage { frame, request, erasure, cancellable, name, side };
    render_in(&page.frame, &page)
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Change {
    confirm: bool,
    cancel: bool,
    allow_missing: bool,
    pub close: bool,
    pub reference: Option<String>,
    pub extension_reason: Option<String>,
    waive: Option<String>,
    confirm_target: Option<String>,
    attest: Option<String>,
    pub note: String,
}

pub async fn change(Path(id): Path<String>, Posted(visitor, change): Posted<Change>) -> Page {
    let (engine, (caller, request)) = (visitor.session.engine(), visitor.session.request(&id).await?);
    if let Found::Export(export) = request {
        access::change(&visitor, &caller, &export, change).await?;
        return go_to(&format!("/console/requests/{id}"));
    }
    let Change {
        confirm, cancel, allow_missing, reference, extension_reason, waive, confirm_target, attest, note, ..
    } = change;
    let amendment = Amendment {
        confirm,
        cancel,
        allow_missing,
        reference,
        extension_reason,
        targets: TargetDecisions {
            waive: Vec::from_iter(waive),
            confirm: Vec::from_iter(confirm_target),
            attest: Vec::from_iter(attest.map(|name| AttestedTarget { name, note })),
        },
        ..Amendment::default()
    };
    erasure::amend(engine, &visitor.session.needs(Erase, None).await?, &id, amendment).await?;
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
    let (rules, fingerprint) =
        (engine.rules(&certificate.scope).await?, crate::model::evidence::event::sha256(jws.as_bytes()));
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
