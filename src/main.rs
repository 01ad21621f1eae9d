mod api; mod auth; mod operator; mod requests; mod audit; mod engine; mod erasure; mod export; mod keys; mod metrics; mod model; mod notices; mod records; mod restore; mod retention; mod store; mod targets;
fn main(){}
#[cfg(test)] mod tests;
