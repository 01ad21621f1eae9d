//! A database in memory. Like the real connector, it goes only by the periods and the holds that Efface hands it.

use std::{
    collections::BTreeSet,
    ops::Bound,
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use jiff::tz::TimeZone;

use super::model::{Model, Row, TABLES};
use crate::{
    engine::lock,
    model::{
        error::{Error, Result},
        person::identifier::Identifier,
        planner::{
            protection::covers_table,
            rows::{RowId, Rows},
        },
        rules::{Rules, minimum::Created},
        target::{
            guard::{Permit, Renewal},
            report::Report,
        },
        time::DAY,
    },
    targets::{
        Case, Checked, Connector, Env, Items,
        relational::{Batch, Due, Expirer, Place, Window, Witness},
    },
    tests::services::StandIn,
};

const STRETCH: usize = 250;

#[derive(Debug, Default)]
pub struct Database {
    pub model: Mutex<Model>,
    /// Transactions then wait for locks, and commits fail or lose their reply.
    pub is_faulty: Mutex<bool>,
    pub has_an_index: bool,
}

impl StandIn for Database {
    fn connector<'a>(self: Arc<Self>, env: Env<'a>) -> Box<dyn Connector + 'a> {
        Box::new(Connection { database: self, env, uncommitted: vec![] })
    }
}

struct Connection<'a> {
    database: Arc<Database>,
    env: Env<'a>,
    uncommitted: Vec<u64>,
}

fn nobody_is_asked_for<T>() -> Result<T> {
    Err(Error::internal("this simulation makes no requests"))
}

#[async_trait]
impl Connector for Connection<'_> {
    async fn check(&self) -> Result<Checked> {
        Ok(Checked::default())
    }

    async fn look(&self, _: &mut Case<'_>) -> Result<Report> {
        nobody_is_asked_for()
    }

    async fn erase(&self, cases: &mut [Case<'_>], _: &Permit) -> Vec<Result<Report>> {
        cases.iter().map(|_| nobody_is_asked_for()).collect()
    }

    async fn export(&self, _: &Case<'_>, _: &Items) -> Result<()> {
        nobody_is_asked_for()
    }

    async fn place(&self) -> Result<String> {
        Ok(format!("server {}", lock(&self.database.model).server))
    }

    async fn expirer<'a>(self: Box<Self>) -> Result<Box<dyn Expirer + 'a>>
    where
        Self: 'a,
    {
        Ok(self)
    }
}

impl Connection<'_> {
    fn goes_wrong(&self, once_in: u8) -> bool {
        *lock(&self.database.is_faulty) && fastrand::u8(..once_in) == 0
    }

    fn read(&self, due: Due<'_>, after: Option<&Place>, most: usize) -> Result<Window> {
        let (model, mut keys) = (lock(&self.database.model), Rows::default());
        let start = after.map_or(Bound::Unbounded, |place| Bound::Excluded(place[0].parse::<u64>().unwrap()));
        let is_here = |row: &Row| row.server == model.server && TABLES[row.table] == due.expiring.table;
        let rows = model.rows.range((start, Bound::Unbounded)).filter(|(_, row)| is_here(row));
        let stretch = Vec::from_iter(rows.take(most));
        for (id, row) in &stretch {
            if due.expiring.lifetime.is_over(&Created::at(row.at, TimeZone::UTC), due.as_of) {
                keys.add(0, &[Some(id.to_string())], Default::default())?;
            }
        }
        let end = stretch.last().filter(|_| stretch.len() == most).map(|(id, _)| vec![id.to_string()]);
        Ok(Window { keys, identifiers: BTreeSet::new(), undated: 0, end, size: Some(stretch.len() as u64) })
    }

    /// Also gives the rows that would go.
    fn decide(&self, due: Due<'_>, window: &Window, ids: &[RowId], rules: &Rules) -> (Batch, Vec<u64>) {
        let (env, name) = (self.env, &due.expiring.table);
        let entry = &env.target.tables()[due.expiring.entry];
        let is_held = [0, 1, 2, 3].map(|owner| {
            let refs = env.refs_of(&Identifier::new(Identifier::SUBJECT_ID, &format!("person-{owner}")));
            let mut binding = rules.holds.values().filter(|hold| covers_table(hold, env.target, entry));
            binding.any(|hold| refs.iter().any(|own| hold.covers_subject(own)))
        });
        let (model, mut batch, mut going) = (lock(&self.database.model), Batch::default(), Vec::new());
        for id in ids {
            let id: u64 = window.keys.key(*id)[0].unwrap().parse().unwrap();
            if is_held[usize::from(model.rows[&id].owner)] {
                batch.left.of(name).held += 1;
            } else {
                going.push(id);
            }
        }
        let changed = batch.changed.of(name);
        (changed.expired, changed.deleted) = (going.len() as u64, going.len() as u64);
        let witness = |id: &u64| Witness { table: name.clone(), key: vec![Some(id.to_string())], masked_by: None };
        batch.witness = going.first().map(witness);
        (batch, going)
    }
}

#[async_trait]
impl Expirer for Connection<'_> {
    async fn few(&mut self, due: Due<'_>, _: bool) -> Result<Option<Window>> {
        if !self.database.has_an_index {
            return Ok(None);
        }
        Ok(Some(Window { size: None, ..self.read(due, None, usize::MAX)? }))
    }

    async fn window(&mut self, due: Due<'_>, after: Option<&Place>, _: bool) -> Result<Window> {
        self.read(due, after, STRETCH)
    }

    async fn count(&mut self, due: Due<'_>, window: &Window, ids: &[RowId], rules: &Rules) -> Result<Batch> {
        Ok(self.decide(due, window, ids, rules).0)
    }

    async fn change(&mut self, due: Due<'_>, window: &Window, ids: &[RowId], rules: &Rules) -> Result<Batch> {
        let (batch, going) = self.decide(due, window, ids, rules);
        let table = TABLES.iter().position(|name| *name == due.expiring.table).unwrap();
        *lock(&self.database.model).tables[table].changed.entry(self.env.now() / DAY).or_default() +=
            going.len() as u64;
        self.uncommitted = going;
        if self.goes_wrong(8) {
            tokio::time::sleep(Duration::from_secs(8)).await;
        }
        Ok(batch)
    }

    async fn commit(&mut self, _: Renewal) -> Result<()> {
        if self.goes_wrong(30) {
            return Err(Error::unavailable("the connection was lost before the commit"));
        }
        for id in std::mem::take(&mut self.uncommitted) {
            lock(&self.database.model).delete(id, self.env.now());
        }
        if self.goes_wrong(30) {
            return Err(Error::unavailable("the connection was lost after the commit"));
        }
        Ok(())
    }

    async fn roll_back(&mut self) -> Result<()> {
        self.uncommitted.clear();
        Ok(())
    }

    async fn is_still_due(&mut self, _: Due<'_>, witness: &Witness) -> Result<bool> {
        Ok(lock(&self.database.model).rows.contains_key(&witness.key[0].as_ref().unwrap().parse().unwrap()))
    }
}
