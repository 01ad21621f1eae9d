"""Asking for people in targets, and declaring a database as one."""

import sqlite3

from .product import claims, condition, eventually, resource, unique
from .targets import with_targets

USERS = {"name": "users", "subjectColumn": "id", "identifierColumns": {"email": "email"}, "identifies": True}


def secret(name, **data):
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": data}


def name_of(person):
    if isinstance(person, dict):
        return person
    return {"type": "email" if "@" in str(person) else "subject_id", "value": str(person)}


def counts(outcome):
    """For each table in which anything was found: rows deleted, masked and retained."""
    found = {table["name"]: (table["deleted"], table["masked"], table["retained"]) for table in outcome["tables"]}
    return {name: rows for name, rows in found.items() if any(rows)}


def outcome_of(request):
    return claims(request["evidence"]["certificate"])["outcome"]


def sealed_names(site):
    """How many sealed copies of names, or of rows' keys, the embedded store has."""
    with sqlite3.connect(f"file:{site.data / 'store.db'}?mode=ro", uri=True) as store:
        return sum("job#" in line for line in store.iterdump())


class Desk:
    """Asking for people in an installation's targets. A person is an id, an address, or a type and a value."""

    def __init__(self, site, *flags):
        self.site = with_targets(site, *flags)

    @property
    def api(self):
        return self.site.api

    def apply(self, *documents, reason="Reachable"):
        """Gives the status of the last, which is a target."""
        name = documents[-1]["metadata"]["name"]
        self.site.apply(name, *documents)
        return self.site.reason("datatargets", name, reason)

    def hold(self, **spec):
        self.site.apply("case", resource("LegalHold", "case", **spec))
        return self.site.reason("legalholds", "case", "InForce")

    def release(self, **spec):
        self.site.apply("case", resource("LegalHold", "case", released=True, **spec))

    def ask(self, person, **options):
        ask = {"subject_identifier": name_of(person), "confirm_deletion": True} | options
        return self.api.ok("POST", "/data-requests/delete", ask)["id"]

    def settled(self, id):
        """Once it has a certificate that is up to date, or has stalled."""

        def has_settled(request):
            certificate = request["evidence"] and claims(request["evidence"]["certificate"])
            is_certified = certificate and certificate["targets"] == request["targets"]
            return is_certified or condition(request, "Stalled").get("status") == "True"

        return self.api.request_when(id, has_settled)

    def erase(self, person, **options):
        return self.settled(self.ask(person, **options))

    def preview(self, person):
        id = self.ask(person, confirm_deletion=False)
        return self.api.request_when(id, lambda request: condition(request, "Reconciling").get("status") != "True")

    def confirm(self, request, target="shop"):
        self.api.ok("PATCH", f"/data-requests/{request['id']}", {"confirm_targets": [target]})
        return self.settled(request["id"])

    def finished(self, request):
        return self.api.request_when(request["id"], lambda request: request["phase"] == "Completed")

    def trouble(self, id):
        """Why its first target has failed."""
        return eventually(lambda: self.api.get(f"/data-requests/{id}")["targets"][0].get("message"))

    def export(self, person, format="json"):
        ask = {"subject_identifier": name_of(person), "format": format}
        link = self.api.ok("POST", "/data-requests/export", ask)["download_url"]
        reply = self.api.send("GET", "/downloads/" + link.rsplit("/", 1)[1])
        assert reply.ok, reply.text
        return reply


class Shop(Desk):
    """An installation whose targets are in one database."""

    def __init__(self, site, database, *flags):
        super().__init__(site, *flags)
        self.database, self.run, self.sql, self.generations = database, database.run, database.sql, {}
        self.secrets = {}

    def declare(self, *tables, name="shop", url=None, ca=None, ignore=(), own_ids=None, ready=True, **spec):
        """Gives the status. Without `ready`, that is as soon as it says why it is not."""
        keys = secret(unique("db"), url=url or self.database.url, **({"ca.crt": ca} if ca else {}))
        database = {"secretRef": {"name": keys["metadata"]["name"]}, "tables": tables, "ignoreTables": list(ignore)}
        database |= {} if own_ids is None else {"ownIds": own_ids}
        # The earlier Secrets stay, since a request may have a turn before the new spec is stored.
        secrets = self.secrets[name] = [*self.secrets.get(name, []), keys]
        self.site.apply(name, *secrets, resource("DataTarget", name, **{self.database.server.kind: database}, **spec))
        before = self.generations.get(name, 0)

        def is_judged(status):
            return status["observedGeneration"] > before and condition(status, "Ready").get("reason") != "Settling"

        def is_checked(status):
            # A target that is only settling has passed its check, and this replica already obeys it.
            return status["observedGeneration"] > before and condition(status, "Ready")

        status = self.site.status_when("datatargets", name, is_checked if ready is not False else is_judged)
        self.generations[name] = status["observedGeneration"]
        is_ready = condition(status, "Ready")["reason"] in ("Settling", "Reachable")
        assert ready is None or is_ready == ready, status
        return status | {"ready": is_ready, "message": condition(status, "Ready")["message"]}

    def refusal(self, *tables, **options):
        return self.declare(*tables, ready=False, **options)["message"]

    def exported_rows(self, person):
        tables = {}
        for item in self.export(person).json()["other_stores"]:
            if "row" in item.get("value", {}):
                tables.setdefault(item["value"]["table"], []).append(item["value"]["row"])
        return tables
