//! A connection to one server. Efface makes it itself, so that every host passes the allow-list and no reply is of any size.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use percent_encoding::percent_decode_str;
use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, Pipeline, RedisConnectionInfo, RedisError, RedisResult,
    aio::MultiplexedConnection,
};
use reqwest::Url;
use rustls::pki_types::{CertificateDer, ServerName, pem::PemObject};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf, ReadHalf},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

use crate::{
    engine::{jobs::Aborting, trust},
    model::{
        error::{Error, Result},
        target::guard::Renewal,
        text::clip,
    },
    targets::{
        CALL_TIMEOUT, bounded, hosts,
        trace::{self, Event},
    },
};

const MOST_REPLY_BYTES: usize = 8 << 20;

/// What the Secret says.
pub struct Address {
    pub host: String,
    pub port: u16,
    login: RedisConnectionInfo,
    tls: Option<TlsConnector>,
}

fn tls(authority: Option<&str>) -> Result<TlsConnector> {
    let invalid = |error: &dyn std::fmt::Display| Error::invalid(format!("cannot set up TLS from `ca.crt`: {error}"));
    let own = CertificateDer::pem_slice_iter(authority.unwrap_or_default().as_bytes());
    let mut roots = own.collect::<Result<Vec<_>, _>>().map_err(|error| invalid(&error))?;
    if authority.is_some() && roots.is_empty() {
        return Err(invalid(&"it has no PEM certificate"));
    }
    roots.extend_from_slice(trust::authorities());
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = rustls::ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| invalid(&error))?;
    let verifier = rustls_platform_verifier::Verifier::new_with_extra_roots(roots, provider);
    let verifier = Arc::new(verifier.map_err(|error| invalid(&error))?);
    Ok(Arc::new(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth()).into())
}

