mod api;
mod audit;
mod auth;
mod engine;
mod erasure;
mod export;
mod keys;
mod metrics;
mod model;
mod notices;
mod operator;
mod records;
mod requests;
mod restore;
mod retention;
mod store;
mod targets;
fn main() {}
#[cfg(test)]
mod tests;
