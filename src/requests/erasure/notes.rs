//! Taking a person's names out of free text that will outlast their erasure.

use std::collections::BTreeSet;

use crate::{
    engine::{Engine, Tx},
    model::{
        error::{Error, Result},
        person::{identifier::Identifier, subject::Profile},
        request::register::{Extension, checked_reference},
    },
    people,
};

/// Each costs a few reads.
const MOST_CANDIDATES: usize = 20;
const FEWEST_DIGITS: usize = 7;

/// `known` are the names that Efface still has. Of others it has only keyed hashes, so what looks like a name is tried.
pub async fn redact(tx: &Tx, known: &Profile, text: &str) -> Result<String> {
    let (engine, scope, own) = (&tx.engine, tx.scope(), tx.subject_ref());
    let mut names = known.clone();
    if let Some(id) = words(text).find(|word| engine.keys.subject_ref(scope, word) == *own) {
        names.subject_id = id.into();
    }
    for candidate in candidates(text).into_iter().take(MOST_CANDIDATES) {
        if candidate.normal_form().is_ok() && people::history(engine, scope, &candidate).await?.subjects().contains(own)
        {
            names.identifiers.push(candidate);
        }
    }
    Ok(names.redact(text))
}

/// The names of all of the subject's lives that still have a profile.
pub fn names_in_row(tx: &Tx) -> Result<Profile> {
    let mut names = Profile::default();
    for life in tx.generations().iter().rev() {
        names.merge(tx.keys(life).profile()?.unwrap_or_default());
    }
    Ok(names)
}

/// Only addresses are taken out of a reference, since an id or a phone number may well be a part of a ticket's number.
pub fn reference(names: &Profile, reference: Option<&str>) -> Result<Option<String>> {
    let mut addresses = names.clone();
    addresses.identifiers.retain(|identifier| identifier.kind == Identifier::EMAIL);
    if !addresses.subject_id.contains('@') {
        addresses.subject_id.clear();
    }
    Ok(checked_reference(reference)?.map(|reference| addresses.redact(&reference)))
}

pub fn check_extension_reason(reason: &str) -> Result<()> {
    if reason.len() > 1000 { Err(Error::invalid("an extension reason is at most 1000 bytes")) } else { Ok(()) }
}

pub(super) fn digest(engine: &Engine, reason: &str) -> String {
    engine.keys.pseudonym(&["extension", reason])
}

/// None for an empty reason.
pub async fn extension(tx: &Tx, reason: &str, names: &Profile) -> Result<Option<Extension>> {
    check_extension_reason(reason)?;
    if reason.trim().is_empty() {
        return Ok(None);
    }
    let digest = digest(&tx.engine, reason);
    Ok(Some(Extension { reason: redact(tx, names, reason).await?, digest, made_at: Some(tx.now) }))
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| c.is_whitespace() || ",;<>()[]\"".contains(c));
    words.map(|word| word.trim_matches(|c| ".:!?'".contains(c)))
}

/// What could be an email address or a phone number.
fn candidates(text: &str) -> BTreeSet<Identifier> {
    let emails = words(text).filter(|word| word.contains('@')).map(|word| word.rsplit(':').next().unwrap_or(word));
    let runs = text.split(|c: char| !c.is_ascii_digit() && !"+ ()-./".contains(c));
    let numbers = runs.map(|run| run.trim_matches(|c: char| !c.is_ascii_digit() && c != '+'));
    let numbers = numbers.filter(|number| number.chars().filter(char::is_ascii_digit).count() >= FEWEST_DIGITS);
    let emails = emails.map(|email| Identifier::new("email", email));
    emails.chain(numbers.map(|number| Identifier::new("phone", number))).collect()
}
