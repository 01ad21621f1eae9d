//! Which of a database's rows expire, when, and what is counted of them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    Rules,
    brake::Question,
    minimum::{Created, MinimumRetention},
    policy::Terms,
};
use crate::model::{
    error::to_json,
    evidence::event::sha256,
    is_default,
    period::Period,
    planner::{
        spec::{Database, TableSpec},
        times::is_a_placeholder,
    },
    target::Target,
    time::Millis,
};

/// How long the rows of an entry live.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lifetime {
    pub expire_after: Period,
    pub minimum: Option<MinimumRetention>,
}

impl Lifetime {
    /// None unless it has times, and its purpose has a policy in force with `expireAfter`.
    pub fn of(table: &TableSpec, rules: &Rules) -> Option<Self> {
        table.time_column.as_ref()?;
        let policy = rules.policies.get(table.purpose.as_ref()?).filter(|policy| !policy.retired)?;
        Self::under(&policy.terms)
    }

    pub fn under(terms: &Terms) -> Option<Self> {
        Some(Self { expire_after: terms.expire_after?, minimum: terms.minimum_retention.clone() })
    }

    /// The longer of the two.
    pub fn period(&self) -> Period {
        let minimum = self.minimum.as_ref().map(|minimum| minimum.period);
        minimum.filter(|minimum| self.expire_after.may_end_before(*minimum)).unwrap_or(self.expire_after)
    }

    pub fn is_over(&self, created: &Created, now: Millis) -> bool {
        !is_a_placeholder(created.at)
            && self.expire_after.after(created.at) <= now
            && self.minimum.as_ref().is_none_or(|minimum| minimum.ends_at(created) <= now)
    }

    /// Rows of this time or earlier are worth a look.
    pub fn cutoff(&self, now: Millis) -> Millis {
        self.expire_after.before(now).min(self.minimum.as_ref().map_or(now, |minimum| minimum.cutoff(now)))
    }

    pub fn may_end_before(&self, old: &Self) -> bool {
        let is_less = |old| self.minimum.as_ref().is_none_or(|new| new.may_end_before(old));
        self.expire_after.may_end_before(old.expire_after) || old.minimum.as_ref().is_some_and(is_less)
    }
}

/// Nothing says when its rows' minimum retention ends, so no expiry for another purpose takes them.
pub fn has_a_minimum_and_no_times(table: &TableSpec, rules: &Rules) -> bool {
    let policy = table.purpose.as_ref().and_then(|purpose| rules.policies.get(purpose));
    table.time_column.is_none() && policy.is_some_and(|policy| policy.terms.minimum_retention.is_some())
}

/// An entry whose rows expire under the rules as they are.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Expiring {
    /// Its position in the spec.
    pub entry: usize,
    pub table: String,
    pub lifetime: Lifetime,
}

/// All that decides which of one table's rows are due.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableTerms {
    /// A digest of each of its entries that expire.
    pub entries: BTreeSet<String>,
    /// By purpose.
    pub lifetimes: BTreeMap<String, Lifetime>,
}

/// Counts of rows, by target and then by table.
pub type RowsByTable = BTreeMap<String, BTreeMap<String, u64>>;

impl Target {
    pub fn has_expiry(&self) -> bool {
        self.tables().iter().any(|table| table.expire)
    }

    pub fn expires_by(&self, purpose: &str) -> bool {
        let expires = |table: &TableSpec| table.expire && table.purpose.as_deref() == Some(purpose);
        self.tables().iter().any(expires)
    }

    pub fn expiring(&self, rules: &Rules) -> Vec<Expiring> {
        let tables = self.tables().iter().enumerate();
        let expiring = |(entry, table): (usize, &TableSpec)| {
            Some(Expiring {
                entry,
                table: table.label(),
                lifetime: Lifetime::of(table, rules).filter(|_| table.expire)?,
            })
        };
        tables.filter_map(expiring).collect()
    }

    /// What a confirmation is of: a digest of each entry that expires, or whose rows may go with those of one that does.
    pub fn expiry_terms(&self) -> BTreeSet<String> {
        let spec = self.layout();
        let entries = spec.reached_by_expiry().into_iter().chain(spec.possible_dependents());
        entries.map(|table| spec.expiry_digest(table)).collect()
    }

    /// The tables that have an entry with `expire`, whether or not a policy gives it a period.
    pub fn expiring_tables(&self, rules: &Rules) -> BTreeMap<String, TableTerms> {
        let mut tables = BTreeMap::<String, TableTerms>::new();
        let spec = self.layout();
        for table in spec.tables.iter().filter(|table| table.expire) {
            let terms = tables.entry(table.label()).or_default();
            terms.entries.insert(spec.expiry_digest(table));
            terms.lifetimes.extend(table.purpose.clone().zip(Lifetime::of(table, rules)));
        }
        tables
    }

