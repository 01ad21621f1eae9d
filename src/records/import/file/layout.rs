//! From named cells to a row. A cell that no field takes fails the row, so that nothing is dropped unasked.

use std::collections::{BTreeMap, BTreeSet};

use encoding_rs::Encoding;
use serde_json::value::{RawValue, to_raw_value};

use super::values;
use crate::{
    model::{
        person::{
            identifier::Identifier,
            names::{check_record_key, check_subject_id, check_text, check_value, is_a_dot_segment},
        },
        text::{clip, dates::DateOrder},
        time::DAY,
    },
    people::lookups,
    records::{
        check_purpose,
        import::{NewRecord, Row},
    },
};

/// In a mapping it stands for the whole row, and among what is ignored for every cell that no field takes.
const ALL: &str = "*";

pub(super) enum Cell {
    Text(String),
    Json(Box<RawValue>),
}

/// The line that a row starts on, and its cells or why they cannot be read.
pub(super) type CellsAtLine = (u64, Result<Cells, String>);

pub(super) struct Cells {
    pub named: Vec<(String, Cell)>,
    /// They are the attributes of a DynamoDB item.
    pub is_an_item: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Field {
    SubjectId,
    RecordKey,
    Purpose,
    Value,
    CreatedAt,
    UpdatedAt,
    Residency,
    Identifiers,
    #[strum(to_string = "identifiers.{0}")]
    Identifier(String),
}

impl Field {
    /// In any letter case, and with any signs between its words.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.trim().to_lowercase();
        if let Some(kind) = name.strip_prefix("identifiers.") {
            return Some(Self::Identifier(kind.into()));
        }
        Some(match name.replace(|c: char| !c.is_alphanumeric(), "").as_str() {
            "subjectid" => Self::SubjectId,
            "recordkey" => Self::RecordKey,
            "purpose" => Self::Purpose,
            "value" => Self::Value,
            "createdat" => Self::CreatedAt,
            "updatedat" => Self::UpdatedAt,
            "residency" => Self::Residency,
            "identifiers" => Self::Identifiers,
            kind @ (Identifier::EMAIL | Identifier::PHONE) => Self::Identifier(kind.into()),
            _ => return None,
        })
    }

    fn is_about_identifiers(&self) -> bool {
        matches!(self, Self::Identifiers | Self::Identifier(_))
    }
}

/// What a person has said about a file.
#[derive(Debug, Clone, Default)]
pub struct Layout {
    /// Each field with the column or attribute that it is taken from. An empty name takes it from none.
    pub mapping: Vec<(Field, String)>,
    /// Mapped names that no other file has. If the first window lacks one too, it is taken for a misspelling.
    pub unseen: BTreeSet<String>,
    /// For rows that have none.
    pub purpose: Option<String>,
    pub record_key: Option<String>,
    /// What every subject id starts with in the file, and not in Efface.
    pub subject_prefix: Option<String>,
    pub ignored: Vec<String>,
    /// A CSV value is text even if it reads as JSON.
    pub has_text_values: bool,
    pub date_order: Option<DateOrder>,
    pub encoding: Option<&'static Encoding>,
}

fn shown(name: &str) -> String {
    format!("{:?}", clip(name, 60))
}

fn check_fits_a_url(field: Field, text: &str) -> Result<(), String> {
    if is_a_dot_segment(text) { Err(format!("{field} is only dots, which no URL can hold")) } else { Ok(()) }
}

impl Layout {
    pub fn mapped_names(&self) -> BTreeSet<String> {
        self.mapping.iter().map(|(_, name)| name.clone()).filter(|name| !name.is_empty() && name != ALL).collect()
    }

    /// A name that is misspelt would let an erased person in, or give rows the wrong age.
    pub fn check_all_were_seen(&self, rows: &str) -> Result<(), String> {
        self.unseen.first().map_or(Ok(()), |name| Err(format!("{} is mapped, and {rows} has it", shown(name))))
    }

    fn source_of(&self, field: &Field) -> Option<&str> {
        self.mapping.iter().find(|(mapped, _)| mapped == field).map(|(_, name)| name.as_str())
    }

    fn is_ignored(&self, name: &str) -> bool {
        self.ignored.iter().any(|ignored| ignored == name)
    }

