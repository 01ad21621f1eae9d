//! `DataTarget`.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Column, Observed, Rule, check_length, purposes};
use crate::{
    model::{
        error::{Error, Result},
        relational::spec::Database,
        target::{Dynamodb, S3, Target, TargetKind, Webhook},
    },
    targets,
};

const ONE_KIND: &str = "give exactly one of webhook, dynamodb, s3, postgres and mysql";

pub(super) const COLUMNS: &[Column] = &[("Type", "string", ".status.type"), ("Order", "integer", ".spec.order")];

pub(super) fn rules() -> Vec<Rule> {
    vec![(
        "[has(self.webhook), has(self.dynamodb), has(self.s3), has(self.postgres), has(self.mysql)].exists_one(given, given)".into(),
        ONE_KIND.into(),
    )]
}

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
    /// Targets are called by this, lowest first, and then by name. The default is 0.
    #[serde(default)]
    pub order: i32,
    /// The target waits while one of these purposes is on hold. The default is all.
    #[serde(default)]
    #[schemars(length(max = 100))]
    pub purposes: Vec<String>,
    /// Any service that speaks Efface's webhook protocol.
    pub webhook: Option<Webhook>,
    /// An existing DynamoDB table.
    pub dynamodb: Option<Dynamodb>,
    /// The objects under a prefix in an S3 bucket.
    pub s3: Option<S3>,
    /// Tables in a PostgreSQL database, erased in one transaction.
    pub postgres: Option<Database>,
    /// Tables in a MySQL or MariaDB database, erased in one transaction.
    pub mysql: Option<Database>,
}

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
}

impl DataTargetSpec {
    pub fn target(mut self, name: &str) -> Result<Target> {
        let updates = self.webhook.as_mut().is_some_and(|webhook| std::mem::take(&mut webhook.updates));
        let kinds = [
            self.webhook.map(TargetKind::Webhook),
            self.dynamodb.map(TargetKind::Dynamodb),
            self.s3.map(TargetKind::S3),
            self.postgres.map(TargetKind::Postgres),
            self.mysql.map(TargetKind::Mysql),
        ];
        let [kind] = <[TargetKind; 1]>::try_from(Vec::from_iter(kinds.into_iter().flatten()))
            .map_err(|_| Error::invalid(ONE_KIND))?;
        targets::validate(&kind)?;
        check_length("description", &self.description, 1000)?;
        Ok(Target {
            name: name.into(),
            order: self.order,
            description: self.description,
            purposes: purposes(&self.purposes)?,
            updates,
            kind,
        })
    }
}
