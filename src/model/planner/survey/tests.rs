use std::collections::BTreeSet;

use super::{Found, Strays, Survey, survey};
use crate::model::{
    person::subject::Profile,
    planner::{
        catalog::OnDelete::{Cascade, Refuse},
        identified::Known,
        progress::{Digest, Progress},
        rows::{RowId, Rows},
        scene::{Scene, by_id, hold, minimum_until, required},
        seeking::Seeking,
    },
    target::guard::RowDoubt::{self, AnotherId, LostRows, NewerRows, OthersRows, StrayedRows, UnlistedRows},
};

fn digest(rows: &Rows, id: RowId) -> Digest {
    1000 * rows[id].table() as Digest + rows.key(id)[0].unwrap().parse::<Digest>().unwrap()
}

/// One request's attempts on one database.
#[derive(Default)]
struct Request {
    progress: Progress,
    confirmed: BTreeSet<RowDoubt>,
}

impl Request {
    fn confirming(doubts: &[RowDoubt]) -> Self {
        Self { confirmed: doubts.iter().copied().collect(), ..Self::default() }
    }

    /// `also` adds what else the search has found.
    fn look_with(&mut self, Scene { plan, rows }: Scene, also: impl FnOnce(&mut Found)) -> Survey {
        let known = Known::by(Profile { subject_id: "1".into(), identifiers: vec![] });
        let seeking = Seeking::new("shop", false, &known, self.confirmed.clone(), None);
        let strays = Strays { claimed: vec![], lost: BTreeSet::new() };
        let mut found = Found {
            rows,
            contested: BTreeSet::new(),
            id_may_be_anothers: false,
            under_former_names: BTreeSet::new(),
            strays,
        };
        also(&mut found);
        survey(&plan, &seeking, found, &mut self.progress, digest)
    }

    fn look(&mut self, scene: Scene) -> Survey {
        self.look_with(scene, |_| {})
    }

    fn commit(&mut self, scene: Scene) {
        self.progress.pending = Some(self.look(scene).attempt);
        self.progress.settle();
    }
}

/// Each doubt with its tables, and how many rows would change now.
fn summary(survey: &Survey) -> (Vec<(RowDoubt, String)>, u64) {
    let tally = &survey.tally;
    let doubts = tally.doubts.iter().map(|(doubt, tables)| (*doubt, Vec::from_iter(tables.clone()).join(" ")));
    (doubts.collect(), if tally.is_stopped() { 0 } else { tally.changed() })
}

fn asks(doubt: RowDoubt, tables: &str, changed: u64) -> (Vec<(RowDoubt, String)>, u64) {
    (vec![(doubt, tables.into())], changed)
}

fn erases(changed: u64) -> (Vec<(RowDoubt, String)>, u64) {
    (vec![], changed)
}

fn orders(ids: &[u8]) -> Scene {
    ids.iter().fold(Scene::new(&[], &[by_id("orders")]), |scene, id| scene.named(&format!("orders/{id}")))
}

/// Bob's vote cannot outlive Ada's review.
fn review() -> Scene {
    let scene = Scene::new(&[required("votes", "reviews", Refuse)], &[by_id("reviews"), by_id("votes")]);
    scene.named("reviews/1").refers("votes/9", "reviews/1")
}

fn project(ignored: &[&str]) -> Scene {
    let keys = [required("projects", "users", Cascade), required("documents", "projects", Cascade)];
    let scene = Scene::ignoring(ignored, &keys, &[by_id("users")]).named("users/1");
    scene.refers("projects/1", "users/1").refers("documents/1", "projects/1")
}

#[test]
fn rows_that_are_not_plainly_the_persons_stop_everything_until_that_very_doubt_is_confirmed() {
    for (scene, confirmed, expected) in [
        (review(), vec![], asks(OthersRows(0), "votes", 0)),
        (review(), vec![UnlistedRows(0)], asks(OthersRows(0), "votes", 0)),
        (review(), vec![OthersRows(0)], erases(1)),
        (project(&[]), vec![], asks(UnlistedRows(0), "documents projects", 0)),
        (project(&[]), RowDoubt::AT_FIRST.to_vec(), asks(UnlistedRows(0), "documents projects", 0)),
        (project(&["projects"]), vec![], asks(UnlistedRows(0), "documents", 0)),
        (project(&[]), vec![UnlistedRows(0)], erases(3)),
        (project(&["projects", "documents"]), vec![], erases(3)),
        (project(&[]).protected("documents/1", hold()), vec![UnlistedRows(0)], erases(0)),
    ] {
        assert_eq!(summary(&Request::confirming(&confirmed).look(scene)), expected, "{confirmed:?}");
    }
}

