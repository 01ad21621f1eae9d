"""Targets of several kinds together, against PostgreSQL, moto and web services."""

import datetime
import json
import sys
import threading

import pytest
import requests
from harness.product import REPO, Process, claims, condition, eventually, free_port, resource
from harness.services import SECRET, Hook
from harness.targets import declare, on_aws, outcomes, webhook, with_targets
from moto.s3.models import s3_backends

ODD_IDS = ["%", "a/../b", "x'; --", "_"]


@pytest.fixture
def site(embedded):
    return with_targets(embedded)


def test_one_request_previews_erases_and_certifies_all_four_and_spares_every_neighbour(site, aws, postgres):
    ids, baskets, bucket = ["sub_123", "sub_1234", "b", *ODD_IDS], aws.target_table(), aws.versioned_bucket()
    postgres.sql("""
        CREATE TABLE users (id text PRIMARY KEY);
        CREATE TABLE "Home ""addresses" (user_id text REFERENCES users, street text);
        CREATE TABLE orders (user_id text, name text, phone text, total int);
        CREATE INDEX ON "Home ""addresses" (user_id);
    """)
    for id in ids:
        site.api.person("NEWS", id=id)
        literal = "'" + id.replace("'", "''") + "'"
        postgres.sql(f"""INSERT INTO users VALUES ({literal});
                         INSERT INTO "Home ""addresses" VALUES ({literal}, 'High St');
                         INSERT INTO orders VALUES ({literal}, 'A name', '555', 7);""")
        aws.put(baskets, {"pk": {"S": f"USER#{id}"}, "sk": {"S": "basket"}})
        if "/" not in id:
            aws.s3.put_object(Bucket=bucket, Key=f"users/{id}/photo", Body=b"a photo")
    aws.s3.delete_object(Bucket=bucket, Key="users/sub_123/photo")
    aws.s3.create_multipart_upload(Bucket=bucket, Key="users/sub_123/video")
    example = [sys.executable, REPO / "examples" / "webhook_target.py", port := free_port()]
    Process(example, site.folder / "webhook.log", {"WEBHOOK_SECRET": SECRET})
    site.apply(
        "database",
        {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "db"}, "stringData": {"url": postgres.url}},
    )
    tables = [
        {"name": "users", "subjectColumn": "id"},
        {"name": 'Home "addresses', "subjectColumn": "user_id"},
        {
            "name": "orders",
            "subjectColumn": "user_id",
            "columns": {"name": "Erased", "phone": "Nullify", "user_id": "Hash"},
        },
    ]
    database, *_ = declare(
        site,
        resource("DataTarget", "db", postgres={"secretRef": {"name": "db"}, "tables": tables}, order=-1),
        on_aws("baskets", "dynamodb", aws, table=baskets, key="USER#{subject_id}"),
        on_aws("uploads", "s3", aws, bucket=bucket, prefix="users/{subject_id}/"),
        webhook("crm", f"http://127.0.0.1:{port}/"),
    )
    assert any(text.startswith("orders has no index on user_id, so each") for text in database["warnings"])

    exported = site.api.get("/subjects/sub_123/export")["other_stores"]
    assert [item["name"] for item in exported] == ["db"] * 3 + ["baskets", "crm", "crm", "uploads"]
    counts = {"db": 3, "baskets": 1, "crm": 2, "uploads": 3}
    site.apply("request", resource("ErasureRequest", "ticket", subjectId="sub_123", preview=True))
    assert outcomes(site.reason("erasurerequests", "ticket", "Previewed"), "found") == counts
    site.apply("request", resource("ErasureRequest", "ticket", subjectId="sub_123"))
    certificate = claims(site.reason("erasurerequests", "ticket", "Erased")["evidence"]["certificate"])
    assert list(outcomes(certificate, "erased").items()) == list(counts.items())
    (kept,) = postgres.sql("SELECT * FROM orders WHERE name <> 'A name'")
    assert kept.startswith("efface:") and kept.endswith("|*ERASED*||7")

    for id in ODD_IDS:
        request = site.api.certified(site.api.erase(id))
        assert outcomes(request, "erased") == {"db": 3, "baskets": 1, "crm": 0, "uploads": int("/" not in id)}
    assert postgres.sql("SELECT id FROM users ORDER BY 1") == ["b", "sub_1234"]
    assert sorted(row["pk"]["S"] for row in aws.rows(baskets)) == ["USER#b", "USER#sub_1234"]
    assert aws.objects(bucket) == ["users/b/photo", "users/sub_1234/photo"]


