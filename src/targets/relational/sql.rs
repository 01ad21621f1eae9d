//! Writing SQL in either dialect. Names are quoted, and a value is only ever a parameter.

use crate::model::{
    person::{identifier::Identifier, names::ERASED, phone::Region},
    planner::{
        catalog::{Catalog, Column, ColumnId, Dialect, Kind, TableId},
        matching::{Candidates, HASHED, Search},
        plan::{Entry, Link, Place, Plan},
        rows::{RowId, Rows},
        sightings::Reading,
        spec::ColumnFate,
    },
};

/// About so many values go into one statement.
const VALUES: usize = 900;
/// What applications write for a guest, besides `NULL` and blanks. As text, either can also be a real person's.
const GUESTS_IDS: [&str; 2] = ["0", "00000000-0000-0000-0000-000000000000"];

#[derive(Debug, Default)]
pub struct Statement {
    pub text: String,
    pub values: Vec<String>,
    /// The positions of the cells that MySQL sends as bytes. The session gives them in hex.
    pub binary_cells: Vec<usize>,
}

impl From<&str> for Statement {
    fn from(text: &str) -> Self {
        Self { text: text.into(), ..Self::default() }
    }
}

/// As many rows at a time as one statement can name.
pub fn chunks<'a>(place: &Place, ids: &'a [RowId]) -> std::slice::Chunks<'a, RowId> {
    let values_of_a_row = place.key.len().max(1) * if place.has_unique_key { 1 } else { 2 };
    ids.chunks((VALUES / values_of_a_row).max(1))
}

/// A table in a statement, under an alias or none.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub catalog: &'a Catalog,
    pub table: TableId,
    pub alias: &'a str,
}

impl<'a> Source<'a> {
    pub fn new(catalog: &'a Catalog, table: TableId, alias: &'a str) -> Self {
        Self { catalog, table, alias }
    }

    fn is_mysql(self) -> bool {
        self.catalog.dialect == Dialect::Mysql
    }

    fn column(self, id: ColumnId) -> &'a Column {
        self.catalog.column(self.table, id)
    }

    /// As it stands after `FROM`.
    pub fn declared(self) -> String {
        format!("{} {}", self.catalog.rows_of(self.table), self.alias)
    }

    pub fn name(self, id: ColumnId) -> String {
        let quoted = self.catalog.dialect.quoted(&self.column(id).name);
        if self.alias.is_empty() { quoted } else { format!("{}.{quoted}", self.alias) }
    }

    /// The column as text that `Parameters::value` takes back.
    pub fn text(self, id: ColumnId) -> String {
        let name = self.name(id);
        match self.column(id).kind {
            _ if !self.is_mysql() => format!("{name}::text"),
            Kind::Binary | Kind::BinaryUuid => format!("CAST(HEX({name}) AS CHAR)"),
            Kind::Integer | Kind::Decimal => format!("CAST({name} + 0 AS CHAR)"),
            // A FLOAT would be written with six digits.
            Kind::Float => format!("CAST({name} + 0e0 AS CHAR)"),
            Kind::Compound => format!("CAST(ST_AsText({name}) AS CHAR)"),
            _ => format!("CAST({name} AS CHAR)"),
        }
    }

    /// Text that is equal to nothing but the same characters, whatever its collation.
    fn exact(self, text: &str) -> String {
        if self.is_mysql() { format!("CAST({text} AS BINARY)") } else { format!("{text} COLLATE \"C\"") }
    }

    /// True of a row whose column has not met its fate. A trigger may change the case of a mask.
    pub fn is_unmasked(self, id: ColumnId, fate: ColumnFate) -> String {
        let text = if self.is_mysql() { self.text(id) } else { self.exact(&self.text(id)) };
        match fate {
            ColumnFate::Nullify => format!("{} IS NOT NULL", self.name(id)),
            ColumnFate::Erased if self.must_differ(id) => format!("upper({text}) NOT LIKE '{ERASED}%'"),
            ColumnFate::Erased => format!("upper({text}) <> '{ERASED}'"),
            ColumnFate::Hash => {
                format!("{text} {} '^{HASHED}[0-9a-f]{{32}}$'", if self.is_mysql() { "NOT REGEXP" } else { "!~" })
            }
        }
    }

    fn must_differ(self, id: ColumnId) -> bool {
        self.catalog.tables[self.table].is_in_unique_index(id)
    }

    /// What `Erased` writes.
    pub fn erased(self, id: ColumnId) -> String {
        if !self.must_differ(id) {
            return format!("'{ERASED}'");
        }
        let digits = self.column(id).length.map_or(32, |room| room.saturating_sub(ERASED.len()).min(32));
        let random = match self.catalog.dialect {
            Dialect::Postgres => "encode(sha256(convert_to(random()::text || clock_timestamp()::text, 'UTF8')), 'hex')",
            Dialect::Mysql => "SHA2(CONCAT(UUID(), RAND()), 256)",
        };
        format!("concat('{ERASED}', left({random}, {digits}))")
    }

    pub fn texts(self, columns: &[ColumnId]) -> String {
        Vec::from_iter(columns.iter().map(|id| self.text(*id))).join(", ")
    }

    /// What to select for a `Sighting`.
    pub fn reading(self, plan: &Plan, reading: &Reading) -> String {
        let mut list = self.texts(&reading.columns);
        for entry in &reading.masking {
            let masks = plan.entries[*entry].masks.iter().map(|(id, fate)| self.is_unmasked(*id, *fate));
            list += &format!(", CASE WHEN {} THEN 'y' END", Vec::from_iter(masks).join(" OR "));
        }
        list
    }
}

