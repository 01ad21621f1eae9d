"""The chart in a cluster that has a kubelet, and a client that keeps writing to it."""

import itertools
import json
import os
import threading

import requests
import yaml

from .aws import TABLES
from .cluster import CHART, Cluster
from .product import ENV, HOST, Api, api_key, efface, eventually, policies, unique

NAMESPACE = "efface"


class InPods(Cluster):
    """The cluster of KUBECONFIG, which has the images efface:test and efface:old, the last release."""

    def __init__(self, folder):
        super().__init__(folder, os.environ["KUBECONFIG"])

    def install_chart(self, values, *objects, chart=CHART, tag="test"):
        """Gives the API's URL."""
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.apply(
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": NAMESPACE, "labels": labels}}, *objects
        )
        values = values | {"image": {"tag": tag}, "service": {"type": "NodePort"}}
        self.helm("install", "efface", chart, "-n", NAMESPACE, "--wait", "-f", "-", input=json.dumps(values))
        (port,) = self.get(NAMESPACE, "service/efface")["spec"]["ports"]
        addresses = self.get(NAMESPACE, "nodes")["items"][0]["status"]["addresses"]
        url = f"http://{next(one['address'] for one in addresses if one['type'] == 'InternalIP')}:{port['nodePort']}"
        eventually(lambda: answers(url))
        return url

    def pods(self):
        return self.get(NAMESPACE, "pods")["items"]

    def log(self, pod):
        return self.kubectl("-n", NAMESPACE, "logs", pod["metadata"]["name"]).stdout

    def restarts(self):
        return sum(status["restartCount"] for pod in self.pods() for status in pod["status"]["containerStatuses"])

    def leader(self):
        holder = self.get(NAMESPACE, "lease/efface")["spec"].get("holderIdentity")
        return holder.split("_")[0] if holder else None

    def kill_the_leader(self):
        leader = self.leader()
        self.kubectl("-n", NAMESPACE, "delete", "pod", leader, "--grace-period=0", "--force")
        return leader

    def efface(self, *arguments):
        return self.kubectl("-n", NAMESPACE, "exec", "deployment/efface-controller", "--", "efface", *arguments)


def answers(url):
    try:
        return Api(url, "").send("GET", "/readyz").ok
    except requests.ConnectionError:
        return False


def secret(name, key, text):
    metadata = {"name": name, "namespace": NAMESPACE}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": {key: text}}


class Deployed(InPods):
    """An installation on moto, whose tables, receipts and keys outlive `remove`."""

    def __init__(self, folder, aws, team):
        super().__init__(folder)
        self.aws, self.team, self.prefix, self.api = aws, team, unique("t") + "_", Api("", "admin")
        self.root_key = efface("keygen").stdout
        aws.bucket(bucket := unique("receipts"))
        credentials = {name: value for name, value in (ENV | aws.env).items() if name.startswith("AWS_")}
        self.values = {
            "aws": {"tablePrefix": self.prefix, "createTables": True},
            "receipts": {"s3Url": f"s3://{bucket}/receipts"},
            "erasure": {"allowedModes": ["Tombstone", "HardDelete"]},
            "apiKeys": {"secretName": "api-keys"},
            "targets": {"allowedHosts": [HOST]},
            "sweepInterval": "5s",
            "env": [{"name": name, "value": value} for name, value in credentials.items()],
        }

    def install(self, chart=CHART, tag="test"):
        # A release does not start with a permission that it does not know, so the key has only those that are used.
        key = api_key("admin", self.team, ["read", "write", "erase", "audit", "retained"])
        self.api.url = self.install_chart(
            self.values,
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.team}},
            secret("efface-root-key", "root-key", self.root_key),
            secret("api-keys", "api-keys.yaml", yaml.safe_dump([key])),
            chart=chart,
            tag=tag,
        )
        assert len(self.pods()) == 4
        for table in TABLES:
            self.aws.turn_recovery_on(self.prefix + table, days=7)
        return self

    def sync(self, *objects, **options):
        self.flux(*policies(self.team), *objects, **options)
        return self

    def upgrade(self, *flags):
        old = [f"pod/{pod['metadata']['name']}" for pod in self.pods()]
        self.helm("upgrade", "efface", CHART, "-n", NAMESPACE, "--wait", *flags)
        self.kubectl("-n", NAMESPACE, "wait", "--for=delete", "--timeout=120s", *old)

    def remove(self):
        """Leaves the cluster as if it were new."""
        self.kubectl("delete", "crd", "--selector", "app.kubernetes.io/name=efface")
        self.helm("uninstall", "efface", "-n", NAMESPACE, "--ignore-not-found")
        self.kubectl("delete", "namespace", NAMESPACE, self.team, "--ignore-not-found")
        (self.folder / "inventory").unlink(missing_ok=True)


class Writer(threading.Thread):
    """Writes a new record twice a second, and notes those that were acknowledged."""

    def __init__(self, site):
        super().__init__()
        self.api, self.stopping = site.api, threading.Event()
        self.subjects, self.acknowledged, self.refused = [site.api.person("NEWS") for _ in range(3)], {}, 0

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self.join()

    def run(self):
        for number in itertools.count():
            path = f"/subjects/{self.subjects[number % 3]}/records/{number}"
            try:
                is_stored = self.api.send("PUT", path, {"purpose": "NEWS", "value": number}, timeout=15).ok
            except requests.RequestException:
                is_stored = False
            if is_stored:
                self.acknowledged[path] = number
            self.refused += not is_stored
            if self.stopping.wait(0.5):
                return

    def await_a_write(self):
        before = len(self.acknowledged)
        eventually(lambda: len(self.acknowledged) > before + 1)

    def check(self):
        stored = {
            f"/subjects/{id}/records/{record['record_key']}": record["value"]
            for id in self.subjects
            for record in self.api.pages(f"/subjects/{id}/records")
        }
        assert self.acknowledged and not self.acknowledged.items() - stored.items()
