//! `efface target try`. It needs no installation, so a target can be tried before any request depends on it.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use anyhow::{Context, anyhow};
use async_trait::async_trait;
use clap::{ArgGroup, Args};
use serde_json::json;

use super::{
    Passed,
    options::pair,
    terminal::{Output, plain, read_text},
    wrong_use,
};
use crate::{
    doors::operator::{
        folder::read::{self, Manifests},
        resources::{Kind, policy::RetentionPolicySpec, target::DataTargetSpec},
    },
    engine::{
        Engine, SecretSource, Settings,
        keys::{Root, generate_key_file},
        store::{embedded::Embedded, outside::Folder},
        trust,
    },
    model::{
        count,
        error::{Error, Result},
        person::{identifier::Identifier, phone::Region, subject::Profile},
        rules::{Rules, policy::Policy},
        target::{
            Skip, Target,
            report::Halt,
            target_state::{self, TargetErasure},
        },
        time::Clock,
        words::targets as words,
    },
    people::{elsewhere, site::Site},
    targets::{
        Case,
        trace::{self, Event},
    },
};

#[derive(Args)]
#[command(group(ArgGroup::new("name").required(true).multiple(true)))]
pub struct Trial {
    /// Manifests, or folders of them, with the DataTarget and its Secret
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The DataTarget's name, if there is more than one
    #[arg(long, env = "EFFACE_TARGET", value_name = "NAME")]
    target: Option<String>,
    /// The subject id to look for
    #[arg(long, env = "EFFACE_SUBJECT_ID", value_name = "ID", group = "name")]
    subject_id: Option<String>,
    /// The email address to look for
    #[arg(long, env = "EFFACE_EMAIL", value_name = "ADDRESS", group = "name")]
    email: Option<String>,
    /// Another identifier of the same person, such as phone=+442079460000. It can be repeated
    #[arg(long, env = "EFFACE_IDENTIFIER", value_name = "TYPE=VALUE", value_parser = pair, group = "name")]
    identifier: Vec<(String, String)>,
    /// HOST, HOST:PORT or *.DOMAIN that the DataTarget may name
    #[arg(long, env = "EFFACE_ALLOW_TARGET_HOST", value_name = "HOST", value_delimiter = ',')]
    allow_target_host: Vec<String>,
    /// NAMESPACE=ARN of a role that it may assume with your own AWS identity
    #[arg(long, env = "EFFACE_ALLOW_TARGET_ROLE", value_name = "PAIR", value_delimiter = ',', value_parser = pair)]
    allow_target_role: Vec<(String, String)>,
    /// The region of phone numbers that have no +, such as GB
    #[arg(long, env = "EFFACE_PHONE_REGION", value_name = "CODE")]
    phone_region: Option<Region>,
    /// PEM authorities to trust besides the system's
    #[arg(long, env = "EFFACE_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[async_trait]
impl SecretSource for Manifests {
    async fn secret(&self, scope: &str, name: &str) -> Result<BTreeMap<String, String>> {
        let secret = self.secrets.get(&(scope.into(), name.into())).cloned();
        secret
            .ok_or_else(|| Error::invalid(format!("the manifests have no Secret {name} in {scope}: give its file too")))
    }
}

/// What an erasure would meet.
#[derive(Default)]
struct Finding {
    found: Option<u64>,
    remarks: Vec<String>,
}

async fn look(site: Site<'_>, names: &Profile) -> Result<Finding> {
    let subject_ref = site.engine.keys.subject_ref(site.scope, &names.subject_id);
    let known = elsewhere::known_in(&[site], &subject_ref, names).await?;
    let report = site.env().look(&mut Case::to_read("try", &subject_ref, &known)).await?;
    if let Some(Halt::Skipped(Skip::LacksNames { types })) = &report.halt {
        let types = Vec::from_iter(types.iter().cloned()).join(" and ");
        return Err(Error::invalid(format!("it is searched by {types}, which was not given")));
    }
    let found = report.left;
    let previewed =
        words::shown(&TargetErasure::due(&site.target.name).after(&target_state::Event::Previewed(None, Some(report))));
    let tables = previewed.tables.iter().filter(|counts| !counts.is_empty());
    let mut remarks =
        Vec::from_iter(tables.map(|counts| format!("{}: would be {}", counts.name, words::table(counts))));
    remarks.extend(Some(previewed.message).filter(|remark| !remark.is_empty()));
    remarks.extend(previewed.warnings);
    Ok(Finding { found, remarks })
}

fn in_words(events: &[Event], finding: &Result<Finding>) -> String {
    let line = |event: &Event| match event {
        Event::Call { call, status } => format!("{call} -> {status}"),
        Event::Item { id, matched: true, why } => format!("  MATCH  {id} ({why})"),
        Event::Item { id, matched: false, why } => format!("  other  {id} ({why})"),
        Event::Remark { text } => format!("         {text}"),
    };
    let mut lines = Vec::from_iter(events.iter().map(line));
    match finding {
        Ok(Finding { found, remarks }) => {
            lines.extend(remarks.iter().cloned());
            let total = found.map(|found| format!("Found {} of this person's. ", count(found, "item")));
            lines.push(total.unwrap_or_default() + "Nothing was changed.");
        }
        Err(error) => lines.push(format!("FAILED: {error}. Nothing was changed.")),
    }
    Vec::from_iter(lines.iter().map(|line| plain(line))).join("\n")
}

impl Trial {
    fn names(&self) -> anyhow::Result<Profile> {
        let others = self.identifier.iter().map(|(kind, value)| Identifier::new(kind, value));
        let identifiers =
            Vec::from_iter(self.email.iter().map(|email| Identifier::new(Identifier::EMAIL, email)).chain(others));
        for identifier in &identifiers {
            identifier.normal_form().map_err(|error| wrong_use(error.message))?;
            if !identifier.is_proper() {
                return Err(wrong_use("give a subject id with --subject-id"));
            }
        }
        Ok(Profile { subject_id: self.subject_id.clone().unwrap_or_default(), identifiers })
    }

