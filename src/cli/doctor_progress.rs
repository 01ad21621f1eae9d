//! Showing how far `efface doctor` has come, and keeping that in a file for `--resume`.

use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::Context;
use indicatif::ProgressBar;

use super::terminal::spinner;
use crate::{
    engine::{
        Engine,
        store::{Table, outside::write_file},
    },
    model::scan::ScanProgress,
    requests::restore::doctor::{Observer, Place},
};

const SAVE_EVERY: Duration = Duration::from_secs(5);
/// Where there is no terminal, such as under `kubectl exec`.
const REPORT_EVERY: Duration = Duration::from_secs(60);

pub struct DoctorProgress<'a> {
    engine: &'a Engine,
    file: PathBuf,
    spinner: ProgressBar,
    saved_at: Instant,
    reported_at: Instant,
    can_save: bool,
}

impl<'a> DoctorProgress<'a> {
    pub fn new(engine: &'a Engine, data_dir: &Path) -> Self {
        let (file, spinner, now) = (data_dir.join("doctor-place"), spinner(), Instant::now());
        spinner.set_message("Reading the tables");
        Self { engine, file, spinner, saved_at: now, reported_at: now, can_save: true }
    }

    /// A restored copy has the same keys, so a place is bound to its tables' names too.
    fn binding(&self) -> [&str; 2] {
        ["doctor", self.engine.store.prefix()]
    }

    pub fn saved_place(&self) -> anyhow::Result<Place> {
        let file = self.file.display();
        let sealed =
            std::fs::read_to_string(&self.file).with_context(|| format!("there is no run to resume in {file}"))?;
        let place = self.engine.open_cursor(&self.binding(), Some(&sealed)).ok().flatten();
        place.with_context(|| format!("{file} is of other tables, or of another version of Efface: start again"))
    }

    pub fn finish(self) {
        // A short run has saved nothing.
        let _ = std::fs::remove_file(&self.file);
    }
}

impl Observer for DoctorProgress<'_> {
    fn after_page(&mut self, table: Table, progress: ScanProgress, place: &Place) {
        let words = format!("{}: {}", table.name(), progress.in_words());
        if !std::io::stderr().is_terminal() && self.reported_at.elapsed() > REPORT_EVERY {
            eprintln!("{words}");
            self.reported_at = Instant::now();
        }
        self.spinner.set_message(words);
        if self.can_save && self.saved_at.elapsed() > SAVE_EVERY {
            if let Err(error) = write_file(&self.file, self.engine.seal_cursor(&self.binding(), place).as_bytes()) {
                tracing::warn!("this run cannot be resumed, since {} cannot be written: {error}", self.file.display());
                self.can_save = false;
            }
            self.saved_at = Instant::now();
        }
    }
}
