"""A controller that was down, a source that is new or broken, and a sync that takes its time."""

import json
import shutil

import pytest
from harness.product import Process, binary, claims, condition, eventually, policies, resource
from harness.targets import Crm, declare, outcomes, webhook, with_targets

METRICS = ["--metrics-listen", "127.0.0.1:0", "--sweep-interval", "200ms"]


def stored_keys(site):
    return sorted(row["record_key"]["S"] for row in site.aws.rows(site.prefix + "records"))


def is_kept(site, id, key="news"):
    return key in [record["record_key"] for record in site.api.pages(f"/subjects/{id}/retained-records")]


def test_what_was_applied_while_the_controller_was_down_binds_what_fell_due_meanwhile(embedded):
    site, crm = embedded.start(), Crm("erased")
    for id in ("deleted", "erased", "witness"):
        site.api.person("NEWS", id=id)
    site.process.stop()

    api = site.start("--only", "api").api
    for id in ("deleted", "witness"):
        api.ok("DELETE", f"/subjects/{id}/records/news")
    request = api.erase("erased", mode="HardDelete")
    site.process.stop()
    # The last of many, so that a controller which did not wait for them all would get to it late.
    holds = [resource("LegalHold", f"a-{n}", subjectId=f"other-{n}") for n in range(30)]
    holds += [resource("LegalHold", f"z-{id}", subjectId=id, purposes=["NEWS"]) for id in ("deleted", "erased")]
    site.apply("backlog", *holds, webhook("crm", crm.url, purposes=["PROFILE"]))

    with_targets(site, *METRICS)
    eventually(lambda: site.api.send("GET", "/subjects/witness/records/news").status_code == 404)
    assert outcomes(site.api.certified(request)) == {"crm": "Erased"} and crm.rows == []
    assert is_kept(site, "deleted") and is_kept(site, "erased")


@pytest.mark.parametrize("mistake", ["a mistyped time", "a file that is not YAML"])
def test_while_a_hold_is_invalid_nothing_in_its_scope_is_purged(on_moto, mistake):
    site = on_moto.start(*METRICS)
    held, deleted = site.api.person("NEWS"), site.api.person("PROFILE")
    hold = resource("LegalHold", "case", subjectId=held)
    if mistake == "a mistyped time":
        site.apply("hold", resource("LegalHold", "case", subjectId=held, until="31.12.2099"))
        assert "Nothing in this scope is purged" in str(site.reason("legalholds", "case", "Invalid"))
    else:
        (site.manifests / "hold.yaml").write_text("kind: LegalHold\nspec: {subjectId: [")
        site.process.says("hold.yaml")
    site.api.ok("DELETE", f"/subjects/{deleted}/records/profile")
    request = site.api.erase(held)
    assert site.api.send("GET", f"/subjects/{held}/records/news").status_code == 410
    waiting = site.api.request_when(request, lambda seen: condition(seen, "Ready")["reason"] == "Retrying")
    assert ("LegalHold case is invalid" if "time" in mistake else "hold.yaml") in condition(waiting, "Ready")["message"]
    eventually(lambda: site.metric("purge_failed_total") > 0)
    assert site.metric("purges_paused") > 0 and stored_keys(site) == ["news", "profile"]

    site.apply("hold", hold)
    assert site.api.certified(request)["phase"] == "Retained"
    eventually(lambda: stored_keys(site) == ["news"] and site.metric("purges_paused") == 0)


MISSPELT = {
    "a hold's kind": "apiVersion: efface.dev/v1alpha1\nkind: LeaglHold\nmetadata: {name: a}",
    "its group too": "apiVersion: efface.io/v1alpha1\nkind: Legalhold\nmetadata: {name: a}",
    "a file that is cut off": 'apiVersion: efface.dev/v1alpha1\nspec: {subjectId: "a',
    "a minimum": json.dumps(resource("RetentionPolicy", "x", purpose="X", retentionDays=0, minimumRetension={})),
}


@pytest.mark.parametrize("mistake", MISSPELT)
def test_what_may_be_a_misspelt_protection_stops_erasures(embedded, mistake):
    (embedded.manifests / "mistake.yaml").write_text(MISSPELT[mistake])
    api = embedded.start().api
    seen = api.request_when(api.erase(api.person("NEWS")), lambda seen: condition(seen, "Ready")["reason"] != "Erasing")
    assert (condition(seen, "Ready")["reason"], seen["records"]["purged"]) == ("Retrying", 0)


def test_the_cli_exits_1_while_an_invalid_rule_stops_its_erasure(embedded):
    embedded.apply("hold", resource("LegalHold", "case", subjectId="ada", until="soon"))
    site = embedded.start()
    site.reason("legalholds", "case", "Invalid")
    said = site.efface("erase", site.api.person("NEWS"), "--yes", "--wait", "3s", status=1)
    assert "LegalHold case is invalid" in said.stdout + said.stderr


