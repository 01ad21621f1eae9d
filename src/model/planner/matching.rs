//! Whether a column's value is one of a person's names.
//!
//! A search in SQL only gives candidates, since a collation can take `josé` for `jose`. These functions have the last
//! word.

use std::collections::BTreeSet;

use unicode_normalization::UnicodeNormalization;
use uuid::Uuid;

use super::catalog::{Column, Kind};
use crate::model::person::{identifier::Identifier, names::ERASED, phone::Region};

/// A value that `Hash` wrote starts with this.
pub const HASHED: &str = "efface:";

pub fn is_masked(stored: &str) -> bool {
    stored.to_uppercase().starts_with(ERASED) || stored.starts_with(HASHED)
}

/// What forms and imports leave around a value.
const PADDINGS: [(&str, &str); 7] = [("", ""), ("", " "), (" ", ""), (" ", " "), ("", "\n"), ("", "\r"), ("", "\r\n")];

/// MySQL's `UUID_TO_BIN` can store the three parts of the time in the opposite order.
fn swapped(hex: &str) -> String {
    [&hex[12..16], &hex[8..12], &hex[..8], &hex[16..]].concat()
}

/// A number without the zeros that a column pads it with.
fn plain_number(stored: &str) -> String {
    let stored = if stored.contains('.') { stored.trim_end_matches('0').trim_end_matches('.') } else { stored };
    stored.parse::<i128>().map_or(stored.into(), |number| number.to_string())
}

impl Column {
    pub fn can_hold_names(&self) -> bool {
        match self.kind {
            Kind::Text | Kind::Integer | Kind::Decimal | Kind::Uuid | Kind::BinaryUuid | Kind::Other => true,
            Kind::Float | Kind::Binary | Kind::Timestamp | Kind::Date | Kind::Json | Kind::Compound => false,
        }
    }

    /// A UUID is the same one however it is spelled, also in a column of text.
    fn as_uuid_text(&self, text: &str) -> Option<Uuid> {
        Uuid::try_parse(text).ok().filter(|_| self.kind == Kind::Text)
    }

    /// The values that the column could have for this name. There are none if it cannot hold it.
    pub fn values_for(&self, name: &str) -> Vec<String> {
        if let Some(uuid) = self.as_uuid_text(name) {
            let mut spellings = BTreeSet::from([name.to_owned(), uuid.to_string(), uuid.simple().to_string()]);
            spellings.extend([uuid.to_string(), uuid.simple().to_string()].map(|text| text.to_uppercase()));
            return spellings.into_iter().filter(|text| self.length.is_none_or(|room| text.len() <= room)).collect();
        }
        let is_written_plainly = |number: &dyn ToString| number.to_string() == name;
        let fits = match self.kind {
            Kind::Uuid => return Vec::from_iter(Uuid::try_parse(name).ok().map(|uuid| uuid.to_string())),
            Kind::BinaryUuid => {
                let hex = Uuid::try_parse(name).ok().map(|uuid| format!("{:X}", uuid.simple()));
                return hex.map_or(vec![], |hex| vec![swapped(&hex), hex]);
            }
            Kind::Integer if self.compares_as == "unsigned" => {
                name.parse::<u64>().is_ok_and(|n| is_written_plainly(&n))
            }
            Kind::Integer => name.parse::<i64>().is_ok_and(|number| is_written_plainly(&number)),
            Kind::Decimal => name.parse::<i128>().is_ok_and(|number| is_written_plainly(&number)),
            _ => self.can_hold_names() && self.length.is_none_or(|room| name.chars().count() <= room),
        };
        Vec::from_iter((fits && !name.is_empty()).then(|| name.to_owned()))
    }

    /// A stored value, as Efface would write it as a name.
    pub fn name_in(&self, stored: &str) -> String {
        match self.kind {
            Kind::Integer | Kind::Decimal => plain_number(stored),
            Kind::Uuid | Kind::BinaryUuid => Uuid::try_parse(stored).map_or(stored.into(), |uuid| uuid.to_string()),
            _ if self.ignores_padding => stored.trim_end_matches(' ').into(),
            _ => stored.into(),
        }
    }

    pub fn holds(&self, stored: &str, name: &str) -> bool {
        match self.kind {
            Kind::Uuid | Kind::BinaryUuid => self.values_for(name).iter().any(|own| own.eq_ignore_ascii_case(stored)),
            _ if self.as_uuid_text(name).is_some() => self.as_uuid_text(stored.trim_end()) == self.as_uuid_text(name),
            _ if self.ignores_case => self.name_in(stored).to_lowercase() == name.to_lowercase(),
            _ => self.name_in(stored) == name,
        }
    }

