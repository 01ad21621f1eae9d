//! Reconciling a `DataTarget`: storing it, checking it, and saying how the work on its rows stands.

use std::{collections::BTreeMap, sync::Mutex, time::Duration};

use tokio::time::Instant;

use super::{
    Object, Reconciled, Reconciler, SOON,
    resources::target::{CONFIRM_EXPIRY, DataTargetSpec, DataTargetStatus},
    rules::{RESYNC, SETTLING},
    status,
};
use crate::{
    engine::{lock, rules::SETTLES_IN},
    model::{
        error::{Code, Result},
        request::condition::{Cause, Condition, ConditionKind, Truth},
        rules::{Rules, brake::Consent},
        target::Target,
        time::Millis,
        words,
    },
    people::site::Site,
    requests::erasure::foreign_ids,
    rules::{self, coverage, origins::RuleName},
    targets::{Checked, kinds::manual::Manual},
    upkeep::{
        expiry::{self, Standing},
        recheck::findings::Recheck,
    },
};

const CHECK_EVERY: Duration = RESYNC.saturating_mul(10);
const MOST_WARNINGS: usize = 200;
const WARNINGS_IN_A_MESSAGE: usize = 3;

/// A check that found no fault, and what it was made under. A status follows expiry more often than a database should be
/// asked for its catalogue.
struct Check {
    made_at: Instant,
    /// The version of the rules, and the time of the engine's last news.
    under: (u64, Millis),
    checked: Checked,
}

/// By scope and name.
#[derive(Default)]
pub(super) struct Checks(Mutex<BTreeMap<(String, String), Check>>);

impl Reconciler {
    pub(super) async fn store_target(&self, object: &Object) -> Result<Target> {
        let (engine, target) = (&self.engine, object.spec::<DataTargetSpec>()?.target(&object.name)?);
        self.in_turn(self.note_declared(&object.scope, RuleName::Target(target.name.clone()))).await?;
        self.in_turn(rules::declare_target(engine, &object.caller(engine), target, object.annotation(CONFIRM_EXPIRY)))
            .await
    }

    async fn check(&self, scope: &str, target: &Target, rules: &Rules) -> Result<Checked> {
        let (name, under) = ((scope.to_owned(), target.name.clone()), (rules.version, self.engine.news_at()));
        lock(&self.checks.0).retain(|_, check| check.made_at.elapsed() < CHECK_EVERY);
        if let Some(check) = lock(&self.checks.0).get(&name).filter(|check| check.under == under) {
            return Ok(check.checked.clone());
        }
        let checked = async {
            let rules = self.engine.current_rules(scope).await?;
            Site { engine: &self.engine, scope, target, rules: &rules }.env().check().await
        };
        let checked = checked.await;
        let uncovered = checked.as_ref().ok().map(|checked| checked.uncovered.as_slice());
        let fault =
            checked.as_ref().map_or_else(Some, |checked| checked.fault.as_ref()).map(|fault| fault.message.clone());
        if let Err(error) = coverage::note(&self.engine, scope, &target.name, uncovered, fault).await {
            tracing::warn!(scope, target = target.name, %error, "cannot store what a check has shown");
        }
        let checked = checked?;
        if checked.fault.is_none() && target.has_expiry() {
            lock(&self.checks.0).insert(name, Check { made_at: Instant::now(), under, checked: checked.clone() });
        }
        Ok(checked)
    }