def test_large_holdings_go_completely_also_for_a_subject_that_efface_never_knew(site, aws):
    index = {
        "IndexName": "by-owner",
        "KeySchema": [{"AttributeName": "owner", "KeyType": "HASH"}],
        "Projection": {"ProjectionType": "KEYS_ONLY"},
    }
    items, indexed, bucket = (
        aws.target_table(),
        aws.target_table(GlobalSecondaryIndexes=[index]),
        aws.versioned_bucket(),
    )
    for n in range(40):
        aws.put(items, {"pk": {"S": "user1"}, "sk": {"S": str(n)}, "data": {"S": "x" * 60_000}})
        aws.put(indexed, {"pk": {"S": str(n)}, "sk": {"S": "-"}, "owner": {"S": "user1" if n else "user10"}})
    for n in range(2500):
        s3_backends["123456789012"]["aws"].put_object(bucket, f"user1/{n % 50}", b"x")
    aws.s3.put_object(Bucket=bucket, Key="user10/0", Body=b"x")
    declare(
        site,
        on_aws("items", "dynamodb", aws, table=items, key="{subject_id}"),
        on_aws("indexed", "dynamodb", aws, table=indexed, index="by-owner", key="{subject_id}"),
        on_aws("files", "s3", aws, bucket=bucket, prefix="{subject_id}/"),
    )
    request = site.api.erase("user1")
    done = eventually(lambda: (seen := site.api.get(f"/data-requests/{request}"))["evidence"] and seen, 400)
    assert outcomes(done, "erased") == {"files": 2500, "indexed": 39, "items": 40}
    assert (aws.rows(items), len(aws.rows(indexed)), aws.objects(bucket)) == ([], 1, ["user10/0"])


def test_a_hanging_target_is_named_and_the_same_request_completes_once_it_is_mended(site):
    hook, mended = Hook(), threading.Event()
    declare(site, webhook("a-slow", f"{hook.url}/slow"), webhook("b-quick", hook.url))
    hook.script = lambda path, event: path == "/slow" and event["type"] == "subject.erase" and mended.wait() and None
    request = site.api.erase(id := site.api.person("NEWS", identifiers={"email": "ada@example.com"}))
    waiting = site.api.request_when(request, lambda seen: outcomes(seen)["b-quick"] == "Erased")
    assert (waiting["records"]["purged"], waiting["evidence"]) == (1, None)
    assert "a-slow (it did not answer in time)" in condition(waiting, "Reconciling")["message"]
    site.process.kill()
    mended.set()
    assert outcomes(site.start("--allow-target-host", "127.0.0.1").api.certified(request)) == {
        "a-slow": "Erased",
        "b-quick": "Erased",
    }
    calls = [call for call in hook.got("subject.erase") if call["path"] == "/slow"]
    assert len(calls) > 1 and len({call["id"] for call in calls}) == 1
    assert (calls[-1]["data"]["subject_id"], calls[-1]["data"]["mode"], len(calls[-1]["data"]["identifiers"])) == (
        id,
        "Tombstone",
        1,
    )
    assert b"job#profile" not in b"".join(path.read_bytes() for path in site.data.glob("store.db*"))


