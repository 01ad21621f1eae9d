use serde_json::Value;

use crate::model::{
    planner::{
        catalog::OnDelete::{Cascade, Refuse, Unlink},
        scene::{Key, Scene, by_id, hold, masking, minimum_until, nullable, required, through},
    },
    target::guard::RowDoubt,
};

/// The statements, and for each table with any: "table deleted/masked/retained/others deleted".
fn fates_of(mut scene: Scene) -> (String, String) {
    let changes = scene.decide();
    let mut counts = Vec::new();
    for (table, rows) in changes.counts.iter().filter(|(_, rows)| !rows.is_empty()) {
        let label = scene.plan.label(*table);
        counts.push(format!("{label} {}/{}/{}/{}", rows.deleted, rows.masked, rows.retained, rows.others_deleted));
    }
    (scene.statements(&changes), counts.join(", "))
}

#[track_caller]
fn check(scene: Scene, statements: &str, counts: &str) {
    assert_eq!(fates_of(scene), (statements.into(), counts.into()));
}

/// Ada is users/1, and has two orders with a line each.
fn shop(users: Value, orders: Value) -> Scene {
    let keys = [nullable("orders", "users", Refuse), required("lines", "orders", Refuse)];
    let scene = Scene::new(&keys, &[users, orders.clone(), through("lines", "orders")]).named("users/1");
    let scene = match orders.get("through") {
        Some(_) => scene.found_through("orders/1", "users/1").found_through("orders/2", "users/1"),
        None => scene.named("orders/1").named("orders/2").refers("orders/1", "users/1").refers("orders/2", "users/1"),
    };
    scene.found_through("lines/1", "orders/1").found_through("lines/2", "orders/2")
}

#[test]
fn with_nothing_to_protect_each_row_meets_its_entrys_fate() {
    check(
        shop(by_id("users"), by_id("orders")),
        "delete lines/1 lines/2; delete orders/1 orders/2; delete users/1",
        "users 1/0/0/0, orders 2/0/0/0, lines 2/0/0/0",
    );
    check(
        shop(masking(by_id("users"), "note"), masking(by_id("orders"), "note")),
        "null note in users/1; null note in orders/1 orders/2; delete lines/1 lines/2",
        "users 0/1/0/0, orders 0/2/0/0, lines 2/0/0/0",
    );
}

#[test]
fn a_protected_order_keeps_its_lines_and_as_much_of_its_user_as_leads_to_it() {
    let through_users = || through("orders", "users");
    for (users, orders, mask, users_counts) in [
        (by_id("users"), by_id("orders"), "", "0/0/1/0"),
        (masking(by_id("users"), "note"), by_id("orders"), "null note in users/1; ", "0/1/0/0"),
        (masking(by_id("users"), "note"), through_users(), "null note in users/1; ", "0/1/0/0"),
        // The order has the id itself, and is found without its user.
        (masking(by_id("users"), "who"), by_id("orders"), "null who in users/1; ", "0/1/0/0"),
        // This mask would hide the only way to the order.
        (masking(by_id("users"), "who"), through_users(), "", "0/0/1/0"),
    ] {
        for protection in [hold(), minimum_until(1_000_000)] {
            check(
                shop(users.clone(), orders.clone()).protected("orders/2", protection),
                &format!("{mask}delete lines/1; delete orders/1"),
                &format!("users {users_counts}, orders 1/0/1/0, lines 1/0/1/0"),
            );
        }
    }
}

#[test]
fn a_row_is_kept_on_the_ground_that_lasts_longest() {
    let scene = shop(by_id("users"), by_id("orders"));
    let mut scene = scene.protected("orders/1", minimum_until(1_000_000)).protected("orders/2", hold());
    // The user comes first, and stays for the held order.
    assert_eq!(scene.decide().grounds, [hold(), minimum_until(1_000_000)]);
}

