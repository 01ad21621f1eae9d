//! What is so, worked out from what was done to the installation and never from what it reports.

use std::collections::{BTreeMap, BTreeSet};

use super::shop;
use crate::{
    model::time::{DAY, Millis},
    tests::services::Search,
};

pub struct Target {
    pub name: &'static str,
    pub search: Search,
    /// None means all.
    pub purpose: Option<&'static str>,
}

pub const TARGETS: [Target; 3] = [
    Target { name: "crm", search: Search::IdOrEmail, purpose: None },
    Target { name: "mail", search: Search::Email, purpose: None },
    Target { name: "billing", search: Search::Id, purpose: Some("INVOICES") },
];

/// The holds from this one on are stored only in the middle of one of the shop's transactions.
pub const FIRST_SUDDEN_HOLD: usize = 4;

const SESSIONS_EXPIRE_AFTER: Millis = 10 * DAY;

#[derive(Debug, Clone)]
pub struct Record {
    pub key: String,
    pub purpose: &'static str,
    pub written_at: Millis,
    pub expired_at: Option<Millis>,
}

/// One person, from a sign-up to an erasure.
#[derive(Debug, Clone, Default)]
pub struct Life {
    /// None for a stranger, whom only the targets know.
    pub id: Option<&'static str>,
    pub email: &'static str,
    pub born_at: Millis,
    pub took_email_at: Millis,
    pub blocked: bool,
    pub unblocked_at: Millis,
    pub records: Vec<Record>,
    /// They signed up after the backup that was restored, so only the targets know them.
    pub forgotten: bool,
}

/// A row in a webhook target.
#[derive(Debug, Clone)]
pub struct Row {
    pub target: &'static str,
    pub number: usize,
    pub owner: usize,
    /// When it got the names that it has.
    pub named_at: Millis,
}

