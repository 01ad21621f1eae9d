//! A plan's links: which references are followed, and what each says about the rows at its ends.

use std::collections::BTreeSet;

use super::{
    catalog::{ColumnId, ForeignKey, OnDelete, TableId},
    plan::{End, Entry, Link, LinkId, Plan, Release, column_of},
    spec::TableSpec,
};

impl Plan {
    pub(super) fn add_through(
        &mut self,
        table: TableId,
        spec: &TableSpec,
        source: TableId,
    ) -> Result<(LinkId, End), String> {
        let catalog = &self.catalog;
        let names = spec.through.as_ref().and_then(|through| through.column.as_ref().zip(through.equals.as_ref()));
        let pair = match names {
            Some((own, other)) => Some((column_of(catalog, table, own)?, column_of(catalog, source, other)?)),
            None => None,
        };
        let mut found: Vec<(ForeignKey, End)> = Vec::new();
        for key in &catalog.foreign_keys {
            let has =
                |child, parent| key.child_columns.iter().zip(&key.parent_columns).any(|both| both == (child, parent));
            if (key.child, key.parent) == (table, source) && pair.as_ref().is_none_or(|(own, other)| has(own, other)) {
                found.push((key.clone(), End::Child));
            } else if (key.child, key.parent) == (source, table)
                && pair.as_ref().is_none_or(|(own, other)| has(other, own))
            {
                found.push((key.clone(), End::Parent));
            }
        }
        found.dedup_by(|a, b| a.1 == b.1 && a.0.child_columns == b.0.child_columns);
        let between = format!("between {} and {}", catalog.label(table), catalog.label(source));
        match (found.as_slice(), pair) {
            ([(key, end)], _) => Ok((self.add_foreign_key(key), *end)),
            // A value that several rows of the other table have may be someone else's too, as a parent's may.
            ([], Some((own, other))) if catalog.tables[source].is_unique(other) => {
                Ok((self.add_link((table, vec![own]), (source, vec![other]), None), End::Child))
            }
            ([], Some((own, other))) => {
                Ok((self.add_link((source, vec![other]), (table, vec![own]), None), End::Parent))
            }
            ([], None) => Err(format!("there is no foreign key {between}: give `through` its column and equals")),
            _ => Err(format!("there are several foreign keys {between}: give `through` the column and equals of one")),
        }
    }

    /// A link that is followed only from child to parent, unless the plan has it already.
    pub(super) fn add_foreign_key_upward(&mut self, key: &ForeignKey) -> LinkId {
        let known = self.links.len();
        let link = self.add_foreign_key(key);
        self.places.entry(key.parent).or_default().referrers.retain(|referrer| *referrer < known);
        link
    }

    pub(super) fn add_foreign_key(&mut self, key: &ForeignKey) -> LinkId {
        self.add_link(
            (key.child, key.child_columns.clone()),
            (key.parent, key.parent_columns.clone()),
            Some(key.on_delete),
        )
    }

    fn add_link(
        &mut self,
        (child, child_columns): (TableId, Vec<ColumnId>),
        (parent, parent_columns): (TableId, Vec<ColumnId>),
        on_delete: Option<OnDelete>,
    ) -> LinkId {
        self.places.entry(child).or_default();
        let referrers = &mut self.places.entry(parent).or_default().referrers;
        let is_same = |link: &Link| {
            (link.child, &link.child_columns, &link.parent_columns) == (child, &child_columns, &parent_columns)
                && link.on_delete == on_delete
        };
        if let Some(known) = referrers.iter().find(|link| is_same(&self.links[**link])) {
            return *known;
        }
        let nullable = self.catalog.columns_to_unlink(child, &child_columns);
        let has_a_key = || parent_columns.iter().all(|column| self.catalog.tables[parent].is_unique(*column));
        let release = match on_delete {
            None if !has_a_key() => Release::NotNeeded,
            Some(OnDelete::Unlink) => Release::ByTheDatabase,
            _ if nullable.is_empty() => Release::Never,
            _ => Release::ByNullifying(nullable),
        };
        referrers.push(self.links.len());
        self.links.push(Link { child, child_columns, parent, parent_columns, on_delete, release });
        self.links.len() - 1
    }

    /// The tables that lose rows by `ON DELETE CASCADE` when these do, with these themselves. A listed table loses none
    /// that way, since Efface deals with its rows first.
    pub fn with_cascades(&self, tables: impl Iterator<Item = TableId>) -> BTreeSet<TableId> {
        let by_parent = self.catalog.keys_by_parent();
        let mut reached: BTreeSet<TableId> = tables.collect();
        let mut waiting = Vec::from_iter(reached.iter().copied());
        while let Some(table) = waiting.pop() {
            let cascades = by_parent[table].iter().filter(|key| key.on_delete == OnDelete::Cascade);
            let children = cascades.map(|key| key.child).filter(|child| !self.is_listed(*child));
            waiting.extend(children.filter(|child| reached.insert(*child)));
        }
        reached
    }

    /// Those from a table that some target lists, those of the cascades on the way to one, and those from any table that
    /// may share a parent row with the person.
    pub(super) fn keys_to_follow(&self) -> Vec<ForeignKey> {
        let reached = self.with_cascades(self.listed());
        let mut keys: Vec<&ForeignKey> = self.catalog.foreign_keys.iter().collect();
        keys.retain(|key| reached.contains(&key.parent));
        let mut matter: BTreeSet<TableId> = self.listed().chain(self.elsewhere.keys().copied()).collect();
        let is_followed = |key: &ForeignKey, matter: &BTreeSet<TableId>| {
            let is_named = self.is_listed(key.child) || self.elsewhere.contains_key(&key.child);
            is_named || key.on_delete == OnDelete::Cascade && matter.contains(&key.child)
        };
        loop {
            let parents: Vec<TableId> =
                keys.iter().filter(|key| is_followed(key, &matter)).map(|key| key.parent).collect();
            let before = matter.len();
            matter.extend(parents);
            if matter.len() == before {
                break;
            }
        }
        keys.into_iter()
            .filter(|key| is_followed(key, &matter) || self.is_found_as_parent(key.parent))
            .cloned()
            .collect()
    }

    pub fn is_found_as_parent(&self, table: TableId) -> bool {
        self.entries_of(table).any(|entry| matches!(entry.through, Some((_, End::Parent))))
    }

    /// The entries that find this link's child rows through it.
    pub fn entries_through(&self, link: LinkId) -> impl Iterator<Item = &Entry> {
        self.entries_of(self.links[link].child).filter(move |entry| entry.through == Some((link, End::Child)))
    }

    /// Whether the spec says that this link's child rows belong to their parents.
    pub fn passes_ownership(&self, link: LinkId) -> bool {
        self.entries_through(link).any(|entry| entry.owns)
    }

    /// The links through which a table's rows belong to their parents.
    pub fn owning_links(&self, table: TableId) -> BTreeSet<LinkId> {
        let through = self.entries_of(table).filter(|entry| entry.owns).filter_map(|entry| entry.through);
        through.filter(|(_, end)| *end == End::Child).map(|(link, _)| link).collect()
    }

    /// Whether an entry finds this link's parent rows through it.
    pub fn is_used_upward(&self, link: LinkId) -> bool {
        self.entries_of(self.links[link].parent).any(|entry| entry.through == Some((link, End::Parent)))
    }
}
