//! DynamoDB. Rows are read with strong consistency and written under conditions; nothing above sees an AWS type.
//!
//! The SDK's own retries are off. Reads are retried here. A write is sent once, and its caller is told whether it
//! may have landed, because only the caller can recognise its own row.

mod client;
pub mod control;
pub mod embedded;
mod embedded_file;
mod embedded_scan;
pub mod glance;
mod item;
pub mod journals;
pub mod outside;
pub mod policies;
mod read;
pub mod records;
pub mod register;
mod scan;
pub mod schema;
pub mod subjects;
pub mod trail;
pub mod watches;
mod write;

pub use client::{Backoff, Store, Table, timeouts};
pub use item::Position;
pub use read::{Page, paged};
pub use scan::Segment;
pub use write::{Rejection, Write, WriteError};