    fn manifests(&self) -> anyhow::Result<Manifests> {
        let (mut all, mut files) = (Manifests::default(), Vec::new());
        for path in &self.paths {
            if path.is_dir() {
                read::files(path, 0, &mut files).with_context(|| format!("cannot read {}", path.display()))?;
            } else {
                files.push(path.clone());
            }
        }
        for path in files {
            let read = read::file(&path).map_err(|broken| anyhow!("{}: {}", path.display(), broken.why))?;
            all.objects.extend(read.objects);
            all.secrets.extend(read.secrets);
        }
        Ok(all)
    }

    /// The target, its scope, and the rules that the manifests have for that.
    fn chosen(&self, manifests: &Manifests) -> anyhow::Result<(Target, String, Rules)> {
        let mut targets = Vec::from_iter(manifests.objects.iter().filter(|object| object.kind == Kind::DataTarget));
        targets.retain(|object| self.target.as_ref().is_none_or(|name| *name == object.name));
        let [object] = targets[..] else {
            let found = count(targets.len() as u64, "DataTarget");
            return Err(wrong_use(format!(
                "the manifests have {found} to try: give exactly one, or choose with --target"
            )));
        };
        let (target, mut rules) = (object.spec::<DataTargetSpec>()?.target(&object.name)?, Rules::default());
        rules.targets.insert(target.name.clone(), target.clone());
        for policy in
            manifests.objects.iter().filter(|other| other.kind == Kind::RetentionPolicy && other.scope == object.scope)
        {
            let spec: RetentionPolicySpec = policy.spec()?;
            let declared = Policy { purpose: spec.purpose.clone(), terms: spec.terms()?, ..Policy::default() };
            rules.policies.insert(spec.purpose, declared);
        }
        Ok((target, object.scope.clone(), rules))
    }

    /// On a store in memory that knows nobody.
    async fn engine(&self, manifests: Manifests) -> anyhow::Result<Engine> {
        let (clock, unused) = (Clock::system(), Arc::new(Folder(PathBuf::new())));
        let store = Embedded::in_memory(clock.clone())?.store("", &clock);
        let keys = store.open(&Root::parse_file(&generate_key_file())?, true).await?;
        let mut settings = Settings {
            secrets: Some(Arc::new(manifests)),
            target_hosts: self.allow_target_host.clone(),
            target_roles: self.allow_target_role.clone(),
            phone_region: self.phone_region,
            ..Settings::new(unused.clone(), unused)
        };
        if !self.allow_target_role.is_empty() {
            settings.aws = Some(super::tables::load_aws().await);
        }
        Ok(Engine::new(store, keys, clock, settings))
    }

    pub async fn run(self) -> Passed {
        if let Some(path) = &self.ca_file {
            trust::add_authorities(&read_text(path)?).with_context(|| format!("--ca-file {}", path.display()))?;
        }
        let (names, manifests) = (self.names()?, self.manifests()?);
        let (target, scope, rules) = self.chosen(&manifests)?;
        let engine = self.engine(manifests).await?;
        let site = Site { engine: &engine, scope: &scope, target: &target, rules: &rules };
        let (finding, events) = trace::record(look(site, &names)).await;
        let result = match &finding {
            Ok(Finding { found, remarks }) => json!({ "events": events, "found": found, "remarks": remarks }),
            Err(error) => json!({ "events": events, "error": error.message }),
        };
        self.output.print(&result, || in_words(&events, &finding));
        Ok(finding.is_ok())
    }
}
