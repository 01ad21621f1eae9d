//! What a verification has found.

use serde::{Deserialize, Serialize};

use crate::model::{evidence::RestoreAcknowledgement, person::names::SubjectRef};

const MOST_FAULTS_LISTED: usize = 1000;
/// So many fit in a stored document.
const MOST_FAULTS_STORED: usize = 100;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    /// None for a fault of the ledger itself.
    pub subject_ref: Option<SubjectRef>,
    pub scope: Option<String>,
    /// An event of that trail, or a link of the ledger.
    pub seq: u64,
    pub problem: String,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.subject_ref {
            Some(subject) => write!(f, "trail {subject}, event {}: {}", self.seq, self.problem),
            None => write!(f, "ledger, link {}: {}", self.seq, self.problem),
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    pub trails: u64,
    pub events: u64,
    pub ledger_links: u64,
    pub anchors: u64,
    /// Whether the ledger's end could be held against a published head.
    pub published_head_checked: bool,
    pub restores: Vec<RestoreAcknowledgement>,
    pub fault_count: u64,
    /// The first thousand.
    pub faults: Vec<Fault>,
}

impl Report {
    pub fn note(&mut self, fault: Fault) {
        // A trail that has lost its end fails every later anchor too.
        let is_repeated = |known: &Fault| {
            fault.subject_ref.is_some() && (&known.subject_ref, &known.problem) == (&fault.subject_ref, &fault.problem)
        };
        if !self.faults.iter().any(is_repeated) {
            self.fault_count += 1;
            if self.faults.len() < MOST_FAULTS_LISTED {
                self.faults.push(fault);
            }
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.trails += other.trails;
        self.events += other.events;
        self.ledger_links += other.ledger_links;
        self.anchors += other.anchors;
        self.fault_count += other.fault_count - other.faults.len() as u64;
        other.faults.iter().for_each(|fault| self.note(fault.clone()));
    }

    pub fn shorten_to_store(&mut self) {
        self.faults.truncate(MOST_FAULTS_STORED);
    }
}
