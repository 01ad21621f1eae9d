//! People sign up, change and swap addresses, are erased and come back, while three targets keep rows about them.
//! Holds, policies and targets change, workers die, and the store may be restored from a backup.
//!
//! A step is one act, with background work racing it. After each, all that was destroyed must have been allowed, and
//! each new certificate must be true of every store.

mod acts;
mod checks;
mod model;

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::sleep;

use self::{
    acts::{Afterwards, People, any_wait},
    checks::Auditor,
    model::{Hold, Life, Model, Rules, TARGETS},
};
use super::{any_faults, for_each_seed, pick, work};
use crate::{
    model::{
        period::Period,
        time::{DAY, Millis},
    },
    tests::{
        backups::Backup,
        network::Faults,
        world::{Replica, World},
    },
};

const IDS: [&str; 3] = ["ada-lovelace", "bob-babbage", "cy-shannon"];
const EMAILS: [&str; 4] = ["countess@example.com", "engine@example.com", "family@example.com", "stranger@example.com"];
const STEPS: usize = 36;

#[derive(Clone, Copy)]
enum Act {
    Anything,
    SignUp,
    Decide,
    Nothing,
}

struct Run {
    world: World,
    worker: Replica,
    /// None for a calm run, in which nothing fails but a target that is down.
    faults: Option<Faults>,
    model: Model,
    auditor: Auditor,
}

impl Run {
    async fn new() -> Self {
        // So that no name goes merely because time has passed.
        let world = World::with(|settings| settings.request_retention = Period::years(100)).await;
        let faults = (fastrand::u8(..3) > 0).then(any_faults);
        let hold = |subject, purposes: &[_]| Hold { subject, purpose: pick(purposes), in_force: false };
        let mut holds = Vec::from(IDS.map(|id| hold(Some(id), &[None, None, Some("ORDERS")])));
        holds.push(hold(None, &[Some("NEWS"), Some("INVOICES")]));
        let rules = Rules { holds, orders_purged_after_days: 30, invoices_kept_for_days: 200, targets: [].into() };
        let stranger = Life { email: EMAILS[3], ..Life::default() };
        let mut model = Model { lives: vec![stranger], rows: vec![], requests: vec![], rules, restored_to: None };

        let mut people = People { world: &world, model: &mut model };
        for (position, target) in TARGETS.iter().enumerate() {
            let lost_replies = faults.as_ref().map_or(0.0, |_| pick(&[0.0, 0.2]));
            world
                .services
                .with(target.name, |service| (service.search, service.lost_replies) = (target.search, lost_replies));
            if position == 0 || fastrand::bool() {
                people.declare_target(target).await;
            }
        }
        people.finish(Afterwards::GiveRows(0));
        let mut auditor = Auditor::default();
        auditor.expects_exact_counts = faults.is_none();
        Self { worker: world.replica(0).await, world, faults, model, auditor }
    }

    async fn step(&mut self, act: Act) {
        let (rules, began_at) = (self.model.rules.clone(), self.world.now());
        self.model.expire_sessions(began_at);
        self.world.network.set(self.faults.clone().unwrap_or_default());
        let worker_dies = self.faults.is_some() && fastrand::u8(..8) == 0;
        if worker_dies {
            self.worker.link.calls_left.store(fastrand::i64(1..60), Relaxed);
        }
        let mut people = People { world: &self.world, model: &mut self.model };
        let acting = async {
            match act {
                Act::Anything => return people.act().await,
                Act::SignUp => return people.sign_up().await,
                Act::Decide => people.decide_about_a_target().await,
                Act::Nothing => {}
            }
            Afterwards::Nothing
        };
        let (afterwards, ()) = tokio::join!(acting, work(&self.worker, pick(&[0, 1, 3, 3])));
        // Late writes land, indexes catch up, and cached rules lapse.
        sleep(Duration::from_secs(15)).await;
        self.world.network.set(Faults::default());
        if worker_dies {
            self.worker.kill();
            self.worker = self.world.replica(0).await;
        }
        people.finish(afterwards);
        self.check(&rules, began_at);
    }

    fn check(&mut self, rules_before: &Rules, began_at: Millis) {
        self.model.expire_sessions(self.world.now());
        let rules = rules_before.throughout(&self.model.rules);
        self.auditor.check_step(&self.world, &mut self.model, &rules, began_at);
    }

    async fn wait_perhaps(&mut self) {
        if fastrand::u8(..6) == 0 {
            self.world.pass(any_wait());
            self.step(Act::Nothing).await;
        }
    }

    /// The documented steps: the rules are applied again, the receipts replayed, and the restore acknowledged.
    async fn restore(&mut self, (tables, model, made_at): (Backup, Model, Millis)) {
        self.worker.kill();
        self.world.roll_back(&tables).await;
        self.model.restore(&model, made_at);
        People { world: &self.world, model: &mut self.model }.declare_everything().await;
        self.world.replay_and_acknowledge().await;
        self.worker = self.world.replica(0).await;
        for _ in 0..4 {
            self.step(pick(&[Act::Decide, Act::Nothing])).await;
            self.wait_perhaps().await;
        }
    }

    /// Every fault and hold ends, years pass, and staff answer whatever they are asked.
    async fn wind_up(&mut self) {
        for target in &TARGETS {
            self.world.services.with(target.name, |service| (service.down, service.lost_replies) = (false, 0.0));
        }
        for number in 0..self.model.rules.holds.len() {
            if std::mem::take(&mut self.model.rules.holds[number].in_force) {
                People { world: &self.world, model: &mut self.model }.declare_hold(number).await;
            }
        }
        for wait in [10 * DAY, 6 * 366 * DAY, 6 * 366 * DAY, 6 * 366 * DAY, 6 * 366 * DAY] {
            self.world.pass(wait);
            let (rules, began_at) = (self.model.rules.clone(), self.world.now());
            self.world.settle().await;
            self.check(&rules, began_at);
            for number in 0..self.model.requests.len() {
                let mut people = People { world: &self.world, model: &mut self.model };
                while !people.model.requests[number].cancelled && people.decide_about_targets_of(number).await {}
            }
        }
    }
}

async fn simulate() {
    let mut run = Run::new().await;
    run.step(Act::SignUp).await;
    let (backup_step, mut backup) = (fastrand::usize(..2 * STEPS), None);
    for step in 0..STEPS {
        if step == backup_step {
            backup = Some((run.world.backup(), run.model.clone(), run.world.now()));
        }
        run.step(Act::Anything).await;
        run.wait_perhaps().await;
    }
    if let Some(backup) = backup {
        run.restore(backup).await;
    }
    run.wind_up().await;
    run.auditor.check_end(&run.world, &run.model).await;
    assert_eq!(run.world.verify().await.faults, []);
}

#[test]
fn every_certificate_is_true_of_every_store_and_no_bystander_loses_anything() {
    for_each_seed(simulate);
}
