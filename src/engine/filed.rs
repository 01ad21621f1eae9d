//! Sealed files beside the receipts, for what a restore of the tables must not take back.

use serde::{Serialize, de::DeserializeOwned};

use super::Engine;
use crate::model::error::{Error, Result, to_json};

pub const SEALED: &str = ".sealed";

impl Engine {
    /// Each installation has names of its own, so that two can share a folder.
    fn file_name(&self, name: &str) -> String {
        format!("{name}.{}{SEALED}", self.keys.mac().name())
    }

    pub async fn file(&self, name: &str, content: &impl Serialize) -> Result<()> {
        let sealed = self.keys.derived(&["filed"]).seal_text(&[name], &to_json(content));
        self.settings.receipts.put(&self.file_name(name), &sealed).await
    }

    pub async fn filed<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let file_name = self.file_name(name);
        let Some(sealed) = self.settings.receipts.get(&file_name).await? else { return Ok(None) };
        let json = self.keys.derived(&["filed"]).open_text(&[name], &sealed).ok();
        let content = json.and_then(|json| serde_json::from_str(&json).ok());
        content.map(Some).ok_or_else(|| Error::internal(format!("{file_name} is damaged, or from a newer Efface")))
    }

    /// Of the files in this list of the receipts, this installation's whose names start so.
    pub fn filed_among<'a>(&self, file_names: &'a [String], start: &str) -> Vec<&'a str> {
        let ending = self.file_name("");
        let names = file_names.iter().filter_map(|file_name| file_name.strip_suffix(&ending));
        names.filter(|name| name.starts_with(start)).collect()
    }
}
