//! What people do to the database and to its rules. Each act is done to the installation, and noted in the model.

use serde_json::{Value, json};

use super::{
    Run, TARGET,
    model::{Hold, PERIODS, TABLES, Table},
};
use crate::{
    doors::operator::resources::target::DataTargetSpec,
    model::time::{DAY, HOUR, Millis, SECOND},
    rules::{self, PolicyState},
    tests::{
        simulation::{pick, until_done},
        world::{SCOPE, terms},
    },
};

/// A larger one would only make a run dear.
const LARGEST_BACKLOG: u64 = 500;
/// In days, and longer than any period.
pub const LONG_AGO: i64 = 500;

fn purpose_of(table: usize) -> String {
    TABLES[table].to_uppercase()
}

impl Run {
    /// No pass is under way meanwhile.
    pub async fn act(&mut self) {
        self.world.pass(SECOND);
        let table = fastrand::usize(..TABLES.len());
        match fastrand::u8(..100) {
            0..14 => self.add_backlog(table, LONG_AGO),
            14..28 => self.add_backlog(table, pick(&[70, 100])),
            28..34 => self.add_rows(table, fastrand::u64(1..10), LONG_AGO),
            34..60 => self.change_period(table).await,
            60..72 => self.confirm().await,
            72..78 => self.list(table).await,
            78..82 => self.model().server ^= 1,
            82..90 => self.release_a_hold().await,
            _ => {
                self.world.pass(pick(&[1, 1, 2, 30]) * DAY);
                self.model().tables.iter_mut().for_each(|table| table.counted_for_policy = 0);
            }
        }
    }

    /// Time passes in whole days, so no step comes near the end of a row's period.
    pub fn add_rows(&self, table: usize, rows: u64, days_old: i64) {
        self.model().add(table, rows, self.world.now() - days_old * DAY - 12 * HOUR);
    }

    /// More than is usual.
    pub fn add_backlog(&self, table: usize, days_old: i64) {
        let rows = self.model().tables[table].usual() + fastrand::u64(60..150);
        self.add_rows(table, rows.min(LARGEST_BACKLOG), days_old);
    }

    /// Just after a confirmation, a table that it was not about often gets a backlog that nobody has seen.
    pub fn tempt_a_confirmation(&self) {
        let is_uninvolved = |table: &Table| table.is_listed && table.allowed < table.usual();
        let uninvolved = self.model().tables.iter().position(is_uninvolved);
        if let Some(table) = uninvolved.filter(|_| fastrand::bool()) {
            self.add_backlog(table, LONG_AGO);
        }
    }

    pub async fn declare_target(&self) {
        let entry = |table: usize| {
            json!({
                "name": TABLES[table], "subjectColumn": "user_id", "purpose": purpose_of(table), "timeColumn": "at",
                "expire": true,
            })
        };
        let tables: Value =
            (0..TABLES.len()).filter(|table| self.model().tables[*table].is_listed).map(entry).collect();
        let spec = json!({ "postgres": { "secretRef": { "name": "keys" }, "tables": tables } });
        let target = serde_json::from_value::<DataTargetSpec>(spec).unwrap().target(TARGET).unwrap();
        let annotation = (self.confirmations > 0).then(|| format!("yes,{}", self.confirmations));
        let engine = &self.world.engine;
        rules::declare_target(engine, &engine.system(SCOPE), target, annotation.as_deref()).await.unwrap();
    }

    /// Whether or not anything is asked.
    pub async fn confirm(&mut self) {
        self.confirmations += 1;
        self.model().confirm();
        self.declare_target().await;
    }

    /// With a new annotation, or with the one that is left over.
    async fn list(&mut self, table: usize) {
        self.model().tables[table].is_listed = true;
        if fastrand::bool() { self.confirm().await } else { self.declare_target().await }
    }

    /// Gives the annotation that it asks for, if it stalls.
    pub async fn declare_policy(&self, table: usize, days: i64) -> Option<String> {
        let (purpose, terms) = (purpose_of(table), terms(0, Some(&format!("{days}d")), None));
        loop {
            match self.world.policy(&purpose, terms.clone(), &self.annotations[table]).await {
                PolicyState::Assessing { .. } => {
                    self.world.pass(SECOND);
                    self.world.settle().await;
                }
                PolicyState::WouldPurge { confirmation, .. } => return Some(confirmation),
                _ => return None,
            }
        }
    }

    /// The annotation comes with the edit, or answers its stall, or is left over. An edit that stays stalled is taken back.
    async fn change_period(&mut self, table: usize) {
        let (old, new, now) = (self.model().tables[table].period, pick(&PERIODS), self.world.now());
        if new < old && fastrand::bool() {
            self.add_backlog(table, new + 10);
        }
        let newly_due = {
            let model = self.model();
            model.due(table, new, now).saturating_sub(model.due(table, old, now))
        };
        let counted = newly_due.max(self.model().tables[table].counted_for_policy);
        self.model().tables[table].counted_for_policy = counted;

        let mut is_confirmed = false;
        if fastrand::u8(..3) == 0 {
            let annotation = format!("{new}d");
            is_confirmed = self.annotations[table] != annotation;
            self.annotations[table] = annotation;
        }
        if let Some(asked_for) = self.declare_policy(table, new).await {
            assert!(!is_confirmed && asked_for != self.annotations[table], "it asks for {asked_for} again");
            if fastrand::u8(..4) == 0 {
                return assert_eq!(self.declare_policy(table, old).await, None);
            }
            (self.annotations[table], is_confirmed) = (asked_for, true);
            assert_eq!(self.declare_policy(table, new).await, None);
        }
        assert!(is_confirmed || newly_due == 0, "{newly_due} rows became due unasked, with {:?}", self.annotations);
        self.model().tables[table].period = new;
        if is_confirmed && new < old {
            let allowed = self.model().tables[table].allowed.saturating_add(counted);
            self.model().tables[table].allowed = allowed;
            self.tempt_a_confirmation();
        }
    }

    pub async fn declare_hold(&self, hold: &Hold, released: bool) {
        let engine = &self.world.engine;
        let hold = crate::model::rules::Hold {
            name: hold.name.clone(),
            subject_ref: hold.owner.map(|owner| engine.keys.subject_ref(SCOPE, &format!("person-{owner}"))),
            purposes: hold.table.map(purpose_of).into_iter().collect(),
            released,
            ..crate::model::rules::Hold::default()
        };
        until_done(async || rules::declare_hold(engine, &engine.system(SCOPE), hold.clone()).await).await;
    }

    /// On a person, on a purpose, or on that purpose of theirs.
    pub async fn place_a_hold(&self) {
        let (person, purpose) = (Some(fastrand::u8(..4)), Some(fastrand::usize(..TABLES.len())));
        let (owner, table) = pick(&[(person, None), (person, None), (person, purpose), (None, purpose)]);
        let hold = Hold { name: format!("case-{}", self.world.now()), owner, table, binds_at: Millis::MAX };
        self.declare_hold(&hold, false).await;
        self.model().holds.push(Hold { binds_at: self.world.now() + 5 * SECOND, ..hold });
    }

    pub async fn release_a_hold(&self) {
        let Some(hold) = self.model().holds.pop() else { return };
        self.declare_hold(&hold, true).await;
    }
}
