"""The chart's two Deployments on moto, with nothing but their own ServiceAccounts, while things go wrong."""

import json
import signal

import pytest
import requests
from harness.cluster import CHART, Release, chart_of
from harness.product import REPO, claims, condition, efface, eventually, metric, resource, unique
from harness.services import SECRET, Hook
from harness.shop import USERS, counts, secret
from joserfc import jwk, jws


@pytest.fixture
def cluster(control_plane):
    return control_plane


@pytest.fixture
def release(cluster, aws):
    """Each test has tables of its own, so the resources of the one before must go."""
    yield (release := Release(cluster, aws, targets={"allowedHosts": ["127.0.0.1"]}))
    cluster.kubectl("delete", "efface", "--all", "--all-namespaces", "--wait=false")
    cluster.kubectl("-n", "efface", "delete", "lease", "--all")
    assert not [line for pod in release.pods for line in pod.log.splitlines() if "forbidden" in line]


@pytest.mark.filterwarnings("ignore:EdDSA is deprecated")
def test_the_main_job_leaves_nothing_but_evidence(cluster, release, aws):
    (namespace, api), marker = cluster.team(release.start().api.url), unique("marker")
    api.put(id := api.person("PROFILE", id=f"{marker}-id"), f"{marker}-key", value=f"{marker}-value")
    ref, bystander = api.ref(id), api.person("NEWS", "ORDERS")
    before = str(aws.backup(release.prefix))
    assert [f"{marker}-{part}" in before for part in ("id", "value", "key")] == [False, False, True]

    cluster.apply(resource("ErasureRequest", "ticket", namespace, subjectId=id))
    status = cluster.wait(namespace, "erasurerequest/ticket", "Complete")
    keys = jwk.KeySet.import_key_set(api.get("/.well-known/jwks.json"))
    certificate = json.loads(
        jws.deserialize_compact(status["evidence"]["certificate"], keys, algorithms=["EdDSA"]).payload
    )
    assert (certificate["subject_ref"], certificate["erased"]) == (ref, {"NEWS": 1, "PROFILE": 1})
    assert ref not in str(aws.backup(release.prefix, ["subjects", "records"]))
    assert [record["value"] for record in api.pages(f"/subjects/{bystander}/records")] == ["a value"] * 2

    events = eventually(lambda: "Erased" in (text := str(cluster.get(namespace, "events"))) and text)
    columns = cluster.kubectl("-n", namespace, "get", "efface", "-o", "wide").stdout
    metrics = [requests.get(f"{pod.metrics_url}/metrics", timeout=30).text for pod in release.pods]
    assert (
        "Completed" in columns
        and ref not in str(metrics)
        and metric(release.controller.metrics_url, "purged_ok_total") == 2
    )
    assert marker not in str(
        [aws.backup(release.prefix), status, events, columns, metrics, [pod.log for pod in release.pods]]
    )
    assert all(
        "request_id" in line for line in map(json.loads, release.api.log.splitlines()) if line["message"] == "request"
    )
    assert "no faults" in efface("audit", "verify", env=release.env).stdout

    table = release.prefix + "audit_events"
    aws.delete(table, next(row for row in aws.rows(table) if row["subject_id"]["S"] == ref))
    eventually(lambda: metric(release.controller.metrics_url, "audit_faults") > 0)
    eventually(lambda: f"trail {ref}, event 1" in str(cluster.get("efface", "events")))


