//! `efface replay`: putting back what a restore has lost, and letting the store serve again.
//!
//! It only hides people and stores rules. The controller does the destroying, once it has stored its source's rules too.

use serde::Serialize;

use super::{Receipts, public_keys, replay, signs};
use crate::{
    audit::{
        ledger::{self, Ledger},
        old_tables,
        rollback::{self, Acknowledging},
    },
    engine::Engine,
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::RestoreAcknowledgement,
    },
    retention,
};

const IF_LOST: &str = "If it is lost for good, add --accept-lost-receipts, and erase those people again";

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
    pub acknowledgement: Option<RestoreAcknowledgement>,
    pub rolled_back: bool,
}

pub async fn recover(engine: &Engine, plan: &Plan, progress: impl Fn(usize, usize)) -> Result<Recovery> {
    let mut recovery = Recovery { rolled_back: signs::note(engine).await?.is_some(), ..Recovery::default() };
    let mut ledger = Ledger::default();
    ledger.tick(engine).await?;
    let head = ledger::published_text(engine).await?;
    let last_receipt = head.as_deref().and_then(ledger::last_receipt_in);

    let file_names = match engine.settings.receipts.names().await {
        Ok(file_names) => file_names,
        Err(error) if error.code == Code::NotFound && last_receipt.as_deref() == Some("") => vec![],
        Err(error)
            if !plan.given.is_empty() && last_receipt.is_none() || !plan.given.is_empty() && plan.reason.is_none() =>
        {
            tracing::warn!("going on without the filed receipts: {error}");
            vec![]
        }
        Err(error) if error.code == Code::NotFound && (plan.accepts_lost_receipts || !plan.given.is_empty()) => {
            recovery.lost.extend(plan.given.is_empty().then_some(error.message));
            vec![]
        }
        Err(error) => {
            return Err(Error::unavailable(format!(
                "cannot read the filed receipts: {error}. Check --receipts, or name a file of them. {IF_LOST}"
            )));
        }
    };
    public_keys::adopt(engine, &file_names).await?;
    let receipts = read_receipts(engine, plan, &file_names).await?;
    recovery.receipts = receipts.latest.len();
    recovery.lost.extend(receipts.rejected.clone());

    let mut scopes = retention::filed::scopes(engine, &file_names);
    scopes.extend(engine.scopes().await?);
    // The rules come first, so that each request has all its targets.
    for scope in scopes.iter().filter(|_| recovery.rolled_back) {
        let caller = Caller { actor: plan.actor.clone(), ..engine.system(scope) };
        match retention::filed::recover(engine, &caller).await {
            Ok(rules) => recovery.rules += rules,
            Err(error) if error.is_transient() => recovery.failures.push(format!("the rules of {scope}: {error}")),
            Err(error) => recovery.lost.push(format!("the rules of {scope}: {error}")),
        }
    }
    for (done, receipt) in receipts.latest.values().enumerate() {
        progress(done, recovery.receipts);
        match replay(engine, &plan.actor, receipt, receipts.surviving(receipt)).await {
            Ok(request) => recovery.replayed.extend(request.map(|request| request.id)),
            Err(error) => recovery.failures.push(format!("request {}: {error}", receipt.request_id)),
        }
    }

    let reason = plan.reason.as_deref().filter(|_| recovery.rolled_back);
    if reason.is_some() {
        if let Some(name) = last_receipt.as_deref()
            && is_missing(engine, &receipts, name).await?
        {
            recovery
                .lost
                .push(format!("the receipt {name} was filed after the backup, and is not there: check --receipts"));
        }
        if ledger::published_text(engine).await? != head {
            let why = "the published ledger head is still moving, so a replica still serves the old tables: stop it";
            recovery.failures.push(why.into());
        }
    }
    if !plan.accepts_lost_receipts {
        let advice = if reason.is_some() { format!(". {IF_LOST}") } else { String::new() };
        recovery.failures.extend(recovery.lost.drain(..).map(|lost| format!("{lost}{advice}")));
    }
    if let Some(reason) = reason.filter(|_| recovery.failures.is_empty()) {
        for scope in &scopes {
            retention::filed::replace(engine, scope).await?;
        }
        old_tables::note_restore(engine, plan.old_table_prefix.as_deref()).await?;
        let acknowledging = Acknowledging {
            by: &plan.actor,
            reason,
            receipts_replayed: recovery.receipts as u64,
            receipts_lost: !recovery.lost.is_empty(),
        };
        recovery.acknowledgement = Some(rollback::acknowledge(engine, acknowledging).await?);
        recovery.rolled_back = false;
    }
    Ledger::default().tick(engine).await?;
    Ok(recovery)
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
    let was_replayed = crate::erasure::find(engine, scope, id).await?.is_some_and(|known| known.replayed_at.is_some());
    Ok(!was_in_the_backup && !was_replayed)
}
