//! `efface doctor` and `efface replay`.

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use serde_json::json;

use super::{
    Passed,
    tables::Tables,
    terminal::{Output, read_text, spinner},
    wrong_use,
};
use crate::{
    audit::{ledger::Ledger, rollback},
    engine::{Engine, jobs},
    model::{count, erasure::Erasure, name_of},
    restore::{
        self, Receipts,
        doctor::{self, Level},
    },
    store::control::DocKey,
};

#[derive(Args)]
pub struct Doctor {
    /// Delete the rows that a signed receipt or a verified purge event covers, and mend the purge index
    #[arg(long, env = "EFFACE_REPAIR")]
    repair: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    tables: Tables,
}

impl Doctor {
    pub async fn run(mut self) -> Passed {
        let (engine, mut receipts, progress) = (self.tables.engine().await?, Receipts::default(), spinner());
        progress.set_message("Reading the tables");
        if let Err(error) = receipts.add_filed(&engine).await {
            tracing::warn!("going on without the filed receipts: {error}");
        }
        let findings = doctor::examine(&engine, &receipts, self.repair).await?;
        if self.repair {
            Ledger::default().tick(&engine).await?;
        }
        drop(progress);
        let faults = findings.iter().filter(|finding| finding.level == Level::Fault).count() as u64;
        self.output.print(&json!({ "faults": faults, "findings": findings }), || {
            let lines = findings.iter().map(|finding| {
                let subject = finding.subject_ref.as_ref().map(|subject| format!(" {subject}")).unwrap_or_default();
                format!("{} {}{subject}: {}\n", name_of(&finding.level).to_uppercase(), finding.kind, finding.message)
            });
            format!("{}{}.", lines.collect::<String>(), count(faults, "fault"))
        });
        Ok(faults == 0)
    }
}

#[derive(Args)]
pub struct Replay {
    /// Receipts, or saved replies or resources that hold them, or folders of such files [default: --receipts]
    files: Vec<PathBuf>,
    /// After replaying the filed receipts too, put the restore on record and let the store serve again
    #[arg(long, env = "EFFACE_ACKNOWLEDGE_RESTORE", value_name = "REASON")]
    acknowledge_restore: Option<String>,
    /// Who is doing this, for the record
    #[arg(long, env = "EFFACE_OPERATOR", default_value = "operator", value_name = "NAME")]
    operator: String,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    tables: Tables,
}

impl Replay {
    async fn receipts(&self, engine: &Engine) -> anyhow::Result<Receipts> {
        let mut receipts = Receipts::default();
        for given in &self.files {
            let listed = given.read_dir().map(|entries| entries.flatten().map(|entry| entry.path()).collect());
            for path in listed.unwrap_or_else(|_| vec![given.clone()]) {
                receipts.add(engine, &path.display().to_string(), &read_text(&path)?);
            }
        }
        // A cancellation among the filed receipts must outrank an older receipt in a file.
        let mut filed = Receipts::default();
        filed.latest = receipts.latest.clone();
        match filed.add_filed(engine).await {
            Err(error) if self.files.is_empty() => {
                return Err(error).context("cannot read the filed receipts: check --receipts, or name a file of them");
            }
            Err(error) => tracing::warn!("going on without the filed receipts: {error}"),
            Ok(()) if self.files.is_empty() || self.acknowledge_restore.is_some() => {
                receipts.latest = filed.latest;
                receipts.rejected.extend(filed.rejected);
            }
            Ok(()) => receipts.latest.iter_mut().for_each(|(id, receipt)| receipt.clone_from(&filed.latest[id])),
        }
        Ok(receipts)
    }

    pub async fn run(mut self) -> Passed {
        if self.acknowledge_restore.as_ref().is_some_and(|reason| !(1..=1000).contains(&reason.trim().len())) {
            return Err(wrong_use("--acknowledge-restore takes a reason of 1 to 1000 bytes"));
        }
        let (engine, progress) = (self.tables.engine().await?, spinner());
        let (receipts, actor) = (self.receipts(&engine).await?, format!("cli:{}", self.operator));
        let (mut reopened, mut failures) = (Vec::new(), receipts.rejected.clone());
        let mut rolled_back = rollback::is_rolled_back(&engine).await?;
        for (done, receipt) in receipts.latest.values().enumerate() {
            progress.set_message(format!("{done} of {} receipts", receipts.latest.len()));
            match restore::replay(&engine, &actor, receipt, receipts.surviving(receipt)).await {
                Ok(request) => reopened.extend(request),
                Err(error) => failures.push(format!("request {}: {error}", receipt.request_id)),
            }
        }
        let mut acknowledged = None;
        if let Some(reason) = self.acknowledge_restore.as_ref().filter(|_| rolled_back && failures.is_empty()) {
            acknowledged = Some(rollback::acknowledge(&engine, &actor, reason, receipts.latest.len() as u64).await?);
            rolled_back = false;
        }
        // While the store is rolled back its holds may be out of date, so subjects are hidden and nothing is purged.
        if !rolled_back {
            for request in &reopened {
                let key = DocKey::of::<Erasure>(&request.caller.scope, &request.id);
                // Only a controller can reach targets, and only it knows where notices go.
                if !request.keeps_address
                    && let Err(error) = jobs::drive::<Erasure>(&engine, &key).await
                {
                    failures.push(format!("request {}: {error}", request.id));
                }
            }
            Ledger::default().tick(&engine).await?;
        }
        drop(progress);
        let ids: Vec<_> = reopened.iter().map(|request| &request.id).collect();
        let result = json!({
            "receipts": receipts.latest.len(), "replayed": ids, "failures": failures,
            "acknowledgement": acknowledged, "rolled_back": rolled_back,
        });
        self.output.print(&result, || {
            let failed: String = failures.iter().map(|failure| format!("FAILED {failure}\n")).collect();
            let state = match () {
                () if acknowledged.is_some() => "The restore is on record, and the store serves again.",
                () if rolled_back && !failures.is_empty() => {
                    "The store stays rolled back until every receipt has been replayed."
                }
                () if rolled_back => {
                    "Their subjects are hidden. The store serves and purges again after --acknowledge-restore REASON."
                }
                () if self.acknowledge_restore.is_some() => {
                    "The store is not behind its published ledger head, so nothing was acknowledged."
                }
                () => "",
            };
            format!(
                "{failed}Read {}, and had to replay {}. {state}",
                count(receipts.latest.len() as u64, "receipt"),
                ids.len()
            )
        });
        Ok(failures.is_empty())
    }
}
