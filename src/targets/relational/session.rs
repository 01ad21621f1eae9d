//! A connection to either kind of server. Every value goes in and comes out as text.

use std::{collections::BTreeSet, io, net::IpAddr};

use async_trait::async_trait;
use futures::{TryStreamExt, stream::BoxStream};

use super::{mysql, postgres, sql::Statement};
use crate::{
    model::{
        error::{Error, Result},
        planner::{
            catalog::{Catalog, Dialect},
            spec::Database,
        },
    },
    targets::{CALL_TIMEOUT, bounded},
};

pub type Cells = Vec<Option<String>>;

/// What a transaction is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    /// The reader of an export sets its pace, so it may take long.
    Export,
    /// Rows are locked as they are found.
    Change,
    /// Where the user may not lock rows, the server fails the transaction if another changes them.
    ChangeUnlocked,
}

#[async_trait]
pub trait Session: Send {
    async fn rows<'a>(&'a mut self, statement: Statement) -> Result<BoxStream<'a, Result<Cells>>>;
    /// For statements that have no values.
    async fn run(&mut self, sql: &str) -> Result<()>;
    async fn begin(&mut self, access: Access) -> Result<()>;
    /// After a commit: returns only once a crash of the server could not undo it.
    async fn await_flush(&mut self) -> Result<()>;
    /// Two sessions give the same answer only if a schema and a table's name mean the same table in both.
    async fn identity(&mut self) -> Result<Vec<Cells>>;
    /// `named` are the schemas and names of the tables that targets list.
    async fn catalog(&mut self, named: &Named) -> Result<Catalog>;
    /// What is weak about the connection, if anything is.
    fn weakness(&self) -> Option<&'static str>;

    async fn all(&mut self, statement: Statement) -> Result<Vec<Cells>> {
        self.rows(statement).await?.try_collect().await
    }
}

pub type Named = BTreeSet<(Option<String>, String)>;

pub fn named(spec: &Database) -> Named {
    spec.tables.iter().map(|table| (table.schema.clone(), table.name.clone())).collect()
}

pub const NO_TLS: &str = "Personal data is sent to it without TLS.";
pub const UNVERIFIED: &str = "Its certificate is not checked. Add sslmode=verify-full to its URL.";
const VERIFIED_BY_DEFAULT: &str = "Its URL has no sslmode, so its certificate has to be verified: give its authority as \
    `ca.crt` in the Secret, or put an sslmode in the URL";

/// libpq's `sslmode`. `allow` is taken for `prefer`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// By how it is written. What any other name resolves to can change.
fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
}

impl SslMode {
    /// For a URL that gives none.
    fn default_for(hosts: &[String]) -> Self {
        if hosts.iter().all(|host| is_loopback(host)) { Self::Prefer } else { Self::VerifyFull }
    }

    /// MySQL's own names are taken too.
    pub fn parse(text: &str) -> Result<Self> {
        Ok(match text.to_ascii_lowercase().replace('_', "-").as_str() {
            "disable" | "disabled" => Self::Disable,
            "allow" | "prefer" | "preferred" => Self::Prefer,
            "require" | "required" => Self::Require,
            "verify-ca" => Self::VerifyCa,
            "verify-full" | "verify-identity" => Self::VerifyFull,
            _ => {
                return Err(Error::invalid(
                    "sslmode must be disable, allow, prefer, require, verify-ca or verify-full",
                ));
            }
        })
    }
}

/// Where a database is, and how to sign in.
pub struct Address {
    pub server: Server,
    pub ssl_mode: SslMode,
    is_ssl_mode_given: bool,
    /// The certificates of a private authority, in PEM.
    pub authority: Option<String>,
}

pub enum Server {
    Postgres(Box<tokio_postgres::Config>),
    Mysql(mysql_async::Opts),
}

impl Server {
    /// The names and addresses that a connection may go to. A Unix socket has none.
    fn network_hosts(&self) -> Vec<String> {
        match self {
            Self::Postgres(config) => postgres::network_hosts(config),
            Self::Mysql(options) => vec![options.ip_or_hostname().into()],
        }
    }
}

impl Address {
    /// No error quotes the URL, which holds the password.
    pub fn parse(dialect: Dialect, url: &str, authority: Option<String>) -> Result<Self> {
        let authority = authority.filter(|pem| !pem.trim().is_empty());
        let (server, given_mode) = match dialect {
            Dialect::Postgres => postgres::parse(url, authority.is_some())?,
            Dialect::Mysql => mysql::parse(url, authority.is_some())?,
        };
        let ssl_mode = given_mode.unwrap_or_else(|| SslMode::default_for(&server.network_hosts()));
        Ok(Self { server, ssl_mode, is_ssl_mode_given: given_mode.is_some(), authority })
    }

    /// Every host and port that a connection may go to.
    pub fn hosts(&self) -> Result<Vec<(String, u16)>> {
        match &self.server {
            Server::Postgres(config) => postgres::hosts(config),
            Server::Mysql(options) => Ok(vec![(options.ip_or_hostname().into(), options.tcp_port())]),
        }
    }

    pub fn database(&self) -> Option<&str> {
        match &self.server {
            Server::Postgres(config) => config.get_dbname().or(config.get_user()),
            Server::Mysql(options) => options.db_name(),
        }
    }

