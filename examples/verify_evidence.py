"""Checks a certificate, and the trail behind it, without Efface.

pip install joserfc rfc8785
python verify_evidence.py jwks.json certificate.jws events.json

events.json is a reply of GET /subjects/{id}/audit-events. Give each page as a file, in order.
"""

import hashlib
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import rfc8785
from joserfc import jwk, jws

Json = dict[str, Any]


def claims(token: str, keys: jwk.KeySet, kind: str) -> Json:
    with warnings.catch_warnings(action="ignore"):  # It would rather see the newer name, Ed25519.
        signed = jws.deserialize_compact(token.strip(), keys, algorithms=["EdDSA"])
    if signed.protected["typ"] != f"efface-{kind}+jws":
        raise ValueError(f"this is not a {kind}")
    payload: Json = json.loads(signed.payload)
    return payload


def check_trail(events: list[Json], certificate: Json, keys: jwk.KeySet) -> None:
    seq, previous = events[0]["seq"], events[0]["prev_hash"]
    starts = [(1, "0" * 64)]
    for event in events:
        hashed = {name: value for name, value in event.items() if name not in ("hash", "subject_id", "item_key")}
        if (event["seq"], event["prev_hash"]) != (seq, previous):
            raise ValueError(f"the chain is broken at event {seq}")
        if hashlib.sha256(rfc8785.dumps(hashed)).hexdigest() != event["hash"]:
            raise ValueError(f"event {seq} was altered")
        seq, previous = seq + 1, event["hash"]
        if event["event_type"] == "TRAIL_TRIMMED":
            marker = claims(event["details"]["marker"], keys, "trim")
            starts.append((marker["floor"], marker["prev_hash"]))
    if certificate["trail"] != "Removed" and (events[0]["seq"], events[0]["prev_hash"]) not in starts:
        raise ValueError("the trail's start is missing, and no signed marker says why")
    head = certificate["audit_head"]
    if not any((event["seq"], event["hash"]) == (head["seq"], head["hash"]) for event in events):
        raise ValueError("the trail does not hold the certificate's head")


def main(key_file: str, certificate_file: str, *pages: str) -> None:
    keys = jwk.KeySet.import_key_set(json.loads(Path(key_file).read_bytes()))
    certificate = claims(Path(certificate_file).read_text(), keys, "certificate")
    events = [event for page in pages for event in json.loads(Path(page).read_bytes())["items"]]
    if pages:
        check_trail(events, certificate, keys)
    print(f"Valid: {certificate['outcome']}, with {len(events)} events in one chain.")


if __name__ == "__main__":
    main(*sys.argv[1:])
