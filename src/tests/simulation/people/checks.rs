//! Holding the stores and the certificates against the model.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::{
    EMAILS, IDS,
    model::{Model, Name, Request, Rules, TARGETS, Target},
    shop::{SHOP, Shop, ShopAuditor},
};
use crate::{
    engine::{keys::jws::peek, lock},
    model::time::Millis,
    tests::{services::Destruction, world::World},
};

#[derive(Default)]
pub struct Auditor {
    /// With no faults, no count can be lost.
    pub expects_exact_counts: bool,
    certificates_seen: BTreeSet<String>,
    /// The rows destroyed, by request and target.
    destroyed: BTreeMap<(String, &'static str), usize>,
    shop: ShopAuditor,
}

impl Auditor {
    /// `before` are the rules as the step began, at `began_at`.
    pub fn check_step(&mut self, world: &World, shop: &Shop, model: &mut Model, before: &Rules, began_at: Millis) {
        let rules = &before.throughout(&model.rules);
        self.shop.check_step(shop, model, before, began_at);
        for target in &TARGETS {
            for destruction in world.services.with(target.name, |service| std::mem::take(&mut service.destructions)) {
                check_destruction(model, rules, target, &destruction, world.now());
                *self.destroyed.entry((destruction.request_id, target.name)).or_default() += destruction.rows.len();
            }
        }
        check_purges(world, model, rules);
        let filed = lock(&world.receipts.texts).clone();
        for (_, jws) in filed.into_iter().filter(|(name, _)| name.ends_with("certificate.jws")) {
            if self.certificates_seen.insert(jws.clone()) {
                let certificate = peek(&jws, 1).unwrap();
                check_that_nothing_was_held(model, &certificate, began_at);
                self.check_certificate(world, model, &certificate, began_at);
                self.shop.note_certificate(request_of(model, &certificate), &certificate, world.now());
            }
        }
    }

    /// It has to tell of all that was done before `since`.
    fn check_certificate(&self, world: &World, model: &Model, certificate: &Value, since: Millis) {
        let request = request_of(model, certificate);
        let about = format!("{certificate}\n{request:?}");
        assert!(request.has_begun(world.now()), "certified too soon: {about}");
        let (outcome, retained) =
            (certificate["outcome"].as_str().unwrap(), certificate["retained"].as_array().unwrap());
        assert!(retained.is_empty() || ["ErasedExceptRetained", "Partial"].contains(&outcome), "{about}");

        let left = Vec::from_iter(request.lives.iter().flat_map(|life| &model.lives[*life].records));
        for record in &left {
            let listed = retained.iter().filter(|kept| kept["purpose"] == record.purpose);
            let listed: u64 = listed.map(|kept| kept["records"].as_u64().unwrap()).sum();
            let found = left.iter().filter(|other| other.purpose == record.purpose).count();
            assert!(found as u64 <= listed, "{record:?} is left, and not listed: {about}");
        }

        let mut is_partial = false;
        let entry_of = |name: &str| {
            let shown = certificate["targets"].as_array().unwrap().iter().find(|shown| shown["name"] == name);
            let was_declared = model.rules.targets.get(name).is_some_and(|at| *at < request.starts_at);
            assert!(shown.is_some() || !was_declared, "{name} is left out: {about}");
            shown
        };
        if let Some(shown) = entry_of(SHOP) {
            let is_calm = self.expects_exact_counts && model.restored_to.is_none();
            self.shop.check_certificate(model, request, certificate, shown, is_calm.then_some(since));
            is_partial |= shown["state"] == "Waived" || shown["state"] == "Skipped";
        }
        for target in &TARGETS {
            let Some(shown) = entry_of(target.name) else { continue };
            let state = shown["state"].as_str().unwrap();
            let is_borne_out = match state {
                "Erased" => !has_rows_of(world, model, request, target),
                "Attested" => request.attested.contains(target.name),
                "Waived" => request.waived.contains(target.name),
                "Skipped" => !request.names.suffice_for(target.search) || model.restored_to.is_some(),
                "Refused" => retained.iter().any(|kept| kept["purpose"] == format!("target/{}", target.name)),
                _ => false,
            };
            assert!(is_borne_out, "{} is not {state}: {about}", target.name);
            is_partial |= ["Waived", "Skipped"].contains(&state);
            // A target that is refused may have been erased since, in the same step.
            if self.expects_exact_counts && state != "Refused" && model.restored_to.is_none() {
                let destroyed = self.destroyed.get(&(request.id.clone(), target.name)).unwrap_or(&0);
                assert_eq!(shown["erased"], *destroyed, "the count of {}: {about}", target.name);
            }
        }
        assert_eq!(outcome == "Partial", is_partial, "{about}");
    }

