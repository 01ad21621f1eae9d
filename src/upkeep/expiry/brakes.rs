//! The brakes of one target: a `Meter` for each table that expires, and what each has been told so far.
//!
//! Confirmations, edits and restores are not sent here. Each pass holds the rules against what it last saw, and tells
//! the brakes the difference, so a pass that is cut short loses nothing. While any table asks, no table expires.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{count::Count, grants::Grant};
use crate::model::{
    rules::{
        Rules,
        brake::{Input, Meter, Question},
        expiry::{ExpiryTally, TableTerms},
    },
    target::Target,
    time::Millis,
};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Brakes {
    tables: BTreeMap<String, Table>,
    /// The last confirmation that they have been told of, and the last restore.
    consent: Option<Millis>,
    restored_at: Option<Millis>,
    /// Digests of a server and a database: those that a person has confirmed, and those in which rows were last counted.
    confirmed_place: Option<String>,
    counted_place: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Table {
    meter: Meter,
    #[serde(default)]
    terms: TableTerms,
    /// By purpose, when the last grant was given that it has had its share of.
    #[serde(default)]
    grants: BTreeMap<String, Millis>,
}

impl Table {
    /// With several periods, the strictest allowance holds.
    fn usual(&self, now: Millis) -> u64 {
        let periods = self.terms.lifetimes.values().map(|lifetime| lifetime.expire_after);
        periods.map(|period| self.meter.usual.allowance(period, now)).min().unwrap_or(0)
    }

    fn follow(&mut self, terms: TableTerms) {
        if !terms.entries.is_subset(&self.terms.entries) {
            self.meter.brake.apply(Input::Edited);
        }
        let has_lost_an_entry = !self.terms.entries.is_subset(&terms.entries);
        let keeps_rows_longer = (self.terms.lifetimes.iter())
            .any(|(purpose, old)| terms.lifetimes.get(purpose).is_none_or(|new| old.may_end_before(new)));
        if has_lost_an_entry || keeps_rows_longer {
            self.meter.brake.apply(Input::Lapsed);
        }
        self.terms = terms;
    }
}

impl Brakes {
    /// Tells the brakes what has happened since the last pass. `grants` are by purpose.
    pub fn catch_up(
        &mut self,
        target: &Target,
        rules: &Rules,
        grants: &BTreeMap<String, Grant>,
        restored_at: Option<Millis>,
    ) {
        // After a restore, nobody knows whether an earlier confirmation has had its run.
        let is_after_restore = |time: Millis| restored_at.is_none_or(|restored_at| restored_at < time);
        if self.restored_at != restored_at {
            self.restored_at = restored_at;
            self.lapse();
        }

        let declared = target.expiring_tables(rules);
        self.tables.retain(|name, _| declared.contains_key(name));
        for (name, terms) in declared {
            let table = self.tables.entry(name.clone()).or_default();
            table.follow(terms);
            for (purpose, grant) in grants {
                let is_new = table.grants.insert(purpose.clone(), grant.given_at) != Some(grant.given_at);
                if is_new && is_after_restore(grant.given_at) {
                    table.meter.brake.apply(Input::Granted(grant.rows_in(&target.name, &name)));
                }
            }
        }

        let Some(consent) = &target.expiry_consent else { return };
        let is_new = self.consent.replace(consent.given_at) != Some(consent.given_at);
        let answers = is_new && is_after_restore(consent.given_at);
        if answers {
            self.tables.values_mut().for_each(|table| table.meter.confirm());
        }
        // A first confirmation that a restore has overtaken was still for one place alone.
        if answers || self.confirmed_place.is_none() {
            self.confirmed_place.clone_from(&self.counted_place);
        }
    }

    pub fn has_moved_to(&self, place: &str) -> bool {
        self.confirmed_place.as_ref().is_some_and(|confirmed| confirmed != place)
    }

    pub fn note_count(&mut self, target: &Target, place: &str, count: &Count, now: Millis) {
        let question = target.expiry_question().or(self.has_moved_to(place).then_some(Question::Moved));
        self.counted_place = Some(place.into());
        if question.is_none() {
            self.confirmed_place = Some(place.into());
        }
        for (name, table) in &mut self.tables {
            if let Some(size) = count.sizes.get(name) {
                table.meter.usual.total = Some(*size);
            }
            let (due, usual) = (count.tally.expired_in(name), table.usual(now));
            table.meter.brake.apply(Input::Counted { due, usual, question });
        }
    }

    /// `sizes` are those of the tables that a complete run has gone through, as they were before it.
    pub fn note_run(&mut self, tally: &ExpiryTally, sizes: &BTreeMap<String, u64>, now: Millis) {
        for (name, table) in &mut self.tables {
            if let Some(size) = sizes.get(name) {
                table.meter.usual.total = Some(size.saturating_sub(tally.0.get(name).map_or(0, |own| own.deleted)));
            }
            table.meter.note_taken(tally.expired_in(name), now);
        }
    }

    pub fn lapse(&mut self) {
        self.tables.values_mut().for_each(|table| table.meter.brake.apply(Input::Lapsed));
    }

    pub fn question(&self) -> Option<Question> {
        self.tables.values().find_map(|table| table.meter.brake.question())
    }

    pub fn is_confirmed(&self) -> bool {
        self.tables.values().any(|table| table.meter.brake.is_confirmed())
    }

    /// By table. None unless every brake lets its table's rows through.
    pub fn allowances(&self, now: Millis) -> Option<BTreeMap<String, u64>> {
        let of_table =
            |(name, table): (&String, &Table)| Some((name.clone(), table.meter.brake.allowance(table.usual(now))?));
        self.tables.iter().map(of_table).collect()
    }
}
