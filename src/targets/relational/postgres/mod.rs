//! A session with PostgreSQL. It sets nothing outside a transaction and prepares no named statement, since a pooler may
//! share the connection.

mod catalog;
mod tls;

use std::{
    error::Error as _,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use futures::{StreamExt, stream::BoxStream};
use tokio_postgres::{
    Client, Config,
    config::{self, Host},
    types::Type,
};

use super::{
    session::{
        Access, Address, Cells, NO_TLS, Named, Server, Session, SslMode, UNVERIFIED, authority_in_a_file, is_from_tls,
    },
    sql::Statement,
};
use crate::{
    engine::jobs::Aborting,
    model::{
        error::{Error, Result, chain},
        planner::catalog::Catalog,
    },
};

/// With row security off, a policy that would hide rows gives an error instead. `citext` compares as plain text unless
/// its schema is on the search path.
const SETTINGS: &str = "SET LOCAL lock_timeout = '10s'; SET LOCAL row_security = off; SET LOCAL jit = off; \
    SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO'; SET LOCAL extra_float_digits = 3; \
    SET LOCAL bytea_output = 'hex'; \
    SELECT set_config('search_path', concat_ws(', ', nullif(current_setting('search_path'), ''), extnamespace::regnamespace), true) \
    FROM pg_extension WHERE extname = 'citext'";

/// Whatever the server's default, a commit waits for the disk, and for any synchronous standby.
const DURABLE: &str = "SELECT set_config('synchronous_commit', 'on', true) \
    WHERE current_setting('synchronous_commit') <> 'remote_apply'";

/// A copy of a server has its system identifier too, but does not start in the same microsecond.
const IDENTITY: &str = "SELECT extract(epoch FROM pg_postmaster_start_time())::text, current_database()::text";

/// Errors whose message is the server's own, and quotes no row. A trigger can raise any code, but only through PL/pgSQL.
const QUOTABLE: [&str; 11] = ["08", "25", "28", "3D", "40", "42", "53", "54", "55", "57", "0A"];

pub struct Postgres {
    client: Client,
    weakness: Option<&'static str>,
    _connection: Aborting<()>,
}

fn failed(error: tokio_postgres::Error) -> Error {
    let Some(db) = error.as_db_error() else {
        return Error::unavailable(format!("cannot reach it: {}", chain(&error)));
    };
    let about = [("table", db.table()), ("column", db.column()), ("constraint", db.constraint())];
    let about: String = about.iter().filter_map(|(kind, name)| Some(format!(", {kind} {}", (*name)?))).collect();
    let code = db.code().code();
    let cause = match code {
        _ if db.routine() == Some("exec_stmt_raise") => ": a trigger refused the change".into(),
        "23503" => ": a foreign key refused the change".into(),
        "23502" | "23505" | "23514" => ": a constraint refused a mask".into(),
        _ if QUOTABLE.iter().any(|class| code.starts_with(class)) => format!(": {}", db.message()),
        _ => String::new(),
    };
    Error::unavailable(format!("PostgreSQL error {code}{about}{cause}"))
}

/// The driver does not tell the kinds of its errors. One whose cause is neither the server nor the socket is taken to
/// be about TLS.
fn is_about_tls(error: &tokio_postgres::Error) -> bool {
    match error.source() {
        Some(cause) if error.as_db_error().is_none() => cause.downcast_ref::<io::Error>().is_none_or(is_from_tls),
        Some(_) | None => false,
    }
}

/// Takes a URL, or libpq's `key=value` form.
pub fn parse(url: &str, has_authority: bool) -> Result<(Server, Option<SslMode>)> {
    let is_a_url = url.starts_with("postgres://") || url.starts_with("postgresql://");
    let after_password = url.find('@').unwrap_or(0);
    let (start, options) = match url[after_password..].find('?') {
        Some(position) if is_a_url => url.split_at(after_password + position + 1),
        _ if is_a_url => (url, ""),
        _ => ("", url),
    };
    let (separator, mut mode, mut kept) = (if is_a_url { "&" } else { " " }, None, Vec::new());
    for option in options.split(separator) {
        match option.split_once('=').map(|(name, value)| (name, value.trim_matches('\''))) {
            Some(("sslmode", value)) => mode = Some(SslMode::parse(value)?),
            Some(("sslrootcert", "system")) => mode = mode.or(Some(SslMode::VerifyFull)),
            Some(("sslrootcert", _)) if !has_authority => return Err(authority_in_a_file()),
            Some(("sslrootcert", _)) => {}
            _ => kept.push(option),
        }
    }
    let config: Config = format!("{start}{}", kept.join(separator)).parse().map_err(|_| {
        Error::invalid(
            "the URL must look like postgres://user:password@host/database, with only options that libpq has",
        )
    })?;
    // The driver has read an `sslmode = …` with spaces. It cannot say whether `prefer` was given.
    let mode = mode.or(match config.get_ssl_mode() {
        config::SslMode::Disable => Some(SslMode::Disable),
        config::SslMode::Prefer => None,
        _ => Some(SslMode::Require),
    });
    Ok((Server::Postgres(config.into()), mode))
}

pub fn network_hosts(config: &Config) -> Vec<String> {
    let names = config.get_hosts().iter().filter_map(|host| match host {
        Host::Tcp(name) => Some(name.clone()),
        Host::Unix(_) => None,
    });
    names.chain(config.get_hostaddrs().iter().map(ToString::to_string)).collect()
}

pub fn hosts(config: &Config) -> Result<Vec<(String, u16)>> {
    if config.get_hosts().is_empty() || !config.get_hostaddrs().is_empty() {
        return Err(Error::invalid("the URL must name a host, and no hostaddr"));
    }
    let ports = config.get_ports();
    let with_port = |(position, host): (usize, &Host)| match host {
        Host::Tcp(host) => Ok((host.clone(), ports.get(position).or(ports.first()).copied().unwrap_or(5432))),
        Host::Unix(_) => Err(Error::invalid("the URL must name a host, and not a socket")),
    };
    config.get_hosts().iter().enumerate().map(with_port).collect()
}

pub async fn connect(config: &Config, address: &Address) -> Result<Postgres> {
    let mut config = config.clone();
    config.ssl_mode(match address.ssl_mode {
        SslMode::Disable => config::SslMode::Disable,
        SslMode::Prefer => config::SslMode::Prefer,
        SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => config::SslMode::Require,
    });
    // A server that has vanished in a failover closes no connection.
    config.keepalives_idle(Duration::from_secs(15)).keepalives_interval(Duration::from_secs(5)).keepalives_retries(3);
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(4));
    }
    let is_encrypted = Arc::new(AtomicBool::new(false));
    let (client, connection) = match config.connect(tls::connector(address, is_encrypted.clone())?).await {
        Err(error) if is_about_tls(&error) => return Err(address.explain_tls_failure(failed(error))),
        connected => connected.map_err(failed)?,
    };
    let weakness =
        if is_encrypted.load(Ordering::Relaxed) { (!address.verifies()).then_some(UNVERIFIED) } else { Some(NO_TLS) };
    Ok(Postgres { client, weakness, _connection: Aborting(tokio::spawn(async { drop(connection.await) })) })
}

