//! Accepting connections: limits on slow clients, TLS that follows its files, and a graceful stop.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::Context;
use axum::Router;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::graceful::{GracefulShutdown, Watcher},
    service::TowerToHyperService,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::Semaphore,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::engine::lock;

const MOST_CONNECTIONS: usize = 2048;
/// For a request's head. It is also how long an idle connection is kept, so it outlasts a load balancer's usual 60 s.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Tls {
    certificate: PathBuf,
    key: PathBuf,
    current: Mutex<Option<TlsAcceptor>>,
}

impl Tls {
    pub fn from_files(certificate: PathBuf, key: PathBuf) -> anyhow::Result<Self> {
        let tls = Self { certificate, key, current: Mutex::default() };
        tls.reload()?;
        Ok(tls)
    }

    /// After a failure, the certificate stays as it was.
    pub fn reload(&self) -> anyhow::Result<()> {
        let read = || {
            let chain = CertificateDer::pem_file_iter(&self.certificate)?.collect::<Result<_, _>>()?;
            let builder =
                rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
            let builder = builder.with_safe_default_protocol_versions()?.with_no_client_auth();
            anyhow::Ok(builder.with_single_cert(chain, PrivateKeyDer::from_pem_file(&self.key)?)?)
        };
        let config = read()
            .with_context(|| format!("the TLS files {} and {}", self.certificate.display(), self.key.display()))?;
        *lock(&self.current) = Some(Arc::new(config).into());
        Ok(())
    }
}

/// Returns once `stop` is cancelled and the requests under way have been answered.
pub async fn serve(listener: TcpListener, router: Router, tls: Option<Arc<Tls>>, stop: CancellationToken) {
    let (graceful, places) = (GracefulShutdown::new(), Arc::new(Semaphore::new(MOST_CONNECTIONS)));
    let accept = async {
        while let Ok(place) = places.clone().acquire_owned().await {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let _ = stream.set_nodelay(true);
            let (router, watcher, tls) =
                (router.clone(), graceful.watcher(), tls.as_ref().and_then(|tls| lock(&tls.current).clone()));
            tokio::spawn(async move {
                let _place = place;
                match tls {
                    None => converse(stream, router, watcher).await,
                    Some(tls) => {
                        if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
                            converse(stream, router, watcher).await;
                        }
                    }
                }
            });
        }
    };
    stop.run_until_cancelled(accept).await;
    drop(listener);
    let _ = timeout(DRAIN_TIMEOUT, graceful.shutdown()).await;
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, router: Router, watcher: Watcher) {
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(64 * 1024);
    let _ = watcher.watch(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))).await;
}
