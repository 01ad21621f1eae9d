//! Access requests. One has a link that starts the export, and is answered by a whole download or closed by hand.

use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    engine::{
        Engine, Op, SYSTEM, Tx,
        jobs::Job,
        keys::ulid,
        store::{
            Write,
            control::{Doc, Document},
            register,
        },
    },
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::{DownloadLink, action::Action},
        person::{
            identifier::Identifier,
            names::{ERASED, SubjectRef, check_text},
            subject::Profile,
        },
        request::{
            Format, Phase,
            export::{Answer, Export},
            register::{Entry, check_received_at, checked_reference},
        },
        time::{self, DAY, Millis, flexible, rfc3339},
        words::{
            audience::Audience,
            register::{access, access_warnings, overdue},
        },
    },
    people::{
        elsewhere::{self, Named},
        remembered,
    },
    records::lookups::{self, Person},
    requests::{
        erasure::{self, RequestView, Wording},
        notices::{self, Letter},
    },
};

impl Document for Export {
    const KIND: &'static str = "export";
}

/// Its only work is to lose who asked and why, when request retention ends.
#[async_trait]
impl Job for Export {
    const POLL: Duration = Duration::from_secs(600);

    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        let export = &mut job.body;
        if export.entry().is_open() {
            return engine.save(&job.due(engine.now() + DAY)).await.map(drop);
        }
        export.caller.actor = SYSTEM.into();
        export.caller.request_id = export.id.clone();
        let reason = export.extension.iter_mut().map(|extension| &mut extension.reason);
        let note = export.answer.iter_mut().filter_map(|answer| answer.note.as_mut());
        reason.chain(note).for_each(|text| *text = ERASED.into());
        job.due_at = None;
        engine.save(&job).await.map(drop)
    }
}

/// The request and its lines of the register.
pub(super) fn writes(engine: &Engine, mut request: Doc<Export>, before: Option<&Entry>) -> Vec<Write> {
    request.due_at = Some(engine.settings.request_retention.after(engine.now()));
    let mut writes = register::writes(&engine.keys, &request.body.caller.scope, before, &request.body.entry());
    writes.push(request.put(&engine.keys));
    writes
}

