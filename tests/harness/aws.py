"""moto, as a second implementation of DynamoDB, and for KMS and S3."""

import io
import json
import logging
import threading

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

TABLES = ["subjects", "policies", "records", "audit_events", "control"]


class Aws:
    def __init__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.moto, self.turn = DomainDispatcherApplication(create_backend_app), threading.Lock()
        self.calls = None
        self.server = make_server("127.0.0.1", 0, self.serve, threaded=True)
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        self.env = {"AWS_ENDPOINT_URL": self.url}
        self.dynamodb, self.s3, self.kms = map(self.client, ["dynamodb", "s3", "kms"])

    def client(self, service):
        credentials = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        return boto3.client(service, "eu-west-1", endpoint_url=self.url, **credentials)

    def serve(self, request, start_response):
        """moto has no locking of its own, so it is given one call at a time."""
        if self.calls is not None and "aws-sdk-rust" in request.get("HTTP_USER_AGENT", ""):
            target, body = request.get("HTTP_X_AMZ_TARGET"), None
            if target:
                body = request["wsgi.input"].read(int(request["CONTENT_LENGTH"]))
                request["wsgi.input"] = io.BytesIO(body)
            self.calls.append((target or request["REQUEST_METHOD"], json.loads(body) if body else request["PATH_INFO"]))
        with self.turn:
            return list(self.moto(request, start_response))

    def bucket(self, name, **options):
        self.s3.create_bucket(Bucket=name, CreateBucketConfiguration={"LocationConstraint": "eu-west-1"}, **options)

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
