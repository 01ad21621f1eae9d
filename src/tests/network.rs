//! The embedded store, made to behave as the real service may: stale, half-applied, throttled, late and lossy.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{
        Arc, Mutex,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use aws_smithy_runtime_api::client::{
    http::{HttpConnector, HttpConnectorFuture},
    orchestrator::HttpRequest,
    result::ConnectorError,
};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::{
    engine::{
        lock,
        store::{
            Table,
            embedded::{Embedded, parts},
        },
    },
    model::time::{Clock, MINUTE, Millis},
};

/// Each number is a chance from 0 to 1.
#[derive(Debug, Clone, Default)]
pub struct Faults {
    pub throttled: f64,
    pub throttled_scans: bool,
    pub conflicted: f64,
    pub lost_replies: f64,
    pub late_writes: f64,
    pub half_visible: f64,
    /// Unprocessed keys, and short and empty pages.
    pub partial: f64,
    pub latency_ms: u64,
    /// Of indexes, and of reads that are not consistent.
    pub lag_ms: u64,
    pub refused_table: Option<&'static str>,
    /// A larger transaction is always throttled, as it is by a partition that has no burst capacity left.
    pub most_commit_bytes: Option<usize>,
    /// The point-in-time recovery window, if the store has one.
    pub backup_days: Option<u32>,
}

/// One row that was put or deleted.
#[derive(Debug, Clone)]
pub struct Change {
    pub table: String,
    /// The item for a put, and the key for a delete.
    pub row: Value,
    pub deleted: bool,
}

#[derive(Debug, Default)]
pub struct State {
    pub faults: Faults,
    /// The writes that were applied, in the order in which their conditions held.
    pub applied: Vec<Vec<Change>>,
    /// The writes that were refused because they met a transaction.
    pub conflicts: usize,
    /// When each `DescribeContinuousBackups` came.
    pub backup_descriptions: Vec<Instant>,
    /// The keys of the transactions that are being applied.
    locked: BTreeSet<String>,
    lagging: VecDeque<(Instant, Change)>,
}

#[derive(Debug, Clone)]
pub struct Network {
    pub store: Embedded,
    stale: Embedded,
    pub state: Arc<Mutex<State>>,
}

type Reply = (u16, String);

pub fn key_of(table: &str, row: &Value) -> Value {
    let names = Table::ALL.into_iter().find(|known| known.name() == table).unwrap().keys();
    names.iter().map(|name| ((*name).to_owned(), row[name].clone())).collect()
}

fn place(action: &Value) -> String {
    let table = action["TableName"].as_str().unwrap();
    format!("{table}{}", key_of(table, action.get("Item").unwrap_or(&action["Key"])))
}

/// Each write or read of a call, with its kind.
fn actions<'a>(operation: &'a str, call: &'a Value) -> Vec<(&'a str, &'a Value)> {
    let first = |item: &'a Value| {
        item.as_object().unwrap().iter().map(|(kind, action)| (kind.as_str(), action)).next().unwrap()
    };
    match call["TransactItems"].as_array() {
        Some(items) => items.iter().map(first).collect(),
        None => vec![(operation.trim_end_matches("Item"), call)],
    }
}

fn error(kind: &str) -> Reply {
    (400, json!({ "__type": format!("com.amazonaws.dynamodb.v20120810#{kind}"), "message": "injected" }).to_string())
}

fn cancelled(items: usize, guilty: usize, code: &str) -> Reply {
    let reasons: Vec<_> = (0..items).map(|n| json!({ "Code": if n == guilty { code } else { "None" } })).collect();
    let kind = "com.amazonaws.dynamodb.v20120810#TransactionCanceledException";
    (400, json!({ "__type": kind, "Message": "injected", "CancellationReasons": reasons }).to_string())
}

fn chance(probability: f64) -> bool {
    probability > 0.0 && fastrand::f64() < probability
}

async fn pause(most_ms: u64) {
    if most_ms > 0 {
        sleep(Duration::from_millis(fastrand::u64(..=most_ms))).await;
    }
}

fn run(store: &Embedded, operation: &str, call: &Value) -> Reply {
    store.execute(operation, call.to_string().as_bytes())
}

fn apply(store: &Embedded, Change { table, row, deleted }: &Change) {
    let (operation, field) = if *deleted { ("DeleteItem", "Key") } else { ("PutItem", "Item") };
    let (status, body) = run(store, operation, &json!({ "TableName": table, field: row }));
    assert_eq!(status, 200, "{body}");
}

