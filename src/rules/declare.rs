//! Storing a change to a scope's rules, with its event in the scope's own trail.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    origins::{self, RuleName},
    scan,
};
use crate::{
    engine::{
        About, Engine, Op, Tx,
        jobs::Job,
        rules::{Change, SETTLES_IN},
        store::control::{Doc, Document},
    },
    model::{
        caller::Caller,
        error::{Code, Error, Result},
        evidence::action::Action,
        request::erasure::Erasure,
        rules::{
            Hold, Rules,
            brake::Consent,
            inactivity::{IdleTerms, InactivityRule},
            policy::Policy,
        },
        target::Target,
    },
    requests::erasure::{self, TargetCalls},
    upkeep::sweep,
};

/// After a change: has the scope's waiting requests, and the sweeper, look again.
#[derive(Serialize, Deserialize)]
pub struct RulesChanged {
    after: Option<String>,
    released: bool,
}

impl Document for RulesChanged {
    const KIND: &'static str = "aftermath";
}

#[async_trait]
impl Job for RulesChanged {
    async fn step(engine: &Engine, mut job: Doc<Self>) -> Result<()> {
        let scope = job.key.group().to_owned();
        let page = engine.store.docs_after::<Erasure>(&engine.keys, &scope, job.body.after.as_deref(), 200).await?;
        for request in page.items.iter().filter(|request| !request.body.is_finished() && !request.body.options.preview)
        {
            TargetCalls::wake(engine, &scope, &request.body.id).await?;
            erasure::wake(engine, &scope, &request.body.id).await?;
            engine.note_news();
        }
        job.body.after = page.next;
        if job.body.after.is_some() {
            return engine.save(&job).await.map(drop);
        }
        if job.body.released {
            sweep::ask_for_full_pass(engine).await?;
        }
        engine.write(&[job.delete()]).await.map(drop)
    }
}

/// `base` is what the change was worked out from. If the rules have moved since, nothing is stored.
pub(super) async fn store(
    engine: &Engine,
    caller: &Caller,
    base: &Rules,
    change: Change,
    reschedule: bool,
) -> Result<()> {
    // A hold that a restore has lost must be back before anything is purged again.
    let op = Op::on(caller, &engine.keys.scope_ref(&caller.scope)).repair();
    let stored = engine.commit(op, (base.version, change, reschedule), |tx, (version, change, reschedule)| {
        Box::pin(async move { store_in(tx, *version, change, *reschedule).await })
    });
    let stored = stored.await;
    engine.forget_rules(&caller.scope);
    stored?;
    engine.routine_is_wanted.notify_one();
    // The controller tries again within a minute.
    if let Err(error) = super::filed::update(engine, &caller.scope).await {
        tracing::warn!(scope = caller.scope, %error, "cannot file the rules beside the receipts yet");
    }
    Ok(())
}

async fn store_in(tx: &mut Tx, version: u64, change: &Change, reschedule: bool) -> Result<()> {
    if tx.engine.current_rules(tx.scope()).await?.version != version {
        return Err(Error::unavailable("the scope's rules were changed at the same time"));
    }
    tx.change_rules(version, change);
    let (purpose, event, details) = match change {
        Change::Policy(policy) => {
            let terms = &policy.terms;
            let minimum = terms.minimum_retention.as_ref();
            let mut details = json!({
                "name": policy.resource, "retention_days": terms.retention_days, "expire_after": terms.expire_after,
                "minimum_retention": minimum.map(|minimum| minimum.period),
            });
            if let Some(year_ends) = minimum.and_then(|minimum| minimum.year_ends) {
                details["minimum_from_year_end"] = json!(year_ends);
            }
            (
                Some(policy.purpose.as_str()),
                if policy.retired { Action::PolicyRetired } else { Action::PolicyStored },
                details,
            )
        }
        Change::Hold(hold) => {
            let details = json!({ "name": hold.name, "subject_ref": hold.subject_ref, "purposes": hold.purposes, "until": hold.until });
            (None, if hold.released { Action::HoldReleased } else { Action::HoldStored }, details)
        }
        Change::Target(target) => {
            let mut details = json!({ "name": target.name, "kind": target.kind.name() });
            if let Some(consent) = &target.expiry_consent {
                details["expiry_confirmed_at"] = consent.given_at.into();
            }
            (None, Action::TargetStored, details)
        }
        Change::TargetRemoved(name) => (None, Action::TargetRemoved, json!({ "name": name })),
        Change::Inactivity(Some(InactivityRule { resource, terms, consent, .. })) => {
            let details = json!({
                "name": resource, "erase_after": terms.erase_after, "grace_period": terms.grace,
                "include_targets": terms.includes_targets, "confirmed_at": consent.as_ref().map(|consent| consent.given_at),
            });
            (None, Action::InactivityPolicyStored, details)
        }
        Change::Inactivity(None) => (None, Action::InactivityPolicyRemoved, json!({})),
        Change::Realigned => (None, Action::RulesRealigned, json!({})),
    };
    if let Some(purpose) = purpose.filter(|_| reschedule) {
        scan::queue_reschedule(tx, purpose).await?;
    }
    let released = matches!(change, Change::Hold(hold) if hold.released || hold.until.is_some());
    let job = Doc::new(tx.scope(), &(version + 1).to_string(), RulesChanged { after: None, released });
    tx.write(job.due(tx.now + SETTLES_IN).overwrite(&tx.engine.keys));
    tx.log(About { purpose, ..About::default() }, [(event, details)])
}

