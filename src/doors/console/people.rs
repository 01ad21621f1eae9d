//! Finding a person, and their page. Ids and identifiers travel in forms; an address holds only the ref.

use std::time::Duration;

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
    audit::{
        self, ServedEvent,
        verify::{Report, Verifier},
    },
    doors::{
        api::{extract::Path, reply::download},
        auth::limits,
    },
    engine::Engine,
    model::{
        caller::{
            Caller,
            Permission::{self, Audit, Erase, Export, Read},
        },
        error::{Code, Error, Result},
        evidence::action::Action,
        page::Paging,
        person::{identifier::Identifier, identity::Meant, names::SubjectRef, subject::Profile},
        request::{Format, Mode, Reason},
        rules::Hold,
        target::Target,
        time::DAY,
    },
    people::{
        Resolved,
        elsewhere::{self, Named},
        remembered,
    },
    records::{
        inventory::{Inventory, inventory},
        restrictions::{self, Restriction},
    },
    requests::{
        self, DeleteRequest,
        erasure::{self, RequestView},
        export::Whom,
        register,
    },
};

pub const ANY: [Permission; 5] = [Read, Erase, Export, Audit, Permission::Hold];

#[derive(Template)]
#[template(path = "console/find.html")]
struct FindPage {
    frame: Frame,
    search: Search,
    trouble: Option<String>,
}

pub async fn ask(visitor: Visitor) -> Page {
    visitor.session.needs_any(&ANY, None).await?;
    render(&FindPage { frame: visitor.frame("Find a person").await?, search: Search::default(), trouble: None })
}

/// Whether they are only in targets. Their page then needs their names, since its address has only the ref.
async fn is_in(
    engine: &Engine,
    caller: &Caller,
    subject: &SubjectRef,
    names: &Profile,
    wanted: fn(&Target) -> bool,
) -> Result<bool> {
    let is_there = elsewhere::is_only_in(engine, caller, subject, names, wanted).await?;
    if is_there {
        remembered::keep(engine, &caller.scope, subject, names, DAY).await?;
    }
    Ok(is_there)
}

/// Two different people are an error.
async fn search_for(engine: &Engine, caller: &Caller, search: &Search) -> Result<SubjectRef> {
    let (mut found, mut unknown) = (Vec::new(), Vec::new());
    for identifier in search.names() {
        let Named { whom: Resolved { subject_ref: subject, meant }, names } =
            elsewhere::resolve_for(engine, caller, &identifier, &[]).await?;
        match meant {
            Meant::Several | Meant::SeveralErased => {
                return Err(Error::invalid("that leads to more than one person: use the subject id"));
            }
            Meant::Nobody
            | Meant::Subject
            | Meant::Living(_)
            | Meant::Successor(_)
            | Meant::Erased(_)
            | Meant::Identified { .. } => {}
        }
        // An earlier life's identifier must not open the page from which a later life can be exported or erased.
        let row = engine.store.subject(&subject).await?;
        if matches!(meant, Meant::Erased(_)) && row.as_ref().is_some_and(|row| row.active().is_some()) {
            return Err(Code::SubjectNotFound.because(
                "whoever had that was erased, and their id is in use again without it. Find them by their id",
            ));
        }
        let requests = erasure::of_subject(engine, &caller.scope, &subject).await?;
        let has_requests = requests.iter().any(|request| meant != Meant::Nobody || request.found_someone());
        if row.is_some() || is_in(engine, caller, &subject, &names, |target| target.has_tables()).await? || has_requests
        {
            found.push(subject);
        } else {
            unknown.push((subject, names));
        }
    }
    // Other services are told of a name only if it has led nowhere.
    for (subject, names) in unknown {
        if found.is_empty() && is_in(engine, caller, &subject, &names, |target| !target.has_tables()).await? {
            found.push(subject);
        }
    }
    found.dedup();
    match found.as_slice() {
        [subject] => Ok(subject.clone()),
        [] => Err(Code::SubjectNotFound.because("nobody is known by that here")),
        _ => Err(Error::invalid("that names more than one person: choose what it is")),
    }
}

pub async fn find(Posted(visitor, search): Posted<Search>) -> Page {
    let caller = visitor.session.needs_any(&ANY, None).await?;
    match search_for(visitor.session.engine(), &caller, &search).await {
        Ok(subject) => go_to(&format!("/console/people/{subject}")),
        Err(error) if matches!(error.code, Code::SubjectNotFound | Code::ValidationFailed | Code::Unavailable) => {
            let trouble = Some(words::sentence(&error.message));
            render(&FindPage { frame: visitor.frame("Find a person").await?, search, trouble })
        }
        Err(error) => Err(error.into()),
    }
}

struct Trail {
    /// Newest first.
    events: Vec<ServedEvent>,
    /// None if the trail is too long to verify while a page loads.
    report: Option<Report>,
}

async fn trail(engine: &Engine, caller: &Caller, subject: &SubjectRef) -> Result<Trail> {
    let mut events =
        audit::events(engine, caller, subject, &Paging { limit: Some(1000), cursor: None }, Some(400)).await?.items;
    events.retain(|served| {
        let name = served.event.event_type.as_str();
        !(name.ends_with("_REQUESTED") || name.ends_with("_IDENTIFIED"))
            || name == Action::DeleteSubjectRequested.name()
    });
    events.reverse();
    events.truncate(25);
    let mut verifier = Verifier::new(engine);
    let verified = tokio::time::timeout(Duration::from_secs(3), verifier.trail(subject)).await.ok().transpose()?;
    Ok(Trail { events, report: verified.map(|()| verifier.report) })
}

