//! Holding each subject's row against their requests, their lookups and their trail.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde_json::{Value, json};

use super::{Doctor, Level, Remedy, Treatment};
use crate::{
    audit,
    engine::{About, Engine, Op, Tx, store::trail::TrailRow},
    model::{
        count,
        error::Result,
        evidence::{
            Receipt, ReceiptState,
            action::Action,
            event::{Commit, Details},
        },
        person::{names::SubjectRef, subject::Subject},
        request::erasure::Erasure,
        target::target_state::TargetErasure,
    },
    people::lookups,
    requests::{
        erasure::{self, Surviving, mend},
        restore::{Receipts, replay},
    },
};

const OUT_OF_STEP: &str = "out-of-step";

async fn head(engine: &Engine, subject: &SubjectRef) -> Result<Option<Commit>> {
    Ok(engine.store.newest_row(&engine.keys, subject).await?.and_then(|row| row.genuine().ok()))
}

impl Doctor<'_> {
    /// The stored requests have receipts too, which are added to the filed ones.
    pub(super) async fn requests(&mut self, receipts: &mut Receipts) -> Result<()> {
        let (engine, mut in_doubt, mut incomplete) = (self.engine, 0, Vec::new());
        let mut requests = std::pin::pin!(erasure::within_retention(engine));
        while let Some(request) = requests.try_next().await? {
            request.receipt.iter().for_each(|receipt| receipts.add(engine, &request.id, receipt));
            in_doubt += u64::from(request.targets.iter().any(TargetErasure::needs_confirmation));
            if has_lost_its_names(engine, &request).await? {
                let message = format!(
                    "the restore lost the names by which request {} asks its targets: ask again by their subject id, and by their address",
                    request.id
                );
                let finding = self.note(Level::Warning, "requests", message);
                (finding.subject_ref, finding.remedy) =
                    (Some(request.subject_ref.clone()), Some(Remedy::AnswerRequests));
            }
            if mend::lacks_a_part(engine, &request).await? {
                incomplete.push(request);
            }
        }
        for receipt in receipts.latest.values() {
            let subject = &receipt.subject_ref;
            if receipt.state == ReceiptState::Binding && receipt.purposes.is_empty() {
                self.found.erased.extend(receipt.generations.iter().map(|id| (subject.clone(), id.clone())));
            }
            // A request that moved on between two reads looks behind only once.
            if erasure::is_behind(engine, receipt).await? && erasure::is_behind(engine, receipt).await? {
                let what = format!("the store has lost all or part of request {}", receipt.request_id);
                let again = async {
                    replay(engine, crate::engine::SYSTEM, receipt, receipts.surviving(receipt)).await.map(drop)
                };
                self.mend("resurrected", Some(subject), &what, again).await?;
            }
        }
        for request in incomplete {
            let (what, caller) = (format!("request {} lacks a row", request.id), self.caller(&request.caller.scope));
            let cure = mend::put_parts_back(engine, &caller, &request);
            self.mend(OUT_OF_STEP, Some(&request.subject_ref), &what, cure).await?;
        }
        if in_doubt > 0 && self.restored_at.is_some() {
            let message = format!("a person has to decide about a target in {}", count(in_doubt, "request"));
            self.note(Level::Warning, "requests", message).remedy = Some(Remedy::AnswerRequests);
        }
        Ok(())
    }

    pub(super) async fn subject(&mut self, subject: &Subject, receipts: &Receipts) -> Result<()> {
        let engine = self.engine;
        let head = head(engine, &subject.subject_ref).await?;
        if head.as_ref().map_or(0, |head| head.state.subject) != subject.version {
            self.row_against_trail(&subject.scope, &subject.subject_ref, head).await?;
        }
        self.claims(subject, receipts).await?;
        if !lookups::lost(engine, subject).await?.is_empty() && lookups_stay_lost(engine, subject).await? {
            let op = Op::on(&self.caller(&subject.scope), &subject.subject_ref).repair();
            let cure = engine.commit(op, (), |tx, ()| Box::pin(lookups::put_back(tx)));
            self.mend(OUT_OF_STEP, Some(&subject.subject_ref), "an identifier does not lead to them", cure).await?;
        }
        Ok(())
    }

    pub(super) async fn trail_without_subject(&mut self, subject: &SubjectRef) -> Result<()> {
        let engine = self.engine;
        let Some(head) = head(engine, subject).await?.filter(|head| head.state.subject != 0) else { return Ok(()) };
        // Unless this store is known to be the one to go on with, a newer `subjects` table is the better cure.
        let may_get_its_row_back = self.known.orphaned.contains(subject)
            && self.restored_at.is_none()
            && self.treatment != Treatment::RepairAndRemoveUnreadable;
        if !may_get_its_row_back && engine.store.subject(subject).await?.is_none() {
            self.row_against_trail(&head.scope.clone(), subject, Some(head)).await?;
        }
        Ok(())
    }

    async fn row_against_trail(&mut self, scope: &str, subject: &SubjectRef, head: Option<Commit>) -> Result<()> {
        let (engine, op) = (self.engine, Op::on(&self.caller(scope), subject));
        // It may only have changed since the scan, and a commit's own load tells the two apart.
        match engine.commit(op.clone().alone(), (), |_, ()| Box::pin(async { Ok(()) })).await {
            Err(error) if !error.is_transient() => {}
            other => return other,
        }
        if engine.store.newest_row(&engine.keys, subject).await?.is_some_and(|row| row.genuine().is_err()) {
            let message = "its trail ends in a damaged row: run `efface audit verify`".into();
            self.note(Level::Fault, OUT_OF_STEP, message).subject_ref = Some(subject.clone());
            return Ok(());
        }
        self.found.torn_at.insert(subject.clone(), head.map_or(0, |head| head.state.changed));
        let was_erased = trail_shows_an_erasure(engine, subject).await?;
        let what = if was_erased {
            "its trail shows an erasure that its row does not. --repair restricts the subject, whom a person has to look at: erase them again unless they had signed up afresh"
        } else {
            "its row and its trail are from different moments"
        };
        let cure = engine.commit(op.repair(), was_erased, |tx, was_erased| Box::pin(async { adopt(tx, *was_erased) }));
        self.mend(OUT_OF_STEP, Some(subject), what, cure).await
    }

    /// A claim hides its life, and a withdrawal some of its records. Only their request can finish or cancel that.
    async fn claims(&mut self, subject: &Subject, receipts: &Receipts) -> Result<()> {
        let (engine, caller) = (self.engine, self.caller(&subject.scope));
        for (id, makeshift) in claimants(subject) {
            let request = erasure::find(engine, &subject.scope, &id).await?;
            let receipt = receipts.latest.get(&(subject.scope.clone(), id.clone()));
            let what = format!("it is claimed by request {id}, which the store has lost");
            match (request, receipt) {
                (Some(request), _) if !request.is_cancelled() => {}
                (None, None) => {
                    let again = erasure::replay(engine, &caller, makeshift, Surviving::default());
                    self.mend(OUT_OF_STEP, Some(&subject.subject_ref), &what, async { again.await.map(drop) }).await?;
                }
                (None, Some(receipt)) if receipt.state != ReceiptState::Cancelled => {}
                _ if is_still_claimed(engine, subject, &id).await? => {
                    let what = format!("it is hidden by request {id}, which was cancelled");
                    let cure = mend::release_claim(engine, &caller, subject, &id);
                    self.mend(OUT_OF_STEP, Some(&subject.subject_ref), &what, cure).await?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// Its person signed up after the backup, a target was still to be erased, and nobody has asked again since.
async fn has_lost_its_names(engine: &Engine, request: &Erasure) -> Result<bool> {
    let Some(replayed_at) = request.replayed_at.filter(|_| !request.is_cancelled()) else { return Ok(false) };
    let is_nameless = !request.keeps_names && request.generations.is_empty();
    let is_unasked = |target: &TargetErasure| target.is_nameless() || is_nameless && target.is_unsettled();
    if !request.targets.iter().any(is_unasked) {
        return Ok(false);
    }
    let others = erasure::of_subject(engine, &request.caller.scope, &request.subject_ref).await?;
    Ok(!others
        .iter()
        .any(|other| other.replayed_at.is_none() && other.receipt.is_some() && other.created_at > replayed_at))
}

/// The requests that the row lists, each with the receipt that would stand in for its own.
fn claimants(subject: &Subject) -> BTreeMap<String, Receipt> {
    let claims = subject.generations.iter().flat_map(|generation| &generation.claims);
    let withdrawals = subject.generations.iter().flat_map(|generation| &generation.withdrawals);
    let receipts = claims
        .map(|claim| mend::receipt_for(subject, claim))
        .chain(withdrawals.map(|withdrawal| mend::receipt_for_withdrawal(subject, withdrawal)));
    receipts.map(|receipt| (receipt.request_id.clone(), receipt)).collect()
}

async fn is_still_claimed(engine: &Engine, subject: &Subject, request: &str) -> Result<bool> {
    let now = engine.store.settled_subject(&subject.subject_ref).await?;
    Ok(now.is_some_and(|now| claimants(&now).contains_key(request)))
}

/// A row that has changed since the scan may have given them up.
async fn lookups_stay_lost(engine: &Engine, subject: &Subject) -> Result<bool> {
    match engine.store.settled_subject(&subject.subject_ref).await? {
        Some(now) => Ok(!lookups::lost(engine, &now).await?.is_empty()),
        None => Ok(false),
    }
}

/// For a row that is older than its trail, and whose erasure neither a receipt nor a request is left to show.
async fn trail_shows_an_erasure(engine: &Engine, subject: &SubjectRef) -> Result<bool> {
    let Some(row) = engine.store.settled_subject(subject).await?.filter(|row| row.active().is_some()) else {
        return Ok(false);
    };
    let erasing = [Action::DeleteSubjectSuccess, Action::ErasureCompleted].map(Action::name);
    let mut rows = std::pin::pin!(audit::rows(engine, subject, row.version + 1, u64::MAX >> 16));
    while let Some(later) = rows.try_next().await? {
        let TrailRow::Genuine(commit) = later else { continue };
        let events = commit.entries.iter().flat_map(|entry| &entry.events);
        let is_of_the_person = |(name, details): &&(String, Details)| {
            erasing.contains(&name.as_str()) && !details.contains_key("purposes")
        };
        for (_, details) in events.filter(is_of_the_person) {
            // A request that the store has says itself which lives it covers.
            let request = details.get("request").and_then(Value::as_str).unwrap_or("none");
            if erasure::find(engine, &row.scope, request).await?.is_none() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Any event makes the trail go on from the row as it is.
fn adopt(tx: &mut Tx, was_erased: bool) -> Result<()> {
    tx.subject.iter_mut().for_each(|subject| subject.flags.blocked |= was_erased);
    tx.log(About::default(), [(Action::RowsRealigned, json!({ "rows": "subject" }))])
}
