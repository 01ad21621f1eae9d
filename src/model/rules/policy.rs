//! How long the records of one purpose live.
//!
//! A record's schedule is always worked out from its own times and the stored policy. The due time on the record's
//! row only tells the sweeper where to look, so an edit protects every record the moment it is stored.

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::minimum::{Created, MinimumRetention};
use crate::model::{
    count, is_default,
    period::Period,
    person::record::Record,
    time::{DAY, Millis, NEVER},
};

pub const MAX_RETENTION_DAYS: u32 = 365_000;

/// What a `RetentionPolicy` asks for.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Terms {
    pub description: String,
    /// A deleted record is purged this many days after its tombstone.
    pub retention_days: u32,
    /// A live record is tombstoned this long after its last write.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, example = "18mo")]
    pub expire_after: Option<Period>,
    /// Nothing purges a record this soon after its creation, or after the end of that year.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub minimum_retention: Option<MinimumRetention>,
}

impl Terms {
    fn minimum(&self) -> Option<&MinimumRetention> {
        self.minimum_retention.as_ref()
    }

    pub fn same_schedule(&self, other: &Self) -> bool {
        let has_the_same_minimum = match (self.minimum(), other.minimum()) {
            (Some(own), Some(other)) => own.has_the_same_end(other),
            (own, other) => own == other,
        };
        self.retention_days == other.retention_days && self.expire_after == other.expire_after && has_the_same_minimum
    }

    pub fn has_less_minimum_than(&self, old: &Self) -> bool {
        old.minimum().is_some_and(|old| self.minimum().is_none_or(|new| new.may_end_before(old)))
    }

    /// These terms with each period that may be shorter than in `old` left as it was, and the values held back.
    pub fn without_shortening(&self, old: &Self) -> (Self, Vec<String>) {
        let (mut safe, mut shorter) = (self.clone(), Vec::new());
        if self.retention_days < old.retention_days {
            safe.retention_days = old.retention_days;
            shorter.push(self.retention_days.to_string());
        }
        if let Some(new) = self.expire_after.filter(|new| old.expire_after.is_none_or(|old| new.may_end_before(old))) {
            safe.expire_after = old.expire_after;
            shorter.push(new.to_string());
        }
        if self.has_less_minimum_than(old) {
            safe.minimum_retention.clone_from(&old.minimum_retention);
            shorter.push(self.minimum().map_or("none".into(), |new| new.period.to_string()));
        }
        (safe, shorter)
    }

    pub fn in_words(&self) -> String {
        let live = match self.expire_after {
            Some(period) => format!("Live records expire {} after their last write.", period.in_words()),
            None => "Live records are kept until they are deleted.".into(),
        };
        let deleted = match self.retention_days {
            0 => "at once".into(),
            days => format!("after {}", count(days.into(), "day")),
        };
        let minimum = self.minimum().map(|minimum| {
            let start = minimum.start_in_words().map(|start| format!("{start} of ")).unwrap_or_default();
            format!(
                ", but never within {} of {start}their creation ({})",
                minimum.period.in_words(),
                minimum.legal_basis
            )
        });
        format!("{live} Deleted records are hidden and then purged {deleted}{}.", minimum.unwrap_or_default())
    }
}

/// An `expireAfter` that was in force until an edit. What expired under it stays expired.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct EarlierExpiry {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expire_after: Option<Period>,
    pub until: Millis,
}

/// A row of `policies`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub scope: String,
    pub purpose: String,
    #[serde(flatten)]
    pub terms: Terms,
    pub last_updated_at: Millis,
    /// The name of the resource that it came from.
    pub resource: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier_expiry: Vec<EarlierExpiry>,
    /// The resource is gone. New writes are refused, and existing records keep these terms.
    #[serde(default, skip_serializing_if = "is_default")]
    pub retired: bool,
}

impl Policy {
    pub fn edited(&self, terms: &Terms, now: Millis) -> Self {
        let mut policy = Self { terms: terms.clone(), last_updated_at: now, retired: false, ..self.clone() };
        if terms.expire_after != self.terms.expire_after {
            policy.earlier_expiry.push(EarlierExpiry { expire_after: self.terms.expire_after, until: now });
        }
        policy
    }

