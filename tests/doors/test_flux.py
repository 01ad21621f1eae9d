"""GitOps by Flux's own engine, with its order, its waiting and its pruning, and by Helm across namespaces."""

import copy

import pytest
import yaml
from harness.cluster import CHART, Release
from harness.product import REPO, claims, condition, eventually, metric, resource
from harness.services import SECRET
from harness.targets import Crm


@pytest.fixture
def cluster(control_plane):
    (control_plane.folder / "inventory").unlink(missing_ok=True)
    yield control_plane
    control_plane.kubectl("delete", "efface", "--all", "--all-namespaces", "--wait=false", status=None)
    control_plane.kubectl("-n", "efface", "delete", "lease", "--all")


def install(cluster, settle_time):
    settings = {"targets": {"allowedHosts": ["127.0.0.1"]}, "env": [], "settleTime": settle_time}
    release = Release(cluster, None, embedded={"enabled": True}, **settings)
    pod = release.pod("api")
    namespace, api = cluster.team(pod.url)
    return pod, namespace, api


def examples(namespace, *names):
    documents = [one for name in names for one in yaml.safe_load_all((REPO / "examples" / f"{name}.yaml").read_text())]
    return [one | {"metadata": one["metadata"] | {"namespace": namespace}} for one in documents]


def crm_of(namespace, crm):
    """The example's webhook target, at an address on loopback."""
    target = copy.deepcopy(examples(namespace, "data-targets")[0])
    target["spec"]["webhook"]["url"] = crm.url
    keys = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "crm", "namespace": namespace}}
    return [keys | {"stringData": {"secret": SECRET}}, target]


def test_the_examples_are_applied_waited_for_and_pruned(cluster):
    (_, namespace, api), crm = install(cluster, "2s"), Crm("sub_123", "sub_456")
    rules = examples(namespace, "policies", "invoicing-policy")
    cluster.flux(*rules)
    # Flux has waited, so the policies are in force.
    for id in ("sub_123", "sub_456"):
        api.person("MARKETING", "FULFILLMENT", "INVOICING", id=id)

    applied = cluster.flux(*rules, *examples(namespace, "legal-hold", "erasure-request"), *crm_of(namespace, crm))
    kinds = list(dict.fromkeys(line.split("/")[0] for line in applied.stdout.split() if "/" in line))
    assert kinds == ["Secret", "DataTarget", "ErasureRequest", "LegalHold", "RetentionPolicy"]
    status = cluster.get(namespace, "erasurerequest/ticket-4711")["status"]
    assert (condition(status, "Ready")["reason"], crm.rows) == ("PurgeScheduled", ["sub_456"])

    assert "LegalHold" in cluster.flux(*rules[:1]).stdout
    eventually(lambda: "MARKETING" not in str(api.get("/policies")))
    eventually(lambda: "TARGET_REMOVED" in str(api.pages("/audit-events")))
    erased = api.certified(api.erase("sub_456", mode="HardDelete"))
    assert sorted(kept["purpose"] for kept in erased["retained"] if kept["records"]) == ["FULFILLMENT", "INVOICING"]
    assert erased["targets"] == []

    # The other example targets name hosts that this installation does not allow.
    failed = cluster.flux(*rules[:1], examples(namespace, "data-targets")[0], status=1)
    assert "DataTarget" in failed.stderr and "Failed" in failed.stderr


def test_a_hold_that_comes_long_after_its_request_in_one_sync_holds(cluster):
    _, namespace, api = install(cluster, "10s")
    id = api.person("NEWS")
    others = [resource("ErasureRequest", f"z{n}", namespace, subjectId=api.person()) for n in range(14)]
    request = resource("ErasureRequest", "a", namespace, subjectId=id, mode="HardDelete")
    cluster.flux(resource("LegalHold", "case", namespace, subjectId=id), request, *others, qps=1)
    made = [
        cluster.get(namespace, name)["metadata"]["creationTimestamp"] for name in ("erasurerequest/a", "legalhold/case")
    ]
    assert made[0] < made[1]
    certificate = claims(cluster.wait(namespace, "erasurerequest/a", "Complete")["evidence"]["certificate"])
    assert (certificate["outcome"], certificate["erased"]) == ("ErasedExceptRetained", {})


def test_a_deletion_while_no_controller_ran_counts_and_the_loss_of_the_crds_does_not(cluster):
    release = Release(cluster, None, embedded={"enabled": True})
    namespace, api = cluster.team((pod := release.pod("api")).url)
    pod.stop()
    cluster.kubectl("-n", namespace, "delete", "retentionpolicy/news")
    api.url = (pod := release.pod("api")).url

    def purposes():
        return sorted(policy["purpose"] for policy in api.get("/policies")["items"])

    eventually(lambda: purposes() == ["INVOICES", "ORDERS", "PROFILE"])
    cluster.kubectl("delete", "-f", REPO / "crds")
    cluster.helm("upgrade", "efface", CHART, "-n", "efface", "--reuse-values")
    eventually(lambda: metric(pod.metrics_url, "rules_without_resource") == 3)
    assert purposes() == ["INVOICES", "ORDERS", "PROFILE"]


def test_the_manuals_command_installs_in_another_namespace_after_an_uninstall(cluster):
    Release(cluster, None)
    cluster.apply(resource("RetentionPolicy", "kept", purpose="X", retentionDays=1))
    cluster.helm("uninstall", "efface", "-n", "efface")
    (line,) = [
        line
        for line in (REPO / "docs/install.md").read_text().splitlines()
        if "helm install" in line and "-n privacy" in line
    ]
    command = [word for word in line.split()[1:] if word not in ("-f", "values.yaml")]
    assert (
        "ownership"
        in cluster.helm(*[word for word in command if word != "--take-ownership"], cwd=REPO, status=1).stderr
    )
    cluster.helm(*command, cwd=REPO)
    assert cluster.get("privacy", "deployment/efface-api") and cluster.get("default", "retentionpolicy/kept")
