//! The page on which people download their own data, or ask for its erasure.

use askama::Template;
use serde::Deserialize;

use super::{
    Frame, Page,
    people::ExportForm,
    render_in,
    requests::certificate_of,
    session::{Posted, Visitor},
    words,
};
use crate::{
    doors::api::reply::download,
    model::{
        caller::Permission::{Erase, Export},
        error::{Code, Error, Result},
        person::{names::SubjectRef, subject::Profile},
        request::{condition::ConditionKind, register::Entry},
        words::{register::YOUR_COPY_IS_OPEN, status::Since},
    },
    people::elsewhere,
    requests::{
        self,
        erasure::{self, RequestView},
        export::Whom,
        register::people::access_requests,
    },
};

#[derive(Template)]
#[template(path = "console/me.html")]
struct MePage {
    frame: Frame,
    active: bool,
    awaits_a_copy: bool,
    request: Option<RequestView>,
}

async fn is_only_in_targets(visitor: &Visitor, subject: &SubjectRef, id: &str) -> Result<bool> {
    let (engine, scope) = (visitor.session.engine(), &visitor.session.principal.scope);
    let names = Profile { subject_id: id.into(), identifiers: vec![] };
    Ok(!erasure::is_being_erased(engine, scope, subject, engine.now()).await?
        && elsewhere::is_only_in_targets(engine, &engine.system(scope), subject, &names).await?)
}

pub async fn show(visitor: Visitor) -> Page {
    let (engine, principal) = (visitor.session.engine(), &visitor.session.principal);
    let id = principal.person().ok_or_else(|| Code::Forbidden.because("this page needs a person's own token"))?;
    let subject = engine.keys.subject_ref(&principal.scope, id);
    let active = engine.store.subject(&subject).await?.is_some_and(|row| row.active().is_some());
    let active = active || is_only_in_targets(&visitor, &subject, id).await?;
    let erasures = erasure::of_subject(engine, &principal.scope, &subject).await?.into_iter();
    let last = erasures.rev().find(|erasure| {
        let is_theirs = erasure.found_someone() || erasure.state().is_under_way();
        !active && erasure.is_whole() && erasure.receipt.is_some() && !erasure.is_cancelled() && is_theirs
    });
    match last {
        Some(erasure) if erasure.evidence.is_some() => certificate_of(&visitor, erasure).await,
        last => {
            let request = last.map(|erasure| RequestView::of_erasure(&erasure, Since::StillErased, engine.now()));
            let live = request.as_ref().is_some_and(|request| request.condition(ConditionKind::Reconciling).is_some());
            let access = access_requests(engine, &principal.scope, &subject).await?;
            let awaits_a_copy = access.iter().any(Entry::awaits_its_download);
            let page = MePage { frame: visitor.live_frame("Your data", live).await?, active, awaits_a_copy, request };
            render_in(&page.frame, &page)
        }
    }
}

pub async fn export(Posted(visitor, form): Posted<ExportForm>) -> Page {
    let (engine, (caller, id)) = (visitor.session.engine(), visitor.session.as_self(Export).await?);
    Ok(download(engine, &caller, Whom::themselves(engine, &caller, &id, form.format), form.format).await?)
}

#[derive(Deserialize)]
pub struct Consent {
    #[serde(default)]
    sure: bool,
}

pub async fn erase(Posted(visitor, consent): Posted<Consent>) -> Page {
    if !consent.sure {
        return Err(Error::invalid("tick the box to confirm").into());
    }
    let (caller, id) = visitor.session.as_self(Erase).await?;
    requests::erase_self(visitor.session.engine(), &caller, &id).await?;
    super::go_to("/console/me")
}
