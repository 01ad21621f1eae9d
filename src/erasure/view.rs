//! A request as every door shows it.

use serde::{Deserialize, Serialize};

use crate::{
    engine::Engine,
    model::{
        count,
        error::Result,
        name_of,
        names::SubjectRef,
        request::{Counts, Erasure, Evidence, Format, Mode, Outcome, Phase, Reason, Retained, Scheduled, Stage, Stall},
        target::{TargetOutcome, TargetState},
        time::{DAY, Millis, date, rfc3339},
    },
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum RequestKind {
    #[default]
    Delete,
    Export,
}

/// One aspect of a request's state, as Kubernetes has them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Condition {
    /// `Ready`, `Complete`, `Reconciling`, `Stalled` or `DeadlineAtRisk`.
    #[serde(rename = "type")]
    pub kind: String,
    /// `True` or `False`.
    pub status: String,
    pub reason: String,
    pub message: String,
}

impl Condition {
    pub fn new(kind: &str, status: bool, reason: &str, message: &str) -> Self {
        Self {
            kind: kind.into(),
            status: if status { "True" } else { "False" }.into(),
            reason: reason.into(),
            message: message.into(),
        }
    }

    pub fn ready(reason: &str, message: &str) -> Vec<Self> {
        vec![Self::new("Ready", true, reason, message)]
    }

    pub fn reconciling(reason: &str, message: &str) -> Vec<Self> {
        vec![Self::new("Ready", false, reason, message), Self::new("Reconciling", true, reason, message)]
    }

    pub fn stalled(reason: &str, message: &str) -> Vec<Self> {
        vec![Self::new("Ready", false, reason, message), Self::new("Stalled", true, reason, message)]
    }
}

/// An erasure or an export.
#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct RequestView {
    pub id: String,
    #[serde(rename = "type")]
    pub kind: RequestKind,
    /// The same as `id`.
    pub request_id: String,
    pub subject_ref: SubjectRef,
    /// Null while a preview is counting, and when no subject was found.
    pub phase: Option<Phase>,
    pub mode: Option<Mode>,
    pub reason: Option<Reason>,
    pub format: Option<Format>,
    pub created_at: i64,
    pub received_at: i64,
    pub deadline: i64,
    /// The end of the grace period.
    pub cancellable_until: Option<i64>,
    pub receipt: Option<String>,
    pub records: Counts,
    /// Records purged, by purpose.
    pub purged: std::collections::BTreeMap<String, u64>,
    /// Records that wait for their purge time. In a preview, all that would go.
    pub scheduled: Vec<Scheduled>,
    pub next_purge_at: Option<i64>,
    pub retained: Vec<Retained>,
    pub targets: Vec<TargetOutcome>,
    pub evidence: Option<Evidence>,
    pub warnings: Vec<String>,
    pub conditions: Vec<Condition>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub download_url: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub download_expires_at: Option<i64>,
}

impl RequestView {
    pub fn new(id: &str, kind: RequestKind, subject_ref: &SubjectRef, created_at: Millis) -> Self {
        Self {
            id: id.into(),
            kind,
            request_id: id.into(),
            subject_ref: subject_ref.clone(),
            phase: None,
            mode: None,
            reason: None,
            format: None,
            created_at,
            received_at: created_at,
            deadline: crate::model::time::deadline(created_at, false),
            cancellable_until: None,
            receipt: None,
            records: Counts::default(),
            purged: Default::default(),
            scheduled: vec![],
            next_purge_at: None,
            retained: vec![],
            targets: vec![],
            evidence: None,
            warnings: vec![],
            conditions: vec![],
            download_url: None,
            download_expires_at: None,
        }
    }

    /// Looks up whether the subject has come back since the certificate.
    pub async fn load(engine: &Engine, erasure: &Erasure) -> Result<Self> {
        let subject = if erasure.evidence.is_some() { engine.store.subject(&erasure.subject_ref).await? } else { None };
        let returned = subject
            .as_ref()
            .and_then(|subject| subject.active())
            .is_some_and(|active| !erasure.generations.contains(&active.id));
        Ok(Self::of_erasure(erasure, returned, engine.now()))
    }

