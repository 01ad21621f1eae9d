//! The shop's connector. It reads and deletes rows in memory where the real one runs SQL, and takes the same steps in the
//! same order. What becomes of each row, the journal, the memo and the report are the product's own work.

use std::{
    collections::BTreeSet,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
};

use async_trait::async_trait;

use super::{Row, Shop, Table};
use crate::{
    engine::lock,
    model::{
        error::{Error, Result},
        person::identifier::Identifier,
        planner::{
            catalog::{self, Catalog, Column, Dialect, ForeignKey, Index, Kind, OnDelete},
            kept::KeptKeys,
            plan::Plan,
            protection::Protections,
            rows::{Edge, RowId, Rows},
            seeking::Seeking,
            sightings::{Reading, Sighting, Sightings},
            survey::{Found, Strays, Survey, Tally, survey},
        },
        target::{
            Skip,
            guard::Permit,
            report::{Halt, Report},
        },
    },
    targets::{
        Case, Checked, Connector, Env, Items,
        relational::{Relational, kept_keys, leave_to_commit, settle},
    },
    tests::services::StandIn,
};

/// The plan has no other link.
const VOTES_TO_REVIEWS: usize = 0;

fn catalog() -> Catalog {
    let column = |name: &str, kind, is_nullable| Column { name: name.into(), kind, is_nullable, ..Column::default() };
    let describe = |table: Table| {
        let mut columns = vec![column("id", Kind::Text, false), column("user_id", Kind::Text, false)];
        match table {
            Table::Reviews => {}
            Table::Invoices => columns.push(column("issued_at", Kind::Integer, true)),
            Table::Votes => columns.push(column("review_id", Kind::Text, false)),
        }
        let primary = Index { columns: vec![Some(0)], is_primary: true, is_unique: true, ..Index::default() };
        catalog::Table { name: table.name().into(), columns, indexes: vec![primary], ..catalog::Table::default() }
    };
    let foreign_key = ForeignKey {
        child: Table::Votes as usize,
        child_columns: vec![2],
        parent: Table::Reviews as usize,
        parent_columns: vec![0],
        on_delete: OnDelete::Refuse,
        follows_updates: false,
    };
    Catalog { tables: Table::ALL.map(describe).into(), foreign_keys: vec![foreign_key], ..Catalog::default() }
        .with_every_privilege()
}

/// Shows a row to the planner.
fn note(seen: &mut Sightings, row: &Row) -> Result<RowId> {
    let reading = Reading::of(seen.plan, row.table as usize);
    let cell = |column: &usize| match seen.plan.column(reading.table, *column).name.as_str() {
        "id" => Some(row.key()),
        "user_id" => Some(row.user_id.into()),
        "issued_at" => row.issued_at.map(|time| time.to_string()),
        other => panic!("the planner has no use for {other}"),
    };
    let cells = Vec::from_iter(reading.columns.iter().map(cell));
    seen.note(Sighting { reading: &reading, cells: &cells })
}

struct ShopConnector<'a> {
    shop: Arc<Shop>,
    env: Env<'a>,
}

impl StandIn for Shop {
    fn connector<'a>(self: Arc<Self>, env: Env<'a>) -> Box<dyn Connector + 'a> {
        Box::new(ShopConnector { shop: self, env })
    }
}

