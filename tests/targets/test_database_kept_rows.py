"""Rows that a request keeps for years, while the application, the target and the rules around them change."""

import pytest
from harness.product import claims, condition, eventually, policies, resource
from harness.shop import USERS, Shop, counts, outcome_of, sealed_names

ADA = "ada@example.com"
ORDERS = {"name": "orders", "purpose": "INVOICES", "timeColumn": "placed_at"}
BY_ID = ORDERS | {"subjectColumn": "user_id"}
BY_EITHER = BY_ID | {"identifierColumns": {"email": "email"}}
LINES = {"name": "order_lines", "through": {"table": "orders"}}
LOST = "were kept as this person's, and can no longer be followed"


def keep_an_order(shop, *tables, user=1, line_key=False):
    """Gives a request that keeps Ada's order, which is a year short of its minimum retention."""
    shop.run(f"""
        CREATE TABLE users (id int PRIMARY KEY, email varchar(60));
        CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users (id) ON DELETE SET NULL,
            email varchar(60), placed_at date);
        CREATE TABLE order_lines (order_id int NOT NULL REFERENCES orders (id) ON DELETE CASCADE);
        INSERT INTO users VALUES (1, '{ADA}'), (2, 'bob@example.com');
        INSERT INTO orders VALUES (7, {user}, '{ADA}', CURRENT_DATE - INTERVAL '9' YEAR), (8, 2, NULL, '2001-01-01');
        INSERT INTO order_lines VALUES (7), (8);
    """)
    if line_key:
        shop.run("ALTER TABLE order_lines ADD id serial PRIMARY KEY")
    shop.declare(*tables, LINES)
    request = shop.erase(ADA)
    assert counts(request["targets"][0])["orders"] == (0, 0, 1)
    return request


def two_years_on(shop, request):
    shop.site.restart_in(days=2 * 365)
    return shop.api.request_when(request["id"], lambda now: now["targets"][0]["state"] != "Refused")


def orders_and_lines(shop):
    return shop.sql("SELECT id FROM orders ORDER BY 1"), shop.sql("SELECT order_id FROM order_lines ORDER BY 1")


@pytest.mark.parametrize(
    "tables, meanwhile",
    [
        ([USERS, BY_ID], "DELETE FROM users WHERE id = 1"),
        (
            [{"name": "users", "identifierColumns": {"email": "email"}}, ORDERS | {"through": {"table": "users"}}],
            "UPDATE users SET email = 'unknown' WHERE id = 1",
        ),
    ],
)
def test_a_kept_row_that_loses_the_persons_names_is_not_forgotten(shop, tables, meanwhile):
    request = keep_an_order(shop, *tables)
    shop.run(meanwhile)
    request = two_years_on(shop, request)
    assert "no longer lead to them" in condition(request, "Stalled").get("message", ""), request
    assert orders_and_lines(shop) == (["7", "8"], ["7", "8"])
    assert outcome_of(shop.finished(shop.confirm(request))) == "Erased"
    assert (orders_and_lines(shop), shop.sql("SELECT id FROM users")) == ((["8"], ["8"]), ["2"])


def test_a_second_request_knows_of_the_rows_that_the_first_has_kept(embedded, postgres):
    shop = Shop(embedded, postgres)
    keep_an_order(shop, USERS, BY_ID)
    shop.run("DELETE FROM users WHERE id = 1")
    kept = {"orders": (0, 0, 1), "order_lines": (0, 0, 1)}
    assert counts(shop.preview(1)["targets"][0]) == kept
    second = shop.erase(1)
    assert (outcome_of(second), counts(second["targets"][0])) == ("ErasedExceptRetained", kept)


def test_a_newcomers_rows_are_not_certified_as_kept_once_the_persons_have_gone(embedded, postgres):
    shop = Shop(embedded, postgres)
    request = keep_an_order(shop, USERS, BY_EITHER)
    shop.run(f"INSERT INTO orders VALUES (9, NULL, '{ADA}', CURRENT_DATE)")
    shop.site.restart_in(days=2 * 365)
    eventually(lambda: "Rows in orders wait, since some are not among those" in shop.trouble(request["id"]))
    assert orders_and_lines(shop) == (["8", "9"], ["8"])


@pytest.mark.parametrize("youngest", [1, 2, 3])
def test_a_kept_address_keeps_no_older_order_that_shares_it(shop, youngest):
    shop.run(f"""
        CREATE TABLE addresses (id int PRIMARY KEY);
        CREATE TABLE orders (id int PRIMARY KEY, email varchar(60), placed_at date,
            ship int REFERENCES addresses (id), bill int REFERENCES addresses (id));
        INSERT INTO addresses VALUES (5), (6);
        INSERT INTO orders VALUES (1, '{ADA}', '2001-01-01', 5, 6), (2, '{ADA}', '2001-01-01', 5, 6),
            (3, '{ADA}', '2001-01-01', 5, 6);
        UPDATE orders SET placed_at = CURRENT_DATE - INTERVAL '9' YEAR, ship = NULL, bill = 5 WHERE id = {youngest};
    """)
    ways = [{"table": "orders", "column": "id", "equals": column} for column in ("ship", "bill")]
    addresses = [{"name": "addresses", "through": way} for way in ways]
    shop.declare(ORDERS | {"identifierColumns": {"email": "email"}}, *addresses)
    request = shop.erase(ADA)
    assert (shop.sql("SELECT id FROM orders"), shop.sql("SELECT id FROM addresses")) == ([str(youngest)], ["5"])
    assert outcome_of(shop.finished(two_years_on(shop, request))) == "Erased"
    assert shop.sql("SELECT id FROM addresses") == []