#[derive(Template)]
#[template(path = "console/person.html")]
struct PersonPage {
    frame: Frame,
    subject: SubjectRef,
    may_read: bool,
    may_export: bool,
    /// Empty without the permission to erase. The default comes first.
    modes: Vec<Mode>,
    /// Those that can be erased alone.
    purposes: Vec<String>,
    can_mail: bool,
    active: bool,
    /// They are only in targets, by these names. Those are empty without the permission to read.
    elsewhere: Option<Profile>,
    held: Option<Inventory>,
    holds: Vec<Hold>,
    is_blocked: bool,
    restriction: Option<Restriction>,
    requests: Vec<RequestView>,
    trail: Option<Trail>,
}

pub async fn show(visitor: Visitor, Path(subject): Path<SubjectRef>) -> Page {
    let (session, engine) = (&visitor.session, visitor.session.engine());
    let scope = session.needs_any(&ANY, None).await?.scope;
    let subject = engine.keys.own_ref(&scope, &subject);
    let row = engine.store.subject(&subject).await?;
    let made = register::people::requests_of(engine, &scope, &[subject.clone()].into()).await?;
    let holds = Vec::from_iter(engine.rules(&scope).await?.holds_on(&subject, engine.now()).cloned());
    let names = if row.is_none() { remembered::recall(engine, &scope, &subject).await? } else { Profile::default() };
    let is_elsewhere = !names.is_empty() && !erasure::is_being_erased(engine, &scope, &subject, engine.now()).await?;
    let is_held = holds.iter().any(|hold| hold.subject_ref.is_some());
    let is_previewed = async || erasure::of_subject(engine, &scope, &subject).await.map(|all| !all.is_empty());
    if row.is_none() && made.is_empty() && !is_elsewhere && !is_held && !is_previewed().await? {
        return Err(crate::records::no_subject().into());
    }
    let (reader, may_erase) = (session.has(Read).await?, session.has(Erase).await?.is_some());
    let held = match reader.as_ref().filter(|_| row.as_ref().is_some_and(|row| row.current().is_some())) {
        Some(caller) => Some(inventory(engine, caller, &subject).await?),
        None => None,
    };
    let trail = match session.has(Audit).await? {
        Some(caller) => Some(trail(engine, &caller, &subject).await?),
        None => None,
    };
    let modes = if may_erase { forms::modes(engine) } else { vec![] };
    let may_export = session.has(Export).await?.is_some();
    let mut requests = if may_erase || may_export { session.viewer().await?.views(engine, &made) } else { vec![] };
    requests.truncate(20);
    let restriction = match &row {
        Some(row) => restrictions::of(engine, row).await?,
        None => None,
    };
    render(&PersonPage {
        frame: visitor.frame("Person").await?,
        may_read: reader.is_some(),
        may_export,
        is_blocked: row.as_ref().is_some_and(|row| row.flags.blocked && row.active().is_some()),
        restriction,
        purposes: engine.rules(&scope).await?.purposes().into_iter().map(str::to_owned).collect(),
        can_mail: engine.settings.mail.is_some(),
        active: is_elsewhere || row.is_some_and(|row| row.active().is_some()),
        elsewhere: is_elsewhere.then(|| if reader.is_some() { names } else { Profile::default() }),
        holds,
        requests,
        subject,
        modes,
        held,
        trail,
    })
}

#[derive(Deserialize)]
pub struct ExportForm {
    pub format: Format,
}

pub async fn export(Path(subject): Path<SubjectRef>, Posted(visitor, form): Posted<ExportForm>) -> Page {
    let caller = visitor.session.needs(Export, None).await?;
    let engine = visitor.session.engine();
    let whom = Whom::by_ref(engine.keys.own_ref(&caller.scope, &subject));
    Ok(download(engine, &caller, whom, form.format).await?)
}

#[derive(Deserialize)]
pub struct PreviewForm {
    mode: Mode,
    reason: Option<Reason>,
    #[serde(default)]
    reference: String,
    #[serde(default)]
    received_on: String,
    #[serde(default)]
    grace: String,
    #[serde(default)]
    email: String,
    /// Empty for the whole person.
    #[serde(default)]
    purpose: String,
}

pub async fn preview(Path(subject): Path<SubjectRef>, Posted(visitor, form): Posted<PreviewForm>) -> Page {
    let (engine, caller) = (visitor.session.engine(), visitor.session.needs(Erase, None).await?);
    limits::count_service(engine, &caller).await?;
    let request = DeleteRequest {
        mode: Some(form.mode),
        reason: form.reason,
        purposes: forms::filled(&form.purpose).map(|purpose| vec![purpose]),
        reference: forms::filled(&form.reference),
        received_at: forms::received_at(&form.received_on, engine.now())?,
        grace_period: forms::grace(&form.grace)?,
        notification_email: forms::filled(&form.email),
        ..DeleteRequest::preview_of(Identifier::new(Identifier::SUBJECT_REF, subject.as_str()))
    };
    go_to(&format!("/console/requests/{}", requests::erase(engine, &caller, request).await?.id))
}
