//! What customers, staff and lawyers do to the shop.

use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::{Logged, Pause, Row, SHOP, Shop, Table};
use crate::{
    doors::operator::resources::target::DataTargetSpec,
    engine::lock,
    model::time::DAY,
    rules,
    tests::{
        simulation::{
            people::{
                acts::{People, declare_hold},
                model::{FIRST_SUDDEN_HOLD, Hold, ShopRow},
            },
            pick, until_done,
        },
        world::{SCOPE, World},
    },
};

/// On both sides of each minimum retention that the policy can have.
const INVOICE_AGES_IN_DAYS: [i64; 5] = [0, 15, 190, 390, 500];

pub(super) async fn declare(world: &World) {
    let entry = |table: Table| json!({ "name": table.name(), "subjectColumn": "user_id", "purpose": table.purpose() });
    let mut tables = Table::ALL.map(entry);
    tables[Table::Invoices as usize]["timeColumn"] = "issued_at".into();
    let spec = json!({ "postgres": { "secretRef": { "name": "keys" }, "tables": tables } });
    let target = serde_json::from_value::<DataTargetSpec>(spec).unwrap().target(SHOP).unwrap();
    let engine = &world.engine;
    until_done(async || rules::declare_target(engine, &engine.system(SCOPE), target.clone(), None).await).await;
}

impl People<'_> {
    pub async fn declare_shop(&mut self) {
        declare(self.world).await;
        self.model.rules.targets.entry(SHOP).or_insert(self.world.now());
    }

    pub fn give_rows_in_the_shop(&mut self, owner: usize) {
        let Some(id) = self.model.lives[owner].id else { return };
        for _ in 0..fastrand::usize(..3) {
            let review = self.insert(owner, Table::Reviews, None, None);
            let voter = self.any_active_life().filter(|(_, voter)| *voter != id);
            if let Some((voter, _)) = voter.filter(|_| fastrand::bool()) {
                self.insert(voter, Table::Votes, None, Some(review));
            }
        }
        for _ in 0..fastrand::usize(..4) {
            let issued_at = (fastrand::u8(..8) > 0).then(|| self.world.now() - pick(&INVOICE_AGES_IN_DAYS) * DAY);
            self.insert(owner, Table::Invoices, issued_at, None);
        }
    }

    /// Between two steps, when no transaction is open.
    fn insert(&mut self, owner: usize, table: Table, issued_at: Option<i64>, review: Option<usize>) -> usize {
        let (number, user_id) = (self.model.shop_rows.len(), self.model.lives[owner].id.unwrap());
        let row = Row { number, table, user_id, issued_at, review };
        self.shop.rows.try_lock().unwrap().push(row.clone());
        self.model.shop_rows.push(ShopRow { row, owner, written_at: self.world.now(), gone_at: None });
        number
    }

    /// Null if the request does not list it. One that was cancelled lists nothing, and a restore may have lost it.
    async fn shop_as_shown(&self, number: usize) -> Value {
        if self.model.requests[number].cancelled {
            return Value::Null;
        }
        let shown = self.ok(&format!("GET {}", self.model.requests[number].path()), json!({})).await;
        shown["targets"].as_array().unwrap().iter().find(|target| target["name"] == SHOP).cloned().unwrap_or_default()
    }

    /// Staff read the request, and may answer for the shop, even while it only keeps rows. False if they do not.
    pub async fn decide_about_the_shop(&mut self, number: usize) -> bool {
        let shown = self.shop_as_shown(number).await;
        if shown["needs_confirmation"] == true && fastrand::u8(..4) > 0 {
            self.confirm_the_shop(number).await;
            return true;
        }
        let is_open = shown["state"] == "Refused" || shown["needs_confirmation"] == true || shown["has_failed"] == true;
        if !is_open || fastrand::bool() {
            return false;
        }
        if fastrand::u8(..3) == 0 {
            self.model.requests[number].waived.insert(SHOP);
            self.decide(number, json!({ "waive_targets": [SHOP] })).await;
            return true;
        }
        // As often, they attest what they have not done.
        if fastrand::bool() {
            self.delete_by_hand(number).await;
        }
        let request = &mut self.model.requests[number];
        if request.attested.insert(SHOP) {
            let mut tables = shown["tables"].as_array().into_iter().flatten();
            request.attested_over_kept_rows = tables.any(|table| table["retained"] != 0);
        }
        self.decide(number, json!({ "attest_targets": [{ "name": SHOP, "note": "Done by hand" }] })).await;
        true
    }

    pub async fn is_any_request_open_in_the_shop(&self) -> bool {
        for number in 0..self.model.requests.len() {
            let shown = self.shop_as_shown(number).await;
            if shown["state"] == "Pending" || shown["state"] == "Refused" {
                return true;
            }
        }
        false
    }

    /// False if the request has no question about the shop.
    pub async fn confirm_the_shop_if_asked(&mut self, number: usize) -> bool {
        let is_asked = self.shop_as_shown(number).await["needs_confirmation"] == true;
        if is_asked {
            self.confirm_the_shop(number).await;
        }
        is_asked
    }

    async fn confirm_the_shop(&mut self, number: usize) {
        self.model.requests[number].confirmed_at.insert(SHOP, self.world.now());
        self.decide(number, json!({ "confirm_targets": [SHOP] })).await;
    }

    /// The person's rows, and the votes on their reviews.
    async fn delete_by_hand(&mut self, number: usize) {
        let id = self.model.id_of(&self.model.requests[number]);
        let mut rows = self.shop.rows.lock().await;
        let theirs = Vec::from_iter(rows.iter().filter(|row| Some(row.user_id) == id).map(|row| row.number));
        for row in
            rows.extract_if(.., |row| theirs.contains(&row.number) || theirs.iter().any(|own| row.review == Some(*own)))
        {
            self.model.shop_rows[row.number].gone_at = Some(self.world.now());
        }
    }
}

/// Runs beside a step. It may store a hold after the guard has let a transaction begin, on someone whose row that is about to
/// take, or release the hold that came in this way. Gives the number of the hold that it has changed.
pub async fn interrupt(world: &World, shop: &Shop, holds: &[Hold], pause: oneshot::Receiver<Pause>) -> Option<usize> {
    let mut sudden = FIRST_SUDDEN_HOLD..holds.len();
    let in_force = sudden.clone().find(|number| holds[*number].in_force);
    if fastrand::u8(..3) == 0 {
        return None;
    }
    if let Some(number) = in_force {
        drop(pause);
        declare_hold(world, number, &Hold { in_force: false, ..holds[number].clone() }).await;
        return Some(number);
    }
    let pause = pause.await.ok()?;
    let number = sudden.find(|number| holds[*number].subject == Some(pause.user_id))?;
    declare_hold(world, number, &Hold { in_force: true, ..holds[number].clone() }).await;
    lock(&shop.log).push(Logged::Hold(number));
    drop(pause);
    Some(number)
}