    /// A cell that is not mapped goes by its name. In a row that is stored whole, a `residency` may be a street address.
    fn fields_of(&self, name: &str, is_stored_whole: bool) -> Vec<Field> {
        let mapped = self.mapping.iter().filter(|(_, source)| source == name).map(|(field, _)| field.clone());
        let mapped = Vec::from_iter(mapped);
        if !mapped.is_empty() || self.is_ignored(name) {
            return mapped;
        }
        let own = Field::named(name).filter(|field| self.source_of(field).is_none());
        own.filter(|field| !is_stored_whole || !matches!(field, Field::Value | Field::Residency)).into_iter().collect()
    }

    /// The first name that would be lost. Efface's own lists give a `version` and a `subject_ref`, which are no data.
    fn unused<'a>(&self, mut names: impl Iterator<Item = &'a String>) -> Option<&'a String> {
        let is_dropped =
            |name: &str| self.is_ignored(name) || self.is_ignored(ALL) || ["version", "subject_ref"].contains(&name);
        names.find(|name| !name.is_empty() && !is_dropped(name) && self.fields_of(name, false).is_empty())
    }

    /// An item is, unless it has a `value` and nothing is mapped, as in a table that has Efface's own names.
    fn is_stored_whole(&self, cells: &Cells) -> bool {
        let has_a_value = || cells.named.iter().any(|(name, _)| name == "value");
        match self.source_of(&Field::Value) {
            Some(source) => source == ALL,
            None => cells.is_an_item && !(self.mapping.is_empty() && has_a_value()),
        }
    }

    pub(super) fn subject_column(&self) -> String {
        shown(self.source_of(&Field::SubjectId).unwrap_or("subject_id"))
    }

    pub(super) fn names_the_subject(&self, names: &[String]) -> bool {
        names.iter().any(|name| self.fields_of(name, false).contains(&Field::SubjectId))
    }

    /// Refuses a heading under which every row would fail, or lose something.
    pub(super) fn check_heading(&self, names: &[String]) -> Result<(), String> {
        if let Some(missing) = self.mapped_names().iter().find(|name| !names.contains(name)) {
            return Err(format!("the heading has no column {}", shown(missing)));
        }
        let named = names.iter().filter(|name| !name.is_empty()).map(|name| (name.clone(), Cell::Text(String::new())));
        let cells = Cells { named: named.collect(), is_an_item: false };
        let fields = self.fields(&cells)?;
        let has_names = fields.iter().any(|(field, _)| field.is_about_identifiers());
        let needed = [
            (Field::RecordKey, self.record_key.is_some()),
            (Field::Purpose, self.purpose.is_some()),
            (Field::Value, self.is_stored_whole(&cells)),
        ];
        let missing =
            needed.iter().filter(|(needed, is_given)| !is_given && fields.iter().all(|(field, _)| field != needed));
        match Vec::from_iter(missing).as_slice() {
            [] => Ok(()),
            [_, _, _] if has_names => Ok(()),
            [(field, _), ..] => Err(format!("the heading has no column {field}")),
        }
    }

    fn fields<'a>(&self, cells: &'a Cells) -> Result<Vec<(Field, &'a Cell)>, String> {
        let is_stored_whole = self.is_stored_whole(cells);
        if let Some(name) = self.unused(cells.named.iter().map(|(name, _)| name)).filter(|_| !is_stored_whole) {
            return Err(format!(
                "{} is no field of a record: take it out, map it to one, or have it ignored",
                shown(name)
            ));
        }
        let mut fields: Vec<(Field, &Cell)> = Vec::new();
        for (name, cell) in &cells.named {
            for field in self.fields_of(name, is_stored_whole) {
                if !field.is_about_identifiers() && fields.iter().any(|(other, _)| *other == field) {
                    return Err(format!("{field} is given twice"));
                }
                if let Field::Identifier(kind) = &field
                    && is_stored_whole
                    && self.source_of(&field).is_none()
                    && !name.starts_with("identifiers")
                {
                    return Err(format!(
                        "{} may be anyone's: map {kind}={name} if it is the subject's, or {kind}= if it is not",
                        shown(name)
                    ));
                }
                fields.push((field, cell));
            }
        }
        Ok(fields)
    }

    fn whole(&self, cells: &Cells) -> Result<Box<RawValue>, String> {
        let mut members = BTreeMap::new();
        for (name, cell) in cells.named.iter().filter(|(name, _)| !self.is_ignored(name)) {
            if members.insert(name, values::json(cell, true)?).is_some() {
                return Err(format!("{} is given twice", shown(name)));
            }
        }
        to_raw_value(&members).map_err(|error| error.to_string())
    }

    pub(super) fn row(&self, line: u64, cells: Cells) -> Result<Row, String> {
        let fields = self.fields(&cells)?;
        let cell = |wanted: &Field| fields.iter().find(|(field, _)| field == wanted).map(|(_, cell)| *cell);
        let missing = |field: &Field| match self.source_of(field) {
            Some(source) => format!("{} is missing, which is its {field}", shown(source)),
            None => format!("{field} is missing"),
        };
        let text = |field: Field, otherwise: &Option<String>| {
            let text = cell(&field).map_or(Ok(None), values::name).map_err(|why| format!("{field}: {why}"))?;
            text.or(otherwise.clone()).ok_or_else(|| missing(&field))
        };
        let time = |field: Field| {
            cell(&field)
                .map_or(Ok(None), |cell| values::time(cell, self.date_order))
                .map_err(|why| format!("{field}: {why}"))
        };

        let mut subject_id = text(Field::SubjectId, &None)?;
        if let Some(prefix) = &self.subject_prefix {
            let rest = subject_id.strip_prefix(prefix);
            subject_id = rest.ok_or_else(|| format!("subject_id does not start with {}", shown(prefix)))?.into();
        }
        check_subject_id(&subject_id).map_err(|error| error.message)?;
        check_fits_a_url(Field::SubjectId, &subject_id)?;
        let mut identifiers = Vec::new();
        for (field, cell) in &fields {
            identifiers.extend(values::identifiers(field, cell).map_err(|why| format!("{field}: {why}"))?);
        }
        lookups::check(&identifiers).map_err(|error| error.message)?;
        let residency =
            cell(&Field::Residency).map_or(Ok(None), values::name).map_err(|why| format!("residency: {why}"))?;
        residency.iter().try_for_each(|text| check_text("residency", text, 63)).map_err(|error| error.message)?;

        let is_stored_whole = self.is_stored_whole(&cells);
        let is_about_a_record =
            |(field, _): &(Field, &Cell)| matches!(field, Field::RecordKey | Field::Purpose | Field::Value);
        let lists_identifiers = fields.iter().any(|(field, _)| field.is_about_identifiers());
        if lists_identifiers && !is_stored_whole && !fields.iter().any(is_about_a_record) {
            return Ok(Row { line, subject_id, identifiers, residency, record: None });
        }
        let (record_key, purpose) = (text(Field::RecordKey, &self.record_key)?, text(Field::Purpose, &self.purpose)?);
        let value = match cell(&Field::Value) {
            _ if is_stored_whole => self.whole(&cells)?,
            Some(cell) => values::json(cell, self.has_text_values)?,
            None => return Err(missing(&Field::Value)),
        };
        check_record_key(&record_key)
            .and(check_purpose(&purpose))
            .and(check_value(value.get()))
            .map_err(|error| error.message)?;
        check_fits_a_url(Field::RecordKey, &record_key)?;
        let (created_at, updated_at) = (time(Field::CreatedAt)?, time(Field::UpdatedAt)?);
        // One of them may be a date alone.
        if created_at.zip(updated_at).is_some_and(|(created_at, updated_at)| created_at > updated_at + DAY) {
            return Err("created_at is later than updated_at".into());
        }
        let mapped_time = [Field::UpdatedAt, Field::CreatedAt]
            .into_iter()
            .find(|field| self.source_of(field).is_some_and(|name| !name.is_empty()));
        if let Some(field) = mapped_time.filter(|_| created_at.or(updated_at).is_none()) {
            return Err(missing(&field));
        }
        let (created_at, updated_at) = (created_at.or(updated_at), updated_at.max(created_at));
        Ok(Row {
            line,
            subject_id,
            identifiers,
            residency,
            record: Some(NewRecord { record_key, purpose, value, created_at, updated_at }),
        })
    }
}
