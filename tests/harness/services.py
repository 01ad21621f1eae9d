"""What stands around an installation: a web service, an OIDC issuer and a mail server."""

import base64
import email
import hashlib
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

from aiosmtpd.controller import Controller
from joserfc import jwk, jwt
from standardwebhooks import Webhook

from .product import free_port, unique

SECRET = "whsec_" + base64.b64encode(b"a secret for the tests alone").decode()


def serve(answer):
    """`answer` is given the handler and the body, and gives a status, headers and a JSON reply."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, reply = answer(self, self.rfile.read(int(self.headers.get("Content-Length", 0))))
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        do_POST = do_GET

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.handle_error = lambda *_: None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


class Hook:
    """Keeps each call whose signature is good. `script` may answer in place of a store that holds nothing."""

    def __init__(self):
        self.calls, self.script = [], lambda path, event: None
        self.url = serve(self.answer)

    def answer(self, request, body):
        event = Webhook(SECRET).verify(body, dict(request.headers))
        self.calls.append(event | {"id": request.headers["webhook-id"], "path": request.path})
        return self.script(request.path, event) or (200, {}, {"status": "done", "count": 0, "items": []})

    def got(self, kind):
        return [call for call in self.calls if call["type"] == kind]


class Issuer:
    def __init__(self):
        self.key = jwk.RSAKey.generate_key(2048, {"kid": "first"})
        self.url, self.signs_in_as, self.codes = serve(self.answer), {}, {}
        self.flags = ["--oidc-issuer", self.url, "--oidc-client-id", "console", "--oidc-mfa-claim", "amr=mfa"]

    def token(self, key=None, **claims):
        usual = {"iss": self.url, "aud": "efface", "exp": int(time.time()) + 600, "amr": ["pwd", "mfa"]}
        return jwt.encode({"alg": "RS256", "kid": "first"}, usual | claims, key or self.key)

    def answer(self, request, body):
        address = urlsplit(request.path)
        fields = dict(parse_qsl(address.query or body.decode()))
        if address.path == "/authorize":
            self.codes[code := unique()] = fields
            return (
                302,
                {"Location": f"{fields['redirect_uri']}?{urlencode({'code': code, 'state': fields['state']})}"},
                {},
            )
        if address.path == "/token":
            asked = self.codes.pop(fields["code"])
            proof = base64.urlsafe_b64encode(hashlib.sha256(fields["code_verifier"].encode()).digest()).rstrip(b"=")
            assert (proof.decode(), "S256") == (asked["code_challenge"], asked["code_challenge_method"])
            return 200, {}, {"id_token": self.token(**({"aud": "console", "nonce": asked["nonce"]} | self.signs_in_as))}
        if address.path == "/keys":
            return 200, {}, {"keys": [self.key.as_dict(private=False)]}
        paths = {"jwks_uri": "keys", "authorization_endpoint": "authorize", "token_endpoint": "token"}
        return 200, {}, {name: f"{self.url}/{path}" for name, path in paths.items()}


class Mailbox:
    def __init__(self):
        self.letters, self.refusals_left = [], 0
        self.server = Controller(self, "127.0.0.1", free_port(), server_hostname="localhost")
        self.server.start()
        self.flags = ["--smtp-url", f"smtp://127.0.0.1:{self.server.port}", "--mail-from", "privacy@example.com"]

    async def handle_DATA(self, server, session, envelope):
        if self.refusals_left:
            self.refusals_left -= 1
            return "451 Try again later"
        self.letters.append((envelope.rcpt_tos, email.message_from_bytes(envelope.content)))
        return "250 OK"
