"""Holds and minimum retention on a database's rows. The policy for INVOICES keeps them for ten years."""

from datetime import UTC, datetime, timedelta

import pytest
from harness.product import claims, condition
from harness.shop import USERS, counts, outcome_of

SCHEMA = """
    CREATE TABLE users (id int PRIMARY KEY, email varchar(60));
    CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users (id), guest_email varchar(60),
        placed_at date);
    CREATE TABLE order_lines (order_id int NOT NULL REFERENCES orders (id));
    CREATE TABLE baskets (user_id int REFERENCES users (id));
    INSERT INTO users VALUES (1, 'ada@example.com'), (2, 'bob@example.com');
    INSERT INTO baskets VALUES (1), (2);
"""
ORDERS = {
    "name": "orders",
    "subjectColumn": "user_id",
    "identifierColumns": {"guest_email": "email"},
    "purpose": "INVOICES",
    "timeColumn": "placed_at",
}
REST = [{"name": "order_lines", "through": {"table": "orders"}}, {"name": "baskets", "subjectColumn": "user_id"}]
ADA = {"type": "email", "value": "ada@example.com"}


def order(shop, id, years_ago, user=None):
    day = None if years_ago is None else (datetime.now(UTC) - timedelta(days=365.25 * years_ago)).date()
    shop.run("INSERT INTO orders VALUES (%s, %s, %s, %s)", [id, user, None if user else "ada@example.com", day])
    shop.run(f"INSERT INTO order_lines VALUES ({id})")


def test_recent_rows_stay_whole_and_go_in_time_and_a_newer_one_waits(shop):
    shop.run(SCHEMA)
    order(shop, 1, 11, user=1)
    order(shop, 2, 9.5, user=1)
    order(shop, 3, 8)
    shop.declare(USERS, ORDERS, *REST)
    request = shop.erase(ADA)
    certificate = claims(request["evidence"]["certificate"])
    assert counts(certificate["targets"][0]) == {
        "users": (0, 0, 1),
        "orders": (1, 0, 2),
        "order_lines": (1, 0, 2),
        "baskets": (1, 0, 0),
    }
    assert (certificate["outcome"], certificate["final"]) == ("ErasedExceptRetained", False)
    assert [(kept["purpose"], kept["records"], kept["ground"]) for kept in certificate["retained"]] == [
        ("target/shop", 5, "Tax law")
    ]

    shop.site.restart_in(days=365)
    shop.api.request_when(request["id"], lambda request: request["targets"][0]["erased"] == 6)
    assert (shop.sql("SELECT id FROM users"), shop.sql("SELECT id FROM orders")) == (["2"], ["3"])
    # The row that showed the address has gone, and a request by id still finds what is kept under it.
    assert counts(shop.erase(1)["targets"][0]) == {"orders": (0, 0, 1), "order_lines": (0, 0, 1)}

    order(shop, 4, 20)
    shop.site.restart_in(days=3 * 365)
    request = shop.api.request_when(request["id"], lambda request: request["targets"][0].get("needs_confirmation"))
    assert shop.sql("SELECT id FROM orders") == ["4"]
    shop.confirm(request)
    request = shop.finished(request)
    assert (outcome_of(request), counts(request["targets"][0])["orders"]) == ("Erased", (4, 0, 0))


UNTIMED = {field: value for field, value in ORDERS.items() if field != "timeColumn"}


def test_rows_with_a_minimum_retention_and_no_time_column_stay_until_a_person_has_seen_that(shop):
    shop.run(SCHEMA)
    order(shop, 1, 1, user=1)
    status = shop.declare(USERS, UNTIMED, *REST)
    request = shop.erase(ADA, confirm_targets=["shop"])
    assert [shop.sql(f"SELECT count(*) FROM {table}") for table in ["orders", "order_lines", "baskets"]] == [["1"]] * 3
    assert condition(request, "Stalled")["reason"] == "ConfirmationNeeded"
    assert "timeColumn" in request["targets"][0]["message"] and "timeColumn" in " ".join(status["warnings"])
    assert (outcome_of(shop.confirm(request)), shop.sql("SELECT id FROM orders")) == ("Erased", [])


def test_taking_the_time_column_out_does_not_end_a_retention_and_putting_it_back_ends_the_question(shop):
    shop.run(SCHEMA)
    order(shop, 1, 1, user=1)
    shop.declare(USERS, ORDERS, *REST)
    id = shop.erase(ADA, confirm_targets=["shop"])["id"]
    shop.declare(USERS, UNTIMED, *REST)
    request = shop.api.request_when(id, lambda request: request["targets"][0]["state"] != "Refused")
    assert (shop.sql("SELECT id FROM orders"), shop.sql("SELECT * FROM order_lines")) == (["1"], ["1"])
    assert request["targets"][0]["needs_confirmation"]
    shop.declare(USERS, ORDERS, *REST)
    request = shop.api.request_when(id, lambda request: request["targets"][0]["state"] == "Refused")
    assert counts(request["targets"][0])["orders"] == (0, 0, 1)


