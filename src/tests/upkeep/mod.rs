//! Tests of `upkeep`, on a whole engine.

mod inactivity;
mod retention;
mod scans;
