//! The letters that are true of a request as it now stands.

use crate::{
    engine::Engine,
    model::{
        error::{Code, Result},
        evidence::Certificate,
        name_of,
        request::{Reason, erasure::Erasure},
        rules::Rules,
        time::Millis,
        words::letters::{self, Facts, Letter, LetterKind},
    },
    requests::Found,
};

/// After a hold has ended, the next certificate can be weeks away, and the last says that all of its data is kept.
fn is_still_so(certificate: &Certificate, erasure: &Erasure, rules: &Rules, now: Millis) -> bool {
    let mut grounds = certificate.retained.iter().flat_map(|kept| &kept.grounds);
    certificate.is_final
        || certificate.retained == erasure.retained() && !grounds.any(|ground| rules.has_ended(ground, now))
}

pub async fn all(engine: &Engine, scope: &str, request: &Found) -> Result<Vec<(LetterKind, Letter)>> {
    let (rules, entry, today) = (engine.current_rules(scope).await?, request.entry(), engine.now());
    let facts =
        Facts::new(&engine.settings.sender, &rules, entry.clone(), request.extension()).only_for(&request.purposes());
    let mut all = Vec::new();
    let has_asked = !matches!(request, Found::Erasure(erasure) if erasure.options.reason != Reason::UserRequest);
    if entry.is_open() && has_asked {
        all.push((LetterKind::Received, letters::received(&facts, today)));
        all.extend(
            request
                .extension()
                .filter(|_| !entry.is_overdue(today))
                .map(|why| (LetterKind::Extended, letters::extended(&facts, why, today))),
        );
    }
    match request {
        Found::Export(export) => {
            all.extend(entry.answered_at.map(|at| (LetterKind::Done, letters::of_access(&facts, export, at))));
        }
        Found::Erasure(erasure) => {
            if let Some(evidence) = &erasure.evidence {
                let certificate: Certificate = engine.keys.jwks().verify(&evidence.certificate)?;
                let letter = letters::of_certificate(&facts, &certificate, &evidence.certificate);
                all.extend(
                    is_still_so(&certificate, erasure, &rules, today).then(|| (LetterKind::of(&certificate), letter)),
                );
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
