"""moto, as a second implementation of DynamoDB, and for KMS, S3 and STS.

What moto leaves out is added here as AWS documents it: restoring to a moment, Kinesis destinations, and the refusals
of a chained role and of the wrong KMS key.
"""

import base64
import contextlib
import copy
import io
import json
import logging
import threading
import time
from datetime import UTC, datetime

import boto3
from moto.core import DEFAULT_ACCOUNT_ID
from moto.dynamodb.models import dynamodb_backends
from moto.kms.models import kms_backends
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server

from . import s3
from .product import HOST, unique
from .targets import KEYS

TABLES = ["subjects", "policies", "records", "audit_events", "control"]
NO_TAGGING = """<ErrorResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/"><Error><Type>Sender</Type>
<Code>AccessDenied</Code><Message>User: arn:aws:sts::123456789012:assumed-role/efface/eks-pod is not authorized to
 perform: sts:TagSession on resource: the role</Message></Error></ErrorResponse>"""

s3.encode_keys_when_asked()


class Aws:
    def __init__(self, tls=None):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.moto, self.turn = DomainDispatcherApplication(create_backend_app), threading.Lock()
        self.calls, self.moments, self.kinesis, self.refuses_tagging = None, {}, {}, False
        self.s3_actions, self.denied_s3_actions = set(), set()
        self.is_reachable = threading.Event()
        self.is_reachable.set()
        self.seconds_ahead, aws = 0, self

        class Handler(WSGIRequestHandler):
            def date_time_string(self, _=None):
                return super().date_time_string(time.time() + aws.seconds_ahead)

        self.server = make_server(HOST, 0, self.serve, threaded=True, request_handler=Handler, ssl_context=tls)
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self.url = f"{'https' if tls else 'http'}://{HOST}:{self.server.server_port}"
        self.env = {"AWS_ENDPOINT_URL": self.url}
        self.access = {"region": "eu-west-1", "endpoint": self.url, **KEYS}
        self.dynamodb, self.s3, self.kms = map(self.client, ["dynamodb", "s3", "kms"])

    def client(self, service, **options):
        credentials = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        return boto3.client(service, "eu-west-1", endpoint_url=self.url, **credentials, **options)

    def serve(self, request, start_response):
        """moto has no locking of its own, so it is given one call at a time."""
        target, body = request.get("HTTP_X_AMZ_TARGET", ""), b""
        if request["REQUEST_METHOD"] == "POST":
            body = request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            request["wsgi.input"] = io.BytesIO(body)
        call = json.loads(body) if target else request["PATH_INFO"]
        if self.calls is not None and "aws-sdk-rust" in request.get("HTTP_USER_AGENT", ""):
            self.calls.append((target or request["REQUEST_METHOD"], call))

        def answer(status, text):
            start_response(status, [("Content-Length", str(len(text)))])
            return [text.encode()]

        if target.startswith("DynamoDB") and not self.is_reachable.is_set():
            self.is_reachable.wait()
            return answer("503 Service Unavailable", "{}")
        if target.endswith(".DescribeKinesisStreamingDestination"):
            destinations = [{"DestinationStatus": status} for status in self.kinesis.get(call["TableName"], [])]
            return answer("200 OK", json.dumps({"KinesisDataStreamDestinations": destinations}))
        if self.refuses_tagging and b"Action=AssumeRole" in body:
            return answer("403 Forbidden", NO_TAGGING)
        if "Credential=tenant/" in request.get("HTTP_AUTHORIZATION", "") and not target:
            self.s3_actions |= (actions := s3.iam_actions(request, body))
            if any(action in self.denied_s3_actions for action, _ in actions):
                return answer("403 Forbidden", s3.error("AccessDenied"))
            if s3.is_malformed(request, body):
                return answer("400 Bad Request", s3.error("MalformedXML"))
        with self.turn:
            if target == "TrentService.Decrypt" and not self.is_its_key(call):
                return answer("400 Bad Request", '{"__type": "IncorrectKeyException"}')
            reply = list(self.moto(request, start_response))
            if target.endswith(".RestoreTableToPointInTime"):
                items = self.moments[int(call["RestoreDateTime"]), call["SourceTableName"]]
                self.table(call["TargetTableName"]).items = copy.deepcopy(items)
            return reply

    def is_its_key(self, decrypt):
        """moto's ciphertext starts with the id of its key."""
        keys = kms_backends[DEFAULT_ACCOUNT_ID]["eu-west-1"]
        return base64.b64decode(decrypt["CiphertextBlob"]).startswith(keys.any_id_to_key_id(decrypt["KeyId"]).encode())

    def table(self, name):
        return dynamodb_backends[DEFAULT_ACCOUNT_ID]["eu-west-1"].tables[name]

    def note_moment(self, prefix, between_tables=lambda: None):
        """Gives a time to which these tables can be restored."""
        now = datetime.now(UTC).replace(microsecond=0)
        for name in [prefix + table for table in TABLES]:
            with self.turn:
                self.moments[int(now.timestamp()), name] = copy.deepcopy(self.table(name).items)
            between_tables()
        return now.isoformat()

    def restore_as(self, new, old, moment):
        for table in TABLES:
            names = {"SourceTableName": old + table, "TargetTableName": new + table}
            self.dynamodb.restore_table_to_point_in_time(**names, RestoreDateTime=moment)

    def turn_recovery_on(self, table, days):
        recovery = {"PointInTimeRecoveryEnabled": True, "RecoveryPeriodInDays": days}
        self.dynamodb.update_continuous_backups(TableName=table, PointInTimeRecoverySpecification=recovery)

    @contextlib.contextmanager
    def cut_off(self):
        """Calls to DynamoDB get no answer meanwhile."""
        self.is_reachable.clear()
        try:
            yield
        finally:
            self.is_reachable.set()

    def bucket(self, name, **options):
        self.s3.create_bucket(Bucket=name, CreateBucketConfiguration={"LocationConstraint": "eu-west-1"}, **options)

    def versioned_bucket(self, **options):
        self.bucket(name := unique("bucket"), **options)
        self.s3.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
        return name

    def objects(self, bucket):
        """The key of each version, delete marker and unfinished upload."""
        versions = self.s3.get_paginator("list_object_versions").paginate(Bucket=bucket).build_full_result()
        listed = versions | self.s3.list_multipart_uploads(Bucket=bucket)
        kinds = "Versions", "DeleteMarkers", "Uploads"
        return sorted(found["Key"] for kind in kinds for found in listed.get(kind, []))

    def target_table(self, **more):
        """Its keys are pk and sk, and that of an index is owner."""
        names = ["pk", "sk", *(["owner"] if more else [])]
        self.dynamodb.create_table(
            TableName=(name := unique("table")),
            AttributeDefinitions=[{"AttributeName": name, "AttributeType": "S"} for name in names],
            KeySchema=[{"AttributeName": "pk", "KeyType": "HASH"}, {"AttributeName": "sk", "KeyType": "RANGE"}],
            BillingMode="PAY_PER_REQUEST",
            **more,
        )
        return name

    def rows(self, table):
        return [row for page in self.dynamodb.get_paginator("scan").paginate(TableName=table) for row in page["Items"]]

    def put(self, table, row):
        self.dynamodb.put_item(TableName=table, Item=row)

    def delete(self, table, *rows):
        keys = [key["AttributeName"] for key in self.dynamodb.describe_table(TableName=table)["Table"]["KeySchema"]]
        for row in rows:
            self.dynamodb.delete_item(TableName=table, Key={key: row[key] for key in keys})

    def backup(self, prefix, tables=TABLES):
        return {prefix + table: self.rows(prefix + table) for table in tables}

    def restore(self, backup):
        for table, rows in backup.items():
            now = self.rows(table)
            self.delete(table, *[row for row in now if row not in rows])
            for row in rows:
                if row not in now:
                    self.put(table, row)
