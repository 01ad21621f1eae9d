//! Data requests of both kinds, as the API and the console make and show them. The modules here carry them out, and prove it.

pub mod data_map;
pub mod erasure;
pub mod evidence;
pub mod export;
pub mod lists;
pub mod mail;
pub mod notices;
pub mod register;
pub mod restore;

use std::{collections::BTreeSet, time::Duration};

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use self::erasure::{AttestedTarget, IdempotencyKey, NewRequest, RequestView, TargetDecisions};
use crate::{
    engine::{Engine, store::Page},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        name_of,
        page::{Listing, Paging},
        period::Period,
        person::{identifier::Identifier, subject::Profile},
        request::{
            Mode, Phase, Reason, RequestKind,
            erasure::{Erasure, Options, Warning},
            export::Export,
            extent,
            register::{Entry, Extension, Filter},
        },
        time::{Millis, flexible},
        words::{
            register::access_is_open,
            status::{ASKED_BEFORE, Since, unknown_target},
        },
    },
    people::elsewhere,
};

/// How long a caller waits for a small request to be done, before being given it as it stands.
pub const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeleteRequest {
    pub subject_identifier: Identifier,
    pub mode: Option<Mode>,
    pub reason: Option<Reason>,
    /// Erase only what is held for these purposes, and leave the person signed up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 100)]
    pub purposes: Option<Vec<String>>,
    /// Without this, the request is a preview.
    #[serde(default)]
    pub confirm_deletion: bool,
    /// The subject is hidden at once, and the request can be cancelled for this long.
    #[schema(value_type = Option<String>, example = "7d")]
    pub grace_period: Option<Period>,
    /// A ticket number, of up to 100 characters. It is stored in the clear.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
    /// When the person asked. RFC 3339 text is taken too, and so is a date.
    #[serde(default, deserialize_with = "flexible")]
    #[schema(value_type = Option<i64>)]
    pub received_at: Option<Millis>,
    /// Certify that nothing is held, instead of stalling, if the subject is not found.
    #[serde(default)]
    pub allow_missing: bool,
    pub notification_email: Option<String>,
    /// Extends the deadline by two months.
    pub extension_reason: Option<String>,
    /// The same key, identifier and mode give the same request again. In any mode, the same key and identifier never
    /// erase someone who has come since.
    pub idempotency_key: Option<String>,
    /// Targets to give up on. The outcome is then `Partial`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub waive_targets: Vec<String>,
    /// Targets to erase despite the doubts that there are now. It never overrides a hold.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub confirm_targets: Vec<String>,
    /// Targets in which a person has erased the subject by hand.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attest_targets: Vec<AttestedTarget>,
}

impl DeleteRequest {
    pub fn preview_of(subject_identifier: Identifier) -> Self {
        Self {
            subject_identifier,
            mode: None,
            reason: None,
            purposes: None,
            confirm_deletion: false,
            grace_period: None,
            reference: None,
            received_at: None,
            allow_missing: false,
            notification_email: None,
            extension_reason: None,
            idempotency_key: None,
            waive_targets: vec![],
            confirm_targets: vec![],
            attest_targets: vec![],
        }
    }
}

/// With a misspelt waiver, a new request would erase the very target that was to be left alone.
async fn check_waivers(engine: &Engine, scope: &str, names: &[String]) -> Result<()> {
    let rules = engine.rules(scope).await?;
    let unknown = names.iter().find(|name| !rules.targets.contains_key(*name));
    unknown.map_or(Ok(()), |name| Err(Error::invalid(unknown_target(name))))
}

pub async fn erase(engine: &Engine, caller: &Caller, request: DeleteRequest) -> Result<RequestView> {
    erase_by_more_names(engine, caller, request, Profile::default(), None).await
}

/// `also` are names that are known to be the same person's.
pub async fn erase_by_more_names(
    engine: &Engine,
    caller: &Caller,
    request: DeleteRequest,
    also: Profile,
    warning: Option<Warning>,
) -> Result<RequestView> {
    let name = &request.subject_identifier;
    let extension_reason = request.extension_reason.unwrap_or_default();
    erasure::check_extension_reason(&extension_reason)?;
    let options = Options {
        mode: engine.settings.mode(request.mode)?,
        reason: request.reason.unwrap_or_default(),
        received_at: request.received_at.unwrap_or_else(|| engine.now()),
        grace: request.grace_period,
        allow_missing: request.allow_missing,
        preview: !request.confirm_deletion,
        purposes: extent::checked_purposes(request.purposes.as_deref())?,
        inactivity: None,
    };
    let targets = TargetDecisions {
        waive: request.waive_targets,
        confirm: request.confirm_targets,
        attest: request.attest_targets,
    };
    let mut named = elsewhere::resolve_for(engine, caller, name, &targets.waive).await?;
    named.names.merge(also);
    let mut new = NewRequest::new(engine, named.whom, options.mode);
    if let Some(key) = &request.idempotency_key {
        let key = IdempotencyKey::new(engine, &caller.scope, key, name)?.only_for(&options.purposes);
        new.id = key.request_id(&options).await?;
        new.batch = Some(key.batch());
        new.first_asked_at = key.first_asked_at(&new.whom).await?;
    }
    if new.first_asked_at.is_none() {
        check_waivers(engine, &caller.scope, &targets.waive).await?;
    }
    let new = NewRequest {
        given: named.names,
        options,
        reference: request.reference,
        extension_reason,
        targets,
        notification_email: request.notification_email,
        warning,
        ..new
    };
    let is_repeated = new.first_asked_at.is_some();
    let mut view = shown(engine, erasure::start(engine, caller, new).await?).await?;
    if is_repeated {
        view.asked_before = true;
        view.warn(ASKED_BEFORE);
    }
    Ok(view)
}

