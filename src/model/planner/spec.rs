//! A relational target as it is declared. The comments on fields are what `kubectl explain` shows.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{naming, times::zone_named};
use crate::model::{
    error::{Error, Fault, Result, to_json},
    is_default,
    person::{identifier::Identifier, names::check_label},
    target::SecretRef,
};

const MOST_ENTRIES: usize = 2000;
/// A row notes the entries that found it in the bits of one number.
pub const MOST_ENTRIES_OF_A_TABLE: usize = 32;
/// What is remembered of their runs is stored as one item too.
const MOST_EXPIRING: usize = 200;
/// A target is stored as one item.
const MOST_BYTES: usize = 300 << 10;

/// Tables in a relational database, erased in one transaction.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Database {
    /// The Secret whose key `url` holds the database's URL, and whose key `ca.crt` may hold its certificate authority.
    /// The installation must allow its host.
    pub secret_ref: SecretRef,
    /// The tables that hold the subject's rows, in any order. A table may be listed more than once.
    #[schemars(length(min = 1, max = 2000))]
    pub tables: Vec<TableSpec>,
    /// Tables that are left out on purpose, as `name` or `schema.name`. Status does not call them uncovered.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ignore_tables: Vec<String>,
    /// True if its subjectColumns hold the database's own numbers, and not the subject id. It is then entered by
    /// identifier, through an identifying table. Without this field, a sample of its ids is compared with other databases'.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own_ids: Option<bool>,
}

/// One way to find the subject's rows in a table, and what becomes of them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TableSpec {
    /// The table's name, exactly as it is in the catalogue.
    pub name: String,
    /// Its schema. The default is `public`, or in MySQL the URL's database.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schema: Option<String>,
    /// The column that holds the subject id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject_column: Option<String>,
    /// Columns that hold an identifier, each with its type, such as `email` or `phone`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub identifier_columns: BTreeMap<String, String>,
    /// Finds the rows that are linked to the subject's rows in another listed table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub through: Option<Through>,
    /// One row is one person, so the table maps identifiers to the subject id and back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub identifies: bool,
    /// The rows are someone else's, and only refer to the subject. They are masked as `columns` says, and are neither
    /// exported nor followed. This is the default for an entry that only nullifies the column by which it is found, if
    /// the table is listed again or the column is named like `approved_by`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reference: Option<bool>,
    /// Columns that are left out of exports, such as a password's hash.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub secret_columns: Vec<String>,
    /// The holds on this purpose bind the rows, and with `timeColumn` so does its policy's minimumRetention.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purpose: Option<String>,
    /// The timestamp, date or epoch number from which the minimum retention and the expiry count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_column: Option<String>,
    /// The zone of a timeColumn that has none of its own, such as Europe/Berlin. The default is UTC.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// Rows older than the expireAfter of their purpose's policy are deleted or masked, with the rows that hang from
    /// them. It starts once the target has the annotation efface.dev/confirm-expiry.
    #[serde(default, skip_serializing_if = "is_default")]
    pub expire: bool,
    /// Keep the rows and overwrite these columns, each with `Erased` (the text *ERASED*), `Nullify` or `Hash`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub columns: BTreeMap<String, ColumnFate>,
}

/// The link to another listed table. Without `column` and `equals`, it is the one foreign key between the two.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Through {
    /// The other table, as `name` or `schema.name`.
    pub table: String,
    /// A column of this table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<String>,
    /// The column of the other table that it equals.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub equals: Option<String>,
}

/// What a column is set to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum ColumnFate {
    Erased,
    // `Null` would be read by YAML as no value.
    Nullify,
    Hash,
}

impl TableSpec {
    /// The table's name in counts, exports and messages.
    pub fn label(&self) -> String {
        self.schema.as_ref().map_or(self.name.clone(), |schema| format!("{schema}.{}", self.name))
    }

    pub fn is_same_table(&self, other: &Self) -> bool {
        self.name == other.name && self.schema == other.schema
    }

    pub fn searches_by_name(&self) -> bool {
        self.subject_column.is_some() || !self.identifier_columns.is_empty()
    }

    pub(super) fn with_only_its_names(&self) -> Self {
        Self {
            name: self.name.clone(),
            schema: self.schema.clone(),
            subject_column: self.subject_column.clone(),
            identifier_columns: self.identifier_columns.clone(),
            identifies: self.identifies,
            ..Self::default()
        }
    }

    /// The field at fault, and why.
    fn fault(&self) -> Option<(&'static str, String)> {
        let is_bad_type = |sample: Identifier| !sample.is_proper() || sample.check_kind().is_err();
        let bad_purpose = self.purpose.as_ref().and_then(|purpose| check_label("a purpose", purpose).err());
        let (field, why) = if self.name.is_empty() {
            ("name", "it is empty".into())
        } else if !self.searches_by_name() && self.through.is_none() {
            ("name", "say how its rows are found, with subjectColumn, identifierColumns or through".into())
        } else if self.identifier_columns.values().any(|kind| is_bad_type(Identifier::new(kind, ""))) {
            ("identifierColumns", "give each column a type in lower case, such as `guest_email: email`".into())
        } else if self.identifies && (self.subject_column.is_none() || self.reference == Some(true)) {
            ("identifies", "it needs a subjectColumn, and rows that are the subject's own".into())
        } else if self.through.as_ref().is_some_and(|through| through.column.is_some() != through.equals.is_some()) {
            ("through", "give both column and equals, or neither".into())
        } else if self.time_column.is_some() && self.purpose.is_none() {
            ("timeColumn", "it needs a purpose, whose minimumRetention counts from it".into())
        } else if self.time_column.is_none() && self.expire {
            ("expire", "it needs a purpose and a timeColumn".into())
        } else if self.time_column.is_none() && self.time_zone.is_some() {
            ("timeZone", "it needs a timeColumn".into())
        } else if let Some(Err(why)) = self.time_zone.as_deref().map(zone_named) {
            ("timeZone", why)
        } else {
            ("purpose", bad_purpose?.message)
        };
        Some((field, why))
    }
}

