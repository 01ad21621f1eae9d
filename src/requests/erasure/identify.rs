//! Asking the identifying tables who the person is, before each target is erased. Their rows are gone afterwards, so what
//! they say is kept with the request's names.

use super::{
    document::{load, op, others_of_subject, save},
    lives, names,
};
use crate::{
    engine::{Engine, Tx},
    model::{
        error::{Error, Result},
        person::{identity::LifeId, subject::Subject},
        planner::identified::{Identified, Known, Standing},
        request::erasure::Erasure,
        rules::Rules,
        target::{
            Target,
            guard::{Doubt, RowDoubt},
            target_state::TargetErasure,
        },
    },
    people::{elsewhere, markers, site::Site},
};

/// What the tables say as a preview is confirmed. They are not asked if someone has come since, whom it does not cover.
pub(super) async fn at_confirmation(engine: &Engine, preview: &Erasure) -> Result<Known> {
    let subject = engine.store.settled_subject(&preview.subject_ref).await?;
    if subject.as_ref().and_then(Subject::active).is_some_and(|active| !preview.generations.contains(&active.id)) {
        return Ok(Known::default());
    }
    let names = names::gather(engine, subject.as_ref(), preview).await?.names;
    let left_out = preview.targets.iter().map(|target| &target.name).filter(|name| preview.decisions.leave_out(name));
    let left_out: Vec<&String> = left_out.collect();
    elsewhere::known_now(engine, &preview.caller.scope, &preview.subject_ref, &names, &left_out).await
}

/// Whether a target's table may have something new to say. A doubt stays as the person who decides was shown it.
fn is_to_be_asked(outcome: &TargetErasure, identified: &Identified, rules: &Rules) -> bool {
    let has_own_ids = rules.targets.get(&outcome.name).is_some_and(|target| target.layout().has_own_ids());
    if has_own_ids != identified.own_ids.contains(&outcome.name) {
        return true;
    }
    match identified.standings.get(&outcome.name) {
        None => true,
        Some(Standing::InDoubt(_)) => false,
        Some(Standing::Absent) => outcome.is_unsettled(),
        Some(Standing::AsNamed | Standing::OwnId(_)) => outcome.is_unsettled() || identified.is_known,
    }
}

pub(super) enum Identification {
    Known(Box<Known>),
    /// An identifying table could not be asked.
    Unanswered(Error),
}

/// What `next` is to be asked by.
pub(super) async fn known(engine: &Engine, erasure: &Erasure, next: &TargetErasure) -> Result<Identification> {
    let scope = &erasure.caller.scope;
    let subject = engine.store.settled_subject(&erasure.subject_ref).await?;
    let stored = names::for_targets(engine, subject.as_ref(), erasure).await?;
    let rules = engine.current_rules(scope).await?;
    let asked = erasure.targets.iter().filter(|outcome| {
        !erasure.decisions.leave_out(&outcome.name) && is_to_be_asked(outcome, &stored.identified, &rules)
    });
    // A database that holds none of the request's purposes can still say who the person is.
    let only_identifies = |target: &&Target| {
        let is_listed = erasure.targets.iter().any(|outcome| outcome.name == target.name);
        let has_answered = stored.identified.standings.contains_key(&target.name);
        !erasure.is_whole() && !is_listed && !has_answered && !erasure.decisions.leave_out(&target.name)
    };
    let targets = asked.filter_map(|outcome| rules.targets.get(&outcome.name));
    let targets = targets.chain(rules.targets.values().filter(only_identifies)).filter(|target| target.identifies());
    let sites: Vec<Site> = targets.map(|target| Site { engine, scope, target, rules: &rules }).collect();
    if sites.is_empty() || next.has_only_kept_rows_left() {
        return Ok(Identification::Known(stored.into()));
    }
    let mut known = stored.clone();
    add_from_open_requests(engine, erasure, &mut known).await?;
    if known.names.is_empty() {
        return Ok(Identification::Known(known.into()));
    }
    // Once rows have been erased, one that has the id may be a later person's, whatever was confirmed before.
    let is_vouched_for = |outcome: &&TargetErasure| {
        let confirmed = erasure.decisions.confirmed.get(&outcome.name);
        outcome.counts().erased == 0
            && confirmed.is_some_and(|doubts| doubts.contains(&Doubt::Rows(RowDoubt::Unrecognised)))
    };
    let vouched = Vec::from_iter(erasure.targets.iter().filter(is_vouched_for).map(|outcome| outcome.name.clone()));
    if let Err(error) = elsewhere::learn(&sites, &erasure.subject_ref, &mut known, &vouched).await {
        return Ok(Identification::Unanswered(error));
    }
    let may_lack_markers = erasure.targets.iter().all(|outcome| outcome.counts().found.is_none());
    if (known != stored || may_lack_markers) && !erasure.options.preview {
        engine
            .commit(op(erasure), (erasure.id.clone(), known.clone()), |tx, (id, known)| Box::pin(keep(tx, id, known)))
            .await?;
    }
    Ok(Identification::Known(known.into()))
}

/// An earlier request may have erased the row that showed these names, and still wait for rows that only they find.
async fn add_from_open_requests(engine: &Engine, erasure: &Erasure, known: &mut Known) -> Result<()> {
    for other in others_of_subject(engine, &erasure.caller.scope, &erasure.subject_ref, &erasure.id).await? {
        let is_of_the_same_lives = other.generations.iter().all(|life| erasure.generations.contains(life));
        if other.state().is_under_way()
            && is_of_the_same_lives
            && let Some(theirs) = names::kept(engine, &other).await?
        {
            known.merge(theirs);
        }
    }
    Ok(())
}

async fn keep(tx: &mut Tx, id: &str, known: &Known) -> Result<()> {
    let mut request = load(tx, id).await?;
    let erasure = &mut request.body;
    if !erasure.state().is_under_way() || erasure.is_sealed() {
        return Ok(());
    }
    names::keep(tx, erasure, known);
    names::note_hashes(tx, erasure, &known.names)?;
    if known.identified.is_known && erasure.is_whole() {
        // Someone whom Efface does not hold has no life, so the request stands for one.
        let newest = lives::covered(tx, erasure).next_back().map(|life| (life.id.clone(), life.first_seq));
        let (generation, first_seq) = newest.unwrap_or_else(|| (erasure.id.clone(), tx.seq()));
        let life = LifeId { subject_ref: erasure.subject_ref.clone(), generation };
        let identifiers = known.identified.unshared(&known.names).identifiers;
        for write in markers::missing_of(&tx.engine, tx.scope(), life, first_seq, &identifiers, tx.now).await? {
            tx.write(write);
        }
    }
    save(tx, &mut request);
    Ok(())
}
