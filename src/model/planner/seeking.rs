//! The names by which one database is searched, and which of its tables they can be looked for in.

use std::collections::BTreeSet;

use super::{
    catalog::{Column, ColumnId, TableId},
    identified::{Known, Standing},
    plan::{Entry, Plan},
};
use crate::model::{
    person::{identifier::Identifier, phone::Region},
    target::guard::RowDoubt,
};

#[derive(Debug, Clone)]
pub struct Seeking {
    /// The subject id, unless the database has ids of its own; and the person's id in it, if that is another.
    pub ids: Vec<String>,
    pub identifiers: Vec<Identifier>,
    /// Someone else has these too.
    pub shared: Vec<Identifier>,
    pub standing: Standing,
    pub confirmed: BTreeSet<RowDoubt>,
    pub region: Option<Region>,
    /// Another database has shown the row with their id to be someone else's. See `Identified::disputed`.
    pub is_disputed: bool,
    /// A row that has their id and none of their identifiers stops the search.
    pub watches_ids: bool,
    /// The types of identifier of which the person's own row has shown all that there is.
    shown: BTreeSet<String>,
    /// The types of which they have given up an identifier.
    types_given_up: BTreeSet<String>,
}

impl Seeking {
    pub fn new(
        target: &str,
        has_own_ids: bool,
        Known { names, identified }: &Known,
        confirmed: BTreeSet<RowDoubt>,
        region: Option<Region>,
    ) -> Self {
        let standing = identified.standings.get(target).cloned().unwrap_or_default();
        let mut ids = if has_own_ids { vec![] } else { vec![names.subject_id.clone()] };
        let mut shared = identified.shared.clone();
        match &standing {
            Standing::OwnId(id) => ids.push(id.clone()),
            Standing::InDoubt(Some(row)) if confirmed.contains(&RowDoubt::SharedIdentifier) => {
                ids.push(row.subject_id.clone());
                shared.extend(row.identifiers_beyond(names, region));
            }
            Standing::AsNamed | Standing::Absent | Standing::InDoubt(_) => {}
        }
        ids.retain(|id| !id.is_empty());
        let (identifiers, shown) = (identified.unshared(names).identifiers, identified.shown.clone());
        let is_disputed = !has_own_ids && identified.disputed.contains_key(target);
        // A row that has lost their identifiers since they asked is the guard's to ask about.
        let watches_ids = !identified.unrecognised.contains(target) || confirmed.contains(&RowDoubt::Unrecognised);
        let types_given_up = identified.types_given_up.clone();
        Self { ids, identifiers, shared, standing, confirmed, region, is_disputed, watches_ids, shown, types_given_up }
    }

    /// The values that the column could have for the person's id.
    pub fn id_values(&self, column: &Column) -> Vec<String> {
        self.ids.iter().flat_map(|id| column.values_for(id)).collect()
    }

    pub fn addresses(&self) -> impl Iterator<Item = &Identifier> {
        self.identifiers.iter().chain(&self.shared).filter(|identifier| identifier.kind == Identifier::EMAIL)
    }

    /// What the identifying tables leave in doubt, whatever rows there are.
    pub fn doubt(&self) -> Option<RowDoubt> {
        let doubt = match self.standing {
            Standing::InDoubt(Some(_)) => RowDoubt::SharedIdentifier,
            Standing::InDoubt(None) => RowDoubt::AnotherId,
            Standing::AsNamed | Standing::Absent | Standing::OwnId(_) => return None,
        };
        Some(doubt).filter(|doubt| !self.confirmed.contains(doubt))
    }

    /// An identifying table that has no row for the person answers for every table that goes by the id.
    fn can_ask_by_name(&self, plan: &Plan, entry: &Entry) -> bool {
        let by_id = entry.subject.is_some_and(|column| {
            self.standing == Standing::Absent || !self.id_values(plan.column(entry.table, column)).is_empty()
        });
        let has =
            |kind: &String| self.identifiers.iter().chain(&self.shared).any(|identifier| identifier.kind == *kind);
        by_id || entry.identifiers.iter().any(|(_, kind)| has(kind) || self.shown.contains(kind))
    }

    /// The entries in which a row of theirs may have no name but an identifier that they have given up.
    pub fn entries_by_former_names<'a>(&'a self, plan: &'a Plan) -> impl Iterator<Item = &'a Entry> {
        plan.entries.iter().filter(|entry| {
            let goes_by_one = entry.identifiers.iter().any(|(_, kind)| self.types_given_up.contains(kind));
            goes_by_one && entry.searches() && !entry.is_left_alone && entry.through.is_none()
        })
    }

    /// The entry's id column, if their id finds every row of theirs that has one.
    pub fn sure_id_column(&self, plan: &Plan, entry: &Entry) -> Option<ColumnId> {
        // A row in doubt may be someone else's, even once it is confirmed, and their own is then still to be found.
        let is_sure = !matches!(self.standing, Standing::InDoubt(Some(_)));
        entry.subject.filter(|id| is_sure && !self.id_values(plan.column(entry.table, *id)).is_empty())
    }

    /// The tables with an entry that none of the names can be looked for by.
    pub fn unasked(&self, plan: &Plan) -> BTreeSet<TableId> {
        let mut waiting: Vec<&Entry> = plan.entries.iter().filter(|entry| entry.searches()).collect();
        let mut reached = BTreeSet::new();
        loop {
            let is_asked = |entry: &&Entry| {
                let source = entry.through.map(|(link, end)| plan.links[link].end(end.other()).0);
                self.can_ask_by_name(plan, entry) || source.is_some_and(|source| reached.contains(&source))
            };
            let (asked, rest): (Vec<&Entry>, Vec<&Entry>) = waiting.into_iter().partition(is_asked);
            if asked.is_empty() {
                // Where a table's own rows have been asked for, a reference from it ends with the row that it is to.
                let matters = |entry: &&Entry| !entry.is_left_alone && (entry.owns || !reached.contains(&entry.table));
                return rest.into_iter().filter(matters).map(|entry| entry.table).collect();
            }
            reached.extend(asked.iter().filter(|entry| entry.owns).map(|entry| entry.table));
            waiting = rest;
        }
    }
}
