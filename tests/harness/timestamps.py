"""An RFC 3161 authority, which is `openssl ts` behind a web server."""

import threading

from .product import run
from .services import serve
from .tls import certificate

CONFIGURATION = """
[tsa]
default_tsa = own
[own]
serial = {folder}/serial
signer_cert = {signer}
signer_key = {key}
certs = {intermediate}
signer_digest = sha384
default_policy = 1.2.3.4
digests = sha256
accuracy = secs:1
clock_precision_digits = 3
tsa_name = yes
ess_cert_id_alg = sha256
"""


class Authority:
    """As public ones do, it signs with RSA under an intermediate, and gives fractions of a second."""

    def __init__(self, folder):
        folder.mkdir()
        root = certificate(folder, "root")
        intermediate = certificate(folder, "intermediate", "-CA", root[0], "-CAkey", root[1])
        uses = ["-addext", "basicConstraints=CA:FALSE", "-addext", "extendedKeyUsage=critical,timeStamping"]
        signer, key = certificate(folder, "signer", "-CA", intermediate[0], "-CAkey", intermediate[1], *uses)
        settings = CONFIGURATION.format(folder=folder, signer=signer, key=key, intermediate=intermediate[0])
        (folder / "openssl.cnf").write_text(settings)
        self.folder, self.root, self.lock = folder, root[0], threading.Lock()
        self.down, self.refusals, self.url = False, 0, serve(self.answer)

    def answer(self, request, query):
        if self.down:
            self.refusals += 1
            return 503, {}, {}
        asked, reply = self.folder / "query", self.folder / "reply"
        with self.lock:
            asked.write_bytes(query)
            run("openssl", "ts", "-reply", "-config", self.folder / "openssl.cnf", "-queryfile", asked, "-out", reply)
            return 200, {"Content-Type": "application/timestamp-reply"}, reply.read_bytes()