/// `origin` is what the link starts with, unless the installation has a public URL. Without it there is no link.
pub fn view(engine: &Engine, export: &Export, origin: Option<&str>) -> RequestView {
    let (expires_at, now, entry) = (export.link_expires_at(), engine.now(), export.entry());
    let link = DownloadLink { scope: export.caller.scope.clone(), request_id: export.id.clone(), expires_at };
    let url = origin.filter(|_| !export.found_nobody).map(|origin| {
        let origin = engine.settings.public_url.as_deref().unwrap_or(origin).trim_end_matches('/');
        format!("{origin}/downloads/{}", engine.keys.sign(&link, export.renewed_at.unwrap_or(export.created_at)))
    });
    let mut conditions = access(export, now, Audience::Api);
    conditions.extend(overdue(&entry, now, Audience::Api));
    RequestView {
        phase: (!entry.needs_a_person).then_some(Phase::Completed),
        format: Some(export.format),
        download_url: url,
        download_expires_at: (!export.found_nobody).then_some(expires_at),
        conditions,
        warnings: access_warnings(export, now, Audience::Api),
        in_console: Wording::new(
            &access(export, now, Audience::Console),
            access_warnings(export, now, Audience::Console),
        ),
        ..RequestView::new(&entry, export.extension.as_ref(), export.created_at, now)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ExportRequest {
    pub subject_identifier: Identifier,
    pub format: Option<Format>,
    pub notification_email: Option<String>,
    /// A ticket number, of up to 100 characters. It is stored in the clear.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
    /// When the person asked. RFC 3339 text is taken too, and so is a date.
    #[serde(default, deserialize_with = "flexible", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<i64>)]
    pub received_at: Option<Millis>,
    /// Extends the deadline by two months.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extension_reason: Option<String>,
    /// If there is nobody to export, enter the request all the same, for a person to close.
    #[serde(default, skip_serializing_if = "crate::model::is_default")]
    pub allow_missing: bool,
    /// The same key and identifier give the same request again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub idempotency_key: Option<String>,
}

impl ExportRequest {
    pub fn of(subject_identifier: Identifier) -> Self {
        Self {
            subject_identifier,
            format: None,
            notification_email: None,
            reference: None,
            received_at: None,
            extension_reason: None,
            allow_missing: false,
            idempotency_key: None,
        }
    }

    fn check(&self, now: Millis) -> Result<()> {
        self.notification_email.as_deref().map_or(Ok(()), notices::check_address)?;
        checked_reference(self.reference.as_deref())?;
        erasure::check_extension_reason(self.extension_reason.as_deref().unwrap_or_default())?;
        check_received_at(self.received_at.unwrap_or(now), now)
    }

    fn id(&self, engine: &Engine, scope: &str) -> Result<String> {
        let Some(key) = &self.idempotency_key else { return Ok(ulid(engine.now()).to_string()) };
        check_text("idempotency_key", key, 256)?;
        let name = &self.subject_identifier;
        let spelling = if name.is_proper() { name.normal_form()?.exact() } else { name.value.clone() };
        Ok(engine.keys.pseudonym(&["access", scope, key, &name.kind, &spelling]))
    }
}

/// Whose data a request is for.
#[derive(Clone)]
enum Whose {
    Subject(Person),
    OnlyInTargets,
    Nobody,
}

fn means_nobody(error: &Error) -> bool {
    matches!(error.code, Code::SubjectNotFound | Code::ReadSuppressedTombstone)
}

/// Targets are asked by name, so the names of someone who is only in them are kept while an answer can be in time.
async fn keep_names(engine: &Engine, scope: &str, subject: &SubjectRef, names: &Profile, since: Millis) -> Result<()> {
    let length = (time::deadline(since, true) - engine.now()).max(30 * DAY);
    remembered::keep(engine, scope, subject, names, length).await
}

async fn whose(engine: &Engine, caller: &Caller, named: &Named, received_at: Millis) -> Result<Whose> {
    let subject_ref = &named.whom.subject_ref;
    if !named.is_only_in_targets(engine, caller).await? {
        return lookups::person(named.whom.clone()).map(Whose::Subject);
    }
    if erasure::is_being_erased(engine, &caller.scope, subject_ref, engine.now()).await? {
        return Err(Code::ReadSuppressedTombstone.because("this subject is being erased"));
    }
    keep_names(engine, &caller.scope, subject_ref, &named.names, received_at).await?;
    Ok(Whose::OnlyInTargets)
}

struct Asked {
    id: String,
    request: ExportRequest,
    whose: Whose,
    names: Profile,
}

pub async fn create(engine: &Engine, caller: &Caller, request: ExportRequest) -> Result<Export> {
    request.check(engine.now())?;
    let id = request.id(engine, &caller.scope)?;
    if request.idempotency_key.is_some()
        && let Some(earlier) = engine.settled_doc::<Export>(&caller.scope, &id).await?
    {
        return Ok(earlier.body);
    }
    let named = elsewhere::resolve_for(engine, caller, &request.subject_identifier, &[]).await?;
    let whose = match whose(engine, caller, &named, request.received_at.unwrap_or(engine.now())).await {
        Err(error) if request.allow_missing && means_nobody(&error) => Whose::Nobody,
        whose => whose?,
    };
    let op =
        Op::on(caller, &named.whom.subject_ref).audited(Action::ExportLinkRequested, Action::ExportFailure).alone();
    let asked = Asked { id, request, whose, names: named.names };
    let export = engine.commit(op, asked, |tx, asked| Box::pin(create_in(tx, asked))).await?;
    engine.wake_workers();
    Ok(export)
}

async fn create_in(tx: &mut Tx, asked: &Asked) -> Result<Export> {
    let (engine, Asked { id, request, .. }) = (tx.engine.clone(), asked);
    if request.idempotency_key.is_some()
        && let Some(earlier) = engine.doc::<Export>(tx.scope(), id).await?
    {
        return Ok(earlier.body);
    }
    let mut export = Export::new(id, tx.caller(), tx.subject_ref(), request.format.unwrap_or_default(), tx.now);
    match &asked.whose {
        Whose::Subject(person) => match person.active(tx) {
            Err(error) if request.allow_missing && means_nobody(&error) => export.found_nobody = true,
            life => export.generation.clone_from(&life?.id),
        },
        Whose::OnlyInTargets => {}
        Whose::Nobody => export.found_nobody = true,
    }
    export.spelling = super::spelling::seal(tx, &export.generation, &request.subject_identifier)?;
    let mut names = erasure::notes::names_in_row(tx)?;
    names.merge(asked.names.clone());
    export.received_at = request.received_at.or(export.received_at);
    export.reference = erasure::notes::reference(&names, request.reference.as_deref())?;
    export.extension =
        erasure::notes::extension(tx, request.extension_reason.as_deref().unwrap_or_default(), &names).await?;
    writes(&engine, Doc::new(tx.scope(), id, export.clone()), None).into_iter().for_each(|write| tx.write(write));
    if export.found_nobody {
        tx.done(Action::ExportFailure, json!({ "request": id, "code": Code::SubjectNotFound }))?;
        return Ok(export);
    }
    // A stored notice must not be a way to the data, so neither kind carries the link.
    let address = request.notification_email.as_deref();
    let letter = address.filter(|address| notices::keep_address(tx, id, address)).map(|_| Letter {
        subject: "Your data export is ready".into(),
        text: format!(
            "Export request {id} is ready. Download it where you asked for it, before {}.\n",
            rfc3339(export.link_expires_at())
        ),
        certificate: None,
    });
    notices::request_completed(tx, id, notices::Completed::Request, &view(&engine, &export, None), letter);
    tx.done(Action::ExportLinkIssued, json!({ "request": id, "format": export.format }))?;
    Ok(export)
}

/// The request that a link was made for, while the link lasts. Renewing a link ends the one before.
pub async fn follow(engine: &Engine, token: &str) -> Result<Export> {
    let link: DownloadLink =
        engine.keys.jwks().verify(token).map_err(|_| Code::NotFound.because("this is not a download link"))?;
    let export = engine.settled_doc::<Export>(&link.scope, &link.request_id).await?.map(|doc| doc.body);
    let lasts = |export: &Export| link.expires_at == export.link_expires_at() && engine.now() < link.expires_at;
    export.filter(lasts).ok_or_else(|| Code::LinkExpired.because("this link has expired: ask for a new one"))
}

/// What a whole download is the answer to.
#[derive(Debug, Clone)]
pub enum Answers {
    Nothing,
    Request(String),
    /// The person has helped themselves, so the request is entered with its answer.
    TheirOwnRequest(Format),
}

/// The download's own events are in the trail already.
pub(super) async fn note_download(engine: &Engine, plan: &super::Plan, answers: &Answers) -> Result<()> {
    let (scope, answer) = (&plan.caller.scope, Some(Answer { at: engine.now(), note: None }));
    match answers {
        Answers::Nothing => Ok(()),
        Answers::TheirOwnRequest(format) => {
            let id = ulid(plan.made_at).to_string();
            let asked = Export::new(&id, &plan.caller, &plan.subject_ref, *format, plan.made_at);
            let export = Export { generation: plan.generation.clone(), answer, ..asked };
            engine.write(&writes(engine, Doc::new(scope, &id, export), None)).await.map(drop)
        }
        Answers::Request(id) => loop {
            let request = engine.settled_doc::<Export>(scope, id).await?;
            let Some(mut request) = request.filter(|request| request.body.answer.is_none()) else { return Ok(()) };
            let before = request.body.entry();
            request.body.answer.clone_from(&answer);
            if engine.write(&writes(engine, request, Some(&before))).await? {
                return Ok(());
            }
        },
    }
}