def test_rows_that_hang_from_dated_rows_of_their_purpose_go_by_those_dates(shop):
    shop.run(SCHEMA)
    order(shop, 1, 11, user=1)
    order(shop, 2, 1, user=1)
    shop.declare(USERS, ORDERS, REST[0] | {"purpose": "INVOICES"}, REST[1])
    assert (outcome_of(shop.erase(ADA)), shop.sql("SELECT * FROM order_lines")) == ("ErasedExceptRetained", ["2"])


def test_a_row_that_kept_rows_refer_to_is_masked_if_it_is_declared_so(shop):
    shop.run(SCHEMA)
    order(shop, 1, 1, user=1)
    order(shop, 2, None, user=1)
    shop.declare(USERS | {"columns": {"email": "Nullify"}}, ORDERS, *REST)
    request = shop.erase(ADA)
    assert "no time from which to count" in request["targets"][0]["message"]
    assert shop.sql("SELECT order_id FROM order_lines ORDER BY 1") == ["1", "2"]
    assert counts(shop.confirm(request)["targets"][0])["orders"] == (1, 0, 1)
    assert shop.sql("SELECT * FROM users ORDER BY 1") == ["1|", "2|bob@example.com"]


@pytest.mark.parametrize(
    "held, asked, purposes, kept",
    [
        ({"subjectIdentifier": ADA}, 1, [], {"users", "orders", "order_lines", "baskets"}),
        ({"subjectId": "1"}, ADA, ["INVOICES"], {"users", "orders", "order_lines"}),
    ],
)
def test_a_hold_binds_rows_whichever_name_it_and_the_request_use(shop, held, asked, purposes, kept):
    shop.run(SCHEMA)
    order(shop, 1, 20, user=1)
    shop.declare(USERS, ORDERS, *REST)
    assert shop.hold(**held, purposes=purposes)["subjectRef"] == shop.api.ref("1")
    request = shop.erase(asked)
    assert {table for table, rows in counts(request["targets"][0]).items() if rows == (0, 0, 1)} == kept
    assert (request["retained"][-1]["ground"], shop.sql("SELECT id FROM orders")) == ("Legal hold case", ["1"])

    shop.release(**held, purposes=purposes)
    assert shop.finished(request)["targets"][0]["erased"] == 4
    assert shop.sql("SELECT id FROM users") == ["2"]


def test_another_persons_held_row_is_not_unlinked(shop):
    shop.run(SCHEMA + "ALTER TABLE orders ADD packed_by int REFERENCES users (id)")
    shop.run("INSERT INTO orders VALUES (1, 2, NULL, '2000-01-01', 1)")
    shop.declare(USERS, ORDERS, *REST)
    shop.hold(subjectId="2")
    assert counts(shop.erase(ADA)["targets"][0]) == {"users": (0, 0, 1), "baskets": (1, 0, 0)}
    assert shop.sql("SELECT packed_by FROM orders") == ["1"]


def test_a_cascade_does_not_reach_rows_that_another_target_holds(shop):
    shop.run(f"{SCHEMA} CREATE TABLE payments (user_id int REFERENCES users (id) ON DELETE CASCADE)")
    shop.run("INSERT INTO payments VALUES (1)")
    shop.declare(USERS, ORDERS, *REST, purposes=["PROFILE"])
    shop.declare({"name": "payments", "subjectColumn": "user_id"}, name="till", purposes=["ORDERS"])
    shop.hold(purposes=["ORDERS"])
    request = shop.erase(ADA)
    assert (outcome_of(request), shop.sql("SELECT * FROM payments")) == ("ErasedExceptRetained", ["1"])

    shop.release(purposes=["ORDERS"])
    assert [target["erased"] for target in shop.finished(request)["targets"]] == [2, 1]


def test_set_null_does_not_hide_rows_from_a_target_that_runs_later(shop):
    shop.run(f"{SCHEMA} CREATE TABLE comments (author int REFERENCES users (id) ON DELETE SET NULL)")
    shop.run("INSERT INTO comments VALUES (1), (2)")
    shop.declare(USERS, ORDERS, *REST)
    shop.declare({"name": "comments", "subjectColumn": "author"}, name="forum", order=1)
    request = shop.finished({"id": shop.ask(ADA)})
    assert (outcome_of(request), shop.sql("SELECT * FROM comments"), shop.sql("SELECT id FROM users")) == (
        "Erased",
        ["2"],
        ["2"],
    )


@pytest.mark.parametrize("held", [{"subjectId": "2"}, {"subjectIdentifier": ADA | {"value": "cy@example.com"}}])
def test_a_row_that_names_someone_who_is_held_does_not_go_with_its_parent(shop, held):
    shop.run(f"{SCHEMA} CREATE TABLE notes (order_id int NOT NULL REFERENCES orders (id), created_by int, email text)")
    order(shop, 1, 20, user=1)
    shop.run("INSERT INTO notes VALUES (1, 2, 'cy@example.com')")
    notes = {"name": "notes", "through": {"table": "orders"}, "identifierColumns": {"email": "email"}}
    authors = {"name": "notes", "subjectColumn": "created_by", "columns": {"created_by": "Nullify"}}
    shop.declare(USERS, ORDERS, *REST, notes, authors)
    shop.hold(**held)
    assert outcome_of(shop.erase(ADA, confirm_targets=["shop"])) == "ErasedExceptRetained"
    assert shop.sql("SELECT * FROM notes") == ["1|2|cy@example.com"]