    pub fn of_erasure(erasure: &Erasure, returned: bool, now: Millis) -> Self {
        let mut conditions = progress(erasure, now);
        conditions.push(completion(erasure, returned));
        let mut warnings = erasure.warnings.clone();
        if let Some((reason, warning)) = deadline_risk(erasure, now) {
            conditions.push(Condition::new("DeadlineAtRisk", true, reason, &warning));
            warnings.push(warning);
        }
        Self {
            phase: erasure.phase,
            mode: Some(erasure.ask.mode),
            reason: Some(erasure.ask.reason),
            received_at: erasure.ask.received_at,
            deadline: erasure.deadline(),
            cancellable_until: (erasure.stage == Stage::Accepted).then_some(erasure.starts_at),
            receipt: erasure.receipt.clone(),
            records: erasure.counts(),
            purged: erasure.purged.clone(),
            scheduled: erasure.remaining.scheduled.clone(),
            next_purge_at: erasure.remaining.next_at,
            retained: erasure.retained(),
            targets: erasure.targets.clone(),
            evidence: erasure.evidence.clone(),
            warnings,
            conditions,
            ..Self::new(&erasure.id, RequestKind::Delete, &erasure.subject_ref, erasure.created_at)
        }
    }

    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.kind == kind && condition.status == "True")
    }

    /// Where it stands, in a sentence or two.
    pub fn summary(&self) -> &str {
        self.conditions.first().map_or("", |ready| &ready.message)
    }
}

fn names<'a>(targets: impl Iterator<Item = &'a TargetOutcome>) -> String {
    let described = |target: &TargetOutcome| match target.message.as_str() {
        "" => target.name.clone(),
        message => format!("{} ({message})", target.name),
    };
    let mut all: Vec<&TargetOutcome> = targets.collect();
    all.sort_by_key(|target| target.message.is_empty());
    let more = if all.len() > 3 { format!(" and {} more", all.len() - 3) } else { String::new() };
    all.into_iter().take(3).map(described).collect::<Vec<_>>().join(", ") + &more
}

/// Neither Efface nor any target knows the subject, so confirming would stall.
fn previewed_nobody(erasure: &Erasure) -> bool {
    erasure.phase == Some(Phase::Previewed)
        && erasure.generations.is_empty()
        && !erasure.already_erased
        && !erasure.ask.allow_missing
        && erasure.targets.iter().all(|target| target.found == Some(0) || target.state == TargetState::Skipped)
}

