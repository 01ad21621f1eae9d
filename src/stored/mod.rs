//! What earlier releases have stored or signed, and how it becomes what this one works with.
//!
//! Each form is converted as it is read, and `upgrade` adds, once, what cannot be had from one row alone. Nothing outside this
//! module asks which release has written something, or looks into a sentence.

mod evidence;
pub mod register;
pub mod release_1;
mod release_2;
mod request;
mod sentences;
mod upgrade;

pub use sentences::certified_target;
pub use upgrade::upgrade;