    /// Shops write an empty id, or the number 0, for a guest.
    pub fn names_nobody(&self, stored: &str) -> bool {
        stored.trim().is_empty() || [Kind::Integer, Kind::Decimal].contains(&self.kind) && plain_number(stored) == "0"
    }

    pub fn holds_identifier(&self, stored: &str, identifier: &Identifier, region: Option<Region>) -> bool {
        match Search::of(&identifier.kind) {
            Search::Value => self.holds(stored.trim(), identifier.value.trim()),
            Search::Address | Search::Digits => {
                Identifier::new(&identifier.kind, &self.name_in(stored)).is_same(identifier, region)
            }
        }
    }

    /// What to search this column for. Nothing, if it cannot hold the identifier.
    pub fn candidates_for(&self, identifier: &Identifier, region: Option<Region>) -> Candidates {
        let Ok(form) = identifier.normal_form() else { return Candidates::default() };
        let mut values = form.spellings(region);
        let mut patterns = vec![];
        match Search::of(&identifier.kind) {
            Search::Value => values = values.iter().flat_map(|text| self.values_for(text)).collect(),
            Search::Digits => {}
            Search::Address => {
                values.insert(identifier.value.trim().nfc().collect::<String>().to_lowercase());
                patterns.extend(values.extract_if(.., |text| !text.is_ascii()).map(|text| pattern_for(&text)));
                let padded = |text: &String| PADDINGS.map(|(before, after)| format!("{before}{text}{after}"));
                values = values.iter().flat_map(padded).collect();
            }
        }
        Candidates { values, patterns }
    }
}

/// How a column is searched for a type of identifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Search {
    /// As the column's type compares.
    Value,
    /// In lower case.
    Address,
    /// By its digits alone.
    Digits,
}

impl Search {
    pub fn of(kind: &str) -> Self {
        match kind {
            Identifier::EMAIL => Self::Address,
            Identifier::PHONE => Self::Digits,
            _ => Self::Value,
        }
    }
}

#[derive(Debug, Default)]
pub struct Candidates {
    pub values: BTreeSet<String>,
    /// For `LIKE`. How a server changes the case of letters outside ASCII depends on its locale, so those match anything.
    pub patterns: Vec<String>,
}

fn pattern_for(address: &str) -> String {
    let loosened = address.chars().map(|c| if c.is_ascii() && c != '\\' { c } else { '%' });
    let mut pattern: Vec<char> = std::iter::once('%').chain(loosened).chain(['%']).collect();
    pattern.dedup_by(|next, last| *next == '%' && *last == '%');
    pattern.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_compared_as_the_column_does_and_no_more_loosely() {
        let of = |kind| Column { kind, ..Column::default() };
        let collated = Column { ignores_case: true, ignores_padding: true, ..of(Kind::Text) };
        let uuid = "6ccd780c-baba-1026-9564-5b8c656024db";
        for (column, stored, name, is_same) in [
            (of(Kind::Integer), "7", "7", true),
            (of(Kind::Integer), "7", "007", false),
            (of(Kind::Integer), "00007", "7", true),
            (of(Kind::Decimal), "70.00", "70", true),
            (of(Kind::Decimal), "70", "7", false),
            (of(Kind::Text), "007", "7", false),
            (of(Kind::Text), "Ada", "ada", false),
            (collated.clone(), "Ada  ", "ada", true),
            (collated.clone(), "josé", "jose", false),
            (of(Kind::Uuid), uuid, "{6CCD780C-BABA-1026-9564-5B8C656024DB}", true),
            (of(Kind::Uuid), uuid, "6ccd780cbaba102695645b8c656024db", true),
            (Column { length: Some(32), ..of(Kind::Text) }, "6ccd780cbaba102695645b8c656024db", uuid, true),
            (of(Kind::BinaryUuid), "6CCD780CBABA102695645B8C656024DB", uuid, true),
            (of(Kind::BinaryUuid), "1026BABA6CCD780C95645B8C656024DB", uuid, true),
        ] {
            assert_eq!(column.holds(stored, name), is_same, "{stored} and {name}");
        }
        for name in ["007", "+7", "7.0", "sub_7", "", "99999999999999999999"] {
            assert!(of(Kind::Integer).values_for(name).is_empty(), "{name}");
        }
    }
}
