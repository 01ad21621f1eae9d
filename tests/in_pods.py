"""Real pods on moto: 2 API and 2 controller replicas under restricted Pod Security, and a client that keeps writing.

`scripts/test-in-pods` and `scripts/test-on-kind` run these.
"""

import os
import time
from pathlib import Path

import pytest
from harness.aws import TABLES
from harness.pods import Deployed, Writer
from harness.product import REPO, claims, condition, eventually, resource, run, shell_blocks
from harness.services import SECRET
from harness.targets import Crm

pytestmark = pytest.mark.timeout(1200)
TEAM = "shop"


@pytest.fixture
def site(tmp_path, aws):
    yield (site := Deployed(tmp_path, aws, TEAM))
    site.remove()


def target(crm):
    keys = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "crm", "namespace": TEAM}}
    webhook = {"url": crm.url, "secretRef": {"name": "crm"}}
    return [keys | {"stringData": {"secret": SECRET}}, resource("DataTarget", "crm", TEAM, webhook=webhook)]


def with_a_target(site, *rows):
    site.apply(*target(crm := Crm(*rows)))
    site.wait(TEAM, "datatarget/crm")
    return crm


def under_way(site, crm, id):
    """An erasure that has purged all that it can, and waits for `crm`."""
    crm.down = True
    site.api.person("NEWS", "PROFILE", id=id)
    site.apply(resource("ErasureRequest", "ticket", TEAM, subjectId=id))
    site.reason(TEAM, "erasurerequest/ticket", "TargetsPending")


def completed(site, crm, id):
    crm.down = False
    status = eventually(
        lambda: (seen := site.get(TEAM, "erasurerequest/ticket")["status"]).get("evidence") and seen, 400
    )
    certificate = claims(status["evidence"]["certificate"])
    assert (certificate["outcome"], certificate["erased"]) == ("Erased", {"NEWS": 1, "PROFILE": 1})
    assert [(shown["name"], shown["state"]) for shown in certificate["targets"]] == [("crm", "Erased")]
    assert id not in crm.rows
    trail = site.api.pages(f"/subjects/{id}/audit-events")
    assert [event["event_type"] for event in trail].count("ERASURE_COMPLETED") == 1


def test_a_rolling_upgrade_from_the_last_release_loses_no_write_and_finishes_an_erasure(site):
    site.install(Path(os.environ["EFFACE_TEST_OLD_SOURCE"]) / "charts" / "efface", "old").sync()
    crm = with_a_target(site, "ada")
    with Writer(site) as writer:
        under_way(site, crm, "ada")
        before = len(writer.acknowledged)
        site.upgrade("--reuse-values", "--set", "image.tag=test")
        assert len(writer.acknowledged) > before > 0
        completed(site, crm, "ada")
    writer.check()
    assert {pod["spec"]["containers"][0]["image"] for pod in site.pods()} == {"efface:test"}
    assert all('"url":"http://[::]:8080"' in site.log(pod) for pod in site.pods())
    assert site.restarts() == 0
    site.efface("audit", "verify")
    site.efface("doctor")


