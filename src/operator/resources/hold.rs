//! `LegalHold`.

use std::collections::BTreeSet;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Column, NAMES_GIVEN, ONE_NAME, Observed, Rule, SubjectIdentifier, check_length, immutable, purposes, subject_name,
    time,
};
use crate::{
    engine::Engine,
    identity::{self, elsewhere, remembered},
    model::{
        error::{Error, Result},
        identifier::Identifier,
        identity::Meant,
        names::SubjectRef,
        rules::Hold,
        subject::Profile,
    },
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
        let reason = match &subject {
            Some(id) if id.kind == Identifier::SUBJECT_ID && id.value.len() > 2 => {
                self.reason.replace(&id.value, "the subject")
            }
            Some(identifier) if identifier.is_proper() => Profile::given(identifier).redact(&self.reason),
            Some(_) | None => self.reason.clone(),
        };
        let (purposes, until) = (purposes(&self.purposes)?, time("until", self.until.as_ref())?);
        let hold = Hold { name: name.into(), purposes, reason, until, released: self.released, ..Hold::default() };
        Ok((subject, hold))
    }

    pub async fn hold(&self, engine: &Engine, scope: &str, name: &str) -> Result<Hold> {
        let (subject, mut hold) = self.checked(name)?;
        match subject {
            Some(identifier) if identifier.is_proper() => {
                hold.identifier_ref = Some(identity::ref_of_identifier(engine, scope, &identifier)?);
                hold.subject_ref = owner(engine, scope, &hold, &identifier).await?.or(hold.identifier_ref.clone());
            }
            Some(subject) => {
                hold.subject_ref = Some(identity::resolve(engine, scope, &subject).await?.subject_ref);
                hold.folded_ref = self.subject_id.as_ref().and_then(|id| identity::folded_ref(engine, scope, id));
            }
            None => {}
        }
        Ok(hold)
    }

    /// For `Hold::shown_refs`. It is None if an identifying table does not answer, and empty if none has the subject.
    pub async fn shown_refs(&self, engine: &Engine, scope: &str, hold: &Hold) -> Result<Option<BTreeSet<SubjectRef>>> {
        let (Some(name), Some(subject_ref)) = (self.checked(&hold.name)?.0, &hold.subject_ref) else {
            return Ok(Some(BTreeSet::new()));
        };
        let names = match name.kind.as_str() {
            Identifier::SUBJECT_REF => remembered::recall(engine, scope, subject_ref).await?,
            _ => Profile::given(&name),
        };
        let Some(known) = elsewhere::try_known_now(engine, scope, subject_ref, &names, &[]).await? else {
            return Ok(None);
        };
        let own = known.identified.unshared(&known.names).identifiers;
        let shown = own.iter().filter(|_| known.identified.is_known);
        shown.map(|identifier| identity::ref_of_identifier(engine, scope, identifier)).collect::<Result<_>>().map(Some)
    }
}

/// The hold stays with the first subject that its identifier leads to, also if they change it. While a table cannot
/// be asked, the identifier itself is held, and the table is asked again later.
async fn owner(engine: &Engine, scope: &str, hold: &Hold, identifier: &Identifier) -> Result<Option<SubjectRef>> {
    let rules = engine.current_rules(scope).await?;
    let stored = rules.holds.get(&hold.name).filter(|stored| stored.identifier_ref == hold.identifier_ref);
    if let Some(stored) = stored.filter(|stored| !stored.awaits_its_subject() || !hold.in_force(engine.now())) {
        return Ok(stored.subject_ref.clone());
    }
    match elsewhere::resolve(engine, scope, identifier, &[]).await {
        Err(error) if error.message.starts_with(elsewhere::CANNOT_ASK) => Ok(None),
        Err(error) => Err(error),
        Ok(named) if matches!(named.whom.meant, Meant::Several | Meant::SeveralErased) => {
            Err(Error::invalid("spec.subjectIdentifier leads to more than one person: hold each by subjectId"))
        }
        Ok(named) => Ok(Some(named.whom.subject_ref)),
    }
}
