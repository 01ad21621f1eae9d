//! The guard: whether a target may be erased now.
//!
//! Efface's own records belong to one life, but a target is asked by name, and destroys whatever has that name. So
//! the guard looks at everyone to whom the request's names lead. No target can be erased without its `Permit`, and
//! each destructive call or commit needs a `Renewal` of that.

#![deny(clippy::wildcard_enum_match_arm)]

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Target, target_state::Wait};
use crate::model::{
    person::{identifier::Identifier, identity::LifeId, names::SubjectRef},
    planner::protection::covers_table,
    rules::{Hold, Rules, ground::Protection},
    time::{Millis, NEVER},
};

/// A reason to think that a target may hold someone else's data under the request's names.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Doubt {
    /// One of the names has come to belong to a life that the request does not cover.
    AnotherLife(LifeId),
    /// The store was restored at this time, and has forgotten who signed up after its backup.
    Restored(Millis),
    /// The request found nobody at first, so whatever a target has now may have come later.
    FoundNobodyAtFirst,
    /// The request is for some purposes, and the person has had new records for one of them since.
    WrittenAgain,
    Rows(RowDoubt),
}

impl Doubt {
    pub fn about_rows(&self) -> Option<RowDoubt> {
        if let Self::Rows(doubt) = self { Some(*doubt) } else { None }
    }
}

/// A doubt that comes from what a target holds. Where it has a number, each confirmation serves once.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RowDoubt {
    /// The database has the subject id for someone who seems to be another person.
    AnotherId,
    /// An identifying table's row with the subject id has none of the identifiers that the person is known by.
    Unrecognised,
    /// Rows that may be other people's would have to go too.
    OthersRows(u32),
    /// Rows are found only by an identifier that someone else has too.
    SharedIdentifier,
    /// Rows have no time from which their minimum retention could count.
    Undated,
    /// Rows have a minimum retention, and their entries no `timeColumn`. The number stands for those entries.
    UntimedRows(u32),
    /// `ON DELETE CASCADE` would take rows of tables that no target lists or ignores.
    UnlistedRows(u32),
    /// The database's ids are not the subject ids, and its target does not say `ownIds`. No confirmation answers it.
    IdsNotShared,
    /// Rows have come since those that are kept were listed.
    NewerRows(u32),
    /// Rows that were kept are still there, and the person's names no longer lead to them.
    StrayedRows(u32),
    /// Rows that were kept may be someone else's by now, or cannot be looked up. Only a person can deal with them.
    LostRows(u32),
    /// A search matches this many items, which is more than its target expects. A confirmation serves for up to so many.
    ManyMatches(u32),
    /// Items have someone else's name as well as the person's.
    PartialMatches,
}

impl RowDoubt {
    /// What a confirmation covers that is given before the target has been looked at.
    pub const AT_FIRST: [Self; 7] = [
        Self::AnotherId,
        Self::Unrecognised,
        Self::OthersRows(0),
        Self::SharedIdentifier,
        Self::Undated,
        Self::ManyMatches(u32::MAX),
        Self::PartialMatches,
    ];

    /// Nothing in the target changes meanwhile. With any other doubt, only the rows that it is about wait.
    pub fn stops_everything(self) -> bool {
        matches!(
            self,
            Self::AnotherId | Self::Unrecognised | Self::OthersRows(_) | Self::UnlistedRows(_) | Self::IdsNotShared
        )
    }
}

/// Where a request's names lead.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Reach {
    /// The request's own subject, and every other who has or had one of the names. A hold on any of them binds.
    pub subjects: BTreeSet<SubjectRef>,
    pub doubts: BTreeSet<Doubt>,
    /// The targets that follow changes, and have yet to be told that someone else gave up one of the names.
    pub targets_behind: BTreeSet<String>,
    /// The identifiers that another subject had, and has given up.
    pub handed_over: Vec<Identifier>,
}

impl Reach {
    pub fn other_lives(&self) -> impl Iterator<Item = &LifeId> {
        self.doubts.iter().filter_map(|doubt| match doubt {
            Doubt::AnotherLife(life) => Some(life),
            Doubt::Restored(_) | Doubt::FoundNobodyAtFirst | Doubt::WrittenAgain | Doubt::Rows(_) => None,
        })
    }
}

