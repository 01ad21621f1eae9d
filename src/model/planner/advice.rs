//! What does not stop an erasure, and should be looked at: tables that a target misses, and searches with no index.

use std::collections::BTreeSet;

use super::{
    catalog::{ColumnId, Dialect, Kind, TableId},
    matching::Search,
    naming,
    plan::{End, Plan},
    spec::ColumnFate,
};

impl Plan {
    /// The tables that no target lists and this one does not ignore, and that reach a person's rows by foreign keys or
    /// have a column that looks like an identifier.
    pub fn uncovered(&self) -> Vec<String> {
        let catalog = &self.catalog;
        let is_left_out = |table: &TableId| self.is_left_out(*table);
        let by_parent = catalog.keys_by_parent();
        let mut uncovered = BTreeSet::new();
        let mut waiting: Vec<TableId> = self.listed().filter(|table| self.places[table].owning != 0).collect();
        while let Some(table) = waiting.pop() {
            let children = by_parent[table].iter().map(|key| key.child).filter(is_left_out);
            waiting.extend(children.filter(|child| uncovered.insert(*child)));
        }
        let has_identifier = |table: &TableId| {
            let table = &catalog.tables[*table];
            !table.is_heir() && table.columns.iter().any(|column| naming::identifier_in(&table.name, column).is_some())
        };
        uncovered.extend((0..catalog.tables.len()).filter(is_left_out).filter(has_identifier));
        let names: BTreeSet<String> = uncovered.into_iter().map(|table| catalog.tables[table].full_name()).collect();
        names.into_iter().collect()
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.catalog.may_be_partial {
            warnings.push(
                "The database user has no privilege on the whole database, so tables, columns and foreign keys may be hidden from it."
                    .into(),
            );
        }
        warnings.extend(self.ids_that_may_repeat());
        for entry in self.entries.iter().filter(|entry| entry.owns && !entry.deletes()) {
            let table = &self.catalog.tables[entry.table];
            for (id, column) in table.columns.iter().enumerate() {
                let label = || self.catalog.column_label(entry.table, id);
                let is_declared = entry.identifiers.iter().any(|(declared, _)| *declared == id);
                match entry.masks.get(&id) {
                    None if is_declared || naming::identifier_in(&table.name, column).is_some() => {
                        warnings.push(format!("{} is not masked, so it stays in the rows that are kept.", label()));
                    }
                    Some(ColumnFate::Hash) if table.is_unique(id) => {
                        warnings.push(format!(
                            "{} is UNIQUE, so one value can be hashed only once. Prefer Erased.",
                            label()
                        ));
                    }
                    _ => {}
                }
            }
        }
        warnings.extend(self.missing_indexes());
        warnings
    }

    pub fn ids_that_may_repeat(&self) -> Vec<String> {
        let ids = self
            .entries
            .iter()
            .filter(|entry| entry.spec.identifies)
            .filter_map(|entry| Some((entry.table, entry.subject?)));
        let repeating = ids.filter(|(table, id)| !self.catalog.tables[*table].is_unique(*id));
        let label = |(table, id)| self.catalog.column_label(table, id);
        repeating
            .map(|column| {
                format!("{} is not unique. Check that no two people have the same value in it.", label(column))
            })
            .collect()
    }

    fn missing_indexes(&self) -> BTreeSet<String> {
        let mut advice = BTreeSet::new();
        for entry in self.entries.iter().filter(|entry| entry.searches()) {
            advice.extend(entry.subject.and_then(|column| self.plain_index(entry.table, &[column])));
            advice.extend(
                entry.identifiers.iter().filter_map(|(column, kind)| self.index_for(entry.table, *column, kind)),
            );
            let time = entry.time.filter(|_| entry.spec.expire && entry.deletes());
            advice.extend(time.and_then(|column| self.index_to_spare(entry.table, &[column], "look for expired rows")));
            if let Some((link, end)) = entry.through {
                let searched = [end, End::Child].map(|end| self.links[link].end(end));
                advice.extend(searched.into_iter().filter_map(|(table, columns)| self.plain_index(table, columns)));
            }
        }
        // The server itself looks for the children of each row that is deleted.
        let losing = self.with_cascades(self.listed().filter(|table| self.places[table].deleting != 0));
        let keys = self.catalog.foreign_keys.iter().filter(|key| losing.contains(&key.parent));
        advice.extend(keys.filter_map(|key| self.plain_index(key.child, &key.child_columns)));
        advice
    }

    fn plain_index(&self, table: TableId, columns: &[ColumnId]) -> Option<String> {
        self.index_to_spare(table, columns, "erasure")
    }

    /// `scanner` is what would scan the table without it.
    fn index_to_spare(&self, table: TableId, columns: &[ColumnId], scanner: &str) -> Option<String> {
        let indexes = &self.catalog.tables[table].indexes;
        let mut first_columns = indexes.iter().filter_map(|index| *index.columns.first()?);
        if first_columns.any(|first| columns.contains(&first)) {
            return None;
        }
        let key = columns.iter().map(|id| {
            let column = self.column(table, *id);
            let is_long = column.kind == Kind::Text && column.length.is_none_or(|length| length > 768);
            let prefix = if is_long && self.catalog.dialect == Dialect::Mysql { "(191)" } else { "" };
            self.catalog.dialect.quoted(&column.name) + prefix
        });
        Some(self.create_index(table, columns[0], &key.collect::<Vec<_>>().join(", "), scanner))
    }

    fn index_for(&self, table: TableId, id: ColumnId, kind: &str) -> Option<String> {
        let (column, dialect) = (self.column(table, id), self.catalog.dialect);
        let name = dialect.quoted(&column.name);
        let (function, key) = match Search::of(kind) {
            Search::Address if !column.ignores_case => ("lower", format!("lower({name})")),
            Search::Value | Search::Address => return self.plain_index(table, &[id]),
            Search::Digits => ("regexp_replace", format!("regexp_replace({name}::text, '[^0-9]', '', 'g')")),
        };
        if dialect == Dialect::Mysql {
            let label = self.catalog.column_label(table, id);
            let why = if Search::of(kind) == Search::Digits {
                "by its digits"
            } else {
                "in lower case, which its collation does not do"
            };
            return Some(format!("{label} is compared {why}, so each erasure scans the table."));
        }
        // Only the function's name and the column's may differ from how the server writes the expression back.
        let serves = |expression: &str| {
            let rest = expression.replacen(function, "", 1).replacen(&column.name, "", 1).replace("::text", "");
            let rest = rest.replace(['(', ')', '"', ' '], "");
            expression.starts_with(function) && ["", ",'[^0-9]','','g'"].contains(&rest.as_str())
        };
        let is_served = self.catalog.tables[table].indexes.iter().any(|index| serves(&index.expression));
        (!is_served).then(|| self.create_index(table, id, &key, "erasure"))
    }

    fn create_index(&self, table: TableId, column: ColumnId, key: &str, scanner: &str) -> String {
        let (catalog, column) = (&self.catalog, &self.column(table, column).name);
        let name = match catalog.dialect {
            Dialect::Postgres => String::new(),
            Dialect::Mysql => {
                catalog.dialect.quoted(&format!("by_{}", column.chars().take(60).collect::<String>())) + " "
            }
        };
        let statement = format!("CREATE INDEX {name}ON {} ({key});", catalog.quoted(table));
        format!("{} has no index on {column}, so each {scanner} scans it. To add one: {statement}", self.label(table))
    }
}
