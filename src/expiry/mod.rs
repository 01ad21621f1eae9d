//! Expiring the rows of relational targets by the same policies as Efface's own records.
//!
//! A `pass` first has the rows that are due counted (`count`), and holds that against the brake. It then makes a `run`,
//! which stores its position and its counts as it goes. Both leave out the people whom `spared` names.

mod count;
mod pass;
mod run;
mod spared;

use std::collections::BTreeMap;

pub use count::newly_due;
pub use pass::pass;
use serde::{Deserialize, Serialize};

use crate::{
    audit::rollback,
    engine::Engine,
    model::{
        brake::{Question, Usual},
        error::{Error, Result, to_json},
        event::sha256,
        expiry::{Expiring, ExpiryTally, Lifetime},
        rules::Rules,
        target::Target,
        time::Millis,
    },
    store::control::{Doc, Document},
};

/// What a target's passes remember. It is named after the target.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Passes {
    /// The last confirmation whose run has been made.
    used_consent: Option<Millis>,
    /// By table, as they were at the last pass that the brake let through.
    lifetimes: BTreeMap<String, Lifetime>,
    usual: BTreeMap<String, Usual>,
    /// What was last seen to be past its time and is still there, with the `basis` on which it was counted.
    overdue: Option<(String, ExpiryTally)>,
    is_unusual: bool,
    /// A digest of the server and the database for which a person has last confirmed.
    place: Option<String>,
    has_moved: bool,
    run: Option<run::Run>,
    /// The last that changed anything.
    last_run: Option<RunReport>,
    /// Why the last pass failed, or why the server refused some rows.
    trouble: Option<String>,
}

impl Document for Passes {
    const KIND: &'static str = "expiry";
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunReport {
    pub started_at: Millis,
    /// None while it goes on.
    pub ended_at: Option<Millis>,
    pub tally: ExpiryTally,
}

/// The stored state, which is written only when it has changed.
struct State {
    doc: Doc<Passes>,
    stored: Passes,
}

impl State {
    async fn of(engine: &Engine, scope: &str, target: &str) -> Result<Self> {
        let doc = engine.doc(scope, target).await?.unwrap_or_else(|| Doc::new(scope, target, Passes::default()));
        Ok(Self { stored: doc.body.clone(), doc })
    }

    async fn save(&mut self, engine: &Engine) -> Result<()> {
        if self.doc.body != self.stored && !engine.save(&self.doc).await? {
            return Err(Error::unavailable("another controller is expiring its rows"));
        }
        self.note_saved();
        Ok(())
    }

    fn note_saved(&mut self) {
        self.doc.version += u64::from(self.doc.body != self.stored);
        self.stored = self.doc.body.clone();
    }
}

/// A digest of all that a count or a position depends on.
fn basis(target: &Target, expiring: &[Expiring]) -> String {
    sha256(to_json(&(target.expiry_terms(), expiring)).as_bytes())
}

impl Passes {
    /// Whether a person has confirmed since the last run: on the target, or on a policy that has become shorter, whose
    /// own brake has counted these rows.
    fn is_let_through(&self, target: &Target, expiring: &[Expiring], restored_at: Option<Millis>) -> bool {
        let Some(consent) = &target.expiry_consent else { return false };
        if Some(consent.given_at) != self.used_consent {
            // After a restore, it is not known whether its run has been made.
            return restored_at.is_none_or(|restored_at| restored_at < consent.given_at);
        }
        let lifetimes = lifetimes_of(expiring);
        lifetimes.iter().any(|(table, new)| self.lifetimes.get(table).is_none_or(|old| new.may_end_before(*old)))
    }
}

fn lifetimes_of(expiring: &[Expiring]) -> BTreeMap<String, Lifetime> {
    expiring.iter().map(|one| (one.table.clone(), one.lifetime)).collect()
}

/// Where a target's expiry stands.
#[derive(Debug, Clone, Default)]
pub struct Standing {
    pub question: Option<Question>,
    /// None until it has been counted for the tables and periods as they are.
    pub overdue: Option<ExpiryTally>,
    /// The run that is under way, or else the last that changed anything.
    pub run: Option<RunReport>,
    pub trouble: Option<String>,
}

pub async fn standing(engine: &Engine, scope: &str, target: &Target, rules: &Rules) -> Result<Standing> {
    if !target.has_expiry() {
        return Ok(Standing::default());
    }
    let (passes, expiring) = (State::of(engine, scope, &target.name).await?.stored, target.expiring(rules));
    let is_let_through = passes.is_let_through(target, &expiring, rollback::last_restore(engine).await?);
    let noticed = passes.has_moved.then_some(Question::Moved).or(passes.is_unusual.then_some(Question::Unusual));
    let overdue = passes.overdue.filter(|(counted_on, _)| *counted_on == basis(target, &expiring));
    Ok(Standing {
        question: target.expiry_question().or(noticed.filter(|_| !is_let_through)),
        overdue: overdue.map(|(_, tally)| tally),
        run: passes.run.map(|run| run.report).or(passes.last_run),
        trouble: passes.trouble,
    })
}