pub struct Facts<'a> {
    pub now: Millis,
    /// The end of the request's grace period.
    pub starts_at: Millis,
    pub target: &'a Target,
    pub rules: &'a Rules,
    pub reach: &'a Reach,
    /// The doubts that there were when a person last said to erase this target.
    pub confirmed: &'a BTreeSet<Doubt>,
}

/// The guard's leave to erase some people from one target, for as long as the scope's rules stay as they are.
#[derive(Debug, PartialEq, Eq)]
pub struct Permit {
    target: String,
    people: People,
    rules_version: u64,
}

#[derive(Debug, PartialEq, Eq)]
enum People {
    These(BTreeSet<SubjectRef>),
    /// Whoever has rows that are past their time, unless the rules spare them.
    WithExpiredRows,
}

/// Leave for one destructive call or commit, which uses it up. Only `Permit::renew` can make one.
#[derive(Debug)]
pub struct Renewal(());

impl Permit {
    /// For a run of expiry that the brake has let through, and that spares whomever these rules hold.
    pub fn for_expiry(target: &Target, rules: &Rules) -> Self {
        Self { target: target.name.clone(), people: People::WithExpiredRows, rules_version: rules.version }
    }

    pub fn covers(&self, subject: &SubjectRef) -> bool {
        matches!(&self.people, People::These(people) if people.contains(subject))
    }

