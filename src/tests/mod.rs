//! Tests that need a clock that moves, or a store that misbehaves. Those of the built binary are in `tests/`.

mod architecture;
mod audit;
mod background;
mod backups;
mod engine;
mod network;
mod people;
mod records;
mod requests;
mod rules;
pub mod services;
mod simulation;
mod stored;
mod upkeep;
mod world;

pub fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
