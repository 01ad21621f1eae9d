//! What a hold covers, and what would go without it. It counts, and reads no value.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use serde_json::json;

use super::{lines, load};
use crate::{
    engine::{
        Engine, Op,
        store::{Segment, paged},
    },
    model::{
        caller::Caller,
        error::Result,
        evidence::action::Action,
        person::{
            record::{Partition, Record},
            subject::Subject,
        },
        planner::protection::covers_table,
        request::{
            RequestKind,
            erasure::Erasure,
            life_cycle::State,
            register::{Entry, Filter, List},
        },
        rules::{Hold, Rules},
        target::guard::covers_a_purpose,
    },
    requests::{Found, erasure},
    stored::register::ensure_listed,
};

/// A page must not take long, so it stops counting here, and says so.
const MOST_RECORDS: usize = 10_000;
const MOST_REQUESTS: usize = 500;

/// One purpose's records, by what becomes of them without the hold.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Covered {
    pub in_use: u64,
    pub purged_at_once: u64,
    pub purged_later: u64,
    /// Hidden, and kept by another hold or a minimum retention.
    pub kept_anyway: u64,
}

#[derive(Default)]
pub struct Effect {
    pub records: BTreeMap<String, Covered>,
    /// Each target that it binds, with the tables if it binds only some.
    pub targets: BTreeMap<String, Vec<String>>,
    /// The erasures that it may bind, and that have not ended.
    pub erasures: Vec<Erasure>,
    /// There are more records or requests than were looked at.
    pub is_cut_short: bool,
}

fn targets(hold: &Hold, rules: &Rules) -> BTreeMap<String, Vec<String>> {
    let mut bound = BTreeMap::new();
    for target in rules.targets.values() {
        if target.has_tables() {
            let tables = target.tables().iter().filter(|table| covers_table(hold, target, table));
            let names = BTreeSet::from_iter(tables.map(|table| table.name.clone()));
            bound.extend((!names.is_empty()).then(|| (target.name.clone(), names.into_iter().collect())));
        } else if covers_a_purpose(hold, target) {
            bound.insert(target.name.clone(), vec![]);
        }
    }
    bound
}

fn records_of<'a>(engine: &'a Engine, subject: &Subject) -> BoxStream<'a, Result<Record>> {
    let lives = subject.generations.iter();
    let partitions = Vec::from_iter(lives.flat_map(|life| Partition::both(&subject.subject_ref, &life.id)));
    let of_one = move |partition: Partition| {
        paged(move |after: Option<String>| {
            let partition = partition.clone();
            async move { engine.store.records_after(&partition, "", after.as_deref(), 1000).await }
        })
    };
    futures::stream::iter(partitions).flat_map(of_one).boxed()
}

/// Whether the certificate or a target gives the hold as a ground. It may bind a request for another of the names.
fn names_the_hold(erasure: &Erasure, hold: &Hold) -> bool {
    let ground = hold.protection().ground;
    let is_certified = erasure.retained().iter().any(|kept| kept.grounds.contains(&ground));
    is_certified
        || erasure.targets.iter().filter_map(|target| target.kept()).any(|kept| kept.grounds().contains(&ground))
}

async fn add_erasures(engine: &Engine, scope: &str, hold: &Hold, effect: &mut Effect) -> Result<()> {
    ensure_listed(engine, scope).await?;
    let everything = Filter::default();
    let mut entries = Vec::new();
    for list in [List::UnderWay, List::Open] {
        let listed: Vec<_> = lines(engine, scope, &list, &everything).take(MOST_REQUESTS).try_collect().await?;
        effect.is_cut_short |= listed.len() == MOST_REQUESTS;
        let is_new = |entry: &Entry| list == List::UnderWay || entry.kind == RequestKind::Delete && !entry.is_under_way;
        entries.extend(listed.into_iter().filter(is_new));
    }
    // One that has moved on between the two lists must not be asked for twice.
    entries.sort_by(|one, other| one.id.cmp(&other.id));
    entries.dedup_by(|one, other| one.id == other.id);
    let mut bound = BTreeMap::new();
    for found in load(engine, scope, &entries).await? {
        let Found::Erasure(erasure) = found else { continue };
        let remaining = &erasure.records.remaining.by_purpose;
        // Its records have not been counted yet.
        let has_covered_data = *erasure.state() == State::GracePeriod
            || remaining.keys().any(|purpose| hold.covers_purpose(purpose))
            || erasure.targets.iter().any(|target| target.is_unsettled() && effect.targets.contains_key(&target.name));
        if names_the_hold(&erasure, hold) || hold.subject_ref.is_none() && has_covered_data {
            bound.insert(erasure.id.clone(), *erasure);
        }
    }
    if let Some(subject) =
        hold.subject_ref.as_ref().filter(|_| !effect.records.is_empty() || !effect.targets.is_empty())
    {
        let own = erasure::of_subject(engine, scope, subject).await?.into_iter();
        let own = own.filter(|erasure| erasure.receipt.is_some() && !erasure.is_finished());
        bound.extend(own.map(|erasure| (erasure.id.clone(), erasure)));
    }
    effect.erasures = bound.into_values().collect();
    Ok(())
}

pub async fn of(engine: &Engine, caller: &Caller, hold: &Hold) -> Result<Effect> {
    let (scope, now) = (&caller.scope, engine.now());
    let mut without = Rules::clone(&*engine.current_rules(scope).await?);
    without.holds.remove(&hold.name);
    let mut effect = Effect { targets: targets(hold, &without), ..Effect::default() };
    let subject = match &hold.subject_ref {
        Some(subject_ref) => engine.store.subject(subject_ref).await?,
        None => None,
    };
    let mut records = match &subject {
        Some(subject) => {
            let op = Op::on(caller, &subject.subject_ref).audited(Action::InventoryRequested, Action::InventoryFailure);
            engine.commit(op, (), |tx, ()| Box::pin(async { tx.done(Action::InventorySuccess, json!({})) })).await?;
            records_of(engine, subject)
        }
        None if hold.subject_ref.is_some() => futures::stream::empty().boxed(),
        None => paged(|from| engine.store.scan_records(Segment::WHOLE, from)).boxed(),
    };
    let mut looked_at = 0;
    while let Some(record) = records.try_next().await? {
        looked_at += 1;
        if looked_at > MOST_RECORDS {
            effect.is_cut_short = true;
            break;
        }
        if record.scope != *scope || !hold.covers_purpose(&record.purpose) {
            continue;
        }
        let restriction = subject.as_ref().map(|subject| subject.restriction(&record.id.partition.generation));
        let mut fate = without.fate(&record, restriction.unwrap_or_default(), now, None)?;
        // A restriction keeps a record from expiring.
        if subject.is_none()
            && fate.expired
            && let Some(owner) = engine.store.subject(&record.id.partition.subject).await?
        {
            fate = without.fate(&record, owner.restriction(&record.id.partition.generation), now, None)?;
        }
        let covered = effect.records.entry(record.purpose).or_default();
        let total = match fate.next.tombstoned_at {
            None => &mut covered.in_use,
            Some(_) if fate.purge => &mut covered.purged_at_once,
            Some(_) if fate.protection.is_some() => &mut covered.kept_anyway,
            Some(_) => &mut covered.purged_later,
        };
        *total += 1;
    }
    add_erasures(engine, scope, hold, &mut effect).await?;
    Ok(effect)
}
