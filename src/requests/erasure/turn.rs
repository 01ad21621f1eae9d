//! The executor: one turn of one target, of any kind.
//!
//! It gathers the facts, asks the guard, and has the connector look or erase. All that it finds out is one `Event`, which
//! `target_calls` stores together with the settled journal.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    caches,
    document::others_of_subject,
    identify::{self, Identification},
    notebook::{Notes, StoredNotebook},
    reach,
};
use crate::{
    engine::Engine,
    model::{
        error::{Code, Error, Result},
        person::identity::LifeId,
        planner::identified::Known,
        request::{
            erasure::Erasure,
            extent::{self, Extent},
        },
        rules::{
            Rules,
            ground::{Ground, Protection},
        },
        target::{
            Skip, former_names,
            guard::{self, Decision, Doubt, Facts, Objection, Permit, Reach, RowDoubt},
            report::{Report, TargetCounts},
            target_state::{Event, Kept, TargetErasure, Wait},
        },
        time::{Millis, SECOND},
        words,
    },
    people::{self, site::Site},
    targets::{self, Case},
};

/// If the guard's reads took longer than this, they no longer count as just before the call.
const FACTS_LAST: Millis = 10 * SECOND;

pub(super) struct Turn<'a> {
    pub engine: &'a Engine,
    pub erasure: &'a Erasure,
    pub target: &'a TargetErasure,
}

/// What a turn has found out.
pub(super) struct Seen {
    /// None if it has given way to an earlier request.
    pub event: Option<Event>,
    /// Another system has asked not to be called again before this time.
    pub not_before: Option<Millis>,
    /// The other lives that have the request's names.
    pub other_lives: BTreeSet<LifeId>,
    pub notes: Notes,
}

