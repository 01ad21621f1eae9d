//! The history of one identifier: who has it, who had it until their erasure, and who has given it up.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{
    identifier::Shape,
    identity::{LifeId, Owner, present_owners},
    names::SubjectRef,
    subject::LifeStage,
};
use crate::model::time::Millis;

/// A life that has given an identifier up. A target may still have its rows under that.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FormerOwner {
    pub life: LifeId,
    pub gave_up_at: Millis,
    /// With the spelling that was hashed, this is enough to compare the identifier, which is not kept.
    pub shape: Shape,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct History {
    /// The lives whose profile has it.
    pub lookups: Vec<Owner>,
    /// The lives that had it when they were erased. One can be among the `lookups` too, while its erasure is under way.
    pub markers: Vec<Owner>,
    pub former: Vec<FormerOwner>,
}

impl History {
    /// Every life that has it, or had it until its erasure, once.
    pub fn owners(&self) -> Vec<Owner> {
        let mut owners = self.lookups.clone();
        for marked in &self.markers {
            if !owners.iter().any(|owner| owner.life == marked.life && owner.is_living()) {
                owners.retain(|owner| owner.life != marked.life);
                owners.push(marked.clone());
            }
        }
        owners
    }

    /// Whom it belongs to now: its living owners, or else the one who was erased last.
    pub fn present_owners(&self) -> Vec<Owner> {
        present_owners(&self.owners()).into_iter().cloned().collect()
    }

    /// Everyone who has it, or ever had. A hold on any of them binds what a target has under it.
    pub fn subjects(&self) -> BTreeSet<SubjectRef> {
        let owners = self.lookups.iter().chain(&self.markers).map(|owner| &owner.life);
        owners.chain(self.former.iter().map(|former| &former.life)).map(|life| life.subject_ref.clone()).collect()
    }

    /// Someone has it whose erasure, if there is one, can still be cancelled.
    pub fn is_in_use(&self) -> bool {
        self.owners().iter().any(|owner| owner.stage.is_some_and(|stage| stage <= LifeStage::Fenced))
    }

    /// When a subject other than this one last gave it up.
    pub fn given_up_by_another(&self, own: &SubjectRef) -> Option<Millis> {
        self.former.iter().filter(|former| former.life.subject_ref != *own).map(|former| former.gave_up_at).max()
    }

    /// The first who had it at this time or later, and has given it up.
    pub fn given_up_since(&self, time: Millis) -> Option<&FormerOwner> {
        self.former.iter().filter(|former| former.gave_up_at >= time).min_by_key(|former| former.gave_up_at)
    }

    /// The lives of other subjects that gave it up, or had it until their erasure.
    pub fn earlier_lives(&self, own: &SubjectRef) -> impl Iterator<Item = &LifeId> {
        let lives = self.former.iter().map(|former| &former.life).chain(self.markers.iter().map(|owner| &owner.life));
        lives.filter(move |life| life.subject_ref != *own)
    }

    /// Whether anyone has signed up with it since this time, even if they have given it up again.
    pub fn is_taken_since(&self, time: Millis) -> bool {
        self.owners().iter().any(Owner::is_living) || self.given_up_since(time + 1).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn life(number: u8) -> LifeId {
        LifeId { subject_ref: SubjectRef::from_bytes([number; 16]), generation: "g".into() }
    }

    fn owner(number: u8, stage: Option<LifeStage>, erased_at: Millis) -> Owner {
        Owner { life: life(number), first_seq: 1, stage, erased_at }
    }

    /// 1 gave it up at 10. Then 2 had it, and was erased at 20.
    fn handed_on(lookups: Vec<Owner>) -> History {
        let former = vec![FormerOwner { life: life(1), gave_up_at: 10, shape: Shape::Text }];
        History { lookups, markers: vec![owner(2, Some(LifeStage::Tombstoned), 20)], former }
    }

    #[test]
    fn a_life_with_a_lookup_and_a_marker_is_one_owner() {
        let history = handed_on(vec![owner(2, Some(LifeStage::Tombstoned), 0)]);
        assert_eq!(history.owners(), history.markers);
        assert!(!history.is_in_use() && history.is_taken_since(9) && !history.is_taken_since(10));
    }

    #[test]
    fn each_question_takes_the_kinds_of_owner_that_it_is_about() {
        let history = handed_on(vec![owner(3, Some(LifeStage::Active), 0)]);
        assert_eq!(history.subjects(), [1, 2, 3].map(|number| life(number).subject_ref).into());
        assert_eq!(history.present_owners(), history.lookups);
        assert!(history.is_in_use() && history.is_taken_since(30));
        assert_eq!(Vec::from_iter(history.earlier_lives(&life(3).subject_ref)), [&life(1), &life(2)]);
        assert_eq!([1, 3].map(|own| history.given_up_by_another(&life(own).subject_ref)), [None, Some(10)]);
    }
}
