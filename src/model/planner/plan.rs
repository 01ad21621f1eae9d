//! The planner: a spec held against the catalogue.
//!
//! An *entry* is one listing of a table. A *link* is a reference that has to be followed: a foreign key, or the columns
//! of a `through`. A *place* is a table that a search can come to, whether it is listed or not.

use std::collections::{BTreeMap, BTreeSet};

use jiff::tz::TimeZone;

use super::{
    catalog::{Catalog, Column, ColumnId, Dialect, OnDelete, TableId},
    naming,
    spec::{ColumnFate, Database, TableSpec},
    times::zone_named,
};

pub type EntryId = usize;
pub type LinkId = usize;
pub type Masks = BTreeMap<ColumnId, ColumnFate>;

/// An entry of another target that is on the same database.
pub struct Neighbour {
    pub target: String,
    pub table: TableSpec,
    /// Otherwise its server could not be asked who it is.
    pub is_certain: bool,
}

#[derive(Debug, Default)]
pub struct Plan {
    pub catalog: Catalog,
    pub entries: Vec<Entry>,
    pub links: Vec<Link>,
    pub places: BTreeMap<TableId, Place>,
    /// The tables that only other targets list: the name of one such target, and its entry.
    pub elsewhere: BTreeMap<TableId, (String, TableSpec)>,
    /// Those of them whose target may be on another server. Their rows wait for it, but they do not count as covered.
    pub perhaps_elsewhere: BTreeSet<TableId>,
    pub has_own_ids: bool,
    /// Those of `ignoreTables`.
    pub ignored: BTreeSet<TableId>,
    /// The tables that are not listed, and from which `ON DELETE CASCADE` can take rows.
    pub cascaded: BTreeSet<TableId>,
}

#[derive(Debug)]
pub struct Entry {
    pub spec: TableSpec,
    pub table: TableId,
    /// Stands for it among the entries of its table.
    pub bit: u32,
    pub subject: Option<ColumnId>,
    pub identifiers: Vec<(ColumnId, String)>,
    /// The link, and the end of it that this table is.
    pub through: Option<(LinkId, End)>,
    pub time: Option<ColumnId>,
    /// It has a purpose, and nothing says how old its rows are for that purpose. See `untimed`.
    pub is_untimed: bool,
    /// The zone in which the server writes that column's values.
    pub zone: TimeZone,
    pub masks: Masks,
    /// The rows that it finds are the person's own, and do not merely refer to them.
    pub owns: bool,
    /// Its rows are of another purpose than the erasure's. They are still found, since others may hang from them.
    pub is_left_alone: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Child,
    Parent,
}

#[derive(Debug)]
pub struct Link {
    pub child: TableId,
    pub child_columns: Vec<ColumnId>,
    pub parent: TableId,
    pub parent_columns: Vec<ColumnId>,
    /// None if it is no foreign key.
    pub on_delete: Option<OnDelete>,
    pub release: Release,
}

/// How a child row can outlive its parent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Release {
    ByTheDatabase,
    ByNullifying(Vec<ColumnId>),
    /// Neither column is a key, so the rows only have a value in common, such as an order's number.
    NotNeeded,
    Never,
}

#[derive(Debug, Default)]
pub struct Place {
    /// Empty for a table that is not listed.
    pub entries: Vec<EntryId>,
    /// Tells its rows apart. Without a unique key, it is every column that bears on a row's fate: rows that agree in
    /// all of those share one.
    pub key: Vec<ColumnId>,
    pub has_unique_key: bool,
    /// The columns that say whose a row is.
    pub owners: Vec<ColumnId>,
    /// The links by which a search goes from its rows to their children.
    pub referrers: Vec<LinkId>,
    /// For one of `Plan::cascaded`: the links to parents that may show whose a row is.
    pub leads_to_owners: Vec<LinkId>,
    /// The bits of its entries that own, and of those that delete.
    pub owning: u32,
    pub deleting: u32,
}

impl Entry {
    pub fn deletes(&self) -> bool {
        self.owns && self.masks.is_empty() && !self.is_left_alone
    }

    /// A reference with no masks only makes its table a listed one.
    pub fn searches(&self) -> bool {
        self.owns || !self.masks.is_empty()
    }
}

impl End {
    pub fn other(self) -> Self {
        match self {
            Self::Child => Self::Parent,
            Self::Parent => Self::Child,
        }
    }
}

impl Link {
    pub fn end(&self, end: End) -> (TableId, &[ColumnId]) {
        match end {
            End::Child => (self.child, &self.child_columns),
            End::Parent => (self.parent, &self.parent_columns),
        }
    }