impl ShopConnector<'_> {
    fn connect(&self) -> Result<()> {
        if lock(&self.shop.faults).down { Err(Error::unavailable("it refused the connection")) } else { Ok(()) }
    }

    /// Finds the person's rows and the votes on their reviews, and has the planner decide.
    fn survey(&self, rows: &[Row], case: &mut Case, kept: &KeptKeys) -> Result<Survey> {
        let env @ Env { target, rules, .. } = self.env;
        let plan = Plan::new(catalog(), target.layout(), vec![]).unwrap();
        let seeking = Seeking::new(&target.name, false, case.known, case.confirmed.clone(), None);
        let refs_of = |name: &Identifier| env.refs_of(name);
        let (subjects, unsettled) = (case.subjects.clone(), case.unsettled.clone());
        let protections = Protections { target, rules, now: env.now(), subjects, refs_of: &refs_of, unsettled };

        let mut seen = Sightings::new(&plan, &seeking, &protections);
        for row in rows.iter().filter(|row| seeking.ids.iter().any(|id| id == row.user_id)) {
            let id = note(&mut seen, row)?;
            seen.claim(id, row.table as usize, None);
            for vote in rows.iter().filter(|vote| vote.review == Some(row.number)) {
                let child = note(&mut seen, vote)?;
                seen.rows.edges[VOTES_TO_REVIEWS].push(Edge { child, parent: id });
            }
        }
        let strays = Strays { claimed: vec![], lost: kept.out_of_reach(&plan) };
        let found = Found {
            rows: seen.rows,
            contested: seen.contested,
            id_may_be_anothers: false,
            under_former_names: BTreeSet::new(),
            strays,
        };
        let digest = |rows: &Rows, id| BuildHasherDefault::<DefaultHasher>::default().hash_one(rows.packed_key(id));
        Ok(survey(&plan, &seeking, found, &mut case.journal.rows, digest))
    }

    fn report(&self, case: &Case, tally: Tally, due: u64) -> Report {
        Relational { env: self.env, dialect: Dialect::Postgres, spec: self.env.target.layout() }
            .report(case, tally, due)
    }

    /// All that lies between the deletions and the commit. If it fails, nothing is committed.
    async fn prepare_to_commit(&self, case: &mut Case<'_>, going: &[&Row], permit: &Permit) -> Result<()> {
        if let Some(row) = fastrand::choice(going) {
            self.shop.pause_if_asked(row.user_id).await;
        }
        leave_to_commit(self.env, case, permit).await?;
        self.break_perhaps()
    }

    fn break_perhaps(&self) -> Result<()> {
        let is_broken = fastrand::f64() < lock(&self.shop.faults).broken_commits / 2.0;
        if is_broken { Err(Error::unavailable("the connection broke")) } else { Ok(()) }
    }

    async fn erase_one(&self, case: &mut Case<'_>, permit: &Permit) -> Result<Report> {
        let kept = kept_keys(case).await?;
        self.connect()?;
        let mut rows = self.shop.rows.lock().await;
        let Survey { rows: found, changes, tally, attempt } = self.survey(&rows, case, &kept)?;
        if tally.is_stopped() {
            self.shop.end(&mut rows, case.request_id, self.env.now(), BTreeSet::new(), false);
            return Ok(self.report(case, tally.undone(), 0));
        }
        let keys = Vec::from_iter(changes.changed_rows().filter_map(|id| found.key(id)[0]));
        let going = Vec::from_iter(rows.iter().filter(|row| keys.contains(&row.key().as_str())));
        let deleted = going.iter().map(|row| row.number).collect();
        case.journal.rows.pending = Some(attempt);
        let prepared = self.prepare_to_commit(case, &going, permit).await;
        self.shop.end(&mut rows, case.request_id, self.env.now(), deleted, prepared.is_ok());
        prepared?;
        self.break_perhaps()?;
        settle(case, &kept, &tally.kept);
        Ok(self.report(case, tally, 0))
    }
}

#[async_trait]
impl Connector for ShopConnector<'_> {
    async fn check(&self) -> Result<Checked> {
        self.connect().map(|()| Checked::default())
    }

    async fn look(&self, case: &mut Case<'_>) -> Result<Report> {
        let kept = kept_keys(case).await?;
        self.connect()?;
        let mut rows = self.shop.rows.lock().await;
        let Survey { tally, attempt, .. } = self.survey(&rows, case, &kept)?;
        self.shop.end(&mut rows, case.request_id, self.env.now(), BTreeSet::new(), false);
        let due = tally.changed();
        if due == 0 {
            case.journal.rows.pending = Some(attempt);
            settle(case, &kept, &tally.kept);
        }
        let mut report = self.report(case, tally, due);
        if report.left == Some(0) && report.questions.is_empty() && !report.counts.unasked.is_empty() {
            report.halt = Some(Halt::Skipped(Skip::Unasked));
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

    async fn export(&self, _: &Case<'_>, _: &Items) -> Result<()> {
        Err(Error::internal("nobody asks the shop for an export"))
    }
}
