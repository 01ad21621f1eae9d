//! People withdraw consents, give them again, fall idle and come back, while an `InactivityPolicy` is in force. Holds
//! come and go, workers die, and the store may be restored from a backup.
//!
//! A step is one act, with a pass over the idle and other background work racing it. The clock jumps just before a step,
//! so that an act often meets the very pass that would hide its subject. `expiry` does the like for a database's rows.

mod acts;
mod checks;
mod expiry;
mod model;

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed, time::Duration};

use serde_json::{Value, json};
use tokio::time::sleep;

use self::{
    acts::People,
    model::{Person, Policy},
};
use super::{any_faults, for_each_seed, pick, work};
use crate::{
    engine::{keys::jws::peek, lock},
    model::{period::Period, time::DAY},
    rules::origins::RuleName,
    tests::{
        backups::Backup,
        network::Faults,
        world::{Replica, SCOPE, World},
    },
    upkeep::inactivity,
};

/// Each with its one purpose, or with None for one that holds any.
const TARGETS: [(&str, Option<&str>); 2] = [("mailer", Some("NEWS")), ("crm", None)];
const STEPS: usize = 30;

struct Run {
    world: World,
    worker: Replica,
    faults: Option<Faults>,
    policy: Policy,
    people: Vec<Person>,
    certificates_seen: BTreeSet<String>,
}

impl Run {
    async fn new() -> Self {
        let world = World::with(|settings| settings.request_retention = Period::years(100)).await;
        for (name, purpose) in TARGETS {
            world.try_target(name, json!({ "purposes": Vec::from_iter(purpose) })).await.unwrap();
        }
        let mut run = Self {
            worker: world.replica(0).await,
            world,
            faults: (fastrand::u8(..3) > 0).then(any_faults),
            policy: Policy { grace_days: pick(&[0, 5, 20]), includes_targets: fastrand::bool() },
            people: vec![],
            certificates_seen: BTreeSet::new(),
        };
        run.acting().declare_policy(1).await;
        run
    }

    fn acting(&mut self) -> People<'_> {
        People { world: &self.world, all: &mut self.people, policy: self.policy }
    }

    async fn step(&mut self) {
        let held = Vec::from_iter(self.people.iter().map(|person| person.is_held));
        self.world.network.set(self.faults.clone().unwrap_or_default());
        let worker_dies = self.faults.is_some() && fastrand::u8(..8) == 0;
        if worker_dies {
            self.worker.link.calls_left.store(fastrand::i64(1..80), Relaxed);
        }
        let mut people = People { world: &self.world, all: &mut self.people, policy: self.policy };
        let (_, passed, ()) = tokio::join!(
            people.act(),
            inactivity::pass(&self.worker.engine, SCOPE),
            work(&self.worker, pick(&[0, 1, 3, 3]))
        );
        assert!(passed.as_ref().err().is_none_or(|error| error.is_transient()), "{passed:?}");
        // Late writes land, indexes catch up, and cached rules lapse.
        sleep(Duration::from_secs(15)).await;
        self.world.network.set(Faults::default());
        if worker_dies {
            self.worker.kill();
            self.worker = self.world.replica(0).await;
        }
        self.check(&held).await;
    }

    async fn check(&mut self, held_before: &[bool]) {
        for (number, person) in self.people.iter_mut().enumerate() {
            let was_held = person.is_held && held_before.get(number) == Some(&true);
            checks::check_person(&self.world, person, self.policy, was_held).await;
        }
        let filed = lock(&self.world.receipts.texts).clone();
        for (_, jws) in filed.into_iter().filter(|(name, _)| name.ends_with("certificate.jws")) {
            if self.certificates_seen.insert(jws.clone()) {
                checks::check_certificate(&self.world, &mut self.people, self.policy, &peek(&jws, 1).unwrap());
            }
        }
    }

    /// Activity after the backup is lost with the restore, and must still keep its subject.
    async fn restore(&mut self, (tables, before): (Backup, Vec<Person>)) {
        self.worker.kill();
        self.world.roll_back(&tables).await;
        for number in 0..self.people.len() {
            self.people[number].records = before.get(number).map(|old| old.records.clone()).unwrap_or_default();
            self.people[number].is_forgotten = number >= before.len();
            self.acting().declare_hold(number).await;
        }
        self.world.replay_and_acknowledge().await;
        for wait in [DAY, 11 * DAY] {
            self.settle_after(wait).await;
        }
    }

    async fn settle_after(&mut self, wait: i64) {
        let held = Vec::from_iter(self.people.iter().map(|person| person.is_held));
        self.world.pass(wait);
        self.world.erase_the_idle().await;
        self.check(&held).await;
        self.acting().answer_questions().await;
    }

    /// With no policy and no hold, years pass. Every withdrawal then has its last certificate.
    async fn end_withdrawals(&mut self) {
        for number in 0..self.people.len() {
            self.people[number].is_held = false;
            self.acting().declare_hold(number).await;
            if !self.people[number].is_forgotten {
                self.acting().touch(number).await;
            }
        }
        self.world.remove(RuleName::Inactivity).await;
        for _ in 0..3 {
            self.settle_after(366 * DAY).await;
        }
        for person in self.people.iter().filter(|person| !person.has_ended && !person.is_forgotten) {
            assert!(self.world.shows(&person.id).await, "{person:?}");
            assert!(!person.records.iter().any(|record| person.has_withdrawn(record)), "{person:?}");
            for withdrawal in &person.withdrawals {
                let request = self.world.get(&format!("/data-requests/{}", withdrawal.request)).await;
                let certificate = request["evidence"]["certificate"].as_str().and_then(|jws| peek::<Value>(jws, 1));
                assert!(certificate.is_some_and(|claims| claims["final"] == true), "it never ended: {request}");
            }
        }
    }

    async fn erase_everyone(&mut self) {
        self.acting().declare_policy(2).await;
        for _ in 0..4 {
            self.settle_after(366 * DAY).await;
        }
        assert_eq!(self.world.record_keys(), [""; 0]);
        assert!(self.people.iter().all(|person| person.has_ended || person.is_forgotten), "{:?}", self.people);
    }
}

async fn simulate() {
    let mut run = Run::new().await;
    let (backup_step, mut backup) = (fastrand::usize(..2 * STEPS), None);
    for step in 0..STEPS {
        if step == backup_step {
            backup = Some((run.world.backup(), run.people.clone()));
        }
        if fastrand::u8(..4) == 0 {
            run.world.pass(pick(&[1, 2, 6, 11, 16, 31]) * DAY);
        }
        run.step().await;
    }
    if let Some(backup) = backup {
        run.restore(backup).await;
    }
    run.end_withdrawals().await;
    run.erase_everyone().await;
    assert_eq!(run.world.verify().await.faults, []);
}

#[test]
fn no_activity_is_lost_and_an_erasure_of_purposes_takes_those_and_nothing_else() {
    for_each_seed(simulate);
}
