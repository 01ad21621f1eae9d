"""Expiry, inactivity, erasure by purpose and rechecks, through resources on the real API server."""

import pytest
from harness.cluster import Release
from harness.expiry import VISITS, ago, visits_policy
from harness.product import Api, claims, condition, eventually, faketime_library, metric, resource
from harness.shop import USERS, secret

MAILS = {"name": "mails", "subjectColumn": "user_id", "purpose": "NEWS"}


@pytest.fixture
def cluster(control_plane):
    yield control_plane
    control_plane.kubectl("delete", "efface", "--all", "--all-namespaces", "--wait=false")
    control_plane.kubectl("-n", "efface", "delete", "lease", "--all")


def start(release, days):
    """Only the clock of Efface moves, and not that of the API server."""
    for pod in release.pods:
        pod.stop()
    clock = {"LD_PRELOAD": faketime_library(), "FAKETIME": f"+{days}d", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    return release.pod("api", clock)


def test_retention_is_declared_confirmed_and_watched_with_kubectl(cluster, database):
    release = Release(
        cluster, None, embedded={"enabled": True}, targets={"allowedHosts": ["127.0.0.1"]}, sweepInterval="1s"
    )
    namespace, api = cluster.team(start(release, 0).url)
    database.run(f"""
        CREATE TABLE users (id int PRIMARY KEY, email text);
        CREATE TABLE mails (id int PRIMARY KEY, user_id int);
        CREATE TABLE visits (id int PRIMARY KEY, user_id int, at date);
        INSERT INTO users VALUES (1, 'ada@example.com'), (2, 'bob@example.com');
        INSERT INTO mails VALUES (1, 1), (2, 2);
        INSERT INTO visits VALUES (1, 2, '{ago(days=0):%F}'), (2, 2, '{ago(days=-15):%F}');
    """)
    for id in "12":
        api.person("NEWS", "PROFILE", id=id)
    keys, spec = secret("shop", url=database.url), {"secretRef": {"name": "shop"}, "tables": [USERS, MAILS, VISITS]}
    keys["metadata"]["namespace"] = namespace
    cluster.apply(
        keys,
        visits_policy("30d", namespace),
        resource("DataTarget", "shop", namespace, **{database.server.kind: spec}),
        resource("InactivityPolicy", "idle", namespace, eraseAfter="30d", includeTargets=True),
        resource("ErasureRequest", "consent", namespace, subjectId="2", purposes=["NEWS"]),
    )
    consent = claims(cluster.wait(namespace, "erasurerequest/consent", "Complete")["evidence"]["certificate"])
    assert (consent["purposes"], consent["erased"]) == (["NEWS"], {"NEWS": 1})
    assert (database.sql("SELECT id FROM mails"), len(database.sql("SELECT id FROM users"))) == (["1"], 2)
    assert "immutable" in cluster.patch(namespace, "erasurerequest/consent", status=1, purposes=None).stderr
    assert "longer than zero" in cluster.patch(namespace, "inactivitypolicy/idle", status=1, eraseAfter="0d").stderr

    def status_when(what, holds):
        return eventually(lambda: holds(status := cluster.get(namespace, what)["status"]) and status)

    restore, api = database.backup(), Api(start(release, 40).url, api.token)
    api.ok("POST", "/subjects/2/touch")
    idle = status_when("inactivitypolicy/idle", lambda status: status.get("subjectsDue") == 1)
    target = status_when("datatarget/shop", lambda status: status["expiry"].get("rowsDue") == 1)
    assert [condition(one, "Stalled")["reason"] for one in (idle, target)] == [
        "WouldEraseSubjects",
        "WouldPurgeRecords",
    ]
    cluster.kubectl("-n", namespace, "annotate", "datatarget/shop", "efface.dev/confirm-expiry=yes")
    cluster.kubectl("-n", namespace, "annotate", "inactivitypolicy/idle", "efface.dev/confirm-shorter=30d")
    cluster.wait(namespace, "inactivitypolicy/idle")
    status_when("datatarget/shop", lambda status: status["expiry"].get("lastRun", {}).get("rowsExpired") == 1)
    (request,) = eventually(lambda: api.pages("/data-requests?state=inactivity"))
    assert claims(api.certified(request["id"])["evidence"]["certificate"])["outcome"] == "Erased"
    assert [database.sql(f"SELECT id FROM {table}") for table in ("users", "mails", "visits")] == [["2"], [], ["2"]]

    restore()
    pod = start(release, 42)
    assert cluster.reason(namespace, "datatarget/shop", "PeopleAreBack", "StillErased")["peopleBack"] == 1
    eventually(lambda: metric(pod.metrics_url, "erased_people_back") == 1)
    assert not [line for pod in release.pods for line in pod.log.splitlines() if "forbidden" in line]
