//! What goes on with no request: purging records, expiring rows, erasing idle subjects, and looking for people who are back.

pub mod expiry;
pub mod inactivity;
pub mod index_pass;
mod purge;
pub mod recheck;
pub mod sweep;
