"""The privacy team's commands, a person's own token, and notices."""

import json
import os
import pty
import zipfile

import pytest
import yaml
from harness.product import REPO, Installation, claims, efface, eventually, unique
from harness.services import SECRET, Hook, Issuer, Mailbox
from joserfc import jwk, jwt


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Installation(tmp_path_factory.mktemp("site"))
    site.hook, site.mail, site.issuer = Hook(), Mailbox(), Issuer()
    notices = ["--notice-webhook-url", site.hook.url, "--notice-webhook-secret", SECRET]
    yield site.start(*notices, *site.mail.flags, *site.issuer.flags)
    site.mail.server.stop()


def typing(site, answer, *arguments, status):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, f"{answer}\n".encode())
    try:
        return site.efface(*arguments, stdin=terminal, input=None, status=status)
    finally:
        os.close(keyboard), os.close(terminal)


def test_from_an_email_address_to_the_notices_and_the_certificate(site, tmp_path):
    id = site.api.person("NEWS", "INVOICES", identifiers={"email": "grace@example.com"})
    site.efface("export", "Grace@Example.com", "--file", tmp_path / "grace.zip")
    assert json.loads(zipfile.ZipFile(tmp_path / "grace.zip").read("data.json"))["profile"]["subject_id"] == id
    assert "would erase 1 record and keep 1" in site.efface("erase", "GRACE@example.com", "--preview").stdout
    assert "pass --yes" in site.efface("erase", id, status=2).stderr
    assert "Nothing was erased" in typing(site, "no", "erase", id, status=1).stderr
    assert len(site.api.pages(f"/subjects/{id}/records")) == 2

    site.mail.refusals_left, failures = 1, [(500, {}, {})]
    site.hook.script = lambda path, event: event["data"]["type"] == "delete" and failures and failures.pop()
    flags = ["--notify", "grace@example.com", "--certificate", certificate := tmp_path / "jws"]
    assert (
        "INVOICES: 1 record (Tax law; until 20"
        in typing(site, "yes", "erase", "--email", "Grace@example.com", *flags, status=0).stdout
    )
    ((recipients, letter),) = eventually(lambda: site.mail.letters)
    assert recipients == ["grace@example.com"]
    assert letter.get_payload(1).get_payload(decode=True).decode().strip() == certificate.read_text().strip()
    first, second = eventually(
        lambda: len(calls := [c for c in site.hook.calls if c["data"]["type"] == "delete"]) == 2 and calls
    )
    assert first["id"] == second["id"] and id not in str(first)

    (keys := tmp_path / "jwks").write_text(site.api.send("GET", "/.well-known/jwks.json").text)
    text = certificate.read_text().strip()
    wrapped = "\r\n".join(text[at : at + 70] for at in range(0, len(text), 70))
    for saved in [text.encode("utf-16"), wrapped.encode(), json.dumps(second).encode()]:
        certificate.write_bytes(saved)
        assert "ErasedExceptRetained" in efface("certificate", "verify", certificate, "--jwks", keys).stdout
    header, _, signature = text.split(".")
    for forged in [
        f"{header}.{second['data']['receipt'].split('.')[1]}.{signature}",
        text[:-9],
        second["data"]["receipt"],
    ]:
        certificate.write_text(forged)
        efface("certificate", "verify", certificate, "--jwks", keys, status=1)


def test_a_list_is_previewed_erased_and_safe_to_run_again(site, tmp_path):
    api, ids = (
        site.api,
        [site.api.person("NEWS", identifiers={"email": f"{name}@list.example"}) for name in ("zoë", "bo")],
    )
    text = "Löschungen März\r\n\r\nName;E-Mail\r\nZoë;ZOË@list.example\r\n;\r\n"
    text += "Bo;bo@list.example\r\nBo;Bo@list.example\r\nX;x@list.example\r\nY;none\r\n"
    (path := tmp_path / "march.csv").write_bytes(text.encode("cp1252"))

    def results(*flags):
        flags = ["--encoding", "windows-1252", "--output", "json", *flags]
        report = json.loads(site.efface("erase", "--from-file", path, *flags, status=1).stdout)
        return {row["line"]: row["result"] for row in report["rows"]}

    rest = {7: "duplicate", 8: "not_found", 9: "invalid"}
    assert results() == {4: "previewed", 6: "previewed"} | rest and api.get(f"/subjects/{ids[0]}/records/news")
    assert results("--yes") == {4: "erased", 6: "erased"} | rest
    api.person("NEWS", id=ids[1], identifiers={"email": "bo@list.example"}, after_erasure=True)
    assert results("--yes") == {4: "erased", 6: "recreated"} | rest and api.get(f"/subjects/{ids[1]}/records/news")


