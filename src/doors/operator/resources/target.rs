//! `DataTarget`.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Column, Observed, Rule, check_length, purposes};
use crate::{
    model::{
        error::{Error, Result},
        planner::spec::Database,
        rules::expiry::ExpiryTally,
        target::{Target, TargetKind},
        time::rfc3339,
    },
    targets,
    upkeep::expiry::{RunReport, Standing},
};

/// Each new value confirms the tables that expire, as they are then.
pub const CONFIRM_EXPIRY: &str = "efface.dev/confirm-expiry";
const MOST_TABLES: usize = 100;

pub(super) const COLUMNS: &[Column] = &[("Type", "string", ".status.type"), ("Order", "integer", ".spec.order")];

fn one_kind() -> String {
    format!("give exactly one of {}, postgres and mysql", KINDS.join(", "))
}

pub(super) fn rules() -> Vec<Rule> {
    let given = KINDS.iter().chain(&["postgres", "mysql"]).map(|kind| format!("has(self.{kind})"));
    vec![(format!("[{}].exists_one(given, given)", Vec::from_iter(given).join(", ")), one_kind())]
}

macro_rules! declare_spec {
    ($($(#[$comment:meta])* $field:ident: $spec:ty,)*) => {
        const KINDS: &[&str] = &[$(stringify!($field)),*];

        /// The store, and how to find a subject's data in it.
        #[derive(Debug, Clone, Serialize, Deserialize, JsonSchema, CustomResource)]
        #[kube(group = "efface.dev", version = "v1alpha1", kind = "DataTarget", namespaced, status = "DataTargetStatus")]
        #[kube(
            doc = "Another store that holds data about subjects. Every preview, export and erasure in this namespace includes it."
        )]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        pub struct DataTargetSpec {
            /// What the store is, in words that the person concerned would understand. Exports list it as a recipient.
            #[serde(default)]
            #[schemars(length(max = 1000))]
            pub description: String,
            /// Targets are called by this, lowest first, and then by name. The default is 0, but a cache with no order
            /// waits for all other targets.
            pub order: Option<i32>,
            /// The target waits while one of these purposes is on hold. The default is all.
            #[serde(default)]
            #[schemars(length(max = 100))]
            pub purposes: Vec<String>,
            $($(#[$comment])* pub $field: Option<$spec>,)*
            /// Tables in a PostgreSQL database, erased in one transaction.
            pub postgres: Option<Database>,
            /// Tables in a MySQL or MariaDB database, erased in one transaction.
            pub mysql: Option<Database>,
        }

        impl DataTargetSpec {
            fn kinds_given(&self) -> Vec<TargetKind> {
                let other = |name: &str, spec| TargetKind::Other { name: name.into(), spec };
                let kinds = [
                    $(self.$field.as_ref().map(|spec| other(stringify!($field), json!(spec))),)*
                    self.postgres.clone().map(TargetKind::Postgres),
                    self.mysql.clone().map(TargetKind::Mysql),
                ];
                kinds.into_iter().flatten().collect()
            }
        }
    };
}
targets::kinds::list!(declare_spec);

/// Whether the target can be reached and is as declared.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DataTargetStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// Which kind of store it is.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// What works, but should be looked at, such as a missing index. At most 200 are listed.
    pub warnings: Option<Vec<String>>,
    /// Tables that refer to a listed one or have a column like an identifier, and that no target lists or ignores.
    pub uncovered: Option<Vec<String>>,
    /// How the expiry of its rows stands, if some table has expire.
    pub expiry: Option<ExpiryStatus>,
    /// People who were erased, and whom the last recheck found here. The console lists them by request.
    pub people_back: Option<u64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ExpiryStatus {
    /// Rows that are past their time, and would go if a run were confirmed.
    pub rows_due: Option<u64>,
    /// What would be done to them, and the rows that are past their time and stay. At most 100 tables are listed.
    pub overdue: Option<Vec<ExpiryTableStatus>>,
    /// The run that is under way, or else the last that changed anything.
    pub last_run: Option<RunStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RunStatus {
    /// It takes the rows that were past their time at this moment.
    pub started_at: String,
    /// Absent while it goes on.
    pub ended_at: Option<String>,
    /// Rows that met their fate for their own age.
    pub rows_expired: u64,
    /// What it did in each table. At most 100 are listed.
    pub tables: Option<Vec<ExpiryTableStatus>>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ExpiryTableStatus {
    /// The table's name.
    pub name: String,
    /// Rows deleted, for their own age or with a row that they hang from.
    pub deleted: u64,
    /// Rows in which columns were overwritten, among them those that only lost a reference.
    pub masked: u64,
    /// Rows that stay for a hold or a restriction.
    pub held: Option<u64>,
    /// Rows that stay because a row that belongs with them is within a minimum retention, or has a later time.
    pub kept: Option<u64>,
    /// Rows that stay because another row refers to them, and can neither go with them nor be unlinked.
    pub blocked: Option<u64>,
    /// Rows that the server refused to change.
    pub failed: Option<u64>,
    /// Rows whose time is a placeholder such as 1970-01-01, or a number that is no time.
    pub undated: Option<u64>,
}

fn tables(tally: &ExpiryTally) -> Option<Vec<ExpiryTableStatus>> {
    let some = |rows: u64| (rows > 0).then_some(rows);
    let shown =
        tally.0.iter().filter(|(_, table)| **table != Default::default()).map(|(name, table)| ExpiryTableStatus {
            name: name.clone(),
            deleted: table.deleted,
            masked: table.masked,
            held: some(table.held),
            kept: some(table.kept),
            blocked: some(table.blocked),
            failed: some(table.failed),
            undated: some(table.undated),
        });
    Some(Vec::from_iter(shown.take(MOST_TABLES))).filter(|tables| !tables.is_empty())
}

impl From<&Standing> for ExpiryStatus {
    fn from(standing: &Standing) -> Self {
        let run = |run: &RunReport| RunStatus {
            started_at: rfc3339(run.started_at),
            ended_at: run.ended_at.map(rfc3339),
            rows_expired: run.tally.expired(),
            tables: tables(&run.tally),
        };
        // What was counted before a run is out of date while it goes on.
        let overdue =
            standing.overdue.as_ref().filter(|_| standing.run.as_ref().is_none_or(|run| run.ended_at.is_some()));
        Self {
            rows_due: overdue.map(ExpiryTally::expired),
            overdue: overdue.and_then(tables),
            last_run: standing.run.as_ref().map(run),
        }
    }
}

impl DataTargetSpec {
    pub fn target(self, name: &str) -> Result<Target> {
        let [kind] = <[TargetKind; 1]>::try_from(self.kinds_given()).map_err(|_| Error::invalid(one_kind()))?;
        targets::validate(&kind)?;
        check_length("description", &self.description, 1000)?;
        Ok(Target {
            name: name.into(),
            order: self.order.unwrap_or(0),
            goes_last: self.order.is_none() && targets::is_a_cache(&kind),
            description: self.description,
            purposes: purposes(&self.purposes)?,
            updates: self.webhook.is_some_and(|webhook| webhook.updates),
            expiry_consent: None,
            kind,
        })
    }
}
