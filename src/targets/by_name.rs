//! The connector of every kind that is asked by name, and takes whatever has that name.
//!
//! Such a store cannot tell one person's item from another's under the same identifier. So an identifier that someone else
//! has too is left out, until a person has confirmed it. An erasure takes two turns, each under a decision of the guard:
//! the first only counts, and the second erases and looks again.

use async_trait::async_trait;

use super::{Answer, CallContext, Case, Checked, Connector, Env, Items, Kind};
use crate::model::{
    error::Result,
    person::subject::Profile,
    rules::ground::Ground,
    target::{
        Skip,
        former_names::searches_that_need,
        guard::{Permit, RowDoubt},
        report::{Halt, Question, Report},
        searches::types_of,
    },
    words::targets::{NOT_ALL_EXPORTED, former_names, not_asked_for_export, partly_asked_for_export},
};

pub(super) struct ByName<'a> {
    pub env: Env<'a>,
    pub spec: Box<dyn Kind>,
}

/// The names by which the store is asked.
struct Names {
    profile: Profile,
    /// They include identifiers that someone else has too.
    is_widened: bool,
}

fn context<'a>(case: &'a Case, names: &'a Names) -> CallContext<'a> {
    CallContext {
        spellings: &case.known.identified.spellings,
        mode: case.mode,
        purposes: if case.purposes.is_empty() { None } else { Some(&case.purposes) },
        is_widened: names.is_widened,
        confirmed: &case.confirmed,
        notebook: case.notebook,
        ..CallContext::new(case.request_id, case.subject_ref, &names.profile)
    }
}

impl ByName<'_> {
    fn own_names(case: &Case) -> Names {
        Names { profile: case.known.identified.unshared(&case.known.names), is_widened: false }
    }

    fn all_names(case: &Case) -> Names {
        Names { profile: case.known.names.clone(), is_widened: true }
    }

    /// No confirmation overrides a hold on someone who has one of the identifiers too.
    async fn names(&self, case: &Case<'_>) -> Result<Names> {
        let may_widen = case.confirmed.contains(&RowDoubt::SharedIdentifier)
            && self.spec.searches().would_use_shared(case.known)
            && self.env.hold_on_owners_of(&case.known.identified.shared).await?.is_none();
        Ok(if may_widen { Self::all_names(case) } else { Self::own_names(case) })
    }

    /// The report before the store has said anything.
    fn blank_report(&self, case: &Case) -> Report {
        let mut counts = case.counts.carried_over();
        counts.unasked = self.spec.searches().unasked(case.known).into_iter().map(|search| search.label).collect();
        Report { counts, ..Report::default() }
    }

    /// For names that fill none of its searches.
    fn unsearchable(&self, case: &Case) -> Report {
        let mut report = Report { counts: case.counts.carried_over(), ..Report::default() };
        let types = types_of(&self.spec.searches().unasked(case.known));
        if types.is_empty() {
            // The person has no name of their own that it could hold.
            self.note_look(&mut report, Answer::Done(0));
        } else {
            report.halt = Some(Halt::Skipped(Skip::LacksNames { types }));
        }
        report
    }

    fn note_look(&self, report: &mut Report, answer: Answer) {
        match answer {
            Answer::Done(left) => report.left = Some(left),
            Answer::InDoubt { found, doubts } => {
                report.left = Some(found);
                report.questions = doubts.into_iter().map(Question::about_items).collect();
            }
            Answer::Kept { protection, .. } => report.kept.push(protection),
            Answer::Later(wait) => {
                report.halt = Some(Halt::Working);
                report.not_before = Some(self.env.now() + wait);
            }
            Answer::CannotSearch => report.halt = Some(Halt::Skipped(Skip::CannotSearch)),
            Answer::ByHand => report.halt = Some(Halt::ByHand),
        }
        report.due = report.left.unwrap_or(0);
        report.counts.found = report.counts.found.max(report.left.map(|left| report.counts.erased + left));
    }

    async fn count(&self, case: &Case<'_>, names: &Names) -> Result<Report> {
        let mut report = self.blank_report(case);
        let mut service = self.spec.connect(self.env).await?;
        let answer = service.preview(&context(case, names)).await?;
        report.counts.erased_at_least(service.erased_in_all().unwrap_or(0));
        report.counts.warnings = service.warnings();
        self.note_look(&mut report, answer);
        Ok(report)
    }

    /// Its count is stored before anything goes. Whether the store refuses is for the erasure itself to show.
    async fn first_look(&self, case: &Case<'_>, names: &Names) -> Result<Report> {
        let mut report = self.count(case, names).await?;
        if report.questions.is_empty() && matches!(report.halt, None | Some(Halt::Working)) {
            report.counts.found.get_or_insert(0);
            report = Report { counts: report.counts, halt: Some(Halt::Counted), ..Report::default() };
        }
        Ok(report)
    }

    async fn remove(&self, case: &mut Case<'_>, names: &Names, permit: &Permit) -> Result<Report> {
        let mut service = self.spec.connect(self.env).await?;
        let counts_itself = service.erased_in_all().is_some();
        if case.journal.items_at_stake.is_none() {
            case.journal.items_at_stake = if counts_itself { Some(0) } else { case.counts.found };
            case.store_intent().await?;
        }
        let context = context(case, names);
        let (erased, ending) = match service.erase(&context, permit).await? {
            Answer::Done(erased) => (erased, service.verify(&context).await?),
            Answer::Kept { protection, mut erased } => {
                // A store that refuses may first have erased what it need not keep, and its refusal has no count.
                if matches!(protection.ground, Ground::Refusal { .. })
                    && !counts_itself
                    && let Ok(Answer::Done(left @ 1..)) = service.verify(&context).await
                {
                    erased = case.counts.found.unwrap_or(0).saturating_sub(case.counts.erased + left);
                }
                (erased, Answer::Kept { protection, erased })
            }
            other => (0, other),
        };
        let mut report = self.blank_report(case);
        if let Answer::Done(left @ 1..) = ending {
            report.halt = Some(Halt::StillFound(left));
        }
        // A store that is not done may repeat its count, so that waits for its last answer.
        let is_done = report.halt.is_none() && !matches!(ending, Answer::Later(_));
        let answered = if is_done { case.counts.erased + erased } else { 0 };
        report.counts.erased_at_least(service.erased_in_all().unwrap_or(answered));
        report.counts.warnings = service.warnings();
        self.note_look(&mut report, ending);
        if is_done {
            case.journal.items_at_stake = None;
        }
        Ok(report)
    }

    /// For a store that has nothing under the person's own names: whether it has more under those that others have too.
    async fn add_shared(&self, case: &Case<'_>, names: &Names, mut report: Report) -> Result<Report> {
        let (searches, all) = (self.spec.searches(), Self::all_names(case));
        let is_done = match &report.halt {
            None => report.left == Some(0) && report.kept.is_empty(),
            Some(halt) => matches!(halt, Halt::Skipped(_)),
        };
        let has_more_names =
            !names.is_widened && searches.would_use_shared(case.known) && searches.can_find(&all.profile);
        if case.is_a_preview || !is_done || !has_more_names {
            return Ok(report);
        }
        let answer = self.spec.connect(self.env).await?.preview(&context(case, &all)).await?;
        if matches!(answer, Answer::Done(0) | Answer::CannotSearch) {
            return Ok(report);
        }
        report.halt = None;
        match self.env.hold_on_owners_of(&case.known.identified.shared).await? {
            Some(hold) => report.kept.push(hold),
            None => report.questions.push(Question::about_items(RowDoubt::SharedIdentifier)),
        }
        Ok(report)
    }

    async fn erase_one(&self, case: &mut Case<'_>, permit: &Permit) -> Result<Report> {
        let names = self.names(case).await?;
        let report = if !self.spec.searches().can_find(&names.profile) {
            self.unsearchable(case)
        } else if case.counts.found.is_none() {
            self.first_look(case, &names).await?
        } else {
            self.remove(case, &names, permit).await?
        };
        self.add_shared(case, &names, report).await
    }
}

