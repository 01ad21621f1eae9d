//! Gathering for the guard: to whom a request's names lead now, and what there is to doubt.

use super::{names, receipts};
use crate::{
    audit::rollback,
    engine::{Engine, Tx},
    model::{
        error::Result,
        person::{
            identity::LifeId,
            subject::{Profile, Subject},
        },
        request::erasure::Erasure,
        target::guard::{Doubt, Reach},
    },
    people::{self, updates},
};

/// `subject` is the row of the request's own subject, read just now.
pub(super) async fn of(
    engine: &Engine,
    subject: Option<&Subject>,
    erasure: &Erasure,
    names: &Profile,
) -> Result<Reach> {
    let scope = &erasure.caller.scope;
    let mut reach = Reach { subjects: [erasure.subject_ref.clone()].into(), ..Reach::default() };
    // A life is in its subject's row until its erasure is final, and the id and the ref are its names too.
    let own_lives = subject.iter().flat_map(|subject| &subject.generations);
    let mut lives: Vec<LifeId> =
        own_lives.map(|own| LifeId { subject_ref: erasure.subject_ref.clone(), generation: own.id.clone() }).collect();

    let hashes = people::hashes(engine, scope, &names.identifiers)?;
    reach.subjects.extend(hashes.iter().map(|hash| engine.keys.nobodys_ref(scope, hash)));
    let mut former_owners = Vec::new();
    for (identifier, history) in
        names.identifiers.iter().zip(people::histories(engine, scope, &names.identifiers).await?)
    {
        reach.subjects.extend(history.subjects());
        lives.extend(history.present_owners().into_iter().filter(|owner| !owner.is_gone()).map(|owner| owner.life));
        if history.given_up_by_another(&erasure.subject_ref).is_some() {
            reach.handed_over.push(identifier.clone());
        }
        former_owners.extend(history.former.into_iter().filter(|owner| !erasure.covers(&owner.life)));
    }
    for lag in updates::lags(engine, scope, names, &former_owners).await? {
        // What holds the update up may be this very request, so a person is asked instead.
        if lag.is_held_up {
            lives.push(lag.life);
        } else {
            reach.targets_behind.insert(lag.target);
        }
    }
    let came_and_went = former_owners.iter().filter(|owner| owner.gave_up_at > erasure.created_at);
    for life in erasure.other_lives.iter().chain(came_and_went.map(|owner| &owner.life)) {
        reach.subjects.insert(life.subject_ref.clone());
        if people::stage_of(engine, life).await?.is_some() {
            lives.push(life.clone());
        }
    }
    reach.doubts.extend(lives.into_iter().filter(|life| !erasure.covers(life)).map(Doubt::AnotherLife));

    // A request that was open in the backup knows no more of what has happened since than one that was replayed.
    let accepted_at = receipts::accepted_at(erasure);
    let restores = rollback::acknowledgements(engine).await?.into_iter().map(|restore| restore.acknowledged_at);
    let since_accepted =
        restores.filter(|restored_at| accepted_at.is_some_and(|accepted_at| *restored_at > accepted_at));
    reach.doubts.extend(since_accepted.chain(erasure.replayed_at).max().map(Doubt::Restored));
    reach.doubts.extend(erasure.looks_again.then_some(Doubt::FoundNobodyAtFirst));
    let mut withdrawals =
        subject.iter().flat_map(|subject| &subject.generations).filter_map(|life| life.withdrawal(&erasure.id));
    reach.doubts.extend(withdrawals.any(|open| !open.written_again.is_empty()).then_some(Doubt::WrittenAgain));
    Ok(reach)
}

/// As a commit sees it.
pub(super) async fn now(tx: &Tx, erasure: &Erasure) -> Result<Reach> {
    let names = names::for_targets(&tx.engine, tx.subject.as_ref(), erasure).await?.names;
    of(&tx.engine, tx.subject.as_ref(), erasure, &names).await
}

/// For a request that found nobody: whether someone has its name now.
pub(super) async fn is_taken_since(tx: &Tx, erasure: &Erasure) -> Result<bool> {
    Ok(now(tx, erasure).await?.other_lives().next().is_some())
}
