"""A minimum retention that counts from the end of the year, and times before 1970."""

from datetime import UTC, datetime

import pytest
from harness.expiry import VISITS, ExpiringShop, visits_policy
from harness.product import annotated, claims, condition, efface, resource
from harness.services import Hook
from harness.shop import Shop, outcome_of
from harness.targets import declare, webhook, with_targets

YEAR = datetime.now(UTC).year
INVOICES = {"name": "invoices", "subjectColumn": "user_id", "purpose": "BOOKS", "timeColumn": "at"}


def minimum(period="8y", **fields):
    return {"period": period, "legalBasis": "Tax law", "from": "EndOfYear"} | fields


def books(retention):
    return resource("RetentionPolicy", "books", purpose="BOOKS", retentionDays=0, minimumRetention=retention)


def in_force(site):
    return condition(site.reason("retentionpolicies", "books", "InForce"), "Ready")["message"]


def millis(*date):
    return int(datetime(*date, tzinfo=UTC).timestamp()) * 1000


def test_a_record_stays_until_the_end_of_its_fiscal_year_and_the_period(embedded):
    embedded.apply("books", books(minimum(yearEnds="06-30")))
    site = embedded.start()
    assert "8 years of the end of the fiscal year (30 June) of their creation (Tax law)" in in_force(site)
    path = f"/subjects/{site.api.person('BOOKS')}/records/books"
    made = datetime.fromtimestamp(site.api.get(path)["created_at"] / 1000, UTC)
    assert site.api.ok("DELETE", path)["purge_due_at"] == millis(made.year + 8 + (made.month > 6), 7, 1)


def test_an_erasure_keeps_a_row_until_the_end_of_its_year_and_the_period(embedded, database):
    embedded.apply("books", books(minimum()))
    shop = Shop(embedded, database)
    in_force(shop.site)
    shop.run(f"""
        CREATE TABLE invoices (id int PRIMARY KEY, user_id int, at date);
        INSERT INTO invoices VALUES (1, 7, '{YEAR - 9}-12-31'), (2, 7, '{YEAR - 8}-01-01');
    """)
    shop.declare(INVOICES)
    request = shop.erase(7)
    assert (outcome_of(request), shop.sql("SELECT id FROM invoices")) == ("ErasedExceptRetained", ["2"])
    assert claims(request["evidence"]["certificate"])["targets"][0]["until"] == millis(YEAR + 1, 1, 1)


def test_expiry_counts_the_year_in_the_entrys_zone(embedded, postgres):
    """In Berlin, visit 2 was half an hour into the new year."""
    shop = ExpiringShop(embedded, postgres)
    shop.site.apply("visits", visits_policy("30d", minimumRetention=minimum()))
    shop.site.status_when("retentionpolicies", "visits", lambda status: status["observedGeneration"] == 2)
    shop.run(f"""
        CREATE TABLE visits (id int PRIMARY KEY, user_id int, at timestamptz);
        INSERT INTO visits VALUES (1, 7, '{YEAR - 9}-12-31 22:30+00'), (2, 7, '{YEAR - 9}-12-31 23:30+00');
    """)
    shop.expire(VISITS | {"timeZone": "Europe/Berlin"}, confirm="yes")
    assert (shop.run_of(1), shop.ids()) == ({"visits": {"deleted": 1}}, [2])


def test_a_time_before_1970_counts_as_what_it_is(embedded, postgres):
    embedded.apply("books", books({"period": f"{YEAR - 1965}y", "legalBasis": "Tax law"}))
    shop = Shop(embedded, postgres)
    in_force(shop.site)
    shop.run("""
        CREATE TABLE invoices (id int PRIMARY KEY, user_id int, at date);
        INSERT INTO invoices VALUES (1, 7, '1960-05-05'), (2, 7, '1968-05-05');
    """)
    shop.declare(INVOICES)
    shop.erase(7)
    assert shop.sql("SELECT id FROM invoices") == ["2"]


@pytest.mark.parametrize("earlier", [{"from": "Creation"}, {"yearEnds": "06-30"}])
def test_an_earlier_start_is_a_shorter_period(embedded, postgres, earlier):
    embedded.apply("books", books(minimum()))
    shop = Shop(embedded, postgres)
    in_force(shop.site)
    shop.run("CREATE TABLE invoices (id int PRIMARY KEY, user_id int, at date)")
    shop.declare(INVOICES)
    shop.site.apply("books", books(minimum(**earlier)))
    stalled = condition(shop.site.reason("retentionpolicies", "books", "WouldPurgeRecords"), "Stalled")
    assert stalled["message"].endswith("confirm-shorter=8y")
    shop.site.apply("books", annotated(books(minimum(**earlier)), confirm_shorter="8y"))
    assert "the end of the year" not in in_force(shop.site)


def test_a_webhook_is_told_from_when_it_counts(embedded):
    embedded.apply("books", books(minimum()))
    site = with_targets(embedded)
    in_force(site)
    hook = Hook()
    declare(site, webhook("crm", hook.url, purposes=["BOOKS"]))
    site.api.certified(site.api.erase(site.api.person("NEWS")))
    told = [call["data"]["minimum_retention"] for call in hook.got("subject.preview")]
    expected = {"purpose": "BOOKS", "period": "8y", "legal_basis": "Tax law", "from": "EndOfYear", "year_ends": "12-31"}
    assert told[0] == [expected]


@pytest.mark.parametrize(
    "fields, cause",
    [({"from": "Creation", "yearEnds": "06-30"}, "EndOfYear"), ({"yearEnds": "06-31"}, "such as 06-30")],
)
def test_a_year_end_that_means_nothing_is_refused(embedded, fields, cause):
    embedded.apply("books", books(minimum(**fields)))
    done = efface("validate", embedded.manifests / "books.yaml", status=1)
    assert cause in done.stdout + done.stderr
