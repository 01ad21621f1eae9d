"""`openapi.json`, as Schemathesis and a generated client take it."""

import importlib
import io
import json
import re
import sys
import zipfile

import pytest
from harness.product import Api, claims, eventually, resource, run

NEWER_ROUTES = [
    "GET /subjects",
    "POST /subjects/{id}/batch",
    "PUT /subjects/{id}/identifiers/{type}",
    "DELETE /subjects/{id}/identifiers/{type}",
    "POST /imports",
    "GET /data-requests.csv",
]


def test_schemathesis_finds_no_server_error_and_no_reply_outside_the_schema(embedded):
    embedded.apply("marketing", resource("RetentionPolicy", "marketing", purpose="MARKETING", retentionDays=0))
    api = embedded.start("--metrics-listen", "127.0.0.1:0").api
    api.put(api.person(id="sub_123"), "address")
    api.person("ORDERS", id="sub_456")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    flags = ["--checks", checks, "--max-examples", "25", "--seed", "1", "--phases", "examples,coverage,fuzzing"]
    flags += ["--suppress-health-check", "all", "-H", "Authorization: Bearer admin"]
    run("schemathesis", "run", f"{embedded.url}/openapi.json", *flags, cwd=embedded.folder)

    metrics = Api(embedded.process.says(r'"metrics_url":"(.+?)"')[1], "").send("GET", "/metrics").text
    answered = {" ".join(labels) for labels in re.findall(r'method="(\w+)",route="(.+?)",status="200"', metrics)}
    assert set(NEWER_ROUTES) <= answered


@pytest.fixture
def generated(embedded, tmp_path, monkeypatch):
    """The package that openapi-python-client makes, with no option and no warning."""
    embedded.start()
    (document := tmp_path / "openapi.json").write_bytes(embedded.api.send("GET", "/openapi.json").content)
    flags = ["--path", document, "--output-path", tmp_path / "efface_client", "--meta", "none", "--fail-on-warning"]
    run("openapi-python-client", "generate", *flags, cwd=tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("efface_client")
    for name in [name for name in sys.modules if name.startswith("efface_client")]:
        del sys.modules[name]


def test_a_generated_client_runs_the_tutorial_with_every_download(embedded, generated):
    models, types = importlib.import_module("efface_client.models"), importlib.import_module("efface_client.types")
    client = generated.AuthenticatedClient(
        embedded.url, "admin", raise_on_unexpected_status=True, httpx_args={"trust_env": False}
    )

    def call(operation, *path, **options):
        reply = importlib.import_module(f"efface_client.api.default.{operation}").sync(*path, client=client, **options)
        assert not isinstance(reply, models.Problem), reply
        return reply

    def saved(operation, *path, **options):
        return call(operation, *path, **options).payload.read()

    def check_export(format, content):
        if format == "zip":
            content = zipfile.ZipFile(io.BytesIO(content)).read("data.json")
        assert "engines" in content.decode() and (format == "csv" or json.loads(content)["complete"])

    ada = models.Identifier("email", "Ada@Example.com")
    call("create_subject", body=models.NewSubject("sub_123"))
    call("put_identifier", "sub_123", "email", body=models.IdentifierValue("ada@example.com"))
    call("put_record", "sub_123", "newsletter", body=models.NewRecord("NEWS", {"topics": ["engines"]}))
    invoice = models.Operation(models.OperationKind.PUT, "invoice-1", purpose="INVOICES", value={"total": 120})
    assert call("apply_batch", "sub_123", body=models.Batch([invoice])).items[0].version == 1
    row = b'{"subject_id": "sub_456", "record_key": "k", "purpose": "NEWS", "value": 1}'
    assert call("import_records", body=types.File(io.BytesIO(row))).imported == 1
    assert {subject.subject_id for subject in call("list_subjects").items} == {"sub_123", "sub_456"}
    assert call("get_record", "sub_123", "newsletter").value == {"topics": ["engines"]}
    assert [found.record_key for found in call("list_records", "sub_123", purpose="NEWS").items] == ["newsletter"]

    for format in models.Format:
        check_export(format, saved("export_subject", "sub_123", format_=format))
        request = call("request_export", body=models.ExportRequest(ada, format_=format))
        check_export(format, saved("follow_link", request.download_url.rsplit("/", 1)[1]))

    preview = call("request_erasure", body=models.DeleteRequest(ada))
    call("confirm_request", preview.id)
    evidence = eventually(lambda: call("get_request", preview.id).evidence)
    assert claims(evidence.certificate)["outcome"] == "ErasedExceptRetained"
    keys = embedded.folder / "jwks.json"
    keys.write_text(json.dumps(call("jwks").to_dict()))
    embedded.efface("certificate", "verify", "-", "--jwks", keys, input=evidence.certificate)
    assert call("list_audit_events", "sub_123").items[0].event_type == "CREATE_SUBJECT_REQUESTED"
    assert len(call("list_requests").items) == 4 and preview.id in call("download_register")
    assert "Tax law" in call("get_letter", preview.id, models.LetterKind.INTERIM)
    bundle = embedded.folder / "bundle.zip"
    bundle.write_bytes(saved("get_evidence", from_="2020-01-01", to="2099-01-01"))
    embedded.efface("evidence", "verify", bundle, "--jwks", keys)


def test_a_download_has_the_type_that_its_client_accepts(embedded):
    api = embedded.start().api
    path = f"/subjects/{api.person('NEWS')}/export?format=zip"
    for accepted, sent in [("*/*", "application/zip"), ("application/octet-stream", "application/octet-stream")]:
        assert api.send("GET", path, headers={"Accept": accepted}).headers["Content-Type"] == sent
