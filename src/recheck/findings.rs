//! The controller's rechecks, and what they have found.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::{Erased, Look, look};
use crate::{
    engine::Engine,
    erasure,
    identity::site::Site,
    model::{
        erasure::Erasure,
        error::Result,
        time::{HOUR, MINUTE, Millis},
    },
    store::{
        Page,
        control::{Doc, Document},
        paged,
    },
};

/// However long the interval, a target is looked at again so soon while it has findings, and after a failure.
const AFTER_FINDINGS: Millis = HOUR;
const AFTER_A_FAILURE: Millis = 5 * MINUTE;
const MOST_FOLLOWED: usize = 50;

/// The last recheck of one target. It is named after that.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Recheck {
    pub tried_at: Millis,
    /// When one last came to its end, and for how many people it looked.
    pub looked: Option<(Millis, u64)>,
    pub people_back: u64,
    /// Why the last one failed. The findings are then those of the one before.
    pub trouble: Option<String>,
    pub is_wanted: bool,
    /// Requests that were made for findings. When one ends, there is another recheck.
    follow_ups: BTreeSet<String>,
}

impl Document for Recheck {
    const KIND: &'static str = "recheck";
}

/// It is named after its target and its request.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub target: String,
    /// The erasure that these rows have outlived.
    pub request: String,
    pub rows: BTreeMap<String, u64>,
    pub may_be_another: bool,
    pub found_at: Millis,
    /// The request that was made for it.
    pub follow_up: Option<String>,
}

impl Document for Finding {
    const KIND: &'static str = "finding";
}

fn name(target: &str, request: &str) -> String {
    format!("{target}#{request}")
}

/// By target.
pub async fn rechecks(engine: &Engine, scope: &str) -> Result<BTreeMap<String, Recheck>> {
    let docs = engine.store.all_docs::<Recheck>(&engine.keys, scope).await?;
    Ok(docs.into_iter().map(|doc| (doc.key.name().to_owned(), doc.body)).collect())
}

pub async fn page(
    engine: &Engine,
    scope: &str,
    after: Option<&str>,
    limit: usize,
) -> Result<Page<Doc<Finding>, String>> {
    engine.store.docs_after(&engine.keys, scope, after, limit).await
}

pub(super) async fn find(engine: &Engine, scope: &str, target: &str, request: &str) -> Result<Option<Doc<Finding>>> {
    engine.doc(scope, &name(target, request)).await
}

async fn update(engine: &Engine, scope: &str, target: &str, change: impl Fn(&mut Recheck)) -> Result<()> {
    loop {
        let mut doc = engine.doc(scope, target).await?.unwrap_or_else(|| Doc::new(scope, target, Recheck::default()));
        change(&mut doc.body);
        if engine.save(&doc).await? {
            return Ok(());
        }
    }
}

/// Has the controller look at these targets at its next sweep.
pub async fn ask_for(engine: &Engine, scope: &str, targets: &[&str]) -> Result<()> {
    for target in targets {
        update(engine, scope, target, |recheck| recheck.is_wanted = true).await?;
    }
    engine.routine_is_wanted.notify_one();
    Ok(())
}

pub(super) async fn note_follow_up(engine: &Engine, scope: &str, finding: &Finding, follow_up: &str) -> Result<()> {
    while let Some(mut doc) = find(engine, scope, &finding.target, &finding.request).await? {
        doc.body.follow_up = Some(follow_up.into());
        if engine.save(&doc).await? {
            break;
        }
    }
    let follow = |recheck: &mut Recheck| {
        recheck.follow_ups.extend((recheck.follow_ups.len() < MOST_FOLLOWED).then(|| follow_up.to_owned()));
    };
    update(engine, scope, &finding.target, follow).await
}

/// The follow-ups that have nothing more to do in the target.
async fn ended(engine: &Engine, scope: &str, target: &str, recheck: &Recheck) -> Result<BTreeSet<String>> {
    let mut ended = BTreeSet::new();
    for id in &recheck.follow_ups {
        let request = erasure::find(engine, scope, id).await?;
        let is_done = |request: Erasure| {
            let is_settled = request.targets.iter().any(|outcome| outcome.name == target && !outcome.is_unsettled());
            request.is_finished() || request.evidence.is_some() || request.has_begun() && is_settled
        };
        ended.extend(request.is_none_or(is_done).then(|| id.clone()));
    }
    Ok(ended)
}

