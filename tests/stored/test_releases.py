"""Every earlier release's data still opens, and its interfaces are all still there."""

import json
import re
import shutil
import sqlite3
import tarfile

import pytest
import yaml
from harness.cluster import CHART
from harness.product import Api, Process, binary, claims, efface, run
from harness.releases import RELEASES
from joserfc import jwk, jws

pytestmark = pytest.mark.parametrize("release", sorted(RELEASES.glob("[0-9]*")), ids=lambda path: path.name)
# Each now allows one more field. test_cluster.py shows that the API server takes the others as before.
WIDENED_RULES = {
    "give exactly one of subjectId and subjectRef",
    "give exactly one of webhook, dynamodb, s3 and postgres",
    "give subjectId or subjectRef, not both",
    "name a subject, purposes, or both",
}


def stored(data, table):
    """A table's rows, read without Efface."""
    with sqlite3.connect(data / "store.db") as database:
        return [json.loads(row) for (row,) in database.execute(f"SELECT item_json FROM efface_{table}")]


def test_its_data_opens_whole(release, tmp_path):
    data, untouched = tmp_path / "data", tmp_path / "untouched"
    with tarfile.open(release / "data.tar.gz") as archive:
        archive.extractall(data, filter="data")
    shutil.copytree(data, untouched)
    # With no controller nothing falls due, whatever today's date is.
    command = [binary(), "dev", "--data-dir", data, "--listen", "127.0.0.1:0", "--log-format", "json", "--only", "api"]
    process = Process(command, tmp_path / "log")
    api = Api(process.says(r'"url":"(.+?)"')[1], (data / "api-key").read_text().strip())
    expected = json.loads((release / "expected.json").read_text())

    for call in expected["calls"]:
        reply = api.send(call["method"], call["path"], call.get("body"))
        assert (reply.status_code, missing(call["reply"], reply.json())) == (call["status"], []), call

    served = {event["hash"] for id in expected["subjects"] for event in api.pages(f"/subjects/{id}/audit-events")}
    served |= {event["hash"] for event in api.pages("/audit-events")}
    written = {row["hash"]["S"] for row in stored(untouched, "audit_events") if "events" in row}
    assert written and written <= served

    keys = api.get("/.well-known/jwks.json")
    (tmp_path / "jwks").write_text(json.dumps(keys))
    requests = [json.loads(row["body"]["S"]) for row in stored(untouched, "control") if "request#" in row["pk"]["S"]]
    certified = [request for request in requests if request["evidence"]]
    assert certified and {request["id"] for request in requests} <= {seen["id"] for seen in api.pages("/data-requests")}
    for request in requests:
        seen = api.get(f"/data-requests/{request['id']}")
        assert [seen[field] for field in ("receipt", "evidence")] == [request["receipt"], request["evidence"]]
    for request in certified:
        certificate = request["evidence"]["certificate"]
        jws.deserialize_compact(certificate, jwk.KeySet.import_key_set(keys), algorithms=["EdDSA"])
        verified = efface(
            "certificate", "verify", "-", "--jwks", tmp_path / "jwks", "--output", "json", input=certificate
        )
        assert json.loads(verified.stdout) == claims(certificate)

    process.stop()
    for check in (["audit", "verify"], ["doctor"], ["replay"]):
        efface(*check, "--data-dir", data)


def missing(old, new, path=""):
    """The places where `new` lacks, or differs from, what `old` has. It may have more."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [place for key in old for place in missing(old[key], new.get(key), f"{path}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [place for n, pair in enumerate(zip(old, new, strict=True)) for place in missing(*pair, f"{path}/{n}")]
    return [] if old == new else [path]


def broken(old, new, path=""):
    """As `missing`, for a schema. Its prose may change, its enums may grow, and a resource's spec may allow more."""
    if "/properties/spec/" in path and path.endswith("/maxItems"):
        return [path] * (new is not None and new < old)
    if "/properties/spec/" in path and path.endswith("/required"):
        return [path] * (not set(new or []) <= set(old))
    if path.endswith("/x-kubernetes-validations"):
        old = [rule for rule in old if rule["message"] not in WIDENED_RULES]
    if isinstance(old, dict) and isinstance(new, dict):
        prose = [] if path.endswith("/properties") else ["description", "summary"]
        kept = [key for key in old if key not in prose]
        return [place for key in kept for place in broken(old[key], new.get(key), f"{path}/{key}")]
    if isinstance(old, list) and isinstance(new, list):
        # A field that becomes required breaks whoever sends the object.
        grown = path.endswith("/required") and len(new) > len(old)
        return [f"{path}/{item}" for item in old if all(broken(item, other) for other in new)] + [path] * grown
    return [] if old == new else [path]


def test_its_routes_and_fields_are_all_there(release, embedded):
    old, new = json.loads((release / "openapi.json").read_text()), embedded.start().api.get("/openapi.json")
    # Identifiers that a credential may not see are null. For every other they are the list that they were.
    old["components"]["schemas"]["SubjectView"]["allOf"][1]["properties"]["identifiers"]["type"] = ["array", "null"]
    assert broken(old["paths"], new["paths"]) + broken(old["components"], new["components"]) == []


def test_its_flags_are_all_there(release):
    for command, flags in json.loads((release / "flags.json").read_text()).items():
        assert set(flags) <= set(re.findall(r"--[a-z0-9-]+", efface(*command.split(), "--help").stdout)), command


def test_its_resource_fields_are_all_there(release):
    def by_name(text):
        return {crd["metadata"]["name"]: crd["spec"] for crd in yaml.safe_load_all(text) if crd}

    assert broken(by_name((release / "crds.yaml").read_text()), by_name(efface("crds").stdout)) == []


def test_its_helm_values_are_all_there_and_are_enough(release, tmp_path):
    old, new = [yaml.safe_load((folder / "values.yaml").read_text()) for folder in (release, CHART)]
    assert missing(old, new) == []
    # An upgrade with --reuse-values sees none of the newer defaults.
    shutil.copytree(CHART, chart := tmp_path / "chart")
    shutil.copy(release / "values.yaml", chart / "values.yaml")
    assert "kind: Deployment" in run("helm", "template", "efface", chart).stdout
