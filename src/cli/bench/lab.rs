//! Replicas on one embedded store, behind a meter.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use aws_smithy_runtime_api::client::{
    http::{HttpConnector, HttpConnectorFuture},
    orchestrator::HttpRequest,
};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::value::RawValue;
use tokio::task::JoinSet;

use super::load::{Http, PURPOSE, value};
use crate::{
    audit::ledger::Ledger,
    doors::{
        api::{self, App, server},
        auth::{Auth, api_keys::ApiKeys},
        service,
    },
    engine::{
        Engine, Settings,
        keys::{Key, Root, random_id},
        store::{
            Store,
            embedded::{Embedded, config_for},
            outside::Folder,
        },
    },
    model::{rules::policy::Terms, time::Clock},
    records::{self, Address, subjects::NewSubject},
    rules,
};

/// Delays and counts the calls to the store.
#[derive(Debug, Clone)]
pub struct Meter(Embedded, Arc<Counters>);

#[derive(Debug, Default)]
struct Counters {
    delay_ms: AtomicU64,
    calls: AtomicU64,
    in_flight: AtomicU64,
    /// Calls that began while no other was under way. For one client, these are its round trips in sequence.
    waves: AtomicU64,
}

impl Meter {
    pub fn set_delay(&self, delay: Duration) {
        self.1.delay_ms.store(delay.as_millis() as u64, Relaxed);
    }

    pub fn calls(&self) -> u64 {
        self.1.calls.load(Relaxed)
    }

    pub fn waves(&self) -> u64 {
        self.1.waves.load(Relaxed)
    }
}

impl HttpConnector for Meter {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let Self(store, counters) = self.clone();
        HttpConnectorFuture::new(async move {
            counters.calls.fetch_add(1, Relaxed);
            counters.waves.fetch_add(u64::from(counters.in_flight.fetch_add(1, Relaxed) == 0), Relaxed);
            match counters.delay_ms.load(Relaxed) {
                // Without this, a reference's clients would run one after another, and not side by side.
                0 => tokio::task::yield_now().await,
                delay => tokio::time::sleep(Duration::from_millis(delay)).await,
            }
            let reply = store.call(request).await;
            counters.in_flight.fetch_sub(1, Relaxed);
            reply
        })
    }
}

pub enum Kept {
    InMemory,
    OnFile,
}

pub struct Lab {
    pub meter: Meter,
    pub replicas: Vec<(Engine, Http)>,
    _tasks: JoinSet<()>,
    _files: tempfile::TempDir,
}

impl Lab {
    pub async fn new(replicas: usize) -> anyhow::Result<Self> {
        Self::with(Kept::InMemory, replicas, |_, _| {}).await
    }

    /// `adjust` is given each replica's number and settings.
    pub async fn with(kept: Kept, replicas: usize, adjust: impl Fn(usize, &mut Settings)) -> anyhow::Result<Self> {
        let (clock, roots, files) = (Clock::system(), [Root::File(Key::generate())], tempfile::tempdir()?);
        let embedded = match kept {
            Kept::InMemory => Embedded::in_memory(clock.clone())?,
            Kept::OnFile => Embedded::on_file(&files.path().join("store.db"), clock.clone())?,
        };
        let meter = Meter(embedded, Arc::default());
        let (mut started, mut tasks, token) = (Vec::new(), JoinSet::new(), random_id());
        for number in 0..replicas {
            let (store, outside) =
                (Store::new(config_for(meter.clone()), "", &clock), Arc::new(Folder(files.path().into())));
            let keys = store.open(&roots, true).await?;
            let mut settings = Settings::new(outside.clone(), outside);
            adjust(number, &mut settings);
            let engine = Engine::new(store, keys, clock.clone(), settings);
            engine.trust_stored_rules();
            let auth = Auth { api_keys: Some(ApiKeys::default().with_own("bench", &token)), ..Auth::default() };
            let router = api::router(App::new(engine.clone(), auth.into(), false), axum::Router::new());
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
            started.push((engine, Http::new(&format!("http://{}", listener.local_addr()?), &token)?));
            tasks.spawn(server::serve(listener, router, None, Default::default()));
        }
        let lab = Self { meter, replicas: started, _tasks: tasks, _files: files };
        declare(lab.engine(), PURPOSE, Terms::default()).await?;
        Ok(lab)
    }

    pub fn engine(&self) -> &Engine {
        &self.replicas[0].0
    }

    pub fn http(&self) -> &Http {
        &self.replicas[0].1
    }

    /// Every replica appends to the ledger, as in production, for as long as this is kept.
    pub fn anchoring(&self) -> JoinSet<()> {
        self.replicas
            .iter()
            .map(|(engine, _)| service::anchor(engine.clone(), Ledger::default(), Default::default()))
            .collect()
    }
}

pub async fn declare(engine: &Engine, purpose: &str, terms: Terms) -> anyhow::Result<rules::PolicyState> {
    let declared = rules::Declared { name: "bench", purpose, terms: &terms, confirmed: "", is_late: false };
    Ok(rules::declare_policy(engine, &engine.system("default"), declared).await?)
}

/// Makes a subject with this many records.
pub async fn stock(engine: &Engine, subject_id: &str, purpose: &str, records: usize) -> anyhow::Result<()> {
    let (caller, value) = (&engine.system("default"), &RawValue::from_string(value())?);
    records::subjects::create(engine, caller, NewSubject { subject_id: subject_id.into(), ..Default::default() })
        .await?;
    let puts = stream::iter(0..records).map(|n| {
        let address = Address { subject_id: subject_id.into(), key: format!("record-{n}"), ..Default::default() };
        records::put(engine, caller, address, purpose.into(), value.clone())
    });
    Ok(puts.buffer_unordered(128).try_for_each(async |_| Ok(())).await?)
}
