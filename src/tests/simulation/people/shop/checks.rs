//! Holding the shop's log, and what certificates say of the shop, against the model.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::{KEY_PREFIX, Logged, Row, SHOP, Shop, Table, Transaction};
use crate::{
    engine::lock,
    model::time::{DAY, Millis},
    tests::simulation::people::model::{Model, Request, Rules, ShopRow},
};

/// One transaction of a request, and the step that it was in.
#[derive(Debug)]
struct Visit {
    transaction: Transaction,
    step_began_at: Millis,
    /// The least and the most that the minimum retention was during the step.
    retention: [Millis; 2],
    may_have_met_a_hold: bool,
}

/// All that one request has done in the shop.
#[derive(Debug, Default)]
struct History {
    visits: Vec<Visit>,
    /// By then it had kept rows, so any that comes later may be someone else's.
    listed_by: Option<Millis>,
}

#[derive(Default)]
pub struct ShopAuditor {
    by_request: BTreeMap<String, History>,
}

fn rows_of<'a>(model: &'a Model, numbers: &BTreeSet<usize>, id: Option<&str>) -> Vec<&'a Row> {
    numbers.iter().map(|number| &model.shop_rows[*number].row).filter(|row| Some(row.user_id) == id).collect()
}

fn shown_count(shown: &Value, table: Table, field: &str) -> usize {
    let counts = shown["tables"].as_array().into_iter().flatten().find(|counts| counts["name"] == table.name());
    counts.and_then(|counts| counts[field].as_u64()).unwrap_or(0) as usize
}

impl ShopAuditor {
    /// `before` are the rules as the step began, at `began_at`.
    pub fn check_step(&mut self, shop: &Shop, model: &mut Model, before: &Rules, began_at: Millis) {
        let mut rules = before.throughout(&model.rules);
        let mut retention = [before, &model.rules].map(|rules| i64::from(rules.invoices_kept_for_days) * DAY);
        retention.sort_unstable();
        let may_have_met_a_hold = before.holds.iter().chain(&model.rules.holds).any(|hold| hold.in_force);
        for logged in std::mem::take(&mut *lock(&shop.log)) {
            let transaction = match logged {
                Logged::Transaction(transaction) => transaction,
                Logged::Hold(number) => {
                    rules.holds[number].in_force = true;
                    continue;
                }
            };
            let history = self.by_request.entry(transaction.request_id.clone()).or_default();
            if transaction.is_committed {
                history.check_commit(model, &rules, &transaction);
            }
            history.visits.push(Visit { transaction, step_began_at: began_at, retention, may_have_met_a_hold });
        }
    }

    pub fn note_certificate(&mut self, request: &Request, certificate: &Value, now: Millis) {
        let shown = certificate["targets"].as_array().unwrap().iter().find(|shown| shown["name"] == SHOP);
        if shown.is_some_and(|shown| Table::ALL.iter().any(|table| shown_count(shown, *table, "retained") > 0)) {
            self.by_request.entry(request.id.clone()).or_default().listed_by.get_or_insert(now);
        }
    }

    /// `shown` is the certificate's entry for the shop. In a calm run, every transaction before `calm_until` was recorded.
    pub fn check_certificate(
        &self,
        model: &Model,
        request: &Request,
        certificate: &Value,
        shown: &Value,
        calm_until: Option<Millis>,
    ) {
        let visits = self.by_request.get(&request.id).map_or(&[][..], |history| &history.visits);
        let listed = certificate["retained"].as_array().unwrap().iter().find(|kept| kept["target"] == SHOP);
        let id = model.id_of(request);
        let claim = Claim { model, request, id, shown, listed, is_calm: calm_until.is_some() };
        // The certificate tells of some transaction. An attestation is tested by a look whose result is not recorded.
        let is_superseded = |next: &Visit| calm_until.is_some_and(|until| next.transaction.at < until);
        let superseded = visits.iter().take_while(|visit| is_superseded(visit)).count();
        let first = if request.attested.contains(SHOP) { 0 } else { superseded };
        let faults = Vec::from_iter((first..=visits.len()).map(|count| claim.fault(&visits[..count], visits)));
        assert!(
            faults.contains(&None),
            "{faults:?}\n{shown}\n{listed:?}\n{request:?}\n{visits:?}\n{:?}",
            model.shop_rows
        );
    }

