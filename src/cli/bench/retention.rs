//! A pass over the idle among many subjects, and a store that has erased many people.
//!
//! Both are filled with copies of one real subject or request, since making so many through the API would take hours.

use std::path::Path;

use anyhow::{Context, ensure};

use super::{
    Bench,
    lab::{Lab, stock},
    load::PURPOSE,
    process::engine_on,
    table,
};
use crate::{
    engine::{
        keys::ulid,
        store::{control::Doc, subjects, watches::Watch},
    },
    model::{
        period::Period,
        person::{identifier::Identifier, identity::LifeId, subject::Subject},
        request::erasure::Erasure,
        rules::inactivity::IdleTerms,
    },
    people::{self, markers},
    rules,
    upkeep::inactivity,
};

const SCOPE: &str = "default";
const IN_A_WRITE: usize = 25;

pub async fn idle_pass(bench: &Bench) -> anyhow::Result<()> {
    table("A pass with no idle subject", "Subjects | Store calls");
    let lab = Lab::new(1).await?;
    let (engine, terms) =
        (lab.engine(), IdleTerms { erase_after: Period::years(3), grace: None, includes_targets: false });
    rules::declare_inactivity(engine, &engine.system(SCOPE), "bench", terms, Some("3y")).await?;
    inactivity::pass(engine, SCOPE).await?;
    stock(engine, "original", PURPOSE, 0).await?;
    let original = engine.store.subject(&engine.keys.subject_ref(SCOPE, "original")).await?.context("it is gone")?;
    let copy = |number: &usize| {
        let subject_ref = engine.keys.subject_ref(SCOPE, &number.to_string());
        let subject = Subject { subject_ref: subject_ref.clone(), ..original.clone() };
        let watch = Watch { subject_ref, active_at: subject.created_at };
        [subjects::write(&subject.subject_ref, 0, Some(&subject)), watch.write(&engine.keys, SCOPE)]
    };
    let mut stocked = 1;
    for wanted in [bench.sized(10_000), bench.sized(1_000_000)] {
        for numbers in Vec::from_iter(stocked..wanted).chunks(IN_A_WRITE) {
            ensure!(engine.write(&Vec::from_iter(numbers.iter().flat_map(copy))).await?, "a copy was refused");
        }
        stocked = wanted;
        // The first loads the rules, whose cache has lapsed meanwhile.
        inactivity::pass(engine, SCOPE).await?;
        let before = lab.meter.calls();
        inactivity::pass(engine, SCOPE).await?;
        println!("| {stocked} | {} |", lab.meter.calls() - before);
    }
    Ok(())
}

/// Person `n` has the id `-n` and the address `gone-n@example.com`, a finished request and a marker.
pub async fn stock_erased(data: &Path, people: usize) -> anyhow::Result<()> {
    let engine = &engine_on(data).await?;
    let requests = engine.store.docs_after::<Erasure>(&engine.keys, SCOPE, None, 1).await?;
    let original = requests.items.into_iter().next().context("nobody has been erased there")?.body;
    for numbers in Vec::from_iter(1..people).chunks(IN_A_WRITE) {
        let mut writes = Vec::new();
        for number in numbers {
            let names = [Identifier::new("email", &format!("gone-{number}@example.com"))];
            let mut copy = original.clone();
            copy.id = ulid(engine.now()).to_string();
            copy.subject_ref = engine.keys.subject_ref(SCOPE, &format!("-{number}"));
            copy.name_hashes = people::hashes(engine, SCOPE, &names)?.into_iter().collect();
            let life = LifeId { subject_ref: copy.subject_ref.clone(), generation: copy.id.clone() };
            writes.extend(markers::missing_of(engine, SCOPE, life, 1, &names, copy.starts_at).await?);
            writes.push(Doc::new(SCOPE, &copy.id.clone(), copy).put(&engine.keys));
        }
        ensure!(engine.write(&writes).await?, "a copy was refused");
    }
    Ok(())
}
