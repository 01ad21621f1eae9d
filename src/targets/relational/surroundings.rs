//! Finding the other rows on which the fate of a person's rows depends.

use super::{
    find::{Finder, known},
    sql::chunks,
};
use crate::model::{
    error::Result,
    planner::{
        catalog::TableId,
        fates::with_dependents,
        plan::{End, LinkId},
        rows::{Edge, RowId},
        sightings::Sightings,
    },
};

impl Finder<'_, '_> {
    /// For an erasure: also what refers to their rows, and how many rows each key stands for.
    pub async fn surroundings(&mut self, may_be_protected: bool) -> Result<()> {
        let plan = self.seen.plan;
        loop {
            let rows = &self.seen.rows;
            let (at_risk, before) =
                (with_dependents(plan, rows, |id| rows.is_to_be_deleted(plan, id)), self.progress());
            let matters = |id: &RowId| at_risk[*id as usize] || rows[*id].stay.binds() && rows.is_owned(plan, *id);
            for (table, ids) in rows.by_table(rows.ids().filter(matters)) {
                for link in &plan.places[&table].referrers {
                    self.read_children(*link, &ids).await?;
                }
            }
            if self.progress() == before {
                break;
            }
        }
        if may_be_protected {
            self.read_owners_of_cascaded_rows().await?;
            self.read_what_others_hang_from().await?;
            self.seen.bind_cascaded_rows();
        }
        for edges in &mut self.seen.rows.edges {
            edges.sort_unstable_by_key(|edge| (edge.child, edge.parent));
            edges.dedup_by_key(|edge| (edge.child, edge.parent));
            edges.shrink_to_fit();
        }
        self.count_copies().await
    }

    /// For expiry, once its seeds are claimed: all that would change with them, and what those rows are a part of.
    pub async fn what_hangs_from_seeds(&mut self, may_be_protected: bool) -> Result<()> {
        loop {
            self.follow().await?;
            self.surroundings(false).await?;
            let Sightings { plan, rows, lineage, .. } = &self.seen;
            let dependents = lineage.as_ref().map(|lineage| lineage.dependents(plan, rows)).unwrap_or_default();
            if dependents.is_empty() {
                break;
            }
            dependents.into_iter().for_each(|(id, entry, parent)| self.seen.claim(id, entry, Some(parent)));
        }
        if may_be_protected {
            self.read_owners_of_cascaded_rows().await?;
            let locks = std::mem::replace(&mut self.reader.locks, false);
            let read = self.read_wholes().await;
            self.reader.locks = locks;
            read?;
            self.seen.bind_cascaded_rows();
        }
        Ok(())
    }

    /// The rows `through` which an erasure would come to these. They say whose a row is that names nobody itself.
    async fn read_wholes(&mut self) -> Result<()> {
        let (plan, mut from) = (self.seen.plan, 0);
        while from < self.seen.rows.len() {
            let unread = self.seen.rows.by_table(self.seen.rows.ids().skip(from));
            from = self.seen.rows.len();
            for (entry_id, entry) in plan.entries.iter().enumerate().filter(|(_, entry)| entry.owns) {
                let Some(((link, end), ids)) = entry.through.zip(unread.get(&entry.table)) else { continue };
                let rows = &self.seen.rows;
                let came_this_way = |id: &RowId| {
                    end == End::Child && rows[*id].found_through != *id && usize::from(rows[*id].found_by) == entry_id
                };
                let ids = Vec::from_iter(ids.iter().copied().filter(|id| !came_this_way(id)));
                self.read_edges(link, end.other(), &ids).await?;
            }
        }
        Ok(())
    }

    fn progress(&self) -> usize {
        self.expanded.iter().map(|parents| parents.count_ones(..)).sum()
    }

    async fn read_children(&mut self, link: LinkId, parents: &[RowId]) -> Result<()> {
        let expanded = &mut self.expanded[link];
        let unread: Vec<RowId> = parents.iter().copied().filter(|id| !expanded.contains(*id as usize)).collect();
        unread.iter().for_each(|id| expanded.grow_and_insert(*id as usize));
        self.read_edges(link, End::Child, &unread).await
    }

    async fn read_edges(&mut self, link: LinkId, end: End, origins: &[RowId]) -> Result<()> {
        let Self { reader, seen, .. } = self;
        let table = seen.plan.links[link].end(end.other()).0;
        for chunk in chunks(&seen.plan.places[&table], origins) {
            let query = reader.along(link, end, &seen.rows, chunk);
            let visited = reader.each(query, |origin, row| {
                let (origin, id) = (known(&seen.rows, table, origin)?, seen.note(row)?);
                let (child, parent) = if end == End::Child { (id, origin) } else { (origin, id) };
                seen.rows.edges[link].push(Edge { child, parent });
                Ok(())
            });
            visited.await?;
        }
        Ok(())
    }

    /// Follows the foreign keys of the rows that a cascade would take, as far as a listed table. What it reads does not
    /// change, so it is not locked.
    async fn read_owners_of_cascaded_rows(&mut self) -> Result<()> {
        if !self.seen.may_hold_cascaded_rows() {
            return Ok(());
        }
        let (plan, locks, mut from) = (self.seen.plan, std::mem::replace(&mut self.reader.locks, false), 0);
        while from < self.seen.rows.len() {
            let unread = self.seen.rows.by_table(self.seen.rows.ids().skip(from));
            from = self.seen.rows.len();
            for (table, ids) in unread {
                for link in &plan.places[&table].leads_to_owners {
                    self.read_edges(*link, End::Parent, &ids).await?;
                }
            }
        }
        self.reader.locks = locks;
        Ok(())
    }

    /// Another person's row that would change may be a part of a row that is protected.
    async fn read_what_others_hang_from(&mut self) -> Result<()> {
        let (plan, mut from) = (self.seen.plan, 0);
        while from < self.seen.rows.len() {
            let rows = &self.seen.rows;
            let others = rows.by_table(rows.ids().skip(from).filter(|id| !rows.is_owned(plan, *id)));
            from = rows.len();
            for (table, ids) in others {
                for link in plan.owning_links(table) {
                    self.read_edges(link, End::Parent, &ids).await?;
                }
            }
        }
        Ok(())
    }

    async fn count_copies(&mut self) -> Result<()> {
        let Self { reader, seen: Sightings { plan, rows, .. }, .. } = self;
        let is_keyless = |table: TableId| plan.can_change(table) && !plan.places[&table].has_unique_key;
        for (table, ids) in rows.by_table(rows.ids().filter(|id| is_keyless(rows[*id].table()))) {
            ids.iter().for_each(|id| rows[*id].copies = 0);
            for chunk in chunks(&plan.places[&table], &ids) {
                let visited = reader.each(reader.by_key(table, rows, chunk), |_, row| {
                    let id = known(rows, table, row.key())?;
                    let is_only_masked = rows.is_to_change(plan, id) && !rows.is_to_be_deleted(plan, id);
                    rows[id].copies += u32::from(!is_only_masked || rows[id].claims & row.unmasked(plan) != 0);
                    Ok(())
                });
                visited.await?;
            }
        }
        Ok(())
    }
}
