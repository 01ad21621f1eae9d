//! `efface recheck`.

use std::sync::Arc;

use anyhow::bail;
use clap::Args;
use serde_json::{Value, json};

use super::{
    Passed,
    options::scope,
    tables::Tables,
    terminal::{Output, plain, spinner},
    wrong_use,
};
use crate::{
    doors::operator::{
        cluster::{self, Cluster},
        folder::Folder,
    },
    engine::{Engine, SecretSource},
    model::{count, time::Clock, words},
    people::site::Site,
    requests::restore,
    upkeep::recheck::{self, Erased},
};

#[derive(Args)]
pub struct Recheck {
    /// Only this namespace [default: all]
    #[arg(long, env = "EFFACE_SCOPE", value_parser = scope)]
    scope: Option<String>,
    /// Only the DataTarget of this name [default: every database]
    #[arg(long, env = "EFFACE_TARGET", value_name = "NAME")]
    target: Option<String>,
    /// HOST, HOST:PORT or *.DOMAIN that a DataTarget may name
    #[arg(long, env = "EFFACE_ALLOW_TARGET_HOST", value_name = "HOST", value_delimiter = ',')]
    allow_target_host: Vec<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    tables: Tables,
}

/// What has been looked at so far, in both forms in which it is printed.
#[derive(Default)]
struct Report {
    targets: Vec<Value>,
    findings: Vec<Value>,
    lines: Vec<String>,
    failures: u64,
    not_databases: Vec<String>,
}

impl Recheck {
    /// The targets' Secrets come from where the installation takes its resources.
    async fn secrets(&self) -> anyhow::Result<Arc<dyn SecretSource>> {
        let of_dev = Some(self.tables.data_dir.join("manifests")).filter(|folder| folder.is_dir());
        Ok(match self.tables.manifests.clone().or(of_dev) {
            Some(path) => Arc::new(Folder::open(&path, &self.tables.data_dir.join("status"), Clock::system())?),
            None => Arc::new(Cluster::new(cluster::connect().await?, vec![])),
        })
    }

    pub async fn run(mut self) -> Passed {
        let (store, keys, mut settings) = self.tables.open().await?;
        settings.secrets = Some(self.secrets().await?);
        settings.target_hosts.clone_from(&self.allow_target_host);
        let engine = Engine::new(store, keys, Clock::system(), settings);
        if let Some(why) = restore::signs::look(&engine).await? {
            bail!("the store may not know of every erasure, because {why}: run `efface doctor`");
        }
        let scopes = engine.scopes().await?;
        if let Some(unknown) = self.scope.as_ref().filter(|scope| !scopes.contains(scope)) {
            return Err(wrong_use(format!("the store has no scope {unknown}: it has {}", scopes.join(", "))));
        }
        let (mut report, progress) = (Report::default(), spinner());
        progress.set_message("Reading the targets");
        for scope in scopes.iter().filter(|scope| self.scope.as_ref().is_none_or(|wanted| wanted == *scope)) {
            self.look_in(&engine, scope, &mut report).await?;
        }
        drop(progress);
        if let Some(unknown) = self.target.as_ref().filter(|_| report.targets.is_empty()) {
            return Err(wrong_use(format!("there is no postgres or mysql target named {}", plain(unknown))));
        }
        let result = json!({
            "findings": report.findings, "targets": report.targets, "not_checked": report.not_databases,
            "store_calls": engine.metrics().store_calls.get(),
        });
        self.output.print(&result, || report.in_words());
        Ok(report.findings.is_empty() && report.failures == 0)
    }

    async fn look_in(&self, engine: &Engine, scope: &str, report: &mut Report) -> anyhow::Result<()> {
        let rules = engine.rules(scope).await?;
        let wanted =
            rules.targets.values().filter(|target| self.target.as_ref().is_none_or(|name| *name == target.name));
        let (databases, others): (Vec<_>, Vec<_>) = wanted.partition(|target| target.has_tables());
        report.not_databases.extend(others.iter().map(|target| format!("{scope}/{}", target.name)));
        let erased = if databases.is_empty() { Erased::default() } else { Erased::in_scope(engine, scope).await? };
        for target in databases {
            let name = &target.name;
            let look = match recheck::look(Site { engine, scope, target, rules: &rules }, &erased).await {
                Ok(look) => look,
                Err(error) => {
                    report.failures += 1;
                    report.lines.push(format!("{scope}/{name}: NOT checked: {error}"));
                    report.targets.push(json!({ "scope": scope, "name": name, "error": error.message }));
                    continue;
                }
            };
            let people = look.people_sought;
            report.lines.push(match people {
                0 => format!("{scope}/{name}: nobody's last erasure has included it, so it was not read."),
                _ => format!(
                    "{scope}/{name}: {} searched for {}.",
                    count(look.rows_read, "row"),
                    words::recheck::erased_people(people)
                ),
            });
            let unread = recheck::unread_tables(target);
            if !unread.is_empty() {
                report.lines.push(format!("  Not read, since they have no name column: {}", unread.join(", ")));
            }
            report.targets.push(json!({
                "scope": scope, "name": name, "rows_read": look.rows_read, "people_erased": people, "unread": unread,
            }));
            for (request, back) in look.people {
                report
                    .lines
                    .push(format!("  BACK: the person of request {request}: {}", words::recheck::rows(&back.rows)));
                report.lines.extend(back.may_be_another.then(|| format!("    {}", words::recheck::MAY_BE_ANOTHER)));
                report.findings.push(json!({
                    "scope": scope, "target": name, "request_id": request, "rows": back.rows,
                    "may_be_another": back.may_be_another,
                }));
            }
        }
        Ok(())
    }
}

impl Report {
    fn in_words(&self) -> String {
        let mut lines = Vec::from_iter(self.lines.iter().map(|line| plain(line)));
        if !self.not_databases.is_empty() {
            lines.push(format!("Not checked, since they are no databases: {}.", self.not_databases.join(", ")));
        }
        lines.push(match (self.findings.len() as u64, self.failures) {
            (0, 0) if self.targets.is_empty() => "There is no postgres or mysql target to check.".into(),
            (0, 0) => "Nobody is back in the rows that were read. What a person's last erasure has kept or left out does not count.".into(),
            (0, failures) => format!("{} could not be checked.", count(failures, "target")),
            (findings, _) => format!(
                "{}. Erase them again: the console offers a request for each that the controller has found.",
                count(findings, "finding")
            ),
        });
        lines.join("\n")
    }
}
