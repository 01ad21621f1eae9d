//! Other stores that hold data about subjects. Each is reached through one `Connector`, which is given an `Env` and
//! knows nothing else of Efface.
//!
//! `relational` is the connector of the databases. `by_name` is that of all other `kinds`, each of which is a `Service`.
//!
//! An error from here goes into a status, so it carries codes and never a store's own words, which may quote data.

mod aws;
mod by_name;
mod connector;
mod env;
mod hosts;
pub mod kinds;
mod neighbours;
pub mod relational;
mod service;
pub mod trace;
mod web;

use std::{collections::BTreeMap, time::Duration};

use self::{
    by_name::ByName,
    relational::{Expirer, Relational},
    service::{Answer, Kind, Service},
};
pub use self::{
    connector::{Case, Checked, Connector, Item, Items, Notebook, TableRow, Visit, Wanted},
    env::{Env, Installation, People},
    service::CallContext,
};
use crate::model::{
    error::{Error, Result},
    person::subject::Profile,
    planner::{catalog::Dialect, identified::Listed},
    target::{SecretRef, Target, TargetKind, guard::Permit, report::Report, searches::Searches},
};

/// For one call to a target.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// For all the calls of one attempt. What was erased by then stays erased, and the next attempt goes on.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(600);

fn secret_key(secret: &BTreeMap<String, String>, reference: &SecretRef, key: &str) -> Result<String> {
    let value = secret.get(key).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
    value.ok_or_else(|| Error::invalid(format!("the Secret {} has no key `{key}`", reference.name)))
}

async fn bounded<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(limit, Box::pin(work))
        .await
        .unwrap_or_else(|_| Err(Error::unavailable("it did not answer in time")))
}

/// What can be told to be wrong without calling anything.
pub fn validate(kind: &TargetKind) -> Result<()> {
    match kind {
        TargetKind::Postgres(spec) | TargetKind::Mysql(spec) => spec.validate(&format!("spec.{}", kind.name())),
        TargetKind::Other { name, spec } => kinds::spec(name, spec).map(drop),
    }
}

fn service_spec(kind: &TargetKind) -> Option<Box<dyn Kind>> {
    match kind {
        TargetKind::Postgres(_) | TargetKind::Mysql(_) => None,
        TargetKind::Other { name, spec } => kinds::spec(name, spec).ok(),
    }
}

pub fn is_a_cache(kind: &TargetKind) -> bool {
    service_spec(kind).is_some_and(|spec| spec.is_a_cache())
}

/// A database says itself which tables it can search, and one whose spec cannot be read says what is wrong.
pub fn searches(target: &Target) -> Searches {
    service_spec(&target.kind).map_or(Searches::ByAnyName, |spec| spec.searches())
}

/// The others go by the subject id alone.
pub fn goes_by_identifiers(target: &Target) -> bool {
    match target.tables() {
        [] => searches(target).go_by_identifiers(),
        tables => tables.iter().any(|table| !table.identifier_columns.is_empty()),
    }
}

/// It has not connected to anything yet.
fn connector(env: Env<'_>) -> Result<Box<dyn Connector + '_>> {
    #[cfg(test)]
    if let Some(stand_in) = env.installation.services().and_then(|services| services.stand_in(env)) {
        return Ok(stand_in);
    }
    Ok(match &env.target.kind {
        TargetKind::Postgres(spec) => Box::new(Relational { env, dialect: Dialect::Postgres, spec }),
        TargetKind::Mysql(spec) => Box::new(Relational { env, dialect: Dialect::Mysql, spec }),
        TargetKind::Other { name, spec } => Box::new(ByName { env, spec: kinds::spec(name, spec)? }),
    })
}

/// The calls of the contract, each within its time.
impl<'a> Env<'a> {
    pub async fn check(self) -> Result<Checked> {
        let calls = if self.target.has_tables() { 6 } else { 2 };
        bounded(calls * CALL_TIMEOUT, connector(self)?.check()).await
    }

    pub async fn look(self, case: &mut Case<'_>) -> Result<Report> {
        bounded(ATTEMPT_TIMEOUT, connector(self)?.look(case)).await
    }

    pub async fn holds_anything(self, case: &mut Case<'_>) -> Result<bool> {
        bounded(ATTEMPT_TIMEOUT, connector(self)?.holds_anything(case)).await
    }

    /// Gives a result for each case.
    pub async fn erase(self, cases: &mut [Case<'_>], permit: &Permit) -> Result<Vec<Result<Report>>> {
        if !cases.iter().all(|case| permit.covers(case.subject_ref)) {
            return Err(Error::internal("the permit is for someone else"));
        }
        let connector = connector(self)?;
        bounded(ATTEMPT_TIMEOUT, async { Ok(connector.erase(cases, permit).await) }).await
    }

    /// Its reader sets its pace.
    pub async fn export(self, case: &Case<'_>, out: &Items) -> Result<()> {
        bounded(6 * ATTEMPT_TIMEOUT, connector(self)?.export(case, out)).await
    }

    pub async fn identify(self, names: &Profile) -> Result<Listed> {
        bounded(ATTEMPT_TIMEOUT, connector(self)?.identify(names)).await
    }

    pub async fn read_through(self, wanted: &Wanted<'_>, visit: &mut Visit<'_>) -> Result<u64> {
        connector(self)?.read_through(wanted, visit).await
    }

    pub async fn place(self) -> Result<String> {
        connector(self)?.place().await
    }

    pub async fn expirer(self) -> Result<Box<dyn Expirer + 'a>> {
        connector(self)?.expirer().await
    }
}
