//! Reading the manifests in a folder.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use base64::{Engine as _, prelude::BASE64_STANDARD};
use serde::Deserialize;
use serde_json::Value;

use crate::{
    doors::operator::{
        Object,
        resources::{API_VERSION, Kind},
    },
    model::{error::Fault, person::names::check_scope, text},
};

const MOST_FILE_BYTES: u64 = 8 << 20;

#[derive(Debug, Clone, Default)]
pub struct Manifests {
    pub objects: Vec<Object>,
    /// By scope and name.
    pub secrets: BTreeMap<(String, String), BTreeMap<String, String>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Broken {
    pub why: String,
    /// It may hold something that an erasure has to obey.
    pub blocks_erasure: bool,
}

#[derive(Deserialize)]
struct Metadata {
    name: String,
    namespace: Option<String>,
    annotations: Option<BTreeMap<String, String>>,
}

/// Hidden entries are left out: they are editors' drafts, and the inner folders of a mounted ConfigMap.
pub fn files(folder: &Path, depth: u8, found: &mut Vec<PathBuf>) -> std::io::Result<()> {
    for entry in std::fs::read_dir(folder)? {
        let path = entry?.path();
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        if path.file_name().is_some_and(|name| name.to_string_lossy().starts_with('.')) {
        } else if path.is_dir() && depth < 8 {
            files(&path, depth + 1, found)?;
        } else if ["yaml", "yml", "json"].iter().any(|known| extension == *known) {
            found.push(path);
        }
    }
    Ok(())
}

pub fn text_of(path: &Path) -> Result<String, Fault> {
    if path.metadata().is_ok_and(|metadata| metadata.len() > MOST_FILE_BYTES) {
        return Err("it is over 8 MiB: split it".to_owned().into());
    }
    text::decode(&std::fs::read(path).map_err(|error| error.to_string())?)
}

pub fn file(path: &Path) -> Result<Manifests, Broken> {
    let text = text_of(path).map_err(|fault| Broken { why: fault.message, blocks_erasure: true })?;
    let mut manifests = Manifests::default();
    let parsed = text::documents(&text).map_err(|fault| fault.message).and_then(|documents| {
        (1..).zip(&documents).try_for_each(|(number, document)| {
            add(&mut manifests, document).map_err(|error| format!("document {number}: {error}"))
        })
    });
    parsed.map(|()| manifests).map_err(|why| Broken { why, blocks_erasure: may_protect(&text) })
}

/// For a file that cannot be read: whether it may have a hold, a target or a minimum retention. A resource of Efface's
/// whose kind is misspelt or cut off may be any of them.
fn may_protect(text: &str) -> bool {
    let text = text.to_lowercase();
    let harmless: usize = ["erasurerequest", "retentionpolicy"].iter().map(|kind| text.matches(kind).count()).sum();
    let resources = text.lines().filter(|line| line.contains("apiversion") && line.contains("efface.")).count();
    resources > harmless || ["legalhold", "datatarget", "minimumret"].iter().any(|word| text.contains(word))
}

/// For a list of manifests: the field that has them, if any, and its items.
pub fn items(document: &Value) -> Option<(&'static str, &Vec<Value>)> {
    let is_a_list = document["kind"].as_str().is_some_and(|kind| kind.ends_with("List"));
    document
        .as_array()
        .map(|items| ("", items))
        .or(document["items"].as_array().filter(|_| is_a_list).map(|items| ("items", items)))
}

pub fn add(manifests: &mut Manifests, document: &Value) -> Result<(), Fault> {
    let (kind, version) =
        (document["kind"].as_str().unwrap_or_default(), document["apiVersion"].as_str().unwrap_or_default());
    if let Some((_, items)) = items(document) {
        return items.iter().try_for_each(|item| add(manifests, item));
    }
    if kind.is_empty() {
        return Err(Fault::about("kind", "it has no `kind`: a manifest starts with apiVersion, kind and metadata"));
    }
    let ours = serde_json::from_value::<Kind>(kind.into()).ok();
    if ours.is_none() && kind != "Secret" {
        let misspelt = version.is_empty() || version.starts_with("efface.");
        return if misspelt {
            Err(Fault::about(
                "kind",
                "its kind must be RetentionPolicy, ErasureRequest, LegalHold, DataTarget or InactivityPolicy",
            ))
        } else {
            Ok(())
        };
    }
    let Metadata { name, namespace, annotations } = text::typed("metadata", &document["metadata"])?;
    let scope = namespace.filter(|scope| !scope.is_empty()).unwrap_or_else(|| "default".into());
    check_scope(&scope).map_err(|error| Fault::in_field("metadata.namespace", error))?;
    if !(1..=253).contains(&name.len())
        || name.starts_with('.')
        || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b))
    {
        return Err(Fault::about("metadata.name", "metadata.name must be 1 to 253 letters, digits, `-` or `.`"));
    }
    let Some(kind) = ours else {
        manifests.secrets.insert((scope, name), secret(document)?);
        return Ok(());
    };
    if version != API_VERSION {
        return Err(Fault::about("apiVersion", format!("apiVersion must be {API_VERSION}")));
    }
    // A field that has slipped out of `spec` may be `preview: true`.
    let known = ["apiVersion", "kind", "metadata", "spec", "status"];
    if let Some(stray) =
        document.as_object().into_iter().flatten().map(|(name, _)| name).find(|name| !known.contains(&name.as_str()))
    {
        return Err(Fault::about(
            stray,
            format!("`{}` is not a top-level field: indent it under spec", text::clip(stray, 40)),
        ));
    }
    let (annotations, spec) = (annotations.unwrap_or_default(), document["spec"].clone());
    manifests.objects.push(Object {
        kind,
        scope,
        name,
        generation: 1,
        created_at: 0,
        annotations,
        spec,
        status: Value::Null,
    });
    Ok(())
}

fn secret(document: &Value) -> Result<BTreeMap<String, String>, Fault> {
    let entries =
        |field| text::typed::<Option<BTreeMap<String, String>>>(field, &document[field]).map(Option::unwrap_or_default);
    let decoded = entries("data")?.into_iter().map(|(key, value)| match BASE64_STANDARD.decode(value.trim()) {
        Ok(bytes) => Ok((key, String::from_utf8_lossy(&bytes).into_owned())),
        Err(_) => Err(Fault::in_field(format!("data.{key}"), "it is not base64: use stringData for plain text")),
    });
    decoded.chain(entries("stringData")?.into_iter().map(Ok)).collect()
}
