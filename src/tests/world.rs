//! An installation in memory, on a clock that tests move. Tokio's own time is paused, so nothing ever waits.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tower::ServiceExt;

use super::{
    background::{drain, sweep_due},
    network::{Change, Link, Network, key_of},
    services::Services,
};
use crate::{
    audit::{
        ledger::Ledger,
        trim::Removal,
        verify::{Report, verify},
    },
    doors::{
        api::{self, App},
        auth::{Auth, api_keys::ApiKeys},
        operator::resources::{inactivity::InactivityPolicySpec, target::DataTargetSpec},
    },
    engine::{
        Engine, Settings,
        keys::{Key, Root},
        lock,
        scans::SegmentJob,
        store::{Store, embedded::config_for, outside::ObjectStore},
    },
    model::{
        error::{Error, Result},
        evidence::Certificate,
        request::erasure::Erasure,
        rules::{
            Hold,
            minimum::{CountsFrom, MinimumRetention},
            policy::Terms,
        },
        time::{Clock, Millis},
    },
    people::updates::Update,
    records::restrictions::Restriction,
    requests::{erasure::TargetCalls, notices::Notice},
    rules::{self, PolicyPass, PolicyScan, PolicyState, RulesChanged, origins::RuleName},
    upkeep::inactivity,
};

/// 2026-01-31T09:00:00Z.
pub const START: Millis = 1_769_850_000_000;
pub const SCOPE: &str = "default";

#[derive(Default)]
pub struct MemoryStore {
    pub texts: Mutex<BTreeMap<String, String>>,
    pub broken: Mutex<bool>,
}

#[async_trait]
impl ObjectStore for MemoryStore {
    async fn put(&self, name: &str, text: &str) -> Result<()> {
        if *lock(&self.broken) {
            return Err(Error::unavailable("a full disk"));
        }
        lock(&self.texts).insert(name.into(), text.into());
        Ok(())
    }

    async fn get(&self, name: &str) -> Result<Option<String>> {
        Ok(lock(&self.texts).get(name).cloned())
    }

    async fn names(&self) -> Result<Vec<String>> {
        Ok(lock(&self.texts).keys().cloned().collect())
    }
}

#[derive(Clone)]
pub struct Replica {
    pub engine: Engine,
    pub link: Link,
    router: axum::Router,
}

pub struct World {
    pub network: Network,
    pub receipts: Arc<MemoryStore>,
    pub heads: Arc<MemoryStore>,
    pub services: Arc<Services>,
    pub settings: Settings,
    clock: Clock,
    moved: Arc<AtomicI64>,
    /// The first is the current one.
    pub roots: Vec<Root>,
    first: Option<Replica>,
}

impl std::ops::Deref for World {
    type Target = Replica;

    fn deref(&self) -> &Replica {
        self.first.as_ref().unwrap()
    }
}

pub fn terms(retention_days: u32, expire_after: Option<&str>, minimum: Option<&str>) -> Terms {
    let minimum_retention = minimum.map(|period| MinimumRetention {
        period: period.parse().unwrap(),
        legal_basis: "Tax law".into(),
        from: CountsFrom::Creation,
        year_ends: None,
    });
    let expire_after = expire_after.map(|period| period.parse().unwrap());
    Terms { description: String::new(), retention_days, expire_after, minimum_retention }
}

impl World {
    pub async fn new() -> Self {
        Self::with(|_| {}).await
    }

    /// ORDERS are purged 30 days after their deletion, and NEWS at once. SESSIONS expire after 10 days, and are purged
    /// 5 days later. INVOICES are kept for 200 days.
    pub async fn with(change: impl FnOnce(&mut Settings)) -> Self {
        let mut world = Self::empty(Root::File(Key::generate()));
        change(&mut world.settings);
        world.restart().await;
        world.policy("ORDERS", terms(30, None, None), "").await;
        world.policy("NEWS", terms(0, None, None), "").await;
        world.policy("SESSIONS", terms(5, Some("10d"), None), "").await;
        world.policy("INVOICES", terms(0, None, Some("200d")), "").await;
        world
    }

