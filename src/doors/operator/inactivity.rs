//! Reconciling an `InactivityPolicy`. The passes do the work, and this stores the policy and says how they stand.

use super::{
    Object, Reconciled, Reconciler, SOON,
    resources::{
        Kind,
        inactivity::{InactivityPolicySpec, InactivityPolicyStatus},
        policy::CONFIRM_ANNOTATION,
    },
};
use crate::{
    model::{
        error::Result,
        request::condition::{Cause, Condition},
        rules::inactivity::InactivityRule,
        words,
    },
    rules::{self, origins::RuleName},
    upkeep::inactivity::{self, Standing},
};

impl Reconciler {
    /// The name of the scope's one policy, unless that is this: the one that is stored, or else the oldest.
    async fn other_holder(&self, object: &Object, all: &[Object]) -> Result<Option<String>> {
        let stored = self.engine.rules(&object.scope).await?.inactivity.as_ref().map(|rule| rule.resource.clone());
        let holder =
            all.iter().min_by_key(|other| (Some(&other.name) != stored.as_ref(), other.created_at, &other.name));
        Ok(holder.map(|holder| holder.name.clone()).filter(|holder| *holder != object.name))
    }

    async fn declare_inactivity(&self, object: &Object) -> Result<InactivityRule> {
        let (engine, terms) = (&self.engine, object.spec::<InactivityPolicySpec>()?.terms()?);
        let (caller, annotation) = (object.caller(engine), object.annotation(CONFIRM_ANNOTATION));
        self.in_turn(self.note_declared(&object.scope, RuleName::Inactivity)).await?;
        self.in_turn(rules::declare_inactivity(engine, &caller, &object.name, terms, annotation)).await
    }

    pub(super) async fn store_inactivity(&self, object: &Object, all: &[Object]) -> Result<()> {
        match self.other_holder(object, all).await? {
            Some(_) => Ok(()),
            None => self.declare_inactivity(object).await.map(drop),
        }
    }

    pub(super) async fn inactivity(&self, object: &Object) -> Result<Reconciled> {
        let (engine, scope) = (&self.engine, &object.scope);
        let all = self.source.list(Kind::InactivityPolicy, scope).await?;
        if !all.iter().any(|other| other.declares_the_same(object)) {
            return Ok(Reconciled { conditions: None, fields: None, again_in: SOON });
        }
        if let Some(holder) = self.other_holder(object, &all).await? {
            let message = format!("This namespace already has the InactivityPolicy {holder}. Remove one of them.");
            let conditions = Condition::stalled(Cause::DuplicatePolicy, &message);
            return Ok(Reconciled::new(conditions, InactivityPolicyStatus::default(), 5 * SOON));
        }
        let rule = self.declare_inactivity(object).await?;
        let terms = rule.terms;
        engine.check_running()?;
        let Standing { question, due, trouble } = inactivity::standing(engine, scope, &rule).await?;
        let conditions = match (question, due, trouble) {
            (Some(question), Some(due), _) => {
                let how = format!("annotate this policy with {CONFIRM_ANNOTATION}={}", rule.confirmation());
                let message = format!("{} To go ahead, {how}", words::retention::would_erase(question, due, &terms));
                Condition::stalled(Cause::WouldEraseSubjects, &message)
            }
            (_, _, Some(trouble)) => Condition::reconciling(Cause::Retrying, &format!("Will keep trying: {trouble}")),
            (_, None, None) => Condition::reconciling(Cause::Assessing, "Counting the subjects who are idle."),
            (None, Some(_), None) => Condition::ready(Cause::InForce, &terms.in_words()),
        };
        let again_in = if due.is_none() { SOON } else { 3 * SOON };
        Ok(Reconciled::new(conditions, InactivityPolicyStatus { subjects_due: due, ..Default::default() }, again_in))
    }
}