    /// `current` are the rules as they were read just now. None if they have changed, since that may be a new hold.
    pub fn renew(&self, target: &Target, current: &Rules) -> Option<Renewal> {
        (self.target == target.name && self.rules_version == current.version).then_some(Renewal(()))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decision {
    Go(Permit),
    Stop(Objection),
}

/// Why a target may not be erased now.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Objection {
    Hold(Protection),
    Wait(Wait),
    /// With the doubts that nobody has confirmed.
    Ask(BTreeSet<Doubt>),
}

pub fn decide(facts: &Facts) -> Decision {
    let Facts { now, starts_at, target, rules, reach, confirmed } = *facts;
    let doubts: BTreeSet<Doubt> = reach.doubts.difference(confirmed).cloned().collect();
    let objection = if let Some(hold) = hold_on(target, &reach.subjects, rules, now) {
        Objection::Hold(hold)
    } else if now < starts_at {
        Objection::Wait(Wait::GracePeriod { until: starts_at })
    } else if reach.targets_behind.contains(&target.name) {
        Objection::Wait(Wait::Update)
    } else if !doubts.is_empty() {
        Objection::Ask(doubts)
    } else {
        let people = People::These(reach.subjects.clone());
        return Decision::Go(Permit { target: target.name.clone(), people, rules_version: rules.version });
    };
    Decision::Stop(objection)
}

/// Whether the hold is on a purpose of the target's. No purposes, on either side, means all.
pub fn covers_a_purpose(hold: &Hold, target: &Target) -> bool {
    target.purposes.is_empty() || target.purposes.iter().any(|purpose| hold.covers_purpose(purpose))
}

/// Of the holds that cover the whole target, the one that lasts longest. A hold that covers only some of its tables binds
/// their rows.
pub fn hold_on(target: &Target, subjects: &BTreeSet<SubjectRef>, rules: &Rules, now: Millis) -> Option<Protection> {
    let covers = |hold: &&Hold| match target.tables() {
        [] => covers_a_purpose(hold, target),
        tables => tables.iter().all(|table| covers_table(hold, target, table)),
    };
    let holds = subjects.iter().flat_map(|subject| rules.holds_on(subject, now));
    holds.filter(covers).max_by_key(|hold| hold.until.unwrap_or(NEVER)).map(Hold::protection)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::target::TargetKind;

    const NOW: Millis = 100;

    fn subject(number: u8) -> SubjectRef {
        SubjectRef::from_bytes([number; 16])
    }

    fn hold(name: &str, on: Option<u8>, purposes: &[&str], until: Option<Millis>) -> Hold {
        let purposes = purposes.iter().map(|purpose| (*purpose).to_owned()).collect();
        Hold { name: name.into(), subject_ref: on.map(subject), purposes, until, ..Hold::default() }
    }

    fn crm() -> Target {
        Target {
            expiry_consent: None,
            name: "crm".into(),
            order: 0,
            goes_last: false,
            description: String::new(),
            purposes: ["ORDERS".into()].into(),
            kind: TargetKind::Other { name: "webhook".into(), spec: serde_json::Value::Null },
            updates: false,
        }
    }

    /// For a target of ORDERS, and names that lead to the subjects 1 and 2.
    fn decision(holds: &[Hold], starts_at: Millis, doubts: &[&Doubt], confirmed: &[&Doubt]) -> String {
        let target = crm();
        let rules =
            Rules { holds: holds.iter().map(|hold| (hold.name.clone(), hold.clone())).collect(), ..Rules::default() };
        let set = |doubts: &[&Doubt]| doubts.iter().copied().cloned().collect();
        let reach = Reach { subjects: [subject(1), subject(2)].into(), doubts: set(doubts), ..Reach::default() };
        let confirmed = &set(confirmed);
        match decide(&Facts { now: NOW, starts_at, target: &target, rules: &rules, reach: &reach, confirmed }) {
            Decision::Go(_) => "go".into(),
            Decision::Stop(Objection::Hold(hold)) => format!("{} until {:?}", hold.ground, hold.until),
            Decision::Stop(Objection::Wait(wait)) => format!("{wait:?}"),
            Decision::Stop(Objection::Ask(doubts)) => format!("ask about {}", doubts.len()),
        }
    }

    #[test]
    fn it_waits_for_every_hold_that_reaches_the_target_whatever_is_confirmed() {
        let doubt = Doubt::Restored(1);
        for (holds, expected) in [
            (vec![], "go"),
            (vec![hold("own", Some(1), &[], None)], "Legal hold own until None"),
            (vec![hold("other", Some(2), &["ORDERS"], Some(101))], "Legal hold other until Some(101)"),
            (vec![hold("all", None, &["ORDERS"], None)], "Legal hold all until None"),
            (
                vec![hold("a", Some(1), &[], Some(300)), hold("b", Some(2), &[], Some(200))],
                "Legal hold a until Some(300)",
            ),
            (vec![hold("stranger", Some(3), &[], None)], "go"),
            (vec![hold("news", Some(1), &["NEWS"], None)], "go"),
            (vec![hold("ended", Some(1), &[], Some(NOW))], "go"),
            (vec![Hold { released: true, ..hold("released", Some(1), &[], None) }], "go"),
        ] {
            assert_eq!(decision(&holds, NOW, &[&doubt], &[&doubt]), expected);
        }
        assert_eq!(decision(&[], NOW + 1, &[], &[]), "GracePeriod { until: 101 }");
    }

    #[test]
    fn a_permit_is_only_for_its_people_its_target_and_its_rules() {
        let (target, rules) = (crm(), Rules { version: 7, ..Rules::default() });
        let reach = Reach { subjects: [subject(1)].into(), ..Reach::default() };
        let facts = Facts {
            now: NOW,
            starts_at: 0,
            target: &target,
            rules: &rules,
            reach: &reach,
            confirmed: &BTreeSet::new(),
        };
        let Decision::Go(permit) = decide(&facts) else { panic!("nothing stands in the way") };
        assert!(permit.covers(&subject(1)) && !permit.covers(&subject(2)));
        assert!(!Permit::for_expiry(&target, &rules).covers(&subject(1)));
        assert!(permit.renew(&target, &rules).is_some());
        assert!(permit.renew(&target, &Rules { version: 8, ..Rules::default() }).is_none());
        assert!(permit.renew(&Target { name: "shop".into(), ..crm() }, &rules).is_none());
    }

    #[test]
    fn it_asks_about_each_doubt_that_came_after_the_confirmation() {
        let life = Doubt::AnotherLife(LifeId { subject_ref: subject(2), generation: "g".into() });
        let (restored, again) = (Doubt::Restored(1), Doubt::Restored(2));
        assert_eq!(decision(&[], NOW, &[&life, &restored], &[]), "ask about 2");
        assert_eq!(decision(&[], NOW, &[&life, &restored], &[&life]), "ask about 1");
        assert_eq!(decision(&[], NOW, &[&again], &[&restored]), "ask about 1");
        assert_eq!(decision(&[], NOW, &[&life], &[&life, &restored]), "go");
    }
}
