"""The console's page "What we keep", and its download."""

import csv

from harness.browser import Browser
from harness.expiry import VISITS, ExpiringShop, visits_policy
from harness.product import eventually
from harness.shop import USERS

REASON = '=1+1 <img src=x id="injected">'


def download(browser):
    browser.open("/what-we-keep")
    file = browser.download("Download as CSV", "what-we-keep-*.csv")
    lines = list(csv.DictReader(file.read_text("utf-8-sig").splitlines()))
    file.unlink()
    return {line["what"]: line for line in lines}


def test_it_says_what_is_kept_and_what_is_overdue_or_uncovered(embedded, database, tmp_path):
    shop = ExpiringShop(embedded, database)
    shop.site.apply("visits", visits_policy("30d", description=REASON))
    shop.add_visits([1, 2], 7, days=20)
    shop.run("CREATE TABLE users (id int PRIMARY KEY, email text); CREATE TABLE leads (email text)")
    shop.run("CREATE TABLE payments (id int PRIMARY KEY, user_id int, visit_id int NOT NULL REFERENCES visits (id))")
    tables = USERS, VISITS, {"name": "payments", "subjectColumn": "user_id"}
    shop.expire(*tables)
    shop.question(0)
    shop.site.restart_in(days=11)
    shop.question(2)

    with Browser(shop.site.url, tmp_path) as browser:
        browser.sign_in("admin")
        browser.use("What we keep", REASON, "what-we-keep")
        lines = download(browser)
        visits, leads = lines["visits"], next(line for what, line in lines.items() if what.endswith("leads"))
        assert (visits["store"], visits["purposes"], visits["why"][:5]) == ("shop", "VISITS", "'=1+1")
        assert "30 days" in visits["how_long"] and "2 rows" in visits["overdue"] and not visits["uncovered"]
        assert "no target lists" in leads["uncovered"] and "No period" in lines["users"]["uncovered"]
        assert "10 years" in lines["Records of INVOICES"]["how_long"]
        assert "Tax law" in lines["Records of INVOICES"]["why"]
        assert "goes with an expired row" in lines["payments"]["how_long"]

        shop.expire(*tables, confirm="yes")
        shop.run_of(2)
        eventually(lambda: not download(browser)["visits"]["overdue"])


def test_each_line_has_the_period_that_really_ends_it(embedded, postgres, tmp_path):
    shop = ExpiringShop(embedded, postgres)
    shop.site.apply("visits", visits_policy("30d", minimumRetention={"period": "30d", "legalBasis": "Audit"}))
    shop.add_visits([1], 7, days=1)
    shop.run("""
        CREATE TABLE clicks (id int PRIMARY KEY, visit_id int REFERENCES visits (id));
        CREATE TABLE notes (id int PRIMARY KEY, visit_id int REFERENCES visits (id), user_id int);
    """)
    shop.hold(purposes=["VISITS"])
    through = {"through": {"table": "visits"}}
    visits = VISITS | {"columns": {"user_id": "Nullify"}}
    shop.expire(visits, {"name": "clicks"} | through, {"name": "notes", "subjectColumn": "user_id"} | through)
    shop.question(0)

    with Browser(shop.site.url, tmp_path) as browser:
        browser.sign_in("admin")
        lines = download(browser)
    held = " For now, the hold case keeps all of it."
    assert lines["visits"]["how_long"] == (
        f"For 30 days from the time in the column at, and then overwritten in user_id. At least 30 days.{held}"
    )
    assert lines["clicks"]["how_long"] == f"Until the row of visits that it belongs with expires, after 30 days.{held}"
    assert not lines["clicks"]["uncovered"] and "belongs with none of visits" in lines["notes"]["uncovered"]