/// A preview is of no use without its counts, so it is waited for. An erasure is acknowledged at once.
pub async fn shown(engine: &Engine, erasure: Erasure) -> Result<RequestView> {
    let erasure = if erasure.options.preview {
        erasure::work_on(engine, &erasure.caller.scope, &erasure.id, PATIENCE).await?
    } else {
        erasure
    };
    view(engine, &erasure).await
}

pub async fn view(engine: &Engine, erasure: &Erasure) -> Result<RequestView> {
    let mut view = RequestView::load(engine, erasure).await?;
    if spoils_a_copy(engine, erasure).await? {
        view.warn(access_is_open(erasure));
    }
    Ok(view)
}

/// Whether the erasure destroys what an open access request has yet to give. Every door warns of that.
pub async fn spoils_a_copy(engine: &Engine, erasure: &Erasure) -> Result<bool> {
    if erasure.is_cancelled() {
        return Ok(false);
    }
    let access = register::people::access_requests(engine, &erasure.caller.scope, &erasure.subject_ref).await?;
    let came_first = |entry: &Entry| erasure.state().may_be_cancelled() || entry.received_at <= erasure.starts_at;
    Ok(access.iter().any(|entry| entry.awaits_its_download() && came_first(entry)))
}

/// A person's own erasure. Asking again once it is done gives the last one.
pub async fn erase_self(engine: &Engine, caller: &Caller, subject_id: &str) -> Result<Erasure> {
    match erasure::erase_now(engine, caller, subject_id, None).await {
        Err(error) if error.code == Code::SubjectNotFound => {
            let earlier =
                erasure::of_subject(engine, &caller.scope, &engine.keys.subject_ref(&caller.scope, subject_id)).await?;
            earlier
                .into_iter()
                .rfind(|erasure| erasure.is_whole() && erasure.closed_at.is_some() && erasure.found_someone())
                .ok_or(error)
        }
        started => erasure::work_on(engine, &caller.scope, &started?.id, PATIENCE).await,
    }
}

pub enum Found {
    Erasure(Box<Erasure>),
    Export(Box<Export>),
}

impl Found {
    pub fn entry(&self) -> Entry {
        match self {
            Self::Erasure(erasure) => erasure.entry(),
            Self::Export(export) => export.entry(),
        }
    }

    pub fn extension(&self) -> Option<&Extension> {
        match self {
            Self::Erasure(erasure) => erasure.extension.as_ref(),
            Self::Export(export) => export.extension.as_ref(),
        }
    }

    /// Those of an erasure that is not of the whole person.
    pub fn purposes(&self) -> BTreeSet<String> {
        match self {
            Self::Erasure(erasure) => erasure.options.purposes.clone(),
            Self::Export(_) => BTreeSet::new(),
        }
    }

    pub fn created_at(&self) -> Millis {
        match self {
            Self::Erasure(erasure) => erasure.created_at,
            Self::Export(export) => export.created_at,
        }
    }
}

/// Someone who may see requests: erasures with the permission `erase`, and access requests with `export`.
pub struct Viewer {
    /// The first of the two that they are.
    pub caller: Caller,
    pub sees_erasures: bool,
    pub exporter: Option<Caller>,
    /// What a download link starts with.
    pub origin: String,
}

impl Viewer {
    pub fn sees(&self, kind: RequestKind) -> bool {
        match kind {
            RequestKind::Delete => self.sees_erasures,
            RequestKind::Export => self.exporter.is_some(),
        }
    }

    /// The filter, for no other kind than they may see.
    pub fn narrow(&self, filter: Filter) -> Result<Filter> {
        let seen =
            Vec::from_iter([RequestKind::Delete, RequestKind::Export].into_iter().filter(|kind| self.sees(*kind)));
        match (filter.kind, seen.as_slice()) {
            (Some(kind), _) if !self.sees(kind) => {
                Err(Code::Forbidden.because("this credential may not see that type of request"))
            }
            (None, [only]) => Ok(Filter { kind: Some(*only), ..filter }),
            _ => Ok(filter),
        }
    }

