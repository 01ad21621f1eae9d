//! The other names that a person's keys would fit as well.

use std::collections::{BTreeMap, BTreeSet};

use super::{Keys, pattern::Pattern};
use crate::model::person::{identifier::Identifier, spelling::Spelt};

/// For each name, the keys that could be of it.
pub type ByName = BTreeMap<Identifier, BTreeSet<Vec<u8>>>;

#[derive(Default)]
pub struct Rivals {
    /// They hold the person's name, and more.
    pub longer: ByName,
    /// They are a part of the person's name.
    pub shorter: ByName,
    /// They stand elsewhere in the key.
    pub apart: ByName,
}

/// Whether someone whom Efface does not know may well have the `longer` name: ids often hold these characters, and seldom a `:`.
pub fn is_a_usual_extension(name: &str, longer: &str) -> bool {
    longer.replacen(name, "", 1).chars().all(|c| c.is_alphanumeric() || "-_.@".contains(c))
}

pub fn of(keys: &Keys, patterns: &[Pattern], person: Spelt) -> Rivals {
    let mut rivals = Rivals::default();
    for (key, found) in keys {
        let text = String::from_utf8_lossy(key);
        for pattern in patterns {
            for name in pattern.names_in(&text) {
                let rival = Identifier::new(&pattern.kind, name);
                if name == found.name || person.is_theirs(&pattern.kind, name) {
                    continue;
                }
                let group = match (name.contains(&found.name), found.name.contains(name)) {
                    // No address holds a separator, as patterns are checked.
                    (true, _) | (_, true) if pattern.kind == Identifier::EMAIL => continue,
                    (true, _) => &mut rivals.longer,
                    (_, true) => &mut rivals.shorter,
                    _ => &mut rivals.apart,
                };
                group.entry(rival).or_default().insert(key.clone());
            }
        }
    }
    rivals
}
