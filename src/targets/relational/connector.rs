//! A database as a `Connector`. It needs no first look, since its counts are stored before its transaction commits.

use std::collections::BTreeSet;

use async_trait::async_trait;
use serde_json::{Value, json};

use super::{
    Database, Expirer, Person, Relational, export, identify, plan_to_find, probe,
    reader::Reader,
    refuse,
    session::{Access, named},
};
use crate::{
    model::{
        error::{Error, Result},
        person::subject::Profile,
        planner::{
            identified::Listed,
            kept::KeptKeys,
            progress::Progress,
            protection::missing_policies,
            seeking::Seeking,
            survey::{Found, Survey, Tally},
        },
        request::extent,
        target::{
            Skip, TableCounts,
            guard::{Doubt, Permit, Renewal, RowDoubt},
            report::{Halt, Question, Report, TargetCounts},
        },
        words::targets as words,
    },
    targets::{Case, Checked, Connector, Env, Items, Visit, Wanted, connector::read_memo},
};

/// A trigger may add rows as others go, such as a copy in a table of history.
const MOST_ROUNDS: usize = 4;
/// Past so many, tables in which nothing was found are left out of the report, and uncovered ones go unnamed.
const MOST_TABLES: usize = 100;

/// The memo has the keys of the rows that are kept. Until a request has kept rows itself, it takes those of the subject's others.
pub async fn kept_keys(case: &Case<'_>) -> Result<KeptKeys> {
    if let Some(own) = case.notebook.memo().await? {
        return read_memo(own);
    }
    let mut kept = KeptKeys::default();
    for theirs in case.notebook.others_memos().await? {
        kept.merge(read_memo(theirs)?);
    }
    Ok(kept)
}

/// Stores the intent, and renews the permit: a large erasure takes long enough for a hold to arrive. If that stops it, the
/// intent is withdrawn, or whoever deleted its witness later would have the whole attempt counted.
pub async fn leave_to_commit(env: Env<'_>, case: &mut Case<'_>, permit: &Permit) -> Result<Renewal> {
    case.store_intent().await?;
    let renewal = env.renew(permit).await;
    if renewal.is_err() {
        case.journal.rows.pending = None;
        case.store_intent().await?;
    }
    renewal
}

/// For an attempt that has taken effect. Until then, the keys that were kept `before` it are still needed.
pub fn settle(case: &mut Case, before: &KeptKeys, kept: &KeptKeys) {
    case.journal.rows.settle();
    if kept != before || !kept.is_empty() {
        case.next_memo = Some(if kept.is_empty() { Value::Null } else { json!(kept) });
    }
}

