//! A policy's scan. Release 1's had no segments, and starts again. Release 2's did not count rows table by table.

use serde_json::{Value, json};

use crate::model::scan::ScanProgress;

pub fn convert(mut scan: Value) -> Option<Value> {
    let fields = scan.as_object_mut()?;
    fields.entry("progress").or_insert(json!(ScanProgress::default()));
    fields.insert("rows".into(), json!({}));
    fields.insert("uncounted".into(), json!([]));
    // An assessment that is out of date is made again when it is needed.
    if !scan["proposed"].is_null() && !scan["finished_at"].is_null() {
        scan["finished_at"] = 0.into();
    }
    Some(scan)
}
