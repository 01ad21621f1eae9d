//! What would make a plan fail, or do harm. Each fault is a sentence that names the cause.

use petgraph::{algo::kosaraju_scc, graphmap::DiGraphMap};

use super::{
    catalog::{ColumnId, Dialect, ForeignKey, Kind, OnDelete, TableId},
    matching::Search,
    plan::{End, Entry, Link, Plan, Release},
    spec::ColumnFate,
};

/// `*ERASED*`; that and enough random digits to differ in each row; and `efface:` with 32 digits.
const ERASED_LENGTH: usize = 8;
const UNIQUE_ERASED_LENGTH: usize = 16;
const HASH_LENGTH: usize = 39;

impl Plan {
    /// What keeps rows from being found.
    pub fn faults_in_finding(&self) -> Vec<String> {
        let mut faults = Vec::new();
        for table in self.listed() {
            faults.extend(self.catalog.tables[table].unfit.iter().map(|why| format!("{} {why}", self.label(table))));
            let masked = self.entries_of(table).flat_map(|entry| entry.masks.keys().copied());
            faults.extend(self.unreadable(table, self.searched_columns(table).into_iter().chain(masked)));
        }
        // Whether a parent row is the person's depends on every row that refers to it.
        let parents = self.listed().filter(|table| self.is_found_as_parent(*table));
        let sharers = parents.flat_map(|table| &self.places[&table].referrers).map(|link| self.links[*link].child);
        for table in sharers.filter(|table| !self.is_listed(*table) && !self.elsewhere.contains_key(table)) {
            faults.extend(self.unreadable(table, self.searched_columns(table).into_iter()));
        }
        faults.extend(self.entries.iter().flat_map(|entry| self.wrong_types(entry)));
        faults.extend((0..self.catalog.tables.len()).filter_map(|table| self.unread_heir(table)));
        faults
    }

    fn unread_heir(&self, table: TableId) -> Option<String> {
        let tables = &self.catalog.tables;
        let parent = tables[table].inherits.iter().find(|parent| tables[**parent].is_read_alone)?;
        let (heir, parent) = (self.label(table), self.label(*parent));
        (!self.is_listed(table))
            .then(|| format!("some of the tables that inherit from {parent} are listed: list {heir} too"))
    }

    pub fn faults_in_exporting(&self) -> Vec<String> {
        let exported = self.listed().filter(|table| self.places[table].owning != 0);
        exported.filter_map(|table| self.unreadable(table, self.exported_columns(table).into_iter())).collect()
    }

    pub fn faults_in_erasing(&self) -> Vec<String> {
        let mut faults = Vec::from_iter(self.catalog.is_read_only.then(|| "the server is read-only".to_owned()));
        for entry in &self.entries {
            if entry.deletes() && !self.catalog.tables[entry.table].may_delete {
                faults.push(format!("the database user may not delete from {}", self.label(entry.table)));
            }
            for (column, fate) in &entry.masks {
                let label = || self.catalog.column_label(entry.table, *column);
                faults.extend(self.unmaskable(entry.table, *column, *fate).map(|why| format!("{} {why}", label())));
            }
        }
        let deleting = self.entries.iter().filter(|entry| entry.deletes());
        // A row that is found as a parent is the person's only if no other row refers to it.
        let unshared = |entry: &Entry| {
            matches!(entry.through, Some((_, End::Parent))) && entry.subject.is_none() && entry.identifiers.is_empty()
        };
        let losing = self.with_cascades(deleting.clone().map(|entry| entry.table));
        let losing_shared_rows = self.with_cascades(deleting.filter(|entry| !unshared(entry)).map(|entry| entry.table));
        for key in self.catalog.foreign_keys.iter().filter(|key| key.on_delete != OnDelete::Unlink) {
            if self.is_listed(key.child) {
                faults.extend(self.endangers_masked_rows(key).filter(|_| losing.contains(&key.parent)));
            } else if losing_shared_rows.contains(&key.parent) {
                faults.extend(self.unlisted_fault(key));
            }
        }
        faults.extend(self.cascaded.iter().filter_map(|table| self.uncountable(*table)));
        faults.extend(self.unbreakable_cycles());
        faults
    }

    fn uncountable(&self, table: TableId) -> Option<String> {
        let why = match self.catalog.tables[table].hides_rows {
            true => "it has row security, which would hide rows: give the database user BYPASSRLS".into(),
            false => self.unreadable(table, self.searched_columns(table).into_iter())?,
        };
        Some(format!("ON DELETE CASCADE reaches {}, whose rows have to be counted, but {why}", self.label(table)))
    }

    fn unreadable(&self, table: TableId, mut columns: impl Iterator<Item = ColumnId>) -> Option<String> {
        let column = columns.find(|column| !self.column(table, *column).may_read)?;
        Some(format!("the database user may not read {}", self.catalog.column_label(table, column)))
    }

    fn wrong_types(&self, entry: &Entry) -> Vec<String> {
        let column = |id: &ColumnId| self.column(entry.table, *id);
        let cannot_hold = |id: ColumnId, what: &str| {
            let label = self.catalog.column_label(entry.table, id);
            format!("{label} has the type {}, and cannot hold {what}", column(&id).declared_type)
        };
        let subject = entry.subject.filter(|id| !column(id).can_hold_names()).map(|id| cannot_hold(id, "a subject id"));
        let time = entry.time.filter(|id| !column(id).can_hold_times());
        let identifiers = entry.identifiers.iter().filter(|(id, kind)| {
            !column(id).can_hold_names() || Search::of(kind) == Search::Address && column(id).kind != Kind::Text
        });
        let identifiers = identifiers.map(|(id, kind)| cannot_hold(*id, &format!("an identifier of the type {kind}")));
        identifiers.chain(subject).chain(time.map(|id| cannot_hold(id, "a time"))).collect()
    }

