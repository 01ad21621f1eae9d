//! Tests of `people`, on a whole engine.

mod moves;
mod names;
mod updates;
