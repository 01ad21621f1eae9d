//! What became of each row of a list, in words and as a file.

use std::collections::BTreeMap;

use serde::Serialize;

use super::rows::{PlannedRow, Skip};
use crate::{
    model::{
        name_of,
        request::{
            Phase, RequestKind,
            condition::{Cause, ConditionKind},
        },
        text::spreadsheet::{BOM, row},
        time::{DAY, date},
        words::{audience::Audience, status::ASKED_BEFORE},
    },
    requests::erasure::RequestView,
};

/// What became of a request, or of a row of a list that made none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Accepted,
    Ambiguous,
    Cancelled,
    Duplicate,
    Erased,
    /// An access request is in the register.
    Entered,
    Failed,
    /// The erasure waits for an access request of the same person.
    HeldBack,
    Invalid,
    NeedsConfirmation,
    NotFound,
    NothingHeld,
    Partial,
    Previewed,
    Recreated,
    Retained,
    /// The row is closed, or asks for something that Efface does not do.
    Skipped,
    Unclear,
}

impl Ending {
    pub fn of(request: &RequestView) -> Self {
        match (request.cause(ConditionKind::Stalled), request.cause(ConditionKind::Complete), request.phase) {
            (Some(Cause::SubjectNotFound), ..) => Self::NotFound,
            (Some(Cause::SubjectRecreated), ..) => Self::Recreated,
            (Some(Cause::Ambiguous), ..) => Self::Ambiguous,
            (Some(Cause::ConfirmationNeeded), ..) => Self::NeedsConfirmation,
            (Some(_), ..) => Self::Failed,
            _ if request.kind == RequestKind::Export => Self::Entered,
            _ if request.is_partial() => Self::Partial,
            (_, _, Some(Phase::Cancelled)) => Self::Cancelled,
            (_, _, None | Some(Phase::Previewed)) => Self::Previewed,
            _ if request.has_a_failing_target() => Self::Failed,
            _ if request.cause(ConditionKind::Reconciling) == Some(Cause::Retrying) => Self::Failed,
            (_, None, _) => Self::Accepted,
            (_, Some(Cause::SubjectRecreated), _) => Self::Recreated,
            (_, Some(Cause::ErasedExceptRetained), _) => Self::Retained,
            (_, Some(Cause::NothingHeld), _) => Self::NothingHeld,
            (_, Some(Cause::Erased | Cause::AlreadyErased), _) => Self::Erased,
            // An outcome of a later release is not taken for a good one.
            (_, Some(_), _) => Self::Failed,
        }
    }

    pub fn in_words(self) -> String {
        name_of(&self).replace('_', " ")
    }

    /// Any other makes the exit status 1.
    pub fn is_as_asked(self) -> bool {
        matches!(
            self,
            Self::Accepted
                | Self::Duplicate
                | Self::Entered
                | Self::Erased
                | Self::NothingHeld
                | Self::Previewed
                | Self::Retained
                | Self::Skipped
        )
    }
}

pub(super) fn duplicate_of(line: u64) -> Skip {
    (Ending::Duplicate, format!("The same as line {line}."))
}

#[derive(Debug, Serialize)]
pub struct Outcome {
    pub line: u64,
    pub value: String,
    pub reference: String,
    /// None for a row that asks for nothing.
    #[serde(rename = "type")]
    pub kind: Option<RequestKind>,
    pub result: Ending,
    pub message: String,
    pub request: Option<RequestView>,
    /// What is said after the request's own summary.
    #[serde(skip)]
    remark: String,
}

impl Outcome {
    pub(super) fn without_request(row: &PlannedRow, (result, message): Skip) -> Self {
        let PlannedRow { line, value, reference, plan, .. } = row.clone();
        Self {
            line,
            value,
            reference,
            kind: plan.ok().map(|ask| ask.kind),
            result,
            message,
            request: None,
            remark: String::new(),
        }
    }

    fn with_request(row: &PlannedRow, request: RequestView, remark: String, audience: Audience) -> Self {
        let mut outcome = Self { remark, ..Self::without_request(row, (Ending::Accepted, String::new())) };
        outcome.update(request, audience);
        outcome
    }

    pub(super) fn of(row: &PlannedRow, request: RequestView, audience: Audience) -> Self {
        let remark = if request.asked_before { ASKED_BEFORE } else { "" };
        Self::with_request(row, request, remark.into(), audience)
    }

    pub(super) fn of_earlier(row: &PlannedRow, request: RequestView, audience: Audience) -> Self {
        let mut remark = "This row is in the register already, and nothing was repeated.".to_owned();
        let written = row.plan.as_ref().ok().and_then(|ask| ask.received_at);
        if written.is_some_and(|written| written / DAY != request.received_at / DAY) {
            let entered = audience.day(request.received_at);
            remark += &format!(" The register has it as received on {entered}, and that cannot be changed.");
        }
        if request.kind == RequestKind::Delete && Ending::of(&request) == Ending::NotFound {
            remark +=
                &format!(" Answer it in the console, or with: efface requests decide {} --allow-missing", request.id);
        }
        Self::with_request(row, request, remark, audience)
    }

    /// With its request as it now stands. A link to the data does not belong in a report.
    pub fn update(&mut self, mut request: RequestView, audience: Audience) {
        let summary = match audience {
            Audience::Api => request.summary(),
            Audience::Console => &request.in_console.summary,
        };
        self.result = Ending::of(&request);
        self.message = match self.result {
            Ending::Recreated => "They have been created again since, and were not touched. If they have asked again, use a new batch, or give the row its new ticket and date.".into(),
            Ending::Entered if request.answered_at.is_none() => {
                format!("The access request is due by {}. {}", audience.day(request.deadline), self.remark).trim_end().into()
            }
            _ => format!("{summary} {}", self.remark).trim_end().into(),
        };
        request.download_url = None;
        self.request = Some(request);
    }
}

pub fn totals(outcomes: &[Outcome]) -> BTreeMap<Ending, u64> {
    let mut totals = BTreeMap::new();
    outcomes.iter().for_each(|outcome| *totals.entry(outcome.result).or_default() += 1);
    totals
}

/// "2 erased, 1 not found"
pub fn totals_in_words(outcomes: &[Outcome]) -> String {
    Vec::from_iter(totals(outcomes).iter().map(|(result, rows)| format!("{rows} {}", result.in_words()))).join(", ")
}

pub fn as_csv(outcomes: &[Outcome]) -> Vec<u8> {
    let mut file =
        [BOM, &row(["line", "person", "reference", "type", "result", "message", "request", "deadline"])].concat();
    for Outcome { line, value, reference, kind, result, message, request, .. } in outcomes {
        let (id, deadline) =
            request.as_ref().map(|request| (request.id.as_str(), date(request.deadline))).unwrap_or_default();
        file.extend(row([
            line.to_string().as_str(),
            value,
            reference,
            &name_of(kind),
            &name_of(result),
            message,
            id,
            &deadline,
        ]));
    }
    file
}
