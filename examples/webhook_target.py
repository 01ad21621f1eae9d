"""A service that answers as a `webhook` DataTarget, with its data in a dict.

pip install standardwebhooks
WEBHOOK_SECRET=whsec_... python webhook_target.py 9000
"""

import json
import os
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from standardwebhooks import Webhook, WebhookVerificationError

TICKETS: dict[str, list[dict[str, str]]] = {
    "sub_123": [{"ticket": "Where is my parcel?"}, {"ticket": "It has arrived"}],
}


def answer(event: dict[str, Any]) -> dict[str, Any]:
    subject = event["data"].get("subject_id")
    match event["type"]:
        case "subject.preview" | "subject.erase" if subject is None:
            # It knows people by id alone. A count of 0 would be certified as "nothing is held here".
            return {"status": "skipped"}
        case "subject.preview" | "subject.verify":
            return {"status": "done", "count": len(TICKETS.get(subject, []))}
        case "subject.export":
            return {"status": "done", "items": TICKETS.get(subject, [])}
        case "subject.erase":
            return {"status": "done", "count": len(TICKETS.pop(subject, []))}
        case _:
            return {"status": "done"}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        try:
            event = Webhook(os.environ["WEBHOOK_SECRET"]).verify(body, dict(self.headers))
        except WebhookVerificationError:
            self.send_error(401)
            return
        reply = json.dumps(answer(event)).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
