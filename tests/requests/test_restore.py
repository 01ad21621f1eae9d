"""Someone with direct access to the tables: tampering, restores, and AWS's part."""

import hashlib
import json

import pytest
import rfc8785
from cfnlint.decode import cfn_yaml
from harness.aws import TABLES
from harness.product import REPO, Installation, efface, eventually, resource, run, unique


@pytest.fixture(scope="module")
def at_rest(tmp_path_factory, aws):
    """Each trail is anchored once, in a link of its own, as its process stops."""
    # On a busy machine the ledger can tick between two of a person's writes, and anchor their trail twice.
    for _ in range(10):
        site = Installation(tmp_path_factory.mktemp("site"), aws)
        for id in ["bob", "ada"]:
            site.ref = site.start().api.ref(site.api.person("NEWS", "ORDERS", "PROFILE", id=id))
            site.process.stop()
        site.backup = aws.backup(site.prefix)
        if sum(site.ref in row.get("body", {}).get("S", "") for row in site.backup[site.prefix + "control"]) == 1:
            return site
    pytest.fail("the trail was never anchored in exactly one link")


def edit(aws, table, rows):
    aws.put(table, rows[1] | {"events": {"S": rows[1]["events"]["S"].replace("key:admin", "key:other")}})


def swap(aws, table, rows):
    aws.put(table, rows[1] | {"seq": rows[2]["seq"]})
    aws.put(table, rows[2] | {"seq": rows[1]["seq"]})


def rechain(aws, table, rows):
    """Changes the actor of every event, and works out every hash as the documented format has it."""
    previous, served = "0" * 64, iter(aws.served)
    for row in rows:
        row = row | {
            "prev_hash": {"S": previous},
            "events": {"S": row["events"]["S"].replace("key:admin", "key:other")},
        }
        for event in [next(served), next(served)]:
            hashed = {name: value for name, value in event.items() if name not in ("hash", "subject_id", "item_key")}
            previous = hashlib.sha256(rfc8785.dumps(hashed | {"actor": "key:other", "prev_hash": previous})).hexdigest()
        aws.put(table, row | {"hash": {"S": previous}})


TAMPERING = {
    "an edited event": (edit, 3),
    "a dropped middle row": (lambda aws, table, rows: aws.delete(table, rows[1]), 3),
    "two swapped rows": (swap, 3),
    "a recomputed chain": (rechain, 1),
    "dropped last rows": (lambda aws, table, rows: aws.delete(table, *rows[2:]), 7),
    "a dropped trail": (lambda aws, table, rows: aws.delete(table, *rows), 7),
}


@pytest.mark.parametrize("tampering", TAMPERING)
def test_verification_names_the_place_of(tampering, at_rest, aws):
    (tamper, place), table = TAMPERING[tampering], at_rest.prefix + "audit_events"
    aws.restore(at_rest.backup)
    at_rest.efface("audit", "verify")
    rows = sorted(
        (row for row in aws.rows(table) if row["subject_id"]["S"] == at_rest.ref), key=lambda row: int(row["seq"]["N"])
    )
    if tamper is rechain:
        aws.served = at_rest.start("--only", "api").api.pages("/subjects/ada/audit-events")
        at_rest.process.kill()
        aws.delete(table, *[row for row in aws.rows(table) if row not in at_rest.backup[table]])
    tamper(aws, table, rows)
    assert f"trail {at_rest.ref}, event {place}:" in at_rest.efface("audit", "verify", status=1).stdout
    faults = json.loads(at_rest.efface("audit", "verify", "--scope", "default", "--output", "json", status=1).stdout)[
        "faults"
    ]
    assert {fault["subject_ref"] for fault in faults} == {at_rest.ref}
    at_rest.efface("audit", "verify", "--subject", "bob")


def test_a_ledger_that_was_cut_back_with_its_trail_is_noticed(at_rest, aws):
    aws.restore(at_rest.backup)
    control, events = at_rest.prefix + "control", at_rest.prefix + "audit_events"
    aws.delete(control, *[row for row in aws.rows(control) if at_rest.ref in row.get("body", {}).get("S", "")])
    aws.delete(events, *[row for row in aws.rows(events) if row["subject_id"]["S"] == at_rest.ref])
    assert "FAULT ledger, link" in at_rest.efface("audit", "verify", status=1).stdout


def test_a_moved_ciphertext_gives_an_error_and_never_the_wrong_value(on_moto, aws):
    api, table = on_moto.start().api, on_moto.prefix + "records"
    api.put(id := api.person("NEWS"), "second", value="another")
    first, second = aws.rows(table)
    aws.put(table, second | {"value": first["value"]})
    assert api.refusal("GET", f"/subjects/{id}/records/second") == (500, "INTERNAL_ERROR")


