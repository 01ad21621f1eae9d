//! `efface audit`.

use clap::Subcommand;
use futures::TryStreamExt;
use serde_json::json;

use super::{
    Passed,
    options::scope,
    tables::Tables,
    terminal::{Output, bar_of_rows, plain, say},
    wrong_use,
};
use crate::{
    audit::{
        actors::{self, Question},
        verify::{Report, Selection, verify},
    },
    engine::store::Table,
    model::{
        count,
        error::to_json,
        person::names::SubjectRef,
        time::{Millis, parse_rfc3339, rfc3339},
    },
};

#[derive(Subcommand)]
pub enum Command {
    /// Checks every trail against its chain, its MACs and the ledger
    Verify {
        /// Only this scope
        #[arg(long, env = "EFFACE_SCOPE", value_parser = scope)]
        scope: Option<String>,
        /// Only this subject, of --scope or else of `default`
        #[arg(long, env = "EFFACE_SUBJECT", value_name = "ID", conflicts_with = "subject_ref")]
        subject: Option<String>,
        /// Only the subject with this ref
        #[arg(long, env = "EFFACE_SUBJECT_REF", value_name = "REF", value_parser = |text: &str| SubjectRef::try_from(text.to_owned()))]
        subject_ref: Option<SubjectRef>,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        tables: Tables,
    },
    /// Lists the subjects and purposes that an actor touched. With --output json, one object a line
    Actor {
        /// As the trail names them, such as key:shop-backend
        actor: String,
        /// Such as 2026-01-31T09:00:00Z
        #[arg(long, env = "EFFACE_FROM", value_name = "TIME", value_parser = parse_rfc3339)]
        from: Millis,
        /// [default: now]
        #[arg(long, env = "EFFACE_TO", value_name = "TIME", value_parser = parse_rfc3339)]
        to: Option<Millis>,
        /// Only this scope
        #[arg(long, env = "EFFACE_SCOPE", value_parser = scope)]
        scope: Option<String>,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        tables: Tables,
    },
}

impl Command {
    pub async fn run(self) -> Passed {
        match self {
            Self::Verify { scope, subject, subject_ref, output, mut tables } => {
                let engine = tables.engine().await?;
                let progress = bar_of_rows(engine.store.estimated_rows(Table::Audit, false).await);
                let subject = subject.map(|id| engine.keys.subject_ref(scope.as_deref().unwrap_or("default"), &id));
                let selection = Selection { scope, subject: subject.or(subject_ref) };
                let narrowed = selection.scope.is_some() || selection.subject.is_some();
                let bar = progress.clone();
                let report = verify(&engine, selection, move |rows| bar.inc(rows)).await?;
                drop(progress);
                if narrowed && report.trails + report.fault_count == 0 {
                    anyhow::bail!("there is no such trail, so nothing was verified: check the id and the scope");
                }
                output.print(&report, || in_words(&report));
                Ok(report.fault_count == 0)
            }
            Self::Actor { actor, from, to, scope, output, mut tables } => {
                let engine = tables.engine().await?;
                let question = Question { actor, scope, from, to: to.unwrap_or_else(|| engine.now()) };
                if question.to < from {
                    return Err(wrong_use("--from is later than --to"));
                }
                let (mut subjects, mut found) = (0, std::pin::pin!(actors::touched(&engine, &question)));
                while let Some(touched) = found.try_next().await? {
                    subjects += 1;
                    if output.is_json() {
                        say!("{}", to_json(&touched));
                        continue;
                    }
                    let purposes = Vec::from_iter(touched.purposes).join(",");
                    let (first, last) = (rfc3339(touched.first_at), rfc3339(touched.last_at));
                    let who = format!("{}\t{}\t{}", touched.scope, touched.subject_ref, touched.subject_id);
                    say!("{who}\t{purposes}\t{first}\t{last}\t{}", json!(touched.events));
                }
                eprintln!("{} touched {}.", plain(&question.actor), count(subjects, "trail"));
                Ok(true)
            }
        }
    }
}

fn in_words(report: &Report) -> String {
    let mut lines: Vec<String> = report.faults.iter().map(|fault| format!("FAULT {fault}")).collect();
    lines.extend(report.restores.iter().map(|restore| {
        let when = rfc3339(restore.acknowledged_at);
        let receipts = if restore.receipts_lost { " (some receipts were lost)" } else { "" };
        let trails = restore
            .trails_lost_from
            .map(|link| format!(" (it lost trail rows that links {link} to {} anchor)", restore.store_head.seq));
        let losses = format!("{receipts}{}", trails.unwrap_or_default());
        plain(&format!("A restore was acknowledged at {when} by {}{losses}: {}", restore.by, restore.reason))
    }));
    if !report.published_head_checked && report.trails > 0 {
        lines.push(
            "No published ledger head was found, so a cut at the ledger's end would not show: check --ledger-head."
                .into(),
        );
    }
    let (events, trails) = (count(report.events, "event"), count(report.trails, "trail"));
    let verdict = if report.fault_count == 0 { "no faults".into() } else { count(report.fault_count, "fault") };
    lines.push(format!("Verified {events} in {trails}, against {}: {verdict}.", count(report.anchors, "anchor")));
    lines.join("\n")
}