#[derive(Debug, Clone)]
pub struct ShopRow {
    pub row: shop::Row,
    pub owner: usize,
    pub written_at: Millis,
    pub gone_at: Option<Millis>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Name {
    Id(&'static str),
    Email(&'static str),
}

/// The least that Efface knows a person by. It may know more.
#[derive(Debug, Clone, Default)]
pub struct Names {
    pub id: Option<&'static str>,
    pub emails: Vec<String>,
}

impl Names {
    pub fn suffice_for(&self, search: Search) -> bool {
        match search {
            Search::IdOrEmail => self.id.is_some() || !self.emails.is_empty(),
            Search::Id => self.id.is_some(),
            Search::Email => !self.emails.is_empty(),
        }
    }
}

#[derive(Debug, Clone)]
pub struct Request {
    pub id: String,
    pub name: Name,
    pub hard: bool,
    pub made_at: Millis,
    /// The end of its grace period, at the earliest.
    pub starts_at: Millis,
    pub cancelled: bool,
    /// Whom it may erase.
    pub lives: Vec<usize>,
    pub names: Names,
    pub waived: BTreeSet<&'static str>,
    pub attested: BTreeSet<&'static str>,
    /// When staff attested the shop, the request showed them that it keeps rows there.
    pub attested_over_kept_rows: bool,
    pub confirmed_at: BTreeMap<&'static str, Millis>,
}

impl Request {
    pub fn path(&self) -> String {
        format!("/data-requests/{}", self.id)
    }

    pub fn has_begun(&self, now: Millis) -> bool {
        !self.cancelled && self.starts_at <= now
    }
}

#[derive(Debug, Clone)]
pub struct Hold {
    pub subject: Option<&'static str>,
    /// None means all.
    pub purpose: Option<&'static str>,
    pub in_force: bool,
}

#[derive(Debug, Clone)]
pub struct Rules {
    pub holds: Vec<Hold>,
    pub orders_purged_after_days: u32,
    pub invoices_kept_for_days: u32,
    /// When each target was declared.
    pub targets: BTreeMap<&'static str, Millis>,
}

impl Rules {
    /// What was in force all through a step that went from these rules to `after`.
    pub fn throughout(&self, after: &Self) -> Self {
        let both = |(old, new): (&Hold, &Hold)| Hold { in_force: old.in_force && new.in_force, ..old.clone() };
        Self {
            holds: self.holds.iter().zip(&after.holds).map(both).collect(),
            orders_purged_after_days: self.orders_purged_after_days.min(after.orders_purged_after_days),
            invoices_kept_for_days: self.invoices_kept_for_days.min(after.invoices_kept_for_days),
            targets: self.targets.clone(),
        }
    }

    /// No purpose means any.
    pub fn holds(&self, life: &Life, purpose: Option<&str>) -> bool {
        self.holds.iter().any(|hold| {
            let is_on_them = hold.subject.is_none() || hold.subject == life.id;
            hold.in_force && is_on_them && (hold.purpose.is_none() || purpose.is_none() || hold.purpose == purpose)
        })
    }

    fn purge_delay(&self, purpose: &str) -> Millis {
        match purpose {
            "ORDERS" => i64::from(self.orders_purged_after_days) * DAY,
            "SESSIONS" => 5 * DAY,
            _ => 0,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Model {
    pub lives: Vec<Life>,
    pub rows: Vec<Row>,
    /// All that the shop has ever had, by number.
    pub shop_rows: Vec<ShopRow>,
    pub requests: Vec<Request>,
    pub rules: Rules,
    /// When the backup was made, once it has been restored.
    pub restored_to: Option<Millis>,
}

impl Model {
    pub fn requests_for(&self, life: usize) -> impl Iterator<Item = &Request> {
        self.requests.iter().filter(move |request| !request.cancelled && request.lives.contains(&life))
    }

    /// The subject id of the person whom the request means, whether or not Efface still has it.
    pub fn id_of(&self, request: &Request) -> Option<&'static str> {
        match request.name {
            Name::Id(id) => Some(id),
            Name::Email(_) => self.lives[*request.lives.last()?].id,
        }
    }

    pub fn is_hidden(&self, life: usize) -> bool {
        self.requests_for(life).next().is_some()
    }

    pub fn is_being_erased(&self, life: usize, now: Millis) -> bool {
        self.requests_for(life).any(|request| request.has_begun(now))
    }

    /// Everyone who has the name, or had it until their erasure, oldest first.
    pub fn owners(&self, name: Name) -> Vec<usize> {
        let has_it = |life: &Life| match name {
            Name::Id(id) => life.id == Some(id),
            Name::Email(email) => life.email == email,
        };
        let mut owners: Vec<usize> = (0..self.lives.len()).filter(|life| has_it(&self.lives[*life])).collect();
        if let Name::Email(_) = name {
            owners.sort_by_key(|life| self.lives[*life].took_email_at);
        }
        owners
    }

    /// The last to have the name, and their earlier lives.
    pub fn meant_by(&self, name: Name) -> Vec<usize> {
        let Some(last) = self.owners(name).pop() else { return vec![] };
        let is_the_same = |life: &usize| *life == last || self.lives[*life].id == self.lives[last].id;
        (0..=last).filter(is_the_same).collect()
    }

    pub fn may_be_ambiguous(&self, name: Name) -> bool {
        let ids: BTreeSet<_> = self.owners(name).into_iter().filter_map(|life| self.lives[life].id).collect();
        ids.len() > 1
    }

    /// The names of those of these lives that Efface is sure to have a profile of.
    pub fn names_of(&self, lives: &[usize], now: Millis) -> Names {
        let mut names = Names::default();
        for life in lives.iter().filter(|life| **life < self.lives.len() && !self.is_being_erased(**life, now)) {
            let Life { id: Some(id), email, .. } = self.lives[*life] else { continue };
            names.id = Some(id);
            names.emails.push(email.into());
        }
        names
    }

    pub fn expire_sessions(&mut self, now: Millis) {
        for life in self.lives.iter_mut().filter(|life| !life.blocked) {
            for record in life.records.iter_mut().filter(|record| record.purpose == "SESSIONS") {
                let due = record.written_at + SESSIONS_EXPIRE_AFTER;
                record.expired_at = record.expired_at.or((due <= now).then_some(due.max(life.unblocked_at)));
            }
        }
    }

    pub fn may_be_purged(&self, life: usize, record: &Record, rules: &Rules, now: Millis) -> bool {
        let delay = rules.purge_delay(record.purpose);
        let erasure_is_due =
            |request: &Request| request.has_begun(now) && (request.hard || request.starts_at + delay <= now);
        let is_due =
            self.requests_for(life).any(erasure_is_due) || record.expired_at.is_some_and(|at| at + delay <= now);
        let minimum = if record.purpose == "INVOICES" { i64::from(rules.invoices_kept_for_days) * DAY } else { 0 };
        is_due && record.written_at + minimum <= now && !rules.holds(&self.lives[life], Some(record.purpose))
    }

    /// Efface's own tables go back to `backup`. The targets, the receipts and the rules do not.
    pub fn restore(&mut self, backup: &Self, made_at: Millis) {
        for (number, life) in self.lives.iter_mut().enumerate() {
            let forgotten = || Life { forgotten: true, records: vec![], ..life.clone() };
            *life = backup.lives.get(number).cloned().unwrap_or_else(forgotten);
        }
        for (number, request) in self.requests.iter_mut().enumerate() {
            request.confirmed_at.clear();
            if number >= backup.requests.len() {
                let in_backup = backup.names_of(&request.lives, made_at);
                request.names.id = request.names.id.and(in_backup.id);
                request.names.emails.retain(|email| in_backup.emails.contains(email));
            }
        }
        self.restored_to = Some(made_at);
    }
}
