//! A new request for a finding. That has no name in it, so the target is read again for the names in the person's rows.

use super::{
    Erased, findings,
    look::{Back, look},
};
use crate::{
    engine::Engine,
    model::{
        caller::Caller,
        error::{Code, Result},
        person::identifier::Identifier,
        request::erasure::Warning,
    },
    people::site::Site,
    requests::{self, DeleteRequest, erasure},
};

/// Gives the id of a preview, which a person then confirms. None if the rows have gone meanwhile.
pub async fn follow_up(engine: &Engine, caller: &Caller, target: &str, request: &str) -> Result<Option<String>> {
    let (scope, no_finding) = (&caller.scope, || Code::NotFound.because("there is no such finding any more"));
    let finding = findings::find(engine, scope, target, request).await?.ok_or_else(no_finding)?;
    let earlier = erasure::find(engine, scope, request).await?.ok_or_else(no_finding)?;
    let (rules, mut erased) = (engine.current_rules(scope).await?, Erased::default());
    for theirs in erasure::of_subject(engine, scope, &earlier.subject_ref).await? {
        erased.add(engine, &theirs);
    }
    let target = rules.targets.get(target).ok_or_else(no_finding)?;
    let found = look(Site { engine, scope, target, rules: &rules }, &erased).await?.people.pop_first();
    let Back { names, may_be_another, .. } = found.map(|(_, back)| back).unwrap_or_default();
    let id = (!names.subject_id.is_empty()).then(|| Identifier::new(Identifier::SUBJECT_ID, &names.subject_id));
    let Some(name) = id.or(names.identifiers.first().cloned()) else {
        return findings::ask_for(engine, scope, &[&target.name]).await.map(|()| None);
    };
    let ask = DeleteRequest {
        reason: Some(earlier.options.reason),
        reference: earlier.reference,
        ..DeleteRequest::preview_of(name)
    };
    let warning = may_be_another.then_some(Warning::MayBeAnother);
    let preview = requests::erase_by_more_names(engine, caller, ask, names, warning).await?;
    findings::note_follow_up(engine, scope, &finding.body, &preview.id).await.map(|()| Some(preview.id))
}
