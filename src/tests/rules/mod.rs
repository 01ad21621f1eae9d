//! Tests of `rules`, on a whole engine.

mod holds;
