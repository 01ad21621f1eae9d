//! Everyone whom a scope has erased, by the keyed hashes of their names.

use std::collections::HashMap;

use futures::TryStreamExt;

use crate::{
    engine::{Engine, store::paged},
    model::{
        error::Result,
        person::names::SubjectRef,
        request::erasure::Erasure,
        target::target_state::{State, TargetErasure},
        time::Millis,
    },
};

type Hash = [u8; 16];

/// What a request has left in a target, and has not claimed to be gone.
#[derive(Debug)]
enum Left {
    /// It was left out, or is still being erased.
    Anything,
    /// By table: the rows that are kept.
    Rows(Vec<(String, u64)>),
}

/// Of two erasures, the later counts. But a certificate stands until the next, so that a finding does not go while the
/// request that was made for it has done nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_certified: bool,
    created_at: Millis,
}

/// A subject's last erasure.
#[derive(Debug)]
pub(super) struct Last {
    pub request: Box<str>,
    pub subject_ref: Hash,
    pub erased_at: Millis,
    /// They had a subject id, and were not only known by an identifier.
    pub had_an_id: bool,
    pub had_identifiers: bool,
    rank: Rank,
    leaves_targets_alone: bool,
    left: Box<[(String, Left)]>,
}

impl Last {
    fn of(erasure: &Erasure, had_an_id: bool) -> Self {
        let left = erasure.targets.iter().filter_map(|target| Some((target.name.clone(), left_in(target)?)));
        Self {
            request: erasure.id.as_str().into(),
            subject_ref: erasure.subject_ref.to_bytes(),
            erased_at: erasure.starts_at,
            had_an_id,
            had_identifiers: !erasure.name_hashes.is_empty(),
            rank: Rank { is_certified: erasure.evidence.is_some(), created_at: erasure.created_at },
            leaves_targets_alone: erasure.options.leaves_targets_alone(),
            left: left.collect(),
        }
    }

    pub fn subject_ref(&self) -> SubjectRef {
        SubjectRef::from_bytes(self.subject_ref)
    }

    /// None if it is erased.
    fn left_in(&self, target: &str) -> Option<&Left> {
        let listed = self.left.iter().find(|(name, _)| name == target).map(|(_, left)| left);
        if self.leaves_targets_alone { Some(&Left::Anything) } else { listed }
    }

    /// How many of their rows a table may have, without any having come back.
    pub fn may_have(&self, target: &str, table: &str) -> u64 {
        match self.left_in(target) {
            None => 0,
            Some(Left::Anything) => u64::MAX,
            Some(Left::Rows(tables)) => tables.iter().find(|(name, _)| name == table).map_or(0, |(_, rows)| *rows),
        }
    }
}

/// None if it is erased.
fn left_in(target: &TargetErasure) -> Option<Left> {
    let counts = target.counts();
    let kept =
        counts.tables.iter().filter(|table| table.retained > 0).map(|table| (table.name.clone(), table.retained));
    let tables = Vec::from_iter(kept.chain(counts.unasked.iter().map(|table| (table.clone(), u64::MAX))));
    match target.state() {
        State::Erased | State::Attested { .. } => None,
        State::Kept(_) | State::Skipped(_) if !tables.is_empty() => Some(Left::Rows(tables)),
        State::Kept(_)
        | State::Skipped(_)
        | State::Waived
        | State::Due
        | State::Previewed(_)
        | State::Waiting(_)
        | State::Asking(_)
        | State::Step => Some(Left::Anything),
    }
}

/// It is past cancelling, and is of a whole person who was somewhere.
pub(super) fn has_erased_someone(erasure: &Erasure) -> bool {
    let has_begun = erasure.state().is_under_way() || erasure.evidence.is_some();
    // A replay finds no life if the person had signed up after the backup.
    let was_there = erasure.found_someone() || erasure.replayed_at.is_some() && !erasure.name_hashes.is_empty();
    erasure.is_whole() && has_begun && was_there
}

#[derive(Default)]
pub struct Erased {
    by_ref: HashMap<Hash, Last>,
    /// From the hash of an identifier to the last subject who was erased with it.
    by_identifier: HashMap<Hash, (Hash, Rank)>,
}

fn bytes_of(hash: &str) -> Hash {
    u128::from_str_radix(hash, 16).unwrap_or(0).to_be_bytes()
}

impl Erased {
    pub async fn in_scope(engine: &Engine, scope: &str) -> Result<Self> {
        let mut erased = Self::default();
        let mut requests = paged(|after: Option<String>| async move {
            engine.store.docs_after::<Erasure>(&engine.keys, scope, after.as_deref(), 500).await
        });
        while let Some(request) = requests.try_next().await? {
            erased.add(engine, &request.body);
        }
        Ok(erased)
    }

    pub(super) fn add(&mut self, engine: &Engine, erasure: &Erasure) {
        if !has_erased_someone(erasure) {
            return;
        }
        let is_its_ref = |hash: &String| engine.keys.nobodys_ref(&erasure.caller.scope, hash) == erasure.subject_ref;
        let last = Last::of(erasure, !erasure.generations.is_empty() || !erasure.name_hashes.iter().any(is_its_ref));
        for hash in &erasure.name_hashes {
            let owner = self.by_identifier.entry(bytes_of(hash)).or_insert((last.subject_ref, last.rank));
            if owner.1 < last.rank {
                *owner = (last.subject_ref, last.rank);
            }
        }
        if self.by_ref.get(&last.subject_ref).is_none_or(|known| known.rank < last.rank) {
            self.by_ref.insert(last.subject_ref, last);
        }
    }

    /// Without those whose erasure has left the target out, or is still at work on it.
    pub fn people_erased_from(&self, target: &str) -> u64 {
        self.by_ref.values().filter(|last| !matches!(last.left_in(target), Some(Left::Anything))).count() as u64
    }

    pub(super) fn with_ref(&self, subject: &SubjectRef) -> Option<&Last> {
        self.by_ref.get(&subject.to_bytes())
    }

    /// Only a candidate: the identifier may have been shared, and two phone numbers can have one hash.
    pub(super) fn with_identifier(&self, hash: &str) -> Option<&Last> {
        self.by_ref.get(&self.by_identifier.get(&bytes_of(hash))?.0)
    }
}
