//! Other names for a subject, and the form in which they are compared.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::{
    names::{check_label, check_text},
    phone::{self, Region},
};
use crate::model::error::{Error, Result};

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
    pub const EMAIL: &str = "email";
    pub const PHONE: &str = "phone";
    pub const SUBJECT_ID: &str = "subject_id";
    pub const SUBJECT_REF: &str = "subject_ref";

    pub fn new(kind: &str, value: &str) -> Self {
        Self { kind: kind.into(), value: value.into() }
    }

    pub fn normal_form(&self) -> Result<NormalForm> {
        let as_written = self.as_written()?;
        let (text, shape) = match self.kind.as_str() {
            Self::EMAIL => (with_domain(&as_written, unicode_domain), Shape::Text),
            Self::PHONE => match self.phone_shape() {
                Shape::International => (phone::international(&as_written), Shape::International),
                shape => (as_written.clone(), shape),
            },
            _ => (as_written.clone(), Shape::Text),
        };
        Ok(NormalForm { kind: self.kind.clone(), text, shape, as_written })
    }

    /// False too if either is not valid.
    pub fn is_same(&self, other: &Self, region: Option<Region>) -> bool {
        matches!((self.normal_form(), other.normal_form()), (Ok(this), Ok(other)) if this.is_same(&other, region))
    }

    fn phone_shape(&self) -> Shape {
        let value: String = self.value.trim().nfkc().collect();
        if value.chars().take_while(|c| !c.is_ascii_digit()).any(|c| c == '+') {
            Shape::International
        } else if value.chars().all(|c| c.is_ascii_digit()) {
            Shape::Digits
        } else {
            Shape::National
        }
    }

    /// It is neither a subject id nor a ref.
    pub fn is_proper(&self) -> bool {
        ![Self::SUBJECT_ID, Self::SUBJECT_REF].contains(&self.kind.as_str())
    }

    pub fn check_kind(&self) -> Result<()> {
        check_label("an identifier's type", &self.kind)?;
        if self.kind != self.kind.to_ascii_lowercase() {
            return Err(Error::invalid("an identifier's type is written in lower case"));
        }
        Ok(())
    }

    /// Version 0.1.0 hashed this form, so it must not change.
    fn as_written(&self) -> Result<String> {
        self.check_kind()?;
        let value = self.value.trim();
        check_text("an identifier's value", value, 512)?;
        match self.kind.as_str() {
            Self::EMAIL => {
                let email = folded(value);
                let whole = email.rsplit_once('@').is_some_and(|(name, host)| !name.is_empty() && !host.is_empty());
                let bare = !email.ends_with('>') && !email.starts_with("mailto:");
                (whole && bare)
                    .then_some(email)
                    .ok_or_else(|| Error::invalid("an email is name@host, and nothing more"))
            }
            Self::PHONE => {
                let kept: String = value.nfkc().filter(|c| c.is_alphanumeric()).collect();
                let digits = !kept.is_empty() && kept.bytes().all(|b| b.is_ascii_digit());
                digits.then_some(kept).ok_or_else(|| Error::invalid("a phone number holds digits and punctuation only"))
            }
            _ => Ok(value.nfc().collect()),
        }
    }
}

fn folded(text: &str) -> String {
    // Lower-casing letter by letter leaves out the rule for a word's last sigma.
    let lower = text.nfkc().flat_map(char::to_lowercase).map(|c| if c == 'ς' { 'σ' } else { c });
    lower.nfkc().collect()
}

/// A domain that IDNA refuses stays as it is.
fn with_domain(email: &str, convert: impl Fn(&str) -> Option<String>) -> String {
    let converted = email.rsplit_once('@').and_then(|(name, domain)| Some(format!("{name}@{}", convert(domain)?)));
    converted.unwrap_or_else(|| email.into())
}

fn unicode_domain(domain: &str) -> Option<String> {
    let (converted, validity) = idna::domain_to_unicode(domain);
    validity.ok().map(|()| folded(&converted))
}

/// How a phone number was written, which decides what it can match.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Shape {
    /// It is not a phone number.
    Text,
    /// With a `+`.
    International,
    /// Nothing but digits, so perhaps an international number that has lost its `+`.
    Digits,
    /// With punctuation, and no `+`.
    National,
}

