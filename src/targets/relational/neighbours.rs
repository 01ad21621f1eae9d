//! The tables of this database that other targets list.
//!
//! One server can have many host names, and many servers a database called `postgres`. So another target's server is
//! asked who it is, but only if that target lists a table which this database has and this target does not list.

use std::collections::BTreeSet;

use super::{
    Relational,
    session::{Address, Cells, Session},
};
use crate::{
    model::{
        error::Result,
        planner::{
            catalog::{Catalog, Dialect},
            plan::Neighbour,
            spec::TableSpec,
        },
    },
    targets::{CALL_TIMEOUT, bounded},
};

enum Sameness {
    Same,
    /// It cannot be asked, and its URL does not rule it out.
    Perhaps,
    Different,
}

async fn identity_at(address: &Address) -> Result<Vec<Cells>> {
    bounded(CALL_TIMEOUT, async { address.connect().await?.identity().await }).await
}

impl Relational<'_> {
    async fn compare(self, session: &mut dyn Session, own: &Address, theirs: Option<&Address>) -> Result<Sameness> {
        let Some(theirs) = theirs else { return Ok(Sameness::Perhaps) };
        // One connection to MySQL reaches all of the server's databases.
        let names_agree = self.dialect == Dialect::Mysql || theirs.database() == own.database();
        if names_agree && theirs.hosts()? == own.hosts()? {
            return Ok(Sameness::Same);
        }
        Ok(match identity_at(theirs).await {
            Ok(identity) if identity == session.identity().await? => Sameness::Same,
            Err(_) if names_agree => Sameness::Perhaps,
            Ok(_) | Err(_) => Sameness::Different,
        })
    }

    pub(super) async fn neighbours(
        self,
        session: &mut dyn Session,
        own: &Address,
        catalog: &Catalog,
    ) -> Result<Vec<Neighbour>> {
        let find = |table: &TableSpec| catalog.find(table.schema.as_deref(), &table.name);
        let (target, listed) = (self.env.target, BTreeSet::from_iter(self.spec.tables.iter().filter_map(find)));
        let mut neighbours = Vec::new();
        for other in self.env.rules.targets.values() {
            if other.name == target.name || other.kind.name() != target.kind.name() {
                continue;
            }
            let address = Self { spec: other.layout(), ..self }.address().await.ok();
            let mut tables = other.tables().to_vec();
            if let (Dialect::Mysql, Some(database)) = (self.dialect, address.as_ref().and_then(Address::database)) {
                for table in &mut tables {
                    table.schema.get_or_insert_with(|| database.into());
                }
            }
            tables.retain(|table| find(table).is_some_and(|table| !listed.contains(&table)));
            if tables.is_empty() {
                continue;
            }
            let is_certain = match self.compare(session, own, address.as_ref()).await? {
                Sameness::Same => true,
                Sameness::Perhaps => false,
                Sameness::Different => continue,
            };
            let neighbour = |table| Neighbour { target: other.name.clone(), table, is_certain };
            neighbours.extend(tables.into_iter().map(neighbour));
        }
        Ok(neighbours)
    }
}
