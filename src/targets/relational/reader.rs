//! The three ways in which rows are read: by a condition, by their keys, and along a link.

use futures::TryStreamExt;

use super::{
    session::Session,
    sql::{Parameters, Source, Statement, join},
};
use crate::model::{
    error::Result,
    planner::{
        catalog::{ColumnId, Dialect, TableId},
        plan::{End, Entry, LinkId, Plan},
        rows::{RowId, Rows},
        sightings::{Reading, Sighting},
        spec::ColumnFate,
    },
};

pub struct Reader<'a> {
    pub session: &'a mut dyn Session,
    pub plan: &'a Plan,
    /// Rows that can change are locked as they are read.
    pub locks: bool,
}

/// A statement whose rows are sightings, each perhaps after the key of the row that led to it.
pub struct Query {
    statement: Statement,
    reading: Reading,
    origin_cells: usize,
}

impl<'a> Reader<'a> {
    pub fn source(&self, table: TableId) -> Source<'a> {
        Source::new(&self.plan.catalog, table, "t")
    }

    /// MariaDB cannot lock one table of a join alone.
    fn lock(&self, table: TableId, joined: Option<TableId>) -> &'static str {
        let may_lock = |table: TableId| self.locks && self.plan.can_change(table) && self.plan.may_lock(table);
        match self.plan.catalog.dialect {
            Dialect::Postgres if may_lock(table) => " FOR UPDATE OF t",
            Dialect::Mysql if may_lock(table) && joined.is_none_or(may_lock) => " FOR UPDATE",
            Dialect::Postgres | Dialect::Mysql => "",
        }
    }

    fn select(&self, table: TableId, parameters: Parameters, condition: &str, ending: &str) -> Query {
        let (source, reading) = (self.source(table), Reading::of(self.plan, table));
        let text = format!(
            "SELECT {} FROM {} WHERE {condition}{ending}",
            source.reading(self.plan, &reading),
            source.declared()
        );
        Query { statement: parameters.statement(text), reading, origin_cells: 0 }
    }

    pub fn matching(&self, table: TableId, parameters: Parameters, condition: &str) -> Query {
        self.select(table, parameters, condition, self.lock(table, None))
    }

    /// With no lock, since the condition may be true of other people's rows.
    pub fn candidates(&self, table: TableId, parameters: Parameters, condition: &str) -> Query {
        self.select(table, parameters, condition, "")
    }

    /// Any of its rows, with no lock.
    pub fn sample(&self, table: TableId, most: usize) -> Query {
        self.select(table, Parameters::new(&self.plan.catalog), "TRUE", &format!(" LIMIT {most}"))
    }

    /// Whether any row has nobody's id, and an identifier that is not masked.
    pub async fn has_guests(&mut self, entry: &Entry, id: ColumnId) -> Result<bool> {
        let (source, mut parameters) = (self.source(entry.table), Parameters::new(&self.plan.catalog));
        let is_unmasked = |(column, _): &(ColumnId, String)| {
            source.is_unmasked(*column, entry.masks.get(column).copied().unwrap_or(ColumnFate::Nullify))
        };
        let has_a_name = Vec::from_iter(entry.identifiers.iter().map(is_unmasked)).join(" OR ");
        let condition = format!("{} AND ({has_a_name})", parameters.may_name_nobody(source, id));
        self.any(self.select(entry.table, parameters, &condition, " LIMIT 1"), |_| true).await
    }

    pub fn by_key(&self, table: TableId, rows: &Rows, ids: &[RowId]) -> Query {
        let mut parameters = Parameters::new(&self.plan.catalog);
        let condition = parameters.has_key(self.source(table), &self.plan.places[&table], rows, ids);
        self.matching(table, parameters, &condition)
    }

    /// The rows at this end of the link, from these at the other.
    pub fn along(&self, link: LinkId, end: End, rows: &Rows, ids: &[RowId]) -> Query {
        let (plan, link) = (self.plan, &self.plan.links[link]);
        let (table, origin) = (link.end(end).0, Source::new(&plan.catalog, link.end(end.other()).0, "o"));
        let (source, reading, place) = (self.source(table), Reading::of(plan, table), &plan.places[&origin.table]);
        let joined = if end == End::Child { join(link, source, origin) } else { join(link, origin, source) };
        let mut parameters = Parameters::new(&plan.catalog);
        let text = format!(
            "SELECT {}, {} FROM {} JOIN {} ON {joined} WHERE {}{}",
            origin.texts(&place.key),
            source.reading(plan, &reading),
            origin.declared(),
            source.declared(),
            parameters.has_key(origin, place, rows, ids),
            self.lock(table, Some(origin.table)),
        );
        Query { statement: parameters.statement(text), reading, origin_cells: place.key.len() }
    }

    /// Whether the query gives a row of which this is true.
    pub async fn any(&mut self, query: Query, is_wanted: impl Fn(Sighting) -> bool + Sync) -> Result<bool> {
        let mut is_found = false;
        let visited = self.each(query, |_, row| {
            is_found |= is_wanted(row);
            Ok(())
        });
        visited.await.map(|()| is_found)
    }

    /// `visit` is given the key of the origin, which is empty unless the query goes along a link.
    pub async fn each(
        &mut self,
        query: Query,
        mut visit: impl FnMut(&[Option<String>], Sighting) -> Result<()> + Send,
    ) -> Result<()> {
        let mut rows = self.session.rows(query.statement).await?;
        while let Some(cells) = rows.try_next().await? {
            let (origin, cells) = cells.split_at(query.origin_cells);
            visit(origin, Sighting { reading: &query.reading, cells })?;
        }
        Ok(())
    }
}