impl Turn<'_> {
    /// It fails only if Efface's own store does. A target's failure is an event.
    pub async fn take(&self) -> Result<Seen> {
        let notebook = StoredNotebook::open(self.engine, self.erasure, self.target).await?;
        let mut known = match identify::known(self.engine, self.erasure, self.target).await? {
            Identification::Known(known) => known,
            Identification::Unanswered(error) => return Ok(seen(Err(error), &Reach::default(), notebook.notes(None))),
        };
        let began_at = self.engine.now();
        let mut reach = self.reach(&known).await?;
        let rules = self.engine.current_rules(&self.erasure.caller.scope).await?;
        if self.engine.now() - began_at > FACTS_LAST {
            return Err(Error::unavailable("the store was too slow for the guard's reads to be current"));
        }
        let site = match self.site(&rules) {
            Ok(site) => site,
            Err(event) => {
                return Ok(seen(Ok(Some(self.attestation().unwrap_or(*event))), &reach, notebook.notes(None)));
            }
        };
        if known.identified.is_known || site.target.has_tables() {
            reach.subjects.extend(people::refs_of_id(self.engine, site.scope, &known.names.subject_id));
        }

        let searches = targets::searches(site.target);
        for identifier in &reach.handed_over {
            if former_names::is_declared_to_go_by(&identifier.kind, site.target, &searches) {
                known.identified.share(identifier);
            }
        }

        let mut case = self.case(site, &known, &reach, &notebook);
        let event = match self.attestation() {
            Some(attested) => match self.bears_out(site, self.case(site, &known, &reach, &notebook)).await {
                Ok(true) => Ok(Some(attested)),
                Ok(false) => self.act(site, &mut case, &reach).await,
                Err(error) => Err(error),
            },
            None => self.act(site, &mut case, &reach).await,
        };
        let is_settled = matches!(event, Ok(Some(Event::Reported(_))));
        let notes = notebook.notes(is_settled.then_some((case.journal, case.next_memo)));
        Ok(seen(event, &reach, notes))
    }

    async fn reach(&self, known: &Known) -> Result<Reach> {
        let subject = self.engine.store.settled_subject(&self.erasure.subject_ref).await?;
        let mut reach = reach::of(self.engine, subject.as_ref(), self.erasure, &known.names).await?;
        // Where it is disputed, the connector says so, since no confirmation would help.
        let is_disputed = known.identified.disputed.contains_key(&self.target.name);
        if !known.identified.unrecognised.is_empty() && !is_disputed && !self.target.has_only_kept_rows_left() {
            reach.doubts.insert(Doubt::Rows(RowDoubt::Unrecognised));
        }
        Ok(reach)
    }

    /// The target may have been removed or edited since the request listed it.
    fn site<'a>(&'a self, rules: &'a Rules) -> Result<Site<'a>, Box<Event>> {
        let Some(target) = rules.targets.get(&self.target.name) else {
            return Err(Event::Stopped(Objection::Wait(Wait::Removal), None).into());
        };
        match extent::of(&self.erasure.options, rules, target) {
            Extent::Erased => Ok(Site { engine: self.engine, scope: &self.erasure.caller.scope, target, rules }),
            Extent::Skipped(why) => Err(Event::Skipped(why).into()),
            Extent::Unconcerned => Err(Event::Skipped(Skip::OtherPurposes).into()),
        }
    }

    fn confirmed(&self) -> BTreeSet<Doubt> {
        self.erasure.decisions.confirmed.get(&self.target.name).cloned().unwrap_or_default()
    }

    fn case<'a>(&'a self, site: Site, known: &'a Known, reach: &Reach, notebook: &'a StoredNotebook) -> Case<'a> {
        let Erasure { id, subject_ref, options, .. } = self.erasure;
        Case {
            request_id: id,
            subject_ref,
            known,
            is_a_preview: options.preview,
            mode: Some(options.mode),
            purposes: options.purposes.clone(),
            confirmed: self.confirmed().iter().filter_map(Doubt::about_rows).collect(),
            subjects: reach.subjects.clone(),
            unsettled: self.unsettled_neighbours(site.rules, reach),
            counts: self.target.counts().clone(),
            journal: notebook.journal(),
            next_memo: None,
            notebook,
        }
    }

    /// What keeps each of the request's other targets from being done with its rows.
    fn unsettled_neighbours(&self, rules: &Rules, reach: &Reach) -> BTreeMap<String, Protection> {
        let protection = |other: &TargetErasure| {
            if self.erasure.options.preview {
                return guard::hold_on(rules.targets.get(&other.name)?, &reach.subjects, rules, self.engine.now());
            }
            let turn = Protection { ground: Ground::Turn { target: other.name.clone() }, until: None };
            Some(other.kept().and_then(Kept::as_one).unwrap_or(turn))
        };
        let others = self.erasure.targets.iter().filter(|other| other.name != self.target.name && other.is_unsettled());
        others.filter_map(|other| Some((other.name.clone(), protection(other)?))).collect()
    }

    /// An attestation settles a target at once, unless Efface has itself kept rows there. Then it waits for a turn.
    fn attestation(&self) -> Option<Event> {
        let attestation = self.erasure.decisions.attested.get(&self.target.name)?;
        (!self.erasure.options.preview).then(|| Event::Attested(attestation.note.clone()))
    }

    /// Whether the person's rows have gone, as staff attest. Where the spec no longer lets Efface look, their word stands.
    async fn bears_out(&self, site: Site<'_>, mut case: Case<'_>) -> Result<bool> {
        if case.known.names.is_empty() {
            return Ok(true);
        }
        match site.env().look(&mut case).await {
            Ok(report) => Ok(!report.shows_their_rows()),
            Err(error) if error.code == Code::ValidationFailed => Ok(true),
            Err(error) => Err(error),
        }
    }

    async fn act(&self, site: Site<'_>, case: &mut Case<'_>, reach: &Reach) -> Result<Option<Event>> {
        let is_a_preview = self.erasure.options.preview;
        let decision = guard::decide(&Facts {
            now: self.engine.now(),
            starts_at: if is_a_preview { 0 } else { self.erasure.starts_at },
            target: site.target,
            rules: site.rules,
            reach,
            confirmed: &self.confirmed(),
        });
        if case.known.names.is_empty() {
            // Efface knows the person, so what would stop the target is told even with no name to ask it by.
            let is_known = !is_a_preview && !self.erasure.found_nobody();
            return Ok(Some(match decision {
                Decision::Stop(objection @ (Objection::Hold(_) | Objection::Wait(_))) if is_known => {
                    Event::Stopped(objection, None)
                }
                Decision::Stop(_) | Decision::Go(_) => Event::Skipped(Skip::NoName),
            }));
        }
        match decision {
            Decision::Go(_) if is_a_preview => preview(site, case, None).await.map(Some),
            Decision::Stop(objection) if is_a_preview => preview(site, case, Some(objection)).await.map(Some),
            Decision::Stop(objection) => self.stop(site, case, objection).await.map(Some),
            Decision::Go(permit) => self.erase(site, case, &permit).await,
        }
    }

    async fn stop(&self, site: Site<'_>, case: &mut Case<'_>, objection: Objection) -> Result<Event> {
        if !self.looks_despite(site, case, &objection) {
            return Ok(Event::Stopped(objection, None));
        }
        let lost = case.journal.items_at_stake;
        let report = site.env().look(case).await?;
        let report = completed(site, case, lost, report);
        Ok(if report.makes_moot(&objection) {
            Event::Reported(report)
        } else {
            Event::Stopped(objection, Some(report))
        })
    }

    /// A target that may not be erased is left in peace, unless a look could change what is said of it.
    fn looks_despite(&self, site: Site, case: &Case, objection: &Objection) -> bool {
        // The name may be a typing mistake, of which nothing can be said to be kept.
        let is_unknown = self.erasure.found_nobody();
        // What an erasure had taken before it was cut short must not be listed as kept.
        let was_cut_short = case.journal.items_at_stake.is_some() && self.target.kept().is_none();
        match objection {
            // Tables can list what the hold keeps.
            Objection::Hold(_) => is_unknown || was_cut_short || site.target.has_tables(),
            Objection::Wait(_) => is_unknown || was_cut_short,
            // Nobody is troubled about an empty store for a doubt that is about every target, or about a cache that is
            // asked again years later.
            Objection::Ask(doubts) => {
                let is_general = |doubt: &Doubt| {
                    matches!(doubt, Doubt::Restored(_) | Doubt::FoundNobodyAtFirst | Doubt::WrittenAgain)
                };
                let is_asked_again = site.target.goes_last && case.counts.found.is_some();
                doubts.iter().any(is_general) || is_asked_again || !can_search(site, case)
            }
        }
    }

    async fn erase(&self, site: Site<'_>, case: &mut Case<'_>, permit: &Permit) -> Result<Option<Event>> {
        if let Some(other) = caches::waits_for(self.erasure, site) {
            return Ok(Some(Event::Stopped(Objection::Wait(Wait::Refill(other.into())), None)));
        }
        if self.follows_an_earlier_request(site.rules).await? {
            return Ok(None);
        }
        let lost = case.journal.items_at_stake;
        let report = site.env().erase(std::slice::from_mut(case), permit).await?.pop();
        let report = report.unwrap_or_else(|| Err(Error::internal("the connector gave no report")))?;
        Ok(Some(Event::Reported(completed(site, case, lost, report))))
    }

    /// A row that several requests keep is the oldest one's to erase and to count, once it comes free.
    async fn follows_an_earlier_request(&self, rules: &Rules) -> Result<bool> {
        if !self.target.counts().has_kept_rows() {
            return Ok(false);
        }
        let Erasure { id, caller, subject_ref, created_at, .. } = self.erasure;
        let now = self.engine.now();
        let has_come_free = |kept: &Kept| {
            kept.first_end.is_some_and(|end| end <= now)
                || kept.grounds().iter().any(|ground| rules.has_ended(ground, now))
        };
        let is_ahead = |other: &Erasure| {
            let kept = other.target(&self.target.name).and_then(TargetErasure::kept);
            (other.created_at, &other.id) < (*created_at, id)
                && other.state().is_under_way()
                && kept.is_some_and(has_come_free)
        };
        Ok(others_of_subject(self.engine, &caller.scope, subject_ref, id).await?.iter().any(is_ahead))
    }
}

