"""A real etcd and kube-apiserver on loopback. No kubelet is there, so the chart's pods are run as processes."""

import json
import os
import shutil

import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from .product import REPO, Api, Process, binary, condition, efface, eventually, free_port, policies, run, unique
from .tools import need

CHART = REPO / "charts" / "efface"


def program(name):
    return shutil.which(name, path=os.environ.get("KUBEBUILDER_ASSETS")) or name


def chart_of(folder, *documents):
    (chart := folder / unique("chart") / "templates").mkdir(parents=True)
    (chart.parent / "Chart.yaml").write_text(json.dumps({"apiVersion": "v2", "name": "policies", "version": "1.0.0"}))
    (chart / "policies.yaml").write_text(yaml.safe_dump_all(documents))
    return chart.parent


class Cluster:
    """Any cluster, by its kubeconfig."""

    def __init__(self, folder, kubeconfig):
        self.folder, self.env = folder, {"KUBECONFIG": str(kubeconfig), "HOME": str(folder)}

    def kubectl(self, *arguments, **options):
        return run("kubectl", *arguments, env=self.env, **options)

    def helm(self, *arguments, **options):
        return run("helm", *arguments, env=self.env, **options)

    def apply(self, *documents, **options):
        return self.kubectl("apply", "-f", "-", input=yaml.safe_dump_all(documents), **options)

    def get(self, namespace, *what):
        return json.loads(self.kubectl("-n", namespace, "get", *what, "-o", "json").stdout)

    def patch(self, namespace, what, status=0, **spec):
        return self.kubectl(
            "-n", namespace, "patch", what, "--type=merge", "-p", json.dumps({"spec": spec}), status=status
        )

    def wait(self, namespace, what, kind="Ready"):
        self.kubectl("-n", namespace, "wait", f"--for=condition={kind}", "--timeout=120s", what)
        return self.get(namespace, what)["status"]

    def reason(self, namespace, what, reason, kind="Ready"):
        def look():
            status = self.get(namespace, what).get("status", {})
            return condition(status, kind).get("reason") == reason and status

        return eventually(look)

    def flux(self, *documents, qps=50, **options):
        """One reconciliation by Flux's engine, which prunes what the last one had and this one lacks."""
        (path := self.folder / "git.yaml").write_text(yaml.safe_dump_all(documents))
        return run("flux-sync", f"-qps={qps}", path, self.folder / "inventory", env=self.env, **options)

    def namespace(self):
        self.kubectl("create", "namespace", name := unique("team"))
        self.kubectl("-n", name, "create", "serviceaccount", "app")
        return name

    def bind(self, namespace, *roles, account_in=None):
        binding = {"apiVersion": "rbac.authorization.k8s.io/v1", "kind": "RoleBinding"}
        binding["subjects"] = [{"kind": "ServiceAccount", "name": "app", "namespace": account_in or namespace}]
        reference = {"apiGroup": "rbac.authorization.k8s.io", "kind": "ClusterRole"}
        named = [
            {"metadata": {"name": unique(), "namespace": namespace}, "roleRef": reference | {"name": f"efface-{role}"}}
            for role in roles
        ]
        self.apply(*[binding | one for one in named])

    def token(self, namespace, account="app", audience="efface"):
        flags = [f"--audience={audience}"] if audience else []
        return self.kubectl("-n", namespace, "create", "token", account, *flags).stdout.strip()

    def team(self, url):
        """A namespace with policies, and its workload's view of the API."""
        namespace = self.namespace()
        self.bind(namespace, "read", "write", "erase", "audit", "retained")
        self.apply(*policies(namespace))
        api = Api(url, self.token(namespace))
        eventually(lambda: len(api.send("GET", "/policies").json().get("items", [])) == 4)
        return namespace, api


