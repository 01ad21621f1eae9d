//! The files of an import, and what can be found wrong with them before anything is sent.

use std::{
    collections::BTreeMap,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail};
use serde::Deserialize;

use crate::{
    cli::{terminal::plain, wrong_use},
    model::count,
    records::import::file::{Layout, Reader},
};

#[derive(Clone)]
pub struct Source {
    pub path: PathBuf,
    /// None for a pipe, which can be read only once.
    pub bytes: Option<u64>,
    /// As an export's manifest has it.
    items: Option<u64>,
}

/// A line of an export's `manifest-files.json`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Listed {
    item_count: u64,
    data_file_s3_key: PathBuf,
}

fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

/// How many items each file of the folder `data` should have. It is empty if the export has no manifest.
fn listed_for(data: &Path) -> anyhow::Result<BTreeMap<PathBuf, u64>> {
    let places = [data.join("manifest-files.json"), data.join("../manifest-files.json")];
    let Some(manifest) = places.iter().find(|place| place.exists()) else { return Ok(BTreeMap::new()) };
    let text = std::fs::read_to_string(manifest).with_context(|| cannot_read(manifest))?;
    let mut items = BTreeMap::new();
    for listed in serde_json::Deserializer::from_str(&text).into_iter::<Listed>() {
        let listed = listed.with_context(|| cannot_read(manifest))?;
        let file = data.join(listed.data_file_s3_key.file_name().unwrap_or_default());
        if !file.exists() {
            bail!(
                "{} is in the export's manifest, and is missing: copy the export again",
                plain(&file.to_string_lossy())
            );
        }
        items.insert(file, listed.item_count);
    }
    Ok(items)
}

impl Source {
    fn at(path: &Path, items: Option<u64>) -> anyhow::Result<Self> {
        let found = (path != "-").then(|| path.metadata().with_context(|| cannot_read(path))).transpose()?;
        Ok(Self { path: path.into(), bytes: found.filter(|found| found.is_file()).map(|found| found.len()), items })
    }

    /// A folder stands for the data files of the DynamoDB export in it.
    pub fn all_at(path: &Path) -> anyhow::Result<Vec<Self>> {
        if !path.is_dir() {
            return Ok(vec![Self::at(path, None)?]);
        }
        let folder = Some(path.join("data")).filter(|data| data.is_dir()).unwrap_or(path.into());
        let (items, mut files) = (listed_for(&folder)?, Vec::new());
        for entry in std::fs::read_dir(&folder).with_context(|| cannot_read(&folder))? {
            let file = entry?.path();
            let name = file.file_name().unwrap_or_default().to_string_lossy();
            if name.ends_with(".json.gz") || name.ends_with(".ion.gz") {
                files.push(Self::at(&file, items.get(&file).copied())?);
            } else if !name.starts_with(['.', '_']) && !name.starts_with("manifest-") {
                let (path, name) = (path.display(), plain(&name));
                return Err(wrong_use(format!(
                    "{path} is not the folder of one DynamoDB export, since it has {name}: name its files"
                )));
            }
        }
        if files.is_empty() {
            return Err(wrong_use(format!("{} has no .json.gz file of a DynamoDB export", folder.display())));
        }
        files.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(files)
    }

    pub fn open(&self) -> anyhow::Result<Box<dyn Read + Send>> {
        if self.path == Path::new("-") {
            return Ok(Box::new(std::io::stdin()));
        }
        Ok(Box::new(File::open(&self.path).with_context(|| cannot_read(&self.path))?))
    }

    pub fn check_is_whole(&self, rows: u64) -> anyhow::Result<()> {
        if let Some(items) = self.items.filter(|items| *items != rows) {
            let (path, rows) = (self.path.display(), count(rows, "item"));
            bail!("{path} has {rows}, and the export's manifest says {items}: copy the export again");
        }
        Ok(())
    }
}

/// Looks for each mapped name in the files. One that only a pipe can have is left to that pipe's first window.
pub fn with_unseen_names(mut layout: Layout, files: &[Source]) -> anyhow::Result<Layout> {
    layout.unseen = layout.mapped_names();
    for file in files.iter().filter(|file| file.bytes.is_some()) {
        if layout.unseen.is_empty() {
            break;
        }
        let unseen = Reader::new(file.open()?, layout.clone()).and_then(Reader::unseen_names);
        layout.unseen = unseen.map_err(|why| anyhow!("{}: {why}", file.path.display()))?;
    }
    if files.iter().all(|file| file.bytes.is_some()) {
        layout.check_all_were_seen("no row").map_err(anyhow::Error::msg)?;
    }
    Ok(layout)
}
