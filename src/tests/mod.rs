//! Tests that need a clock that moves, or a store that misbehaves. Those of the built binary are in `tests/`.

mod background;
mod backups;
mod batches;
mod certificates;
mod crashes;
mod decisions;
mod erasure;
mod evidence;
mod faults;
mod guard;
mod holds;
mod imports;
mod inactivity;
mod limits;
mod moves;
mod names;
mod network;
mod purposes;
mod register;
mod releases;
mod repeats;
mod replay;
mod retention;
mod rights;
mod scans;
pub mod services;
mod simulation;
mod stored_brakes;
mod updates;
mod world;

pub fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
