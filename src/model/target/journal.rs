//! How a request's counts survive a lost reply: store the intent, act, settle.
//!
//! A connector stores the journal before it destroys anything. The executor stores it again, settled, together with the
//! new counts. So an attempt that finds an intent knows that the one before it may have had its effect.

use serde::{Deserialize, Serialize};

use super::report::{Halt, Report};
use crate::model::planner::progress::Progress;

/// There is one for each target of a request that is still at work.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Journal {
    /// For a store with transactions. One row shows whether all of an attempt has happened.
    #[serde(flatten)]
    pub rows: Progress,
    /// For any other: how many items it had before it was told to erase. Those that it has lost since are counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub items_at_stake: Option<u64>,
}

impl Journal {
    /// Counts what an earlier attempt has taken, if that has left `lost` at stake.
    pub fn recover(&mut self, lost: Option<u64>, report: &mut Report) {
        let Some(at_stake) = lost else { return };
        let is_in_motion = matches!(report.halt, Some(Halt::Working | Halt::StillFound(_)));
        match report.left {
            Some(left) if !is_in_motion => report.counts.erased_at_least(at_stake.saturating_sub(left)),
            Some(_) | None => {}
        }
        // The lost call may still be at work, until nothing is left.
        self.items_at_stake = if report.left == Some(0) { None } else { Some(at_stake) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_call_is_counted_by_what_the_store_has_lost() {
        // At stake, answered now and left; then counted, and still at stake.
        for (lost, answered, left, erased, at_stake) in [
            (None, 2, Some(0), 2, None),
            (Some(5), 2, Some(0), 5, None),
            (Some(5), 7, Some(0), 7, None),
            (Some(5), 0, Some(3), 2, Some(5)),
            (Some(5), 1, None, 1, Some(5)),
        ] {
            let (mut journal, mut report) = (Journal::default(), Report { left, ..Report::default() });
            report.counts.erased = answered;
            journal.recover(lost, &mut report);
            assert_eq!((report.counts.erased, journal.items_at_stake), (erased, at_stake), "{lost:?} {left:?}");
        }
    }
}