fn progress(erasure: &Erasure, now: Millis) -> Vec<Condition> {
    let counts = erasure.counts();
    let unanswered = |target: &&TargetOutcome| {
        target.state == TargetState::Pending
            && !(erasure.ask.preview && (target.found.is_some() || !target.message.is_empty()))
    };
    let pending = names(erasure.targets.iter().filter(unanswered));
    let stall = erasure.stall.or(previewed_nobody(erasure).then_some(Stall::SubjectNotFound));
    match (stall, erasure.phase, &erasure.trouble) {
        (Some(Stall::SubjectNotFound), ..) => Condition::stalled(
            "SubjectNotFound",
            "No such subject is held in this scope, and nothing was erased. Check the id; or allow a missing subject, to certify that nothing is held.",
        ),
        (Some(Stall::SubjectRecreated), ..) => Condition::stalled(
            "SubjectRecreated",
            "The subject was created after this request was received, and nothing was erased. If they have asked again, make a new request.",
        ),
        (_, Some(Phase::Cancelled), _) => Condition::ready("Cancelled", "Cancelled. This request erased nothing."),
        (_, _, Some(trouble)) => Condition::reconciling("Retrying", &format!("Will keep trying: {trouble}")),
        _ if erasure.stage == Stage::Accepted && now < erasure.starts_at => Condition::ready(
            "GracePeriod",
            &format!("The subject is hidden. The erasure can be cancelled until {}.", rfc3339(erasure.starts_at)),
        ),
        (_, None | Some(Phase::Suppressed), _) if !erasure.ask.preview => {
            Condition::reconciling("Erasing", "The subject is hidden, and is being erased.")
        }
        (_, None, _) => Condition::reconciling("Counting", "Counting what would be erased."),
        _ if !pending.is_empty() => Condition::reconciling("TargetsPending", &format!("Waiting for {pending}.")),
        (_, Some(Phase::Previewed), _) => {
            let (going, kept) = (count(counts.found - counts.retained, "record"), counts.retained);
            let elsewhere = match erasure.targets.iter().filter_map(|target| target.found).sum() {
                0 => String::new(),
                items => format!(" Other stores hold {}.", count(items, "item")),
            };
            Condition::ready(
                "Previewed",
                &format!("Nothing has changed. Confirming would erase {going} and keep {kept}.{elsewhere}"),
            )
        }
        (_, Some(Phase::Tombstoned), _) => {
            match erasure.last_purge_at().filter(|_| erasure.remaining.next_at.is_some_and(|next| next > now)) {
                Some(last) => {
                    let waiting = count(counts.found - counts.purged - counts.retained, "record");
                    Condition::ready(
                        "PurgeScheduled",
                        &format!("Every record is hidden. {waiting} will be purged by {}.", rfc3339(last)),
                    )
                }
                None => Condition::reconciling("Purging", "Every record is hidden, and is being purged."),
            }
        }
        _ => Condition::ready(&name_of(&erasure.outcome), &result(erasure)),
    }
}

fn result(erasure: &Erasure) -> String {
    let erased = count(erasure.counts().purged, "record");
    let mut text = match erasure.outcome {
        Some(Outcome::NothingHeld) => "Nothing is held under the id or identifier that was given.".into(),
        Some(Outcome::AlreadyErased) => "This subject had already been erased.".into(),
        Some(Outcome::ErasedExceptRetained) => {
            let mut kept: Vec<String> = erasure.retained().into_iter().map(|kept| kept.purpose).collect();
            kept.dedup();
            kept.truncate(10);
            format!("Erased {erased}. Kept, with its ground listed: {}.", kept.join(", "))
        }
        _ => format!("Erased {erased}, and destroyed the subject's keys."),
    };
    let left = names(
        erasure.targets.iter().filter(|target| matches!(target.state, TargetState::Skipped | TargetState::Waived)),
    );
    if !left.is_empty() {
        text += &format!(" Targets not erased: {left}.");
    }
    text
}

fn completion(erasure: &Erasure, returned: bool) -> Condition {
    match erasure.outcome {
        Some(_) if returned => Condition::new(
            "Complete",
            true,
            "SubjectRecreated",
            "The evidence is for an earlier generation. The subject has been created again since, and was not touched.",
        ),
        Some(outcome) => Condition::new("Complete", true, &name_of(&outcome), &result(erasure)),
        None => Condition::new("Complete", false, "NoCertificate", "No certificate has been issued."),
    }
}

fn deadline_risk(erasure: &Erasure, now: Millis) -> Option<(&'static str, String)> {
    let deadline = erasure.deadline();
    if erasure.is_finished() || erasure.evidence.is_some() {
        return None;
    }
    if now > deadline && erasure.is_open() {
        return Some(("Overdue", format!("The deadline passed on {}.", date(deadline))));
    }
    let late = erasure.remaining.scheduled.iter().find(|scheduled| scheduled.purge_at > deadline);
    let cause = match late {
        Some(late) => format!("retentionDays keeps {} records until {}", late.purpose, date(late.purge_at)),
        None if erasure.stage == Stage::Accepted && erasure.starts_at > deadline - DAY => {
            "The grace period ends too late".into()
        }
        None => return None,
    };
    Some(("PurgeAfterDeadline", format!("{cause}, and the deadline is {}.", date(deadline))))
}
