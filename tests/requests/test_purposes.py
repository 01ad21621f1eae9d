"""Erasing some purposes only, in Efface's own tables and in its targets."""

import json
import re

import pytest
import yaml
from harness.browser import Browser
from harness.product import claims, resource
from harness.services import Hook
from harness.shop import USERS, counts
from harness.targets import declare, outcomes, webhook

TABLES = [
    USERS,
    {"name": "mails", "identifierColumns": {"email": "email"}, "purpose": "NEWS"},
    {"name": "clicks", "through": {"table": "mails"}},
    {"name": "orders", "subjectColumn": "user_id", "purpose": "ORDERS"},
]
SCHEMA = """
    CREATE TABLE users (id int PRIMARY KEY, email text);
    CREATE TABLE mails (id int PRIMARY KEY, email text);
    CREATE TABLE clicks (id int PRIMARY KEY, mail_id int REFERENCES mails (id));
    CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users (id));
    INSERT INTO users VALUES (1, 'ada@example.com'), (2, 'bob@example.com');
    INSERT INTO mails VALUES (1, 'ada@example.com'), (2, 'bob@example.com');
    INSERT INTO clicks VALUES (1, 1), (2, 2);
    INSERT INTO orders VALUES (1, 1), (2, 2);
"""
ONLY_NEWS_HAS_GONE = {"users": [1, 2], "mails": [2], "clicks": [2], "orders": [1, 2]}


def ids_in(database):
    return {table: [row["id"] for row in rows] for table, rows in database.dump().items()}


def stock(shop):
    shop.run(SCHEMA)
    shop.declare(*TABLES)
    shop.api.person("NEWS", "ORDERS", id="1")


def test_only_those_purposes_go_and_the_person_stays_signed_up(shop):
    stock(shop)
    hooks = {"mailer": Hook(), "billing": Hook(), "crm": Hook()}
    purposes = {"mailer": ["NEWS"], "billing": ["ORDERS"], "crm": ["NEWS", "ORDERS"]}
    declare(shop.site, *[webhook(name, hook.url, purposes=purposes[name]) for name, hook in hooks.items()])

    shop.site.apply("request", resource("ErasureRequest", "consent", subjectId="1", purposes=["NEWS"]))
    status = shop.site.status_when("erasurerequests", "consent", lambda status: status.get("evidence"))
    certificate = claims(status["evidence"]["certificate"])
    assert (certificate["purposes"], certificate["erased"], certificate["outcome"]) == (
        ["NEWS"],
        {"NEWS": 1},
        "Partial",
    )
    assert outcomes(certificate) == {"crm": "Skipped", "mailer": "Erased", "shop": "Erased"}
    assert counts(certificate["targets"][-1]) == {"mails": (1, 0, 0), "clicks": (1, 0, 0)}
    assert ids_in(shop.database) == ONLY_NEWS_HAS_GONE
    assert [len(hook.got("subject.erase")) for hook in hooks.values()] == [1, 0, 0]

    assert [record["purpose"] for record in shop.api.pages("/subjects/1/records")] == ["ORDERS"]
    shop.api.put("1", "news", value="a new consent")
    assert shop.site.restart_in(days=400).api.get("/subjects/1/records/news")["value"] == "a new consent"
    names = [{"type": "subject_id", "value": "1"}, {"type": "email", "value": "ada@example.com"}]
    assert not any(one["erased"] for one in shop.api.ok("POST", "/erasure-checks", {"identifiers": names})["items"])


def test_a_grace_period_and_a_hold_bind_it_like_any_other(shop):
    stock(shop)
    shop.hold(subjectId="1", purposes=["NEWS"])
    id = shop.ask("ada@example.com", purposes=["NEWS"], grace_period="7d")
    assert shop.api.refusal("PUT", "/subjects/1/records/x", {"purpose": "NEWS", "value": 1})[0] == 409
    shop.api.put("1", "more", "ORDERS")
    shop.site.restart_in(days=8)
    assert claims(shop.settled(id)["evidence"]["certificate"])["outcome"] == "ErasedExceptRetained"
    assert ids_in(shop.database)["mails"] == [1, 2]

    shop.release(subjectId="1", purposes=["NEWS"])
    assert claims(shop.finished({"id": id})["evidence"]["certificate"])["outcome"] == "Erased"
    assert ids_in(shop.database) == ONLY_NEWS_HAS_GONE and len(shop.api.pages("/subjects/1/records")) == 2


