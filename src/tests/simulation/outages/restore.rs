//! A restore as DynamoDB makes it, and the documented steps after it.

use std::collections::BTreeSet;

use super::{Run, cluster::Controller};
use crate::{
    audit::ledger::Ledger,
    engine::{keys::jws::key_id, lock, store::Table},
    model::evidence::Certificate,
    requests::restore::{
        Receipts,
        doctor::{Level, Treatment, examine},
        recovery::{Plan, recover},
        signs,
    },
    tests::{network::Change, simulation::pick, world::World},
};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Backup {
    Exact,
    HalfATransaction,
    TablesFromDifferentMoments,
}

/// How many writes the store has taken so far.
pub fn moment(world: &World) -> usize {
    lock(&world.network.state).applied.len()
}

fn record_key(change: &Change) -> Option<&str> {
    change.row["record_key"]["S"].as_str()
}

impl Run {
    /// Gives the keys of the records that every table of the backup has, and none has seen purged.
    fn put_tables_back(&self, backup: Backup) -> BTreeSet<String> {
        let writes = lock(&self.world.network.state).applied.clone();
        let first = fastrand::usize(self.set_up_by..writes.len());
        let last = match backup {
            Backup::Exact => first,
            Backup::HalfATransaction => (first..writes.len()).find(|n| writes[*n].len() > 1).map_or(first, |n| n + 1),
            Backup::TablesFromDifferentMoments => writes.len().min(first + pick(&[5, 20, 80])),
        };
        for table in Table::ALL.map(Table::name) {
            self.world.rows(table).iter().for_each(|row| self.world.delete_row(table, row));
            let end = if backup == Backup::TablesFromDifferentMoments { fastrand::usize(first..=last) } else { last };
            for (number, write) in writes[..end].iter().enumerate() {
                let is_torn = backup == Backup::HalfATransaction && number >= first && number + 1 == last;
                let kept = write.iter().filter(|change| change.table == table && (!is_torn || fastrand::bool()));
                kept.for_each(|change| self.world.network.tamper(change.clone()));
            }
        }
        let written = writes[..first].iter().flatten().filter_map(record_key);
        let purged = writes[..last].iter().flatten().filter(|change| change.deleted).filter_map(record_key);
        let purged = BTreeSet::from_iter(purged);
        written.filter(|key| !purged.contains(key)).map(str::to_owned).collect()
    }

    pub async fn restore(&mut self) {
        self.catch_up().await;
        self.controller = None;
        self.world.status("GET /subjects/nobody").await;
        Ledger::default().tick(&self.world.engine).await.unwrap();
        self.world.kill();
        self.pass_time();

        let backup = pick(&[Backup::Exact, Backup::HalfATransaction, Backup::TablesFromDifferentMoments]);
        let surely_kept = self.put_tables_back(backup);
        if backup == Backup::Exact && fastrand::bool() {
            lock(&self.world.heads.texts).clear();
            lock(&self.world.receipts.texts).retain(|name, _| !name.starts_with("head."));
        }
        if fastrand::bool() {
            self.lose_the_cluster();
        }
        self.world.restart().await;
        let engine = &self.world.engine.clone();
        signs::note(engine).await.unwrap();
        Ledger::default().tick(engine).await.unwrap();
        if engine.is_halted() && fastrand::bool() {
            Controller::start(&self.world, &self.cluster).await.run(2).await;
        }
        for id in self.model.erased.keys() {
            assert_ne!(self.world.status(&format!("GET /subjects/{id}/records")).await, 200, "{id} is served");
        }

        let plan = Plan { actor: "operator".into(), reason: Some("A drill".into()), ..Plan::default() };
        let recovery = recover(engine, &plan, |_, _| {}).await.unwrap();
        assert!(recovery.failures.is_empty() && !recovery.rolled_back, "{backup:?}: {recovery:?}");
        for treatment in [Treatment::RepairAndRemoveUnreadable, Treatment::LookOnly] {
            let mut receipts = Receipts::default();
            receipts.add_filed(engine, &engine.settings.receipts.names().await.unwrap()).await.unwrap();
            let mut findings = examine(engine, receipts, treatment, None, &mut ()).await.unwrap().findings;
            let has_nothing_to_mend = backup == Backup::Exact || treatment == Treatment::LookOnly;
            findings.retain(|finding| {
                finding.level == Level::Fault || finding.level == Level::Repaired && has_nothing_to_mend
            });
            assert!(findings.is_empty(), "{backup:?}, {treatment:?}: {findings:?}");
        }

        let stored = self.world.record_keys();
        for record in &mut self.model.records {
            record.is_stored = surely_kept.contains(&record.key) || stored.contains(&record.key);
            assert!(!record.is_stored || stored.contains(&record.key), "{backup:?}: the repair took {record:?}");
        }
        self.model.expire(self.world.now());
        self.model.check_reads(&self.world).await;
        for jws in &self.model.certificates {
            assert!(engine.keys.jwks().verify::<Certificate>(jws).is_ok(), "the key {:?} is lost", key_id(jws));
        }
        // Those who signed up after the backup are left alone from here on.
        for id in self.model.people.clone() {
            if self.world.status(&format!("GET /subjects/{id}")).await == 404 {
                self.forgotten.insert(id);
            }
        }
    }
}
