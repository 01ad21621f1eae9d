//! Finding a table's rows that are past their time, and changing a few of them in each transaction.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::{
    Database, Relational,
    change::Changer,
    due::Due,
    find::Finder,
    reader::Reader,
    session::Access,
    sql::{Parameters, chunks},
    walk::{Place, Stretch, WINDOW, key_to_walk_by},
};
use crate::{
    model::{
        error::{Error, Result, to_json},
        evidence::event::sha256,
        person::identifier::Identifier,
        planner::{
            catalog::Dialect,
            fates,
            lineage::{Lineage, Obstacle},
            plan::Plan,
            protection::Protections,
            rows::{Row, RowId, Rows},
            seeking::Seeking,
            sightings::Sightings,
            times::is_a_placeholder,
        },
        rules::{Rules, expiry::ExpiryTally},
        target::guard::Renewal,
    },
    targets::Env,
};

/// The capability to expire rows. No transaction is open between its calls, but after `change`.
#[async_trait]
pub trait Expirer: Send {
    /// All of a table's rows that are due, if an index finds them and they are no more than a window.
    async fn few(&mut self, due: Due<'_>, wants_identifiers: bool) -> Result<Option<Window>>;

    /// The rows that are due in the next stretch of a table.
    async fn window(&mut self, due: Due<'_>, after: Option<&Place>, wants_identifiers: bool) -> Result<Window>;

    /// What would become of these rows of the window. `rules` have every name of those who are held.
    async fn count(&mut self, due: Due<'_>, window: &Window, ids: &[RowId], rules: &Rules) -> Result<Batch>;

    /// Makes the changes, and leaves them to be committed.
    async fn change(&mut self, due: Due<'_>, window: &Window, ids: &[RowId], rules: &Rules) -> Result<Batch>;

    async fn commit(&mut self, renewal: Renewal) -> Result<()>;

    async fn roll_back(&mut self) -> Result<()>;

    /// If so, the transaction that this row is the witness of was not committed.
    async fn is_still_due(&mut self, due: Due<'_>, witness: &Witness) -> Result<bool>;
}

/// One connection, and the plan that was made on it.
pub(super) struct RowExpirer<'a> {
    database: Database<'a>,
    access: Access,
}

/// The rows that are due in one stretch of a table.
pub struct Window {
    pub keys: Rows,
    /// The identifiers in them, if they were asked for.
    pub identifiers: BTreeSet<Identifier>,
    pub undated: u64,
    /// None for the last.
    pub end: Option<Place>,
    /// How many rows the stretch has in all. None if it was not gone through.
    pub size: Option<u64>,
}

impl Window {
    pub fn rows(&self) -> Vec<RowId> {
        self.keys.ids().collect()
    }
}

#[derive(Default)]
pub struct Batch {
    pub changed: ExpiryTally,
    pub left: ExpiryTally,
    /// A row that has yet to meet its fate until the changes are committed.
    pub witness: Option<Witness>,
}

#[derive(Serialize, Deserialize)]
pub struct Witness {
    pub table: String,
    /// It can be a name.
    pub key: Vec<Option<String>>,
    /// The bits of the entries that mask it. None if it is deleted.
    pub masked_by: Option<u32>,
}

impl Witness {
    fn of(plan: &Plan, rows: &Rows, id: RowId) -> Self {
        Self {
            table: plan.label(rows[id].table()),
            key: rows.key(id).into_iter().map(|value| value.map(str::to_owned)).collect(),
            masked_by: (!rows.is_to_be_deleted(plan, id)).then_some(rows[id].claims & rows[id].unmasked),
        }
    }
}

impl<'a> Relational<'a> {
    /// Of the servers and the database that its Secret names.
    pub(super) async fn digest_of_the_address(self) -> Result<String> {
        let address = self.address().await?;
        Ok(sha256(to_json(&(BTreeSet::from_iter(address.hosts()?), address.database())).as_bytes()))
    }

    pub(super) async fn open_to_expire(self) -> Result<RowExpirer<'a>> {
        let mut database = self.open_to_erase(Access::Read, &BTreeSet::new()).await?;
        database.session.run("COMMIT").await?;
        if let Some(proof) = database.proof_of_foreign_ids() {
            return Err(Error::invalid(proof));
        }
        let unlisted = Vec::from_iter(database.plan.unlisted_cascades(database.spec)).join(", ");
        if !unlisted.is_empty() {
            return Err(Error::invalid(format!(
                "ON DELETE CASCADE would take rows of {unlisted} too, uncounted and whatever holds there are: list \
                 them, or put them in ignoreTables"
            )));
        }
        Ok(RowExpirer { access: super::access_to_change(&database.plan), database })
    }
}

#[async_trait]
impl Expirer for RowExpirer<'_> {
    async fn few(&mut self, due: Due<'_>, wants_identifiers: bool) -> Result<Option<Window>> {
        let (plan, entry) = (&self.database.plan, due.entry(&self.database.plan));
        let indexes = plan.catalog.tables[entry.table].indexes.iter();
        // Masked rows stay in the index, however old they are.
        if !entry.deletes()
            || !indexes.into_iter().any(|index| !index.is_partial && index.columns.first() == Some(&entry.time))
        {
            return Ok(None);
        }
        self.database.session.begin(Access::Read).await?;
        let everything = Stretch { columns: &[], after: None, until: None };
        let (window, read) = self.read_window(due, everything, &format!(" LIMIT {WINDOW}"), wants_identifiers).await?;
        self.roll_back().await.map(|()| (read < WINDOW).then_some(window))
    }

    /// A table with no key is walked by its times.
    async fn window(&mut self, due: Due<'_>, after: Option<&Place>, wants_identifiers: bool) -> Result<Window> {
        let entry = due.entry(&self.database.plan);
        let table = entry.table;
        let columns = key_to_walk_by(&self.database.plan, table).unwrap_or(Vec::from_iter(entry.time));
        let after = after.filter(|place| place.len() == columns.len());
        self.database.session.begin(Access::Read).await?;
        let end = self.reader(false).end_of_window(table, &columns, after).await?;
        let stretch = Stretch { columns: &columns, after, until: end.as_ref() };
        let (window, _) = self.read_window(due, stretch, "", wants_identifiers).await?;
        let size = if end.is_some() { WINDOW as u64 } else { self.reader(false).count_in(table, stretch).await? };
        self.roll_back().await.map(|()| Window { end, size: Some(size), ..window })
    }

    async fn count(&mut self, due: Due<'_>, window: &Window, ids: &[RowId], rules: &Rules) -> Result<Batch> {
        self.database.session.begin(Access::Read).await?;
        let (batch, ..) = self.decide(due, window, ids, rules, false).await?;
        self.roll_back().await.map(|()| batch)
    }

    /// A row that an application has locked is not waited for long.
    async fn change(&mut self, due: Due<'_>, window: &Window, ids: &[RowId], rules: &Rules) -> Result<Batch> {
        self.database.session.begin(self.access).await?;
        let impatient = match self.database.plan.catalog.dialect {
            Dialect::Postgres => "SET LOCAL lock_timeout = '500ms'",
            Dialect::Mysql => "SET SESSION innodb_lock_wait_timeout = 1",
        };
        self.database.session.run(impatient).await?;
        let (batch, rows, changes) = self.decide(due, window, ids, rules, true).await?;
        let hash_key = self.database.hash_key();
        let mut changer = Changer { reader: &mut self.reader(false), rows: &rows, hash_key: &hash_key };
        changer.apply(&changes).await?;
        changer.look_again(&changes).await.map(|()| batch)
    }

    async fn commit(&mut self, renewal: Renewal) -> Result<()> {
        self.database.commit(renewal).await
    }

    async fn roll_back(&mut self) -> Result<()> {
        self.database.roll_back().await
    }

    async fn is_still_due(&mut self, due: Due<'_>, witness: &Witness) -> Result<bool> {
        let plan = &self.database.plan;
        let Some(table) = plan.listed().find(|table| plan.label(*table) == witness.table) else { return Ok(false) };
        self.database.session.begin(Access::Read).await?;
        let (mut reader, mut is_due) = (self.reader(false), false);
        let (plan, mut keys) = (reader.plan, Rows::new(reader.plan));
        let id = keys.add(table, &witness.key, Row::default())?;
        let visited = reader.each(reader.by_key(table, &keys, &[id]), |_, row| {
            // A new row may have taken the key of one that was deleted.
            let is_new = table == due.entry(plan).table && !due.is_past_its_time(plan, row);
            is_due |= !is_new && witness.masked_by.is_none_or(|bits| row.unmasked(plan) & bits != 0);
            Ok(())
        });
        visited.await?;
        self.roll_back().await.map(|()| is_due)
    }
}

impl RowExpirer<'_> {
    fn reader(&mut self, locks: bool) -> Reader<'_> {
        Reader { session: self.database.session.as_mut(), plan: &self.database.plan, locks }
    }