    /// `readable` is all that Efface stores, once every request has ended.
    pub fn check_end(&self, shop: &Shop, model: &Model, readable: &str) {
        let expected = model.shop_rows.iter().filter(|row| row.gone_at.is_none()).map(|own| own.row.number);
        let rows = shop.rows.try_lock().unwrap();
        assert_eq!(Vec::from_iter(rows.iter().map(|row| row.number)), Vec::from_iter(expected), "rows went unseen");
        let memos = Vec::from_iter(readable.lines().filter(|line| line.contains(KEY_PREFIX)));
        assert_eq!(memos, [""; 0], "the keys of kept rows are left");
    }
}

impl History {
    /// `rules` were in force as it was committed.
    fn check_commit(&mut self, model: &mut Model, rules: &Rules, commit: &Transaction) {
        let request = model.requests.iter().find(|request| request.id == commit.request_id).unwrap();
        assert!(request.has_begun(commit.at), "{request:?} has not begun, and erased the shop");
        for row in commit.deleted.iter().map(|number| &model.shop_rows[*number]) {
            let objection = self.objection(model, rules, request, commit, row);
            assert_eq!(objection, None, "{row:?}\n{commit:?}\n{request:?}\n{rules:?}\n{self:?}");
        }
        if rows_of(model, &commit.left, model.id_of(request)).iter().any(|row| row.issued_at.is_some()) {
            self.listed_by.get_or_insert(commit.at);
        }
        for number in &commit.deleted {
            model.shop_rows[*number].gone_at = Some(commit.at);
        }
    }

    /// Why the row should not have gone.
    fn objection(
        &self,
        model: &Model,
        rules: &Rules,
        request: &Request,
        commit: &Transaction,
        ShopRow { row, owner, written_at, .. }: &ShopRow,
    ) -> Option<&'static str> {
        let (id, life) = (model.id_of(request), &model.lives[*owner]);
        let confirmed_at = request.confirmed_at.get(SHOP).copied();
        let is_confirmed_since = |time: Millis| confirmed_at.is_some_and(|at| time <= at);
        // A confirmation of rows that have come, or that are other people's, serves for one commit.
        let has_a_confirmation_left_at = |time: Millis| {
            let commits = self.visits.iter().filter(|visit| visit.transaction.is_committed);
            let mut earlier = commits.filter(|visit| visit.transaction.at < time);
            confirmed_at.is_some_and(|at| earlier.all(|visit| visit.step_began_at <= at))
        };
        if rules.holds(life, Some(row.table.purpose())) {
            return Some("it was held");
        }
        if Some(row.user_id) != id {
            let going = rows_of(model, &commit.deleted, id);
            if !going.iter().any(|own| row.review == Some(own.number)) {
                return Some("it had nothing to do with the person");
            }
            return (!has_a_confirmation_left_at(commit.at)).then_some("it was someone else's, and nobody was asked");
        }
        if !model.is_being_erased(*owner, commit.at) && !is_confirmed_since(life.born_at) {
            return Some("it was a later life's, and nobody was asked");
        }
        if row.issued_at.is_some_and(|at| commit.at < at + i64::from(rules.invoices_kept_for_days) * DAY) {
            return Some("it was within its minimum retention");
        }
        let was_asked_about = |other: &ShopRow| {
            other.row.user_id == row.user_id && other.row.is_undated() && is_confirmed_since(other.written_at)
        };
        if row.is_undated() && !model.shop_rows.iter().any(was_asked_about) {
            return Some("it had no date, and nobody was asked");
        }
        // A restore takes the listing back too.
        let is_newer = model.restored_to.is_none() && self.listed_by.is_some_and(|at| at < *written_at);
        (is_newer && !has_a_confirmation_left_at(*written_at))
            .then_some("it came after the listing, and nobody was asked")
    }
}

impl Row {
    fn is_undated(&self) -> bool {
        self.table == Table::Invoices && self.issued_at.is_none()
    }
}

/// What one certificate says of the shop.
struct Claim<'a> {
    model: &'a Model,
    request: &'a Request,
    id: Option<&'static str>,
    shown: &'a Value,
    /// Its entry in the list of what is retained.
    listed: Option<&'a Value>,
    is_calm: bool,
}

