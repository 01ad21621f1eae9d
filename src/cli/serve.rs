//! Starting a replica, watching over its tasks, and stopping it gracefully.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail};
use axum::Router;
use clap::Args;
use futures::future::{BoxFuture, join_all};
use tokio::{
    net::{TcpListener, TcpSocket},
    task::JoinSet,
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use super::{
    Passed,
    options::{Options, Role},
    tables::Tables,
    terminal::{Style, start_logging},
};
use crate::{
    audit::{ledger::Ledger, verify::Report},
    doors::{
        api::{
            self, App,
            server::{self, Tls},
        },
        auth::{self, Auth, api_keys::ApiKeys},
        console,
        operator::{
            Reconciler, Source, Timing,
            cluster::{self, Cluster},
            folder::{self, Folder},
            lease::Elector,
        },
        service,
    },
    engine::{Engine, Following, jobs::Aborting},
    model::{count, error::Error, time::Clock},
    requests::restore,
};

#[derive(Args)]
pub struct Serve {
    /// Create the tables that are missing
    #[arg(long, env = "EFFACE_CREATE_TABLES")]
    pub create_tables: bool,
    /// Serve the console at /console
    #[arg(long, env = "EFFACE_CONSOLE")]
    pub console: bool,
    #[command(flatten)]
    pub tables: Tables,
    #[command(flatten)]
    pub options: Options,
}

/// Where resources come from.
#[derive(Clone)]
enum Resources {
    Folder(Arc<Folder>),
    Cluster(Arc<Cluster>, kube::Client),
}

/// `[::]` takes IPv4 too, and on a node that has no IPv6 it means `0.0.0.0`.
async fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let listen = || {
        let (socket, address) = match TcpSocket::new_v6() {
            Ok(socket) => (socket, address),
            Err(_) => (TcpSocket::new_v4()?, (Ipv4Addr::UNSPECIFIED, address.port()).into()),
        };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(1024)
    };
    let bound = if address.ip() == Ipv6Addr::UNSPECIFIED { listen() } else { TcpListener::bind(address).await };
    bound.with_context(|| format!("cannot listen on {address} (choose another with {flag})"))
}

/// Listens from the call on, so that a signal during the start is not missed.
fn told_to_stop() -> anyhow::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

impl Serve {
    pub async fn run(self) -> Passed {
        start_logging(self.options.log_format.unwrap_or(Style::Json), self.options.log_level, true);
        let api_keys = ApiKeys::from_file(self.options.api_keys_file.as_deref())?;
        self.run_with(api_keys, |_| {}).await
    }

    async fn open(&self) -> anyhow::Result<(Engine, Resources, Ledger)> {
        let (tables, clock) = (&self.tables, Clock::system());
        tables.trust_authorities()?;
        let roots = tables.roots().await?;
        let resources = match &tables.manifests {
            Some(path) => Resources::Folder(Folder::open(path, &tables.data_dir.join("status"), clock.clone())?.into()),
            None => cluster::connect().await.map(|client| {
                Resources::Cluster(Cluster::new(client.clone(), self.options.namespaces.clone()).into(), client)
            })?,
        };
        let mut settings = self.options.applied_to(tables.settings(tables.manifests.is_none()).await?)?;
        settings.secrets = Some(match resources.clone() {
            Resources::Folder(folder) => folder,
            Resources::Cluster(cluster, _) => cluster,
        });
        if !self.options.allow_target_role.is_empty() {
            settings.aws = Some(tables.aws().await?.clone());
        }
        let store = tables.store(&clock).await?;
        let keys = store.open(&roots, self.create_tables).await?;
        let (engine, mut ledger) = (Engine::new(store, keys, clock, settings), Ledger::default());
        restore::signs::note(&engine).await.context("cannot tell whether the store was restored")?;
        ledger.tick(&engine).await.context("cannot check the store against the ledger's published head")?;
        Ok((engine, resources, ledger))
    }

    /// A pod that exits during an outage is started again ever more slowly, and comes back long after the store.
    async fn open_patiently(&self) -> anyhow::Result<(Engine, Resources, Ledger)> {
        let give_up_at = Instant::now() + self.options.start_timeout;
        loop {
            match self.open().await {
                Err(error) if error.downcast_ref().is_some_and(Error::is_transient) && Instant::now() < give_up_at => {
                    tracing::warn!("cannot start yet: {error:#}");
                    tokio::time::sleep(Duration::from_secs(2)).await;
                }
                opened => return opened,
            }
        }
    }

