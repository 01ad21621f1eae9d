//! Tests of `records`, on a whole engine.

mod batches;
mod imports;
