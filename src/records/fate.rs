//! Carrying out what the rules say should become of a record. The sweeper and erasure both go through here.

use serde_json::json;

use crate::{
    engine::{About, Engine, Tx},
    model::{error::Result, evidence::action::Action, person::record::Record, rules::Fate, time::Millis},
};

/// False if the record is already as it should be.
pub fn apply(tx: &mut Tx, record: &Record, fate: &Fate) -> Result<bool> {
    if !fate.purge && fate.next == *record {
        return Ok(false);
    }
    tx.found(record);
    tx.rely_on_rules();
    match tx.generation_mut(&record.id.partition.generation) {
        Some(life) if fate.purge => life.note_purge_of(record),
        Some(life) => life.note_change_of(record),
        None => {}
    }
    let details = json!({ "version": record.version, "purge_due_at": fate.next.purge_due_at });
    let mut events = Vec::new();
    if record.tombstoned_at.is_none() && fate.next.tombstoned_at.is_some() {
        events.push((if fate.expired { Action::RecordExpired } else { Action::DeleteItemSuccessful }, details.clone()));
    }
    if fate.purge {
        tx.purge_record(&record.id);
        events.push((Action::PurgeCandidateIdentified, json!({})));
        events.push((Action::PurgeCandidateSuccessful, json!({ "version": record.version })));
    } else {
        tx.put_record(fate.next.clone());
        if events.is_empty() {
            events.push((Action::RecordRescheduled, details));
        }
    }
    tx.log(About::record(record), events)?;
    Ok(true)
}

/// Counts purges once they are committed.
pub fn count_purges(engine: &Engine, due_times: &[Millis]) {
    engine.metrics().purged.inc_by(due_times.len() as u64);
    for due in due_times {
        engine.metrics().purge_latency.observe((engine.now() - due).max(0) as f64 / 1000.0);
    }
}
