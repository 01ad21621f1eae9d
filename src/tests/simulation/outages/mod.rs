//! Rules change in Git while the controller stops and starts, the cluster is rebuilt and syncs bit by bit, and keys are
//! rotated. Most runs have a restore: to one moment, to half of a transaction, or with each table from another moment.

mod cluster;
mod model;
mod restore;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use serde_json::{Value, json};
use tokio::time::sleep;

use self::{
    cluster::{Cluster, Controller, Name, SETTLE_TIME},
    model::{IDS, Model, Record},
};
use super::{any_faults, for_each_seed, pick};
use crate::{
    audit::ledger::Ledger,
    doors::operator::resources::Kind,
    engine::keys::{Key, Root},
    model::time::DAY,
    tests::{network::Faults, world::World},
};

const STEPS: usize = 14;

struct Run {
    world: World,
    model: Model,
    git: BTreeMap<Name, Value>,
    cluster: Arc<Cluster>,
    controller: Option<Controller>,
    faults: Faults,
    /// The earliest moment that a backup can be of.
    set_up_by: usize,
    forgotten: BTreeSet<&'static str>,
}

impl Run {
    async fn new() -> Self {
        let mut world = World::empty(Root::File(Key::generate()));
        world.restart().await;
        let faults = if fastrand::u8(..3) == 0 { any_faults() } else { Faults::default() };
        let (git, forgotten) = Default::default();
        let model = Model { days: 4, ..Model::default() };
        let mut run =
            Self { world, model, git, cluster: Cluster::new(), controller: None, faults, set_up_by: 0, forgotten };
        run.commit(Kind::RetentionPolicy, "news", json!({ "purpose": "NEWS", "retentionDays": 0 }));
        run.lengthen_policies();
        run.add_target("crm");
        run.catch_up().await;
        for id in &IDS[..4] {
            run.write(id).await;
        }
        run.set_up_by = restore::moment(&run.world);
        run
    }

    /// Git changes, and the cluster has the change at once.
    fn commit(&mut self, kind: Kind, name: &str, spec: Value) {
        self.cluster.apply(&(kind, name.into()), &spec, self.world.now());
        self.git.insert((kind, name.into()), spec);
    }

    /// Applies up to this many of the resources that the cluster lacks, in Flux's order of kinds.
    fn sync(&self, most: usize) {
        let mut missing = Vec::from_iter(self.git.iter().filter(|(name, _)| !self.cluster.has(name)));
        missing.sort_by_key(|((kind, _), _)| format!("{kind:?}"));
        missing.into_iter().take(most).for_each(|(name, spec)| self.cluster.apply(name, spec, self.world.now()));
    }

    /// Efface cannot know of a rule that no controller has ever seen, so this comes before any is taken away.
    async fn catch_up(&mut self) {
        self.start_controller().await;
        self.controller.as_ref().unwrap().run(2).await;
        self.model.check(&self.world);
    }

    async fn start_controller(&mut self) {
        if self.controller.is_none() {
            self.controller = Some(Controller::start(&self.world, &self.cluster).await);
        }
    }

    fn lose_the_cluster(&mut self) {
        (self.controller, self.cluster) = (None, Cluster::new());
    }

    fn pass_time(&mut self) {
        self.world.pass(pick(&[DAY, 3 * DAY, 7 * DAY]));
        self.model.expire(self.world.now());
    }

    fn lengthen_policies(&mut self) {
        self.model.days += 5;
        let days = self.model.days;
        self.commit(Kind::RetentionPolicy, "orders", json!({ "purpose": "ORDERS", "retentionDays": days }));
        let sessions = json!({ "purpose": "SESSIONS", "retentionDays": 0, "expireAfter": format!("{days}d") });
        self.commit(Kind::RetentionPolicy, "sessions", sessions);
    }

    fn add_target(&mut self, name: &'static str) {
        if self.model.targets.insert(name) {
            IDS.into_iter().for_each(|id| _ = self.world.services.add_row(name, Some(id), None));
        }
        let webhook = json!({ "url": "http://127.0.0.1/", "secretRef": { "name": "keys" } });
        self.commit(Kind::DataTarget, name, json!({ "webhook": webhook }));
    }

    fn hold(&mut self, id: &'static str, released: bool) {
        _ = if released { self.model.held.remove(id) } else { self.model.held.insert(id) };
        self.commit(Kind::LegalHold, id, json!({ "subjectId": id, "released": released }));
    }

    async fn write(&mut self, owner: &'static str) {
        if self.model.people.insert(owner) {
            let identifiers = json!({ "email": format!("{owner}@example.com") });
            self.world.ok("POST /subjects", json!({ "subject_id": owner, "identifiers": identifiers })).await;
        }
        for _ in 0..2 {
            let (key, purpose) =
                (format!("record-{}", self.model.records.len()), pick(&["NEWS", "ORDERS", "SESSIONS"]));
            let written_at = self.world.now();
            self.world.put(owner, &key, purpose).await;
            let mut record =
                Record { owner, key, purpose, written_at, deleted_at: None, has_expired: false, is_stored: true };
            if fastrand::u8(..3) == 0 {
                record.deleted_at = Some(written_at);
                self.world.ok(&format!("DELETE /subjects/{owner}/records/{}", record.key), json!({})).await;
            }
            self.model.records.push(record);
        }
    }