#[test]
fn a_confirmation_serves_for_one_commit() {
    let mut request = Request::confirming(&[OthersRows(0)]);
    request.commit(review());
    assert_eq!(summary(&request.look(review())), asks(OthersRows(1), "votes", 0));

    let mut request = Request::confirming(&[UnlistedRows(0)]);
    request.commit(project(&[]));
    assert_eq!(summary(&request.look(project(&[]))), asks(UnlistedRows(1), "documents projects", 0));
}

#[test]
fn what_the_search_has_noticed_is_a_doubt_until_it_is_confirmed() {
    let cases: [(fn(&mut Found), _, _, _); 4] = [
        (|found| found.id_may_be_anothers = true, AnotherId, "", 0),
        (|found| found.contested = [0].into(), OthersRows(0), "orders", 0),
        (|found| found.strays.claimed = vec![1], StrayedRows(0), "orders", 1),
        (|found| found.strays.lost = ["sales".into()].into(), LostRows(0), "sales", 2),
    ];
    for (noticed, doubt, tables, changed) in cases {
        assert_eq!(summary(&Request::default().look_with(orders(&[1, 2]), noticed)), asks(doubt, tables, changed));
        assert_eq!(summary(&Request::confirming(&[doubt]).look_with(orders(&[1, 2]), noticed)), erases(2));
    }
}

#[test]
fn once_rows_have_been_kept_only_those_go_unasked() {
    let later = || minimum_until(9_000_000);
    for (now, confirmed, expected) in [
        (orders(&[2]), vec![], erases(1)),
        (orders(&[2, 3]), vec![], asks(NewerRows(0), "orders", 1)),
        (orders(&[2, 3]), vec![NewerRows(0)], erases(2)),
        // A newer row that is protected itself is asked about only when the listed ones have gone.
        (orders(&[2, 3]).protected("orders/2", later()).protected("orders/3", later()), vec![], erases(0)),
        (orders(&[2, 3]).protected("orders/3", later()), vec![], asks(NewerRows(0), "orders", 1)),
    ] {
        let mut request = Request::default();
        request.commit(orders(&[1, 2]).protected("orders/2", minimum_until(1_000_000)));
        request.confirmed.extend(confirmed);
        assert_eq!(summary(&request.look(now)), expected);
    }
}

#[test]
fn where_nothing_was_kept_a_later_row_goes_unasked() {
    let mut request = Request::default();
    request.commit(orders(&[1]));
    assert_eq!(summary(&request.look(orders(&[3]))), erases(1));
}

#[test]
fn an_attempt_whose_commit_was_not_answered_counts_if_its_rows_have_gone() {
    for (left, deleted) in [(orders(&[1, 2]), None), (orders(&[]), Some(2))] {
        let mut request = Request::default();
        request.progress.pending = Some(request.look(orders(&[1, 2])).attempt);
        request.look(left);
        assert_eq!(request.progress.done.get("orders").map(|orders| orders.deleted), deleted);
    }
}

#[test]
fn the_tally_has_every_row_once_and_the_first_and_last_end_of_a_ground() {
    let scene = orders(&[1, 2, 3, 4]).doubted("orders/4", RowDoubt::Undated);
    let scene = scene.protected("orders/2", minimum_until(5_000_000)).protected("orders/3", minimum_until(1_000_000));
    let tally = Request::default().look(scene).tally;
    assert_eq!((tally.changed(), tally.counts["orders"].retained, tally.in_doubt, tally.found()), (1, 2, 1, 4));
    assert_eq!((tally.first_end, &tally.grounds), (Some(1_000_000), &vec![minimum_until(5_000_000)]));
    let undone = tally.undone();
    assert_eq!((undone.changed(), undone.in_doubt, undone.found()), (0, 2, 4));
}
