//! Tables in PostgreSQL. The subject id is only ever a parameter, and names are quoted.

mod catalog;

use std::sync::Arc;

use async_trait::async_trait;
use futures::TryStreamExt;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::{Value, json};
use tokio_postgres::{Client, Config, config::Host};

use self::catalog::{Table, quoted};
use super::{Answer, CALL_TIMEOUT, CallContext, Connector, Items, bounded, hosts, secret, secret_key};
use crate::{
    engine::{Engine, jobs::Aborting},
    keys::Key,
    model::{
        error::{Error, Result, chain},
        names::ERASED,
        target::{ColumnFate, Postgres},
    },
};

const BATCH: usize = 1000;
/// Marks a value as hashed already.
const HASHED: &str = "efface:";
/// With row security off, a policy that would hide rows gives an error instead.
const SESSION: &str = "SET statement_timeout = '60s'; SET lock_timeout = '10s'; \
    SET idle_in_transaction_session_timeout = '60s'; SET row_security = off";

pub(super) struct Database {
    client: Client,
    /// In an order that foreign keys allow.
    tables: Vec<Table>,
    hash_key: Key,
    _connection: Aborting<()>,
}

fn failed(error: tokio_postgres::Error) -> Error {
    Error::unavailable(match error.as_db_error() {
        Some(db) => {
            let about = [("table", db.table()), ("column", db.column()), ("constraint", db.constraint())];
            let about: String =
                about.iter().filter_map(|(kind, name)| Some(format!(", {kind} {}", (*name)?))).collect();
            // These classes are about access and the server's state, and their messages quote no row.
            let safe = ["28", "3D", "42", "53", "55", "57"].iter().any(|class| db.code().code().starts_with(class));
            format!(
                "PostgreSQL error {}{about}{}",
                db.code().code(),
                if safe { format!(": {}", db.message()) } else { String::new() }
            )
        }
        None => format!("cannot reach it: {}", chain(&error)),
    })
}

fn tls(authority: Option<&String>) -> Result<tokio_postgres_rustls::MakeRustlsConnect> {
    let invalid = |error: &dyn std::error::Error| Error::invalid(format!("cannot set up TLS: {error}"));
    let roots = CertificateDer::pem_slice_iter(authority.map_or(&[], |pem| pem.as_bytes()));
    let roots = roots.collect::<Result<Vec<_>, _>>().map_err(|error| invalid(&error))?;
    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| invalid(&error))?;
    let verifier = rustls_platform_verifier::Verifier::new_with_extra_roots(roots, builder.crypto_provider().clone());
    let config =
        builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier.map_err(|error| invalid(&error))?));
    Ok(tokio_postgres_rustls::MakeRustlsConnect::new(config.with_no_client_auth()))
}

fn check_hosts(allowed: &[String], config: &Config) -> Result<()> {
    if config.get_hosts().is_empty() || !config.get_hostaddrs().is_empty() {
        return Err(Error::invalid("the URL must name a host, and no hostaddr"));
    }
    for (position, host) in config.get_hosts().iter().enumerate() {
        let Host::Tcp(host) = host else { return Err(Error::invalid("the URL must name a host, and not a socket")) };
        let ports = config.get_ports();
        hosts::check(allowed, host, ports.get(position).or(ports.first()).copied().unwrap_or(5432))?;
    }
    Ok(())
}

impl Database {
    pub async fn connect(engine: &Engine, scope: &str, spec: &Postgres) -> Result<Self> {
        let secret = secret(engine, scope, &spec.secret_ref).await?;
        let config: Result<Config, _> = secret_key(&secret, &spec.secret_ref, "url")?.parse();
        let config = config
            .map_err(|_| Error::invalid("the Secret's `url` must look like postgres://user:password@host/database"))?;
        check_hosts(&engine.settings.target_hosts, &config)?;
        bounded(CALL_TIMEOUT, async {
            let (client, connection) = config.connect(tls(secret.get("ca.crt"))?).await.map_err(failed)?;
            let _connection = Aborting(tokio::spawn(async { drop(connection.await) }));
            client.batch_execute(SESSION).await.map_err(failed)?;
            let tables = catalog::read(&client, &spec.tables).await?;
            Ok(Self { client, tables, hash_key: engine.keys.derived(&["column hash", scope]), _connection })
        })
        .await
    }

    /// Those whose subject column can hold this id at all.
    async fn tables_for(&self, id: &str) -> Result<Vec<&Table>> {
        let mut tables = Vec::new();
        for table in &self.tables {
            match self.client.execute(&format!("SELECT $1::text::{}", table.subject_type), &[&id]).await {
                Ok(_) => tables.push(table),
                Err(error) if error.code().is_some_and(|code| code.code().starts_with("22")) => {}
                Err(error) => return Err(failed(error)),
            }
        }
        Ok(tables)
    }

    async fn count(&self, table: &Table, id: &str) -> Result<u64> {
        let left: Vec<String> = table.spec.columns.iter().map(|(column, fate)| not_yet(column, *fate)).collect();
        let left = if left.is_empty() { "true".into() } else { left.join(" OR ") };
        let sql = format!("SELECT count(*) FROM {} WHERE {} AND ({left})", table.name, table.of_subject());
        Ok(self.client.query_one(&sql, &[&id]).await.map_err(failed)?.get::<_, i64>(0).unsigned_abs())
    }

