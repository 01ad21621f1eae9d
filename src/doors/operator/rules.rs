//! Reconciling policies and holds.

use std::{collections::BTreeMap, sync::MutexGuard, time::Duration};

use tokio::time::Instant;

use super::{
    Object, Reconciled, Reconciler, SOON,
    resources::{
        Kind,
        hold::{LegalHoldSpec, LegalHoldStatus},
        policy::{CONFIRM_ANNOTATION, RetentionPolicySpec, RetentionPolicyStatus},
    },
    status,
};
use crate::{
    engine::{lock, rules::SETTLES_IN},
    model::{
        count,
        error::Result,
        request::condition::{Cause, Condition},
        rules::Hold,
        time::{MINUTE, Millis, rfc3339},
        words,
    },
    people::elsewhere::PATIENCE,
    rules::{
        self, Declared, PolicyState, WouldBeDue,
        holds::{self, MOST_SHOWN},
        origins::RuleName,
    },
};

/// Also how soon a row that was edited by hand is put back.
pub(super) const RESYNC: Duration = Duration::from_secs(30);
/// How often the identifying tables are asked for a held person's identifiers.
const LOOK_EVERY: Millis = 5 * MINUTE;

pub(super) const SETTLING: &str = "Stored. Every replica obeys it within 5 s.";

impl Reconciler {
    pub(super) async fn in_turn<T>(&self, change: impl Future<Output = T>) -> T {
        let _turn = self.storing.lock().await;
        change.await
    }

    pub(super) async fn policy(&self, object: &Object) -> Result<Reconciled> {
        self.policy_among(object, &self.source.list(Kind::RetentionPolicy, &object.scope).await?).await
    }

    pub(super) async fn policy_among(&self, object: &Object, all: &[Object]) -> Result<Reconciled> {
        let engine = &self.engine;
        // A watch can be behind the list, and an annotation that is out of date would be taken for a new one.
        if !all.iter().any(|other| other.declares_the_same(object)) {
            return Ok(Reconciled { conditions: None, fields: None, again_in: SOON });
        }
        let spec: RetentionPolicySpec = object.spec()?;
        let terms = spec.terms()?;
        let stored =
            engine.rules(&object.scope).await?.policies.get(&spec.purpose).map(|policy| policy.resource.clone());
        let rivals = all.iter().filter(|other| other.spec["purpose"] == spec.purpose.as_str());
        let holder = rivals.min_by_key(|other| (other.created_at, Some(&other.name) != stored.as_ref(), &other.name));
        if let Some(holder) = holder.filter(|holder| holder.name != object.name) {
            let message =
                format!("The older policy {} already covers {}. Remove one of them.", holder.name, spec.purpose);
            return Ok(Reconciled::new(
                Condition::stalled(Cause::DuplicatePurpose, &message),
                RetentionPolicyStatus::default(),
                5 * SOON,
            ));
        }
        let confirmed = object.annotations.get(CONFIRM_ANNOTATION).map_or("", String::as_str);
        let mut status = RetentionPolicyStatus::default();
        let caller = object.caller(engine);
        let is_late = !self.has_caught_up(&object.scope);
        let declared = Declared { name: &object.name, purpose: &spec.purpose, terms: &terms, confirmed, is_late };
        self.in_turn(self.note_declared(&object.scope, RuleName::Policy(spec.purpose.clone()))).await?;
        let (conditions, again_in) = match self.in_turn(rules::declare_policy(engine, &caller, declared)).await? {
            PolicyState::Settling => (Condition::reconciling(Cause::Settling, SETTLING), SOON),
            PolicyState::Assessing { scanned, progress } => {
                status.records_scanned = Some(scanned);
                let message =
                    format!("Counting the records that the shorter period would make due. {}", progress.in_words());
                (Condition::reconciling(Cause::Assessing, message.trim_end()), SOON)
            }
            PolicyState::WouldPurge { due, targets, confirmation } => {
                let rows = due.all_rows();
                let WouldBeDue { records, uncounted, .. } = due;
                (status.records_due, status.rows_due) = (Some(records + rows), (rows > 0).then_some(rows));
                let expiring = (rows > 0).then(|| format!("expire {} in databases now", count(rows, "row")));
                let unknown = uncounted
                    .iter()
                    .map(|name| format!("expire rows in the target {name}, which could not be counted"));
                let own = (records > 0).then(|| format!("make {} due now", count(records, "existing record")));
                let rows = targets.iter().map(|name| format!("let erasures delete rows that the target {name} keeps"));
                let harm = Vec::from_iter(own.into_iter().chain(expiring).chain(unknown).chain(rows)).join(" and ");
                let message = format!(
                    "The shorter period would {harm}, and is not applied. To apply it, annotate this policy with {CONFIRM_ANNOTATION}={confirmation}"
                );
                (Condition::stalled(Cause::WouldPurgeRecords, &message), RESYNC)
            }
            PolicyState::Rescheduling { scanned, changed, progress } => {
                (status.records_scanned, status.records_rescheduled) = (Some(scanned), Some(changed));
                let message = format!(
                    "In force. The due times of existing records are being brought up to date. {}",
                    progress.in_words()
                );
                (Condition::reconciling(Cause::Rescheduling, message.trim_end()), SOON)
            }
            PolicyState::InForce => (Condition::ready(Cause::InForce, &terms.in_words()), RESYNC),
        };
        Ok(Reconciled::new(conditions, status, again_in))
    }

