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
from aiosmtpd.smtp import AuthResult
from joserfc import jwk, jwt
from standardwebhooks import Webhook

from .product import HOST, free_port, unique

SECRET = "whsec_" + base64.b64encode(b"a secret for the tests alone").decode()


def serve(answer, tls=None):
    """`answer` is given the handler and the body, and gives a status, headers and a reply: bytes, or else JSON."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, reply = answer(self, self.rfile.read(int(self.headers.get("Content-Length", 0))))
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            body = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_PUT = do_PATCH = do_DELETE = do_GET

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer((HOST, 0), Handler)
    if tls:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    server.handle_error = lambda *_: None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"{'https' if tls else 'http'}://{HOST}:{server.server_port}"


class Hook:
    """Keeps each call whose signature is good. `script` may answer in place of a store that holds nothing."""

    def __init__(self, tls=None, secret=SECRET):
        self.calls, self.script, self.secret = [], lambda path, event: None, secret
        self.url, self.has_a_firewall = serve(self.answer, tls), False

    def answer(self, request, body):
        if self.has_a_firewall and not request.headers.get("User-Agent"):
            return 403, {}, {}
        event = self.verified(body, request.headers)
        self.calls.append(event | {"id": request.headers["webhook-id"], "path": request.path})
        return self.script(request.path, event) or (200, {}, {"status": "done", "count": 0, "items": []})

    def verified(self, body, headers):
        return Webhook(self.secret).verify(body, dict(headers))

    def got(self, kind):
        return [call for call in self.calls if call["type"] == kind]


class Issuer:
    """It is as strict as Okta about a client that identifies itself twice."""

    def __init__(self, tls=None):
        self.key = jwk.RSAKey.generate_key(2048, {"kid": "first"})
        self.url, self.signs_in_as, self.codes = serve(self.answer, tls), {}, {}
        self.publishes, self.redeemed = {}, []
        self.flags = ["--oidc-issuer", self.url, "--oidc-client-id", "console", "--oidc-mfa-claim", "amr=mfa"]

    def token(self, key=None, **claims):
        usual = {"iss": self.url, "aud": "efface", "exp": int(time.time()) + 600, "amr": ["pwd", "mfa"]}
        claims = {name: value for name, value in (usual | claims).items() if value is not None}
        return jwt.encode({"alg": "RS256", "kid": "first"}, claims, key or self.key)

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
            if "Authorization" in request.headers and "client_id" in fields:
                return 401, {}, {"error": "invalid_request"}
            asked = self.codes.pop(fields["code"])
            self.redeemed.append((asked["scope"], request.headers.get("Authorization"), fields.get("client_secret")))
            proof = base64.urlsafe_b64encode(hashlib.sha256(fields["code_verifier"].encode()).digest()).rstrip(b"=")
            assert (proof.decode(), "S256") == (asked["code_challenge"], asked["code_challenge_method"])
            return 200, {}, {"id_token": self.token(**({"aud": "console", "nonce": asked["nonce"]} | self.signs_in_as))}
        if address.path == "/keys":
            return 200, {}, {"keys": [self.key.as_dict(private=False)]}
        paths = {"jwks_uri": "keys", "authorization_endpoint": "authorize", "token_endpoint": "token"}
        return 200, {}, {name: f"{self.url}/{path}" for name, path in paths.items()} | self.publishes


class Mailbox:
    """With `tls` it offers STARTTLS. It takes a password without it too, so that a client which sends one is seen."""

    def __init__(self, tls=None):
        self.letters, self.refusals_left, self.recipients, self.sign_ins, self.greetings = [], 0, [], [], []
        options = {"tls_context": tls, "authenticator": self.sign_in, "auth_require_tls": False}
        self.server = Controller(self, "127.0.0.1", free_port(), server_hostname="localhost", **options)
        self.server.start()
        self.flags = ["--smtp-url", f"smtp://127.0.0.1:{self.server.port}", "--mail-from", "privacy@example.com"]

    def sign_in(self, server, session, envelope, mechanism, given):
        self.sign_ins.append((given.login.decode(), given.password.decode(), session.ssl is not None))
        return AuthResult(success=True)

    async def handle_RCPT(self, server, session, envelope, address, options):
        self.recipients.append(address)
        self.greetings.append(session.host_name)
        if address.startswith("nobody@"):
            return f"550 5.1.1 <{address}>: no such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if self.refusals_left:
            self.refusals_left -= 1
            return "451 Try again later"
        self.letters.append((envelope.rcpt_tos, email.message_from_bytes(envelope.content)))
        return "250 OK"
