//! A session with MySQL or MariaDB.

mod catalog;
mod flush;

use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, stream::BoxStream};
use mysql_async::{Conn, DriverError, IoError, Opts, OptsBuilder, Row, SslOpts, Value, prelude::Queryable};
use percent_encoding::percent_decode_str;
use reqwest::Url;

use super::{
    session::{
        Access, Address, Cells, NO_TLS, Named, Server, Session, SslMode, UNVERIFIED, authority_in_a_file, is_from_tls,
    },
    sql::Statement,
};
use crate::model::{
    error::{Error, Result, chain},
    planner::catalog::Catalog,
};

const SETTINGS: &str = "SET SESSION time_zone = '+00:00', innodb_lock_wait_timeout = 10, lock_wait_timeout = 10, \
    foreign_key_checks = 1, sql_safe_updates = 0, sql_select_limit = 18446744073709551615";

/// MySQL has the first, and recent versions of MariaDB the second. The rest are what older ones have to go by.
const IDENTITY: &str = "SHOW GLOBAL VARIABLES \
    WHERE Variable_name IN ('server_uuid', 'server_uid', 'server_id', 'hostname', 'port', 'datadir')";

/// The protocol's limit. The server's `max_allowed_packet` bounds what it accepts, and a row that it sends can be larger.
const LARGEST_ROW: usize = 1 << 30;

/// Errors about access and the server's state, whose messages quote no row.
const QUOTABLE: [u16; 23] = [
    1040, 1044, 1045, 1049, 1053, 1054, 1130, 1142, 1143, 1146, 1205, 1213, 1226, 1227, 1267, 1290, 1317, 1665, 1792,
    1927, 1969, 3024, 3159,
];
const NO_PRIVILEGE: u16 = 1142;

pub struct Mysql {
    connection: Conn,
    is_mariadb: bool,
    weakness: Option<&'static str>,
}

fn failed(error: mysql_async::Error) -> Error {
    Error::unavailable(match &error {
        mysql_async::Error::Server(server) => {
            let cause = match server.code {
                _ if server.state.starts_with("45") => ": a trigger refused the change".into(),
                code if QUOTABLE.contains(&code) => format!(": {}", server.message),
                1217 | 1451 | 1452 => ": a foreign key refused the change".into(),
                1048 | 1062 | 3819 | 4025 => ": a constraint refused a mask".into(),
                1644 => ": a trigger refused the change".into(),
                _ => String::new(),
            };
            format!("MySQL error {}{cause}", server.code)
        }
        mysql_async::Error::Io(cause) => format!("cannot reach it: {cause}"),
        mysql_async::Error::Driver(
            cause @ (DriverError::ConnectionClosed
            | DriverError::NoClientSslFlagFromServer
            | DriverError::UnknownAuthPlugin { .. }),
        ) => format!("cannot reach it: {}", chain(cause)),
        // The driver's other errors can hold a packet or a row.
        _ => "it gave an answer that cannot be understood".into(),
    })
}

fn is_about_tls(error: &mysql_async::Error) -> bool {
    match error {
        mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer)
        | mysql_async::Error::Io(IoError::Tls(_)) => true,
        mysql_async::Error::Io(IoError::Io(cause)) => is_from_tls(cause),
        _ => false,
    }
}

pub fn parse(text: &str, has_authority: bool) -> Result<(Server, Option<SslMode>)> {
    let invalid =
        || Error::invalid("the URL must look like mysql://user:password@host/database, with no option but sslmode");
    let url = Url::parse(text).ok().filter(|url| ["mysql", "mariadb"].contains(&url.scheme())).ok_or_else(invalid)?;
    let mut mode = None;
    for (name, value) in url.query_pairs() {
        match name.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "sslmode" => mode = Some(SslMode::parse(&value)?),
            "sslca" | "sslrootcert" if !has_authority => return Err(authority_in_a_file()),
            "sslca" | "sslrootcert" | "charset" => {}
            _ => return Err(invalid()),
        }
    }
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let database = url.path().strip_prefix('/').filter(|name| !name.is_empty()).ok_or_else(invalid)?;
    let options = OptsBuilder::default()
        .ip_or_hostname(url.host_str().ok_or_else(invalid)?.trim_matches(['[', ']']))
        .tcp_port(url.port().unwrap_or(3306))
        .user(Some(decoded(url.username())))
        .pass(url.password().map(decoded))
        .db_name(Some(decoded(database)))
        // Otherwise the driver moves to whatever socket the server names.
        .prefer_socket(false)
        .max_allowed_packet(Some(LARGEST_ROW))
        .tcp_keepalive(Some(Duration::from_secs(15)));
    Ok((Server::Mysql(options.into()), mode))
}