    /// What a person has to be asked before any row expires, however few are due.
    pub fn expiry_question(&self) -> Option<Question> {
        match &self.expiry_consent {
            None => Some(Question::FirstUse),
            Some(consent) => (!self.expiry_terms().is_subset(&consent.covers)).then_some(Question::Widened),
        }
    }
}

impl Database {
    fn expiry_digest(&self, table: &TableSpec) -> String {
        let terms = TableSpec { secret_columns: vec![], ..table.clone() };
        let origins = self.tables.iter().filter(|origin| origin.expire && !self.expiry_takes(origin, table));
        let spared_by = BTreeSet::from_iter(origins.map(|origin| (origin.label(), &origin.purpose)));
        sha256(to_json(&(terms, spared_by)).as_bytes())[..16].into()
    }

    /// False if the `part` is found through rows that the `origin` only masks, and that another entry keeps for another
    /// purpose. It may be kept for that too, unless it names the origin's.
    pub fn expiry_takes(&self, origin: &TableSpec, part: &TableSpec) -> bool {
        let is_for_another = |entry: &TableSpec| {
            entry.is_same_table(origin) && entry.purpose != origin.purpose && !self.is_reference(entry)
        };
        origin.columns.is_empty()
            || part.purpose == origin.purpose
            || self.source_of(part).is_none_or(|source| !source.is_same_table(origin))
            || !self.tables.iter().any(is_for_another)
    }

    /// The entries whose rows go with an expired row, if a foreign key does not let them exist without it.
    pub fn possible_dependents(&self) -> Vec<&TableSpec> {
        let deletes = |table: &&TableSpec| table.columns.is_empty() && !self.is_reference(table);
        if !self.reached_by_expiry().iter().any(deletes) {
            return vec![];
        }
        let expiring = BTreeSet::from_iter(self.tables.iter().filter(|table| table.expire).map(|table| &table.purpose));
        let may_go = |table: &&TableSpec| table.purpose.is_none() || expiring.contains(&table.purpose);
        self.tables.iter().filter(|table| deletes(table) && !table.identifies && may_go(table)).collect()
    }

    /// The entries that expire, and those that are found `through` them, to any depth.
    pub fn reached_by_expiry(&self) -> Vec<&TableSpec> {
        let mut reached = Vec::from_iter(self.tables.iter().filter(|table| table.expire));
        loop {
            let follows = |table: &&TableSpec| {
                let source = self.source_of(table).filter(|_| !reached.contains(table));
                source.is_some_and(|source| reached.iter().any(|known| known.is_same_table(source)))
            };
            let more = Vec::from_iter(self.tables.iter().filter(follows));
            if more.is_empty() {
                return reached;
            }
            reached.extend(more);
        }
    }
}

/// What a run did in one table, or would do.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct TableTally {
    /// Rows that met their fate for their own age, or that had met it and took what still hung from them.
    #[serde(skip_serializing_if = "is_default")]
    pub expired: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub deleted: u64,
    /// Among them rows that only lost a reference.
    #[serde(skip_serializing_if = "is_default")]
    pub masked: u64,
    /// The rest are past their time, and stay.
    #[serde(skip_serializing_if = "is_default")]
    pub held: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub kept: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub blocked: u64,
    /// The tables whose rows block them.
    #[serde(skip_serializing_if = "is_default")]
    pub blocked_by: BTreeSet<String>,
    /// The server refused to change them.
    #[serde(skip_serializing_if = "is_default")]
    pub failed: u64,
    /// Their time column has a placeholder, or a number that is no time.
    #[serde(skip_serializing_if = "is_default")]
    pub undated: u64,
}

/// By table.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExpiryTally(pub BTreeMap<String, TableTally>);

impl ExpiryTally {
    pub fn of(&mut self, table: &str) -> &mut TableTally {
        self.0.entry(table.into()).or_default()
    }

    pub fn add(&mut self, other: Self) {
        for (table, more) in other.0 {
            let own = self.of(&table);
            own.expired += more.expired;
            own.deleted += more.deleted;
            own.masked += more.masked;
            own.held += more.held;
            own.kept += more.kept;
            own.blocked += more.blocked;
            own.blocked_by.extend(more.blocked_by);
            own.failed += more.failed;
            own.undated += more.undated;
        }
    }

    pub fn sum(&self, field: impl Fn(&TableTally) -> u64) -> u64 {
        self.0.values().map(field).sum()
    }

    pub fn expired(&self) -> u64 {
        self.sum(|table| table.expired)
    }

    pub fn expired_in(&self, table: &str) -> u64 {
        self.0.get(table).map_or(0, |table| table.expired)
    }

    pub fn changed(&self) -> u64 {
        self.sum(|table| table.deleted + table.masked)
    }

    /// Only the rows that stay.
    pub fn left(&self) -> Self {
        let left = |table: &TableTally| TableTally { expired: 0, deleted: 0, masked: 0, ..table.clone() };
        Self(
            self.0
                .iter()
                .map(|(name, table)| (name.clone(), left(table)))
                .filter(|(_, table)| !is_default(table))
                .collect(),
        )
    }
}
