//! `efface validate`.

use std::path::PathBuf;

use clap::Args;

use super::terminal::{Output, plain};
use crate::{
    doors::operator::folder::validate::{Fault, Validation},
    model::count,
};

#[derive(Args)]
pub struct Validate {
    /// Manifests, or folders of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

fn in_words(Fault { file, line, message }: &Fault) -> String {
    let line = line.map(|line| format!(":{line}")).unwrap_or_default();
    plain(&format!("{}{line}: {message}", file.display()))
}

impl Validate {
    pub fn run(self) -> bool {
        let mut validation = Validation::default();
        self.paths.iter().for_each(|path| validation.check(path));
        let Validation { files, resources, faults, .. } = &validation;
        self.output.print(&validation, || {
            let total = format!(
                "{} in {} of {}.",
                count(faults.len() as u64, "fault"),
                count(*resources, "resource"),
                count(*files, "file")
            );
            Vec::from_iter(faults.iter().map(in_words).chain([total])).join("\n")
        });
        faults.is_empty()
    }
}