    /// The object as its source has it now. Acting on an older one could release a hold that has been renewed.
    async fn is_current(&self, object: &Object) -> Result<bool> {
        Ok(self
            .source
            .list(object.kind, &object.scope)
            .await?
            .iter()
            .any(|now| now.name == object.name && now.spec == object.spec))
    }

    pub(super) async fn store_hold(&self, object: &Object) -> Result<Hold> {
        let hold = object.spec::<LegalHoldSpec>()?.hold(&self.engine, &object.scope, &object.name).await?;
        self.in_turn(rules::declare_hold(&self.engine, &object.caller(&self.engine), hold)).await
    }

    /// Adds the identifiers that its subject has in identifying tables, if those have not been asked lately, and says
    /// whether they have answered. The hold is stored before this, so that a database which is down cannot delay it.
    async fn add_identifiers(&self, object: &Object, spec: &LegalHoldSpec, hold: &mut Hold) -> Result<bool> {
        let (engine, scope, now) = (&self.engine, &object.scope, self.engine.now());
        let tables = engine.rules(scope).await?.targets.values().filter(|target| target.identifies()).count();
        let look = format!("hold {scope} {} {:?} {tables} {}", hold.name, hold.subject_ref, now / LOOK_EVERY);
        let can_learn = hold.subject_ref.is_some() && hold.in_force(now) && hold.shown_refs.len() < MOST_SHOWN;
        if tables == 0 || !can_learn || self.first_seen().contains_key(&look) {
            return Ok(true);
        }
        // New holds wait in the same queue, so a table that hangs is waited for only once a minute.
        let slow = format!("slow tables {scope} {}", now / MINUTE);
        if self.first_seen().contains_key(&slow) {
            return Ok(false);
        }
        let began = Instant::now();
        let Some(shown) = holds::shown_refs(engine, scope, hold, spec.checked(&hold.name)?.0.as_ref()).await? else {
            self.first_seen().extend((began.elapsed() >= PATIENCE).then_some((slow, began)));
            return Ok(false);
        };
        if !shown.is_subset(&hold.shown_refs) {
            // The resource may have been edited while the tables were asked.
            if !self.is_current(object).await? {
                return Ok(true);
            }
            hold.shown_refs.extend(shown);
            *hold = self.in_turn(rules::declare_hold(engine, &object.caller(engine), hold.clone())).await?;
        }
        self.first_seen().insert(look, began);
        Ok(true)
    }

