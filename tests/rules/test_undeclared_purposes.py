"""A purpose that no RetentionPolicy declares, in a hold or a table, is a fault and protects all that it might mean."""

from harness.expiry import VISITS, ExpiringShop
from harness.product import condition, eventually, resource
from harness.services import Hook
from harness.shop import Shop, outcome_of
from harness.targets import declare, webhook, with_targets


def hold(site, purpose, **spec):
    site.apply("case", resource("LegalHold", "case", purposes=[purpose], **spec))


def judged(site, plural, name):
    def is_judged(status):
        return condition(status, "Ready") and condition(status, "Reconciling").get("status") != "True"

    return condition(site.status_when(plural, name, is_judged), "Ready")


def policy(purpose, **spec):
    return resource("RetentionPolicy", "late", purpose=purpose, retentionDays=0, **spec)


def test_a_misspelt_hold_keeps_everything_until_it_is_corrected(embedded):
    site = embedded.start("--sweep-interval", "200ms")
    id = site.api.person("NEWS", "PROFILE")
    hold(site, "NWES", subjectId=id)
    ready = judged(site, "legalholds", "case")
    assert ready["reason"] == "Invalid" and "NWES" in ready["message"]

    site.api.put(id, "news", value="a newer value")
    request = site.api.erase(id)
    site.api.request_when(request, lambda now: "the hold case is invalid" in str(now["conditions"]))
    hold(site, "NEWS", subjectId=id)
    site.reason("legalholds", "case", "InForce")
    assert outcome_of(site.api.certified(request)) == "ErasedExceptRetained"
    kept = site.api.pages(f"/subjects/{id}/retained-records")
    assert sorted(record["value"] for record in kept) == ["a newer value", "a value"]


def test_a_policy_that_comes_later_makes_a_hold_valid(embedded):
    site = embedded.start()
    hold(site, "CLAIMS")
    assert judged(site, "legalholds", "case")["reason"] == "Invalid"
    site.apply("late", policy("CLAIMS"))
    site.reason("legalholds", "case", "InForce")
    assert outcome_of(site.api.certified(site.api.erase(site.api.person("NEWS")))) == "Erased"


def test_the_api_refuses_a_hold_on_a_purpose_that_only_a_target_has(embedded):
    site = with_targets(embedded)
    (status,) = declare(site, webhook("crm", Hook().url, purposes=["CLAIMS"]))
    new = {"name": "case", "purposes": ["CLAIMS"], "reason": "A dispute"}
    assert site.api.refusal("POST", "/holds", new) == (400, "INVALID_PURPOSE")
    assert "CLAIMS" in status["warnings"][0]


def test_a_table_with_a_misspelt_purpose_loses_nothing_until_it_is_mended(embedded, postgres):
    shop = Shop(embedded, postgres)
    shop.run("CREATE TABLE invoices (id int PRIMARY KEY, user_id int); INSERT INTO invoices VALUES (1, 7)")
    assert "INVOCING" in shop.refusal({"name": "invoices", "subjectColumn": "user_id", "purpose": "INVOCING"})
    assert judged(shop.site, "datatargets", "shop")["reason"] == "Invalid"
    request = shop.ask(7)
    assert "INVOCING" in shop.trouble(request) and shop.sql("SELECT id FROM invoices") == ["1"]
    shop.site.apply("late", policy("INVOCING"))
    shop.site.reason("datatargets", "shop", "Reachable")
    eventually(lambda: not shop.sql("SELECT id FROM invoices"))


def test_a_confirmation_of_expiry_waits_for_the_policy(embedded, postgres):
    shop = ExpiringShop(embedded, postgres)
    shop.add_visits(range(500), 7, days=40)
    shop.expire(VISITS | {"purpose": "CLICKS"}, confirm="yes")
    shop.site.reason("datatargets", "shop", "Invalid")
    shop.site.apply("late", policy("CLICKS", expireAfter="30d"))
    assert shop.run_of(500) == {"visits": {"deleted": 500}}
