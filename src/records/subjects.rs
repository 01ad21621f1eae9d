//! Creating, reading and changing a subject.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Versions, active, no_subject, op, restrictions};
use crate::{
    engine::{Engine, Tx, keys::random_id},
    model::{
        caller::Caller,
        error::{Code, Error, Result, to_json},
        evidence::action::Action,
        person::{
            identifier::{Identifier, list_or_map},
            names::{SubjectRef, check_text},
            subject::{Flags, Generation, LifeStage, Profile, Subject, UNKNOWN_RESIDENCY},
        },
    },
    people::{former, lookups, updates},
    stored,
};

#[derive(Debug, Clone, Default, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSubject {
    #[schema(example = "sub_123", min_length = 1, max_length = 512)]
    pub subject_id: String,
    /// The default is `UNKNOWN`.
    #[schema(example = "EU")]
    pub residency: Option<String>,
    pub flags: Option<Flags>,
    #[serde(default, deserialize_with = "list_or_map")]
    pub identifiers: Option<Vec<Identifier>>,
    /// Confirms that someone who was erased has come back.
    #[serde(default)]
    pub after_erasure: bool,
}

/// A field that is left out or null stays as it is. `identifiers` replaces the whole list.
#[derive(Debug, Clone, Default, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SubjectPatch {
    pub residency: Option<String>,
    pub flags: Option<Flags>,
    #[serde(default, deserialize_with = "list_or_map")]
    pub identifiers: Option<Vec<Identifier>>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Created {
    pub subject_id: String,
    pub subject_ref: SubjectRef,
    pub created_at: i64,
    pub residency: String,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct SubjectView {
    #[serde(flatten)]
    pub created: Created,
    pub flags: Flags,
    /// Empty while the subject is being erased. Null for a credential without `read`, unless it has just sent them all.
    #[schema(required)]
    pub identifiers: Option<Vec<Identifier>>,
    pub erasure_in_progress: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub erasure_requested_at: Option<i64>,
    /// For the `ETag`.
    #[serde(skip)]
    pub tag: u64,
}

/// What a call changes of a subject.
#[derive(Debug, Clone)]
pub enum Edit {
    Fields(SubjectPatch),
    /// The one identifier of this type that the subject is to have, or none.
    Identifier {
        kind: String,
        value: Option<String>,
    },
}

/// It changes with what a caller can see of the subject, and not with their records. A JSON number can hold it.
fn tag(tx: &Tx, subject: &Subject, generation: &Generation, identifiers: &[Identifier]) -> u64 {
    let is_active = generation.life == LifeStage::Active;
    let shown = to_json(&(&generation.id, is_active, &subject.residency, subject.flags, identifiers));
    u64::from_be_bytes(tx.engine.keys.mac().hash(&["subject tag", subject.subject_ref.as_str(), &shown])) >> 12
}

pub fn view(tx: &Tx) -> Result<SubjectView> {
    let subject = tx.subject.as_ref().ok_or_else(no_subject)?;
    let generation = subject.current().ok_or_else(no_subject)?;
    let Profile { subject_id, identifiers } = profile(tx, generation)?;
    let erasing = generation.life != LifeStage::Active;
    let identifiers = if erasing { vec![] } else { identifiers };
    let Subject { subject_ref, created_at, residency, flags, .. } = subject.clone();
    Ok(SubjectView {
        tag: tag(tx, subject, generation, &identifiers),
        created: Created { subject_id, subject_ref, created_at, residency },
        flags,
        identifiers: Some(identifiers),
        erasure_in_progress: erasing,
        erasure_requested_at: generation.claims.first().map(|claim| claim.requested_at),
    })
}

fn check(residency: Option<&str>, identifiers: Option<&[Identifier]>) -> Result<()> {
    residency.map_or(Ok(()), |residency| check_text("residency", residency, 63))?;
    lookups::check(identifiers.unwrap_or_default())
}

pub fn profile(tx: &Tx, generation: &Generation) -> Result<Profile> {
    tx.keys(generation).profile()?.ok_or_else(no_subject)
}

/// In whatever order and spelling.
fn has_the_same_identifiers(tx: &Tx, one: &Profile, other: &Profile) -> bool {
    let region = tx.engine.settings.phone_region;
    one.identifiers_beyond(other, region).is_empty() && other.identifiers_beyond(one, region).is_empty()
}

async fn set_profile(tx: &mut Tx, generation: &str, profile: &Profile) -> Result<()> {
    lookups::set(tx, generation, &profile.identifiers).await?;
    let key = tx.keys(tx.generation(generation).ok_or_else(no_subject)?).trail_key()?;
    tx.generation_mut(generation).ok_or_else(no_subject)?.profile = key.map(|key| key.seal_profile(profile));
    Ok(())
}

/// Also gives whether the subject is new.
pub async fn create(engine: &Engine, caller: &Caller, new: NewSubject) -> Result<(Created, bool)> {
    let op = op(engine, caller, &new.subject_id)?
        .audited(Action::CreateSubjectRequested, Action::CreateSubjectFailed)
        .alone();
    check(new.residency.as_deref(), new.identifiers.as_deref())?;
    engine.commit(op, new, |tx, new| Box::pin(create_in(tx, new))).await
}

pub async fn create_in(tx: &mut Tx, new: &NewSubject) -> Result<(Created, bool)> {
    let wanted =
        Profile { subject_id: new.subject_id.clone(), identifiers: new.identifiers.clone().unwrap_or_default() };
    let (residency, flags) = (new.residency.as_deref().unwrap_or(UNKNOWN_RESIDENCY), new.flags.unwrap_or_default());
    if let Some((subject, last)) = tx.subject.as_ref().zip(tx.generations().last()) {
        if last.life == LifeStage::Active {
            let same_details = subject.residency == residency && subject.flags == flags;
            if !same_details || !has_the_same_identifiers(tx, &profile(tx, last)?, &wanted) {
                return Err(
                    Code::SubjectConflict.because("this subject exists with other details: change it with PATCH")
                );
            }
            tx.done(Action::CreateSubjectCompleted, json!({ "created": false }))?;
            return Ok((view(tx)?.created, false));
        }
        if last.life < LifeStage::Tombstoned {
            return Err(super::being_erased(Code::ErasureInProgress));
        }
    }
    let returned = tx.state.erased || tx.subject.is_some();
    if returned && !new.after_erasure {
        return Err(
            Code::SubjectErased.because("this subject was erased: if they have come back, send after_erasure: true")
        );
    }
    let id = random_id();
    let mut generation =
        Generation { id: id.clone(), created_at: tx.now, first_seq: tx.seq(), returned, ..Generation::default() };
    generation.trail_key = Some(tx.keys(&generation).new_trail_key());
    tx.subject = Some(Subject {
        subject_ref: tx.subject_ref().clone(),
        scope: tx.scope().into(),
        version: 0,
        created_at: tx.now,
        residency: residency.into(),
        flags,
        generations: [tx.generations(), &[generation]].concat(),
    });
    set_profile(tx, &id, &wanted).await?;
    tx.watch_for_inactivity();
    if flags.blocked {
        restrictions::note(tx, String::new(), None).await?;
    }
    tx.done(Action::CreateSubjectCompleted, json!({ "created": true, "generation": id }))?;
    Ok((view(tx)?.created, true))
}

pub async fn get(engine: &Engine, caller: &Caller, subject_id: &str) -> Result<SubjectView> {
    let op = op(engine, caller, subject_id)?.audited(Action::GetSubjectRequested, Action::GetSubjectFailure);
    let read = engine.commit(op, (), |tx, ()| {
        Box::pin(async {
            let view = view(tx)?;
            tx.done(Action::GetSubjectSuccess, json!({}))?;
            Ok(view)
        })
    });
    read.await
}

pub async fn edit(
    engine: &Engine,
    caller: &Caller,
    subject_id: &str,
    edit: Edit,
    if_match: Option<Versions>,
) -> Result<SubjectView> {
    let op =
        op(engine, caller, subject_id)?.audited(Action::UpdateSubjectRequested, Action::UpdateSubjectFailed).alone();
    match &edit {
        Edit::Fields(patch) => check(patch.residency.as_deref(), patch.identifiers.as_deref())?,
        Edit::Identifier { kind, value: Some(value) } => lookups::check(&[Identifier::new(kind, value)])?,
        Edit::Identifier { kind, value: None } => {
            let nameless = Identifier::new(kind, "");
            nameless.check_kind()?;
            if !nameless.is_proper() {
                return Err(Error::invalid("subject_id and subject_ref are always known, and cannot be removed"));
            }
        }
    }
    let edited = engine.commit(op, (edit, if_match), |tx, (edit, if_match)| Box::pin(edit_in(tx, edit, if_match)));
    let view = edited.await?;
    engine.wake_workers();
    Ok(view)
}

async fn edit_in(tx: &mut Tx, edit: &Edit, if_match: &Option<Versions>) -> Result<SubjectView> {
    active(tx, Code::ErasureInProgress)?;
    let SubjectView { tag, identifiers, .. } = view(tx)?;
    if if_match.as_ref().is_some_and(|tags| !tags.include(Some(tag))) {
        return Err(Code::VersionMismatch.because("the subject has changed since it had this ETag: read it again"));
    }
    match edit {
        Edit::Fields(patch) => patch_in(tx, patch).await,
        Edit::Identifier { kind, value } => {
            let mut identifiers = identifiers.unwrap_or_default();
            // It keeps its place, so that the same call again leaves the same ETag.
            let place = identifiers.iter().position(|old| old.kind == *kind).unwrap_or(identifiers.len());
            identifiers.retain(|old| old.kind != *kind);
            identifiers.splice(place..place, value.iter().map(|value| Identifier::new(kind, value)));
            lookups::check(&identifiers)?;
            patch_in(tx, &SubjectPatch { identifiers: Some(identifiers), ..SubjectPatch::default() }).await
        }
    }
}

pub async fn change_identifiers(tx: &mut Tx, generation: &Generation, identifiers: Vec<Identifier>) -> Result<()> {
    let (old, region) = (profile(tx, generation)?, tx.engine.settings.phone_region);
    let new = Profile { subject_id: old.subject_id.clone(), identifiers };
    set_profile(tx, &generation.id, &new).await?;
    if !new.identifiers_beyond(&old, region).is_empty() {
        tx.generation_mut(&generation.id).ok_or_else(no_subject)?.identifier_added_at = tx.now;
    }
    let given_up = old.identifiers_beyond(&new, region);
    let mut types = stored::types_given_up(generation, &old);
    types.extend(given_up.iter().map(|identifier| identifier.kind.clone()));
    tx.generation_mut(&generation.id).ok_or_else(no_subject)?.types_given_up = Some(types);
    former::note(tx, &generation.id, &given_up).await?;
    updates::queue(tx, generation, &old, &new).await
}

async fn patch_in(tx: &mut Tx, patch: &SubjectPatch) -> Result<SubjectView> {
    let generation = active(tx, Code::ErasureInProgress)?.clone();
    if let Some(identifiers) = patch.identifiers.clone() {
        change_identifiers(tx, &generation, identifiers).await?;
    }
    let subject = tx.subject.as_mut().ok_or_else(no_subject)?;
    subject.residency = patch.residency.clone().unwrap_or_else(|| subject.residency.clone());
    if tx.is_blocked() && patch.flags.is_some_and(|flags| !flags.blocked) {
        restrictions::check_is_not_staffs(tx).await?;
    }
    if let Some(Flags { blocked }) = patch.flags
        && restrictions::set_blocked(tx, blocked)?
        && blocked
    {
        restrictions::note(tx, String::new(), None).await?;
    }
    let fields = [
        ("residency", patch.residency.is_some()),
        ("flags", patch.flags.is_some()),
        ("identifiers", patch.identifiers.is_some()),
    ];
    let fields: Vec<&str> = fields.into_iter().filter_map(|(name, given)| given.then_some(name)).collect();
    tx.done(Action::UpdateSubjectCompleted, json!({ "fields": fields, "blocked": tx.is_blocked() }))?;
    view(tx)
}