@pytest.mark.parametrize("mishap", ["the leader is killed", "the leader is paused", "the API server restarts"])
def test_an_erasure_completes_once_when(mishap, cluster, release):
    (namespace, api), hook, leader = cluster.team(release.start().api.url), Hook(), release.controller
    standby = release.pod("controller")
    assert [metric(pod.metrics_url, "leader") for pod in (leader, standby)] == [1, 0]
    hook.script = lambda path, event: event["type"] == "subject.erase" and (200, {}, {"status": "accepted"})
    cluster.apply(
        {
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {"name": "crm", "namespace": namespace},
            "stringData": {"secret": SECRET},
        },
        resource("DataTarget", "crm", namespace, webhook={"url": hook.url, "secretRef": {"name": "crm"}}),
        resource("ErasureRequest", "ticket", namespace, subjectId=(id := api.person("NEWS", "PROFILE"))),
    )
    eventually(lambda: hook.got("subject.erase"))
    if "API server" in mishap:
        cluster.restart()
        release.pods.clear()  # A server that has just started forbids everything for a moment.
    else:
        leader.child.send_signal(signal.SIGKILL if "killed" in mishap else signal.SIGSTOP)
    hook.script = lambda path, event: None
    status = cluster.wait(namespace, "erasurerequest/ticket", "Complete")
    if "paused" in mishap:
        leader.child.send_signal(signal.SIGCONT)
        leader.says("lost the lease")
        assert cluster.get(namespace, "erasurerequest/ticket")["status"] == status
    assert claims(status["evidence"]["certificate"])["records"]["purged"] == 2
    trail = eventually(lambda: api.send("GET", f"/subjects/{id}/audit-events").json().get("items"))
    assert [event["event_type"] for event in trail].count("ERASURE_COMPLETED") == 1


def test_helm_wait_does_not_succeed_while_the_operator_is_down(cluster, release, tmp_path):
    chart = chart_of(
        tmp_path, resource("RetentionPolicy", "a", namespace := cluster.namespace(), purpose="X", retentionDays=1)
    )
    assert (
        "InProgress" in cluster.helm("install", "a", chart, "-n", namespace, "--wait", "--timeout=4s", status=1).stderr
    )


def change_schema(cluster, plural, *operations):
    root = "/spec/versions/0/schema/openAPIV3Schema/properties/spec"
    patch = [{"op": "remove", "path": root + path} for path in operations]
    cluster.kubectl("patch", f"crd/{plural}.efface.dev", "--type=json", "--field-manager=helm", "-p", json.dumps(patch))


def test_a_bad_resource_stalls_alone_and_an_old_crd_is_not_half_obeyed(cluster, release):
    namespace, api = cluster.team(release.start().api.url)
    change_schema(cluster, "erasurerequests", "/x-kubernetes-validations", "/properties/mode/enum")
    first, second = api.person("ORDERS"), api.person("NEWS")
    unreadable = resource("ErasureRequest", "unreadable", namespace, subjectId=second, mode="Shred")
    eventually(lambda: cluster.apply(unreadable, status=None).returncode == 0)
    cluster.apply(resource("ErasureRequest", "ticket", namespace, subjectId=first))
    cluster.reason(namespace, "erasurerequest/unreadable", "Invalid", "Stalled")
    cluster.reason(namespace, "erasurerequest/ticket", "PurgeScheduled")
    cluster.patch(namespace, "erasurerequest/ticket", subjectId=second)
    cluster.reason(namespace, "erasurerequest/ticket", "SpecChanged", "Stalled")

    change_schema(cluster, "erasurerequests", "/properties/preview")
    release.controller.stop()
    cluster.apply(resource("ErasureRequest", "new", namespace, subjectId=second))
    release.pod("controller")
    outdated = cluster.reason(namespace, "erasurerequest/new", "CrdOutdated", "Stalled")
    assert "lacks spec.preview" in condition(outdated, "Stalled")["message"]
    assert api.get(f"/subjects/{second}/records/news")["value"] == "a value"
    cluster.kubectl("apply", "--server-side", "--force-conflicts", "-f", REPO / "crds")


