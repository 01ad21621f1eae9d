//! A person's rows as JSON values of their own types.

use std::sync::Arc;

use futures::TryStreamExt;
use serde_json::value::RawValue;

use super::{
    reader::Reader,
    sql::{Parameters, Source, Statement, chunks},
};
use crate::{
    model::{
        error::{Error, Result, to_json},
        planner::{
            catalog::{Column, ColumnId, Dialect, Kind},
            rows::Rows,
        },
        words::targets::not_found_again,
    },
    targets::{Item, Items, TableRow},
};

fn is_binary(column: &Column) -> bool {
    [Kind::Binary, Kind::BinaryUuid].contains(&column.kind)
}

/// What to select for a column. MySQL cuts the result of a function short at `max_allowed_packet`, or makes it null,
/// with only a warning. So whatever can be large is selected as it is stored.
fn exported(source: Source, id: ColumnId) -> String {
    let name = source.name(id);
    match (source.catalog.dialect, source.catalog.column(source.table, id).kind) {
        (Dialect::Postgres, _) => format!("to_json({name})::text"),
        (Dialect::Mysql, Kind::Text | Kind::Json | Kind::Binary | Kind::BinaryUuid) => name,
        (Dialect::Mysql, Kind::Compound) => format!("ST_AsText({name})"),
        (Dialect::Mysql, _) => source.text(id),
    }
}

/// PostgreSQL writes JSON itself. MySQL's text is brought into the same forms.
fn json_of(dialect: Dialect, column: &Column, cell: Option<String>) -> String {
    let Some(text) = cell else { return "null".into() };
    match column.kind {
        _ if dialect == Dialect::Postgres => text,
        // It was read as a double, which has more digits than were stored.
        Kind::Float if column.declared_type.starts_with("float") => text.parse::<f32>().map_or(text, |n| to_json(&n)),
        Kind::Integer | Kind::Decimal | Kind::Float | Kind::Json
            if serde_json::from_str::<&RawValue>(&text).is_ok() =>
        {
            text
        }
        Kind::Timestamp => to_json(&text.replacen(' ', "T", 1)),
        _ if is_binary(column) => to_json(&format!("\\x{text}")),
        _ => to_json(&text),
    }
}

/// Sends the rows that are certainly the person's, a table at a time and always in the same order.
pub async fn send(reader: &mut Reader<'_>, rows: &Rows, out: &Items) -> Result<()> {
    let (plan, dialect) = (reader.plan, reader.plan.catalog.dialect);
    let own = rows.ids().filter(|id| rows.is_owned(plan, *id) && !rows[*id].is_in_doubt);
    for (table, mut ids) in rows.by_table(own) {
        ids.sort_unstable_by_key(|id| (rows.packed_key(*id).len(), rows.packed_key(*id)));
        let (source, place, columns) = (reader.source(table), &plan.places[&table], plan.exported_columns(table));
        let selected = columns.iter().map(|id| exported(source, *id));
        let selected = Vec::from_iter(selected.chain(["NULL".into()])).join(", ");
        let order = Vec::from_iter(place.key.iter().map(|id| source.name(*id))).join(", ");
        let binary_cells =
            Vec::from_iter((0..columns.len()).filter(|cell| is_binary(plan.column(table, columns[*cell]))));
        let label: Arc<str> = plan.label(table).into();
        let names: Arc<[String]> = columns.iter().map(|id| plan.column(table, *id).name.clone()).collect();
        for chunk in chunks(place, &ids) {
            let mut parameters = Parameters::new(&plan.catalog);
            let condition = parameters.has_key(source, place, rows, chunk);
            let text = format!("SELECT {selected} FROM {} WHERE {condition} ORDER BY {order}", source.declared());
            let statement = Statement { binary_cells: binary_cells.clone(), ..parameters.statement(text) };
            let (mut read, mut sent) = (reader.session.rows(statement).await?, 0);
            while let Some(cells) = read.try_next().await? {
                sent += 1;
                let values =
                    columns.iter().zip(cells).map(|(id, cell)| json_of(dialect, plan.column(table, *id), cell));
                out.put(Item::Row(TableRow { table: label.clone(), columns: names.clone(), values: values.collect() }))
                    .await?;
            }
            if sent < chunk.len() {
                return Err(Error::unavailable(not_found_again(&label)));
            }
        }
    }
    Ok(())
}
