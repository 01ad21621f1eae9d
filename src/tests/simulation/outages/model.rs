//! What was declared and done, and what may therefore have been destroyed and certified.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::{
    engine::{keys::jws::peek, lock},
    model::time::{DAY, Millis},
    tests::world::World,
};

pub const IDS: [&str; 6] = ["ada", "bob", "cy", "di", "ed", "flo"];

#[derive(Debug, Clone)]
pub struct Record {
    pub owner: &'static str,
    pub key: String,
    pub purpose: &'static str,
    pub written_at: Millis,
    pub deleted_at: Option<Millis>,
    pub has_expired: bool,
    pub is_stored: bool,
}

#[derive(Debug, Default)]
pub struct Model {
    pub people: BTreeSet<&'static str>,
    pub records: Vec<Record>,
    /// When each was first asked for, and the targets that had been declared by the end of that sync.
    pub erased: BTreeMap<&'static str, (Millis, BTreeSet<&'static str>)>,
    pub held: BTreeSet<&'static str>,
    pub targets: BTreeSet<&'static str>,
    /// ORDERS are purged this long after their deletion, and SESSIONS expire this long after their write.
    pub days: i64,
    pub certificates: BTreeSet<String>,
}

impl Model {
    pub fn expire(&mut self, now: Millis) {
        for record in self.records.iter_mut().filter(|record| record.purpose == "SESSIONS") {
            record.has_expired |= record.written_at + self.days * DAY <= now;
        }
    }

    fn may_be_purged(&self, record: &Record, now: Millis) -> bool {
        let delay = if record.purpose == "ORDERS" { self.days * DAY } else { 0 };
        let hidden_at = record.deleted_at.into_iter().chain(self.erased.get(record.owner).map(|(at, _)| *at)).min();
        !self.held.contains(record.owner) && (record.has_expired || hidden_at.is_some_and(|at| at + delay <= now))
    }

    pub fn check(&mut self, world: &World) {
        self.expire(world.now());
        let stored = world.record_keys();
        for record in self.records.iter().filter(|record| record.is_stored && !stored.contains(&record.key)) {
            assert!(self.may_be_purged(record, world.now()), "{record:?} went early at {}: {self:?}", world.now());
        }
        self.records.iter_mut().for_each(|record| record.is_stored = stored.contains(&record.key));

        for target in &self.targets {
            for destruction in world.services.with(target, |service| std::mem::take(&mut service.destructions)) {
                for id in destruction.rows.iter().filter_map(|row| row.subject_id.as_deref()) {
                    assert!(self.erased.contains_key(id) && !self.held.contains(id), "{target} lost {id}: {self:?}");
                }
            }
        }
        let filed = lock(&world.receipts.texts).clone();
        for (_, jws) in filed.into_iter().filter(|(name, _)| name.ends_with("certificate.jws")) {
            if self.certificates.insert(jws.clone()) {
                self.check_certificate(world, &peek(&jws, 1).unwrap());
            }
        }
    }

    fn check_certificate(&self, world: &World, certificate: &Value) {
        let is_theirs = |id: &&str| certificate["subject_ref"] == world.engine.keys.subject_ref("default", id).as_str();
        let id = IDS.into_iter().find(is_theirs).unwrap();
        for target in &self.erased[id].1 {
            let shown = certificate["targets"].as_array().unwrap().iter().find(|shown| shown["name"] == *target);
            let shown = shown.unwrap_or_else(|| panic!("{target} is left out of {certificate}"));
            let has_a_row =
                world.services.with(target, |it| it.rows.iter().any(|row| row.subject_id.as_deref() == Some(id)));
            assert!(shown["state"] != "Erased" || !has_a_row, "{target} still has {id}: {certificate}");
        }
        let left = self.records.iter().filter(|record| record.owner == id && record.is_stored).count() as u64;
        let retained = certificate["retained"].as_array().unwrap().iter();
        let listed: u64 = retained.map(|kept| kept["records"].as_u64().unwrap()).sum();
        assert!(left <= listed, "{left} records of {id} are left: {certificate}");
    }

    /// Whoever was erased is not served, and everyone else's live records are.
    pub async fn check_reads(&self, world: &World) {
        for id in IDS {
            let (status, listed) = world.send(&format!("GET /subjects/{id}/records"), Value::Null).await;
            if self.erased.contains_key(id) {
                assert!([404, 410].contains(&status), "{id} is back: {status} {listed}");
                continue;
            }
            assert!([200, 404].contains(&status), "{id}: {status} {listed}");
            let is_live = |record: &&Record| record.is_stored && record.deleted_at.is_none() && !record.has_expired;
            for record in self.records.iter().filter(|record| record.owner == id).filter(is_live) {
                let mut items = listed["items"].as_array().into_iter().flatten();
                assert!(items.any(|item| item["value"] == record.key), "{record:?} is not served: {listed}");
            }
            let by_address = serde_json::json!({ "type": "email", "value": format!("{id}@example.com") });
            assert_eq!(world.send("POST /lookups", by_address).await.0, status, "the lookup of {id}");
        }
    }
}