    fn note_erasure(&mut self, id: &'static str) {
        self.model.erased.insert(id, (self.world.now(), self.model.targets.clone()));
    }

    /// One sync brings a request, and its hold long after it, though never more than the settle time after the last change.
    async fn sync_slowly(&mut self, id: &'static str) {
        self.start_controller().await;
        self.note_erasure(id);
        self.commit(Kind::ErasureRequest, id, json!({ "subjectId": id }));
        let controller = self.controller.take().unwrap();
        let sync = async {
            sleep(SETTLE_TIME / 2).await;
            self.lengthen_policies();
            sleep(SETTLE_TIME / 2).await;
            self.hold(id, false);
        };
        tokio::join!(controller.run(6), sync);
        self.controller = Some(controller);
        self.model.check(&self.world);
    }

    async fn rotate(&mut self) {
        let engine = &self.world.engine.clone();
        let stored = engine.store.stored_keyring().await.unwrap().unwrap();
        let rotated = if fastrand::u8(..3) == 0 {
            self.world.roots.insert(0, Root::File(Key::generate()));
            engine.keys.rewrapped(&stored, &self.world.roots[0]).await.unwrap()
        } else {
            engine.keys.with_new_signer(&stored, engine.now()).unwrap()
        };
        assert!(engine.store.replace_keyring(&rotated).await.unwrap());
        engine.reload_keyring().await.unwrap();
        crate::requests::restore::public_keys::file(engine).await.unwrap();
        if let Some(controller) = &self.controller {
            controller.replica.engine.reload_keyring().await.unwrap();
        }
    }

    async fn act(&mut self) {
        let id = pick(&IDS);
        let is_free = !self.model.erased.contains_key(id) && !self.forgotten.contains(id);
        let is_living = is_free && self.model.people.contains(id);
        match fastrand::u8(..20) {
            0..4 if is_free => self.write(id).await,
            4..7 if is_living => {
                self.note_erasure(id);
                self.world.erase(id, json!({})).await;
            }
            7 if is_living => {
                // What is already due may go before the sync ends.
                self.catch_up().await;
                self.sync_slowly(id).await;
            }
            8..11 => self.hold(id, false),
            11 if self.model.held.contains(id) => self.hold(id, true),
            12 if self.model.held.contains(id) => {
                self.catch_up().await;
                self.git.remove(&(Kind::LegalHold, id.into()));
                self.cluster.delete(&(Kind::LegalHold, id.into()));
            }
            13 => self.lengthen_policies(),
            14 => self.add_target("mail"),
            15 => self.rotate().await,
            16 => {
                self.catch_up().await;
                self.lose_the_cluster();
            }
            17..20 => self.controller = None,
            _ => {}
        }
    }

    async fn step(&mut self) {
        if fastrand::u8(..3) == 0 {
            self.pass_time();
        }
        self.act().await;
        self.act().await;
        Ledger::default().tick(&self.world.engine).await.unwrap();
        self.sync(pick(&[0, 0, 2, 99]));
        if fastrand::u8(..3) == 0 {
            self.start_controller().await;
        }
        if let Some(controller) = &self.controller {
            sleep(Duration::from_secs(2)).await;
            self.world.network.set(self.faults.clone());
            controller.run(pick(&[1, 2, 5])).await;
        }
        // Late writes land, indexes catch up, and cached rules lapse.
        sleep(Duration::from_secs(15)).await;
        self.world.network.set(Faults::default());
        self.model.check(&self.world);
    }

    /// Git is synced, every hold is released, and staff answer whatever they are asked.
    async fn wind_up(&mut self) {
        self.model.held.clone().into_iter().for_each(|id| self.hold(id, true));
        self.sync(usize::MAX);
        self.start_controller().await;
        for _ in 0..3 {
            self.controller.as_ref().unwrap().run(6).await;
            self.model.check(&self.world);
            for request in self.world.get("/data-requests?limit=100").await["items"].as_array().unwrap() {
                let in_doubt =
                    request["targets"].as_array().unwrap().iter().filter(|it| it["needs_confirmation"] == true);
                for target in in_doubt {
                    let path = format!("/data-requests/{}", request["id"].as_str().unwrap());
                    self.world.change(&path, json!({ "confirm_targets": [target["name"]] })).await;
                }
            }
            self.world.pass(200 * DAY);
        }
        self.model.expire(self.world.now());
        for request in self.world.get("/data-requests?limit=100").await["items"].as_array().unwrap() {
            let has_lost_its_person =
                request["conditions"][0]["reason"] == "SubjectNotFound" && !self.forgotten.is_empty();
            assert!(
                request["phase"] == "Completed" || has_lost_its_person,
                "it never ended: {}",
                request["conditions"]
            );
        }
        let is_left = |record: &&Record| record.is_stored && self.model.erased.contains_key(record.owner);
        assert!(!self.model.records.iter().any(|record| is_left(&record)), "{:?}", self.model);
        self.model.check_reads(&self.world).await;
        assert_eq!(self.world.verify().await.faults, []);
    }
}

async fn simulate() {
    let mut run = Run::new().await;
    let restore_after = fastrand::usize(STEPS / 2..STEPS + 2);
    for step in 0..STEPS {
        run.step().await;
        if step == restore_after {
            run.restore().await;
        }
    }
    run.wind_up().await;
}

#[test]
fn no_outage_restore_or_rebuilt_cluster_undoes_an_erasure_or_a_hold() {
    for_each_seed(simulate);
}