#[async_trait]
impl Session for Postgres {
    async fn rows<'a>(&'a mut self, statement: Statement) -> Result<BoxStream<'a, Result<Cells>>> {
        let values = statement.values.into_iter().map(|value| (value, Type::TEXT));
        let rows = self.client.query_typed_raw(&statement.text, values).await.map_err(failed)?;
        let cells = |row: tokio_postgres::Row| (0..row.len()).map(|position| row.try_get(position)).collect();
        Ok(rows.map(move |row| row.and_then(cells).map_err(failed)).boxed())
    }

    async fn run(&mut self, sql: &str) -> Result<()> {
        self.client.batch_execute(sql).await.map_err(failed)
    }

    async fn begin(&mut self, access: Access) -> Result<()> {
        let (isolation, patience) = match access {
            Access::Read => ("REPEATABLE READ READ ONLY", "60s"),
            Access::Export => ("REPEATABLE READ READ ONLY", "1h"),
            Access::Change => ("READ COMMITTED", "60s"),
            Access::ChangeUnlocked => ("REPEATABLE READ", "60s"),
        };
        let timeouts = format!(
            "SET LOCAL statement_timeout = '{patience}'; SET LOCAL idle_in_transaction_session_timeout = '{patience}'"
        );
        self.run(&format!("BEGIN ISOLATION LEVEL {isolation}; {timeouts}; {SETTINGS}; {DURABLE}")).await
    }

    /// The commit itself has waited. See `DURABLE`.
    async fn await_flush(&mut self) -> Result<()> {
        Ok(())
    }

    async fn identity(&mut self) -> Result<Vec<Cells>> {
        self.all(IDENTITY.into()).await
    }

    async fn catalog(&mut self, named: &Named) -> Result<Catalog> {
        catalog::read(self, named).await
    }

    fn weakness(&self) -> Option<&'static str> {
        self.weakness
    }
}
