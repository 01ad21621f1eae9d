//! Other stores that hold data about subjects, and how an erasure fared in each.
//!
//! The comments on the fields of the four kinds are what `kubectl explain` shows.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::time::Millis;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub name: String,
    pub order: i32,
    pub description: String,
    /// Empty means all.
    pub purposes: BTreeSet<String>,
    pub kind: TargetKind,
    /// It is told when a subject's identifiers change. This is stored here and not in `Webhook`, where release 1
    /// would refuse the field, and with it all of the scope's rules.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub updates: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TargetKind {
    Webhook(Webhook),
    Dynamodb(Dynamodb),
    S3(S3),
    Postgres(Postgres),
}

impl TargetKind {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Webhook(_) => "webhook",
            Self::Dynamodb(_) => "dynamodb",
            Self::S3(_) => "s3",
            Self::Postgres(_) => "postgres",
        }
    }
}

/// A Secret in the target's own namespace.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretRef {
    /// The Secret's name.
    pub name: String,
}

/// Any service that speaks Efface's webhook protocol.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Webhook {
    /// Where to POST. The installation must allow its host.
    pub url: String,
    /// The Secret whose key `secret` signs each call, as Standard Webhooks specifies.
    pub secret_ref: SecretRef,
    /// Also send it subject.updated when a subject's identifiers change.
    #[serde(default, skip_serializing)]
    pub updates: bool,
}

/// An existing DynamoDB table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Dynamodb {
    /// The table's name.
    pub table: String,
    /// An index to find the subject's items by. Without it, the table's own key is used.
    pub index: Option<String>,
    /// The value of the partition key, such as `USER#{subject_id}`.
    pub key: String,
    /// The AWS region.
    pub region: String,
    /// Replaces AWS's own endpoint. The installation must allow its host.
    pub endpoint: Option<String>,
    /// A Secret with the keys `accessKeyId` and `secretAccessKey`, and perhaps `sessionToken`.
    pub secret_ref: Option<SecretRef>,
    /// A role to assume instead. The installation must allow it for this namespace.
    pub role_arn: Option<String>,
}

/// The objects under a prefix in an S3 bucket.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct S3 {
    /// The bucket's name.
    pub bucket: String,
    /// The subject's prefix, such as `users/{subject_id}/`. A `/` must follow the placeholder.
    pub prefix: String,
    /// The AWS region.
    pub region: String,
    /// Replaces AWS's own endpoint. The installation must allow its host.
    pub endpoint: Option<String>,
    /// A Secret with the keys `accessKeyId` and `secretAccessKey`, and perhaps `sessionToken`.
    pub secret_ref: Option<SecretRef>,
    /// A role to assume instead. The installation must allow it for this namespace.
    pub role_arn: Option<String>,
}

/// Tables in a PostgreSQL database, erased in one transaction.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Postgres {
    /// The Secret whose key `url` holds a postgres:// URL. The installation must allow its host.
    pub secret_ref: SecretRef,
    /// The tables that hold the subject's rows, in any order.
    #[schemars(length(min = 1, max = 100))]
    pub tables: Vec<PostgresTable>,
}

/// One table, and what becomes of the subject's rows in it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PostgresTable {
    /// The table's name, exactly as it is in the catalogue.
    pub name: String,
    /// Its schema. The default is `public`.
    pub schema: Option<String>,
    /// The column that holds the subject id.
    pub subject_column: String,
    /// Keep the rows and overwrite these columns, each with `Erased` (the text *ERASED*), `Nullify` or `Hash`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub columns: BTreeMap<String, ColumnFate>,
}

/// What a column is set to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ColumnFate {
    Erased,
    // `Null` would be read by YAML as no value.
    Nullify,
    Hash,
}

/// How an erasure has fared in a target.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema, utoipa::ToSchema)]
pub enum TargetState {
    Pending,
    Refused,
    Waived,
    Skipped,
    Erased,
    Attested,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct TargetOutcome {
    pub name: String,
    pub state: TargetState,
    /// What a preview, or the first look of an erasure, counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub found: Option<u64>,
    pub erased: u64,
    /// What stops it, the ground of its refusal, or the note of an attestation.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// When a refusal ends, if it does.
    #[schema(value_type = Option<i64>)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<Millis>,
    /// The refusal is Efface's own: a legal hold covers the target.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub held: bool,
    /// Efface has a doubt, and erases nothing here until a person names it in `confirm_targets`.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub needs_confirmation: bool,
}

impl TargetOutcome {
    pub fn pending(name: &str) -> Self {
        Self {
            name: name.into(),
            state: TargetState::Pending,
            found: None,
            erased: 0,
            message: String::new(),
            until: None,
            held: false,
            needs_confirmation: false,
        }
    }

    /// In a new state, with its counts as they were.
    pub fn now(&self, state: TargetState, message: &str) -> Self {
        Self { state, message: message.into(), found: self.found, erased: self.erased, ..Self::pending(&self.name) }
    }

    /// It is to be asked again, now or later.
    pub fn is_unsettled(&self) -> bool {
        self.state == TargetState::Pending || self.state == TargetState::Refused && (self.held || self.until.is_some())
    }

    /// The request has gone on without an answer from it.
    pub fn is_left_out(&self) -> bool {
        matches!(self.state, TargetState::Waived | TargetState::Skipped)
    }

    /// In a preview: it has given a count, or there is a reason why not.
    pub fn is_previewed(&self) -> bool {
        self.found.is_some() || !self.message.is_empty()
    }
}