def test_the_restore_page_ends_with_the_erased_erased_and_every_hold_in_force(site, aws):
    api, old = site.install().sync().api, site.prefix
    by_api, by_resource, held, forgotten_hold, bystander = [api.person("NEWS") for _ in range(5)]
    with Writer(site) as writer:
        eventually(lambda: len(writer.acknowledged) > 3)
        in_the_backup = dict(writer.acknowledged)
        # Each table is from a later moment than the one before, with writes between them.
        moment = aws.note_moment(old, between_tables=writer.await_a_write)
        site.apply(
            resource("ErasureRequest", "ticket", TEAM, subjectId=by_resource),
            resource("LegalHold", "case", TEAM, subjectId=held),
            resource("LegalHold", "pruned", TEAM, subjectId=forgotten_hold),
        )
        api.certified(api.erase(by_api))
        site.wait(TEAM, "erasurerequest/ticket", "Complete")
        site.wait(TEAM, "legalhold/pruned")
        site.kubectl("-n", TEAM, "delete", "legalhold/pruned")

        settings, *steps = shell_blocks("restore.md", "With the chart")
        values = {"old": old, "new": f"{old}restored_1_", "moment": moment, "reason": "A drill", "operator": "tester"}
        assert [line.split("=")[0] for line in settings.splitlines()] == list(values)
        output = run("bash", "-euo", "pipefail", "-c", "".join(steps), cwd=REPO, env=site.env | aws.env | values).stdout
        assert "The restore is on record" in output and "None of its steps is left" in output
        writer.acknowledged = in_the_backup
        writer.await_a_write()
    writer.check()

    environments = [pod["spec"]["containers"][0]["env"] for pod in site.pods()]
    assert len(environments) == 4
    assert all({"name": "EFFACE_TABLE_PREFIX", "value": values["new"]} in variables for variables in environments)
    assert not {old + table for table in TABLES} & set(aws.dynamodb.list_tables()["TableNames"])
    for id in (by_api, by_resource):
        assert api.send("GET", f"/subjects/{id}/records/news").status_code in (404, 410)
        ref = api.ref(id)
        eventually(lambda ref=ref: ref not in str(aws.backup(values["new"], ["subjects", "records"])))
    for id in (held, forgotten_hold):
        assert api.certified(api.erase(id, mode="HardDelete"))["phase"] == "Retained"
        assert [record["value"] for record in api.pages(f"/subjects/{id}/retained-records")] == ["a value"]
    assert api.get(f"/subjects/{bystander}/records/news")["value"] == "a value"
    assert site.restarts() == 0


def test_a_killed_leader_and_a_minute_without_dynamodb_lose_nothing(site, aws):
    crm = with_a_target(site.install().sync(), "ada")
    with Writer(site) as writer:
        under_way(site, crm, "ada")
        killed = site.kill_the_leader()
        eventually(lambda: site.leader() not in (killed, None))
        writer.await_a_write()
        with aws.cut_off():
            # This one's replacement has to start during the outage.
            site.kill_the_leader()
            # A kubelet's probes have no clock to move.
            time.sleep(60)
        writer.await_a_write()
        completed(site, crm, "ada")
    writer.check()
    site.kubectl("-n", "efface", "rollout", "status", "deployment/efface-controller")
    assert writer.refused > 0 and site.restarts() == 0
    site.efface("audit", "verify")
    site.efface("doctor")


def test_a_new_cluster_on_the_same_tables_does_nothing_wrong_before_during_or_after_its_first_sync(site):
    crm = with_a_target(site.install().sync(), "ada", "bob", "cy")
    api = site.api
    for id in ("ada", "bob", "cy", "held"):
        api.person("NEWS", id=id)
    site.apply(hold := resource("LegalHold", "case", TEAM, subjectId="held"))
    site.wait(TEAM, "legalhold/case")
    with Writer(site) as writer:
        # The controller lives to see every resource go with its CRD.
        site.remove()
        site.install()
        writer.await_a_write()

        before = api.erase("ada")
        api.ok("DELETE", "/subjects/held/records/news")
        waiting = api.request_when(before, lambda seen: "no Secret" in str(seen["targets"]))
        assert waiting["evidence"] is None
        assert f"efface forget target crm --scope {TEAM}" in site.efface("doctor").stdout

        requests = [resource("ErasureRequest", id, TEAM, subjectId=id) for id in ("bob", "cy")]
        late_hold = resource("LegalHold", "late", TEAM, subjectId="bob")
        site.sync(*target(crm), *requests, hold, late_hold, qps=1)
        assert eventually(lambda: api.get(f"/data-requests/{before}")["evidence"], 400)
    writer.check()
    assert crm.rows == ["bob"]
    outcomes = [
        condition(site.wait(TEAM, f"erasurerequest/{id}", "Complete"), "Complete")["reason"] for id in ("bob", "cy")
    ]
    assert outcomes == ["ErasedExceptRetained", "Erased"]
    assert [len(api.pages(f"/subjects/{id}/retained-records")) for id in ("bob", "held")] == [1, 1]
    eventually(lambda: "no-resource" not in site.efface("doctor").stdout)
    assert site.restarts() == 0