impl Relational<'_> {
    async fn person(self, case: &Case<'_>) -> Result<Person> {
        let region = self.env.installation.phone_region();
        let (name, confirmed) = (&self.env.target.name, case.confirmed.clone());
        let mut seeking = Seeking::new(name, self.spec.has_own_ids(), case.known, confirmed, region);
        // From then on only the rows that were listed can go unasked, whoever has the id.
        if case.counts.erased > 0 && case.counts.has_kept_rows() {
            seeking.watches_ids = false;
            seeking.is_disputed = false;
        }
        Ok(Person {
            seeking,
            kept: kept_keys(case).await?,
            subjects: case.subjects.clone(),
            unsettled: case.unsettled.clone(),
        })
    }

    /// The tally's changes are among those that the journal has `done`, unless they are still `due`.
    pub fn report(self, case: &Case, tally: Tally, due: u64) -> Report {
        let mut tables = case.journal.rows.done.clone();
        let erased: u64 = tables.values().map(|table| table.deleted + table.masked).sum();
        for (name, counts) in &tally.counts {
            let table = tables.entry(name.clone()).or_default();
            table.retained = counts.retained;
            if due > 0 {
                table.add_changes(counts);
            }
        }
        let is_short = tables.len() <= MOST_TABLES;
        let tables = tables.into_iter().map(|(name, counts)| TableCounts { name, ..counts });
        let left = tally.found() - tally.changed() + due;
        let left_alone = extent::mixed_tables(self.env.rules, self.env.target, &case.purposes);
        let counts = TargetCounts {
            found: Some(erased + left),
            erased,
            tables: tables.filter(|table| is_short || !table.is_empty()).collect(),
            uncovered: tally.uncovered.into_iter().take(MOST_TABLES).collect(),
            unasked: tally.unasked,
            left_alone: left_alone.into_iter().take(MOST_TABLES).collect(),
            warnings: vec![],
        };
        let question = |(doubt, tables): (RowDoubt, BTreeSet<String>)| Question {
            doubt: Doubt::Rows(doubt),
            tables: tables.into_iter().collect(),
        };
        Report {
            counts,
            left: Some(left),
            due,
            kept: tally.grounds,
            first_end: tally.first_end,
            questions: tally.doubts.into_iter().map(question).collect(),
            ..Report::default()
        }
    }

    /// Makes the changes, and leaves them to be committed. `progress` is left with them as its pending attempt, unless
    /// a doubt stops everything: then there is nothing to commit.
    async fn change(database: &mut Database<'_>, person: &mut Person, progress: &mut Progress) -> Result<Tally> {
        let mut round = database.survey(person, &person.kept, progress).await?;
        let (mut tally, mut attempt) = (round.tally.clone(), round.attempt.clone());
        for _ in 0..MOST_ROUNDS {
            if round.tally.is_stopped() {
                tally.doubts = round.tally.doubts;
                return Ok(tally.undone());
            }
            if round.changes.changed_rows().next().is_none() {
                attempt.counts = tally.counts.clone().into_iter().filter(|(_, counts)| !counts.is_empty()).collect();
                progress.pending = Some(attempt);
                return Ok(tally);
            }
            database.change(round).await?;
            // The second look, by name. The rows that showed the id to be theirs have gone.
            person.seeking.watches_ids = false;
            let mut meanwhile = Progress {
                confirmations: progress.confirmations,
                listing: progress.listing.as_ref().and(attempt.listing.clone()),
                ..Progress::default()
            };
            round = database.survey(person, &tally.kept, &mut meanwhile).await?;
            for (name, more) in &round.tally.counts {
                tally.counts.entry(name.clone()).or_default().add_changes(more);
            }
            tally.doubts.extend(round.tally.doubts.clone());
        }
        Err(Error::unavailable("new rows of the person's came as fast as they were erased, so nothing was changed"))
    }

    async fn erase_one(self, case: &mut Case<'_>, permit: &Permit) -> Result<Report> {
        let mut person = self.person(case).await?;
        let mut database = self.open_to_erase(Access::Change, &case.purposes).await?;
        let tally = Self::change(&mut database, &mut person, &mut case.journal.rows).await?;
        if tally.is_stopped() {
            database.roll_back().await?;
        } else {
            database.commit(leave_to_commit(self.env, case, permit).await?).await?;
            database.session.await_flush().await?;
            settle(case, &person.kept, &tally.kept);
        }
        Ok(self.report(case, tally, 0))
    }
}

#[async_trait]
impl<'r> Connector for Relational<'r> {
    async fn check(&self) -> Result<Checked> {
        let mut database = self.open(Access::Read).await?;
        let proof = database.proof_of_foreign_ids();
        let Database { plan, session, spec, disagreement, .. } = &mut database;
        let mut faults =
            [plan.faults_in_erasing(), plan.faults_in_exporting(), missing_policies(spec, self.env.rules)].concat();
        let mut warnings = Vec::from_iter(session.weakness().map(str::to_owned));
        if faults.is_empty() {
            let findings = probe::masks(session.as_mut(), plan).await?;
            faults = findings.faults;
            warnings.extend(findings.warnings);
        }
        match (proof, disagreement) {
            (Some(proof), _) => faults.push(proof),
            (None, Some(compared)) => {
                warnings.insert(0, words::sample_disagrees(&compared.target, compared.comparison) + ".")
            }
            (None, None) => {}
        }
        warnings.extend(plan.warnings_about_untimed_rows(self.env.rules));
        warnings.extend(plan.warnings());
        let (uncovered, fault) = (plan.uncovered(), refuse(faults).err());
        database.roll_back().await.map(|()| Checked { warnings, uncovered, fault })
    }

