//! The letters that are true of a request as it now stands.

use crate::{
    engine::Engine,
    model::{
        error::{Code, Result},
        evidence::Certificate,
        name_of,
        words::letters::{self, Facts, Letter, LetterKind},
    },
    requests::Found,
};

pub async fn all(engine: &Engine, scope: &str, request: &Found) -> Result<Vec<(LetterKind, Letter)>> {
    let (rules, entry, today) = (engine.rules(scope).await?, request.entry(), engine.now());
    let facts = Facts::new(&engine.settings.sender, &rules, entry.clone(), request.extension());
    let mut all = Vec::new();
    if entry.is_open() {
        all.push((LetterKind::Received, letters::received(&facts, today)));
        all.extend(request.extension().map(|why| (LetterKind::Extended, letters::extended(&facts, why, today))));
    }
    match request {
        Found::Export(export) => {
            all.extend(entry.answered_at.map(|at| (LetterKind::Done, letters::of_access(&facts, export, at))));
        }
        Found::Erasure(erasure) => {
            if let Some(evidence) = &erasure.evidence {
                let certificate: Certificate = engine.keys.jwks().verify(&evidence.certificate)?;
                let letter = letters::of_certificate(&facts, &certificate, &evidence.certificate);
                all.push((LetterKind::of(&certificate), letter));
            }
        }
    }
    Ok(all)
}

pub async fn one(engine: &Engine, scope: &str, request: &Found, kind: LetterKind) -> Result<Letter> {
    let mut all = all(engine, scope, request).await?;
    if let Some(position) = all.iter().position(|(known, _)| *known == kind) {
        return Ok(all.swap_remove(position).1);
    }
    let others = Vec::from_iter(all.iter().map(|(kind, _)| name_of(kind)));
    let others = if others.is_empty() { "none".into() } else { others.join(", ") };
    Err(Code::NotFound.because(format!("that letter would not be true of this request now; those that are: {others}")))
}
