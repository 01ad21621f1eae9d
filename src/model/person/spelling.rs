//! The spellings by which a store that compares bytes is asked for a person.

use std::collections::BTreeSet;

use super::{identifier::Identifier, phone::Region, subject::Profile};

/// A person's names, and other ways in which they have been written.
#[derive(Debug, Clone, Copy)]
pub struct Spelt<'a> {
    pub names: &'a Profile,
    pub also: &'a [Identifier],
    pub region: Option<Region>,
}

impl Spelt<'_> {
    /// Each name of this type as it was given, as it is stored, and in its normal form. Efface takes all of them for the
    /// same name, so none can be someone else's. A subject id has one spelling.
    pub fn spellings(self, kind: &str) -> BTreeSet<String> {
        if kind == Identifier::SUBJECT_ID {
            return Some(self.names.subject_id.clone()).filter(|id| !id.is_empty()).into_iter().collect();
        }
        let mut spellings = BTreeSet::new();
        for written in self.names.identifiers.iter().chain(self.also).filter(|written| written.kind == kind) {
            spellings.insert(written.value.trim().to_owned());
            spellings.extend(self.normal_spellings(written));
        }
        spellings.retain(|spelling| self.is_theirs(kind, spelling));
        spellings
    }

    fn normal_spellings(self, written: &Identifier) -> Vec<String> {
        let Ok(form) = written.normal_form() else { return vec![] };
        if written.kind != Identifier::PHONE {
            return form.spellings(None).into_iter().collect();
        }
        // Digits with no `+` are not known to be a whole international number, unless a region says so.
        let is_whole = self.region.is_some() || written.value.contains(['+', '＋']);
        vec![form.e164(self.region).filter(|_| is_whole).map_or(form.text.clone(), |digits| format!("+{digits}"))]
    }

    /// Whether the person has any name of this type.
    pub fn has(self, kind: &str) -> bool {
        self.names.has_type(kind)
    }

    /// Whether the text is one of the person's names of this type, in the type's normal form.
    pub fn is_theirs(self, kind: &str, text: &str) -> bool {
        if kind == Identifier::SUBJECT_ID {
            return !text.is_empty() && text == self.names.subject_id;
        }
        self.names.has(&Identifier::new(kind, text), self.region)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spellings(kind: &str, stored: &str, given: &str, region: Option<&str>) -> Vec<String> {
        let names = Profile { subject_id: "Ada".into(), identifiers: vec![Identifier::new(kind, stored)] };
        let region = region.map(|region| region.parse().unwrap());
        Spelt { names: &names, also: &[Identifier::new(kind, given)], region }.spellings(kind).into_iter().collect()
    }

    #[test]
    fn the_given_the_stored_and_the_normal_spelling_are_tried_and_nobody_elses() {
        for (kind, stored, given, region, expected) in [
            (
                "email",
                "Ada@X.example",
                " ADA@x.example",
                None,
                &["ADA@x.example", "Ada@X.example", "ada@x.example"][..],
            ),
            ("email", "ada@x.example", "bob@x.example", None, &["ada@x.example"]),
            ("email", "z@bücher.example", "", None, &["z@bücher.example", "z@xn--bcher-kva.example"]),
            ("phone", "+44 7700 900123", "", None, &["+44 7700 900123", "+447700900123"]),
            ("phone", "07700 900123", "", Some("GB"), &["+447700900123", "07700 900123"]),
            ("phone", "(479) 123-4567", "", None, &["(479) 123-4567", "4791234567"]),
            ("phone", "4791234567", "", None, &["4791234567"]),
            ("card", "Ab-1", "AB-1", None, &["Ab-1"]),
        ] {
            assert_eq!(spellings(kind, stored, given, region), expected, "{stored}");
        }
    }
}
