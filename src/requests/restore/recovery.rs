//! `efface replay`: putting back what a restore has lost, and letting the store serve again.
//!
//! It only hides people and stores rules. The controller does the destroying, once it has stored its source's rules too.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{Receipts, public_keys, replay, signs};
use crate::{
    audit::{
        ledger::{self, Ledger},
        old_tables,
        rollback::{self, Acknowledging},
        verify_ledger,
    },
    engine::Engine,
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::RestoreAcknowledgement,
    },
    rules,
};

const IF_LOST: &str = "If it is lost for good, add --accept-lost-receipts, and make those erasures and holds again";

#[derive(Debug, Default)]
pub struct Plan {
    pub actor: String,
    /// Texts with receipts in them, each with where it came from. With none, the filed receipts are replayed.
    pub given: Vec<(String, String)>,
    /// Why the store was restored. Without it nothing is acknowledged.
    pub reason: Option<String>,
    pub accepts_lost_receipts: bool,
    pub old_table_prefix: Option<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct Recovery {
    pub receipts: usize,
    /// The requests that had to be taken up again.
    pub replayed: Vec<String>,
    /// The holds, policies and targets that were put back.
    pub rules: usize,
    pub failures: Vec<String>,
    /// What would have been failures, had the operator not accepted their loss.
    pub lost: Vec<String>,
    pub warnings: Vec<String>,
    pub acknowledgement: Option<RestoreAcknowledgement>,
    pub rolled_back: bool,
}

/// The published head, and the name of the last receipt that it knows of: empty for none, and None if it does not say.
struct Published {
    head: Option<String>,
    last_receipt: Option<String>,
}

pub async fn recover(engine: &Engine, plan: &Plan, progress: impl Fn(usize, usize)) -> Result<Recovery> {
    let mut sign = signs::note(engine).await?;
    // By itself this is a sign of tampering. It is one of a restore if an operator says that there was one.
    if sign.is_none() && plan.reason.is_some() && verify_ledger::first_link_past_the_trails(engine).await?.is_some() {
        rollback::suspect(engine, sign.insert("the trails end before the ledger does".into())).await?;
    }
    let mut recovery = Recovery { rolled_back: sign.is_some(), ..Recovery::default() };
    engine.set_halted(sign.as_deref().map(rollback::halted_because));
    let head = ledger::published_text(engine).await?;
    let published = Published { last_receipt: head.as_deref().and_then(ledger::last_receipt_in), head };

    let file_names = list_files(engine, plan, &published, &mut recovery).await?;
    public_keys::adopt(engine, &file_names).await?;
    let receipts = read_receipts(engine, plan, &file_names).await?;
    recovery.receipts = receipts.latest.len();
    recovery.lost.extend(receipts.rejected.clone());
    // The rules come first, so that each request has all its targets.
    if recovery.rolled_back {
        put_rules_back(engine, plan, &file_names, &mut recovery).await?;
    }
    for (done, receipt) in receipts.latest.values().enumerate() {
        progress(done, recovery.receipts);
        match replay(engine, &plan.actor, receipt, receipts.surviving(receipt)).await {
            Ok(request) => recovery.replayed.extend(request.map(|request| request.id)),
            Err(error) => recovery.failures.push(format!("request {}: {error}", receipt.request_id)),
        }
    }

    if let Some(prefix) = &plan.old_table_prefix {
        old_tables::note_replaced(engine, prefix).await?;
    }
    match plan.reason.as_deref().filter(|_| recovery.rolled_back) {
        Some(reason) => acknowledge(engine, plan, reason, &published, &receipts, &mut recovery).await?,
        None => recovery.failures.append(&mut recovery.lost),
    }
    Ledger::default().tick(engine).await?;
    Ok(recovery)
}

async fn list_files(
    engine: &Engine,
    plan: &Plan,
    published: &Published,
    recovery: &mut Recovery,
) -> Result<Vec<String>> {
    let error = match engine.settings.receipts.names().await {
        Ok(file_names) => return Ok(file_names),
        Err(error) => error,
    };
    let is_absent = error.code == Code::NotFound;
    if is_absent && published.last_receipt.as_deref() == Some("") {
        return Ok(vec![]);
    }
    if !plan.given.is_empty() && (is_absent || plan.reason.is_none()) {
        recovery.warnings.push(format!("going on without the filed receipts: {error}"));
    } else if is_absent && plan.accepts_lost_receipts {
        recovery.lost.push(error.message);
    } else {
        let advice = format!("Check --receipts, or name a file of them. {IF_LOST}");
        return Err(Error::unavailable(format!("cannot read the filed receipts: {error}. {advice}")));
    }
    Ok(vec![])
}

async fn put_rules_back(engine: &Engine, plan: &Plan, file_names: &[String], recovery: &mut Recovery) -> Result<()> {
    let filed = rules::filed::scopes(engine, file_names);
    for scope in &(&filed | &BTreeSet::from_iter(engine.scopes().await?)) {
        if !filed.contains(scope) {
            recovery.warnings.push(format!(
                "no copy of the rules of {scope} is filed: apply again any hold from after the backup whose resource is gone, before the controller runs"
            ));
        }
        let caller = Caller { actor: plan.actor.clone(), ..engine.system(scope) };
        match rules::filed::recover(engine, &caller).await {
            Ok(rules) => recovery.rules += rules,
            Err(error) if error.is_transient() => recovery.failures.push(format!("the rules of {scope}: {error}")),
            Err(error) => recovery.lost.push(format!("the rules of {scope}: {error}")),
        }
    }
    Ok(())
}

/// Unless something has failed, or is lost and the operator has not accepted that.
async fn acknowledge(
    engine: &Engine,
    plan: &Plan,
    reason: &str,
    published: &Published,
    receipts: &Receipts,
    recovery: &mut Recovery,
) -> Result<()> {
    if let Some(name) = &published.last_receipt
        && is_missing(engine, receipts, name).await?
    {
        recovery
            .lost
            .push(format!("the receipt {name} was filed after the backup, and is not there: check --receipts"));
    }
    if ledger::published_text(engine).await? != published.head {
        let why = "the published ledger head is still moving, so a replica still serves the old tables: stop it";
        recovery.failures.push(why.into());
    }
    if !plan.accepts_lost_receipts {
        recovery.failures.extend(recovery.lost.drain(..).map(|lost| format!("{lost}. {IF_LOST}")));
    }
    if !recovery.failures.is_empty() {
        return Ok(());
    }
    for scope in engine.scopes().await? {
        rules::filed::replace(engine, &scope).await?;
    }
    old_tables::note_restore(engine).await?;
    let (receipts_replayed, receipts_lost) = (recovery.receipts as u64, !recovery.lost.is_empty());
    let acknowledging = Acknowledging { by: &plan.actor, reason, receipts_replayed, receipts_lost };
    recovery.acknowledgement = Some(rollback::acknowledge(engine, acknowledging).await?);
    recovery.rolled_back = false;
    Ok(())
}

async fn read_receipts(engine: &Engine, plan: &Plan, file_names: &[String]) -> Result<Receipts> {
    let mut receipts = Receipts::default();
    plan.given.iter().for_each(|(source, text)| receipts.add(engine, source, text));
    if plan.given.is_empty() || plan.reason.is_some() {
        receipts.add_filed(engine, file_names).await?;
        return Ok(receipts);
    }
    // A cancellation among the filed receipts must outrank an older receipt in a file.
    let mut filed = Receipts::default();
    filed.latest.clone_from(&receipts.latest);
    filed.add_filed(engine, file_names).await?;
    receipts.latest.iter_mut().for_each(|(id, receipt)| receipt.clone_from(&filed.latest[id]));
    Ok(receipts)
}

/// Whether the last receipt that the published head knows of is nowhere to be found. Others are then likely to be lost too.
async fn is_missing(engine: &Engine, receipts: &Receipts, file_name: &str) -> Result<bool> {
    let mut parts = file_name.split('.');
    let (Some(scope), Some(id)) = (parts.next(), parts.next()) else { return Ok(false) };
    if receipts.latest.contains_key(&(scope.into(), id.into())) {
        return Ok(false);
    }
    let was_in_the_backup = ledger::last_receipt_stored(engine).await?.as_deref() == Some(file_name);
    // A resource's status may have kept it.
    let was_replayed =
        crate::requests::erasure::find(engine, scope, id).await?.is_some_and(|known| known.replayed_at.is_some());
    Ok(!was_in_the_backup && !was_replayed)
}
