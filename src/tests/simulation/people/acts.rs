//! What people do. Each act is done to the installation, and noted in the model.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{
    EMAILS, IDS,
    model::{FIRST_SUDDEN_HOLD, Hold, Life, Model, Name, Record, Request, Row, TARGETS, Target},
    shop::{SHOP, Shop},
};
use crate::{
    engine::lock,
    model::time::{DAY, HOUR, Millis},
    rules,
    tests::{
        services::Search,
        simulation::{answer_to, pick, until_done},
        world::{SCOPE, World, terms},
    },
};

const PURPOSES: [&str; 5] = ["NEWS", "NEWS", "ORDERS", "SESSIONS", "INVOICES"];
/// Time passes in whole days, so no step comes near the end of one of these.
const GRACE_HOURS: [i64; 3] = [36, 60, 204];

/// What to do in the targets once a step's background work is over. A row that came sooner could be destroyed by a
/// call that the guard had rightly let go before its owner signed up.
pub enum Afterwards {
    Nothing,
    GiveRows(usize),
    GiveAddress(usize),
}

pub struct People<'a> {
    pub world: &'a World,
    pub shop: &'a Shop,
    pub model: &'a mut Model,
}

impl People<'_> {
    pub async fn act(&mut self) -> Afterwards {
        match fastrand::u8(..100) {
            0..24 => return self.sign_up().await,
            24..31 => return self.change_address().await,
            31..37 => return self.rows_come_back(),
            37..57 => self.ask_for_erasure().await,
            57..59 => self.preview().await,
            59..63 => self.change_grace_period().await,
            63..76 => self.decide_about_a_target().await,
            76..81 => self.restrict().await,
            81..89 => self.toggle_hold().await,
            89..93 => self.change_policy().await,
            93..95 => self.declare_target(&TARGETS[fastrand::usize(..TARGETS.len())]).await,
            95 => self.declare_shop().await,
            96 => lock(&self.shop.faults).down ^= true,
            _ => self.world.services.with(TARGETS[fastrand::usize(..TARGETS.len())].name, |it| it.down ^= true),
        }
        Afterwards::Nothing
    }

    async fn send(&self, line: &str, body: Value) -> (u16, Value) {
        answer_to(self.world, line, body).await
    }

    pub async fn ok(&self, line: &str, body: Value) -> Value {
        let (status, reply) = self.send(line, body).await;
        assert!(status < 300, "{line}: {status} {reply}");
        reply
    }

    fn any_life(&self, wanted: impl Fn(usize) -> bool) -> Option<usize> {
        fastrand::choice(Vec::from_iter((0..self.model.lives.len()).filter(|life| wanted(*life))))
    }

    pub fn any_active_life(&self) -> Option<(usize, &'static str)> {
        let life = self.any_life(|life| self.model.lives[life].id.is_some() && !self.model.is_hidden(life))?;
        Some((life, self.model.lives[life].id?))
    }

    /// None of the name's owners is still using it. Efface may yet refuse it, while it erases the last.
    fn is_free(&self, name: Name) -> bool {
        self.model.owners(name).into_iter().all(|life| self.model.is_being_erased(life, self.world.now()))
    }

    /// Efface cannot know that an address is a stranger's, so nobody takes it from him.
    fn any_address(&self) -> &'static str {
        let is_his =
            |email: &str| self.model.lives[0].email == email && !self.model.is_being_erased(0, self.world.now());
        pick(&Vec::from_iter(EMAILS.into_iter().filter(|email| !is_his(email))))
    }

    /// Whether a call that takes names succeeded, which it may only if they are free.
    fn took(&self, names: &[Name], (status, reply): (u16, Value)) -> bool {
        if status == 409 {
            assert!(names.iter().any(|name| !self.model.owners(*name).is_empty()), "{names:?} are unused: {reply}");
            return false;
        }
        assert!(status < 300 && names.iter().all(|name| self.is_free(*name)), "{names:?}: {status} {reply}");
        true
    }

    pub async fn sign_up(&mut self) -> Afterwards {
        let is_unused =
            |id: &&'static str| self.model.owners(Name::Id(id)).iter().all(|life| self.model.is_hidden(*life));
        let Some(id) = fastrand::choice(Vec::from_iter(IDS.into_iter().filter(is_unused))) else {
            return Afterwards::Nothing;
        };
        let (email, now) = (self.any_address(), self.world.now());
        let subject = json!({ "subject_id": id, "identifiers": { "email": email }, "after_erasure": true });
        if !self.took(&[Name::Id(id), Name::Email(email)], self.send("POST /subjects", subject).await) {
            return Afterwards::Nothing;
        }
        let number = self.model.lives.len();
        let mut life = Life { id: Some(id), email, born_at: now, took_email_at: now, ..Life::default() };
        for position in 0..fastrand::usize(..3) {
            let (key, purpose) = (format!("record-{number}-{position}"), pick(&PURPOSES));
            self.ok(&format!("PUT /subjects/{id}/records/{key}"), json!({ "purpose": purpose, "value": key })).await;
            life.records.push(Record { key, purpose, written_at: now, expired_at: None });
        }
        self.model.lives.push(life);
        Afterwards::GiveRows(number)
    }

    async fn change_address(&mut self) -> Afterwards {
        let (Some((life, id)), email) = (self.any_active_life(), self.any_address()) else {
            return Afterwards::Nothing;
        };
        if email == self.model.lives[life].email {
            return Afterwards::Nothing;
        }
        self.set_address_in_rows(life, None);
        let answer = self.send(&format!("PATCH /subjects/{id}"), json!({ "identifiers": { "email": email } })).await;
        if self.took(&[Name::Email(email)], answer) {
            (self.model.lives[life].email, self.model.lives[life].took_email_at) = (email, self.world.now());
        }
        Afterwards::GiveAddress(life)
    }

    fn set_address_in_rows(&mut self, life: usize, email: Option<&str>) {
        for row in self.model.rows.iter_mut().filter(|row| row.owner == life) {
            row.named_at = self.world.now();
            self.world.services.with(row.target, |service| {
                let own = service.rows.iter_mut().find(|own| own.number == row.number);
                if let Some(own) = own.filter(|_| service.search != Search::Id) {
                    own.email = email.map(Into::into);
                }
            });
        }
    }

    /// As when a service is filled again from an old export.
    fn rows_come_back(&self) -> Afterwards {
        let erased = self.any_life(|life| self.model.is_being_erased(life, self.world.now()));
        erased.map_or(Afterwards::Nothing, Afterwards::GiveRows)
    }

    pub fn finish(&mut self, afterwards: Afterwards) {
        match afterwards {
            Afterwards::Nothing => {}
            Afterwards::GiveAddress(life) => self.set_address_in_rows(life, Some(self.model.lives[life].email)),
            Afterwards::GiveRows(owner) => {
                let Life { id, email, .. } = self.model.lives[owner];
                for target in TARGETS.iter().filter(|_| fastrand::u8(..4) > 0) {
                    let id = id.filter(|_| target.search != Search::Email);
                    let email = Some(email).filter(|_| target.search != Search::Id);
                    if id.is_some() || email.is_some() {
                        let number = self.world.services.add_row(target.name, id, email);
                        self.model.rows.push(Row { target: target.name, number, owner, named_at: self.world.now() });
                    }
                }
                self.give_rows_in_the_shop(owner);
            }
        }
    }

    async fn ask_for_erasure(&mut self) {
        let name = if fastrand::bool() { Name::Id(pick(&IDS)) } else { Name::Email(pick(&EMAILS)) };
        let mode = pick(&["Tombstone", "Tombstone", "HardDelete", "RetainPerCompliance"]);
        let grace_hours = (fastrand::u8(..4) == 0).then(|| pick(&GRACE_HOURS));
        let (now, lives) = (self.world.now(), self.model.meant_by(name));
        let mut names = self.model.names_of(&lives, now);
        let identifier = match name {
            Name::Id(id) => {
                names.id = Some(id);
                json!({ "type": "subject_id", "value": id })
            }
            Name::Email(email) => {
                names.emails.push(email.into());
                json!({ "type": "email", "value": email })
            }
        };
        let body = json!({
            "subject_identifier": identifier, "mode": mode, "confirm_deletion": true, "allow_missing": fastrand::bool(),
            "grace_period": grace_hours.map(|hours| format!("{hours}h")), "idempotency_key": now.to_string(),
        });
        let reply = self.ok("POST /data-requests/delete", body).await;
        if reply["conditions"][0]["reason"] == "Ambiguous" {
            return assert!(self.model.may_be_ambiguous(name), "{name:?} has had one owner");
        }
        self.model.requests.push(Request {
            id: reply["id"].as_str().unwrap().into(),
            name,
            hard: mode == "HardDelete",
            made_at: now,
            starts_at: now + grace_hours.unwrap_or(0) * HOUR,
            cancelled: false,
            lives,
            names,
            waived: BTreeSet::new(),
            attested: BTreeSet::new(),
            attested_over_kept_rows: false,
            confirmed_at: Default::default(),
        });
    }

    async fn preview(&self) {
        let Some((life, _)) = self.any_active_life() else { return };
        let identifier = json!({ "type": "email", "value": self.model.lives[life].email });
        self.ok("POST /data-requests/delete", json!({ "subject_identifier": identifier })).await;
    }

    fn any_request(&self, wanted: impl Fn(&Request) -> bool) -> Option<usize> {
        let numbers = self.model.requests.iter().enumerate().filter(|(_, request)| wanted(request));
        fastrand::choice(Vec::from_iter(numbers.map(|(number, _)| number)))
    }

    async fn change_grace_period(&mut self) {
        let now = self.world.now();
        let Some(number) = self.any_request(|request| !request.cancelled && now < request.starts_at) else { return };
        let path = self.model.requests[number].path();
        if fastrand::bool() {
            self.ok(&format!("POST {path}/cancel"), json!({})).await;
            self.model.requests[number].cancelled = true;
            return;
        }
        let hours = pick(&GRACE_HOURS);
        self.ok(&format!("PATCH {path}"), json!({ "grace_period": format!("{hours}h") })).await;
        let request = &mut self.model.requests[number];
        request.starts_at = now.max(request.made_at + hours * HOUR);
    }

    pub async fn decide_about_a_target(&mut self) {
        let now = self.world.now();
        let mut numbers =
            Vec::from_iter((0..self.model.requests.len()).filter(|n| self.model.requests[*n].has_begun(now)));
        fastrand::shuffle(&mut numbers);
        for number in numbers.into_iter().take(3) {
            if self.decide_about_the_shop(number).await || self.decide_about_targets_of(number).await {
                return;
            }
        }
    }

    /// Staff read the request, and answer for one webhook that it waits for. False if it waits for none.
    pub async fn decide_about_targets_of(&mut self, number: usize) -> bool {
        let path = self.model.requests[number].path();
        let shown = self.ok(&format!("GET {path}"), json!({})).await;
        let pending = shown["targets"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|target| target["state"] == "Pending" && target["name"] != SHOP);
        let Some(shown) = fastrand::choice(Vec::from_iter(pending)) else { return false };
        let name = TARGETS.iter().find(|target| shown["name"] == target.name).unwrap().name;
        let request = &mut self.model.requests[number];
        let decision = if shown["needs_confirmation"] == true && fastrand::u8(..3) == 0 {
            request.confirmed_at.insert(name, self.world.now());
            json!({ "confirm_targets": [name] })
        } else if fastrand::bool() {
            request.waived.insert(name);
            json!({ "waive_targets": [name] })
        } else {
            request.attested.insert(name);
            let is_theirs = |row: &mut Row| row.target == name && request.lives.contains(&row.owner);
            for row in self.model.rows.extract_if(.., is_theirs) {
                self.world.services.with(name, |service| service.rows.retain(|own| own.number != row.number));
            }
            json!({ "attest_targets": [{ "name": name, "note": "Done by hand" }] })
        };
        self.decide(number, decision).await;
        true
    }

    pub async fn decide(&self, number: usize, decision: Value) {
        let path = self.model.requests[number].path();
        // The request may have ended since it was read.
        let (status, reply) = self.send(&format!("PATCH {path}"), decision).await;
        assert!(status == 200 || reply["message"].as_str().unwrap().contains("has ended"), "{reply}");
    }

    async fn restrict(&mut self) {
        let Some((life, id)) = self.any_active_life() else { return };
        let (blocked, now) = (!self.model.lives[life].blocked, self.world.now());
        self.ok(&format!("PATCH /subjects/{id}"), json!({ "flags": { "blocked": blocked } })).await;
        let life = &mut self.model.lives[life];
        life.blocked = blocked;
        if !blocked {
            life.unblocked_at = now;
        }
    }

    async fn toggle_hold(&mut self) {
        let number = fastrand::usize(..FIRST_SUDDEN_HOLD);
        self.model.rules.holds[number].in_force ^= true;
        declare_hold(self.world, number, &self.model.rules.holds[number]).await;
    }

    async fn change_policy(&mut self) {
        if fastrand::bool() {
            self.model.rules.orders_purged_after_days = pick(&[5, 30, 60]);
        } else {
            self.model.rules.invoices_kept_for_days = pick(&[20, 200, 400]);
        }
        self.declare_policies().await;
    }

    async fn declare_policies(&self) {
        let rules = &self.model.rules;
        let (delay, minimum) = (rules.orders_purged_after_days, format!("{}d", rules.invoices_kept_for_days));
        let confirmed = format!("{delay},{minimum}");
        for (purpose, terms) in [("ORDERS", terms(delay, None, None)), ("INVOICES", terms(0, None, Some(&minimum)))] {
            until_done(async || self.world.try_policy(purpose, &terms, &confirmed).await).await;
        }
    }

    pub async fn declare_target(&mut self, target: &Target) {
        let spec = json!({ "purposes": Vec::from_iter(target.purpose) });
        until_done(async || self.world.try_target(target.name, spec.clone()).await).await;
        self.model.rules.targets.entry(target.name).or_insert(self.world.now());
    }

    /// As the controller does from Git, after a restore.
    pub async fn declare_everything(&mut self) {
        for number in 0..self.model.rules.holds.len() {
            declare_hold(self.world, number, &self.model.rules.holds[number]).await;
        }
        self.declare_policies().await;
        for target in &TARGETS {
            if self.model.rules.targets.contains_key(target.name) {
                self.declare_target(target).await;
            }
        }
        if self.model.rules.targets.contains_key(SHOP) {
            self.declare_shop().await;
        }
    }
}

pub async fn declare_hold(world: &World, number: usize, hold: &Hold) {
    let engine = &world.engine;
    let hold = crate::model::rules::Hold {
        name: format!("case-{number}"),
        subject_ref: hold.subject.map(|id| engine.keys.subject_ref(SCOPE, id)),
        purposes: hold.purpose.into_iter().map(Into::into).collect(),
        released: !hold.in_force,
        ..crate::model::rules::Hold::default()
    };
    until_done(async || rules::declare_hold(engine, &engine.system(SCOPE), hold.clone()).await).await;
}

/// How far the clock jumps between two steps, if it does.
pub fn any_wait() -> Millis {
    pick(&[DAY, DAY, 2 * DAY, 6 * DAY, 11 * DAY, 31 * DAY, 201 * DAY])
}
