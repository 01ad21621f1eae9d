//! The verdict: what a certificate may say, from what has been seen.
//!
//! `Erased` and `NothingHeld` are never what is left when nothing else applies. Each needs an answer from every
//! target, and every state of a target is accounted for by name.

#![deny(clippy::wildcard_enum_match_arm)]

use super::{
    life_cycle::Stall,
    request::Outcome,
    target::{TargetOutcome, TargetState},
};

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

fn answers(targets: &[TargetOutcome]) -> Answers {
    let mut answers = Answers::default();
    for target in targets {
        answers.erased |= target.erased > 0;
        answers.not_asked |= target.has_tables_left_out();
        match target.state {
            TargetState::Pending => answers.awaited = true,
            TargetState::Waived => answers.waived = true,
            TargetState::Skipped => answers.not_asked = true,
            TargetState::Refused => answers.kept = true,
            TargetState::Attested => answers.erased = true,
            TargetState::Erased => {}
        }
    }
    answers
}

pub fn verdict(whom: Whom, left: Left, targets: &[TargetOutcome]) -> Verdict {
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
    Verdict::Certify { outcome, is_final: !protected && !targets.iter().any(TargetOutcome::is_unsettled) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WHOM: [Whom; 5] = [Whom::Covered, Whom::ErasedEarlier, Whom::NobodyAsAllowed, Whom::Nobody, Whom::TakenSince];

    fn target(state: TargetState, erased: u64) -> TargetOutcome {
        TargetOutcome { state, erased, ..TargetOutcome::pending("crm") }
    }

    /// A `+` marks a certificate that is not final.
    fn row(left: Left, targets: &[TargetOutcome]) -> Vec<String> {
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
        use TargetState::{Attested, Erased, Pending, Refused, Skipped, Waived};
        let held = TargetOutcome { held: true, ..target(Refused, 0) };
        let refused_for_a_time = TargetOutcome { until: Some(1), ..target(Refused, 0) };
        #[rustfmt::skip]
        let table = [
            // With nothing left in Efface:              Covered  Earlier  Allowed  Nobody    TakenSince  If protected
            (vec![],                                     "erased   already  nothing  not-found recreated", "except+"),
            (vec![target(Erased, 0)],                    "erased   already  nothing  not-found recreated", "except+"),
            (vec![target(Erased, 2)],                    "erased   erased   erased   erased    erased",    "except+"),
            (vec![target(Attested, 0)],                  "erased   erased   erased   erased    erased",    "except+"),
            (vec![target(Pending, 0)],                   "wait     wait     wait     wait      wait",      "wait"),
            (vec![target(Refused, 0)],                   "except   except   except   except    except",    "except+"),
            (vec![held.clone()],                         "except+  except+  except+  except+   except+",   "except+"),
            (vec![refused_for_a_time],                   "except+  except+  except+  except+   except+",   "except+"),
            (vec![target(Waived, 0)],                    "partial  partial  partial  partial   partial",   "partial+"),
            (vec![target(Skipped, 0)],                   "partial  partial  partial  not-found recreated", "partial+"),
            (vec![target(Erased, 2), target(Skipped, 0)], "partial partial  partial  partial   partial",   "partial+"),
            (vec![held, target(Waived, 0)],              "partial+ partial+ partial+ partial+  partial+",  "partial+"),
            (vec![target(Waived, 0), target(Pending, 0)], "wait    wait     wait     wait      wait",      "wait"),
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
