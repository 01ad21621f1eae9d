"""Holds that staff place through the API, under a running controller."""

from harness.product import claims
from harness.shop import USERS, Shop


def hold(api, kind, value):
    return api.ok(
        "POST", "/holds", {"name": "claim", "subject_identifier": {"type": kind, "value": value}, "reason": "x"}
    )


def grounds(request):
    return {kept["ground"] for kept in claims(request["evidence"]["certificate"])["retained"]}


def test_a_hold_on_an_address_binds_whoever_then_signs_up_with_it(embedded):
    api = embedded.start().api
    hold(api, "email", "ada@example.com")
    api.person("NEWS", id="ada", identifiers={"email": "ada@example.com"})
    request = api.certified(api.erase("ada", mode="HardDelete"))
    assert grounds(request) == {"Legal hold claim"} and api.get("/subjects/ada/retained-records")["items"]


def test_a_hold_on_an_id_keeps_the_rows_under_an_address_that_its_person_has_given_up(embedded, postgres):
    shop = Shop(embedded, postgres)
    shop.run("""
        CREATE TABLE users (id int PRIMARY KEY, email text); INSERT INTO users VALUES (7, 'ada@example.com');
        CREATE TABLE news (email text); INSERT INTO news VALUES ('ada@example.com');
    """)
    shop.declare(USERS, {"name": "news", "identifierColumns": {"email": "email"}})
    hold(shop.api, "subject_id", "7")
    shop.run("UPDATE users SET email = 'lovelace@example.com'")
    ask = {"subject_identifier": {"type": "email", "value": "ada@example.com"}, "confirm_deletion": True}
    request = shop.api.ok("POST", "/data-requests/delete", ask)["id"]
    assert grounds(shop.api.certified(request)) == {"Legal hold claim"} and shop.sql("SELECT email FROM news")
    shop.api.ok("POST", "/holds/claim/release")
    shop.api.request_when(request, lambda seen: seen["phase"] == "Completed")
    assert (shop.sql("SELECT email FROM news"), shop.sql("SELECT id FROM users")) == ([], ["7"])
    found = shop.api.ok("POST", "/data-requests/search", ask["subject_identifier"])["items"]
    assert [one["id"] for one in found] == [request]
