//! What release 2's passes remembered: a flag for "unusual", and the last confirmation that had had its run.
//!
//! It kept no count for a question, so each brake starts uncounted, and the first pass asks again where it has to. A
//! confirmation that was used stays used, and one that was not is for that first count.

use serde_json::{Map, Value, json};

fn meter(usual: &Value) -> Value {
    json!({ "brake": "Uncounted", "usual": usual })
}

pub fn expiry_passes(mut passes: Value) -> Option<Value> {
    let usual = passes.get("usual")?.as_object()?;
    let tables = Map::from_iter(usual.iter().map(|(table, usual)| (table.clone(), json!({ "meter": meter(usual) }))));
    // Where it had moved to was not noted. A confirmation that still waits is for wherever the Secret leads.
    let counted_place = if passes["has_moved"] == true { &Value::Null } else { &passes["place"] };
    passes["brakes"] = json!({
        "tables": tables, "consent": passes["used_consent"],
        "confirmed_place": passes["place"], "counted_place": counted_place,
    });
    // With no allowance, a run settles its last transaction and stops. What is left is then counted.
    if let Some(run) = passes["run"].as_object_mut() {
        run.insert("allowances".into(), json!({}));
        run.insert("is_confirmed".into(), false.into());
    }
    Some(passes)
}

pub fn idle_passes(mut passes: Value) -> Option<Value> {
    passes["meter"] = meter(passes.get("usual")?);
    passes["consent"] = passes["used_consent"].clone();
    Some(passes)
}
