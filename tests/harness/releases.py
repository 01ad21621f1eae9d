"""An installation that goes on from the data folder of an earlier release."""

import json
import tarfile
import time
from datetime import UTC, datetime

from standardwebhooks import Webhook

from .product import REPO, Installation, claims
from .services import SECRET
from .shop import secret
from .targets import Crm

RELEASES = REPO / "tests" / "releases"


class TimelessCrm(Crm):
    """It checks a call's signature and not its time, since the caller's clock is years from its own."""

    def verified(self, body, headers):
        sent_at = datetime.fromtimestamp(int(headers["webhook-timestamp"]), UTC)
        assert headers["webhook-signature"] == Webhook(self.secret).sign(headers["webhook-id"], sent_at, body.decode())
        return json.loads(body)


class Upgraded(Installation):
    """Its target `crm` is a live webhook. Its clock is always set, so no test depends on today's date."""

    def __init__(self, folder, fixture):
        super().__init__(folder)
        with tarfile.open(fixture / "data.tar.gz") as archive:
            archive.extractall(self.data, filter="data")
        self.manifests, self.process, self.crm = self.data / "manifests", None, TimelessCrm()
        self.ids = json.loads((fixture / "requests.json").read_text())
        self.replace(secret("crm", secret=SECRET))
        self.edit("DataTarget", "crm", webhook={"url": self.crm.url, "secretRef": {"name": "crm"}})

    def replace(self, document):
        (draft := self.manifests / ".draft").write_text(json.dumps(document))
        draft.rename(self.manifests / f"{document['kind']}-{document['metadata']['name']}.json")

    def edit(self, kind, name, **spec):
        document = json.loads((self.manifests / f"{kind}-{name}.json").read_text())
        self.replace(document | {"spec": document["spec"] | spec})

    def start_at(self, moment):
        """Starts it, or starts it again, at this time in UTC."""
        if self.process:
            self.process.stop()
        seconds_ahead = datetime.fromisoformat(moment).replace(tzinfo=UTC).timestamp() - time.time()
        self.move_clock(f"{seconds_ahead:+.0f}")
        return self.start("--allow-target-host", "127.0.0.1")

    def request(self, subject, holds=lambda request: True):
        return self.api.request_when(self.ids[subject], holds)

    def decide(self, subject, **decisions):
        self.api.ok("PATCH", f"/data-requests/{self.ids[subject]}", decisions)

    def certificate(self, subject, final=True):
        def is_certified(request):
            return request["evidence"] and claims(request["evidence"]["certificate"])["final"] == final

        return claims(self.request(subject, is_certified)["evidence"]["certificate"])

    def letter(self, subject, kind):
        reply = self.api.send("GET", f"/data-requests/{self.ids[subject]}/letters/{kind}")
        assert reply.ok, reply.text
        return reply.text

    def stop_and_verify(self):
        self.process.stop()
        self.efface("audit", "verify")