    /// For a connection on which TLS could not be set up. If nobody asked for TLS, it says why it was needed.
    pub fn explain_tls_failure(&self, error: Error) -> Error {
        if self.is_ssl_mode_given || self.ssl_mode != SslMode::VerifyFull {
            return error;
        }
        Error { message: format!("{error}. {VERIFIED_BY_DEFAULT}"), ..error }
    }

    /// As in libpq, a certificate is always checked against an authority that is given.
    pub fn verifies(&self) -> bool {
        self.ssl_mode >= SslMode::VerifyCa || self.authority.is_some()
    }

    pub async fn connect(&self) -> Result<Box<dyn Session>> {
        let connecting = async {
            let session: Box<dyn Session> = match &self.server {
                Server::Postgres(config) => Box::new(postgres::connect(config, self).await?),
                Server::Mysql(options) => Box::new(mysql::connect(options, self).await?),
            };
            Ok(session)
        };
        bounded(CALL_TIMEOUT, connecting).await
    }
}

/// Both drivers pass a refused certificate on as an error of the stream.
pub fn is_from_tls(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>())
}

pub fn authority_in_a_file() -> Error {
    Error::invalid("the URL names a file of certificates: put them in the Secret's key `ca.crt` instead")
}

/// The cells of a row of the catalogue, with nulls as empty text.
pub fn fields<const N: usize>(cells: Cells) -> [String; N] {
    let mut cells = cells.into_iter();
    std::array::from_fn(|_| cells.next().flatten().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::targets::hosts;

    #[test]
    fn every_way_of_naming_a_host_is_checked() {
        let check = |dialect, url: &str| {
            let hosts = Address::parse(dialect, url, None)?.hosts()?;
            hosts.iter().try_for_each(|(host, port)| hosts::check(&["db.example".into()], host, *port))
        };
        assert!(check(Dialect::Postgres, "postgres://u@db.example/shop").is_ok());
        assert!(check(Dialect::Mysql, "mysql://u@db.example/shop?charset=utf8mb4").is_ok());
        for (dialect, url) in [
            (Dialect::Postgres, "postgres://u@db.example,other.example/x"),
            (Dialect::Postgres, "postgres://u@db.example/x?hostaddr=192.0.2.1"),
            (Dialect::Postgres, "postgres://u@db.example/x?host=other.example"),
            (Dialect::Postgres, "host=/tmp"),
            (Dialect::Postgres, "user=u"),
            (Dialect::Mysql, "mysql://u@other.example/x"),
            (Dialect::Mysql, "mysql://u@db.example/x?socket=/tmp/mysql.sock"),
        ] {
            assert!(check(dialect, url).is_err(), "{url}");
        }
    }

    #[test]
    fn with_no_sslmode_every_host_but_loopback_is_verified() {
        use SslMode::{Prefer, VerifyFull};
        let mode = |dialect, url: &str| Address::parse(dialect, url, None).unwrap().ssl_mode;
        for (host, expected) in [
            ("127.0.0.1", Prefer),
            ("127.8.9.10:6000", Prefer),
            ("[::1]", Prefer),
            ("[::ffff:127.0.0.1]", Prefer),
            ("LocalHost", Prefer),
            ("db.example", VerifyFull),
            ("db", VerifyFull),
            ("192.0.2.1", VerifyFull),
            ("[2001:db8::1]", VerifyFull),
            ("localhost.example", VerifyFull),
            ("127.0.0.1.example", VerifyFull),
        ] {
            for dialect in [Dialect::Postgres, Dialect::Mysql] {
                assert_eq!(mode(dialect, &format!("{}://u@{host}/d", dialect.field())), expected, "{host}");
            }
        }
        for (url, expected) in [
            ("postgres://u@localhost,db.example/d", VerifyFull),
            ("host=localhost hostaddr=192.0.2.1", VerifyFull),
            ("host=/tmp", Prefer),
        ] {
            assert_eq!(mode(Dialect::Postgres, url), expected, "{url}");
        }
    }

    #[test]
    fn sslmode_is_read_wherever_it_stands_and_no_error_quotes_the_url() {
        for (dialect, url, mode) in [
            (Dialect::Postgres, "postgres://u:p@h/d?sslmode=prefer", SslMode::Prefer),
            (Dialect::Postgres, "postgresql://u:a?b@h/d?application_name=x&sslmode=verify-full", SslMode::VerifyFull),
            (Dialect::Postgres, "postgres://u@h/d?sslrootcert=system", SslMode::VerifyFull),
            (Dialect::Postgres, "host=h sslmode='verify-ca' password='a  b'", SslMode::VerifyCa),
            (Dialect::Postgres, "host=h sslmode = require", SslMode::Require),
            (Dialect::Mysql, "mysql://u:p@h/d?ssl-mode=VERIFY_IDENTITY", SslMode::VerifyFull),
            (Dialect::Mysql, "mariadb://u:p@h/d?sslmode=disable", SslMode::Disable),
        ] {
            assert_eq!(Address::parse(dialect, url, None).unwrap().ssl_mode, mode, "{url}");
        }
        for dialect in [Dialect::Postgres, Dialect::Mysql] {
            for rest in ["hunter2@h/d?hunter2=1", "hunter2@h:hunter2/d", "hunter2@h/d?sslmode=hunter2"] {
                let error = Address::parse(dialect, &format!("{}://u:{rest}", dialect.field()), None).err().unwrap();
                assert!(!error.message.contains("hunter2"), "{error}");
            }
        }
    }
}
