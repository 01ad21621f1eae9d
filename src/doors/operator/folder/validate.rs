//! Checking manifests with no installation, as the operator would read them.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use serde::Serialize;
use serde_json::Value;

use super::{
    lines::Lines,
    read::{self, Manifests},
};
use crate::{
    doors::operator::{
        Object,
        resources::{
            Kind, erasure::ErasureRequestSpec, hold::LegalHoldSpec, inactivity::InactivityPolicySpec,
            policy::RetentionPolicySpec, target::DataTargetSpec,
        },
    },
    model::{
        error::{Error, Result},
        planner::spec::Database,
        text,
    },
    requests::erasure,
};

#[derive(Debug, Serialize)]
pub struct Fault {
    pub file: PathBuf,
    /// None if it is about the whole file or folder.
    pub line: Option<u64>,
    pub message: String,
}

#[derive(Default, Serialize)]
pub struct Validation {
    pub files: u64,
    pub resources: u64,
    pub faults: Vec<Fault>,
    /// Where each name, and each policy's purpose, was first seen.
    #[serde(skip)]
    seen: BTreeMap<(String, String), String>,
}

/// Every fault of a database's entries, and the first of anything else.
fn faults_in_spec(object: &Object) -> Result<Vec<Error>> {
    match object.kind {
        Kind::RetentionPolicy => drop(object.spec::<RetentionPolicySpec>()?.terms()?),
        Kind::LegalHold => drop(object.spec::<LegalHoldSpec>()?.checked(&object.name)?),
        Kind::InactivityPolicy => drop(object.spec::<InactivityPolicySpec>()?.terms()?),
        Kind::ErasureRequest => {
            let spec: ErasureRequestSpec = object.spec()?;
            spec.checked()?;
            spec.decisions().check()?;
            erasure::check_length_of_grace(spec.grace_period)?;
        }
        Kind::DataTarget => {
            let spec: DataTargetSpec = object.spec()?;
            let of_tables = |root, database: &Option<Database>| database.as_ref().map(|database| database.faults(root));
            let faults =
                of_tables("spec.postgres", &spec.postgres).or(of_tables("spec.mysql", &spec.mysql)).unwrap_or_default();
            if !faults.is_empty() {
                return Ok(faults);
            }
            spec.target(&object.name)?;
        }
    }
    Ok(vec![])
}

impl Validation {
    fn fault(&mut self, file: &Path, line: Option<u64>, message: impl Into<String>) {
        self.faults.push(Fault { file: file.into(), line, message: message.into() });
    }

    /// A file, or a folder with all that is in it.
    pub fn check(&mut self, path: &Path) {
        if !path.is_dir() {
            return self.file(path);
        }
        let mut files = Vec::new();
        match read::files(path, 0, &mut files) {
            Err(error) => self.fault(path, None, error.to_string()),
            Ok(()) if files.is_empty() => self.fault(path, None, "this folder has no .yaml, .yml or .json file"),
            Ok(()) => {}
        }
        files.sort();
        files.iter().for_each(|file| self.file(file));
    }

    fn file(&mut self, path: &Path) {
        self.files += 1;
        let read = read::text_of(path).and_then(|text| Ok((text::documents(&text)?, Lines::of(&text))));
        let (documents, lines) = match read {
            Ok(read) => read,
            Err(fault) => return self.fault(path, fault.line, fault.message),
        };
        let items = |document: &Value| read::items(document).is_none_or(|(_, items)| !items.is_empty());
        if !documents.iter().any(items) {
            self.fault(path, Some(1), "this file has no manifest in it");
        }
        let unknown = Lines::default();
        for (position, document) in documents.iter().enumerate() {
            self.document(path, document, "", lines.get(position).unwrap_or(&unknown));
        }
    }

    /// `within` is the path to it, if it is an item of a list.
    fn document(&mut self, path: &Path, document: &Value, within: &str, lines: &Lines) {
        if let Some((field, items)) = read::items(document) {
            for (position, item) in items.iter().enumerate() {
                self.document(path, item, &format!("{within}.{field}[{position}]"), lines);
            }
            return;
        }
        let line_of = |field: &str| lines.find(&format!("{within}.{field}"));
        let mut manifests = Manifests::default();
        if let Err(fault) = read::add(&mut manifests, document) {
            return self.fault(path, Some(line_of(&fault.field)), fault.message);
        }
        let Some(object) = manifests.objects.pop() else { return };
        self.resources += 1;
        for error in faults_in_spec(&object).unwrap_or_else(|error| vec![error]) {
            let field = if error.field.is_empty() { "spec" } else { &error.field };
            self.fault(path, Some(line_of(field)), error.message);
        }
        let purpose = object.spec["purpose"].as_str().filter(|_| object.kind == Kind::RetentionPolicy);
        let purpose = purpose.map(|purpose| ("spec.purpose", format!("a policy for {purpose}")));
        let only_one = (object.kind == Kind::InactivityPolicy).then(|| ("kind", "an InactivityPolicy".to_owned()));
        let name = ("metadata.name", format!("a {:?} of this name", object.kind));
        for (field, what) in only_one.into_iter().chain([name]).chain(purpose) {
            let name = if field == "metadata.name" { format!("{what} {}", object.name) } else { what.clone() };
            let here = format!("{}:{}", path.display(), line_of(field));
            if let Some(first) =
                self.seen.insert((object.scope.clone(), name), here.clone()).filter(|first| *first != here)
            {
                return self.fault(
                    path,
                    Some(line_of(field)),
                    format!("this namespace already has {what}, at {first}"),
                );
            }
        }
    }
}