/// An identifier as it is compared. It does not depend on the region, which can therefore be changed at any time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NormalForm {
    pub kind: String,
    /// What is hashed. Two numbers of different shapes can share it, so a hash that matches is only a candidate.
    pub text: String,
    pub shape: Shape,
    /// What version 0.1.0 hashed.
    pub as_written: String,
}

impl NormalForm {
    /// The identifier of this type that was hashed as `text`.
    pub fn respelled(&self, text: &str, shape: Shape) -> Self {
        Self { kind: self.kind.clone(), text: text.into(), shape, as_written: text.into() }
    }

    /// Equal for two identifiers that are the same in every region.
    pub fn exact(&self) -> String {
        match self.shape {
            Shape::Text => self.text.clone(),
            Shape::International | Shape::Digits | Shape::National => format!("{:?} {}", self.shape, self.text),
        }
    }

    /// The phone number in E.164, where that can be told.
    pub fn e164(&self, region: Option<Region>) -> Option<String> {
        let dialled = || region?.dial(&self.text);
        match self.shape {
            Shape::Text => None,
            Shape::International => Some(self.text.clone()),
            Shape::Digits => dialled().or_else(|| Some(self.text.clone())),
            Shape::National => dialled(),
        }
    }

    pub fn is_same(&self, other: &Self, region: Option<Region>) -> bool {
        if self.kind != other.kind {
            return false;
        }
        let is_international = |form: &Self| form.shape == Shape::International;
        if self.text == other.text && is_international(self) == is_international(other) {
            return true;
        }
        self.e164(region).is_some_and(|number| Some(number) == other.e164(region))
    }

    /// Every text under whose hash this identifier may be stored, by this release or by version 0.1.0.
    pub fn spellings(&self, region: Option<Region>) -> BTreeSet<String> {
        let mut spellings = BTreeSet::from([self.text.clone(), self.as_written.clone()]);
        if self.kind == Identifier::EMAIL {
            spellings.insert(with_domain(&self.text, |domain| idna::domain_to_ascii(domain).ok()));
        }
        spellings.extend(self.e164(region).iter().flat_map(|number| phone::spellings(number, region)));
        spellings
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
        Identifier::new(kind, value).normal_form().unwrap().text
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
    fn phone_numbers_match_by_their_shape_and_the_region() {
        for (region, first, second, same) in [
            (None, "+1 (555) 010-9999", "+1.555.010.9999", true),
            (None, "+44 7700 900123", "＋44 (0)7700 900123", true),
            (None, "+47 912 34 567", "4791234567", true),
            (None, "+47 912 34 567", "(479) 123-4567", false),
            (None, "+47 912 34 567", "479-123-4567", false),
            (None, "(479) 123-4567", "4791234567", true),
            (None, "+44 7700 900123", "07700 900123", false),
            (Some("GB"), "+44 7700 900123", "07700 900123", true),
            (Some("GB"), "+44 7700 900123", "0044 7700 900123", true),
            (Some("GB"), "+44 7700 900123", "447700900123", true),
            (Some("GB"), "07700 900123", "447700900123", true),
            (Some("US"), "+44 7700 900123", "447700900123", true),
            (Some("US"), "+47 912 34 567", "4791234567", false),
            (Some("US"), "+1 479 123 4567", "(479) 123-4567", true),
            (Some("US"), "555-0101", "555 0101", true),
        ] {
            let region = region.map(|region| region.parse().unwrap());
            let forms = [first, second].map(|value| Identifier::new("phone", value).normal_form().unwrap());
            for (asked, stored) in [(&forms[0], &forms[1]), (&forms[1], &forms[0])] {
                assert_eq!(asked.is_same(stored, region), same, "{asked:?} and {stored:?} in {region:?}");
                let tried = asked.spellings(region);
                assert!(!same || tried.contains(&stored.text) && tried.contains(&stored.as_written), "{asked:?}");
            }
        }
        assert!(Identifier::new("phone", "1.55501E+10").normal_form().is_err());
    }

    #[test]
    fn mail_domains_match_as_idna_has_it() {
        assert_eq!(normal("email", "zoe@XN--BCHER-KVA.example"), "zoe@bücher.example");
        assert_ne!(normal("email", "zoe@straße.example"), normal("email", "zoe@strasse.example"));
        assert_eq!(normal("email", "zoe@xn--.example"), "zoe@xn--.example");
    }

    #[test]
    fn other_types_keep_their_case() {
        assert_eq!(normal("national_id", " Ab-1 "), "Ab-1");
    }
}
