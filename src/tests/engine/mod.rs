//! Tests of `engine`, on a whole engine.

mod crashes;
mod faults;
mod limits;