def test_refusals_removals_holds_and_restrictions_are_all_accounted_for(site, aws):
    hook, bucket, later = Hook(), aws.versioned_bucket(ObjectLockEnabledForBucket=True), [{"status": "accepted"}]
    until = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=9)
    aws.s3.put_object(
        Bucket=bucket, Key="ada/locked", Body=b"x", ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=until
    )
    aws.s3.put_object(Bucket=bucket, Key="ada/free", Body=b"x")
    targets = [webhook(name, f"{hook.url}/{name}", purposes=["NEWS"]) for name in ("refuses", "later", "lies")]
    targets += [
        webhook("held", hook.url, purposes=["PROFILE"]),
        on_aws("vault", "s3", aws, bucket=bucket, prefix="{subject_id}/"),
    ]
    targets[-1]["spec"]["purposes"] = ["NEWS"]
    site.apply("hold", resource("LegalHold", "case", subjectId="ada", purposes=["PROFILE"]))
    declare(site, *targets)
    site.api.ok("PATCH", f"/subjects/{site.api.person('NEWS', id='ada')}", {"flags": {"blocked": True}})
    eventually(lambda: len(hook.got("subject.restricted")) == 4)

    def script(path, event):
        reply = {
            ("/refuses", "subject.erase"): {"status": "refused", "ground": "ada owes us money"},
            ("/later", "subject.erase"): path == "/later"
            and event["type"] == "subject.erase"
            and later
            and later.pop(),
            ("/lies", "subject.verify"): {"status": "done", "count": 2},
        }.get((path, event["type"]))
        return reply and (200, {}, reply)

    hook.script, request = script, site.api.erase("ada")
    expected = {"held": "Refused", "later": "Erased", "lies": "Pending", "refuses": "Refused", "vault": "Refused"}
    waiting = site.api.request_when(request, lambda seen: outcomes(seen) == expected)
    assert outcomes(waiting, "message")["lies"] == "a second look still found 2 items" and not waiting["evidence"]
    site.apply("targets", *[target for target in targets if target["metadata"]["name"] != "lies"])
    site.api.request_when(
        request, lambda seen: "was removed" in outcomes(seen, "message")["lies"] and not seen["evidence"]
    )
    site.api.ok("PATCH", f"/data-requests/{request}", {"waive_targets": ["lies"]})
    certificate = claims(site.api.certified(request)["evidence"]["certificate"])
    grounds = {kept["purpose"]: kept["ground"] for kept in certificate["retained"]}
    assert outcomes(certificate) == expected | {"lies": "Waived"} and aws.objects(bucket) == ["ada/locked"]
    assert (grounds["target/refuses"], grounds["target/held"]) == ("[removed] owes us money", "Legal hold case")
    assert "TARGETS_WAIVED" in str(site.api.pages("/subjects/ada/audit-events"))
    site.apply("hold", resource("LegalHold", "case", subjectId="ada", purposes=["PROFILE"], released=True))
    site.api.request_when(request, lambda seen: outcomes(seen)["held"] == "Erased")


def test_what_a_webhook_has_erased_is_counted_though_it_refuses_at_the_second_look(site):
    hook = Hook()
    declare(site, webhook("crm", hook.url))
    replies = {
        "subject.preview": {"status": "done", "count": 7},
        "subject.erase": {"status": "done", "count": 5},
        "subject.verify": {"status": "refused", "ground": "An open claim"},
    }
    hook.script = lambda _, event: (200, {}, replies.get(event["type"], {}))
    certificate = claims(site.api.certified(site.api.erase(site.api.person()))["evidence"]["certificate"])
    assert [(target["state"], target["found"], target["erased"]) for target in certificate["targets"]] == [
        ("Refused", 7, 5)
    ]
    assert [(kept["purpose"], kept["ground"]) for kept in certificate["retained"]] == [("target/crm", "An open claim")]


def test_what_a_service_erases_before_it_refuses_the_rest_is_counted(site):
    hook = Hook()
    declare(site, webhook("crm", hook.url))
    replies = {
        "subject.preview": {"status": "done", "count": 7},
        "subject.erase": {"status": "refused", "ground": "Two invoices"},
        "subject.verify": {"status": "done", "count": 2},
    }
    hook.script = lambda _, event: (200, {}, replies.get(event["type"], {}))
    (crm,) = claims(site.api.certified(site.api.erase(site.api.person()))["evidence"]["certificate"])["targets"]
    assert (crm["state"], crm["found"], crm["erased"]) == ("Refused", 7, 5)