def test_a_kept_row_stays_kept_when_its_entry_stops_finding_it(embedded, postgres):
    shop = Shop(embedded, postgres)
    request = keep_an_order(shop, USERS, BY_EITHER, user="NULL")
    shop.declare(USERS, BY_ID, LINES)
    assert two_years_on(shop, request)["targets"][0].get("needs_confirmation")
    assert orders_and_lines(shop) == (["7", "8"], ["7", "8"])


def test_a_request_waits_while_a_table_with_kept_rows_is_not_listed(embedded, postgres):
    shop = Shop(embedded, postgres)
    request = keep_an_order(shop, USERS, BY_EITHER, user="NULL")
    shop.declare(USERS, ignore=["orders", "order_lines"])
    request = shop.api.request_when(request["id"], lambda now: now["targets"][0]["state"] != "Refused")
    assert "order_lines, orders" in request["targets"][0].get("message", ""), request
    shop.declare(USERS, BY_EITHER, LINES)
    shop.site.restart_in(days=2 * 365)
    assert (outcome_of(shop.finished(request)), orders_and_lines(shop)) == ("Erased", (["8"], ["8"]))


def test_nor_is_it_done_when_the_table_moves_to_a_target_that_it_does_not_have(embedded, postgres):
    shop = Shop(embedded, postgres)
    request = keep_an_order(shop, USERS, BY_EITHER, user="NULL")
    shop.declare(BY_EITHER, LINES, name="billing")
    shop.declare(USERS)
    shop.site.restart_in(days=2 * 365)
    request = shop.api.request_when(request["id"], lambda now: now["targets"][0]["state"] != "Refused")
    assert "order_lines, orders" in request["targets"][0].get("message", ""), request
    assert orders_and_lines(shop) == (["7", "8"], ["7", "8"])


def is_left_to_a_person(shop, request, table):
    """The request asks about the table, and ends once it is confirmed."""
    request = two_years_on(shop, request)
    assert f"Rows in {table} {LOST}" in request["targets"][0].get("message", ""), request
    shop.finished(shop.confirm(request))


@pytest.mark.parametrize(
    "table, meanwhile, left",
    [
        ("order_lines, orders", "UPDATE orders SET user_id = 2, email = NULL", (["7", "8"], ["7", "8"])),
        (
            "order_lines, orders",
            "UPDATE orders SET user_id = NULL, email = 'bob@example.com' WHERE id = 7",
            (["7", "8"], ["7", "8"]),
        ),
        ("order_lines", "UPDATE order_lines SET order_id = 8", (["8"], ["8", "8"])),
    ],
)
def test_a_kept_row_that_has_become_someone_elses_is_left(shop, table, meanwhile, left):
    request = keep_an_order(shop, USERS, BY_EITHER, line_key=True)
    shop.run(meanwhile)
    is_left_to_a_person(shop, request, table)
    assert (orders_and_lines(shop), shop.sql("SELECT id FROM users")) == (left, ["2"])


def test_the_question_stands_until_it_is_answered(embedded, postgres):
    shop = Shop(embedded, postgres)
    request = keep_an_order(shop, USERS, BY_EITHER)
    shop.run("UPDATE orders SET user_id = 2, email = NULL")
    two_years_on(shop, request)
    shop.run(f"INSERT INTO orders VALUES (9, NULL, '{ADA}', '2001-01-01')")
    shop.site.restart_in(days=3 * 365)
    eventually(lambda: "not among those" in shop.trouble(request["id"]))
    assert LOST in shop.trouble(request["id"])


def test_a_kept_parent_that_someone_elses_row_has_come_to_refer_to_is_left(shop):
    shop.run(f"""
        CREATE TABLE addresses (id int PRIMARY KEY);
        CREATE TABLE orders (id int PRIMARY KEY, email varchar(60), placed_at date,
            address_id int REFERENCES addresses (id));
        INSERT INTO addresses VALUES (3);
        INSERT INTO orders VALUES (7, '{ADA}', CURRENT_DATE - INTERVAL '9' YEAR, 3);
    """)
    addresses = {"name": "addresses", "through": {"table": "orders"}}
    shop.declare(ORDERS | {"identifierColumns": {"email": "email"}}, addresses)
    request = shop.erase(ADA)
    shop.run("DELETE FROM orders; INSERT INTO orders VALUES (8, 'bob@example.com', '2001-01-01', 3)")
    is_left_to_a_person(shop, request, "addresses")
    assert (shop.sql("SELECT address_id FROM orders"), shop.sql("SELECT id FROM addresses")) == (["3"], ["3"])