    /// It has no tables and no replica yet.
    pub fn empty(root: Root) -> Self {
        let (moved, began) = (Arc::new(AtomicI64::new(START)), tokio::time::Instant::now());
        let clock = Clock::new({
            let moved = moved.clone();
            move || moved.load(Relaxed) + began.elapsed().as_millis() as Millis
        });
        let [receipts, heads] = [(); 2].map(|()| Arc::new(MemoryStore::default()));
        let services = Arc::new(Services::default());
        let settings = Settings {
            secrets: Some(services.clone()),
            services: Some(services.clone()),
            target_hosts: vec!["127.0.0.1".into()],
            scan_segments: 2,
            rows_worth_segments: 0,
            ..Settings::new(receipts.clone(), heads.clone())
        };
        Self {
            network: Network::new(&clock),
            receipts,
            heads,
            services,
            settings,
            clock,
            moved,
            roots: vec![root],
            first: None,
        }
    }

    /// Replaces the replica that the world's own calls go to.
    pub async fn restart(&mut self) {
        self.first = Some(self.replica(0).await);
    }

    pub fn store(&self) -> Store {
        let link = Link { network: self.network.clone(), calls_left: Arc::new(AtomicI64::new(i64::MAX)) };
        Store::new(config_for(link), "", &self.clock)
    }

    /// A process that has just started, with a clock that is `skew` ahead.
    pub async fn replica(&self, skew: Millis) -> Replica {
        let link = Link { network: self.network.clone(), calls_left: Arc::new(AtomicI64::new(i64::MAX)) };
        let clock = Clock::new({
            let clock = self.clock.clone();
            move || clock.now() + skew
        });
        let store = Store::new(config_for(link.clone()), "", &clock);
        let keys = store.open(&self.roots, self.first.is_none()).await.unwrap();
        let engine = Engine::new(store, keys, clock, self.settings.clone());
        engine.trust_stored_rules();
        let auth = Auth { api_keys: Some(ApiKeys::default().with_own("test", "token")), ..Auth::default() };
        Replica { router: api::router(App::new(engine.clone(), auth.into(), false), axum::Router::new()), engine, link }
    }

    pub fn now(&self) -> Millis {
        self.clock.now()
    }

    pub fn pass(&self, time: Millis) {
        self.moved.fetch_add(time, Relaxed);
    }

    pub fn go_to(&self, time: Millis) {
        self.pass(time - self.now());
    }

    /// A table as DynamoDB's API gives it.
    pub fn rows(&self, table: &str) -> Vec<Value> {
        let (mut rows, mut call) = (Vec::new(), json!({ "TableName": table }));
        loop {
            let page: Value =
                serde_json::from_str(&self.network.store.execute("Scan", call.to_string().as_bytes()).1).unwrap();
            rows.extend_from_slice(page["Items"].as_array().unwrap());
            let Some(last) = page.get("LastEvaluatedKey") else { return rows };
            call["ExclusiveStartKey"] = last.clone();
        }
    }

    pub fn record_keys(&self) -> Vec<String> {
        let mut keys: Vec<String> =
            self.rows("records").iter().map(|row| row["record_key"]["S"].as_str().unwrap().into()).collect();
        keys.sort();
        keys
    }

    pub fn put_row(&self, table: &str, row: Value) {
        self.network.tamper(Change { table: table.into(), row, deleted: false });
    }

    pub fn delete_row(&self, table: &str, row: &Value) {
        self.network.tamper(Change { table: table.into(), row: key_of(table, row), deleted: true });
    }
}

impl Replica {
    pub fn kill(&self) {
        self.link.calls_left.store(0, Relaxed);
    }

    /// It may then destroy nothing.
    pub fn stop_leading(&self) {
        drop(self.engine.follow(Arc::new(crate::engine::StoredRules)));
    }

