//! `efface target`, and its command `draft`.

use std::path::PathBuf;

use anyhow::anyhow;
use clap::{Args, Subcommand};

use super::{
    Passed,
    terminal::{plain, read_bytes, say},
    trial::Trial,
    wrong_use,
};
use crate::{
    model::{
        planner::{
            catalog::{Catalog, Dialect},
            draft::{self, Draft},
            plan::Plan,
            spec::Database,
        },
        target::SecretRef,
        text,
    },
    targets::relational::{Address, read_catalog},
};

#[derive(Subcommand)]
pub enum Command {
    /// Prints a DataTarget for a PostgreSQL or MySQL database. It reads only the catalogue, and changes nothing
    Draft(DraftArgs),
    /// Searches a DataTarget for one person, and shows each call and what matched. It changes nothing
    Try(Trial),
}

#[derive(Args)]
pub struct DraftArgs {
    /// The database, as postgres://… or mysql://…
    #[arg(long, env = "EFFACE_DATABASE_URL", hide_env_values = true)]
    url: String,
    /// The table in which one row is one person, as NAME or SCHEMA.NAME
    #[arg(long, env = "EFFACE_SUBJECT_TABLE", value_name = "TABLE")]
    subject_table: String,
    /// Its column that holds the subject id [default: its primary key]
    #[arg(long, env = "EFFACE_SUBJECT_COLUMN", value_name = "COLUMN")]
    subject_column: Option<String>,
    /// The DataTarget's name [default: the database's]
    #[arg(long, env = "EFFACE_TARGET_NAME", value_parser = resource_name)]
    name: Option<String>,
    /// The name of the Secret that will hold the URL [default: the DataTarget's]
    #[arg(long, env = "EFFACE_TARGET_SECRET", value_name = "NAME", value_parser = resource_name)]
    secret: Option<String>,
    /// The certificate of a private authority that signed the server's
    #[arg(long, env = "EFFACE_DATABASE_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

fn as_resource_name(text: &str) -> String {
    let lower = text.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-");
    text::clip(lower.trim_matches(['-', '.']), 253).into()
}

fn resource_name(text: &str) -> Result<String, &'static str> {
    let is_valid = !text.is_empty() && as_resource_name(text) == text;
    is_valid.then(|| text.into()).ok_or("a name has lower-case letters, digits, `-` and `.`")
}

/// What the draft's status would say against it.
fn remarks_on(catalog: Catalog, draft: &Draft, secret: &str) -> Vec<String> {
    let to_mend = |faults: Vec<String>| Vec::from_iter(faults.iter().map(|fault| format!("To mend first: {fault}.")));
    let tables = draft.entries.iter().map(|entry| entry.table.clone()).collect();
    let spec = Database { secret_ref: SecretRef { name: secret.into() }, tables, ..Database::default() };
    if let Err(error) = spec.validate("spec") {
        return to_mend(vec![error.message]);
    }
    match Plan::new(catalog.with_every_privilege(), &spec, vec![]) {
        Ok(plan) => {
            [to_mend(plan.faults_in_finding()), to_mend(plan.faults_in_erasing()), plan.ids_that_may_repeat()].concat()
        }
        Err(faults) => to_mend(faults),
    }
}

impl Command {
    pub async fn run(self) -> Passed {
        let args = match self {
            Self::Draft(args) => args,
            Self::Try(trial) => return Box::pin(trial.run()).await,
        };
        let url = args.url.trim();
        let dialect =
            if url.starts_with("mysql:") || url.starts_with("mariadb:") { Dialect::Mysql } else { Dialect::Postgres };
        let authority = match &args.ca_file {
            Some(path) => Some(text::decode(&read_bytes(path)?).map_err(|why| anyhow!("{}: {why}", path.display()))?),
            None => None,
        };
        let address = Address::parse(dialect, url, authority).map_err(|error| wrong_use(format!("--url: {error}")))?;
        let catalog = read_catalog(&address).await?;
        let draft =
            draft::draft(&catalog, &args.subject_table, args.subject_column.as_deref()).map_err(|why| anyhow!(why))?;
        let of_database = address.database().map(as_resource_name).filter(|name| !name.is_empty());
        let name = args.name.or(of_database).unwrap_or("database".into());
        let secret = args.secret.unwrap_or(name.clone());
        let mut remarks = Vec::from_iter(catalog.may_be_partial.then(|| {
            "This user has no privilege on the whole database, so tables and foreign keys may be missing here."
                .to_owned()
        }));
        remarks.extend(remarks_on(catalog, &draft, &secret));
        remarks.extend(draft.remarks.clone());
        remarks.iter().for_each(|remark| eprintln!("{}", plain(remark)));
        say!("{}", draft::manifest(&draft, dialect, &name, &secret, &remarks).trim_end());
        Ok(true)
    }
}
