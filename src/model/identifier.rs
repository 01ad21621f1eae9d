//! Other names for a subject, and the form in which they are compared.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::{
    error::{Error, Result},
    names::{check_label, check_text},
};

pub const MAX_IDENTIFIERS: usize = 20;

/// A way to find a subject.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Identifier {
    /// `email`, `phone`, or any other name. In a lookup or a request, also `subject_id` or `subject_ref`.
    #[serde(rename = "type")]
    #[schema(example = "email")]
    pub kind: String,
    #[schema(example = "ada@example.com")]
    pub value: String,
}

impl Identifier {
    pub const SUBJECT_ID: &str = "subject_id";
    pub const SUBJECT_REF: &str = "subject_ref";

    pub fn new(kind: &str, value: &str) -> Self {
        Self { kind: kind.into(), value: value.into() }
    }

    /// The value as it is hashed. Stored lookups depend on this, so it must not change.
    pub fn normal_form(&self) -> Result<String> {
        check_label("an identifier's type", &self.kind)?;
        if self.kind != self.kind.to_ascii_lowercase() {
            return Err(Error::invalid("an identifier's type is written in lower case"));
        }
        let value = self.value.trim();
        check_text("an identifier's value", value, 512)?;
        match self.kind.as_str() {
            "email" => {
                // Lower-casing letter by letter leaves out the rule for a word's last sigma.
                let lower = value.nfkc().flat_map(char::to_lowercase).map(|c| if c == 'ς' { 'σ' } else { c });
                let email: String = lower.nfkc().collect();
                let whole = email.rsplit_once('@').is_some_and(|(name, host)| !name.is_empty() && !host.is_empty());
                let bare = !email.ends_with('>') && !email.starts_with("mailto:");
                (whole && bare)
                    .then_some(email)
                    .ok_or_else(|| Error::invalid("an email is name@host, and nothing more"))
            }
            "phone" => {
                let kept: String = value.nfkc().filter(|c| c.is_alphanumeric()).collect();
                let digits = !kept.is_empty() && kept.bytes().all(|b| b.is_ascii_digit());
                digits.then_some(kept).ok_or_else(|| Error::invalid("a phone number holds digits and punctuation only"))
            }
            _ => Ok(value.nfc().collect()),
        }
    }
}

/// Takes `[{"type": "email", "value": "…"}]`, and `{"email": "…"}` as well.
pub fn list_or_map<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Vec<Identifier>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a list of {type, value}, with both as strings")]
    enum Given {
        List(Vec<Identifier>),
        Map(std::collections::BTreeMap<String, String>),
    }
    Ok(Option::deserialize(input)?.map(|given| match given {
        Given::List(list) => list,
        Given::Map(map) => map.into_iter().map(|(kind, value)| Identifier { kind, value }).collect(),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn normal(kind: &str, value: &str) -> String {
        Identifier::new(kind, value).normal_form().unwrap()
    }

    #[test]
    fn emails_match_whatever_their_case_space_or_unicode_form() {
        assert_eq!(normal("email", "\u{a0}Zoe\u{308}@Example.COM\t"), "zoë@example.com");
        assert_eq!(normal("email", "ΟΔΟΣ@ｅｘａｍｐｌｅ.gr"), normal("email", "οδος@example.gr"));
    }

    #[test]
    fn an_email_that_was_pasted_with_its_wrapping_is_refused() {
        for pasted in ["Ada <ada@example.com>", "<ada@example.com>", "mailto:ada@example.com", "ada@"] {
            assert!(Identifier::new("email", pasted).normal_form().is_err(), "{pasted}");
        }
    }

    #[test]
    fn phone_numbers_match_whatever_their_punctuation() {
        assert_eq!(normal("phone", "+1 (555) 010-9999"), normal("phone", "1.555.010.9999"));
        assert!(Identifier::new("phone", "1.55501E+10").normal_form().is_err());
    }

    #[test]
    fn other_types_keep_their_case() {
        assert_eq!(normal("national_id", " Ab-1 "), "Ab-1");
    }
}
