//! `efface doctor`.

use clap::Args;
use serde_json::json;

use super::{
    Passed,
    doctor_progress::DoctorProgress,
    tables::Tables,
    terminal::{Output, quoted},
};
use crate::{
    audit::ledger::Ledger,
    model::{count, error::Code, name_of, time::rfc3339},
    requests::restore::{
        Receipts,
        doctor::{self, Examination, Finding, Level, Remedy, Treatment},
    },
};

#[derive(Args)]
pub struct Doctor {
    /// Mend what a restore has left out of step, and delete the rows that were erased, purged, or lost their key in it
    #[arg(long, env = "EFFACE_REPAIR")]
    repair: bool,
    /// Also delete the rows that have no key, though a newer backup of the subjects table might open them
    #[arg(long, env = "EFFACE_REMOVE_UNREADABLE", requires = "repair")]
    remove_unreadable: bool,
    /// Go on from where a run with the same flags was stopped. It keeps its place in the data folder
    #[arg(long, env = "EFFACE_RESUME")]
    resume: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    tables: Tables,
}

impl Doctor {
    fn treatment(&self) -> Treatment {
        match (self.repair, self.remove_unreadable) {
            (false, _) => Treatment::LookOnly,
            (true, false) => Treatment::Repair,
            (true, true) => Treatment::RepairAndRemoveUnreadable,
        }
    }

    pub async fn run(mut self) -> Passed {
        let (engine, mut receipts) = (self.tables.engine().await?, Receipts::default());
        let mut progress = DoctorProgress::new(&engine, &self.tables.data_dir);
        let resumed = self.resume.then(|| progress.saved_place()).transpose()?;
        let filed = async { receipts.add_filed(&engine, &engine.settings.receipts.names().await?).await };
        if let Some(error) = filed.await.err().filter(|error| error.code != Code::NotFound) {
            tracing::warn!("going on without the filed receipts: {error}");
        }
        let examination = doctor::examine(&engine, receipts, self.treatment(), resumed, &mut progress).await?;
        if self.repair && !is_halted(&examination) {
            Ledger::default().tick(&engine).await?;
        }
        progress.finish();

        let findings = &examination.findings;
        let faults = findings.iter().filter(|finding| finding.level == Level::Fault).count() as u64;
        let remedy = findings.iter().filter_map(|finding| finding.remedy.as_ref()).min();
        let (stage, next) = (stage(&examination, remedy), remedy.map(command));
        let listed = Vec::from_iter(findings.iter().map(|Finding { level, kind, subject_ref, rows, message, .. }| {
            json!({ "level": level, "kind": kind, "subject_ref": subject_ref, "rows": rows, "message": message })
        }));
        self.output.print(&json!({ "faults": faults, "findings": listed, "restore": stage, "next": next }), || {
            let lines = findings.iter().map(|finding| {
                let subject = finding.subject_ref.as_ref().map(|subject| format!(" {subject}")).unwrap_or_default();
                format!("{} {}{subject}: {}", name_of(&finding.level).to_uppercase(), finding.kind, finding.message)
            });
            let next = next.as_ref().map(|next| format!("Next: {next}"));
            let ending = [Some(format!("{}.", count(faults, "fault"))), stage.clone(), next];
            Vec::from_iter(lines.chain(ending.into_iter().flatten())).join("\n")
        });
        Ok(faults == 0)
    }
}

fn is_halted(examination: &Examination) -> bool {
    examination.findings.iter().any(|finding| finding.remedy == Some(Remedy::Acknowledge))
}

/// How far the steps of a restore have come, if there has been one.
fn stage(examination: &Examination, remedy: Option<&Remedy>) -> Option<String> {
    if is_halted(examination) {
        return Some(
            "A restore is waiting to be acknowledged. Stop whatever still serves the old tables first.".into(),
        );
    }
    let left = match remedy {
        Some(Remedy::Acknowledge | Remedy::Repair) => "Some rows have to be mended.",
        Some(Remedy::RemoveUnreadable) => "Some rows have no key. Restore a newer subjects table, or give them up.",
        Some(Remedy::Run(_)) => "The rows are in order. The tables' settings, or the old tables, still need attention.",
        Some(Remedy::AnswerRequests) => "Only those requests are left.",
        None => "None of its steps is left.",
    };
    Some(format!("A restore was acknowledged at {}. {left}", rfc3339(examination.restored_at?)))
}

fn command(remedy: &Remedy) -> String {
    let words = match remedy {
        Remedy::Acknowledge => "replay --acknowledge-restore REASON --operator NAME",
        Remedy::Repair => "doctor --repair",
        Remedy::RemoveUnreadable => "doctor --repair --remove-unreadable",
        Remedy::Run(command) => return command.clone(),
        Remedy::AnswerRequests => return "efface requests".into(),
    };
    Vec::from_iter(std::iter::once(format!("efface {words}")).chain(store_flags())).join(" ")
}

/// The flags of this command that say which store is meant, so that the next one can be pasted as it is.
fn store_flags() -> Vec<String> {
    let (mut flags, mut given) = (Vec::new(), std::env::args_os().skip(2));
    while let Some(word) = given.next() {
        match word.to_string_lossy().as_ref() {
            "--repair" | "--remove-unreadable" | "--resume" => {}
            "--output" | "-o" => drop(given.next()),
            word if word.starts_with("--output=") || word.starts_with("-o") => {}
            word => flags.push(quoted(word)),
        }
    }
    flags
}