def test_restored_records_are_unreadable_and_doctor_removes_them(on_moto, aws):
    api = on_moto.start().api
    id, bystander = api.person("NEWS", "PROFILE"), api.person("NEWS")
    backup = aws.backup(on_moto.prefix, ["records"])
    api.certified(api.erase(id))
    on_moto.efface("doctor")
    aws.restore(backup)
    assert api.refusal("GET", f"/subjects/{id}/records/news") == (404, "SUBJECT_NOT_FOUND")
    assert api.pages(f"/subjects/{api.person(id=id, after_erasure=True)}/records") == []
    assert f"FAULT resurrected {api.ref(id)}: 2 rows" in on_moto.efface("doctor", status=1).stdout
    on_moto.efface("doctor", "--repair")
    assert [row["subject_id"]["S"][:32] for row in aws.rows(on_moto.prefix + "records")] == [api.ref(bystander)]
    assert "RESURRECTED_RECORD_REMOVED" in str(api.pages(f"/subjects/{id}/audit-events"))
    on_moto.efface("audit", "verify")


def test_doctor_deletes_nothing_that_only_looks_orphaned_and_reports_settings(on_moto, aws):
    api, records = on_moto.start().api, on_moto.prefix + "records"
    api.ok("DELETE", f"/subjects/{api.person('ORDERS')}/records/orders")
    older = aws.backup(on_moto.prefix, ["subjects"])
    api.person("NEWS")
    aws.restore(older)
    aws.put(
        records,
        {
            k: v
            for k, v in next(row for row in aws.rows(records) if "purge_bucket" in row).items()
            if k != "purge_bucket"
        },
    )
    recovery = {"PointInTimeRecoveryEnabled": True, "RecoveryPeriodInDays": 35}
    aws.dynamodb.update_continuous_backups(
        TableName=on_moto.prefix + "subjects", PointInTimeRecoverySpecification=recovery
    )
    aws.dynamodb.update_table(
        TableName=records, StreamSpecification={"StreamEnabled": True, "StreamViewType": "KEYS_ONLY"}
    )
    findings = json.loads(on_moto.efface("doctor", "--repair", "--output", "json", status=1).stdout)["findings"]
    expected = [("fault", "orphaned"), ("fault", "setting"), ("fault", "setting"), ("repaired", "index-gap")]
    assert sorted((finding["level"], finding["kind"]) for finding in findings) == expected
    assert len(aws.rows(records)) == 2


def test_after_restoring_every_table_nothing_is_served_until_it_is_replayed_and_acknowledged(on_moto, aws):
    api = on_moto.start().api
    by_resource, by_api, bystander = [api.person("NEWS") for _ in range(3)]
    unfinished, cancelled = api.person("ORDERS"), api.person("NEWS")
    later_cancelled = api.erase(cancelled, grace_period="7d")
    refs = {id: api.ref(id) for id in (by_resource, by_api, bystander, unfinished, cancelled)}
    on_moto.process.stop()
    backup, api = aws.backup(on_moto.prefix), on_moto.start().api
    hold = resource("LegalHold", "since-the-backup", subjectId=bystander)
    on_moto.apply("request", resource("ErasureRequest", "ticket", subjectId=by_resource), hold)
    from_status = on_moto.reason("erasurerequests", "ticket", "Erased")["requestId"]
    (on_moto.folder / "reply.json").write_text(json.dumps(api.certified(api.erase(by_api))))
    api.erase(unfinished)
    api.ok("POST", f"/data-requests/{later_cancelled}/cancel")
    on_moto.process.stop()
    for receipt in (on_moto.data / "receipts").glob(f"*{from_status}*"):
        receipt.unlink()

    aws.restore(backup)
    api = on_moto.start().api
    on_moto.reason("erasurerequests", "ticket", "StoreRolledBack")
    eventually(lambda: "since-the-backup" in str(aws.rows(on_moto.prefix + "control")))
    assert (
        api.refusal("GET", f"/subjects/{bystander}/records/news")
        == api.refusal("GET", "/readyz")
        == (503, "UNAVAILABLE")
    )
    assert "rollback" in on_moto.efface("doctor", status=1).stdout
    on_moto.efface("audit", "verify", status=1)
    assert "had to replay 1" in on_moto.efface("replay", on_moto.folder / "reply.json").stdout
    assert api.send("GET", "/readyz").status_code == 503 and len(aws.rows(on_moto.prefix + "records")) == 5

    on_moto.efface("replay", "--acknowledge-restore", "Drill 7")
    eventually(lambda: api.send("GET", "/readyz").ok)
    assert api.send("GET", f"/subjects/{by_resource}/records/news").status_code in (404, 410)
    on_moto.reason("erasurerequests", "ticket", "Erased")
    left = sorted(refs[id] for id in (bystander, unfinished, cancelled))
    eventually(lambda: sorted(row["subject_id"]["S"][:32] for row in aws.rows(on_moto.prefix + "records")) == left)
    assert api.refusal("GET", f"/subjects/{unfinished}/records/orders") == (410, "READ_SUPPRESSED_TOMBSTONE")
    assert all(api.get(f"/subjects/{id}/records/news") for id in (bystander, cancelled))
    assert "acknowledged at" in (verified := on_moto.efface("audit", "verify").stdout) and "Drill 7" in verified

    api.person("NEWS", id=by_api, after_erasure=True)
    on_moto.efface("replay", on_moto.folder / "reply.json")
    assert api.get(f"/subjects/{by_api}/records/news")["value"] == "a value"