    /// Those that they may see.
    pub fn views(&self, engine: &Engine, all: &[Found]) -> Vec<RequestView> {
        let view = |found: &Found| match found {
            Found::Erasure(erasure) => {
                self.sees_erasures.then(|| RequestView::of_erasure(erasure, Since::StillErased, engine.now()))
            }
            Found::Export(export) => {
                self.exporter.as_ref().map(|caller| export_view(engine, caller, export, &self.origin))
            }
        };
        all.iter().filter_map(view).collect()
    }
}

pub async fn find(engine: &Engine, scope: &str, id: &str) -> Result<Found> {
    if id.is_empty() || id.len() > 64 {
        return Err(erasure::no_request());
    }
    if let Some(erasure) = erasure::find(engine, scope, id).await? {
        return Ok(Found::Erasure(erasure.into()));
    }
    engine
        .settled_doc::<Export>(scope, id)
        .await?
        .map(|doc| Found::Export(doc.body.into()))
        .ok_or_else(erasure::no_request)
}

/// Erasures and then exports, each in order of id.
pub async fn list(engine: &Engine, viewer: &Viewer, paging: &Paging) -> Result<Listing<RequestView>> {
    let scope = viewer.caller.scope.as_str();
    let (name, limit) = (["requests", scope], paging.limit()?);
    let (kind, mut after): (RequestKind, Option<String>) =
        engine.open_cursor(&name, paging.cursor.as_deref())?.unwrap_or_default();
    let listing = |items, next: Option<(RequestKind, Option<String>)>| Listing {
        items,
        next_cursor: next.map(|next| engine.seal_cursor(&name, &next)),
    };
    let mut items = Vec::new();
    if kind == RequestKind::Delete && viewer.sees_erasures {
        let Page { items: docs, next } =
            engine.store.docs_after::<Erasure>(&engine.keys, scope, after.take().as_deref(), limit).await?;
        items.extend(docs.iter().map(|doc| RequestView::of_erasure(&doc.body, Since::StillErased, engine.now())));
        if next.is_some() {
            return Ok(listing(items, Some((kind, next))));
        }
    }
    let Some(caller) = &viewer.exporter else { return Ok(listing(items, None)) };
    if items.len() == limit {
        return Ok(listing(items, Some((RequestKind::Export, None))));
    }
    let page = engine.store.docs_after::<Export>(&engine.keys, scope, after.as_deref(), limit - items.len()).await?;
    items.extend(page.items.iter().map(|doc| export_view(engine, caller, &doc.body, &viewer.origin)));
    Ok(listing(items, page.next.map(|next| (RequestKind::Export, Some(next)))))
}

/// A link gives its maker's view of the data, so it is shown only to someone who may see as much.
pub fn export_view(engine: &Engine, caller: &Caller, export: &Export, origin: &str) -> RequestView {
    let as_much = match &export.caller.purposes {
        Some(purposes) => purposes.iter().all(|purpose| caller.may_use(purpose)),
        None => caller.purposes.is_none(),
    };
    export::requests::view(engine, export, as_much.then_some(origin))
}

#[cfg(test)]
pub fn erasures<'a>(
    engine: &'a Engine,
    scope: &'a str,
) -> impl futures::Stream<Item = Result<Erasure>> + Unpin + Send + 'a {
    let docs = crate::engine::store::paged(move |after: Option<String>| async move {
        engine.store.docs_after::<Erasure>(&engine.keys, scope, after.as_deref(), 500).await
    });
    docs.map_ok(|doc| doc.body)
}

/// Sets the gauges, from every request that is within its retention.
pub async fn count(engine: &Engine) -> Result<()> {
    let phases =
        [Phase::Previewed, Phase::Suppressed, Phase::Tombstoned, Phase::Retained, Phase::Completed, Phase::Cancelled];
    let (mut in_phase, mut overdue, mut stalled) = (phases.map(|_| 0), 0, 0);
    let mut erasures = std::pin::pin!(erasure::within_retention(engine));
    while let Some(erasure) = erasures.try_next().await? {
        erasure.phase().into_iter().for_each(|phase| in_phase[phase as usize] += 1);
        let is_late = erasure.entry().is_overdue(engine.now()) && erasure.state().stall().is_none();
        overdue += i64::from(is_late);
        stalled += i64::from(erasure.needs_a_person());
    }
    phases.iter().zip(in_phase).for_each(|(phase, requests)| engine.metrics().requests_in(&name_of(phase), requests));
    engine.metrics().requests_overdue.set(overdue);
    engine.metrics().requests_stalled.set(stalled);
    Ok(())
}