def test_a_target_cannot_borrow_the_installations_powers(site, aws):
    hook = Hook()
    hook.script = lambda path, event: {
        "/moved": (307, {"Location": f"{hook.url}/elsewhere"}, {}),
        "/vast": (200, {}, "x" * 5_000_000),
    }.get(path)
    access = {"region": "eu-west-1", "endpoint": aws.url, "bucket": "b", "prefix": "{subject_id}/"}
    cases = {
        "unlisted": (webhook("", hook.url.replace("127.0.0.1", "localhost")), "--allow-target-host"),
        "no-credentials": (resource("DataTarget", "", s3=access), "give either secretRef or roleArn"),
        "role": (resource("DataTarget", "", s3=access | {"roleArn": "arn:aws:iam::1:role/x"}), "--allow-target-role"),
        "wide": (on_aws("", "s3", aws, bucket="b", prefix="users/{subject_id}"), "would also erase user10"),
        "redirect": (webhook("", f"{hook.url}/moved"), "HTTP 307"),
        "vast": (webhook("", f"{hook.url}/vast"), "over 4 MiB"),
    }
    site.apply("targets", *[target | {"metadata": {"name": name}} for name, (target, _) in cases.items()])
    for name, (_, why) in cases.items():
        site.status_when("datatargets", name, lambda status, why=why: why in condition(status, "Ready")["message"])
    site.apply("foreign", webhook("foreign", hook.url) | {"metadata": {"name": "foreign", "namespace": "other"}})
    site.process.says("has no Secret keys in other")
    assert {call["path"] for call in hook.calls} == {"/moved", "/vast"}
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        site.api.get(f"/subjects/{site.api.person('NEWS')}/export")


def test_a_role_that_the_installation_allows_is_assumed(on_moto, aws):
    role, items = "arn:aws:iam::123456789012:role/shop", aws.target_table()
    aws.put(items, {"pk": {"S": "ada"}, "sk": {"S": "1"}})
    spec = {"region": "eu-west-1", "endpoint": aws.url, "table": items, "key": "{subject_id}", "roleArn": role}
    declare(
        on_moto.start("--allow-target-host", "127.0.0.1", "--allow-target-role", f"default={role}"),
        resource("DataTarget", "items", dynamodb=spec),
    )
    assert outcomes(on_moto.api.certified(on_moto.api.erase("ada")), "erased") == {"items": 1}


def test_a_preview_stalls_only_if_no_target_knows_the_subject_either(site):
    hook = Hook()
    hook.script = lambda path, event: event["data"].get("subject_id") == "ada" and (
        200,
        {},
        {"status": "done", "count": 2},
    )
    declare(site, webhook("crm", hook.url))
    site.apply(
        "requests", *[resource("ErasureRequest", name, subjectId=name, preview=True) for name in ("ada", "adda")]
    )
    site.reason("erasurerequests", "adda", "SubjectNotFound")
    found = site.reason("erasurerequests", "ada", "Previewed")
    assert condition(found, "Ready")["message"].endswith("Other stores hold 2 items.")


def test_status_stays_small_with_200_targets_and_a_bare_ref_skips_them(site):
    hook = Hook()
    declare(site, *[webhook(f"target-{n}", hook.url) for n in range(200)])
    site.apply(
        "requests",
        resource("ErasureRequest", "known", subjectId=site.api.person("NEWS")),
        resource("ErasureRequest", "bare", subjectRef="0" * 32, allowMissing=True),
    )
    status = eventually(
        lambda: site.status_when("erasurerequests", "known", lambda status: status).get("evidence")
        and site.reason("erasurerequests", "known", "Erased"),
        400,
    )
    assert (
        status["targetCounts"] == {"Erased": 200} and len(claims(status["evidence"]["certificate"])["targets"]) == 200
    )
    assert len(status["targets"]) == 20 and len(json.dumps(status)) < 32_000
    skipped = site.reason("erasurerequests", "bare", "Partial")
    assert (
        skipped["targetCounts"] == {"Skipped": 200} and "Targets not erased" in condition(skipped, "Ready")["message"]
    )
