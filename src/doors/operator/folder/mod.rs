//! A watched folder of manifests in place of a cluster. Each resource's status is kept in a file, and logged.

mod lines;
pub mod read;
pub mod validate;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use anyhow::Context;
use async_trait::async_trait;
use futures::{StreamExt, stream::FuturesUnordered};
use serde_json::{Value, json};
use tokio::time::{Instant, MissedTickBehavior};

use self::read::{Broken, Manifests};
use super::{Object, Reconciler, Source, Timing, resources::Kind, status};
use crate::{
    engine::{Engine, SecretSource, jobs::Aborting, keys::random_id, lock, store::outside::write_file},
    model::{
        error::{Error, Result},
        time::{Clock, Millis},
    },
};

const POLL: Duration = Duration::from_millis(250);
/// Long enough for the files of one copy or checkout to arrive, and for a file to be written whole.
pub const START_WAIT: Duration = Duration::from_secs(1);
const SURVEY_EVERY: Duration = Duration::from_secs(60);
const AT_ONCE: usize = 16;

type Name = (Kind, String, String);

struct File {
    stamp: Option<(SystemTime, u64)>,
    /// As it last was when it could be read.
    manifests: Manifests,
    broken: Option<Broken>,
}

#[derive(Default)]
struct State {
    files: BTreeMap<PathBuf, File>,
    objects: BTreeMap<Name, Object>,
    /// Resources that two documents declare differently. Neither is obeyed.
    clashes: BTreeSet<Name>,
    /// Rises whenever a file changes.
    version: u64,
    /// Nothing tells a folder from another at the same path. So it is a new source at each start, and once it has been
    /// empty or missing.
    identity: String,
    /// Why the folder itself could not be read, the last time.
    unreadable: Option<String>,
}

pub struct Folder {
    path: PathBuf,
    status_path: PathBuf,
    clock: Clock,
    state: Mutex<State>,
}

/// The last time that a resource was taken up.
struct Turn {
    object: Object,
    /// The engine's last news by then. What comes later, even while the turn runs, needs another turn.
    news_at: Millis,
    /// None while it runs.
    again_at: Option<Instant>,
}

impl Turn {
    fn needs_another(&self, object: &Object, news_at: Millis) -> bool {
        let has_changed = self.object.generation != object.generation || self.object.annotations != object.annotations;
        self.again_at.is_some_and(|at| at <= Instant::now() || has_changed || self.news_at != news_at)
    }
}

fn name_of(object: &Object) -> Name {
    (object.kind, object.scope.clone(), object.name.clone())
}

impl Folder {
    pub fn open(path: &Path, status_path: &Path, clock: Clock) -> anyhow::Result<Self> {
        let state = Mutex::new(State { identity: random_id(), ..State::default() });
        let folder = Self { path: path.into(), status_path: status_path.into(), clock, state };
        folder.refresh().with_context(|| format!("cannot read the manifests folder {}", path.display()))?;
        Ok(folder)
    }

    fn status_file(&self, (kind, scope, name): &Name) -> PathBuf {
        self.status_path
            .join(scope)
            .join(kind.resource().plural)
            .join(format!("{}.json", crate::model::text::clip(name, 240)))
    }

    fn refresh(&self) -> std::io::Result<()> {
        let mut paths = Vec::new();
        let listed = read::files(&self.path, 0, &mut paths);
        let mut state = lock(&self.state);
        state.unreadable = listed.as_ref().err().map(ToString::to_string);
        if listed.is_err() {
            state.identity = random_id();
        }
        listed?;
        let (known, paths) = (state.files.len(), BTreeSet::from_iter(paths));
        state.files.retain(|path, _| paths.contains(path));
        let mut changed = state.files.len() != known;
        for path in paths {
            let stamp = path.metadata().and_then(|metadata| Ok((metadata.modified()?, metadata.len()))).ok();
            if state.files.get(&path).is_some_and(|file| file.stamp == stamp) {
                continue;
            }
            let (old, read) = (state.files.remove(&path).map(|file| file.manifests), read::file(&path));
            if let Err(broken) = &read {
                tracing::error!("{}: {}. No rule is removed until it is mended", path.display(), broken.why);
            }
            let broken = read.as_ref().err().cloned();
            state.files.insert(path, File { stamp, manifests: read.ok().or(old).unwrap_or_default(), broken });
            changed = true;
        }
        if changed {
            self.gather(&mut state);
        }
        Ok(())
    }

