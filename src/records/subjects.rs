//! Creating, reading and changing a subject.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{active, lookups, no_subject, op};
use crate::{
    engine::{Engine, Tx},
    keys::random_id,
    model::{
        caller::Caller,
        error::{Code, Result},
        identifier::{Identifier, list_or_map},
        names::{SubjectRef, check_text},
        subject::{Flags, Generation, Life, Profile, Subject, UNKNOWN_RESIDENCY},
    },
    notices,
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

/// A field that is left out stays as it is. `identifiers` replaces the whole list.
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
    /// Empty while the subject is being erased.
    pub identifiers: Vec<Identifier>,
    pub erasure_in_progress: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub erasure_requested_at: Option<i64>,
}

pub fn view(tx: &Tx) -> Result<SubjectView> {
    let subject = tx.subject.as_ref().ok_or_else(no_subject)?;
    let generation = subject.current().ok_or_else(no_subject)?;
    let Profile { subject_id, identifiers } = tx.keys(generation).profile()?.ok_or_else(no_subject)?;
    let erasing = generation.life != Life::Active;
    let Subject { subject_ref, created_at, residency, flags, .. } = subject.clone();
    Ok(SubjectView {
        created: Created { subject_id, subject_ref, created_at, residency },
        flags,
        identifiers: if erasing { vec![] } else { identifiers },
        erasure_in_progress: erasing,
        erasure_requested_at: generation.claims.first().map(|claim| claim.requested_at),
    })
}

fn checked(
    engine: &Engine,
    caller: &Caller,
    residency: Option<&str>,
    identifiers: Option<&[Identifier]>,
) -> Result<BTreeSet<String>> {
    residency.map_or(Ok(()), |residency| check_text("residency", residency, 63))?;
    lookups::hashes(engine, &caller.scope, identifiers.unwrap_or_default())
}

async fn set_profile(tx: &mut Tx, generation: &str, profile: &Profile, hashes: &BTreeSet<String>) -> Result<()> {
    lookups::set(tx, generation, hashes.clone()).await?;
    let key = tx.keys(tx.generation(generation).ok_or_else(no_subject)?).trail_key()?;
    tx.generation_mut(generation).ok_or_else(no_subject)?.profile = key.map(|key| key.seal_profile(profile));
    Ok(())
}

/// Also gives whether the subject is new.
pub async fn create(engine: &Engine, caller: &Caller, new: NewSubject) -> Result<(Created, bool)> {
    let op = op(engine, caller, &new.subject_id)?.audited("CREATE_SUBJECT_REQUESTED", "CREATE_SUBJECT_FAILED").alone();
    let hashes = checked(engine, caller, new.residency.as_deref(), new.identifiers.as_deref())?;
    engine.commit(op, (new, hashes), |tx, (new, hashes)| Box::pin(create_in(tx, new, hashes))).await
}

async fn create_in(tx: &mut Tx, new: &NewSubject, hashes: &BTreeSet<String>) -> Result<(Created, bool)> {
    let (residency, flags) = (new.residency.as_deref().unwrap_or(UNKNOWN_RESIDENCY), new.flags.unwrap_or_default());
    if let Some((subject, last)) = tx.subject.as_ref().zip(tx.generations().last()) {
        if last.life == Life::Active {
            if (subject.residency.as_str(), subject.flags, &last.lookups) != (residency, flags, hashes) {
                return Err(
                    Code::SubjectConflict.because("this subject exists with other details: change it with PATCH")
                );
            }
            tx.done("CREATE_SUBJECT_COMPLETED", json!({ "created": false }))?;
            return Ok((view(tx)?.created, false));
        }
        if last.life < Life::Tombstoned {
            return Err(Code::ErasureInProgress.because("this subject is being erased"));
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
    let profile =
        Profile { subject_id: new.subject_id.clone(), identifiers: new.identifiers.clone().unwrap_or_default() };
    set_profile(tx, &id, &profile, hashes).await?;
    tx.done("CREATE_SUBJECT_COMPLETED", json!({ "created": true, "generation": id }))?;
    Ok((view(tx)?.created, true))
}

pub async fn get(engine: &Engine, caller: &Caller, subject_id: &str) -> Result<SubjectView> {
    let op = op(engine, caller, subject_id)?.audited("GET_SUBJECT_REQUESTED", "GET_SUBJECT_FAILURE");
    let read = engine.commit(op, (), |tx, ()| {
        Box::pin(async {
            let view = view(tx)?;
            tx.done("GET_SUBJECT_SUCCESS", json!({}))?;
            Ok(view)
        })
    });
    read.await
}

pub async fn patch(engine: &Engine, caller: &Caller, subject_id: &str, patch: SubjectPatch) -> Result<SubjectView> {
    let op = op(engine, caller, subject_id)?.audited("UPDATE_SUBJECT_REQUESTED", "UPDATE_SUBJECT_FAILED").alone();
    let hashes = checked(engine, caller, patch.residency.as_deref(), patch.identifiers.as_deref())?;
    let args = (subject_id.to_owned(), patch, hashes);
    let view = engine.commit(op, args, |tx, (id, patch, hashes)| Box::pin(patch_in(tx, id, patch, hashes))).await?;
    engine.wake_workers();
    Ok(view)
}

async fn patch_in(
    tx: &mut Tx,
    subject_id: &str,
    patch: &SubjectPatch,
    hashes: &BTreeSet<String>,
) -> Result<SubjectView> {
    let (generation, was_blocked) = (active(tx, Code::ErasureInProgress)?.id.clone(), tx.is_blocked());
    if let Some(identifiers) = patch.identifiers.clone() {
        set_profile(tx, &generation, &Profile { subject_id: subject_id.into(), identifiers }, hashes).await?;
    }
    let subject = tx.subject.as_mut().ok_or_else(no_subject)?;
    subject.flags = patch.flags.unwrap_or(subject.flags);
    subject.residency = patch.residency.clone().unwrap_or_else(|| subject.residency.clone());
    if tx.is_blocked() != was_blocked {
        notices::restriction_changed(tx);
    }
    let fields = [
        ("residency", patch.residency.is_some()),
        ("flags", patch.flags.is_some()),
        ("identifiers", patch.identifiers.is_some()),
    ];
    let fields: Vec<&str> = fields.into_iter().filter_map(|(name, given)| given.then_some(name)).collect();
    tx.done("UPDATE_SUBJECT_COMPLETED", json!({ "fields": fields, "blocked": tx.is_blocked() }))?;
    view(tx)
}