    pub fn is_ended_by(&self, masks: &Masks) -> bool {
        self.child_columns.iter().any(|column| masks.contains_key(column))
    }
}

pub(super) fn column_of(catalog: &Catalog, table: TableId, name: &str) -> Result<ColumnId, String> {
    let table = &catalog.tables[table];
    table.column(name).ok_or_else(|| format!("there is no table {} with a column {name}", table.full_name()))
}

fn table_of(catalog: &Catalog, spec: &TableSpec) -> Result<TableId, String> {
    catalog.find(spec.schema.as_deref(), &spec.name).ok_or_else(|| {
        let schema = spec.schema.as_ref().unwrap_or(&catalog.default_schema);
        let or_hidden = if catalog.may_be_partial { ", or the database user has no privilege on it" } else { "" };
        format!("there is no table {schema}.{}{or_hidden}", spec.name)
    })
}

impl Plan {
    /// Fails with whatever keeps rows from being found. `faults` has what keeps them from being changed or exported.
    pub fn new(catalog: Catalog, spec: &Database, mut neighbours: Vec<Neighbour>) -> Result<Self, Vec<String>> {
        let ignored = spec.ignore_tables.iter().filter_map(|name| catalog.find_written(name)).collect();
        let mut plan = Self { catalog, ignored, has_own_ids: spec.has_own_ids(), ..Self::default() };
        let faults: Vec<String> = spec.tables.iter().filter_map(|table| plan.add_entry(spec, table).err()).collect();
        if !faults.is_empty() {
            return Err(faults);
        }
        for ancestor in Vec::from_iter(plan.listed().flat_map(|table| plan.catalog.ancestors(table))) {
            plan.catalog.tables[ancestor].is_read_alone = plan.is_listed(ancestor);
        }
        neighbours.sort_by_key(|neighbour| !neighbour.is_certain);
        for Neighbour { target, table, is_certain } in neighbours {
            let Ok(id) = table_of(&plan.catalog, &table) else { continue };
            if !plan.is_listed(id) && !plan.elsewhere.contains_key(&id) {
                plan.elsewhere.insert(id, (target, table));
                if !is_certain {
                    plan.perhaps_elsewhere.insert(id);
                }
            }
        }
        for key in plan.keys_to_follow() {
            plan.add_foreign_key(&key);
        }
        plan.follow_cascades();
        plan.note_untimed_entries();
        plan.note_owners();
        plan.choose_keys();
        Ok(plan)
    }

    fn add_entry(&mut self, database: &Database, spec: &TableSpec) -> Result<(), String> {
        let table = table_of(&self.catalog, spec)?;
        let through = match database.source_of(spec) {
            Some(source) => Some(self.add_through(table, spec, table_of(&self.catalog, source)?)?),
            None => None,
        };
        let column = |name: &String| column_of(&self.catalog, table, name);
        spec.secret_columns.iter().try_for_each(|name| column(name).map(drop))?;
        let identifiers = spec.identifier_columns.iter().map(|(name, kind)| Ok((column(name)?, kind.clone())));
        let masks = spec.columns.iter().map(|(name, fate)| Ok((column(name)?, *fate)));
        let time = spec.time_column.as_ref().map(column).transpose()?;
        let zone = spec.time_zone.as_deref().map_or(Ok(TimeZone::UTC), zone_named)?;
        let place = self.places.entry(table).or_default();
        let entry = Entry {
            spec: spec.clone(),
            table,
            bit: 1u32.checked_shl(place.entries.len() as u32).ok_or(format!("{} is listed too often", spec.label()))?,
            subject: spec.subject_column.as_ref().map(column).transpose()?,
            identifiers: identifiers.collect::<Result<_, String>>()?,
            through,
            time,
            is_untimed: false,
            zone,
            masks: masks.collect::<Result<_, String>>()?,
            owns: !database.is_reference(spec),
            is_left_alone: false,
        };
        place.owning |= if entry.owns { entry.bit } else { 0 };
        place.deleting |= if entry.deletes() { entry.bit } else { 0 };
        place.entries.push(self.entries.len());
        self.entries.push(entry);
        Ok(())
    }

