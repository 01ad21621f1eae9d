//! Verifying new commits soon after they are anchored, however long a round takes.
//!
//! The ledger's new links say which trails have moved, and from which row. So the work does not grow with the store.

use serde::{Deserialize, Serialize};

use super::{
    ledger, rounds,
    verify::{Report, Verifier},
    verify_ledger::{Depth, LINKS_IN_A_PAGE},
};
use crate::{
    engine::{
        Engine,
        store::control::{Doc, Document},
    },
    model::{
        error::Result,
        time::{Millis, SECOND},
    },
};

#[derive(Default, Serialize, Deserialize)]
struct Recent {
    /// The last link that has been verified.
    link: u64,
    /// These faults count until a round that began after the last of them has ended.
    found: Report,
    found_at: Millis,
}

impl Document for Recent {
    const KIND: &'static str = "recently-verified";
}

pub(super) async fn found_since(engine: &Engine, time: Millis) -> Result<Report> {
    let recent = engine.doc::<Recent>("all", "links").await?.map(|doc| doc.body);
    Ok(recent.filter(|recent| recent.found_at >= time).map(|recent| recent.found).unwrap_or_default())
}

/// Verifies what has been anchored since the last call. What came before the very first is left to the rounds.
pub async fn verify_new_commits(engine: &Engine) -> Result<Report> {
    engine.check_running()?;
    let (began_at, last) = (engine.now(), ledger::last_seq(engine).await?);
    let mut report = Report::default();
    loop {
        let Some(mut doc) = engine.doc::<Recent>("all", "links").await? else {
            engine.save(&Doc::new("all", "links", Recent { link: last, ..Recent::default() })).await?;
            continue;
        };
        let recent = &mut doc.body;
        if recent.link == last {
            break;
        }
        // A restore can leave the ledger shorter than it was.
        let links = recent.link.min(last) + 1..last.min(recent.link + LINKS_IN_A_PAGE) + 1;
        recent.link = links.end - 1;
        let mut verifier = Verifier::new(engine);
        verifier.links(links, Depth::NewRows).await?;
        report.add(&verifier.report);
        if verifier.report.fault_count > 0 {
            recent.found = found_since(engine, rounds::last_began_at(engine).await?).await?;
            recent.found.add(&verifier.report);
            recent.found.shorten_to_store();
            recent.found_at = engine.now();
        }
        engine.save(&doc).await?;
        engine.store.give_way().await;
    }
    rounds::measure_faults(engine).await?;
    engine.metrics().verified_until.set(began_at / SECOND);
    Ok(report)
}
