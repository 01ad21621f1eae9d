//! Efface: a subject-centric store that enforces retention, erases on request, and proves it.
//!
//! `docs/architecture.md` says which folder may use which.

mod audit;
mod cli;
mod doors;
mod engine;
mod model;
mod people;
mod records;
mod requests;
mod rules;
mod stored;
mod targets;
#[cfg(test)]
mod tests;
mod upkeep;

fn main() -> std::process::ExitCode {
    cli::main()
}