    pub(super) async fn target(&self, object: &Object) -> Result<Reconciled> {
        let (engine, scope) = (&self.engine, &object.scope);
        // An annotation that is out of date would be taken for a new one.
        if object.annotation(CONFIRM_EXPIRY).is_some() || object.status["expiry"].is_object() {
            let listed = self.source.list(object.kind, scope).await?;
            if !listed.iter().any(|other| other.declares_the_same(object)) {
                return Ok(Reconciled { conditions: None, fields: None, again_in: SOON });
            }
        }
        let target = self.store_target(object).await?;
        let rules = engine.rules(scope).await?;
        let expiry = expiry::standing(engine, scope, &target, &rules).await?;
        let recheck = engine.doc::<Recheck>(scope, &target.name).await?.map(|doc| doc.body).unwrap_or_default();
        let mut status = DataTargetStatus {
            people_back: Some(recheck.people_back).filter(|people| *people > 0),
            kind: Some(target.kind.name().into()),
            expiry: target.has_expiry().then(|| (&expiry).into()),
            ..DataTargetStatus::default()
        };
        let waiting = foreign_ids::waiting_request(engine, scope, &target.name).await?;
        let of_ids = Vec::from_iter(waiting.as_deref().map(words::targets::request_found_foreign_ids));
        let remarks = self.check(scope, &target, &rules).await.and_then(|Checked { warnings, uncovered, fault }| {
            let mut warnings =
                [of_ids, of_purposes(&target, &rules), of_expiry(&target, &rules, &expiry), warnings].concat();
            warnings.truncate(MOST_WARNINGS);
            let mut remarks =
                Vec::from_iter((!uncovered.is_empty()).then(|| words::targets::uncovered(&uncovered) + "."));
            remarks.extend(warnings.iter().take(WARNINGS_IN_A_MESSAGE).cloned());
            remarks.extend((warnings.len() > WARNINGS_IN_A_MESSAGE).then(|| "status.warnings has more.".into()));
            status.warnings = Some(warnings).filter(|warnings| !warnings.is_empty());
            status.uncovered = Some(uncovered).filter(|tables| !tables.is_empty());
            fault.map_or(Ok(remarks), Err)
        });
        let undeclared = target.undeclared_purposes(&rules).pop_first();
        let (mut conditions, mut again_in) = match (remarks, undeclared) {
            (_, Some(purpose)) => (
                self.without_a_policy(object, "Nothing in it is erased or expires until it is mended", purpose),
                3 * SOON,
            ),
            (Err(error), None) if error.code == Code::ValidationFailed => {
                (Condition::stalled(Cause::Invalid, &error.message), 10 * SOON)
            }
            (Err(error), None) => {
                (Condition::reconciling(Cause::Unreachable, &format!("Erasures will wait for it: {error}")), 10 * SOON)
            }
            (Ok(remarks), None) => {
                let is_a_step = Manual::of(&target).is_some();
                let state = if is_a_step {
                    "Erasures will wait for its owner."
                } else {
                    "It can be reached, and is as declared."
                };
                let message = format!("{state} {}", remarks.join(" "));
                let conditions =
                    brake(&target, &expiry).unwrap_or_else(|| Condition::ready(Cause::Reachable, message.trim_end()));
                (conditions, if target.has_expiry() { 3 * SOON } else { CHECK_EVERY })
            }
        };
        // A replica that has not yet seen the target would leave it out of an erasure.
        let (id, settles_in) =
            (format!("target {scope} {} {}", object.name, object.generation), Duration::from_millis(SETTLES_IN as u64));
        let is_new = !status::is_ready(object) && !self.has_waited(&id, settles_in);
        if is_new && conditions[0].status == Truth::True {
            (conditions, again_in) = (Condition::reconciling(Cause::Settling, SETTLING), settles_in);
        }
        conditions.extend(still_erased(&recheck));
        Ok(Reconciled::new(conditions, status, again_in))
    }
}

/// An erasure can name such a purpose, and a hold cannot.
fn of_purposes(target: &Target, rules: &Rules) -> Vec<String> {
    let undeclared = target.purposes.iter().filter(|purpose| !rules.declares(purpose));
    let warning = |purpose: &String| {
        format!("No hold on a purpose can bind all of it, since {}.", words::retention::undeclared(purpose))
    };
    undeclared.map(warning).collect()
}

fn of_expiry(target: &Target, rules: &Rules, expiry: &Standing) -> Vec<String> {
    let failure =
        expiry.trouble.iter().map(|trouble| format!("Expiry has failed, and will be tried again: {trouble}."));
    let stuck = expiry
        .overdue
        .iter()
        .flat_map(|overdue| &overdue.0)
        .flat_map(|(name, table)| words::retention::stuck(name, table));
    failure.chain(stuck).chain(words::retention::without_a_period(target, rules)).collect()
}

/// The conditions of a target whose expiry waits for a person. Erasures go on meanwhile.
fn brake(target: &Target, expiry: &Standing) -> Option<Vec<Condition>> {
    let question = expiry.question?;
    Some(match (&expiry.overdue, &expiry.trouble) {
        (Some(due), _) => {
            let value = Consent::new_value(target.expiry_consent.as_ref(), "yes");
            let what = words::retention::would_expire(question, due);
            let message = format!("{what} To go ahead, annotate this target with {CONFIRM_EXPIRY}={value}");
            Condition::stalled(Cause::WouldPurgeRecords, &message)
        }
        (None, Some(trouble)) => {
            Condition::reconciling(Cause::Retrying, &format!("Cannot count the rows that would expire: {trouble}"))
        }
        (None, None) => Condition::reconciling(Cause::Assessing, "Counting the rows that would expire."),
    })
}

/// None until there has been someone to look for.
fn still_erased(recheck: &Recheck) -> Option<Condition> {
    let kind = ConditionKind::StillErased;
    if recheck.people_back > 0 {
        let back = words::recheck::are_back(recheck.people_back);
        let message = format!("{back}. The console's page Rechecks offers a new request for each.");
        return Some(Condition::fails(kind, Cause::PeopleAreBack, &message));
    }
    if let Some(trouble) = &recheck.trouble {
        let message = format!("The last recheck failed: {trouble}");
        return Some(Condition { kind, status: Truth::Unknown, reason: Cause::RecheckFailed, message });
    }
    let found_none = Condition::holds(
        kind,
        Cause::NobodyIsBack,
        "The last recheck found nobody back. What a person's last erasure has kept or left out does not count.",
    );
    recheck.looked.filter(|(_, people)| *people > 0).map(|_| found_none)
}
