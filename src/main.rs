//! Efface: a subject-centric store that enforces retention, erases on request, and proves it.
//!
//! Imports run downward only, in the order of `docs/architecture.md`.

mod api;
mod audit;
mod auth;
mod bench;
mod cli;
mod console;
mod data_map;
mod engine;
mod erasure;
mod evidence;
mod expiry;
mod export;
mod identity;
mod import;
mod inactivity;
mod keys;
mod lists;
mod mail;
mod metrics;
mod model;
mod notices;
mod operator;
mod recheck;
mod records;
mod register;
mod requests;
mod restore;
mod retention;
mod routine;
mod service;
mod store;
mod stored;
mod targets;
#[cfg(test)]
mod tests;
mod timestamp;
mod trust;

fn main() -> std::process::ExitCode {
    cli::main()
}
