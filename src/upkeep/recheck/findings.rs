//! The controller's rechecks, and what they have found.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Erased, Look, look};
use crate::{
    engine::{
        About, Engine, Op,
        store::{
            Page,
            control::{Doc, Document},
            paged,
        },
    },
    model::{
        caller::Caller,
        error::{Code, Result, to_json},
        evidence::action::Action,
        request::erasure::Erasure,
        time::{HOUR, MINUTE, Millis},
    },
    people::site::Site,
    requests::erasure,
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
    /// A keyed hash of the names by which the rows were found.
    #[serde(default)]
    names: Option<String>,
    /// Staff have said that the rows are someone else's. That holds until they are found by other names.
    #[serde(default)]
    pub is_dismissed: bool,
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

/// The rows stay as they are.
pub async fn dismiss(engine: &Engine, caller: &Caller, target: &str, request: &str) -> Result<()> {
    let op = Op::on(caller, &engine.keys.scope_ref(&caller.scope)).alone();
    let dismissed = engine.commit(op, (target.to_owned(), request.to_owned()), |tx, (target, request)| {
        Box::pin(async move {
            let finding = find(&tx.engine, tx.scope(), target, request).await?;
            let mut finding = finding.ok_or_else(|| Code::NotFound.because("there is no such finding any more"))?;
            finding.body.is_dismissed = true;
            tx.save(&finding);
            let details = json!({ "target": target, "request": request, "rows": finding.body.rows });
            tx.log(About::default(), [(Action::FindingDismissed, details)])
        })
    });
    dismissed.await?;
    ask_for(engine, &caller.scope, &[target]).await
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
        let people_back = match &looked {
            Ok(look) => store(engine, scope, &target.name, look).await?,
            Err(_) => before.people_back,
        };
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

/// Makes the target's findings those of this look, and gives how many are not dismissed. One that is still there keeps its
/// time and its follow-up.
async fn store(engine: &Engine, scope: &str, target: &str, look: &Look) -> Result<u64> {
    let mut stored = BTreeMap::new();
    let mut all = paged(|after: Option<String>| async move { page(engine, scope, after.as_deref(), 500).await });
    while let Some(doc) = all.try_next().await? {
        if doc.body.target == target {
            stored.insert(doc.body.request.clone(), doc);
        }
    }
    let mut people_back = 0;
    for (request, back) in &look.people {
        let identifiers = BTreeSet::from_iter(&back.names.identifiers);
        let names = engine.keys.pseudonym(&["finding", request, &back.names.subject_id, &to_json(&identifiers)]);
        let old = stored.remove(request);
        let known = old.as_ref().map(|old| &old.body);
        let finding = Finding {
            target: target.into(),
            request: request.clone(),
            rows: back.rows.clone(),
            may_be_another: back.may_be_another,
            found_at: known.map_or(engine.now(), |known| known.found_at),
            follow_up: known.and_then(|known| known.follow_up.clone()),
            is_dismissed: known
                .is_some_and(|known| known.is_dismissed && known.names.as_ref().is_none_or(|old| *old == names)),
            names: Some(names),
        };
        people_back += u64::from(!finding.is_dismissed);
        if known != Some(&finding) {
            let version = old.map_or(0, |old| old.version);
            engine.save(&Doc { version, ..Doc::new(scope, &name(target, request), finding) }).await?;
        }
    }
    for gone in stored.values() {
        engine.write(&[gone.key.delete()]).await?;
    }
    Ok(people_back)
}
