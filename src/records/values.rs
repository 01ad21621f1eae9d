//! Sealing and opening values. A data key belongs to one generation and purpose, and a value to its key and version.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::{
    engine::{
        Tx,
        keys::{GenerationKeys, Key},
    },
    model::{
        error::{Error, Result},
        person::record::Record,
    },
};

fn with_context<T>(record: &Record, then: impl FnOnce(&[&str]) -> T) -> T {
    then(&[
        &record.scope,
        &record.id.partition.to_string(),
        &record.id.key,
        &record.purpose,
        &record.version.to_string(),
    ])
}

fn data_key(tx: &Tx, record: &Record) -> Result<Key> {
    let generation = tx.generation(&record.id.partition.generation);
    tx.keys(generation.ok_or_else(|| Error::internal("a record has no generation"))?).data_key(&record.purpose)
}

/// Makes the purpose's key if this is its first record.
pub(super) fn seal(tx: &mut Tx, record: &mut Record, text: &str) -> Result<()> {
    let id = &record.id.partition.generation;
    let keyless = tx.generation(id).filter(|generation| !generation.keys.contains_key(&record.purpose));
    if let Some(key) = keyless.map(|generation| tx.keys(generation).new_data_key(&record.purpose))
        && let Some(generation) = tx.generation_mut(id)
    {
        generation.keys.insert(record.purpose.clone(), key);
    }
    let key = data_key(tx, record)?;
    record.value = with_context(record, |context| key.seal(context, text.as_bytes()));
    Ok(())
}

pub fn can_open(keys: &GenerationKeys, record: &Record) -> bool {
    keys.data_key(&record.purpose)
        .and_then(|key| with_context(record, |context| key.open(context, &record.value)))
        .is_ok()
}

/// Opens many records, and unwraps each key once.
pub struct Opener<'a> {
    tx: &'a Tx,
    keys: BTreeMap<(String, String), Key>,
}

impl<'a> Opener<'a> {
    pub fn new(tx: &'a Tx) -> Self {
        Self { tx, keys: BTreeMap::new() }
    }

    /// The record's own key, and its value.
    pub fn open(&mut self, record: &Record) -> Result<(String, Box<RawValue>)> {
        let key = match self.keys.entry((record.id.partition.generation.clone(), record.purpose.clone())) {
            std::collections::btree_map::Entry::Occupied(key) => key.into_mut(),
            std::collections::btree_map::Entry::Vacant(slot) => slot.insert(data_key(self.tx, record)?),
        };
        let malformed = || Error::internal("a sealed value is malformed");
        let text = String::from_utf8(with_context(record, |context| key.open(context, &record.value))?)
            .map_err(|_| malformed())?;
        let (key, value) = if record.id.partition.replaced {
            text.split_once('\n').map(|(key, value)| (key.to_owned(), value.to_owned())).ok_or_else(malformed)?
        } else {
            (record.id.key.clone(), text)
        };
        Ok((key, RawValue::from_string(value).map_err(|_| malformed())?))
    }
}
