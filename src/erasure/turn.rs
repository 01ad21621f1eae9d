//! One turn of one target.
//!
//! A target gets two turns. The first only looks, and its count is stored. The second erases. Before each, the guard
//! decides from what is read just then.

use std::collections::BTreeSet;

use super::{identify, reach};
use crate::{
    engine::Engine,
    identity::{self, elsewhere},
    model::{
        erasure::Erasure,
        error::{Error, Result},
        extent,
        guard::{self, Decision, Doubt, Facts, Permit, RowDoubt},
        identity::LifeId,
        relational::{identified::Known, progress::Progress, seeking::Seeking},
        rules::Protection,
        target::{Target, TargetOutcome, TargetState},
        time::{DAY, MINUTE, Millis, SECOND},
        words::targets as words,
    },
    targets::{
        self, Answer, CallContext,
        relational::{Person, Site},
    },
};

/// If the guard's reads took longer than this, they no longer count as just before the call.
const FACTS_LAST: Millis = 10 * SECOND;

pub(super) struct Turn<'a> {
    pub engine: &'a Engine,
    pub erasure: &'a Erasure,
    pub old: &'a TargetOutcome,
    /// An earlier call may have erased something, and its count never arrived.
    pub may_have_erased: bool,
}

pub(super) struct Report {
    pub outcome: TargetOutcome,
    /// If the target is put off: the earliest time at which to ask it again.
    pub again_at: Option<Millis>,
    /// It was told to erase, and has not said how much it did.
    pub count_is_owed: bool,
    pub doubts: BTreeSet<RowDoubt>,
}

impl Report {
    pub fn of(outcome: TargetOutcome) -> Self {
        Self { outcome, again_at: None, count_is_owed: false, doubts: BTreeSet::new() }
    }

    pub fn again_at(self, time: Millis) -> Self {
        Self { again_at: Some(time), ..self }
    }
}

/// Whether a store may be asked by identifiers that someone else has too.
#[derive(PartialEq)]
enum Sharing {
    InDoubt,
    Confirmed,
    /// That person is under a hold, which no confirmation overrides.
    Held(Protection),
}

impl Sharing {
    async fn of(site: Site<'_>, known: &Known, confirmed: &BTreeSet<RowDoubt>) -> Result<Self> {
        Ok(match site.hold_on_owners_of(&known.identified.shared).await? {
            Some(hold) => Self::Held(hold),
            None if confirmed.contains(&RowDoubt::SharedIdentifier) => Self::Confirmed,
            None => Self::InDoubt,
        })
    }
}

fn about_rows(doubts: &BTreeSet<Doubt>) -> BTreeSet<RowDoubt> {
    doubts.iter().filter_map(|doubt| if let Doubt::Rows(doubt) = doubt { Some(*doubt) } else { None }).collect()
}