impl Database {
    /// Fails with the first of `faults`.
    pub fn validate(&self, root: &str) -> Result<()> {
        self.faults(root).into_iter().next().map_or(Ok(()), Err)
    }

    /// What can be told to be wrong without the database. `root` is the field's path, such as `spec.postgres`.
    pub fn faults(&self, root: &str) -> Vec<Error> {
        if !(1..=MOST_ENTRIES).contains(&self.tables.len()) || to_json(self).len() > MOST_BYTES {
            return vec![
                Fault::in_field("tables", format!("name at least one table, and at most {MOST_ENTRIES} in 300 KiB"))
                    .within(root)
                    .into(),
            ];
        }
        let (reached, mut listings, mut faults) = (self.tables_with_own_rows(), BTreeMap::new(), Vec::new());
        for (position, table) in self.tables.iter().enumerate() {
            let times: &mut usize = listings.entry(table.label()).or_default();
            *times += 1;
            let too_often = || ("name", format!("a table is listed at most {MOST_ENTRIES_OF_A_TABLE} times"));
            let of_link = || {
                let wanted = &table.through.as_ref()?.table;
                match self.source_of(table) {
                    None => Some(("through", format!("{wanted} is not one of the listed tables"))),
                    Some(source) if reached.contains(&source.label()) => None,
                    Some(_) => Some(("through", format!("no entry finds rows of the subject's own in {wanted}"))),
                }
            };
            let of_expiry = || {
                let why = if self.is_reference(table) {
                    "these rows only refer to people, and have no time of their own to expire by".into()
                } else if self.tables[..position].iter().filter(|earlier| earlier.expire).count() == MOST_EXPIRING {
                    format!("at most {MOST_EXPIRING} entries of a target can expire")
                } else {
                    return None;
                };
                Some(("expire", why))
            };
            let fault = table.fault().or((*times > MOST_ENTRIES_OF_A_TABLE).then(too_often)).or_else(of_link);
            let fault = fault.or_else(|| table.expire.then(of_expiry).flatten());
            faults.extend(
                fault.map(|(field, why)| Fault::in_field(format!("{root}.tables[{position}].{field}"), why).into()),
            );
        }
        if self.has_own_ids()
            && !self.tables.iter().any(|table| table.identifies && !table.identifier_columns.is_empty())
        {
            let why = "it needs a table with identifies and identifierColumns, to be entered by";
            faults.push(Fault::in_field(format!("{root}.ownIds"), why).into());
        }
        faults
    }

    /// The listed table that an entry's `through` names. A bare name is first looked for in the entry's own schema.
    pub fn source_of(&self, entry: &TableSpec) -> Option<&TableSpec> {
        let wanted = &entry.through.as_ref()?.table;
        let is_qualified = |table: &&TableSpec| {
            let schema = wanted.strip_suffix(&table.name).and_then(|rest| rest.strip_suffix('.'));
            schema.is_some_and(|schema| schema == table.schema.as_deref().unwrap_or("public"))
        };
        let named = || self.tables.iter().filter(|table| table.name == *wanted);
        named()
            .find(|table| table.schema == entry.schema)
            .or_else(|| named().find(|table| table.schema.is_none()))
            .or_else(|| self.tables.iter().find(is_qualified))
            .or_else(|| named().next())
    }

    /// The labels of the tables to which some chain of entries leads from a name.
    fn tables_with_own_rows(&self) -> BTreeSet<String> {
        let owning = self.tables.iter().filter(|table| !self.is_reference(table));
        let steps: Vec<_> = owning.map(|table| (table, self.source_of(table).map(TableSpec::label))).collect();
        let mut reached = BTreeSet::new();
        loop {
            let before = reached.len();
            for (table, source) in &steps {
                if table.searches_by_name() || source.as_ref().is_some_and(|source| reached.contains(source)) {
                    reached.insert(table.label());
                }
            }
            if reached.len() == before {
                return reached;
            }
        }
    }

    /// Whether the entry finds other people's rows that refer to the subject, and not the subject's own.
    pub fn is_reference(&self, entry: &TableSpec) -> bool {
        if let Some(declared) = entry.reference {
            return declared;
        }
        let Some((column, ColumnFate::Nullify)) = entry.columns.first_key_value() else { return false };
        let found_by = entry.subject_column.as_ref().or(entry.through.as_ref().and_then(|link| link.column.as_ref()));
        let only_unlinks = entry.columns.len() == 1 && found_by == Some(column) && entry.identifier_columns.is_empty();
        let is_listed_again = || self.tables.iter().any(|other| other.is_same_table(entry) && other != entry);
        only_unlinks && !entry.identifies && (naming::is_actor(column) || is_listed_again())
    }

    pub fn identifies(&self) -> bool {
        self.tables.iter().any(|table| table.identifies)
    }

    /// With nothing but what it takes to ask the identifying tables who someone is.
    pub fn identifying_part(&self) -> Self {
        let tables = self.tables.iter().filter(|table| table.identifies).map(TableSpec::with_only_its_names).collect();
        Self { tables, ignore_tables: vec![], ..self.clone() }
    }

    pub fn purposes(&self) -> impl Iterator<Item = &String> {
        self.tables.iter().filter_map(|table| table.purpose.as_ref())
    }
}
