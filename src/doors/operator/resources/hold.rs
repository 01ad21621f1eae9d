//! `LegalHold`.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Column, NAMES_GIVEN, ONE_NAME, Observed, Rule, SubjectIdentifier, check_length, immutable, purposes, subject_name,
    time,
};
use crate::{
    engine::Engine,
    model::{
        error::{Error, Result},
        person::{identifier::Identifier, names::SubjectRef, subject::Profile},
        rules::Hold,
    },
    rules::holds,
};

const COVERS_SOMETHING: &str = "name a subject, purposes, or both";

pub(super) const COLUMNS: &[Column] = &[("Purposes", "string", ".spec.purposes"), ("Until", "string", ".spec.until")];

pub(super) fn rules() -> Vec<Rule> {
    vec![
        (format!("{NAMES_GIVEN} <= 1"), ONE_NAME.into()),
        (format!("{NAMES_GIVEN} > 0 || has(self.purposes) && size(self.purposes) > 0"), COVERS_SOMETHING.into()),
        immutable("subjectId"),
        immutable("subjectRef"),
        immutable("subjectIdentifier"),
    ]
}

/// What is held, and until when.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "efface.dev", version = "v1alpha1", kind = "LegalHold", namespaced, status = "LegalHoldStatus")]
#[kube(doc = "Keeps records from every purge. Only until or released ends it: deleting the resource does not.")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct LegalHoldSpec {
    /// The subject whose records are held. Without a subject, the purposes are held for everyone. Immutable.
    #[schemars(length(min = 1, max = 512))]
    pub subject_id: Option<String>,
    /// The subject's ref, which keeps the id out of Git and etcd. Immutable.
    #[schemars(pattern(SubjectRef::PATTERN), length(max = 32))]
    pub subject_ref: Option<String>,
    /// An identifier of the subject's. It holds whoever it first leads to, and all that targets have under it. Immutable.
    pub subject_identifier: Option<SubjectIdentifier>,
    /// The purposes that are held; all, if there are none. While the hold is in force the list can only widen.
    #[serde(default)]
    #[schemars(length(max = 100))]
    pub purposes: Vec<String>,
    /// Why. Staff see it; certificates give only the hold's name.
    #[serde(default)]
    #[schemars(length(max = 1000))]
    pub reason: String,
    /// When the hold ends by itself.
    #[schemars(extend("format" = "date-time"))]
    pub until: Option<String>,
    /// Ends the hold. Erasures that waited for it go on.
    #[serde(default)]
    pub released: bool,
}

/// Whether the hold is in force.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LegalHoldStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// The ref of the subject that is held.
    pub subject_ref: Option<String>,
}

impl LegalHoldSpec {
    /// Checks what can be checked offline. Gives the subject's name, and the hold without its subject.
    pub fn checked(&self, name: &str) -> Result<(Option<Identifier>, Hold)> {
        let subject =
            subject_name(self.subject_id.as_ref(), self.subject_ref.as_ref(), self.subject_identifier.as_ref())?;
        if subject.is_none() && self.purposes.is_empty() {
            return Err(Error::invalid(COVERS_SOMETHING));
        }
        check_length("reason", &self.reason, 1000)?;
        let reason = subject.as_ref().map(Profile::given).unwrap_or_default().redact(&self.reason);
        let (purposes, until) = (purposes(&self.purposes)?, time("until", self.until.as_ref())?);
        let hold = Hold { name: name.into(), purposes, reason, until, released: self.released, ..Hold::default() };
        Ok((subject, hold))
    }

    pub async fn hold(&self, engine: &Engine, scope: &str, name: &str) -> Result<Hold> {
        let (subject, hold) = self.checked(name)?;
        holds::on(engine, scope, hold, subject.as_ref()).await
    }
}
