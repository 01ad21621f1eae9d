"""A real Keycloak on loopback, with the realm in `deploy`."""

import json
import os
import shutil
import signal

import requests

from .product import REPO, Process, eventually, free_port
from .tools import need


class Keycloak:
    def __init__(self, folder):
        need("keycloak")
        port, self.http = free_port(), requests.Session()
        self.url, self.http.trust_env = f"http://127.0.0.1:{port}", False
        flags = ["--http-host=127.0.0.1", f"--http-port={port}", "--db=dev-mem", "--cache=local"]
        admin = {"KC_BOOTSTRAP_ADMIN_USERNAME": "admin", "KC_BOOTSTRAP_ADMIN_PASSWORD": "admin"}
        command = [os.path.realpath(shutil.which("kc.sh") or "kc.sh"), "start-dev", *flags]
        self.process = Process(command, folder / "keycloak.log", admin, start_new_session=True)
        self.issuer = f"{self.url}/realms/staff"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        """Its script may have a child."""
        os.killpg(self.process.child.pid, signal.SIGKILL)

    def token(self, realm, auth=None, **form):
        reply = self.http.post(f"{self.url}/realms/{realm}/protocol/openid-connect/token", form, auth=auth, timeout=60)
        return reply.json()["access_token"]

    def admin_token(self):
        assert self.process.child.poll() is None, self.process.log
        try:
            return self.token(
                "master", grant_type="password", client_id="admin-cli", username="admin", password="admin"
            )
        except (requests.RequestException, KeyError):
            return None

    def make_realm(self, console_url, secret, users):
        """Each user's password is their name."""
        text = (REPO / "deploy/keycloak-realm.json").read_text().replace("https://efface.example.com", console_url)
        realm = json.loads(text)
        for client in realm["clients"]:
            client["secret"] = secret
        for name, permissions in users.items():
            profile = {"username": name, "email": f"{name}@example.com", "firstName": name, "lastName": name}
            access = {"credentials": [{"type": "password", "value": name}], "clientRoles": {"efface": permissions}}
            realm["users"].append(profile | access | {"id": f"id-of-{name}", "enabled": True})
        self.admin("POST", "", json=realm)

    def admin(self, method, path, **options):
        headers = {"Authorization": f"Bearer {eventually(self.admin_token, 400)}"}
        reply = self.http.request(method, f"{self.url}/admin/realms{path}", headers=headers, timeout=240, **options)
        reply.raise_for_status()
        return reply