impl Network {
    pub fn new(clock: &Clock) -> Self {
        let [store, stale] = [(); 2].map(|()| Embedded::in_memory(clock.clone()).unwrap());
        Self { store, stale, state: Arc::default() }
    }

    pub fn set(&self, faults: Faults) {
        lock(&self.state).faults = faults;
    }

    /// A change by someone with direct access to the tables.
    pub fn tamper(&self, change: Change) {
        apply(&self.store, &change);
        lock(&self.state).lagging.push_back((Instant::now(), change));
    }

    fn read(&self, operation: &str, mut call: Value, faults: &Faults) -> Reply {
        let options = call["RequestItems"].as_object().and_then(|tables| tables.values().next()).unwrap_or(&call);
        let mut source = &self.store;
        if options["ConsistentRead"] != true && operation != "TransactGetItems" {
            let mut state = lock(&self.state);
            while let Some((_, change)) =
                state.lagging.pop_front_if(|(at, _)| faults.lag_ms == 0 || *at <= Instant::now())
            {
                apply(&self.stale, &change);
            }
            source = &self.stale;
        }
        match operation {
            "BatchGetItem" if chance(faults.partial) => {
                let mut left = call["RequestItems"].clone();
                for (table, wanted) in call["RequestItems"].as_object_mut().unwrap() {
                    let keys = wanted["Keys"].as_array_mut().unwrap();
                    left[table]["Keys"] = keys.split_off(fastrand::usize(1..=keys.len())).into();
                }
                let mut reply: Value = serde_json::from_str(&run(source, operation, &call).1).unwrap();
                reply["UnprocessedKeys"] = left;
                (200, reply.to_string())
            }
            "Query" | "Scan" if chance(faults.partial) => {
                let newest_event = call["ScanIndexForward"] == false && call["TableName"] == "audit_events";
                let top = json!({ "subject_id": call["ExpressionAttributeValues"][":p"], "seq": { "N": u64::MAX.to_string() } });
                match call.get("ExclusiveStartKey").or(newest_event.then_some(&top)).filter(|_| fastrand::bool()) {
                    Some(key) => (200, json!({ "Items": [], "LastEvaluatedKey": key }).to_string()),
                    None => {
                        call["Limit"] = call["Limit"].as_u64().unwrap_or(9).min(fastrand::u64(1..3)).into();
                        run(source, operation, &call)
                    }
                }
            }
            _ => run(source, operation, &call),
        }
    }

    /// The refusal of a call that meets a transaction, or is unlucky.
    fn conflict(&self, operation: &str, call: &Value, faults: &Faults) -> Option<Reply> {
        let (actions, mut state) = (actions(operation, call), lock(&self.state));
        let met = actions.iter().position(|(_, action)| state.locked.contains(&place(action)));
        state.conflicts += usize::from(met.is_some() && operation != "TransactGetItems");
        let guilty = met.or_else(|| chance(faults.conflicted).then(|| fastrand::usize(..actions.len())))?;
        Some(match operation.starts_with("Transact") {
            true => cancelled(actions.len(), guilty, "TransactionConflict"),
            false => error("TransactionConflictException"),
        })
    }

    async fn write(self, operation: String, call: Value, faults: Faults, signed_at: Millis) -> Reply {
        // AWS takes a signature for 15 minutes, which is what bounds how late a write can be.
        if self.store.clock.now() - signed_at > 15 * MINUTE {
            return error("InvalidSignatureException");
        }
        let actions = actions(&operation, &call);
        if actions.iter().any(|(_, action)| action["TableName"].as_str() == faults.refused_table) {
            return error("AccessDeniedException");
        }
        if let Some(refusal) = self.conflict(&operation, &call, &faults) {
            return refusal;
        }
        let changes = actions.iter().filter(|(kind, _)| *kind != "ConditionCheck").map(|(kind, action)| Change {
            table: action["TableName"].as_str().unwrap().into(),
            row: action.get("Item").unwrap_or(&action["Key"]).clone(),
            deleted: *kind == "Delete",
        });
        let (mut changes, slowly) = (changes.collect::<Vec<_>>(), actions.len() > 1 && chance(faults.half_visible));
        let reply = if slowly {
            run(&self.store, &operation, &conditions_of(&actions))
        } else {
            run(&self.store, &operation, &call)
        };
        if reply.0 != 200 {
            return reply;
        }
        {
            let (mut state, visible_at) =
                (lock(&self.state), Instant::now() + Duration::from_millis(fastrand::u64(..=faults.lag_ms)));
            state.applied.push(changes.clone());
            state.lagging.extend(changes.iter().map(|change| (visible_at, change.clone())));
        }
        if slowly {
            let places: BTreeSet<_> = actions.iter().map(|(_, action)| place(action)).collect();
            lock(&self.state).locked.extend(places.clone());
            fastrand::shuffle(&mut changes);
            let step_ms = 1 + 8 * faults.latency_ms / changes.len() as u64;
            for change in changes {
                apply(&self.store, &change);
                pause(step_ms).await;
            }
            lock(&self.state).locked.retain(|place| !places.contains(place));
        }
        reply
    }

