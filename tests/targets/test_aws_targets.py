"""DynamoDB tables and S3 buckets as targets, on moto: spellings, locks, archives, odd keys, replicas and IAM."""

import datetime
import json

import botocore.exceptions
import pytest
from harness.product import REPO, claims, condition
from harness.s3 import list_uploads_as_minio_does
from harness.shop import outcome_of, sealed_names
from harness.targets import declare, on_aws, outcomes
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends

BY_OWNER = {
    "IndexName": "by-owner",
    "KeySchema": [{"AttributeName": "owner", "KeyType": "HASH"}],
    "Projection": {"ProjectionType": "KEYS_ONLY"},
}


def uploads(aws, bucket, prefix="{subject_id}/"):
    return on_aws("uploads", "s3", aws, bucket=bucket, prefix=prefix)


def put(aws, bucket, key, **options):
    return aws.s3.put_object(Bucket=bucket, Key=key, Body=b"x", **options)["VersionId"]


def locked():
    until = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=9)
    return {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": until}


def is_visible(aws, bucket, key):
    try:
        return bool(aws.s3.get_object(Bucket=bucket, Key=key))
    except botocore.exceptions.ClientError as error:
        assert error.response["Error"]["Code"] == "NoSuchKey"
        return False


@pytest.mark.parametrize("previews_first", [False, True])
def test_an_identifier_is_tried_as_given_as_stored_and_in_its_normal_form(desk, aws, previews_first):
    table, bucket, given = aws.target_table(), aws.versioned_bucket(), "ADA@example.com"
    others = ["ada@example.com.au", "nada@example.com"]
    for name in [given, "Ada@Example.com", "ada@example.com", *others]:
        aws.put(table, {"pk": {"S": f"U#{name}"}, "sk": {"S": "1"}})
        put(aws, bucket, f"mail/{name}/1")
    items = on_aws("items", "dynamodb", aws, table=table, key="U#{email}")
    declare(desk.site, items, uploads(aws, bucket, "mail/{email}/"))
    desk.api.person(id="ada", identifiers={"email": "Ada@Example.com"})
    assert len(desk.export(given).json()["other_stores"]) == 6
    request = desk.preview(given)["id"] if previews_first else desk.ask(given)
    if previews_first:
        desk.api.ok("POST", f"/data-requests/{request}/confirm")
    assert outcomes(desk.api.certified(request), "erased") == {"items": 3, "uploads": 3}
    assert sorted(row["pk"]["S"][2:] for row in aws.rows(table)) == others and sealed_names(desk.site) == 0
    assert aws.objects(bucket) == [f"mail/{name}/1" for name in others]


def test_a_locked_version_that_was_hidden_stays_hidden(desk, aws):
    bucket = aws.versioned_bucket(ObjectLockEnabledForBucket=True)
    for key in ["ada/deleted", "ada/replaced"]:
        put(aws, bucket, key)
        put(aws, bucket, key, **locked())
    aws.s3.delete_object(Bucket=bucket, Key="ada/deleted")
    newer = put(aws, bucket, "ada/replaced")
    desk.apply(uploads(aws, bucket))
    kept = desk.erase("ada")
    assert (outcome_of(kept), outcomes(kept, "message")["uploads"]) == (
        "ErasedExceptRetained",
        "S3 Object Lock protects 2 versions",
    )
    versions = aws.s3.list_object_versions(Bucket=bucket)["Versions"]
    assert len(versions) == 2 and newer not in [version["VersionId"] for version in versions]
    assert not is_visible(aws, bucket, "ada/deleted") and not is_visible(aws, bucket, "ada/replaced")


def test_a_version_under_an_s3_legal_hold_goes_once_that_ends(desk, aws):
    bucket = aws.versioned_bucket(ObjectLockEnabledForBucket=True)
    version = put(aws, bucket, "ada/contract", ObjectLockLegalHoldStatus="ON")
    aws.s3.delete_object(Bucket=bucket, Key="ada/contract")
    desk.apply(uploads(aws, bucket))
    kept = desk.erase("ada")
    assert (outcome_of(kept), claims(kept["evidence"]["certificate"])["final"]) == ("ErasedExceptRetained", False)
    aws.s3.put_object_legal_hold(Bucket=bucket, Key="ada/contract", VersionId=version, LegalHold={"Status": "OFF"})
    done = desk.finished(kept)
    assert (outcome_of(done), outcomes(done, "erased"), aws.objects(bucket)) == ("Erased", {"uploads": 2}, [])


def test_an_archived_object_is_listed_in_an_export_without_its_content(desk, aws):
    bucket = aws.versioned_bucket()
    put(aws, bucket, "ada/old", StorageClass="GLACIER")
    put(aws, bucket, "ada/recent")
    desk.apply(uploads(aws, bucket))
    old, recent = [item["value"] for item in desk.export("ada").json()["other_stores"]]
    assert (old["key"], "archived" in old["omitted"], "text" in old, recent["text"]) == ("ada/old", True, False, "x")


def test_keys_that_xml_cannot_hold_are_erased(desk, aws):
    bucket, objects = aws.versioned_bucket(), s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
    keys = ["a b+c/\x01", "a b+c/tab\t", "a b+c/<&>%41 +é", *[f"a b+c/\x02 {number}" for number in range(3)]]
    for key in [*keys, "a+b c/1"]:
        objects.put_object(bucket, key, b"x")
    desk.apply(uploads(aws, bucket))
    assert sorted(item["value"]["key"] for item in desk.export("a b+c").json()["other_stores"]) == sorted(keys)
    assert (outcomes(desk.erase("a b+c"), "erased"), aws.objects(bucket)) == ({"uploads": 6}, ["a+b c/1"])


def test_unfinished_uploads_go_from_a_store_that_lists_none_for_a_prefix(desk, aws, monkeypatch):
    list_uploads_as_minio_does(monkeypatch, elsewhere="ada/in-another-bucket")
    bucket = aws.versioned_bucket()
    for key in ["ada/big", "ada2/big"]:
        aws.s3.create_multipart_upload(Bucket=bucket, Key=key)
    desk.apply(uploads(aws, bucket))
    (target,) = claims(desk.erase(desk.api.person(id="ada"))["evidence"]["certificate"])["targets"]
    assert target["erased"] == 1 and "before its last restart" in target["warnings"][0]
    monkeypatch.undo()
    assert [upload["Key"] for upload in aws.s3.list_multipart_uploads(Bucket=bucket)["Uploads"]] == ["ada2/big"]


def test_replicas_are_warned_of_in_the_status_the_request_the_certificate_and_the_letter(desk, aws, monkeypatch):
    bucket, rule = aws.versioned_bucket(), {"Status": "Enabled", "Prefix": ""}
    rule["Destination"] = {"Bucket": f"arn:aws:s3:::{aws.versioned_bucket()}"}
    assert "warnings" not in desk.apply(uploads(aws, bucket))
    replication = {"Role": "arn:aws:iam::123456789012:role/copy", "Rules": [rule]}
    aws.s3.put_bucket_replication(Bucket=bucket, ReplicationConfiguration=replication)
    put(aws, bucket, "ada/1")
    done, warning = desk.erase("ada"), "The bucket is replicated."
    (target,) = claims(done["evidence"]["certificate"])["targets"]
    assert target["state"] == "Erased" and warning in target["warnings"][0] and warning in str(done["warnings"])
    assert warning in desk.api.send("GET", f"/data-requests/{done['id']}/letters/done").text
    assert warning in condition(desk.apply(uploads(aws, bucket) | {"metadata": {"name": "new"}}), "Ready")["message"]

    monkeypatch.setattr(aws, "denied_s3_actions", {"s3:GetReplicationConfiguration"})
    put(aws, bucket, "bob/1")
    assert "may not read whether" in outcomes(desk.erase("bob"), "warnings")["new"][0] and aws.objects(bucket) == []


def allowed(name, is_inner):
    statements = json.loads((REPO / "deploy/iam" / name).read_text())["Statement"]
    return {(action, is_inner(one["Resource"])) for one in statements for action in one["Action"]}


def test_the_documented_iam_actions_are_exactly_those_that_the_calls_need(desk, aws, monkeypatch):
    table = aws.target_table(GlobalSecondaryIndexes=[BY_OWNER])
    bucket = aws.versioned_bucket(ObjectLockEnabledForBucket=True)
    aws.put(table, {"pk": {"S": "1"}, "sk": {"S": "1"}, "owner": {"S": "ada"}})
    put(aws, bucket, "ada/1", **locked())
    put(aws, bucket, "ada/1")
    aws.s3.create_multipart_upload(Bucket=bucket, Key="ada/2")
    monkeypatch.setattr(aws, "calls", [])
    monkeypatch.setattr(aws, "s3_actions", set())
    by_key = {"table": table, "key": "{subject_id}"}
    tables = on_aws("items", "dynamodb", aws, **by_key), on_aws("index", "dynamodb", aws, index="by-owner", **by_key)
    declare(desk.site, *tables, uploads(aws, bucket))
    desk.export("ada")
    desk.erase("ada")
    assert aws.s3_actions == allowed("s3-target.json", lambda resource: "/" in resource)
    calls = [(name.split(".")[1], call) for name, call in aws.calls if name.startswith("DynamoDB")]
    needed = {(f"dynamodb:{name}", "IndexName" in call) for name, call in calls}
    assert needed == allowed("dynamodb-target.json", lambda resource: "/index/" in resource)
