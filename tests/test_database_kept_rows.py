"""Rows that a request keeps for years, while the application, the target and the rules around them change."""

import pytest
from harness.product import claims, condition, eventually, policies, resource
from harness.shop import USERS, Shop, counts, outcome_of, sealed_names

ADA = "ada@example.com"
ORDERS = {"name": "orders", "purpose": "INVOICES", "timeColumn": "placed_at"}
BY_ID = ORDERS | {"subjectColumn": "user_id"}
BY_EITHER = BY_ID | {"identifierColumns": {"email": "email"}}
LINES = {"name": "order_lines", "through": {"table": "orders"}}


def keep_an_order(shop, *tables, user=1):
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
            "UPDATE users SET email = 'new@example.com' WHERE id = 1",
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


def test_kept_rows_that_the_application_has_deleted_trouble_nobody(shop):
    request = keep_an_order(shop, USERS, BY_EITHER)
    shop.run("DELETE FROM orders WHERE id = 7")
    assert outcome_of(shop.finished(two_years_on(shop, request))) == "Erased"


@pytest.mark.parametrize("decision", [{}, {"waive_targets": ["shop"]}, {"attest_targets": [{"name": "shop"}]}])
def test_the_keys_of_kept_rows_go_with_the_final_certificate(embedded, postgres, decision):
    shop = Shop(embedded, postgres)
    request = keep_an_order(shop, USERS, BY_EITHER)
    assert sealed_names(shop.site) == 2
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
