"""Starting the built binary, and calling it as a user would."""

import base64
import contextlib
import hashlib
import itertools
import json
import os
import re
import socket
import subprocess
import time
import uuid
from pathlib import Path
from urllib.parse import quote

import requests
import yaml

from .tools import need, need_program

REPO = Path(__file__).resolve().parents[2]
PERMISSIONS = ["read", "write", "erase", "export", "audit", "retained", "hold", "import"]
# Where the servers around an installation listen. In a cluster with pods, it is an address on its private network.
HOST = os.environ.get("EFFACE_TEST_HOST", "127.0.0.1")
PORT_TURNS = itertools.count(os.getpid())

# Nothing is inherited that could lead a program to a real account, a cluster or a proxy.
ENV = {
    "PATH": os.environ["PATH"],
    "HOME": "/nonexistent",
    "AWS_REGION": "eu-west-1",
    "AWS_DEFAULT_REGION": "eu-west-1",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
}


def binary():
    return os.environ["EFFACE_BINARY"]


def unique(prefix="s"):
    return f"{prefix}{uuid.uuid4().hex[:10]}"


def free_port():
    """A server binds it only later. So each of pytest's workers has its own range, below those that Linux hands out."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    for turn in PORT_TURNS:
        port = 12_000 + 1000 * (worker % 16) + turn % 1000
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def eventually(look, seconds=90):
    """Another process has no clock to move, so its result is polled for."""
    deadline = time.monotonic() + seconds
    while not (seen := look()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return seen


def run(*command, env=None, status=0, **options):
    need_program(command[0])
    options.setdefault("input", "")
    done = subprocess.run(list(map(str, command)), env=ENV | (env or {}), capture_output=True, text=True, **options)
    assert status is None or done.returncode == status, f"{command}: {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def efface(*arguments, **options):
    return run(binary(), *arguments, **options)


def shell_blocks(page, heading):
    """The commands under one heading of the manual."""
    section = (REPO / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"(?s)```sh\n(.*?)```", section)


def metric(url, name):
    lines = Api(url, "").send("GET", "/metrics").text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith((f"efface_{name} ", f"efface_{name}{{")))


def faketime_library():
    """The `faketime` command would name it, but fails if an earlier process with its id has left a semaphore behind."""
    need("faketime")
    folders = ["lib/*", "lib*", "local/lib"]
    found = [path for folder in folders for path in Path("/usr").glob(f"{folder}/faketime/libfaketimeMT.so.1")]
    assert found, "libfaketime is not installed: run scripts/install-tools"
    return str(found[0])


def resource(kind, name, namespace="default", **spec):
    metadata = {"name": name, "namespace": namespace}
    return {"apiVersion": "efface.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec}


def annotated(document, **annotations):
    """`confirm_expiry` stands for efface.dev/confirm-expiry."""
    named = {f"efface.dev/{name.replace('_', '-')}": value for name, value in annotations.items() if value}
    return document | {"metadata": document["metadata"] | ({"annotations": named} if named else {})}


def policies(namespace="default"):
    tax = {"period": "10y", "legalBasis": "Tax law"}
    terms = {"NEWS": {}, "PROFILE": {}, "ORDERS": {"retentionDays": 30}, "INVOICES": {"minimumRetention": tax}}
    return [
        resource("RetentionPolicy", purpose.lower(), namespace, purpose=purpose, **({"retentionDays": 0} | extra))
        for purpose, extra in terms.items()
    ]


def api_key(name, scope="default", permissions=PERMISSIONS, **more):
    """Its token is its name."""
    digest = hashlib.sha256(name.encode()).hexdigest()
    return {"name": name, "sha256": digest, "scope": scope, "permissions": permissions, **more}


def claims(token):
    return json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))


def condition(status, kind):
    return next((found for found in status.get("conditions", []) if found["type"] == kind), {})


class Process:
    running = []

    def __init__(self, command, log, env=None, **options):
        need_program(command[0])
        self.log_path = Path(log)
        with self.log_path.open("w") as output:
            command, env = list(map(str, command)), ENV | (env or {})
            self.child = subprocess.Popen(command, env=env, stdout=output, stderr=output, **options)
        Process.running.append(self)

    @property
    def log(self):
        return self.log_path.read_text()

    def says(self, pattern):
        def look():
            alive = self.child.poll() is None
            found = re.search(pattern, self.log)
            assert found or alive, self.log
            return found

        return eventually(look)

    def stop(self):
        self.child.terminate()
        return self.child.wait(60)

    def kill(self):
        self.child.kill()
        self.child.wait()


class Api:
    def __init__(self, url, token, **headers):
        self.url, self.token, self.headers = url, token, headers

    def send(self, method, path, body=None, headers=None, **options):
        headers = {"Authorization": f"Bearer {self.token}"} | self.headers | (headers or {})
        with requests.Session() as session:
            session.trust_env = False
            options.setdefault("timeout", 60)
            return session.request(method, self.url + path, json=body, headers=headers, **options)

    def ok(self, method, path, body=None, **options):
        reply = self.send(method, path, body, **options)
        assert reply.ok, f"{method} {path}: {reply.status_code} {reply.text}"
        return reply.json()

    def get(self, path):
        return self.ok("GET", path)

    def refusal(self, method, path, body=None, **options):
        reply = self.send(method, path, body, **options)
        assert set(reply.json()) == {"error", "message"}, reply.text
        return reply.status_code, reply.json()["error"]

    def pages(self, path, limit=1000):
        items, cursor = [], None
        while True:
            page = self.ok("GET", path, params={"limit": limit, "cursor": cursor})
            items += page["items"]
            if not (cursor := page["next_cursor"]):
                return items

    def person(self, *purposes, id=None, **details):
        """Each record's key is its purpose in lower case."""
        id = id or unique()
        self.ok("POST", "/subjects", {"subject_id": id, **details})
        for purpose in purposes:
            self.put(id, purpose.lower(), purpose)
        return id

    def put(self, id, key, purpose="NEWS", value="a value"):
        path = f"/subjects/{quote(id, safe='')}/records/{quote(key, safe='')}"
        return self.ok("PUT", path, {"purpose": purpose, "value": value})

    def ref(self, id):
        return self.ok("POST", "/refs", {"type": "subject_id", "value": id})["subject_ref"]

    def erase(self, id, **options):
        ask = {"subject_identifier": {"type": "subject_id", "value": id}, "confirm_deletion": True}
        return self.ok("POST", "/data-requests/delete", ask | options)["id"]

    def request_when(self, id, holds):
        return eventually(lambda: holds(request := self.get(f"/data-requests/{id}")) and request)

    def certified(self, id):
        return self.request_when(id, lambda request: request["evidence"])


