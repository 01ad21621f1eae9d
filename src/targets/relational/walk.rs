//! Going through a whole table in windows of its key, so that no statement or transaction lasts long.

use super::{
    reader::Reader,
    sql::{Parameters, Source},
};
use crate::model::{
    error::Result,
    planner::{
        catalog::{ColumnId, Dialect, Kind, TableId},
        plan::Plan,
    },
};

/// So many rows are in a window.
pub const WINDOW: usize = 20_000;

/// The values of a row in the columns that are walked by. They can be a name.
pub type Place = Vec<String>;

/// None without a unique key that compares as it sorts, which one of MySQL's enums does not.
pub fn key_to_walk_by(plan: &Plan, table: TableId) -> Option<Vec<ColumnId>> {
    let place = &plan.places[&table];
    let is_odd = |id: &ColumnId| plan.catalog.dialect == Dialect::Mysql && plan.column(table, *id).kind == Kind::Other;
    (place.has_unique_key && !place.key.iter().any(is_odd)).then(|| place.key.clone())
}

/// The rows after one place, up to and including another.
#[derive(Clone, Copy)]
pub struct Stretch<'a> {
    pub columns: &'a [ColumnId],
    pub after: Option<&'a Place>,
    pub until: Option<&'a Place>,
}

impl Stretch<'_> {
    pub fn condition(self, parameters: &mut Parameters, source: Source) -> String {
        let ends = [(self.after, ">", ">"), (self.until, "<", "<=")];
        let mut conditions = vec!["TRUE".to_owned()];
        for (place, beyond, in_the_last) in ends {
            conditions
                .extend(place.map(|place| compared(parameters, source, self.columns, place, beyond, in_the_last)));
        }
        conditions.join(" AND ")
    }
}

/// MySQL uses no index for a comparison of rows, and PostgreSQL uses one best for that.
fn compared(
    parameters: &mut Parameters,
    source: Source,
    columns: &[ColumnId],
    place: &[String],
    beyond: &str,
    in_the_last: &str,
) -> String {
    let mut value =
        |position: usize| parameters.value(source.catalog.column(source.table, columns[position]), &place[position]);
    let names = Vec::from_iter(columns.iter().map(|id| source.name(*id)));
    if source.catalog.dialect == Dialect::Postgres {
        return format!(
            "({}) {in_the_last} ({})",
            names.join(", "),
            Vec::from_iter((0..names.len()).map(value)).join(", ")
        );
    }
    let mut alternatives = Vec::new();
    for last in 0..names.len() {
        let mut terms = Vec::from_iter((0..last).map(|position| format!("{} = {}", names[position], value(position))));
        let operator = if last + 1 == names.len() { in_the_last } else { beyond };
        terms.push(format!("{} {operator} {}", names[last], value(last)));
        alternatives.push(terms.join(" AND "));
    }
    format!("({})", alternatives.join(" OR "))
}

impl Reader<'_> {
    /// The last place of the window that starts after this one. None if the table ends sooner.
    pub async fn end_of_window(
        &mut self,
        table: TableId,
        columns: &[ColumnId],
        after: Option<&Place>,
    ) -> Result<Option<Place>> {
        let (source, mut parameters) = (self.source(table), Parameters::new(&self.plan.catalog));
        let condition = Stretch { columns, after, until: None }.condition(&mut parameters, source);
        let (order, first) =
            (Vec::from_iter(columns.iter().map(|id| source.name(*id))).join(", "), source.name(columns[0]));
        let text = format!(
            "SELECT {} FROM {} WHERE {condition} AND {first} IS NOT NULL ORDER BY {order} LIMIT 1 OFFSET {}",
            source.texts(columns),
            source.declared(),
            WINDOW - 1
        );
        Ok(self.session.all(parameters.statement(text)).await?.pop().map(|cells| cells.into_iter().flatten().collect()))
    }

    pub async fn count_in(&mut self, table: TableId, stretch: Stretch<'_>) -> Result<u64> {
        let (source, mut parameters) = (self.source(table), Parameters::new(&self.plan.catalog));
        let text = format!(
            "SELECT concat(count(*)) FROM {} WHERE {}",
            source.declared(),
            stretch.condition(&mut parameters, source)
        );
        let cells = self.session.all(parameters.statement(text)).await?.concat();
        Ok(cells.into_iter().flatten().find_map(|count| count.parse().ok()).unwrap_or(0))
    }
}