impl Claim<'_> {
    /// Why it is untrue, if it tells of the shop as `visits` have left it. They are the first of `all`.
    fn fault(&self, visits: &[Visit], all: &[Visit]) -> Option<&'static str> {
        let (request, state) = (self.request, self.shown["state"].as_str().unwrap());
        let is_restored = self.model.restored_to.is_some();
        let may_lack_the_id = request.names.id.is_none() || is_restored;
        if self.listed.is_some() != (state == "Refused") {
            return Some("the list of what is retained disagrees with its state");
        }
        let fault = match (state, visits.last()) {
            ("Erased", Some(last)) if rows_of(self.model, &last.transaction.left, self.id).is_empty() => {
                self.fault_in_retained(&[])
            }
            // A hold is told of even where there is no name to ask by.
            ("Refused", _) if may_lack_the_id && self.shown["held"] == true && self.listed?["records"] == 0 => None,
            ("Refused", Some(last)) => self.fault_in_what_is_kept(last),
            ("Attested", _) if request.attested.contains(SHOP) => self.fault_in_attestation(all),
            ("Waived", _) if request.waived.contains(SHOP) => None,
            ("Skipped", _) if may_lack_the_id => None,
            _ => Some("its state is not borne out"),
        };
        // A restore loses counts, and staff can end a request before it has found out what became of a commit.
        let is_exact = !is_restored && (self.is_calm || !["Waived", "Attested"].contains(&state));
        fault.or_else(|| self.fault_in_counts(visits, is_exact))
    }

    fn fault_in_retained(&self, left: &[&Row]) -> Option<&'static str> {
        let is_right = |table: &Table| {
            shown_count(self.shown, *table, "retained") == left.iter().filter(|row| row.table == *table).count()
        };
        (!Table::ALL.iter().all(is_right)).then_some("a table has another number of their rows left")
    }

    fn fault_in_what_is_kept(&self, last: &Visit) -> Option<&'static str> {
        let (left, listed) = (rows_of(self.model, &last.transaction.left, self.id), self.listed?);
        if left.is_empty() || listed["records"] != left.len() {
            return Some("another number of their rows is left");
        }
        if let Some(fault) = self.fault_in_retained(&left) {
            return Some(fault);
        }
        if self.shown["held"] == true {
            return (!last.may_have_met_a_hold || !listed["until"].is_null()).then_some("no such hold was in force");
        }
        let is_protected = |row: &&Row| row.issued_at.is_some_and(|at| last.step_began_at < at + last.retention[1]);
        if !left.iter().all(is_protected) {
            return Some("a row is kept that nothing protects");
        }
        let newest = left.iter().filter_map(|row| row.issued_at).max()?;
        let is_right = |period: &Millis| listed["until"] == newest + period;
        (!last.retention.iter().any(is_right)).then_some("the last row comes free at another time")
    }

    /// Staff's word stands, except for rows that Efface had told them it keeps. It may go on doubting those with no date.
    fn fault_in_attestation(&self, all: &[Visit]) -> Option<&'static str> {
        if self.request.attested_over_kept_rows && self.model.restored_to.is_none() {
            let kept = rows_of(self.model, &all.first()?.transaction.left, self.id);
            if kept.iter().any(|row| !row.is_undated() && self.model.shop_rows[row.number].gone_at.is_none()) {
                return Some("the attestation hides rows that were kept");
            }
        }
        self.fault_in_retained(&[])
    }

    fn fault_in_counts(&self, visits: &[Visit], is_exact: bool) -> Option<&'static str> {
        let (committed, abandoned): (Vec<_>, Vec<_>) =
            visits.iter().map(|visit| &visit.transaction).partition(|transaction| transaction.is_committed);
        let own = Vec::from_iter(committed.iter().flat_map(|transaction| &transaction.deleted));
        // Efface tells whether a transaction was committed by one of its rows. If someone else has deleted that row, it
        // cannot know.
        let went_otherwise = |number: &usize| self.model.shop_rows[*number].gone_at.is_some() && !own.contains(&number);
        let unclear = abandoned.iter().filter(|transaction| transaction.deleted.iter().any(went_otherwise));
        let unclear = Vec::from_iter(unclear.flat_map(|transaction| &transaction.deleted));
        for table in Table::ALL {
            for (field, are_theirs) in [("deleted", true), ("others_deleted", false)] {
                let count = |numbers: &[&usize]| {
                    let rows = numbers.iter().map(|number| &self.model.shop_rows[**number].row);
                    rows.filter(|row| row.table == table && (Some(row.user_id) == self.id) == are_theirs).count()
                };
                let least = if is_exact { count(&own) } else { 0 };
                if !(least..=count(&own) + count(&unclear)).contains(&shown_count(self.shown, table, field)) {
                    return Some("another number of a table's rows was deleted");
                }
            }
        }
        let in_tables: usize = Table::ALL.iter().map(|table| shown_count(self.shown, *table, "deleted")).sum();
        (self.shown["erased"] != in_tables).then_some("its count is not the sum of its tables'")
    }
}
