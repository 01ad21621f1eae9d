"""The HTTP contract, on the embedded store and again on moto through the SDK's ordinary HTTP path."""

import csv
import io
import json
import sys
import zipfile
from urllib.parse import quote

import pytest
from harness.product import REPO, Installation, claims, condition, run, unique


@pytest.fixture(scope="module", params=["embedded", "moto"])
def site(request, tmp_path_factory):
    aws = request.getfixturevalue("aws") if request.param == "moto" else None
    site = Installation(tmp_path_factory.mktemp("site"), aws).start()
    yield site
    assert site.process.stop() == 0


@pytest.fixture
def api(site):
    return site.api


def test_a_subject_is_created_once(api):
    new = {"subject_id": unique(), "residency": "EU"}
    first, again = api.send("POST", "/subjects", new), api.send("POST", "/subjects", new)
    assert (first.status_code, again.status_code, first.json()) == (201, 200, again.json())
    assert set(first.json()) == {"subject_id", "subject_ref", "created_at", "residency"}
    assert api.refusal("POST", "/subjects", new | {"residency": "US"}) == (409, "SUBJECT_CONFLICT")
    assert api.get(f"/subjects/{new['subject_id']}")["erasure_in_progress"] is False
    assert api.refusal("GET", "/subjects/nobody") == (404, "SUBJECT_NOT_FOUND")


def test_identifiers_change_one_type_at_a_time_and_a_stale_etag_changes_nothing(site, api):
    email, card = {"type": "email", "value": f"{unique()}@example.com"}, {"type": "card", "value": unique()}
    path = f"/subjects/{(id := api.person(identifiers=[card]))}"
    first = api.send("GET", path).headers["ETag"]
    api.put(id, "a record is no change of the subject")
    changed = api.send("PUT", f"{path}/identifiers/email", {"value": email["value"]}, headers={"If-Match": first})
    assert changed.json()["identifiers"] == [card, email] and api.ok("POST", "/lookups", email)["subject_id"] == id
    for method, tail, body in [("PATCH", "", {"identifiers": []}), ("DELETE", "/identifiers/card", None)]:
        assert api.refusal(method, path + tail, body, headers={"If-Match": first}) == (412, "VERSION_MISMATCH")
    unhonoured = [
        ("DELETE", "", None, {"If-Match": first}),
        (
            "POST",
            "/batch",
            {"operations": [{"op": "put", "record_key": "k", "purpose": "NEWS", "value": 1}]},
            {"If-Match": first},
        ),
        ("PUT", "/identifiers/card", {"value": unique()}, {"If-None-Match": "*"}),
    ]
    for method, tail, body, headers in unhonoured:
        assert api.refusal(method, path + tail, body, headers=headers) == (400, "VALIDATION_FAILED")
    assert api.send("GET", path).headers["ETag"] == changed.headers["ETag"] != first

    taken = f"/subjects/{api.person()}/identifiers/email"
    assert api.refusal("PUT", taken, {"value": email["value"].upper()}) == (409, "IDENTIFIER_TAKEN")
    assert site.using("no-read").ok("DELETE", f"{path}/identifiers/email")["identifiers"] is None
    assert api.ok("DELETE", f"{path}/identifiers/email")["identifiers"] == [card]
    assert api.refusal("POST", "/lookups", email) == (404, "SUBJECT_NOT_FOUND")


@pytest.mark.parametrize("method, tail", [("PATCH", ""), ("PUT", "/identifiers/email"), ("DELETE", "/identifiers/fax")])
def test_a_key_that_may_not_read_loses_nothing_by_sending_back_what_it_was_shown(site, api, method, tail):
    email, card = {"type": "email", "value": f"{unique()}@example.com"}, {"type": "card", "value": unique()}
    path, writer = f"/subjects/{api.person(identifiers=[email, card])}", site.using("no-read")
    shown = writer.ok(method, path + tail, {"PATCH": {}, "PUT": {"value": email["value"]}}.get(method))
    writer.ok("PATCH", path, {"residency": "EU", "flags": shown["flags"], "identifiers": shown["identifiers"]})
    assert api.get(path)["identifiers"] == [email, card]
    assert shown["identifiers"] is None
    assert writer.ok("PATCH", path, {"identifiers": [card]})["identifiers"] == [card]


