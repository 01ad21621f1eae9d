//! Everything that a scope has declared, and what follows from it for a record.

pub mod brake;
pub mod expiry;
pub mod ground;
pub mod inactivity;
pub mod minimum;
pub mod policy;
pub mod purposes;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use self::{
    ground::{Ground, Protection},
    inactivity::InactivityRule,
    minimum::MinimumRetention,
    policy::Policy,
};
use super::{
    error::{Code, Error, Result},
    person::{names::SubjectRef, record::Record, subject::Restriction},
    target::Target,
    time::{Millis, NEVER},
};

/// A legal hold on a subject, on purposes, or on those purposes of that subject.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub name: String,
    pub subject_ref: Option<SubjectRef>,
    /// For a hold that names an identifier: the ref that stands for the identifier itself. Whoever has it is held.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identifier_ref: Option<SubjectRef>,
    /// For a hold that names an id: the ref that stands for its other spellings, which only targets go by.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folded_ref: Option<SubjectRef>,
    /// The refs of the identifiers that identifying tables have shown for its subject. Rows stay under an address that
    /// its owner has given up.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub shown_refs: BTreeSet<SubjectRef>,
    /// Empty means all.
    pub purposes: BTreeSet<String>,
    pub reason: String,
    pub until: Option<Millis>,
    pub released: bool,
    pub stored_at: Millis,
    /// None for a hold that comes from a resource.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub placed: Option<Placed>,
}

/// Who placed a hold through the API or the console.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placed {
    pub by: String,
    pub at: Millis,
    /// The name that they gave, until the hold ends.
    pub sealed_name: Option<String>,
    /// Who released it, and when.
    pub released: Option<(String, Millis)>,
}

impl Hold {
    pub fn in_force(&self, now: Millis) -> bool {
        !self.released && self.until.is_none_or(|until| now < until)
    }

    /// Whether `other` adds nothing to it.
    pub fn declares_the_same(&self, other: &Self) -> bool {
        *self == Self { stored_at: self.stored_at, shown_refs: &self.shown_refs | &other.shown_refs, ..other.clone() }
    }

    /// It names an identifier that has led to no subject so far.
    pub fn awaits_its_subject(&self) -> bool {
        self.identifier_ref.is_some() && self.identifier_ref == self.subject_ref
    }

    pub fn covers_subject(&self, subject: &SubjectRef) -> bool {
        self.subject_ref.as_ref().is_none_or(|own| own == subject)
            || self.identifier_ref.iter().chain(&self.folded_ref).any(|own| own == subject)
            || self.shown_refs.contains(subject)
    }

    pub fn covers_purpose(&self, purpose: &str) -> bool {
        self.purposes.is_empty() || self.purposes.contains(purpose)
    }