class ControlPlane(Cluster):
    def __init__(self, folder):
        need("clients", "control-plane")
        self.port, etcd = free_port(), f"http://127.0.0.1:{free_port()}"
        key = rsa.generate_private_key(65537, 2048)
        pem = serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
        (folder / "accounts.key").write_bytes(key.private_bytes(*pem))
        (folder / "tokens.csv").write_text(f"{(admin := unique())},admin,1,system:masters\n")
        self.folder = folder
        super().__init__(folder, self.kubeconfig(admin, "default"))
        peer = f"http://127.0.0.1:{free_port()}"
        flags = {
            "data-dir": folder / "etcd",
            "listen-client-urls": etcd,
            "advertise-client-urls": etcd,
            "listen-peer-urls": peer,
        }
        Process([program("etcd"), "--unsafe-no-fsync", *[f"--{k}={v}" for k, v in flags.items()]], folder / "etcd.log")
        self.flags = {
            "etcd-servers": etcd,
            "cert-dir": folder,
            "secure-port": self.port,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "service-cluster-ip-range": "10.96.0.0/24",
            "authorization-mode": "RBAC",
            "token-auth-file": folder / "tokens.csv",
            "service-account-issuer": "https://127.0.0.1",
            "service-account-key-file": folder / "accounts.key",
            "service-account-signing-key-file": folder / "accounts.key",
        }
        self.start()

    def start(self):
        command = [program("kube-apiserver"), *[f"--{name}={value}" for name, value in self.flags.items()]]
        self.server = Process(command, self.folder / "apiserver.log")
        eventually(lambda: self.kubectl("get", "--raw=/readyz", status=None).returncode == 0, 180)

    def restart(self):
        """The new server takes the old one's place, so that it outlives the test."""
        (old := self.server).kill()
        self.start()
        Process.running[Process.running.index(old)] = Process.running.pop()

    def kubeconfig(self, token, namespace):
        server = {
            "server": f"https://127.0.0.1:{self.port}",
            "certificate-authority": str(self.folder / "apiserver.crt"),
        }
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": namespace}}],
            "current-context": "test",
        }
        (path := self.folder / unique("kubeconfig")).write_text(json.dumps(config))
        path.chmod(0o600)
        return path


class Release:
    """The chart, installed. Its processes have the arguments, settings and ServiceAccounts of its Deployments."""

    def __init__(self, cluster, aws, name="efface", **values):
        self.cluster, self.aws, self.name, self.prefix = cluster, aws, name, unique("t") + "_"
        (folder := cluster.folder / unique("release")).mkdir()
        self.folder, self.pods = folder, []
        (folder / "root-key").write_text(efface("keygen").stdout)
        values = {
            "aws": {"region": "eu-west-1", "tablePrefix": self.prefix, "createTables": True},
            "erasure": {"allowedModes": ["Tombstone", "HardDelete"]},
            "env": [
                {"name": "EFFACE_LEASE_DURATION", "value": "6s"},
                {"name": "EFFACE_VERIFY_INTERVAL", "value": "5s"},
                {"name": "EFFACE_SETTLE_TIME", "value": "2s"},
            ],
        } | values
        cluster.helm(
            "upgrade", "--install", name, CHART, "-n", name, "--create-namespace", "-f", "-", input=json.dumps(values)
        )
        cluster.kubectl("wait", "--for=condition=Established", "crd", "--all")

    def pod(self, component, more_env=None):
        pod = self.cluster.get(self.name, f"deployment/{self.name}-{component}")["spec"]["template"]["spec"]
        (container,) = pod["containers"]
        self.env = {variable["name"]: variable["value"] for variable in container["env"]}
        token = self.cluster.token(self.name, pod["serviceAccountName"], audience=None)
        self.env |= (self.aws.env if self.aws else {}) | {
            "KUBECONFIG": str(self.cluster.kubeconfig(token, self.name)),
            "EFFACE_LISTEN": "127.0.0.1:0",
            "EFFACE_METRICS_LISTEN": "127.0.0.1:0",
            "EFFACE_DATA_DIR": str(self.folder / "data"),
            "MALLOC_ARENA_MAX": "2",  # As the image sets it.
        }
        self.env |= more_env or {}
        if "EFFACE_ROOT_KEY_FILE" in self.env:
            self.env["EFFACE_ROOT_KEY_FILE"] = str(self.folder / "root-key")
        process = Process([binary(), *container["args"]], self.folder / f"{unique(component)}.log", self.env)
        process.url, process.metrics_url = process.says(r'"url":"(.+?)"')[1], process.says(r'"metrics_url":"(.+?)"')[1]
        self.pods.append(process)
        return process

    def start(self):
        self.api, self.controller = self.pod("api"), self.pod("controller")
        return self