def test_lists_and_batches_keep_to_the_scope_and_the_purposes(site, api):
    reader, buyer, stranger = api.person("NEWS", "ORDERS"), api.person("ORDERS"), site.using("other").person("NEWS")

    def listed(token):
        return {one["subject_id"] for one in site.using(token).pages("/subjects", limit=2)} & {reader, buyer, stranger}

    assert [listed(token) for token in ("admin", "news", "other")] == [{reader, buyer}, {reader}, {stranger}]
    assert api.refusal("GET", "/subjects?purpose=NEWS") == (400, "VALIDATION_FAILED")
    assert site.using("no-read").refusal("GET", "/subjects") == (403, "FORBIDDEN")
    path = f"/subjects/{reader}"
    puts = [{"op": "put", "record_key": f"2-{name}", "purpose": name, "value": 1} for name in ("NEWS", "ORDERS")]
    assert site.using("news").refusal("POST", f"{path}/batch", {"operations": puts}) == (403, "FORBIDDEN")
    assert [one["version"] for one in api.ok("POST", f"{path}/batch", {"operations": puts})["items"]] == [1, 1]
    assert [one["record_key"] for one in api.pages(f"{path}/records?purpose=ORDERS", limit=1)] == ["2-ORDERS", "orders"]
    assert api.refusal("GET", f"{path}/records?purpose=orders") == (400, "INVALID_PURPOSE")


def test_a_record_is_versioned_hidden_and_revived_and_each_step_is_in_the_trail(api):
    path = f"/subjects/{(id := api.person('ORDERS'))}/records/orders"
    body = {"purpose": "ORDERS", "value": None}
    assert api.refusal("PUT", path, body, headers={"If-None-Match": "*"}) == (412, "VERSION_MISMATCH")
    assert api.send("PUT", path, body, headers={"If-Match": '"1"'}).headers["ETag"] == '"2"'
    read = api.send("GET", path, headers={"X-Request-Id": "trace-1"})
    assert (read.json()["value"], read.headers["ETag"], read.headers["X-Request-Id"]) == (None, '"2"', "trace-1")
    deleted = api.ok("DELETE", path)
    assert deleted["purge_due_at"] - deleted["tombstoned_at"] == 30 * 86_400_000 and api.ok("DELETE", path) == deleted
    assert api.refusal("GET", path) == (410, "READ_SUPPRESSED_TOMBSTONE")
    assert api.ok("PUT", path, body)["version"] == 3
    events = api.pages(f"/subjects/{id}/audit-events", limit=5)
    assert [event["seq"] for event in events] == list(range(1, 19))
    assert [event["event_type"] for event in events[1::2]] == [
        "CREATE_SUBJECT_COMPLETED", "PUT_NEW_ITEM_SUCCESS", "PUT_FAILED", "PUT_UPDATE_ITEM_SUCCESS", "GET_SUCCESS",
        "DELETE_ITEM_SUCCESSFUL", "DELETE_ITEM_ALREADY_TOMBSTONED", "GET_FAILURE", "PUT_UPDATE_ITEM_SUCCESS",
    ]  # fmt: skip
    wanted = {
        "actor": "key:admin",
        "request_id": "trace-1",
        "subject_id": id,
        "item_key": "orders",
        "purpose": "ORDERS",
    }
    assert wanted.items() <= events[9].items()


def test_names_and_values_come_back_exactly(api):
    id, key = api.person(id=f"{unique()} Zoë/#?%+"), "a/b ü%2F" + "k" * 1000
    path = f"/subjects/{quote(id, safe='')}/records/{quote(key, safe='')}"
    value = '{"z":1.10,"a":123456789012345678901234567890,"e":1E400}'
    api.ok("PUT", path, data='{"purpose":"NEWS","value":' + value + "}")
    read = api.send("GET", path)
    assert value in read.text and (read.json()["subject_id"], read.json()["record_key"]) == (id, key)
    api.put(id, "largest", value="x" * (350 * 1024 - 2))


def test_lists_page_by_key_and_prefix(api):
    id, keys = api.person(), [f"{letter}{n}" for letter in "ab" for n in range(4)]
    for key in reversed(keys):
        api.put(id, key, "ORDERS")
    api.ok("DELETE", f"/subjects/{id}/records/{keys.pop(2)}")
    assert [record["record_key"] for record in api.pages(f"/subjects/{id}/records", limit=3)] == keys
    assert len(api.get(f"/subjects/{id}/records?prefix=b")["items"]) == 4
    assert [policy["purpose"] for policy in api.pages("/policies", limit=3)] == [
        "INVOICES",
        "NEWS",
        "ORDERS",
        "PROFILE",
    ]