pub async fn connect(options: &Opts, address: &Address) -> Result<Mysql> {
    let roots = match &address.authority {
        Some(pem) => vec![pem.clone().into_bytes().into()],
        None => Vec::from_iter(crate::engine::trust::authorities().iter().map(|der| der.to_vec().into())),
    };
    let tls = SslOpts::default()
        .with_disable_built_in_roots(address.authority.is_some())
        .with_root_certs(roots)
        .with_danger_accept_invalid_certs(!address.verifies());
    let open = |tls: Option<SslOpts>| Conn::new(OptsBuilder::from_opts(options.clone()).ssl_opts(tls));
    let (opened, weakness) = match open((address.ssl_mode != SslMode::Disable).then_some(tls)).await {
        Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer))
            if address.ssl_mode == SslMode::Prefer =>
        {
            (open(None).await, Some(NO_TLS))
        }
        opened if address.ssl_mode == SslMode::Disable => (opened, Some(NO_TLS)),
        opened => (opened, (!address.verifies()).then_some(UNVERIFIED)),
    };
    let mut connection = match opened {
        Err(error) if is_about_tls(&error) => return Err(address.explain_tls_failure(failed(error))),
        opened => opened.map_err(failed)?,
    };
    let version: Option<String> = connection.query_first("SELECT VERSION()").await.map_err(failed)?;
    let mut session =
        Mysql { connection, is_mariadb: version.is_some_and(|version| version.contains("MariaDB")), weakness };
    session.run("SET NAMES utf8mb4").await?;
    session.run(SETTINGS).await?;
    Ok(session)
}

/// See `Statement::binary_cells`.
fn cells(row: Result<Row, mysql_async::Error>, binary_cells: &[usize]) -> Result<Cells> {
    let cell = |(position, value): (usize, Option<Value>)| match value? {
        Value::NULL => None,
        Value::Bytes(bytes) if binary_cells.contains(&position) => Some(hex::encode(bytes)),
        Value::Bytes(bytes) => Some(String::from_utf8_lossy(&bytes).into_owned()),
        number => Some(number.as_sql(true)),
    };
    Ok(row.map_err(failed)?.unwrap_raw().into_iter().enumerate().map(cell).collect())
}

impl Mysql {
    /// The catalogue does not show what a role allows, but the server checks a statement that is only prepared.
    async fn may_prepare(&mut self, sql: String) -> Result<bool> {
        match self.connection.prep(sql).await {
            Err(mysql_async::Error::Server(server)) => Ok(server.code != NO_PRIVILEGE),
            prepared => prepared.map(|_| true).map_err(failed),
        }
    }
}

#[async_trait]
impl Session for Mysql {
    async fn rows<'a>(&'a mut self, statement: Statement) -> Result<BoxStream<'a, Result<Cells>>> {
        let Statement { text, values, binary_cells } = statement;
        let cells = move |row: Result<Row, mysql_async::Error>| cells(row, &binary_cells);
        if values.is_empty() {
            return Ok(self.connection.query_stream(text).await.map_err(failed)?.map(cells).boxed());
        }
        // The driver has no stream for a statement that gives no rows.
        if !text.starts_with("SELECT") {
            return self
                .connection
                .exec_drop(text, values)
                .await
                .map(|()| futures::stream::empty().boxed())
                .map_err(failed);
        }
        Ok(self.connection.exec_stream(text, values).await.map_err(failed)?.map(cells).boxed())
    }

    async fn run(&mut self, sql: &str) -> Result<()> {
        self.connection.query_drop(sql).await.map_err(failed)
    }

    async fn begin(&mut self, access: Access) -> Result<()> {
        let seconds = if access == Access::Export { 3600 } else { 60 };
        let limit = if self.is_mariadb {
            format!("max_statement_time = {seconds}")
        } else {
            format!("max_execution_time = {seconds}000")
        };
        self.run(&format!("SET SESSION {limit}, net_write_timeout = {seconds}, wait_timeout = {seconds}")).await?;
        let (isolation, mode) = match access {
            Access::Read | Access::Export => ("REPEATABLE READ", "WITH CONSISTENT SNAPSHOT"),
            Access::Change | Access::ChangeUnlocked => ("READ COMMITTED", ""),
        };
        self.run(&format!("SET TRANSACTION ISOLATION LEVEL {isolation}")).await?;
        self.run(&format!("START TRANSACTION {mode}")).await
    }

    async fn await_flush(&mut self) -> Result<()> {
        flush::wait(self).await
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