impl Turn<'_> {
    fn report(&self, state: TargetState, message: &str) -> Report {
        Report::of(self.old.now(state, message))
    }

    fn failed(&self, error: &Error) -> Report {
        self.report(TargetState::Pending, &error.message).again_at(0)
    }

    fn counted(&self, found: u64, message: &str) -> Report {
        Report::of(TargetOutcome { found: Some(found), ..self.old.now(TargetState::Pending, message) })
    }

    /// Also gives the other lives that have the request's names.
    pub async fn take(&self) -> Result<(Report, BTreeSet<LifeId>)> {
        let (engine, erasure) = (self.engine, self.erasure);
        let known = match identify::known(engine, erasure, self.old).await {
            Err(error) if !error.message.starts_with(elsewhere::CANNOT_ASK) => return Err(error),
            Err(error) => return Ok((self.failed(&error), BTreeSet::new())),
            Ok(known) => known,
        };
        let began_at = engine.now();
        let subject = engine.store.settled_subject(&erasure.subject_ref).await?;
        let mut reach = reach::of(engine, subject.as_ref(), erasure, &known.names).await?;
        if !known.identified.unrecognised.is_empty() && !self.old.has_only_kept_rows_left() {
            reach.doubts.insert(Doubt::Rows(RowDoubt::Unrecognised));
        }
        let rules = engine.current_rules(&erasure.caller.scope).await?;
        let now = engine.now();
        if now - began_at > FACTS_LAST {
            return Err(Error::unavailable("the store was too slow for the guard's reads to be current"));
        }
        let other_lives = reach.other_lives().cloned().collect();
        let Some(target) = rules.targets.get(&self.old.name) else {
            return Ok((self.report(TargetState::Pending, words::REMOVED).again_at(now + DAY), other_lives));
        };
        // Its purposes may have been edited since the request listed it.
        match extent::first_outcome(&erasure.options, &rules, target) {
            Some(first) if first.state == TargetState::Pending => {}
            Some(first) => return Ok((self.report(first.state, &first.message), other_lives)),
            None => return Ok((self.report(TargetState::Skipped, words::OTHER_PURPOSES), other_lives)),
        }
        if known.identified.is_known || target.kind.database().is_some() {
            reach.subjects.extend(identity::refs_of_id(engine, &erasure.caller.scope, &known.names.subject_id));
        }
        let no_doubts = BTreeSet::new();
        let confirmed = erasure.decisions.confirmed.get(&target.name).unwrap_or(&no_doubts);
        let starts_at = if erasure.options.preview { 0 } else { erasure.starts_at };
        let decision = guard::decide(&Facts { now, starts_at, target, rules: &rules, reach: &reach, confirmed });

        let confirmed = about_rows(confirmed);
        let site = Site { engine, scope: &erasure.caller.scope, target, rules: &rules };
        let report = if known.names.is_empty() && !self.waits_unasked(&decision) {
            self.report(TargetState::Skipped, words::NO_NAME)
        } else if target.kind.database().is_some() && !known.names.is_empty() {
            let seeking = Seeking::new(&target.name, &known, confirmed, engine.settings.phone_region);
            let person = Person {
                seeking,
                kept: self.kept_keys().await?,
                unsettled: self.unsettled_neighbours(site, &reach.subjects),
                subjects: reach.subjects,
                purposes: erasure.options.purposes.clone(),
            };
            self.of_a_database(site, &person, decision).await.unwrap_or_else(|error| self.failed(&error))
        } else {
            match Sharing::of(site, &known, &confirmed).await {
                Ok(sharing) => self.of_another_store(target, &known, sharing, decision).await,
                Err(error) => self.failed(&error),
            }
        };
        Ok((report, other_lives))
    }

    /// Efface knows the person, so a hold is reported without a look at what it keeps.
    fn waits_unasked(&self, decision: &Decision) -> bool {
        matches!(decision, Decision::Wait(_)) && !self.erasure.options.preview && !self.erasure.found_nobody()
    }

    async fn of_a_database(&self, site: Site<'_>, person: &Person, decision: Decision) -> Result<Report> {
        let preview = self.erasure.options.preview;
        match decision {
            Decision::Ask(doubts) if preview => Ok(self.report(TargetState::Pending, words::doubts(&doubts))),
            Decision::Wait(_) | Decision::Go(_) if preview => self.preview_rows(site, person).await,
            Decision::Wait(protection) if protection.held => self.list_held_rows(site, person).await,
            Decision::Wait(protection) => Ok(self.wait(protection, self.engine.now())),
            Decision::Go(permit) => self.erase_rows(site, person, permit).await,
            Decision::Ask(doubts) => {
                let count = async {
                    let tally = targets::attempt(site.preview(person, &mut Progress::default())).await?;
                    Ok(match tally.found() {
                        0 if !tally.doubts.is_empty() => Answer::Later(0),
                        0 if !tally.unasked.is_empty() => Answer::CannotSearch,
                        found => Answer::Done(found),
                    })
                };
                Ok(self.ask_a_person(count, &doubts).await)
            }
        }
    }

    /// An identifier that someone else has too is left out, until a person has confirmed it.
    async fn of_another_store(&self, target: &Target, known: &Known, sharing: Sharing, decision: Decision) -> Report {
        let (erasure, now, may_share) = (self.erasure, self.engine.now(), sharing == Sharing::Confirmed);
        let unshared = known.identified.unshared(&known.names);
        let has_shared = unshared != known.names && targets::goes_by_identifiers(target);
        let by = |profile| CallContext {
            mode: Some(erasure.options.mode),
            purposes: Some(&erasure.options.purposes).filter(|purposes| !purposes.is_empty()),
            ..CallContext::new(&erasure.id, &erasure.subject_ref, profile)
        };
        let widened = CallContext { is_widened: true, ..by(&known.names) };
        let context = if has_shared && may_share { &widened } else { &by(&unshared) };
        let waits_unasked = self.waits_unasked(&decision);
        let report = match decision {
            Decision::Wait(protection) if waits_unasked => self.wait(protection, now),
            _ if !targets::can_find(target, context.profile) => self.report(TargetState::Skipped, words::NO_SUBJECT_ID),
            Decision::Wait(protection) if !erasure.options.preview => {
                self.wait_unless_empty(target, context, protection, now).await
            }
            Decision::Wait(protection) => {
                let fate = if protection.held { "Would be kept" } else { "Would wait" };
                self.preview(target, context, &format!("{fate}: {}", protection.ground)).await
            }
            Decision::Ask(doubts) if erasure.options.preview => {
                self.report(TargetState::Pending, words::doubts(&doubts))
            }
            Decision::Ask(doubts) => self.ask_a_person(self.count(target, context), &doubts).await,
            Decision::Go(_) if erasure.options.preview => self.preview(target, context, "").await,
            Decision::Go(_) if self.old.found.is_none() => self.look(target, context).await,
            Decision::Go(permit) => self.erase(target, context, permit).await,
        };
        let is_done = matches!(report.outcome.state, TargetState::Erased | TargetState::Skipped);
        if !has_shared || may_share || !is_done || erasure.options.preview {
            return report;
        }
        let waiting = |message: &str| report.outcome.now(TargetState::Pending, message);
        match self.count(target, &widened).await {
            Ok(Answer::Done(0) | Answer::CannotSearch) => report,
            Err(error) => Report::of(waiting(&error.message)).again_at(0),
            Ok(Answer::Done(_) | Answer::Refused { .. } | Answer::Later(_)) => {
                if let Sharing::Held(hold) = sharing {
                    return Turn { old: &report.outcome, ..*self }.wait(hold, now);
                }
                let outcome = TargetOutcome { needs_confirmation: true, ..waiting(words::SHARED) };
                Report { doubts: [RowDoubt::SharedIdentifier].into(), ..Report::of(outcome).again_at(now + DAY) }
            }
        }
    }

    fn wait(&self, protection: Protection, now: Millis) -> Report {
        let state = if protection.held { TargetState::Refused } else { TargetState::Pending };
        let outcome =
            TargetOutcome { until: protection.until, held: protection.held, ..self.old.now(state, &protection.ground) };
        // A hold's release wakes the request. Any other wait with no end is polled, with backoff.
        let until = protection.until.unwrap_or(if protection.held { Millis::MAX } else { now });
        Report::of(outcome).again_at(until.min(now + DAY))
    }

    /// For a name that Efface does not know. It may be a typing mistake, of which nothing can be said to be kept.
    async fn wait_unless_empty(
        &self,
        target: &Target,
        context: &CallContext<'_>,
        protection: Protection,
        now: Millis,
    ) -> Report {
        match self.count(target, context).await {
            Ok(Answer::Done(0)) => self.found_empty(),
            Ok(Answer::Done(_) | Answer::Refused { .. } | Answer::Later(_)) => self.wait(protection, now),
            Ok(Answer::CannotSearch) => self.report(TargetState::Skipped, words::CANNOT_SEARCH),
            Err(error) => self.failed(&error),
        }
    }

    fn found_empty(&self) -> Report {
        Report::of(TargetOutcome { found: self.old.found.or(Some(0)), ..self.old.now(TargetState::Erased, "") })
    }

    async fn count(&self, target: &Target, context: &CallContext<'_>) -> Result<Answer> {
        targets::preview(self.engine, &self.erasure.caller.scope, target, context).await
    }

    async fn preview(&self, target: &Target, context: &CallContext<'_>, message: &str) -> Report {
        match self.count(target, context).await {
            Ok(Answer::Done(found)) => self.counted(found, message),
            Ok(Answer::Refused { ground, .. }) => self.report(TargetState::Pending, &format!("Would refuse: {ground}")),
            Ok(Answer::Later(_)) => self.report(TargetState::Pending, words::NO_COUNT),
            Ok(Answer::CannotSearch) => self.report(TargetState::Skipped, words::CANNOT_SEARCH),
            Err(error) => self.failed(&error),
        }
    }

    async fn look(&self, target: &Target, context: &CallContext<'_>) -> Report {
        match self.count(target, context).await {
            Ok(Answer::Done(found)) => self.counted(found, ""),
            // What counts is its answer to the erasure itself.
            Ok(Answer::Refused { .. } | Answer::Later(_)) => self.counted(0, ""),
            Ok(Answer::CannotSearch) => self.report(TargetState::Skipped, words::CANNOT_SEARCH),
            Err(error) => self.failed(&error),
        }
    }

    /// A restore, a second look or a new consent puts every target in doubt, so nobody is troubled about one that holds nothing.
    async fn ask_a_person(&self, count: impl Future<Output = Result<Answer>>, doubts: &BTreeSet<Doubt>) -> Report {
        let mut outcome =
            TargetOutcome { needs_confirmation: true, ..self.old.now(TargetState::Pending, words::doubts(doubts)) };
        if doubts
            .iter()
            .any(|doubt| matches!(doubt, Doubt::Restored(_) | Doubt::FoundNobodyAtFirst | Doubt::WrittenAgain))
        {
            match count.await {
                Ok(Answer::Done(0)) => return self.found_empty(),
                Ok(Answer::Done(found)) => {
                    outcome.found = Some(found + if outcome.tables.is_empty() { 0 } else { outcome.erased })
                }
                Ok(Answer::Refused { .. } | Answer::Later(_)) => {}
                Ok(Answer::CannotSearch) => return self.report(TargetState::Skipped, words::CANNOT_SEARCH),
                Err(error) => return self.failed(&error),
            }
        }
        // A doubt about another life ends by itself if that life is erased, so it is polled, with backoff.
        let may_pass = doubts.iter().all(|doubt| matches!(doubt, Doubt::AnotherLife(_)));
        let report = Report { doubts: about_rows(doubts), ..Report::of(outcome) };
        report.again_at(if may_pass { 0 } else { self.engine.now() + DAY })
    }

    async fn erase(&self, target: &Target, context: &CallContext<'_>, permit: Permit) -> Report {
        let answer = targets::erase(self.engine, &self.erasure.caller.scope, target, context, permit).await;
        let now = self.engine.now();
        match answer {
            Ok(Answer::Done(count)) => {
                let found = self.old.found.unwrap_or(0);
                let counted = self.old.erased + count;
                // What the first look found is gone. If a call's count was lost, that call took it.
                let erased = if self.may_have_erased { counted.max(found) } else { counted };
                Report::of(TargetOutcome {
                    found: Some(found.max(erased)),
                    erased,
                    ..self.old.now(TargetState::Erased, "")
                })
            }
            Ok(Answer::Refused { ground, until, erased }) => {
                let erased = self.old.erased + erased;
                let outcome = TargetOutcome { until, erased, ..self.old.now(TargetState::Refused, &ground) };
                Report { again_at: until.map(|until| until.max(now + MINUTE)), ..Report::of(outcome) }
            }
            Ok(Answer::CannotSearch) => self.report(TargetState::Skipped, words::CANNOT_SEARCH),
            Ok(Answer::Later(wait)) => {
                Report { count_is_owed: true, ..self.report(TargetState::Pending, words::WORKING).again_at(now + wait) }
            }
            Err(error) => Report { count_is_owed: true, ..self.failed(&error) },
        }
    }
}
