"""The auditor's bundle, and proof of time from outside."""

import base64
import csv
import io
import json
import zipfile

import pytest
from harness.product import Installation, claims, efface, eventually, resource, run, shell_blocks
from harness.timestamps import Authority

FORMULA = '=HYPERLINK("x")<b id="injected">'


def stamped(site, request):
    return site.api.request_when(request, lambda seen: seen["evidence"] and seen["evidence"].get("timestamp"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Ada is erased in two steps, Bob late, and Cy has had a copy. Someone of another scope is erased too."""
    site = Installation(tmp_path_factory.mktemp("site"))
    site.authority = Authority(site.folder / "authority")
    site.start().api.person(id="first")
    # The day's checkpoint is made when the controller starts, if the ledger has anything by then.
    site.process.stop()
    api = site.start("--timestamp-url", site.authority.url, "--organisation", "Shop <b>").api
    for id in ("ada-1815", "bob-1906", "cy-1912"):
        api.person("NEWS", "PROFILE", id=id, identifiers={"email": f"{id}@people.example"})
    ada = {"type": "subject_id", "value": "ada-1815"}
    api.ok("POST", "/holds", {"name": "claim", "subject_identifier": ada, "purposes": ["NEWS"], "reason": "Lovelace"})
    site.ada = api.erase("ada-1815", reference=FORMULA, extension_reason="Lovelace has much")
    stamped(site, site.ada)
    api.ok("POST", "/holds/claim/release")
    api.request_when(site.ada, lambda request: request["phase"] == "Completed")
    site.bob = api.erase("bob-1906", received_at="2026-01-05", reference="from bob-1906@people.example")
    site.efface("export", "cy-1912", "--file", site.folder / "cy.zip")
    api.erase("cy-1912", confirm_deletion=False)
    other = site.using("other")
    site.strangers = other.certified(other.erase(other.person("NEWS")))["evidence"]["certificate"]
    stamped(site, site.ada), stamped(site, site.bob)
    site.keys_file, site.bundle = site.folder / "jwks.json", site.folder / "bundle.zip"
    site.keys_file.write_text(api.send("GET", "/.well-known/jwks.json").text)
    site.efface("evidence", "export", "--from", "2026-01-01", "--to", "2100-01-01", "--file", site.bundle)
    return site


def files_of(bundle):
    with zipfile.ZipFile(bundle) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def verify(site, bundle, status=0):
    trust = ["--jwks", site.keys_file, "--tsa-ca-file", site.authority.root]
    return efface("evidence", "verify", bundle, *trust, status=status)


def test_the_bundle_holds_the_period_and_names_nobody(site):
    files = files_of(site.bundle)
    register = list(csv.DictReader(io.StringIO(files["register.csv"].decode("utf-8-sig"))))
    assert [(row["type"], row["on_time"], row["reference"]) for row in register] == [
        ("export", "true", ""),
        ("delete", "true", "'" + FORMULA),
        ("delete", "false", "from [removed]"),
    ]
    certificates = [claims(json.loads(line)["jws"]) for line in files["certificates.jsonl"].splitlines()]
    assert [(one["request_id"], one["final"]) for one in certificates] == [
        (site.ada, False),
        (site.ada, True),
        (site.bob, True),
    ]
    changes = [(change["rule"], change["event_type"]) for change in json.loads(files["rules.json"])["changes"]]
    assert {("hold claim", "HOLD_STORED"), ("hold claim", "HOLD_RELEASED"), ("policy NEWS", "POLICY_STORED")} <= set(
        changes
    )
    checkpoints = [claims(json.loads(line)["jws"]) for line in files["checkpoints.jsonl"].splitlines()]
    everything = b"".join(files.values()).decode() + json.dumps([certificates, checkpoints])
    for name in ("ada-1815", "bob-1906", "cy-1912", "people.example", "Lovelace", "key:admin", "other."):
        assert name not in everything
    assert "Shop <b>" not in everything and "What it cannot prove" in files["summary.html"].decode()

    checked = verify(site, site.bundle)
    assert "The bundle is valid." in checked.stdout and "It cannot prove" in checked.stdout and not checked.stderr
    assert "3, of which 3 with a timestamp" in checked.stdout and "2, of which 1 with a timestamp" in checked.stdout
    warnings = efface("evidence", "verify", site.bundle).stderr
    assert "--jwks" in warnings and "--tsa-ca-file" in warnings

    january = site.folder / "january.zip"
    site.efface("evidence", "export", "--from", "2026-01-05", "--to", "2026-01-05", "--file", january)
    assert [
        claims(json.loads(line)["jws"])["request_id"] for line in files_of(january)["certificates.jsonl"].splitlines()
    ] == [site.bob]
    for token in ("no-audit", "news"):
        assert site.using(token).refusal("GET", "/evidence?from=2026-01-01&to=2026-12-31") == (403, "FORBIDDEN")


def forged(line):
    entry = json.loads(line)
    header, _, signature = entry["jws"].split(".")
    payload = json.dumps(claims(entry["jws"]) | {"completed_at": 1}).encode()
    entry["jws"] = ".".join([header, base64.urlsafe_b64encode(payload).decode().rstrip("="), signature])
    return json.dumps(entry).encode() + b"\n"


def test_a_certificate_that_was_altered_added_or_left_out_is_noticed(site, tmp_path):
    files = files_of(site.bundle)
    first, final, bobs = files["certificates.jsonl"].splitlines(keepends=True)
    strangers = json.dumps({"jws": site.strangers}).encode() + b"\n"
    swapped = json.dumps(json.loads(bobs) | {"timestamp": json.loads(first)["timestamp"]}).encode() + b"\n"
    for change, told in [
        ({"certificates.jsonl": first + final + forged(bobs)}, f"of request {site.bob}, was altered"),
        ({"certificates.jsonl": first + final + bobs + strangers}, "was added: the register has no such erasure"),
        ({"certificates.jsonl": first + final + bobs + bobs}, "1 certificate added"),
        ({"certificates.jsonl": first + final}, f"answered request {site.bob} is missing"),
        ({"certificates.jsonl": first + bobs}, "1 certificate of 3 left out"),
        ({"certificates.jsonl": first + final + swapped}, "the timestamp of something else"),
        (
            {"register.csv": files["register.csv"].replace(b'"false"', b'"true"')},
            "register.csv is not as it was signed",
        ),
        ({"rules.json": None}, "rules.json was left out"),
        ({"extra.jws": site.strangers.encode()}, "extra.jws was added"),
        ({"manifest.jws": site.strangers.encode()}, "manifest is NOT valid"),
        ({"notes.txt/": b"text"}, "notes.txt/ was added"),
        ({"manifest.jws": files["manifest.jws"] + b" " * (1 << 20) + b"text"}, "far too long"),
        ({"manifest.jws": None}, "it has no manifest.jws"),
    ]:
        with zipfile.ZipFile(path := tmp_path / "changed.zip", "w") as archive:
            for name, content in (files | change).items():
                if content is not None:
                    archive.writestr(name, content)
        checked = verify(site, path, status=1)
        assert told in checked.stdout + checked.stderr
    with zipfile.ZipFile(path, "w") as archive, pytest.warns(UserWarning, match="Duplicate name"):
        for name, content in [("register.csv", b"forged"), *files.items()]:
            archive.writestr(name, content)
    assert "a second file of the same name" in verify(site, path, status=1).stdout
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in sorted(files.items()):
            archive.writestr(name, content)
    verify(site, path)
    path.write_bytes(site.bundle.read_bytes()[:-30])
    assert "cut short" in verify(site, path, status=1).stderr
    stranger = Authority(tmp_path / "another").root
    checked = efface("evidence", "verify", site.bundle, "--tsa-ca-file", stranger, status=1)
    assert "not from an authority that you trust" in checked.stdout


def test_the_manuals_lines_check_a_certificate_and_its_timestamp_without_efface(site, tmp_path):
    fetch, *checks = shell_blocks("evidence.md", "Checking a certificate without Efface")
    (tmp_path / "authority.pem").write_bytes(site.authority.root.read_bytes())
    env = {"EFFACE_URL": site.url, "EFFACE_TOKEN": "admin", "REQUEST": site.bob}
    run("bash", "-euc", fetch, env=env, cwd=tmp_path)
    signature, timestamp = [run("bash", "-euc", check, cwd=tmp_path).stdout for check in checks]
    assert f"{site.bob} Erased" in signature and "Verification: OK" in timestamp and "Time stamp: " in timestamp
    header, _, seal = (tmp_path / "certificate.jws").read_text().split(".")
    (tmp_path / "certificate.jws").write_text(f"{header}.{site.strangers.split('.')[1]}.{seal}")
    for check in checks:
        run("bash", "-euc", check, cwd=tmp_path, status=1)


def test_an_authority_that_is_down_delays_only_the_timestamp(site):
    site.authority.down = True
    request = resource("ErasureRequest", "later", subjectId=site.api.person("NEWS"), reference="T-1")
    site.apply("later", request)
    status = site.reason("erasurerequests", "later", "Erased")
    eventually(lambda: site.authority.refusals)
    assert status["onTime"] and "timestamp" not in site.api.get(f"/data-requests/{status['requestId']}")["evidence"]
    site.authority.down = False
    shown = site.status_when("erasurerequests", "later", lambda status: status["evidence"].get("timestamp"))
    assert shown["evidence"]["certificate"] == status["evidence"]["certificate"]
    assert (
        site.api.get("/data-requests?reference=t-1")["items"][0]["evidence"]["timestamp"]
        == shown["evidence"]["timestamp"]
    )