def test_an_export_in_the_grace_period_gives_no_date_for_the_purge(shop):
    stock(shop)
    shop.ask(1, purposes=["NEWS"], grace_period="30d")
    (hidden,) = shop.export(1).json()["deleted_but_held"]
    assert hidden["note"] == "To be purged once the erasure of its purpose is carried out"


def test_a_table_that_cannot_tell_purposes_apart_is_left_alone_and_named(shop):
    shop.run(SCHEMA)
    shop.declare(*TABLES, purposes=["NEWS", "PROFILE"])
    request = shop.erase("ada@example.com", purposes=["NEWS"])
    certificate = claims(request["evidence"]["certificate"])
    assert (certificate["outcome"], certificate["targets"][0]["left_alone"]) == ("Partial", ["users"])
    assert ids_in(shop.database) == ONLY_NEWS_HAS_GONE


@pytest.mark.parametrize("fate", [{}, {"columns": {"email": "Erased"}}])
def test_the_names_that_lead_to_other_data_stay_for_a_later_erasure(shop, fate):
    shop.run(SCHEMA)
    shop.declare(USERS | {"purpose": "PROFILE"} | fate, *TABLES[1:])
    before = shop.database.dump()
    certificate = claims(shop.erase("ada@example.com", purposes=["PROFILE"])["evidence"]["certificate"])
    assert (certificate["outcome"], shop.database.dump()) == ("Partial", before)
    shop.erase("ada@example.com")
    assert [ids_in(shop.database)[table] for table in ("mails", "orders")] == [[2], [2]]


def test_the_command_takes_purposes_and_a_list_that_could_mean_everything_is_refused(embedded):
    site = embedded.start()
    id = site.api.person("NEWS", "PROFILE", "ORDERS")
    ask = {"subject_identifier": {"type": "subject_id", "value": id}, "confirm_deletion": True}
    for purposes, error in [([], "VALIDATION_FAILED"), (["news"], "INVALID_PURPOSE")]:
        assert site.api.refusal("POST", "/data-requests/delete", ask | {"purposes": purposes}) == (400, error)
    done = site.efface("erase", id, "--purpose", "NEWS", "--purpose", "PROFILE", "--yes", "--output", "json")
    assert json.loads(done.stdout)["purposes"] == ["NEWS", "PROFILE"]
    assert [record["purpose"] for record in site.api.pages(f"/subjects/{id}/records")] == ["ORDERS"]


def test_the_persons_page_says_which_purposes_were_erased(embedded, tmp_path):
    site = embedded.start()
    site.api.person("NEWS", "PROFILE", "ORDERS", id="bob")
    site.efface("erase", "bob", "--purpose", "NEWS", "--purpose", "PROFILE", "--yes")
    with Browser(site.url, tmp_path) as browser:
        browser.sign_in("admin")
        browser.open(f"/people/{site.api.ref('bob')}")
        assert re.search(r"Erasure requested\s+for NEWS, PROFILE by", browser.text())


def test_a_list_does_not_take_an_erasure_of_purposes_for_the_persons_own(embedded, tmp_path):
    site = embedded.start()
    site.api.person("NEWS", "PROFILE", id="bob")
    site.efface("erase", "bob", "--purpose", "NEWS", "--reference", "T-1", "--yes")
    (log := tmp_path / "log.csv").write_text("subject_id,type,ticket\nbob,erasure,T-1\n")
    site.efface("erase", "--from-file", log, "--yes")
    assert not site.api.send("GET", "/subjects/bob/records/profile").ok


def test_manifests_for_other_purposes_have_other_names_and_a_bare_field_erases_nobody(embedded):
    site = embedded.start()
    id = site.api.person("NEWS", "PROFILE")
    choices = [[], ["--purpose", "NEWS"], ["--purpose", "PROFILE"]]
    manifests = [yaml.safe_load(site.efface("erase", id, "--emit-manifest", *flags).stdout) for flags in choices]
    assert len({manifest["metadata"]["name"] for manifest in manifests}) == 3
    site.apply("bare", resource("ErasureRequest", "bare", subjectId=id, purposes=None))
    site.reason("erasurerequests", "bare", "Invalid")
    assert len(site.api.pages(f"/subjects/{id}/records")) == 2
