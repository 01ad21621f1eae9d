//! Who is meant by an identifier, given everyone who has it or had it until their erasure.

use serde::{Deserialize, Serialize};

use super::{
    identifier::{Identifier, Shape},
    names::SubjectRef,
    phone::Region,
    subject::{LifeStage, Profile},
};
use crate::model::time::Millis;

/// What stands for a name that was taken out of free text.
pub const REDACTED: &str = "[removed]";

/// One life of one subject.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LifeId {
    pub subject_ref: SubjectRef,
    pub generation: String,
}

/// A life that has an identifier, or had it when it was erased.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Owner {
    pub life: LifeId,
    /// The trail row that created it, which orders the lives of one subject.
    pub first_seq: u64,
    /// None once its erasure is final.
    pub stage: Option<LifeStage>,
    /// Orders the owners who have been erased.
    pub erased_at: Millis,
}

impl Owner {
    /// Nobody else can have the identifier yet.
    pub fn is_living(&self) -> bool {
        self.stage.is_some_and(|stage| stage < LifeStage::Tombstoned)
    }

    pub fn is_gone(&self) -> bool {
        self.stage.is_none()
    }
}

/// Whom the identifier belongs to now: its living owners, or else the one who was erased last.
pub fn present_owners(owners: &[Owner]) -> Vec<&Owner> {
    let living: Vec<&Owner> = owners.iter().filter(|owner| owner.is_living()).collect();
    if living.is_empty() { owners.iter().max_by_key(|owner| owner.erased_at).into_iter().collect() } else { living }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Meant {
    /// The name is a subject id or a ref, which stands for whatever lives the subject has.
    Subject,
    /// The first to have the identifier, as far as Efface knows.
    Living(Owner),
    /// They have the identifier of someone who was erased.
    Successor(Owner),
    Erased(Owner),
    /// No living subject has the identifier, and an identifying table gave an id for it.
    Identified {
        /// When someone else who had it was erased.
        predecessor_erased_at: Option<Millis>,
    },
    Nobody,
    /// More than one living person has the identifier.
    Several,
    /// Nobody has it, and something is still kept of more than the last who had it.
    SeveralErased,
}

impl Meant {
    pub fn owner(&self) -> Option<&Owner> {
        match self {
            Self::Living(owner) | Self::Successor(owner) | Self::Erased(owner) => Some(owner),
            Self::Subject | Self::Identified { .. } | Self::Nobody | Self::Several | Self::SeveralErased => None,
        }
    }
}

/// A living owner outranks those who were erased. Among the erased, the last is meant, unless something of an earlier
/// one is still kept: then either could be asking, and a certificate for one would be untrue of the other.
pub fn who_is_meant(owners: &[Owner]) -> Meant {
    match present_owners(owners).as_slice() {
        [] => Meant::Nobody,
        [owner] if owner.is_living() && owners.len() == 1 => Meant::Living((*owner).clone()),
        [owner] if owner.is_living() => Meant::Successor((*owner).clone()),
        [last] => {
            let is_rival = |other: &Owner| other.life.subject_ref != last.life.subject_ref && !other.is_gone();
            if owners.iter().any(is_rival) { Meant::SeveralErased } else { Meant::Erased((*last).clone()) }
        }
        [_, _, ..] => Meant::Several,
    }
}

impl Profile {
    /// The name that an asker gave. It is empty for a ref, which no other store knows.
    pub fn given(name: &Identifier) -> Self {
        match name.kind.as_str() {
            Identifier::SUBJECT_REF => Self::default(),
            Identifier::SUBJECT_ID => Self { subject_id: name.value.clone(), identifiers: vec![] },
            _ => Self { subject_id: String::new(), identifiers: vec![name.clone()] },
        }
    }

    pub fn is_empty(&self) -> bool {
        self.subject_id.is_empty() && self.identifiers.is_empty()
    }

    pub fn has(&self, identifier: &Identifier, region: Option<Region>) -> bool {
        self.identifiers.iter().any(|own| own.is_same(identifier, region))
    }

    /// Whether it has an identifier of this type, or for `subject_id` an id.
    pub fn has_type(&self, kind: &str) -> bool {
        let has_id = kind == Identifier::SUBJECT_ID && !self.subject_id.is_empty();
        has_id || self.identifiers.iter().any(|own| own.kind == kind)
    }

    /// Its identifiers that `other` lacks, in whatever spelling.
    pub fn identifiers_beyond(&self, other: &Self, region: Option<Region>) -> Vec<Identifier> {
        self.identifiers.iter().filter(|own| !other.has(own, region)).cloned().collect()
    }

    /// Adds the names of the same person that it lacks.
    pub fn merge(&mut self, other: Self) {
        if self.subject_id.is_empty() {
            self.subject_id = other.subject_id;
        }
        for identifier in other.identifiers {
            if !self.has(&identifier, None) {
                self.identifiers.push(identifier);
            }
        }
    }

    /// Free text that outlasts the erasure, with these names taken out of it wherever they are whole words, in any
    /// letter case.
    pub fn redact(&self, text: &str) -> String {
        let (mut names, mut numbers) = (vec![self.subject_id.clone()], Vec::new());
        for identifier in &self.identifiers {
            names.push(identifier.value.trim().into());
            let Ok(form) = identifier.normal_form() else { continue };
            names.extend(form.spellings(None));
            if form.shape != Shape::Text {
                numbers.push(form.text);
            }
        }
        names.retain(|name| name.len() > 2);
        names.sort_by_key(|name| std::cmp::Reverse(name.len()));
        let (mut redacted, mut rest) = (String::new(), text);
        while let Some(next) = rest.chars().next() {
            let before = text[..text.len() - rest.len()].chars().next_back();
            let after = names.iter().find_map(|name| after_name(rest, name, before));
            match after.or_else(|| numbers.iter().find_map(|number| after_number(rest, number, before))) {
                Some(after) => {
                    redacted.push_str(REDACTED);
                    rest = after;
                }
                None => {
                    redacted.push(if next.is_control() { ' ' } else { next });
                    rest = &rest[next.len_utf8()..];
                }
            }
        }
        redacted
    }
}

/// Whether two neighbours belong to one word. Chinese, Japanese and Thai put no space around an id or an address, so
/// a word also ends where such a script, which has no letter case, meets digits or letters that have.
fn are_joined(left: Option<char>, right: Option<char>) -> bool {
    let (Some(left), Some(right)) = (left, right) else { return false };
    let is_caseless = |c: char| c.is_alphabetic() && !c.is_lowercase() && !c.is_uppercase();
    left.is_alphanumeric() && right.is_alphanumeric() && is_caseless(left) == is_caseless(right)
}

/// What follows `name`, if `text` starts with it as a whole word. `ada` is not in "Canada", nor `471` in "4711".
fn after_name<'a>(text: &'a str, name: &str, before: Option<char>) -> Option<&'a str> {
    let mut letters = text.chars();
    for wanted in name.chars() {
        letters.next().filter(|found| found.to_lowercase().eq(wanted.to_lowercase()))?;
    }
    let rest = letters.as_str();
    if are_joined(before, name.chars().next()) || are_joined(name.chars().next_back(), rest.chars().next()) {
        return None;
    }
    Some(rest)
}