def test_bad_input_is_refused_by_name(api):
    path, invalid = f"/subjects/{api.person()}/records", (400, "VALIDATION_FAILED")
    for expected, method, tail, data in [
        ((400, "INVALID_PURPOSE"), "PUT", "/k", '{"purpose":"NOPE","value":1}'),
        (invalid, "PUT", "/k", '{"purpose":"NEWS"}'),
        (invalid, "PUT", "/k", '{"purpose":"NEWS","value":1,"record_key":"other"}'),
        (invalid, "PUT", "/k", "{"),
        (invalid, "PUT", "/k", '{"purpose":"NEWS","value":' + "[" * 101 + "]" * 101 + "}"),
        (invalid, "PUT", "/k", '{"purpose":"NEWS","value":' + "[" * 100_000 + "]" * 100_000 + "}"),
        ((413, "TOO_LARGE"), "PUT", "/k", '{"purpose":"NEWS","value":"' + "x" * 350 * 1024 + '"}'),
        (invalid, "GET", "/" + "k" * 1025, None),
        (invalid, "GET", "/%0A", None),
        (invalid, "GET", "/%FF", None),
        (invalid, "GET", "?limit=1001", None),
        (invalid, "GET", "?cursor=made-up", None),
        ((404, "RECORD_NOT_FOUND"), "GET", "/k", None),
        ((404, "NOT_FOUND"), "GET", "/k/more", None),
        ((405, "METHOD_NOT_ALLOWED"), "POST", "/k", None),
    ]:
        assert api.refusal(method, path + tail, data=data) == expected, (method, tail[:20], (data or "")[:50])


def test_each_route_needs_a_credential_and_its_permission(site, api):
    subject = f"/subjects/{api.person('NEWS', 'ORDERS')}"
    for path, methods in api.get("/openapi.json")["paths"].items():
        for method in [name for name, operation in methods.items() if operation.get("security") != []]:
            assert site.using("unknown").refusal(method, path) == (401, "UNAUTHENTICATED"), path
    routes = {
        "read": ("GET", "/records/news"),
        "write": ("DELETE", "/records/news"),
        "erase": ("DELETE", ""),
        "export": ("GET", "/export"),
        "audit": ("GET", "/audit-events"),
        "retained": ("GET", "/retained-records"),
    }
    for permission, (method, tail) in routes.items():
        assert site.using(f"no-{permission}").refusal(method, subject + tail) == (403, "FORBIDDEN")
    refused = [
        e["details"]["permission"] for e in api.pages(f"{subject}/audit-events") if e["event_type"] == "ACCESS_REFUSED"
    ]
    assert refused == list(routes)
    news = site.using("news")
    assert news.refusal("GET", f"{subject}/records/orders") == (404, "RECORD_NOT_FOUND")
    assert news.refusal("DELETE", subject) == (403, "FORBIDDEN")
    assert news.refusal("PUT", f"{subject}/records/orders", {"purpose": "NEWS", "value": 1}) == (403, "FORBIDDEN")
    assert [record["purpose"] for record in news.pages(f"{subject}/records")] == ["NEWS"]
    assert "ORDERS" not in news.send("GET", f"{subject}/export").text


def test_the_same_id_in_two_scopes_shares_nothing(site, api):
    other, email = site.using("other"), {"email": f"{unique()}@example.com"}
    id = other.person("NEWS", id=api.person("NEWS", "PROFILE", identifiers=email), identifiers=email)
    assert api.ref(id) != other.ref(id) and len(other.pages(f"/subjects/{id}/records")) == 1
    request = api.certified(api.erase(id))
    assert other.get(f"/subjects/{id}/records/news")["value"] == "a value"
    assert other.refusal("GET", f"/data-requests/{request['id']}") == (404, "REQUEST_NOT_FOUND")
    assert api.refusal("GET", f"/subjects/{id}", headers={"X-Scope": "other"}) == (403, "FORBIDDEN")
    by_ref = {"subject_identifier": {"type": "subject_ref", "value": other.ref(id)}, "confirm_deletion": True}
    trail = other.pages(f"/subjects/{id}/audit-events")
    assert condition(api.ok("POST", "/data-requests/delete", by_ref), "Stalled")["reason"] == "SubjectNotFound"
    assert api.refusal("POST", "/lookups", by_ref["subject_identifier"]) == (404, "SUBJECT_NOT_FOUND")
    assert {event["actor"] for event in other.pages(f"/subjects/{id}/audit-events")[len(trail) :]} == {"key:other"}
    assert other.get(f"/subjects/{id}/records/news")["value"] == "a value"