#[test]
fn rows_that_wait_for_a_person_are_in_no_count() {
    for doubt in [RowDoubt::Undated, RowDoubt::UntimedRows(7)] {
        let doubted = || shop(by_id("users"), by_id("orders")).doubted("orders/2", doubt);
        check(doubted(), "delete lines/1; delete orders/1", "orders 1/0/0/0, lines 1/0/0/0");
        let changes = doubted().decide();
        assert_eq!((changes.in_doubt, changes.doubts[&doubt].len(), changes.grounds), (3, 3, vec![]));
    }
}

/// Bob has voted on Ada's review.
fn review(key: Key) -> Scene {
    Scene::new(&[key], &[by_id("reviews"), by_id("votes")]).named("reviews/1").refers("votes/9", "reviews/1")
}

#[test]
fn another_persons_row_is_unlinked_where_it_can_be_and_otherwise_taken_along() {
    let unlinked = ("null reviews in votes/9; delete reviews/1", "reviews 1/0/0/0, votes 0/1/0/0");
    let unlinked_by_the_server = ("delete reviews/1", "reviews 1/0/0/0, votes 0/1/0/0");
    let taken_along = ("delete votes/9; delete reviews/1", "reviews 1/0/0/0, votes 0/0/0/1");
    let both_stay = ("", "reviews 0/0/1/0");
    // The foreign key, and what follows with no protection on the vote, and within a minimum retention.
    for (key, unprotected, within_a_minimum) in [
        (nullable("votes", "reviews", Refuse), unlinked, unlinked),
        (nullable("votes", "reviews", Cascade), unlinked, unlinked),
        (nullable("votes", "reviews", Unlink), unlinked_by_the_server, unlinked_by_the_server),
        (required("votes", "reviews", Refuse), taken_along, both_stay),
        (required("votes", "reviews", Cascade), taken_along, both_stay),
    ] {
        check(review(key), unprotected.0, unprotected.1);
        check(review(key).protected("votes/9", minimum_until(1_000_000)), within_a_minimum.0, within_a_minimum.1);
        check(review(key).protected("votes/9", hold()), both_stay.0, both_stay.1);
    }
}

#[test]
fn an_address_stays_for_as_long_as_any_order_that_has_it() {
    let scene = || {
        Scene::new(&[nullable("orders", "addresses", Refuse)], &[by_id("orders"), through("addresses", "orders")])
            .named("orders/1")
            .named("orders/2")
            .found_through("addresses/1", "orders/1")
            .refers("orders/2", "addresses/1")
    };
    check(scene(), "delete orders/1 orders/2; delete addresses/1", "orders 2/0/0/0, addresses 1/0/0/0");
    // The order through which it was first found may go, since the other leads to it too.
    check(scene().protected("orders/2", hold()), "delete orders/1", "orders 1/0/1/0, addresses 0/0/1/0");
}

#[test]
fn a_cascade_is_counted_and_left_to_the_server_unless_it_comes_to_a_held_row() {
    let scene = || {
        let keys = [required("projects", "users", Cascade), required("documents", "projects", Cascade)];
        Scene::new(&keys, &[by_id("users")])
            .named("users/1")
            .refers("projects/1", "users/1")
            .refers("documents/1", "projects/1")
            .refers("documents/2", "projects/1")
    };
    check(scene(), "delete users/1", "users 1/0/0/0, projects 1/0/0/0, documents 2/0/0/0");
    check(scene().protected("documents/2", hold()), "", "users 0/0/1/0");
}

#[test]
fn a_row_counts_once_for_each_copy_and_not_at_all_if_it_is_masked_already() {
    let mut scene = Scene::new(&[], &[masking(by_id("visits"), "note")]).named("visits/1").named("visits/2");
    let (copied, masked) = (scene.row("visits/1"), scene.row("visits/2"));
    scene.rows[copied].copies = 3;
    scene.rows[masked].unmasked = 0;
    check(scene, "null note in visits/1", "visits 0/3/0/0");
}
