//! DynamoDB's API served in process by dynoxide, behind the SDK's own connector, so there is one storage code path
//! and no socket.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::Context;
use aws_sdk_dynamodb::config::{self, BehaviorVersion, Credentials, Region, StalledStreamProtectionConfig};
use aws_smithy_runtime_api::{
    client::{
        http::{HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn},
        orchestrator::{HttpRequest, HttpResponse},
        result::ConnectorError,
    },
    http::StatusCode,
};
use dynoxide::{Database, DynoxideError, actions::transact_write_items::TransactWriteItemsRequest};

use super::{Store, embedded_file::File, embedded_scan};
use crate::model::{
    error::{Error, Result},
    time::{Clock, utc},
};

const READS: [&str; 6] = ["GetItem", "Query", "Scan", "BatchGetItem", "TransactGetItems", "DescribeTable"];

#[derive(Clone)]
pub struct Embedded {
    database: Database,
    /// The store's own clock, which dates its replies.
    pub clock: Clock,
    file: Option<Arc<File>>,
    /// Added to every call, to stand in for a network.
    pub delay: Duration,
}

impl std::fmt::Debug for Embedded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Embedded")
    }
}

/// A client that can only reach `connector`. It is built by hand, because the SDK's default chain would ask the
/// instance metadata service for a region and credentials.
pub fn config_for(connector: impl HttpConnector + 'static) -> config::Builder {
    let connector = SharedHttpConnector::new(connector);
    config::Builder::new()
        .behavior_version(BehaviorVersion::latest())
        .region(Region::new("embedded"))
        .endpoint_url("http://127.0.0.1")
        .credentials_provider(Credentials::new("embedded", "embedded", None, None, "embedded"))
        .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
        .http_client(http_client_fn(move |_, _| connector.clone()))
}

/// The name of the operation that a request calls, and its JSON body.
pub fn parts(request: &HttpRequest) -> (String, Vec<u8>) {
    let target = request.headers().get("x-amz-target").and_then(|target| target.rsplit('.').next());
    (target.unwrap_or_default().to_owned(), request.body().bytes().unwrap_or_default().to_vec())
}

impl Embedded {
    pub fn in_memory(clock: Clock) -> anyhow::Result<Self> {
        Ok(Self { database: Database::memory()?, clock, file: None, delay: Duration::ZERO })
    }

    pub fn on_file(path: &Path, clock: Clock) -> anyhow::Result<Self> {
        let path = path.to_str().context("the data folder's path is not UTF-8")?.to_owned();
        let database = Database::new(&path).with_context(|| format!("cannot open the embedded store {path}"))?;
        let file = File::new(path, database.clone())?;
        Ok(Self { database, clock, file: Some(Arc::new(file)), delay: Duration::ZERO })
    }

    pub fn store(&self, prefix: &str, clock: &Clock) -> Store {
        let mut store = Store::new(config_for(self.clone()), prefix, clock);
        store.embedded = Some(self.clone());
        store
    }

    /// Runs one call, and gives its HTTP status and body.
    pub fn execute(&self, operation: &str, body: &[u8]) -> (u16, String) {
        fn run<Q, A>(body: &[u8], call: impl FnOnce(Q) -> dynoxide::Result<A>) -> dynoxide::Result<String>
        where
            Q: serde::de::DeserializeOwned,
            A: serde::Serialize,
        {
            let invalid = |error: serde_json::Error| DynoxideError::ValidationException(error.to_string());
            serde_json::to_string(&call(serde_json::from_slice(body).map_err(invalid)?)?).map_err(invalid)
        }
        let db = &self.database;
        let reply = match operation {
            "GetItem" => run(body, |call| db.get_item(call)),
            "PutItem" => run(body, |call| db.put_item(call)),
            "DeleteItem" => run(body, |call| db.delete_item(call)),
            "Query" => run(body, |call| db.query(call)),
            "Scan" => run(body, |call| embedded_scan::scan(db, call)),
            "BatchGetItem" => run(body, |call| db.batch_get_item(call)),
            "TransactGetItems" => run(body, |call| db.transact_get_items(call)),
            // No token is ever sent twice, and dynoxide looks through all that it has seen on each call that has one.
            "TransactWriteItems" => run(body, |call: TransactWriteItemsRequest| {
                db.transact_write_items(TransactWriteItemsRequest { client_request_token: None, ..call })
            }),
            "CreateTable" => run(body, |call| db.create_table(call)),
            "DescribeTable" => run(body, |call| db.describe_table(call)),
            _ => return (400, r#"{"__type":"UnknownOperationException"}"#.into()),
        };
        reply.map_or_else(|error| (error.status_code(), error.to_json()), |body| (200, body))
    }

    pub fn response(&self, (status, body): (u16, String)) -> Result<HttpResponse, ConnectorError> {
        let status = StatusCode::try_from(status).map_err(|error| ConnectorError::other(error.into(), None))?;
        let mut response = HttpResponse::new(status, body.into());
        response.headers_mut().insert("date", utc(self.clock.now()).strftime("%a, %d %b %Y %H:%M:%S GMT").to_string());
        Ok(response)
    }

    pub(super) async fn scrub(&self) -> Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let scrubbed = file.scrub().await;
        scrubbed.map_err(|error| Error::unavailable(format!("cannot scrub the embedded store's file: {error}")))
    }
}

impl HttpConnector for Embedded {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let (this, (operation, body)) = (self.clone(), parts(&request));
        HttpConnectorFuture::new(async move {
            if !this.delay.is_zero() {
                tokio::time::sleep(this.delay).await;
            }
            let Some(file) = &this.file else { return this.response(this.execute(&operation, &body)) };
            let (store, writes) = (this.clone(), !READS.contains(&operation.as_str()));
            let reply = file.run(writes, move || store.execute(&operation, &body)).await;
            this.response(reply.map_err(|error| ConnectorError::other(error.into(), None))?)
        })
    }
}