    async fn look(&self, case: &mut Case<'_>) -> Result<Report> {
        let person = self.person(case).await?;
        let mut database = self.open_to_erase(Access::Read, &case.purposes).await?;
        let Survey { tally, attempt, .. } = database.survey(&person, &person.kept, &mut case.journal.rows).await?;
        database.roll_back().await?;
        let due = tally.changed();
        if due == 0 && !tally.doubts.contains_key(&RowDoubt::IdsNotShared) {
            // An erasure would do no more than list the rows that it keeps.
            case.journal.rows.pending = Some(attempt);
            settle(case, &person.kept, &tally.kept);
        }
        let mut report = self.report(case, tally, due);
        let is_empty = report.left == Some(0);
        if is_empty && report.questions.is_empty() && !report.counts.unasked.is_empty() {
            report.halt = Some(Halt::Skipped(Skip::Unasked));
        }
        if case.is_a_preview && is_empty && (report.halt.is_some() || !report.questions.is_empty()) {
            report.counts.found = None;
        }
        Ok(report)
    }

    async fn erase(&self, cases: &mut [Case<'_>], permit: &Permit) -> Vec<Result<Report>> {
        let mut reports = Vec::new();
        for case in cases {
            reports.push(self.erase_one(case, permit).await);
        }
        reports
    }

    async fn export(&self, case: &Case<'_>, out: &Items) -> Result<()> {
        let person = self.person(case).await?;
        let mut database = self.open(Access::Export).await?;
        refuse(database.plan.faults_in_exporting())?;
        let Some(Found { rows, id_may_be_anothers, under_former_names, .. }) = database.find(&person, None).await?
        else {
            out.note(words::NOT_EXPORTED.into()).await?;
            return database.roll_back().await;
        };
        let Database { plan, session, .. } = &mut database;
        let doubt = person.seeking.doubt();
        let is_unclear = id_may_be_anothers || doubt == Some(RowDoubt::AnotherId);
        if !is_unclear {
            export::send(&mut Reader { session: session.as_mut(), plan, locks: false }, &rows, out).await?;
        }
        if is_unclear || doubt.is_some() || rows.ids().any(|id| rows[id].is_in_doubt && rows.is_owned(plan, id)) {
            out.note(words::NOT_ALL_EXPORTED.into()).await?;
        }
        let unasked = person.seeking.unasked(plan).into_iter().filter(|table| plan.places[table].owning != 0);
        let unasked: Vec<String> = unasked.map(|table| plan.label(table)).collect();
        if !unasked.is_empty() {
            out.note(words::unasked(&unasked)).await?;
        }
        if !under_former_names.is_empty() {
            out.note(words::former_names(&case.known.identified.types_given_up)).await?;
        }
        database.roll_back().await
    }

    async fn holds_anything(&self, case: &mut Case<'_>) -> Result<bool> {
        let person = self.person(case).await?;
        let mut database = self.open(Access::Read).await?;
        // Where the ids are other people's, nobody can say that it has nothing.
        let found = database.find(&person, None).await?;
        let has_rows = found.is_none_or(|Found { rows, .. }| rows.ids().any(|id| rows.is_owned(&database.plan, id)));
        database.roll_back().await.map(|()| has_rows)
    }

    async fn identify(&self, names: &Profile) -> Result<Listed> {
        let (env, spec) = (self.env, self.spec.identifying_part());
        let mut session = self.address().await?.connect().await?;
        session.begin(Access::Read).await?;
        let mut catalog = session.catalog(&named(&spec)).await?;
        catalog.foreign_keys.clear();
        let plan = plan_to_find(catalog, &spec, vec![])?;
        let mut reader = Reader { session: session.as_mut(), plan: &plan, locks: false };
        let mut listed = identify::listed(&mut reader, names, env.installation.phone_region()).await?;
        session.run("COMMIT").await?;
        listed.id_is_shared |= !spec.has_own_ids() && env.people.has_a_subject(env.scope, &listed.spellings).await?;
        Ok(listed)
    }

    async fn read_through(&self, wanted: &Wanted<'_>, visit: &mut Visit<'_>) -> Result<u64> {
        self.read_names(wanted, visit).await
    }

    async fn place(&self) -> Result<String> {
        self.digest_of_the_address().await
    }

    async fn expirer<'a>(self: Box<Self>) -> Result<Box<dyn Expirer + 'a>>
    where
        Self: 'a,
    {
        Ok(Box::new(self.open_to_expire().await?))
    }
}