/// Gives the hold as it is stored.
pub async fn declare_hold(engine: &Engine, caller: &Caller, mut hold: Hold) -> Result<Hold> {
    let rules = engine.current_rules(&caller.scope).await?;
    if let Some(old) = rules.holds.get(&hold.name) {
        if old.declares_the_same(&hold) {
            return Ok(old.clone());
        }
        // Whoever worked this out had not seen the hold as it is now.
        let is_stale = match (&old.placed, &hold.placed) {
            (Some(old), Some(new)) => old.at != new.at || old.released.is_some(),
            (None, Some(_)) => true,
            (Some(_) | None, None) => false,
        };
        if is_stale {
            return Err(Code::HoldConflict.because("a hold of this name was changed at the same time: look again"));
        }
        if old.placed.is_some() && hold.placed.is_none() && old.in_force(engine.now()) {
            return Err(Error::invalid(
                "a hold of this name was placed through the API or the console, and is released there: use another name",
            ));
        }
        let as_wide = rules.is_as_wide(&hold, old);
        let keeps_its_subject = old.identifier_ref.as_ref().is_none_or(|_| old.identifier_ref == hold.identifier_ref)
            && (old.subject_ref == hold.subject_ref || old.awaits_its_subject());
        if old.in_force(engine.now()) && (!keeps_its_subject || !as_wide) {
            return Err(Error::invalid(
                "a hold of this name is in force, and this would cover less or another subject: release it as it was, or use a new name",
            ));
        }
        if old.subject_ref == hold.subject_ref {
            hold.shown_refs.extend(old.shown_refs.iter().cloned());
        }
    }
    let hold = Hold { stored_at: engine.now(), ..hold };
    store(engine, caller, &rules, Change::Hold(hold.clone()), false).await?;
    Ok(hold)
}

/// Gives the target as it is stored. `annotation` is the one that may confirm its expiry.
pub async fn declare_target(
    engine: &Engine,
    caller: &Caller,
    target: Target,
    annotation: Option<&str>,
) -> Result<Target> {
    let with_consent = |rules: &Rules| {
        let old = rules.targets.get(&target.name).and_then(|old| old.expiry_consent.clone());
        let expiry_consent = Consent::after(old, annotation, Some(target.expiry_terms()), engine.now());
        Target { expiry_consent, ..target.clone() }
    };
    let cached = engine.rules(&caller.scope).await?;
    if let Some(stored) = cached.targets.get(&target.name).filter(|stored| **stored == with_consent(&cached)) {
        return Ok(stored.clone());
    }
    let rules = engine.fresh_rules(&caller.scope).await?;
    let target = with_consent(&rules);
    store(engine, caller, &rules, Change::Target(target.clone()), false).await.map(|()| target)
}

/// Gives the rule as it is stored. `annotation` is the one that may confirm it.
pub async fn declare_inactivity(
    engine: &Engine,
    caller: &Caller,
    resource: &str,
    terms: IdleTerms,
    annotation: Option<&str>,
) -> Result<InactivityRule> {
    let rules = engine.current_rules(&caller.scope).await?;
    let rule = InactivityRule::declared(rules.inactivity.as_ref(), resource, terms, annotation, engine.now());
    if rules.inactivity.as_ref() != Some(&rule) {
        store(engine, caller, &rules, Change::Inactivity(Some(rule.clone())), false).await?;
    }
    Ok(rule)
}

/// A policy is only retired: new writes are refused, and existing records keep their schedule and minimum retention.
pub async fn remove_rule(engine: &Engine, caller: &Caller, rule: &RuleName) -> Result<()> {
    let rules = engine.fresh_rules(&caller.scope).await?;
    let retired = |policy: &Policy| Policy { retired: true, last_updated_at: engine.now(), ..policy.clone() };
    let change = match rule {
        RuleName::Target(name) => rules.targets.get(name).map(|_| Change::TargetRemoved(name.clone())),
        RuleName::Inactivity => rules.inactivity.as_ref().map(|_| Change::Inactivity(None)),
        RuleName::Policy(purpose) => {
            rules.policies.get(purpose).filter(|policy| !policy.retired).map(retired).map(Change::Policy)
        }
    };
    if let Some(change) = change {
        store(engine, caller, &rules, change, false).await?;
    }
    origins::note_removed(engine, &caller.scope, rule).await
}

pub async fn realign_rules(engine: &Engine, caller: &Caller) -> Result<()> {
    let rules = engine.fresh_rules(&caller.scope).await?;
    store(engine, caller, &rules, Change::Realigned, false).await
}
