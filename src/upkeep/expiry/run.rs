//! A run: every table in turn, a window at a time and a few rows to a transaction.
//!
//! Each commit takes a renewal of the permit, and the transaction is given up if the rules have changed. A hold is
//! Ready only 5 s after it is stored, so from then on nothing that it covers is committed.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, sleep_until};

use super::{
    RunReport, State,
    count::{Look, Reading},
    spared,
};
use crate::{
    engine::{About, Destruction, Engine, Op},
    model::{
        error::{Error, Result},
        evidence::action::Action,
        planner::rows::RowId,
        rules::expiry::{Expiring, ExpiryTally},
        target::{Target, guard::Permit},
        time::Millis,
    },
    people::site::Site,
    targets::relational::{Batch, Due, Place, Window, Witness},
};

/// A batch grows and shrinks between these, so that its transaction takes about `BATCH_TIME`.
const FIRST_BATCH: usize = 100;
const LARGEST_BATCH: usize = 900;
const BATCH_TIME: Duration = Duration::from_millis(250);
/// After this long the catalogue and the held people's names are read again.
const STINT: Duration = Duration::from_secs(300);
/// With so many rows refused in a row, the trouble is not theirs.
const MOST_REFUSED: u32 = 10;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Run {
    /// Its start is also the moment as of which rows are due, so that it never comes to take more.
    pub report: RunReport,
    pub basis: String,
    consent: Option<Millis>,
    /// For each table, the most that may go.
    allowances: BTreeMap<String, u64>,
    /// A person has raised one of them. Such a run goes through whole tables, to learn how large they are after it.
    is_confirmed: bool,
    /// How many entries are done, and the end of the last window of the next. That is sealed, as it can be a name.
    done: usize,
    after: Option<String>,
    sizes: BTreeMap<String, u64>,
    /// What the last transaction changed if it was committed, and a sealed witness of whether it was.
    pending: Option<(ExpiryTally, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Ending {
    Complete,
    /// The target or a policy was changed, or more rows have come due than the brake allowed.
    Stopped,
}

impl Run {
    pub fn new(
        now: Millis,
        basis: String,
        target: &Target,
        allowances: BTreeMap<String, u64>,
        is_confirmed: bool,
    ) -> Self {
        Self {
            report: RunReport { started_at: now, ended_at: None, tally: ExpiryTally::default() },
            basis,
            consent: target.expiry_consent.as_ref().map(|consent| consent.given_at),
            allowances,
            is_confirmed,
            done: 0,
            after: None,
            sizes: BTreeMap::new(),
            pending: None,
        }
    }

    fn settle(&mut self) {
        self.report.tally.add(self.pending.take().map(|(changed, _)| changed).unwrap_or_default());
    }
}

/// A run's work on one connection and one version of the rules.
struct Stint<'a> {
    reading: Reading<'a>,
    state: &'a mut State,
    run: Run,
    began: Instant,
    batch_size: usize,
    refused: u32,
}

/// Why a window was left before its end.
enum Break {
    RulesChanged,
    OverAllowance,
}

/// Takes the stored run further. None if it has to be taken up again, under the rules as they now are.
pub(super) async fn go_on(site: Site<'_>, expiring: &[Expiring], state: &mut State) -> Result<Option<Ending>> {
    let Some(run) = state.doc.body.run.clone() else { return Ok(None) };
    if !expiring.is_empty() {
        let by_resource = Destruction::ErasureByResource { starts_at: run.consent.unwrap_or(0) };
        site.engine.wait_to_destroy(site.scope, by_resource).await?;
        let reading = Reading::open(site).await?;
        let mut stint =
            Stint { reading, state: &mut *state, run, began: Instant::now(), batch_size: FIRST_BATCH, refused: 0 };
        let ending = stint.work(expiring).await?;
        stint.state.doc.body.run = Some(stint.run);
        if ending != Some(Ending::Complete) {
            return Ok(ending);
        }
    }
    Ok(Some(Ending::Complete))
}

impl Stint<'_> {
    fn seal(&self, value: &impl Serialize) -> String {
        let Site { engine, scope, target, .. } = self.reading.site;
        engine.seal_cursor(&["expiry", scope, &target.name], value)
    }

    fn open<T: serde::de::DeserializeOwned>(&self, sealed: Option<&str>) -> Result<Option<T>> {
        let Site { engine, scope, target, .. } = self.reading.site;
        engine.open_cursor(&["expiry", scope, &target.name], sealed)
    }

    async fn save(&mut self) -> Result<()> {
        self.state.doc.body.run = Some(self.run.clone());
        self.state.save(self.reading.site.engine).await
    }

    async fn work(&mut self, expiring: &[Expiring]) -> Result<Option<Ending>> {
        let look = if self.run.is_confirmed { Look::Whole } else { Look::Quick };
        while let Some(expiring) = expiring.get(self.run.done) {
            let due = Due { expiring, as_of: self.run.report.started_at.min(self.reading.site.engine.now()) };
            self.recover(due).await?;
            let after: Option<Place> = self.open(self.run.after.as_deref())?;
            let window = self.reading.window(due, after.as_ref(), look).await?;
            match self.expire(due, &window).await? {
                Ok(left) => self.run.report.tally.add(left),
                Err(Break::RulesChanged) => return Ok(None),
                Err(Break::OverAllowance) => return Ok(Some(Ending::Stopped)),
            }
            if let Some(size) = window.size {
                let so_far = self.run.sizes.get(&expiring.table).filter(|_| after.is_some()).copied();
                self.run.sizes.insert(expiring.table.clone(), so_far.unwrap_or(0) + size);
            }
            self.run.after = window.end.map(|end| self.seal(&end));
            self.run.done += usize::from(self.run.after.is_none());
            if self.run.after.is_some() {
                self.save().await?;
                if self.began.elapsed() > STINT {
                    return Ok(None);
                }
            }
        }
        Ok(Some(Ending::Complete))
    }

    /// After a crash or a lost connection, the witness shows whether the last transaction was committed.
    async fn recover(&mut self, due: Due<'_>) -> Result<()> {
        let witness: Option<Witness> = self.open(self.run.pending.as_ref().map(|(_, sealed)| sealed.as_str()))?;
        if let Some(witness) = witness
            && self.reading.expirer.is_still_due(due, &witness).await?
        {
            self.run.pending = None;
        }
        self.run.settle();
        Ok(())
    }

    /// Gives the rows that stay. They count only once the window is done, since it may be read again.
    async fn expire(&mut self, due: Due<'_>, window: &Window) -> Result<Result<ExpiryTally, Break>> {
        let Site { engine, scope, .. } = self.reading.site;
        let (table, rows, mut left) = (&due.expiring.table, window.rows(), ExpiryTally::default());
        left.of(table).undated = window.undated;
        let mut waiting = rows.as_slice();
        while !waiting.is_empty() {
            engine.check_running()?;
            engine.wait_to_destroy(scope, Destruction::Erasure).await?;
            if spared::restricted(engine, scope).await? != self.reading.spared.restricted {
                return Ok(Err(Break::RulesChanged));
            }
            let rate = engine.settings.expiry_rate.max(1);
            let (began, ids) = (Instant::now(), &waiting[..self.batch_size.min(rate as usize).min(waiting.len())]);
            let Some(batch) = self.attempt(due, window, ids).await? else {
                if ids.len() == 1 {
                    left.of(table).failed += 1;
                    waiting = &waiting[1..];
                }
                continue;
            };
            let changed = batch.changed.changed();
            left.add(batch.left);
            if let Some(stop) = self.commit(due, batch.changed, batch.witness).await? {
                return Ok(Err(stop));
            }
            waiting = &waiting[ids.len()..];
            self.resize(ids.len(), began.elapsed());
            sleep_until(began + Duration::from_secs_f64(changed as f64 / f64::from(rate))).await;
        }
        Ok(Ok(left))
    }

    fn resize(&mut self, rows: usize, took: Duration) {
        if took > BATCH_TIME {
            self.batch_size = (rows / 2).max(1);
        } else if took < BATCH_TIME / 2 {
            self.batch_size = (2 * self.batch_size).min(LARGEST_BATCH);
        }
    }

    /// None if the server has refused. Ever smaller batches then find the row at fault, so that it holds up no other.
    async fn attempt(&mut self, due: Due<'_>, window: &Window, ids: &[RowId]) -> Result<Option<Batch>> {
        let Reading { expirer, spared, .. } = &mut self.reading;
        let refusal = match expirer.change(due, window, ids, &spared.rules).await {
            Ok(batch) => {
                self.refused = 0;
                return Ok(Some(batch));
            }
            Err(refusal) => refusal,
        };
        self.refused += u32::from(ids.len() == 1);
        if expirer.roll_back().await.is_err() || self.refused >= MOST_REFUSED {
            return Err(refusal);
        }
        if ids.len() == 1 {
            self.state.doc.body.trouble = Some(refusal.message);
        }
        self.batch_size = (ids.len() / 4).max(1);
        Ok(None)
    }

    async fn commit(&mut self, due: Due<'_>, changed: ExpiryTally, witness: Option<Witness>) -> Result<Option<Break>> {
        let (site @ Site { engine, target, rules, .. }, table) = (self.reading.site, &due.expiring.table);
        let Some(witness) = witness else { return self.reading.expirer.roll_back().await.map(|()| None) };
        let allowed = self.run.allowances.get(table).copied().unwrap_or(0);
        if self.run.report.tally.expired_in(table) + changed.expired_in(table) > allowed {
            return self.reading.expirer.roll_back().await.map(|()| Some(Break::OverAllowance));
        }
        let rows = changed.changed();
        self.run.pending = Some((changed, self.seal(&witness)));
        self.save().await?;
        let Some(renewal) = site.env().try_to_renew(&Permit::for_expiry(target, rules)).await? else {
            self.run.pending = None;
            return self.reading.expirer.roll_back().await.map(|()| Some(Break::RulesChanged));
        };
        self.reading.expirer.commit(renewal).await?;
        self.run.settle();
        engine.metrics().rows_expired.inc_by(rows);
        Ok(None)
    }
}