/// The condition under which a child row refers to a parent row. A foreign key compares as the server does. Any other
/// link compares no more loosely than by letter case, and an empty value or 0 links nothing.
pub fn join(link: &Link, child: Source, parent: Source) -> String {
    let mut conditions = Vec::new();
    for (own, other) in link.child_columns.iter().copied().zip(link.parent_columns.iter().copied()) {
        let (one, two) = (child.column(own), parent.column(other));
        let are_alike = one.kind == two.kind && (one.compares_as == two.compares_as || one.kind == Kind::Integer);
        let is_plain_text = !child.is_mysql() && one.kind == Kind::Text && two.kind == Kind::Text;
        if link.on_delete.is_some() || are_alike || is_plain_text && one.ignores_case == two.ignores_case {
            conditions.push(format!("{} = {}", child.name(own), parent.name(other)));
        }
        if link.on_delete.is_none() {
            let is_loose = |column: &Column| column.ignores_case || column.kind == Kind::Uuid;
            let fold = if is_loose(one) || is_loose(two) { "lower" } else { "" };
            let folded = |source: Source, id| source.exact(&format!("{fold}({})", source.text(id)));
            conditions.push(format!("{} = {}", folded(child, own), folded(parent, other)));
            conditions.push(format!("trim({}) NOT IN ('', '0')", parent.text(other)));
        }
    }
    conditions.join(" AND ")
}

/// Collects a statement's values. MySQL's have no numbers, so they are added in the order in which they stand.
pub struct Parameters {
    dialect: Dialect,
    values: Vec<String>,
}

impl Parameters {
    pub fn new(catalog: &Catalog) -> Self {
        Self { dialect: catalog.dialect, values: vec![] }
    }

    pub fn statement(self, text: String) -> Statement {
        Statement { text, values: self.values, binary_cells: vec![] }
    }

    pub fn text(&mut self, value: &str) -> String {
        self.values.push(value.into());
        match self.dialect {
            Dialect::Postgres => format!("${}", self.values.len()),
            Dialect::Mysql => "?".into(),
        }
    }

    /// A value of the column's own type, so that an index can serve. MySQL 8 gives a bare parameter the type that it
    /// guesses from the statement, which may not hold the value, whereas inside `CONCAT` it stays text.
    pub fn value(&mut self, column: &Column, value: &str) -> String {
        let (text, kind) = (self.text(value), &column.compares_as);
        match (self.dialect, column.kind) {
            (Dialect::Postgres, _) => format!("{text}::{kind}"),
            (_, Kind::Binary | Kind::BinaryUuid) => format!("UNHEX({text})"),
            (_, Kind::Integer) if kind == "unsigned" => format!("CAST(CONCAT({text}) AS UNSIGNED)"),
            (_, Kind::Integer) => format!("CAST({text} AS SIGNED)"),
            (_, Kind::Decimal) => format!("CAST({text} AS DECIMAL(65, 30))"),
            (_, Kind::Float) => format!("(CONCAT({text}) + 0e0)"),
            (_, Kind::Text) if !kind.starts_with("utf8mb4") => {
                let characters = kind.split('_').next().unwrap_or_default();
                format!("CONVERT(CONCAT({text}) USING {characters}) COLLATE {kind}")
            }
            _ => text,
        }
    }

