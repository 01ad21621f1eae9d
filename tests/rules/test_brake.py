"""A confirmation answers one question once, and raises only the allowance that was counted for it."""

import pytest
from harness.expiry import VISITS, ExpiringShop, ago, visits_policy
from harness.product import annotated, condition, eventually, resource

CALLS = VISITS | {"name": "calls", "purpose": "CALLS"}


def calls_policy(expire_after, confirm=None):
    policy = resource("RetentionPolicy", "calls", purpose="CALLS", retentionDays=0, expireAfter=expire_after)
    return annotated(policy, confirm_shorter=confirm)


def judged(site, name, generation):
    """The reason and the message of a policy, once its edit has been applied or has stalled."""

    def is_judged(status):
        return status["observedGeneration"] >= generation and condition(status, "Reconciling").get("status") != "True"

    ready = condition(site.status_when("retentionpolicies", name, is_judged), "Ready")
    return ready["reason"], ready["message"]


@pytest.fixture
def shop(embedded, postgres):
    """Visits expire after 30 days and calls after 90. The first run has been made, and 5,000 visits are young."""
    embedded.apply("calls", calls_policy("90d"))
    shop = ExpiringShop(embedded, postgres)
    shop.add_visits([0], 7, days=40)
    shop.add_visits(range(1, 5001), 7, days=1)
    shop.run("CREATE TABLE calls (id int PRIMARY KEY, user_id int, at timestamp)")
    shop.expire(VISITS, CALLS, confirm="yes")
    shop.run_of(1)
    return shop


def test_a_shorter_policy_for_another_table_does_not_lift_a_stall(shop):
    shop.run(f"UPDATE visits SET at = '{ago(days=900)}'")
    shop.question(5000)
    shop.site.apply("calls", calls_policy("89d"))
    assert judged(shop.site, "calls", 2)[0] == "InForce"
    assert len(shop.ids()) == 5000 and shop.question(5000).endswith("=yes,2")


def test_a_confirmed_policy_does_not_lift_the_stall_of_its_own_table(shop):
    shop.run(f"UPDATE visits SET at = '{ago(days=900)}' WHERE id > 1")
    shop.run(f"UPDATE visits SET at = '{ago(days=25)}' WHERE id = 1")
    shop.question(4999)
    shop.site.apply("visits", annotated(visits_policy("20d"), confirm_shorter="20d"))
    assert judged(shop.site, "visits", 2)[0] == "InForce"
    assert len(shop.ids()) == 5000 and shop.question(5000).endswith("=yes,2")


def test_a_shorter_policy_does_not_confirm_another_database(shop):
    with shop.database.server.database() as production:
        shop.database, shop.run = production, production.run
        shop.add_visits([1, 2], 7, days=40)
        shop.run("CREATE TABLE calls (id int PRIMARY KEY, user_id int, at timestamp)")
        shop.expire(VISITS, CALLS, confirm="yes")
        shop.question(2)
        shop.site.apply("calls", calls_policy("89d"))
        assert judged(shop.site, "calls", 2)[0] == "InForce"
        assert shop.ids() == [1, 2] and "another server or database" in shop.question(2)


@pytest.mark.parametrize("with_the_edit", [False, True])
def test_a_confirmed_policy_lets_the_rows_go_that_it_has_counted(shop, with_the_edit):
    shop.run(f"INSERT INTO calls SELECT id, 7, '{ago(days=60)}' FROM visits")
    if not with_the_edit:
        shop.site.apply("calls", calls_policy("50d"))
        assert "5000 rows" in judged(shop.site, "calls", 2)[1]
    shop.site.apply("calls", calls_policy("50d", confirm="50d"))
    assert shop.run_of(5000) == {"calls": {"deleted": 5000}}


def test_a_confirmation_is_for_the_rows_that_were_shown(shop):
    shop.run(f"UPDATE visits SET at = '{ago(days=900)}' WHERE id <= 3000")
    shop.question(3000)
    shop.site.process.stop()
    shop.run(f"INSERT INTO calls SELECT id, 7, '{ago(days=900)}' FROM visits")
    shop.expire(VISITS, CALLS, confirm="yes,2")
    shop.site.start(*shop.site.flags)
    shop.status_when(lambda status: status["expiry"].get("rowsDue") == 8000 or not shop.ids("calls"))
    assert len(shop.ids("calls")) == 5000 and shop.question(8000).endswith("=yes,3")


def test_an_annotation_that_stays_in_git_confirms_a_shorter_period_once(embedded):
    def declare(period, confirm):
        embedded.apply("calls", calls_policy(period, confirm))

    declare("10y", None)
    site = embedded.start()
    judged(site, "calls", 1)
    declare("1y", "1y")
    assert judged(site, "calls", 2)[0] == "InForce"
    declare("10y", "1y")
    assert judged(site, "calls", 3)[0] == "InForce"
    path = f"/subjects/{site.api.person('CALLS')}/records/calls"

    site.restart_in(days=800)
    declare("1y", "1y")
    reason, message = judged(site, "calls", 4)
    assert (reason, site.api.send("GET", path).status_code) == ("WouldPurgeRecords", 200)
    assert message.endswith("confirm-shorter=1y,2")
    declare("1y", "1y,2")
    eventually(lambda: not site.api.send("GET", path).ok)