def keep_a_sale(shop):
    """Ada has bought from Bob. Gives the entries, and the request."""
    shop.run(f"""
        CREATE TABLE orders (id int PRIMARY KEY, buyer varchar(60), seller varchar(60), placed_at date);
        INSERT INTO orders VALUES (7, '{ADA}', 'bob@example.com', CURRENT_DATE - INTERVAL '9' YEAR);
    """)
    sides = ["buyer", "seller"]
    entries = [ORDERS | {"identifierColumns": {side: "email"}, "columns": {side: "Erased"}} for side in sides]
    shop.declare(*entries)
    return entries, shop.erase(ADA)


def test_a_kept_row_with_two_sides_is_masked_on_the_persons_side_unasked(shop):
    entries, request = keep_a_sale(shop)
    shop.declare(*reversed(entries))
    assert outcome_of(shop.finished(two_years_on(shop, request))) == "Erased"
    assert shop.sql("SELECT CONCAT(buyer, ' ', seller) FROM orders") == ["*ERASED* bob@example.com"]


def test_no_side_is_masked_once_nothing_says_which_is_the_persons(shop):
    entries, request = keep_a_sale(shop)
    shop.run("UPDATE orders SET buyer = 'new@example.com'")
    shop.declare(*reversed(entries))
    is_left_to_a_person(shop, request, "orders")
    assert shop.sql("SELECT CONCAT(buyer, ' ', seller) FROM orders") == ["new@example.com bob@example.com"]


@pytest.mark.parametrize(
    "migration, name", [("ALTER TABLE orders RENAME id TO number", "orders"), ("ALTER TABLE orders RENAME TO x", "x")]
)
def test_a_migration_that_puts_kept_rows_out_of_reach_is_asked_about(embedded, postgres, migration, name):
    shop = Shop(embedded, postgres)
    request = keep_an_order(shop, USERS, BY_ID)
    shop.run(f"DELETE FROM users WHERE id = 1; {migration}")
    shop.declare(USERS, BY_ID | {"name": name}, LINES | {"through": {"table": name}})
    is_left_to_a_person(shop, request, "orders")
    assert shop.sql(f"SELECT count(*) FROM {name}") == ["2"]


def test_kept_rows_that_the_application_has_deleted_trouble_nobody(shop):
    request = keep_an_order(shop, USERS, BY_EITHER)
    shop.run("DELETE FROM orders WHERE id = 7")
    assert outcome_of(shop.finished(two_years_on(shop, request))) == "Erased"


def test_nor_is_a_guest_then_taken_for_a_typing_mistake(embedded, postgres):
    shop = Shop(embedded, postgres)
    _, request = keep_a_sale(shop)
    shop.run("DELETE FROM orders")
    assert outcome_of(shop.finished(two_years_on(shop, request))) == "NothingHeld"


@pytest.mark.parametrize("decision", [{}, {"waive_targets": ["shop"]}, {"attest_targets": [{"name": "shop"}]}])
def test_the_keys_of_kept_rows_go_with_the_final_certificate(embedded, postgres, decision):
    shop = Shop(embedded, postgres)
    request = keep_an_order(shop, USERS, BY_EITHER)
    assert sealed_names(shop.site) == 2
    if "attest_targets" in decision:
        shop.run("DELETE FROM orders WHERE id = 7; DELETE FROM users WHERE id = 1")
    if decision:
        shop.api.ok("PATCH", f"/data-requests/{request['id']}", decision)
    else:
        shop.site.restart_in(days=2 * 365)
    shop.api.request_when(request["id"], lambda now: claims(now["evidence"]["certificate"])["final"])
    assert sealed_names(shop.site) == 0


def test_a_shorter_minimum_retention_has_to_be_confirmed(embedded, postgres):
    shop = Shop(embedded, postgres)
    request = keep_an_order(shop, USERS, BY_EITHER)
    *others, _ = policies()
    terms = {"retentionDays": 0, "minimumRetention": {"period": "10d", "legalBasis": "Tax law"}}
    mistyped = resource("RetentionPolicy", "invoices", purpose="INVOICES", **terms)
    shop.site.apply("policies", *others, mistyped)

    def is_judged(status):
        return status["observedGeneration"] > 1 and condition(status, "Reconciling").get("status") != "True"

    stalled = condition(shop.site.status_when("retentionpolicies", "invoices", is_judged), "Stalled")
    assert (stalled.get("reason"), orders_and_lines(shop)[0]) == ("WouldPurgeRecords", ["7", "8"])
    assert "target shop" in stalled["message"] and stalled["message"].endswith("confirm-shorter=10d")
    mistyped["metadata"]["annotations"] = {"efface.dev/confirm-shorter": "10d"}
    shop.site.apply("policies", *others, mistyped)
    eventually(lambda: orders_and_lines(shop)[0] == ["8"])
    assert outcome_of(shop.finished(request)) == "Erased"
