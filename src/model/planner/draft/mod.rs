//! A first spec for a database, from its catalogue alone, with the reason for each entry.

mod ownership;
mod yaml;

use std::collections::{BTreeMap, BTreeSet};

use self::ownership::Ownership;
pub use self::yaml::manifest;
use super::{
    catalog::{Catalog, ColumnId, ForeignKey, TableId},
    naming,
    spec::{ColumnFate, TableSpec, Through},
};
use crate::model::person::identifier::Identifier;

pub struct Drafted {
    pub why: String,
    pub table: TableSpec,
}

#[derive(Default)]
pub struct Draft {
    pub entries: Vec<Drafted>,
    /// What may be the person's too, and is left to a person to decide.
    pub suggestions: Vec<Drafted>,
    /// What no entry can cover.
    pub remarks: Vec<String>,
}

struct Drafter<'a> {
    catalog: &'a Catalog,
    ownership: Ownership<'a>,
    owned: BTreeSet<TableId>,
    subject_column: ColumnId,
    draft: Draft,
}

/// The subject column is the table's primary key, unless one is given.
pub fn draft(catalog: &Catalog, subject_table: &str, subject_column: Option<&str>) -> Result<Draft, String> {
    let subject = catalog.find_written(subject_table).ok_or_else(|| {
        let is_alike =
            |table: &TableId| catalog.tables[*table].name.to_lowercase().contains(&subject_table.to_lowercase());
        let alike = (0..catalog.tables.len()).filter(is_alike).min_by_key(|table| catalog.tables[*table].name.len());
        let hint = alike.map(|table| format!(": did you mean {}?", catalog.label(table)));
        format!("there is no table {subject_table}{}", hint.unwrap_or_default())
    })?;
    let table = &catalog.tables[subject];
    let subject_column = match (subject_column, table.key().as_deref()) {
        (Some(name), _) => table.column(name).ok_or_else(|| format!("{subject_table} has no column {name}"))?,
        (None, Some([column])) => *column,
        (None, _) => {
            return Err(format!(
                "{subject_table} has no single column that is known to tell its rows apart: give --subject-column"
            ));
        }
    };
    let ownership = Ownership::new(catalog, subject);
    let owned = ownership.tables.iter().copied().collect();
    let mut drafter = Drafter { catalog, ownership, owned, subject_column, draft: Draft::default() };
    drafter.ownership.tables.clone().into_iter().for_each(|table| drafter.own_rows(table));
    catalog.foreign_keys.iter().for_each(|key| drafter.reference(key));
    catalog.foreign_keys.iter().for_each(|key| drafter.suggest_parent(key));
    for table in (0..catalog.tables.len())
        .filter(|table| !catalog.tables[*table].is_heir() && catalog.tables[*table].unfit.is_none())
    {
        drafter.other_identifiers(table);
        drafter.suggest_by_names(table);
    }
    Ok(drafter.draft)
}

