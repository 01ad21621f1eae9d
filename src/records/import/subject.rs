//! Importing one subject's rows of a window, a transaction's worth at a time.
//!
//! All that decides a row is read inside the commit that stores it. An erasure of the subject, or an application's
//! write, claims the same trail, so neither can come in between.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use serde_json::json;

use super::{
    Note, Reason, Row, Summary,
    erasures::Erasures,
    names::{self, Names},
    record::{self, Fate},
    removals::Removals,
};
use crate::{
    engine::{Engine, Tx},
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::action::Action,
        person::subject::LifeStage,
    },
    records,
};

const ROWS_IN_A_COMMIT: usize = 90;
const ATTEMPTS: u32 = 4;
/// Stored now, the record could be purged before the hold has followed the identifier.
const AWAITS_A_HOLD: &str =
    "it has expired, and a hold on its subject's identifier has yet to find them: import it again in a few minutes";

pub(super) struct Work {
    pub rows: Vec<Row>,
    /// The identifiers that other subjects of this window have been given, which a dry run does not store.
    pub taken: Arc<BTreeSet<String>>,
    pub removals: Removals,
    dry_run: bool,
}

#[derive(Default)]
pub(super) struct Done {
    pub summary: Summary,
    pub claimed: Vec<String>,
}

pub(super) async fn import(
    engine: &Engine,
    caller: &Caller,
    rows: Vec<Row>,
    taken: Arc<BTreeSet<String>>,
    dry_run: bool,
) -> Result<Done> {
    let work = Arc::new(Work { removals: Removals::of(&rows), rows, taken, dry_run });
    let (mut done, mut failures) = (Done::default(), 0);
    while (done.summary.rows as usize) < work.rows.len() {
        engine.store.give_way().await;
        let start = done.summary.rows as usize;
        // A dry run keeps nothing between commits, so it takes all the rows in one.
        let end = if dry_run { work.rows.len() } else { work.rows.len().min(start + ROWS_IN_A_COMMIT) };
        let keys = work.rows[start..end].iter().filter_map(|row| Some(row.record.as_ref()?.record_key.clone()));
        let op = records::op(engine, caller, &work.rows[0].subject_id)?.keys(keys.collect());
        let committed = engine.commit(op, (work.clone(), start..end), |tx, (work, range)| {
            Box::pin(async move {
                let before = tx.mark();
                let done = import_in(tx, work, range.clone()).await;
                if work.dry_run {
                    tx.undo(before);
                }
                done
            })
        });
        match committed.await {
            Ok(part) => {
                done.summary.add(part.summary);
                done.claimed.extend(part.claimed);
                failures = 0;
            }
            Err(error) if error.is_transient() && failures + 1 < ATTEMPTS && !engine.is_halted() => {
                failures += 1;
                tokio::time::sleep(Duration::from_millis(fastrand::u64(..=500 << failures))).await;
            }
            Err(error) if error.is_transient() => return Err(error),
            Err(error) => work.rows[start..end].iter().for_each(|row| done.summary.fail(note(row, &error))),
        }
    }
    Ok(done)
}

fn note(row: &Row, error: &Error) -> Note {
    Note { line: row.line, message: error.message.clone() }
}

async fn import_in(tx: &mut Tx, work: &Work, range: std::ops::Range<usize>) -> Result<Done> {
    let (rows, mut done) = (&work.rows[range.clone()], Done::default());
    let stage = tx.generations().last().map(|life| life.life);
    if stage == Some(LifeStage::Fenced) {
        let why = "this subject is being erased, which can still be cancelled: import the row again if it is";
        return Err(Code::ErasureInProgress.because(why));
    }
    let is_active = stage == Some(LifeStage::Active);
    if is_active {
        records::usable(tx, Code::ErasureInProgress)?;
    }
    let (mut erasures, mut names) = futures::try_join!(Erasures::of_subject(tx, &work.rows[0]), Names::of(tx, work))?;
    erasures.add(std::mem::take(&mut names.erasures));
    let was_erased = stage.is_some() || tx.state.erased || erasures.has_erased_the_person();
    if !is_active && (was_erased || names.are_of_someone_erased(tx)) {
        rows.iter().for_each(|row| done.summary.leave_out(row.line, Reason::Erased));
        // Further rows may have the id and not the identifier.
        if !was_erased && !std::mem::replace(&mut tx.state.left_out, true) {
            tx.done(Action::ImportLeftOut, json!({}))?;
        }
        return Ok(done);
    }

    let speaks_for_them = |row: &&Row| matches!(erasures.covers(tx, row), Ok(false));
    let warnings = names.choose(work.rows.iter().filter(speaks_for_them).collect());
    let mut has_added_names = is_active && names.add_to_subject(tx).await?;
    for row in rows {
        if tx.is_full() && !work.dry_run && done.summary.rows > 0 {
            break;
        }
        let fate = match judge(tx, work, row, &erasures, &names).await {
            Err(error) if error.is_transient() => return Err(error),
            Err(error) => {
                done.summary.fail(note(row, &error));
                continue;
            }
            Ok(fate) => fate,
        };
        if let Fate::LeftOut(reason) = fate {
            done.summary.leave_out(row.line, reason);
            continue;
        }
        if tx.subject.is_none() {
            names.create_subject(tx, &work.rows).await?;
            tx.state.is_unpurged = true;
            done.summary.subjects_created = 1;
            has_added_names = true;
        }
        if let Fate::AwaitsAHold = fate {
            done.summary.fail(Note { line: row.line, message: AWAITS_A_HOLD.into() });
            continue;
        }
        done.summary.rows += 1;
        match (&row.record, fate) {
            (Some(new), Fate::Store { is_retained }) => {
                record::store(tx, new)?;
                tx.state.is_unpurged |= work.removals.are_known_to_be_none(tx);
                done.summary.imported += 1;
                done.summary.retained += u64::from(is_retained);
                done.summary.undated += u64::from(new.updated_at.is_none());
            }
            (None, _) if has_added_names => done.summary.imported += 1,
            _ => done.summary.unchanged += 1,
        }
    }
    if has_added_names {
        done.claimed = names.chosen.iter().map(names::key).collect();
    }
    let lines = rows[0].line..=rows[done.summary.rows as usize - 1].line;
    if tx.subject.is_some() {
        done.summary.warnings = warnings.into_iter().filter(|note| lines.contains(&note.line)).collect();
    }
    Ok(done)
}

async fn judge(tx: &Tx, work: &Work, row: &Row, erasures: &Erasures, names: &Names) -> Result<Fate> {
    if erasures.covers(tx, row)? {
        return Ok(Fate::LeftOut(Reason::Erased));
    }
    names.check(row)?;
    let Some(new) = &row.record else { return Ok(Fate::Unchanged) };
    match record::fate(tx, row, new, &work.removals).await? {
        Fate::LeftOut(Reason::Expired) if names.are_held(tx, &new.purpose)? => Ok(Fate::AwaitsAHold),
        fate => Ok(fate),
    }
}