    fn gather(&self, state: &mut State) {
        let (mut objects, mut clashes, now) = (BTreeMap::<Name, Object>::new(), BTreeSet::new(), self.clock.now());
        for (path, object) in
            state.files.iter().flat_map(|(path, file)| file.manifests.objects.iter().map(move |object| (path, object)))
        {
            let (name, mut object) = (name_of(object), object.clone());
            if objects.get(&name).is_some_and(|first| first.spec != object.spec) {
                tracing::error!(
                    "{}: the {:?} {} is declared twice, differently: remove one",
                    path.display(),
                    name.0,
                    name.2
                );
                clashes.insert(name);
                continue;
            }
            match state.objects.get(&name) {
                Some(old) => {
                    (object.created_at, object.status) = (old.created_at, old.status.clone());
                    object.generation = old.generation + i64::from(old.spec != object.spec);
                }
                None => {
                    let saved = std::fs::read(self.status_file(&name))
                        .ok()
                        .and_then(|bytes| serde_json::from_slice::<Value>(&bytes).ok());
                    let saved = saved.unwrap_or_default();
                    (object.created_at, object.status) =
                        (saved["createdAt"].as_i64().unwrap_or(now), saved["status"].clone());
                    object.generation = object.status["observedGeneration"].as_i64().unwrap_or(1);
                }
            }
            objects.insert(name, object);
        }
        for name in state.objects.keys().filter(|name| !objects.contains_key(*name)) {
            let _ = std::fs::remove_file(self.status_file(name));
        }
        if objects.is_empty() {
            state.identity = random_id();
        }
        (state.objects, state.clashes, state.version) = (objects, clashes, state.version + 1);
    }

    fn set_status(&self, object: &Object, status: Value) {
        if let Some((ready, stalled)) = status::news(&object.status, &status) {
            // A request's name may be its subject's, so it is told by its id once it has one.
            let name = if object.kind == Kind::ErasureRequest {
                status["requestId"].as_str().unwrap_or("(new)")
            } else {
                &object.name
            };
            let line = format!("{:?} {}/{name}: {:?}. {}", object.kind, object.scope, ready.reason, ready.message);
            if stalled { tracing::warn!("{line}") } else { tracing::info!("{line}") }
        }
        let (name, saved) = (name_of(object), json!({ "createdAt": object.created_at, "status": status }));
        let Some(()) = lock(&self.state).objects.get_mut(&name).map(|known| known.status = status) else { return };
        if let Err(error) = write_file(&self.status_file(&name), format!("{saved:#}\n").as_bytes()) {
            tracing::warn!(%error, "cannot save a status under {}", self.status_path.display());
        }
    }

    /// Stores the rules that the folder starts with, so that the first write finds its policy.
    pub async fn prime(self: &Arc<Self>, engine: &Engine) {
        let reconciler = Reconciler::new(engine.clone(), self.clone(), Timing::default());
        let rules: Vec<Object> =
            lock(&self.state).objects.values().filter(|object| object.kind <= Kind::RetentionPolicy).cloned().collect();
        for object in rules {
            reconciler.reconcile(&object).await;
        }
        let is_whole = lock(&self.state).files.values().all(|file| file.broken.is_none());
        if let Err(error) = survey(&reconciler, is_whole).await {
            tracing::warn!(%error, "cannot store the folder's rules yet");
        }
    }

