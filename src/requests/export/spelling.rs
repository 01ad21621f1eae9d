//! How an access request wrote the identifier, for the stores that compare bytes. It is sealed with the key of the life's
//! trail, and so cannot be read after their erasure.

use bytes::Bytes;

use crate::{
    engine::Tx,
    model::{error::Result, person::identifier::Identifier},
};

const CONTEXT: &str = "spelling";

/// None if the life has it in just that spelling.
pub(super) fn seal(tx: &Tx, generation: &str, given: &Identifier) -> Result<Option<Bytes>> {
    let Some(keys) = tx.generation(generation).filter(|_| given.is_proper()).map(|life| tx.keys(life)) else {
        return Ok(None);
    };
    let is_new = keys.profile()?.is_some_and(|profile| !profile.identifiers.contains(given));
    Ok(keys
        .trail_key()?
        .filter(|_| is_new)
        .map(|key| key.seal_lines(CONTEXT, &[given.kind.as_str(), given.value.trim()])))
}

pub(super) fn open(tx: &Tx, generation: &str, sealed: Option<&Bytes>) -> Result<Option<Identifier>> {
    let Some((life, sealed)) = tx.generation(generation).zip(sealed) else { return Ok(None) };
    let lines = tx.keys(life).trail_key()?.map(|key| key.open_lines(CONTEXT, sealed)).transpose()?;
    Ok(match lines.as_deref() {
        Some([kind, value]) => Some(Identifier::new(kind, value)),
        _ => None,
    })
}
