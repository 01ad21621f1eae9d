//! The commands. Exit status 0 is fine, 1 a failed check or job, and 2 wrong use.

mod audit;
pub mod bench;
mod certificate;
mod client;
mod dev;
mod doctor;
mod doctor_progress;
mod evidence;
mod forget;
mod options;
mod recheck;
mod replay;
mod rotate;
mod serve;
mod tables;
mod target;
mod terminal;
mod trial;
mod validate;

use std::{path::PathBuf, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};

use self::terminal::say;
use crate::{doors::operator::resources::crd_files, engine::keys::generate_key_file};

/// Stores personal data, forgets it on schedule or on request, and proves that it did.
#[derive(Parser)]
#[command(name = "efface", version, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Runs the whole product on its embedded store, with no AWS account or cluster
    Dev(dev::Dev),
    /// Runs the API and the controller on DynamoDB
    Serve(serve::Serve),
    /// Previews and erases a person, or a list of people
    Erase(Box<client::erase::Erase>),
    /// Saves everything that is held about a person
    Export(client::Export),
    /// Brings records in from JSON Lines, CSV or a DynamoDB export
    Import(Box<client::import::Import>),
    /// Writes out every subject and live record of a scope, as JSON Lines
    Dump(client::dump::Dump),
    /// Prints the pseudonym that stands for a person
    Ref(client::Ref),
    /// Lists and searches the register, and answers, changes and cancels requests
    Requests(client::requests::Requests),
    /// Makes an auditor's bundle, and checks one offline
    #[command(subcommand)]
    Evidence(evidence::Command),
    /// Drafts a DataTarget from a database, and tries one
    #[command(subcommand)]
    Target(target::Command),
    /// Checks manifests, offline
    Validate(validate::Validate),
    /// Checks a certificate of erasure, offline
    #[command(subcommand)]
    Certificate(certificate::Command),
    /// Verifies the audit trails, and searches them after a breach
    #[command(subcommand)]
    Audit(audit::Command),
    /// Looks for rows and settings that weaken a promise, and gives the next step of a restore
    Doctor(doctor::Doctor),
    /// Looks in databases for people who were erased, and changes nothing
    Recheck(recheck::Recheck),
    /// Erases again from receipts, after a restore
    Replay(replay::Replay),
    /// Removes a target or a policy whose resource is gone for good
    Forget(forget::Forget),
    /// Replaces the root key or the signing key
    #[command(subcommand)]
    Rotate(rotate::Command),
    /// Prints a new root key file
    Keygen,
    /// Prints the CustomResourceDefinitions
    Crds {
        /// Writes one file for each into this folder instead
        #[arg(long, env = "EFFACE_CRDS_DIR", value_name = "DIR")]
        dir: Option<PathBuf>,
    },
    /// Measures speed, cost and memory
    Bench(bench::Bench),
    /// Prints shell completions
    Completions { shell: clap_complete::Shell },
}

/// Ends the program with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct WrongUse(String);

fn wrong_use(why: impl Into<String>) -> anyhow::Error {
    WrongUse(why.into()).into()
}

/// False is a check or a job that failed, and has already said why.
type Passed = anyhow::Result<bool>;

pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(8 << 20).build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(Box::pin(run(command)));
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            eprintln!("efface: {error:#}");
            ExitCode::from(if error.is::<WrongUse>() { 2 } else { 1 })
        }
    }
}

async fn run(command: Command) -> Passed {
    match command {
        Command::Dev(dev) => return Box::pin(dev.run()).await,
        Command::Serve(serve) => return Box::pin(serve.run()).await,
        Command::Erase(erase) => return erase.run().await,
        Command::Export(export) => return export.run().await,
        Command::Import(import) => return import.run().await,
        Command::Dump(dump) => return dump.run().await,
        Command::Ref(find) => return find.run().await,
        Command::Requests(requests) => return requests.run().await,
        Command::Evidence(command) => return command.run().await,
        Command::Target(command) => return Box::pin(command.run()).await,
        Command::Recheck(recheck) => return Box::pin(recheck.run()).await,
        Command::Validate(validate) => return Ok(validate.run()),
        Command::Certificate(command) => return command.run(),
        Command::Audit(command) => return Box::pin(command.run()).await,
        Command::Doctor(doctor) => return Box::pin(doctor.run()).await,
        Command::Replay(replay) => return Box::pin(replay.run()).await,
        Command::Forget(forget) => return Box::pin(forget.run()).await,
        Command::Rotate(command) => return Box::pin(command.run()).await,
        Command::Bench(bench) => Box::pin(bench.run()).await?,
        Command::Keygen => say!("{}", generate_key_file().trim_end()),
        Command::Crds { dir: None } => crd_files().iter().for_each(|(_, text)| say!("---\n{}", text.trim_end())),
        Command::Crds { dir: Some(dir) } => {
            std::fs::create_dir_all(&dir)?;
            crd_files().iter().try_for_each(|(name, text)| std::fs::write(dir.join(name), text))?;
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "efface", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
        }
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_has_a_variable_and_a_description() {
        fn check(command: &clap::Command) {
            for flag in command.get_arguments().filter(|flag| flag.get_long().is_some()) {
                let name = format!("{} --{}", command.get_name(), flag.get_id());
                assert!(flag.get_env().is_some_and(|env| env.to_string_lossy().starts_with("EFFACE_")), "{name}");
                assert!(flag.get_help().is_some(), "{name}");
            }
            command.get_subcommands().for_each(check);
        }
        Cli::command().debug_assert();
        check(&Cli::command());
    }
}
