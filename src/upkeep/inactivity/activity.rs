//! Noting that a subject is active, and reading from their trail when they last were.

use futures::TryStreamExt;
use serde_json::json;

use crate::{
    audit,
    engine::{Engine, Tx, store::trail::TrailRow},
    model::{
        caller::Caller,
        error::{Code, Result},
        evidence::{action::Action, event::Commit},
        person::{names::SubjectRef, subject::Generation},
        rules::inactivity::{Sign, signs},
        time::Millis,
    },
    records::{self, active, no_subject},
};

/// A trail is read backward in stretches of so many events, each twice the last.
const FIRST_STRETCH: u64 = 32;
const LONGEST_STRETCH: u64 = 2048;

pub async fn touch(engine: &Engine, caller: &Caller, subject_id: &str) -> Result<()> {
    let op = records::op(engine, caller, subject_id)?.audited(Action::TouchRequested, Action::TouchFailed);
    engine.commit(op, (), |tx, ()| Box::pin(async { touch_in(tx) })).await
}

/// A touch that an earlier one still stands for writes nothing.
fn touch_in(tx: &mut Tx) -> Result<()> {
    let life = active(tx, Code::ErasureInProgress)?;
    if tx.now < life.active_until {
        return Ok(());
    }
    let until = tx.now + tx.rules.inactivity.as_ref().map_or(0, |rule| rule.terms.touch_lasts());
    if until > tx.now {
        let id = life.id.clone();
        tx.generation_mut(&id).ok_or_else(no_subject)?.active_until = until;
    }
    tx.done(Action::TouchCompleted, json!({ "until": until }))
}

/// When a life was last active, as of one place in its trail.
#[derive(Debug, Clone, Copy)]
pub(super) struct Seen {
    pub active_at: Millis,
    /// The last event that was read.
    pub through: u64,
}

pub(super) async fn last(engine: &Engine, subject: &SubjectRef, life: &Generation) -> Result<Seen> {
    let Some(head) = engine.store.head(&engine.keys, subject).await? else {
        return Ok(Seen { active_at: engine.now(), through: 0 });
    };
    let through = head.head().seq;
    let in_trail = read_back(engine, subject, head, life.first_seq).await?;
    Ok(Seen { active_at: in_trail.max(life.created_at).max(life.active_until), through })
}

/// Where rows are missing, the subject may have been active until the row after them.
async fn read_back(engine: &Engine, subject: &SubjectRef, head: Commit, first_seq: u64) -> Result<Millis> {
    let lowest = first_seq.max(head.state.floor).max(1);
    let (mut oldest, mut trimmed) = ((head.head().seq + 1, head.timestamp), None);
    let (mut unread, mut unread_below, mut stretch) = (vec![head.clone()], head.seq, FIRST_STRETCH);
    loop {
        while let Some(commit) = unread.pop() {
            if commit.head().seq + 1 != oldest.0 {
                return Ok(oldest.1);
            }
            let (active, removed): (Vec<Sign>, Vec<Sign>) =
                signs(&commit).partition(|sign| matches!(sign, Sign::Active(_)));
            if let Some(time) = active.into_iter().map(Sign::time).max() {
                return Ok(time);
            }
            trimmed = trimmed.max(removed.into_iter().map(Sign::time).max());
            oldest = (commit.seq, commit.timestamp);
        }
        if unread_below <= lowest {
            return Ok(trimmed.filter(|_| oldest.0 <= lowest).map_or(oldest.1, |time| time.min(oldest.1)));
        }
        let first = unread_below.saturating_sub(stretch).max(lowest);
        unread = genuine_rows(engine, subject, first, unread_below - 1).await?;
        (unread_below, stretch) = (first, (2 * stretch).min(LONGEST_STRETCH));
    }
}

async fn genuine_rows(engine: &Engine, subject: &SubjectRef, first: u64, last: u64) -> Result<Vec<Commit>> {
    let rows: Vec<TrailRow> = audit::rows(engine, subject, first, last).try_collect().await?;
    Ok(rows.into_iter().filter_map(|row| row.genuine().ok()).collect())
}

/// Inside a commit, whose claim of the next number then fails if any activity comes after this.
pub(super) async fn has_been_since(tx: &Tx, seen: Seen) -> Result<bool> {
    let last = tx.head().seq;
    if last <= seen.through {
        return Ok(last < seen.through);
    }
    let rows = genuine_rows(&tx.engine, tx.subject_ref(), seen.through + 1, last).await?;
    let events: u64 = rows.iter().map(|row| row.head().seq + 1 - row.seq).sum();
    Ok(events != last - seen.through || rows.iter().flat_map(signs).any(|sign| matches!(sign, Sign::Active(_))))
}
