//! Tests of `stored`, on a whole engine.

mod brakes;
pub mod releases;