#[async_trait]
impl Connector for ByName<'_> {
    async fn check(&self) -> Result<Checked> {
        let warnings = self.spec.connect(self.env).await?.check().await?;
        Ok(Checked { warnings, ..Checked::default() })
    }

    async fn look(&self, case: &mut Case<'_>) -> Result<Report> {
        let names = self.names(case).await?;
        let can_find = self.spec.searches().can_find(&names.profile);
        let report = if can_find { self.count(case, &names).await? } else { self.unsearchable(case) };
        self.add_shared(case, &names, report).await
    }

    async fn erase(&self, cases: &mut [Case<'_>], permit: &Permit) -> Vec<Result<Report>> {
        let mut reports = Vec::new();
        for case in cases {
            reports.push(self.erase_one(case, permit).await);
        }
        reports
    }

    async fn export(&self, case: &Case<'_>, out: &Items) -> Result<()> {
        let (searches, names) = (self.spec.searches(), Self::own_names(case));
        let lacking = types_of(&searches.unasked(case.known));
        if searches.can_find(&names.profile) {
            self.spec.connect(self.env).await?.export(&context(case, &names), out).await?;
            if !lacking.is_empty() {
                out.note(partly_asked_for_export(&lacking)).await?;
            }
        } else if !lacking.is_empty() {
            out.note(not_asked_for_export(&lacking)).await?;
        }
        if searches.would_use_shared(case.known) {
            out.note(NOT_ALL_EXPORTED.into()).await?;
        }
        let types = &case.known.identified.types_given_up;
        if !searches_that_need(types, &searches).is_empty() {
            out.note(former_names(types)).await?;
        }
        Ok(())
    }
}
