//! A draft as a manifest. The layout and the comments are made here, and `serde-saphyr` writes every value.

use serde::Serialize;
use serde_json::{Value, json};
use serde_saphyr::{FlowMap, FlowSeq};

use super::{Draft, Drafted};
use crate::model::planner::catalog::Dialect;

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

/// A value whose mappings have `table` first, and then the `FIELDS` in their order.
struct InOrder<'a>(&'a Value);

impl Serialize for InOrder<'_> {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let Value::Object(fields) = self.0 else { return self.0.serialize(output) };
        let mut fields = Vec::from_iter(fields);
        fields.sort_by_key(|(name, _)| (*name != "table", FIELDS.iter().position(|field| field == name)));
        output.collect_map(fields.into_iter().map(|(name, value)| (name, InOrder(value))))
    }
}

fn one_line(value: &impl Serialize) -> String {
    let options = serde_saphyr::ser_options! { prefer_block_scalars: false };
    let yaml = serde_saphyr::to_string_with_options(value, options).expect("YAML can hold any JSON");
    yaml.trim_end().into()
}

fn flow(value: &Value) -> String {
    match value {
        Value::Array(_) => one_line(&FlowSeq(value)),
        Value::Object(_) => one_line(&FlowMap(InOrder(value))),
        scalar => one_line(scalar),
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
    text += &format!("apiVersion: efface.dev/v1alpha1\nkind: DataTarget\nmetadata:\n  name: {}\n", one_line(&name));
    let secret_ref = flow(&json!({ "name": secret }));
    text += &format!("spec:\n  {}:\n    secretRef: {secret_ref}\n    tables:\n", dialect.field());
    for entry in &draft.entries {
        text += &comment(INDENT, &entry.why);
        text += &format!("{INDENT}- {}\n", fields(entry).join(&format!("\n{INDENT}  ")));
    }
    for suggestion in &draft.suggestions {
        text += &format!("\n{}", comment(INDENT, &format!("Suggestion: {}", suggestion.why)));
        text += &comment(INDENT, &format!("- {}", flow(&json!(suggestion.table))));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::text::documents;

    #[test]
    fn any_name_stays_on_its_line_and_reads_back() {
        let long = "a long name ".repeat(20) + "indeed";
        for name in
            ["users", "no", "On", "null", "1e3", "a: b", "a, b", "{a}", "#a", "it's", "a\nb", "a\u{2028}b", &long]
        {
            for value in [json!(name), json!([name]), json!({ name: { "table": name } })] {
                let line = format!("field: {}", flow(&value));
                assert!(!line.contains(['\n', '\u{2028}']), "{line}");
                assert_eq!(documents(&line).unwrap(), [json!({ "field": value })], "{line}");
            }
        }
    }
}
