//! What erasing a person from a relational database means, whichever server it is on.
//!
//! A target's `spec` and the database's `catalog` make a `plan`, or faults. A connector follows the plan to gather the
//! person's `rows` and the references between them, and `fates` decides what becomes of each. Nothing here reads a
//! database or writes SQL.

mod advice;
mod cascades;
pub mod catalog;
pub mod draft;
pub mod fates;
mod faults;
pub mod identified;
pub mod ids;
pub mod kept;
pub mod lineage;
mod links;
pub mod matching;
mod naming;
mod order;
pub mod plan;
pub mod progress;
pub mod protection;
pub mod rows;
#[cfg(test)]
mod scene;
pub mod seeking;
pub mod sightings;
pub mod spec;
pub mod survey;
pub mod times;
mod untimed;