/// What follows a phone number, if `text` starts with it as a whole number. However it is punctuated, and with whatever
/// prefix it is dialled, it ends in the same digits.
fn after_number<'a>(text: &'a str, number: &str, before: Option<char>) -> Option<&'a str> {
    const LAST_DIGITS: usize = 7;
    const LONGEST: usize = 30;
    let ending = number.get(number.len().checked_sub(LAST_DIGITS)?..)?;
    let is_start = |c: char| c.is_ascii_digit() || "+(".contains(c);
    let is_a_digit = |c: char| c.is_ascii_digit();
    if !text.starts_with(is_start) || before.is_some_and(is_a_digit) {
        return None;
    }
    let run = text.char_indices().take(LONGEST).take_while(|(_, c)| is_start(*c) || " \u{a0})-./".contains(*c));
    let mut digits = String::new();
    for (position, digit) in run.filter(|(_, c)| c.is_ascii_digit()) {
        digits.push(digit);
        let rest = &text[position + 1..];
        if digits.ends_with(ending) && !rest.starts_with(is_a_digit) {
            return Some(rest);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owner(subject: u8, stage: Option<LifeStage>, erased_at: Millis) -> Owner {
        let life = LifeId { subject_ref: SubjectRef::from_bytes([subject; 16]), generation: erased_at.to_string() };
        Owner { life, first_seq: 1, stage, erased_at }
    }

    #[test]
    fn the_living_outrank_the_erased_and_two_people_with_data_are_never_told_apart_by_guessing() {
        let (living, fenced) = (owner(1, Some(LifeStage::Active), 0), owner(2, Some(LifeStage::Fenced), 0));
        let (kept, gone, last) = (owner(3, Some(LifeStage::Closed), 1), owner(4, None, 2), owner(5, None, 3));
        let returned = owner(3, None, 4);
        for (owners, meant) in [
            (vec![], Meant::Nobody),
            (vec![&fenced], Meant::Living(fenced.clone())),
            (vec![&kept, &living], Meant::Successor(living.clone())),
            (vec![&living, &fenced], Meant::Several),
            (vec![&kept], Meant::Erased(kept.clone())),
            (vec![&last, &gone], Meant::Erased(last.clone())),
            (vec![&kept, &last], Meant::SeveralErased),
            (vec![&kept, &returned], Meant::Erased(returned.clone())),
        ] {
            assert_eq!(who_is_meant(&owners.into_iter().cloned().collect::<Vec<_>>()), meant);
        }
    }

    #[test]
    fn redacting_takes_out_every_name_and_no_more() {
        let identifiers =
            vec![Identifier::new("email", "Zoë@Bücher.example"), Identifier::new("phone", "+47 912 34 567")];
        let profile = Profile { subject_id: "ada".into(), identifiers };
        assert_eq!(
            profile.redact("ADA of Canada\n(ZOË@xn--bcher-kva.example, +47 912 34 567, tel4791234567)"),
            "[removed] of Canada ([removed], [removed], tel[removed])"
        );
        assert_eq!(
            profile.redact("Ticket 4711: rang 91 23 45 67 and 0047-912.34.567, not 912 34 568"),
            "Ticket 4711: rang [removed] and [removed], not 912 34 568"
        );
    }

    #[test]
    fn a_name_is_taken_out_only_where_it_is_a_whole_word() {
        let identifiers = vec![Identifier::new("email", "ada@example.com"), Identifier::new("phone", "+4791234567")];
        let profile = Profile { subject_id: "471".into(), identifiers };
        for untouched in ["Ticket 4711", "1471, A471 and 471b", "nada@example.com", "Parcel 47912345678"] {
            assert_eq!(profile.redact(untouched), untouched);
        }
        for (text, redacted) in [
            ("471", "[removed]"),
            ("#471: user_471.csv", "#[removed]: user_[removed].csv"),
            ("Ada@example.com's", "[removed]'s"),
            ("删除ada@example.com的471号", "删除[removed]的[removed]号"),
        ] {
            assert_eq!(profile.redact(text), redacted);
        }
    }
}
