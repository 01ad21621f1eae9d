//! `efface forget`.

use anyhow::bail;
use clap::{Args, ValueEnum};

use super::{Passed, options::scope, tables::Tables, terminal::say};
use crate::{
    audit::ledger::Ledger,
    model::caller::Caller,
    requests::restore,
    rules::{
        self,
        origins::{self, RuleName},
    },
};

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Target,
    Policy,
    InactivityPolicy,
}

#[derive(Args)]
pub struct Forget {
    kind: Kind,
    /// The name of its resource, or a policy's purpose. An InactivityPolicy needs none
    #[arg(required_if_eq_any = [("kind", "target"), ("kind", "policy")])]
    name: Option<String>,
    /// Its namespace
    #[arg(long, env = "EFFACE_SCOPE", default_value = "default", value_parser = scope)]
    scope: String,
    /// Who is doing this, for the record
    #[arg(long, env = "EFFACE_OPERATOR", default_value = "operator", value_name = "NAME")]
    operator: String,
    #[command(flatten)]
    tables: Tables,
}

impl Forget {
    pub async fn run(self) -> Passed {
        let Self { kind, name, scope, operator, mut tables } = self;
        let (name, engine) = (name.unwrap_or_default(), tables.engine().await?);
        restore::signs::note(&engine).await?;
        let mut ledger = Ledger::default();
        ledger.tick(&engine).await?;
        engine.check_running()?;

        let rules = engine.rules(&scope).await?;
        let (rule, known, effect) = match kind {
            Kind::Target => (
                rules.targets.contains_key(&name).then(|| RuleName::Target(name.clone())),
                Vec::from_iter(rules.targets.keys().cloned()),
                "New erasures leave it out. Those that already wait for it go on waiting until it is waived or attested.",
            ),
            Kind::InactivityPolicy => (
                rules
                    .inactivity
                    .as_ref()
                    .filter(|rule| name.is_empty() || rule.resource == name)
                    .map(|_| RuleName::Inactivity),
                Vec::from_iter(rules.inactivity.as_ref().map(|rule| rule.resource.clone())),
                "Nobody else is erased for being idle, and erasures that are in their grace period are cancelled at its end.",
            ),
            Kind::Policy => {
                let by_purpose = rules.live_policies().find(|policy| policy.purpose == name);
                let policy = by_purpose.or(rules.live_policies().find(|policy| policy.resource == name));
                (
                    policy.map(|policy| RuleName::Policy(policy.purpose.clone())),
                    Vec::from_iter(rules.live_policies().map(|policy| policy.purpose.clone())),
                    "New writes are refused, and existing records keep their schedule.",
                )
            }
        };
        let Some(rule) = rule else {
            anyhow::ensure!(!name.is_empty(), "the scope {scope} has no rule of that kind in force");
            let known = if known.is_empty() { "none".into() } else { known.join(", ") };
            bail!("the scope {scope} has no {name:?} of that kind in force: it has {known}");
        };
        if !origins::of(&engine, &scope).await?.strays.contains(&rule) {
            tracing::warn!("no controller has reported the {rule} as lacking a resource: if it has one, it comes back");
        }
        let caller = Caller { actor: format!("cli:{operator}"), ..engine.system(&scope) };
        rules::remove_rule(&engine, &caller, &rule).await?;
        ledger.tick(&engine).await?;
        say!("The {rule} of {scope} is removed. {effect}");
        Ok(true)
    }
}