    /// `ready` is given the API's URL.
    pub async fn run_with(self, api_keys: ApiKeys, ready: impl FnOnce(&str)) -> Passed {
        let options = &self.options;
        let tls = options.tls_cert_file.clone().zip(options.tls_key_file.clone());
        let tls = tls.map(|(chain, key)| Tls::from_files(chain, key).map(Arc::new)).transpose()?;
        let mut signal = std::pin::pin!(told_to_stop()?);
        let (engine, resources, ledger) = tokio::select! {
            opened = Box::pin(self.open_patiently()) => opened?,
            () = &mut signal => return Ok(true),
        };
        let listener = bind(options.listen, "--listen").await?;
        engine.metrics().receipts_ephemeral.set(engine.settings.are_receipts_ephemeral.into());

        let cluster = match &resources {
            Resources::Cluster(_, client) => Some(auth::Cluster::new(client.clone())),
            Resources::Folder(_) => None,
        };
        let auth = Arc::new(Auth { api_keys: Some(api_keys), oidc: options.oidc.issuer()?, cluster });
        let app = App::new(engine.clone(), auth.clone(), tls.is_some());
        let router = match options.only {
            Some(Role::Controller) => api::operations_router(app.clone()),
            _ => api::router(app.clone(), if self.console { console::routes() } else { Router::new() }),
        };

        // Those in `draining` end by themselves after `stop`. None may end before it.
        let stop = CancellationToken::new();
        let (mut draining, mut endless) = (JoinSet::new(), JoinSet::new());
        if options.only != Some(Role::Api) {
            if let Resources::Folder(folder) = &resources {
                folder.prime(&engine).await;
            }
            draining.spawn(Controller::new(&engine, resources, options).lead(stop.clone()));
            endless.spawn(service::work_on_scans(engine.clone()));
        }
        if let Some(address) = options.metrics_listen {
            let listener = bind(address, "--metrics-listen").await?;
            tracing::info!(metrics_url = format!("http://{}", listener.local_addr()?), "serving metrics");
            draining.spawn(server::serve(listener, api::operations_router(app), None, stop.clone()));
        }
        let url = format!("{}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr()?);
        draining.spawn(server::serve(listener, router, tls.clone(), stop.clone()));
        endless.spawn(service::follow_keyring(engine.clone()));
        endless.spawn(follow_files(auth, tls));
        let drained = CancellationToken::new();
        let mut anchoring = tokio::spawn(service::anchor(engine, ledger, drained.clone()));
        tracing::info!(url, version = env!("CARGO_PKG_VERSION"), "listening");
        ready(&url);

        tokio::select! {
            () = signal => {}
            _ = draining.join_next() => bail!("a background task has died"),
            _ = endless.join_next() => bail!("a background task has died"),
            _ = &mut anchoring => bail!("the ledger's task has died"),
        }
        tracing::info!("stopping");
        stop.cancel();
        draining.join_all().await;
        drained.cancel();
        Ok(anchoring.await.is_ok())
    }
}

/// Kubernetes swaps a mounted Secret's files through a link, which file watches miss. So they are simply read again.
async fn follow_files(auth: Arc<Auth>, tls: Option<Arc<Tls>>) {
    let mut reported = None;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let results = [auth.api_keys.as_ref().map(ApiKeys::reload), tls.as_deref().map(Tls::reload)];
        let trouble = results.into_iter().flatten().find_map(Result::err).map(|error| format!("{error:#}"));
        if let Some(error) = trouble.as_ref().filter(|_| trouble != reported) {
            tracing::error!("{error}; the last good one stays in use");
        }
        reported = trouble;
    }
}

struct Controller {
    engine: Engine,
    resources: Resources,
    settle_time: Duration,
    lease: (String, Duration),
    sweep_interval: Duration,
    verify_interval: Duration,
}

impl Controller {
    fn new(engine: &Engine, resources: Resources, options: &Options) -> Self {
        Self {
            engine: engine.clone(),
            resources,
            settle_time: options.settle_time,
            lease: (options.lease.clone(), options.lease_duration.max(Duration::from_secs(1))),
            sweep_interval: options.sweep_interval.unwrap_or(Duration::from_secs(60)),
            verify_interval: options.verify_interval,
        }
    }

    /// Without a cluster there is no election, and every replica works.
    async fn lead(self, stop: CancellationToken) {
        let Resources::Cluster(_, client) = &self.resources else {
            stop.run_until_cancelled(self.work()).await;
            return;
        };
        let mut elector = Elector::new(client.clone(), &self.lease.0, self.lease.1);
        let terms = async {
            loop {
                elector.acquire().await;
                tracing::info!("leading");
                tokio::select! {
                    () = elector.keep() => tracing::warn!("lost the lease"),
                    () = self.work() => return,
                }
                self.engine.metrics().stop_leading();
            }
        };
        stop.run_until_cancelled(terms).await;
        elector.release().await;
    }

    async fn work(&self) {
        let engine = &self.engine;
        engine.metrics().leader.set(1);
        let (source, start): (Arc<dyn Source>, _) = match self.resources.clone() {
            Resources::Folder(folder) => (folder, folder::START_WAIT),
            Resources::Cluster(cluster, _) => (cluster, cluster::START_WAIT),
        };
        let reconciler = Arc::new(Reconciler::new(engine.clone(), source, Timing { start, settle: self.settle_time }));
        let _following: Following = engine.follow(reconciler.clone());
        let (reconcile, client): (BoxFuture<()>, _) = match self.resources.clone() {
            Resources::Folder(folder) => (Box::pin(folder.control(reconciler)), None),
            Resources::Cluster(cluster, client) => (Box::pin(cluster::control(cluster, reconciler)), Some(client)),
        };
        let mut tasks = vec![
            tokio::spawn(reconcile),
            tokio::spawn(service::work_on_jobs(engine.clone())),
            tokio::spawn(service::keep_sweeping(engine.clone(), self.sweep_interval)),
            tokio::spawn(crate::doors::routine::keep_going(engine.clone(), self.sweep_interval)),
            tokio::spawn(service::keep_up_chores(engine.clone())),
            tokio::spawn(service::keep_filing(engine.clone())),
        ];
        if engine.settings.verify_rate > 0 {
            let lease = self.lease.0.clone();
            let alarm = move |report: Report| {
                let (client, lease) = (client.clone(), lease.clone());
                async move {
                    if let (Some(client), Some(first)) = (client, report.faults.first()) {
                        let note =
                            format!("Verification found {}. The first: {first}", count(report.fault_count, "fault"));
                        cluster::warn(&client, &lease, "AuditVerificationFailed", &note).await;
                    }
                }
            };
            tasks.push(tokio::spawn(service::keep_verifying(engine.clone(), self.verify_interval, alarm)));
        }
        join_all(tasks.into_iter().map(Aborting)).await;
    }
}
