//! Phone numbers in E.164, written here as digits without the `+`.
//!
//! The numbering plans come from the `phonenumber` crate. Its parser is trusted only where it gives a valid number,
//! since it takes a trunk prefix off numbers that merely start with the same digit, such as +7 812.

use phonenumber::{Metadata, Mode, country, metadata::DATABASE};

/// Longer than any number with its prefixes.
const MOST_DIGITS: usize = 24;

/// Where a number that has no `+` is dialled from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Region(country::Id);

impl std::str::FromStr for Region {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let id = text.trim().to_ascii_uppercase().parse::<country::Id>().ok();
        let known = id.filter(|id| DATABASE.by_id(id.as_ref()).is_some());
        known.map(Self).ok_or("write a two-letter ISO 3166 code, such as US, DE or GB (not UK)")
    }
}

fn digits_of(text: &str) -> String {
    text.chars().filter(char::is_ascii_digit).collect()
}

/// The numbering plans that share a calling code. The main one comes first.
fn plans(code: u16) -> Vec<&'static Metadata> {
    let mut plans = DATABASE.by_code(&code).unwrap_or_default();
    plans.sort_by_key(|plan| !plan.is_main_country_for_code());
    plans
}

/// The calling code, and the rest. No code is the start of another.
fn split(number: &str) -> Option<(u16, &str)> {
    (1..=3).filter(|_| !number.starts_with('0')).find_map(|length| {
        let (code, rest) = number.split_at_checked(length)?;
        code.parse().ok().filter(|code| !plans(*code).is_empty()).map(|code| (code, rest))
    })
}

fn has_a_possible_length(code: u16, national: &str) -> bool {
    plans(code).into_iter().map(Metadata::descriptors).any(|kinds| {
        let kinds = [kinds.fixed_line(), kinds.mobile(), kinds.toll_free(), kinds.voip()];
        let mut lengths = kinds.into_iter().flatten().flat_map(|kind| kind.possible_length());
        lengths.any(|length| usize::from(*length) == national.len())
    })
}

fn trunk_prefix(code: u16) -> &'static str {
    plans(code).first().and_then(|plan| plan.national_prefix()).unwrap_or_default()
}

/// A number can start with the digit of a trunk prefix other than 0, so there its length decides.
fn without_trunk_prefix(code: u16, national: &str) -> &str {
    let prefix = trunk_prefix(code);
    let could_be_whole = !prefix.starts_with('0') && has_a_possible_length(code, national);
    let rest = national.strip_prefix(prefix).filter(|rest| !could_be_whole && has_a_possible_length(code, rest));
    rest.unwrap_or(national)
}

/// The digits that followed a `+`, less any trunk prefix, as in +44 (0)20. Stored lookups depend on this.
pub fn international(digits: &str) -> String {
    match split(digits) {
        Some((code, national)) => format!("{code}{}", without_trunk_prefix(code, national)),
        None => digits.into(),
    }
}

impl Region {
    fn plan(self) -> &'static Metadata {
        DATABASE.by_id(self.0.as_ref()).expect("a region is checked when it is made")
    }

    /// The number that these digits reach from this region. None if they can't be a whole number here.
    pub fn dial(self, digits: &str) -> Option<String> {
        if digits.len() > MOST_DIGITS {
            return None;
        }
        let exit_code = self.plan().international_prefix().and_then(|prefix| prefix.find(digits));
        if let Some(exit_code) = exit_code.filter(|found| found.start() == 0) {
            return Some(international(&digits[exit_code.end()..]));
        }
        if let Some(valid) = phonenumber::parse(Some(self.0), digits).ok().filter(phonenumber::is_valid) {
            return Some(digits_of(&valid.format().mode(Mode::E164).to_string()));
        }
        let code = self.plan().country_code();
        let national = without_trunk_prefix(code, digits);
        has_a_possible_length(code, national).then(|| format!("{code}{national}"))
    }

    fn exit_codes(self) -> impl Iterator<Item = String> {
        let plan = self.plan();
        let pattern = plan.international_prefix().map(|pattern| pattern.as_str());
        let literal = pattern.filter(|pattern| pattern.bytes().all(|byte| byte.is_ascii_digit()));
        [literal.or(Some("00")), plan.preferred_international_prefix()].into_iter().flatten().map(digits_of)
    }
}

/// The digits with which someone may have written this E.164 number. Some may be another number's, too.
pub fn spellings(number: &str, region: Option<Region>) -> Vec<String> {
    let mut spellings = vec![number.to_owned()];
    let Some((code, national)) = split(number).filter(|_| number.len() <= MOST_DIGITS) else { return spellings };
    spellings.push(format!("{code}{}{national}", trunk_prefix(code)));
    let Some(region) = region else { return spellings };
    spellings.extend(region.exit_codes().map(|exit_code| format!("{exit_code}{number}")));
    if region.plan().country_code() == code {
        spellings.push(national.into());
        spellings.push(format!("{}{national}", trunk_prefix(code)));
        let parsed = phonenumber::parse(None, format!("+{number}")).ok();
        spellings.extend(parsed.map(|parsed| digits_of(&parsed.format().mode(Mode::National).to_string())));
    }
    spellings
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn regions() -> Vec<Region> {
        let mut ids: Vec<&str> = DATABASE.iter().map(Metadata::id).collect();
        ids.sort_unstable();
        ids.into_iter().filter_map(|id| id.parse().ok()).collect()
    }

    #[test]
    fn numbers_as_people_write_them_reach_their_e164_form() {
        for (region, dialled, expected) in [
            ("GB", "07700 900123", "447700900123"),
            ("GB", "020 7946 0000", "442079460000"),
            ("GB", "0039 02 1234 5678", "390212345678"),
            ("US", "(202) 555-0101", "12025550101"),
            ("US", "1-202-555-0101", "12025550101"),
            ("US", "011 44 7700 900123", "447700900123"),
            ("IT", "02 1234 5678", "390212345678"),
            ("RU", "8 (812) 123-45-67", "78121234567"),
            ("AR", "011 15-2345-6789", "5491123456789"),
        ] {
            let (region, digits) = (region.parse::<Region>().unwrap(), digits_of(dialled));
            assert_eq!(region.dial(&digits).as_deref(), Some(expected), "{dialled}");
            assert_eq!(international(expected), expected);
            assert!(spellings(expected, Some(region)).contains(&digits), "{dialled}");
        }
        assert_eq!(international("4903012345678"), "493012345678");
    }

    #[test]
    fn every_regions_example_numbers_are_their_own_normal_form() {
        assert!(regions().len() > 200);
        for region in regions() {
            let (plan, kinds) = (region.plan(), region.plan().descriptors());
            for national in [kinds.fixed_line(), kinds.mobile()].into_iter().filter_map(|kind| kind?.example()) {
                let number = format!("{}{national}", plan.country_code());
                let dialled = format!("{}{national}", plan.national_prefix().unwrap_or_default());
                assert_eq!(
                    (international(&number), region.dial(&dialled)),
                    (number.clone(), Some(number)),
                    "{region:?}"
                );
            }
        }
    }

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn any_digits_are_among_their_own_spellings(digits in "[0-9]{1,30}", region in prop::sample::select(regions())) {
            let number = international(&digits);
            prop_assert!(spellings(&number, Some(region)).contains(&digits));
            prop_assert!(region.dial(&digits).is_none_or(|dialled| dialled.bytes().all(|byte| byte.is_ascii_digit())));
        }
    }
}
