"""What holds in any cluster with the chart installed. These need only kubectl and the API's URL."""

import json

import pytest
import yaml
from harness.cluster import chart_of
from harness.product import REPO, Api, claims, condition, eventually, resource, unique


@pytest.fixture
def cluster(installed):
    return installed[0]


@pytest.fixture
def team(installed):
    return installed[0].team(installed[1])


def test_a_service_account_gets_what_rbac_gives_it_and_no_more(installed, team):
    (cluster, url), (theirs, their_api) = installed, team
    id, ours = their_api.person("NEWS", "ORDERS"), cluster.namespace()
    forbidden = (403, "FORBIDDEN")

    def workload(**headers):
        """A new token each time, since a decision is remembered for 10 s."""
        return Api(url, cluster.token(ours), **headers)

    assert workload().refusal("GET", "/policies") == forbidden
    cluster.bind(ours, "read")
    eventually(lambda: workload().send("GET", "/policies").ok)
    assert workload().refusal("POST", "/subjects", {"subject_id": id}) == forbidden
    assert workload().refusal("GET", f"/subjects/{id}") == (404, "SUBJECT_NOT_FOUND")
    assert workload(**{"X-Scope": theirs}).refusal("GET", f"/subjects/{id}") == forbidden
    for audience in (None, "another"):
        assert Api(url, cluster.token(ours, audience=audience)).refusal("GET", "/policies") == (401, "UNAUTHENTICATED")

    rule = {"apiGroups": ["efface.dev"], "resources": ["subjects"], "verbs": ["read"], "resourceNames": ["NEWS"]}
    cluster.apply(
        {
            "apiVersion": "rbac.authorization.k8s.io/v1",
            "kind": "ClusterRole",
            "metadata": {"name": f"efface-{ours}"},
            "rules": [rule],
        }
    )
    cluster.bind(theirs, ours, account_in=ours)
    visitor = eventually(lambda: (api := workload(**{"X-Scope": theirs})).send("GET", "/policies").ok and api)
    assert [record["purpose"] for record in visitor.pages(f"/subjects/{id}/records")] == ["NEWS"]
    assert their_api.pages(f"/subjects/{id}/audit-events")[-1]["actor"] == f"system:serviceaccount:{ours}:app"


def test_a_request_applied_again_gets_its_old_evidence_and_spares_someone_who_came_back(cluster, team):
    namespace, api = team
    request = resource("ErasureRequest", "ticket", namespace, subjectId=(id := api.person("NEWS")))
    cluster.apply(request)
    first = cluster.wait(namespace, "erasurerequest/ticket", "Complete")
    cluster.kubectl("-n", namespace, "delete", "erasurerequest/ticket")
    api.person("NEWS", id=id, after_erasure=True)
    cluster.apply(
        request, resource("ErasureRequest", "late", namespace, subjectId=id, receivedAt="2026-01-31T09:00:00Z")
    )
    assert (
        cluster.reason(namespace, "erasurerequest/ticket", "SubjectRecreated", "Complete")["evidence"]
        == first["evidence"]
    )
    assert (
        cluster.reason(namespace, "erasurerequest/late", "SubjectRecreated", "Stalled")["deadline"]
        == "2026-02-28T23:59:59Z"
    )
    assert api.get(f"/subjects/{id}/records/news")["value"] == "a value"


def test_a_request_deleted_midway_still_finishes(cluster, team):
    namespace, api = team
    cluster.apply(resource("ErasureRequest", "ticket", namespace, subjectId=api.person("NEWS"), gracePeriod="8s"))
    request = cluster.reason(namespace, "erasurerequest/ticket", "GracePeriod")["requestId"]
    cluster.kubectl("-n", namespace, "delete", "erasurerequest/ticket")
    assert api.certified(request)["records"]["purged"] == 1


def test_preview_confirm_and_cancel(cluster, team):
    (namespace, api), name = team, "erasurerequest/ticket"
    path = f"/subjects/{(id := api.person('NEWS', 'INVOICES'))}/records/news"
    cluster.apply(
        resource("ErasureRequest", "ticket", namespace, subjectId=id, preview=True, gracePeriod="7d"),
        resource("ErasureRequest", "typo", namespace, subjectId=f"{id}x"),
    )
    assert cluster.reason(namespace, name, "Previewed")["retained"][0]["ground"] == "Tax law" and api.get(path)
    assert "evidence" not in cluster.reason(namespace, "erasurerequest/typo", "SubjectNotFound", "Stalled")
    cluster.patch(namespace, name, preview=False)
    assert (
        cluster.reason(namespace, name, "GracePeriod")["phase"] == "Suppressed"
        and api.send("GET", path).status_code == 410
    )
    cluster.patch(namespace, name, cancel=True)
    assert cluster.reason(namespace, name, "Cancelled") and api.get(path)