def test_an_emitted_manifest_names_nobody_and_erases_them(site):
    id = site.api.person("NEWS")
    text = site.efface("erase", id, "--emit-manifest").stdout
    manifest = yaml.load(text, yaml.BaseLoader)
    assert (
        id not in text
        and manifest["spec"]["subjectRef"] == site.efface("ref", id).stdout.strip()
        and manifest["spec"]["receivedAt"]
    )
    (site.manifests / "emitted.yaml").write_text(text)
    request = site.reason("erasurerequests", manifest["metadata"]["name"], "Erased")["requestId"]
    assert request in site.efface("requests").stdout
    assert claims(site.efface("requests", "certificate", request).stdout)["erased"] == {"NEWS": 1}
    assert "cannot be undone" in site.efface("requests", "cancel", request, status=1).stderr
    assert "--from-file" in efface("completions", "bash").stdout


def test_a_bad_token_is_refused(site):
    issuer, id = site.issuer, site.api.person("NEWS")
    good = issuer.token(sub=id)
    assert site.using(good).get("/me/data-export")["profile"]["subject_id"] == id
    public = jwk.OctKey.import_key(issuer.key.as_dict(private=False)["n"])
    for bad in [
        issuer.token(sub=id, exp=1_700_000_000),
        issuer.token(sub=id, aud="another"),
        issuer.token(sub=id, iss="https://another.example"),
        issuer.token(jwk.RSAKey.generate_key(2048), sub=id),
        f"eyJhbGciOiJub25lIn0.{good.split('.')[1]}.",
        jwt.encode({"alg": "HS256", "kid": "first"}, claims(good), public),
        issuer.token(),
    ]:
        assert site.using(bad).refusal("GET", "/me/data-export") == (401, "UNAUTHENTICATED")


def test_a_persons_token_reaches_only_themselves_and_only_ten_times_an_hour(site):
    id, other = site.api.person("NEWS", "ORDERS", "INVOICES"), site.api.person("NEWS")
    me = site.using(site.issuer.token(sub=id))
    for method, path in [
        ("GET", f"/subjects/{other}/export"),
        ("GET", f"/subjects/{id}"),
        ("DELETE", f"/subjects/{other}"),
        ("GET", "/data-requests"),
    ]:
        assert me.refusal(method, path) == (403, "FORBIDDEN")
    assert site.api.refusal("DELETE", "/me") == (403, "FORBIDDEN")
    assert site.using(site.issuer.token(sub=id, amr=["pwd"])).refusal("DELETE", "/me") == (403, "MFA_REQUIRED")
    site.api.request_when(me.ok("DELETE", "/me")["data_request_id"], lambda request: request["phase"] == "Tombstoned")
    for _ in range(9):
        told = me.ok("DELETE", "/me")
        assert [[entry["purpose"] for entry in told[part]] for part in ("deleted", "scheduled", "retained")] == [
            ["NEWS"],
            ["ORDERS"],
            ["INVOICES"],
        ]
    assert me.refusal("DELETE", "/me") == (429, "RATE_LIMITED")
    assert site.api.pages(f"/subjects/{id}/audit-events")[-1]["actor"] == "self"


def test_staff_get_their_permissions_from_a_claim(site):
    id, staff = (
        site.api.person("NEWS"),
        site.using(site.issuer.token(sub=(name := unique()), efface_permissions=["read"])),
    )
    staff.get(f"/subjects/{id}/records/news")
    assert staff.refusal("DELETE", f"/subjects/{id}") == (403, "FORBIDDEN")
    assert site.api.pages(f"/subjects/{id}/audit-events")[-2]["actor"] == f"oidc:{name}"


def test_the_benchmark_runs(tmp_path):
    report = efface(
        "bench", "--shrink", "1000", "--seconds", "0.05", "--delay-ms", "1", env={"TMPDIR": str(tmp_path)}
    ).stdout
    rows = {cells[1].strip(): cells[2].strip() for line in report.splitlines() if len(cells := line.split("|")) > 2}
    assert {"get", "rights mix, zipfian", "[64]", "idle"} <= set(rows)


def test_the_manual_lists_every_flag_and_route(site):
    manual = "".join(path.read_text() for path in (REPO / "docs").glob("*.md"))
    flags = {
        word.rstrip(",]")
        for command in ("dev", "erase", "export", "replay")
        for word in efface(command, "-h").stdout.split()
        if word.startswith("--")
    }
    assert not [name for name in [*flags - {"--help"}, *site.api.get("/openapi.json")["paths"]] if name not in manual]