    /// The subject columns of owning entries; and foreign keys to a person's id that no entry explains, unless they
    /// are named like an actor.
    fn note_owners(&mut self) {
        let mut owners: BTreeSet<(TableId, ColumnId)> = BTreeSet::new();
        owners.extend(
            self.entries.iter().filter(|entry| entry.owns).filter_map(|entry| Some((entry.table, entry.subject?))),
        );
        for link in self.links.iter().filter(|link| link.child != link.parent && self.is_listed(link.child)) {
            let ([child], [parent]) = (link.child_columns.as_slice(), link.parent_columns.as_slice()) else { continue };
            let is_explained =
                self.entries_of(link.child).any(|entry| entry.subject == Some(*child) || entry.spec.identifies);
            if owners.contains(&(link.parent, *parent))
                && !is_explained
                && !naming::is_actor(&self.catalog.column(link.child, *child).name)
            {
                owners.insert((link.child, *child));
            }
        }
        for (table, column) in owners {
            self.places.entry(table).or_default().owners.push(column);
        }
    }

    fn choose_keys(&mut self) {
        for table in Vec::from_iter(self.places.keys().copied()) {
            let unique_key = self.catalog.tables[table].key();
            let searched = self.searched_columns(table);
            let place = self.places.entry(table).or_default();
            place.has_unique_key = unique_key.is_some();
            place.key = unique_key.unwrap_or_else(|| searched.into_iter().collect());
        }
    }

    /// Takes their fate from the entries that are not `wanted`. The faults of a plan are those that it had before this.
    pub fn narrow(&mut self, wanted: impl Fn(&TableSpec) -> bool) {
        for entry in self.entries.iter_mut().filter(|entry| !wanted(&entry.spec)) {
            entry.is_left_alone = true;
            entry.masks.clear();
            self.places.entry(entry.table).or_default().deleting &= !entry.bit;
        }
    }

    /// Whether none of the entries with these bits has a fate for the table's rows.
    pub fn is_left_alone(&self, table: TableId, bits: u32) -> bool {
        self.entries_of(table).filter(|entry| entry.bit & bits != 0).all(|entry| entry.is_left_alone)
    }

    /// The columns by which a table's rows are found, linked and dated.
    pub fn searched_columns(&self, table: TableId) -> BTreeSet<ColumnId> {
        let mut columns =
            BTreeSet::from_iter(self.places.get(&table).into_iter().flat_map(|place| place.owners.clone()));
        for entry in self.entries_of(table) {
            columns.extend(entry.identifiers.iter().map(|(column, _)| *column).chain(entry.subject).chain(entry.time));
        }
        let ends = self.links.iter().flat_map(|link| [link.end(End::Child), link.end(End::Parent)]);
        columns.extend(ends.filter(|(own, _)| *own == table).flat_map(|(_, linked)| linked));
        columns
    }

    pub fn listed(&self) -> impl Iterator<Item = TableId> {
        self.places.iter().filter(|(_, place)| !place.entries.is_empty()).map(|(table, _)| *table)
    }

    pub fn is_listed(&self, table: TableId) -> bool {
        self.places.get(&table).is_some_and(|place| !place.entries.is_empty())
    }

    /// By one of Efface's statements, or by a cascade from one.
    pub fn can_change(&self, table: TableId) -> bool {
        self.is_listed(table) || self.cascaded.contains(&table)
    }

    pub fn entries_of(&self, table: TableId) -> impl Iterator<Item = &Entry> + Clone {
        self.places.get(&table).into_iter().flat_map(|place| &place.entries).map(|entry| &self.entries[*entry])
    }

    /// A lock on a row takes the privilege to update it, or in MySQL to delete it.
    pub fn may_lock(&self, table: TableId) -> bool {
        let table = &self.catalog.tables[table];
        table.columns.iter().any(|column| column.may_update)
            || self.catalog.dialect == Dialect::Mysql && table.may_delete
    }

    /// As the spec writes it, if it is listed.
    pub fn label(&self, table: TableId) -> String {
        self.entries_of(table).next().map_or_else(|| self.catalog.label(table), |entry| entry.spec.label())
    }

    pub fn column(&self, table: TableId, column: ColumnId) -> &Column {
        self.catalog.column(table, column)
    }

    /// The columns that an export has of a table.
    pub fn exported_columns(&self, table: TableId) -> Vec<ColumnId> {
        let entries = self.catalog.ancestors(table).into_iter().chain([table]).flat_map(|table| self.entries_of(table));
        let is_secret = |name: &String| entries.clone().any(|entry| entry.spec.secret_columns.contains(name));
        let columns = self.catalog.tables[table].columns.iter().enumerate();
        columns.filter(|(_, column)| !is_secret(&column.name)).map(|(id, _)| id).collect()
    }
}
