//! A database's tables expire under a policy each. Backlogs appear, periods change, tables are added, the Secret moves,
//! and people confirm, or leave an old annotation where it is. Efface's own tables may be restored from a backup.
//!
//! A step is a few acts, a pass that meets faults and perhaps a new hold, and a calm pass after which people read the
//! status. The model is asked about every row as its deletion is committed.

mod acts;
mod database;
mod model;

use std::{
    collections::BTreeSet,
    sync::{Arc, MutexGuard, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::sleep;

use self::{
    acts::LONG_AGO,
    database::Database,
    model::{Model, PERIODS, TABLES},
};
use crate::{
    engine::lock,
    model::time::SECOND,
    tests::{
        backups::Backup,
        network::Faults,
        simulation::{any_faults, for_each_seed, rest},
        world::{Replica, SCOPE, World},
    },
    upkeep::expiry,
};

const TARGET: &str = "shop";
const STEPS: usize = 14;

struct Run {
    world: World,
    worker: Replica,
    faults: Option<Faults>,
    database: Arc<Database>,
    /// How many values the target's annotation has had, and what each policy's is.
    confirmations: u32,
    annotations: [String; 3],
    is_asking: bool,
}

impl Run {
    async fn new() -> Self {
        // So slow that a hold can become Ready within a run.
        let world = World::with(|settings| settings.expiry_rate = 25).await;
        let database = Arc::new(Database { has_an_index: fastrand::bool(), ..Database::default() });
        world.services.put_in_place_of(TARGET, database.clone());
        let (worker, faults) = (world.replica(0).await, (fastrand::u8(..3) > 0).then(any_faults));
        let mut run = Self {
            world,
            worker,
            faults,
            database,
            confirmations: 0,
            annotations: Default::default(),
            is_asking: false,
        };
        for table in 0..TABLES.len() {
            run.model().tables[table].period = PERIODS[0];
            run.model().tables[table].is_listed = table < 2;
            run.declare_policy(table, PERIODS[0]).await;
            run.add_rows(table, 5, LONG_AGO);
        }
        if fastrand::bool() {
            run.confirm().await;
        }
        run.declare_target().await;
        run
    }

    fn model(&self) -> MutexGuard<'_, Model> {
        lock(&self.database.model)
    }

    async fn step(&mut self) {
        if self.is_asking && fastrand::bool() {
            self.confirm().await;
            self.tempt_a_confirmation();
        }
        for _ in 0..fastrand::u8(1..4) {
            self.act().await;
        }
        self.model().end_acts();
        self.troubled_pass().await;
        self.calm_pass().await;
    }

    async fn troubled_pass(&mut self) {
        self.world.network.set(self.faults.clone().unwrap_or_default());
        *lock(&self.database.is_faulty) = self.faults.is_some();
        let worker_dies = self.faults.is_some() && fastrand::u8(..4) == 0;
        if worker_dies {
            self.worker.link.calls_left.store(fastrand::i64(1..60), Relaxed);
        }
        let hold_comes = async {
            if self.model().holds.len() < 2 && fastrand::u8(..3) == 0 {
                rest(2000).await;
                self.place_a_hold().await;
            }
        };
        let (passed, ()) = tokio::join!(expiry::pass(&self.worker.engine, SCOPE, TARGET), hold_comes);
        assert!(passed.as_ref().err().is_none_or(|error| error.is_transient()), "{passed:?}");
        // Late writes land, and cached rules lapse.
        sleep(Duration::from_secs(15)).await;
        self.world.network.set(Faults::default());
        *lock(&self.database.is_faulty) = false;
        if worker_dies {
            self.worker.kill();
            self.worker = self.world.replica(0).await;
        }
    }

    /// Afterwards either nothing is due, or a question shows all that is.
    async fn calm_pass(&mut self) {
        let engine = &self.worker.engine;
        // The first may only finish a run that was cut short.
        for _ in 0..2 {
            expiry::pass(engine, SCOPE, TARGET).await.unwrap();
        }
        let rules = engine.current_rules(SCOPE).await.unwrap();
        let standing = expiry::standing(engine, SCOPE, &rules.targets[TARGET], &rules).await.unwrap();
        self.is_asking = standing.question.is_some();

        let (mut model, overdue) = (self.model(), standing.overdue.unwrap());
        for (number, name) in TABLES.into_iter().enumerate() {
            let due = model.due(number, model.tables[number].period, self.world.now());
            assert_eq!(overdue.expired_in(name), due, "{name}");
            assert!(self.is_asking || due == 0, "{due} rows of {name} stay, and nobody is asked");
            let table = &mut model.tables[number];
            table.is_counted = table.is_listed;
            table.shown = due;
            table.allowed = table.allowed.min(due);
            table.room = 0;
        }
        model.counted_server = Some(model.server);
    }

    /// With the servers that the tables then knew.
    fn backup(&self) -> (Backup, BTreeSet<u8>) {
        let model = self.model();
        let mut servers = model.confirmed_servers.clone();
        if servers.is_empty() {
            servers.extend(model.counted_server);
        }
        (self.world.backup(), servers)
    }

    /// No confirmation from before it raises any allowance. The controller then applies every resource again.
    async fn restore(&mut self, (tables, servers): (Backup, BTreeSet<u8>)) {
        self.worker.kill();
        self.world.restore(&tables).await;
        self.world.pass(SECOND);
        self.worker = self.world.replica(0).await;
        self.model().confirmed_servers.extend(servers);
        for table in 0..TABLES.len() {
            self.model().tables[table].allowed = 0;
            let period = self.model().tables[table].period;
            assert_eq!(self.declare_policy(table, period).await, None);
            if fastrand::bool() {
                self.add_backlog(table, LONG_AGO);
            }
        }
        self.declare_target().await;
        let holds = self.model().holds.clone();
        for hold in &holds {
            self.declare_hold(hold, false).await;
        }
        self.model().end_acts();
        self.calm_pass().await;
    }
}

async fn simulate() {
    let mut run = Run::new().await;
    let backup_step = fastrand::usize(1..2 * STEPS);
    let (restore_step, mut backup) = (backup_step + fastrand::usize(1..5), None);
    for step in 0..STEPS {
        if step == backup_step {
            backup = Some(run.backup());
        }
        if let Some(backup) = backup.take_if(|_| step == restore_step) {
            // A confirmation may be waiting for its run.
            if fastrand::bool() {
                run.confirm().await;
            }
            run.restore(backup).await;
        }
        run.step().await;
    }
    // With no hold, one answer to the open question is enough.
    while !run.model().holds.is_empty() {
        run.release_a_hold().await;
    }
    run.model().end_acts();
    run.calm_pass().await;
    run.confirm().await;
    run.model().end_acts();
    run.calm_pass().await;
    assert!(!run.is_asking, "it still asks");
}

#[test]
fn every_row_that_expires_was_allowed_to() {
    for_each_seed(simulate);
}
