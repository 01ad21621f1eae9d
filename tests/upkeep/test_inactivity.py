"""An InactivityPolicy in a manifests folder, with the clock moved between starts."""

from datetime import UTC, datetime

import pytest
from harness.product import annotated, claims, condition, eventually, resource
from harness.shop import USERS, Shop

FLAGS = "--sweep-interval", "200ms", "--metrics-listen", "127.0.0.1:0"


def declare(site, confirm=None, name="idle", **spec):
    site.apply(name, annotated(resource("InactivityPolicy", name, **spec), confirm_shorter=confirm))


def question(site, subjects):
    def has_counted(status):
        return condition(status, "Stalled").get("reason") == "WouldEraseSubjects" and status["subjectsDue"] == subjects

    return condition(site.status_when("inactivitypolicies", "idle", has_counted), "Stalled")["message"]


def requests_for_idleness(site, number):
    def look():
        found = site.api.pages("/data-requests?state=inactivity")
        return len(found) == number and found

    return eventually(look)


def is_there(site, id):
    return site.api.send("GET", f"/subjects/{id}/records/news").ok


@pytest.mark.parametrize("include_targets", [False, True])
def test_it_asks_first_and_then_erases_only_the_idle(embedded, database, include_targets):
    shop, site = Shop(embedded, database, *FLAGS), embedded
    shop.run("CREATE TABLE users (id int PRIMARY KEY, email text)")
    shop.declare(USERS)
    for id in "1234":
        shop.api.person("NEWS", id=id)
        shop.run(f"INSERT INTO users VALUES ({id}, 'user{id}@example.com')")
    site.restart_in(days=300)
    site.api.ok("POST", "/subjects/2/touch")
    site.api.put("3", "news")
    site.api.get("/subjects/1/records/news")
    shop.export(1)

    spec = {"eraseAfter": "1y", "gracePeriod": "30d", "includeTargets": include_targets}
    declare(site, **spec)
    assert question(site.restart_in(days=370), 2).endswith("efface.dev/confirm-shorter=1y") and is_there(site, 1)
    declare(site, "1y", **spec)
    requests_for_idleness(site, 2)
    assert [is_there(site, id) for id in "1234"] == [False, True, True, False]
    site.api.ok("POST", "/subjects/4/touch")
    assert site.api.get("/subjects/4/records/news")["value"] == "a value"

    (request,) = [one for one in requests_for_idleness(site.restart_in(days=401), 2) if one["phase"] != "Cancelled"]
    certificate = claims(shop.settled(request["id"])["evidence"]["certificate"])
    assert (certificate["subject_ref"], certificate["erased"]) == (site.api.ref("1"), {"NEWS": 1})
    assert certificate["outcome"] == ("Erased" if include_targets else "Partial")
    assert shop.sql("SELECT id FROM users ORDER BY id") == list("234" if include_targets else "1234")
    assert [is_there(site, id) for id in "1234"] == [False, True, True, True]
    assert request["id"] not in str(site.api.pages("/data-requests?state=all")) and not site.metric(
        "erasure_requests_overdue"
    )


def test_a_shorter_period_asks_again_and_a_second_policy_is_refused(embedded):
    site = embedded.start(*FLAGS)
    id = site.api.person("NEWS")
    declare(site, "3y", eraseAfter="3y")
    site.reason("inactivitypolicies", "idle", "InForce")
    declare(site, "1d", name="another", eraseAfter="1d")
    site.restart_in(days=400).reason("inactivitypolicies", "another", "DuplicatePolicy")

    declare(site, "3y", eraseAfter="1y")
    assert "take more than was confirmed" in question(site, 1) and is_there(site, id)
    eventually(lambda: site.metric("retention_unconfirmed") == 1)
    declare(site, "1y", eraseAfter="1y")
    (request,) = requests_for_idleness(site, 1)
    assert claims(site.api.certified(request["id"])["evidence"]["certificate"])["outcome"] == "Erased"
    assert site.metric("idle_subjects_total") == 1


def test_a_list_makes_its_own_request_for_someone_who_is_hidden_for_being_idle(embedded, tmp_path):
    site = embedded.start(*FLAGS)
    site.api.person("NEWS", id="ada")
    declare(site, "1y", eraseAfter="1y", gracePeriod="30d")
    site.reason("inactivitypolicies", "idle", "InForce")
    (idle,) = requests_for_idleness(site.restart_in(days=370), 1)
    day = datetime.fromtimestamp(idle["received_at"] / 1000, UTC)
    (log := tmp_path / "log.csv").write_text(f"subject_id,type,received\nada,erasure,{day:%F}\n")
    site.efface("erase", "--from-file", log, "--yes")
    assert len(site.api.pages("/data-requests?state=all")) == 1 and not site.api.send("POST", "/subjects/ada/touch").ok