class Installation:
    """A manifests folder and API keys, on the embedded store or on moto."""

    def __init__(self, folder, aws=None):
        self.folder, self.aws, self.data, self.prefix = folder, aws, folder / "data", unique("t") + "_"
        self.manifests, self.keys = folder / "manifests", folder / "keys.yaml"
        self.manifests.mkdir()
        self.apply("policies", *policies(), *policies("other"))
        keys = [api_key("admin"), api_key("other", "other"), api_key("news", purposes=["NEWS"])]
        keys += [api_key(f"no-{name}", permissions=[p for p in PERMISSIONS if p != name]) for name in PERMISSIONS]
        self.keys.write_text(yaml.safe_dump(keys))
        self.env = {"EFFACE_DATA_DIR": str(self.data), "EFFACE_SETTLE_TIME": "1s"}
        if aws:
            (folder / "root-key").write_text(efface("keygen").stdout)
            self.env |= aws.env | {
                "EFFACE_ROOT_KEY_FILE": str(folder / "root-key"),
                "EFFACE_TABLE_PREFIX": self.prefix,
                "EFFACE_CREATE_TABLES": "true",
                "EFFACE_ALLOWED_ERASURE_MODES": "Tombstone,HardDelete,RetainPerCompliance",
            }

    def start(self, *flags):
        command = [binary(), "serve" if self.aws else "dev", "--listen", "127.0.0.1:0", "--log-format", "json"]
        command += ["--manifests", self.manifests, "--api-keys-file", self.keys, *flags]
        self.process = Process(command, self.folder / f"{unique()}.log", self.env)
        self.url = self.process.says(r'"url":"(.+?)"')[1]
        self.api, self.flags = self.using("admin"), flags
        return self

    def move_clock(self, offset):
        """For what is started from now on."""
        self.env |= {"LD_PRELOAD": faketime_library(), "FAKETIME": offset, "FAKETIME_DONT_FAKE_MONOTONIC": "1"}

    def restart_in(self, days):
        """Starts it again with its clock that far ahead of the real one."""
        self.process.stop()
        self.move_clock(f"+{days}d")
        return self.start(*self.flags)

    @contextlib.contextmanager
    def clocks_ahead(self, seconds):
        """Stops it, and moves moto's clock along with its own."""
        self.process.stop()
        self.move_clock(f"+{seconds}")
        self.aws.seconds_ahead = seconds
        try:
            yield
        finally:
            self.aws.seconds_ahead = 0

    def metric(self, name):
        """It has to be started with --metrics-listen."""
        return metric(self.process.says(r'"metrics_url":"(.+?)"')[1], name)

    def using(self, token):
        return Api(self.url, token)

    def efface(self, *arguments, **options):
        return efface(*arguments, env=self.env | {"EFFACE_URL": self.url, "EFFACE_TOKEN": "admin"}, **options)

    def apply(self, name, *documents):
        draft = self.manifests / ".draft"
        draft.write_text(yaml.safe_dump_all(documents))
        draft.rename(self.manifests / f"{name}.yaml")

    def status_when(self, plural, name, holds, seconds=90):
        path = self.data / "status" / "default" / plural / f"{name}.json"

        def look():
            return path.exists() and holds(status := json.loads(path.read_text())["status"]) and status

        return eventually(look, seconds)

    def reason(self, plural, name, reason):
        return self.status_when(plural, name, lambda status: condition(status, "Ready").get("reason") == reason)