@pytest.mark.parametrize("mode", ["Tombstone", "HardDelete", "RetainPerCompliance"])
def test_an_erasure_ends_in_evidence_that_verifies_without_efface(site, api, mode, tmp_path):
    subject = f"/subjects/{(id := api.person('NEWS', 'PROFILE'))}"
    accepted = api.ok("DELETE", f"{subject}?mode={mode}")
    assert accepted["erasure_in_progress"] and claims(accepted["receipt"])["mode"] == mode
    assert api.send("GET", f"{subject}/records/news").status_code in (404, 410)
    request = api.certified(accepted["data_request_id"])
    assert request["phase"] == ("Retained" if mode == "RetainPerCompliance" else "Completed")
    assert claims(request["evidence"]["certificate"])["erased"] == {"NEWS": 1, "PROFILE": 1}
    assert api.refusal("GET", subject) == (404, "SUBJECT_NOT_FOUND")
    assert api.refusal("POST", "/subjects", {"subject_id": id}) == (409, "SUBJECT_ERASED")

    (keys := tmp_path / "jwks").write_text(api.send("GET", "/.well-known/jwks.json").text)
    (certificate := tmp_path / "jws").write_text(api.get(f"{subject}/certificates")["items"][0]["certificate"])
    trail = api.get(f"{subject}/audit-events")
    (events := tmp_path / "events").write_text(json.dumps(trail))
    independent = [sys.executable, REPO / "examples" / "verify_evidence.py", keys, certificate, events]
    assert "Valid" in run(*independent).stdout
    trail["items"][0]["actor"] = "someone else"
    events.write_text(json.dumps(trail))
    assert "was altered" in run(*independent, status=1).stderr
    site.efface("audit", "verify", "--subject", id)


def test_a_repeated_delete_joins_the_erasure_and_a_mistyped_one_stalls(api):
    subject = f"/subjects/{api.person('ORDERS')}"
    assert api.ok("DELETE", subject) == api.ok("DELETE", subject)
    assert api.refusal("PUT", f"{subject}/records/k", {"purpose": "NEWS", "value": 1}) == (409, "ERASURE_IN_PROGRESS")
    assert api.refusal("DELETE", "/subjects/mistyped") == (404, "SUBJECT_NOT_FOUND")
    stalled = api.get(f"/data-requests/{api.erase('mistyped')}")
    assert (condition(stalled, "Stalled")["reason"], stalled["evidence"]) == ("SubjectNotFound", None)


def test_identifiers_are_unique_and_go_with_their_owner(api):
    name = unique()
    mine = [{"type": "email", "value": f"Zoë.{name}@Example.com"}, {"type": "phone", "value": "+44 (20) 7946-0000"}]
    id, typed = api.person("NEWS", identifiers=mine), {"type": "email", "value": f" ZOE\u0308.{name}@example.COM "}
    assert api.ok("POST", "/lookups", typed)["subject_id"] == id
    assert api.ok("POST", "/lookups", {"type": "phone", "value": "442079460000"})["subject_id"] == id
    assert api.refusal("POST", "/subjects", {"subject_id": name, "identifiers": [typed]}) == (409, "IDENTIFIER_TAKEN")
    api.certified(api.erase(id))
    assert api.refusal("POST", "/lookups", typed) == (404, "SUBJECT_NOT_FOUND")
    api.person(id=name, identifiers=mine)


def test_an_export_opens_as_json_in_a_spreadsheet_and_as_a_page(api):
    id = api.person("ORDERS", identifiers={"nickname": "<script>=1+1"})
    api.put(id, "=HYPERLINK(1)", value='a "quoted",\r\nline')
    api.put(id, "negative", value=-5)
    api.ok("DELETE", f"/subjects/{id}/records/orders")
    request = api.ok(
        "POST", "/data-requests/export", {"subject_identifier": {"type": "subject_id", "value": id}, "format": "zip"}
    )
    archive = zipfile.ZipFile(
        io.BytesIO(
            api.send("GET", request["download_url"].removeprefix(api.url), headers={"Authorization": None}).content
        )
    )
    data = json.loads(archive.read("data.json"))
    assert [record["value"] for record in data["records"]] == ['a "quoted",\r\nline', -5]
    assert [len(data[section]) for section in ["deleted_but_held", "retention"]] == [1, 2] and data["notice"]
    rows = list(csv.reader(io.StringIO(archive.read("data.csv").decode("utf-8-sig"), newline="")))
    assert {len(row) for row in rows} == {8} and rows[-1][:3] == ["end", "", "complete"]
    assert not [cell for row in rows for cell in row if cell.startswith(("=", "+", "-", "@"))]
    assert b"<script>" not in archive.read("summary.html")
    assert request["id"] in [listed["id"] for listed in api.pages("/data-requests", limit=2)]