    pub(super) async fn hold(&self, object: &Object) -> Result<Reconciled> {
        let (engine, now) = (&self.engine, self.engine.now());
        let spec: LegalHoldSpec = object.spec()?;
        let wanted = spec.hold(engine, &object.scope, &object.name).await?;
        let stored = engine.current_rules(&object.scope).await?.holds.get(&object.name).cloned();
        let mut hold = match stored.filter(|stored| stored.declares_the_same(&wanted)) {
            Some(stored) => stored,
            None if wanted.in_force(now) || self.is_current(object).await? => self.store_hold(object).await?,
            None => return Ok(Reconciled { conditions: None, fields: None, again_in: SOON }),
        };
        let have_answered = self.add_identifiers(object, &spec, &mut hold).await?;
        let status = LegalHoldStatus {
            subject_ref: hold.subject_ref.as_ref().map(ToString::to_string),
            ..LegalHoldStatus::default()
        };
        if now < hold.stored_at + SETTLES_IN {
            return Ok(Reconciled::new(Condition::reconciling(Cause::Settling, SETTLING), status, SOON));
        }
        let rules = engine.rules(&object.scope).await?;
        if let Some(purpose) = rules.undeclared(&hold.purposes).filter(|_| hold.in_force(now)) {
            let conditions =
                self.without_a_policy(object, "Nothing in this scope is purged until it is mended", purpose);
            return Ok(Reconciled::new(conditions, status, 2 * SOON));
        }
        let conditions = match hold.until {
            _ if hold.released => {
                Condition::ready(Cause::Released, "The hold has been released, and this resource can be deleted.")
            }
            Some(until) if until <= now => {
                Condition::ready(Cause::Expired, &format!("The hold ended at {}.", rfc3339(until)))
            }
            until => {
                let mut message = format!(
                    "Nothing that it covers is purged until {}.",
                    until.map_or("it is released".into(), rfc3339)
                );
                if let Some(subject) = &hold.subject_ref
                    && engine.store.subject(subject).await?.is_none()
                {
                    message += if hold.awaits_its_subject() {
                        " So far this identifier leads to no subject id, and only what targets have under it is held."
                    } else if spec.subject_id.is_some_and(|id| id.contains('@')) {
                        " No such subject is held in Efface itself. Unless your ids are addresses, this hold keeps nothing: use subjectIdentifier."
                    } else if rules.targets.is_empty() {
                        " No such subject is held at present: check the id."
                    } else {
                        " No such subject is held in Efface itself: check the id, unless they are only in a target."
                    };
                }
                if !have_answered {
                    message += " An identifying table cannot be asked, so the hold may lack this person's identifiers.";
                }
                Condition::ready(Cause::InForce, &message)
            }
        };
        Ok(Reconciled::new(conditions, status, if have_answered { RESYNC } else { 10 * SOON }))
    }

    /// A resource may come before its policy in one sync, which a stall would fail. It binds no less meanwhile.
    pub(super) fn without_a_policy(&self, object: &Object, effect: &str, purpose: &str) -> Vec<Condition> {
        let Object { kind, scope, name, generation, .. } = object;
        let message = format!("{effect}: {}", words::retention::undeclared(purpose));
        let has_stalled = status::conditions(&object.status)
            .iter()
            .any(|old| old.reason == Cause::Invalid && old.observed_generation == *generation);
        if has_stalled
            || self.has_waited(&format!("policy for {kind:?} {scope} {name} {generation}"), self.timing.settle)
        {
            return Condition::stalled(Cause::Invalid, &message);
        }
        Condition::reconciling(Cause::Settling, &message)
    }

    fn first_seen(&self) -> MutexGuard<'_, BTreeMap<String, Instant>> {
        let mut first_seen = lock(&self.first_seen);
        if first_seen.len() > 10_000 && first_seen.len().is_multiple_of(1000) {
            first_seen.retain(|_, at| at.elapsed() < 600 * SOON);
        }
        first_seen
    }

    /// Whether `wait` has passed since this was first asked about `id`.
    pub(super) fn has_waited(&self, id: &str, wait: Duration) -> bool {
        self.first_seen().entry(id.into()).or_insert_with(Instant::now).elapsed() >= wait
    }

    pub(super) fn is_first_sight(&self, id: &str) -> bool {
        self.first_seen().insert(id.into(), Instant::now()).is_none()
    }
}
