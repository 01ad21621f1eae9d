//! What the unfinished requests of earlier releases need beside them before they go on. It is done once for a store.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{release_1, release_2};
use crate::{
    engine::{
        Engine,
        store::{
            Write,
            control::{Doc, Document},
            journals::{self, journal_name, memo_name},
            subjects::{destroy_secret, keep_secret},
        },
    },
    model::{
        error::{Error, Result},
        person::subject::{LifeStage, Profile},
        request::erasure::Erasure,
        target::{journal::Journal, target_state::TargetErasure},
        time::NEVER,
    },
    people::markers,
};

const NAME: &str = "0.3";

#[derive(Serialize, Deserialize)]
struct Upgraded {}

impl Document for Upgraded {
    const KIND: &'static str = "upgraded";
}

/// A request, with what its stored form says of its origin.
#[derive(Serialize, Deserialize)]
struct Origin {
    erasure: Erasure,
    is_of_release_1: bool,
}

impl Document for Origin {
    const KIND: &'static str = Erasure::KIND;

    fn from_json(json: &str) -> Option<Self> {
        let is_of_release_1 = serde_json::from_str::<release_1::Request>(json).is_ok()
            || serde_json::from_str::<release_2::Request>(json).is_ok_and(|request| request.made_by_release_1);
        Some(Self { erasure: Erasure::from_json(json)?, is_of_release_1 })
    }
}

/// Release 2 noted in a request's job which targets it had told to erase, and had no count from.
#[derive(Serialize, Deserialize)]
struct Job {
    #[serde(default)]
    told_to_erase: BTreeSet<String>,
}

impl Document for Job {
    const KIND: &'static str = "outreach";
}

/// No target may be called before this has ended. It can be cut short.
pub async fn upgrade(engine: &Engine) -> Result<()> {
    if engine.doc::<Upgraded>("all", NAME).await?.is_some() {
        return Ok(());
    }
    let (mut from, mut has_requests) = (None, false);
    loop {
        let page = engine.store.due::<Origin>(NEVER, from).await?;
        has_requests |= !page.items.is_empty();
        for keys in page.items.chunks(100) {
            for origin in engine.store.docs::<Origin>(&engine.keys, keys).await?.into_iter().flatten() {
                match upgrade_request(engine, &origin.body).await {
                    Err(error) if !error.is_transient() => {
                        tracing::warn!(request = origin.key.name(), %error, "cannot upgrade a request");
                    }
                    result => result?,
                }
            }
        }
        from = page.next;
        if from.is_none() {
            break;
        }
    }
    // A store with no request is as quickly looked at again.
    if has_requests {
        engine.write(&[Doc::new("all", NAME, Upgraded {}).overwrite(&engine.keys)]).await?;
    }
    Ok(())
}

async fn write(engine: &Engine, writes: &[Write]) -> Result<()> {
    if engine.write(writes).await? { Ok(()) } else { Err(Error::unavailable("a row was written at the same time")) }
}

async fn upgrade_request(engine: &Engine, origin: &Origin) -> Result<()> {
    let Origin { erasure, is_of_release_1 } = origin;
    if !erasure.state().is_under_way() {
        return Ok(());
    }
    if *is_of_release_1 {
        leave_markers(engine, erasure).await?;
    }
    // Release 2 kept the memos of all of a request's services together.
    let all_memos = format!("memo#{}", erasure.id);
    let memos: Option<BTreeMap<String, Value>> = engine.store.secret(&engine.keys, &all_memos).await?;
    let job = engine.doc::<Job>(&erasure.caller.scope, &erasure.id).await?;
    for target in &erasure.targets {
        // Release 1 noted no call until it was answered.
        let was_told =
            *is_of_release_1 || job.as_ref().is_some_and(|job| job.body.told_to_erase.contains(&target.name));
        let memo = memos.as_ref().and_then(|memos| memos.get(&target.name));
        start_journal(engine, erasure, target, was_told, memo).await?;
    }
    if memos.is_some() {
        write(engine, &[destroy_secret(&all_memos)]).await?;
    }
    Ok(())
}

async fn start_journal(
    engine: &Engine,
    erasure: &Erasure,
    target: &TargetErasure,
    was_told: bool,
    memo: Option<&Value>,
) -> Result<()> {
    let (scope, name) = (&erasure.caller.scope, journal_name(&erasure.id, &target.name));
    if !target.is_unsettled() {
        // Release 2 kept a database's until all targets were settled.
        let has_one = !target.counts().tables.is_empty();
        return if has_one {
            write(engine, &journals::destroy(scope, &erasure.id, &target.name)).await
        } else {
            Ok(())
        };
    }
    let items_at_stake = match memo {
        // A service with a memo counts by that.
        Some(_) => Some(0),
        None if was_told && target.counts().tables.is_empty() => target.counts().found,
        None => None,
    };
    if items_at_stake.is_none() || engine.doc::<Journal>(scope, &name).await?.is_some() {
        return Ok(());
    }
    let mut writes = vec![Doc::new(scope, &name, Journal { items_at_stake, ..Journal::default() }).put(&engine.keys)];
    writes.extend(memo.map(|memo| keep_secret(&engine.keys, &memo_name(&erasure.id, &target.name), memo)));
    write(engine, &writes).await
}

/// Release 1 left none. They are made from each sealed profile that it still had.
async fn leave_markers(engine: &Engine, erasure: &Erasure) -> Result<()> {
    let (scope, subject_ref) = (&erasure.caller.scope, &erasure.subject_ref);
    let subject = engine.store.settled_subject(subject_ref).await?;
    let newest = subject.as_ref().and_then(|subject| subject.generation(erasure.generations.last()?));
    // A life that has not come this far gets its markers when it does.
    let Some(generation) = newest.filter(|generation| generation.life >= LifeStage::Tombstoned) else { return Ok(()) };
    let profile: Profile = match engine.keys.of(scope, subject_ref, generation).profile()? {
        Some(profile) => profile,
        None => engine.store.secret(&engine.keys, &format!("profile#{}", erasure.id)).await?.unwrap_or_default(),
    };
    let writes =
        markers::missing(engine, scope, subject_ref, generation, &profile.identifiers, erasure.starts_at).await?;
    write(engine, &writes).await
}
