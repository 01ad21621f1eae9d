//! A certificate in words. They come from its signed claims alone.

use super::{kept, outcome_as_told, outcome_for, profile, purposes, targets};
use crate::model::{
    count,
    evidence::Certificate,
    request::{Outcome, TrailFate},
    target::TargetState,
    time::date,
};

/// These two are claims of every certificate.
pub const KEYED_HASHES: &str = "Keyed hashes of the subject id and of the identifiers are kept as long as this \
    certificate, so that a later request finds it. They are pseudonyms: only the holder of the installation's keys can \
    test a name against them.";
pub const BACKUPS_EXCLUDE: [&str; 3] = [
    "On-demand backups and exports of the subjects table hold the keys until they are deleted.",
    "Backups of the records table hold record keys, though no readable value.",
    "Backups of targets are their owners' to handle.",
];
pub const OLD_TABLES: &str = "A subjects table from before a restore has not been deleted yet, and may hold the keys.";

pub const SHARED_KEY: &str = "Newer records of the same purpose need the key that sealed the erased ones, so those stay \
    readable in backups of the records table for as long as such backups last.";

/// In place of `KEYED_HASHES`, for an erasure of some purposes.
pub const NAMES_STAY: &str = "This erasure is of some purposes only. It leaves the person's id, their identifiers and \
    their data for other purposes as they are.";

pub fn is_partial(certificate: &Certificate) -> bool {
    outcome_as_told(certificate.outcome, &certificate.targets) == Outcome::Partial
}

pub fn result(certificate: &Certificate) -> String {
    outcome_for(outcome_as_told(certificate.outcome, &certificate.targets), &certificate.purposes)
}

pub fn title(certificate: &Certificate) -> &'static str {
    if is_partial(certificate) {
        "Certificate of partial erasure"
    } else if certificate.purposes.is_empty() {
        "Certificate of erasure"
    } else {
        "Certificate of erasure for some purposes"
    }
}

/// Sets what Efface has seen apart from what it was told. None if nothing was attested.
pub fn what_was_checked(certificate: &Certificate) -> Option<String> {
    let in_state = |state| {
        let targets = certificate.targets.iter().filter(|target| target.state == state);
        Vec::from_iter(targets.map(|target| target.name.as_str())).join(", ")
    };
    let (checked, attested) = (in_state(TargetState::Erased), in_state(TargetState::Attested));
    if attested.is_empty() {
        return None;
    }
    let checked = if checked.is_empty() { checked } else { format!("Checked by Efface itself: {checked}. ") };
    Some(format!("{checked}Attested by staff, and not checked by Efface: {attested}."))
}

/// For a certificate that lists nothing as retained.
pub fn nothing_kept(certificate: &Certificate) -> &'static str {
    match (certificate.purposes.is_empty(), is_partial(certificate)) {
        (true, true) => "Efface keeps no record. It is not known what the stores that were left out still hold.",
        (true, false) => "No record is kept.",
        (false, true) => {
            "Efface keeps no earlier record for these purposes. It is not known what the stores that were left out still hold."
        }
        (false, false) => "No earlier record for these purposes is kept.",
    }
}

pub fn trail(fate: TrailFate) -> &'static str {
    match fate {
        TrailFate::KeyDestroyed => {
            "A log of when the data was used remains, under the reference below. No name in it can ever be read."
        }
        TrailFate::Removed => {
            "The log of when the data was used has been removed, but for an entry about this erasure."
        }
        TrailFate::Readable => {
            "The log of when the data was used can still be read by auditors, with the subject id in it."
        }
    }
}

/// A label and a text for each thing that was erased, left out or kept.
pub fn items(certificate: &Certificate) -> Vec<(&'static str, String)> {
    let mut items =
        Vec::from_iter((!certificate.purposes.is_empty()).then(|| ("Only for", purposes(&certificate.purposes))));
    items.extend(certificate.inactivity.map(|idle| ("Idle since", date(idle.active_at))));
    items.extend(certificate.profile.map(|counts| ("Erased", format!("the profile: {}", profile(counts)))));
    for (purpose, records) in &certificate.erased {
        items.push(("Erased", format!("{purpose}: {}", count(*records, "record"))));
    }
    for target in &certificate.targets {
        items.push(("Other store", format!("{}: {}", target.name, targets::result(target))));
        items.extend(targets::tables(target).into_iter().map(|line| ("Table", line)));
        items.extend(target.warnings.iter().map(|warning| ("Warning", format!("{}: {warning}", target.name))));
    }
    items.extend(certificate.retained.iter().map(|retained| ("Kept", kept(retained))));
    items
}