    /// Also gives how many rows the server has sent.
    async fn read_window(
        &mut self,
        due: Due<'_>,
        stretch: Stretch<'_>,
        ending: &str,
        wants_identifiers: bool,
    ) -> Result<(Window, usize)> {
        let ways = self.database.plan.ways_from(self.database.spec, due.expiring.entry);
        let mut reader = self.reader(false);
        let (plan, entry) = (reader.plan, due.entry(reader.plan));

        let mut window =
            Window { keys: Rows::new(plan), identifiers: BTreeSet::new(), undated: 0, end: None, size: None };
        let mut read = 0;
        for way in ways {
            let (source, mut parameters) = (reader.source(entry.table), Parameters::new(&plan.catalog));
            let within = stretch.condition(&mut parameters, source);
            let condition = format!("{within} AND {}{ending}", due.condition(plan, &mut parameters, source, &way));
            let visited = reader.each(reader.candidates(entry.table, parameters, &condition), |_, row| {
                read += 1;
                window.undated += u64::from(way.is_empty() && row.time(plan, entry).is_none_or(is_a_placeholder));
                if due.is_past_its_time(plan, row) && window.keys.find(entry.table, row.key()).is_none() {
                    window.keys.add(entry.table, row.key(), Row::default())?;
                    if wants_identifiers {
                        window.identifiers.extend(row.names(plan).into_iter().filter(Identifier::is_proper));
                    }
                }
                Ok(())
            });
            visited.await?;
        }
        Ok((window, read))
    }

