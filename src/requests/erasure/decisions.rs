//! What a person can decide about a target: to give up on it, to erase it despite a doubt, or that they erased it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{document::log, notes, reach};
use crate::{
    engine::Tx,
    model::{
        error::{Error, Result},
        evidence::action::Action,
        person::subject::Profile,
        request::erasure::{Attestation, Decisions, Erasure},
        target::{
            guard::{Doubt, RowDoubt},
            target_state::{Event, TargetErasure},
        },
        words,
    },
};

const MOST_TARGETS: usize = 500;
const LONGEST_NAME: usize = 253;
const LONGEST_NOTE: usize = 250;

/// A target in which a person has erased the subject by hand.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AttestedTarget {
    /// The DataTarget's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// What was done. It goes into the certificate, so name nobody in it.
    #[serde(default)]
    #[schemars(length(max = 250))]
    pub note: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct TargetDecisions {
    pub waive: Vec<String>,
    pub confirm: Vec<String>,
    pub attest: Vec<AttestedTarget>,
}

impl TargetDecisions {
    pub fn check(&self) -> Result<()> {
        let too_many = [self.waive.len(), self.confirm.len(), self.attest.len()].iter().any(|n| *n > MOST_TARGETS);
        if too_many || self.waive.iter().chain(self.vouched_for()).any(|name| name.len() > LONGEST_NAME) {
            return Err(Error::invalid(format!("name at most {MOST_TARGETS} targets, in {LONGEST_NAME} bytes each")));
        }
        if self.attest.iter().any(|attested| attested.note.chars().count() > LONGEST_NOTE) {
            return Err(Error::invalid(format!("the note of an attestation is at most {LONGEST_NOTE} characters")));
        }
        Ok(())
    }

    /// The names that are confirmed or attested.
    pub fn vouched_for(&self) -> impl Iterator<Item = &String> {
        self.confirm.iter().chain(self.attest.iter().map(|attested| &attested.name))
    }

    /// The names that are waived or attested, and so are never called.
    pub fn left_out(&self) -> Vec<&String> {
        self.waive.iter().chain(self.attest.iter().map(|attested| &attested.name)).collect()
    }

    /// Those that the request does not have yet. A confirmation is of things as they stand, so it is always new.
    pub(super) fn new_to(&self, erasure: &Erasure) -> Self {
        let mut new = self.clone();
        new.waive.retain(|name| !erasure.decisions.waived.contains(name));
        new.attest.retain(|attested| !erasure.decisions.attested.contains_key(&attested.name));
        new
    }

    /// The targets about which the request has a decision that is not among these, and can still be withdrawn.
    pub fn left_out_of(&self, erasure: &Erasure) -> BTreeSet<String> {
        let Decisions { waived, attested, confirmed } = &erasure.decisions;
        let waived = waived.iter().filter(|name| !self.waive.contains(name));
        let attested = attested.keys().filter(|name| !self.attest.iter().any(|attested| attested.name == **name));
        let confirmed = confirmed.keys().filter(|name| !self.confirm.contains(name));
        waived.chain(attested).chain(confirmed).filter(|_| !erasure.has_begun()).cloned().collect()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// Puts the decisions on record, under the actor of this commit. `names` are those to keep out of a note.
pub(super) async fn record(tx: &mut Tx, erasure: &mut Erasure, given: &TargetDecisions, names: &Profile) -> Result<()> {
    let new = given.new_to(erasure);
    if let Some(unknown) = new.vouched_for().find(|name| !erasure.may_have_target(name, &tx.rules)) {
        return Err(Error::invalid(words::status::unknown_target(unknown)));
    }
    if !new.waive.is_empty() {
        erasure.decisions.waived.extend(new.waive.iter().cloned());
        log(tx, erasure, Action::TargetsWaived, json!({ "targets": new.waive }))?;
    }
    if !new.attest.is_empty() {
        for AttestedTarget { name, note } in &new.attest {
            let note = notes::redact(tx, names, note.trim()).await?;
            let attestation = Attestation { by: tx.caller().actor.clone(), note };
            erasure.decisions.attested.insert(name.clone(), attestation);
        }
        let targets: Vec<&String> = new.attest.iter().map(|attested| &attested.name).collect();
        log(tx, erasure, Action::TargetsAttested, json!({ "targets": targets }))?;
    }
    if !new.confirm.is_empty() {
        let doubts = reach::of(&tx.engine, tx.subject.as_ref(), erasure, names).await?.doubts;
        for name in &new.confirm {
            let all = row_doubts(erasure, name).into_iter().chain(doubts.clone()).collect();
            erasure.decisions.confirmed.insert(name.clone(), all);
        }
        for target in erasure.targets.iter_mut().filter(|target| new.confirm.contains(&target.name)) {
            target.take(&Event::Confirmed);
        }
        log(tx, erasure, Action::TargetsConfirmed, json!({ "targets": new.confirm }))?;
    }
    Ok(())
}

/// The doubts about a target's rows that a confirmation given now answers, with those that earlier ones did.
fn row_doubts(erasure: &Erasure, target: &str) -> Vec<Doubt> {
    let earlier = erasure.decisions.confirmed.get(target).into_iter().flatten();
    let shown = erasure.target(target).into_iter().flat_map(TargetErasure::row_doubts);
    let unseen = RowDoubt::AT_FIRST.into_iter().filter(|_| !erasure.has_begun());
    earlier
        .filter(|doubt| matches!(doubt, Doubt::Rows(_)))
        .cloned()
        .chain(shown.chain(unseen).map(Doubt::Rows))
        .collect()
}

/// Takes back every decision about these targets.
pub(super) fn withdraw(tx: &mut Tx, erasure: &mut Erasure, targets: &BTreeSet<String>) -> Result<()> {
    let Decisions { waived, attested, confirmed } = &mut erasure.decisions;
    waived.retain(|name| !targets.contains(name));
    attested.retain(|name, _| !targets.contains(name));
    confirmed.retain(|name, _| !targets.contains(name));
    log(tx, erasure, Action::TargetDecisionsWithdrawn, json!({ "targets": targets }))
}

/// Settles the targets that are waived or attested. Where Efface has itself kept rows, an attestation counts only once the
/// target's next turn has seen that they are gone.
pub(super) fn apply(erasure: &mut Erasure) {
    apply_again(erasure, &BTreeSet::new());
}

/// Any attestation of the targets in `applied_before` has had its chance. One that did not count then, for rows that were
/// kept, counts only once a turn has seen that they are gone, even if the target has been waived since.
pub(super) fn apply_again(erasure: &mut Erasure, applied_before: &BTreeSet<String>) {
    for target in &mut erasure.targets {
        let is_to_be_seen = applied_before.contains(&target.name) || target.is_keeping_rows();
        match erasure.decisions.attested.get(&target.name) {
            Some(attestation) if !is_to_be_seen => target.take(&Event::Attested(attestation.note.clone())),
            Some(_) | None if erasure.decisions.waived.contains(&target.name) => target.take(&Event::Waived),
            Some(_) | None => {}
        }
    }
}
