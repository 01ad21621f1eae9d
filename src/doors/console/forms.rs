//! Fields that several forms have.

use serde::Deserialize;

use crate::{
    engine::Engine,
    model::{
        caller::Caller,
        error::{Error, Result},
        period::Period,
        person::identifier::Identifier,
        request::Mode,
        time::{Millis, end_of, received_on, start_of},
    },
    requests::{lists::is_email, register::people},
};

pub fn filled(text: &str) -> Option<String> {
    Some(text.trim().to_owned()).filter(|text| !text.is_empty())
}

pub fn received_at(day: &str, now: Millis) -> Result<Option<Millis>> {
    filled(day).map(|day| start_of(&day).map(|time| received_on(time, now))).transpose().map_err(Error::invalid)
}

pub fn until(day: &str) -> Result<Option<Millis>> {
    filled(day).map(|day| end_of(&day)).transpose().map_err(Error::invalid)
}

pub fn grace(period: &str) -> Result<Option<Period>> {
    filled(period).map(|period| period.parse()).transpose().map_err(Error::invalid)
}

/// The default comes first.
pub fn modes(engine: &Engine) -> Vec<Mode> {
    let mut modes = engine.settings.allowed_modes.clone();
    modes.sort_by_key(|mode| *mode != engine.settings.default_mode);
    modes
}

/// A person as someone has typed them.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Search {
    pub kind: String,
    /// A type of identifier that is not among the choices.
    pub other: String,
    pub value: String,
}

impl Search {
    /// With no type chosen, the text is tried as each of the usual ones.
    pub fn names(&self) -> Vec<Identifier> {
        let value = self.value.trim();
        match (self.other.trim(), self.kind.as_str()) {
            ("", "") => {
                let usual = [Identifier::SUBJECT_ID, Identifier::EMAIL, Identifier::PHONE]
                    .map(|kind| Identifier::new(kind, value));
                usual.into_iter().filter(|name| name.normal_form().is_ok()).collect()
            }
            ("", kind) | (kind, _) => vec![Identifier::new(kind, value)],
        }
    }

    /// The one that leads to someone, or else the one that the text looks like.
    pub async fn name(&self, engine: &Engine, caller: &Caller) -> Result<Identifier> {
        let mut names = self.names();
        let value = self.value.trim();
        let likely = match value {
            _ if is_email(value) => Identifier::EMAIL,
            _ if value.starts_with('+') => Identifier::PHONE,
            _ => Identifier::SUBJECT_ID,
        };
        names.sort_by_key(|name| name.kind != likely);
        match names.as_slice() {
            [] => Err(Error::invalid("name the person")),
            [only] => Ok(only.clone()),
            several => people::name_to_ask_by(engine, caller, several).await,
        }
    }
}