    /// Once nothing is held, and every question has been answered.
    pub async fn check_end(&self, world: &World, shop: &Shop, model: &Model) {
        let mut names_in_use = BTreeSet::new();
        for request in model.requests.iter().filter(|request| !request.cancelled) {
            let shown = world.get(&request.path()).await;
            let certificate = shown["evidence"]["certificate"].as_str().and_then(|jws| peek::<Value>(jws, 1));
            let Some(certificate) = certificate.filter(|certificate| certificate["final"] == true) else {
                let is_known = |life: &usize| model.lives[*life].id.is_some() && model.restored_to.is_none();
                let stall = world.reason(&request.path(), "Stalled").await;
                let found_nobody = ["SubjectNotFound", "SubjectRecreated"].contains(&stall.as_str());
                assert!(
                    found_nobody && !request.lives.iter().any(is_known),
                    "it never ended: {}\n{}\n{request:?}",
                    shown["conditions"][0],
                    shown["targets"]
                );
                let (Name::Id(name) | Name::Email(name)) = request.name;
                names_in_use.insert(name);
                continue;
            };
            self.check_certificate(world, model, &certificate, world.now());
        }
        for (number, life) in model.lives.iter().enumerate() {
            if model.is_hidden(number) {
                assert!(life.records.is_empty(), "{life:?} was not erased");
            } else if let Some(id) = life.id.filter(|_| !life.forgotten) {
                names_in_use.extend([id, life.email]);
                check_bystander(world, model, number, id).await;
            }
        }
        for row in &model.rows {
            assert!(world.services.rows(row.target).contains(&row.number), "{row:?} has gone unseen");
        }
        let readable = world.everything_readable().await;
        self.shop.check_end(shop, model, &readable);
        for name in IDS.into_iter().chain(EMAILS).filter(|name| !names_in_use.contains(name)) {
            assert_eq!(Vec::from_iter(readable.lines().filter(|line| line.contains(name))), [""; 0], "{name} is left");
        }
    }
}

fn request_of<'a>(model: &'a Model, certificate: &Value) -> &'a Request {
    let request = model.requests.iter().find(|request| certificate["request_id"] == request.id);
    request.unwrap_or_else(|| panic!("nobody asked for {certificate}"))
}

fn check_destruction(model: &mut Model, rules: &Rules, target: &Target, destruction: &Destruction, now: Millis) {
    let request = model.requests.iter().find(|request| request.id == destruction.request_id).unwrap().clone();
    assert!(request.has_begun(now), "{request:?} has not begun, and erased {}", target.name);
    for gone in &destruction.rows {
        let position = model.rows.iter().position(|row| row.target == target.name && row.number == gone.number);
        let row = model.rows.remove(position.unwrap());
        let owner = &model.lives[row.owner];
        let is_confirmed = request.confirmed_at.get(target.name).is_some_and(|at| owner.born_at <= *at);
        assert!(model.is_being_erased(row.owner, now) || is_confirmed, "{request:?} destroyed a bystander's {row:?}");
        // A restored store cannot know whose the row is, which is why a person had to confirm.
        let is_unknowable = is_confirmed && model.restored_to.is_some_and(|backup| backup <= row.named_at);
        assert!(!rules.holds(owner, target.purpose) || is_unknowable, "{request:?} destroyed the held {row:?}");
    }
}

fn check_purges(world: &World, model: &mut Model, rules: &Rules) {
    let stored = world.record_keys();
    for number in 0..model.lives.len() {
        let gone = model.lives[number].records.extract_if(.., |record| !stored.contains(&record.key));
        for record in Vec::from_iter(gone) {
            assert!(model.may_be_purged(number, &record, rules, world.now()), "{record:?} went early, under {rules:?}");
        }
    }
}

/// Whether a target has a row of the person that was there when the request began, under a name that it knows.
fn has_rows_of(world: &World, model: &Model, request: &Request, target: &Target) -> bool {
    let rows = model.rows.iter().filter(|row| row.target == target.name && row.named_at <= request.starts_at);
    let theirs = BTreeSet::from_iter(rows.filter(|row| request.lives.contains(&row.owner)).map(|row| row.number));
    world.services.with(target.name, |service| {
        let mut rows = service.rows.iter().filter(|row| theirs.contains(&row.number));
        rows.any(|row| row.answers_to(target.search, request.names.id, &request.names.emails))
    })
}

/// `NothingHeld` is only for a name that was nobody's, and that nobody had taken by `signed_after`.
fn check_that_nothing_was_held(model: &Model, certificate: &Value, signed_after: Millis) {
    if certificate["outcome"] != "NothingHeld" || model.restored_to.is_some() {
        return;
    }
    let request = request_of(model, certificate);
    let is_known = |life: &usize| model.lives[*life].id.is_some();
    assert!(!request.lives.iter().any(is_known), "Efface held this person: {certificate}\n{request:?}");
    let has_taken_it = |life: &usize| !model.is_hidden(*life) && model.lives[*life].took_email_at < signed_after;
    let taken = model.owners(request.name).into_iter().filter(is_known).find(has_taken_it);
    assert_eq!(taken, None, "someone has the name: {certificate}\n{request:?}");
}

async fn check_bystander(world: &World, model: &Model, number: usize, id: &str) {
    let life = &model.lives[number];
    let subject = world.get(&format!("/subjects/{id}")).await;
    assert_eq!(subject["identifiers"], json!([{ "type": "email", "value": life.email }]), "{life:?}");
    assert_eq!(subject["flags"]["blocked"] == true, life.blocked, "{life:?}");
    world.ok(&format!("PATCH /subjects/{id}"), json!({ "flags": { "blocked": false } })).await;
    for record in life.records.iter().filter(|record| record.purpose != "SESSIONS") {
        assert_eq!(world.get(&format!("/subjects/{id}/records/{}", record.key)).await["value"], record.key);
    }
}