def test_settled_resources_are_not_written_again_even_by_a_new_leader(cluster):
    watched, ignored = cluster.namespace(), cluster.namespace()
    values = {"embedded": {"enabled": True}, "watchNamespaces": [watched], "crds": {"install": False}}
    release = Release(cluster, None, "efface-small", **values)
    pod = release.pod("api")
    settled = [resource("RetentionPolicy", f"p{n}", watched, purpose=f"P{n}", retentionDays=n) for n in range(20)]
    settled += [resource("ErasureRequest", f"r{n}", watched, subjectId=f"s{n}", allowMissing=True) for n in range(180)]
    cluster.apply(*settled, resource("RetentionPolicy", "p", ignored, purpose="P", retentionDays=1))

    def versions():
        items = cluster.get(watched, "efface")["items"]
        ready = {
            item["metadata"]["name"]: item["metadata"]["resourceVersion"]
            for item in items
            if condition(item["status"], "Ready").get("status") == "True"
        }
        return len(ready) == 200 and ready

    before = eventually(versions, 300)
    assert pod.stop() == 0
    pod = release.pod("api")
    cluster.apply(resource("RetentionPolicy", "last", watched, purpose="LAST", retentionDays=1))
    cluster.wait(watched, "retentionpolicy/last")
    cluster.kubectl("-n", watched, "delete", "retentionpolicy/last")
    assert versions() == before and "forbidden" not in pod.log
    # GitOps tools prune by the fields that they own, so writing a status must leave those as they were.
    owned = cluster.kubectl("-n", watched, "get", "erasurerequest/r0", "-o", "jsonpath={.metadata.managedFields}")
    assert '"f:subjectId"' in owned.stdout and '"f:conditions"' in owned.stdout
    assert cluster.get(ignored, "retentionpolicy/p")["status"] == {"observedGeneration": -1}
    assert cluster.kubectl(
        "auth",
        "can-i",
        "list",
        "legalholds",
        "-n",
        ignored,
        "--as=system:serviceaccount:efface-small:efface-small-api",
        status=1,
    )


def test_upgrade_and_uninstall_keep_the_crds_and_resources(cluster):
    Release(cluster, None)
    cluster.kubectl("label", "namespace", "efface", "pod-security.kubernetes.io/warn=restricted")
    cluster.apply(resource("RetentionPolicy", "kept", purpose="X", retentionDays=1))
    values = "api.autoscaling.enabled=true,tls.secretName=tls,apiKeys.secretName=keys,"
    values += "monitoring.dashboard=true,nodeSelector.a=b"
    assert "PodSecurity" not in cluster.helm("upgrade", "efface", CHART, "-n", "efface", "--set", values).stderr
    assert cluster.get("efface", "hpa/efface-api")
    cluster.helm("uninstall", "efface", "-n", "efface")
    assert cluster.get("efface", "deployments")["items"] == []
    assert "finalizers" not in cluster.get("default", "retentionpolicy/kept")["metadata"]


def test_a_database_is_declared_held_and_erased_by_address_through_the_cluster(cluster, release, mariadb):
    namespace, _ = cluster.team(release.start().api.url)
    mariadb.run("""
        CREATE TABLE users (id int PRIMARY KEY, email varchar(60)); INSERT INTO users VALUES (7, 'ada@example.com');
        CREATE TABLE leads (email varchar(60));
    """)
    keys, ada = secret("shop", url=mariadb.url), {"type": "email", "value": "ada@example.com"}
    keys["metadata"]["namespace"] = namespace
    cluster.apply(
        keys,
        resource("DataTarget", "shop", namespace, mysql={"secretRef": {"name": "shop"}, "tables": [USERS]}),
        resource("ErasureRequest", "ticket", namespace, subjectIdentifier=ada),
        resource("LegalHold", "case", namespace, subjectIdentifier=ada),
    )
    assert cluster.wait(namespace, "datatarget/shop", "Ready")["uncovered"] == [f"{mariadb.name}.leads"]
    assert counts(cluster.wait(namespace, "erasurerequest/ticket", "Complete")["targets"][0]) == {"users": (0, 0, 1)}
    changed = cluster.patch(namespace, "legalhold/case", status=1, subjectIdentifier=ada | {"value": "bob@example.com"})
    assert "subjectIdentifier is immutable" in changed.stderr
    cluster.patch(namespace, "legalhold/case", released=True)
    eventually(lambda: mariadb.sql("SELECT id FROM users") == [])