    pub async fn raw(&self, line: &str, body: &Value) -> http::Response<axum::body::Body> {
        let (method, path) = line.split_once(' ').unwrap();
        let request = http::Request::builder().method(method).uri(path).header("authorization", "Bearer token");
        self.router.clone().oneshot(request.body(body.to_string()).unwrap()).await.unwrap()
    }

    /// `line` is a method and a path.
    pub async fn send(&self, line: &str, body: Value) -> (u16, Value) {
        let reply = self.raw(line, &body).await;
        (
            reply.status().as_u16(),
            serde_json::from_slice(&reply.into_body().collect().await.unwrap().to_bytes()).unwrap(),
        )
    }

    pub async fn ok(&self, line: &str, body: Value) -> Value {
        let (status, reply) = self.send(line, body).await;
        assert!(status < 300, "{line}: {status} {reply}");
        reply
    }

    pub async fn get(&self, path: &str) -> Value {
        self.ok(&format!("GET {path}"), json!({})).await
    }

    pub async fn status(&self, line: &str) -> u16 {
        self.send(line, json!({})).await.0
    }

    /// They are signed up, and no erasure hides them.
    pub async fn shows(&self, id: &str) -> bool {
        let (status, subject) = self.send(&format!("GET /subjects/{id}"), json!({})).await;
        status == 200 && subject["erasure_in_progress"] == false
    }

    /// Each record's key is its purpose in lower case.
    pub async fn person(&self, id: &str, purposes: &[&str]) {
        self.ok("POST /subjects", json!({ "subject_id": id, "after_erasure": true })).await;
        for purpose in purposes {
            self.put(id, &purpose.to_lowercase(), purpose).await;
        }
    }

    pub async fn put(&self, id: &str, key: &str, purpose: &str) -> Value {
        self.ok(&format!("PUT /subjects/{id}/records/{key}"), json!({ "purpose": purpose, "value": key })).await
    }

    /// A person whose email address is their id at example.com.
    pub async fn customer(&self, id: &str, purposes: &[&str]) {
        self.person(id, purposes).await;
        self.set_email(id, &format!("{id}@example.com")).await;
    }

    pub async fn set_email(&self, id: &str, email: &str) {
        self.ok(&format!("PATCH /subjects/{id}"), json!({ "identifiers": { "email": email } })).await;
    }

    /// Gives the request's path.
    pub async fn erase(&self, id: &str, options: Value) -> String {
        self.erase_by("subject_id", id, options).await
    }

    pub async fn erase_by(&self, kind: &str, value: &str, mut options: Value) -> String {
        options["subject_identifier"] = json!({ "type": kind, "value": value });
        options.as_object_mut().unwrap().entry("confirm_deletion").or_insert(true.into());
        format!("/data-requests/{}", self.ok("POST /data-requests/delete", options).await["id"].as_str().unwrap())
    }

    pub async fn change(&self, request: &str, fields: Value) -> Value {
        self.ok(&format!("PATCH {request}"), fields).await
    }

    /// The reason of a request's condition, or nothing if the condition is not true.
    pub async fn reason(&self, request: &str, kind: &str) -> String {
        let request = self.get(request).await;
        let mut conditions = request["conditions"].as_array().unwrap().iter();
        let condition = conditions.find(|condition| condition["type"] == kind && condition["status"] == "True");
        condition.map(|condition| condition["reason"].as_str().unwrap().into()).unwrap_or_default()
    }

    /// Declares a webhook target, which the service of that name answers. `spec` adds to its manifest.
    pub async fn try_target(&self, name: &str, mut spec: Value) -> Result<()> {
        spec["webhook"]["url"] = "http://127.0.0.1/".into();
        spec["webhook"]["secretRef"] = json!({ "name": "keys" });
        let target = serde_json::from_value::<DataTargetSpec>(spec).unwrap().target(name)?;
        rules::declare_target(&self.engine, &self.engine.system(SCOPE), target, None).await.map(drop)
    }