/// Closes the run, if there is one. Its counts go into the scope's trail in the same commit.
pub(super) async fn end(engine: &Engine, scope: &str, state: &mut State, ending: Ending) -> Result<()> {
    let passes = &mut state.doc.body;
    let Some(Run { mut report, basis, mut sizes, pending, .. }) = passes.run.take() else {
        return Ok(());
    };
    let now = engine.now();
    report.ended_at = Some(now);
    if ending != Ending::Complete {
        sizes.clear();
    }
    // Rows that may have gone use up their allowance.
    let mut taken = report.tally.clone();
    if let Some((changed, _)) = &pending {
        taken.add(changed.clone());
    }
    passes.brakes.note_run(&taken, &sizes, now);
    if ending == Ending::Complete {
        passes.brakes.lapse();
        passes.overdue = Some((basis, report.tally.left()));
        passes.trouble.take_if(|_| report.tally.sum(|table| table.failed) == 0);
    }
    if report.tally.changed() == 0 && pending.is_none() {
        return Ok(());
    }
    let tables = report.tally.0.iter().filter(|(_, tally)| **tally != Default::default()).map(|(name, tally)| {
        json!({
            "name": name, "expired": tally.expired, "deleted": tally.deleted, "masked": tally.masked,
            "held": tally.held, "kept": tally.kept, "blocked": tally.blocked, "failed": tally.failed,
        })
    });
    let mut details = json!({
        "target": state.doc.key.name(), "started_at": report.started_at, "complete": ending == Ending::Complete,
        "rows": report.tally.changed(), "tables": Vec::from_iter(tables),
    });
    if let Some((changed, _)) = pending {
        // The target was changed while the controller was down, so their witness cannot be asked.
        details["rows_in_doubt"] = changed.changed().into();
    }
    passes.last_run = Some(report);
    let op = Op::on(&engine.system(scope), &engine.keys.scope_ref(scope)).alone();
    let logged = engine.commit(op, (state.doc.clone(), details), |tx, (doc, details)| {
        Box::pin(async move {
            if tx.engine.doc::<super::Passes>(doc.key.group(), doc.key.name()).await?.map(|now| now.version)
                != Some(doc.version)
            {
                return Err(Error::unavailable("another controller is expiring its rows"));
            }
            tx.save(doc);
            tx.log(About::default(), [(Action::RowsExpired, details.clone())])
        })
    });
    logged.await.map(|()| state.note_saved())
}
