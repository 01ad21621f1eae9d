//! An order in which foreign keys let rows be deleted: each before those that it refers to.
//!
//! It goes by rows and not by tables, since a table can refer to itself, and MySQL checks each row as it goes.

use std::collections::BTreeMap;

use fixedbitset::FixedBitSet;
use petgraph::{algo::kosaraju_scc, graphmap::DiGraphMap};

use super::{
    catalog::{OnDelete, TableId},
    fates::Changes,
    plan::{Link, LinkId, Masks, Plan, Release},
    rows::{Edge, RowId, Rows},
    spec::ColumnFate,
};

/// Adds the deletions of the rows that are `left` to `changes`.
pub(super) fn schedule(plan: &Plan, rows: &Rows, mut left: FixedBitSet, changes: &mut Changes) {
    let is_a_key = |link: &Link| link.on_delete.is_some();
    delete_in_waves(plan, rows, &mut left, is_a_key, changes);
    if left.is_clear() {
        return;
    }

    // What is left is in a cycle, or is referred to from one.
    let can_nullify = |link: &Link| match &link.release {
        Release::ByNullifying(columns) => {
            let place = &plan.places[&link.child];
            let may_update = |column| plan.column(link.child, column).may_update;
            plan.is_listed(link.child) && place.has_unique_key && columns.iter().copied().all(may_update)
        }
        Release::ByTheDatabase | Release::NotNeeded | Release::Never => false,
    };
    let is_left = |(_, edge): &(LinkId, Edge)| left[edge.child as usize] && left[edge.parent as usize];
    for (link, edge) in rows.all_edges().filter(is_left) {
        let link = &plan.links[link];
        if let Release::ByNullifying(columns) = &link.release
            && is_a_key(link)
            && can_nullify(link)
        {
            let masks: Masks = columns.iter().map(|column| (*column, ColumnFate::Nullify)).collect();
            changes.cycle_breaks.entry((link.child, masks)).or_default().push(edge.child);
        }
    }
    let binds =
        |link: &Link| matches!(link.on_delete, Some(OnDelete::Refuse | OnDelete::Cascade)) && !can_nullify(link);
    delete_in_waves(plan, rows, &mut left, binds, changes);

    // The server has to take the rest a table at a time, by a cascade or by checking a statement as a whole.
    let mut graph: DiGraphMap<TableId, ()> =
        plan.links.iter().filter(|link| binds(link)).map(|link| (link.child, link.parent)).collect();
    let mut last = by_table(plan, rows, left.ones().map(|id| id as RowId));
    for table in last.keys() {
        graph.add_node(*table);
    }
    let children_first = kosaraju_scc(&graph).into_iter().rev().flatten();
    changes.deletes.extend(children_first.filter_map(|table| last.remove_entry(&table)));
}

/// The server deletes the rows of unlisted tables itself.
fn by_table(plan: &Plan, rows: &Rows, ids: impl Iterator<Item = RowId>) -> BTreeMap<TableId, Vec<RowId>> {
    let mut tables = rows.by_table(ids);
    tables.retain(|table, _| plan.is_listed(*table));
    tables
}

/// Takes the rows to which nothing that is left refers, again and again.
fn delete_in_waves(
    plan: &Plan,
    rows: &Rows,
    left: &mut FixedBitSet,
    binds: impl Fn(&Link) -> bool,
    changes: &mut Changes,
) {
    let edges = rows.all_edges().filter(|(link, _)| binds(&plan.links[*link])).map(|(_, edge)| edge);
    let mut edges: Vec<Edge> = edges.filter(|edge| left[edge.child as usize] && left[edge.parent as usize]).collect();
    edges.sort_unstable_by_key(|edge| edge.child);
    let mut children = vec![0u32; rows.len()];
    edges.iter().for_each(|edge| children[edge.parent as usize] += 1);
    let mut wave: Vec<RowId> = left.ones().filter(|id| children[*id] == 0).map(|id| id as RowId).collect();
    while !wave.is_empty() {
        let mut next = Vec::new();
        for id in &wave {
            left.remove(*id as usize);
            let from = edges.partition_point(|edge| edge.child < *id);
            for edge in edges[from..].iter().take_while(|edge| edge.child == *id) {
                children[edge.parent as usize] -= 1;
                next.extend((children[edge.parent as usize] == 0).then_some(edge.parent));
            }
        }
        changes.deletes.extend(by_table(plan, rows, wave.into_iter()));
        wave = next;
    }
}
