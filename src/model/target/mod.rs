//! Other stores that hold data about subjects, and how an erasure fared in each.

pub mod former_names;
pub mod guard;
pub mod journal;
pub mod report;
pub mod searches;
pub mod target_state;
pub mod template;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    planner::spec::{Database, TableSpec},
    rules::brake::Consent,
    time::Millis,
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub name: String,
    pub order: i32,
    /// It is a cache with no order of its own, and waits for the other targets, which could fill it again.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub goes_last: bool,
    pub description: String,
    /// Empty means all.
    pub purposes: BTreeSet<String>,
    pub kind: TargetKind,
    /// It is told when a subject's identifiers change.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub updates: bool,
    /// It covers some `expiry_terms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expiry_consent: Option<Consent<BTreeSet<String>>>,
}

impl Target {
    /// Targets are called in the order of this.
    pub fn rank(&self) -> (bool, i32, &str) {
        (self.goes_last, self.order, &self.name)
    }

    /// The tables that it declares, and how they are linked. A target that is asked as a whole declares none.
    pub fn layout(&self) -> &Database {
        static NO_TABLES: LazyLock<Database> = LazyLock::new(Database::default);
        match &self.kind {
            TargetKind::Postgres(spec) | TargetKind::Mysql(spec) => spec,
            TargetKind::Other { .. } => &NO_TABLES,
        }
    }

    pub fn tables(&self) -> &[TableSpec] {
        &self.layout().tables
    }

    /// It tells the person's rows apart, so that each can have a fate of its own. Any other is erased or kept as a whole.
    pub fn has_tables(&self) -> bool {
        !self.tables().is_empty()
    }

    /// It has a table that says who is who.
    pub fn identifies(&self) -> bool {
        self.layout().identifies()
    }
}

/// It is stored as a map with one entry: the kind's name, and its spec.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<String, Value>", into = "BTreeMap<String, Value>")]
pub enum TargetKind {
    Postgres(Database),
    Mysql(Database),
    /// One of `targets::kinds`, whose module alone reads the spec.
    Other {
        name: String,
        spec: Value,
    },
}

impl TryFrom<BTreeMap<String, Value>> for TargetKind {
    type Error = serde_json::Error;

    fn try_from(mut stored: BTreeMap<String, Value>) -> Result<Self, Self::Error> {
        let only = stored.pop_first().filter(|_| stored.is_empty());
        let (name, spec) = only.ok_or_else(|| serde::de::Error::custom("a target is of exactly one kind"))?;
        Ok(match name.as_str() {
            "postgres" => Self::Postgres(serde_json::from_value(spec)?),
            "mysql" => Self::Mysql(serde_json::from_value(spec)?),
            _ => Self::Other { name, spec },
        })
    }
}

impl From<TargetKind> for BTreeMap<String, Value> {
    fn from(kind: TargetKind) -> Self {
        let name = kind.name().to_owned();
        match kind {
            TargetKind::Postgres(spec) | TargetKind::Mysql(spec) => [(name, json!(spec))].into(),
            TargetKind::Other { spec, .. } => [(name, spec)].into(),
        }
    }
}

impl TargetKind {
    pub fn name(&self) -> &str {
        match self {
            Self::Postgres(_) => "postgres",
            Self::Mysql(_) => "mysql",
            Self::Other { name, .. } => name,
        }
    }

    /// Its spec, if it is of the kind with this name.
    pub fn spec_of<T: DeserializeOwned>(&self, wanted: &str) -> Option<T> {
        match self {
            Self::Other { name, spec } if name == wanted => T::deserialize(spec).ok(),
            Self::Other { .. } | Self::Postgres(_) | Self::Mysql(_) => None,
        }
    }
}

/// A Secret in the target's own namespace.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretRef {
    /// The Secret's name.
    pub name: String,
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

/// Why a target, or a part of it, was left out.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Skip {
    /// Efface holds no name of the person.
    NoName,
    /// The store says that it cannot search by the names that it was given.
    CannotSearch,
    /// It is searched by names of these types, and none is known.
    LacksNames { types: BTreeSet<String> },
    /// See the target's `unasked`.
    Unasked,
    /// See the target's `left_alone`.
    LeftAlone,
    /// It cannot tell the request's purposes from others.
    MixedPurposes,
    /// It has been edited, and has none of the request's purposes.
    OtherPurposes,
    /// The InactivityPolicy does not include targets.
    NotForInactivity,
}

/// A target as the API and the certificate show it.
// It is made from a `TargetErasure`, and no erasure goes by it.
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
    /// The refusal has no known end, but the store may lift it, so it is asked again.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub may_be_lifted: bool,
    /// It is a manual step that is due: a person has to do it now, and name it in `attest_targets`.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub is_open_step: bool,
    /// Its last attempt has failed, and will be made again.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub has_failed: bool,
    /// Why it is `Skipped`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub skipped: Option<Skip>,
    /// What the state does not cover, such as the replicas of a bucket.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// For a database: what was done in each table. In a preview, what would be.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tables: Vec<TableCounts>,
    /// Tables that may hold personal data, and that no target lists or ignores.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub uncovered: Vec<String>,
    /// Listed tables, or patterns of keys, that none of the person's names could be looked for in.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unasked: Vec<String>,
    /// In an erasure of some purposes: the tables that may hold them, and cannot tell them from others.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub left_alone: Vec<String>,
}

/// What became of the rows of one table.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct TableCounts {
    pub name: String,
    pub deleted: u64,
    /// Rows in which columns were overwritten, among them other people's that referred to the person's.
    pub masked: u64,
    /// Rows that stay for a hold or a minimum retention.
    pub retained: u64,
    /// Other people's rows that could not outlive the person's, and that staff let go.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub others_deleted: u64,
}

impl TableCounts {
    pub fn is_empty(&self) -> bool {
        self.deleted + self.masked + self.retained + self.others_deleted == 0
    }

    /// Adds what an earlier attempt changed.
    pub fn add_changes(&mut self, earlier: &Self) {
        self.deleted += earlier.deleted;
        self.masked += earlier.masked;
        self.others_deleted += earlier.others_deleted;
    }
}

impl TargetOutcome {
    /// Nothing has stopped it so far, so there is nothing to decide about it.
    pub fn is_due(&self) -> bool {
        self.state == TargetState::Pending && self.message.is_empty()
    }

    /// It is to be asked again, now or later.
    pub fn is_unsettled(&self) -> bool {
        let may_end = self.held || self.may_be_lifted || self.until.is_some();
        self.state == TargetState::Pending || self.state == TargetState::Refused && may_end
    }

    /// The request has gone on without an answer from it, or from some of its tables.
    pub fn is_left_out(&self) -> bool {
        let has_parts_left_out = !self.unasked.is_empty() || !self.left_alone.is_empty();
        matches!(self.state, TargetState::Waived | TargetState::Skipped)
            || self.state == TargetState::Refused && has_parts_left_out
    }
}
