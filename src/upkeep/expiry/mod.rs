//! Expiring the rows of relational targets by the same policies as Efface's own records.
//!
//! A `pass` first has the rows that are due counted (`count`), and holds that against the `brakes`. It then makes a `run`,
//! which stores its position and its counts as it goes. Both leave out the people whom `spared` names.

mod brakes;
mod count;
mod grants;
mod pass;
mod run;
mod spared;

use std::collections::BTreeMap;

pub use count::newly_due;
pub use grants::grant;
pub use pass::pass;
use serde::{Deserialize, Serialize};

use crate::{
    audit::rollback,
    engine::{
        Engine,
        store::control::{Doc, Document},
    },
    model::{
        error::{Error, Result, to_json},
        evidence::event::sha256,
        rules::{
            Rules,
            brake::Question,
            expiry::{Expiring, ExpiryTally},
        },
        target::Target,
        time::Millis,
    },
    stored,
};

/// What a target's passes remember. It is named after the target.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Passes {
    brakes: brakes::Brakes,
    /// What was last seen to be past its time and is still there, with the `basis` on which it was counted.
    overdue: Option<(String, ExpiryTally)>,
    run: Option<run::Run>,
    /// The last that changed anything.
    last_run: Option<RunReport>,
    /// Why the last pass failed, or why the server refused some rows.
    trouble: Option<String>,
}

impl Document for Passes {
    const KIND: &'static str = "expiry";

    fn from_json(json: &str) -> Option<Self> {
        stored::read(json, stored::brake::expiry_passes)
    }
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
    let (mut passes, expiring) = (State::of(engine, scope, &target.name).await?.stored, target.expiring(rules));
    // A question is closed from the moment of its answer, and not only from the next pass. No grant closes one.
    passes.brakes.catch_up(target, rules, &BTreeMap::new(), rollback::last_restore(engine).await?);
    let overdue = passes.overdue.filter(|(counted_on, _)| *counted_on == basis(target, &expiring));
    Ok(Standing {
        question: target.expiry_question().or(passes.brakes.question()),
        overdue: overdue.map(|(_, tally)| tally),
        run: passes.run.map(|run| run.report).or(passes.last_run),
        trouble: passes.trouble,
    })
}
