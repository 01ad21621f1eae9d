//! A cluster in memory, and a controller that follows it with the product's own reconciler.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use serde_json::Value;
use tokio::time::sleep;

use crate::{
    audit::ledger::Ledger,
    doors::operator::{Object, Reconciler, Source, Timing, resources::Kind},
    engine::{Following, lock},
    model::{error::Result, time::Millis},
    requests::restore,
    tests::{
        simulation::{rest, work},
        world::{Replica, SCOPE, World},
    },
};

pub const SETTLE_TIME: Duration = Duration::from_secs(10);

pub type Name = (Kind, String);

pub struct Cluster {
    identity: u64,
    objects: Mutex<BTreeMap<Name, Object>>,
}

impl Cluster {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { identity: fastrand::u64(..), objects: Mutex::default() })
    }

    pub fn apply(&self, (kind, name): &Name, spec: &Value, now: Millis) {
        let new = Object {
            kind: *kind,
            scope: SCOPE.into(),
            name: name.clone(),
            generation: 0,
            created_at: now,
            annotations: BTreeMap::new(),
            spec: Value::Null,
            status: Value::Null,
        };
        let mut objects = lock(&self.objects);
        let object = objects.entry((*kind, name.clone())).or_insert(new);
        object.generation += i64::from(object.spec != *spec);
        object.spec = spec.clone();
    }

    pub fn has(&self, name: &Name) -> bool {
        lock(&self.objects).contains_key(name)
    }

    pub fn delete(&self, name: &Name) {
        lock(&self.objects).remove(name);
    }
}

#[async_trait]
impl Source for Cluster {
    async fn list(&self, kind: Kind, _: &str) -> Result<Vec<Object>> {
        Ok(lock(&self.objects).values().filter(|object| object.kind == kind).cloned().collect())
    }

    async fn check(&self, _: Kind) -> Result<()> {
        Ok(())
    }

    fn identity(&self, _: Kind) -> Option<String> {
        Some(self.identity.to_string())
    }
}

pub struct Controller {
    pub replica: Replica,
    cluster: Arc<Cluster>,
    reconciler: Arc<Reconciler>,
    /// For each resource: the generation that was last reconciled, and when it is due again.
    looked: Mutex<BTreeMap<Name, (i64, Millis)>>,
    _following: Following,
}

impl Controller {
    pub async fn start(world: &World, cluster: &Arc<Cluster>) -> Self {
        let replica = world.replica(0).await;
        restore::signs::note(&replica.engine).await.unwrap();
        Ledger::default().tick(&replica.engine).await.unwrap();
        let timing = Timing { start: Duration::from_secs(2), settle: SETTLE_TIME };
        let reconciler = Arc::new(Reconciler::new(replica.engine.clone(), cluster.clone(), timing));
        let _following = replica.engine.follow(reconciler.clone());
        Self { replica, cluster: cluster.clone(), reconciler, looked: Mutex::default(), _following }
    }

    async fn watch(&self) {
        let engine = &self.replica.engine;
        let is_due = |(name, object): &(&Name, &Object)| {
            lock(&self.looked).get(name).is_none_or(|(seen, due)| *seen != object.generation || *due <= engine.now())
        };
        let due = Vec::from_iter(lock(&self.cluster.objects).iter().filter(is_due).map(|(_, object)| object.clone()));
        let reconcile = async |object: Object| {
            // The workers often get to a record before the watch gets to its hold.
            rest(500).await;
            let (status, again_in) = self.reconciler.reconcile(&object).await;
            let name = (object.kind, object.name);
            if let Some((status, stored)) = status.zip(lock(&self.cluster.objects).get_mut(&name)) {
                stored.status = status;
            }
            lock(&self.looked).insert(name, (object.generation, engine.now() + again_in.as_millis() as Millis));
        };
        futures::future::join_all(due.into_iter().map(reconcile)).await;
    }

    /// Each round takes a few seconds.
    pub async fn run(&self, rounds: usize) {
        let engine = &self.replica.engine;
        for round in 0..rounds {
            let survey = async {
                if round == 0 && !engine.is_halted() {
                    rest(500).await;
                    let _ = self.reconciler.survey(SCOPE).await;
                    let _ = restore::update_files(engine).await;
                }
            };
            tokio::join!(self.watch(), work(&self.replica, 1), survey);
            let _ = Ledger::default().tick(engine).await;
            sleep(Duration::from_secs(3)).await;
        }
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.replica.kill();
    }
}