    /// Searches from these rows, and again without those that have to stay, until none does.
    async fn decide(
        &mut self,
        due: Due<'_>,
        window: &Window,
        ids: &[RowId],
        rules: &Rules,
        locks: bool,
    ) -> Result<(Batch, Rows, fates::Changes)> {
        let env @ Env { target, .. } = self.database.env;
        let refs_of = |name: &Identifier| env.refs_of(name);
        let (subjects, unsettled) = Default::default();
        let protections = Protections { target, rules, now: env.now(), subjects, refs_of: &refs_of, unsettled };
        let nobody =
            Seeking::new(&target.name, false, &Default::default(), BTreeSet::new(), env.installation.phone_region());
        let (spec, may_be_protected) = (self.database.spec, protections.may_bind(self.database.spec));
        let (mut reader, mut batch, mut wanted) = (self.reader(locks), Batch::default(), ids.to_vec());
        let plan = reader.plan;
        loop {
            let mut seen = Sightings::new(plan, &nobody, &protections);
            seen.lineage = Some(Lineage::new(spec, due.entry(plan), due.as_of));
            let mut finder = Finder::new(&mut reader, seen);
            let seeds = plant(&mut finder, due, window, &wanted).await?;
            finder.what_hangs_from_seeds(may_be_protected).await?;
            let Sightings { mut rows, lineage, .. } = finder.seen;
            let seed_ids = Vec::from_iter(seeds.keys().copied());
            let obstacles =
                lineage.map(|lineage| lineage.obstacles(plan, &rows, &protections, &seed_ids)).unwrap_or_default();
            if obstacles.is_empty() {
                let changes = fates::decide(plan, &mut rows);
                batch.note_changes(plan, due, &rows, &changes);
                return Ok((batch, rows, changes));
            }
            for (id, obstacle) in &obstacles {
                batch.note_obstacle(plan, due, *obstacle, rows[*id].copies.into());
            }
            wanted =
                seeds.into_iter().filter(|(id, _)| !obstacles.contains_key(id)).map(|(_, wanted)| wanted).collect();
        }
    }
}

/// Reads the rows again, since they may have changed, and claims those that are still past their time. Gives each with
/// its place in the window.
async fn plant(
    finder: &mut Finder<'_, '_>,
    due: Due<'_>,
    window: &Window,
    ids: &[RowId],
) -> Result<BTreeMap<RowId, RowId>> {
    let Finder { reader, seen, .. } = finder;
    let (plan, mut seeds) = (seen.plan, BTreeMap::new());
    let table = due.entry(plan).table;
    for chunk in chunks(&plan.places[&table], ids) {
        let visited = reader.each(reader.by_key(table, &window.keys, chunk), |_, row| {
            if let Some(in_window) = window.keys.find(table, row.key()).filter(|_| due.is_past_its_time(plan, row)) {
                let id = seen.note(row)?;
                seen.claim(id, due.expiring.entry, None);
                seeds.insert(id, in_window);
            }
            Ok(())
        });
        visited.await?;
    }
    Ok(seeds)
}

impl Batch {
    fn note_changes(&mut self, plan: &Plan, due: Due, rows: &Rows, changes: &fates::Changes) {
        for (table, counts) in changes.counts.iter().filter(|(_, counts)| !counts.is_empty()) {
            let tally = self.changed.of(&plan.label(*table));
            tally.deleted += counts.deleted;
            tally.masked += counts.masked;
        }
        // A seed that has nothing left to mask counts only if a row that hangs from it changes.
        let changing = Vec::from_iter(rows.ids().filter(|id| rows.is_to_change(plan, *id)));
        if let Some(first) = changing.first() {
            let seeds = BTreeSet::from_iter(changing.iter().map(|id| rows.start_of(*id)));
            self.changed.of(&due.expiring.table).expired +=
                seeds.iter().map(|id| u64::from(rows[*id].copies)).sum::<u64>();
            self.witness = Some(Witness::of(plan, rows, *first));
        }
    }

    fn note_obstacle(&mut self, plan: &Plan, due: Due, obstacle: Obstacle, rows: u64) {
        let tally = self.left.of(&due.expiring.table);
        match obstacle {
            Obstacle::Held => tally.held += rows,
            Obstacle::Kept => tally.kept += rows,
            Obstacle::Blocked(table) => {
                tally.blocked += rows;
                tally.blocked_by.insert(plan.label(table));
            }
        }
    }
}
