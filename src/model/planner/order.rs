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

#[cfg(test)]
mod tests {
    use crate::model::planner::{
        catalog::OnDelete::{Cascade, Refuse, RefuseLater, Unlink},
        scene::{Key, Scene, by_id, nullable, required},
    };

    /// Every row is the person's, and each pair is a child and its parent.
    fn order_of(keys: &[Key], tables: &[&str], references: &[(&str, &str)]) -> String {
        let mut scene = Scene::new(keys, &Vec::from_iter(tables.iter().map(|table| by_id(table))));
        for (child, parent) in references {
            scene = scene.named(child).named(parent).refers(child, parent);
        }
        let changes = scene.decide();
        scene.statements(&changes)
    }

    #[test]
    fn rows_go_before_those_that_they_refer_to_also_within_one_table() {
        let keys = [nullable("posts", "posts", Refuse), required("posts", "users", Refuse)];
        let references =
            [("posts/1", "users/1"), ("posts/2", "posts/1"), ("posts/3", "posts/2"), ("posts/4", "posts/1")];
        assert_eq!(
            order_of(&keys, &["users", "posts"], &references),
            "delete posts/3 posts/4; delete posts/2; delete posts/1; delete users/1"
        );
    }

    #[test]
    fn a_cycle_is_opened_at_the_reference_that_can_give_way() {
        // A user has a favourite post, and the post needs its user.
        for (favourite, expected) in [
            (nullable("users", "posts", Refuse), "null posts in users/1; delete posts/1; delete users/1"),
            (nullable("users", "posts", Cascade), "null posts in users/1; delete posts/1; delete users/1"),
            (nullable("users", "posts", Unlink), "delete posts/1; delete users/1"),
            (required("users", "posts", RefuseLater), "delete posts/1; delete users/1"),
        ] {
            let keys = [favourite, required("posts", "users", Refuse)];
            let references = [("users/1", "posts/1"), ("posts/1", "users/1")];
            assert_eq!(order_of(&keys, &["users", "posts"], &references), expected);
        }
    }

    #[test]
    fn a_cycle_that_cannot_be_opened_goes_in_one_statement_after_its_children_and_before_its_parents() {
        let keys = [
            required("pairs", "pairs", Cascade),
            required("pairs", "users", Refuse),
            required("tags", "pairs", Refuse),
        ];
        let references =
            [("pairs/1", "pairs/2"), ("pairs/2", "pairs/1"), ("pairs/1", "users/1"), ("tags/1", "pairs/2")];
        assert_eq!(
            order_of(&keys, &["users", "pairs", "tags"], &references),
            "delete tags/1; delete pairs/1 pairs/2; delete users/1"
        );
    }

    #[test]
    fn a_row_behind_an_unlisted_table_goes_before_the_cascade_would_meet_it() {
        let keys = [required("projects", "users", Cascade), required("tasks", "projects", Refuse)];
        let scene = Scene::new(&keys, &[by_id("users"), by_id("tasks")]).named("users/1").named("tasks/1");
        let mut scene = scene.refers("projects/1", "users/1").refers("tasks/1", "projects/1");
        let changes = scene.decide();
        assert_eq!(scene.statements(&changes), "delete tasks/1; delete users/1");
    }
}
