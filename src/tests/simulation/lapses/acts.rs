//! What people do. Each act is done to the installation, and noted in the model.

use serde_json::{Value, json};

use super::{
    TARGETS,
    model::{IDLE_HOURS, Person, Policy, Record, Withdrawal},
};
use crate::{
    model::{
        rules::Hold,
        time::{HOUR, NEVER},
    },
    rules,
    tests::{
        simulation::{answer_to, pick, rest, until_done},
        world::{SCOPE, World},
    },
};

const PURPOSES: [&str; 4] = ["NEWS", "NEWS", "ORDERS", "INVOICES"];
const MOST_PEOPLE: usize = 4;

pub struct People<'a> {
    pub world: &'a World,
    pub all: &'a mut Vec<Person>,
    pub policy: Policy,
}

impl People<'_> {
    pub async fn act(&mut self) {
        rest(300).await;
        let number = fastrand::usize(..MOST_PEOPLE);
        if number >= self.all.len() {
            return self.sign_up().await;
        }
        match fastrand::u8(..100) {
            0..35 => self.put(number).await,
            35..50 => self.touch(number).await,
            50..55 => drop(self.be_active(number, "PATCH", "", json!({ "residency": "EU" }), None).await),
            55..65 => {
                drop(answer_to(self.world, &format!("GET /subjects/{}/records", self.all[number].id), json!({})).await)
            }
            65..85 => self.withdraw(number).await,
            85..92 => self.cancel(number).await,
            _ => {
                self.all[number].is_held ^= true;
                self.declare_hold(number).await;
            }
        }
    }

    async fn ok(&self, line: &str, body: Value) -> Value {
        let (status, reply) = answer_to(self.world, line, body).await;
        assert!(status < 300, "{line}: {status} {reply}");
        reply
    }

    async fn sign_up(&mut self) {
        let (id, active_at) = (format!("person-{}", self.all.len()), self.world.now());
        self.ok("POST /subjects", json!({ "subject_id": id })).await;
        for (target, _) in TARGETS {
            self.world.services.add_row(target, Some(&id), None);
        }
        self.all.push(Person { id, active_at, ..Person::default() });
        for _ in 0..2 {
            self.put(self.all.len() - 1).await;
        }
    }

    /// Activity wins, or is refused for a reason that the model knows. True if it has won.
    async fn be_active(&mut self, number: usize, method: &str, path: &str, body: Value, of: Option<&str>) -> bool {
        let (person, began_at) = (&mut self.all[number], self.world.now());
        let (status, reply) = answer_to(self.world, &format!("{method} /subjects/{}{path}", person.id), body).await;
        if status < 300 {
            assert!(!person.has_ended, "{person:?} was erased, and is active");
            person.active_at = began_at;
        } else if !(status == 409 && of.is_some_and(|purpose| person.is_withdrawing(purpose, NEVER))) {
            let may_be_erased = person.erased_from(self.policy) <= self.world.now();
            assert!(may_be_erased && [404, 409, 410].contains(&status), "{person:?}: {status} {reply}");
            person.has_ended = true;
        }
        status < 300
    }

    pub async fn touch(&mut self, number: usize) {
        self.be_active(number, "POST", "/touch", json!({}), None).await;
    }

    /// There are two keys for each purpose, so a write often replaces a record that has been withdrawn.
    async fn put(&mut self, number: usize) {
        let (purpose, value, written_at) = (pick(&PURPOSES), fastrand::i64(0..1 << 40), self.world.now());
        let key = format!("{}-{purpose}-{}", self.all[number].id, fastrand::u8(..2));
        let body = json!({ "purpose": purpose, "value": value });
        if self.be_active(number, "PUT", &format!("/records/{key}"), body, Some(purpose)).await {
            let person = &mut self.all[number];
            let replaced = person.records.extract_if(.., |record| record.key == key).last();
            let created_at = replaced.filter(|old| !person.has_withdrawn(old)).map_or(written_at, |old| old.created_at);
            person.records.push(Record { key, purpose, value, created_at, written_at });
        }
    }

    async fn withdraw(&mut self, number: usize) {
        let (mut purposes, made_at) = (vec![pick(&PURPOSES), pick(&PURPOSES)], self.world.now());
        purposes.dedup();
        let grace_hours = pick(&[None, None, Some(36), Some(204)]);
        let body = json!({
            "subject_identifier": { "type": "subject_id", "value": self.all[number].id }, "purposes": purposes,
            "confirm_deletion": true, "grace_period": grace_hours.map(|hours| format!("{hours}h")),
            "idempotency_key": made_at.to_string(),
        });
        let request = self.ok("POST /data-requests/delete", body).await["id"].as_str().unwrap().into();
        let starts_at = made_at + grace_hours.unwrap_or(0) * HOUR;
        self.all[number].withdrawals.push(Withdrawal { request, purposes, made_at, starts_at });
    }

    async fn cancel(&mut self, number: usize) {
        let withdrawals = &mut self.all[number].withdrawals;
        let Some(position) = withdrawals.iter().position(|one| self.world.now() < one.starts_at) else { return };
        let request = withdrawals.remove(position).request;
        self.ok(&format!("POST /data-requests/{request}/cancel"), json!({})).await;
    }

    pub async fn declare_hold(&self, number: usize) {
        let (engine, person) = (&self.world.engine, &self.all[number]);
        let hold = Hold {
            name: format!("case-{number}"),
            subject_ref: Some(engine.keys.subject_ref(SCOPE, &person.id)),
            released: !person.is_held,
            ..Hold::default()
        };
        until_done(async || rules::declare_hold(engine, &engine.system(SCOPE), hold.clone()).await).await;
    }

    /// Each `confirmation` gives another annotation.
    pub async fn declare_policy(&self, confirmation: u32) {
        let Policy { grace_days, includes_targets } = self.policy;
        let spec = json!({
            "eraseAfter": format!("{IDLE_HOURS}h"), "includeTargets": includes_targets,
            "gracePeriod": (grace_days > 0).then(|| format!("{grace_days}d")),
        });
        self.world.inactivity_policy(spec, Some(&format!("{IDLE_HOURS}h,{confirmation}"))).await;
    }

    /// Staff say yes to each target that a request asks about.
    pub async fn answer_questions(&self) {
        for list in ["/data-requests?limit=1000", "/data-requests?limit=1000&state=inactivity"] {
            for request in self.world.get(list).await["items"].as_array().unwrap() {
                let targets = request["targets"].as_array().into_iter().flatten();
                for target in targets.filter(|target| target["needs_confirmation"] == true) {
                    let path = format!("/data-requests/{}", request["id"].as_str().unwrap());
                    self.world.change(&path, json!({ "confirm_targets": [target["name"]] })).await;
                }
            }
        }
    }
}