def test_an_actors_reach_is_listed(embedded):
    api = embedded.start().api
    read, _ = api.person("NEWS", "ORDERS"), api.person("NEWS")
    embedded.using("news").get(f"/subjects/{read}/records")
    ask = ["audit", "actor", "key:news", "--from", "2020-01-01T00:00:00Z", "--output", "json"]
    (touched,) = map(json.loads, embedded.efface(*ask).stdout.splitlines())
    assert (touched["subject_id"], touched["purposes"], touched["events"]) == (read, ["NEWS"], {"LIST_SUCCESS": 1})
    assert embedded.efface(*ask, "--to", "2020-01-02T00:00:00Z").stdout == ""


def test_the_root_key_moves_between_a_file_and_kms(on_moto, aws):
    id, key = on_moto.start().api.person("NEWS"), aws.kms.create_key()["KeyMetadata"]["KeyId"]
    on_moto.efface("rotate", "root-key", "--new-kms-key-id", key)
    on_moto.efface("rotate", "signing-key", "--kms-key-id", key)
    assert "wrong root key" in on_moto.efface("doctor", status=1).stderr
    del on_moto.env["EFFACE_ROOT_KEY_FILE"]
    assert len(on_moto.start("--kms-key-id", key).api.get("/.well-known/jwks.json")["keys"]) == 2
    (file := on_moto.folder / "new-key").write_text(efface("keygen").stdout)
    on_moto.efface("rotate", "root-key", "--kms-key-id", key, "--new-root-key-file", file)
    assert on_moto.start("--root-key-file", file).api.get(f"/subjects/{id}/records/news")["value"] == "a value"


def iam_actions(target, call):
    """What a call needs, as pairs of an action and whether it is on an index."""
    if "." not in target:
        return [
            ({"PUT": "s3:PutObject"}.get(target, "s3:GetObject") if call.endswith(".jws") else "s3:ListBucket", False)
        ]
    service, operation = target.split(".")
    if service == "TrentService":
        return [(f"kms:{operation}", False)]
    if operation.startswith("Transact"):
        return [(f"dynamodb:{kind}Item", False) for item in call["TransactItems"] for kind in item]
    return [(f"dynamodb:{operation}", "IndexName" in call)]


def test_the_cloudformation_tables_and_policy_are_exactly_what_the_code_uses(on_moto, aws):
    path = REPO / "deploy" / "cloudformation.yaml"
    run("cfn-lint", path)
    resources = json.loads(json.dumps(cfn_yaml.load(str(path))))["Resources"]
    for table in [found["Properties"] for found in resources.values() if found["Type"] == "AWS::DynamoDB::Table"]:
        name = table["TableName"]["Fn::Sub"].replace("${TablePrefix}", on_moto.prefix)
        shape = {
            field: table[field]
            for field in table
            if field in ("AttributeDefinitions", "KeySchema", "GlobalSecondaryIndexes", "BillingMode")
        }
        aws.dynamodb.create_table(TableName=name, **shape)
    recovery = {"PointInTimeRecoveryEnabled": True, "RecoveryPeriodInDays": 7}
    aws.dynamodb.update_continuous_backups(
        TableName=on_moto.prefix + TABLES[0], PointInTimeRecoverySpecification=recovery
    )
    aws.bucket(bucket := unique("receipts"))
    del on_moto.env["EFFACE_ROOT_KEY_FILE"], on_moto.env["EFFACE_CREATE_TABLES"]
    on_moto.env |= {
        "EFFACE_KMS_KEY_ID": aws.kms.create_key()["KeyMetadata"]["KeyId"],
        "EFFACE_RECEIPTS": f"s3://{bucket}/r",
    }

    aws.calls = calls = []
    api = on_moto.start().api
    evidence = api.certified(api.erase(api.person("NEWS", "ORDERS"), mode="HardDelete"))["evidence"]
    assert evidence["backups_unreadable_at"] - evidence["completed_at"] == 7 * 86_400_000
    on_moto.process.stop()
    for command in (["audit", "verify"], ["doctor", "--repair"], ["replay"], ["rotate", "signing-key"]):
        on_moto.efface(*command)
    aws.calls = None
    statements = resources["Policy"]["Properties"]["PolicyDocument"]["Statement"]
    allowed = {
        (action, "/index/" in str(statement["Resource"])) for statement in statements for action in statement["Action"]
    }
    assert {needed for call in calls for needed in iam_actions(*call)} == allowed
