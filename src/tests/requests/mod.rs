//! Tests of `requests`, on a whole engine.

mod certificates;
mod decisions;
mod erasure;
pub mod guard;
mod purposes;
mod register;
mod repeats;
mod replay;
mod rights;