impl Drafter<'_> {
    fn bare(&self, table: TableId) -> TableSpec {
        let table = &self.catalog.tables[table];
        let schema = Some(table.schema.clone()).filter(|schema| *schema != self.catalog.default_schema);
        TableSpec { name: table.name.clone(), schema, ..TableSpec::default() }
    }

    fn name(&self, table: TableId, column: ColumnId) -> String {
        self.catalog.column(table, column).name.clone()
    }

    fn secrets(&self, table: TableId) -> Vec<String> {
        let columns = self.catalog.tables[table].columns.iter();
        columns.filter(|column| naming::is_secret(column)).map(|column| column.name.clone()).collect()
    }

    fn holds_subject_id(&self, key: &ForeignKey) -> bool {
        key.parent == self.ownership.subject && key.parent_columns == [self.subject_column]
    }

    fn telling_columns(&self, key: &ForeignKey) -> (String, String) {
        let part = self.ownership.telling_part(key);
        (self.name(key.child, key.child_columns[part]), self.name(key.parent, key.parent_columns[part]))
    }

    /// An entry for the rows that refer to the person's by this key.
    fn by_key(&self, key: &ForeignKey) -> TableSpec {
        let (column, equals) = self.telling_columns(key);
        if self.holds_subject_id(key) {
            return TableSpec { subject_column: Some(column), ..self.bare(key.child) };
        }
        let through = Through { table: self.catalog.label(key.parent), column: Some(column), equals: Some(equals) };
        TableSpec { through: Some(through), ..self.bare(key.child) }
    }

    fn own_rows(&mut self, table: TableId) {
        let mut entries = Vec::new();
        let is_subject = table == self.ownership.subject;
        if is_subject {
            let subject_column = Some(self.name(table, self.subject_column));
            let why = "One row is one person, so it tells Efface whose an address is.".into();
            entries.push(Drafted { why, table: TableSpec { subject_column, identifies: true, ..self.bare(table) } });
        }
        let mut keys = self.ownership.owning_keys(table).to_vec();
        keys.sort_by_key(|key| !self.holds_subject_id(key));
        for key in &keys {
            let column = self.ownership.column_name(key);
            let why = match key.parent == self.ownership.subject {
                true => format!("Deleted, since {column} says whose a row is."),
                false => format!(
                    "Deleted with the person's rows in {}, to which {column} refers.",
                    self.catalog.label(key.parent)
                ),
            };
            entries.push(Drafted { why, table: self.by_key(key) });
        }
        if entries.is_empty() {
            entries.push(Drafted { why: "Deleted where it has the person's address.".into(), table: self.bare(table) });
        }
        // A family shares a phone, so a number finds a row only where the row would say if it were someone else's.
        let has_owner = is_subject || keys.iter().any(|key| self.holds_subject_id(key));
        let identifiers =
            self.ownership.identifiers(table, true).filter(|(_, kind)| has_owner || *kind == Identifier::EMAIL);
        entries[0].table.identifier_columns =
            identifiers.map(|(id, kind)| (self.name(table, id), kind.into())).collect();
        entries[0].table.secret_columns = self.secrets(table);
        self.draft.entries.extend(entries);
    }

    /// A table that is listed anyway is unlinked without an entry, unless the column could be taken for its owner.
    fn reference(&mut self, key: &ForeignKey) {
        let is_owning = self.ownership.owning_keys(key.child).contains(&key);
        let needs_no_entry = self.owned.contains(&key.child) && key.parent != self.ownership.subject;
        if !self.owned.contains(&key.parent) || is_owning || needs_no_entry {
            return;
        }
        let nullable = self.catalog.columns_to_unlink(key.child, &key.child_columns);
        let columns: BTreeMap<_, _> =
            nullable.iter().map(|id| (self.name(key.child, *id), ColumnFate::Nullify)).collect();
        let refers = format!(
            "{} only refers to {}, from a row that may be someone else's",
            self.ownership.column_name(key),
            self.catalog.label(key.parent)
        );
        let why = match columns.is_empty() {
            true => format!("{refers}. It cannot be null, so an erasure that comes to such a row asks first."),
            false => format!("{refers}, so it is nullified."),
        };
        self.draft
            .entries
            .push(Drafted { why, table: TableSpec { reference: Some(true), columns, ..self.by_key(key) } });
    }

    fn suggest_parent(&mut self, key: &ForeignKey) {
        let (ownership, parent) = (&self.ownership, &self.catalog.tables[key.parent]);
        let takes_guests = |table: TableId| {
            ownership.owning_keys(table).iter().any(|key| key.parent == ownership.subject && ownership.is_optional(key))
        };
        let is_one_to_one =
            matches!(key.child_columns.as_slice(), [column] if self.catalog.tables[key.child].is_unique(*column));
        let looks_owned = match self.owned.contains(&key.parent) {
            false => naming::is_possession(&parent.name) || is_one_to_one && key.child == ownership.subject,
            // A guest's order is found by its address, and nothing but that order leads to its basket.
            true => {
                takes_guests(key.parent)
                    && takes_guests(key.child)
                    && ownership.is_optional(key)
                    && ownership.identifiers(key.child, true).next().is_some()
                    && !ownership.owning_keys(key.child).contains(&key)
            }
        };
        if !self.owned.contains(&key.child) || key.child == key.parent || !looks_owned {
            return;
        }
        let ((equals, column), child) = (self.telling_columns(key), self.catalog.label(key.child));
        let why = format!(
            "{child}.{equals} refers to a row that looks like the person's own. It would go unless another row refers to it."
        );
        let through = Some(Through { table: child, column: Some(column), equals: Some(equals) });
        self.draft.suggestions.push(Drafted {
            why,
            table: TableSpec { through, secret_columns: self.secrets(key.parent), ..self.bare(key.parent) },
        });
    }

    /// Such as the address to which a gift was sent. A row's own address gets here if much hangs from the row.
    fn other_identifiers(&mut self, table: TableId) {
        let is_suggested =
            self.draft.suggestions.iter().any(|suggested| suggested.table.label() == self.bare(table).label());
        let own = self.ownership.identifiers(table, true).filter(|_| !self.owned.contains(&table) && !is_suggested);
        let own: BTreeMap<String, String> = own.map(|(id, kind)| (self.name(table, id), kind.into())).collect();
        if !own.is_empty() {
            let why = "It has what looks like an identifier. If its rows are people's, delete them by that.".into();
            self.draft.suggestions.push(Drafted {
                why,
                table: TableSpec { identifier_columns: own, secret_columns: self.secrets(table), ..self.bare(table) },
            });
        }
        for (id, kind) in self.ownership.identifiers(table, false) {
            let column = self.catalog.column(table, id);
            let fate = if column.is_nullable { ColumnFate::Nullify } else { ColumnFate::Erased };
            let drafted = Drafted {
                why: format!(
                    "{} may name the person in someone else's row, so only that column is cleared.",
                    column.name
                ),
                table: TableSpec {
                    identifier_columns: [(column.name.clone(), kind.into())].into(),
                    reference: Some(true),
                    columns: [(column.name.clone(), fate)].into(),
                    ..self.bare(table)
                },
            };
            let is_sure = kind == Identifier::EMAIL && column.generated_by.is_none();
            if is_sure { &mut self.draft.entries } else { &mut self.draft.suggestions }.push(drafted);
        }
    }

    /// For columns that are named like a reference to a person, and have no foreign key.
    fn suggest_by_names(&mut self, table: TableId) {
        let (subject, definition) = (self.ownership.subject, &self.catalog.tables[table]);
        let subject_name = &self.catalog.tables[subject].name;
        for (id, column) in definition.columns.iter().enumerate() {
            let is_in_a_key = self.ownership.keys_of(table).iter().any(|key| key.child_columns.contains(&id));
            let has_another_owner = definition
                .columns
                .iter()
                .any(|other| other.name != column.name && naming::is_named_after(&other.name, subject_name));
            let is_its_own_key = definition.is_unique(id)
                && (table == subject || has_another_owner || naming::is_named_after(&column.name, &definition.name));
            if is_in_a_key || is_its_own_key || !column.can_hold_names() || !naming::is_a_reference(&column.name) {
                continue;
            }
            if naming::is_polymorphic(&column.name, definition) {
                let label = self.catalog.column_label(table, id);
                self.draft
                    .remarks
                    .push(format!("{label} can refer to any table, so no entry can tell which rows are a person's."));
                continue;
            }
            let by_column = TableSpec { subject_column: Some(column.name.clone()), ..self.bare(table) };
            let has_no_key = format!("{} has no foreign key, and is named like", column.name);
            let is_whole = |other: &&TableId| {
                **other != table && naming::is_named_after(&column.name, &self.catalog.tables[**other].name)
            };
            let whole =
                self.owned.iter().find(is_whole).and_then(|whole| {
                    Some((*whole, self.catalog.tables[*whole].key().filter(|key| key.len() == 1)?[0]))
                });
            let (why, entry) = if table != subject && naming::is_owner(&column.name, subject_name) {
                (
                    format!("{has_no_key} the person's id. If it is, its rows are theirs."),
                    TableSpec { secret_columns: self.secrets(table), ..by_column },
                )
            } else if naming::is_actor(&column.name) && column.is_nullable {
                let columns = [(column.name.clone(), ColumnFate::Nullify)].into();
                (
                    format!("{has_no_key} someone who acted on a row. If it holds subject ids, nullify it."),
                    TableSpec { reference: Some(true), columns, ..by_column },
                )
            } else if let Some((whole, key)) = whole.filter(|_| table != subject) {
                let through = Through {
                    table: self.catalog.label(whole),
                    column: Some(column.name.clone()),
                    equals: Some(self.name(whole, key)),
                };
                (
                    format!("{has_no_key} a row of {}. If it is one, its rows go with that.", through.table),
                    TableSpec { through: Some(through), ..self.bare(table) },
                )
            } else {
                continue;
            };
            self.draft.suggestions.push(Drafted { why, table: entry });
        }
    }
}
