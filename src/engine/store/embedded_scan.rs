//! Segments of a table in the embedded store.
//!
//! dynoxide reads and sorts a whole table for each page of a segment. Its plain scan follows the primary key, and every
//! table that is scanned has a ref at the start of its key. So a segment is served as a range of refs instead.

use dynoxide::{
    AttributeValue, Database,
    actions::scan::{ScanRequest, ScanResponse},
};

use super::Table;

const KEY: &str = "subject_id";

pub(super) fn scan(database: &Database, mut call: ScanRequest) -> dynoxide::Result<ScanResponse> {
    let table = Table::ALL.into_iter().find(|table| call.table_name.ends_with(table.name()) && table.keys()[0] == KEY);
    let (Some(table), Some(index), Some(total), None) = (table, call.segment, call.total_segments, &call.index_name)
    else {
        return database.scan(call);
    };
    let start_of = |index: u32| format!("{:04x}", 0x1_0000 * u64::from(index) / u64::from(total));
    (call.segment, call.total_segments) = (None, None);
    if index > 0 && call.exclusive_start_key.is_none() {
        // No row has so short a key, so the sort key's value does not matter.
        let value = |name: &str| match name {
            "seq" => AttributeValue::N("0".into()),
            _ => AttributeValue::S(start_of(index)),
        };
        call.exclusive_start_key = Some(table.keys().iter().map(|name| ((*name).to_owned(), value(name))).collect());
    }
    let mut reply = database.scan(call)?;
    let end = (index + 1 < total).then(|| start_of(index + 1));
    let is_past_the_end = |item: &dynoxide::Item| match (item.get(KEY), &end) {
        (Some(AttributeValue::S(key)), Some(end)) => key >= end,
        _ => false,
    };
    reply.last_evaluated_key.take_if(|key| is_past_the_end(key));
    reply.items.iter_mut().for_each(|items| items.retain(|item| !is_past_the_end(item)));
    Ok(reply)
}
