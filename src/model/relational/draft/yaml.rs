//! A draft as a manifest with comments, which no YAML library writes.

use serde_json::{Value, json};

use super::{Draft, Drafted};
use crate::model::relational::catalog::Dialect;

const FIELDS: [&str; 9] = [
    "name",
    "schema",
    "subjectColumn",
    "through",
    "identifierColumns",
    "identifies",
    "reference",
    "columns",
    "secretColumns",
];
/// YAML reads these as something other than text.
const RESERVED: [&str; 11] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null", "nan", "inf"];

fn scalar(text: &str) -> String {
    let is_a_word = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c));
    if is_a_word && !RESERVED.contains(&text.to_lowercase().as_str()) { text.into() } else { json!(text).to_string() }
}

/// On one line.
fn flow(value: &Value) -> String {
    match value {
        Value::String(text) => scalar(text),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(flow)).join(", ")),
        Value::Object(fields) => {
            let mut fields = Vec::from_iter(fields);
            fields.sort_by_key(|(name, _)| *name != "table");
            let fields = fields.into_iter().map(|(name, value)| format!("{}: {}", scalar(name), flow(value)));
            format!("{{{}}}", Vec::from_iter(fields).join(", "))
        }
        other => other.to_string(),
    }
}

fn fields(drafted: &Drafted) -> Vec<String> {
    let table = json!(drafted.table);
    FIELDS.iter().filter_map(|name| Some(format!("{name}: {}", flow(table.get(name)?)))).collect()
}

/// A name in a comment must not be able to end it.
fn comment(indent: &str, text: &str) -> String {
    format!("{indent}# {}\n", text.replace(|c: char| c.is_control() || "\u{2028}\u{2029}".contains(c), " "))
}

/// `remarks` go at the top.
pub fn manifest(draft: &Draft, dialect: Dialect, name: &str, secret: &str, remarks: &[String]) -> String {
    const INDENT: &str = "      ";
    let mut text = comment(
        "",
        "Drafted from the database's catalogue, by the names of its tables and columns. Read it before you apply it.",
    );
    text += &comment("", &format!("It needs a Secret named {secret}, with the database's URL under the key `url`."));
    remarks.iter().for_each(|remark| text += &comment("", remark));
    text += &format!("apiVersion: efface.dev/v1alpha1\nkind: DataTarget\nmetadata:\n  name: {}\n", scalar(name));
    text += &format!("spec:\n  {}:\n    secretRef: {{name: {}}}\n    tables:\n", dialect.field(), scalar(secret));
    for entry in &draft.entries {
        text += &comment(INDENT, &entry.why);
        text += &format!("{INDENT}- {}\n", fields(entry).join(&format!("\n{INDENT}  ")));
    }
    for suggestion in &draft.suggestions {
        text += &format!("\n{}", comment(INDENT, &format!("Suggestion: {}", suggestion.why)));
        text += &comment(INDENT, &format!("- {{{}}}", fields(suggestion).join(", ")));
    }
    text
}
