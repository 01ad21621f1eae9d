//! The verdict: what a certificate may say, from what has been seen.
//!
//! `Erased` and `NothingHeld` are never what is left when nothing else applies. Each needs an answer from every
//! target, and every state of a target is accounted for by name.

#![deny(clippy::wildcard_enum_match_arm)]

use super::{Outcome, life_cycle::Stall};
use crate::model::target::target_state::{State, TargetErasure};

/// Whom the request found in Efface's own tables.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Whom {
    /// At least one life, which the request covers.
    Covered,
    ErasedEarlier,
    Nobody,
    /// Nobody, and the asker wants that certified, or a target once knew the name.
    NobodyAsAllowed,
    /// Nobody, but someone has signed up under the name since.
    TakenSince,
}

/// What the last whole pass left in Efface's own tables.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Left {
    Nothing,
    /// Records that only wait for their purge time.
    Scheduled,
    /// Records, or the trail, under a hold or a minimum retention.
    Protected,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    NotYet,
    Stall(Stall),
    Certify { outcome: Outcome, is_final: bool },
}

/// What the targets' states add up to.
#[derive(Default)]
struct Answers {
    awaited: bool,
    waived: bool,
    not_asked: bool,
    kept: bool,
    erased: bool,
}

fn answers(targets: &[TargetErasure]) -> Answers {
    let mut answers = Answers::default();
    for target in targets {
        answers.erased |= target.counts().erased > 0;
        answers.not_asked |= target.counts().has_parts_left_out();
        match target.state() {
            State::Due | State::Previewed(_) | State::Waiting(_) | State::Asking(_) | State::Step => {
                answers.awaited = true
            }
            State::Waived => answers.waived = true,
            State::Skipped(_) => answers.not_asked = true,
            State::Kept(_) => answers.kept = true,
            State::Attested { .. } => answers.erased = true,
            State::Erased => {}
        }
    }
    answers
}

pub fn verdict(whom: Whom, left: Left, targets: &[TargetErasure]) -> Verdict {
    let answers = answers(targets);
    let protected = match left {
        Left::Scheduled => return Verdict::NotYet,
        Left::Protected => true,
        Left::Nothing => false,
    };
    if answers.awaited {
        return Verdict::NotYet;
    }
    let seen = if protected || answers.kept {
        Ok(Outcome::ErasedExceptRetained)
    } else if answers.erased {
        Ok(Outcome::Erased)
    } else {
        match whom {
            Whom::Covered => Ok(Outcome::Erased),
            Whom::ErasedEarlier => Ok(Outcome::AlreadyErased),
            Whom::NobodyAsAllowed => Ok(Outcome::NothingHeld),
            Whom::Nobody => Err(Stall::SubjectNotFound),
            Whom::TakenSince => Err(Stall::SubjectRecreated),
        }
    };
    let outcome = match seen {
        // Whoever waives a target has chosen to end the request without it, even if nobody was found elsewhere.
        Ok(_) | Err(_) if answers.waived => Outcome::Partial,
        Ok(_) if answers.not_asked => Outcome::Partial,
        Ok(outcome) => outcome,
        Err(stall) => return Verdict::Stall(stall),
    };
    Verdict::Certify { outcome, is_final: !protected && !targets.iter().any(TargetErasure::is_unsettled) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{
        rules::ground::{Ground, Protection},
        target::{Skip, report::TargetCounts, target_state::Kept},
    };

    const WHOM: [Whom; 5] = [Whom::Covered, Whom::ErasedEarlier, Whom::NobodyAsAllowed, Whom::Nobody, Whom::TakenSince];

    fn target(state: &State, erased: u64) -> TargetErasure {
        TargetErasure::restored("crm", state.clone(), TargetCounts { erased, ..TargetCounts::default() })
    }

    fn kept(ground: Ground, until: Option<i64>) -> State {
        State::Kept(Kept { protections: vec![Protection { ground, until }], first_end: until })
    }

    /// A `+` marks a certificate that is not final.
    fn row(left: Left, targets: &[TargetErasure]) -> Vec<String> {
        let label = |whom| match verdict(whom, left, targets) {
            Verdict::NotYet => "wait".into(),
            Verdict::Stall(Stall::SubjectNotFound) => "not-found".into(),
            Verdict::Stall(Stall::SubjectRecreated) => "recreated".into(),
            Verdict::Stall(Stall::Ambiguous) => "ambiguous".into(),
            Verdict::Certify { outcome, is_final } => {
                let word = match outcome {
                    Outcome::Erased => "erased",
                    Outcome::ErasedExceptRetained => "except",
                    Outcome::AlreadyErased => "already",
                    Outcome::NothingHeld => "nothing",
                    Outcome::Partial => "partial",
                };
                format!("{word}{}", if is_final { "" } else { "+" })
            }
        };
        WHOM.map(label).into()
    }

    #[test]
    fn every_state_of_a_target_gives_the_verdict_in_the_table() {
        let refusal = Ground::Refusal { words: "Tax law".into() };
        let [erased, pending, waived] = &[State::Erased, State::Due, State::Waived];
        let (attested, skipped) = (&State::Attested { note: String::new() }, &State::Skipped(Skip::NoName));
        let refused = &kept(refusal.clone(), None);
        let held = target(&kept(Ground::Hold { name: "case".into() }, None), 0);
        let refused_for_a_time = target(&kept(refusal, Some(1)), 0);
        #[rustfmt::skip]
        let table = [
            // With nothing left in Efface:              Covered  Earlier  Allowed  Nobody    TakenSince  If protected
            (vec![],                                     "erased   already  nothing  not-found recreated", "except+"),
            (vec![target(erased, 0)],                    "erased   already  nothing  not-found recreated", "except+"),
            (vec![target(erased, 2)],                    "erased   erased   erased   erased    erased",    "except+"),
            (vec![target(attested, 0)],                  "erased   erased   erased   erased    erased",    "except+"),
            (vec![target(pending, 0)],                   "wait     wait     wait     wait      wait",      "wait"),
            (vec![target(refused, 0)],                   "except   except   except   except    except",    "except+"),
            (vec![held.clone()],                         "except+  except+  except+  except+   except+",   "except+"),
            (vec![refused_for_a_time],                   "except+  except+  except+  except+   except+",   "except+"),
            (vec![target(waived, 0)],                    "partial  partial  partial  partial   partial",   "partial+"),
            (vec![target(skipped, 0)],                   "partial  partial  partial  not-found recreated", "partial+"),
            (vec![target(erased, 2), target(skipped, 0)], "partial partial  partial  partial   partial",   "partial+"),
            (vec![held, target(waived, 0)],              "partial+ partial+ partial+ partial+  partial+",  "partial+"),
            (vec![target(waived, 0), target(pending, 0)], "wait    wait     wait     wait      wait",      "wait"),
        ];
        for (targets, with_nothing_left, if_protected) in table {
            assert_eq!(
                row(Left::Nothing, &targets),
                Vec::from_iter(with_nothing_left.split_whitespace()),
                "{targets:?}"
            );
            assert_eq!(row(Left::Protected, &targets), [if_protected; 5], "{targets:?}");
            assert_eq!(row(Left::Scheduled, &targets), ["wait"; 5], "{targets:?}");
        }
    }
}