impl Address {
    /// An error does not quote the URL, which holds the password.
    pub fn parse(url: &str, authority: Option<&str>) -> Result<Self> {
        let malformed = || {
            Error::invalid(
                "the Secret's url must look like rediss://user:password@host:6379/0, with any of @/?#% in the password percent-encoded, and no query",
            )
        };
        let url = Url::parse(url)
            .ok()
            .filter(|url| url.query().is_none() && url.fragment().is_none())
            .ok_or_else(malformed)?;
        let tls = match url.scheme() {
            "rediss" | "valkeys" => Some(tls(authority)?),
            "redis" | "valkey" if authority.is_none() => None,
            "redis" | "valkey" => {
                return Err(Error::invalid("the Secret has a ca.crt, so its url must start with rediss://"));
            }
            _ => return Err(malformed()),
        };
        let database = match url.path().trim_matches('/') {
            "" => 0,
            number => number.parse::<u16>().map_err(|_| malformed())?,
        };
        let decoded = |text| percent_decode_str(text).decode_utf8().map_err(|_| malformed());
        let mut login = RedisConnectionInfo::default().set_db(database.into()).set_skip_set_lib_name();
        if !url.username().is_empty() {
            login = login.set_username(decoded(url.username())?).set_password("");
        }
        if let Some(password) = url.password() {
            login = login.set_password(decoded(password)?);
        }
        let host = url.host_str().ok_or_else(malformed)?.trim_matches(['[', ']']).into();
        Ok(Self { host, port: url.port().unwrap_or(6379), login, tls })
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    async fn stream(&self, host: &str, port: u16) -> io::Result<Box<dyn Stream>> {
        let connect = || TcpStream::connect((host, port));
        let Some(tls) = &self.tls else { return Ok(Box::new(connect().await?)) };
        let secured = async |name: &str| {
            let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
            tls.connect(name, connect().await?).await
        };
        match secured(host).await {
            // A cluster often announces its nodes' addresses, while their certificates have only the cluster's name.
            Err(_) if host != self.host => Ok(Box::new(secured(&self.host).await?)),
            stream => Ok(Box::new(stream?)),
        }
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Breaks the connection once too much has been read for one call.
struct Limited {
    stream: ReadHalf<Box<dyn Stream>>,
    read: Arc<AtomicUsize>,
}

impl AsyncRead for Limited {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.read.load(Relaxed) > MOST_REPLY_BYTES {
            return Poll::Ready(Err(io::ErrorKind::FileTooLarge.into()));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.read.fetch_add(buffer.filled().len() - before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

pub struct Node {
    pub host: String,
    pub port: u16,
    connection: MultiplexedConnection,
    /// Bytes since the last call was sent.
    read: Arc<AtomicUsize>,
    _driver: Aborting<()>,
}

/// The server's own words are left out, since they may quote a key.
fn failure(command: &str, error: &RedisError) -> Error {
    Error::unavailable(match error.code() {
        Some(code) => format!("{command} failed with {}", clip(code, 32)),
        None if error.is_timeout() => format!("{command} was not answered in time"),
        None => format!("{command} failed: {}", error.category()),
    })
}

impl Node {
    pub async fn connect(address: &Address, allowed: &[String], host: &str, port: u16) -> Result<Self> {
        hosts::check(allowed, host, port)?;
        let unreachable = |error| Error::unavailable(format!("cannot reach {host}:{port}: {error}"));
        let stream = bounded(CALL_TIMEOUT, async { address.stream(host, port).await.map_err(unreachable) }).await?;
        let ((reader, writer), read) = (tokio::io::split(stream), Arc::new(AtomicUsize::new(0)));
        let stream = tokio::io::join(Limited { stream: reader, read: read.clone() }, writer);
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(CALL_TIMEOUT));
        let signed_in = async {
            let opened = MultiplexedConnection::new_with_config(&address.login, stream, config).await;
            opened.map_err(|error| failure("signing in", &error))
        };
        let (connection, driver) = bounded(CALL_TIMEOUT, signed_in).await?;
        Ok(Self { host: host.into(), port, connection, read, _driver: Aborting(tokio::spawn(driver)) })
    }

    /// The one command that changes anything. It has one key, since a cluster takes none that spans slots. Gives how many
    /// were there.
    pub async fn unlink(&mut self, keys: &[&Vec<u8>], _: Renewal) -> Result<u64> {
        let mut commands = redis::pipe();
        for key in keys {
            commands.cmd("UNLINK").arg(key);
        }
        Ok(self.run_all::<Vec<u64>>("UNLINK", &commands).await?.iter().sum())
    }

    /// The connection has been broken for a reply that was too large.
    pub fn was_overrun(&self) -> bool {
        self.read.load(Relaxed) > MOST_REPLY_BYTES
    }

    /// A reply may be whole although its last bytes have broken the connection.
    fn checked<T>(&self, command: &str, reply: RedisResult<T>) -> Result<T> {
        if self.was_overrun() {
            return Err(Error::unavailable(format!("its reply to {command} is over 8 MiB")));
        }
        reply.map_err(|error| failure(command, &error))
    }

    pub fn note(&self, call: &str, status: impl ToString) {
        trace::note(|| Event::Call { call: format!("{}:{} {call}", self.host, self.port), status: status.to_string() });
    }

    /// `name` is the command's, for a message.
    pub async fn run<T: FromRedisValue>(&mut self, name: &str, command: &Cmd) -> Result<T> {
        self.read.store(0, Relaxed);
        let reply = command.query_async(&mut self.connection).await;
        self.checked(name, reply)
    }

    pub async fn run_all<T: FromRedisValue>(&mut self, name: &str, commands: &Pipeline) -> Result<T> {
        self.read.store(0, Relaxed);
        let reply = commands.query_async(&mut self.connection).await;
        self.checked(name, reply)
    }

    /// None if the key belongs to another node.
    pub async fn has(&mut self, key: &str) -> Result<Option<bool>> {
        self.read.store(0, Relaxed);
        match redis::cmd("EXISTS").arg(key).query_async(&mut self.connection).await {
            Err(error) if error.code() == Some("MOVED") => Ok(None),
            reply => self.checked("EXISTS", reply).map(Some),
        }
    }
}
