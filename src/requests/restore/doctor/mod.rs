//! Looking for rows that disagree with the rest of the store, and settings that weaken a promise.
//!
//! Point-in-time recovery restores each table by itself, and can keep half of a transaction. What that leaves is mended
//! here in order: the rules, the requests, each subject's row, and then the records.

mod people;
mod rows;
mod scans;
mod settings;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use self::scans::Phase;
pub use self::scans::{Observer, Place};
use super::{Receipts, signs};
use crate::{
    audit::rollback,
    engine::Engine,
    model::{
        caller::Caller,
        error::{Error, Result},
        person::names::SubjectRef,
        time::Millis,
    },
    rules::{self, origins},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Fault,
    /// No promise is broken, and a person has something to do.
    Warning,
    Unknown,
    Repaired,
}

/// What deals with a finding, in the order in which a restore needs them.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Remedy {
    Acknowledge,
    Repair,
    RemoveUnreadable,
    /// A command of another program.
    Run(String),
    AnswerRequests,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Finding {
    pub level: Level,
    pub kind: String,
    pub subject_ref: Option<SubjectRef>,
    pub rows: u64,
    pub message: String,
    pub remedy: Option<Remedy>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Treatment {
    LookOnly,
    Repair,
    /// Also deletes the rows whose key a newer backup may still have.
    RepairAndRemoveUnreadable,
}

#[derive(Debug)]
pub struct Examination {
    pub findings: Vec<Finding>,
    /// When the last restore was acknowledged.
    pub restored_at: Option<Millis>,
}

/// What has come to light. Each part of the work adds to it.
#[derive(Default, Serialize, Deserialize)]
struct Found {
    findings: Vec<Finding>,
    /// The lives that a binding receipt covers. A run that is resumed reads them again.
    #[serde(skip)]
    erased: BTreeSet<(SubjectRef, String)>,
    /// For each subject whose row was out of step: the last change that their trail had.
    torn_at: BTreeMap<SubjectRef, u64>,
    /// Subjects with records that a newer `subjects` table would open.
    orphaned: BTreeSet<SubjectRef>,
    sick_rows: rows::Tally,
}

impl Found {
    fn add(&mut self, other: Self) {
        self.findings.extend(other.findings);
        self.torn_at.extend(other.torn_at);
        self.sick_rows.add(other.sick_rows);
    }
}

struct Doctor<'a> {
    engine: &'a Engine,
    treatment: Treatment,
    restored_at: Option<Millis>,
    /// By the phases before this one.
    known: &'a Found,
    found: Found,
}

/// With `resumed`, the scans go on from there. What comes before them is quick, and is looked at again.
pub async fn examine(
    engine: &Engine,
    mut receipts: Receipts,
    treatment: Treatment,
    resumed: Option<Place>,
    observer: &mut impl Observer,
) -> Result<Examination> {
    let restored_at = rollback::acknowledgements(engine).await?.last().map(|restore| restore.acknowledged_at);
    let mut doctor = Doctor { engine, treatment, restored_at, known: &Found::default(), found: Found::default() };
    if let Some(why) = signs::look(engine).await? {
        // The store is known to be behind, and listing each sign of that would only bury the next step.
        doctor.note(Level::Fault, "rollback", rollback::halted_because(&why)).remedy = Some(Remedy::Acknowledge);
        return Ok(Examination { findings: doctor.found.findings, restored_at: None });
    }
    doctor.settings().await?;
    doctor.rules().await?;
    doctor.requests(&mut receipts).await?;

    let mut place = match resumed {
        Some(place) if place.is_of(treatment, restored_at) => place,
        Some(_) => {
            let why = "that run had other flags, or a restore has been acknowledged since: start again";
            return Err(Error::invalid(why));
        }
        None => Place::new(treatment, restored_at),
    };
    place.known.erased = std::mem::take(&mut doctor.found.erased);
    for phase in Phase::ALL {
        place.scan(phase, &doctor, &receipts, observer).await?;
    }
    if doctor.repairs() {
        engine.store.scrub().await?;
    }
    let mut findings = doctor.found.findings;
    findings.extend(place.known.findings);
    Ok(Examination { findings, restored_at })
}

impl Doctor<'_> {
    fn repairs(&self) -> bool {
        self.treatment >= Treatment::Repair
    }

    fn caller(&self, scope: &str) -> Caller {
        self.engine.system(scope)
    }

    fn note(&mut self, level: Level, kind: &'static str, message: String) -> &mut Finding {
        self.found.findings.push_mut(Finding {
            level,
            kind: kind.into(),
            subject_ref: None,
            rows: 0,
            message,
            remedy: None,
        })
    }

    /// Notes a fault that `--repair` mends, and mends it if that was asked for.
    async fn mend(
        &mut self,
        kind: &'static str,
        subject: Option<&SubjectRef>,
        what: &str,
        cure: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let (level, remedy) = if self.repairs() {
            cure.await?;
            (Level::Repaired, None)
        } else {
            (Level::Fault, Some(Remedy::Repair))
        };
        self.found.findings.push(Finding {
            level,
            kind: kind.into(),
            subject_ref: subject.cloned(),
            rows: 0,
            message: what.into(),
            remedy,
        });
        Ok(())
    }

    async fn rules(&mut self) -> Result<()> {
        let engine = self.engine;
        for scope in engine.scopes().await? {
            if !engine.rules_are_aligned(&scope).await? {
                let (what, caller) =
                    (format!("the store has half of a change of the rules of {scope}"), self.caller(&scope));
                self.mend("out-of-step", None, &what, rules::realign_rules(engine, &caller)).await?;
            }
            for rule in origins::of(engine, &scope).await?.strays {
                self.note(Level::Warning, "no-resource", rule.has_no_resource(&scope));
            }
        }
        Ok(())
    }
}