    /// Runs `change` on the rows that meet `condition`, a batch at a time, until it finds none.
    async fn in_batches(&self, table: &Table, change: &str, condition: &str, id: &str, rows: u64) -> Result<()> {
        let sql = format!(
            "{change} WHERE {condition} AND ctid = ANY(ARRAY(SELECT ctid FROM {} WHERE {condition} LIMIT {BATCH}))",
            table.name
        );
        // A trigger can undo a change for ever. The second look then says what is left.
        for _ in 0..=rows / BATCH as u64 + 1 {
            if self.client.execute(&sql, &[&id]).await.map_err(failed)? == 0 {
                break;
            }
        }
        Ok(())
    }

    async fn hash(&self, table: &Table, column: &str, id: &str, rows: u64) -> Result<()> {
        let (name, ours, quoted) = (&table.name, table.of_subject(), quoted(column));
        let select = format!(
            "SELECT DISTINCT {quoted}::text FROM {name} WHERE {ours} AND {} LIMIT {BATCH}",
            not_yet(column, ColumnFate::Hash)
        );
        let update = format!(
            "UPDATE {name} SET {quoted} = ($3::text[])[array_position($2::text[], {quoted}::text)] WHERE {ours} AND {quoted}::text = ANY($2)"
        );
        for _ in 0..=rows / BATCH as u64 {
            let old: Vec<String> =
                self.client.query(&select, &[&id]).await.map_err(failed)?.iter().map(|row| row.get(0)).collect();
            let new: Vec<String> = old
                .iter()
                .map(|value| format!("{HASHED}{}", hex::encode(self.hash_key.hash::<16>(&[value]))))
                .collect();
            self.client.execute(&update, &[&id, &old, &new]).await.map_err(failed)?;
        }
        Ok(())
    }

    async fn erase_table(&self, table: &Table, id: &str) -> Result<u64> {
        let (rows, ours) = (self.count(table, id).await?, table.of_subject());
        if table.spec.columns.is_empty() {
            self.in_batches(table, &format!("DELETE FROM {}", table.name), &ours, id, rows).await?;
        }
        // Once the subject column has changed, the rows can't be found.
        let mut columns: Vec<_> = table.spec.columns.iter().collect();
        columns.sort_by_key(|(column, _)| **column == table.spec.subject_column);
        for (column, fate) in columns {
            let value = match fate {
                ColumnFate::Erased => format!("'{ERASED}'"),
                ColumnFate::Nullify => "NULL".into(),
                ColumnFate::Hash => {
                    self.hash(table, column, id, rows).await?;
                    continue;
                }
            };
            let change = format!("UPDATE {} SET {} = {value}", table.name, quoted(column));
            self.in_batches(table, &change, &format!("{ours} AND {}", not_yet(column, *fate)), id, rows).await?;
        }
        Ok(rows)
    }
}

/// True of a row whose column has not met its fate.
fn not_yet(column: &str, fate: ColumnFate) -> String {
    match fate {
        ColumnFate::Erased => format!("{}::text <> '{ERASED}'", quoted(column)),
        ColumnFate::Nullify => format!("{} IS NOT NULL", quoted(column)),
        ColumnFate::Hash => format!("{}::text !~ '^{HASHED}[0-9a-f]{{32}}$'", quoted(column)),
    }
}

#[async_trait]
impl Connector for Database {
    async fn check(&self) -> Result<Vec<String>> {
        let unindexed = self.tables.iter().filter(|table| !table.indexed);
        Ok(unindexed
            .map(|table| {
                format!("{} has no index on {}, so each erasure scans it.", table.spec.name, table.spec.subject_column)
            })
            .collect())
    }

    async fn preview(&self, context: &CallContext) -> Result<Answer> {
        let (id, mut found) = (&context.profile.subject_id, 0);
        for table in self.tables_for(id).await? {
            found += self.count(table, id).await?;
        }
        Ok(Answer::Done(found))
    }

    async fn export(&self, context: &CallContext, out: &Items) -> Result<()> {
        let id = &context.profile.subject_id;
        // The reader of an export sets its pace.
        self.client.batch_execute("SET statement_timeout = '1h'").await.map_err(failed)?;
        for table in self.tables_for(id).await? {
            // Values are sent as text, so that no number loses digits on the way.
            let row = "(SELECT jsonb_object_agg(key, value) FROM jsonb_each_text(to_jsonb(efface_row)))::text";
            let sql = format!("SELECT {row} FROM {} AS efface_row WHERE {} ORDER BY 1", table.name, table.of_subject());
            let mut rows = std::pin::pin!(self.client.query_raw(&sql, [id]).await.map_err(failed)?);
            while let Some(row) = rows.try_next().await.map_err(failed)? {
                let row: Value =
                    serde_json::from_str(row.get(0)).map_err(|_| Error::unavailable("a row is not JSON"))?;
                out.send(json!({ "table": table.spec.name, "row": row })).await?;
            }
        }
        Ok(())
    }

    /// A failure drops the connection, which rolls the transaction back.
    async fn erase(&self, context: &CallContext) -> Result<Answer> {
        let (id, mut erased) = (&context.profile.subject_id, 0);
        let tables = self.tables_for(id).await?;
        self.client.batch_execute("BEGIN; SET CONSTRAINTS ALL DEFERRED").await.map_err(failed)?;
        for table in tables {
            erased += self.erase_table(table, id).await?;
        }
        self.client.batch_execute("COMMIT").await.map_err(failed)?;
        Ok(Answer::Done(erased))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_naming_a_host_is_checked() {
        let check = |url: &str| check_hosts(&["db.example".into()], &url.parse().unwrap());
        assert!(check("postgres://u@db.example/shop").is_ok());
        for url in [
            "postgres://u@db.example,other.example/x",
            "postgres://u@db.example/x?hostaddr=192.0.2.1",
            "host=/tmp",
            "user=u",
        ] {
            assert!(check(url).is_err(), "{url}");
        }
    }
}