    pub async fn target(&self, name: &str) {
        self.try_target(name, json!({})).await.unwrap();
    }

    pub async fn certificate(&self, request: &str) -> Certificate {
        let request = self.get(request).await;
        self.engine
            .keys
            .jwks()
            .verify(request["evidence"]["certificate"].as_str().unwrap_or_else(|| panic!("{request}")))
            .unwrap()
    }

    pub async fn policy(&self, purpose: &str, terms: Terms, confirmed: &str) -> PolicyState {
        self.try_policy(purpose, &terms, confirmed).await.unwrap()
    }

    pub async fn try_policy(&self, purpose: &str, terms: &Terms, confirmed: &str) -> Result<PolicyState> {
        let declared = rules::Declared { name: "p", purpose, terms, confirmed, is_late: false };
        rules::declare_policy(&self.engine, &self.engine.system(SCOPE), declared).await
    }

    /// Also lets it reach every replica.
    pub async fn inactivity_policy(&self, spec: Value, annotation: Option<&str>) {
        let (engine, terms) = (&self.engine, serde_json::from_value::<InactivityPolicySpec>(spec).unwrap().terms());
        rules::declare_inactivity(engine, &engine.system(SCOPE), "idle", terms.unwrap(), annotation).await.unwrap();
        tokio::time::sleep(Duration::from_secs(5)).await;
    }

    /// A pass over the idle, and then all the other work that is due.
    pub async fn erase_the_idle(&self) {
        inactivity::pass(&self.engine, SCOPE).await.unwrap();
        self.settle().await;
    }

    pub async fn remove(&self, rule: RuleName) {
        rules::remove_rule(&self.engine, &self.engine.system(SCOPE), &rule).await.unwrap();
    }

    pub async fn try_hold(&self, id: Option<&str>, purposes: &[&str], released: bool) -> Result<Hold> {
        let (engine, purposes) = (&self.engine, purposes.iter().map(|purpose| (*purpose).to_owned()).collect());
        let subject_ref = id.map(|id| engine.keys.subject_ref(SCOPE, id));
        let hold = Hold {
            name: "case".into(),
            subject_ref,
            purposes,
            reason: String::new(),
            until: None,
            released,
            ..Hold::default()
        };
        rules::declare_hold(engine, &engine.system(SCOPE), hold).await
    }

    /// Also lets it reach every replica.
    pub async fn hold(&self, id: Option<&str>, purposes: &[&str], released: bool) {
        self.try_hold(id, purposes, released).await.unwrap();
        tokio::time::sleep(Duration::from_secs(5)).await;
    }

    /// Does all the background work that is due.
    pub async fn try_settle(&self) -> Result<()> {
        let engine = &self.engine;
        for _ in 0..50 {
            let rules = drain::<RulesChanged>(engine).await? + drain::<PolicyScan>(engine).await?;
            let requests =
                drain::<Erasure>(engine).await? + drain::<TargetCalls>(engine).await? + drain::<Update>(engine).await?;
            let rules = rules + drain::<SegmentJob<PolicyPass>>(engine).await? + drain::<Restriction>(engine).await?;
            if rules + requests + drain::<Notice>(engine).await? + drain::<Removal>(engine).await? == 0 {
                return sweep_due(engine).await.map(drop);
            }
        }
        panic!("the jobs never come to rest");
    }

    pub async fn settle(&self) {
        self.try_settle().await.unwrap();
    }

    pub async fn verify(&self) -> Report {
        Ledger::default().tick(&self.engine).await.unwrap();
        verify(&self.engine, Default::default(), |_| {}).await.unwrap()
    }

    pub async fn event_types(&self, id: &str) -> Vec<String> {
        let trail = self.get(&format!("/subjects/{id}/audit-events?limit=1000")).await;
        trail["items"].as_array().unwrap().iter().map(|event| event["event_type"].as_str().unwrap().into()).collect()
    }
}