    /// Runs for ever.
    pub async fn control(self: Arc<Self>, reconciler: Arc<Reconciler>) {
        let engine = reconciler.engine.clone();
        let mut turns = BTreeMap::<Name, Turn>::new();
        let (mut running, mut poll) = (FuturesUnordered::new(), tokio::time::interval(POLL));
        poll.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut version, mut survey_at) = (0, Instant::now());
        let quiet = reconciler.timing.settle.max(START_WAIT);
        loop {
            tokio::select! {
                Some((name, again_in)) = running.next() => {
                    turns.entry(name).and_modify(|turn| turn.again_at = Some(Instant::now() + again_in));
                }
                _ = poll.tick() => if let Err(error) = self.refresh() {
                    tracing::warn!(%error, "cannot read the manifests folder");
                    reconciler.distrust_lists();
                    tokio::time::sleep(Duration::from_secs(5)).await;
                    continue;
                }
            }
            let news_at = engine.news_at();
            let whole = {
                let state = lock(&self.state);
                turns.retain(|name, turn| turn.again_at.is_none() || state.objects.contains_key(name));
                let is_due = |(name, object): &(&Name, &Object)| {
                    !state.clashes.contains(name)
                        && turns.get(name).is_none_or(|turn| turn.needs_another(object, news_at))
                };
                let due: Vec<Object> = state
                    .objects
                    .iter()
                    .filter(is_due)
                    .take(AT_ONCE - running.len())
                    .map(|(_, object)| object.clone())
                    .collect();
                for object in due {
                    turns.insert(name_of(&object), Turn { object: object.clone(), news_at, again_at: None });
                    let (folder, reconciler) = (self.clone(), reconciler.clone());
                    running.push(Aborting(tokio::spawn(async move {
                        let (status, again_in) = reconciler.reconcile(&object).await;
                        status.into_iter().for_each(|status| folder.set_status(&object, status));
                        (name_of(&object), again_in)
                    })));
                }
                if std::mem::replace(&mut version, state.version) != state.version {
                    reconciler.distrust_lists();
                    survey_at = Instant::now() + quiet;
                }
                state.files.values().all(|file| file.broken.is_none())
            };
            if Instant::now() >= survey_at && !engine.is_halted() {
                let surveyed = survey(&reconciler, whole).await;
                survey_at = Instant::now() + if surveyed.is_ok() { SURVEY_EVERY } else { quiet };
            }
        }
    }
}

/// A policy in a file that cannot be read, or is half written, has not been removed. So only a whole folder prunes.
async fn survey(reconciler: &Reconciler, is_whole: bool) -> Result<()> {
    for scope in reconciler.engine.scopes().await? {
        reconciler.sync(&scope).await?;
        if is_whole {
            reconciler.prune(&scope).await?;
        }
    }
    Ok(())
}

#[async_trait]
impl Source for Folder {
    async fn list(&self, kind: Kind, scope: &str) -> Result<Vec<Object>> {
        let state = lock(&self.state);
        if let Some(why) = &state.unreadable {
            return Err(Error::unavailable(format!("cannot read the manifests folder: {why}")));
        }
        if kind == Kind::LegalHold {
            let broken =
                state.files.iter().find(|(_, file)| file.broken.as_ref().is_some_and(|broken| broken.blocks_erasure));
            if let Some((path, _)) = broken {
                return Err(Error::invalid(format!(
                    "{} cannot be read, and may hold a hold, a target or a minimum retention",
                    path.display()
                )));
            }
            if let Some((kind, _, name)) =
                state.clashes.iter().find(|(kind, clashing, _)| clashing == scope && *kind != Kind::ErasureRequest)
            {
                return Err(Error::invalid(format!("the {kind:?} {name} is declared twice")));
            }
        }
        Ok(state.objects.values().filter(|object| object.kind == kind && object.scope == scope).cloned().collect())
    }

    async fn check(&self, _: Kind) -> Result<()> {
        Ok(())
    }

    fn identity(&self, _: Kind) -> Option<String> {
        Some(lock(&self.state).identity.clone())
    }
}

#[async_trait]
impl SecretSource for Folder {
    async fn secret(&self, scope: &str, name: &str) -> Result<BTreeMap<String, String>> {
        // A replica that runs only the API does not poll.
        let _ = self.refresh();
        let secret = lock(&self.state)
            .files
            .values()
            .find_map(|file| file.manifests.secrets.get(&(scope.into(), name.into())).cloned());
        secret.ok_or_else(|| Error::unavailable(format!("the manifests folder has no Secret {name} in {scope}")))
    }
}