    pub fn is_exactly(&mut self, source: Source, id: ColumnId, value: &str) -> String {
        format!("{} = {}", source.exact(&source.text(id)), source.exact(&self.text(value)))
    }

    /// True of a row whose id may stand for nobody, such as a guest's order.
    pub fn may_name_nobody(&mut self, source: Source, id: ColumnId) -> String {
        let (column, name) = (source.column(id), source.name(id));
        let mut alternatives = vec![format!("{name} IS NULL")];
        let values = Vec::from_iter(GUESTS_IDS.iter().flat_map(|id| column.values_for(id)));
        if !values.is_empty() {
            alternatives.push(self.has_name(source, id, values.iter()));
        }
        match column.kind {
            // Blanks sort before digits, so an index can serve.
            Kind::Text => alternatives.push(format!("{name} < {} AND trim({name}) = ''", self.value(column, "0"))),
            Kind::BinaryUuid => alternatives.push(format!("{name} = ''")),
            _ => {}
        }
        format!("({})", alternatives.join(" OR "))
    }

    /// For values that came from outside, and that a type such as an enum might refuse.
    pub fn has_name<'a>(&mut self, source: Source, id: ColumnId, names: impl Iterator<Item = &'a String>) -> String {
        let column = source.column(id);
        if column.kind == Kind::Other {
            return format!(
                "{} IN ({})",
                source.text(id),
                Vec::from_iter(names.map(|name| self.text(name))).join(", ")
            );
        }
        format!("{} IN ({})", source.name(id), Vec::from_iter(names.map(|name| self.value(column, name))).join(", "))
    }

    /// Alternatives, of which a row that has one of the identifiers meets at least one.
    pub fn may_have_any(
        &mut self,
        source: Source,
        entry: &Entry,
        identifiers: &[Identifier],
        region: Option<Region>,
    ) -> Vec<String> {
        let mut alternatives = Vec::new();
        for (id, kind) in &entry.identifiers {
            for identifier in identifiers.iter().filter(|identifier| identifier.kind == *kind) {
                alternatives.extend(self.may_have(
                    source,
                    *id,
                    kind,
                    &source.column(*id).candidates_for(identifier, region),
                ));
            }
        }
        alternatives
    }

    fn may_have(&mut self, source: Source, id: ColumnId, kind: &str, candidates: &Candidates) -> Vec<String> {
        let (column, name, values) = (source.column(id), source.name(id), candidates.values.iter());
        let mut alternatives = Vec::new();
        if !candidates.values.is_empty() {
            alternatives.push(match Search::of(kind) {
                Search::Address if !column.ignores_case => {
                    format!(
                        "lower({name}) IN ({})",
                        Vec::from_iter(values.map(|text| self.value(column, text))).join(", ")
                    )
                }
                Search::Value | Search::Address => self.has_name(source, id, values),
                Search::Digits => {
                    let every = if source.is_mysql() { "" } else { ", 'g'" };
                    let list = Vec::from_iter(values.map(|text| self.text(text))).join(", ");
                    format!("regexp_replace({}, '[^0-9]', ''{every}) IN ({list})", source.text(id))
                }
            });
        }
        for pattern in &candidates.patterns {
            let lower = format!("lower({})", source.text(id));
            let lower = if source.is_mysql() { lower } else { source.exact(&lower) };
            alternatives.push(format!("{lower} LIKE {}", self.text(pattern)));
        }
        alternatives
    }

    /// True of these rows, and of no other.
    pub fn has_key(&mut self, source: Source, place: &Place, rows: &Rows, ids: &[RowId]) -> String {
        if let ([id], true) = (place.key.as_slice(), place.has_unique_key) {
            let values = ids.iter().flat_map(|row| rows.key(*row)).flatten();
            let list = Vec::from_iter(values.map(|value| self.value(source.column(*id), value))).join(", ");
            return format!("{} IN ({list})", source.name(*id));
        }
        let mut alternatives = Vec::new();
        for row in ids {
            let mut conditions = Vec::new();
            for (id, value) in place.key.iter().copied().zip(rows.key(*row)) {
                let Some(value) = value else {
                    conditions.push(format!("{} IS NULL", source.name(id)));
                    continue;
                };
                conditions.push(format!("{} = {}", source.name(id), self.value(source.column(id), value)));
                if !place.has_unique_key && [Kind::Text, Kind::Decimal].contains(&source.column(id).kind) {
                    conditions.push(self.is_exactly(source, id, value));
                }
            }
            alternatives.push(conditions.join(" AND "));
        }
        format!("({})", alternatives.join(" OR "))
    }
}