    /// An account may ask ten times a second.
    fn describe_backups(&self, days: u32) -> Reply {
        let asked = &mut lock(&self.state).backup_descriptions;
        asked.push(Instant::now());
        if asked.iter().filter(|at| at.elapsed() < Duration::from_secs(1)).count() > 10 {
            return error("ThrottlingException");
        }
        let recovery = json!({ "PointInTimeRecoveryStatus": "ENABLED", "RecoveryPeriodInDays": days });
        let backups = json!({ "ContinuousBackupsStatus": "ENABLED", "PointInTimeRecoveryDescription": recovery });
        (200, json!({ "ContinuousBackupsDescription": backups }).to_string())
    }

    /// None if no reply arrives.
    async fn call(&self, operation: String, call: Value) -> Option<Reply> {
        let (faults, signed_at) = (lock(&self.state).faults.clone(), self.store.clock.now());
        pause(faults.latency_ms).await;
        let is_too_large = || faults.most_commit_bytes.is_some_and(|most| call.to_string().len() > most);
        let reply = match operation.as_str() {
            "CreateTable" => [&self.stale, &self.store].map(|store| run(store, &operation, &call))[1].clone(),
            "DescribeContinuousBackups" if let Some(days) = faults.backup_days => self.describe_backups(days),
            "TransactWriteItems" if is_too_large() || chance(faults.throttled / 2.0) => {
                cancelled(actions(&operation, &call).len(), 0, "ThrottlingError")
            }
            "Scan" if faults.throttled_scans => error("ProvisionedThroughputExceededException"),
            _ if chance(faults.throttled) => error("ThrottlingException"),
            "PutItem" | "DeleteItem" | "TransactWriteItems" => {
                let (write, late) =
                    (self.clone().write(operation, call, faults.clone(), signed_at), chance(faults.late_writes));
                // A write goes on when its sender dies.
                let write = tokio::spawn(async move {
                    pause(if late { 1500 } else { 0 }).await;
                    write.await
                });
                if late {
                    return None;
                }
                Some(write.await.unwrap()).filter(|_| !chance(faults.lost_replies))?
            }
            "TransactGetItems" => {
                self.conflict(&operation, &call, &faults).unwrap_or_else(|| self.read(&operation, call, &faults))
            }
            "GetItem" | "BatchGetItem" | "Query" | "Scan" => self.read(&operation, call, &faults),
            _ => run(&self.store, &operation, &call),
        };
        pause(faults.latency_ms).await;
        Some(reply)
    }
}

/// A transaction that checks the same conditions, and changes nothing.
fn conditions_of(actions: &[(&str, &Value)]) -> Value {
    let checks = actions.iter().map(|(_, action)| {
        let mut check = (*action).clone();
        if let Some(item) = check.as_object_mut().unwrap().remove("Item") {
            check["Key"] = key_of(action["TableName"].as_str().unwrap(), &item);
        }
        if check["ConditionExpression"].is_null() {
            check["ConditionExpression"] = "attribute_not_exists(no_such_attribute)".into();
        }
        json!({ "ConditionCheck": check })
    });
    json!({ "TransactItems": checks.collect::<Vec<_>>() })
}

/// One replica's connection.
#[derive(Debug, Clone)]
pub struct Link {
    pub network: Network,
    /// The replica dies with its last call, which is applied and never answered.
    pub calls_left: Arc<AtomicI64>,
}

impl HttpConnector for Link {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let (Self { network, calls_left }, (operation, body)) = (self.clone(), parts(&request));
        HttpConnectorFuture::new(async move {
            let alive = calls_left.fetch_sub(1, Relaxed) > 0;
            let reply =
                if alive { network.call(operation, serde_json::from_slice(&body).unwrap()).await } else { None };
            let reply = reply.filter(|_| calls_left.load(Relaxed) > 0);
            network.store.response(reply.ok_or_else(|| ConnectorError::io("the connection was lost".into()))?)
        })
    }
}