    fn unmaskable(&self, table: TableId, id: ColumnId, fate: ColumnFate) -> Option<String> {
        let (definition, column) = (&self.catalog.tables[table], self.column(table, id));
        let needs = |length: usize, what: &str| {
            let fits = column.kind == Kind::Text && column.length.is_none_or(|room| room >= length);
            (!fits).then(|| format!("must be text of {length} characters or more to {what}"))
        };
        let keys = || self.catalog.foreign_keys.iter();
        let refers = keys().find(|key| key.child == table && key.child_columns.contains(&id));
        let mut referrers = keys().filter(|key| key.parent == table && key.parent_columns.contains(&id));
        if !column.may_update {
            return Some("may not be updated by the database user".into());
        }
        if column.generated_by.is_some() {
            return Some("is generated, and cannot be masked".into());
        }
        if let Some(key) = referrers.find(|key| !key.follows_updates || self.is_listed(key.child)) {
            return Some(format!("cannot be masked, since {} refers to it", self.catalog.label(key.child)));
        }
        let nulls_collide = definition.indexes.iter().any(|index| index.nulls_collide && index.uses.contains(&id));
        match (fate, refers) {
            (ColumnFate::Nullify, _) if !column.is_nullable => Some("is NOT NULL, and cannot be nullified".into()),
            (ColumnFate::Nullify, _) => nulls_collide.then(|| "is UNIQUE NULLS NOT DISTINCT: use Erased".into()),
            (_, Some(key)) => Some(format!("refers to {}, and can only be nullified", self.catalog.label(key.parent))),
            (ColumnFate::Erased, None) if definition.is_in_unique_index(id) => {
                needs(UNIQUE_ERASED_LENGTH, "be Erased, since it is UNIQUE")
            }
            (ColumnFate::Erased, None) => needs(ERASED_LENGTH, "be Erased"),
            (ColumnFate::Hash, None) => needs(HASH_LENGTH, "hold a Hash"),
        }
    }

    /// "payments.user_id refers to users"
    fn reference(&self, key: &ForeignKey) -> String {
        let column = self.catalog.column_label(key.child, key.child_columns[key.child_columns.len() - 1]);
        format!("{column} refers to {}", self.catalog.label(key.parent))
    }

    fn harm_to_masked_rows(&self, key: &ForeignKey) -> String {
        let harm = match key.on_delete {
            OnDelete::Cascade => "ON DELETE CASCADE, which would destroy rows that are to be masked and kept",
            OnDelete::Refuse | OnDelete::RefuseLater | OnDelete::Unlink => {
                "from rows that are masked and kept, so its rows cannot be deleted"
            }
        };
        format!("{} {harm}: nullify that column, or mask {} too", self.reference(key), self.catalog.label(key.parent))
    }

    fn endangers_masked_rows(&self, key: &ForeignKey) -> Option<String> {
        let entries = || self.entries_of(key.child);
        let ends_it = |entry: &Entry| key.child_columns.iter().any(|column| entry.masks.contains_key(column));
        let is_found_by_it = |entry: &Entry| entry.subject.is_some_and(|column| key.child_columns.contains(&column));
        let is_dealt_with =
            entries().any(|entry| !entry.owns && ends_it(entry) || entry.deletes() && is_found_by_it(entry));
        let keeps_it = entries().any(|entry| entry.owns && !entry.deletes() && !ends_it(entry));
        (keeps_it && !is_dealt_with).then(|| self.harm_to_masked_rows(key))
    }

    fn unlisted_fault(&self, key: &ForeignKey) -> Option<String> {
        let child = &self.catalog.tables[key.child];
        let Some((target, theirs)) = self.elsewhere.get(&key.child) else {
            let why = format!("{}, and would block the erasure: list {}", self.reference(key), child.full_name());
            return (key.on_delete != OnDelete::Cascade).then_some(why);
        };
        let ends_it = key.child_columns.iter().any(|column| theirs.columns.contains_key(&child.columns[*column].name));
        (!theirs.columns.is_empty() && !ends_it)
            .then(|| format!("in the target {target}, {}", self.harm_to_masked_rows(key)))
    }

    /// Rows that need each other can go only if the server checks them together, or takes one with the other.
    fn unbreakable_cycles(&self) -> Vec<String> {
        let is_deleted = |table: TableId| self.places[&table].deleting != 0;
        let binds = |link: &&Link| {
            let is_checked_together = link.child == link.parent && self.catalog.dialect == Dialect::Postgres;
            link.release == Release::Never
                && matches!(link.on_delete, Some(OnDelete::Refuse | OnDelete::Cascade))
                && is_deleted(link.child)
                && is_deleted(link.parent)
                && !is_checked_together
        };
        let links = || self.links.iter().filter(binds);
        let graph: DiGraphMap<TableId, ()> = links().map(|link| (link.child, link.parent)).collect();
        let refuses = |tables: &Vec<TableId>| {
            let mut inside = links().filter(|link| tables.contains(&link.child) && tables.contains(&link.parent));
            inside.any(|link| link.on_delete == Some(OnDelete::Refuse))
        };
        let described = |tables: Vec<TableId>| {
            let labels: Vec<String> = tables.into_iter().map(|table| self.label(table)).collect();
            format!("the NOT NULL foreign keys of {} form a cycle, in which no row can go first", labels.join(" and "))
        };
        kosaraju_scc(&graph).into_iter().filter(refuses).map(described).collect()
    }
}
