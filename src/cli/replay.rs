//! `efface replay`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::{
    Passed,
    tables::{Tables, prefix},
    terminal::{Output, read_text, spinner},
    wrong_use,
};
use crate::{
    model::count,
    requests::restore::{
        holds_no_receipt,
        recovery::{self, Plan, Recovery},
    },
};

#[derive(Args)]
pub struct Replay {
    /// Receipts, or saved replies or resources that hold them, or folders of such files [default: --receipts]
    files: Vec<PathBuf>,
    /// After replaying the filed receipts too, put the restore on record and let the store serve again
    #[arg(long, env = "EFFACE_ACKNOWLEDGE_RESTORE", value_name = "REASON")]
    acknowledge_restore: Option<String>,
    /// Acknowledge it though receipts are missing or damaged. Those people come back, and the record says so
    #[arg(long, env = "EFFACE_ACCEPT_LOST_RECEIPTS", requires = "acknowledge_restore")]
    accept_lost_receipts: bool,
    /// The prefix of the tables that were in service until the restore [default: that of the backup]
    #[arg(long, env = "EFFACE_OLD_TABLE_PREFIX", value_name = "TEXT", value_parser = prefix, requires = "acknowledge_restore")]
    old_table_prefix: Option<String>,
    /// Who is doing this, for the record
    #[arg(long, env = "EFFACE_OPERATOR", default_value = "operator", value_name = "NAME")]
    operator: String,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    tables: Tables,
}

/// The file itself, or those in the folder that may hold a receipt.
fn files_at(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = path.read_dir() else { return vec![path.into()] };
    let entries = entries.flatten().filter(|entry| !holds_no_receipt(&entry.file_name().to_string_lossy()));
    entries.map(|entry| entry.path()).filter(|path| !path.is_dir()).collect()
}

impl Replay {
    pub async fn run(mut self) -> Passed {
        if self.acknowledge_restore.as_ref().is_some_and(|reason| !(1..=1000).contains(&reason.trim().len())) {
            return Err(wrong_use("--acknowledge-restore takes a reason of 1 to 1000 bytes"));
        }
        let mut given = Vec::new();
        for path in self.files.iter().flat_map(|path| files_at(path)) {
            given.push((path.display().to_string(), read_text(&path)?));
        }
        if given.is_empty() && !self.files.is_empty() && self.acknowledge_restore.is_none() {
            anyhow::bail!("there is no receipt in {}", self.files[0].display());
        }
        let plan = Plan {
            actor: format!("cli:{}", self.operator),
            given,
            reason: self.acknowledge_restore.clone(),
            accepts_lost_receipts: self.accept_lost_receipts,
            old_table_prefix: self.old_table_prefix.clone(),
        };
        let (engine, spinner) = (self.tables.engine().await?, spinner());
        let progress = |done, all| spinner.set_message(format!("{done} of {all} receipts"));
        let recovery = recovery::recover(&engine, &plan, progress).await?;
        drop(spinner);
        self.output.print(&recovery, || in_words(&plan, &recovery));
        Ok(recovery.failures.is_empty())
    }
}

fn in_words(plan: &Plan, recovery: &Recovery) -> String {
    let mut text: String = recovery.failures.iter().map(|failure| format!("FAILED {failure}\n")).collect();
    text.extend(recovery.lost.iter().map(|lost| format!("LOST {lost}\n")));
    text.extend(recovery.warnings.iter().map(|warning| format!("WARNING {warning}\n")));
    let (receipts, replayed) = (count(recovery.receipts as u64, "receipt"), recovery.replayed.len());
    text += &format!("Read {receipts}, and had to replay {replayed}. ");
    if recovery.rules > 0 {
        text += &format!("Put back {}. ", count(recovery.rules as u64, "rule"));
    }
    text + if recovery.acknowledgement.is_some() {
        "The restore is on record, and the store serves again. The controller finishes the erasures.\nNext: run `efface doctor`."
    } else if recovery.rolled_back && !recovery.failures.is_empty() {
        "The store serves nothing until that is mended, and this command is run again."
    } else if recovery.rolled_back {
        "Their subjects are hidden. The store serves and purges again after --acknowledge-restore REASON."
    } else if plan.reason.is_some() {
        "The store is not behind its published ledger head, and shows no other sign of a restore, so nothing was acknowledged."
    } else if replayed > 0 {
        "Their subjects are hidden, and the controller finishes the erasures."
    } else {
        ""
    }
}
