//! People sign up, change and swap addresses, are erased and come back, while three webhooks and a database keep rows
//! about them. Holds, policies and targets change, workers die, and the store may be restored from a backup.
//!
//! A step is one act, with background work racing it. After each, all that was destroyed must have been allowed, and
//! each new certificate must be true of every store.

mod acts;
mod checks;
mod model;
mod shop;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::sleep;

use self::{
    acts::{Afterwards, People, any_wait, declare_hold},
    checks::Auditor,
    model::{Hold, Life, Model, Rules, TARGETS},
    shop::{SHOP, Shop, ShopFaults, interrupt},
};
use super::{any_faults, for_each_seed, pick, work};
use crate::{
    engine::lock,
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
/// One answer can bring another doubt to light, but not for ever.
const MOST_ROUNDS_OF_QUESTIONS: usize = 6;

#[derive(Clone, Copy)]
enum Act {
    Anything,
    SignUp,
    Decide,
    Nothing,
}

struct Run {
    world: World,
    shop: Arc<Shop>,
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
        holds.extend(IDS.map(|id| hold(Some(id), &[None, None, Some("NEWS"), Some("INVOICES")])));
        let rules = Rules { holds, orders_purged_after_days: 30, invoices_kept_for_days: 200, targets: [].into() };
        let stranger = Life { email: EMAILS[3], ..Life::default() };
        let mut model = Model {
            lives: vec![stranger],
            rows: vec![],
            shop_rows: vec![],
            requests: vec![],
            rules,
            restored_to: None,
        };

        let shop = Arc::new(Shop::default());
        lock(&shop.faults).broken_commits = faults.as_ref().map_or(0.0, |_| pick(&[0.0, 0.5]));
        world.services.put_in_place_of(SHOP, shop.clone());
        let mut people = People { world: &world, shop: &shop, model: &mut model };
        if fastrand::u8(..6) > 0 {
            people.declare_shop().await;
        }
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
        Self { worker: world.replica(0).await, world, shop, faults, model, auditor }
    }

    fn people(&mut self) -> People<'_> {
        People { world: &self.world, shop: &self.shop, model: &mut self.model }
    }

    async fn step(&mut self, act: Act) {
        let (rules, began_at) = (self.model.rules.clone(), self.world.now());
        self.model.expire_sessions(began_at);
        self.world.network.set(self.faults.clone().unwrap_or_default());
        let worker_dies = self.faults.is_some() && fastrand::u8(..8) == 0;
        if worker_dies {
            self.worker.link.calls_left.store(fastrand::i64(1..60), Relaxed);
        }
        let mut people = People { world: &self.world, shop: &self.shop, model: &mut self.model };
        let acting = async {
            match act {
                Act::Anything => return people.act().await,
                Act::SignUp => return people.sign_up().await,
                Act::Decide => people.decide_about_a_target().await,
                Act::Nothing => {}
            }
            Afterwards::Nothing
        };
        let interrupting = interrupt(&self.world, &self.shop, &rules.holds, self.shop.pause_the_next_deletion());
        let working = async {
            work(&self.worker, pick(&[0, 1, 3, 3])).await;
            self.shop.stop_pausing();
        };
        let (afterwards, changed_hold, ()) = tokio::join!(acting, interrupting, working);
        if let Some(number) = changed_hold {
            people.model.rules.holds[number].in_force ^= true;
        }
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
        self.auditor.check_step(&self.world, &self.shop, &mut self.model, rules_before, began_at);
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
        self.people().declare_everything().await;
        self.world.replay_and_acknowledge().await;
        self.worker = self.world.replica(0).await;
        for _ in 0..4 {
            self.step(pick(&[Act::Decide, Act::Nothing])).await;
            self.wait_perhaps().await;
        }
    }

    /// Does all the work that is due, and again for as long as staff have a question about the shop to say yes to.
    async fn settle(&mut self) {
        for _ in 0..MOST_ROUNDS_OF_QUESTIONS {
            let (rules, began_at) = (self.model.rules.clone(), self.world.now());
            self.world.settle().await;
            self.check(&rules, began_at);
            let mut was_asked = false;
            for number in 0..self.model.requests.len() {
                was_asked |= self.people().confirm_the_shop_if_asked(number).await;
            }
            if !was_asked {
                return;
            }
        }
        panic!("the questions about the shop never end");
    }

    /// Every fault and hold ends, years pass, and staff answer whatever they are asked.
    async fn wind_up(&mut self) {
        for target in &TARGETS {
            self.world.services.with(target.name, |service| (service.down, service.lost_replies) = (false, 0.0));
        }
        *lock(&self.shop.faults) = ShopFaults::default();
        for number in 0..self.model.rules.holds.len() {
            if std::mem::take(&mut self.model.rules.holds[number].in_force) {
                declare_hold(&self.world, number, &self.model.rules.holds[number]).await;
            }
        }
        for wait in [10 * DAY, 6 * 366 * DAY, 6 * 366 * DAY, 6 * 366 * DAY, 6 * 366 * DAY] {
            self.world.pass(wait);
            self.settle().await;
            for number in 0..self.model.requests.len() {
                let mut people = self.people();
                while !people.model.requests[number].cancelled && people.decide_about_targets_of(number).await {}
            }
        }
        // Requests that keep the same rows go on one after another, the oldest first.
        for _ in 0..self.model.requests.len() {
            if !self.people().is_any_request_open_in_the_shop().await {
                break;
            }
            self.world.pass(DAY);
            self.settle().await;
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
    run.auditor.check_end(&run.world, &run.shop, &run.model).await;
    assert_eq!(run.world.verify().await.faults, []);
}

#[test]
fn every_certificate_is_true_of_every_store_and_no_bystander_loses_anything() {
    for_each_seed(simulate);
}