def test_a_hold_applied_together_with_a_hard_delete_wins_and_only_a_release_ends_it(cluster, team):
    (namespace, api), name = team, "erasurerequest/ticket"
    hold = resource(
        "LegalHold", "case", namespace, subjectId=(id := api.person("NEWS", "PROFILE", "ORDERS")), purposes=["PROFILE"]
    )
    cluster.apply(resource("ErasureRequest", "ticket", namespace, subjectId=id, mode="HardDelete"), hold)
    status = cluster.wait(namespace, name, "Complete")
    assert (status["phase"], status["records"]) == (
        "Retained",
        {"found": 3, "tombstoned": 3, "purged": 2, "retained": 1},
    )
    cluster.kubectl("-n", namespace, "delete", "legalhold/case")
    second = api.certified(api.erase(id, mode="HardDelete"))
    assert second["phase"] == "Retained" and len(api.pages(f"/subjects/{id}/retained-records")) == 1
    hold["spec"]["released"] = True
    cluster.apply(hold)
    assert claims(cluster.reason(namespace, name, "Erased")["evidence"]["certificate"])["final"]


def test_a_policys_life_in_git(cluster, team):
    (namespace, api), name = team, "retentionpolicy/orders"
    assert condition(cluster.wait(namespace, name), "Ready")["message"] == (
        "Live records are kept until they are deleted. Deleted records are hidden and then purged after 30 days."
    )
    path = f"/subjects/{(id := api.person('ORDERS', 'NEWS'))}/records"
    api.ok("DELETE", f"{path}/orders")
    cluster.apply(resource("RetentionPolicy", "a-rival", namespace, purpose="ORDERS", retentionDays=0))
    cluster.reason(namespace, "retentionpolicy/a-rival", "DuplicatePurpose", "Stalled")
    cluster.kubectl("-n", namespace, "delete", "retentionpolicy/a-rival", "retentionpolicy/news")
    cluster.patch(namespace, name, retentionDays=0)
    assert cluster.reason(namespace, name, "WouldPurgeRecords", "Stalled")["recordsDue"] == 1
    assert api.send("GET", f"{path}/orders").status_code == 410
    cluster.kubectl("-n", namespace, "annotate", name, "efface.dev/confirm-shorter=0")
    eventually(lambda: api.send("GET", f"{path}/orders").status_code == 404)
    assert api.refusal("PUT", f"{path}/more", {"purpose": "NEWS", "value": 1}) == (400, "INVALID_PURPOSE")
    assert api.get(f"/subjects/{id}/records/news")["value"] == "a value"


def test_the_api_server_refuses_what_is_unsafe_and_takes_the_examples(cluster):
    namespace = cluster.namespace()
    for example in [*(REPO / "examples").glob("*.yaml"), *(REPO / "examples/services").iterdir()]:
        cluster.kubectl("-n", namespace, "apply", "--dry-run=server", "--warnings-as-errors", "-f", example)
    for kind, spec, why in [
        ("RetentionPolicy", {"purpose": "X"}, "retentionDays"),
        ("RetentionPolicy", {"purpose": "X", "retentionDays": 1, "expireAfter": "6m"}, "expireAfter"),
        ("ErasureRequest", {"subjectId": "a", "subjectRef": "0" * 32}, "exactly one"),
        ("ErasureRequest", {"subjectId": "a", "subjectIdentifier": {"type": "email", "value": "a@b"}}, "exactly one"),
        ("LegalHold", {"subjectId": "a", "subjectIdentifier": {"type": "email", "value": "a@b"}}, "only one"),
        ("LegalHold", {"reason": "Everything"}, "name a subject"),
        ("DataTarget", {"order": 1}, "exactly one"),
    ]:
        assert why in cluster.apply(resource(kind, "bad", namespace, **spec), status=1).stderr
    qdrant = yaml.safe_load((REPO / "examples/services/qdrant.yaml").read_text())
    kept = cluster.kubectl("-n", namespace, "apply", "--dry-run=server", "-oyaml", "-f-", input=json.dumps(qdrant))
    assert yaml.safe_load(kept.stdout)["spec"] == qdrant["spec"]
    subjects = [{"subjectId": "a"}, {"subjectRef": "0" * 32}]
    for kind, specs in {"ErasureRequest": subjects, "LegalHold": [*subjects, {"purposes": ["X"]}]}.items():
        cluster.apply(*[resource(kind, unique("good"), namespace, **spec) for spec in specs])
    cluster.apply(resource("ErasureRequest", "ticket", namespace, subjectId="a"))
    for field, value in {"subjectId": "b", "mode": "HardDelete", "receivedAt": "2026-01-01T00:00:00Z"}.items():
        assert (
            f"{field} is immutable"
            in cluster.patch(namespace, "erasurerequest/ticket", status=1, **{field: value}).stderr
        )


def test_helm_wait_succeeds_on_stored_policies_and_fails_on_a_stalled_one(cluster, tmp_path):
    namespace = cluster.namespace()
    first, second = [
        chart_of(tmp_path, resource("RetentionPolicy", name, namespace, purpose="X", retentionDays=1)) for name in "ab"
    ]
    cluster.helm("install", "first", first, "-n", namespace, "--wait", "--timeout=90s")
    assert condition(cluster.get(namespace, "retentionpolicy/a")["status"], "Ready")["status"] == "True"
    assert (
        "Failed"
        in cluster.helm("install", "second", second, "-n", namespace, "--wait", "--timeout=10s", status=1).stderr
    )