impl Recheck {
    fn is_due(&self, interval: Option<Millis>, now: Millis) -> bool {
        let sooner = [(self.trouble.is_some(), AFTER_A_FAILURE), (self.people_back > 0, AFTER_FINDINGS)];
        let wait =
            interval.into_iter().chain(sooner.into_iter().filter(|(applies, _)| *applies).map(|(_, wait)| wait)).min();
        self.is_wanted || interval.is_some() && wait.is_some_and(|wait| !(0..wait).contains(&(now - self.tried_at)))
    }
}

/// Rechecks each of the scope's databases that is due.
pub async fn keep_up(engine: &Engine, scope: &str) -> Result<()> {
    engine.check_running()?;
    let (rules, mut known, mut erased) = (engine.rules(scope).await?, rechecks(engine, scope).await?, None);
    for target in Vec::from_iter(rules.targets.values().filter(|target| target.has_tables())) {
        let before = known.remove(&target.name).unwrap_or_default();
        let ended = ended(engine, scope, &target.name, &before).await?;
        if ended.is_empty() && !before.is_due(engine.settings.recheck_interval, engine.now()) {
            continue;
        }
        let erased = match &erased {
            Some(erased) => erased,
            None => &*erased.insert(Erased::in_scope(engine, scope).await?),
        };
        let (began_at, looked) = (engine.now(), look(Site { engine, scope, target, rules: &rules }, erased).await);
        if let Ok(look) = &looked {
            store(engine, scope, &target.name, look).await?;
        }
        let people_back = looked.as_ref().map_or(before.people_back, |look| look.people.len() as u64);
        let now_looked = looked.as_ref().map_or(before.looked, |look| Some((began_at, look.people_sought)));
        let note = |recheck: &mut Recheck| {
            recheck.tried_at = began_at;
            recheck.looked = now_looked;
            recheck.people_back = people_back;
            recheck.trouble = looked.as_ref().err().map(|error| error.message.clone());
            recheck.is_wanted &= !before.is_wanted;
            recheck.follow_ups.retain(|id| !ended.contains(id));
        };
        update(engine, scope, &target.name, note).await?;
        let sought_anyone = |looked: Option<(Millis, u64)>| looked.is_some_and(|(_, people)| people > 0);
        if (people_back, looked.is_err(), sought_anyone(now_looked))
            != (before.people_back, before.trouble.is_some(), sought_anyone(before.looked))
        {
            engine.note_news();
        }
        if people_back > before.people_back {
            tracing::warn!(scope, target = target.name, people = people_back, "people who were erased are back");
        }
    }
    for removed in known.keys() {
        store(engine, scope, removed, &Look::default()).await?;
        engine.write(&[Doc::new(scope, removed, Recheck::default()).key.delete()]).await?;
    }
    Ok(())
}

/// Makes the target's findings those of this look. One that is still there keeps its time and its follow-up.
async fn store(engine: &Engine, scope: &str, target: &str, look: &Look) -> Result<()> {
    let mut stored = paged(|after: Option<String>| async move { page(engine, scope, after.as_deref(), 500).await });
    let mut new = BTreeSet::from_iter(look.people.keys());
    while let Some(mut doc) = stored.try_next().await? {
        if doc.body.target != target {
            continue;
        }
        new.remove(&doc.body.request);
        match look.people.get(&doc.body.request) {
            Some(back) if back.rows == doc.body.rows && back.may_be_another == doc.body.may_be_another => {}
            Some(back) => {
                (doc.body.rows, doc.body.may_be_another) = (back.rows.clone(), back.may_be_another);
                engine.save(&doc).await?;
            }
            None => {
                engine.write(&[doc.key.delete()]).await?;
            }
        }
    }
    for request in new {
        let (rows, may_be_another) = (look.people[request].rows.clone(), look.people[request].may_be_another);
        let finding = Finding {
            target: target.into(),
            request: request.clone(),
            rows,
            may_be_another,
            found_at: engine.now(),
            follow_up: None,
        };
        engine.save(&Doc::new(scope, &name(target, request), finding)).await?;
    }
    Ok(())
}