def test_a_folder_that_is_moved_and_copied_back_in_part_keeps_its_targets(embedded, tmp_path):
    site = with_targets(embedded, *METRICS)
    declare(site, webhook("crm", Crm().url))
    site.manifests.rename(tmp_path / "moved")
    site.process.says("cannot read the manifests folder")
    (tmp_path / "moved" / "targets.yaml").unlink()
    (tmp_path / "moved").rename(site.manifests)
    eventually(lambda: site.metric("rules_without_resource") == 1)
    assert outcomes(site.api.certified(site.api.erase(site.api.person()))) == {"crm": "Erased"}


def test_an_invalid_hold_stops_no_other_scope_and_an_invalid_target_no_retention(on_moto):
    site = on_moto.start(*METRICS)
    elsewhere = resource("LegalHold", "case", "other", subjectId="ada", until="soon")
    site.apply("mistakes", elsewhere, resource("DataTarget", "crm", webhook={"uri": "http://127.0.0.1"}))
    site.reason("datatargets", "crm", "Invalid")
    request = site.api.erase(site.api.person("PROFILE"))
    site.api.ok("DELETE", f"/subjects/{site.api.person('NEWS')}/records/news")
    eventually(lambda: stored_keys(site) == ["profile"])
    waiting = site.api.request_when(request, lambda seen: condition(seen, "Ready")["reason"] == "Retrying")
    assert "DataTarget crm is invalid" in condition(waiting, "Ready")["message"] and waiting["evidence"] is None


def test_a_source_that_never_had_a_rule_leaves_it_in_force_until_it_is_forgotten(embedded):
    site, crm = with_targets(embedded), Crm("ada", "bob")
    declare(site, webhook("crm", crm.url))
    site.process.stop()
    shutil.rmtree(site.manifests)
    site.manifests.mkdir()
    with_targets(site, *METRICS)
    eventually(lambda: site.metric("rules_without_resource") == 9)

    assert outcomes(site.api.certified(site.api.erase(site.api.person("NEWS", id="ada")))) == {"crm": "Erased"}
    site.apply("policies", *policies()[1:], *policies("other"))
    eventually(lambda: site.metric("rules_without_resource") == 2)
    told = site.efface("doctor").stdout
    assert "efface forget target crm --scope default" in told and "efface forget policy NEWS --scope default" in told

    assert "it has crm" in site.efface("forget", "target", "cmr", "--scope", "default", status=1).stderr
    site.api.person("NEWS", id="bob")
    site.efface("forget", "target", "crm", "--scope", "default", "--operator", "grace")
    site.efface("forget", "policy", "news", "--scope", "default")
    eventually(
        lambda: site.api.send("PUT", "/subjects/bob/records/x", {"purpose": "NEWS", "value": 1}).status_code == 400
    )
    assert site.api.certified(site.api.erase("bob"))["targets"] == [] and crm.rows == ["bob"]
    removals = [event for event in site.api.pages("/audit-events") if event["event_type"] == "TARGET_REMOVED"]
    assert [event["actor"] for event in removals] == ["cli:grace"] and "forget" not in site.efface("doctor").stdout


def test_a_request_hides_at_once_and_waits_for_the_rest_of_its_sync(embedded):
    site, crm = with_targets(embedded, "--settle-time", "1h"), Crm("ada", "stranger")
    site.api.person("NEWS", "PROFILE", id="ada")
    site.apply("requests", *[resource("ErasureRequest", id, subjectId=id) for id in ("ada", "stranger")])
    assert "stopped changing" in str(site.reason("erasurerequests", "ada", "Erasing"))
    site.reason("erasurerequests", "stranger", "Settling")
    assert site.api.send("GET", "/subjects/ada/records/news").status_code == 410
    # One that is asked for through the API does not wait, so the workers have had their chance.
    site.api.certified(site.api.erase(site.api.person("NEWS")))

    site.apply("hold", resource("LegalHold", "case", subjectId="ada", purposes=["NEWS"]))
    declare(site, webhook("crm", crm.url, purposes=["PROFILE"]))
    assert crm.rows == ["ada", "stranger"]
    site.process.stop()
    with_targets(site)
    certificate = claims(site.reason("erasurerequests", "ada", "ErasedExceptRetained")["evidence"]["certificate"])
    assert (certificate["erased"], outcomes(certificate)) == ({"PROFILE": 1}, {"crm": "Erased"})
    site.reason("erasurerequests", "stranger", "Erased")
    assert is_kept(site, "ada") and crm.rows == []


def test_a_replica_that_starts_during_an_outage_waits_for_the_store_and_can_be_stopped(on_moto, aws):
    command = [
        binary(),
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--manifests",
        on_moto.manifests,
        "--start-timeout",
        "5min",
    ]
    with aws.cut_off():
        patient, stopped = [Process(command, on_moto.folder / name, on_moto.env) for name in ("patient", "stopped")]
        for process in (patient, stopped):
            process.says("cannot start yet")
        assert stopped.stop() == 0
    patient.says("listening")