    /// For an edit that was made at some time since the last. A longer expiry then saves every record that is not yet a
    /// tombstone, since any of them may have been alive when it was made.
    pub fn edited_earlier(&self, terms: &Terms, now: Millis) -> Self {
        let is_longer = |old| terms.expire_after.is_none_or(|new| !new.may_end_before(old));
        let made_at = if self.terms.expire_after.is_some_and(is_longer) { self.last_updated_at } else { now };
        Self { last_updated_at: now, ..self.edited(terms, made_at) }
    }

    /// When a record last written at `written_at` expires. An edit never makes that earlier than the edit itself.
    pub fn expires_at(&self, written_at: Millis) -> Option<Millis> {
        self.expires_once_here(written_at, None)
    }

    pub fn expiry_of(&self, record: &Record) -> Option<Millis> {
        self.expires_once_here(record.updated_at, record.imported_at)
    }

    /// A record was never under a period that had ended when it was imported.
    fn expires_once_here(&self, written_at: Millis, imported_at: Option<Millis>) -> Option<Millis> {
        let mut since = 0;
        for earlier in &self.earlier_expiry {
            let due = earlier.expire_after.map(|period| period.after(written_at).max(since));
            if due.is_some_and(|due| due <= earlier.until) && imported_at.is_none_or(|at| at < earlier.until) {
                return due;
            }
            since = earlier.until;
        }
        self.terms.expire_after.map(|period| period.after(written_at).max(since))
    }

    pub fn minimum_ends_at(&self, record: &Record) -> Option<Millis> {
        self.terms.minimum().map(|minimum| minimum.ends_at(&Created::at(record.created_at, TimeZone::UTC)))
    }

    pub fn retention_days(&self, record: &Record) -> u32 {
        if record.hard_deleted { 0 } else { self.terms.retention_days }
    }

    pub fn purge_due_at(&self, record: &Record, tombstoned_at: Millis) -> Millis {
        let due = tombstoned_at + i64::from(self.retention_days(record)) * DAY;
        due.max(self.minimum_ends_at(record).unwrap_or(0)).min(NEVER)
    }

    /// When something next happens to the record: its purge if it is a tombstone, or else its expiry.
    pub fn next_due(&self, record: &Record) -> Option<Millis> {
        match record.tombstoned_at {
            Some(at) => Some(self.purge_due_at(record, at)),
            None => self.expiry_of(record),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expiring(period: Option<&str>) -> Terms {
        Terms { expire_after: period.map(|period| period.parse().unwrap()), ..Terms::default() }
    }

    #[test]
    fn a_longer_expiry_saves_live_records_and_revives_none() {
        let policy =
            Policy { terms: expiring(Some("10d")), ..Policy::default() }.edited(&expiring(Some("30d")), 15 * DAY);
        assert_eq!(policy.expires_at(0), Some(10 * DAY));
        assert_eq!(policy.expires_at(6 * DAY), Some(36 * DAY));
        assert_eq!(policy.edited(&expiring(None), 20 * DAY).expires_at(6 * DAY), None);
    }

    #[test]
    fn an_edit_that_arrives_late_saves_what_it_might_have_and_shortens_only_from_now() {
        let policy = Policy { terms: expiring(Some("10d")), ..Policy::default() };
        assert_eq!(policy.edited_earlier(&expiring(Some("30d")), 15 * DAY).expires_at(0), Some(30 * DAY));
        assert_eq!(policy.edited_earlier(&expiring(None), 15 * DAY).expires_at(0), None);
        assert_eq!(policy.edited_earlier(&expiring(Some("1d")), 5 * DAY).expires_at(0), Some(5 * DAY));
    }

    #[test]
    fn a_shorter_expiry_does_not_reach_into_the_past() {
        assert_eq!(Policy::default().edited(&expiring(Some("1d")), 50 * DAY).expires_at(0), Some(50 * DAY));
    }

    #[test]
    fn a_mixed_edit_keeps_its_longer_half() {
        let old = Terms { retention_days: 30, ..expiring(Some("1y")) };
        let new = Terms { retention_days: 7, ..expiring(Some("24mo")) };
        assert_eq!(new.without_shortening(&old), (Terms { retention_days: 30, ..new.clone() }, vec!["7".into()]));
    }
}
