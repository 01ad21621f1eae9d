//! The ways in: the HTTP API, the console, and the resources of a cluster or a folder. With them, a replica's background work.

pub mod api;
pub mod auth;
pub mod console;
pub mod operator;
pub mod routine;
pub mod service;
