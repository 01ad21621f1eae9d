"""One store of each kind of target, behind the same few methods, for the tests that every kind has to pass.

`by` is the type of name that it is searched by. Each name that is added is one item.

A store that Efface erases by itself also has a `port`, can `add` many items under one name, and says by which
`destructive` bytes a call that erases is known. `batch` is the most items that go once such a call has been sent.
"""

from urllib.parse import urlsplit

from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends

from .caches import Redis
from .helpdesk import Helpdesk
from .product import resource, unique
from .services import Hook
from .shop import secret
from .targets import KEYS


class Store:
    is_by_hand = False

    def __init__(self, request, by):
        self.fixture, self.by, self.placeholder, self.secrets = request.getfixturevalue, by, f"{{{by}}}", []

    def target(self):
        return resource("DataTarget", "store", **{self.kind: self.spec})

    def do_the_step(self, site, request, name):
        """Only a manual target has one."""


class Webhook(Store):
    kind = "webhook"

    def start(self, names):
        hook, self.rows = Hook(), list(names)
        hook.script, self.spec = self.serve, {"url": hook.url, **KEYS}

    def serve(self, _, event):
        data = event["data"]
        asked = [data.get("subject_id"), *[name["value"] for name in data.get("identifiers", [])]]
        found = [row for row in self.rows if row in asked]
        if event["type"] == "subject.erase":
            self.rows = [row for row in self.rows if row not in found]
        return 200, {}, {"status": "done", "count": len(found), "items": found}

    def names(self):
        return self.rows


class Manual(Store):
    kind, is_by_hand, spec = "manual", True, {"instructions": "Shred it", "owner": "The archivist"}

    def start(self, names):
        self.files = list(names)

    def do_the_step(self, site, request, name):
        site.api.request_when(request, lambda seen: seen["targets"][0].get("is_open_step"))
        self.files.remove(name)
        site.api.ok("PATCH", f"/data-requests/{request}", {"attest_targets": [{"name": "store", "note": "Shredded"}]})

    def names(self):
        return self.files


class Dynamodb(Store):
    kind, destructive, batch = "dynamodb", b".BatchWriteItem", 25

    def start(self, names):
        self.aws = self.fixture("aws")
        self.table, self.port = self.aws.target_table(), self.aws.server.server_port
        for name in names:
            self.aws.put(self.table, {"pk": {"S": f"U#{name}"}, "sk": {"S": "1"}})
        self.spec = self.aws.access | {"table": self.table, "key": f"U#{self.placeholder}"}

    def add(self, name, count):
        for number in range(count):
            self.aws.put(self.table, {"pk": {"S": f"U#{name}"}, "sk": {"S": f"item-{number}"}})

    def names(self):
        return [row["pk"]["S"].removeprefix("U#") for row in self.aws.rows(self.table)]


class S3(Store):
    kind, destructive, batch = "s3", b"?delete", 1000

    def start(self, names):
        self.aws = self.fixture("aws")
        self.bucket, self.port = self.aws.versioned_bucket(), self.aws.server.server_port
        for name in names:
            self.aws.s3.put_object(Bucket=self.bucket, Key=f"{name}/photo", Body=b"x")
        self.spec = self.aws.access | {"bucket": self.bucket, "prefix": f"{self.placeholder}/"}

    def add(self, name, count):
        for number in range(count):
            s3_backends[DEFAULT_ACCOUNT_ID]["aws"].put_object(self.bucket, f"{name}/{number}", b"x")

    def names(self):
        return [key.rpartition("/")[0] for key in self.aws.objects(self.bucket)]


class Http(Store):
    kind, destructive, batch = "http", b"DELETE /users/", 1

    def start(self, names):
        self.service = Helpdesk(*names)
        find = {"url": f"{self.service.url}/users?q={self.placeholder}", "match": {self.by: "$.email"}}
        self.spec, self.port = self.service.spec(find), urlsplit(self.service.url).port

    def add(self, name, count):
        self.service.add(*[name] * count)

    def names(self):
        return self.service.emails()


class Cache(Store):
    kind, destructive, batch = "redis", b"UNLINK", 1000

    def start(self, names):
        self.server = Redis(self.fixture("tmp_path"))
        self.server.fill(f"{name}:cart" for name in names)
        values, target = self.server.documents(f"{self.placeholder}:*")
        self.secrets, self.spec, self.port = [values], target["spec"]["redis"], self.server.port

    def add(self, name, count):
        self.server.fill(f"{name}:{number}" for number in range(count))

    def names(self):
        return [key.rpartition(":")[0] for key in self.server.keys()]


class Postgres(Store):
    """Nothing goes until its one transaction commits."""

    kind, server, destructive, batch = "postgres", "postgres", b"DELETE ", 0

    def start(self, names):
        self.database = self.fixture(self.server)
        self.port = self.database.server.port
        self.database.run("CREATE TABLE notes (name varchar(100), number int, PRIMARY KEY (name, number))")
        for name in names:
            self.add(name, 1)
        column = {"subjectColumn": "name"} if self.by == "subject_id" else {"identifierColumns": {"name": self.by}}
        self.secrets = [secret(name := unique("db"), url=self.database.url)]
        self.spec = {"secretRef": {"name": name}, "tables": [{"name": "notes"} | column]}

    def add(self, name, count):
        for number in range(count):
            self.database.run("INSERT INTO notes VALUES (%s, %s)", [name, number])

    def names(self):
        return self.database.sql("SELECT name FROM notes")


class Mysql(Postgres):
    kind, server = "mysql", "mariadb"


STORES = {store.kind: store for store in [Webhook, Manual, Dynamodb, S3, Http, Cache, Postgres, Mysql]}