/// Adds what no connector can know: what a `lost` call has taken, and what lies under names that the person has given up.
fn completed(site: Site, case: &mut Case, lost: Option<u64>, mut report: Report) -> Report {
    case.journal.recover(lost, &mut report);
    let (types, searches) = (&case.known.identified.types_given_up, targets::searches(site.target));
    if types.iter().any(|kind| former_names::is_declared_to_go_by(kind, site.target, &searches)) {
        let TargetCounts { unasked, warnings, .. } = &mut report.counts;
        unasked.extend(former_names::searches_that_need(types, &searches));
        unasked.sort();
        unasked.dedup();
        if !unasked.is_empty() {
            warnings.push(words::targets::former_names(types));
        }
    }
    report
}

fn can_search(site: Site, case: &Case) -> bool {
    site.target.has_tables()
        || targets::searches(site.target).can_find(&case.known.identified.unshared(&case.known.names))
}

/// What a target has under a name that may be someone else's is not counted as the person's.
async fn preview(site: Site<'_>, case: &mut Case<'_>, objection: Option<Objection>) -> Result<Event> {
    if matches!(objection, Some(Objection::Ask(_))) && can_search(site, case) {
        return Ok(Event::Previewed(objection, None));
    }
    let report = site.env().look(case).await?;
    Ok(Event::Previewed(objection, Some(completed(site, case, None, report))))
}

fn seen(event: Result<Option<Event>>, reach: &Reach, notes: Notes) -> Seen {
    let (event, not_before) = match event {
        Err(error) => (Some(Event::Failed(error.message)), error.not_before),
        Ok(Some(Event::Reported(report))) => {
            let not_before = report.not_before;
            (Some(Event::Reported(report)), not_before)
        }
        Ok(event) => (event, None),
    };
    Seen { event, not_before, other_lives: reach.other_lives().cloned().collect(), notes }
}
