//! What `openapi.json` says beyond the routes' own annotations.

use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::model::error::to_json;

/// Any download is sent as this type to a client that accepts no other.
pub const ANY_FILE: &str = "application/octet-stream";

pub fn finished(mut document: Value) -> String {
    document["components"]["securitySchemes"] = json!({ "bearer": { "type": "http", "scheme": "bearer" } });
    let problem = json!({ "application/json": { "schema": { "$ref": "#/components/schemas/Problem" } } });
    let paths = document["paths"].as_object_mut().into_iter().flat_map(|paths| paths.values_mut());
    for operation in paths.filter_map(Value::as_object_mut).flat_map(|path| path.values_mut()) {
        let responses = &mut operation["responses"];
        responses["4XX"] = json!({ "description": "Refused. `error` says why.", "content": problem });
        responses["5XX"] =
            json!({ "description": "Failed. A 503 may be tried again after `Retry-After`.", "content": problem });
        let file = json!({ "schema": { "type": "string", "format": "binary" } });
        if let Some(content) = responses.pointer_mut("/200/content")
            && content.get("application/zip").is_some()
        {
            content["application/zip"] = file.clone();
            content[ANY_FILE] = file;
        }
    }
    to_json(&FilesFirst(&document))
}

/// Generators read every reply as the first type that is listed for it, and only bytes suit JSON, CSV and ZIP alike.
struct FilesFirst<'a>(&'a Value);

impl Serialize for FilesFirst<'_> {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let Value::Object(fields) = self.0 else { return self.0.serialize(output) };
        let mut fields = Vec::from_iter(fields);
        fields.sort_by_key(|(name, _)| *name != ANY_FILE);
        output.collect_map(fields.into_iter().map(|(name, value)| (name, FilesFirst(value))))
    }
}