    pub fn protection(&self) -> Protection {
        Protection { ground: Ground::Hold { name: self.name.clone() }, until: self.until }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Rules {
    /// Rises with every change. A purge is conditional on it.
    pub version: u64,
    pub policies: BTreeMap<String, Policy>,
    /// Purposes whose row was changed outside Efface.
    pub damaged: BTreeSet<String>,
    pub holds: BTreeMap<String, Hold>,
    pub targets: BTreeMap<String, Target>,
    pub inactivity: Option<InactivityRule>,
}

impl Rules {
    /// The policy of a purpose that already has records.
    pub fn policy(&self, purpose: &str) -> Result<&Policy> {
        self.policies.get(purpose).ok_or_else(|| {
            Error::internal(format!(
                "the policies row for {purpose} is missing or was edited: apply its RetentionPolicy"
            ))
        })
    }

    pub fn policy_for_writing(&self, purpose: &str) -> Result<&Policy> {
        if self.damaged.contains(purpose) {
            return self.policy(purpose);
        }
        let policy = self.policies.get(purpose).filter(|policy| !policy.retired);
        policy.ok_or_else(|| Code::InvalidPurpose.because(format!("this scope has no RetentionPolicy for {purpose}")))
    }

    pub fn live_policies(&self) -> impl Iterator<Item = &Policy> {
        self.policies.values().filter(|policy| !policy.retired)
    }

    /// Every purpose that a policy, a target or a table has.
    pub fn purposes(&self) -> BTreeSet<&str> {
        let tables = self.targets.values().flat_map(Target::tables);
        let of_targets = self.targets.values().flat_map(|target| &target.purposes);
        self.policies
            .keys()
            .chain(of_targets)
            .chain(tables.filter_map(|table| table.purpose.as_ref()))
            .map(String::as_str)
            .collect()
    }

    /// Whether it is a hold that has been released, or has come to its end.
    pub fn has_ended(&self, ground: &Ground, now: Millis) -> bool {
        matches!(ground, Ground::Hold { name } if self.holds.get(name).is_some_and(|hold| !hold.in_force(now)))
    }

    pub fn has_holds(&self, now: Millis) -> bool {
        self.holds.values().any(|hold| hold.in_force(now))
    }

    /// Those of these purposes, where none means all.
    pub fn minimum_retentions<'a>(
        &'a self,
        purposes: &'a BTreeSet<String>,
    ) -> impl Iterator<Item = (&'a str, &'a MinimumRetention)> {
        let policies =
            self.policies.values().filter(|policy| purposes.is_empty() || purposes.contains(&policy.purpose));
        policies.filter_map(|policy| Some((policy.purpose.as_str(), policy.terms.minimum_retention.as_ref()?)))
    }

    pub fn holds_on<'a>(&'a self, subject: &'a SubjectRef, now: Millis) -> impl Iterator<Item = &'a Hold> {
        self.holds.values().filter(move |hold| hold.in_force(now) && hold.covers_subject(subject))
    }

    /// The hold that keeps a subject's trail: one that names them, or covers a purpose that they have records of.
    pub fn hold_on_trail(&self, subject: &SubjectRef, purposes: &BTreeSet<&str>, now: Millis) -> Option<Protection> {
        let relevant = |hold: &&Hold| hold.subject_ref.is_some() || purposes.iter().any(|p| hold.covers_purpose(p));
        self.holds_on(subject, now).filter(relevant).map(Hold::protection).max_by_key(lasts)
    }

    /// The hold or the minimum retention that keeps a record now; of several, the one that lasts longest.
    pub fn protection(&self, record: &Record, now: Millis) -> Result<Option<Protection>> {
        let policy = self.policy(&record.purpose)?;
        let minimum = policy.terms.minimum_retention.as_ref().zip(policy.minimum_ends_at(record));
        let minimum = minimum
            .filter(|(_, until)| now < *until)
            .map(|(minimum, until)| Protection::minimum_retention(&minimum.legal_basis, until));
        let holds =
            self.holds_on(&record.id.partition.subject, now).filter(|hold| self.may_cover(hold, &record.purpose));
        Ok(holds.map(Hold::protection).chain(minimum).max_by_key(lasts))
    }

    /// When the record was deleted or expired, if it has been by `now`.
    pub fn hidden_at(&self, record: &Record, restriction: Restriction, now: Millis) -> Result<Option<Millis>> {
        if record.tombstoned_at.is_some() || restriction.in_force {
            return Ok(record.tombstoned_at);
        }
        let due = self.policy(&record.purpose)?.expiry_of(record);
        Ok(due.filter(|due| *due <= now).map(|due| due.max(restriction.lifted_at)))
    }

    /// The record as it should be stored, with its due time and its place in the purge index brought up to date.
    pub fn scheduled(&self, mut record: Record, now: Millis) -> Result<Record> {
        let policy = self.policy(&record.purpose)?;
        record.retention_days = policy.retention_days(&record);
        record.set_due(policy.next_due(&record), now);
        Ok(record)
    }

    /// What should become of a record at `now`. This is the only rule by which anything is purged.
    pub fn fate(
        &self,
        record: &Record,
        restriction: Restriction,
        now: Millis,
        erasing: Option<Erasing>,
    ) -> Result<Fate> {
        let mut next = record.clone();
        let expired_at = self.hidden_at(record, restriction, now)?.filter(|_| record.tombstoned_at.is_none());
        next.tombstoned_at = record.tombstoned_at.or(expired_at).or(erasing.map(|erasing| erasing.since));
        next.hard_deleted |= erasing.is_some_and(|erasing| erasing.hard);
        let next = self.scheduled(next, now)?;
        let protection = self.protection(&next, now)?;
        let due = next.tombstoned_at.is_some() && next.purge_due_at.is_some_and(|due| due <= now);
        Ok(Fate { expired: expired_at.is_some(), purge: due && protection.is_none(), protection, next })
    }
}

fn lasts(protection: &Protection) -> Millis {
    protection.until.unwrap_or(NEVER)
}

#[derive(Debug, Clone, Copy)]
pub struct Erasing {
    pub since: Millis,
    pub hard: bool,
}

#[derive(Debug)]
pub struct Fate {
    pub next: Record,
    /// It was stored as live, and has reached its expiry.
    pub expired: bool,
    pub purge: bool,
    pub protection: Option<Protection>,
}
