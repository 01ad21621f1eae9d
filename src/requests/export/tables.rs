//! One CSV file for each table of a database, in a ZIP export.

use std::{collections::BTreeSet, sync::Arc};

use crate::{
    model::text::spreadsheet::{self, BOM, as_text},
    targets::TableRow,
};

#[derive(Default)]
pub struct TableFiles {
    current: Option<(String, Arc<str>)>,
    /// In lower case, since some file systems take no other notice of a name.
    taken: BTreeSet<String>,
}

fn safe(name: &str) -> String {
    let replaced = name.chars().take(60).map(|c| if c.is_alphanumeric() || "-_.".contains(c) { c } else { '_' });
    let safe = replaced.collect::<String>().trim_matches('.').to_owned();
    if safe.is_empty() { "_".into() } else { safe }
}

impl TableFiles {
    /// The name of the file that starts with this row, if one does.
    pub fn next_file(&mut self, target: &str, row: &TableRow) -> Option<String> {
        if self.current.as_ref().is_some_and(|(own, table)| own == target && *table == row.table) {
            return None;
        }
        self.current = Some((target.into(), row.table.clone()));
        let stem = format!("tables/{}/{}", safe(target), safe(&row.table));
        let mut names =
            (1..).map(|number| if number == 1 { format!("{stem}.csv") } else { format!("{stem}-{number}.csv") });
        names.find(|name| self.taken.insert(name.to_lowercase()))
    }
}

pub fn heading(row: &TableRow) -> Vec<u8> {
    [BOM, &spreadsheet::row(row.columns.iter().map(String::as_str))].concat()
}

/// A number stays a number, also a negative one.
pub fn line(row: &TableRow) -> Vec<u8> {
    let cell = |json: &String| match serde_json::from_str::<Option<String>>(json) {
        Ok(text) => as_text(&text.unwrap_or_default()),
        Err(_) => json.clone(),
    };
    spreadsheet::line(row.values.iter().map(cell))
}
